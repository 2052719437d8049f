"""One block of spins or bosons, in numbers. Its I is indefinite, so the poles come from N = I⁻¹ L itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Real
from .linear import dagger, diagonal

_SPLIT = 1e-14  # of N: a field along the order, which parts the two halves of a double pole by more than round-off
_ZERO = 1e-10  # of the largest energy: a lower one has no sign
_LEAST = 1e-15  # of T, or of the largest energy: an energy that stands for zero in a denominator


def bose(x: Array) -> Array:
    """1 / (exp(x) - 1), without overflow."""
    negative = x.real < 0
    y = np.where(abs(x) < _LEAST, _LEAST, np.where(negative, -x, x))
    n = -np.exp(-y) / np.expm1(-y)
    return np.where(negative, -1 - n, n)


def _largest(matrix: Array) -> Real:
    return abs(matrix).max(axis=(-2, -1), keepdims=True)


class Modes(NamedTuple):
    """N = U Λ U⁻¹. The eigenvalues `split` are real in a stable state. `scale` is the largest entry of N.

    An antiferromagnet's Goldstone mode is a double pole, which they hold as two near ones. `zero` marks those.
    """

    split: Array
    U: Array
    inverse: Array
    I: Array
    scale: float
    zero: Array | bool = False
    change: float = 0.0  # there is no floor,
    damping: None = None  # and no memory

    @property
    def energies(self) -> Real:
        return np.where(self.zero, 0.0, self.split.real)

    def of(self, numbers: Array) -> Array:
        """The function of N that has these eigenvalues."""
        return numbers[..., None] if numbers.shape[-1] == 1 else self.U * numbers[..., None, :] @ self.inverse


class Metric(NamedTuple):
    """In place of `Overlaps`. This I is never repaired."""

    I: Array
    margin: float = 1.0


class EvenBlock:
    """In place of a `Block`. K projects on S⁺, whose poles tell whether the state is stable."""

    def __init__(self, K: Array, T: float, counts: Real | None) -> None:
        self._K, self._T = K[(0,) * (K.ndim - 2)], T
        self.size = self.columns = K.shape[-1]
        self.entries = K.size if counts is None else int(counts.sum()) * self.size**2

    def overlaps(self, I: Array) -> Metric:
        return Metric(I[(0,) * (I.ndim - 2)])  # single operators overlap only on one site, so it is the same at each k

    def spectrum(self, metric: Metric, N: Array, *_: object) -> Modes:
        if self.size == 1:
            return Modes(N[..., 0].real, np.ones_like(N), np.ones_like(N), metric.I, abs(N).max())
        shift = _SPLIT * _largest(N)
        split, U = np.linalg.eig(N + shift * np.diag(np.sign(diagonal(metric.I))))
        inverse = np.linalg.inv(U)
        moved = 10 * shift[..., 0] * np.linalg.norm(inverse, axis=-1)  # at most, by that field
        return Modes(split, U, inverse, metric.I, abs(N).max(), abs(split) <= moved)

    def occupations(self, modes: Modes, _: object) -> tuple[Array, Array]:
        """n(N) and 1 + n(N), each to its own last digits."""
        F, G = modes.of(bose(modes.split / self._T)), modes.of(-bose(-modes.split / self._T))
        return (F, G) if np.iscomplexobj(modes.I) else (F.real, G.real)

    def amplitudes(self, modes: Modes, x: Array, overlaps: Array) -> Array:
        """The coefficients of the eigenoperators in X = Σ_l x_l A_l + rest, where `overlaps` are (A_l|rest)."""
        return modes.inverse @ (x + np.linalg.pinv(modes.I) @ overlaps)

    def duals(self, modes: Modes, x: Array, overlaps: Array) -> Array:
        """(u_ν|X). With an indefinite I, the weight of a pole is an amplitude times the conjugate of this."""
        return dagger(modes.U) @ (modes.I @ x + overlaps)

    def _weights(self, modes: Modes, numbers: Array) -> Array:
        """Σ_ν numbers_ν w_ν between the S⁺, relative to I."""
        return self._K @ modes.I @ modes.of(numbers) @ self._K / (abs(modes.I).max() or 1)

    def lowest_weight(self, modes: Modes) -> float:
        """Negative unless each pole is real, with a weight of the sign of its energy, as in a stable state."""
        if self.size == 1 and (modes.split * modes.I.real >= 0).all():
            return 0.0
        signs = np.where(modes.split.real < -_ZERO * modes.scale, -1.0, 1.0)
        weights = self._weights(modes, np.where(modes.zero | (abs(modes.split) <= _ZERO * modes.scale), 0, signs))
        lowest = weights.real if self.size == 1 else np.linalg.eigvalsh(weights + dagger(weights)) / 2
        return float(lowest.min())

    def gapless(self, modes: Modes) -> Array:
        """At each k, whether the static susceptibility diverges."""
        energies = modes.split / (modes.scale or 1)
        static = self._weights(modes, 1 / np.where(abs(energies) < _LEAST, _LEAST, energies))
        return _largest(static)[..., 0, 0] > 1 / _ZERO
