"""Linear algebra on one matrix, or on a stack of small ones along a first axis."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..arrays import Array, Real


def dagger(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def diagonal(matrix: Array) -> Real:
    return matrix.diagonal(0, -2, -1).real


def part(matrix: Array, rows: Array, columns: Array) -> Array:
    return matrix[selection(rows, columns)]


def selection(rows: Array, columns: Array) -> tuple:
    """An index for these rows and columns. Slices are much the quicker, where they serve."""
    runs = [slice(x[0], x[-1] + 1) if len(x) and (np.diff(x) == 1).all() else x for x in (rows, columns)]
    return (..., *runs) if any(isinstance(x, slice) for x in runs) else (..., rows[:, None], columns)


def cholesky(matrix: Array) -> Triangle | None:
    """R with R† R = matrix, or None if that is not positive."""
    try:
        return Triangle(dagger(np.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        return None


def factor(matrix: Array) -> Triangle:
    if (R := cholesky(matrix)) is None:
        raise np.linalg.LinAlgError("I is not positive, even with the floor")
    return R


def eigh(matrix: Array) -> tuple[Real, Array]:
    """Reads only the lower triangle."""
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
    # Divide and conquer fails on a rare matrix with a tight cluster of eigenvalues. The slower QR iteration does not.
    found = [scipy.linalg.eigh(x, driver="ev") for x in matrix.reshape(-1, *matrix.shape[-2:])]
    return np.reshape([w for w, _ in found], matrix.shape[:-1]), np.reshape([v for _, v in found], matrix.shape)


def _inverse(R: Array) -> Array:
    """By halves, which takes a sixth of the work of a general inverse."""
    if (size := R.shape[-1]) <= 32:
        return np.linalg.inv(R)
    a, b, inverse = slice(size // 2), slice(size // 2, None), np.zeros_like(R)
    inverse[..., a, a], inverse[..., b, b] = _inverse(R[..., a, a]), _inverse(R[..., b, b])
    inverse[..., a, b] = -inverse[..., a, a] @ R[..., a, b] @ inverse[..., b, b]
    return inverse


class Triangle:
    """An upper triangular matrix R.

    It uses numpy alone: scipy's triangular solvers take no stacks, and keep other threads waiting.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._inverse: Array | None = None

    @property
    def inverse(self) -> Array:
        if self._inverse is None:
            self._inverse = _inverse(self.matrix)
        return self._inverse

    def whiten(self, matrix: Array) -> Array:
        """R⁻† matrix R⁻¹."""
        return dagger(self.inverse) @ matrix @ self.inverse
