"""The numbers of all that tables multiply, and each monomial's average in terms of those. It follows `Averages`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from opalg import Expression, average, fermions
from opalg.core import RATIONAL, Coefficient, Word, factorise, tidy
from opalg.core.coefficients import times

from .averages import Averages, check_partitions
from .monomials import ANNIHILATOR, CREATOR, NUMBER, Monomial, product
from .numbering import Brackets, Numbering, StoredAverage, Tensors, adjoint_of, singles_of
from .symmetry import Symmetry
from .translation import Bonds

Products = list[tuple[int, ...]]  # a sum of products of quantities, by their numbers. ~n is the conjugate of n
_Polynomial = list[tuple[int, tuple[int, ...]]]  # whole coefficients, and products of stored averages
_CHARGE_BITS = 32  # of each conserved charge, in the one integer that holds them all


class Number(NamedTuple):
    """A coefficient, times tensors without an index."""

    coefficient: Coefficient
    tensors: Tensors = ()

    def times(self, other: Number) -> Number:
        return Number(tidy(times(self.coefficient, other.coefficient)), self.tensors + other.tensors)


@dataclass(frozen=True)
class Change:
    """That of a stored average within this step."""

    average: int


@functools.lru_cache(maxsize=2**12)
def _partitions(charges: tuple[int, ...], kept: int) -> list[tuple[int, list[tuple[int, ...]]]]:
    """The factorised average of single operators with these charges, as numbers and groups of their positions."""

    def positions(word: Word) -> tuple[int, ...]:
        return tuple([mode.labels[0].key for mode in word.creators])

    whole = average(math.prod((fermions("c")[n].dag() for n in range(len(charges))), start=Expression.of(1)))
    found = factorise(whole, kept, lambda word: not sum([charges[n] for n in positions(word)]), check_partitions)
    return [(c, list(map(positions, term.averages))) for term, c in found.term_map.items()]


def _charges(numbering: Numbering, symmetry: Symmetry) -> list[int]:
    """For each factor on one site, an integer. A product changes no charge if those of its factors add up to zero."""
    each = [dict(symmetry.charge(Word.single(mode, True))) for mode in numbering.orbitals]
    keys = sorted({key for charge in each for key in charge})
    scale = math.lcm(*(x.denominator for charge in each for x in charge.values()))
    packed = (sum(int(scale * x) << (_CHARGE_BITS * keys.index(key)) for key, x in charge.items()) for charge in each)
    signs = {CREATOR: 1, ANNIHILATOR: -1, NUMBER: 0}
    return [signs[kind] * charge for charge in packed for kind in range(3)]


class Quantities:
    """`items` lists them by number: a `StoredAverage`, a `Change`, a `Number`, or a `Column` of F or G.

    `averages` names the stored ones, and says how long and how wide they may be.
    """

    def __init__(self, numbering: Numbering, symmetry: Symmetry, averages: Averages, bonds: Bonds | None) -> None:
        self.numbering, self.real, self._averages, self._bonds = numbering, symmetry.real, averages, bonds
        self._charges = _charges(numbering, symmetry)
        self.items: list = [Number(1)]
        self.stored: dict[int, StoredAverage] = {}
        self.factorised: dict[Monomial, int] = {}  # each such average, and the length of the cumulants that it keeps
        self._numbers: dict[Hashable, int] = {Number(1): 0}
        self._names: dict[int, str] = {}
        self._places: dict[Monomial, int] = {}
        self._values: dict[Monomial, _Polynomial] = {(): [(1, ())]}
        self._parts: dict[tuple[int, ...], _Polynomial] = {}
        self._distances: dict[tuple[int, int], int] = {}

    def number(self, item: Hashable) -> int:
        if (n := self._numbers.setdefault(item, len(self.items))) == len(self.items):
            self.items.append(item)
        return n

    def scaled(self, number: int, scale: Number) -> int:
        return self.number(self.items[number].times(scale))

    def name(self, n: int) -> str:
        return self._names.get(n) or self._names.setdefault(n, self._averages.name(self.stored[n].word, True))

    def averages_in(self, numbers: Iterable[int]) -> set[int]:
        """The stored averages that these quantities read."""
        plain = (max(n, ~n) for n in numbers)
        return {self.items[n].average if type(self.items[n]) is Change else n for n in plain} & self.stored.keys()

    def _home(self, x: Monomial) -> Monomial:
        shift = x[0] - x[0] % self.numbering.stride if x else 0
        return tuple([factor - shift for factor in x]) if shift else x

    def place(self, x: Monomial) -> int:
        """4 n for the stored average n, plus 1 if <x> has the opposite sign, plus 2 if it is the conjugate."""
        if (x := self._home(x)) not in self._places:
            n, stored = len(self.items), self.numbering.standard(x)
            self.items.append(self.stored.setdefault(n, stored))
            flip, mirror = adjoint_of(own := self._home(stored.monomial))
            self._places[mirror] = 4 * n + (stored.sign != flip) + 2 * (not self.real)
            self._places[own] = 4 * n + (stored.sign < 0)
        return self._places[x]

    def width(self, x: Monomial) -> int:
        """The most bonds between two of its atoms."""
        known, count, widest = self._distances, len(self.numbering.orbitals), 0
        for a, b in itertools.combinations([factor // 3 for factor in x], 2) if self._bonds else ():
            if (distance := known.get(key := (a % count, b - a))) is None:
                pair = Word((self.numbering.mode(3 * a),), (self.numbering.mode(3 * b),))
                distance = known[key] = self._bonds.width(pair)  # type: ignore[union-attr]
            if distance > widest:
                widest = distance
        return widest

    def _is_neutral(self, x: Monomial) -> bool:
        return not sum([self._charges[factor % self.numbering.stride] for factor in x])

    def _too_wide(self, x: Monomial) -> bool:
        limit = self._averages.too_wide
        if limit is None or self.width(x) <= limit.reach:
            return False
        return not limit.exempt or limit(self.numbering.word(x)[1])

    def value(self, x: Monomial) -> _Polynomial:
        """<x> in stored averages."""
        if x and (shift := x[0] - x[0] % self.numbering.stride):
            x = tuple([factor - shift for factor in x])
        if (found := self._values.get(x)) is None:
            found = self._values[x] = self._value(x) if self._is_neutral(x) else []
        return found

    def _value(self, x: Monomial) -> _Polynomial:
        singles, stride = singles_of(x), self.numbering.stride
        if len(singles) <= self._averages.longest and not (len(singles) > 2 and self._too_wide(x)):
            n, variant = divmod(self.place(x), 4)
            return [(-1 if variant & 1 else 1, (~n if variant & 2 else n,))]
        kept = self.factorised[x] = min(self._averages.longest, len(singles) - 2)
        total: dict[tuple[int, ...], int] = {}
        for weight, groups in _partitions(tuple([self._charges[factor % stride] for factor in singles]), kept):
            terms: _Polynomial = [(weight, ())]
            for group in groups:
                part = self._part(tuple([singles[n] for n in group]))
                terms = [(a * b, some + more) for a, some in terms for b, more in part]
            for c, averages in terms:
                key = tuple(sorted(averages))
                total[key] = total.get(key, 0) + c
        return [(c, averages) for averages, c in total.items() if c]

    def _part(self, singles: tuple[int, ...]) -> _Polynomial:
        """The average of some of a monomial's single operators."""
        if (found := self._parts.get(singles)) is None:
            found = self._parts[singles] = self.value(product((), singles)[0][1])
        return found

    def simplified(self, brackets: Brackets) -> Brackets:
        """Without what cancels or changes a charge, and with <m†> = <m> if everything is real."""
        total = Brackets()
        for (n, site, tensors, x), c in brackets.items():
            flip, y = adjoint_of(x)
            if self._is_neutral(x):
                key, c = ((n, site, tensors, y), times(c, flip)) if self.real and y < x else ((n, site, tensors, x), c)
                total[key] = total[key] + c if key in total else c
        return {key: tidied for key, c in total.items() if (tidied := tidy(c)) != 0}

    def expanded(self, brackets: Brackets) -> Iterator[tuple[int, int, int, tuple[int, ...]]]:
        """Each term of the averages: the operator and site of its bracket, its number, and its stored averages."""
        total = Brackets()
        for (n, site, tensors, x), c in brackets.items():
            for count, averages in self.value(x) if type(c) not in RATIONAL or c else ():
                key, part = (n, site, tensors, averages), c if count == 1 else -c if count == -1 else c * count
                total[key] = total[key] + part if key in total else part
        for (n, site, tensors, averages), c in total.items():
            if (c := c if type(c) is int else tidy(c)) != 0:
                yield n, site, self._numbers.get((c, tensors)) or self.number(Number(c, tensors)), averages
