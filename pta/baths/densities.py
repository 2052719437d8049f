"""Baths: the density Δ_σ(ε) = Σ_k V²_kσ δ(ε - ε_kσ), with no factor π, and its Hilbert transform Γ_σ(z)."""

from __future__ import annotations

import abc
import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from opalg import UP, InputError, Spin

from ..arrays import Complex, Real
from ..checks import Sign, check_frequencies, check_spin, real_array, real_number
from ..gauss import gauss_legendre
from .quadrature import band_log, off_zero, row_blocks


class Bath(abc.ABC):
    """What the impurity sees of its environment. Baths are frozen dataclasses."""

    @abc.abstractmethod
    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        """Γ on a flat array with Im z ≥ +0."""

    def hybridization(self, z: ArrayLike, spin: Spin = UP) -> Complex:
        """Γ(z) = ∫ Δ(ε) / (z - ε) dε, with the shape of `z`. A real z means z + i0.

        Where Γ diverges, on a sharp band edge or a discrete level, the value is large and finite.

        >>> print(Flat(weight=1, half_width=1).hybridization(1 + 0.001j).round(5))
        (3.80045-0.78515j)
        """
        z = check_frequencies(z)
        flat = z.ravel()
        gamma = self._hybridization(flat.real + 1j * abs(flat.imag), check_spin(spin))
        return np.where(flat.imag < 0, gamma.conj(), gamma).reshape(z.shape)[()]

    @property
    def polarised(self) -> bool:
        """Whether the two spins see different baths."""
        z = np.array([0.37j, 0.61 + 0.13j, -2.9 + 1.7j])  # arbitrary points, at which different baths differ
        return not np.array_equal(self._hybridization(z, UP), self._hybridization(z, -UP))

    def _store(self, **checked: object) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _store_numbers(self, **signs: Sign) -> None:
        self._store(**{name: real_number(name, getattr(self, name), sign) for name, sign in signs.items()})


class ContinuousBath(Bath):
    """A bath with a density on a finite band. A solver chooses its own levels for it."""

    @abc.abstractmethod
    def support(self, spin: Spin = UP) -> tuple[float, float]:
        """The interval (lo, hi) outside which Δ is zero."""

    @abc.abstractmethod
    def _density(self, omega: Real, spin: Spin) -> Real:
        """Δ at energies within the support."""

    def _features(self, spin: Spin) -> Real:
        """Energies between which Δ is close to a polynomial."""
        return np.empty(0)

    def _quadrature(self, cuts: Real, spin: Spin) -> tuple[Real, Real]:
        """Nodes and weights of Δ(ε) dε on the panels between `cuts`."""
        nodes, weights = gauss_legendre(cuts)
        return nodes, weights * self._density(nodes, spin)

    def density(self, omega: ArrayLike, spin: Spin = UP) -> Real:
        """Δ(ω) = -Im Γ(ω + i0) / π, with the shape of `omega`.

        >>> Flat(weight=1, half_width=2).density([0, 3]).tolist()
        [0.25, 0.0]
        """
        omega = real_array("omega", omega)
        lo, hi = self.support(check_spin(spin))
        inside = (lo <= omega) & (omega <= hi)
        return np.where(inside, self._density(np.where(inside, omega, lo), spin), 0.0)[()]

    def measure(self, spin: Spin, edges: ArrayLike) -> tuple[Real, Real]:
        """Ascending nodes and their weights, such that ∫ Δ(ε) f(ε) dε = Σ weights f(nodes).

        No panel straddles one of `edges`, so f need only be smooth between them. They may come in any
        order, and those outside the support have no effect.

        >>> nodes, weights = Semicircle(weight=1, half_width=2).measure(UP, [0.0])
        >>> print(weights[nodes > 0].sum().round(12), (weights @ nodes**2).round(12))
        0.5 1.0
        """
        lo, hi = self.support(check_spin(spin))
        cuts = np.concatenate([[lo, hi], self._features(spin), real_array("edges", edges).ravel()])
        return self._quadrature(np.unique(cuts[(lo <= cuts) & (cuts <= hi)]), spin)


@dataclass(frozen=True)
class Lorentzian(ContinuousBath):
    """Δ_σ(ω) = strength width² / ((ω + σ bias)² + width²) for |ω| ≤ cutoff: Eq. 22 of arXiv:1812.05906.

    >>> print(Lorentzian(bias=-0.2).density(0.2))
    0.1
    """

    strength: float = 0.1
    width: float = 1.0
    cutoff: float = 5.0
    bias: float = 0.0

    def __post_init__(self) -> None:
        self._store_numbers(strength="non-negative", width="positive", cutoff="positive", bias="real")

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        return -self.cutoff, self.cutoff

    def _density(self, omega: Real, spin: Spin) -> Real:
        return self.strength / (1 + ((omega + spin.sign * self.bias) / self.width) ** 2)

    def _features(self, spin: Spin) -> Real:
        octaves = math.ceil(math.log2((self.cutoff + abs(self.bias)) / self.width))
        steps = self.width * 2.0 ** np.arange(max(octaves, 0))
        return np.concatenate([-steps, [0.0], steps]) - spin.sign * self.bias

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        # Δ has poles at p and p*. Each gives the difference quotient of L(z) = ∫ dε / (z - ε).
        D, p = self.cutoff, complex(-spin.sign * self.bias, self.width)
        L_z, L_p = band_log(z, -D, D), band_log(np.array([p]), -D, D)[0]
        # z = p is a removable singularity: near it, L(z) - L(p) = 2 artanh(y) with y ∝ z - p.
        near = abs(z - p) < self.width / 4
        upper = (L_z - L_p) / np.where(near, 1, z - p)
        slope = D / (D * D - z[near] * p)
        y = off_zero(slope * (z[near] - p))
        upper[near] = 2 * slope * np.arctanh(y) / y
        lower = (L_z - L_p.conjugate()) / (z - p.conjugate())
        return self.strength * self.width / 2j * (upper - lower)


@dataclass(frozen=True)
class _Band(ContinuousBath):
    weight: float
    half_width: float

    def __post_init__(self) -> None:
        self._store_numbers(weight="non-negative", half_width="positive")

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        return -self.half_width, self.half_width


@dataclass(frozen=True)
class Flat(_Band):
    """Δ(ω) = weight / (2 D) for |ω| ≤ D = half_width, so that weight = Σ V².

    >>> print(Flat(weight=0.2, half_width=1).density(0.5))
    0.1
    """

    def _density(self, omega: Real, spin: Spin) -> Real:
        return np.full(omega.shape, self.weight / (2 * self.half_width))

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        return self.weight / (2 * self.half_width) * band_log(z, -self.half_width, self.half_width)


@dataclass(frozen=True)
class Semicircle(_Band):
    """Δ(ω) = 2 weight √(D² - ω²) / (π D²) for |ω| ≤ D = half_width, so that weight = Σ V².

    >>> print(Semicircle(weight=1, half_width=2).hybridization(2.5))
    (0.5+0j)
    """

    def _density(self, omega: Real, spin: Spin) -> Real:
        D = self.half_width
        return 2 * self.weight / (np.pi * D * D) * np.sqrt((D - omega) * (D + omega))

    def _quadrature(self, cuts: Real, spin: Spin) -> tuple[Real, Real]:
        # ε = D sin θ removes the square roots at the band's edges.
        theta, weights = gauss_legendre(np.arcsin(cuts / self.half_width))
        return self.half_width * np.sin(theta), 2 * self.weight / np.pi * np.cos(theta) ** 2 * weights

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        # Two roots, not the root of a product, put the cut on the band. This form does not cancel at large z.
        return 2 * self.weight / (z + np.sqrt(z - self.half_width) * np.sqrt(z + self.half_width))


@dataclass(frozen=True)
class Shifted(ContinuousBath):
    """Δ(ω) = Δ_bath(ω - shift): every level of `bath` raised by `shift`.

    >>> Shifted(Flat(weight=1, half_width=2), 0.5).support()
    (-1.5, 2.5)
    """

    bath: ContinuousBath
    shift: float

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        lo, hi = self.bath.support(spin)
        return lo + self.shift, hi + self.shift

    def measure(self, spin: Spin, edges: ArrayLike) -> tuple[Real, Real]:
        nodes, weights = self.bath.measure(spin, real_array("edges", edges) - self.shift)
        return nodes + self.shift, weights

    def _density(self, omega: Real, spin: Spin) -> Real:
        return self.bath.density(omega - self.shift, spin)

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        return self.bath.hybridization(z - self.shift, spin)


def spin_columns(name: str, array: Real) -> Real:
    """An array of shape (n,) or (n, 2) as a read-only one of shape (n, 2)."""
    if array.ndim == 1:
        array = np.column_stack([array, array])
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{name} has shape {array.shape}. Give (n,) for both spins, or (n, 2) with UP first.")
    array.flags.writeable = False
    return array


class ArrayBath(Bath):
    """Equality, hashing and pickling for a bath whose fields are read-only arrays."""

    def _arrays(self) -> tuple[Real, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(map(np.array_equal, self._arrays(), other._arrays()))

    def __hash__(self) -> int:
        return hash(tuple((array + 0.0).tobytes() for array in self._arrays()))  # -0.0 + 0.0 is 0.0

    def __reduce__(self) -> tuple[type, tuple[Real, ...]]:
        return type(self), self._arrays()  # through the constructor, so that the copy is read-only too


@dataclass(frozen=True, eq=False, init=False)
class Discrete(ArrayBath):
    """Levels ε_kσ with real couplings V_kσ: Γ_σ(z) = Σ_k V²_kσ / (z - ε_kσ).

    Each argument has shape (n_k,), for both spins, or (n_k, 2) with UP first. The attributes are (n_k, 2).

    >>> print(Discrete([-1, 1], [0.5, 0.5]).hybridization(1j))
    -0.25j
    """

    energies: Real
    couplings: Real

    def __init__(self, energies: ArrayLike, couplings: ArrayLike) -> None:
        V = real_array("couplings", couplings, if_complex="A phase can be absorbed in c_k: give abs(couplings).")
        eps, V = spin_columns("energies", real_array("energies", energies)), spin_columns("couplings", V)
        if len(eps) != len(V):
            raise InputError(f"There are {len(eps)} energies but {len(V)} couplings. Give one of each for every level.")
        if not len(eps):
            raise InputError("The bath has no level. For an isolated impurity give one level with coupling 0.")
        self._store(energies=eps, couplings=V)

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        eps, V = self.energies[:, spin.value], self.couplings[:, spin.value]
        return np.concatenate([(V**2 / off_zero(block - eps)).sum(axis=1) for block in row_blocks(z, len(eps))])
