"""A shortcut: a symmetry, as between equal spins, shows as blocks with the same matrices, which are solved once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from ..arrays import Array
from .linear import diagonal
from .threads import Map

Value = TypeVar("Value")


def same(a: Array | None, b: Array | None) -> bool:
    """Whether two matrices are equal to round-off. The diagonals tell most unequal ones apart at little cost."""
    if a is None or b is None:
        return a is b
    if a.shape != b.shape or abs(diagonal(a) - diagonal(b)).max() > 1e-13 * abs(diagonal(a)).max():
        return False
    return bool(abs(a - b).max() <= 1e-13 * abs(a).max())


def once_for_twins(each: Map, blocks: Sequence[int], twins: Callable[[int, int], bool]) -> Map:
    """A `map` over `blocks` that gives a block the value of an earlier twin. `each` is the plain one."""
    original: dict[int, int] = {}
    for b in blocks:
        original[b] = next((a for a in dict.fromkeys(original.values()) if twins(a, b)), b)
    distinct = sorted(set(original.values()))

    def shared(function: Callable[[int], Value], blocks: Sequence[int]) -> list[Value]:
        found = dict(zip(distinct, each(function, distinct), strict=True))
        return [found[original[b]] for b in blocks]

    return shared
