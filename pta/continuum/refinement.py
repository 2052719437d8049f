"""Refining the bath until the averages stop changing.

On n Gauss levels the error falls about as exp(-κ n / span), where span is the range of the rule's variable u.
κ is usually 5 to 8. The error also swings through zero as levels pass a resonance, so no single change is trusted.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import ConvergenceError
from ..results.solution import Solution, point_of
from ..solving.mixing import Lead, Secants
from ..solving.solver import SINGULAR
from .alike import borrow_stability
from .layout import Levels
from .task import Estimate, Task
from .transfer import Transfer, first_start

MAX_LEVELS = 200
_SLOW, _FAST, _HOPED = 3.0, 6.0, 9.0  # κ for the last change, for the one before it, and for choosing the next bath
_POWER = 3  # where I is indefinite or nearly singular, the error falls only as a power of n
_FAILURES = 3
_ENTRIES = 200_000  # of the averages, above which their secants would take over 50 MB


def _above(solution: Solution, least: float) -> bool:
    return point_of(solution).problem.above(solution.given, least)


class _Ladder:
    """The results so far on ever finer baths, and what they say of the next."""

    def __init__(self, span: float, accuracy: float) -> None:
        self.span, self.accuracy = span, accuracy
        # The levels needed grow with the digits asked for. The steps are sized for six, and shrink down to four.
        self.stride = span * min(max(-math.log10(accuracy), 4), 6) / 6
        self.found: list[Solution] = []
        self.levels: list[int] = []
        self.changes: list[float] = []
        self._watched: list[Any] = []
        self.gain, self._singular = 1.0, False

    @property
    def tolerance(self) -> float:
        """A soft mode leaves the averages `gain` times the residual from their limit. Two baths only lead on."""
        wanted = (100, 2, 1 / 3)[min(len(self.found), 2)] * self.accuracy / self.gain
        return min(max(wanted, 1e-12), 1e-4)

    def add(self, solution: Solution, levels: int, watched: Any) -> None:
        if self.found:
            self.changes.append(float(abs(watched - self._watched[-1]).max()))
        self._singular = len(self.changes) >= 2 and not _above(solution, SINGULAR)
        self.found.append(solution)
        self.levels.append(levels)
        self._watched.append(watched)
        self.gain = min(max(self.gain, solution.gain), 1e3)

    def doubts(self) -> list[str]:
        *coarser, last = zip(self.found, self._watched, strict=True)
        borrow_stability(*last, coarser)
        return self.found[-1].warnings

    @property
    def erratic(self) -> bool:
        """Whether the changes have stopped shrinking. They do where an eigenvalue of I passes through zero."""
        if len(self.changes) < 3 or self.changes[-1] <= self.accuracy:
            return False
        stalled = self.levels[-1] > 2 * self.span and max(self.changes[-2:]) > self.changes[-3] / 3
        return stalled and self.found[-1].lowest_eigenvalue < 0

    @property
    def error(self) -> float:
        """How far the last result lies from the limit, judged by the last two changes."""
        if len(self.changes) < 2 or self.erratic:
            return max(self.changes[-3:], default=math.inf)
        before, last = self.changes[-2:]
        first, second, third = (levels / self.span for levels in self.levels[-3:])
        seen = math.log((before + 1e-300) / (last + 1e-300)) / (second - first)
        tail = 1 / math.expm1(min(max(seen, 0.5), _SLOW) * min(third - second, 1.0))
        left = math.exp(-_FAST * (third - first))
        if self._singular:
            fall = (second / third) ** _POWER
            tail, left = max(tail, fall / (1 - fall)), fall
        return max(last * max(tail, 0.1), before * left)

    def after(self, levels: int) -> int:
        missing = math.log(self.error / self.accuracy + 1e-300)
        needed = self.span * missing / _HOPED if self.changes else 0.9 * self.stride
        step = max(4, 0.5 * self.stride, levels / 5, min(needed, 0.65 * levels))
        return min(levels + round(step), MAX_LEVELS)


class Succession:
    """Solves on one bath after another, each started from the `last`, with what the iteration has learnt on those.

    That start only saves steps. Where I is indefinite it could also choose the fixed point, so there a solve starts
    afresh, unless it is to `follow` a last solution whose I was indefinite already. `keep_floor` is that of `Lead`.
    """

    def __init__(self, last: Solution | None = None, follow: bool = False, keep_floor: bool = False) -> None:
        self.last, self._follow, self._keep_floor = last, follow, keep_floor
        self._secants: Secants | None = None
        self.afresh = False  # whether the last solve did without its start

    def solve(self, task: Task, bath: Sequence[Levels], tolerance: float) -> Solution:
        def sound(solution: Solution) -> bool:
            return bool(task.settings.floor) or not solution.floor_change or _above(solution, 0)

        def attempt(lead: Lead) -> Solution:
            # A search or a fading field changes the equations from one inner solve to the next.
            steady = not task.settings.fix and not task.theory.record.field
            return task.solve(bath, tolerance, lead if steady else lead.averages)

        last, solution = self.last, None
        task = task.after(last) if last and task.settings.fix else task
        if last and (self._follow or sound(last)):
            transfer = Transfer(task, last, bath)
            lead = Lead(transfer.averages, near=True, keep_floor=self._keep_floor and not sound(last))
            if self._secants and sum(x.size for x in lead.averages.values()) <= _ENTRIES:
                lead.secants = transfer.changes(self._secants)
            with contextlib.suppress(ConvergenceError):
                solution = attempt(lead)
            if solution and sound(last) and not sound(solution):
                solution = None
        self.afresh = solution is None
        if solution is None:
            start = first_start(task, bath)
            solution = attempt(lead := Lead(getattr(start, "averages", start)))
        self.last, self._secants = solution, lead.secants
        return solution


def refine(task: Task, accuracy: float, solve: Callable[[int, float], Solution] | None = None) -> Estimate:
    """Solve on ever finer baths, each started from the last, until the estimated error is below `accuracy`.

    `solve` takes a number of levels and a tolerance. By default it solves the task on its own Gauss levels.
    """

    def on_gauss_levels(count: int, tolerance: float) -> Solution:
        return succession.solve(task, task.gauss(count), tolerance)

    ladder, succession = _Ladder(task.span, accuracy), Succession()
    levels, found = min(round(ladder.stride) + 2, MAX_LEVELS // 2), ladder.found
    failures: list[ConvergenceError] = []
    noise, obstacle = 0.0, None
    while obstacle is None:
        tolerance, gain = task.settings.tolerance or ladder.tolerance, ladder.gain
        try:
            solution = (solve or on_gauss_levels)(levels, tolerance)
        except ConvergenceError as failure:
            failures.append(failure)
        else:
            ladder.add(solution, levels, task.watched(solution))
            noise = tolerance * gain
        following = ladder.after(levels)
        if len(found) >= 3 and ladder.error <= max(accuracy, noise):
            obstacle = "the tolerance of the iteration allows no better"
        elif ladder.erratic:
            obstacle = "I is not positive here, so finer baths scatter by that much unless floor is raised"
        elif len(failures) >= _FAILURES:
            obstacle = "the iteration does not converge on finer baths"
        elif following < 1.1 * levels:
            obstacle = f"refining stops at {MAX_LEVELS} levels"
        elif not task.fits(following):
            obstacle = "a finer bath needs more than max_memory"
        levels = following
    if failures and len(found) < 2:
        raise failures[-1]
    error = max(ladder.error, noise)
    warning = (
        f"The averages are good to about {error:.0e} on {ladder.levels[-1]} levels, not to {accuracy:g}: "
        f"{obstacle}. Ask for less accuracy, or set levels yourself."
    )
    warnings = (*ladder.doubts(), *[warning] * (error > accuracy))
    return Estimate(task.observe(found[-1]), found[-1], ladder.levels[-1], error, warnings)
