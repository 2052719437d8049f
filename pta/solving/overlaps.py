"""One step's I, and its repair: each eigenvalue w of the longer operators is raised to √(w² + ε²).

Blocks run side by side, so nothing here is a `functools.cached_property`: before Python 3.12, all share one lock.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, Real
from .linear import Triangle, cholesky, dagger, diagonal, eigh, factor, selection

TINY_FLOOR = 1e-9  # moves no average that can be printed, and still keeps a singular I invertible
_HEALTHY = 1e-3  # a pivot of I above this, relative to infinite temperature, is untouched by the tiny floor


class Reference:
    """I at infinite temperature, against which w is measured. `single` marks the single operators."""

    def __init__(self, I: Array, R: Triangle, single: Array, counts: Real | None = None) -> None:
        """`counts` says how many k-points each matrix of a stack stands for."""
        self.counts = np.ones(I.shape[:-2]) if counts is None else counts
        self.I, self.pivots = I, diagonal(R.matrix).copy()
        self.singles, self.longer = np.flatnonzero(single), np.flatnonzero(~single)
        self.corner, self._edge = selection(self.longer, self.longer), selection(self.singles, self.longer)
        self._R: Triangle | None = None

    def complement(self, I: Array) -> Array:
        """The Schur complement of I with respect to the single operators."""
        if not len(self.singles):
            return I[self.corner].copy()
        K = factor(I[selection(self.singles, self.singles)]).inverse.times(I[self._edge], adjoint=True)
        return I[self.corner] - dagger(K) @ K

    @property
    def R(self) -> Triangle:
        """The factor of its own complement."""
        self._R = self._R or factor(self.complement(self.I))
        return self._R


def _lift(w: Array, floor: float) -> Array:
    raised = np.hypot(w, floor)
    return np.where(w > 0, floor**2 / (raised + abs(w)), raised - w)


class Overlaps:
    """The w are those of the longer operators, made orthogonal to the single ones. `margin` is the lowest."""

    def __init__(self, reference: Reference, I: Array) -> None:
        self._reference, self._I = reference, I
        R = cholesky(I)
        weak = R is None or (len(reference.longer) and (diagonal(R.matrix) < _HEALTHY * reference.pivots).any())
        self._plain = None if weak else R
        self._found: tuple[Real, Array] | None = None
        self.margin = self._margin()

    def _eigen(self) -> tuple[Real, Array]:
        self._found = self._found or eigh(self._reference.R.whiten(self._reference.complement(self._I)))
        return self._found

    def _margin(self) -> float:
        """While the lowest w is well above zero, the smallest squared pivot of I stands in for it."""
        if not len(self._reference.longer):
            return 1.0
        if self._plain is None:
            return float(self._eigen()[0].min())
        pivot = float((diagonal(self._plain.matrix) / self._reference.pivots).min() ** 2)
        # A pivot can lie well above the eigenvalue, which a small block can afford to find.
        return float(self._eigen()[0].min()) if pivot < 0.1 and self._I.size <= 64**2 else pivot

    def repaired(self, floor: float) -> tuple[Triangle, float]:
        """R, after each w has been raised to √(w² + floor²), and the relative size of that change."""
        reference = self._reference
        if not len(reference.longer) or (floor <= TINY_FLOOR and self._plain is not None):
            return self._plain or factor(self._I), 0.0
        w, vectors = self._eigen()
        lift = _lift(w, floor)
        W = reference.R.times(vectors, adjoint=True) * np.sqrt(lift)[..., None, :]
        I = self._I.astype(np.result_type(self._I, W))
        I[reference.corner] += W @ dagger(W)
        change, size = (lift**2).sum(axis=-1), (w**2).sum(axis=-1) + len(reference.singles)
        return factor(I), math.sqrt(np.vdot(reference.counts, change) / np.vdot(reference.counts, size))
