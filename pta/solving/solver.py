"""The solver, with all policy on mixing, floors and retries.

The equations x = g(x) have several fixed points. The solution is the one at which the flow dx/dτ = g(x) - x ends.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .block import TINY_FLOOR
from .closed import solve_closed
from .mixing import Averages, Mixer
from .problem import Problem, State
from .stability import Jacobian
from .threads import Map

_LEASH = 0.03  # the most that acceleration may add to an average in one step, so that it leaps into no other basin
_NO_MARGIN = 1e-6  # on the two sides of an eigenvalue of I this small, fixed points would hardly differ
_PATIENCE = 40  # accelerated steps without halving the residual, before something else is tried
_CREEP = 100  # damped steps after that, which pass a dip in the residual that is no solution
_USUAL_STEPS, _DAMPED_STEPS = 400, 30_000  # the default limits of one attempt
_RAISED = (0.003, 0.03, 0.1)  # the floors that are tried in turn where a singular I keeps the iteration from settling
_UNSTABLE = 1 + 1e-3  # λ above this is beyond the error of its estimate
SINGULAR = 3e-3  # an eigenvalue of I below this, relative to infinite temperature, is within reach of those floors


@dataclass(frozen=True)
class Floor:
    """ε for an I whose lowest eigenvalue is `margin`: a few times its negative part, between `least` and `most`.

    So a positive I stays as it is, and the step is a continuous function of the averages.
    """

    least: float = TINY_FLOOR
    most: float = 0.01

    def __call__(self, margin: float) -> float:
        return max(self.least, min(self.most, -3 * margin))


class _Overshoot(Exception):
    pass


class _Guard:
    """A floor that refuses a jump which brings I much nearer to singular: beyond lie other fixed points."""

    def __init__(self, floor: Floor, mixer: Mixer) -> None:
        self._floor, self._mixer, self._margin = floor, mixer, 0.0

    def __call__(self, margin: float) -> float:
        if self._margin > _NO_MARGIN and margin < self._margin / 3 and self._mixer.retract():
            raise _Overshoot
        self._margin = margin
        return self._floor(margin)

    def step(self, problem: Problem, each: Map) -> State:
        while True:
            with contextlib.suppress(_Overshoot):
                return problem.step(self._mixer.averages, self, each)


@dataclass(frozen=True)
class Settings:
    """The arguments of `Theory.solve`. `verify` says whether to make sure that the fixed point is no saddle."""

    tolerance: float
    mixing: float
    depth: int
    max_steps: int | None
    floor: float | None
    verify: bool = True


class Outcome(NamedTuple):
    """The last state, if any step succeeded. `failure` says why it is no solution, and is empty if it is one."""

    state: State | None
    floor: Floor
    steps: int
    failure: str = ""
    jacobian: Jacobian | None = None


class Solver:
    """One solve. `report` is called with the residual of each step."""

    def __init__(self, problem: Problem, settings: Settings, report: Callable[[float], None]) -> None:
        self._problem, self._settings, self._report = problem, settings, report
        self._steps = 0
        self._last: State | None = None
        self._repaired = False

    def _count(self, residual: float) -> None:
        self._steps += 1
        self._report(residual)

    def _iterate(self, mixer: Mixer, floor: Floor, steps: int, patience: float, tolerance: float = 0) -> State | None:
        """The last state, after convergence, `steps` steps, or `patience` steps that did not halve the residual."""
        state, best, stalled, guard = None, math.inf, 0, _Guard(floor, mixer)
        with self._problem.threads() as each, np.errstate(all="ignore"):
            for _ in range(steps):
                try:
                    following = guard.step(self._problem, each)
                    following.residual, following.gain = mixer.advance(following.averages), mixer.gain
                except np.linalg.LinAlgError:
                    break
                if not following.residual < 1e6:  # no average of fermions is above 1
                    break
                self._last = state = following
                self._count(state.residual)
                best, stalled = (state.residual, 0) if state.residual < best / 2 else (best, stalled + 1)
                self._repaired = state.floor > floor.least or (self._repaired and stalled > 0)
                if state.residual <= max(tolerance, self._settings.tolerance) or stalled >= patience:
                    break
        return state

    def _converged(self, state: State | None) -> bool:
        return state is not None and state.residual <= self._settings.tolerance

    def _singular(self) -> bool:
        """Whether a higher floor could change anything where the iteration now is."""
        return self._repaired or self._last is None or self._problem.lowest(self._last.given)[0] < SINGULAR

    def _attempt(self, start: Averages, floor: Floor, last_resort: bool) -> State | None:
        """Follow the flow with one floor. Unless it is the last, give up where a singular I stalls the iteration."""
        settings, mixing = self._settings, self._settings.mixing
        stop = self._steps + (settings.max_steps or (_USUAL_STEPS if settings.depth else _DAMPED_STEPS))
        patience, state = _PATIENCE if settings.depth else 10 * _PATIENCE, None
        for stalls in range(stop):
            mixer = Mixer(start, mixing, settings.depth, _LEASH)
            if (reached := self._iterate(mixer, floor, stop - self._steps, patience)) is None:
                break
            state = reached
            if self._converged(state) or self._steps >= stop or (stalls and not last_resort and self._singular()):
                break
            start = state.given
            if settings.depth:
                # A flow that circles its end, or overshoots it, needs shorter steps.
                mixing = max(mixing / 2, settings.mixing / 8)
                crept = self._iterate(Mixer(start, mixing, 0), floor, min(_CREEP, stop - self._steps), math.inf)
                start, state = (crept.given, crept) if crept else (start, state)
        return state

    def _settle(self, start: Averages) -> tuple[State | None, Floor]:
        if fixed := self._settings.floor:
            return self._attempt(start, Floor(fixed, fixed), True), Floor(fixed, fixed)
        natural = Floor(most=TINY_FLOOR) if self._problem.closed else Floor()
        state = self._attempt(start, natural, False)
        if self._converged(state) or not self._singular():
            return state, natural
        for least in _RAISED:
            floor = replace(natural, least=least)
            state = self._attempt(start, floor, least == _RAISED[-1])
            if state and self._converged(state):
                # A floor shifts the result, so it goes again if it was needed only on the way here.
                mixer = Mixer(state.averages, self._settings.mixing, self._settings.depth, _LEASH)
                lower = self._iterate(mixer, natural, self._settings.max_steps or _USUAL_STEPS, _PATIENCE)
                return (lower, natural) if self._converged(lower) else (state, floor)
        return state, floor

    def _without_floor(self, state: State) -> State:
        """A floor can sustain a fixed point just beyond a singular I, and a given start may lie in its basin."""
        if self._problem.lowest(state.given)[0] < -Floor().most:
            return state
        mixer = Mixer(state.averages, self._settings.mixing, self._settings.depth, _LEASH)
        found = self._iterate(mixer, Floor(most=TINY_FLOOR), self._settings.max_steps or _USUAL_STEPS, _PATIENCE / 2)
        return found if found and self._converged(found) and self._problem.lowest(found.given)[0] > 0 else state

    def _leave_saddle(self, start: Averages, floor: Floor) -> State | None:
        """Acceleration has found a fixed point that the flow passes by. Follow the flow itself to near its end."""
        settings = self._settings
        for near in (1e-4, 1e-7):
            steps = settings.max_steps or _DAMPED_STEPS // 10
            crept = self._iterate(Mixer(start, settings.mixing, 0), floor, steps, 10 * _PATIENCE, near)
            start = crept.given if crept else start
            state = self._attempt(start, floor, True)
            if state and self._converged(state) and not self._saddle(Jacobian(self._problem, state, floor)):
                return state
        return None

    @staticmethod
    def _saddle(jacobian: Jacobian) -> bool:
        return jacobian.leading.value > _UNSTABLE and jacobian.driven.value > _UNSTABLE

    def solve(self, start: Averages) -> Outcome:
        problem, settings = self._problem, self._settings
        if problem.closed and start:
            start, spread = solve_closed(problem, start, settings.max_steps or 200, settings.depth, self._count)
            if spread > max(1000 * settings.tolerance, 1e-7):
                failure = (
                    f"The iteration did not converge to one state: two starts end {spread:.1e} apart. Far below a "
                    "charge gap, the equations of motion of an isolated system do not fix the weights of its "
                    "states. Use a higher T, more max_steps, or pta.exact."
                )
                return Outcome(self._iterate(Mixer(start, 1, 0), Floor(), 1, 1), Floor(), self._steps, failure)
        state, floor = self._settle(start)
        if not (state and self._converged(state)):
            state = state or self._last
            why = (
                f"the residual is {state.residual:.1e}, above {settings.tolerance:g}" if state else "no step succeeded"
            )
            failure = (
                f"The iteration did not converge: after {self._steps} steps {why}. Try a larger floor, a smaller "
                "mixing, more max_steps, or a start from a solution at a higher T."
            )
            return Outcome(state, floor, self._steps, failure)
        if start is not problem.infinite and floor == Floor() and state.floor > TINY_FLOOR:
            state = self._without_floor(state)
        jacobian = Jacobian(problem, state, floor)
        suspect = settings.verify and settings.depth and not problem.closed and self._saddle(jacobian)
        if suspect and (stable := self._leave_saddle(start, floor)):
            state, jacobian = stable, Jacobian(problem, stable, floor)
        return Outcome(state, floor, self._steps, "", jacobian)
