"""The temperature at which an order sets in, approached from below, where the square of the order is linear in T."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ConvergenceError, SpeciesError, StateError, warn
from ..results.solution import Solution
from ..results.uncertainty import Measured
from .free_energy import at_fixed_averages

_STEP = 1.5  # between the temperatures that look for an order
_ROUGH = 1e-3  # the accuracy of their k-grids
_APPROACH = 0.35  # the share of the distance to the estimate that the next temperature keeps
_SETTLED, _NEAR = 3e-6, 3e-3  # relative: the estimate's last change, or the distance, at which the approach ends
_ABRUPT = 1e-3  # relative: an order that is lost this far below its estimate ends in a jump


class Search:
    """`options` are those of `theory.solve`."""

    def __init__(self, theory: Any, values: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self._theory, self._values, self._options = theory, dict(values), {"check": False, **options}

    def _solve(self, T: float, near: Solution | None = None, **options: Any) -> Solution:
        found = {name: near.values[name] for name in near.fix or ()} if near else {}
        return self._theory.solve(self._values | found, T, **{"start": near, **options, **self._options})

    def _cool_until_ordered(self, start: float, lowest: float) -> Solution:
        refined = self._theory.record.dimension and not self._options.keys() & {"kpoints", "accuracy"}
        T, failures = start, []
        advice = "Try a lower `lowest`, or another order: instabilities() of a solution at a low T names those that "
        advice += "would grow."
        while lowest <= T:
            try:
                rough = self._solve(T, accuracy=_ROUGH) if refined else self._solve(T)
                if rough.ordered and (solution := self._solve(T, rough) if refined else rough).ordered:
                    return solution
            except StateError as error:
                advice = str(error)
            except ConvergenceError:  # as near a transition, which the next step passes
                failures.append(f"{T:.3g}")
            T /= _STEP
        raise ConvergenceError(
            f"There is no order along this field between T = {start:.3g} and {lowest:.3g}. {advice}"
            + f" The iteration did not converge at T = {', '.join(failures)}." * bool(failures)
        )

    def _ordered(self, T: float, near: Solution) -> Solution | None:
        with contextlib.suppress(StateError):  # spins with no order have no solution
            if (solution := self._solve(T, near)).ordered:
                return solution
        return None

    def run(self, start: float, lowest: float) -> Measured:
        ordered, above, estimates = [self._cool_until_ordered(start, lowest)], math.inf, [math.inf]
        while True:
            last, estimate = ordered[-1], estimates[-1]
            if estimate < math.inf and estimate < above * (1 + _ABRUPT):
                change = abs(estimate - estimates[-2])
                if change <= _SETTLED * estimate or min(above, estimate) - last.T <= _NEAR * estimate:
                    return self._continuous(last, estimate, change)
            elif above - last.T <= _ABRUPT * last.T:
                return self._jump(last, lowest)
            T = min(last.T + (1 - _APPROACH) * (estimate - last.T), (last.T + above) / 2 if estimate > above else above)
            if solution := self._ordered(T := min(T, _STEP * last.T), last):
                ordered.append(solution)
                estimates.append(_extrapolated(ordered[-4:]))
            else:
                above = T
            if start * _STEP**20 < T:
                raise ConvergenceError("The order stays at any temperature, so H itself holds a field along it.")

    def _continuous(self, last: Solution, T: float, error: float) -> Measured:
        if error > _SETTLED * T:  # the earlier points were far away
            before, points = T, [*(self._solve(last.T * (1 - n * _NEAR), last) for n in (4, 2)), last]
            T = nearer if (nearer := _extrapolated(points)) < math.inf else T
            error = min(abs(T - before), T - last.T)
        for text in last.remarks:
            warn(text)
        return Measured.of(T, error + T * (last.grid_error or 0), "where the square of the order reaches zero")

    def _jump(self, last: Solution, lowest: float) -> Measured:
        """Where the free energies of the ordered and of the disordered branch meet."""
        from scipy.optimize import brentq

        def free_energy(solution: Solution) -> float:
            return solution.free_energy() + at_fixed_averages(solution, list(solution.fix or ()))[0]

        def gain(T: float) -> float:
            disordered = self._theory.held(0.0).solve(self._values, T, **self._options)
            return free_energy(self._solve(T, last)) - free_energy(disordered)

        T, error, how = last.T, _ABRUPT * last.T, "where the ordered branch ends"
        with contextlib.suppress(ConvergenceError, SpeciesError):
            below = next((x for x in np.geomspace(T / 1.05, min(lowest, T / 2), 24) if gain(x) < 0), None)
            if below and gain(T) > 0:
                T, how = brentq(gain, below, T, xtol=1e-7 * T), "where the free energies of the two branches meet"
                slope = abs(gain(below) / (T - below))
                error = 1e-7 * T + self._solve(T, last).free_energy().error / slope
        warn(f"The order jumps to zero at T = {last.T:.4g}, so the transition is of first order. This is {how}.")
        return Measured.of(T, error, how)


def _extrapolated(ordered: list[Solution]) -> float:
    """T at zero order, by the polynomial in its square through these solutions, as far back as the order falls."""
    squares, temperatures = np.array([[(x.order_parameter or 0) ** 2, x.T] for x in ordered]).T
    rising = np.flatnonzero(np.diff(squares) >= 0)
    for first in range(rising[-1] + 1 if len(rising) else 0, len(squares) - 1):
        x, T = squares[first:] / squares[first], temperatures[first:]
        # Near saturation the polynomial swings, and fewer points serve better.
        if (estimate := np.linalg.solve(np.vander(x), T)[-1]) > T[-1]:
            return float(estimate)
    return math.inf
