"""Elementary integrals over a band, shared by the baths."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


@functools.cache
def _legendre(order: int) -> tuple[Real, Real]:
    return np.polynomial.legendre.leggauss(order)


def gauss_legendre(cuts: Real, order: int = 16) -> tuple[Real, Real]:
    """Nodes and weights of dx, with `order` nodes on each panel between the ascending `cuts`."""
    x, w = _legendre(order)
    middle, half = (cuts[1:] + cuts[:-1])[:, None] / 2, np.diff(cuts)[:, None] / 2
    return (middle + half * x).ravel(), (half * w).ravel()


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
