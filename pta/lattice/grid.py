"""The grid of k-points, which is a quadrature of the infinite lattice, and its refinement."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from opalg.numeric import Values

from ..derivation.fourier import PHASES, POINTS, WEIGHTS
from ..errors import ConvergenceError

_COARSEST = (16, 8, 6)  # points in each direction, by dimension
_MOST_POINTS, _MOST_ENTRIES = 2**20, 2**24  # where refining stops, since one step then takes several seconds
_FAILURES = 3  # a coarse grid at low T may have no stable solution, though a finer one has
Found = TypeVar("Found")


def at_points(k: Any, weights: Any = None) -> Values:
    """What a generated module reads of the k-points, which have the shape (points, dimension)."""
    return {POINTS: k, WEIGHTS: np.full(len(k), 1 / len(k)) if weights is None else weights, PHASES: {}}


def grid(kpoints: int, dimension: int, real: bool) -> Values:
    """k = 2π m / kpoints in each direction. In a real problem -k gives the conjugate of k, so one stands for both."""
    shape = (kpoints,) * dimension
    m = np.indices(shape).reshape(dimension, -1)
    excess = np.ravel_multi_index(tuple(-m), shape, mode="wrap") - np.arange(m.shape[1])
    counts = (1 + np.sign(excess)) if real else np.ones(m.shape[1])
    return at_points(math.tau * m.T[counts > 0] / kpoints, counts[counts > 0] / m.shape[1])


def ladder(dimension: int, rows: int, first: int | None = None) -> Iterator[int]:
    """Even sizes that grow by a half, for matrices of so many rows."""
    size = first or _COARSEST[dimension - 1]
    for n in itertools.count():
        if n > 1 and size**dimension > min(_MOST_POINTS, _MOST_ENTRIES / rows**2):
            return
        yield size
        size = 2 * math.ceil(0.75 * size)


def refine(
    sizes: Iterator[int], solve: Callable[[int, Found | None], tuple[Found, Any]], accuracy: float
) -> tuple[Found, float]:
    """The last result of `solve(size, last result)`, and how far the numbers that come with it moved in the last step.

    At T > 0 the error falls exponentially in the size, so that change is the error of the coarser grid, and a bound.
    """
    last, watched, error, failures = None, None, math.inf, []
    for size in sizes:
        try:
            last, numbers = solve(size, last)
        except ConvergenceError as failure:
            failures.append(failure)
            if len(failures) == _FAILURES:
                break
            continue
        error, watched = math.inf if watched is None else float(np.abs(numbers - watched).max(initial=0)), numbers
        if error <= accuracy:
            break
    if last is None:
        raise failures[-1]
    return last, error
