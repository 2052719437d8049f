"""Operators without an open index as monomials, which are tuples of integers and so quick to hash and to multiply."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from operator import gt
from typing import NamedTuple

from opalg import Expression, Index
from opalg.core import FREE, Coefficient, Factor, Label, Mode, Offset, Word, dimension, moved, to_label
from opalg.core.coefficients import times

from .monomials import ANNIHILATOR, CREATOR, NUMBER, Monomial, product
from .remembered import remembered

Tensors = tuple[Factor, ...]
Numbered = tuple[tuple[Monomial, Tensors, Coefficient], ...]  # the terms of an operator
# The terms of {x, y} for several y at all their translations, by the number of y, its site, the tensors and the rest.
Brackets = dict[tuple[int, int, Tensors, tuple[int, ...]], Coefficient]
_SIDE = 1_000_003  # a site's number has its offsets as digits to this base. An odd one spreads the hashes
_FARTHEST = 10_000  # sites. Sums of such offsets stay far below that base
_ADJOINT = {ANNIHILATOR: 1, CREATOR: -1, NUMBER: 0}  # what the adjoint adds to a factor of each kind


class StoredAverage(NamedTuple):
    """<word> = sign <monomial>."""

    word: Word
    sign: int
    monomial: Monomial


def can_be_numbered(labels: Iterable[Label]) -> bool:
    """Whether there is no index other than a lattice's site."""
    indices = (label for label in set(labels) if label.kind >= FREE)
    return all(dimension(x.over) and max(map(abs, x.offset), default=0) < _FARTHEST for x in indices)


def site_offset(site: int, dimension: int) -> Offset:
    """The inverse of `Numbering.site`."""
    steps = []
    for _ in range(dimension):
        site, step = divmod(site + _SIDE // 2, _SIDE)
        steps.append(step - _SIDE // 2)
    return tuple(steps[::-1])


def _parity(sequence: Iterable[int]) -> int:
    return -1 if sum(itertools.starmap(gt, itertools.combinations(sequence, 2))) % 2 else 1


def in_order(factors: Sequence[int]) -> tuple[int, Monomial]:
    """A product of factors on different modes, as a sign and a monomial."""
    return _parity([factor for factor in factors if factor % 3 != NUMBER]), tuple(sorted(factors))


def adjoint_of(x: Monomial) -> tuple[int, Monomial]:
    odd = sum([factor % 3 != NUMBER for factor in x])
    return -1 if odd % 4 > 1 else 1, tuple([factor + _ADJOINT[factor % 3] for factor in x])


def singles_of(x: Monomial) -> list[int]:
    """Its creators and annihilators, from left to right."""
    singles: list[int] = []
    for factor in x:
        singles += (factor - NUMBER + CREATOR, factor - NUMBER + ANNIHILATOR) if factor % 3 == NUMBER else (factor,)
    return singles


@functools.cache
def _on_shared_modes(kinds: tuple[tuple[int, int], ...]) -> list[tuple[int, list[tuple[int, int]]]]:
    """x y + y x on the modes that two odd monomials share, as numbers and the kinds that are left on each mode."""
    both_odd = sum(NUMBER not in pair for pair in kinds)
    total: dict[tuple[Monomial, ...], int] = {}
    for step, weight in ((1, 1), (-1, 1 if both_odd % 2 else -1)):
        for way in itertools.product(*(product((), pair[::step]) for pair in kinds)):
            signs, left = zip(*way, strict=True) if way else ((), ())
            total[left] = total.get(left, 0) + (-weight if signs.count(-1) % 2 else weight)
    return [(count, [(n, x[0]) for n, x in enumerate(left) if x]) for left, count in total.items() if count]


def anticommutator_of(x: Monomial, y: Monomial) -> list[tuple[int, Monomial]]:
    """{x, y} of odd monomials. Both products differ only on the shared modes, so one merge serves them."""
    own, shared, kinds, place, end = [], [], [], 0, len(x)
    sign, ahead = 1, -1  # `ahead` is the sign for passing the factors of x that are still to come
    for factor in y:
        kind = factor % 3
        first = factor - kind
        while place < end and (other := x[place]) < first + 3:
            place += 1
            if other % 3 != NUMBER:
                ahead = -ahead
            if other >= first:
                shared.append(first)
                kinds.append((other - first, kind))
                break
            own.append(other)
        else:
            own.append(factor)
        if kind != NUMBER:
            sign *= ahead
    own += x[place:]
    found = []
    for count, left in _on_shared_modes(tuple(kinds)):
        found.append((sign * count, tuple(sorted(own + [shared[n] + kind for n, kind in left]) if left else own)))
    return found


class Numbering:
    """`orbitals` are the modes of one site. A translation by one site's number adds `stride` to each factor."""

    def __init__(self, orbitals: Iterable[Mode], site: Index | None) -> None:
        self._site = site and to_label(site)
        self.dimension = dimension(site.over) if site else 0
        self.orbitals = sorted({self._at(mode, ()) for mode in orbitals})
        self.places = {mode: n for n, mode in enumerate(self.orbitals)}
        self.stride = 3 * len(self.orbitals)

    def _at(self, mode: Mode, offset: Offset) -> Mode:
        labels: list[Label] = [moved(self._site, offset) if self._site and x.over else x for x in mode.labels]
        return mode.at(tuple(labels))

    @staticmethod
    def site(offset: Iterable[int]) -> int:
        return functools.reduce(lambda number, step: number * _SIDE + step, offset, 0)

    @remembered
    def offset(self, site: int) -> Offset:
        return site_offset(site, self.dimension)

    @remembered
    def annihilator(self, mode: Mode) -> int:
        site = self.site(step for label in mode.labels for step in label.offset)
        return site * self.stride + 3 * self.places[self._at(mode, ())] + ANNIHILATOR

    @remembered
    def mode(self, factor: int) -> Mode:
        site, rest = divmod(factor, self.stride)
        return self._at(self.orbitals[rest // 3], self.offset(site))

    def monomial(self, word: Word) -> tuple[int, Monomial]:
        factors = [self.annihilator(mode) + (CREATOR - ANNIHILATOR) * creates for mode, creates in word.operators()]
        return product((), factors)[0]

    def word(self, x: Monomial) -> tuple[int, Word]:
        """x as a sign and a word in standard order."""
        sides: tuple[list, list] = [], []
        for n, factor in enumerate(singles_of(x)):
            sides[factor % 3 != CREATOR].append((self.mode(factor), n))
        made, removed = sorted(sides[0]), sorted(sides[1])
        word = Word(tuple([mode for mode, _ in made]), tuple([mode for mode, _ in removed]))
        return _parity([n for _, n in made + removed[::-1]]), word

    def standard(self, x: Monomial) -> StoredAverage:
        """The average as `Averages` would store it: with its busiest site at the origin, and maybe as its adjoint."""
        sites = [factor // self.stride for factor in singles_of(x)]
        x = self.moved(x, -max(sites, key=sites.count))
        sign, word = self.word(x)
        if word.creators <= word.annihilators:
            return StoredAverage(word, sign, x)
        flip, x = adjoint_of(x)
        return StoredAverage(Word(word.annihilators, word.creators), sign * flip, x)

    def terms(self, operator: Expression) -> Numbered:
        found = ((*self.monomial(term.word), term.tensors, c) for term, c in operator.term_map.items())
        return tuple((x, tensors, times(c, sign)) for sign, x, tensors, c in found)

    def moved(self, x: Monomial, site: int) -> Monomial:
        shift = site * self.stride
        return tuple([factor + shift for factor in x]) if shift else x

    def at_home(self, operator: Numbered) -> tuple[int, Numbered]:
        """The lowest site of an operator, and the operator with that site moved to the origin."""
        site = min(x[0] for x, _, _ in operator) // self.stride
        return site, tuple((self.moved(x, -site), tensors, c) for x, tensors, c in operator)


class Partners:
    """Odd operators, with their terms listed by the factors that they fail to anticommute with."""

    def __init__(self, operators: Iterable[tuple[int, Numbered]], stride: int) -> None:
        self._stride, self._terms = stride, [(n, *term) for n, operator in operators for term in operator]
        self._touching: dict[int, list[tuple[int, int]]] = {}
        for t, (_, y, _, _) in enumerate(self._terms):
            for site, own in (divmod(factor, stride) for factor in y):
                for kind in {ANNIHILATOR, CREATOR, NUMBER} - {own % 3}:
                    self._touching.setdefault(own - own % 3 + kind, []).append((t, site))

    def brackets(self, operator: Numbered) -> Brackets:
        """{operator, y}. Terms that cancel are left in, as zeros."""
        stride, found = self._stride, Brackets()
        for x, tensors, a in operator:
            places = (divmod(factor, stride) for factor in x)
            for t, site in sorted({(t, site - at) for site, own in places for t, at in self._touching.get(own, ())}):
                n, y, more, b = self._terms[t]
                both, c, shift = tuple(sorted(tensors + more)) if tensors else more, a * b, site * stride
                for count, z in anticommutator_of(x, tuple([factor + shift for factor in y]) if shift else y):
                    key, part = (n, site, both, z), c if count == 1 else -c if count == -1 else c * count
                    found[key] = found[key] + part if key in found else part
        return found
