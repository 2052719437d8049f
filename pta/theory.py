"""From a Hamiltonian and a basis to a theory, and from a theory to a solution."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from opalg import Expression, InputError, term_limit
from opalg.core import Mode
from opalg.numeric import Sizes, Values, by_name, check_digits, plain_name

from .checks import bind, check_number, check_temperature
from .constraints import check_constraints
from .derivation.derivation import Derivation
from .derivation.display import BlockMatrix, Remainders, Rules
from .derivation.request import Request
from .driver import Driver
from .errors import warn
from .progress import step_counter
from .results.solution import Solution
from .solving.mixing import Lead
from .solving.solver import Settings


def derive(
    H: Any,
    basis: Iterable[Any],
    projection: str = "partial",
    *,
    P: Mapping[tuple[Expression, Expression], Any] | None = None,
    order: Any = None,
    wave_vector: Any = None,
    reach: int | None = None,
    balance: Iterable[Expression] | None = None,
    max_terms: int | None = None,
) -> Theory:
    """Work out [A_j, H] = Σ_i M_ij A_i + B_j, I_ij = <{A_i†, A_j}>, P_ij = <{A_i†, B_j}> and the closure.

    `basis` lists odd operators, each a family over its free indices. `projection` is "partial", which needs only I
    and M, or "full", which takes the Hermitian part of I M + P. With "full", `P` may map pairs (row, column) of basis
    operators to expressions in averages, which replace those blocks. `order` is a Hermitian operator: the solver adds
    -h `order` to H and takes h to zero, which finds the state that orders along it. `max_terms` limits each
    symbolic step.

    `balance` lists flips O, such as d†↓ d↑, whose own detailed balance then helps to fix <[O†, O]>. That polarises a
    nearly free moment, which the odd basis alone does far too little. It is not for infinite lattices.

    With `opalg.sites` the lattice is infinite. Then `order` is multiplied by cos(`wave_vector` · i), and an average
    that is wider than `reach` bonds is factorised: by default the widest in I and P, or 2 if that is more.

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
    return Theory(
        H, basis, projection, P, max_terms, order=order, wave_vector=wave_vector, reach=reach, balance=balance
    )


class Theory:
    """The equations of one Hamiltonian and basis, for any values and sizes. `derive` makes one.

    `M`, `I`, `P` and `B` refer to `basis`: the operators as typed, less the `redundant` ones. `closure` lists the
    averages and their rules, and `source` is the numpy module that `solve` runs.
    """

    def __init__(self, H: Any, basis: Any, projection: str, P: Any, max_terms: int | None = None, **more: Any) -> None:
        self.arguments = {"H": H, "basis": basis, "projection": projection, "P": P, "max_terms": max_terms} | more
        self._max_terms = max_terms
        with self._limit():
            self._request = request = Request.of(H, basis, projection, P, **more)
            self._derivation = Derivation(request)
        self._variants: dict[frozenset[Mode], Derivation] = {frozenset(): self._derivation}
        self.H, self.operators, self.projection = request.H, request.operators, projection
        self.order, self.replacements = request.order or None, request.replacements
        self.record = self._derivation.record
        self.source, self.reach = self.record.source, self._derivation.reach

    def _limit(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._max_terms is None else term_limit(self._max_terms)

    def __repr__(self) -> str:
        return (
            f"Theory({len(self.record.families)} families in {len(self.record.blocks)} blocks, "
            f"{self.projection} projection, {len(self.record.equations)} averages)"
        )

    @property
    def closure(self) -> Rules:
        return self._derivation.rules

    @property
    def basis(self) -> list[Expression]:
        return list(itertools.compress(self.operators, self._derivation.kept))

    @property
    def redundant(self) -> list[Expression]:
        return [operator for operator, kept in zip(self.operators, self._derivation.kept, strict=True) if not kept]

    def _matrix(self, name: str) -> BlockMatrix:
        typed = self._derivation.typed
        blocks = self._derivation.symmetry.blocks(typed.rows)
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
        typed = self._derivation.typed
        return Remainders(typed.rows, [typed.B(g) for g in range(len(typed.rows))], typed.legend())

    def _derivation_at(self, values: Values, sizes: Sizes) -> Derivation:
        """A mode whose interaction is zero at these values closes the averages as if H had no such term."""
        if (idle := self._derivation.interactions.idle_at(values, sizes)) not in self._variants:
            with self._limit():
                self._variants[idle] = Derivation(self._request, idle)
        return self._variants[idle]

    def _check_grid(self, sizes: Any, kpoints: Any, accuracy: Any) -> int | None:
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
        values: Mapping[Any, Any],
        T: float,
        *,
        sizes: Mapping[str, int] | None = None,
        fix: Mapping[Any, tuple[Any, float]] | None = None,
        kpoints: int | None = None,
        accuracy: float | None = None,
        tolerance: float = 1e-10,
        mixing: float = 0.5,
        depth: int = 8,
        max_steps: int | None = None,
        start: Solution | Mapping[str, Any] | None = None,
        floor: float | None = None,
        check: bool = True,
        max_memory: float = 8e9,
        progress: bool | None = None,
    ) -> Solution:
        """Iterate L U = I U Λ and the closure until no average changes by more than `tolerance`.

        `values` maps each parameter, or its name, to a number or to an array with axes as indexed, UP first. `sizes`
        gives the ranges that no shape fixes. `fix={"mu": (n, 0.4)}` adjusts mu until <n>, as a mean over its free
        indices, is 0.4; the solution's `values` has the mu that was found. On a lattice, the grid of k-points is
        refined until the averages are good to `accuracy` (1e-6), unless `kpoints` fixes its size in each direction.

        The result is the fixed point that damped iteration reaches from infinite temperature, or from `start`, which
        is an earlier solution or its `averages`. Each step takes the share `mixing` of the change, and Anderson mixing
        over `depth` steps speeds that up. `max_steps` limits each attempt: by default to 400 steps, or to 30,000 with
        `depth=0`. `floor` fixes the ε that keeps I positive, which otherwise follows from I. `max_memory` is in bytes.

        Each of the solution's `warnings` is raised as an `AccuracyWarning`. With `check=False` they are neither raised
        nor worked out, until they are read. Raises `ConvergenceError`, which carries the last state. `derive` has an
        example.
        """
        T, averages = check_temperature(T), getattr(start, "averages", start)
        if not (averages is None or isinstance(averages, Mapping)):
            raise InputError(f"start must be a solution or its averages, not a {type(start).__name__}.")
        settings = Settings(
            check_number("tolerance", tolerance),
            check_number("mixing", mixing, 1),
            depth and check_number("depth", depth, whole=True),
            None if max_steps is None else check_number("max_steps", max_steps, whole=True),
            None if floor is None else check_number("floor", floor),
            verify=check or averages is None,
            lead=start if isinstance(start, Lead) else None,
        )
        constraints = [] if fix is None else check_constraints(fix, self.record.parameters)
        guesses = {constraint.name: 0.0 for constraint in constraints}
        kpoints, cell = self._check_grid(sizes, kpoints, accuracy), self._request.cell
        if cell:  # a filling is a mean over the sublattices too
            constraints = [x._replace(operator=cell.summed(x.operator)) for x in constraints]
        operators = [constraint.operator for constraint in constraints]
        arrays, known = bind(self.record.parameters, guesses | by_name(values), sizes, operators)
        check_digits([self.H, *self.operators], arrays, known)
        driver = Driver(self, self._derivation_at, arrays, known, T, max_memory, kpoints)
        with step_counter("solving", progress) as count:
            arguments = (averages, constraints, settings, lambda residual: count(f"residual {residual:.1e}"))
            if cell and kpoints is None:
                solution = driver.refine(*arguments, check_number("accuracy", 1e-6 if accuracy is None else accuracy))
            else:
                solution = driver.solve(*arguments)
        for text in solution.warnings if check else ():
            warn(text)
        return solution

    def restore(
        self,
        values: Mapping[Any, Any],
        T: float,
        averages: Mapping[str, Any],
        *,
        sizes: Mapping[str, int] | None = None,
        floor: float,
        kpoints: int | None = None,
        max_memory: float = 8e9,
        hold: bool = False,
        coarse: Solution | None = None,
    ) -> Solution:
        """A solution from what was stored of it, by one step from these averages. Its `residual` says how they fit.

        With `balance`, that step first needs an iteration. `hold` spares it, and keeps each <[O†, O]> as given.
        Averages that were carried over from a `coarse` solution are taken as they are, with its floor and residual.
        """
        arrays, known = self.record.parameters.bind(values, sizes or {})
        T, kpoints = check_temperature(T), self._check_grid(sizes, kpoints, None)
        driver = Driver(self, self._derivation_at, by_name(values) | arrays, known, T, max_memory, kpoints)
        return driver.carry(averages, coarse) if coarse else driver.restore(averages, floor, hold)
