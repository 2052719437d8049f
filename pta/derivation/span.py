"""Symbolic projection on the span of some families, under the trace inner product."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from opalg import Expression, InputError, delta, tensors
from opalg.core import FREE, Coefficient, Term, Terms, Word, names_in, reciprocal, signature, summed, tidy
from opalg.core.averages import from_weyl, to_weyl, weyl_product
from opalg.core.coefficients import is_round_off
from opalg.expression import build

from ..checks import brief
from .families import Family, IndexNames, Indices, degree, rename, unused
from .metric import Metric, vanishes_generically
from .translation import by_offset, site_in, without_site

# Position f of a family → its coefficient, over the indices `family.scratch(OWN)`.
Coefficients = dict[int, Expression]
OWN = "own"


class Projection(NamedTuple):
    """X = Σ_f Σ_indices coefficients[f] A_f + rest, with `rest` orthogonal to every A_f at infinite temperature."""

    coefficients: Coefficients
    rest: Expression
    inside: bool


class _Axis(NamedTuple):
    """A family made orthogonal to the earlier ones, in Weyl order, with its dual and how it was made."""

    indices: Indices
    operator: Expression
    dual: Expression
    recipe: Coefficients
    species: frozenset
    words: frozenset | None
    single: bool
    own: Expression | None  # if it is a family's one product, with no index but a site: the dual, at the OWN indices


def _species(expression: Expression) -> frozenset:
    """What two words must share to overlap."""
    return frozenset(names_in(term.word) for term in expression.term_map)


def _signatures(expression: Expression) -> frozenset | None:
    """Two expressions that have signatures overlap only if they share one. A lattice has no numbered sites."""
    found = frozenset(signature(term.word) for term in expression.term_map)
    return None if None in found else found


def _simplest_first(family: Family) -> tuple:
    """Low degree first, so that single operators span their own space. Then the order that keeps norms simple."""
    terms = family.operator.term_map
    fewest = min((len({x for x in term.labels() if x.kind == FREE}) for term in terms), default=0)
    weighted = any(term.tensors or term.sums for term in terms)
    return degree(family.operator), weighted, not family.closed, -fewest, len(family.indices)


def _projector_norm(gram: Expression, rows: Indices, columns: Indices, middle: Indices) -> Coefficient:
    """x if `gram` is x times a projector, as for every plain product, and otherwise 0."""
    if not gram or any(term.tensors for term in gram.term_map):
        return 0
    square = summed(rename(gram, columns, middle) * rename(gram, rows, middle), *middle)
    term, value = next(iter(gram.term_map.items()))
    norm = tidy(square.term_map.get(term, 0) * reciprocal(value))
    return norm if square == norm * gram else 0


def _without_round_off(rest: Expression, whole: Expression, touched: Collection[Word]) -> Expression:
    """A mixture typed with floats lies in the span only to their last digit."""
    sizes = whole.term_map.values()
    noise = {term for term, c in rest.term_map.items() if term.word in touched and is_round_off(c, sizes)}
    return build({t: c for t, c in rest.term_map.items() if t not in noise}, rest.summed_names) if noise else rest


class Span:
    """Gram-Schmidt on whole families, with their indices left open."""

    def __init__(self, families: Iterable[Family], taken: Collection[str]) -> None:
        self.families = list(families)
        self.redundant: list[int] = []
        self.lowered: dict[int, Expression] = {}  # families whose new part has a lower degree than they have
        self.metrics: list[Metric] = []
        self.taken = taken
        self._axes: list[_Axis] = []
        self._words: frozenset | None = frozenset()  # the signatures of all axes, if each has some
        for f in sorted(range(len(self.families)), key=lambda f: _simplest_first(self.families[f])):
            self._orthogonalise(f)
        self.redundant.sort()

    def extend(self, family: Family) -> bool:
        """Add a family, and say whether the span grew."""
        self.families.append(family)
        return self._orthogonalise(len(self.families) - 1)

    def _orthogonalise(self, f: int) -> bool:
        family = self.families[f]
        rows, columns, middle = (family.scratch(tag) for tag in ("row", "column", "middle"))
        whole = to_weyl(family.at(columns))
        coefficients, rest = self._project(whole)
        if self._vanishes(rest, whole):
            self.redundant.append(f)
            return False
        if degree(rest) < degree(whole):
            self.lowered[f] = rename(from_weyl(rest), columns, family.indices)
        recipe = {g: -rename(coefficient, columns, rows) for g, coefficient in coefficients.items()}
        recipe[f] = math.prod(map(delta, rows, family.scratch(OWN)), start=Expression.of(1))
        operator = rename(rest, columns, rows)
        # The rest is orthogonal to what was taken off, so one side can be the whole, which has far fewer terms.
        gram = weyl_product(rename(whole, columns, rows) if self.metrics else operator, rest)
        if norm := _projector_norm(gram, rows, columns, middle):
            dual = operator * reciprocal(norm)
        else:
            dual = self._dual(rest, whole, gram, rows, columns)
        single = degree(operator) <= 1
        words, (term, *more) = _signatures(operator), operator.term_map
        plain = words and norm and not more and term == Term(term.word)
        own = rename(dual, rows, family.scratch(OWN)) if plain else None
        self._axes.append(_Axis(rows, operator, dual, recipe, _species(operator), words, single, own))
        self._words = self._words | words if words and self._words is not None else None
        return True

    def _dual(
        self, rest: Expression, whole: Expression, gram: Expression, rows: Indices, columns: Indices
    ) -> Expression:
        """`rest` times the inverse of its Gram matrix, which becomes a metric."""
        name, row, column = unused(f"g_{len(self.metrics) + 1}", self.taken), site_in(rows), site_in(columns)
        gram, *others = by_offset(gram, row, column).values()
        if others:
            raise InputError(
                f"The basis operator {brief(IndexNames([]).readable(from_weyl(whole)))} overlaps its own translates, "
                "so its projection has no finite range. List its terms one by one."
            )
        rest = rename(rest, [column], [row]) if row and column else rest
        rows, columns = without_site(rows), without_site(columns)
        self.metrics.append(Metric(name, gram, weyl_product(whole, whole), rows, columns))
        return summed(rest * tensors([name], hermitian=True)[columns + rows], *columns)

    def _project(self, whole: Expression, singles: bool = False, solve: bool = True) -> tuple[Coefficients, Expression]:
        """Unless `solve`, the coefficients may be incomplete."""
        coefficients: Coefficients = {}
        species, alike = _species(whole), dict[Word | None, Terms]()
        for term, c in whole.term_map.items():
            alike.setdefault(signature(term.word), {})[term] = c
        indexed = _species(Expression.wrap(alike.get(None, {})))
        taken, parts = set[Term](), list[Expression]()
        for axis in self._axes:
            if species.isdisjoint(axis.species) or (singles and not axis.single):
                continue
            near = whole
            if axis.words and indexed.isdisjoint(axis.species):
                if not (shared := axis.words.intersection(alike)):
                    continue
                if axis.own:  # these terms go whole, so nothing needs to be subtracted
                    near = Expression.wrap(alike[min(shared)], whole.summed_names)
                    taken.update(near.term_map)
            if axis.own and near is not whole and (len(axis.recipe) == 1 or not solve):
                for f in axis.recipe if solve else ():
                    coefficients[f] = weyl_product(axis.own, near) + coefficients.get(f, 0)
            elif weight := weyl_product(axis.dual, near):
                parts += [summed(weight * axis.operator, *axis.indices)] if near is whole else []
                for f, part in axis.recipe.items() if solve else ():
                    coefficients[f] = summed(weight * part, *axis.indices) + coefficients.get(f, 0)
        rest = functools.reduce(Expression.__sub__, parts, whole.where(lambda term: term not in taken))
        rest = _without_round_off(rest, whole, {term.word for part in parts for term in part.term_map})
        return {f: coefficient for f, coefficient in sorted(coefficients.items()) if coefficient}, rest

    def is_apart(self, word: Word) -> bool:
        """A quick test that some products pass which are antisymmetric as they are, and orthogonal to the span."""
        if self._words is None or not set(word.creators).isdisjoint(word.annihilators):
            return False
        return (own := signature(word)) is not None and own not in self._words

    def _vanishes(self, rest: Expression, whole: Expression) -> bool:
        names = {metric.name for metric in self.metrics}
        if not any(factor.name in names for term in rest.term_map for factor in term.tensors):
            return not rest
        reachable = frozenset().union(*(axis.species for axis in self._axes))
        return _species(rest) <= reachable and vanishes_generically(rest, whole, self.metrics)

    def project(self, operator: Expression, singles: bool = False) -> Projection:
        """Project on the span, or with `singles` on that of its single operators."""
        if operator and all(self.is_apart(term.word) for term in operator.term_map):
            return Projection({}, operator, False)
        whole = to_weyl(operator)
        coefficients, rest = self._project(whole, singles)
        return Projection(coefficients, from_weyl(rest), self._vanishes(rest, whole))

    def outside(self, operator: Expression) -> Expression:
        """The part of `operator` that is orthogonal to the span."""
        rest = self.outside_weyl(whole := to_weyl(operator))
        return 0 * rest if self._vanishes(rest, whole) else from_weyl(rest)

    def outside_weyl(self, whole: Expression) -> Expression:
        """The same, from and to Weyl order."""
        return self._project(whole, solve=False)[1]

    def coefficient(self, projection: Projection, f: int, indices: Indices) -> Expression:
        """The coefficient of family f at these indices."""
        if f not in projection.coefficients:
            return Expression()
        return rename(projection.coefficients[f], self.families[f].scratch(OWN), indices)
