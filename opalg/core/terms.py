"""One term of an expression, and its canonical form."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from .labels import FREE, SUMMED, Deltas, Label, Labels, Renaming, dimension, may_equal, moved, negative, offset_of
from .words import NO_WORD, Mode, Modes, Word, adjoint, sorted_word

PLAIN, SYMMETRIC, HERMITIAN = range(3)


class Factor(NamedTuple):
    """A tensor at some labels. A user's tensor has a name. An array of generated code has an `internal` record instead,
    which no declaration and no file can give.
    """

    name: str
    internal: tuple = ()
    labels: Labels = ()
    conjugate: bool = False
    real: bool = False
    symmetry: int = PLAIN

    def at(self, labels: Labels) -> Factor:
        return tuple.__new__(Factor, (self.name, self.internal, labels, self.conjugate, self.real, self.symmetry))


class Term(NamedTuple):
    """Σ (deltas) (tensors) (averages) (normal-ordered word). Summed index n runs over the range `sums[n]`."""

    word: Word = NO_WORD
    tensors: tuple[Factor, ...] = ()
    averages: tuple[Word, ...] = ()
    deltas: Deltas = ()
    sums: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        return len(self.word.creators) + len(self.word.annihilators)

    def dummies(self) -> list[Label]:
        return [Label(SUMMED, over, n) for n, over in enumerate(self.sums)]

    def modes(self) -> Modes:
        """The modes of the word and of the averages."""
        modes = self.word.creators + self.word.annihilators
        return sum([word.modes for word in self.averages], modes) if self.averages else modes

    def labels(self) -> list[Label]:
        labels: list[Label] = []
        for mode in self.modes():
            labels += mode.labels
        for factor in self.tensors:
            labels += factor.labels
        for pair in self.deltas:
            labels += pair
        return labels

    def indices(self) -> list[Label]:
        """The labels that are indices, free or summed, without their offsets."""
        return [label.base for label in self.labels() if label.kind >= FREE]

    def with_modes(self, change: Callable[[Mode], Mode]) -> Term:
        averages = tuple(word.with_modes(change) for word in self.averages)
        return self._replace(word=self.word.with_modes(change), averages=averages)


ONE = Term()
Form = Callable[[Term], tuple[int, Term]]  # `canonical`, or `resorted`


def transposed(labels: tuple) -> tuple:
    """The first half of the labels swapped with the second. An odd one out stays last."""
    half = len(labels) // 2
    return labels[half : 2 * half] + labels[:half] + labels[2 * half :]


def _conjugate(factor: Factor) -> Factor:
    if factor.symmetry == HERMITIAN:
        return factor.at(transposed(factor.labels))
    return factor if factor.real else factor._replace(conjugate=not factor.conjugate)


def conjugated(term: Term, word: Word) -> Term:
    """`word`, times the conjugate of the scalar part of `term`."""
    return Term(word, tuple(map(_conjugate, term.tensors)), tuple(map(adjoint, term.averages)), term.deltas, term.sums)


def _getter(rename: Renaming) -> Callable[[Label, Label], Label]:
    """`rename.get`, which on a lattice also renames the index of a label that has an offset."""
    for old in rename:
        if dimension(old.over):
            return lambda x, _: rename.get(x) or (moved(rename.get(x.base, x.base), x.offset) if x.offset else x)
    return rename.get


def rename_word(word: Word, rename: Renaming) -> Word:
    return _renamed_word(word, tuple(rename.items())) if rename and word != NO_WORD else word


@functools.lru_cache(maxsize=2**15)
def _renamed_word(word: Word, pairs: Deltas) -> Word:
    get = _getter(dict(pairs))
    return word.with_modes(lambda mode: mode.at(tuple(map(get, mode.labels, mode.labels))))


def renamed(term: Term, rename: Renaming) -> Term:
    """`term` with other labels. The result is not canonical."""
    if not rename:
        return term
    word, tensors, averages, deltas, sums = term
    get = _getter(rename)
    return Term(
        rename_word(word, rename),
        tensors and tuple([f.at(tuple(map(get, f.labels, f.labels))) if f.labels else f for f in tensors]),
        averages and tuple([rename_word(average, rename) for average in averages]),
        deltas and tuple([(get(a, a), get(b, b)) for a, b in deltas]),
        sums,
    )


def shifted(term: Term, offset: int) -> Term:
    """`term` with its summed indices numbered from `offset`, clear of another term's."""
    if not (offset and term.sums):
        return term
    return renamed(term, {dummy: Label(SUMMED, dummy.over, dummy.key + offset) for dummy in term.dummies()})


def _upright(factor: Factor) -> Factor:
    return factor.at(min(factor.labels, transposed(factor.labels))) if factor.symmetry == SYMMETRIC else factor


def _sorted_term(term: Term, deltas: Deltas, sums: tuple[str, ...]) -> tuple[int, Term]:
    sign, word, tensors, averages = 1, term.word, term.tensors, term.averages
    if word != NO_WORD:
        sign, word = sorted_word(word)
    for factor in tensors:
        if factor.symmetry == SYMMETRIC:
            tensors = tuple([_upright(f) for f in tensors])
            break
    if len(tensors) > 1:
        tensors = tuple(sorted(tensors))
    if averages:
        words = []
        for average in averages:
            swaps, average = sorted_word(average)
            sign *= swaps
            words.append(average)
        averages = tuple(sorted(words))
    return sign, tuple.__new__(Term, (word, tensors, averages, deltas, sums))  # twice as fast as Term(...)


@functools.lru_cache(maxsize=2**14)
def _tied(deltas: Deltas) -> tuple[Renaming, Deltas] | None:
    """Labels that deltas tie together all become the smallest of them, plus an offset. None if a delta is zero.

    Returns that renaming, which must not be changed, and the deltas that are left once the summed labels are gone.
    """
    rename: Renaming = {}
    for pair in deltas:
        a, b = sorted(map(_getter(rename), pair, pair))
        if not may_equal(a, b):
            return None
        if a != b:
            image = moved(a, negative(b.offset))
            rename = {old: moved(image, new.offset) if new.base == b.base else new for old, new in rename.items()}
            rename[b.base] = image
    return rename, tuple(sorted([(new, old) for old, new in rename.items() if old.kind != SUMMED]))


def _anchored(term: Term, dummy: Label) -> Term:
    """A sum over a lattice is the same after any translation. This one puts its lowest site at offset zero."""
    lowest = min((offset_of(x) for x in term._replace(deltas=()).labels() if x.base == dummy), default=())
    return renamed(term, {dummy: moved(dummy, negative(lowest))}) if any(lowest) else term


def canonical(term: Term) -> tuple[int, Term]:
    """The one form that all equal terms share, and the sign that relates them. The sign is 0 if the term vanishes."""
    if not (term.deltas or term.sums):
        return _sorted_term(term, (), ())
    if (tied := _tied(term.deltas)) is None:
        return 0, ONE
    rename, deltas = tied
    if not (term.sums or term.tensors or term.averages) and term.word == NO_WORD:
        return 1, tuple.__new__(Term, (NO_WORD, (), (), deltas, ()))
    dummies = [dummy for dummy in term.dummies() if dummy not in rename] if term.sums else []
    for dummy in dummies:
        if dimension(dummy.over):
            term, rename = _anchored(renamed(term, rename), dummy), {}
    if len(dummies) > 1:
        return _number_dummies(renamed(term, rename), deltas, dummies)
    sums: tuple[str, ...] = ()
    if dummies:
        (dummy,) = dummies
        sums = (dummy.over,)
        if dummy.key:
            first = Label(SUMMED, dummy.over, 0)
            rename = {old: first if new == dummy else new for old, new in rename.items()}
            rename[dummy] = first
    return _sorted_term(renamed(term, rename), deltas, sums)


def resorted(term: Term) -> tuple[int, Term]:
    """`canonical`, for a term whose deltas have been applied to all its labels already."""
    return canonical(term) if term.sums else _sorted_term(term, term.deltas, ())


def _number_dummies(term: Term, deltas: Deltas, dummies: list[Label]) -> tuple[int, Term]:
    """Number the summed indices by their roles in the term, as one labels a graph: refine colours, then break ties."""
    sums = tuple(sorted(dummy.over for dummy in dummies))
    roles: dict[Label, list[tuple[tuple, Labels, bool]]] = {dummy: [] for dummy in dummies}
    items: list[tuple[tuple, Labels, bool]] = []
    items += [((0, f.name, f.internal, f.conjugate), f.labels, f.symmetry == SYMMETRIC) for f in term.tensors]
    for place, word in enumerate((term.word, *term.averages)):
        for side, modes in enumerate(word):
            items += [((1 + side, mode.name, place > 0, mode.species.rank), mode.labels, False) for mode in modes]
    for head, labels, flips in items:
        for label in {x.base for x in labels}:
            if label in roles:
                roles[label].append((head, labels, flips))

    def refine(colour: Renaming) -> Renaming:
        while (count := len(set(colour.values()))) < len(dummies):
            signatures = []
            for dummy in dummies:
                get = _getter({**colour, dummy: Label(SUMMED, "", -1)})
                seen = [(head, tuple(map(get, labels, labels)), flips) for head, labels, flips in roles[dummy]]
                signatures.append((colour[dummy], sorted([(h, min(x, transposed(x)) if f else x) for h, x, f in seen])))
            ranked = sorted(signatures)
            colour = {d: Label(SUMMED, d.over, ranked.index(s)) for d, s in zip(dummies, signatures, strict=True)}
            if len(set(colour.values())) == count:
                break
        return colour

    def arrange(rename: Renaming) -> tuple[int, Term]:
        return _sorted_term(renamed(term, rename), deltas, sums)

    # `search` is handed itself: a closure over its own name would be a cycle, which outlives a paused collector.
    def search(colour: Renaming, deeper: Callable) -> tuple[int, Term]:
        colour = refine(colour)
        shades = sorted(colour.values())
        tie = next((a for a, b in zip(shades, shades[1:], strict=False) if a == b), None)
        if tie is None:
            return arrange(colour)
        cell = [dummy for dummy in dummies if colour[dummy] == tie]
        sign, plain = arrange({})
        found = []
        for dummy in cell:
            if dummy != cell[0]:
                twin_sign, twin = arrange({dummy: cell[0], cell[0]: dummy})
                if twin == plain:  # the swap is a symmetry, so this branch repeats the first
                    if twin_sign != sign:
                        return 0, ONE
                    continue
            found.append(
                deeper({**colour, **{d: Label(SUMMED, d.over, tie.key + 1) for d in cell if d != dummy}}, deeper)
            )
        best = min(found, key=lambda pair: pair[1])
        return best if all(s == best[0] for s, t in found if t == best[1]) else (0, ONE)

    return search({dummy: Label(SUMMED, dummy.over, sums.index(dummy.over)) for dummy in dummies}, search)
