"""The Fermi function as a few poles on the imaginary axis, for a Green's function that has no poles of its own."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.special import erfc

from ..arrays import Real

_KEPT = 1e-5  # the smallest singular value, relative to the largest. The error is about its square


@functools.lru_cache(maxsize=64)
def _poles(reach: float) -> tuple[Real, Real]:
    """For T = 1. Matsubara's sum tanh(x / 2) = Σ_n 4 x / (x² + ω_n²) is projected on the few vectors that it needs."""
    # A smooth step hands the terms beyond the twentieth to an integral, which is a sum over even steps of log n.
    n, far = np.arange(48) + 0.5, np.exp(np.arange(0, math.log(reach) + 26, 0.05))
    omega, weights = 2 * np.pi * np.r_[n, far], np.r_[erfc((n - 24) / 4), erfc((24 - far) / 4) * 0.05 * far] / 2
    x = np.geomspace(0.1, reach, 200)
    terms = np.sqrt(weights)[:, None] * x**1.5 / (omega[:, None] ** 2 + x**2)
    vectors, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    frame = vectors[:, sizes > _KEPT * sizes[0]]
    _, heights, turn = np.linalg.svd(omega[:, None] * frame, full_matrices=False)
    return heights, 4 * (turn @ (np.sqrt(weights) @ frame)) ** 2


def fermi_poles(reach: float, T: float) -> tuple[Real, Real]:
    """y and r in f(ε) = 1/2 + Σ_j r_j Re 1 / (i y_j - ε), for |ε| up to `reach`.

    The error is about 1e-8, and the number of poles grows as log(reach / T).
    """
    heights, weights = _poles(2.0 ** math.ceil(math.log2(max(reach / T, 4))))
    return T * heights, T * weights / 2
