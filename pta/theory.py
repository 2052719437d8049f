"""From a Hamiltonian and a basis to a theory, and from a theory to a solution."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError, tensors, term_limit
from opalg.core import Mode, from_weyl, to_weyl
from opalg.numeric import Given, Sizes, Values, by_name, check_digits, plain_name

from .checks import Fix, Operator, bind, check_number, check_temperature
from .constraints import check_constraints
from .derivation.derivation import Derivation
from .derivation.display import BlockMatrix, Remainders, Rules
from .derivation.families import degree, unused
from .derivation.request import Request
from .derivation.single_operators import EvenDerivation
from .driver import Driver, equal_points
from .errors import warn
from .phases.critical import Search
from .phases.free_energy import thermodynamics
from .progress import step_counter
from .results.bilinears import in_numbers
from .results.solution import Solution
from .results.uncertainty import Measured, Reference, Thermodynamics
from .solving.distribution import Distribution
from .solving.solver import Floor, Iteration
from .solving.start import Start, StartLike, as_start
from .uncertainty import references


def derive(
    H: Expression,
    basis: Iterable[Expression],
    projection: str = "partial",
    *,
    P: Mapping[tuple[Expression, Expression], Operator] | None = None,
    order: Expression | None = None,
    wave_vector: ArrayLike | None = None,
    reach: int | None = None,
    balance: Iterable[Expression] | None = None,
    memory: bool = False,
    max_terms: int | None = None,
) -> Theory:
    """Work out [A_j, H] = Σ_i M_ij A_i + B_j, I_ij = <{A_i†, A_j}>, P_ij = <{A_i†, B_j}> and the closure.

    :param H: The Hamiltonian, with the chemical potential in it. With `opalg.sites` the lattice is infinite.
    :param basis: Odd operators, each a family over its free indices. For spins it is S⁺, and for bosons the single
        operators. Their bracket is the commutator.
    :param projection: "partial" needs only I and M. "full" takes the Hermitian part of I M + P. Spins need
        "decoupled", which factorises all averages between sites, and bosons "full".
    :param P: With "full", maps pairs (row, column) of basis operators to expressions in averages, which replace
        those blocks of P.
    :param order: An even operator O. The solver adds the field -h O to H, with its adjoint unless O is Hermitian, and
        takes h to zero. That finds the state that orders along O.
    :param wave_vector: On an infinite lattice, Q in the field O exp(-i Q·i) + h.c. With O = Σ S⁺ that is a spiral.
    :param reach: On an infinite lattice, an average that is wider than so many bonds is factorised. The default is
        the widest in I and P, or 2 if that is more.
    :param balance: Flips O, such as d†↓ d↑, whose own detailed balance then helps to fix <[O†, O]>. That polarises
        a nearly free moment, which the odd basis alone does far too little. It is not for infinite lattices.
    :param memory: Whether to keep the memory function: what leaves the basis decays into a continuum, instead of
        being lost. That gives lifetimes and far better averages. It needs "full", and no continuous bath.
    :param max_terms: Limits each symbolic step.

    >>> from opalg import DOWN, UP, fermions, tensors
    >>> d, (e, U) = fermions("d"), tensors("e U", real=True)
    >>> n = {s: d[s].dag() * d[s] for s in (UP, DOWN)}
    >>> theory = derive(e * (n[UP] + n[DOWN]) + U * n[UP] * n[DOWN], [A for s in n for A in (d[s], n[-s] * d[s])])
    >>> theory.M[1, 1], theory.I[0, 1]
    (U + e, <d†[↓] d[↓]>)
    >>> print(theory.solve({"e": -1, "U": 2}, T=1).average(n[UP] * n[DOWN]).round(6))
    0.134471
    """
    if isinstance(basis, Iterable) and not isinstance(basis, Expression | str):
        basis = list(basis)
    if isinstance(balance, Iterable) and not isinstance(balance, Expression | str):
        balance = list(balance)
    more = {"order": order, "wave_vector": wave_vector, "reach": reach, "balance": balance}
    # Left out where it is off, so that a file without it opens in earlier releases too.
    return Theory(H, basis, projection, P, max_terms, **more, memory=None if memory is False else memory)


@functools.lru_cache(maxsize=8)
def _full(H: Expression, basis: tuple, order: Expression | None, Q: tuple | None, memory: bool) -> Theory:
    return derive(H, basis, "full", order=order, wave_vector=Q, memory=memory)


class Theory:
    """The equations of one Hamiltonian and basis, for any values and sizes. `derive` makes one.

    `M`, `I`, `P` and `B` refer to `basis`: the operators as typed, less the `redundant` ones. `closure` lists the
    averages and their rules, and `source` is the numpy module that `solve` runs.
    """

    held_field: float | None = None  # the strength at which the ordering field stays, instead of fading

    def __init__(
        self,
        H: Expression,
        basis: Iterable[Expression],
        projection: str,
        P: Mapping[tuple[Expression, Expression], Operator] | None,
        max_terms: int | None = None,
        **more: Any,
    ) -> None:
        self.arguments: dict[str, Any] = {"H": H, "basis": basis, "projection": projection, "P": P}
        self.arguments |= {"max_terms": max_terms, **more}
        self._max_terms = max_terms
        with self._limit():
            self._request = request = Request.of(H, basis, projection, P, **more)
            self.derivation = (Derivation if request.species == "fermion" else EvenDerivation)(request)
        self._variants: dict[frozenset[Mode], Derivation] = {frozenset(): self.derivation}
        self.H, self.operators, self.projection = request.H, request.operators, projection
        self.order, self.replacements = request.order or None, request.replacements
        self.record = self.derivation.record
        self.source, self.reach = self.record.source, self.derivation.reach

    def _limit(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._max_terms is None else term_limit(self._max_terms)

    def __repr__(self) -> str:
        return (
            f"Theory({len(self.record.families)} families in {len(self.record.blocks)} blocks, "
            f"{self.projection} projection, {len(self.record.equations)} averages)"
        )

    @property
    def closure(self) -> Rules:
        return self.derivation.rules

    @property
    def basis(self) -> list[Expression]:
        return list(itertools.compress(self.operators, self.derivation.kept))

    @property
    def redundant(self) -> list[Expression]:
        return [operator for operator, kept in zip(self.operators, self.derivation.kept, strict=True) if not kept]

    def _matrix(self, name: str) -> BlockMatrix:
        typed = self.derivation.typed
        blocks = self.derivation.symmetry.blocks(typed.rows)
        return BlockMatrix(
            name, typed.rows, typed.columns, blocks, functools.partial(typed.shown, name), typed.legend()
        )

    @functools.cached_property
    def M(self) -> BlockMatrix:
        return self._matrix("M")

    @functools.cached_property
    def I(self) -> BlockMatrix:  # noqa: E743
        return self._matrix("I")

    @functools.cached_property
    def P(self) -> BlockMatrix:
        return self._matrix("P")

    @functools.cached_property
    def B(self) -> Remainders:
        typed = self.derivation.typed
        return Remainders(typed.rows, [typed.B(g) for g in range(len(typed.rows))], typed.legend())

    def _derivation_at(self, values: Values, sizes: Sizes) -> Derivation:
        """A mode whose interaction is zero at these values closes the averages as if H had no such term."""
        if (idle := self.derivation.interactions.idle_at(values, sizes)) not in self._variants:
            with self._limit():
                self._variants[idle] = Derivation(self._request, idle)
        return self._variants[idle]

    def _order(self) -> tuple[Expression | None, tuple | None]:
        Q = self.arguments.get("wave_vector")
        return self.arguments.get("order"), None if Q is None else tuple(np.ravel(Q))

    def with_basis(self, basis: Iterable[Expression], memory: bool) -> Theory:
        theory = copy.copy(_full(self.arguments["H"], tuple(basis), *self._order(), True))
        if not memory:  # the equations are the same
            theory.arguments = theory.arguments | {"memory": None}
            theory.record = replace(theory.record, memory=None)
        return theory

    def in_mean_field(self, ordered: bool) -> Theory:
        singles = tuple(x for x in self.arguments["basis"] if degree(x) == 1)
        return _full(self.arguments["H"], singles, *(self._order() if ordered else (None, None)), False)

    def held(self, field: float) -> Theory:
        theory = copy.copy(self)
        theory.held_field = field
        return theory

    @functools.cached_property
    def scaled(self) -> tuple[Theory, str, Expression]:
        """The theory with a factor before the interaction W, the factor's name, and W."""
        H, name = self.arguments["H"], unused("coupling", self.record.parameters.kinds)
        W = from_weyl(to_weyl(H).where(lambda term: term.degree > 2))
        return Theory(**self.arguments | {"H": H + (tensors([name], real=True) - 1) * W}), name, W

    def thermodynamics(self, solution: Solution) -> Thermodynamics:
        return thermodynamics(solution)

    def references(self, solution: Solution, fix: Fix) -> Iterable[Reference]:
        return references(solution, fix)

    def first_guess(self, T: float) -> float:
        """Of a parameter in `fix`. At zero, spins would have no field and bosons no gap."""
        return {"fermion": 0.0, "spin": T, "boson": -T}[self.record.species]

    def _check_grid(self, sizes: Mapping[str, int] | None, kpoints: int | None, accuracy: float | None) -> int | None:
        if not (cell := self._request.cell):
            if kpoints is not None or accuracy is not None:
                raise InputError("kpoints and accuracy are for the grid of a lattice, but H has no opalg.sites.")
        elif isinstance(sizes, Mapping) and plain_name(cell.over) in sizes:
            raise InputError(
                "This theory is for the infinite lattice, so its sites have no size. kpoints=n gives the k-points of "
                "a periodic cluster with n sites in each direction, and pta.compare solves a basis on a small one."
            )
        elif kpoints is not None and accuracy is not None:
            raise InputError("kpoints fixes the grid, and accuracy refines it. Give one of the two.")
        return None if kpoints is None else check_number("kpoints", kpoints, whole=True)

    def solve(
        self,
        values: Given,
        T: float,
        *,
        sizes: Mapping[str, int] | None = None,
        fix: Fix | None = None,
        kpoints: int | None = None,
        accuracy: float | None = None,
        tolerance: float = 1e-10,
        mixing: float = 0.5,
        depth: int = 8,
        max_steps: int | None = None,
        start: StartLike | None = None,
        floor: float | None = None,
        check: bool = True,
        max_memory: float = 8e9,
        progress: bool | None = None,
        distribution: Distribution | None = None,
    ) -> Solution:
        """Iterate L U = I U Λ and the closure until no average changes by more than `tolerance`.

        The result is the fixed point that damped iteration reaches from infinite temperature, or from `start`. If
        there is none, a `ConvergenceError` carries the last state. `derive` has an example.

        :param values: Maps each parameter, or its name, to a number or to an array with axes as indexed, UP first.
        :param T: The temperature, above zero.
        :param sizes: The lengths of the ranges that no shape fixes.
        :param fix: `{"mu": (n, 0.4)}` adjusts mu until <n>, as a mean over its free indices, is 0.4. The solution's
            `values` has the mu that was found. In a gap it is the middle.
        :param kpoints: On an infinite lattice, fixes the size of the grid in each direction.
        :param accuracy: Otherwise the grid is refined until the averages are this good, by default 1e-6.
        :param tolerance: The largest change of an average in the last step.
        :param mixing: The share of its change that each step takes.
        :param depth: The steps that Anderson's acceleration remembers. 0 turns it off.
        :param max_steps: Limits each attempt: by default to 400 steps, or to 30,000 with `depth=0`.
        :param start: An earlier result, or its `averages`.
        :param floor: Fixes the ε that keeps I positive, which otherwise follows from I.
        :param check: Whether the solution's `warnings` are raised, each as an `AccuracyWarning`. If not, they are
            worked out only when they are read.
        :param max_memory: In bytes. A larger problem raises a `LimitError` before it begins.
        :param progress: Whether to show a bar. By default only long work at a terminal or in a notebook does.
        :param distribution: Internal. `Model.solve` makes one from the potentials and temperatures of its leads.
        """
        T, begin = check_temperature(T), as_start(start)
        if distribution:
            distribution.check(self.record, T)
        settings = Iteration(
            check_number("tolerance", tolerance),
            check_number("mixing", mixing, 1),
            depth and check_number("depth", depth, whole=True),
            None if max_steps is None else check_number("max_steps", max_steps, whole=True),
            None if floor is None else check_number("floor", floor),
            verify=check or begin is None,
        )
        constraints = [] if fix is None else check_constraints(fix, self.record.parameters)
        guesses = {constraint.name: self.first_guess(T) for constraint in constraints}
        kpoints, cell = self._check_grid(sizes, kpoints, accuracy), self._request.cell
        if cell:  # a filling is a mean over the sublattices too
            constraints = [x._replace(operator=cell.summed(x.operator)) for x in constraints]
        operators = [constraint.operator for constraint in constraints]
        arrays, known = bind(self.record.parameters, guesses | by_name(values), sizes, operators)
        check_digits([self.H, *self.operators], arrays, known)
        points = equal_points(self.record, arrays, known)
        driver = Driver(self, self._derivation_at, arrays, known, T, max_memory, kpoints, distribution, points)
        with step_counter("solving", progress) as count:
            arguments = (begin, constraints, settings, lambda residual: count(f"residual {residual:.1e}"))
            if cell and kpoints is None:
                solution = driver.refine(*arguments, check_number("accuracy", 1e-6 if accuracy is None else accuracy))
            else:
                solution = driver.solve(*arguments)
        solution.fix = by_name(fix) if fix else None
        for text in solution.warnings if check else ():
            warn(text)
        return solution

    def critical_temperature(self, values: Given, *, lowest: float | None = None, **options: Any) -> Measured:
        """The temperature at which the order of `order=` sets in, as a number with its own `error` and `method`.

        The search cools from the largest coefficient of H down to `lowest`, by default a thousandth of that, until it
        finds order. It then heats that state, and extrapolates the square of the order to zero. At a transition of
        first order it warns, and returns where the free energies meet. `values` and `options` are those of `solve`.

        >>> from models import lattices
        >>> theory = lattices.square.theory("hartree_fock_neel")
        >>> print(f"{theory.critical_temperature({'t': 0, 'U': 4, 'mu': 2}):.4f}")
        1.0000
        """
        if not self.order:
            raise InputError("A critical temperature is that of an order. Give pta.derive one as order=.")
        for name in options.keys() - (set(inspect.signature(self.solve).parameters) - {"values", "T", "start"}):
            raise InputError(f"critical_temperature has no option {name!r}. It takes those of solve, but T and start.")
        guesses = dict.fromkeys(by_name(options.get("fix") or {}), 0.0)
        bound = self.record.parameters.bind(guesses | by_name(values), options.get("sizes") or {})
        start = max((abs(x) for word, x in in_numbers(self.H, *bound).items() if word.degree), default=1.0)
        lowest = start / 1000 if lowest is None else check_number("lowest", lowest)
        return Search(self, by_name(values), options).run(max(start, lowest), lowest)

    def restore(
        self,
        values: Given,
        T: float,
        averages: Mapping[str, ArrayLike],
        *,
        sizes: Mapping[str, int] | None = None,
        floor: float,
        kpoints: int | None = None,
        max_memory: float = 8e9,
        hold: bool = False,
        coarse: Solution | None = None,
        distribution: Distribution | None = None,
    ) -> Solution:
        """A solution from what was stored of it, by one step from these averages. Its `residual` says how they fit.

        With `balance`, that step first needs an iteration. `hold` spares it, and keeps each <[O†, O]> as given.
        Averages that belong to a `coarse` solution on other levels are taken as they are, with no step.
        """
        arrays, known = self.record.parameters.bind(values, sizes or {})
        T, kpoints = check_temperature(T), self._check_grid(sizes, kpoints, None)
        arrays = by_name(values) | arrays
        driver = Driver(self, self._derivation_at, arrays, known, T, max_memory, kpoints, distribution)
        start, fixed = Start(averages), Floor(floor, floor)
        return driver.carry(start, fixed, coarse) if coarse else driver.restore(start, fixed, hold)
