"""Refining the bath until the averages stop changing.

On n Gauss levels the error falls about as exp(-κ n / span), where span is the range of the rule's variable u.
κ is usually 5 to 8. The error also swings through zero as levels pass a resonance, so no single change is trusted.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..arrays import Array
from ..results.solution import Solution
from ..solving.refinement import Ladder, refine
from ..solving.solver import SINGULAR
from .continuation import equally_stable, has_eigenvalues_above, settle_warnings, solve_after
from .task import Estimate, Task

MAX_LEVELS = 200
_SLOW, _FAST, _HOPED = 3.0, 6.0, 9.0  # κ for the last change, for the one before it, and for choosing the next bath
_POWER = 3  # where I is indefinite or nearly singular, the error falls only as a power of n
# A current across a band's edge jumps whenever a pole crosses that. Its error is then so many times its changes, and
# falls at best as 1 / n². From so many levels on, a hopeless refinement ends.
_JUMPY, _PATIENCE = 4, 60


class _GaussLadder(Ladder[Solution]):
    """Ever finer baths. `noise` is the error that the iteration's tolerance left in the last one."""

    fewest = 2

    def __init__(self, task: Task, accuracy: float) -> None:
        self._task, self._span = task, task.span
        # The levels needed grow with the digits asked for. The steps are sized for six, and shrink down to four.
        self._stride = self._span * min(max(-math.log10(accuracy), 4), 6) / 6
        super().__init__(min(round(self._stride) + 2, MAX_LEVELS // 2), accuracy)
        self._changes: list[float] = []
        self._jumpy = bool(task.reservoirs and not task.reservoirs.smooth)
        self._gain, self._singular, self.noise = 1.0, False, 0.0

    @property
    def tolerance(self) -> float:
        """A soft mode leaves the averages its gain times the residual from their limit. Two baths only lead on."""
        wanted = (100, 2, 1 / 3)[min(len(self.found), 2)] * self.accuracy / self._gain
        return self._task.settings.tolerance or min(max(wanted, 1e-12), 1e-4)

    def add(self, size: int, found: Solution, watched: Array) -> None:
        self.noise = self.tolerance * self._gain
        super().add(size, found, watched)
        self._changes += [self.change()] if len(self.found) > 1 else []
        self._singular = len(self._changes) >= 2 and not has_eigenvalues_above(found, SINGULAR)
        self._gain = min(max(self._gain, found.gain), 1e3)

    @property
    def _erratic(self) -> bool:
        """Whether the changes have stopped shrinking. They do where an eigenvalue of I passes through zero."""
        if len(self._changes) < 3 or self._changes[-1] <= self.accuracy:
            return False
        stalled = self.sizes[-1] > 2 * self._span and max(self._changes[-2:]) > self._changes[-3] / 3
        return stalled and self.found[-1].lowest_eigenvalue < 0

    @property
    def error(self) -> float:
        """How far the last result lies from the limit, judged by the last two changes."""
        if self._jumpy:
            return _JUMPY * max(self._changes[-3:]) if len(self._changes) >= 3 else math.inf
        if len(self._changes) < 2 or self._erratic:
            return max(self._changes[-3:], default=math.inf)
        before, last = self._changes[-2:]
        first, second, third = (levels / self._span for levels in self.sizes[-3:])
        seen = math.log((before + 1e-300) / (last + 1e-300)) / (second - first)
        tail = 1 / math.expm1(min(max(seen, 0.5), _SLOW) * min(third - second, 1.0))
        left = math.exp(-_FAST * (third - first))
        if self._singular:
            fall = (second / third) ** _POWER
            tail, left = max(tail, fall / (1 - fall)), fall
        return max(last * max(tail, 0.1), before * left)

    def after(self, size: int) -> int | None:
        missing = math.log(self.error / self.accuracy + 1e-300)
        needed = self._span * missing / _HOPED if self._changes else 0.9 * self._stride
        following = min(size + round(max(4, 0.5 * self._stride, size / 5, min(needed, 0.65 * size))), MAX_LEVELS)
        if len(self.found) >= 3 and self.error <= max(self.accuracy, self.noise):
            self.obstacle = "the tolerance of the iteration allows no better"
        elif self._erratic:
            self.obstacle = "I is not positive here, so finer baths scatter by that much unless floor is raised"
        elif self._jumpy and size >= _PATIENCE and self.accuracy < self.error * (size / MAX_LEVELS) ** 2 < math.inf:
            self.obstacle = "the current flows at an edge or a kink of a band, where it converges slowly"
        elif following < 1.1 * size:
            self.obstacle = f"refining stops at {MAX_LEVELS} levels"
        elif not self._task.fits(following):
            self.obstacle = "a finer bath needs more than max_memory"
        return None if self.obstacle else following


def on_fine_baths(task: Task, accuracy: float, solve: Callable[[int, float], Solution] | None = None) -> Estimate:
    """Solve on ever finer baths, each started from the last, until the estimated error is below `accuracy`.

    `solve` takes a number of levels and a tolerance. By default it solves the task on its own Gauss levels.
    """
    ladder = _GaussLadder(task, accuracy)

    def watching(levels: int) -> tuple[Solution, Array]:
        tolerance = ladder.tolerance
        found = solve(levels, tolerance) if solve else solve_after(task, task.gauss(levels), tolerance, ladder.last)
        return found, task.watched(found)

    solution, levels = refine(ladder, watching), ladder.sizes[-1]
    *coarser, last = zip(ladder.found, ladder.watched, strict=True)
    warnings = settle_warnings(solution, equally_stable(*last, coarser))
    if (error := max(ladder.error, ladder.noise)) > accuracy:
        warnings += (
            f"The averages are good to about {error:.0e} on {levels} levels, not to {accuracy:g}: "
            f"{ladder.obstacle}. Ask for less accuracy, or set levels yourself.",
        )
    return Estimate(task.observe(solution), solution, levels, error, warnings)
