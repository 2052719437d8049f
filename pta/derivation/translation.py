"""Translations on a lattice: where a product is anchored, how wide it is, and a matrix as a table over offsets."""

from __future__ import annotations

import collections
import functools
import itertools
import operator
from collections.abc import Iterable

from opalg import Expression, Index
from opalg.core import Mode, Word, relabel, rename_word
from opalg.core.labels import INTEGER, Label, Offset, dimension, moved, negative, offset_of, to_label
from opalg.expression import build, collect

from .families import Indices
from .remembered import remembered

_Node = tuple[tuple, Offset]  # an orbital, and its cell
_FARTHEST = 12  # bonds. Orbitals that are further apart, or not connected at all, count as one more than this


def site_in(indices: Iterable[Index]) -> Index | None:
    return next((index for index in indices if dimension(index.over)), None)


def without_site(indices: Iterable[Index]) -> Indices:
    return tuple(index for index in indices if not dimension(index.over))


def site_labels(word: Word) -> list[Label]:
    return [label for label in word.labels() if dimension(label.over)]


@functools.lru_cache(maxsize=2**15)
def anchored(word: Word, site: Label | None = None) -> Word:
    """The one translate that has its busiest site, and of those the lowest, at offset zero from `site`."""
    if not (labels := site_labels(word)):
        return word
    counts = collections.Counter(map(offset_of, labels))
    origin = min(counts, key=lambda offset: (-counts[offset], offset))
    return rename_word(word, {labels[0].base: moved(site or labels[0].base, negative(origin))})


def moved_home(X: Expression, *others: Expression) -> tuple[Expression, ...]:
    """All translated alike, so that the lowest site of X is at offset zero."""
    if not (labels := [label for term in X.term_map for label in site_labels(term.word)]):
        return X, *others
    home = {labels[0].base: moved(labels[0].base, negative(min(map(offset_of, labels))))}
    return tuple(relabel(x, home) for x in (X, *others))


def difference(a: Offset, b: Offset) -> Offset:
    return tuple(map(operator.sub, a, b))


def by_offset(scalar: Expression, row: Index | None, column: Index | None) -> dict[Offset, Expression]:
    """x(r) in Σ_r δ(row, column + r) x(r). Without a lattice there is the one offset ()."""
    if row is None or column is None:
        return {(): scalar}
    tables: dict[Offset, dict] = {}
    for term, coefficient in scalar.term_map.items():
        (tie,) = (pair for pair in term.deltas if dimension(pair[0].over))
        first, second = tie if tie[0].base == to_label(row) else tie[::-1]
        rest = term._replace(deltas=tuple(pair for pair in term.deltas if pair != tie))
        tables.setdefault(difference(offset_of(second), offset_of(first)), {})[rest] = coefficient
    return {offset: build(terms, scalar.summed_names) for offset, terms in sorted(tables.items())}


def at_wave_vector(scalar: Expression, row: Index, column: Index) -> Expression:
    """Σ_r exp(i k·r) x(r), in cosines and sines."""
    import sympy

    count = dimension(row.over)
    k = sympy.symbols(["k"] if count == 1 else [f"k_{axis}" for axis in "xyz"[:count]], real=True)
    raw = []
    for offset, part in by_offset(scalar, row, column).items():
        angle = sum(x * n for x, n in zip(k, offset, strict=True))
        phase = sympy.cos(angle) + sympy.I * sympy.sin(angle)
        raw += [(term, coefficient * phase) for term, coefficient in part.term_map.items()]
    return collect(raw, scalar.summed_names)


@functools.lru_cache(maxsize=2**12)
def _node(mode: Mode) -> _Node:
    """Spins and open indices share a node."""
    (site,) = (label for label in mode.labels if dimension(label.over))
    return (mode.name, *(label for label in mode.labels if label.kind == INTEGER)), offset_of(site)


class Bonds:
    """The graph in which two atoms are neighbours if one term of H holds both.

    An atom is a node, together with those that it interacts with in its own cell and in no other. So numbered orbitals
    are one atom, as they are with an open index, and the honeycomb's sublattices are two.
    """

    def __init__(self, H: Expression) -> None:
        within, across = set[tuple](), set[tuple]()
        for term in (term for term in H.term_map if term.degree > 2):
            for (a, here), (b, there) in itertools.permutations(set(map(_node, term.modes())), 2):
                (within if here == there else across).add((a, b))
        self._atom: dict[tuple, tuple] = {}
        for a, b in sorted(within - across) * len(within):  # as often as the smallest name needs to spread
            self._atom[a] = min(self._atom.get(a, a), self._atom.get(b, b))
        self._steps: dict[tuple, set[_Node]] = {}
        for term in H.term_map:
            for (a, here), (b, there) in itertools.permutations(self.atoms(term.word), 2):
                self._steps.setdefault(a, set()).add((b, difference(there, here)))
        self._shells: dict[tuple, tuple[dict[_Node, int], list[set[_Node]]]] = {}

    def atoms(self, word: Word) -> set[_Node]:
        return {(self._atom.get(orbital, orbital), cell) for orbital, cell in map(_node, word.modes)}

    def _distance(self, a: _Node, b: _Node) -> int:
        target, origin = (b[0], difference(b[1], a[1])), (a[0], difference(a[1], a[1]))
        seen, shells = self._shells.setdefault(a[0], ({origin: 0}, [{origin}]))
        while target not in seen and len(shells) <= _FARTHEST:
            steps = (
                (x, difference(cell, negative(step))) for y, cell in shells[-1] for x, step in self._steps.get(y, ())
            )
            shells.append(set(steps) - seen.keys())
            seen.update(dict.fromkeys(shells[-1], len(shells) - 1))
        return seen.get(target, _FARTHEST + 1)

    def width(self, word: Word) -> int:
        """The most bonds between two of the word's atoms."""
        return max(itertools.starmap(self._distance, itertools.combinations(self.atoms(word), 2)), default=0)

    def lies_within(self, word: Word, other: Word) -> bool:
        """Whether some translate of `word` has only atoms that `other` has."""
        atoms, room = self.atoms(word), self.atoms(other)
        shifts = {difference(min(atoms)[1], cell) for _, cell in room}
        return any(all((atom, difference(cell, shift)) in room for atom, cell in atoms) for shift in shifts)


class Width:
    """Says whether a product is wider than `reach` bonds, unless it lies within one of those that are `exempt`."""

    def __init__(self, bonds: Bonds, reach: int, exempt: tuple[Word, ...]) -> None:
        self._bonds, self.reach, self.exempt = bonds, reach, exempt

    @remembered
    def __call__(self, word: Word) -> bool:
        wide = word.degree > 2 and self._bonds.width(word) > self.reach
        return wide and not any(self._bonds.lies_within(word, other) for other in self.exempt)
