"""One step's I, and its repair: each eigenvalue w of the longer operators is raised to √(w² + ε²).

Blocks run side by side, so nothing here is a `functools.cached_property`: before Python 3.12, all share one lock.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .expansion import lift_slopes, rotated
from .linear import Array, Triangle, cholesky, dagger, diagonal, eigh, factor, product, selection, simplest

TINY_FLOOR = 1e-9  # moves no average that can be printed, and still keeps a singular I invertible
_HEALTHY = 1e-3  # a pivot of I above this, relative to infinite temperature, is untouched by the tiny floor
_LINEAR = 0.3  # the change of I, relative to the repaired I, up to which the repair is nearly linear in it


class Reference:
    """I at infinite temperature, against which w is measured. `single` marks the single operators."""

    def __init__(self, I: Array, R: Triangle, single: Array) -> None:
        self.I, self.pivots = I, diagonal(R.matrix).copy()
        self.singles, self.longer = np.flatnonzero(single), np.flatnonzero(~single)
        self.corner, self._edge = selection(self.longer, self.longer), selection(self.singles, self.longer)
        self._R: Triangle | None = None

    def complement(self, I: Array) -> Array:
        """The Schur complement of I with respect to the single operators."""
        if not len(self.singles):
            return I[self.corner].copy()
        R = factor(I[selection(self.singles, self.singles)])
        K = R.solve(I[self._edge], adjoint=True)
        return I[self.corner] - product(K, K, adjoint=True)

    @property
    def R(self) -> Triangle:
        """The factor of its own complement."""
        self._R = self._R or simplest(factor(self.complement(self.I)).matrix)
        return self._R


def _lift(w: Array, floor: float) -> Array:
    raised = np.hypot(w, floor)
    return np.where(w > 0, floor**2 / (raised + abs(w)), raised - w)


class Repair:
    """The eigenvalues `w` of a Schur complement S, and what a floor adds to S."""

    def __init__(self, reference: Reference, S: Array) -> None:
        self._R, self._S = reference.R, S
        self.w, self._v = eigh(self._R.whiten(S))
        self._expansion: tuple[Array, Array] | None = None

    def addition(self, floor: float) -> Array:
        self._floor, self._W = floor, self._R.times(self._v, adjoint=True)
        scaled = self._W * np.sqrt(_lift(self.w, floor))[..., None, :]
        self._added = product(scaled, dagger(scaled))
        return self._added

    def near(self, S: Array) -> Expanded | None:
        """The same for another S, to first order about the last `addition`. None if it is too far for that."""
        self._expansion = U, slopes = self._expansion or (self._R.solve(self._v), lift_slopes(self.w, self._floor))
        change = rotated(S - self._S, U)
        scale = np.hypot(self.w, self._floor) ** -0.5
        if not ((abs(change) * scale).max(axis=1) * scale).max() < _LINEAR:
            return None

        def addition(floor: float) -> Array:
            inner = change * slopes
            np.einsum("ii->i", inner)[...] += _lift(self.w, floor) - _lift(self.w, self._floor)
            return self._added + product(product(self._W, inner), dagger(self._W))

        return Expanded(self.w + diagonal(change), addition)


class Expanded(NamedTuple):
    w: Array
    addition: Callable[[float], Array]


class Overlaps:
    """The w are those of the longer operators, made orthogonal to the single ones.

    With the `anchor` of an I nearby, they and the repair are taken to first order.
    """

    def __init__(self, reference: Reference, I: Array, anchor: Repair | None = None) -> None:
        self._reference, self._I, self._anchor = reference, I, anchor
        R = cholesky(I)
        least = _HEALTHY * reference.pivots
        self.weak = R is None or bool(len(reference.longer) and (diagonal(R.matrix) < least).any())
        self._plain = None if self.weak else R
        self._found: Repair | Expanded | None = None
        self.repair: Repair | None = None  # the one that `repaired` has used, if it can be an anchor

    def _eigen(self) -> Repair | Expanded:
        if self._found is None:
            S = self._reference.complement(self._I)
            self._found = (self._anchor and self._anchor.near(S)) or Repair(self._reference, S)
        return self._found

    def margin(self) -> float:
        """The lowest w. While that is well above zero, the smallest squared pivot of I stands in for it."""
        if not len(self._reference.longer):
            return 1.0
        if self._plain is None:
            return float(self._eigen().w.min())
        pivot = float((diagonal(self._plain.matrix) / self._reference.pivots).min() ** 2)
        # A pivot can lie well above the eigenvalue, which a small block can afford to find.
        return float(self._eigen().w.min()) if pivot < 0.1 and self._I.size <= 64**2 else pivot

    def repaired(self, floor: float) -> tuple[Triangle, float]:
        """R, after each w has been raised to √(w² + floor²), and the relative size of that change."""
        reference = self._reference
        if not len(reference.longer) or (floor <= TINY_FLOOR and self._plain is not None):
            return self._plain or factor(self._I), 0.0
        eigen = self._eigen()
        self.repair = eigen if isinstance(eigen, Repair) else None
        w, added = eigen.w, eigen.addition(floor)
        I = self._I.astype(np.result_type(self._I, added))
        I[reference.corner] += added
        singles = len(reference.singles) * w[..., 0].size
        return factor(I), math.sqrt((_lift(w, floor) ** 2).sum() / ((w**2).sum() + singles))
