"""A solved theory: averages, Green's functions and their poles."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from opalg import Expression
from opalg.core import to_label
from opalg.numeric import Values, check_memory, subscripts

from ..checks import brief, check_even, check_fermions, check_frequencies, check_odd
from ..derivation.derivation import Derivation
from ..errors import ClosureError, ConvergenceError
from ..files import PathLike
from ..io.archive import write_archive
from ..solving.linear import Array
from ..solving.problem import Problem, State
from ..solving.solver import Outcome
from .derivative import derivative
from .doubts import doubts
from .fixed_point import FixedPoint
from .green import sum_poles
from .response import susceptibility
from .saving import solution_record
from .suggestions import Suggestions, suggest
from .truncation import truncation_error


class Solution:
    """The self-consistent state of a theory at temperature `T`. `Theory.solve` makes one.

    `values` and `sizes` are those at which `theory` was solved. `warnings` lists the reasons to doubt the result.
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

    kpoints: int | None = None
    grid_error: float | None = None

    def __init__(
        self, theory: Any, derivation: Derivation, problem: Problem, outcome: Outcome, values: Values, max_memory: float
    ) -> None:
        state = cast(State, outcome.state)
        self.theory, self.values, self.sizes, self.T = theory, values, problem.sizes, problem.T
        self._point = FixedPoint(derivation, problem, state, outcome.floor, outcome.jacobian, values, max_memory)
        self.steps, self.residual, self.converged = outcome.steps, state.residual, not outcome.failure
        self.averages = {name: array.copy() for name, array in state.averages.items()}
        self.given, self.gain, self.floor = state.given, state.gain, state.floor
        self.largest_loss = problem.largest_loss
        self.remarks: list[str] = []  # what the loops around the solver add to the warnings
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
        return self._point.lowest[0]

    @functools.cached_property
    def stability(self) -> float:
        """λ, the largest real part of an eigenvalue of ∂g/∂x, where x → g(x) is one step. Below 1 is stable.

        An error of the equations comes back 1 / (1 - λ) times larger in the averages. λ is good to about 0.01.
        """
        return self._point.jacobian.leading.value

    @functools.cached_property
    def warnings(self) -> list[str]:
        """The reasons to doubt this result, each with its cause and what to try. A sound result has none."""
        if not self.converged:
            return ["The iteration did not converge: these are not its results."]
        return [*doubts(self._point), *self.remarks]

    def average(self, operator: Any) -> Any:
        """<operator>: a number, or an array with one axis for each free index, sorted by name.

        It is real for a Hermitian operator. A product longer than the basis reaches is factorised into shorter ones.
        """
        operator = check_fermions(operator, "The operator")
        try:
            return self._point.averages([operator])[0]
        except ConvergenceError as error:
            error.solution = self
            raise

    def save(self, path: PathLike) -> None:
        """Write H, the basis, the values and the averages to an HDF5 file, whole or not at all. `pta.load` reads it."""
        write_archive(path, {"solution": solution_record(self)}, {})

    def in_span(self, operator: Any) -> bool:
        """Whether an odd operator is a combination of the basis operators, for every value of its free indices."""
        return self._point.in_span(check_odd(operator, "The operator"))

    def amplitudes(self, operator: Expression) -> dict[int, tuple[Array, Array]]:
        """For each block that `operator` reaches, the poles and (u_ν|operator), with the free indices before ν."""
        return self._point.amplitudes(operator)

    def poles(self, A: Any, other: Any = None) -> tuple[Array, Array]:
        """Ascending energies λ_ν and weights w_ν of <<A; B†>> = Σ_ν w_ν / (z - λ_ν), where B is `other`, or else A.

        The weights have one axis for each free index of A and B, sorted by name, and then the axis ν. They sum to
        <{A, B†}>. At least one of A and B must lie in the span of the basis, or its adjoint must.
        """
        point = self._point
        A = check_odd(A, "The operator")
        B = A if other is None else check_odd(other, "The other operator")
        if not (point.in_span(A) or point.in_span(B)):
            if not (point.in_span(A.dag()) or point.in_span(B.dag())):
                raise ClosureError(f"{brief(A)} is outside the span, so its poles are not known. Add it to the basis.")
            mirrored, conjugates = self.poles(A.dag(), B.dag())
            return -mirrored[::-1], conjugates[..., ::-1].conj()
        operands = [point.operand(X) for X in (A, B)]
        axes = tuple(sorted({*A.free_indices, *B.free_indices}))
        pole = to_label(0)
        labels = [(*map(to_label, X.free_indices), pole) for X in (A, B)]
        pattern = subscripts(labels, (*map(to_label, axes), pole)).strip('"')
        (zeros,) = point.evaluate([(0 * A, axes)], None, operands[0].sizes | operands[1].sizes)
        energies, weights = [np.empty(0)], [zeros.real[..., None][..., :0]]
        left = point.amplitudes(A)
        right = left if A == B else point.amplitudes(B)
        for b in sorted(left.keys() & right.keys()):
            energies.append(left[b][0])
            needed = 32 * math.prod(weights[0].shape[:-1]) * len(energies[-1])
            check_memory(needed, point.max_memory, "This table of weights", "Fix one of the indices")
            weight = np.einsum(pattern, left[b][1], right[b][1].conj())
            weights.append(weight.real if A == B else weight)
        order = np.argsort(np.concatenate(energies), kind="stable")
        return np.concatenate(energies)[order], np.concatenate(weights, axis=-1)[..., order]

    def green(self, A: Any, z: Any, other: Any = None) -> Any:
        """<<A; B†>> at complex frequencies z, where B is `other`, or else A.

        The result has one axis for each free index of A and B, sorted by name, and then the axes of `z`.
        """
        return sum_poles(*self.poles(A, other), z)

    def susceptibility(self, A: Any, z: Any, other: Any = None, basis: Iterable[Any] | None = None) -> Any:
        """χ(z) = -<<A; B†>> with the commutator, for even operators, where B is `other`, or else A.

        In a `basis` of even operators, χ = I (L - z I)⁻¹ I with I = <[A, A†]> and L = <[[A, H], A†]>. The default is
        the products of two single operators that A can couple to, which on a Hartree-Fock solution gives the RPA. The
        axes are those of `green`. χ(0) lacks the weight of degenerate states: take static responses from `derivative`.

        >>> import pta
        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> solution = pta.derive(c[0].dag() * c[1] + c[1].dag() * c[0], [c[0], c[1]]).solve({}, T=0.5)
        >>> print(solution.susceptibility(c[0].dag() * c[0], 1j).real.round(6))
        0.152319
        """
        A, B = check_even(A, "The operator"), check_even(A if other is None else other, "The other operator")
        return susceptibility(self._point, A, B, check_frequencies(z), basis)

    def derivative(self, operator: Any, parameter: Any, *, along: Any = None) -> Any:
        """d<operator> / d parameter, from the Jacobian of the fixed point. The axes are those of `average`.

        `parameter` is one of H, or "T". For an array, `along` gives the direction in which it changes. All other
        values stay, also those that `fix` found. So `derivative(H, "T")` is the specific heat at a fixed μ.

        >>> import pta
        >>> from opalg import fermions, tensors
        >>> d, mu = fermions("d"), tensors("mu", real=True)
        >>> print(pta.derive(-mu * d.dag() * d, [d]).solve({mu: 0}, T=0.5).derivative(d.dag() * d, mu).round(6))
        0.5
        """
        return derivative(self._point, self._own(check_fermions(operator, "The operator")), parameter, along)

    def _own(self, operator: Expression) -> Expression:
        """An observable in the derivation's own labels."""
        return operator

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
        return truncation_error(self._point, smaller_basis)

    def suggest(self) -> Suggestions:
        """The operators to add next: the families in the parts B of the commutators, those that lose most first.

        The result is a list, so `basis + solution.suggest()[:2]` is a larger basis. Its `weights` are the shares of
        Σ |B_j|² / |A_j|² that lie along each, at infinite temperature and at this solution's values.

        >>> import pta
        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> hop = c[0].dag() * c[1] + 2 * c[0].dag() * c[2]
        >>> pta.derive(hop + hop.dag(), [c[0]]).solve({}, T=0.5, check=False).suggest()
        operator | lost weight
        ---------+------------
        c[2]     | 0.8
        c[1]     | 0.2
        """
        return suggest(self._point)


def point_of(solution: Solution) -> FixedPoint:
    """For the stages that build on a solution. It is no part of the public face."""
    return solution._point  # noqa: SLF001
