"""A shortcut for many given levels. A few Gauss levels of the same bath give the averages to carry over.

The iteration on the given levels still has to meet its tolerance. It usually does so in its first step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opalg import InputError

from ..baths.grids import Levels
from ..baths.poles import Poles, chain, levels_of, stand_in
from ..errors import ConvergenceError
from ..results.solution import Solution
from .continuation import afresh, equally_stable, settle_warnings, solve_after
from .task import Task
from .transfer import Transfer

_WORTHWHILE = 300  # operators in a block, from which on the detour saves time
# Levels for each unit of the span: for averages good to 1e-6, and for those that name levels good to 1e-11.
_FEW, _ENOUGH = 2.5, 9.0
_TOLERANCE = 1e-10


def _opened(task: Task) -> tuple[Task, list[Levels]] | None:
    """The task with the levels of its discrete baths left open, and those levels. None if H tells levels apart."""
    layout = task.layout.opened()
    levels = [channel.own_levels() for channel in layout.channels]
    if not levels or any(map(layout.numbers_level, [task.theory.H, *task.theory.operators])):
        return None
    baths = {c: stand_in(x.min() - task.T, x.max() + task.T) for c, (x, _) in enumerate(levels)}
    task = replace(task, layout=layout.with_baths(baths))
    try:
        task.fill(task.placeholders)
    except InputError:  # another value differs from level to level
        return None
    return task, levels


def _by_fewer(task: Task, levels: Sequence[Levels]) -> Solution | None:
    """None if the detour would not pay, or if it could lead to another fixed point."""
    count, settings = max(len(energies) for energies, _ in levels), task.settings
    if not task.carried or max(task.theory.record.block_sizes(task.layout.sizes_at(count))) < _WORTHWHILE:
        return None
    few, enough = round(_FEW * task.span), min(round(_ENOUGH * task.span), count // 2)
    if few > enough or any(np.count_nonzero(levels[c][1]) < 2 * enough for c in task.rules):
        return None
    chains = {c: chain(Poles.of(levels[c]), rule, enough) for c, rule in task.rules.items()}

    def fewer(n: int) -> list[Levels]:
        return task.levels(lambda c: levels_of(chains[c][:, :n], task.rules[c]))

    try:
        first = afresh(task, fewer(few), 1e-6)
        if first.floor_change and not settings.floor:
            return None
        last = solve_after(task, fewer(enough), _TOLERANCE / 30, first)
        start = Transfer(task, replace(last.start, secants=None), levels).start
        solution = task.after(last).solve(levels, _TOLERANCE, start)
    except ConvergenceError:
        return None
    if like := equally_stable(solution, task.local(solution), [(first, task.local(first))]):
        settle_warnings(solution, like)
    return solution if like else None


def on_given_levels(task: Task, levels: Sequence[Levels]) -> Solution:
    """On these levels of the open channels, or if there are none on those of the discrete baths."""
    if task.settings.start is None and not task.settings.max_steps:
        opened = (task, levels) if levels else _opened(task)
        if opened and (solution := _by_fewer(*opened)):
            return solution
    return afresh(task, levels, _TOLERANCE)
