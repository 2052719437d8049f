"""The derivative of a fixed point x = g(x, p): dx/dp = (1 - ∂g/∂x)⁻¹ ∂g/∂p."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.numeric import Parameters, Values, by_name

from ..arrays import Array, Averages
from ..derivation.fourier import PHASES, POINTS, WEIGHTS
from ..errors import ConvergenceError
from ..solving.cavity import balanced
from ..solving.even import EvenProblem
from ..solving.problem import Problem
from .fixed_point import FixedPoint
from .result import Parameter

_STEP = 1e-5  # of a central difference, in units of T: round-off and curvature then both leave about 1e-10
_TOLERANCE = 1e-8  # of the linear equations, relative to their right side
_KRYLOV = 120  # vectors


class Change(NamedTuple):
    """A change of the parameter `name` along `direction`, or of T if `name` is None."""

    name: str | None
    direction: Array

    @classmethod
    def of(cls, parameter: Parameter, along: ArrayLike | None, known: Collection[str], values: Values) -> Change:
        (name,) = by_name({parameter: None})
        if name not in known and name != "T":
            raise InputError(f"There is no parameter {name!r}.{suggestion(name, known)} Give one of {[*known, 'T']}.")
        shape = np.shape(values[name]) if name in known else ()
        if (along is None and shape) or np.shape(1.0 if along is None else along) != shape:
            raise InputError(
                f"{name!r} has the shape {shape}. Give along=, the direction of its change, in that shape."
            )
        return cls(name if name in known else None, np.asarray(1.0 if along is None else along))

    def step(self, T: float) -> float:
        return _STEP * T / (abs(self.direction).max() or 1)

    def applied(self, values: Values, T: float, by: float) -> tuple[Values, float]:
        if self.name is None:
            return values, T + by * float(self.direction)
        return values | {self.name: values[self.name] + by * self.direction}, T


class _Line:
    """The problem as its parameter moves by `step`, to either side."""

    def __init__(self, point: FixedPoint, change: Change) -> None:
        self._point, self._change, self.step = point, change, change.step(point.problem.T)
        self._sides = {sign: self._moved(sign * self.step) for sign in (1, -1)}

    def _moved(self, by: float) -> tuple[Problem, dict]:
        point, old, record = self._point, self._point.problem, self._point.problem.record
        values, T = self._change.applied(point.values, old.T, by)
        own = record.with_metrics(record.parameters.bind(values, old.sizes)[0], old.sizes)
        own |= {key: old.values[key] for key in (POINTS, WEIGHTS, PHASES) if key in old.values}
        if record.is_real(old.values) and not record.is_real(own):
            raise InputError("along is complex, but the solution is real. Solve with complex values first.")
        closed = old.closed and point.derivation.leaks.vanish(own, old.sizes)
        return balanced(type(old)(record, own, old.sizes, T, closed)).following(), values

    def at(self, sign: int, averages: Averages) -> FixedPoint:
        point, (problem, values) = self._point, self._sides[sign]
        with problem.threads():
            state = problem.step(averages, point.floor)
        if isinstance(problem, EvenProblem) and not problem.is_stable(averages):
            raise InputError(
                "There is no derivative, since the least change of this parameter to one side makes the state "
                "unstable, as a field does with a Goldstone mode. Take it in a small field, or with an anisotropy."
            )
        return FixedPoint(point.derivation, problem, state, point.floor, values, point.max_memory)


def derivative(point: FixedPoint, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
    from scipy.sparse.linalg import LinearOperator, gmres

    jacobian, problem = point.jacobian, point.problem.following()
    known = problem.record.parameters.kinds | Parameters([operator]).kinds
    line = _Line(point, Change.of(parameter, along, known, point.values))
    x = jacobian.vector(point.state.given)
    up, down = (jacobian.vector(line.at(sign, point.state.given).state.averages) for sign in (1, -1))
    drive = (up - down) / (2 * line.step)

    def image(vector: Array) -> Array:
        with problem.threads():
            return jacobian.vector(problem.step(jacobian.averages(vector), point.floor).averages)

    def times(vector: Array) -> Array:
        h = 1e-6 / (abs(vector).max() or 1)
        return vector - (image(x + h * vector) - image(x - h * vector)) / (2 * h)

    change, noise = 0 * x, 1e-14 / line.step
    if (size := np.linalg.norm(drive)) > noise:
        equations = LinearOperator((len(x), len(x)), times, dtype=float)
        allowed = max(_TOLERANCE * size, noise)
        # The residual is checked here, since the name of scipy's relative tolerance depends on its version.
        for _ in range(4):
            if np.linalg.norm(rest := drive - times(change)) <= 10 * allowed:
                break
            change = change + gmres(equations, rest, restart=min(_KRYLOV, len(x)), maxiter=1, atol=allowed)[0]
        else:
            raise ConvergenceError(
                f"The derivative did not converge: its equations are left with {np.linalg.norm(rest) / size:.0e} of "
                "their right side. The solution is marginal along this change, or I is singular. Try a higher T."
            )
    ends = (line.at(sign, jacobian.averages(x + sign * line.step * change)).averages([operator])[0] for sign in (1, -1))
    return np.subtract(*ends) / (2 * line.step)
