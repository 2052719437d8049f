"""The derivative of a fixed point x = g(x, p): dx/dp = (1 - ∂g/∂x)⁻¹ ∂g/∂p."""

from __future__ import annotations

from typing import Any

import numpy as np

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.numeric import Parameters, by_name

from ..derivation.fourier import PHASES, POINTS, WEIGHTS
from ..errors import ConvergenceError
from ..solving.cavity import balanced
from ..solving.linear import Array
from ..solving.mixing import Averages
from ..solving.problem import Problem
from .fixed_point import FixedPoint

_STEP = 1e-5  # of a central difference, in units of T: round-off and curvature then both leave about 1e-10
_TOLERANCE = 1e-8  # of the linear equations, relative to their right side
_KRYLOV = 120  # vectors


class _Line:
    """The problem as its parameter moves by `step` along `direction`, to either side."""

    def __init__(self, point: FixedPoint, operator: Expression, parameter: Any, along: Any) -> None:
        (name,), self._point = by_name({parameter: None}), point
        record = point.problem.record
        kinds = record.parameters.kinds | Parameters([operator]).kinds
        if name not in kinds and name != "T":
            raise InputError(f"There is no parameter {name!r}.{suggestion(name, kinds)} Give one of {[*kinds, 'T']}.")
        self._name = name if name in kinds else None
        shape = np.shape(point.values[name]) if self._name else ()
        if (along is None and shape) or np.shape(1.0 if along is None else along) != shape:
            raise InputError(
                f"{name!r} has the shape {shape}. Give along=, the direction of its change, in that shape."
            )
        self._direction = np.asarray(1.0 if along is None else along)
        self.step = _STEP * point.problem.T / (abs(self._direction).max() or 1)
        self._sides = {sign: self._moved(sign * self.step) for sign in (1, -1)}

    def _moved(self, by: float) -> tuple[Problem, dict]:
        point, old, record = self._point, self._point.problem, self._point.problem.record
        values = point.values | ({self._name: point.values[self._name] + by * self._direction} if self._name else {})
        own = record.with_metrics(record.parameters.bind(values, old.sizes)[0], old.sizes)
        own |= {key: old.values[key] for key in (POINTS, WEIGHTS, PHASES) if key in old.values}
        if record.is_real(old.values) and not record.is_real(own):
            raise InputError("along is complex, but the solution is real. Solve with complex values first.")
        T = old.T + (0 if self._name else by * float(self._direction))
        closed = old.closed and point.derivation.leaks.vanish(own, old.sizes)
        return balanced(Problem(record, own, old.sizes, T, closed)), values

    def at(self, sign: int, averages: Averages) -> FixedPoint:
        point, (problem, values) = self._point, self._sides[sign]
        with problem.threads():
            state = problem.step(averages, point.floor)
        return FixedPoint(point.derivation, problem, state, point.floor, None, values, point.max_memory)


def derivative(point: FixedPoint, operator: Expression, parameter: Any, along: Any) -> Any:
    from scipy.sparse.linalg import LinearOperator, gmres

    line, jacobian, problem = _Line(point, operator, parameter, along), point.jacobian, point.problem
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
