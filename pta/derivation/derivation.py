"""The symbolic work for one Hamiltonian and basis: from the span to the source text."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import Any

from opalg import Expression, InputError, Sum, tensors
from opalg.codegen import load
from opalg.terms import Mode
from opalg.values import Parameters

from .basis import working_basis
from .closure import Closure, Equation
from .display import Rules
from .families import IndexNames, Indices, rename
from .generate import Entry, Generator
from .interactions import Interactions
from .leaks import Leaks
from .matrices import Matrices
from .record import Record
from .request import Request
from .symmetry import Symmetry, all_real
from .typed import TypedSpan, independent

Scalars = tuple[tuple[Expression, Indices], ...]


class Derivation:
    """`record` is all that the solver needs. The rest serves results, which close further averages on demand."""

    def __init__(self, request: Request, idle: frozenset[Mode] = frozenset()) -> None:
        """`idle` lists modes that H has in an interaction, but whose interaction may vanish at the values."""
        self.request, self.spin_ranges, operators = request, request.spin_ranges, request.operators
        inputs = [*operators, request.H, *request.replacements.values(), request.order]
        self.parameters, self.names = Parameters(inputs), IndexNames(inputs)
        self._field = "order_field"
        while self._field in self.parameters.kinds:
            self._field += "_"
        self.H = H = request.H - tensors([self._field], real=True) * request.order
        self._taken = {*self.parameters.kinds, self._field}
        self.symmetry = Symmetry(H, operators)
        self.symmetry.real &= all_real(request.replacements.values())
        self.span, self.blocks = working_basis(H, operators, self.symmetry, self.names, self._taken)
        self.interactions = Interactions(H, self.symmetry.modes, idle)
        self.closure = Closure(self.span, self.blocks, self.symmetry, self.interactions, self.names)
        self.leaks = Leaks(H, self.span)
        scalars = [coefficient for x in inputs for coefficient in x.term_map.values()]
        self._generator = Generator(self.span, self.blocks, self.interactions, self.names, scalars)
        self._observables: dict[Scalars, tuple[Any, list[Equation]]] = {}
        self.record = self._generate(request.projection)
        self.rules = Rules([*(equation.rule for equation in self.record.equations), *self.closure.factorised.values()])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_observables": {}}

    def _generate(self, projection: str) -> Record:
        matrices = Matrices(self.H, self.span, self.closure, self.names)
        pairs = [pair for block in self.blocks for pair in itertools.product(block, block)]
        upper = [(f, g) for f, g in pairs if f <= g]
        if self.request.replacements:
            self._carry_replacements(matrices)

        def table(entry: Any, chosen: Iterable[tuple[int, int]]) -> dict[tuple[int, int], Entry]:
            shown = {pair: entry(*pair) for pair in chosen}
            return {pair: Entry(x, self.closure.as_tensors(x), matrices.indices(*pair)) for pair, x in shown.items()}

        tables = {"M": table(matrices.M, pairs), "I": table(matrices.I, upper)}
        tables |= {"P": table(matrices.P, pairs)} if projection == "full" else {"K": table(matrices.K, upper)}
        equations = self.closure.equations(entry.value for table in tables.values() for entry in table.values())
        return Record(
            self._generator.theory(tables, equations),
            tuple(self.span.families),
            tuple(map(tuple, self.blocks)),
            tuple(equations),
            self.parameters,
            projection,
            self._generator.complex,
            self._field if self.request.order else None,
        )

    def _carry_replacements(self, working: Matrices) -> None:
        """P is sesquilinear in the basis, so a change to a typed block spreads to the families that contain it."""
        typed = self.typed
        if typed.span.metrics:
            raise InputError("Blocks of P can be replaced only in a basis without sums or tensors. Leave P out.")
        rows, columns = ([typed.span.project(x.operator) for x in side] for side in (working.rows, working.columns))
        block_of = {f: block for block in self.blocks for f in block}
        for (i, j), entry in typed.replaced.items():
            left, right = typed.rows[i].scratch("left"), typed.rows[j].scratch("right")
            change = rename(entry - typed.exact_P(i, j), typed.indices(i, j), left + right)
            for (f, row), (g, column) in itertools.product(enumerate(rows), enumerate(columns)):
                if i in row.coefficients and j in column.coefficients:
                    weight = typed.span.coefficient(row, i, left).dag() * typed.span.coefficient(column, j, right)
                    working.replaced[f, g] = working.P(f, g) + Sum(weight * change, *left, *right)
        if any(entry and g not in block_of[f] for (f, g), entry in working.replaced.items()):
            raise InputError("A block of P joins operators of different conserved charge, so it must stay zero.")

    @functools.cached_property
    def kept(self) -> list[bool]:
        """Whether each typed operator is independent of the others."""
        return independent(self.request.operators, self.names, self._taken)

    @functools.cached_property
    def typed(self) -> Matrices:
        """The matrices in the basis as it was typed."""
        span = TypedSpan(list(itertools.compress(self.request.operators, self.kept)), self.names, self._taken)
        matrices = Matrices(self.request.H, span, self.closure, self.names)
        matrices.replace(self.request.replacements)
        return matrices

    def observables(self, scalars: Scalars) -> tuple[Any, list[Equation]]:
        """Code for these scalars over these axes, and the averages that they need beyond the theory's own."""
        if scalars not in self._observables:
            entries = [Entry(x, self.closure.as_tensors(x), axes) for x, axes in scalars]
            own = self.record.equations
            known = {equation.name for equation in own}
            new = [e for e in self.closure.equations(entry.value for entry in entries) if e.name not in known]
            if len(self._observables) >= 256:
                self._observables.clear()
            self._observables[scalars] = load(self._generator.observables(entries, new, own)), new
        return self._observables[scalars]
