"""The equations for the averages: <X† a> = Σ_l (X|A_l) F_la, for the best splits of each product."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from opalg import Expression, Index, anticommutator, average
from opalg.core import Mode, Terms, Word, adjoint, summed
from opalg.core.labels import FREE, Offset, to_label
from opalg.core.terms import Factor, Term
from opalg.expression import build, collect, total

from ..errors import ClosureError
from .averages import Averages, Rule, Stored
from .cuts import Cut, Cuts, Merit
from .families import IndexNames, Indices, degree
from .interactions import Interactions, annihilator
from .limits import Forecast, Report, check_size, cost, silent
from .remembered import remembered
from .span import Projection, Span
from .symmetry import Symmetry
from .translation import Bonds, by_offset, difference, moved_home, site_in, without_site


class Moment(NamedTuple):
    """<(Sᶻ)^power> follows from the populations. Each pair in `ratios` is as p_m to p_m+1, from m = -S on."""

    power: int
    ratios: tuple[tuple[Expression, Expression], ...]


class Equation(NamedTuple):
    """An unknown average, stored under `name` as an array over `indices`, and its next value in terms of tensors.

    In a large theory without open indices, a table holds that value instead. For a spin, `moment` does.
    """

    name: str
    word: Word
    indices: Indices
    value: Expression
    merits: tuple[tuple[Merit, int], ...]  # of each group of cuts, with its size, if their weights depend on the values
    moment: Moment | None = None


class Row(NamedTuple):
    """What multiplies the rows of one family in G or F, at one offset from X's site. `axes` run over those rows."""

    matrix: str
    family: int
    offset: Offset
    axes: Indices
    terms: Terms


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


def stored_in(scalar: Expression) -> set[str]:
    """The names of the averages in a result of `as_tensors`."""
    arrays = {factor.internal for term in scalar.term_map for factor in term.tensors}
    return {array.name for array in arrays if isinstance(array, Stored)}


def merits_of(groups: Mapping[Merit, Sequence[Cut]]) -> tuple[tuple[Merit, int], ...]:
    return tuple((merit, len(cuts)) for merit, cuts in groups.items()) if len(groups) > 1 else ()


def _operators(x: Expression) -> frozenset[tuple[Mode, bool]] | None:
    """The creators and annihilators in `x`, or None if one has an index."""
    found = frozenset(operator for term in x.term_map for operator in term.word.operators())
    return found if all(label.kind < FREE for mode, _ in found for label in mode.labels) else None


def _may_contract(x: frozenset | None, y: frozenset | None) -> bool:
    """{X†, Y} of odd operators is zero unless they share a creator or an annihilator."""
    return x is None or y is None or not x.isdisjoint(y)


class Closure(Averages):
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
        super().__init__(symmetry, names, site, 1 + max(degree(family.operator) for family in span.families))
        self._span, self._cuts = span, Cuts(span, interactions, bonds)
        self._block_of = {f: tuple(block) for block in blocks for f in block}
        self._modes_of = [_operators(family.operator) for family in span.families]

    def equations(
        self, expressions: Iterable[Expression], known: Container[str] = (), report: Report = silent
    ) -> list[Equation]:
        """The equations of the averages in these results of `as_tensors` and all that they bring, but the `known`.

        The longest and newest average comes first. That finds the most new ones, and so the size of the whole, early.
        """
        waiting: list[tuple[tuple[int, int], int, str]] = []
        seen: set[str] = set()
        forecast = Forecast("closure", report)

        def meet(expression: Expression) -> None:
            for name in sorted(stored_in(expression) - seen):
                if name not in known:
                    seen.add(name)
                    bisect.insort(waiting, (kind := self._kind(name), len(seen), name))
                    forecast.known[kind] += 1

        for expression in expressions:
            meet(expression)
            while waiting:
                kind, _, name = waiting.pop()
                meet((equation := self._equation(name)).value)
                forecast.finish(kind, cost(equation.value, bool(equation.indices)))
        return sorted(map(self._equation, seen), key=lambda e: (e.word.degree, len(e.indices), e.name))

    def project(self, operator: Expression, singles: bool = False) -> Projection:
        return self._cuts.project(operator, singles)

    @remembered
    def cuts(self, word: Word) -> dict[Merit, list[Cut]]:
        if not (groups := self._cuts.best(word)):
            modes = (self._names.readable(annihilator(mode)) for mode in adjoint(word).modes)
            singles = dict.fromkeys(map(str, modes))
            raise ClosureError(
                f"The equations do not close: the average {average(Expression.of(word))} is needed, but none of its "
                f"operators is in the basis. Add {' or '.join(singles)} to the basis."
            )
        return groups

    def rule(self, word: Word) -> Rule:
        usual = [cut for merit, cuts in self.cuts(word).items() if merit.whole or not merit.leak for cut in cuts]
        inside = all(self.project(cut.X).inside for cut in usual)
        return Rule(average(Expression.of(word)), tuple(dict.fromkeys((cut.X, cut.a) for cut in usual)), inside)

    @remembered
    def _equation(self, name: str) -> Equation:
        word, indices = self._shown(self.patterns[name])
        product, groups = Expression.of(word), self.cuts(word)
        parts, size = [], 0
        for n, (merit, cuts) in enumerate(groups.items()):
            mean = total(self._through(cut, product, merit.whole) for cut in cuts) / len(cuts)
            weight = Factor("", Weight("weight", n, name), tuple(map(to_label, indices)), real=True)
            parts.append(mean if len(groups) == 1 else build({Term(tensors=(weight,)): 1}) * mean)
            check_size(size := size + cost(mean, bool(indices)))
        return Equation(name, word, indices, total(parts), merits_of(groups))

    def _through(self, cut: Cut, product: Expression, whole: bool) -> Expression:
        """The next <product>, by one cut. Unless `whole`, X is taken to lie in the span."""
        X, a, mirrored = cut
        ((leading, sign),) = product.term_map.items()
        ordered, value = self._adjoint(X) * a, self._spectral(X, a, lambda X, block: self._columns(X, block, whole))
        if mirrored:
            ordered, value = ordered.dag(), value if self._symmetry.real else value.dag()
        # Bringing X† a into normal order leaves shorter averages behind.
        relative = ordered.term_map[leading] * sign
        shorter = self.as_tensors(average(ordered - relative * product))
        # Only the half commutator of X† and a keeps particle-hole symmetry away from the solution. So the rest,
        # which holds shorter averages alone, follows their new values.
        bracket = self.inner(a, X) if mirrored else self.inner(X, a)
        value += self._change(self.as_tensors(bracket) / 2 - shorter) - shorter
        return value * relative

    def _change(self, expression: Expression) -> Expression:
        """The change of a sum of averages within this step."""
        return collect(
            (term._replace(tensors=(*term.tensors[:n], changed, *term.tensors[n + 1 :])), c)
            for term, c in expression.term_map.items()
            for n, f in enumerate(term.tensors)
            if isinstance(f.internal, Stored)
            for changed in [f._replace(internal=f.internal._replace(change=True))]
        )

    @remembered
    def _columns(self, X: Expression, block: tuple[int, ...], whole: bool) -> list[Row]:
        """What multiplies each row of G and F in <X† a>, by the offset from X's site. Many cuts share an X.

        The part of X in the span reads G = I F, so that it sees the same repaired I as the eigenproblem.
        """
        span, left, found = self._span, self.project(X), []
        rest, modes, site = left.rest.dag(), _operators(left.rest), site_in(X.free_indices)
        for f in block:
            rows = span.families[f].scratch("x")
            weights = {"G": span.coefficient(left, f, rows).dag()} if f in left.coefficients else {}
            if whole and left.rest and _may_contract(modes, self._modes_of[f]):
                weights["F"] = self.as_tensors(average(anticommutator(rest, span.families[f].at(rows))))
            for matrix, weight in weights.items():
                table = by_offset(weight, site_in(rows), site)
                found += [Row(matrix, f, r, without_site(rows), x.term_map) for r, x in table.items() if x]
        return found

    def _spectral(self, X: Expression, a: Expression, rows_of: Callable[..., list[Row]]) -> Expression:
        """<X† a>, where `rows_of(X, block)` says what multiplies each row in the column of a."""
        span, real, parts = self._span, self._symmetry.real, []
        X, a = moved_home(X, a) if self._site else (X, a)
        right = self.project(a, singles=True)
        for g in right.coefficients:
            columns = span.families[g].scratch("a")
            factors = by_offset(span.coefficient(right, g, columns), site_in(columns), site_in(a.free_indices))
            for shift, factor in factors.items():
                by_rows: dict[Indices, list[Row]] = {}
                for weight in rows_of(X, self._block_of[g]):
                    by_rows.setdefault(weight.axes, []).append(weight)
                for rows, weights in by_rows.items():
                    axes, raw = rows + without_site(columns), []
                    labels = tuple(map(to_label, axes))
                    for matrix, f, offset, _, terms in weights:
                        column = Column(matrix, f, g, offset and difference(offset, shift))
                        element = Factor("", column, labels, real=real)
                        for (word, others, _, deltas, sums), c in terms.items():
                            raw.append((Term(word, (*others, element), (), deltas, sums), c))
                    parts.append(summed(collect(raw) if factor == 1 else collect(raw) * factor, *axes))
        return total(parts)
