"""The size of a derivation, forecast as it goes, so that one that will pass the limit on terms stops early."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

from opalg import Expression, LimitError
from opalg.core import check_terms

X = TypeVar("X")
Report = Callable[[str], None]  # counts one step of a progress bar, and shows a status
INDEX_COST = 25  # a term with an index is code that each step runs, and any other only a line of a table
AVERAGE_COST = 15  # at most, for an average that shares its equation with another but has its own name and number
_SAMPLE = 5  # items of a kind, before their mean size is used
_DOUBT = 4  # standard errors that are taken off that mean
_MARGIN = 1.25  # by which a forecast must pass the limit. The first equations were up to a tenth larger than the rest


def silent(status: str) -> None:
    """A `Report` for work that shows no bar."""


def counted(items: Sequence[X], what: str, report: Report) -> Iterator[X]:
    for n, item in enumerate(items):
        report(f"{what}: {n + 1:,} of {len(items):,}")
        yield item


def cost(scalar: Expression, has_axes: bool) -> int:
    return len(scalar.term_map) * (INDEX_COST if has_axes or any(term.sums for term in scalar.term_map) else 1)


def check_size(terms: float, what: str = "closure") -> None:
    try:
        check_terms(terms)
    except LimitError:
        raise LimitError(
            f"The {what} has grown too large: it needs {terms:,.0f} terms or more, where one with an index counts as "
            f"{INDEX_COST}. Use shorter basis operators, fewer indices or on a lattice a smaller reach, or raise the "
            "limit: max_terms=n in pta.derive, or `with opalg.term_limit(n):`."
        ) from None


class Forecast:
    """The items that are known to come count as much as the finished ones of their kind."""

    def __init__(self, what: str, report: Report, trust: float = 0) -> None:
        """At least the share `trust` of a sample's mean counts, however widely its items scatter."""
        self._what, self._report, self._trust = what, report, trust
        self.known = collections.Counter[Hashable]()
        self._moments: dict[Hashable, tuple[int, int, int]] = {}  # the count, the sum and the sum of squares
        self._done = self._terms = 0

    def finish(self, kind: Hashable, terms: int) -> None:
        count, total, squares = self._moments.get(kind, (0, 0, 0))
        self._moments[kind] = count + 1, total + terms, squares + terms**2
        self._done, self._terms = self._done + 1, self._terms + terms
        self._report(f"{self._what}: {self._done:,} of {self.known.total():,}")
        if terms:
            self.check()

    def check(self) -> None:
        expected = sum(self.known[kind] * _least_mean(*moments, self._trust) for kind, moments in self._moments.items())
        check_size(max(self._terms, expected / _MARGIN), self._what)

    def has_sample(self, kind: Hashable) -> bool:
        return self._moments.get(kind, (0,))[0] >= _SAMPLE


def _least_mean(count: int, total: int, squares: int, trust: float) -> float:
    if count < _SAMPLE:
        return 0
    return max(trust * total, total - _DOUBT * math.sqrt((count * squares - total**2) / (count - 1))) / count
