"""The grid of k-points, which is a quadrature of the infinite lattice, and its refinement."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opalg.numeric import Values

from ..arrays import Array, Complex, Real
from ..derivation.fourier import PHASES, POINTS, WEIGHTS
from ..errors import ConvergenceError, warn
from ..solving.points import Points
from ..solving.refinement import Found, Ladder, refine
from .symmetry import moved

_COARSEST = (16, 8, 6)  # points in each direction, by dimension
_MOST_POINTS, _MOST_ENTRIES = 2**20, 2**24  # where refining stops, since one step then takes several seconds
_SLOWEST = 0.8  # of two successive changes of a sum. An error that falls as 1 / kpoints has 2 / 3
_SAME_VERDICT = 1e-4  # about the relative error in T with which an order is said to be lost
_FAR_FEWER = 4  # times fewer points, for a coarser grid to be worth a try


def at_points(k: Real, weights: Real | None = None) -> Values:
    """What a generated module reads of the k-points, which have the shape (points, dimension)."""
    return {POINTS: k, WEIGHTS: np.full(len(k), 1 / len(k)) if weights is None else weights, PHASES: {}}


def grid(kpoints: int, dimension: int, real: bool) -> Values:
    """k = 2π m / kpoints in each direction. In a real problem -k gives the conjugate of k, so one stands for both."""
    shape = (kpoints,) * dimension
    m = np.indices(shape).reshape(dimension, -1)
    excess = np.ravel_multi_index(tuple(-m), shape, mode="wrap") - np.arange(m.shape[1])
    counts = (1 + np.sign(excess)) if real else np.ones(m.shape[1])
    return at_points(math.tau * m.T[counts > 0] / kpoints, counts[counts > 0] / m.shape[1])


def _centred(kpoints: int, dimension: int, real: bool) -> Values:
    """The corners and centres of a grid of half the size. They err only over as many bonds as all `kpoints` do."""
    whole = grid(kpoints, dimension, real)
    odd = np.rint(whole[POINTS] * kpoints / math.tau) % 2
    kept = odd.min(axis=1) == odd.max(axis=1)
    return at_points(whole[POINTS][kept], whole[WEIGHTS][kept] / whole[WEIGHTS][kept].sum())


@dataclass(frozen=True)
class Grid(Points):
    """All points of `grid`. Spins and bosons have `Pyramids` instead."""

    size: int
    dimension: int
    real: bool

    @property
    def count(self) -> int:
        return self.size**self.dimension

    def points(self, real: bool) -> Values:
        """With `real`, one of k and -k stands for both."""
        return grid(self.size, self.dimension, real)

    def numbers(self, k: Real) -> Array:
        """The places of these points among all."""
        steps = np.rint(k.T * self.size / math.tau).astype(int)
        return np.ravel_multi_index(tuple(steps), (self.size,) * self.dimension)

    def moved(self, rotation: Array) -> Array:
        """The number of each point's image."""
        return moved(rotation, self.size)

    def allows(self, rotation: Array) -> bool:
        """Whether it turns the points into each other."""
        return True

    def coarser(self) -> Iterator[Values]:
        size = _COARSEST[self.dimension - 1] + 2
        while _FAR_FEWER * 2 * (size // 2) ** self.dimension <= self.size**self.dimension:
            yield _centred(size, self.dimension, self.real)
            size = 2 * math.ceil(0.625 * size)


class GridLadder(Ladder[Found]):
    """Even sizes that grow by a half. `work` counts matrix entries at each k, and `fits` checks the memory."""

    def __init__(
        self,
        dimension: int,
        work: float,
        accuracy: float,
        first: int | None = None,
        fits: Callable[[int], bool] = lambda _: True,
    ) -> None:
        super().__init__(first or _COARSEST[dimension - 1], accuracy)
        self._dimension, self._most, self._fits = dimension, min(_MOST_POINTS, _MOST_ENTRIES / work), fits

    def after(self, size: int) -> int | None:
        following = 2 * math.ceil(0.75 * size)
        too_slow = size > self.first and following**self._dimension > self._most
        too_large = len(self.found) > 1 and not self._fits(following)
        return None if self.error <= self.accuracy or too_slow or too_large else following


class StrictLadder(GridLadder[Found]):
    """For spins and bosons. A state that is lost on a finer grid was only the coarser one's: an error."""

    def gives_up(self, failures: list[ConvergenceError]) -> bool:
        """After two failures that look alike."""
        if len(failures) < 2 or len(self.found) >= self.fewest:
            return False
        before, last = (np.asarray(getattr(failure, "probe", 0.0)) for failure in failures[-2:])
        return bool(abs(last - before).max() <= _SAME_VERDICT * abs(last).max())

    def after(self, size: int) -> int | None:
        self.fewest = 1 if self.sizes[-1:] == [size] else len(self.sizes) + 1
        return super().after(size)


class _SumLadder(GridLadder[Complex]):
    @property
    def error(self) -> float:
        """The last change, or where the changes fall slowly the sum of all that are still to come."""
        error = super().error
        if len(self.found) > 2 and error:
            ratio = min(error / (self.change(-2, -3) or error), _SLOWEST)
            error = max(error, ratio * self.change(-2, -3), error * ratio / (1 - ratio))
        return error / (np.abs(self.found[-1]).max(initial=1) if self.found else 1)


def sum_over_k(
    sums: Sequence[Callable[[int], Complex]], dimension: int, first: int | None, work: float, accuracy: float
) -> list[Complex]:
    """Each function of the grid's size, on a grid so fine that it is good to `accuracy`, relative to it if above 1."""

    def refined(on_grid: Callable[[int], Complex]) -> tuple[Complex, float]:
        ladder = _SumLadder(dimension, work, accuracy, first)
        return refine(ladder, lambda size: (on_grid(size),) * 2), ladder.error

    found = list(map(refined, sums))
    if (worst := max(error for _, error in found)) > accuracy:
        warn(
            f"The sum over k is good to only about {worst:.0e}, relative to it if it is above 1, since a finer grid "
            "takes too long. Move further from the real axis, or try a higher T."
        )
    return [total for total, _ in found]
