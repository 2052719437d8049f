"""From a Hamiltonian and a basis to a theory, and from a theory to a solution."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from opalg import Expression, InputError, Sum, term_limit
from opalg.codegen import load
from opalg.errors import suggestion
from opalg.values import Parameters, Sizes, Values, check_memory

from .checks import bind, check_fermions, check_number, check_problem, check_temperature, with_spins_written_out
from .derivation.basis import working_basis
from .derivation.closure import Closure, Equation
from .derivation.display import BlockMatrix, Remainders, Rules
from .derivation.families import Family, IndexNames, Indices, rename
from .derivation.generate import Entry, Generator
from .derivation.matrices import Matrices
from .derivation.symmetry import Symmetry, all_real
from .derivation.typed import TypedSpan, independent
from .errors import ConvergenceError
from .progress import step_counter
from .results.solution import Solution
from .solving.block import TINY_FLOOR
from .solving.closed import Leaks, solve_closed
from .solving.mixing import Mixer
from .solving.problem import Problem, State

FLOORS, LARGE_BASIS_FLOORS = (TINY_FLOOR, 0.003, 0.03), (0.01, 0.03, 0.1)
_PATIENCE = 30  # steps without halving the residual, before the next floor is tried


def derive(
    H: Any,
    basis: Iterable[Any],
    projection: str = "partial",
    *,
    P: Mapping[tuple[Expression, Expression], Any] | None = None,
    max_terms: int | None = None,
) -> Theory:
    """Work out [A_j, H] = Σ_i M_ij A_i + B_j, I_ij = <{A_i†, A_j}>, P_ij = <{A_i†, B_j}> and the closure.

    `basis` lists odd operators, each a family over its free indices. `projection` is "partial", which needs only I
    and M, or "full", which takes the Hermitian part of I M + P. With "full", `P` may map pairs (row, column) of basis
    operators to expressions in averages, which replace those blocks. `max_terms` limits each symbolic step.

    >>> from opalg import DOWN, UP, fermions, tensors
    >>> d, (e, U) = fermions("d"), tensors("e U", real=True)
    >>> n = {s: d[s].dag() * d[s] for s in (UP, DOWN)}
    >>> theory = derive(e * (n[UP] + n[DOWN]) + U * n[UP] * n[DOWN], [A for s in n for A in (d[s], n[-s] * d[s])])
    >>> theory.M[1, 1], theory.I[0, 1]
    (U + e, <d†[↓] d[↓]>)
    >>> print(theory.solve({"e": -1, "U": 2}, T=1).average(n[UP] * n[DOWN]).round(6))
    0.134471
    """
    if max_terms is None:
        return Theory(H, basis, projection, P)
    with term_limit(max_terms):
        return Theory(H, basis, projection, P)


class Theory:
    """The equations of one Hamiltonian and basis, for any values and sizes. `derive` makes one.

    `M`, `I`, `P` and `B` refer to `basis`: the operators as typed, less the `redundant` ones. `closure` lists the
    averages and their rules, and `source` is the numpy module that `solve` runs.
    """

    def __init__(self, H: Any, basis: Iterable[Any], projection: str, P: Mapping[Any, Any] | None) -> None:
        if projection not in ("partial", "full"):
            hint = suggestion(str(projection), ("partial", "full"))
            raise InputError(f'projection is "partial" or "full", not {projection!r}.{hint}')
        if P is not None and not (isinstance(P, Mapping) and (projection == "full" or not P)):
            raise InputError('P maps pairs of basis operators to expressions, and needs projection="full".')
        self.projection = projection
        self._H, self._operators, self._spin_ranges = check_problem(H, basis)
        values = [check_fermions(value, "A block of P") for value in (P or {}).values()]
        self._replacements = dict(zip(P or {}, with_spins_written_out(values, self._spin_ranges), strict=True))
        inputs = [*self._operators, self._H, *self._replacements.values()]
        self._parameters, self._names = Parameters(inputs), IndexNames(inputs)
        self._symmetry = Symmetry(self._H, self._operators)
        self._symmetry.real &= all_real(values)
        self._span, self._blocks = working_basis(
            self._H, self._operators, self._symmetry, self._names, self._parameters.kinds
        )
        self._closure = Closure(self._span, self._blocks, self._symmetry, self._names)
        self._leaks = Leaks(self._H, self._span)
        self._generate(inputs)
        self._observables: dict[tuple, tuple[Any, list[Equation]]] = {}

    def _generate(self, inputs: Sequence[Expression]) -> None:
        matrices = Matrices(self._H, self._span, self._closure, self._names)
        pairs = [pair for block in self._blocks for pair in itertools.product(block, block)]
        if self._replacements:
            self._carry_replacements(matrices)

        def table(entry: Any, chosen: Iterable[tuple[int, int]]) -> dict[tuple[int, int], Entry]:
            shown = {pair: entry(*pair) for pair in chosen}
            return {pair: Entry(x, self._closure.as_tensors(x), matrices.indices(*pair)) for pair, x in shown.items()}

        M, I = table(matrices.M, pairs), table(matrices.I, [(f, g) for f, g in pairs if f <= g])
        P = table(matrices.P, pairs) if self.projection == "full" else None
        self._equations = self._closure.equations(entry.value for entry in (*I.values(), *(P or {}).values()))
        self.closure = Rules([*(equation.rule for equation in self._equations), *self._closure.factorised.values()])
        scalars = [coefficient for x in inputs for coefficient in x.term_map.values()]
        self._generator = Generator(self._span, self._blocks, self._names, scalars)
        self.source = self._generator.theory(M, I, P, self._equations)

    def _carry_replacements(self, working: Matrices) -> None:
        """P is sesquilinear in the basis, so a change to a typed block spreads to the families that contain it."""
        typed = self._typed
        if typed.span.metrics:
            raise InputError("Blocks of P can be replaced only in a basis without sums or tensors. Leave P out.")
        rows, columns = ([typed.span.project(x.operator) for x in side] for side in (working.rows, working.columns))
        block_of = {f: block for block in self._blocks for f in block}
        for (i, j), entry in typed.replaced.items():
            left, right = typed.rows[i].scratch("left"), typed.rows[j].scratch("right")
            change = rename(entry - typed.exact_P(i, j), typed.indices(i, j), left + right)
            for (f, row), (g, column) in itertools.product(enumerate(rows), enumerate(columns)):
                if i in row.coefficients and j in column.coefficients:
                    weight = typed.span.coefficient(row, i, left).dag() * typed.span.coefficient(column, j, right)
                    working.replaced[f, g] = working.P(f, g) + Sum(weight * change, *left, *right)
        if any(entry and g not in block_of[f] for (f, g), entry in working.replaced.items()):
            raise InputError("A block of P joins operators of different conserved charge, so it must stay zero.")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_module"} | {"_observables": {}}

    def __repr__(self) -> str:
        return (
            f"Theory({len(self._span.families)} families in {len(self._blocks)} blocks, "
            f"{self.projection} projection, {len(self._equations)} averages)"
        )

    @functools.cached_property
    def _module(self) -> Any:
        return load(self.source)

    @functools.cached_property
    def _kept(self) -> list[bool]:
        return independent(self._operators, self._names, self._parameters.kinds)

    @property
    def basis(self) -> list[Expression]:
        return list(itertools.compress(self._operators, self._kept))

    @property
    def redundant(self) -> list[Expression]:
        return [operator for operator, kept in zip(self._operators, self._kept, strict=True) if not kept]

    @functools.cached_property
    def _typed(self) -> Matrices:
        span = TypedSpan(self.basis, self._names, self._parameters.kinds)
        matrices = Matrices(self._H, span, self._closure, self._names)
        matrices.replace(self._replacements)
        return matrices

    def _matrix(self, name: str) -> BlockMatrix:
        typed = self._typed
        blocks = self._symmetry.blocks(typed.rows)
        return BlockMatrix(name, typed.rows, typed.columns, blocks, getattr(typed, name), typed.legend())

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
        typed = self._typed
        return Remainders(typed.rows, [typed.B(g) for g in range(len(typed.rows))], typed.legend())

    def _observable_module(self, scalars: tuple[tuple[Expression, Indices], ...]) -> tuple[Any, list[Equation]]:
        """Code for these scalars over these axes, and the averages that they need beyond the theory's own."""
        if scalars not in self._observables:
            entries = [Entry(x, self._closure.as_tensors(x), axes) for x, axes in scalars]
            known = {equation.name for equation in self._equations}
            new = [e for e in self._closure.equations(entry.value for entry in entries) if e.name not in known]
            if len(self._observables) >= 256:
                self._observables.clear()
            self._observables[scalars] = load(self._generator.observables(entries, new, self._equations)), new
        return self._observables[scalars]

    def _block_sizes(self, sizes: Sizes) -> list[int]:
        return [sum(self._span.families[f].size(sizes) for f in block) for block in self._blocks]

    def _own_energies(self, values: Values, sizes: Sizes) -> list[tuple[Family, Any]]:
        """Each family, and its diagonal of M."""
        values = self._module.with_metrics(values, sizes) if self._span.metrics else values
        diagonal = np.concatenate([M.diagonal().real for M in self._module.matrix_M(values, sizes)])
        stops = np.cumsum([family.size(sizes) for family in self._span.families])
        return list(zip(self._span.families, np.split(diagonal, stops[:-1]), strict=True))

    def _check_memory(self, sizes: Sizes, is_complex: bool, depth: int, max_memory: float) -> None:
        """At the peak of a step there are the matrices that last, the eigensolver's work, and the mixer's history."""
        rows = self._block_sizes(sizes)
        stored = sum(math.prod(sizes[index.over] for index in equation.indices) for equation in self._equations)
        entries = (8 + (self.projection == "full")) * sum(n * n for n in rows) + 6 * max(rows) ** 2
        needed = (16 if is_complex or self._generator.complex else 8) * (entries + (2 * depth + 8) * stored)
        what = f"A basis with {max(rows):,} operators in one block"
        check_memory(needed, max_memory, what, "Use fewer levels or sites, or a smaller basis")

    def solve(
        self,
        values: Mapping[Any, Any],
        T: float,
        *,
        sizes: Mapping[str, int] | None = None,
        tolerance: float = 1e-10,
        mixing: float = 0.5,
        depth: int = 8,
        max_steps: int = 200,
        start: Solution | Mapping[str, Any] | None = None,
        floor: float | None = None,
        max_memory: float = 8e9,
        progress: bool | None = None,
    ) -> Solution:
        """Iterate L U = I U Λ and the closure until no average changes by more than `tolerance`.

        `values` maps each parameter, or its name, to a number or to an array with axes as indexed, UP first. `sizes`
        gives the ranges that no shape fixes. Anderson mixing has the weight `mixing` and remembers `depth` steps.
        `start` is an earlier solution or its `averages`. `floor` is the ε that keeps I positive; by default the
        smallest of a few that converges is used, each for up to `max_steps` steps, and plain mixing for twice as many
        if none does. `max_memory` is in bytes.

        Raises `ConvergenceError`, which carries the last state. `derive` has an example.
        """
        T, tolerance = check_temperature(T), check_number("tolerance", tolerance)
        mixing, max_steps = check_number("mixing", mixing, 1), check_number("max_steps", max_steps, whole=True)
        depth = depth and check_number("depth", depth, whole=True)
        if not (start is None or isinstance(start, Solution | Mapping)):
            raise InputError(f"start must be a solution or its averages, not a {type(start).__name__}.")
        arrays, known = bind(self._parameters, values, sizes)
        is_complex = any(arrays[name].dtype == complex for name in self._parameters.kinds)
        self._check_memory(known, is_complex, depth, max_memory)
        problem = Problem(self, {name: arrays[name] for name in self._parameters.kinds}, known, T)
        first = problem.start_from(start.averages if isinstance(start, Solution) else start)
        closed = bool(first) and not self._replacements and self._leaks.vanish(problem.values, known)
        floors = (check_number("floor", floor),) if floor is not None else FLOORS if closed else self._floors()
        steps, state = 0, None
        with step_counter("solving", progress) as count:

            def report(state: State) -> None:
                nonlocal steps
                steps += 1
                count(f"residual {state.residual:.1e}")

            def iterate(averages: Mapping[str, Any], floor: float, patience: float) -> State | None:
                return problem.iterate(Mixer(averages, mixing, depth), floor, tolerance, max_steps, patience, report)

            if closed:
                first, spread = solve_closed(problem, first, max_steps, depth, report)
                if spread > max(1000 * tolerance, 1e-7):
                    last = problem.iterate(Mixer(first, mixing, depth), floors[0], tolerance, 1, 1, report)
                    raise ConvergenceError(
                        f"The iteration did not converge to one state: two starts end {spread:.1e} apart. Far below a "
                        "charge gap, the equations of motion of an isolated system do not fix the weights of its "
                        "states. Use a higher T, more max_steps, or pta.exact.",
                        last and Solution(problem, last, steps, False, arrays, max_memory),
                    )

            def attempts() -> Iterator[tuple[Mapping[str, Any], float]]:
                yield from ((first, value) for value in floors)
                # Anderson mixing can sit in a dip of the residual that is no solution. Plain mixing creeps through.
                if depth and max_steps > _PATIENCE:
                    mixer = Mixer(first, mixing, 0)
                    plain = problem.iterate(mixer, floors[-1], 1e-4, 2 * max_steps, math.inf, report)
                    yield from [(plain.given, floors[-1])] if plain else []

            for averages, value in attempts():
                state = iterate(averages, value, math.inf if value == floors[-1] else _PATIENCE) or state
                if not (state and state.residual <= tolerance):
                    continue
                # A floor shifts the result, so it goes again if it was needed only on the way here.
                raised = floor is None and value > TINY_FLOOR
                if raised and (floors[0] == TINY_FLOOR or problem.lowest_eigenvalue(state.given) > value / 10):
                    exact = iterate(state.averages, TINY_FLOOR, _PATIENCE)
                    state = exact if exact and exact.residual <= tolerance else state
                return Solution(problem, state, steps, True, arrays, max_memory)
        residual = f"the residual is {state.residual:.1e}, above {tolerance:g}" if state else "the first step failed"
        raise ConvergenceError(
            f"The iteration did not converge: after {steps} steps {residual}. Try a larger floor, a smaller mixing, "
            "more max_steps, or a start from a solution at a higher T.",
            state and Solution(problem, state, steps, False, arrays, max_memory),
        )

    @property
    def _most_indices(self) -> int:
        return max(len(family.indices) for family in self._span.families)

    def _floors(self) -> tuple[float, ...]:
        # With two or more free indices in a family, I stays indefinite at the solution and a small floor stalls.
        return LARGE_BASIS_FLOORS if self._most_indices > 1 else FLOORS
