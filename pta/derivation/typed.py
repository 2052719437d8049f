"""The basis as it was typed: which operators are redundant, and projections written in terms of the others.

Gram-Schmidt on mixtures of families swells without bound. So it runs on their row-reduced form, and the result is
carried back.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from opalg import Expression, delta
from opalg.core import summed
from opalg.expression import build

from .basis import pivot_rank, row_reduced
from .elimination import Echelon
from .families import Family, IndexNames, degree, rename
from .span import OWN, Coefficients, Projection, Span


def independent(operators: Sequence[Expression], names: IndexNames, taken: Collection[str]) -> list[bool]:
    """Whether each operator is kept. Of those that depend on each other, the simplest and earliest stay."""
    families, echelon = [Family.of(operator) for operator in operators], Echelon(pivot_rank)
    order = sorted(range(len(families)), key=lambda n: degree(operators[n]))
    kept = sorted(n for n in order if echelon.add(families[n].at(families[n].standard_indices()).term_map) is not None)
    reduced = row_reduced([operators[n] for n in kept], names)
    # Row reduction cannot see that c[0] is a member of c[k].
    if len(reduced) < len(kept) or Span(reduced, taken).redundant:
        redundant = Span([families[n] for n in kept], taken).redundant
        kept = [n for place, n in enumerate(kept) if place not in redundant]
    return [n in kept for n in range(len(families))]


class TypedSpan(Span):
    """A span whose coefficients refer to these operators, which must be independent."""

    def __init__(self, operators: Sequence[Expression], names: IndexNames, taken: Collection[str]) -> None:
        typed = [Family.of(operator) for operator in operators]
        # Each row carries its own recipe along, under the keys (0, position of a typed operator).
        echelon = Echelon(lambda key, value: (1, pivot_rank(key[1], value)) if key[0] else key)
        for n, family in enumerate(typed):
            echelon.add(
                {(1, term): c for term, c in family.at(family.standard_indices()).term_map.items()} | {(0, n): 1}
            )
        rows = [row for (side, _), row in echelon.rows.items() if side]
        reduced = [build({term: c for (side, term), c in row.items() if side}, names.known) for row in rows]
        super().__init__(map(Family.of, reduced), taken)
        self._recipes = [{n: c for (side, n), c in row.items() if not side} for row in rows]
        self._reduced, self.families = self.families, typed

    def project(self, operator: Expression, singles: bool = False) -> Projection:
        projection = super().project(operator, singles)
        coefficients: Coefficients = {}
        for f, coefficient in projection.coefficients.items():
            indices = self._reduced[f].indices
            coefficient = rename(coefficient, self._reduced[f].scratch(OWN), indices)
            for n, weight in self._recipes[f].items():
                # An index that cancels in the reduced row may take any value.
                places = [x if x in indices else 0 for x in self.families[n].standard_indices()]
                ties = math.prod(map(delta, self.families[n].scratch(OWN), places), start=Expression.of(weight))
                coefficients[n] = summed(coefficient * ties, *indices) + coefficients.get(n, 0)
        return projection._replace(coefficients={n: x for n, x in sorted(coefficients.items()) if x})
