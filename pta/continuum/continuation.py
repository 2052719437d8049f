"""Shortcuts from one bath to the next: a start from its averages, and its stability. The plain way is `afresh`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ..arrays import Array
from ..baths.grids import Levels
from ..errors import ConvergenceError
from ..results.solution import Solution, point_of, warnings_of
from ..solving.stability import SOFT
from .task import Task
from .transfer import Transfer

_ALIKE = 1e-3  # averages this close give the same λ, which is good to 0.01
_NEAR, _CLEAR = 1e-2, SOFT - 0.03  # and this close, the same verdict if λ is well below any warning


def afresh(task: Task, levels: Sequence[Levels], tolerance: float) -> Solution:
    """From infinite temperature, or from the user's `start`, which is moved to these levels if it has others."""
    start = task.settings.start
    names = {key.name for channel in task.layout.channels for key in channel.energies + channel.couplings}
    if start and names and names <= start.values.keys():
        start = Transfer(task, replace(start, secants=None), levels).start
    return task.solve(levels, tolerance, start)


def has_eigenvalues_above(solution: Solution, least: float) -> bool:
    return point_of(solution).problem.above(solution.given, least)


def continued(
    task: Task, levels: Sequence[Levels], tolerance: float, last: Solution, follow: bool = False, hold: bool = False
) -> Solution | None:
    """From the `last` solution on other levels. None if that fails, or if the start could choose the fixed point.

    It could where I is indefinite. With `follow`, a last solution whose I was indefinite already is followed all the
    same, and with `hold` no solution without a floor is sought beside it.
    """

    def positive(solution: Solution) -> bool:
        return bool(task.settings.floor) or not solution.floor_change or has_eigenvalues_above(solution, 0)

    if not ((was_positive := positive(last)) or follow):
        return None
    # A search or a fading field changes the equations from one inner solve to the next.
    near = not task.settings.fix and not task.theory.record.field
    start = replace(Transfer(task, last.start, levels).start, near=near, needs_floor=near and hold and not was_positive)
    with contextlib.suppress(ConvergenceError):
        solution = task.solve(levels, tolerance, start)
        return None if was_positive and not positive(solution) else solution
    return None


def solve_after(
    task: Task, levels: Sequence[Levels], tolerance: float, last: Solution | None, follow: bool = False
) -> Solution:
    """`continued` where that serves, and otherwise `afresh`."""
    task = task.after(last) if last and task.settings.fix else task
    return (last and continued(task, levels, tolerance, last, follow)) or afresh(task, levels, tolerance)


def clearly_stable(solution: Solution) -> bool:
    return solution.stability < _CLEAR


def equally_stable(solution: Solution, watched: Array, coarser: Iterable[tuple[Solution, Array]]) -> Solution | None:
    """The first of the `coarser` solutions that is close enough to have the same stability, which takes many steps.

    Each comes with its watched averages.
    """
    for other, theirs in coarser:
        distance = abs(watched - theirs).max()
        floors = abs(solution.floor - other.floor) <= 0.5 * max(solution.floor, other.floor)
        if floors and distance < _NEAR and (distance < _ALIKE or clearly_stable(other)):
            return other
    return None


def settle_warnings(solution: Solution, like: Solution | None) -> tuple[str, ...]:
    solution.warnings = warnings_of(solution, like or solution)
    return tuple(solution.warnings)
