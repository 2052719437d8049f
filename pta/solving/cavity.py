"""The field that a moment feels is found without that moment's own polarisation, as in Onsager's cavity.

A polarised moment polarises its surroundings. Their field turns with it, so it must not count as a cost of turning.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import ConvergenceError
from .problem import Problem
from .solver import Iteration, Solver

_TOLERANCE = 1e-11  # the polarisation must be a smooth function of the values, which derivatives differentiate
_MIXINGS = (0.5, 0.05)  # tried in turn. The user's own is not saved, and a loaded result must find the same cavity


def balanced(
    problem: Problem, max_steps: int | None = None, report: Callable[[float], None] = lambda _: None
) -> Problem:
    """`problem`, with the polarisation that its flips should have. That depends on the values and T alone."""
    if not (problem.balancer and problem.balancer.cavity.shares.any()):
        return problem
    problem.polarisation = problem.balancer.cavity
    for mixing in _MIXINGS:
        settings = Iteration(_TOLERANCE, mixing, depth=8, max_steps=max_steps, floor=None, verify=False)
        if not (outcome := Solver(problem, settings, report).solve(None)).failure:
            break
    failure = "balance needs the state in which no flip is polarised, but"
    if outcome.failure or outcome.state is None:
        raise ConvergenceError(f"{failure} its iteration did not converge. Try more max_steps or a higher T.")
    try:
        with problem.threads():
            problem.polarisation = problem.balancer.polarisation(outcome.state.averages, problem.T)
    except np.linalg.LinAlgError:
        raise ConvergenceError(f"{failure} there a flip has no weight. Leave that flip out of balance.") from None
    return problem
