"""A starting point on a finer Gauss bath, from the averages on a coarser one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import pta
from opalg import DOWN
from opalg.labels import to_label
from pta.baths.grids import GaussRule
from pta.derivation.closure import Equation


def _spins(equation: Equation) -> list[int]:
    """The spin of the bath mode on each axis of an average."""
    modes = [labels for side in equation.word for _, labels, _ in side]
    return [int((to_label(index), to_label(DOWN)) in modes) for index in equation.indices]


def transferred(solution: pta.Solution, rules: Sequence[GaussRule], old: int, new: int) -> dict[str, Any]:
    """The averages of a solution on `old` levels, written for `new` ones. Those with three indices are left out.

    The modes of the coarse bath are combinations of those of the fine one. The further modes start uncorrelated.
    """
    W = [rule.overlap(new, old) for rule in rules]
    energies = [(rule.levels(new)[0], rule.levels(old)[0]) for rule in rules]
    start = {}
    for equation in solution._problem.theory._equations:
        x, spins = solution.averages[equation.name], _spins(equation)
        if len(spins) <= 1:
            start[equation.name] = W[spins[0]] @ x if spins else x
        elif len(spins) == 2:
            s, t = spins
            if s == t:
                # The part δ(k,p) φ(ε_k) also lives on the further modes.
                phi = np.interp(*energies[s], x.diagonal())
                start[equation.name] = np.diag(phi) + W[s] @ (x - (W[s].T * phi) @ W[s]) @ W[s].T
            else:
                start[equation.name] = W[s] @ x @ W[t].T
    return start
