"""The ways to cut a product into X† and a single operator a, and what decides between them.

For each value of the indices, the cuts with X in the span win, if there are any. The winners are weighted by 1 / ν(a).
Whether X is in the span can depend on which indices coincide, and ν on the values, so the weights are numbers that the
generated code finds. Here the cuts that can never win are left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from opalg import Expression
from opalg.core import Mode, Term, Word, adjoint, from_weyl, to_weyl, weyl_product

from .families import degree
from .interactions import Interactions
from .remembered import remembered
from .span import Projection, Span
from .translation import Bonds


class Cut(NamedTuple):
    """The product is X† a, or if `adjoint` a† X, up to a sign and to shorter products."""

    X: Expression
    a: Expression
    adjoint: bool


class Merit(NamedTuple):
    """ν(a), and the squared distances of X and a from the span, as scalars in the product's indices.

    A cut that is not `whole` counts only where X is in the span, so the rest of X needs no equations.
    """

    strength: Expression
    leak: Expression
    absent: Expression
    whole: bool


def _distance(operator: Expression, projection: Projection) -> Expression | None:
    """|the part outside the span|², or None if that is nowhere zero."""
    if projection.inside:
        return Expression()
    whole, rest = to_weyl(operator), to_weyl(projection.rest)
    top = degree(whole)
    if all(term.degree < top for term in (whole - rest).term_map):
        return None
    distance = weyl_product(whole, rest)
    return None if distance.term_map.keys() == {Term()} else distance


def _most_compact(cuts: list[Cut], bonds: Bonds) -> list[Cut]:
    """On a lattice, an X on fewer atoms is nearer to the span."""
    counts = [max(len(bonds.atoms(term.word)) for term in cut.X.term_map) for cut in cuts]
    return [cut for cut, count in zip(cuts, counts, strict=True) if count == min(counts)]


class Cuts:
    """Finds the cuts of products. Many products share an X or an a, so all that is known of these is kept."""

    def __init__(self, span: Span, interactions: Interactions, bonds: Bonds | None) -> None:
        self._span, self._interactions, self._bonds = span, interactions, bonds

    @remembered
    def project(self, operator: Expression, singles: bool) -> Projection:
        """On the span, or with `singles` on its single operators."""
        return self._span.project(operator, singles)

    @remembered
    def _single(self, word: Word) -> tuple[Expression, Expression | None]:
        """a, and its distance from the single operators of the span."""
        projection = self.project(a := Expression.of(word), True)
        return a, _distance(a, projection) if projection.coefficients else None

    @remembered
    def _rest(self, word: Word) -> tuple[Expression, Expression | None]:
        """X, and its distance from the span."""
        if self._span.is_apart(word):
            return Expression.of(word), None
        # The antisymmetrised X reads the same for particles and holes. The plain one often gives the same.
        balanced = from_weyl(X := Expression.of(word))
        X = X if self.project(balanced - X, True).inside else balanced
        return X, _distance(X, self.project(X, False))

    def _possible(self, word: Word) -> Iterator[tuple[Cut, Mode, Expression | None, Expression]]:
        """Each cut whose a can lie in the span, with its mode and the distances of X and a."""
        for creates, modes in ((True, word.creators), (False, word.annihilators)):
            for n, mode in enumerate(modes):
                others = modes[:n] + modes[n + 1 :]
                single, rest = (
                    Word.single(mode, creates),
                    Word(others, word.annihilators) if creates else Word(word.creators, others),
                )
                for mirrored in (False, True):
                    a, absent = self._single(adjoint(single) if mirrored else single)
                    if absent is not None:
                        X, leak = self._rest(rest if mirrored else adjoint(rest))
                        yield Cut(X, a, mirrored), mode, leak, absent

    def best(self, word: Word) -> dict[Merit, list[Cut]]:
        """The cuts that may win, in groups that always have equal weights. None, unless one is always possible."""
        found, interactions, bonds = list(self._possible(word)), self._interactions, self._bonds
        sure = [(not interactions.strength(mode), leak == 0) for _, mode, leak, absent in found if not absent]
        groups: dict[Merit, list[Cut]] = {}
        for cut, mode, leak, absent in found if sure else ():
            # A sure cut with a free mode beats each cut without one, unless only the latter has X in the span.
            bound = not interactions.may_be_free(mode)
            beaten_outside = any(inside or (free and bound) for free, inside in sure)
            if (bound and (True, True) in sure) or (beaten_outside and leak is None):
                continue
            whole = not beaten_outside and leak != 0
            merit = Merit(interactions.strength(mode), Expression.of(1) if leak is None else leak, absent, whole)
            groups.setdefault(merit, []).append(cut)
        return {merit: _most_compact(cuts, bonds) for merit, cuts in groups.items()} if bonds else groups
