"""The error of a basis with continuous baths: its distance from the exact result, on a few levels of the same baths."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opalg import UP

from ..baths.grids import GaussRule, Levels
from ..baths.poles import Poles, chain, levels_of, stand_in
from ..results.solution import Solution
from ..results.uncertainty import Difference, Reference
from ..uncertainty import MOST_MODES, against_exact, count_of_modes
from .task import Task

_TOLERANCE = 1e-8


def _few(levels: Levels, count: int, T: float) -> Levels:
    """The Gauss levels that crowd around the Fermi level alone, since exact averages need only the Matsubara axis."""
    energies, couplings = levels
    if np.count_nonzero(couplings) <= count:
        order = np.argsort(couplings == 0, kind="stable")[:count]
        return np.pad(energies[order], (0, count - len(order))), np.pad(couplings[order], (0, count - len(order)))
    rule = GaussRule(stand_in(energies.min() - T, energies.max() + T), UP, T, [0.0])
    return levels_of(chain(Poles.of(levels), rule, count), rule)


def references(task: Task, solution: Solution) -> Iterator[Reference]:
    """In DMFT the baths are those of the last round, so the error is the impurity's."""
    own, fix = task.layout.levels_in(solution.values), task.settings.fix or {}
    settings = replace(task.settings, start=None, progress=False, tolerance=None, max_steps=None)
    task = replace(task, settings=settings)

    def fits(count: int) -> bool:
        values, sizes = task.fill([_few(levels, count, task.T) for levels in own])
        return count_of_modes(task.theory.H, *task.theory.record.parameters.bind(values, sizes)) <= MOST_MODES

    def on(counts: list[int]) -> list[Difference]:
        solved = (task.solve([_few(levels, count, task.T) for levels in own], _TOLERANCE) for count in counts)
        return [against_exact(x, fix)._replace(share=len(counts) ** -0.5) for x in solved]

    # The error alternates with the number of levels, and one difference can vanish by accident. So two are taken.
    if counts := list(itertools.takewhile(fits, range(1, MOST_MODES)))[-2:]:
        text = f"exact diagonalisation on {' and '.join(map(str, counts))} levels of each bath"
        yield Reference("exact", text, True, lambda: on(counts))
