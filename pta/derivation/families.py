"""A family: one basis operator with free indices, which stands for all their values."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

from opalg import Expression, Index
from opalg.core import dimension, relabel, scratch, spare_names, to_label

Indices = tuple[Index, ...]


def rename(expression: Expression, old: Sequence[Index], new: Sequence[Index]) -> Expression:
    return relabel(expression, {to_label(a): to_label(b) for a, b in zip(old, new, strict=True)})


def degree(expression: Expression) -> int:
    return max((term.degree for term in expression.term_map), default=0)


def unused(name: str, taken: Container[str]) -> str:
    """`name`, with as many primes as keep it apart from the user's names."""
    while name in taken:
        name += "'"
    return name


@dataclass(frozen=True)
class Family:
    operator: Expression
    indices: Indices
    closed: bool = False  # whether its commutator with H stays in the span: subset 1 of the partial projection

    @classmethod
    def of(cls, operator: Expression, closed: bool = False) -> Family:
        return cls(operator, operator.free_indices, closed)

    @property
    def ranges(self) -> list[str]:
        return [index.over for index in self.indices]

    @functools.cached_property
    def single(self) -> bool:
        return degree(self.operator) == 1

    @functools.cached_property
    def text(self) -> str:
        return str(self.operator)

    def size(self, sizes: Mapping[str, int]) -> int:
        return math.prod(sizes[over] for over in self.ranges if not dimension(over))

    def at(self, indices: Sequence[Index]) -> Expression:
        return rename(self.operator, self.indices, indices)

    def scratch(self, tag: str) -> Indices:
        return self.indices and scratch(tag, self.ranges)

    def standard_indices(self) -> Indices:
        """Indices that depend only on their range and their place among those of that range."""
        ranges = self.ranges
        return tuple(scratch("r", [over] * (ranges[:n].count(over) + 1))[-1] for n, over in enumerate(ranges))

    def orders(self, repeat: bool = False) -> list[Indices]:
        """The standard indices in every order, the plain one first. With `repeat`, also with some set equal."""
        plain = self.standard_indices()
        choices = itertools.product(*([other for other in plain if other.over == index.over] for index in plain))
        return [plain, *(order for order in choices if order != plain and (repeat or len(set(order)) == len(plain)))]


class IndexNames:
    """Readable names for new indices, in the style of the user's own."""

    def __init__(self, expressions: Iterable[Expression]) -> None:
        self.known = tuple(dict.fromkeys(i for x in expressions for i in (*x.free_indices, *x.summed_names)))

    def fresh(self, ranges: Iterable[str], avoid: Iterable[Index] = ()) -> Indices:
        taken, found = {index.name for index in avoid}, []
        for over in ranges:
            own = [index.name for index in self.known if index.over == over] or ["i"]
            foreign = {index.name for index in self.known} - set(own)
            name = next(n for n in itertools.chain(own, spare_names(own[0], taken | foreign)) if n not in taken)
            taken.add(name)
            found.append(Index(name, over))
        return tuple(found)

    def readable(self, expression: Expression) -> Expression:
        old = expression.free_indices
        return rename(expression, old, self.fresh(index.over for index in old))
