"""A solved state together with its derivation, from which any average or amplitude follows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opalg import Expression, InputError, average, wick
from opalg.core import Offset
from opalg.numeric import Parameters, Sizes, Values, check_digits, check_memory

from ..derivation.closure import Equation
from ..derivation.derivation import Derivation
from ..derivation.families import Family, Indices
from ..derivation.modes import Operand
from ..derivation.translation import by_offset, site_in, without_site
from ..errors import ClosureError, ConvergenceError
from ..solving.linear import Array
from ..solving.mixing import Averages, Mixer
from ..solving.problem import Problem, State
from ..solving.solver import Floor
from ..solving.stability import Jacobian


class FixedPoint:
    """`values` are the user's, with any that the theory has no use for but an observable may."""

    def __init__(
        self,
        derivation: Derivation,
        problem: Problem,
        state: State,
        floor: Floor,
        jacobian: Jacobian | None,
        values: Values,
        max_memory: float,
    ) -> None:
        self.derivation, self.problem, self.state, self.floor = derivation, problem, state, floor
        self.values, self.max_memory = values, max_memory
        if jacobian:
            self.jacobian = jacobian

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("jacobian", "modes")}

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.problem, self.state, self.floor)

    @functools.cached_property
    def modes(self) -> Jacobian:
        """The Jacobian whose modes decide this point's warnings. It may be that of a coarser bath."""
        return self.jacobian

    @functools.cached_property
    def lowest(self) -> tuple[float, Family]:
        return self.problem.lowest(self.state.given)

    def operand(self, operator: Expression) -> Operand:
        return self.derivation.symmetry.modes.operand(operator, self.problem.sizes, self.derivation.spin_ranges)

    def evaluate(
        self, scalars: Sequence[tuple[Expression, Indices]], more: Values | None = None, more_sizes: Sizes | None = None
    ) -> list[Array]:
        """Scalars as arrays over the given axes. Averages that the iteration did not need are closed now."""
        problem, state = self.problem, self.state
        known = dict.fromkeys(self.derivation.spin_ranges, 2) | (more_sizes or {}) | problem.sizes
        parameters = Parameters([x for x, _ in scalars])
        if unknown := sorted((parameters.ranges | {i.over for _, axes in scalars for i in axes}) - set(known)):
            raise InputError(f"H and the basis have no range {unknown[0]!r}. Use an index over one of {sorted(known)}.")
        values, sizes = parameters.bind(self.values | problem.values | (more or {}), known)
        values = problem.values | values
        module, new = self.derivation.observables(tuple(scalars))
        shapes = [axes for _, axes in scalars] + [equation.indices for equation in new] * 24
        needed = 16 * sum(math.prod(sizes[index.over] for index in axes) for axes in shapes)
        check_memory(needed, self.max_memory, "This observable", "Ask for one with fewer indices")
        averages = state.averages
        if new:
            values = module.with_weights(values, sizes)
            mixer = Mixer(module.infinite_temperature(values, sizes), 1.0, 8)
            for _ in range(300):
                image = module.closure(values, sizes, averages | mixer.averages, *problem.occupations(state))
                if (residual := mixer.advance(image)) <= 1e-12:
                    break
            else:
                raise ConvergenceError(
                    f"The further averages that this needs, such as {new[-1].name}, did not converge: the residual "
                    f"is {residual:.1e}. Use a basis that holds their factors."
                )
            averages = averages | image
        return module.observables(values, sizes, averages)

    def averages(self, operators: Sequence[Expression]) -> list[Any]:
        operands = [self.operand(operator) for operator in operators]
        pairs = zip(operands, operators, strict=True)
        scalars = [(average(x.operator), without_site(operator.free_indices)) for x, operator in pairs]
        arrays = self.evaluate(scalars, None, {over: n for x in operands for over, n in x.sizes.items()})
        for x in operands:
            check_digits([x.operator], self.values | self.problem.values, x.sizes | self.problem.sizes)
        found = zip(arrays, operators, strict=True)
        return [(y.real if y.dtype == complex and operator.is_hermitian() else y)[()] for y, operator in found]

    def wick_products(self, equations: Sequence[Equation]) -> Callable[[Sizes, Averages], Averages] | None:
        """What Wick's theorem makes of these averages, at any sizes. None if it needs a pair that is not iterated."""
        scalars = tuple((wick(average(Expression.of(x.word))), x.indices) for x in equations)
        try:
            module, new = self.derivation.observables(scalars)
        except ClosureError:
            return None

        def products(sizes: Sizes, averages: Averages) -> Averages:
            arrays = module.observables(self.problem.values, sizes, averages)
            return {x.name: array for x, array in zip(equations, arrays, strict=True)}

        return None if new else products

    def in_span(self, operator: Expression) -> bool:
        return self.derivation.closure.project(self.operand(operator).operator).inside

    def components(self, operator: Expression, only: int | None = None) -> dict[int, dict[Offset, tuple[Array, Array]]]:
        """x and (A|rest) in operator = A x + rest, by block and offset, with a column for each value of the indices."""
        derivation, operand = self.derivation, self.operand(operator)
        axes, site = without_site(operator.free_indices), site_in(operator.free_indices)
        span, projection = derivation.span, derivation.closure.project(operand.operator)
        charges, found = derivation.symmetry.charges(operand.operator), {}
        for b, block in enumerate(derivation.blocks):
            if only not in (None, b):
                continue
            if not any(charges & derivation.symmetry.charges(span.families[f].operator) for f in block):
                continue
            tables = []
            for f in block:
                rows = span.families[f].scratch("l")
                overlap = derivation.closure.inner(span.families[f].at(rows), projection.rest)
                for scalar in (span.coefficient(projection, f, rows), overlap):
                    tables.append((by_offset(scalar, site_in(rows), site), without_site(rows) + axes))
            offsets = sorted({offset for table, _ in tables for offset in table})
            scalars = [(table.get(offset, 0 * operator), own) for offset in offsets for table, own in tables]
            arrays = self.evaluate(scalars, None, operand.sizes)
            columns = math.prod(self.shape(operator))
            each = (
                [x.reshape(-1, columns) for x in arrays[n : n + len(tables)]]
                for n in range(0, len(arrays), len(tables))
            )
            found[b] = {
                r: (np.concatenate(x[::2]), np.concatenate(x[1::2])) for r, x in zip(offsets, each, strict=True)
            }
        return found

    def shape(self, operator: Expression) -> tuple[int, ...]:
        """The lengths of the free indices."""
        sizes = self.problem.sizes | self.operand(operator).sizes
        return tuple(sizes[index.over] for index in without_site(operator.free_indices))

    def amplitudes(self, operator: Expression, only: int | None = None) -> dict[int, tuple[Array, Array]]:
        """For each block that `operator` reaches, the poles and (u_ν|operator), with the free indices before ν."""
        found = {}
        for b, table in self.components(operator, only).items():
            spectrum = self.problem.spectrum(self.state, b)
            amplitudes = self.problem.blocks[b].amplitudes(spectrum, *table[()])
            found[b] = spectrum.energies, amplitudes.T.reshape(*self.shape(operator), -1)
        return found
