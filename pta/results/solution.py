"""A solved theory: averages, Green's functions and their poles."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from opalg import Expression, InputError, average
from opalg.contraction import subscripts
from opalg.labels import to_label
from opalg.values import Parameters, Sizes, Values, check_memory

from ..checks import brief, check_fermions, check_odd
from ..derivation.families import Indices
from ..derivation.modes import Operand
from ..errors import ClosureError, ConvergenceError
from ..solving.block import Array, Spectrum
from ..solving.mixing import Mixer
from ..solving.problem import Problem, State
from .green import sum_poles
from .truncation import truncation_error


class Solution:
    """The self-consistent state of a theory at temperature `T`. `Theory.solve` makes one.

    `steps` and `residual` describe the iteration, and `converged` is false only inside a `ConvergenceError`.
    `averages` maps the text of each iterated average to its array. `floor` is the ε that was used, and `floor_change`
    is the norm of its change to I relative to the norm of I, both measured against I at infinite temperature.

    >>> import pta
    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> solution = pta.derive(c[0].dag() * c[1] + c[1].dag() * c[0], [c[0], c[1]]).solve({}, T=0.5)
    >>> print(solution.average(c[0].dag() * c[1]).round(6), solution.green(c[0], 2).round(6))
    -0.380797 (0.666667+0j)
    >>> print(*solution.poles(c[0]))
    [-1.  1.] [0.5 0.5]
    """

    def __init__(
        self, problem: Problem, state: State, steps: int, converged: bool, given: Values, max_memory: float
    ) -> None:
        self._problem, self._state, self._given, self._max_memory = problem, state, given, max_memory
        self.T, self.steps, self.residual, self.converged = problem.T, steps, state.residual, converged
        self.averages = {name: array.copy() for name, array in state.averages.items()}
        self.floor = state.floor
        self.floor_change = max((spectrum.change for spectrum in state.spectra.values()), default=0.0)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"Solution(T={self.T:g}, {status} after {self.steps} steps, residual={self.residual:.1e}, "
            f"floor={self.floor:g}, floor_change={self.floor_change:.1e})"
        )

    @functools.cached_property
    def lowest_eigenvalue(self) -> float:
        """The lowest eigenvalue of I before the floor, relative to I at infinite temperature. Exactly, it is ≥ 0."""
        return self._problem.lowest_eigenvalue(self._state.given)

    def _operand(self, operator: Expression) -> Operand:
        theory = self._problem.theory
        return theory._symmetry.modes.operand(operator, self._problem.sizes, theory._spin_ranges)

    def _evaluate(
        self, scalars: Sequence[tuple[Expression, Indices]], more: Values | None = None, more_sizes: Sizes | None = None
    ) -> list[Array]:
        """Scalars as arrays over the given axes. Averages that the iteration did not need are closed now."""
        problem, state, theory = self._problem, self._state, self._problem.theory
        known = dict.fromkeys(theory._spin_ranges, 2) | (more_sizes or {}) | problem.sizes
        parameters = Parameters([x for x, _ in scalars])
        if unknown := sorted((parameters.ranges | {i.over for _, axes in scalars for i in axes}) - set(known)):
            raise InputError(f"H and the basis have no range {unknown[0]!r}. Use an index over one of {sorted(known)}.")
        values, sizes = parameters.bind(self._given | problem.values | (more or {}), known)
        values = problem.values | values
        module, new = theory._observable_module(tuple(scalars))
        shapes = [axes for _, axes in scalars] + [equation.indices for equation in new] * 24
        needed = 16 * sum(math.prod(sizes[index.over] for index in axes) for axes in shapes)
        check_memory(needed, self._max_memory, "This observable", "Ask for one with fewer indices")
        averages = state.averages
        if new:
            mixer = Mixer(module.infinite_temperature(values, sizes), 1.0, 8)
            for _ in range(300):
                image = module.closure(values, sizes, averages | mixer.averages, state.F, state.G)
                if (residual := mixer.advance(image)) <= 1e-12:
                    break
            else:
                raise ConvergenceError(
                    f"The further averages that this needs, such as {new[-1].name}, did not converge: the residual "
                    f"is {residual:.1e}. Use a basis that holds their factors.",
                    self,
                )
            averages = averages | image
        return module.observables(values, sizes, averages)

    def average(self, operator: Any) -> Any:
        """<operator>: a number, or an array with one axis for each free index, sorted by name.

        It is real for a Hermitian operator. A product longer than the basis reaches is factorised into shorter ones.
        """
        operator = check_fermions(operator, "The operator")
        operand = self._operand(operator)
        (array,) = self._evaluate([(average(operand.operator), operator.free_indices)], None, operand.sizes)
        return (array.real if array.dtype == complex and operator.is_hermitian() else array)[()]

    def _spectrum(self, b: int) -> Spectrum:
        problem, state = self._problem, self._state
        if b not in state.spectra:
            state.spectra[b] = problem.blocks[b].diagonalise(*problem.matrices(state.given)[b], state.floor)
        return state.spectra[b]

    def _amplitudes(self, operator: Expression, b: int) -> Array:
        """(u_ν|operator) for the eigenoperators of block b, with ν first and then the free indices."""
        theory, axes, operand = self._problem.theory, operator.free_indices, self._operand(operator)
        span, projection = theory._span, theory._closure.project(operand.operator)
        scalars = []
        for f in theory._blocks[b]:
            rows = span.families[f].scratch("l")
            overlap = theory._closure.inner(span.families[f].at(rows), projection.rest)
            scalars += [(span.coefficient(projection, f, rows), rows + axes), (overlap, rows + axes)]
        arrays = self._evaluate(scalars, None, operand.sizes)
        shape = arrays[0].shape[arrays[0].ndim - len(axes) :]
        x, overlaps = (np.concatenate([a.reshape(-1, math.prod(shape)) for a in arrays[n::2]]) for n in (0, 1))
        return self._problem.blocks[b].amplitudes(self._spectrum(b), x, overlaps).reshape(-1, *shape)

    def _inside(self, operator: Expression) -> bool:
        return self._problem.theory._closure.project(self._operand(operator).operator).inside

    def poles(self, A: Any, other: Any = None) -> tuple[Array, Array]:
        """Ascending energies λ_ν and weights w_ν of <<A; B†>> = Σ_ν w_ν / (z - λ_ν), where B is `other`, or else A.

        The weights have one axis for each free index of A and B, sorted by name, and then the axis ν. They sum to
        <{A, B†}>. At least one of A and B must lie in the span of the basis, or its adjoint must.
        """
        theory = self._problem.theory
        A = check_odd(A, "The operator")
        B = A if other is None else check_odd(other, "The other operator")
        if not (self._inside(A) or self._inside(B)):
            if not (self._inside(A.dag()) or self._inside(B.dag())):
                raise ClosureError(f"{brief(A)} is outside the span, so its poles are not known. Add it to the basis.")
            mirrored, conjugates = self.poles(A.dag(), B.dag())
            return -mirrored[::-1], conjugates[..., ::-1].conj()
        operands = [self._operand(X) for X in (A, B)]
        axes = tuple(sorted({*A.free_indices, *B.free_indices}))
        pole = to_label(0)
        labels = [(pole, *map(to_label, X.free_indices)) for X in (A, B)]
        pattern = subscripts(labels, (*map(to_label, axes), pole)).strip('"')
        (zeros,) = self._evaluate([(0 * A, axes)], None, operands[0].sizes | operands[1].sizes)
        energies, weights = [np.empty(0)], [zeros.real[..., None][..., :0]]
        charges = [theory._symmetry.charges(operand.operator) for operand in operands]
        for b, block in enumerate(theory._blocks):
            own = set().union(*(theory._symmetry.charges(theory._span.families[f].operator) for f in block))
            if own & charges[0] and own & charges[1]:
                left = self._amplitudes(A, b)
                energies.append(self._spectrum(b).energies)
                needed = 32 * math.prod(weights[0].shape[:-1]) * len(left)
                check_memory(needed, self._max_memory, "This table of weights", "Fix one of the indices")
                weight = np.einsum(pattern, left, (left if A == B else self._amplitudes(B, b)).conj())
                weights.append(weight.real if A == B else weight)
        order = np.argsort(np.concatenate(energies), kind="stable")
        return np.concatenate(energies)[order], np.concatenate(weights, axis=-1)[..., order]

    def green(self, A: Any, z: Any, other: Any = None) -> Any:
        """<<A; B†>> at complex frequencies z, where B is `other`, or else A.

        The result has one axis for each free index of A and B, sorted by name, and then the axes of `z`.
        """
        return sum_poles(*self.poles(A, other), z)

    def truncation_error(self, smaller_basis: Iterable[Any]) -> dict[Expression, Any]:
        """e_T = |δB| / |B| for each operator of `smaller_basis` with B ≠ 0, using this solution's inner products.

        δB is the part of B that is orthogonal to the smaller basis: Eq. 43 of arXiv:1812.05906. The result maps each
        such operator to a number, or to an array over its free indices.

        >>> import pta
        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> solution = pta.derive(c[0].dag() * c[1] + c[1].dag() * c[0], [c[0], c[1]]).solve({}, T=0.5)
        >>> print(solution.truncation_error([c[0]])[c[0]].round(6))
        1.0
        """
        return truncation_error(self, smaller_basis)
