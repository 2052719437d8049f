"""The continuum from a few coarse baths, for a basis whose size grows as a power of the number of levels."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..derivation.families import degree
from ..errors import ConvergenceError
from ..results.solution import Solution, point_of
from ..solving.refinement import Ladder, refine
from ..theory import derive
from .continuation import afresh, clearly_stable, continued, equally_stable, settle_warnings
from .fine import on_fine_baths
from .options import Options
from .task import Estimate, Mean, Task, mean_average

_DEFAULT_OPERATORS, _MOST_OPERATORS = 560, 1000  # in a block: seconds for each bath, and half a minute
ACCURACY, _TOLERANCE = 0.02, 1e-6
_FEWEST, _MOST = 3, 40  # levels
_SCOUT_OPERATORS, _SCOUT_STEPS, _ROUGH = 200, 40, 1e-4  # a scout gives only a start, and no part of the result


def usual_levels(task: Task) -> int:
    return max(task.most_levels(_DEFAULT_OPERATORS, _MOST), _FEWEST)


class _CoarseLadder(Ladder[Mean]):
    """Three successive sizes, whose spread is the error. Only a set `accuracy` goes further."""

    fewest, failures = 3, 1

    def __init__(self, task: Task) -> None:
        super().__init__(usual_levels(task) - 2, task.settings.accuracy or ACCURACY)
        self._task = task

    @property
    def error(self) -> float:
        if len(self.found) < 3:
            return math.inf
        return max(_TOLERANCE, *itertools.starmap(self.change, itertools.combinations((-3, -2, -1), 2)))

    def after(self, size: int) -> int | None:
        task = self._task
        wanted = task.settings.accuracy and self.error > self.accuracy
        affordable = size < task.most_levels(_MOST_OPERATORS, _MOST) and task.fits(size + 1)
        return size + 1 if len(self.found) < 3 or (wanted and affordable) else None


def on_coarse_baths(task: Task, solve: Callable[[int], Mean], checked: Callable[[], list[Solution]] = list) -> Estimate:
    """The mean over three successive baths. The error alternates with their size, which the weights 1, 2, 1 cancel.

    `solve(levels)` gives the solution with the weight 1, and then any corrections. `checked()` lists solutions whose
    stability is known.
    """

    def watching(levels: int) -> tuple[Mean, Array]:
        mean = solve(levels)
        # The averages count too, so that a model without observables has an error.
        shared = [name for name in task.local_names if all(name in x.averages for _, x in mean)]
        watched = [sum(weight * x.averages[name] for weight, x in mean) for name in shared]
        watched += [mean_average(mean, x) for x in task.observables.values()]
        watched += [sum(weight * task.flows(x) for weight, x in mean)]
        return mean, np.concatenate([[0.0], *map(np.ravel, [*watched, *task.after(mean[0][1]).fitted.values()])])

    ladder = _CoarseLadder(task)
    solution, levels = refine(ladder, watching)[0][1], ladder.sizes[-1]
    like = equally_stable(solution, task.local(solution), [(x, task.local(x)) for x in checked()])
    warnings = settle_warnings(solution, like)
    advice = "use a basis with one bath index in each operator."
    if ladder.error > ladder.accuracy:
        warnings += (
            f"The averages move by {ladder.error:.0e} between {levels - 2} and {levels} levels, more than "
            f"{ladder.accuracy:g}, and {ladder.obstacle or 'a finer bath is costly with this basis'}. Set levels to "
            f"try one, or {advice}",
        )
    elif levels < 1.2 * task.span:
        warnings += (
            f"{levels} levels are too few for the band at T = {task.T:g}, so the bath's error may exceed bath_error. "
            f"To be sure, {advice}",
        )
    weights: dict[Solution, float] = {}
    for share, parts in zip((0.25, 0.5, 0.25), ladder.found[-3:], strict=True):
        for weight, part in parts:
            weights[part] = weights.get(part, 0) + share * weight
    mean = [(weight, part) for part, weight in weights.items()]
    observables = {name: mean_average(mean, x) for name, x in task.observables.items()}
    return Estimate(observables, solution, levels, ladder.error, warnings, mean=mean)


class _Series:
    """A shortcut beside `afresh`. A start could choose among fixed points, so it is taken only from a clearly stable
    solution, and only if the result stays close to that one.

    The first bath leads all later ones, since secants that are handed on twice magnify round-off.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._scout = task, _scout(task)
        self._leader = self._scout
        self.checked = [self._scout] if self._scout else []  # the last one solved afresh, whose stability is known

    def solve(self, levels: int) -> Solution:
        task, leader, bath = self._task, self._leader, self._task.gauss(levels)
        if leader and clearly_stable(checked := self.checked[0]):
            solution = continued(task.after(leader), bath, _TOLERANCE, leader, follow=True, hold=True)
            if solution and equally_stable(solution, task.local(solution), [(checked, task.local(checked))]):
                self._leader = solution if leader is self._scout else leader
                return solution
        self._leader = afresh(task, bath, _TOLERANCE)
        self.checked = [self._leader]
        return self._leader


def _scout(task: Task) -> Solution | None:
    """A much smaller bath makes the long way from infinite temperature, and the search for unstable modes."""
    if _FEWEST <= (levels := task.most_levels(_SCOUT_OPERATORS, _MOST)) < usual_levels(task) - 3:
        brief = replace(task.settings, max_steps=min(task.settings.max_steps or _SCOUT_STEPS, _SCOUT_STEPS))
        with contextlib.suppress(ConvergenceError):
            solution = afresh(replace(task, settings=brief), task.gauss(levels), _ROUGH)
            if solution.steps <= _SCOUT_STEPS:  # one that needed retries is no guide
                # Its secants come from far off the solution, and would mislead.
                return Solution(task.theory, replace(point_of(solution), secants=None), solution.steps)
    return None


def corrected_on_coarse_baths(task: Task) -> Estimate:
    """Each bath is corrected by the error that it causes in a small basis, which is exact without interaction.

    That basis holds the single operators and those that name no level: for an impurity, Hubbard-I.
    """
    theory = task.theory
    operators = [x for x in theory.operators if degree(x) == 1 or not task.layout.level_indices(x.free_indices)]
    settings = Options(progress=False, max_memory=task.settings.max_memory)
    small = replace(task, theory=derive(theory.H, operators, order=theory.arguments["order"]), settings=settings)
    limit, series = on_fine_baths(small, 1e-6).solution, _Series(task)

    def solve(levels: int) -> Mean:
        return [(1.0, series.solve(levels)), (1.0, limit), (-1.0, small.solve(task.gauss(levels), 1e-9))]

    return on_coarse_baths(task, solve, lambda: series.checked)
