"""From the basis that a user typed to the one that is solved, which depends on the span alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from opalg import Expression, commutator
from opalg.core import FREE, SUMMED, Word, collector_paused, from_weyl, paired, to_label, to_weyl
from opalg.core.coefficients import RATIONAL, Coefficient, denominator, tidy
from opalg.core.terms import Factor, Term, rename_word
from opalg.expression import build
from opalg.numeric import Parameters

from ..checks import check_problem
from ..progress import step_counter
from .cell import Cell
from .elimination import Echelon, Row
from .families import Family, IndexNames, degree
from .limits import Report, counted, silent
from .span import Span
from .symmetry import Symmetry, aligned
from .translation import anchored


def pivot_rank(term: Term, coefficient: Coefficient) -> tuple:
    indices = len({label for label in term.labels() if label.kind == FREE})
    return term.degree, indices, type(coefficient) in RATIONAL, -len(term.tensors), term


def _without(factor: Factor, term: Term) -> Term:
    n = term.tensors.index(factor)
    return term._replace(tensors=term.tensors[:n] + term.tensors[n + 1 :])


def _unscaled(operator: Expression) -> Expression:
    """`operator` without tensors that multiply all of it, as V_k does in V_k n c_k."""
    terms = operator.term_map
    for factor in next(iter(terms), Term()).tensors:
        if all(label.kind != SUMMED for label in factor.labels) and all(factor in term.tensors for term in terms):
            return _unscaled(operator.with_terms(functools.partial(_without, factor)))
    return operator


def without_denominators(row: Row) -> Row:
    """A multiple of `row` that stays finite where a symbol in its pivot vanishes."""
    for key in row:
        if (factor := denominator(row[key])) != 1:
            row = {other: tidy(factor * value) for other, value in row.items()}
    return row


def row_reduced(operators: Iterable[Expression], names: IndexNames) -> list[Family]:
    """Families with the same span, each with a leading term that no other holds. Simple ones stay as typed."""
    echelon = Echelon(pivot_rank)
    typed: dict[Expression, Family] = {}
    for operator in operators:
        family = Family.of(_unscaled(operator))
        standard = family.at(family.standard_indices())
        typed.setdefault(standard, family)
        typed.setdefault(-standard, family)
        echelon.add(standard.term_map)
    rows = [build(without_denominators(row), names.known) for row in echelon.rows.values()]
    return [typed.get(row) or Family.of(names.readable(row)) for row in rows]


def _independent(families: list[Family], taken: Collection[str]) -> Span:
    span = Span(families, taken)
    # A family with a metric in its new part stays as it is: the basis itself must not depend on one.
    lowered = {f: x for f, x in span.lowered.items() if Parameters([x]).kinds.keys() <= set(taken)}
    if not (span.redundant or lowered):
        return span
    changed = [Family.of(lowered[f], x.closed) if f in lowered else x for f, x in enumerate(families)]
    return _independent([family for f, family in enumerate(changed) if f not in span.redundant], taken)


def _closed_combinations(span: Span, outside: Sequence[Expression], names: IndexNames) -> list[Family]:
    """Combinations of open families, also with indices swapped or equal, whose parts outside the span cancel."""
    echelon = Echelon(lambda key, coefficient: (key[0], pivot_rank(key[1], coefficient)), rounded=True)
    for family, B in zip(span.families, outside, strict=True):
        for order in family.orders(repeat=True) if B else ():
            parts = (family.at(order), replace(family, operator=B).at(order))
            echelon.add({(side, term): c for side, part in enumerate(parts) for term, c in part.term_map.items()})
    kernel = [{term: c for (_, term), c in row.items()} for (side, _), row in echelon.rows.items() if side == 0]
    return [Family.of(names.readable(build(without_denominators(row), names.known)), closed=True) for row in kernel]


def working_basis(
    operators: Sequence[Expression],
    symmetry: Symmetry,
    names: IndexNames,
    taken: Collection[str],
    report: Report = silent,
) -> tuple[Span, list[list[int]]]:
    """The span to solve, and the positions of its families block by block. In a block the closed ones come first."""
    span = _independent(row_reduced(operators, names), taken)
    outside = [span.outside(symmetry.commutator(x.operator)) for x in counted(span.families, "commutators", report)]
    families = [replace(family, closed=not B) for family, B in zip(span.families, outside, strict=True)]
    if more := _closed_combinations(span, outside, names):
        families = _independent(families + more, taken).families
    blocks: list[list[Family]] = []
    for members in symmetry.blocks(families):
        blocks.append(aligned(sorted((families[f] for f in members), key=lambda x: not x.closed), blocks))
    positions = iter(range(len(families)))
    return Span([f for block in blocks for f in block], taken), [[next(positions) for _ in block] for block in blocks]


def family_word(word: Word, names: IndexNames) -> Expression:
    """The product with each of its indices free, summed or not, under standard names."""
    word = anchored(word)
    labels = list(dict.fromkeys(Term(word).indices()))
    fresh = map(to_label, names.fresh(label.over for label in labels))
    renamed = Expression.of(rename_word(word, dict(zip(labels, fresh, strict=True))))
    return build({term: paired(term.word)[0] for term in renamed.term_map})


def new_operator(word: Expression, span: Span) -> Expression:
    """The antisymmetrised product keeps particle-hole symmetry. The plain one reads better, if it spans the same."""
    product = from_weyl(word)
    return word if span.project(product - word).inside else product


def extend(
    span: Span,
    operators: Sequence[Expression],
    H: Expression,
    names: IndexNames,
    longest: float = math.inf,
    report: Report = silent,
) -> list[Expression]:
    """Add to the span each product in the commutators [A, H] that it lacks, up to a length, and return those."""
    outside = (to_weyl(span.outside(commutator(operator, H))) for operator in counted(operators, "commutators", report))
    words = dict.fromkeys(
        family_word(t.word, names) for B in outside for t in sorted(B.term_map) if t.degree <= longest
    )
    added = []
    for word in counted(sorted(words, key=lambda word: (degree(word), -len(word.free_indices))), "products", report):
        if span.extend(Family.of(operator := new_operator(word, span))):
            added.append(operator)
    return added


@collector_paused()
def grow(H: Expression, basis: Iterable[Expression]) -> list[Expression]:
    """The basis, followed by each new family of operators in its commutators [A, H].

    A summed index becomes a free one, so Σ_k V_k c_k adds c_k. Repeat this to walk up the equations of motion.

    >>> from opalg import Sum, fermions, indices, tensors
    >>> (d, c), V, k = fermions("d c"), tensors("V", real=True), indices("k")
    >>> grow(Sum(V[k] * (c[k].dag() * d + d.dag() * c[k]), k), [d])
    [d, c[k]]
    """
    H, operators, _ = check_problem(H, basis)
    Cell.of(H, operators, 0 * H, None)
    names, taken = IndexNames([*operators, H]), Parameters([H, *operators]).kinds
    with step_counter("growing", None) as report:
        span = _independent(row_reduced(operators, names), taken)
        return operators + extend(span, [family.operator for family in span.families], H, names, report=report)
