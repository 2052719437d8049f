"""Lattices, and the hybridization Δ(z) = z - level(z) - 1 / G_loc(z) with which each answers a site.

level(z) is all that acts on a site's orbital but the hopping: its energy, the band's centre and the self-energy.
"""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from opalg import UP, Expression, InputError, Spin
from opalg.numeric import Given

from ..arrays import Complex
from ..baths.densities import Bath, ContinuousBath, Semicircle
from ..baths.grids import GaussRule
from ..baths.poles import Poles, without_first_site
from ..baths.quadrature import off_zero
from ..baths.tabulated import Tabulated
from ..checks import real_number
from ..errors import warn
from ..solving.linear import eigh
from .bands import density_of_states

_NORM = 0.01  # how far the weight of a density of states may be from 1: more than a table's quadrature loses
_SYMMETRIC = 1e-3  # the relative asymmetry that the rounding and sampling of a table can explain
_SEED = 0.5  # the staggered field that a Néel loop starts from, in half-widths of the band


class AnyLattice(Bath):
    """What `Bethe` and `Lattice` share."""

    density: ContinuousBath
    neel: bool
    filling: float | None

    def _check(self) -> None:
        if not isinstance(self.neel, bool | np.bool_):
            raise InputError(f"neel must be True or False, not {self.neel!r}.")
        filling = None if self.filling is None else real_number("filling", self.filling, "positive")
        self._store(neel=bool(self.neel), filling=filling)

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        raise InputError("A lattice's hybridization depends on the solution. Solve, and ask result.hybridization.")

    @property
    def polarised(self) -> bool:
        return self.neel or self.density.polarised

    @functools.cached_property
    def _moments(self) -> dict[Spin, tuple[float, float]]:
        measures = {spin: self.density.measure(spin, []) for spin in Spin}
        return {spin: (float(w.sum()), float(x @ w / (w.sum() or 1))) for spin, (x, w) in measures.items()}

    def centre(self, spin: Spin = UP) -> float:
        """The band's mean energy. It is a part of the site's own energy, not of the hybridization."""
        mean = self._moments[spin][1]
        return mean if abs(mean) > 1e-12 * self.radius(spin) else 0.0

    def radius(self, spin: Spin = UP) -> float:
        """Half the width of the band."""
        return float(np.ptp(self.density.support(spin))) / 2

    def seed(self, spin: Spin) -> float:
        """The level from which a loop starts: a half-filled band, or with `neel` one that favours spin up."""
        return -spin.sign * _SEED * self.radius(spin) * self.neel

    def answer(self, z: Complex, level: Complex, opposite: Complex, spin: Spin) -> Complex:
        """Δ(z) for Im z ≥ 0. `opposite` is the other spin's level, which with `neel` is that of the neighbours."""
        # An imaginary part below zero is round-off, and would choose the wrong side of the band.
        own, other = (off_zero(x.real + 1j * abs(x.imag)) for x in (z - level, z - opposite))
        mean = np.sqrt(own) * np.sqrt(other) if self.neel else own
        mean = mean.real + 1j * abs(mean.imag)
        local = self.density.hybridization(mean + self.centre(spin), spin) / self._moments[spin][0]
        return (mean - 1 / off_zero(local)) * (mean / other if self.neel else 1)

    def answer_in_poles(self, level: Poles, opposite: Poles, spin: Spin, T: float, count: int) -> list[Poles]:
        """Δ from about `count` energies of the band. Without one site it has modes ε_m, each dressed by the level.

        With Néel order, the Δ of the other spin in the same band follows.
        """
        z = np.array([1j * np.pi * T])
        own, other = (z - level(z))[0], (z - opposite(z))[0]
        mean = np.sqrt(own) * np.sqrt(other) if self.neel else own
        centres = self.centre(spin) + mean.real * np.array([-1, 1] if self.neel else [1])
        energies, couplings = GaussRule(self.density, spin, mean.imag / np.pi, centres).levels(count)
        modes = without_first_site(Poles(energies - self.centre(spin), couplings**2))
        if self.neel:  # then a mode acts through ε² alone, so one serves for both signs
            keys = np.round(abs(modes.energies) / self.radius(spin), 9)
            _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
            modes = Poles(modes.energies[firsts], np.bincount(groups, modes.weights).astype(float))
        # A mode lives on the neighbours. With Néel order it also hops back to sites like the first.
        parts = [opposite, level] if self.neel else [level]
        size, first = sum(len(x.energies) + 1 for x in parts), 0
        matrices = np.zeros((len(modes.energies), size, size))
        for part in parts:
            rest = first + 1 + np.arange(len(part.energies))
            matrices[:, first, first], matrices[:, rest, rest] = part.constant, part.energies
            matrices[:, rest, first] = np.sqrt(part.weights)
            last, first = first, first + 1 + len(rest)
        matrices[:, last, 0] += modes.energies
        poles, vectors = eigh(matrices)
        heads = [0, last] if self.neel else [0]
        return [Poles(poles.ravel(), (modes.weights[:, None] * vectors[:, n] ** 2).ravel()) for n in heads]


@dataclass(frozen=True)
class Bethe(AnyLattice):
    """The Bethe lattice, whose density of states is a semicircle of `half_width` D, so that Δ = (D / 2)² G.

    With `neel`, the neighbours of the site have the opposite spins. With `filling`, the chemical potential is adjusted
    until the orbitals on the lattice hold that many electrons per site, both spins together.

    >>> from models import aim
    >>> result = aim.Anderson(U=2.0, eps_d=-1.0, bath=Bethe(half_width=1.0)).solve("hia", T=0.1)
    >>> print(f"{result.double:.5f}")
    0.00727
    """

    half_width: float = 1.0
    neel: bool = False
    filling: float | None = None

    def __post_init__(self) -> None:
        self._store_numbers(half_width="positive")
        self._store(density=Semicircle(1.0, self.half_width))
        self._check()


@dataclass(frozen=True)
class Lattice(AnyLattice):
    """A lattice with any `density` of states ρ of weight 1: G_loc(z) = ∫ ρ(ε) / (z - ε - ε_d - Σ(z)) dε.

    `neel` and `filling` are as for `Bethe`. Néel order needs two sublattices, so a ρ that is symmetric.

    >>> import pta
    >>> from models import aim
    >>> result = aim.Anderson(U=0, eps_d=-0.5, bath=Lattice(pta.baths.Flat(1.0, 1.0))).solve("hia", T=0.02)
    >>> print(f"{result.n_up:.4f} {result.spectral(0.0):.4f}")
    0.7500 0.5000
    """

    density: ContinuousBath
    neel: bool = False
    filling: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.density, ContinuousBath):
            raise InputError(
                f"density must be continuous, such as pta.baths.Semicircle(1.0, 1.0), not {self.density!r}. "
                "For a file use Lattice.from_file."
            )
        self._check()
        for weight, _ in self._moments.values():
            if abs(weight - 1) > _NORM:
                raise InputError(f"A density of states has the weight 1, not {weight:.4g}. Divide it by that.")
        z = self.radius() * np.array([0.3 + 0.3j, 0.8 + 0.3j])
        right, left = (self.density.hybridization(self.centre() + x) for x in (z, -z))
        if self.neel and (self.density.polarised or abs(right + left).max() > _SYMMETRIC * abs(right).max()):
            raise InputError(
                "Néel order needs hopping between two sublattices only. Its density of states is symmetric and the "
                "same for both spins, and this one is not. Leave out neel."
            )

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], neel: bool = False, filling: float | None = None, **reading: Any
    ) -> Lattice:
        """Read ε and ρ(ε) as `Tabulated.from_file` does, which gets the further arguments, and scale ρ to weight 1."""
        table = Tabulated.from_file(path, "delta", **reading)
        weights = np.array([table.measure(spin, [])[1].sum() for spin in Spin])
        own = weights / reading.get("scale", 1) ** 2  # in the file's units
        if not weights.all():
            raise InputError(f"{path}: the density of states is zero everywhere.")
        if abs(own - 1).max() > _NORM:
            worst = own[abs(own - 1).argmax()]
            warn(f"{path}: the density of states has the weight {worst:.4g}, and is scaled to 1.", UserWarning)
        return cls(Tabulated(table.omega, table.delta / weights), neel, filling)

    @classmethod
    def from_bands(
        cls,
        H0: Expression,
        orbital: Expression,
        values: Given | None = None,
        *,
        neel: bool = False,
        filling: float | None = None,
        max_memory: float = 8e9,
    ) -> Lattice:
        """The density of states of an `orbital`, such as c[i, 0, UP], in the hoppings `H0` of an infinite lattice.

        `values` gives any parameters of `H0`. Each spin gets its own density, whichever of them `orbital` has. The
        orbital's energy is the density's mean, so the impurity needs none of its own.

        The local Green's function of the orbitals that the hopping joins must be diagonal. One density also takes
        their self-energies to be equal, so there is a warning if their densities differ.

        >>> from opalg import Sum, fermions, sites
        >>> c, i = fermions("c"), sites("i")
        >>> hop = Sum(c[i].dag() * c[i + 1], i)
        >>> chain = Lattice.from_bands(Sum(3 * c[i].dag() * c[i], i) - hop - hop.dag(), c[i])
        >>> print(f"{chain.centre():.4f} {2 * np.pi * chain.density.density(3.0):.3f}")
        3.0000 1.000
        """
        return cls(density_of_states(H0, orbital, values, max_memory), neel, filling)
