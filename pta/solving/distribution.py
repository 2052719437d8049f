"""How poles are filled: by the Fermi function, or by a mean of those of several leads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from opalg import UP, InputError, Spin
from opalg.core import SPIN, Mode
from opalg.numeric import Sizes

from ..arrays import Real
from ..derivation.families import Family
from ..derivation.record import Record

Filling = Callable[[Real], Real]  # from a block's poles (..., ν) to their occupations (..., ν, single operators or 1)


def fermi(energies: Real, T: float, potential: float = 0.0) -> Real:
    return expit((potential - energies) / T)


@dataclass(frozen=True)
class Distribution:
    """f_σ(ε) = Σ_α w_σα / (exp((ε - μ_α) / T_α) + 1) over the leads α. `shares` has the w of each spin, UP first."""

    temperatures: tuple[float, ...]
    potentials: tuple[float, ...] = (0.0,)
    shares: tuple[tuple[float, ...], ...] = ((1.0,), (1.0,))

    @property
    def thermal(self) -> bool:
        """Whether it is one Fermi function, at the zero of energy."""
        return not any(self.potentials) and len(set(self.temperatures)) == 1

    @property
    def driven(self) -> bool:
        """Whether the leads are filled differently, so that a current flows."""
        return len(set(zip(self.potentials, self.temperatures, strict=True))) > 1

    @property
    def window(self) -> float:
        """The range of energies that drives a current, and if there is none the temperature."""
        return float(np.ptp(self.potentials) + np.ptp(self.temperatures)) or self.temperatures[0]

    def __call__(self, energies: Real, spin: Spin = UP) -> Real:
        leads = zip(self.shares[spin.value], self.temperatures, self.potentials, strict=True)
        return np.sum([share * fermi(energies, T, potential) for share, T, potential in leads], axis=0)

    def filling(self, families: Sequence[Family], sizes: Sizes) -> Filling:
        """For the block of these families. Blocks that are filled alike get equal fillings."""
        if self.thermal:
            return _Thermal(self.temperatures[0])
        singles = [family for family in families if family.single]
        return _ByColumn(self, tuple(map(self._kind, singles)), tuple(family.size(sizes) for family in singles))

    def _kind(self, family: Family) -> tuple[bool, Spin]:
        """Whether a single operator annihilates, and the spin whose shares it has."""
        words, polarised = [term.word for term in family.operator.term_map], len(set(self.shares)) > 1
        kinds = {(bool(x.annihilators), spin_of(mode) if polarised else UP) for x in words for mode in x.modes}
        if len(kinds) > 1:
            raise InputError(
                f"{family.text} mixes operators that the leads fill differently. List each in the basis on its own."
            )
        return kinds.pop()

    def check(self, record: Record, T: float) -> None:
        """Refuse a theory that assumes equilibrium at the temperature T."""
        uses = {"balance=": record.balance, "memory=": record.memory, "an infinite lattice": record.dimension or None}
        for what, used in uses.items():
            if used is not None:
                self.check_equilibrium(what, T)

    def check_equilibrium(self, what: str, T: float) -> None:
        if not self.thermal or self.temperatures[0] != T:
            raise InputError(
                f"The leads have their own potentials or temperatures, but {what} assumes equilibrium at T and a "
                "potential of zero. Leave out one of the two."
            )


@dataclass(frozen=True)
class _Thermal:
    T: float

    def __call__(self, energies: Real) -> Real:
        return fermi(energies, self.T)[..., None]


@dataclass(frozen=True)
class _ByColumn:
    """<X† a> takes the distribution of the single operator a. That of a creator is the holes', 1 - f(-ε)."""

    distribution: Distribution
    kinds: tuple[tuple[bool, Spin], ...]
    counts: tuple[int, ...]

    def __call__(self, energies: Real) -> Real:
        f = self.distribution
        columns = [f(energies, spin) if particle else 1 - f(-energies, spin) for particle, spin in self.kinds]
        return np.repeat(np.stack(columns, axis=-1), self.counts, axis=-1)


def spin_of(mode: Mode) -> Spin:
    """A mode without a spin counts as UP."""
    return next((Spin(label.key) for label in reversed(mode.labels) if label.kind == SPIN), UP)
