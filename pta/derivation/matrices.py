"""The symbolic matrices M, I, P and the operators B of a span."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

from opalg import Expression, InputError, tensors
from opalg.core import to_weyl, weyl_product
from opalg.expression import build

from ..checks import check_fermions
from .closure import Closure
from .display import Legend, locate
from .families import Family, IndexNames, Indices, rename
from .remembered import remembered
from .span import OWN, Projection, Span
from .translation import at_wave_vector, site_in


class Matrices:
    """Entries by pairs of families. Rows keep their own index names, and columns get others."""

    def __init__(
        self,
        moved: Callable[[Expression], Expression],
        span: Span,
        closure: Closure,
        names: IndexNames,
    ) -> None:
        """`moved` gives the commutator with H."""
        self._moved, self.span, self._closure, self._names = moved, span, closure, names
        self.rows = span.families
        taken = [index for family in self.rows for index in family.indices]
        fresh = [names.fresh(family.ranges, taken) for family in self.rows]
        self.columns = [Family(family.at(indices), indices) for family, indices in zip(self.rows, fresh, strict=True)]
        self.replaced: dict[tuple[int, int], Expression] = {}

    @functools.cached_property
    def _commutators(self) -> list[Projection]:
        return [self.span.project(self._moved(row.operator)) for row in self.rows]

    def legend(self) -> Legend:
        """Each inverse norm of the span, and the matrix that it inverts."""
        legend = []
        for name, gram, _, rows, columns in self.span.metrics:
            shown = self._names.fresh(index.over for index in rows + columns)
            legend.append((tensors([name], hermitian=True)[shown], rename(gram, rows + columns, shown)))
        return legend

    def indices(self, f: int, g: int) -> Indices:
        return self.rows[f].indices + self.columns[g].indices

    def B(self, g: int) -> Expression:
        return build({} if self._commutators[g].inside else self._commutators[g].rest.term_map, self._names.known)

    @remembered
    def _outside(self, g: int) -> Expression:
        return rename(self.B(g), self.rows[g].indices, self.columns[g].indices)

    def M(self, f: int, g: int) -> Expression:
        coefficient = self._commutators[g].coefficients.get(f, Expression())
        return rename(coefficient, self.rows[f].scratch(OWN) + self.rows[g].indices, self.indices(f, g))

    def I(self, f: int, g: int) -> Expression:  # noqa: E743
        return self._closure.inner(self.rows[f].operator, self.columns[g].operator)

    @functools.cached_property
    def _weyl(self) -> list[tuple[Expression, Expression]]:
        """Each row's commutator, and each column's B."""
        moved = (self._moved(row.operator) if self.span.metrics else self.B(f) for f, row in enumerate(self.rows))
        return [(to_weyl(x), to_weyl(self._outside(f))) for f, x in enumerate(moved)]

    def K(self, f: int, g: int) -> Expression:
        """(B_f|B_g) at infinite temperature. B is orthogonal to the span, so one side may be the whole commutator."""
        return weyl_product(self._weyl[f][0], self._weyl[g][1]) if self._weyl[f][1] else Expression()

    def exact_P(self, f: int, g: int) -> Expression:
        return self._closure.inner(self.rows[f].operator, self._outside(g))

    def P(self, f: int, g: int) -> Expression:
        return self.replaced[f, g] if (f, g) in self.replaced else self.exact_P(f, g)

    def shown(self, name: str, f: int, g: int) -> Expression:
        """An entry of M, I or P for a reader. On a lattice it is a function of k."""
        entry, row, column = getattr(self, name)(f, g), site_in(self.rows[f].indices), site_in(self.columns[g].indices)
        return self._closure.shown(at_wave_vector(entry, row, column)) if row and column else entry

    def replace(self, blocks: Mapping) -> None:
        """Take the user's expressions for some blocks of P."""
        for key, value in blocks.items():
            if not (isinstance(key, tuple) and len(key) == 2):
                raise InputError(f"A key of P is a pair of basis operators, (row, column), not {key}.")
            (f, row), (g, column) = (locate(self.rows, operator) for operator in key)
            entry = check_fermions(value, "A block of P")
            if set(row) & set(column):
                raise InputError(f"The row and column of the block {key} of P share an index. Name them differently.")
            if any(term.degree for term in entry.term_map) or set(entry.free_indices) - {*row, *column}:
                raise InputError(
                    f"The block {key} of P must be a scalar in the indices of its row and column, but is {entry}. "
                    "Wrap operators in average(), and sum over other indices."
                )
            self.replaced[f, g] = self._closure.simplified(rename(entry, row + column, self.indices(f, g)))
