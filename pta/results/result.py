"""The one interface of every result."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError

from ..arrays import Array, Complex, Real
from ..checks import Operator, brief, check_even, check_fermions, check_frequencies, check_number, check_odd, holds_odd
from ..derivation.families import degree
from ..errors import SpeciesError
from ..files import PathLike
from ..solving.start import Start
from .instabilities import Instability
from .peaks import BoundStates
from .transport import Transport
from .uncertainty import Estimator, Measured, Reference, Thermodynamics, Uncertainties, Uncertainty

if TYPE_CHECKING:
    from sympy import Symbol

Parameter: TypeAlias = "str | Expression | Symbol"  # a parameter of H, or its name
Check: TypeAlias = Callable[[Expression, str], Expression]


class Result(Transport):
    """The state of a system at the temperature `T`, however it was found.

    `Theory.solve`, `Model.solve`, `pta.exact` and the Anderson model's solvers all return one. `warnings` lists the
    reasons to doubt it. With `order=`, `order_parameter` is the average of the field's operator, per site on a lattice,
    and `ordered` says whether that survives without the field. Otherwise both are None. A question that a result
    cannot answer raises an `InputError` that says why.

    Each array has one axis for each free index of the operators, sorted by name. On an infinite lattice the site is
    no axis, and `k` of the shape (..., dimension) chooses A_k = Σ_i exp(-i k·i) A_i in place of the local A_i. Then
    come the axes of `k` but its last, and then those of the frequencies.

    >>> import pta
    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> H = c[0].dag() * c[1] + c[1].dag() * c[0]
    >>> for result in (pta.derive(H, [c[0], c[1]]).solve({}, T=0.5), pta.exact(H, {}, T=0.5)):
    ...     print(result.average(c[0].dag() * c[1]).round(6), result.green(c[0], 2).round(6))
    -0.380797 (0.666667+0j)
    -0.380797 (0.666667+0j)
    """

    # Each public method checks its arguments, and calls a private one of the same name. By default that one asks the
    # result `_behind` this one. So a new method is added here and in `Solution`, and every model's result has it.

    T: float
    warnings: list[str]
    ordered: bool | None = None
    order_parameter: float | None = None
    _dimension = 0  # of its infinite lattice
    _any_species = False  # whether it answers for spins and bosons, and has Green's functions of even operators

    def _behind(self, what: str) -> Result:
        """The result that this one is built on."""
        raise InputError(f"This result has no {what}.")

    def _operator(self, operator: Expression) -> Expression:
        """The operator, if this result can be asked about it."""
        return operator

    def _allowed(self, operator: Operator, what: str = "The operator") -> Expression:
        return Expression.of(operator) if self._any_species else check_fermions(operator, what)

    def _only_fermions(self, what: str, advice: str) -> None:
        if self._any_species:
            raise SpeciesError(f"{what} is only for fermions. {advice}")

    def _both(self, check: Check, A: Operator, other: Operator | None) -> tuple[Expression, Expression]:
        A, what = self._operator(check(self._allowed(A), "The operator")), "The other operator"
        return A, A if other is None else self._operator(check(self._allowed(other, what), what))

    def _odd(self, A: Operator, other: Operator | None = None) -> tuple[Expression, Expression]:
        return self._both(check_odd, A, other)

    def _pair(self, A: Operator, other: Operator | None = None) -> tuple[Expression, Expression]:
        """The operators of a Green's function, which are both odd or both even."""
        if self._any_species and not any(map(holds_odd, (A, 0 if other is None else other))):
            return self._both(check_even, A, other)
        return self._odd(A, other)

    def _wave_vectors(self, k: ArrayLike | None) -> Real | None:
        if k is None:
            return None
        if not (count := self._dimension):
            raise InputError(
                "k is for an infinite lattice, whose H is written with opalg.sites. Leave it out. In DMFT the result "
                "is local, and G(k, z) = 1 / (1 / green + hybridization - ε_k), with ε_k from the band's centre."
            )
        try:
            points = np.asarray(k, float) if not np.iscomplexobj(k) else np.array(np.nan)
        except (TypeError, ValueError):
            points = np.array(np.nan)
        points = points[..., None] if count == 1 and points.shape[-1:] != (1,) else points
        if points.shape[-1:] != (count,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"k must be real, finite and of the shape (..., {count}), not {brief(repr(k))}.")
        return points

    def average(self, operator: Operator) -> Array:
        """<operator>, which is real for a Hermitian operator. On an infinite lattice a sum over sites is per site.

        A product longer than the basis reaches is factorised into shorter ones.
        """
        return self._average(self._operator(self._allowed(operator)))

    def _average(self, operator: Expression) -> Array:
        return self._behind("averages").average(operator)

    def uncertainty(self, operator: Operator, *, against: str | None = None) -> Uncertainty | Uncertainties:
        """The estimated error of `average(operator)` from the truncation: its distance to something better.

        That is exact diagonalisation for a small system, and for continuous baths the same on a few of their levels.
        Otherwise it is a basis that is grown twice and has the memory. `against` = "exact" or "memory" allows only
        one kind. The result's `compared_with` says what was used. The first call solves that, and can take a while.

        >>> from models import lattices
        >>> result = lattices.chain.solve("roth", {"U": 4, "mu": 0.7}, T=1)
        >>> result.uncertainty(lattices.chain.observables["double"])
        0.0063 (compared with a grown basis of 16 families, with the memory)
        """
        if against not in (None, "exact", "memory"):
            raise InputError(f'against is "exact" or "memory", not {against!r}. Leave it out for the best there is.')
        return self.estimator(self._operator(self._allowed(operator)), against)

    @functools.cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.references)

    def references(self) -> Iterable[Reference]:
        return self._behind("truncation, so no error from one").references()

    def __getstate__(self) -> dict[str, object]:
        """What is worked out on demand stays behind."""
        on_demand = ("estimator", "_spectra", "_curves", "_circuit")
        return {name: value for name, value in vars(self).items() if name not in on_demand}

    def poles(self, A: Operator, other: Operator | None = None, *, k: ArrayLike | None = None) -> tuple[Real, Array]:
        """Ascending energies λ_ν and weights w_ν of <<A; B†>> = Σ_ν w_ν / (z - λ_ν), where B is `other`, or else A.

        ν is the last axis of both, and the weights sum to <{A, B†}>. At least one of A and B must lie in the span of
        the basis, or its adjoint must. A lattice's local poles are those of its grid of k-points, and a continuous
        bath's are those of its last levels. A spectrum with a memory has none.
        """
        return self._poles(*self._pair(A, other), self._wave_vectors(k))

    def _poles(self, A: Expression, B: Expression, k: Real | None) -> tuple[Real, Array]:
        return self._behind("poles").poles(A, B, k=k)

    def green(
        self,
        A: Operator,
        z: ArrayLike,
        other: Operator | None = None,
        *,
        k: ArrayLike | None = None,
        broadening: float | None = None,
    ) -> Complex:
        """<<A; B†>> at complex frequencies z, where B is `other`, or else A. A real z means ω + i0.

        `broadening` = η evaluates at a distance η further from the real axis. Odd operators take the anticommutator.
        `pta.exact` and theories of spins or bosons take even ones, such as S⁺, with the commutator. Then this is
        `-susceptibility`, and the weights of `poles` sum to <[A, B†]>.
        """
        return self._green(*self._pair(A, other), check_frequencies(z), self._wave_vectors(k), _width(broadening))

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        return self._behind("Green's function").green(A, z, B, k=k, broadening=broadening)

    def spectral(
        self, A: Operator, omega: ArrayLike, *, k: ArrayLike | None = None, broadening: float | None = None
    ) -> Real:
        """A(ω) = -Im <<A; A†>>(ω + i0) / π. With a continuous bath or a memory it is a smooth curve.

        Sharp poles are drawn with the half-width `broadening`. A finite system needs one, and an infinite lattice
        takes 1% of the spread of its poles by default.
        """
        if np.iscomplexobj(omega):
            raise InputError("spectral takes real frequencies. Use green for complex ones.")
        A = self._pair(A)[0]
        return self._spectral(A, check_frequencies(omega).real, self._wave_vectors(k), _width(broadening))

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        return self._behind("spectrum").spectral(A, omega, k=k, broadening=broadening)

    def self_energy(
        self,
        operators: Operator | Iterable[Operator],
        z: ArrayLike,
        *,
        k: ArrayLike | None = None,
        broadening: float | None = None,
    ) -> Complex:
        """Σ(z) = G₀⁻¹ - G⁻¹ between single operators, where G₀ belongs to the one-body terms of H, baths included.

        A list of n operators gives the shape (n, n, *k, *z), and one operator the same without the first two axes.
        The inverses are taken over all modes, so a shorter list gives a block of the same matrix. Adjoints give
        Nambu's form. An infinite lattice needs `k`.
        """
        if isinstance(operators, Expression) or not isinstance(operators, Iterable):
            return self.self_energy([operators], z, k=k, broadening=broadening)[0, 0][()]
        singles = [self._pair(x)[0] for x in operators]
        if not all(map(holds_odd, singles)):
            self._only_fermions("self_energy", "For spins and bosons, use poles or green.")
        for x in singles:
            if degree(x) != 1 or len(x.free_indices) != bool(self._dimension):
                raise InputError(f"A self-energy needs single operators, with no free index but a site, not {x}.")
        return self._self_energy(singles, check_frequencies(z), self._wave_vectors(k), _width(broadening))

    def _self_energy(
        self, singles: Sequence[Expression], z: Complex, k: Real | None, broadening: float | None
    ) -> Complex:
        return self._behind("self-energy").self_energy(singles, z, k=k, broadening=broadening)

    def susceptibility(
        self,
        A: Operator,
        z: ArrayLike,
        other: Operator | None = None,
        basis: Iterable[Operator] | None = None,
        *,
        k: ArrayLike | None = None,
    ) -> Complex:
        """χ(z) = -<<A; B†>> with the commutator, for even operators, where B is `other`, or else A.

        In a `basis` of even operators, χ = I (L - z I)⁻¹ I with I = <[A, A†]> and L = <[[A, H], A†]>. The default is
        the products of two single operators that A can couple to, which on a Hartree-Fock solution gives the RPA.
        For spins and bosons it is `-green`, so it needs transverse spins or single bosons.
        χ(0) lacks the weight of degenerate states: take static responses from `derivative`.

        An infinite lattice needs `k`, and a `basis` there writes a pair at any distance with two site indices. The
        levels of a continuous bath resolve the Matsubara axis, but not the real one.

        >>> import pta
        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> solution = pta.derive(c[0].dag() * c[1] + c[1].dag() * c[0], [c[0], c[1]]).solve({}, T=0.5)
        >>> print(solution.susceptibility(c[0].dag() * c[0], 1j).real.round(6))
        0.152319
        """
        self._check_equilibrium("a susceptibility")
        A, B = self._both(check_even, A, other)
        return self._susceptibility(A, B, check_frequencies(z), basis, self._wave_vectors(k))

    def _susceptibility(
        self, A: Expression, B: Expression, z: Complex, basis: Iterable[Operator] | None, k: Real | None
    ) -> Complex:
        return self._behind("susceptibility").susceptibility(A, z, B, basis, k=k)

    def derivative(self, operator: Operator, parameter: Parameter, *, along: ArrayLike | None = None) -> Array:
        """d<operator> / d parameter, where `parameter` is one of H, or "T".

        For an array, `along` gives the direction in which it changes. All other values stay, also those that `fix`
        found, and the levels of a bath. So `derivative(H, "T")` is the specific heat at a fixed μ.

        >>> import pta
        >>> from opalg import fermions, tensors
        >>> d, mu = fermions("d"), tensors("mu", real=True)
        >>> print(pta.derive(-mu * d.dag() * d, [d]).solve({mu: 0}, T=0.5).derivative(d.dag() * d, mu).round(6))
        0.5
        """
        self._check_equilibrium("a derivative")
        return self._derivative(self._operator(self._allowed(operator)), parameter, along)

    def _derivative(self, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
        return self._behind("derivative").derivative(operator, parameter, along=along)

    def free_energy(self) -> Measured:
        """Ω = -T ln tr exp(-H / T), as a number with its own `error` and `method`. H holds μ, also one from `fix`.

        On an infinite lattice it is per site, and for a model with baths it is less that of the baths alone. For
        correlated fermions it is an integral over further solutions, which the first call works out.

        >>> from models import lattices
        >>> result = lattices.chain.solve("hartree_fock", {"U": 0, "mu": 0}, T=1)
        >>> print(f"{result.free_energy():.5f} {result.entropy():.5f}")
        -1.83482 1.02314
        """
        return self.thermodynamics.free_energy

    def entropy(self) -> Measured:
        """S = (<H> - Ω) / T, in the same way as `free_energy`."""
        return self.thermodynamics.entropy

    @functools.cached_property
    def thermodynamics(self) -> Thermodynamics:
        self._check_equilibrium("a free energy")
        return self._thermodynamics()

    def _thermodynamics(self) -> Thermodynamics:
        return self._behind("free energy").thermodynamics

    def instabilities(self) -> list[Instability]:
        """The orders that would grow in this state, the strongest first, from all wave vectors and channels.

        Each has an `operator` and a `wave_vector` for `pta.derive`, and its Stoner factor as `strength`. A stable
        state has none. That is exact in Hartree-Fock, and only an estimate for a correlated basis.

        >>> from models import lattices
        >>> mode = lattices.chain.solve("hartree_fock", {"U": 3, "mu": 1.5}, T=0.3).instabilities()[0]
        >>> print(mode.operator, mode.wave_vector, round(mode.strength, 2))
        Σ_i c†[i,↑] c[i,↑] - Σ_i c†[i,↓] c[i,↓] (3.141592653589793,) 1.29
        """
        self._check_equilibrium("a search for instabilities")
        return self._instabilities()

    def _instabilities(self) -> list[Instability]:
        return self._behind("mean field to search for instabilities").instabilities()

    def bound_states(self, A: Operator) -> BoundStates:
        """The δ peaks of the spectrum of A, which `spectral` cannot show, as `(energies, weights)`.

        Together with the integral of `spectral`, the weights sum to <{A, A†}>. A finite system lists every pole, and
        an infinite lattice none.

        >>> import pta
        >>> from models import aim
        >>> result = aim.model.solve("hia", {"U": 0, "epsilon_d": 2, "bath": pta.baths.Semicircle(0.25, 1)}, T=0.1)
        >>> print(*(x.round(5) for x in result.bound_states(aim.d[aim.UP])))
        [2.125] [0.9375]
        """
        return self._bound_states(self._pair(A)[0])

    def _bound_states(self, A: Expression) -> BoundStates:
        return self._behind("bound states").bound_states(A)

    def frequencies(self, A: Operator) -> Real:
        """Real frequencies that cover the curve `spectral(A, ...)` and resolve its narrow peaks and edges."""
        return self._frequencies(self._pair(A)[0])

    def _frequencies(self, A: Expression) -> Real:
        return self._behind("smooth spectrum").frequencies(A)

    def hybridization(self, A: Operator, z: ArrayLike) -> Complex:
        """Γ(z) of the continuous baths on the single operator A, with the shape of `z`. In DMFT it is Δ(z)."""
        return self._hybridization(self._pair(A)[0], check_frequencies(z))

    def _hybridization(self, A: Expression, z: Complex) -> Complex:
        return self._behind("continuous bath, so no hybridization").hybridization(A, z)

    @property
    def start(self) -> Start:
        """What another solve takes from this result, when it is given as `start=`."""
        return self._behind("averages to start from").start

    def save(self, path: PathLike) -> None:
        """Write the result and its Hamiltonian to an HDF5 file, whole or not at all. `pta.load` reads it."""
        self._behind("file format to save in").save(path)


class Discrete(Result):
    """A result whose spectrum is a finite set of poles."""

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        if broadening is None:
            raise InputError("The spectrum of discrete levels is a set of δ peaks. Give a broadening, such as 0.05.")
        return -self.green(A, omega, k=k, broadening=broadening).imag / np.pi

    def _bound_states(self, A: Expression) -> BoundStates:
        return BoundStates(*self.poles(A))

    def _frequencies(self, A: Expression) -> Real:
        raise InputError("The spectrum of discrete levels has no curve. bound_states lists its δ peaks.")


def _width(broadening: float | None) -> float | None:
    return None if broadening is None else check_number("broadening", broadening)
