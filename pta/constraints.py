"""Adjusting parameters until averages have given values, as the chemical potential is for a fixed filling."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.numeric import Parameters, by_name

from .arrays import Real
from .checks import brief, check_fermions
from .errors import ConvergenceError
from .results.solution import Solution

_WIDENINGS = 24  # doublings of the bracket: from a first step of 1/4 to millions
EDGE = 1e-4  # the miss that marks the edge of a gap: far above a solve's noise, and still a thin gas of carriers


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
        operator = check_fermions(pair[0], f"The operator that fixes {name}")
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


class _Met(Exception):
    """Ends a search as soon as the averages, rather than the parameters, are good enough."""


class Search:
    """`solve` takes the parameters' values, and a solution to start from or None."""

    def __init__(
        self, solve: Callable[[dict[str, float], Solution | None], Solution], fix: list[Constraint], tolerance: float
    ) -> None:
        self._solve, self._fix = solve, fix
        self._tolerance = 30 * tolerance  # the averages of two solves scatter by some times their residual
        self._tried: dict[tuple[float, ...], tuple[Solution, Real]] = {}

    def _try(self, x: Iterable[float]) -> Real:
        if (key := tuple(map(float, x))) not in self._tried:
            nearest = min(self._tried, key=lambda other: math.dist(key, other), default=None)
            values = {constraint.name: value for constraint, value in zip(self._fix, key, strict=True)}
            try:
                solution = self._solve(values, self._tried[nearest][0] if nearest else None)
            except ConvergenceError:
                if nearest is None:
                    raise
                solution = self._solve(values, None)
            miss = np.array([np.mean(solution.average(c.operator)) - c.target for c in self._fix])
            self._tried[key] = solution, miss
        return self._tried[key][1]

    def _miss(self, x: Iterable[float]) -> Real:
        if abs(miss := self._try(x)).max() <= self._tolerance:
            raise _Met
        return miss

    def _centred(self, x: tuple[float, ...], n: int, T: float) -> tuple[float, ...] | None:
        """`x`, with its entry n moved to the middle of any gap that it lies in. None if that has no middle."""

        def moved(value: float) -> tuple[float, ...]:
            return (*x[:n], float(value), *x[n + 1 :])

        def miss(value: float) -> float:
            return float(self._try(moved(value))[n])

        near = [other[n] for other in self._tried if other == moved(other[n]) and abs(other[n] - x[n]) <= T]
        with contextlib.suppress(ConvergenceError):
            if any(abs(miss(y)) > max(EDGE * abs(y - x[n]) / T, 10 * self._tolerance) for y in [*near, x[n] + T]):
                return x
            if (middle := middle_of_gap(miss, x[n], T, max(EDGE, 100 * self._tolerance))) is not None:
                return moved(middle) if abs(self._try(moved(middle))).max() <= self._tolerance else x
        return None

    def _bracket(self, x: float, first_step: float) -> None:
        from scipy.optimize import brentq

        def miss(value: float) -> float:
            return float(self._miss([value])[0])

        low, high = x, x + first_step
        for _ in range(_WIDENINGS):
            if miss(low) * miss(high) < 0:
                brentq(miss, low, high, xtol=1e-13, disp=False)
                return
            # Go on past the better end, a little beyond where the secant points. On a plateau, try both sides.
            near, far = sorted((low, high), key=lambda end: abs(miss(end)))
            flat = abs(miss(far) - miss(near)) <= self._tolerance
            reach = 2.0 if flat else min(2.0, 1.3 * miss(near) / (miss(far) - miss(near)))
            low, high = (2 * low - high, 2 * high - low) if flat else (near, near + reach * (near - far))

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
        best, remarks = min(self._tried, key=lambda x: abs(self._tried[x][1]).max()), []
        met = abs(self._tried[best][1]).max() <= self._tolerance
        for n, constraint in enumerate(self._fix if met else ()):
            centred = self._centred(best, n, self._tried[best][0].T)
            remarks += [] if centred else [unfixed(constraint, best[n])]
            best = centred or best
        solution, miss = self._tried[best]
        solution.steps = sum(other.steps for other, _ in self._tried.values())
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
