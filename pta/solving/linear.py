"""Linear algebra on one matrix, or on a stack of small ones along a first axis."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..arrays import Array, Real

_WHOLE = 80  # rows up to which splitting a product costs more than it saves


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


def _times(a: Array, b: Array) -> Array:
    """a @ b for a triangular `a`, by halves, so that its zeros cost nothing. At infinite temperature it is diagonal."""
    if min(b.shape[-2:]) <= _WHOLE:
        return a @ b
    halves, product = (slice(b.shape[-2] // 2), slice(b.shape[-2] // 2, None)), np.empty_like(b, np.result_type(a, b))
    for own, other in (halves, halves[::-1]):
        product[..., own, :] = _times(a[..., own, own], b[..., own, :])
        if a[..., own, other].any():
            product[..., own, :] += a[..., own, other] @ b[..., other, :]
    return product


class Triangle:
    """An upper triangular matrix R.

    It uses numpy alone: scipy's triangular solvers take no stacks, and keep other threads waiting.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._inverse: Triangle | None = None

    @property
    def inverse(self) -> Triangle:
        if self._inverse is None and (size := self.matrix.shape[-1]) > _WHOLE // 2:
            R, a, b, inverse = self.matrix, slice(size // 2), slice(size // 2, None), np.zeros_like(self.matrix)
            first, second = Triangle(R[..., a, a]).inverse, Triangle(R[..., b, b]).inverse
            inverse[..., a, a], inverse[..., b, b] = first.matrix, second.matrix
            inverse[..., a, b] = -second.after(first.times(R[..., a, b]))
            self._inverse = Triangle(inverse)
        self._inverse = self._inverse or Triangle(np.linalg.inv(self.matrix))
        return self._inverse

    def times(self, b: Array, adjoint: bool = False) -> Array:
        """R b, or R† b."""
        return _times(dagger(self.matrix) if adjoint else self.matrix, b)

    def after(self, b: Array) -> Array:
        """b R."""
        return _times(self.matrix.swapaxes(-1, -2), b.swapaxes(-1, -2)).swapaxes(-1, -2)

    def whiten(self, matrix: Array) -> Array:
        """R⁻† matrix R⁻¹."""
        return self.inverse.times(self.inverse.after(matrix), adjoint=True)
