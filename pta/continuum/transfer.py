"""The averages on one set of levels, written for another set of the same baths.

An average with a level index is V_k times a smooth function of ε_k. So it has the same expansion in the orthonormal
polynomials of either set, and those give the map between the two. An average with two level indices or more also has
Kronecker deltas between them, which need care of their own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from opalg import Expression, average, wick
from opalg.core import to_label
from opalg.numeric import Sizes

from ..arrays import Array, Averages, Real
from ..baths.grids import GaussRule, Levels
from ..derivation.closure import Equation
from ..errors import ClosureError
from ..solving.start import Start
from .task import Task

Products = Callable[[Averages], Averages]

_NUDGE = 1e-4  # the largest entry of a finite difference
_MAGNIFIED = 30.0  # the most that interpolation may magnify an error. In a gap or a thin tail a polynomial does more


def polynomials(x: Real, couplings: Real) -> Real:
    """V_k p_n(x_k) for the orthonormal polynomials p_n of Σ V_k² δ(x - x_k), as columns."""
    coupled = np.flatnonzero(couplings)
    chain = np.diag(np.r_[0.0, x[coupled]])
    chain[0, 1:] = chain[1:, 0] = couplings[coupled]
    chain, vectors = scipy.linalg.hessenberg(chain, calc_q=True, check_finite=False)
    found = np.zeros((len(x), len(coupled)))
    found[coupled] = vectors[1:, 1:] * np.cumprod(np.copysign(1, chain.diagonal(-1)))
    return found


class _Map(NamedTuple):
    """W writes the old levels of a channel in the new ones.

    Between two of its levels an average is δ(k,p) φ(ε_k), which also lives on the further modes, plus a smooth part.
    `rough` projects on the high polynomials, which only the first has, and `spread` interpolates φ.
    """

    W: Real
    rough: Real
    spread: Real

    def both_sides(self, x: Array) -> Array:
        weight, own = self.rough.diagonal(), np.einsum("...aa->...a", x)
        phi = np.divide(np.einsum("ab,...ab->...b", self.rough, x), weight, out=own.copy(), where=weight > 1e-6)
        smooth = x.copy()
        np.einsum("...aa->...a", smooth)[...] -= phi
        moved = self.W @ smooth @ self.W.T
        np.einsum("...aa->...a", moved)[...] += phi @ self.spread.T
        return moved


def _lagrange(new: Real, old: Real) -> Real:
    """The matrix of the polynomial through all old points. Its rows are not finite if two of them coincide."""
    with np.errstate(all="ignore"):
        weights = 1 / (2 * (old[:, None] - old) + np.eye(len(old))).prod(axis=1)
        terms = weights / (new[:, None] - old + 1e-100)
        return terms / terms.sum(axis=1, keepdims=True)


def _cubic(new: Real, old: Real) -> Real:
    """The matrix of the cubic through the four nearest old points, held constant beyond their ends."""
    points, first = np.unique(old, return_index=True)
    new, order = np.clip(new, points[0], points[-1]), min(4, len(points))
    near = np.clip(np.searchsorted(points, new) - order // 2, 0, len(points) - order)[:, None] + np.arange(order)
    matrix, at = np.zeros((len(new), len(old))), points[near]
    for j in range(order):
        others = np.delete(at, j, axis=1)
        matrix[np.arange(len(new)), first[near[:, j]]] = ((new[:, None] - others) / (at[:, [j]] - others)).prod(axis=1)
    return matrix


def _map(rule: GaussRule | None, new: Levels, old: Levels) -> _Map:
    if rule is None:  # a discrete channel keeps its levels
        same = np.eye(len(new[0]), len(old[0]))
        return _Map(same, np.eye(len(old[0])), same)
    x, y = rule.variable(new[0]), rule.variable(old[0])
    P, Q = polynomials(x, new[1]), polynomials(y, old[1])
    shared, high = min(P.shape[1], Q.shape[1]), Q[:, 3 * Q.shape[1] // 4 :]
    spread = _lagrange(x, y)
    if (wild := ~(abs(spread).sum(axis=1) < _MAGNIFIED)).any():
        # The levels are about evenly spaced in this angle.
        spread[wild] = _cubic(*(np.arcsin(np.clip(v, -1, 1)) for v in (x[wild], y)))
    return _Map(P[:, :shared] @ Q[:, :shared].T, high @ high.T, spread)


class Transfer:
    """From the levels of an `old` start to other `levels`."""

    def __init__(self, task: Task, old: Start, levels: Sequence[Levels]) -> None:
        self._task, self._old, layout, equations = task, old, task.layout, task.theory.record.equations
        self._averages = {name: np.asarray(x) for name, x in old.averages.items()}
        self._values, self._sizes = task.fill(levels)
        self._long = [x for x in equations if len(layout.level_indices(x.indices)) > 2]
        self._products: tuple[Products, Products] | None = None  # on the old levels, and on the new
        if self._long and all(x.name in old.averages for x in equations) and (products := self._wick()):
            self._products = functools.partial(products, old.sizes), functools.partial(products, self._sizes)
        channels = enumerate(zip(layout.levels_in(self._values), layout.levels_in(old.values), strict=True))
        self._maps = [_map(task.rules.get(c), *pair) for c, pair in channels]

    def _wick(self) -> Callable[[Sizes, Averages], Averages] | None:
        """What Wick's theorem makes of the long averages. None if it needs a pair that is not iterated."""
        scalars = tuple((wick(average(Expression.of(x.word))), x.indices) for x in self._long)
        try:
            module, new = self._task.theory.derivation.observables(scalars)
        except ClosureError:
            return None

        def products(sizes: Sizes, averages: Averages) -> Averages:
            arrays = module.observables(self._old.values, sizes, averages)
            return {x.name: array for x, array in zip(self._long, arrays, strict=True)}

        return None if new else products

    def _moved(self, x: Array, equation: Equation, axes: list[int], point: tuple[int, ...]) -> Array:
        """An average at one `point` of its other indices, so that its last axes are those of the levels."""
        channels = _channels(self._task, equation, axes, point)
        maps = [self._maps[c] for c in channels if c is not None]
        if len(maps) < len(axes):
            return np.zeros(x.shape[: -len(axes)] + (len(self._maps[0].W),) * len(axes), x.dtype)
        if len(axes) == 2:
            return maps[0].both_sides(x) if len(set(channels)) == 1 else maps[0].W @ x @ maps[1].W.T
        for one in maps:
            x = np.tensordot(x, one.W, (-len(axes), 1))
        return x

    def _linear(self, averages: Mapping[str, Array]) -> Averages:
        """The arrays may have further axes in front."""
        task, start = self._task, {}
        for equation in (x for x in task.theory.record.equations if x.name in averages):
            axes, rank = task.layout.level_indices(equation.indices), len(equation.indices)
            x = start[equation.name] = averages[equation.name]
            if axes:
                others = [n - rank for n in range(rank) if n not in axes]
                x = np.moveaxis(x, others, range(len(others)))
                points = x.shape[: len(others)]
                moved = np.array([self._moved(x[point], equation, axes, point) for point in np.ndindex(points)])
                start[equation.name] = np.moveaxis(moved.reshape(points + moved.shape[1:]), range(len(others)), others)
        return start

    def _carried(self, given: Averages, old: Products, new: Products) -> Averages:
        """Between more than two levels, the deltas are mostly in the products of pairs.

        So the `old` products are taken out, only the rest is moved, and the `new` ones are formed on the other levels.
        """
        short = self._short(given)
        moved = self._linear(short)
        rest = self._linear({name: given[name] - x for name, x in old(short).items()})
        return moved | {name: rest[name] + x for name, x in new(moved).items()}

    def _short(self, given: Averages) -> Averages:
        long = {x.name for x in self._long}
        return {name: x for name, x in given.items() if name not in long}

    @property
    def start(self) -> Start:
        """The start on the new levels. Where Wick's theorem cannot give their products, long averages are left out."""
        own, secants = self._averages, self._old.secants
        if self._products is None:
            averages = self._linear(self._short(own))
            secants = self._linear(secants) if secants and not self._long else None
        else:
            (old, new), averages = self._products, self._carried(own, *self._products)
            secants = secants and self._carried(secants, _linearised(old, own), _linearised(new, averages))
        return Start(averages, self._values, self._sizes, secants)


def _linearised(products: Products, at: Averages) -> Products:
    """The change of the products with small changes of the averages `at`, which have further axes in front."""

    def slopes(changes: Averages) -> Averages:
        front, base = next(x.shape[: x.ndim - at[name].ndim] for name, x in changes.items()), products(at)
        found = {name: np.empty(front + x.shape, x.dtype) for name, x in base.items()}
        for n in np.ndindex(front):
            h = _NUDGE / (max(abs(x[n]).max() for x in changes.values()) or 1)
            for name, x in products(at | {key: at[key] + h * x[n] for key, x in changes.items()}).items():
                found[name][n] = (x - base[name]) / h
        return found

    return slopes


def _channels(task: Task, equation: Equation, axes: list[int], point: tuple[int, ...]) -> list[int | None]:
    """The channel on each level axis of an average, at one value of its other indices."""
    labels = [to_label(index) for index in equation.indices]
    others = [label for n, label in enumerate(labels) if n not in axes]
    known: dict[Any, int | None] = dict.fromkeys(labels) | dict(zip(others, point, strict=True))
    modes = equation.word.modes
    found = []
    for axis in axes:
        name, own, _ = next(mode for mode in modes if labels[axis] in mode.labels)
        found.append(task.layout.channel_of(name, [known.get(label, label.key) for label in own]))
    return found
