"""Operators as products of two single ones, which is how a mean field sees them: H as a vertex, others as sources."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from opalg import Expression
from opalg.core import INTEGER, Label, Mode, Offset, Word, dimension, moved, offset_of, to_label
from opalg.numeric import Parameters, Sizes, Values, lattices, written_out

from ..arrays import Complex, Real
from ..derivation.translation import difference
from .fixed_point import FixedPoint

_SITE = "site"  # marks a constant label whose key is an offset


class Single(NamedTuple):
    """An annihilator or a creator, at a lattice's site with no offset. Creators sort first."""

    annihilates: bool
    mode: Mode

    @property
    def adjoint(self) -> Single:
        return Single(not self.annihilates, self.mode)

    def at(self, offset: Offset = ()) -> Expression:
        labels = tuple(moved(label, offset) if dimension(label.over) else label for label in self.mode.labels)
        return Expression.of(Word.single(self.mode.at(labels), not self.annihilates))


Placed = tuple[Single, Offset]


class Pair(NamedTuple):
    """`first` at the offset `a` times `second` at `b`. The lower of the two offsets is zero."""

    first: Single
    a: Offset
    second: Single
    b: Offset

    @classmethod
    def of(cls, x: Placed, y: Placed) -> tuple[int, Offset, Pair]:
        """x y, up to a constant, as a sign and a pair at an offset."""
        (first, a), (second, b), anchor = min(x, y), max(x, y), min(x[1], y[1])
        return 1 if x < y else -1, anchor, cls(first, difference(a, anchor), second, difference(b, anchor))

    @property
    def operator(self) -> Expression:
        return self.first.at(self.a) * self.second.at(self.b)

    @property
    def word(self) -> Word:
        return next(iter(self.operator.term_map)).word


def in_numbers(operator: Expression, values: Values, sizes: Sizes) -> dict[Word, complex]:
    """Its nonzero coefficients with all sums written out. On a lattice they are those of one site."""

    def pinned(mode: Mode) -> Mode:
        return mode.at(tuple(Label(INTEGER, _SITE, offset_of(x)) if dimension(x.over) else x for x in mode.labels))

    values = Parameters([operator]).bind(values, sizes := sizes | dict.fromkeys(lattices([operator]), 1))[0]
    words = written_out(operator.with_terms(lambda term: term.with_modes(pinned)), values, sizes, ())
    return {word: number for word, number in words.items() if number}


def _words(point: FixedPoint, operator: Expression) -> Iterator[tuple[list[Placed], complex]]:
    site = point.derivation.site

    def placed(mode: Mode, creates: bool) -> Placed:
        labels = tuple(to_label(site) if label.over == _SITE else label for label in mode.labels)
        return Single(not creates, mode.at(labels)), next((x.key for x in mode.labels if x.over == _SITE), ())

    for word, number in in_numbers(operator, point.values | point.problem.values, point.problem.sizes).items():
        yield list(itertools.starmap(placed, word.operators())), number


def _interaction(point: FixedPoint) -> Expression:
    return point.derivation.request.H.where(lambda term: term.degree > 2)


def is_uncorrelated(point: FixedPoint) -> bool:
    """Whether the state is one of independent fermions, as in Hartree-Fock or without any interaction."""
    problem = point.problem
    mean_field = problem.record.only_singles and not (problem.memory or problem.balancer)
    return mean_field or not any(_words(point, _interaction(point)))


def _linearised(point: FixedPoint, operator: Expression, count: int) -> Iterator[tuple[list[Placed], complex]]:
    """Each way to take `count` pairs from a term in turn, with its coefficient times the average of what is left."""
    known: dict[tuple[Placed, ...], complex] = {(): 1}

    def mean(rest: tuple[Placed, ...]) -> complex:
        if rest not in known:
            product = math.prod((single.at(offset) for single, offset in rest), start=Expression.of(1))
            known[rest] = point.averages([product])[0]
        return known[rest]

    def taken(left: list[Placed], count: int) -> Iterator[tuple[list[Placed], complex]]:
        if not count:
            yield [], mean(tuple(left))
        for m, n in itertools.combinations(range(len(left) if count else 0), 2):
            for others, number in taken(left[:m] + left[m + 1 : n] + left[n + 1 :], count - 1):
                yield [left[m], left[n], *others], (-1) ** (m + n + 1) * number

    for singles, coefficient in _words(point, operator):
        yield from ((chosen, coefficient * number) for chosen, number in taken(singles, count) if number)


Table = dict[tuple[Pair, Pair | int, Offset], complex]  # x(r) in Σ_r exp(i q·r) x(r), by row, column and r


def vertex(point: FixedPoint) -> Table:
    """V in ½ Σ_q O_μ(q)† V_μν(q) O_ν(q), the part of H that is quadratic in the fluctuations of the pairs O."""
    table: Table = defaultdict(complex)
    for (x, y, *others), number in _linearised(point, _interaction(point), 2):
        left, here, row = Pair.of((y[0].adjoint, y[1]), (x[0].adjoint, x[1]))
        right, there, column = Pair.of(*others)
        table[row, column, difference(there, here)] += left * right * number
    return table


def sources(point: FixedPoint, operators: Sequence[Expression]) -> Table:
    """x in A_n(q) = Σ_μ O_μ(q) x_μn(q), the part of each operator that is linear in those fluctuations."""
    table: Table = defaultdict(complex)
    for n, operator in enumerate(operators):
        for chosen, number in _linearised(point, operator, 1):
            sign, offset, pair = Pair.of(*chosen)
            table[pair, n, offset] += sign * number
    return table


def matrix(table: Table, rows: Sequence[Pair], columns: Iterable[Pair | int], q: Real) -> Complex:
    """These rows and columns at the wave vectors q, which have the shape (..., dimension)."""
    places = [{key: n for n, key in enumerate(keys)} for keys in (rows, columns)]
    found = np.zeros((*q.shape[:-1], *map(len, places)), complex)
    for (row, column, offset), number in table.items():
        if row in places[0] and column in places[1]:
            found[..., places[0][row], places[1][column]] += number * np.exp(1j * (q @ np.array(offset, float)))
    return found
