"""Finding the stability takes many steps. Baths whose averages agree have the same, so the coarsest serves."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..results.solution import Solution, point_of
from ..solving.stability import SOFT

_ALIKE = 1e-3  # averages this close give the same λ, which is good to 0.01
_NEAR, _CLEAR = 1e-2, SOFT - 0.03  # and this close, the same verdict if λ is well below any warning


def clearly_stable(solution: Solution) -> bool:
    return point_of(solution).modes.leading.value < _CLEAR


def borrow_stability(solution: Solution, watched: Any, coarser: Iterable[tuple[Solution, Any]]) -> bool:
    """From the first of the `coarser` solutions that is close enough. Each comes with its watched averages."""
    for other, theirs in coarser:
        distance = abs(watched - theirs).max()
        floors = abs(solution.floor - other.floor) <= 0.5 * max(solution.floor, other.floor)
        if floors and distance < _NEAR and (distance < _ALIKE or clearly_stable(other)):
            point_of(solution).modes = point_of(other).modes
            return True
    return False
