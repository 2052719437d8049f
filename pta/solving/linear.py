"""Linear algebra on one matrix, or on a stack of small ones along a first axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from . import lapack
from .threads import SMALL

Array = Any


def dagger(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1).real


def part(matrix: Array, rows: Array, columns: Array) -> Array:
    return matrix[..., rows[:, None], columns]


def selection(rows: Array, columns: Array) -> tuple:
    """An index for these rows and columns, which are in rising order. Slices are much the quicker, where they serve."""
    runs = [slice(x[0], x[-1] + 1) if len(x) and x[-1] - x[0] + 1 == len(x) else x for x in (rows, columns)]
    return (..., *runs) if any(isinstance(x, slice) for x in runs) else (..., rows[:, None], columns)


def product(a: Array, b: Array, adjoint: bool = False) -> Array:
    """a b, or a† b. numpy and scipy bring a thread pool each, and large steps are slow if they take turns."""
    if a.ndim > 2 or b.ndim > 2 or max(a.shape) < SMALL or not (a.size and b.size):
        return (dagger(a) if adjoint else a) @ b
    return scipy.linalg.get_blas_funcs("gemm", (a, b))(1.0, a, b, trans_a=2 * adjoint)


def cholesky(matrix: Array) -> Triangle | None:
    """R with R† R = matrix, or None if that is not positive."""
    if matrix.ndim == 2 and matrix.size:
        return None if (R := lapack.cholesky(matrix)) is None else Triangle(R)
    try:
        return Triangle(dagger(np.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        return None


def factor(matrix: Array) -> Triangle:
    if (R := cholesky(matrix)) is None:
        raise np.linalg.LinAlgError("I is not positive, even with the floor")
    return R


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Reads only the lower triangle."""
    try:
        return lapack.eigh(matrix) if matrix.ndim == 2 and matrix.size else np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
    # Divide and conquer fails on a rare matrix with a tight cluster of eigenvalues. The slower QR iteration does not.
    found = [scipy.linalg.eigh(x, driver="ev") for x in matrix.reshape(-1, *matrix.shape[-2:])]
    return np.reshape([w for w, _ in found], matrix.shape[:-1]), np.reshape([v for _, v in found], matrix.shape)


def lowest_pair(matrix: Array) -> tuple[Array, Array]:
    """The lowest eigenvalue, and its vector as a column."""
    if matrix.ndim > 2 or len(matrix) < 32:
        w, v = eigh(matrix)
        return w[..., 0], v[..., :1]
    reduced = lapack.Reduction(matrix)
    w, v = scipy.linalg.eigh_tridiagonal(reduced.diagonal, reduced.beside, select="i", select_range=(0, 0))
    return w[0], reduced.rotate(v)


class Triangle:
    """An upper triangular matrix R."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._inverse: Array | None = None

    def times(self, b: Array, adjoint: bool = False) -> Array:
        """R b, or R† b."""
        if self.matrix.ndim > 2 or not b.size:
            return product(self.matrix, b, adjoint)
        return lapack.triangular("trmm", self.matrix, b, adjoint, False)

    def solve(self, b: Array, adjoint: bool = False, right: bool = False) -> Array:
        """R⁻¹ b, R⁻† b, or with `right` b R⁻¹."""
        if not b.size:
            return b
        if self.matrix.ndim == 2:
            return lapack.triangular("trsm", self.matrix, b, adjoint, right)
        if self._inverse is None:  # numpy has no triangular solver for stacks
            self._inverse = np.linalg.inv(self.matrix)
        return b @ self._inverse if right else product(self._inverse, b, adjoint)

    def whiten(self, matrix: Array) -> Array:
        """R⁻† matrix R⁻¹."""
        return self.solve(self.solve(matrix, right=True), adjoint=True)


class Scaling(Triangle):
    """A diagonal R, which needs no matrix product."""

    def _scaled(self, b: Array, power: int, right: bool) -> Array:
        scale = diagonal(self.matrix) ** power
        return b * (scale[..., None, :] if right else scale[..., None])

    def times(self, b: Array, adjoint: bool = False) -> Array:
        return self._scaled(b, 1, False)

    def solve(self, b: Array, adjoint: bool = False, right: bool = False) -> Array:
        return self._scaled(b, -1, right)

    def whiten(self, matrix: Array) -> Array:
        whitened = self.solve(matrix)
        whitened /= diagonal(self.matrix)[..., None, :]
        return whitened


def simplest(R: Array) -> Triangle:
    """For a Cholesky factor that will be used often. At infinite temperature, different products are orthogonal."""
    return Scaling(R) if np.count_nonzero(R) == diagonal(R).size else Triangle(R)
