"""Adjusting parameters until averages have given values, as the chemical potential is for a fixed filling."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.numeric import Parameters, by_name

from .arrays import Real
from .checks import brief
from .errors import ConvergenceError, GaplessError, StateError
from .results.solution import Solution, point_of
from .solving.overlaps import TINY_FLOOR
from .solving.solver import Iteration
from .solving.start import Start

_WIDENINGS = 24  # doublings of the bracket: from a first step of 1/4 to millions
_FAR_STEP, _NEAR_STEP = 0.25, 0.01  # the first step of a parameter, without a start and with one
_SCATTER = 30  # residuals by which the averages of two solves differ
_CLOSING = 0.1  # a miss that fell to this share of the last one is near enough for the secant to be trusted
_ROUGHEST, _ROUGH = 1e-4, 1e-3  # the tolerance of a trial: at most, and relative to the miss that is expected
_NEAR = 0.03  # a miss below which the solution is a near start for the next
EDGE = 1e-4  # the miss that marks the edge of a gap: far above a solve's noise, and still a thin gas of carriers

Solve = Callable[[dict[str, float], Start | None, Iteration], Solution]  # at these values of the parameters


class Constraint(NamedTuple):
    """The parameter `name` is adjusted until <operator>, as a mean over its free indices, is `target`."""

    name: str
    operator: Expression
    target: float


def check_constraints(fix: object, parameters: Parameters) -> list[Constraint]:
    form = 'fix maps a parameter to an operator and its average, as in {"mu": (n, 0.4)}'
    if not isinstance(fix, Mapping):
        raise InputError(f"{form}, but is a {type(fix).__name__}.")
    constraints = []
    for name, pair in by_name(fix).items():
        if name not in parameters.kinds:
            raise InputError(f"fix names {name!r}, which is no parameter of H.{suggestion(name, parameters.kinds)}")
        if parameters.kinds[name].rank:
            raise InputError(f"fix adjusts single numbers, but {name!r} is an array. Add a number to H that shifts it.")
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], numbers.Real)):
            raise InputError(f"{form}, but has {brief(repr(pair))} for {name!r}.")
        operator = Expression.of(pair[0])
        if not (operator.is_hermitian() and math.isfinite(pair[1])):
            raise InputError(f"To fix {name!r}, give a Hermitian operator and a finite average, not {brief(pair)}.")
        constraints.append(Constraint(name, operator, float(pair[1])))
    return constraints


def middle_of_gap(miss: Callable[[float], float], inside: float, T: float, edge: float) -> float | None:
    """Halfway between the values on either side of `inside` at which |miss| reaches `edge`, if there are both.

    Electrons above a gap and holes below it both grow as exp(|x| / T), so that is where their numbers are equal.
    """
    from scipy.optimize import brentq

    def height(x: float) -> float:
        return math.log(abs(miss(x)) / edge + 1e-4)  # nearly linear in x on the flank

    ends = []
    with contextlib.suppress(ConvergenceError):
        for side in (1, -1):
            stops = [inside, *(inside + side * 10 * T * 2**n for n in range(_WIDENINGS))]
            if flank := next((pair for pair in itertools.pairwise(stops) if height(pair[1]) > 0), None):
                ends.append(brentq(height, *flank, xtol=1e-6 * T, disp=False))
    return sum(ends) / 2 if len(ends) == 2 else None


def unfixed(constraint: Constraint, value: float) -> str:
    return (
        f"<{brief(constraint.operator, 60)}> = {constraint.target:g} holds over a range of {constraint.name!r} whose "
        f"ends could not both be found, so {constraint.name} = {value:.6g} is only one value in it. Give "
        f"{constraint.name!r} a value of your own, or try a higher T."
    )


def _close_in(miss: Callable[[float], float], low: float, high: float) -> None:
    """Secants while they halve the miss inside the bracket, and then Brent's method, whose import takes a while."""
    far, near = sorted((low, high), key=lambda end: -abs(miss(end)))
    while miss(near) != miss(far):
        x = near + (near - far) * miss(near) / (miss(far) - miss(near))
        if not min(low, high) < x < max(low, high):
            break
        low, high = (x, high) if miss(x) * miss(low) > 0 else (low, x)
        if abs(miss(x)) > abs(miss(near)) / 2:
            break
        far, near = near, x
    from scipy.optimize import brentq

    if miss(low) * miss(high) < 0:
        brentq(miss, low, high, xtol=1e-13, disp=False)


class _Met(Exception):
    """Ends a search as soon as the averages, rather than the parameters, are good enough."""


class _Unclear(Exception):
    """Ends the quick search near an instability, where a rough trial could lead to another branch than the flow."""


class _Trial(NamedTuple):
    solution: Solution
    miss: Real
    tolerance: float  # of its solve

    @property
    def distance(self) -> float:
        return float(abs(self.miss).max())


class Search:
    """The plain search, in which each trial is a whole solve from the nearest earlier one.

    `slopes` has each average's derivative by its parameter, if an earlier search found it, and gets the new ones.
    """

    def __init__(self, solve: Solve, fix: list[Constraint], settings: Iteration, slopes: dict[str, float]) -> None:
        self._solve, self._fix, self._settings, self._slopes = solve, fix, settings, slopes
        self._tolerance, self._steps = _SCATTER * settings.tolerance, 0
        self._tried: dict[tuple[float, ...], _Trial] = {}

    def _nearest(self, x: tuple[float, ...]) -> list[tuple[float, ...]]:
        return sorted(self._tried, key=lambda other: math.dist(x, other))

    def _add(self, x: tuple[float, ...], start: Start | None, settings: Iteration) -> _Trial:
        values = {constraint.name: value for constraint, value in zip(self._fix, x, strict=True)}
        try:
            solution = self._solve(values, start, settings)
        except ConvergenceError:
            if start is None:
                raise
            solution = self._solve(values, None, settings)
        miss = np.array([np.mean(solution.average(c.operator)) - c.target for c in self._fix])
        self._tried[x], self._steps = _Trial(solution, miss, settings.tolerance), self._steps + solution.steps
        return self._tried[x]

    def _try(self, x: tuple[float, ...], expected: float = 0.0) -> Real:
        """The misses at x. Where their size is `expected` to be some number above 0, their first digits will do."""
        if x not in self._tried:
            self._add(x, self._tried[self._nearest(x)[0]].solution.start if self._tried else None, self._settings)
        return self._tried[x].miss

    def _miss(self, x: Sequence[float] | Real, expected: float = 0.0) -> Real:
        if abs(miss := self._try(tuple(map(float, x)), expected)).max() <= self._tolerance:
            raise _Met
        return miss

    def _centred(self, x: tuple[float, ...], n: int, T: float) -> tuple[float, ...] | None:
        """`x`, with its entry n moved to the middle of any gap that it lies in. None if that has no middle."""

        def moved(value: float) -> tuple[float, ...]:
            return (*x[:n], float(value), *x[n + 1 :])

        def miss(value: float, expected: float = 0.0) -> float:
            return float(self._try(moved(value), expected)[n])

        if self._tried[x].solution.theory.record.even:
            return x  # a step aside could end in a state that is refused
        near = [other[n] for other in self._tried if other == moved(other[n]) and abs(other[n] - x[n]) <= T]
        with contextlib.suppress(ConvergenceError):
            least = {y: max(EDGE * abs(y - x[n]) / T, 10 * self._tolerance) for y in [*near, x[n] + T]}
            if any(abs(miss(y, _NEAR)) > bound for y, bound in least.items()):
                return x
            if (middle := middle_of_gap(miss, x[n], T, max(EDGE, 100 * self._tolerance))) is not None:
                return moved(middle) if abs(self._try(moved(middle))).max() <= self._tolerance else x
        return None

    def _expected(self) -> float:
        """The next miss. The secant's error is about the product of the last two."""
        best, second, *_ = [*sorted(min(trial.distance, 1.0) for trial in self._tried.values()), 1.0, 1.0]
        return best * max(min(second, _CLOSING), _ROUGH)

    def _solvable(self, x: float, expected: float) -> float:
        """x, or if spins or bosons have no state there, a value nearer to the other trials. The first looks around."""
        value, failures = x, []
        for n in range(_WIDENINGS):
            try:
                self._miss([value], expected)
                return value
            except (StateError, GaplessError) as failure:
                failures.append(failure)
                value = (value + self._nearest((value,))[0][0]) / 2 if self._tried else x + _FAR_STEP * (-2) ** n
        raise failures[0]

    def _bracket(self, x: float, first_step: float) -> None:
        def miss(value: float) -> float:
            return float(self._miss([value], self._expected())[0])

        slope = self._slopes.get(self._fix[0].name)
        x = self._solvable(x, _ROUGHEST if slope else 1.0)
        low, high = x, x + (float(np.clip(-miss(x) / slope, -_FAR_STEP, _FAR_STEP)) if slope else first_step)
        for _ in range(_WIDENINGS):
            low, high = (self._solvable(end, self._expected()) for end in (low, high))
            if miss(low) * miss(high) < 0:
                _close_in(miss, low, high)
                return
            # Go on past the better end: to where the secant points, or from afar a little beyond.
            near, far = sorted((low, high), key=lambda end: abs(miss(end)))
            if abs(miss(far) - miss(near)) <= _SCATTER * max(self._tried[(end,)].tolerance for end in (near, far)):
                width = max(abs(high - low), first_step)  # on a plateau, try both sides
                low, high = min(low, high) - width, max(low, high) + width
            else:
                reach = miss(near) / (miss(far) - miss(near))
                reach = reach if reach < _CLOSING else min(1.3 * reach, max(2.0, _FAR_STEP / abs(near - far)))
                low, high = near, near + reach * (near - far)

    def _keep_slope(self, best: tuple[float, ...]) -> None:
        """From the nearest trial whose miss is more than noise."""
        clear = (x for x in self._nearest(best) if self._tried[x].distance > _SCATTER * self._tolerance)
        if len(best) == 1 and (x := next(clear, None)):
            self._slopes[self._fix[0].name] = float(self._tried[x].miss[0]) / (x[0] - best[0])

    def run(self, guess: Sequence[float], first_step: float) -> Solution:
        with contextlib.suppress(_Met):
            if len(guess) == 1:
                self._bracket(guess[0], first_step)
            else:
                from scipy.optimize import least_squares

                def slopes(x: Real) -> Real:
                    return np.array([(self._miss(x + h) - self._miss(x)) / 1e-4 for h in 1e-4 * np.eye(len(x))]).T

                least_squares(lambda x: self._miss(x + guess), np.zeros(len(guess)), lambda x: slopes(x + guess),
                              ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=60)  # fmt: skip
        best, remarks = min(self._tried, key=lambda x: self._tried[x].distance), []
        met = self._tried[best].distance <= self._tolerance
        if met:
            self._keep_slope(best)
        for n, constraint in enumerate(self._fix if met else ()):
            centred = self._centred(best, n, self._tried[best].solution.T)
            remarks += [] if centred else [unfixed(constraint, best[n])]
            best = centred or best
        solution, miss, _ = self._tried[best]
        solution.steps = self._steps
        solution.remarks += remarks
        if met:
            return solution
        solution.converged = False
        name, operator, target = self._fix[worst := int(np.argmax(abs(miss)))]
        raise ConvergenceError(
            f"No value of {name!r} gives <{brief(operator, 60)}> = {target:g}. The nearest is "
            f"{target + miss[worst]:.6g}, at {name} = {solution.values[name]:.6g}. The average cannot reach that "
            "value, or it jumps past it, as between two phases. Choose another value, or a higher T.",
            solution,
        )


class QuickSearch(Search):
    """A shortcut: a trial is solved only as well as its miss is needed, and a near one is not tested for stability."""

    def _check(self, solution: Solution) -> Solution:
        if self._settings.verify and not point_of(solution).jacobian.clear:
            raise _Unclear
        return solution

    def run(self, guess: Sequence[float], first_step: float) -> Solution:
        return self._check(super().run(guess, first_step))

    def _start(self, x: tuple[float, ...]) -> Start | None:
        """On the line through the two nearest trials, if one parameter moves and they are near."""
        if not (nearest := self._nearest(x)):
            return None
        trial = self._tried[first := nearest[0]]
        start = trial.solution.start
        if len(x) == 1 and len(nearest) > 1 and abs(share := (x[0] - first[0]) / (first[0] - nearest[1][0])) < 1:
            own, other = trial.solution.averages, self._tried[nearest[1]].solution.averages
            start = replace(start, averages={name: own[name] + share * (own[name] - other[name]) for name in own})
        near = x == first or (trial.distance < _NEAR and math.dist(x, first) < trial.solution.T)
        return replace(start, near=near, needs_floor=near and trial.solution.floor > TINY_FLOOR)

    def _try(self, x: tuple[float, ...], expected: float = 0.0) -> Real:
        def good(trial: _Trial) -> bool:
            rough = expected > 0 and trial.distance > _SCATTER * trial.solution.gain * trial.tolerance
            return rough or trial.tolerance <= self._settings.tolerance

        trial = self._tried.get(x)
        while not (trial and good(trial)):
            tolerance = min(_ROUGHEST, _ROUGH * expected)
            if trial:
                tolerance = min(tolerance, _ROUGH * trial.distance, trial.tolerance / _SCATTER)
            own = replace(self._settings, tolerance=max(tolerance, self._settings.tolerance), verify=False)
            trial = self._add(x, start := self._start(x), own)
            if not (start and start.near):
                self._check(trial.solution)
        return trial.miss


def search(
    solve: Solve,
    fix: list[Constraint],
    settings: Iteration,
    slopes: dict[str, float],
    guess: Sequence[float],
    has_start: bool,
    quick: bool,
) -> Solution:
    """If the `quick` search fails, or comes near an instability, the plain one decides."""
    first_step = _NEAR_STEP if has_start else _FAR_STEP
    if quick:
        with contextlib.suppress(ConvergenceError, _Unclear):
            return QuickSearch(solve, fix, settings, slopes).run(guess, first_step)
    slopes.clear()
    return Search(solve, fix, settings, slopes).run(guess, first_step)
