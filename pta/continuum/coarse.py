"""The continuum from a few coarse baths, for a basis whose size grows as a power of the number of levels."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..derivation.families import degree
from ..errors import ConvergenceError
from ..results.solution import Solution
from ..theory import derive
from .alike import borrow_stability, clearly_stable
from .layout import Levels
from .options import Settings
from .refinement import Succession, refine
from .task import Estimate, Task

_DEFAULT_OPERATORS, _MOST_OPERATORS = 560, 1000  # in a block: seconds for each bath, and half a minute
_DEFAULT_ACCURACY, _TOLERANCE = 0.02, 1e-6
_FEWEST, _MOST = 3, 40  # levels
_SCOUT_OPERATORS, _SCOUT_STEPS, _ROUGH = 200, 40, 1e-4  # a scout gives only a start, and no part of the result


def usual_levels(task: Task) -> int:
    return max(task.most_levels(_DEFAULT_OPERATORS, _MOST), _FEWEST)


def _control(task: Task) -> Task:
    """The single operators and those that name no level: for an impurity, Hubbard-I."""
    theory = task.theory
    operators = [x for x in theory.operators if degree(x) == 1 or not task.layout.level_indices(x.free_indices)]
    settings = Settings(progress=False, max_memory=task.settings.max_memory)
    return replace(task, theory=derive(theory.H, operators, order=theory.arguments["order"]), settings=settings)


class _Series:
    """Solves on one bath after another. A start could choose among fixed points, so it is taken only from a clearly
    stable solution, and only if the result stays close to that one. Otherwise the bath is solved afresh.

    The first bath leads all later ones, since secants that are handed on twice magnify round-off.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._leader = task, Succession()
        self._checked: Solution | None = None  # the last that was solved afresh, and whose stability is known
        self._scout: Solution | None = None

    def scout(self, first: int) -> None:
        """Let a much smaller bath make the long way from infinite temperature, and the search for unstable modes."""
        task = self._task
        if _FEWEST <= (levels := task.most_levels(_SCOUT_OPERATORS, _MOST)) < first - 1:
            brief = replace(task.settings, max_steps=min(task.settings.max_steps or _SCOUT_STEPS, _SCOUT_STEPS))
            with contextlib.suppress(ConvergenceError):
                solution = Succession().solve(replace(task, settings=brief), task.gauss(levels), _ROUGH)
                if solution.steps <= _SCOUT_STEPS:  # one that needed retries is no guide
                    self._scout = self._checked = solution
                    self._leader = Succession(solution, follow=True, keep_floor=True)

    def solve(self, bath: Sequence[Levels]) -> Solution:
        task, checked = self._task, self._checked
        if checked and clearly_stable(checked):
            succession = copy.copy(self._leader)
            solution = succession.solve(task, bath, _TOLERANCE)
            if succession.afresh:
                return self._lead_with(succession, solution)
            if borrow_stability(solution, task.local(solution), [(checked, task.local(checked))]):
                if self._leader.last is self._scout:
                    self._leader = succession
                return solution
        succession = Succession(follow=True, keep_floor=True)
        return self._lead_with(succession, succession.solve(task, bath, _TOLERANCE))

    def _lead_with(self, succession: Succession, solution: Solution) -> Solution:
        self._leader, self._checked = succession, solution
        return solution


def average_coarse(task: Task) -> Estimate:
    """The mean over three successive baths, with their spread as its error. Only a set `accuracy` goes further.

    The error alternates with the parity of the number of levels, which the weights 1, 2, 1 cancel. Each bath is
    corrected by the error that it causes in a small basis, which is cheap to converge and exact without interaction.
    """
    control, accuracy, usual = _control(task), task.settings.accuracy, usual_levels(task)
    limit = refine(control, 1e-6)
    # The spread also counts the densities, so that a model without observables has an error too.
    found, spreads, series = [], [], _Series(task)
    series.scout(usual - 2)
    for levels in range(usual - 2, max(task.most_levels(_MOST_OPERATORS, _MOST), usual) + 1):
        bath = task.gauss(levels)
        solution, small = series.solve(bath), control.solve(bath, 1e-9)
        own, theirs = task.observe(solution), task.observe(small)
        found.append({name: own[name] + limit.observables[name] - theirs[name] for name in own})
        shared = (x.name for x in control.theory.record.equations if not task.layout.level_indices(x.indices))
        local = [solution.averages[x] - small.averages[x] for x in shared if x in solution.averages]
        spreads.append(np.concatenate([[0.0], *map(np.ravel, [*found[-1].values(), *local])]))
        error = max(1e-6, *(float(abs(a - b).max()) for a in spreads[-3:] for b in spreads[-3:]))
        if levels >= usual and (accuracy is None or error <= accuracy or not task.fits(levels + 1)):
            break
    warnings = list(solution.warnings)
    if error > (accuracy or _DEFAULT_ACCURACY):
        warnings.append(
            f"The averages move by {error:.0e} between {levels - 2} and {levels} levels, more than "
            f"{accuracy or _DEFAULT_ACCURACY:g}, and a finer bath is costly with this basis. Set levels to try one, or "
            "use a basis with one bath index in each operator."
        )
    elif levels < 1.2 * task.span:
        warnings.append(
            f"{levels} levels are too few for the band at T = {task.T:g}, so the bath's error may exceed bath_error. "
            "Use a basis with one bath index in each operator."
        )
    mean = {name: (found[-3][name] + 2 * found[-2][name] + found[-1][name]) / 4 for name in task.observables}
    return Estimate(mean, solution, levels, error, tuple(warnings))
