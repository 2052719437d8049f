"""I, P and the closure of a large basis without open indices, as tables of integers.

It follows the rules of `Closure`, and finds the same averages and equations. But it works on monomials, numbers each
quantity once, and derives only one of the equations that a symmetry turns into each other.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from opalg import Expression
from opalg.core import Factor
from opalg.core.coefficients import times

from .closure import Closure, Column, Equation, Weight, merits_of
from .cuts import Cut, Merit
from .group import Group
from .limits import AVERAGE_COST, Forecast, Report, silent
from .monomials import Monomial, product
from .numbering import Brackets, Numbered, Numbering, Partners, adjoint_of
from .quantities import Change, Number, Products, Quantities
from .remembered import remembered
from .span import Span
from .translation import by_offset, site_in

Entries = dict[tuple[int, int, int], Products]  # of a matrix, by row, column and the site between them
_MATRICES = "FG"
_TRUST = 0.25  # for the forecast, if symmetries share the equations. Their sizes scatter, and each new one is costly
_HALF = Fraction(1, 2)


class _Row(NamedTuple):
    """What multiplies the rows of F or G: the code of each row, a number, and averages."""

    terms: list[tuple[int, int, tuple[int, ...]]]
    numbers: set[int]


class Tables(NamedTuple):
    """`products` has the equation of one average of each set that `images` turn into each other, by its number."""

    equations: list[Equation]
    products: dict[int, Products]
    images: dict[int, list[int]]  # for each average of `equations`, its place after each generator of the group


class TabledClosure:
    """`closure` chooses the cuts, and `quantities` says which averages are stored."""

    def __init__(
        self, closure: Closure, span: Span, blocks: Sequence[Sequence[int]], quantities: Quantities, group: Group
    ) -> None:
        self._closure, self._span, self.quantities, self.group = closure, span, quantities, group
        self._numbering: Numbering = quantities.numbering
        self._block_of = {f: tuple(block) for block in blocks for f in block}
        self._width = len(_MATRICES) * len(span.families)  # codes of rows for each site
        self._columns: list[dict[int, int]] = [{} for _ in span.families]
        self._with_rows: set[Monomial] = set()  # each X that has a row, and its adjoint

    @remembered
    def _adjoint(self, operator: Expression) -> Numbered:
        return self._numbering.terms(operator.dag())

    @remembered
    def _partners(self, operators: tuple[tuple[int, Expression], ...]) -> Partners:
        return Partners(((n, self._numbering.terms(x)) for n, x in operators), self._numbering.stride)

    def formula(self, columns: Sequence[Expression], f: int, g: int) -> Brackets:
        """(A_f | column g), at one of each set of distances that the group turns into each other."""
        found = self._partners(((g, columns[g]),)).brackets(self._adjoint(self._span.families[f].operator))
        kept = self.group.sites(f, g, {-site for _, site, _, _ in found})
        return self.quantities.simplified({key: c for key, c in found.items() if -key[1] in kept})

    def entries(self, f: int, formula: Brackets, entries: Entries) -> set[int]:
        """Add those of a formula for row f. Returns the quantities that they read."""
        read = set[int]()
        for g, site, number, averages in self.quantities.expanded(formula):
            entries.setdefault((f, g, -site), []).append((number, *averages))
            read.update(averages)
        return read

    def equations(self, needed: Iterable[Iterable[int]], known: Container[str], report: Report) -> Tables:
        """Those of the `needed` quantities and all that they bring, the longest and newest first."""
        quantities, forecast = self.quantities, Forecast("closure", report, _TRUST * bool(self.group.generators))
        with_images = Forecast("closure", silent)
        waiting: list[tuple[int, int, list[int]]] = []
        tables, seen = Tables([], {}, {}), set[int]()

        def meet(numbers: Iterable[int]) -> None:
            new = set(numbers) - seen
            seen.update(new)
            for n in sorted(quantities.averages_in(new)):
                if n not in tables.images and quantities.name(n) not in known:
                    tables.images.update(orbit := self._orbit(n))
                    bisect.insort(waiting, (kind := quantities.stored[n].word.degree, len(tables.images), list(orbit)))
                    forecast.known[kind] += 1
                    with_images.known[kind] += len(orbit)
                    with_images.check()
                    forecast.check()

        merits, read = {}, set[int]()
        for numbers in needed:
            meet(numbers)
            while waiting:
                kind, _, members = waiting.pop()
                n = max(members, key=self._rows_at_hand)
                groups = self._closure.cuts(quantities.stored[n].word)
                tables.products[n], merits[n] = self._equation(n, list(groups.items())), merits_of(groups)
                forecast.finish(kind, len(tables.products[n]))
                with_images.finish(kind, min(len(tables.products[n]), AVERAGE_COST))
                read.update(itertools.chain.from_iterable(tables.products[n]))
                # One equation can bring more averages than the limit allows, so the forecast gets its sample first.
                if forecast.has_sample(kind) or not waiting:
                    meet(read)
                    read.clear()
        none = Expression()
        for n in tables.images:
            tables.equations.append(
                Equation(quantities.name(n), quantities.stored[n].word, (), none, merits.get(n, ()))
            )
        tables.equations.sort(key=lambda equation: (equation.word.degree, equation.name))
        return tables

    def _rows_at_hand(self, n: int) -> int:
        """How many cuts of an average have an X whose row is known. Any of an orbit will do, and rows are costly."""
        x, stride, count = self.quantities.stored[n].monomial, self._numbering.stride, 0
        for m in range(len(x)) if len(x) > 2 else ():
            rest = x[:m] + x[m + 1 :]
            shift = rest[0] - rest[0] % stride
            count += tuple([factor - shift for factor in rest]) in self._with_rows
        return count

    def _orbit(self, first: int) -> dict[int, list[int]]:
        orbit, members = {first: list[int]()}, [first]
        for n in members:
            _, sign, x = self.quantities.stored[n]
            for generator in self.group.generators:
                turned, y = generator(x)
                orbit[n].append(place := self.quantities.place(y) ^ (turned != sign))
                if place >> 2 not in orbit:
                    orbit[place >> 2] = []
                    members.append(place >> 2)
        return orbit

    def _equation(self, n: int, groups: list[tuple[Merit, list[Cut]]]) -> Products:
        terms: Products = []
        _, sign, x = self.quantities.stored[n]
        flip, mirror = adjoint_of(x)
        for m, (merit, cuts) in enumerate(groups):
            weight = Factor("", Weight("weight", m, self.quantities.name(n)), real=True)
            # In a real problem, both cuts of a Hermitian product at one operator give the same.
            alike = [cut._replace(adjoint=False) if x == mirror and self.quantities.real else cut for cut in cuts]
            for cut in dict.fromkeys(alike):
                share = Fraction(alike.count(cut) * sign * (flip if cut.adjoint else 1), len(cuts))
                scale = Number(share, (weight,) if len(groups) > 1 else ())
                found = self._through(cut, mirror if cut.adjoint else x, merit.whole, scale)
                conjugate = cut.adjoint and not self.quantities.real
                terms += [tuple([~q for q in term]) for term in found] if conjugate else found
        return terms

    def _through(self, cut: Cut, x: Monomial, whole: bool, scale: Number) -> Products:
        """`scale` times the next <x>, where x is X† a but for a sign and shorter products."""
        quantities, ((a, _, _),) = self.quantities, self._numbering.terms(cut.a)
        shorter, half = Brackets(), Brackets()  # X† a less x, and ½ {X†, a} less that
        for y, _, c in self._adjoint(cut.X):
            for target, factor, left, right in ((shorter, 1, y, a), (half, _HALF, a, y), (half, -_HALF, y, a)):
                for sign, z in product(left, right):
                    target[0, 0, (), z] = target.get((0, 0, (), z), 0) + times(times(factor, c), sign)
        scale = scale.times(Number(shorter.pop((0, 0, (), x))))
        del half[0, 0, (), x]
        terms = self._spectral(cut, whole, scale)
        for _, _, number, averages in quantities.expanded(shorter):
            terms.append((quantities.scaled(number, scale.times(Number(-1))), *averages))
        # Only the half commutator of X† and a keeps particle-hole symmetry away from the solution. So the rest,
        # which holds shorter averages alone, follows their new values.
        for _, _, number, averages in quantities.expanded(half):
            for m, q in enumerate(averages):
                change = quantities.number(Change(q)) if q >= 0 else ~quantities.number(Change(~q))
                terms.append((quantities.scaled(number, scale), change, *averages[:m], *averages[m + 1 :]))
        return terms

    def _spectral(self, cut: Cut, whole: bool, scale: Number) -> Products:
        """`scale` times <X† a>. The part of X in the span reads G, and the rest F."""
        quantities, terms = self.quantities, Products()
        for g, shift, factor in self._components(cut.a, True):
            block, columns, both = self._block_of[g], self._columns[g], scale.times(factor)
            rows = [(0, self._inside(cut.X, block))]
            if whole and (rest := self._closure.project(cut.X).rest):
                site, home = self._numbering.at_home(self._adjoint(rest))
                rows.append((site, self._outside(home, block)))
            for site, row in rows:
                move, scaled = (site - shift) * self._width, {n: quantities.scaled(n, both) for n in row.numbers}
                terms += [
                    (scaled[number], columns.get(code + move) or self._column(code + move, g), *averages)
                    for code, number, averages in row.terms
                ]
        return terms

    def _column(self, code: int, g: int) -> int:
        site, rest = divmod(code, self._width)
        f, matrix = divmod(rest, len(_MATRICES))
        column = Column(_MATRICES[matrix], f, g, self._numbering.offset(site))
        return self._columns[g].setdefault(code, self.quantities.number(column))

    @remembered
    def _components(self, operator: Expression, singles: bool) -> list[tuple[int, int, Number]]:
        """Each family and site in an operator's part in the span. The numbers are conjugated, but for `singles`."""
        projection, found = self._closure.project(operator, singles), []
        for f in projection.coefficients:
            rows = self._span.families[f].scratch("x")
            coefficient = self._span.coefficient(projection, f, rows)
            table = by_offset(coefficient if singles else coefficient.dag(), site_in(rows), self._closure.site)
            for offset, part in table.items():
                site = self._numbering.site(offset)
                found += [(f, site, Number(c, term.tensors)) for term, c in part.term_map.items()]
        return found

    def _inside(self, X: Expression, block: tuple[int, ...]) -> _Row:
        own = ((f, site, self.quantities.number(x), ()) for f, site, x in self._components(X, False) if f in block)
        return self._row("G", own)

    @remembered
    def _outside(self, adjoint: Numbered, block: tuple[int, ...]) -> _Row:
        """<{X†, A_f}> for each family at each site. Many cuts share an X."""
        self._with_rows.update(y for x, _, _ in adjoint for y in (x, adjoint_of(x)[1]))
        partners = self._partners(tuple((f, self._span.families[f].operator) for f in block))
        return self._row("F", self.quantities.expanded(partners.brackets(adjoint)))

    def _row(self, matrix: str, found: Iterable[tuple[int, int, int, tuple[int, ...]]]) -> _Row:
        first, step, width = _MATRICES.index(matrix), len(_MATRICES), self._width
        terms = [(site * width + f * step + first, number, averages) for f, site, number, averages in found]
        return _Row(terms, {number for _, number, _ in terms})
