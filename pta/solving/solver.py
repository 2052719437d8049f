"""The solver of one problem, with its policy on mixing, floors and retries.

The equations x = g(x) have several fixed points. The solution is the one at which the flow dx/dτ = g(x) - x ends.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Averages
from .closed import solve_closed
from .mixing import Mixer
from .overlaps import TINY_FLOOR
from .problem import Problem, State
from .stability import Jacobian
from .start import Start
from .threads import Map

_LEASH = 0.03  # the most that acceleration may add to an average in one step, so that it leaps into no other basin
_NO_MARGIN = 1e-6  # on the two sides of an eigenvalue of I this small, fixed points would hardly differ
_PATIENCE = 40  # accelerated steps without halving the residual, before something else is tried
_NEAR_PATIENCE = 8  # the same for whole steps from a near start
_WINDOW, _STRAIGHT = 500, 0.1  # damped steps circle if so many of them get less far than this share of their path
_FALLBACK = 4000  # damped steps after acceleration has failed, so that a hopeless case ends
_CHEAP = 40**2  # entries of a block below which a thousand steps take under a second
_COSTLY = 300**2  # entries of a block above which a singular I gets a higher floor at once, not thousands of steps
_USUAL_STEPS, _DAMPED_STEPS = 400, 30_000  # the default limits of one attempt
_RAISED = (0.003, 0.03, 0.1)  # the floors that are tried in turn where a singular I keeps the iteration from settling
_MOST_SECANTS = 200_000  # entries of the averages, above which their secants would take over 25 MB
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


class Unstable(Exception):
    """The flow leads into states that the problem does not admit."""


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
                if problem.admits(state := problem.step(self._mixer.averages, self, each)):
                    return state
                if not (self._mixer.retract() or self._mixer.back_off()):
                    raise Unstable


@dataclass(frozen=True)
class Iteration:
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
    secants: Averages | None = None


class Solver:
    """One solve. `report` is called with the residual of each step."""

    def __init__(self, problem: Problem, settings: Iteration, report: Callable[[float], None]) -> None:
        self._problem, self._settings, self._report = problem, settings, report
        self._steps, self._path = 0, 0.0
        self._last: State | None = None
        self._repaired = False
        self._unstable: tuple[State, Floor] | None = None
        self._jacobian: Jacobian | None = None
        self._mixer: Mixer | None = None

    def _count(self, residual: float) -> None:
        self._steps, self._path = self._steps + 1, self._path + residual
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
                self._repaired |= state.floor > floor.least
                if state.residual <= max(tolerance, self._settings.tolerance) or stalled >= patience:
                    break
        return state

    def _converged(self, state: State | None) -> bool:
        return state is not None and state.residual <= self._settings.tolerance

    def _singular(self) -> bool:
        """Whether a higher floor could have changed anything in this attempt."""
        return self._repaired or self._last is None or not self._problem.above(self._last.given, SINGULAR)

    def _unsure(self) -> bool:
        """Solutions lie close together where I is nearly singular, and on each side of a mean field's saddle.

        A correlated basis often passes the saddle of the atomic limit, which has only one side.
        """
        return bool(self._problem.record.only_singles and self._mixer and self._mixer.escaped) or self._singular()

    def _limit(self, depth: int) -> int:
        return self._settings.max_steps or (_USUAL_STEPS if depth else _DAMPED_STEPS)

    def _accelerate(self, start: Averages, floor: Floor, patience: float = _PATIENCE) -> State | None:
        mixer = self._mixer = Mixer(start, self._settings.mixing, self._settings.depth, _LEASH)
        return self._iterate(mixer, floor, self._limit(self._settings.depth), patience)

    def _whole_steps(self, start: Averages, secants: Averages | None, floor: Floor) -> State | None:
        """A shortcut beside `_attempt`, for a start near the solution, unless the user asks for damping."""
        settings = self._settings
        if settings.mixing < 0.5 or not settings.depth or settings.verify:
            return None
        # The first step only removes the roughness of the start, of which no secant knows.
        state = self._iterate(Mixer(start, 1.0, 0), floor, 1, 1)
        if state and not self._converged(state):
            mixer = self._mixer = Mixer(state.averages, 1.0, settings.depth, _LEASH, secants)
            state = self._iterate(mixer, floor, self._limit(settings.depth) - 1, _NEAR_PATIENCE)
        return state if self._converged(state) else None

    def _saddle(self, state: State, floor: Floor) -> bool:
        self._jacobian = jacobian = Jacobian(self._problem, state, floor)
        return self._settings.verify and jacobian.saddle

    def _flow(self, mixer: Mixer, floor: Floor, stop: int, near: float) -> State | None:
        """The state at which damped steps bring the residual below `near`. None if they circle, or take too long."""
        while self._steps < stop:
            before, path = mixer.averages, self._path
            state = self._iterate(mixer, floor, min(_WINDOW, stop - self._steps), math.inf, near)
            if state is None or state.residual <= max(near, self._settings.tolerance):
                return state
            drift = max(abs(state.given[name] - before[name]).max() for name in before)
            if drift < _STRAIGHT * mixer.weight * (self._path - path):
                break
        return None

    def _follow(self, start: Averages, floor: Floor, steps: int) -> State | None:
        """Plain damped iteration, with acceleration only for the last digits."""
        settings = self._settings
        mixer, stop = Mixer(start, settings.mixing / (2 if settings.depth else 1), 0), self._steps + steps
        for near in (1e-4, 1e-6, 0.0) if settings.depth else (0.0,):
            if (state := self._flow(mixer, floor, stop, near)) is None or self._converged(state):
                return state
            if (end := self._accelerate(state.given, floor)) and self._converged(end) and not self._saddle(end, floor):
                return end
        return None

    def _attempt(self, start: Averages, floor: Floor, last: bool) -> State | None:
        """The end of the flow with one floor, if it has one."""
        problem, settings, self._repaired = self._problem, self._settings, False
        entries = max(block.entries for block in problem.blocks)
        if settings.depth:
            state = self._accelerate(start, floor)
            if state and self._converged(state):
                if self._saddle(state, floor):
                    self._unstable = self._unstable or (state, floor)
                elif start is problem.infinite and entries <= _CHEAP and not problem.closed and self._unsure():
                    return self._follow(start, floor, min(self._limit(0), 4 * _WINDOW)) or state
                else:
                    return state
            elif self._limit(0) <= _PATIENCE or (not last and entries > _COSTLY and self._singular()):
                return None
        return self._follow(start, floor, self._limit(0) if settings.max_steps or not settings.depth else _FALLBACK)

    def _settle(self, start: Averages, given: Start | None) -> tuple[State, Floor] | None:
        fixed = self._settings.floor
        natural = Floor(fixed, fixed) if fixed else Floor(most=TINY_FLOOR) if self._problem.closed else Floor()
        quick = self._whole_steps(start, given.secants, natural) if given and given.near else None
        if state := quick or self._attempt(start, natural, bool(fixed)):
            return state, natural
        for least in _RAISED if not fixed and self._singular() else ():
            if state := self._attempt(start, floor := replace(natural, least=least), least == _RAISED[-1]):
                # A floor shifts the result, so it goes again if it was needed only on the way here.
                lower = self._attempt(state.averages, natural, False)
                return (lower, natural) if lower else (state, floor)
        # A flow that circles for ever has no end. A root is then the best there is, and its warning says so.
        if self._unstable is None and self._settings.depth and self._last and not self._settings.max_steps:
            state = self._accelerate(self._last.given, natural, math.inf)
            return (state, natural) if state and self._converged(state) else None
        return self._unstable

    def _without_floor(self, state: State) -> State:
        """A floor can sustain a fixed point just beyond a singular I, and a given start may lie in its basin."""
        if self._problem.lowest(state.given)[0] < -Floor().most:
            return state
        found = self._accelerate(state.averages, Floor(most=TINY_FLOOR), _PATIENCE / 2)
        return found if found and self._converged(found) and self._problem.lowest(found.given)[0] > 0 else state

    def solve(self, given: Start | None) -> Outcome:
        problem, settings, start = self._problem, self._settings, self._problem.start_from(given)
        if problem.closed and start:
            start, spread = solve_closed(problem, start, settings.max_steps or 200, settings.depth, self._count)
            if spread > max(1000 * settings.tolerance, 1e-7):
                failure = (
                    f"The iteration did not converge to one state: two starts end {spread:.1e} apart. Far below a "
                    "charge gap, the equations of motion of an isolated system do not fix the weights of its "
                    "states. Use a higher T, more max_steps, or pta.exact."
                )
                return Outcome(self._iterate(Mixer(start, 1, 0), Floor(), 1, 1), Floor(), self._steps, failure)
        if (found := self._settle(start, given)) is None:
            last = self._last
            why = f"the residual is {last.residual:.1e}, above {settings.tolerance:g}" if last else "no step succeeded"
            failure = (
                f"The iteration did not converge: after {self._steps} steps {why}. Try a larger floor, a smaller "
                "mixing, more max_steps, or a start from a solution at a higher T."
            )
            return Outcome(last, Floor(last.floor, last.floor) if last else Floor(), self._steps, failure)
        state, floor = found
        secants = given.secants if given and given.near else None
        if self._mixer and sum(x.size for x in start.values()) <= _MOST_SECANTS:
            secants = self._mixer.secants() or secants
        doubtful = start is not problem.infinite and not (given and given.needs_floor)
        if doubtful and floor == Floor() and state.floor > TINY_FLOOR:
            state = self._without_floor(state)
        return Outcome(state, floor, self._steps, "", self._jacobian, secants)
