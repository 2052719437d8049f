"""The symbolic work for one Hamiltonian and basis: from the span to the source text."""

from __future__ import annotations

import functools
import itertools
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from opalg import Expression, InputError, Sum, commutator, tensors
from opalg.core import Label, Mode, Offset, Renaming, Word, collector_paused, rename_word
from opalg.numeric import Module, Parameters

from ..progress import step_counter
from .balance import Balance, EvenProjection
from .basis import working_basis
from .closure import Closure, Equation, stored_in
from .display import Rules
from .families import Family, IndexNames, Indices, rename, unused
from .generate import Entry, Generator
from .group import Group
from .interactions import Interactions
from .leaks import Leaks
from .limits import Forecast, Report, silent
from .matrices import Matrices
from .monomials import Monomial
from .numbering import Brackets, Numbering, can_be_numbered, singles_of
from .quantities import Quantities
from .record import Record
from .request import Request
from .span import Span
from .swaps import Pair, Swaps
from .symmetry import Symmetry, all_real
from .tabled import Entries, TabledClosure, Tables
from .tabled_source import TableWriter
from .translation import Bonds, Width, by_offset, site_in, without_site
from .typed import TypedSpan, independent

_LEAST_REACH = 2  # bonds. With less, a basis on one site could not give the correlations across its neighbours
_LARGE = 10_000  # terms of I. P then takes minutes, so I's own closure is first tried against the limit
_LARGE_TABLE = 1000  # the same in a table, which holds one of the entries that a symmetry makes alike
_FEW_ENTRIES = 100  # of I. Up to so many, the module spells out each formula
X = TypeVar("X")
Place = tuple[int, int, Offset]
Formulas = dict[Pair, Expression]
Scalars = tuple[tuple[Expression, Indices], ...]


def _pairs(name: str, blocks: list[list[int]]) -> list[Pair]:
    """The entries of a matrix, or of the upper half of a Hermitian one."""
    return [(f, g) for block in blocks for f in block for g in block if f <= g or name in "MP"]


def _foreseen(
    name: str, pairs: list[Pair], entry: Callable[[int, int], X], size: Callable[[X], int], report: Report
) -> dict[Pair, X]:
    table, forecast = {}, Forecast(f"matrix {name}", report)
    forecast.known[name] = len(pairs)
    for pair in random.Random(0).sample(pairs, len(pairs)):  # so that the first are a fair sample
        table[pair] = entry(*pair)
        forecast.finish(name, size(table[pair]))
    return {pair: table[pair] for pair in pairs}


def _long_averages(entry: Expression) -> list[Word]:
    return [word for term in entry.term_map for word in term.averages if word.degree > 2]


def _long_monomials(entry: Brackets) -> list[Monomial]:
    return [x for *_, x in entry if len(x) > 2 or len(singles_of(x)) > 2]


def _formulas(matrices: Matrices, name: str, pairs: list[Pair], report: Report) -> Formulas:
    """Averages of more than two operators count towards the limit, unless they are all factorised into pairs."""
    correlated = not all(family.single for family in matrices.rows)
    return _foreseen(name, pairs, getattr(matrices, name), lambda x: correlated and len(_long_averages(x)), report)


class Derivation:
    """`record` is all that the solver needs. The rest serves results, which close further averages on demand."""

    @collector_paused()
    def __init__(self, request: Request, idle: frozenset[Mode] = frozenset()) -> None:
        """`idle` lists modes that H has in an interaction, but whose interaction may vanish at the values."""
        with step_counter("deriving", None) as report:
            self._prepare(request, idle, report)
            self.record = self._generate(request.projection, report)
        self._factorised = dict(self.closure.factorised)  # observables will add to the closure's own list

    def _prepare(self, request: Request, idle: frozenset[Mode], report: Report) -> None:
        self.request, self.spin_ranges, operators = request, request.spin_ranges, request.operators
        inputs = [*operators, request.H, *request.replacements.values(), request.order, *request.flips]
        self.parameters, self.names = Parameters(inputs), IndexNames(inputs)
        self._field = unused("order_field", self.parameters.kinds)
        self.H = H = request.H - tensors([self._field], real=True) * request.order
        self._taken = {*self.parameters.kinds, self._field}
        self.symmetry = Symmetry(H, [*operators, *request.flips])
        self.symmetry.real &= all_real(request.replacements.values())
        self.span, self.blocks = self._working_basis(report)
        self.interactions = Interactions(H if request.species == "fermion" else 0 * H, self.symmetry.modes, idle)
        self.site = self.names.fresh([request.cell.over])[0] if request.cell else None
        self._bonds, self.reach = Bonds(request.H) if request.cell else None, request.reach
        self.closure = self._closure()
        self.leaks = Leaks(H, self.span)
        scalars = [coefficient for x in inputs for coefficient in x.term_map.values()]
        parts = (self.span, self.blocks, self.interactions, self.names, scalars, self.closure.rule)
        self._generator = Generator(*parts, even=request.species != "fermion")
        self._scalars = scalars
        self._observables: dict[Scalars, tuple[Module, list[Equation]]] = {}
        large = sum(len(block) ** 2 for block in self.blocks) > _FEW_ENTRIES
        self._numbering = Numbering(self.symmetry.modes.kinds, self.site) if large and self._may_number() else None
        correlated = not all(family.single for family in self.span.families)
        # Inverse norms have names, which no symmetry changes along with their labels.
        self._symmetric = large and correlated and not (self.span.metrics or request.replacements)
        self._swaps = Swaps(H, self.span.families if self._symmetric and not self._numbering else (), self.closure)
        self._idle, self._factorised_monomials = idle, dict[Monomial, int]()

    def _working_basis(self, report: Report) -> tuple[Span, list[list[int]]]:
        return working_basis(self.request.operators, self.symmetry, self.names, self._taken, report)

    def _may_number(self) -> bool:
        terms = (term for x in (self.H, *self.request.operators) for term in x.term_map)
        labels = (label for term in terms for label in (*term.labels(), *term.dummies()))
        return not (self.request.flips or self.request.replacements) and can_be_numbered(labels)

    @functools.cached_property
    def rules(self) -> Rules:
        stored = (self.closure.rule(equation.word) for equation in self.record.equations)
        tabled = {word: kept for x, kept in self._factorised_monomials.items() for word in self._group.words(x)}
        factorised = self._swaps.with_images(self._factorised) | tabled
        return Rules([*stored, *itertools.starmap(self.closure.factorised_rule, factorised.items())])

    def _reach(self, widths: Callable[[Bonds], Iterable[int]]) -> int | None:
        """The one that was asked for, or on a lattice the largest of these widths."""
        if self.request.reach or not self._bonds:
            return self.request.reach
        return max([_LEAST_REACH, *widths(self._bonds)])

    def _width(self, reach: int | None, exempt: tuple[Word, ...] = ()) -> Width | None:
        return Width(self._bonds, reach, exempt) if self._bonds and reach else None

    def _closure(self, reach: int | None = None, exempt: tuple[Word, ...] = ()) -> Closure:
        closure = Closure(self.span, self.blocks, self.symmetry, self.interactions, self.names, self.site, self._bonds)
        closure.too_wide = self._width(reach, exempt)
        return closure

    def _entries(self, matrices: Matrices, table: Formulas) -> Iterator[tuple[Place, Entry]]:
        for (f, g), scalar in ((pair, scalar) for pair, scalar in table.items() if scalar):
            row, column = matrices.rows[f], matrices.columns[g]
            axes = without_site(matrices.indices(f, g))
            for offset, part in by_offset(scalar, site_in(row.indices), site_in(column.indices)).items():
                comment = functools.partial(self._comment, row, column, offset, part)
                yield (f, g, offset), Entry(self.closure.as_tensors(part), axes, comment)

    def _comment(self, row: Family, column: Family, offset: Offset, scalar: Expression) -> str:
        return f"({row.text} | {column.text}{f', r = {offset}' * bool(offset)}) = {self.closure.shown(scalar)}"

    def _with_images(self, matrices: Matrices, name: str, table: Formulas) -> Iterator[tuple[Place, Entry]]:
        for place, entry in self._entries(matrices, table):
            yield place, entry
            for (f, g), value in self._swaps.images(place[:2], entry.value).items() if name == "P" else ():
                yield (f, g, ()), Entry(value, (), functools.partial(self._comment_of_image, matrices, f, g))

    def _comment_of_image(self, matrices: Matrices, f: int, g: int) -> str:
        return self._comment(matrices.rows[f], matrices.columns[g], (), matrices.P(f, g))

    def _table(self, matrices: Matrices, name: str, blocks: list[list[int]], report: Report) -> dict:
        return dict(self._entries(matrices, _formulas(matrices, name, _pairs(name, blocks), report)))

    def _balance(self, needed: list[Expression], report: Report) -> tuple[list[Equation], Balance]:
        """The equations of the `needed` averages and of those that the flips bring, and the flips' own module."""
        even = EvenProjection(self.H, self.request.flips, self.symmetry, self.closure, self.names, self._taken)
        tables = {name: self._table(even.matrices, name, even.blocks, report) for name in "MIK"}
        more = [x.value for x in (*tables["I"].values(), *even.scalars)]
        equations = self.closure.equations(needed + more, report=report)
        generator = Generator(even.span, even.blocks, self.interactions, self.names, self._scalars, self.closure.rule)
        return equations, even.record(generator, tables, equations)

    def _spelt_out(
        self, matrices: Matrices, tables: dict[str, dict], report: Report
    ) -> tuple[list[Equation], Balance | None]:
        """Fill in I and P, and close their averages."""
        shown: dict[str, Formulas] = {"I": _formulas(matrices, "I", _pairs("I", self.blocks), report)}

        def widths(bonds: Bonds) -> Iterable[int]:
            return map(bonds.width, {x for table in shown.values() for y in table.values() for x in _long_averages(y)})

        if "P" in tables:
            if sum(len(entry.term_map) for entry in shown["I"].values()) > _LARGE:
                trial = self._closure(self._reach(widths))
                trial.equations(map(trial.as_tensors, shown["I"].values()), report=report)
            shown["P"] = _formulas(matrices, "P", self._swaps.pairs(_pairs("P", self.blocks)), report)
        self.reach = self._reach(widths)
        self.closure.too_wide = self._width(self.reach)
        entries = ((name, *pair) for name, table in shown.items() for pair in self._with_images(matrices, name, table))
        needed = (tables[name].setdefault(place, entry).value for name, place, entry in entries)
        if self.request.flips:
            return self._balance(list(needed), report)
        return self.closure.equations(needed, report=report), None

    def _tabled(self, closure: Closure, symmetric: bool) -> TabledClosure:
        assert self._numbering
        numbering, quantities = self._numbering, Quantities(self._numbering, self.symmetry, closure, self._bonds)
        H = numbering.terms(self.H) if symmetric and self._symmetric else ()
        group = Group(numbering, [numbering.terms(family.operator) for family in self.span.families], H, self._idle)
        return TabledClosure(closure, self.span, self.blocks, quantities, group)

    def _written(self, tabled: TabledClosure, tables: Tables, matrices: Mapping[str, Entries]) -> list[str]:
        singles = [family.single for family in self.span.families]
        return TableWriter(tabled, tables, singles, self._generator.function).functions(matrices)

    def _in_tables(self, matrices: Matrices, names: list[str], report: Report) -> tuple[list[Equation], list[str]]:
        """The same as `_spelt_out`, with the source of I, P and the closure."""
        tabled, correlated = self._tabled(self.closure, True), not all(family.single for family in matrices.rows)
        shown: dict[str, dict[Pair, Brackets]] = {}
        entries: dict[str, Entries] = {name: {} for name in names}

        def widths(_: Bonds) -> Iterable[int]:
            words = {x for table in shown.values() for y in table.values() for x in _long_monomials(y)}
            return map(tabled.quantities.width, words)

        def close(own: TabledClosure, entries: dict[str, Entries]) -> Tables:
            needed = (own.entries(f, x, entries[name]) for name in shown for (f, _), x in shown[name].items())
            return own.equations(needed, (), report)

        for name in names:
            if shown and sum(map(len, shown["I"].values())) > _LARGE_TABLE:
                close(self._tabled(self._closure(self._reach(widths)), True), {"I": {}})
            operator = matrices.B if name == "P" else lambda g: matrices.rows[g].operator
            columns = list(map(operator, range(len(matrices.rows))))
            pairs, entry = tabled.group.pairs(_pairs(name, self.blocks)), functools.partial(tabled.formula, columns)
            shown[name] = _foreseen(name, pairs, entry, lambda x: correlated and len(_long_monomials(x)), report)
        self.reach = self._reach(widths)
        self.closure.too_wide = self._width(self.reach)
        tables = close(tabled, entries)
        self._group, self._factorised_monomials = tabled.group, tabled.quantities.factorised
        return tables.equations, self._written(tabled, tables, entries)

    def _generate(self, projection: str, report: Report) -> Record:
        """The matrices that hold averages and their closure come first, as only they can pass the limit."""
        matrices = Matrices(self.symmetry.commutator, self.span, self.closure, self.names)
        if self.request.replacements:
            self._carry_replacements(matrices)
        fixed, varying = ("M", "IP") if projection == "full" else ("MK", "I")
        tables: dict[str, dict] = {name: {} for name in "M" + varying * (not self._numbering)}
        functions, balance = list[str](), None
        if self._numbering:
            equations, functions = self._in_tables(matrices, list(varying), report)
        else:
            equations, balance = self._spelt_out(matrices, tables, report)
        tables |= {name: self._table(matrices, name, self.blocks, report) for name in fixed}
        report("writing the module")
        return self._record(self._generator.theory(tables, equations, functions, bool(balance)), equations, balance)

    def _record(self, source: str, equations: list[Equation], balance: Balance | None = None) -> Record:
        return Record(
            source,
            tuple(self.span.families),
            tuple(map(tuple, self.blocks)),
            tuple(equations),
            self.parameters,
            self.request.projection,
            self._generator.complex,
            self._field if self.request.order else None,
            self.request.cell.dimension if self.request.cell else 0,
            balance,
            self.H if self.request.memory else None,
            self.request.species,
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
        matrices = Matrices(functools.partial(commutator, b=self.request.H), span, self.closure, self.names)
        matrices.replace(self.request.replacements)
        return matrices

    def within_reach(self, word: Word, places: Renaming, centre: Label) -> bool:
        """Whether the operators of a lattice's word that sit at `centre`, once others are put there, are so."""
        sides = rename_word(word, places)
        part = Word(*(tuple(m for m in side if any(x.base == centre for x in m.labels)) for side in sides))
        return self._bonds is None or self._bonds.width(part) <= (self.reach or 0)

    def observables(self, scalars: Scalars) -> tuple[Module, list[Equation]]:
        """Code for these scalars over these axes, and the averages that they need beyond the theory's own."""
        if scalars not in self._observables:
            closure, own = self.closure, self.record.equations
            words = (word for x, _ in scalars for term in x.term_map for word in term.averages)
            if closure.too_wide and (wide := tuple(filter(closure.too_wide, words))):
                # What is asked for is closed at any width, and so are the averages on the same sites that it needs.
                closure = self._closure(self.reach, wide)
            entries = [Entry(closure.as_tensors(x), axes) for x, axes in scalars]
            known, functions = {equation.name for equation in own}, []
            wanted = sorted({closure.patterns[name] for x in entries for name in stored_in(x.value) - known})
            if wanted and self._numbering and can_be_numbered(x for word in wanted for x in word.labels()):
                tabled = self._tabled(closure, False)
                places = [tabled.quantities.place(self._numbering.monomial(word)[1]) // 4 for word in wanted]
                tables = tabled.equations([places], known, silent)
                new, functions = tables.equations, self._written(tabled, tables, {})
            else:
                new = closure.equations((entry.value for entry in entries), known)
            if len(self._observables) >= 256:
                self._observables.clear()
            self._observables[scalars] = Module(self._generator.observables(entries, new, functions)), new
        return self._observables[scalars]
