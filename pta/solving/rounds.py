"""Solving with a memory that is held during each solve, and renewed between them until the occupations stay."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .even import EvenProblem
from .memory import OCCUPATIONS
from .mixing import Mixer
from .problem import Problem
from .solver import Iteration, Outcome, Solver
from .start import Start

_ROUNDS, _DEPTH, _LEASH = 40, 4, 0.1
_SLACK = 30  # tolerances by which the occupations may miss those of the memory. The averages feel a tenth or less
_ROUGH, _INNER = 1e-4, 1e-3  # the tolerance of the first solve, and of later ones relative to the last miss


def solve_in_rounds(
    problem: Problem, settings: Iteration, report: Callable[[float], None], start: Start | None
) -> Outcome:
    if isinstance(problem, EvenProblem):
        return problem.solve(settings, report, start)
    if not (memory := problem.memory):
        return Solver(problem, settings, report).solve(start)
    mixer, steps = Mixer({OCCUPATIONS: problem.start_from(start)[OCCUPATIONS]}, 1.0, _DEPTH, _LEASH), 0
    own = replace(settings, tolerance=max(settings.tolerance, _ROUGH))
    memory.hold(held := mixer.averages[OCCUPATIONS])
    for _ in range(_ROUNDS):
        outcome = Solver(problem, own, report).solve(start)
        outcome, steps = outcome._replace(steps=steps + outcome.steps), steps + outcome.steps
        if outcome.failure or not (state := outcome.state):
            return outcome
        miss = float(abs(state.averages[OCCUPATIONS] - held).max())
        if miss <= _SLACK * settings.tolerance and state.residual <= settings.tolerance:
            return outcome
        if miss > _SLACK * max(settings.tolerance, state.residual):
            mixer.advance(state.averages)
            memory.hold(held := mixer.averages[OCCUPATIONS])
        start = Start(state.averages, secants=outcome.secants, near=True, needs_floor=True)
        own = replace(settings, tolerance=max(settings.tolerance, min(_INNER * miss, own.tolerance / 10)), verify=False)
    failure = (
        f"The iteration did not converge: after {_ROUNDS} rounds the occupations still miss those of the memory by "
        f"{miss:.1e}. Try a higher T, or a start from a solution at one."
    )
    return outcome._replace(failure=failure)
