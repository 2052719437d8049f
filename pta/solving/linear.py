"""Linear algebra on one matrix, or on a stack of small ones along a first axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .threads import SMALL

Array = Any


def dagger(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1).real


def part(matrix: Array, rows: Array, columns: Array) -> Array:
    return matrix[..., rows[:, None], columns]


def product(a: Array, b: Array, adjoint: bool = False) -> Array:
    """a b, or a† b. numpy and scipy bring a thread pool each, and large steps are slow if they take turns."""
    if a.ndim > 2 or b.ndim > 2 or not (a.size and b.size):
        return (dagger(a) if adjoint else a) @ b
    return get_blas_funcs("gemm", (a, b))(1.0, a, b, trans_a=2 * adjoint)


def cholesky(matrix: Array) -> Triangle | None:
    """R with R† R = matrix, or None if that is not positive."""
    if matrix.ndim > 2:
        try:
            return Triangle(dagger(np.linalg.cholesky(matrix)))
        except np.linalg.LinAlgError:
            return None
    R, info = get_lapack_funcs("potrf", (matrix,))(matrix)
    return None if info else Triangle(R)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Reads only the lower triangle, and may overwrite it."""
    if matrix.shape[-1] < SMALL or matrix.ndim > 2:
        return np.linalg.eigh(matrix)  # the same LAPACK routine, but numpy lets another block run meanwhile
    return scipy.linalg.eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")


class Triangle:
    """An upper triangular matrix R."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._inverse: Array | None = None

    def times(self, b: Array, adjoint: bool = False) -> Array:
        """R b, or R† b."""
        if self.matrix.ndim > 2 or not b.size:
            return product(self.matrix, b, adjoint)
        return get_blas_funcs("trmm", (self.matrix, b))(1.0, self.matrix, b, trans_a=2 * adjoint)

    def solve(self, b: Array, adjoint: bool = False, right: bool = False) -> Array:
        """R⁻¹ b, R⁻† b, or with `right` b R⁻¹."""
        if not b.size:
            return b
        if self.matrix.ndim == 2:
            return get_blas_funcs("trsm", (self.matrix, b))(1.0, self.matrix, b, trans_a=2 * adjoint, side=int(right))
        if self._inverse is None:  # numpy has no triangular solver for stacks
            self._inverse = np.linalg.inv(self.matrix)
        return b @ self._inverse if right else product(self._inverse, b, adjoint)

    def whiten(self, matrix: Array) -> Array:
        """R⁻† matrix R⁻¹."""
        return self.solve(self.solve(matrix, right=True), adjoint=True)
