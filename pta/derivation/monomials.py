"""Commutators of products on numbered modes, which reach further than symbolic ones could.

A monomial is an ascending tuple of factors, at most one for each mode. A factor is 3 mode + kind. On a lattice a mode
is site × orbitals + orbital, and a site's number is linear in its offset, so a translation adds one number to all.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from opalg.core import check_terms

from ..arrays import Array

ANNIHILATOR, CREATOR, NUMBER = range(3)
Monomial = tuple[int, ...]
# The product of two factors of one mode, as pairs of a sign and a kind. None stands for 1.
_ON_ONE_MODE: dict[tuple[int, int], list[tuple[int, int | None]]] = {
    (ANNIHILATOR, CREATOR): [(1, None), (-1, NUMBER)],
    (CREATOR, ANNIHILATOR): [(1, NUMBER)],
    (ANNIHILATOR, NUMBER): [(1, ANNIHILATOR)],
    (NUMBER, CREATOR): [(1, CREATOR)],
    (NUMBER, NUMBER): [(1, NUMBER)],
}


def _append(x: Monomial, factor: int) -> list[tuple[int, Monomial]]:
    """x times one factor."""
    first, kind, place, sign = factor - factor % 3, factor % 3, len(x), 1
    while place and x[place - 1] >= first + 3:
        place -= 1
        if kind != NUMBER and x[place] % 3 != NUMBER:
            sign = -sign
    if not place or x[place - 1] < first:
        return [(sign, (*x[:place], factor, *x[place:]))]
    return [
        (sign * own, x[: place - 1] + (() if new is None else (first + new,)) + x[place:])
        for own, new in _ON_ONE_MODE.get((x[place - 1] - first, kind), ())
    ]


def product(x: Monomial, factors: Iterable[int]) -> list[tuple[int, Monomial]]:
    """x times these factors, in any order, as signs and monomials."""
    terms = [(1, x)]
    for factor in factors:
        terms = [(sign * more, z) for sign, y in terms for more, z in _append(y, factor)]
    return terms


class _Hamiltonian:
    """The even monomials of H, which on a lattice stand for all their translations."""

    def __init__(self, terms: tuple[Monomial, ...], orbitals: int) -> None:
        self._terms, self._orbitals = terms, orbitals
        self._touching: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for t, term in enumerate(terms):
            for factor in term:
                self._touching[factor // 3 % orbitals].append((t, factor // 3))

    def commutator(self, x: Monomial) -> Iterator[tuple[int, int, Monomial]]:
        """[x, H], as the number of each term of H, a whole coefficient and a monomial."""
        modes = (factor // 3 for factor in x)
        for t, shift in sorted({(t, mode - own) for mode in modes for t, own in self._touching[mode % self._orbitals]}):
            term, total = tuple(factor + 3 * shift for factor in self._terms[t]), Counter[Monomial]()
            for order, (left, right) in ((1, (x, term)), (-1, (term, x))):
                for sign, y in product(left, right):
                    total[y] += order * sign
            yield from ((t, count, y) for y, count in total.items() if count)


class Reach(NamedTuple):
    """All that two commutators with H make of some monomials, as tables of whole numbers. Those come first.

    - `steps` has the rows: new monomial, old monomial, term of H, coefficient.
    - A monomial is a sum of `parts`, in which n - <n> stands for n. Their rows are the shape, the anchor and the
      monomial, and `dropped` lists for each the orbitals whose <n> it takes.
    - A shape is a part up to a translation, by which it is moved to one of the `anchors`. `shapes` lists the factors of
      each as 3 orbital + kind. Both lists are filled up with -1.
    """

    size: int
    steps: Array
    parts: Array
    dropped: Array
    shapes: Array
    anchors: list[int]


def _filled(rows: list[tuple[int, ...]]) -> Array:
    return np.array(list(itertools.zip_longest(*rows, fillvalue=-1)), int).reshape(-1, len(rows))


@functools.lru_cache(maxsize=8)
def reach(H: tuple[Monomial, ...], first: tuple[Monomial, ...], orbitals: int) -> Reach:
    """It depends on which terms H has, but not on their values."""
    hamiltonian, known, steps, done = _Hamiltonian(H, orbitals), {x: n for n, x in enumerate(first)}, [], 0
    for _ in range(2):
        for x in list(known)[done:]:
            steps += [(known.setdefault(y, len(known)), done, t, count) for t, count, y in hamiltonian.commutator(x)]
            done += 1
            check_terms(len(known))
    shapes, anchors, parts, dropped = dict[Monomial, int](), dict[int, int](), [], []
    for x, n in known.items():
        # An odd monomial has a factor that is no number, which stays in all its parts.
        site = next(factor for factor in x if factor % 3 != NUMBER) // (3 * orbitals)
        home, anchor = [factor - 3 * orbitals * site for factor in x], anchors.setdefault(site, len(anchors))
        numbers = [factor for factor in home if factor % 3 == NUMBER]
        for gone in itertools.chain(*(itertools.combinations(numbers, r) for r in range(len(numbers) + 1))):
            shape = tuple([factor for factor in home if factor not in gone])
            parts.append((shapes.setdefault(shape, len(shapes)), anchor, n))
            dropped.append(tuple([factor // 3 % orbitals for factor in gone]))
    factors = _filled([tuple([factor % (3 * orbitals) for factor in shape]) for shape in shapes])
    table = np.array(steps, int).reshape(-1, 4).T
    return Reach(len(known), table, np.transpose(parts), _filled(dropped), factors, list(anchors))
