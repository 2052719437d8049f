"""Refining the bath until the averages stop changing.

On n Gauss levels the error falls about as exp(-κ n / span), where span is the range of the rule's variable u.
κ is usually 5 to 8. The error also swings through zero as levels pass a resonance, so no single change is trusted.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import pta
from pta.baths.grids import GaussRule
from pta.baths.quadrature import Real
from pta.solving.block import TINY_FLOOR
from pta.theory import FLOORS

from .discrete import Task, occupations, warn
from .impurity import SPINS
from .transfer import transferred

MAX_LEVELS = 200
_SLOW, _FAST, _HOPED = 3.0, 6.0, 9.0  # κ for the last change, for the one before it, and for choosing the next bath
_FAILURES = 3


class Estimate(NamedTuple):
    """n↑, n↓ and <n↑ n↓> of the continuum, the solution on the finest bath, and the error that the bath leaves.

    `gain` is how much more an average moved than its equation's residual, on any of the baths.
    """

    occupations: Real
    solution: pta.Solution
    levels: int
    bath_error: float | None
    gain: float = 1.0


def gauss_rules(task: Task) -> list[GaussRule]:
    return [GaussRule(task.bath, spin, task.T, task.centres[spin]) for spin in SPINS]


class _Ladder:
    """The results so far on ever finer baths, and what they say of the next."""

    def __init__(self, span: float, accuracy: float) -> None:
        self.span, self.accuracy = span, accuracy
        self.found: list[Estimate] = []
        self.changes: list[float] = []
        self.gain = 1.0

    @property
    def tolerance(self) -> float:
        """A soft mode leaves the averages `gain` times the residual from their limit. Two baths only lead on."""
        wanted = (100, 2, 1 / 3)[min(len(self.found), 2)] * self.accuracy / self.gain
        return min(max(wanted, 1e-12), 1e-4)

    def add(self, solution: pta.Solution, levels: int) -> None:
        self.found.append(Estimate(occupations(solution), solution, levels, None))
        if len(self.found) > 1:
            self.changes.append(float(abs(self.found[-1].occupations - self.found[-2].occupations).max()))
        self.gain = min(max(self.gain, solution._state.gain), 1e3)

    @property
    def erratic(self) -> bool:
        """Whether the changes have stopped shrinking. They do where an eigenvalue of I passes through zero."""
        if len(self.changes) < 3 or self.changes[-1] <= self.accuracy:
            return False
        last = self.found[-1]
        repaired = last.solution.floor_change > 1e-8 and last.solution.floor <= TINY_FLOOR
        return repaired and last.levels > 2 * self.span and max(self.changes[-2:]) > self.changes[-3] / 3

    @property
    def error(self) -> float:
        """How far the last result lies from the limit, judged by the last two changes."""
        if len(self.changes) < 2 or self.erratic:
            return max(self.changes[-3:], default=math.inf)
        before, last = self.changes[-2:]
        first, second, third = (estimate.levels / self.span for estimate in self.found[-3:])
        seen = math.log((before + 1e-300) / (last + 1e-300)) / (second - first)
        tail = 1 / math.expm1(min(max(seen, 0.5), _SLOW) * min(third - second, 1.0))
        return max(last * max(tail, 0.1), before * math.exp(-_FAST * (third - first)))

    def after(self, levels: int) -> int:
        needed = math.log(self.error / self.accuracy + 1e-300) / _HOPED if self.changes else 0.9
        step = max(4, 0.5 * self.span, levels / 5, min(needed * self.span, 0.65 * levels))
        return min(levels + round(step), MAX_LEVELS)


def refine(task: Task, accuracy: float) -> Estimate:
    """Solve on ever finer baths, each started from the last, until the estimated error is below `accuracy`."""
    rules = gauss_rules(task)
    ladder = _Ladder(max(rule.span for rule in rules), accuracy)
    levels, found = min(round(ladder.span) + 2, MAX_LEVELS // 2), ladder.found
    failures: list[pta.ConvergenceError] = []
    noise, obstacle = 0.0, None
    while obstacle is None:
        tolerance, gain = task.settings.tolerance or ladder.tolerance, ladder.gain
        start = transferred(found[-1].solution, rules, found[-1].levels, levels) if found else None
        try:
            solution = task.solve([rule.levels(levels) for rule in rules], tolerance, start)
        except pta.ConvergenceError as failure:
            failures.append(failure)
        else:
            ladder.add(solution, levels)
            noise = tolerance * gain
            # A larger floor smooths an erratic ladder, and only baths with the same floor can be compared.
            floor = FLOORS[1] if ladder.erratic else solution.floor
            if len(found) > 1 and task.settings.floor is None and floor > TINY_FLOOR:
                with contextlib.suppress(pta.ConvergenceError):
                    return refine(replace(task, settings=replace(task.settings, floor=floor)), accuracy)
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
    if (error := max(ladder.error, noise)) > accuracy:
        warn(
            f"The averages are good to about {error:.0e} on {found[-1].levels} levels, not to {accuracy:g}: "
            f"{obstacle}. Ask for less accuracy, or set levels yourself."
        )
    return found[-1]._replace(bath_error=error, gain=ladder.gain)
