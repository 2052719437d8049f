"""Exact Gaussian elimination on sparse rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from opalg.core import Coefficient, reciprocal, tidy
from opalg.core.coefficients import holds_float, is_round_off

Key = Any  # of a column: whatever can be hashed and ranked
Row = dict[Key, Coefficient]


def _subtract(row: Row, factor: Coefficient, other: Row, rounded: bool) -> None:
    for key, value in other.items():
        before = row.pop(key, 0)
        after = tidy(before - factor * value)
        if after != 0 and not (rounded and is_round_off(after, [before])):
            row[key] = after


class Echelon:
    """Rows in reduced echelon form. Each row's pivot is its key of highest `rank`.

    Round-off counts as zero only in rows that a float went into. With `rounded`, any row may be one.
    """

    def __init__(self, rank: Callable[[Key, Coefficient], tuple], rounded: bool = False) -> None:
        self._rank, self._all_rounded = rank, rounded
        self.rows: dict[Key, Row] = {}
        self._rounded: set[Key] = set()

    def _is_rounded(self, row: Row) -> bool:
        return self._all_rounded or not self._rounded.isdisjoint(row) or any(map(holds_float, row.values()))

    def reduce(self, row: Row) -> Row:
        """What is left of `row` without its part in the rows' span. Equal leftovers mean equal classes."""
        row, rounded = dict(row), self._is_rounded(row)
        for key in [key for key in row if key in self.rows]:
            _subtract(row, row[key], self.rows[key], rounded)
        return row

    def add(self, row: Row) -> Key | None:
        """Add a row and return its pivot, or None if it depends on the others."""
        row, rounded = self.reduce(row), self._is_rounded(row)
        if not row:
            return None
        pivot = max(row, key=lambda key: self._rank(key, row[key]))
        scale = reciprocal(row[pivot])
        row = {key: 1 if key == pivot else tidy(scale * value) for key, value in row.items()}
        changed = [key for key, other in self.rows.items() if pivot in other]
        self._rounded.update([pivot, *changed] if rounded else ())
        for key in changed:
            _subtract(self.rows[key], self.rows[key][pivot], row, key in self._rounded)
        self.rows[pivot] = row
        return pivot
