"""Exact Gaussian elimination on sparse rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from opalg.coefficients import Coefficient, is_round_off, reciprocal, tidy

Row = dict[Any, Coefficient]


def _subtract(row: Row, factor: Coefficient, other: Row) -> None:
    for key, value in other.items():
        before = row.pop(key, 0)
        after = tidy(before - factor * value)
        if after != 0 and not is_round_off(after, [before]):
            row[key] = after


class Echelon:
    """Rows in reduced echelon form. Each row's pivot is its key of highest `rank`."""

    def __init__(self, rank: Callable[[Any, Coefficient], Any]) -> None:
        self._rank = rank
        self.rows: dict[Any, Row] = {}

    def reduce(self, row: Row) -> Row:
        """What is left of `row` without its part in the rows' span. Equal leftovers mean equal classes."""
        row = dict(row)
        for key in [key for key in row if key in self.rows]:
            _subtract(row, row[key], self.rows[key])
        return row

    def add(self, row: Row) -> Any:
        """Add a row and return its pivot, or None if it depends on the others."""
        row = self.reduce(row)
        if not row:
            return None
        pivot = max(row, key=lambda key: self._rank(key, row[key]))
        scale = reciprocal(row[pivot])
        row = {key: 1 if key == pivot else tidy(scale * value) for key, value in row.items()}
        for other in self.rows.values():
            if pivot in other:
                _subtract(other, other[pivot], row)
        self.rows[pivot] = row
        return pivot
