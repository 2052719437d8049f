"""The impurity's share of the free energy and the entropy: those of all levels, less those of the baths alone."""

from __future__ import annotations

import functools
from dataclasses import replace

from opalg import Expression, InputError
from opalg.core import Mode
from opalg.numeric import Parameters, Position

from ..derivation.families import degree
from ..results.bilinears import is_uncorrelated
from ..results.solution import Solution, point_of
from ..results.uncertainty import Measured, Thermodynamics
from ..theory import Theory, derive
from .task import Task

_MORE, _TOLERANCE = 20, 1e-11  # levels beyond those that span a bath, and the tolerance of a solve on them


@functools.lru_cache(maxsize=8)
def _baths_alone(H: Expression, basis: tuple[Expression, ...], ranges: frozenset[str]) -> Theory:
    slots = Parameters([H]).mode_slots

    def is_level(mode: Mode) -> bool:
        return any(slots[Position(mode.name, len(mode.labels), n)].ranges & ranges for n in range(len(mode.labels)))

    own = H.where(lambda term: term.degree and all(map(is_level, term.modes())))
    if degree(own) > 2:
        raise InputError("A bath's levels interact, so the impurity has no share of its own. Ask result.solution.")
    return derive(own, [x for x in basis if degree(x) == 1 and all(map(is_level, x.modes()))], "full")


def _finer(task: Task, solution: Solution, levels: int) -> Solution:
    """Independent fermions on many more levels, which they can afford. The entropy needs those more than an average."""
    theory = task.theory if task.theory.record.only_singles else task.theory.in_mean_field(bool(solution.ordered))
    task = replace(task, theory=theory, settings=replace(task.settings, fix=None, progress=False))
    return task.solve(task.gauss(2 * max(levels, round(task.span) + _MORE)), _TOLERANCE)


def impurity_share(task: Task, solution: Solution, levels: int | None, bath_error: float | None) -> Thermodynamics:
    if task.continuous and levels and bath_error is not None and is_uncorrelated(point_of(solution)):
        solution = _finer(task, solution, levels)
    ranges, bath_error = task.layout.level_ranges, bath_error or 0.0
    whole, arguments = (solution.free_energy(), solution.entropy()), solution.theory.arguments
    theory = _baths_alone(arguments["H"], tuple(arguments["basis"]), frozenset(ranges))
    values = {name: solution.values[name] for name in theory.record.parameters.kinds}
    sizes = {over: size for over, size in solution.sizes.items() if over in theory.record.parameters.ranges}
    baths = theory.solve(values, solution.T, sizes=sizes, check=False)
    parts = zip(whole, (baths.free_energy(), baths.entropy()), (bath_error, bath_error / solution.T), strict=True)
    return Thermodynamics(*(Measured.of(x - y, x.error + y.error + error, x.method) for x, y, error in parts))
