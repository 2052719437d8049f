"""f(N) a for a few columns a, with no eigenvector of N.

Lambert's continued fraction for tanh y, cut off at the depth m, is a sum of m poles on the imaginary axis, and errs by
about exp(-m² / |y|). Once N is tridiagonal, which is a third of the eigensolver's work, a pole costs next to nothing.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .lapack import Reduction
from .linear import Array

_DIGITS = 37.0  # e^-37 is round-off
_FEWEST = 12  # pairs of poles, which cover energies up to 20 T
_COST, _CALL = 60, 16  # a pole takes 60 (columns + 16) where the rest of the eigensolver takes rows²


def _pairs(reach: float, T: float) -> int:
    """The pairs of poles that give f to round-off for energies up to `reach`."""
    return 3 + math.ceil(math.sqrt(_DIGITS * reach / (2 * T)) / 2)


@functools.lru_cache(maxsize=64)
def _poles(pairs: int) -> tuple[Array, Array]:
    """p and r in tanh y = Σ r Re 1 / (y - i p)."""
    odd = np.arange(1.0, 4 * pairs, 2)
    inverse, vectors = np.linalg.eigh(np.diag((odd[:-1] * odd[1:]) ** -0.5, -1))
    return 1 / inverse[pairs:], 2 * (vectors[0, pairs:] / inverse[pairs:]) ** 2


def poles_pay(N: Array, a: Array, T: float) -> bool:
    if N.ndim > 2 or (afforded := N.size / (_COST * (a.shape[1] + _CALL))) < _FEWEST:
        return False
    reach = float(np.linalg.norm(N, axis=0).max())
    return math.isfinite(reach) and _pairs(reach, T) < afforded


def filled_by_poles(N: Array, a: Array, T: float) -> Array:
    reduced = Reduction(N.astype(np.result_type(N, a), copy=False))
    reach = (abs(reduced.diagonal) + np.convolve(abs(reduced.beside), [1, 1])).max()  # by Gershgorin
    b = np.ascontiguousarray(reduced.rotate(a, adjoint=True))
    # T is real, so the real and imaginary parts of a column are two columns.
    real = np.asfortranarray(b.view(float))
    tanh = sum(r * reduced.resolve(2j * T * p, real).real for p, r in zip(*_poles(_pairs(reach, T)), strict=True))
    return reduced.rotate(np.ascontiguousarray(real / 2 - T * tanh).view(b.dtype))
