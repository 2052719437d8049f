"""A solved theory: averages, Green's functions and their poles."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError, OpalgError
from opalg.numeric import Parameters

from ..arrays import Array, Complex, Real
from ..checks import Fix, Operator, brief
from ..errors import ConvergenceError, warn
from ..files import PathLike
from ..io.archive import write_archive
from ..solving.start import Start
from .bilinears import is_uncorrelated
from .bubble import Zone
from .derivative import derivative
from .doubts import doubts
from .fixed_point import FixedPoint
from .green import Part, away_from_axis, even_parts, in_nambu_form, needs_adjoints
from .instabilities import Instability, instabilities
from .order import is_ordered
from .peaks import BoundStates, Curves
from .response import susceptibility
from .result import Discrete, Parameter
from .saving import solution_record
from .suggestions import Suggestions, suggest
from .truncation import truncation_error
from .uncertainty import Reference, Thermodynamics


class Solution(Discrete):
    """The self-consistent state of a theory, with the methods of a `Result`. `Theory.solve` makes one.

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
    fix: Fix | None = None  # the one that it was solved with

    def __init__(self, theory: Any, point: FixedPoint, steps: int = 0, converged: bool = True) -> None:
        problem, state = point.problem, point.state
        self.theory, self.values, self.sizes, self.T = theory, point.values, problem.sizes, problem.T
        self._point, self._dimension, self._any_species = point, problem.record.dimension, problem.record.even
        self.steps, self.residual, self.converged = steps, state.residual, converged
        self.averages = {name: array.copy() for name, array in state.averages.items()}
        self.given, self.gain, self.floor = state.given, state.gain, state.floor
        self.floor_change = max((spectrum.change for spectrum in state.spectra.values()), default=0.0)
        self.largest_loss, self.distribution = problem.largest_loss, problem.distribution
        self.remarks: list[str] = []  # what the loops around the solver add to the warnings

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        status = f"no order, {status}" if self.converged and self.ordered is False else status
        return (
            f"Solution(T={self.T:g}, {status} after {self.steps} steps, residual={self.residual:.1e}, "
            f"floor={self.floor:g}, floor_change={self.floor_change:.1e})"
        )

    @functools.cached_property
    def lowest_eigenvalue(self) -> float:
        """The lowest eigenvalue of I before the floor, relative to I at infinite temperature. Exactly, it is ≥ 0.

        It is NaN for spins and bosons, whose I has both signs and no floor.
        """
        return np.nan if self._any_species else self._point.lowest[0]

    @functools.cached_property
    def stability(self) -> float:
        """λ, the largest real part of an eigenvalue of ∂g/∂x, where x → g(x) is one step. Below 1 is stable.

        An error of the equations comes back 1 / (1 - λ) times larger in the averages. Near 1, λ is good to 0.01.
        """
        return self._point.jacobian.leading.value

    @functools.cached_property
    def warnings(self) -> list[str]:  # type: ignore[override]
        """The reasons to doubt this result, each with its cause and what to try. A sound result has none."""
        return warnings_of(self, self)

    @functools.cached_property
    def order_parameter(self) -> float | None:  # type: ignore[override]
        return self._point.mean(order) if (order := self._point.derivation.request.order) else None

    @functools.cached_property
    def ordered(self) -> bool | None:  # type: ignore[override]
        return None if self.order_parameter is None else is_ordered(self._point)

    @property
    def start(self) -> Start:
        return Start(self.averages, self.values, self.sizes, self._point.secants)

    def _check_equilibrium(self, what: str) -> None:
        self.distribution.check_equilibrium(what, self.T)

    def references(self) -> Iterable[Reference]:
        self._check_equilibrium("an uncertainty")
        return self.theory.references(self, self.fix or {})

    def save(self, path: PathLike) -> None:
        write_archive(path, {"solution": solution_record(self)}, {})

    def in_span(self, operator: Operator) -> bool:
        """Whether an operator is a combination of the basis operators, for every value of its free indices."""
        return self._point.in_span(self._own(self._pair(operator)[0]))

    def amplitudes(self, operator: Expression) -> dict[int, tuple[Real, Array]]:
        """For each block that `operator` reaches, the poles and (u_ν|operator), with the free indices before ν."""
        return self._point.amplitudes(operator)

    def _average(self, operator: Expression) -> Array:
        try:
            return self._point.averages([operator])[0]
        except ConvergenceError as error:
            error.solution = self
            raise

    def _poles(self, A: Expression, B: Expression, k: Real | None) -> tuple[Real, Array]:
        if self._damped(A) and self._damped(B):
            raise InputError("With the memory a spectrum is a continuum, which has no poles. Use spectral or green.")
        return self.sharp_poles(A, B, k)

    def _parts(self, A: Expression, B: Expression) -> list[Part]:
        if self._any_species:
            return even_parts(self.in_span, self._point.problem.record, A, B)
        return [Part(A.dag(), B.dag(), 1) if needs_adjoints(self.in_span, A, B) else Part(A, B, 0)]

    def _by_parts(
        self, green: Callable[..., Complex], A: Expression, B: Expression, z: Complex, k: Real | None
    ) -> Complex:
        """`green(A, B, z, k)` for any operators, though it takes only those in the span."""
        found = (
            -sign * green(a, b, -z.conj(), None if k is None else -k).conj() if sign else green(a, b, z, k)
            for a, b, sign in self._parts(A, B)
        )
        return functools.reduce(np.add, found)

    def sharp_poles(self, A: Expression, B: Expression, k: Real | None = None) -> tuple[Real, Array]:
        """The poles before any memory gives them a width."""
        found = []
        for a, b, sign in self._parts(A, B):
            energies, weights = self._unsorted_poles(a, b, -k if sign and k is not None else k)
            found.append((-energies[..., ::-1], sign * weights[..., ::-1].conj()) if sign else (energies, weights))
        energies, weights = (np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
        order = np.argsort(energies, kind="stable")
        weights = np.take_along_axis(weights, np.broadcast_to(order, weights.shape), -1)
        return np.take_along_axis(energies, order, -1), weights

    def _unsorted_poles(self, A: Expression, B: Expression, k: Real | None) -> tuple[Real, Array]:
        return self._point.poles(A, B)

    def _own(self, operator: Expression) -> Expression:
        """An odd operator in the derivation's own labels."""
        return operator

    def _sharp_weight(self, A: Expression) -> float:
        if not self._point.problem.memory:
            return 1.0
        return self._point.sharp_weight(self._own(A.dag() if needs_adjoints(self.in_span, A, A) else A))

    def _damped(self, A: Expression) -> bool:
        """Whether a memory gives A a continuum. It gives none to a free electron, or in a closed basis."""
        inside = self._point.problem.memory and (self.in_span(A) or self.in_span(A.dag()))
        return self._sharp_weight(A) < 1 - 1e-9 if inside else bool(self._point.problem.memory)

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        return self._by_parts(self._green_in_span, A, B, away_from_axis(z, broadening), k)

    def _green_in_span(self, A: Expression, B: Expression, z: Complex, k: Real | None) -> Complex:
        return self._point.green(A, B, z)

    def extent(self, A: Expression) -> tuple[float, float]:
        """Frequencies between which the spectrum of A lies, for a result with a memory."""
        dampings = [spectrum.damping for spectrum in self._point.state.spectra.values() if spectrum.damping]
        tails = max((x.lifetimes.decay.tails for x in dampings), default=0.0)
        energies = np.concatenate([spectrum.energies.ravel() for spectrum in self._point.state.spectra.values()])
        energies = -energies if needs_adjoints(self.in_span, A, A) else energies
        return energies.min() - tails, energies.max() + tails

    @functools.cached_property
    def _curves(self) -> Curves:
        return Curves(self.green, self.extent, self._weight, self.T)

    def _weight(self, A: Expression) -> Real:
        return self.sharp_poles(A, A)[1].sum(axis=-1)

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        if broadening or not self._damped(A):
            return super()._spectral(A, omega, k, broadening)
        self._curves.check_weight(A)
        return -self.green(A, omega).imag / np.pi

    def _bound_states(self, A: Expression) -> BoundStates:
        return self._curves.peaks(A).bound_states if self._damped(A) else super()._bound_states(A)

    def _frequencies(self, A: Expression) -> Real:
        return self._curves.peaks(A).frequencies if self._damped(A) else super()._frequencies(A)

    def _self_energy(
        self, singles: Sequence[Expression], z: Complex, k: Real | None, broadening: float | None
    ) -> Complex:
        def in_span(chosen: list[Expression], z: Complex, sign: int) -> Complex:
            return self._self_energy_in_span(chosen, z, None if k is None else sign * k)

        shape = () if k is None else k.shape[:-1]
        return in_nambu_form(in_span, self.in_span, singles, away_from_axis(z, broadening), shape)

    def _self_energy_in_span(self, singles: list[Expression], z: Complex, k: Real | None) -> Complex:
        return self._point.self_energy(singles, z)

    def _susceptibility(
        self, A: Expression, B: Expression, z: Complex, basis: Iterable[Operator] | None, k: Real | None
    ) -> Complex:
        if basis is not None:
            self._only_fermions("basis= of a susceptibility", "Spins and bosons answer in the theory's own basis.")
        return -self._green(A, B, z, k, None) if self._any_species else self._in_even_basis(A, B, z, basis, k)

    def _in_even_basis(
        self, A: Expression, B: Expression, z: Complex, basis: Iterable[Operator] | None, k: Real | None
    ) -> Complex:
        return susceptibility(self._point, A, B, z, basis)

    def _derivative(self, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
        return derivative(self._point, operator, parameter, along)

    def _thermodynamics(self) -> Thermodynamics:
        return self.theory.thermodynamics(self)

    def _zone(self) -> Zone:
        return Zone(lambda _: self._point)

    def _instabilities(self) -> list[Instability]:
        self._only_fermions("instabilities", "A solve of spins or bosons raises an error if its state is unstable.")
        found = instabilities(self._point, self.theory.arguments["H"], self._zone())
        if not found and (plain := _in_mean_field(self, ordered=False)) and (others := plain.instabilities()):
            place = f" at {np.round(Q, 3).tolist()}" if (Q := others[0].wave_vector) else ""
            warn(
                f"This basis finds no instability, but Hartree-Fock is unstable along {brief(others[0].operator, 80)}"
                f"{place}. The search misses the order of moments that are already formed. Try that as order=."
            )
        return found

    def truncation_error(self, smaller_basis: Iterable[Expression]) -> dict[Expression, Array]:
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
        self._only_fermions("truncation_error", "Check spins or bosons on a cluster, with pta.compare.")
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
        self._only_fermions("suggest", "A basis of spins or bosons holds only operators of one site.")
        return suggest(self._point)


def point_of(solution: Solution) -> FixedPoint:
    """For the stages that build on a solution. It is no part of the public face."""
    return solution._point  # noqa: SLF001


def warnings_of(solution: Solution, like: Solution) -> list[str]:
    """The warnings of `solution`, whose stability is taken to be that of the solution `like`."""
    if not solution.converged:
        return ["The iteration did not converge: these are not its results."]
    found = [*doubts(point_of(solution), point_of(like).jacobian), *solution.remarks]
    if solution.ordered is False and (plain := _in_mean_field(solution, ordered=True)) and plain.ordered:
        found.append(
            f"This basis finds no order along order=, where Hartree-Fock finds {plain.order_parameter:.3g}. "
            "Hartree-Fock orders too readily, but a small basis can also miss an order. Try a larger basis."
        )
    return found


def _in_mean_field(solution: Solution, ordered: bool) -> Solution | None:
    """The same problem in Hartree-Fock, if the solution is neither that nor exact."""
    point = point_of(solution)
    if point.problem.closed or is_uncorrelated(point):
        return None
    grid = {"kpoints": solution.kpoints} if solution.grid_error is None else {"accuracy": 1e-4}
    options = {"sizes": solution.sizes, "fix": solution.fix, "max_memory": point.max_memory, "check": False, **grid}
    with contextlib.suppress(OpalgError):
        theory = solution.theory.in_mean_field(ordered or bool(solution.ordered))
        fixed = Parameters(Expression.of(operator) for operator, _ in (solution.fix or {}).values())
        values = {name: solution.values[name] for name in theory.record.parameters.kinds | fixed.kinds}
        return theory.solve(values, solution.T, distribution=solution.distribution, **options)
    return None
