"""One block of a solution, split so that its discrete levels can be replaced by the continuum.

In the eigenoperators the block is the diagonal matrix Λ, and every operator is a row of amplitudes. The span is split
into four orthogonal parts:

- S, the system's single operators, and L, the longer operators that name no level. Their matrix is kept as it is.
- C, the bath's single operators. They give way to the exact Γ(z).
- Q, the rest. Its poles act on S and L with positive matrix weights, and are smoothed.

Each piece is causal, so G and Σ are too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from opalg import Expression

from ..arrays import Array, Complex, Real
from ..results.green import lifted
from ..results.solution import Solution, point_of
from ..solving.linear import dagger, eigh
from .hybridization import Hybridization
from .layout import Layout
from .smoothing import Function, bare

_DEPENDENT = 1e-7  # an operator that adds a shorter piece than this, relative to its length, adds nothing
_DECOUPLED = 1e-6  # a relative amplitude whose square is round-off


def _beyond(rows: Array, earlier: Array) -> Array:
    """Orthonormal rows that span what `rows` add to the orthonormal `earlier`."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    rows = rows - rows @ dagger(earlier) @ earlier
    if not rows.size:
        return rows
    vectors, triangle, _ = scipy.linalg.qr(dagger(rows), mode="economic", pivoting=True)
    return dagger(vectors[:, abs(triangle.diagonal()) > _DEPENDENT])


class _Part(NamedTuple):
    """Orthonormal rows, and the eigenvalues and vectors of Λ within their span."""

    rows: Array
    energies: Real
    vectors: Array


class Resolvent:
    """(z - Λ)⁻¹ of one block. Without `gamma` the bath's single operators count as the rest does."""

    def __init__(
        self,
        solution: Solution,
        block: int,
        layout: Layout,
        gamma: Hybridization | None,
        smoothing: Callable[[Real, Array], Function] | None,
    ) -> None:
        self._solution, self._block, self._gamma, self._poles = solution, block, gamma, smoothing or bare
        self._rows: dict[Expression, Array] = {}
        record = solution.theory.record
        groups: dict[str, list[Expression]] = {"S": [], "C": [], "L": []}
        families = [record.families[f] for f in record.blocks[block]]
        for family in families:
            if family.single and not layout.holds_levels(family.operator):
                groups["S"].append(family.operator)
            elif family.single and gamma:
                groups["C"].append(family.operator)
            elif not layout.level_indices(family.indices):
                groups["L"].append(family.operator)
        point = point_of(solution)
        self.energies = point.problem.spectrum(point.state, block).energies
        spanned, parts = np.empty((0, len(self.energies))), []
        for operators in groups.values():
            parts.append(_beyond(np.concatenate([spanned[:0], *map(self.rows, operators)]), spanned))
            spanned = np.concatenate([spanned, parts[-1]])
        self._S, self._C, self._L = parts
        self._spanned = spanned

    def rows(self, operator: Expression) -> Array:
        """The amplitudes of an operator, with one row for each value of its free indices."""
        if operator not in self._rows:
            point = point_of(self._solution)
            found, count = point.amplitudes(operator, self._block), len(self.energies)
            rows = found[self._block][1] if found else np.zeros((*point.shape(operator), count))
            self._rows[operator] = rows.reshape(-1, count)
        return self._rows[operator]

    def _diagonalised(self, part: Array) -> _Part:
        return _Part(part, *eigh(part * self.energies @ dagger(part)))

    @functools.cached_property
    def _rest(self) -> _Part:
        complete = np.linalg.qr(dagger(self._spanned), mode="complete")[0]
        return self._diagonalised(dagger(complete[:, len(self._spanned) :]))

    def _reaches_bath(self, rows: Array) -> bool:
        return bool(np.linalg.norm(rows @ dagger(self._C)) > _DECOUPLED * np.linalg.norm(rows))

    def shows_levels(self, rows: Array) -> bool:
        """Whether the result for these operators has poles that come from single levels, and so needs smoothing."""
        if self._reaches_bath(rows):
            return True
        if len(self._spanned) == len(self.energies):
            return False
        free = np.concatenate([self._S, self._C])
        moved = np.concatenate([rows, self._S * self.energies / (abs(self.energies).max() or 1.0)])
        return bool(np.linalg.norm(moved - moved @ dagger(free) @ free) > _DECOUPLED)

    def _through(self, part: _Part, rows: Array) -> Function:
        return self._poles(part.energies, rows @ dagger(part.rows) @ part.vectors)

    def green(self, rows: Array) -> Function:
        """z → <<A_i; A_j†>> for the operators of `rows`, of shape (len(z), n, n)."""
        kept = np.concatenate([self._S, self._L])
        n, moved = len(kept), kept * self.energies
        matrix, own = moved @ dagger(kept), rows @ dagger(kept)
        rest = self._through(self._rest, np.concatenate([moved, rows]))
        bath = None
        if self._reaches_bath(rows):
            bath = self._through(self._diagonalised(self._C), np.concatenate([moved, rows]))
        operators = self._gamma.operators if self._gamma else []
        ends = {i: self.rows(x)[0] @ dagger(kept) for i, x in enumerate(operators) if self._solution.in_span(x)}
        ends = {i: end for i, end in ends.items() if end.any()}

        def function(z: Complex) -> Complex:
            R = rest(z)
            inverse = _shifted(z, matrix + R[:, :n, :n])
            if self._gamma and ends:
                E = np.array(list(ends.values()))
                inverse -= dagger(E) @ self._gamma(z, list(ends)) @ E
            if bath:
                R = R + bath(z)
            return R[:, n:, n:] + (own + R[:, n:, :n]) @ np.linalg.solve(inverse, dagger(own) + R[:, :n, n:])

        return function

    def level(self, rows: Array) -> Function:
        """z → h + Σ(z) between the single operators of `rows`, where h is their one-body matrix."""
        kept = np.concatenate([rows, self._L])
        n, moved = len(rows), kept * self.energies
        matrix, rest = moved @ dagger(kept), self._through(self._rest, moved)

        def function(z: Complex) -> Complex:
            N = matrix + rest(z)
            return N[:, :n, :n] + N[:, :n, n:] @ np.linalg.solve(_shifted(z, N[:, n:, n:]), N[:, n:, :n])

        return function


def _shifted(z: Complex, matrices: Complex) -> Complex:
    """z - matrices. On a pole the inverse is large and finite, and one coupled only by round-off stays unseen."""
    return lifted(z)[:, None, None] * np.eye(matrices.shape[-1]) - matrices
