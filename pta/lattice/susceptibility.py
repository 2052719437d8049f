"""A lattice's susceptibility: its basis, its sum over k, and its doubts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import expit

from opalg import Expression
from opalg.core import Word, rename_word, to_label

from ..arrays import Array, Complex, Real
from ..checks import Operator
from ..derivation.cell import Cell
from ..derivation.even import pair_products
from ..derivation.fourier import POINTS
from ..derivation.translation import site_labels, without_site
from ..results.fixed_point import FixedPoint
from ..results.response import even_basis, indices_first, warn_of_instability
from .grid import grid, sum_over_k
from .response import Response, written_out

_UNSTABLE = -1e-4  # a relative eigenvalue of L below this is no Goldstone mode that the grid has moved
# Approximate correlations leave a weak singularity where a pair has no weight, so their sum converges slowly.
_ACCURACY, _CORRELATED = 1e-6, 1e-3


class Susceptibility:
    """-<<A; B†>>. `at` gives the state at any k-points."""

    def __init__(
        self,
        point: FixedPoint,
        cell: Cell,
        at: Callable[[Real], FixedPoint],
        A: Expression,
        B: Expression,
        basis: Iterable[Operator] | None,
    ) -> None:
        self._point, self._cell, self._at, self._A, self._B = point, cell, at, A, B
        waves = [cell.everywhere(X) for X in (A, B)]
        if basis is None:
            operators = pair_products(point.derivation, [point.operand(X).operator for X in waves])
        else:
            operators = [x for typed in even_basis(basis) for x in cell.each_way(typed)]
        members, sources = ([x for X in some for x in written_out(point, X)] for some in (operators, waves))
        self._response, self._shapes = Response(point, members, sources), list(map(point.shape, waves))
        self._lowest: dict[tuple, float] = {}

    def _occupation(self, word: Word, k: Array) -> Array:
        """n(k) in <a_x b_y> = ∫ exp(i k·(y - x)) n(k), for the word a b."""
        site = to_label(self._point.derivation.site)
        home = dict.fromkeys(site_labels(word), site)
        a, b = (Expression.of(rename_word(Word.single(*operator), home)) for operator in word.operators())
        T = self._point.problem.T
        if any(map(self._point.in_span, (b, a.dag()))):
            energies, weights = self._point.poles(b, a.dag(), self._at(k))
            return (weights * expit(-energies / T)).sum(axis=-1)
        energies, weights = self._point.poles(b.dag(), a, self._at(-k))
        return (weights.conj() * expit(energies / T)).sum(axis=-1)

    def _on_grid(self, q: Array, z: Array, size: int) -> Complex:
        """The table over z, B and A."""
        count, split = self._cell.dimension, math.prod(self._shapes[0])
        points, steps = grid(size, count, False)[POINTS], q * size / math.tau
        # Where pairs are made, the grid must hold -q - k with each k. Otherwise it stays that of the averages.
        off_grid = self._response.anomalous and not np.allclose(steps, steps.round(), rtol=0, atol=1e-9)
        opposite = (-points * size / math.tau - (0 if off_grid else steps)).round().astype(int)
        opposite = np.ravel_multi_index(tuple(opposite.T), (size,) * count, mode="wrap")
        matrices = self._response.at(q, points - off_grid * q / 2, opposite, self._occupation)
        self._lowest[tuple(q)] = matrices.lowest()
        return np.array([matrices.susceptibility(x)[split:, :split] for x in z.ravel()]) / self._cell.size

    def table(self, vectors: Array, z: Array, kpoints: int, refined: bool) -> Complex:
        """With the free indices first, then the axes of the wave vectors, and then those of z."""
        count, accuracy = self._cell.dimension, _CORRELATED if self._response.correlated else _ACCURACY
        sums = [functools.partial(self._on_grid, q, z) for q in vectors.reshape(-1, count)]
        work = len(self._response.families) ** 2 * (16 + z.size) + 1
        found = sum_over_k(sums, count, kpoints, work, accuracy) if refined else [one(kpoints) for one in sums]
        if self._lowest[q := min(self._lowest, key=self._lowest.__getitem__)] < _UNSTABLE:
            warn_of_instability(self._A, self._lowest[q], f"the wave vector {np.round(q, 3).tolist()}")
        own = [*without_site(self._B.free_indices), *without_site(self._A.free_indices)]
        shape = (*vectors.shape[:-1], *z.shape, *self._shapes[1], *self._shapes[0])
        return indices_first(np.reshape(found, shape), own)
