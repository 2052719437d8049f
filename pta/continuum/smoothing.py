"""Sums of poles with positive matrix weights, as they are or spread into a continuum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..arrays import Array, Complex, Real
from ..baths.quadrature import hat_transforms, off_zero, row_blocks

# The Gaussian's width, in level spacings. Evenly spaced poles leave a ripple of 2 exp(-2 π² width²), here 7e-6.
_WIDTH = 0.8
_STEPS = 3  # points of the mesh in one spacing
_REACH = 14  # points to each side of a pole, where the Gaussian has fallen to 1e-7

Function = Callable[[Complex], Complex]


def _outer(rows: Array) -> Array:
    return (rows.T[:, :, None] * rows.T.conj()[:, None, :]).reshape(rows.shape[1], len(rows) ** 2)


def _summed(kernel: Callable[[Complex], Complex], weights: Array, size: int) -> Function:
    def function(z: Complex) -> Complex:
        blocks = row_blocks(z, max(len(weights), 1))
        return np.concatenate([kernel(block) @ weights for block in blocks]).reshape(len(z), size, size)

    return function


def bare(energies: Real, rows: Array) -> Function:
    """z → Σ_ν rows[:, ν] rows[:, ν]† / (z - energies[ν]), of shape (len(z), n, n)."""
    return _summed(lambda z: 1 / off_zero(z - energies), _outer(rows), len(rows))


class Smoothing:
    """Spreads each pole as a Gaussian in u(ω) = ∫ dω / spacing(ω), the variable that counts levels.

    The density is a sum of positive matrices, and the function is its exact Hilbert transform, so it is causal.
    `marks` are energies between which the spacing changes little.
    """

    def __init__(self, spacing: Callable[[Real], Real], marks: Real) -> None:
        self._spacing, self._marks = spacing, marks

    def __call__(self, energies: Real, rows: Array) -> Function:
        """As `bare`, for Im z ≥ 0."""
        if not len(energies):
            return bare(energies, rows)
        ends = np.array([energies.min(), energies.max()])
        far = abs(ends).max() + 4 * _REACH * self._spacing(np.r_[ends, self._marks]).max()
        marks = np.unique([*self._marks, 0.0, -far, far])
        omega = np.interp(np.arange(8 * len(marks) - 7) / 8, np.arange(len(marks)), marks)
        u = np.r_[0.0, np.cumsum(_STEPS * np.diff(omega) / self._spacing((omega[1:] + omega[:-1]) / 2))]
        u -= np.interp(0.0, omega, u)  # a point at zero keeps particle-hole symmetry
        at = np.interp(energies, omega, u)
        points = np.rint(at)[:, None] + np.arange(-_REACH - 1, _REACH + 2)
        distance = points - at[:, None]
        kernel = np.exp(-0.5 * (distance / (_STEPS * _WIDTH)) ** 2) * (abs(distance) < _REACH)
        # A pole stands for the density weight / spacing. Averaging that, and not the weight, keeps a flat density flat.
        kernel *= _STEPS / kernel.sum(axis=1, keepdims=True) / self._spacing(energies)[:, None]
        mesh, place = np.unique(points, return_inverse=True)
        poles = np.repeat(np.arange(len(energies)), points.shape[1])
        density = scipy.sparse.csr_array((kernel.ravel(), (place.ravel(), poles))) @ _outer(rows)
        mesh = np.interp(mesh, u, omega)
        return _summed(lambda z: hat_transforms(z, mesh), density, len(rows))
