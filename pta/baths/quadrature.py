"""Elementary integrals over a band, shared by the baths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Complex, Real


def off_zero(x: Complex) -> Complex:
    """`x` with exact zeros moved to +i0, far enough that 1 / x² is still a float."""
    return np.where(x == 0, 1e-100j, x)


def band_log(z: Complex, lo: float, hi: float) -> Complex:
    """∫ dε / (z - ε) from `lo` to `hi`, for Im z ≥ +0."""
    middle, half = (lo + hi) / 2, (hi - lo) / 2
    result = np.log(off_zero(z - lo)) - np.log(off_zero(z - hi))
    far = abs(z - middle) > 2 * half  # there the two logarithms cancel
    result[far] = 2 * np.arctanh(half / (z[far] - middle))
    return result


def row_blocks(z: Complex, columns: int) -> Iterator[Complex]:
    """`z` as columns short enough that a table of each against `columns` values stays in the cache."""
    rows = max(1, 2**15 // columns)
    return (z[start : start + rows, None] for start in range(0, max(len(z), 1), rows))


def hat_transforms(z: Complex, omega: Real) -> Complex:
    """The matrix that takes a density's values at `omega`, with straight lines between, to ∫ Δ(ε) / (z - ε) dε.

    z is a column with Im z ≥ +0. A segment of middle m and half-width h gives Δ(z) L - (Δ₊ - Δ₋), with L = 2 artanh y
    and y = h / (z - m).
    """
    half = np.diff(omega) / 2
    distance = (z - omega[:-1]) - half
    near = abs(distance) < 32 * half
    # Far from a segment the two terms cancel, so use the series of artanh(y) / y - 1.
    y = half / np.where(near, 32 * half, distance)
    y2 = y * y
    excess = y2 * (1 / 3 + y2 * (1 / 5 + y2 * (1 / 7 + y2 * (1 / 9 + y2 / 11))))
    mean = y * (1 + excess)
    lower: Any = mean - excess
    upper = mean + excess

    # On one of the points, the large logarithms of its two segments cancel.
    i, j = np.nonzero(near)
    left, right = z[i, 0] - omega[j], z[i, 0] - omega[j + 1]
    log = (np.log(off_zero(left)) - np.log(off_zero(right))) / (2 * half[j])
    lower[i, j], upper[i, j] = 1 - right * log, left * log - 1
    return np.pad(lower, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))
