"""The equations for the averages: <X† a> = Σ_l (X|A_l) F_la, for the best splits of each product."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from opalg import Expression, Index, Sum, anticommutator, average
from opalg.core import Terms, Word, adjoint, factorise, from_weyl, sorted_word, to_weyl
from opalg.core.labels import FREE, Label, Labels, Offset, dimension, scratch, to_label
from opalg.core.terms import Factor, Term, rename_word, renamed
from opalg.expression import build, collect, total

from ..errors import ClosureError
from .cuts import Cut, Cuts, Merit
from .families import IndexNames, Indices, degree, unused
from .interactions import Interactions, annihilator
from .limits import INDEX_COST, Forecast, Report, check_size, cost
from .span import Projection, Span
from .symmetry import Symmetry
from .translation import Bonds, anchored, by_offset, difference, moved_home, site_in, without_site


@dataclass(frozen=True)
class Rule:
    """How one `average` is found: as a weighted mean over its `splits` (X, a) of <X† a>, or of the adjoint.

    `inside` says whether X lies in the span. An average that is longer than the basis reaches has no splits.
    `factorised` is then what stands in for it: Wick's theorem, with the cumulants that are within reach kept.
    """

    average: Expression
    splits: tuple[tuple[Expression, Expression], ...]
    inside: bool
    factorised: Expression | None = None


class Equation(NamedTuple):
    """An unknown average, stored under `name` as an array over `indices`, and its next value in terms of tensors."""

    name: str
    word: Word
    indices: Indices
    value: Expression
    rule: Rule
    merits: tuple[tuple[Merit, int], ...]  # of each group of cuts, with its size, if their weights depend on the values


class _Place(NamedTuple):
    """word = sign · (the stored pattern, or its adjoint) at these labels."""

    pattern: Word
    sign: int
    adjoint: bool
    labels: Labels


class _Row(NamedTuple):
    """What multiplies the rows of one family in G or F, at one offset from X's site. `axes` run over those rows."""

    matrix: str
    family: int
    offset: Offset
    axes: Indices
    terms: Terms


class Stored(NamedTuple):
    """The array of an average, or with `change` its change within this step."""

    kind: Literal["average"]  # so that internal arrays of different kinds differ, and can be sorted
    name: str
    change: bool = False


class Weight(NamedTuple):
    """The weight of one group of cuts in an average's equation."""

    kind: Literal["weight"]
    group: int
    name: str


class Column(NamedTuple):
    """The block of `matrix`, "F" or "G", between two families. On a lattice their sites are `offset` apart."""

    matrix: str
    row: int
    column: int
    offset: Offset


def _indices_of(word: Word) -> list[Label]:
    """Those that are axes of its average, which a lattice's site is not."""
    return sorted({label for label in Term(word).indices() if not dimension(label.over)}, key=lambda x: (x.over, x))


@functools.lru_cache(maxsize=8192)
def _standard_place(word: Word) -> _Place:
    """The smallest form of a word under renaming of its indices among themselves, and under the adjoint."""
    slots = _indices_of(word)
    groups = [itertools.permutations(group) for _, group in itertools.groupby(slots, lambda x: x.over)]
    options = []
    for parts in itertools.product(*groups):
        order = tuple(itertools.chain(*parts))
        sign, pattern = sorted_word(rename_word(word, dict(zip(order, slots, strict=True))))
        options += [(pattern, False, order, sign), (adjoint(pattern), True, order, sign)]
    pattern, mirrored, order, sign = min(options)
    return _Place(pattern, sign, mirrored, order)


def _check_size(terms: int) -> None:
    check_size(INDEX_COST * terms)


def _kind(pattern: Word) -> tuple[int, int]:
    """Averages of one kind have equations of about the same size."""
    return pattern.degree, len(_indices_of(pattern))


def _contractible(operator: Expression) -> tuple[frozenset, bool]:
    """Each mode with its side, and whether all their labels are constants."""
    modes = frozenset((side, mode) for term in operator.term_map for mode, side in term.word.operators())
    return modes, all(label.kind < FREE for _, mode in modes for label in mode.labels)


def _may_contract(x: tuple[frozenset, bool], y: tuple[frozenset, bool]) -> bool:
    """{X†, Y} of odd operators is zero unless they share a creator or an annihilator."""
    return not (x[1] and y[1] and x[0].isdisjoint(y[0]))


class Closure:
    """Finds the equation of each average on demand, and keeps it."""

    def __init__(
        self,
        span: Span,
        blocks: Sequence[Sequence[int]],
        symmetry: Symmetry,
        interactions: Interactions,
        names: IndexNames,
        site: Index | None,
        bonds: Bonds | None,
    ) -> None:
        self._site, self._cuts = site and to_label(site), Cuts(span, interactions, bonds)
        self.too_wide: Callable[[Word], bool] | None = None  # on a lattice, which averages are factorised for that
        self._span, self._symmetry, self._names = span, symmetry, names
        self._block_of = {f: block for block in blocks for f in block}
        self._reach = 1 + max(degree(family.operator) for family in span.families)
        self._places: dict[Word, _Place] = {}
        self._factors: dict[Word, tuple[Factor, int]] = {}
        self._adjoints: dict[Expression, Expression] = {}
        self._stored: dict[Word, str] = {}
        self._patterns: dict[str, Word] = {}
        self._equations: dict[str, Equation] = {}
        self._factorisations: dict[Word, Expression] = {}
        self._weyl_averages: dict[Word, Expression] = {}
        self._modes_of = [_contractible(family.operator) for family in span.families]
        self._weights: dict[tuple[Expression, int, bool], list[_Row]] = {}
        self.factorised: dict[Word, int] = {}  # each such average, and the length of the cumulants that it keeps

    def _place(self, word: Word) -> _Place:
        """Averages that differ by the names of their indices, or by an adjoint, share one array."""
        if (place := self._places.get(word)) is None:
            labels = _indices_of(word)
            slots = [to_label(index) for index in scratch("slot", (label.over for label in labels))]
            place = _standard_place(anchored(rename_word(word, dict(zip(labels, slots, strict=True))), self._site))
            own = dict(zip(slots, labels, strict=True))
            place = self._places[word] = place._replace(labels=tuple(own[slot] for slot in place.labels))
        return place

    def _shown(self, pattern: Word) -> tuple[Word, Indices]:
        slots = _indices_of(pattern)
        indices = self._names.fresh(slot.over for slot in slots)
        return rename_word(pattern, dict(zip(slots, map(to_label, indices), strict=True))), indices

    def _name(self, pattern: Word) -> str:
        if pattern not in self._stored:
            name = unused(str(Expression.wrap({Term(averages=(self._shown(pattern)[0],)): 1})), self._patterns)
            self._stored[pattern], self._patterns[name] = name, pattern
        return self._stored[pattern]

    def _neutral(self, word: Word) -> bool:
        return not self._symmetry.charge(word)

    def simplified(self, expression: Expression) -> Expression:
        """Without the averages that change a conserved charge, and with <m†> = <m> if everything is real."""
        terms = {term: c for term, c in expression.term_map.items() if all(map(self._neutral, term.averages))}
        if not self._symmetry.real:
            return build(terms, self._names.known)
        raw = [
            (
                Term(
                    word, tensors, tuple([adjoint(w) if self._place(w).adjoint else w for w in averages]), deltas, sums
                ),
                c,
            )
            for (word, tensors, averages, deltas, sums), c in terms.items()
        ]
        return collect(raw, self._names.known)

    def _adjoint(self, operator: Expression) -> Expression:
        if (found := self._adjoints.get(operator)) is None:
            found = self._adjoints[operator] = operator.dag()
        return found

    def inner(self, x: Expression, y: Expression) -> Expression:
        """(x|y) = <{x†, y}>."""
        if self._symmetry.charges(x).isdisjoint(self._symmetry.charge(term.word) for term in y.term_map):
            return Expression()
        return self.simplified(average(anticommutator(self._adjoint(x), y)))

    def as_tensors(self, expression: Expression) -> Expression:
        """`expression` with each average replaced by an element of its array, or factorised if it is too long."""
        short: Terms = {}
        terms: Terms = {}
        for term, coefficient in expression.term_map.items():
            if not all(map(self._neutral, term.averages)):
                continue
            if not any(map(self._beyond_reach, term.averages)):
                short[term] = coefficient
                continue
            opened = scratch("open", term.sums)
            term = renamed(term, dict(zip(term.dummies(), map(to_label, opened), strict=True)))
            rest = collect([(term._replace(averages=(), sums=()), coefficient)])
            for key, value in Sum(
                math.prod(map(self._factorised, term.averages), start=rest), *opened
            ).term_map.items():
                terms[key] = terms.get(key, 0) + value
            _check_size(len(terms))
        return self._elements(short) + build(terms) if terms else self._elements(short)

    def _beyond_reach(self, word: Word) -> bool:
        return word.degree > self._reach or (self.too_wide is not None and self.too_wide(word))

    def shown(self, scalar: Expression) -> Expression:
        """`scalar` with each average on a lattice at its standard place, so that equal ones read the same."""
        if self._site is None:
            return scalar
        placed = scalar.with_terms(lambda t: t._replace(averages=tuple(anchored(w, self._site) for w in t.averages)))
        return self.simplified(placed)

    def _factorised(self, word: Word) -> Expression:
        """An average through those within reach, as elements of their arrays.

        Away from the solution, an array's diagonal can differ from the average that is stored with that index
        repeated. Each step keeps particle-hole symmetry only if each factor is antisymmetrised, and becomes an element
        before deltas reach it.
        """
        if (word := anchored(word, self._site)) not in self._factorisations:
            kept = min(self._reach, word.degree - 2) if self._beyond_reach(word) else self._reach
            if self._beyond_reach(word):
                self.factorised[self._place(word).pattern] = kept
            products = factorise(average(to_weyl(Expression.of(word))), kept, self._neutral, _check_size)
            self._factorisations[word] = total(
                math.prod(map(self._weyl_average, term.averages), start=build({Term(deltas=term.deltas): c}))
                for term, c in products.term_map.items()
            )
        return self._factorisations[word]

    def factorised_rule(self, pattern: Word) -> Rule:
        whole = average(self._shown(pattern)[0])
        shorter = factorise(whole, self.factorised[pattern], self._neutral, lambda _: None)
        return Rule(whole, (), False, self.shown(self.simplified(shorter)))

    def _weyl_average(self, word: Word) -> Expression:
        if word not in self._weyl_averages:
            self._weyl_averages[word] = self.as_tensors(average(from_weyl(Expression.of(word))))
        return self._weyl_averages[word]

    def _factor(self, word: Word) -> tuple[Factor, int]:
        """<word> as an element of its array, and a sign."""
        if (found := self._factors.get(word)) is None:
            (pattern, sign, mirrored, labels), real = self._place(word), self._symmetry.real
            factor = Factor("", Stored("average", self._name(pattern)), labels, mirrored and not real, real)
            found = self._factors[word] = factor, sign
        return found

    def _elements(self, terms: Terms) -> Expression:
        raw = []
        for (word, factors, averages, deltas, sums), coefficient in terms.items():
            for factor, sign in map(self._factor, averages):
                factors += (factor,)
                coefficient = coefficient if sign > 0 else -coefficient
            raw.append((Term(word, factors, (), deltas, sums), coefficient))
        return collect(raw)

    def equations(
        self, expressions: Iterable[Expression], known: Container[str] = (), report: Report = lambda _: None
    ) -> list[Equation]:
        """The equations of the averages in these results of `as_tensors` and all that they bring, but the `known`.

        The longest and newest average comes first. That finds the most new ones, and so the size of the whole, early.
        """
        waiting: list[tuple[tuple[int, int], int, str]] = []
        seen: set[str] = set()
        forecast = Forecast("closure", report)

        def meet(expression: Expression) -> None:
            arrays = {factor.internal for term in expression.term_map for factor in term.tensors}
            for name in sorted({array.name for array in arrays if isinstance(array, Stored)} - seen):
                if name not in known:
                    seen.add(name)
                    bisect.insort(waiting, (kind := _kind(self._patterns[name]), len(seen), name))
                    forecast.known[kind] += 1

        for expression in expressions:
            meet(expression)
            while waiting:
                kind, _, name = waiting.pop()
                if name not in self._equations:
                    self._equations[name] = self._equation(self._patterns[name])
                meet(value := self._equations[name].value)
                forecast.finish(kind, cost(value, bool(self._equations[name].indices)))
        return sorted(map(self._equations.__getitem__, seen), key=lambda e: (e.word.degree, len(e.indices), e.name))

    def project(self, operator: Expression, singles: bool = False) -> Projection:
        return self._cuts.project(operator, singles)

    def _equation(self, pattern: Word) -> Equation:
        word, indices = self._shown(pattern)
        name, product = self._name(pattern), Expression.of(word)
        groups = self._cuts.best(word)
        if not groups:
            modes = (self._names.readable(annihilator(mode)) for mode in adjoint(word).modes)
            singles = dict.fromkeys(map(str, modes))
            raise ClosureError(
                f"The equations do not close: the average {average(product)} is needed, but none of its operators "
                f"is in the basis. Add {' or '.join(singles)} to the basis."
            )
        parts, size = [], 0
        for n, (merit, cuts) in enumerate(groups.items()):
            mean = total(self._through(cut, product, merit.whole, len(cuts)) for cut in cuts)
            weight = Factor("", Weight("weight", n, name), tuple(map(to_label, indices)), real=True)
            parts.append(mean if len(groups) == 1 else build({Term(tensors=(weight,)): 1}) * mean)
            check_size(size := size + cost(mean, bool(indices)))
        usual = [cut for merit, cuts in groups.items() if merit.whole or not merit.leak for cut in cuts]
        inside = all(self.project(cut.X).inside for cut in usual)
        rule = Rule(average(product), tuple(dict.fromkeys((cut.X, cut.a) for cut in usual)), inside)
        merits = tuple((merit, len(cuts)) for merit, cuts in groups.items()) if len(groups) > 1 else ()
        return Equation(name, word, indices, total(parts), rule, merits)

    def _through(self, cut: Cut, product: Expression, whole: bool, count: int) -> Expression:
        """The share of one of `count` cuts in the next <product>. Unless `whole`, X is taken to lie in the span."""
        X, a, mirrored = cut
        ((leading, sign),) = product.term_map.items()
        ordered, value = self._adjoint(X) * a, self._spectral(X, a, whole)
        if mirrored:
            ordered, value = ordered.dag(), value if self._symmetry.real else value.dag()
        # Bringing X† a into normal order leaves shorter averages behind.
        relative = ordered.term_map[leading] * sign
        shorter = self.as_tensors(average(ordered - relative * product))
        # Only the half commutator of X† and a keeps particle-hole symmetry away from the solution. So the rest,
        # which holds shorter averages alone, follows their new values.
        bracket = self.inner(a, X) if mirrored else self.inner(X, a)
        value += self._change(self.as_tensors(bracket) / 2 - shorter) - shorter
        return value * Fraction(relative, count)

    def _change(self, expression: Expression) -> Expression:
        """The change of a sum of averages within this step."""
        return collect(
            (term._replace(tensors=(*term.tensors[:n], changed, *term.tensors[n + 1 :])), c)
            for term, c in expression.term_map.items()
            for n, f in enumerate(term.tensors)
            if isinstance(f.internal, Stored)
            for changed in [f._replace(internal=f.internal._replace(change=True))]
        )

    def _columns(self, X: Expression, block: Sequence[int], whole: bool) -> list[_Row]:
        """What multiplies each row of G and F in <X† a>, by the offset from X's site. Many cuts share an X."""
        if (key := (X, block[0], whole)) not in self._weights:
            span, left, found = self._span, self.project(X), []
            rest, modes, site = left.rest.dag(), _contractible(left.rest), site_in(X.free_indices)
            for f in block:
                rows = span.families[f].scratch("x")
                weights = {"G": span.coefficient(left, f, rows).dag()} if f in left.coefficients else {}
                if whole and left.rest and _may_contract(modes, self._modes_of[f]):
                    weights["F"] = self.as_tensors(average(anticommutator(rest, span.families[f].at(rows))))
                for matrix, weight in weights.items():
                    table = by_offset(weight, site_in(rows), site)
                    found += [_Row(matrix, f, r, without_site(rows), x.term_map) for r, x in table.items() if x]
            self._weights[key] = found
        return self._weights[key]

    def _spectral(self, X: Expression, a: Expression, whole: bool) -> Expression:
        """<X† a>. The part of X in the span reads G = I F, so that it sees the same repaired I as the eigenproblem."""
        span, real, parts = self._span, self._symmetry.real, []
        X, a = moved_home(X, a) if self._site else (X, a)
        right = self.project(a, singles=True)
        for g in right.coefficients:
            columns = span.families[g].scratch("a")
            factors = by_offset(span.coefficient(right, g, columns), site_in(columns), site_in(a.free_indices))
            for shift, factor in factors.items():
                by_rows: dict[Indices, list[_Row]] = {}
                for weight in self._columns(X, self._block_of[g], whole):
                    by_rows.setdefault(weight.axes, []).append(weight)
                for rows, weights in by_rows.items():
                    axes, raw = rows + without_site(columns), []
                    labels = tuple(map(to_label, axes))
                    for matrix, f, offset, _, terms in weights:
                        column = Column(matrix, f, g, offset and difference(offset, shift))
                        element = Factor("", column, labels, real=real)
                        for (word, others, _, deltas, sums), c in terms.items():
                            raw.append((Term(word, (*others, element), (), deltas, sums), c))
                    parts.append(Sum(collect(raw) if factor == 1 else collect(raw) * factor, *axes))
        return total(parts)
