"""The k-points of spins and bosons, for integrands that diverge as 1 / k² at a Goldstone mode.

The zone is cut into pyramids with their tips at k = 0. In each, k = r (1, s, t) with Gauss's nodes in r, s and t.
The volume r² dr cancels the divergence, so the error falls exponentially.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from opalg.numeric import Values

from ..arrays import Array, Real
from ..derivation.cell import Cell
from ..derivation.derivation import Derivation
from ..gauss import gauss_legendre
from .grid import Grid, GridLadder, StrictLadder, at_points

# r = sinh(b u) / sinh(b) crowds the nodes at the tip. These are b by dimension: in fewer, a small gap matters more.
_CROWDING = (7.0, 5.0, 2.0)
_FIRST = (24, 16, 12)  # nodes along r on the coarsest grid, by dimension
_LEAST_WORK = 16  # matrix entries that one point costs at least
_GENERIC = np.array([1.0, math.e, math.pi**2])  # k times this tells the points apart


def _across(size: int) -> int:
    """The nodes of s or t between 0 and 1."""
    return math.ceil(size / 3)


def _share_of_zero(k: Real, cell: Cell) -> Real:
    """An order at Q repeats each integrand at k + Q, with its divergence. These shares sum to 1 over the repeats.

    They vanish as the fourth power at the other multiples of Q, so the tip at zero takes all divergences.
    """
    repeats = math.tau / cell.size * np.outer(range(cell.size), cell.steps)
    nearness = np.array([(np.sin((k - Q) / 2) ** 2).sum(axis=-1) ** -2 for Q in repeats])
    return nearness[0] / nearness.sum(axis=0)


@functools.lru_cache(maxsize=8)
def _nodes(size: int, cell: Cell) -> tuple[Real, Real]:
    """All k and their weights. The second half of them is the negative of the first."""
    count, b = cell.dimension, _CROWDING[cell.dimension - 1]
    (u, du), (s, ds) = (gauss_legendre(np.array([0.0, 1.0]), n) for n in (size, _across(size)))
    r, dr = np.sinh(b * u) / np.sinh(b), du * np.cosh(b * u)
    radius, *others = np.meshgrid(math.pi * r, *[np.append(s, -s)] * (count - 1), indexing="ij")
    pyramid = np.stack([radius, *(radius * x for x in others)], axis=-1).reshape(-1, count)
    volumes = functools.reduce(np.multiply.outer, [np.append(ds, ds)] * (count - 1), dr * r ** (count - 1))
    k = np.concatenate([sign * np.roll(pyramid, axis, axis=1) for sign in (1, -1) for axis in range(count)])
    weights = np.tile(volumes.ravel(), 2 * count) * _share_of_zero(k, cell)
    return k, weights / weights.sum()


@functools.lru_cache(maxsize=6)
def _points(size: int, cell: Cell, real: bool) -> Values:
    """They keep their phases exp(i k·r) from one solve to the next."""
    k, weights = _nodes(size, cell)
    return at_points(k[: len(k) // 2], 2 * weights[: len(k) // 2]) if real else at_points(k, weights)


@dataclass(frozen=True)
class Pyramids(Grid):
    """`size` nodes lie along r."""

    cell: Cell

    @property
    def count(self) -> int:
        return 2 * self.dimension * self.size * (2 * _across(self.size)) ** (self.dimension - 1)

    def points(self, real: bool) -> Values:
        return _points(self.size, self.cell, real)

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Real]:
        """The order of the points along a generic line, and the borders between them there."""
        places = _nodes(self.size, self.cell)[0] @ _GENERIC[: self.dimension]
        order = np.argsort(places)
        return order, (places[order[1:]] + places[order[:-1]]) / 2

    def numbers(self, k: Real) -> Array:
        order, borders = self._sorted
        return order[np.searchsorted(borders, k @ _GENERIC[: self.dimension])]

    def moved(self, rotation: Array) -> Array:
        return self.numbers(_nodes(self.size, self.cell)[0] @ rotation)

    def allows(self, rotation: Array) -> bool:
        """Only mirrors and swaps of the axes turn pyramids into pyramids."""
        return bool(abs(rotation).sum() == self.dimension)

    def coarser(self) -> Iterator[Values]:
        return iter(())


def grid_for(derivation: Derivation, size: int, real: bool) -> Grid:
    """The k-points that suit a theory on a lattice."""
    cell = cast(Cell, derivation.request.cell)
    return Pyramids(size, cell.dimension, real, cell) if derivation.record.even else Grid(size, cell.dimension, real)


def ladder_for(grid: Grid, rows: int, accuracy: float, fits: Callable[[int], bool]) -> GridLadder:
    """For pyramids like these, and blocks of so many rows."""
    first = replace(grid, size=_FIRST[grid.dimension - 1])
    work = max(rows**2, _LEAST_WORK) * first.count / first.size**first.dimension
    return StrictLadder(grid.dimension, work, accuracy, first.size, fits)
