"""One term of an expression, and its canonical form."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .labels import FREE, LATTICE_MARKS, SUMMED, Label, may_equal, moved, negative, offset_of

Labels = tuple[Label, ...]
Mode = tuple[str, Labels, bool]  # name, labels, whether it is a fermion
Modes = tuple[Mode, ...]
# (a, b, ...), (x, y, ...) stands for a† b† ... y x, so that an adjoint only swaps the two.
Word = tuple[Modes, Modes]
Deltas = tuple[tuple[Label, Label], ...]
Renaming = dict[Label, Label]
PLAIN, SYMMETRIC, HERMITIAN = range(3)
NO_WORD: Word = ((), ())


class Factor(NamedTuple):
    """A tensor at some labels. A user's tensor has a name. An array of generated code has an `internal` record instead,
    which no declaration and no file can give.
    """

    name: str
    labels: Labels = ()
    conjugate: bool = False
    real: bool = False
    symmetry: int = PLAIN
    internal: tuple = ()

    def at(self, labels: Labels) -> Factor:
        return tuple.__new__(Factor, (self.name, labels, self.conjugate, self.real, self.symmetry, self.internal))


class Term(NamedTuple):
    """Σ (deltas) (tensors) (averages) (normal-ordered word). Summed index n runs over the range `sums[n]`."""

    word: Word = NO_WORD
    tensors: tuple[Factor, ...] = ()
    averages: tuple[Word, ...] = ()
    deltas: Deltas = ()
    sums: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        return len(self.word[0]) + len(self.word[1])

    def dummies(self) -> list[Label]:
        return [(SUMMED, over, n) for n, over in enumerate(self.sums)]

    def modes(self) -> Iterator[Mode]:
        """The modes of the word and of the averages."""
        for creators, annihilators in (self.word, *self.averages):
            yield from creators
            yield from annihilators

    def labels(self) -> Iterator[Label]:
        for mode in self.modes():
            yield from mode[1]
        for item in self.tensors:
            yield from item[1]
        for pair in self.deltas:
            yield from pair

    def indices(self) -> Iterator[Label]:
        """The labels that are indices, free or summed, without their offsets."""
        return (label[:3] for label in self.labels() if label[0] >= FREE)


ONE = Term()


def is_odd(word: Word) -> bool:
    return sum([mode[2] for mode in word[0] + word[1]]) % 2 == 1


def transposed(labels: Labels) -> Labels:
    """The first half of the labels swapped with the second. An odd one out stays last."""
    half = len(labels) // 2
    return labels[half : 2 * half] + labels[:half] + labels[2 * half :]


def conjugated(factor: Factor) -> Factor:
    if factor.symmetry == HERMITIAN:
        return factor.at(transposed(factor.labels))
    return factor if factor.real else factor._replace(conjugate=not factor.conjugate)


def _getter(rename: Renaming) -> Callable[[Label, Label], Label]:
    """`rename.get`, which on a lattice also renames the index of a label that has an offset."""
    for old in rename:
        if old[1].endswith(LATTICE_MARKS):
            return lambda x, _: moved(rename.get(x[:3], x[:3]), x[3]) if len(x) > 3 else rename.get(x, x)
    return rename.get


def rename_word(word: Word, rename: Renaming) -> Word:
    return _word_through(word, _getter(rename)) if rename else word


def _word_through(word: Word, get: Callable[[Label, Label], Label]) -> Word:
    return (
        tuple([(name, tuple(map(get, labels, labels)), fermion) for name, labels, fermion in word[0]]),
        tuple([(name, tuple(map(get, labels, labels)), fermion) for name, labels, fermion in word[1]]),
    )


def renamed(term: Term, rename: Renaming) -> Term:
    """`term` with other labels. The result is not canonical."""
    return mapped(term, _getter(rename)) if rename else term


def mapped(term: Term, get: Callable[[Label, Label], Label]) -> Term:
    """`term` with `get(label, label)` for each label. The result is not canonical."""
    word, tensors, averages, deltas, sums = term
    return Term(
        word if word == NO_WORD else _word_through(word, get),
        tensors and tuple([f.at(tuple(map(get, f.labels, f.labels))) if f.labels else f for f in tensors]),
        averages and tuple([_word_through(average, get) for average in averages]),
        deltas and tuple([(get(a, a), get(b, b)) for a, b in deltas]),
        sums,
    )


def shifted(term: Term, offset: int) -> Term:
    """`term` with its summed indices numbered from `offset`, clear of another term's."""
    if not (offset and term.sums):
        return term
    return renamed(term, {dummy: (SUMMED, dummy[1], dummy[2] + offset) for dummy in term.dummies()})


@functools.lru_cache(maxsize=2**14)
def _sorted_modes(modes: Modes) -> tuple[int, Modes]:
    sign = 1
    for i, later in enumerate(modes):
        if later[2]:
            for earlier in modes[:i]:
                if earlier >= later and earlier[2]:
                    if earlier == later:
                        return 0, modes
                    sign = -sign
    return sign, tuple(sorted(modes))


def sorted_word(word: Word) -> tuple[int, Word]:
    """The word in standard order, with the sign of the permutation. It is 0 if a fermion repeats."""
    creators, annihilators = word
    left = right = 1
    if len(creators) > 1:
        left, creators = _sorted_modes(creators)
    if len(annihilators) > 1:
        right, annihilators = _sorted_modes(annihilators)
    return left * right, (creators, annihilators)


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


def _tie_sites(a: Label, b: Label, rename: Renaming) -> bool:
    """Add δ(a, b) to `rename`, which maps each tied index to the smallest one plus an offset. False if it is zero."""
    if rename:
        get = _getter(rename)
        a, b = get(a, a), get(b, b)
    if a > b:
        a, b = b, a
    if a == b or not may_equal(a, b):
        return a == b
    image = moved(a, negative(b[3])) if len(b) > 3 else a
    for old, new in rename.items():
        if new[:3] == b[:3]:
            rename[old] = moved(image, new[3]) if len(new) > 3 else image
    rename[b[:3]] = image
    return True


def _anchored(term: Term, dummy: Label) -> Term:
    """A sum over a lattice is the same after any translation. This one puts its lowest site at offset zero."""
    lowest = min((offset_of(x) for x in term._replace(deltas=()).labels() if x[:3] == dummy), default=())
    return renamed(term, {dummy: moved(dummy, negative(lowest))}) if any(lowest) else term


def canonical(term: Term) -> tuple[int, Term]:
    """The one form that all equal terms share, and the sign that relates them. The sign is 0 if the term vanishes."""
    if not (term.deltas or term.sums):
        return _sorted_term(term, (), ())
    rename: Renaming = {}
    deltas: Deltas = ()
    if term.deltas:
        # Labels that deltas tie together all become the smallest of them. A summed one is thereby summed out.
        for a, b in term.deltas:
            if len(a) + len(b) > 6 or a[1].endswith(LATTICE_MARKS) or b[1].endswith(LATTICE_MARKS):
                if not _tie_sites(a, b, rename):
                    return 0, ONE
                continue
            a, b = rename.get(a, a), rename.get(b, b)
            if a != b:
                if not may_equal(a, b):
                    return 0, ONE
                if a > b:
                    a, b = b, a
                if rename:
                    rename = {old: a if new == b else new for old, new in rename.items()}
                rename[b] = a
        deltas = tuple(sorted([(new, old) for old, new in rename.items() if old[0] != SUMMED]))
    dummies = [dummy for dummy in term.dummies() if dummy not in rename] if term.sums else []
    for dummy in dummies:
        if dummy[1].endswith(LATTICE_MARKS):
            term, rename = _anchored(renamed(term, rename) if rename else term, dummy), {}
    if len(dummies) > 1:
        return _number_dummies(renamed(term, rename) if rename else term, deltas, dummies)
    sums: tuple[str, ...] = ()
    if dummies:
        (dummy,) = dummies
        sums = (dummy[1],)
        if dummy[2]:
            first = (SUMMED, dummy[1], 0)
            rename = {old: first if new == dummy else new for old, new in rename.items()}
            rename[dummy] = first
    return _sorted_term(renamed(term, rename) if rename else term, deltas, sums)


def _number_dummies(term: Term, deltas: Deltas, dummies: list[Label]) -> tuple[int, Term]:
    """Number the summed indices by their roles in the term, as one labels a graph: refine colours, then break ties."""
    sums = tuple(sorted(dummy[1] for dummy in dummies))
    roles: dict[Label, list[tuple[tuple, Labels, bool]]] = {dummy: [] for dummy in dummies}
    items = [((0, f.name, f.conjugate, f.internal), f.labels, f.symmetry == SYMMETRIC) for f in term.tensors]
    for place, word in enumerate((term.word, *term.averages)):
        items += [((1 + side, mode[0], place > 0), mode[1], False) for side in (0, 1) for mode in word[side]]
    for item in items:
        for label in {x[:3] for x in item[1]}:
            if label in roles:
                roles[label].append(item)

    def refine(colour: Renaming) -> Renaming:
        while (count := len(set(colour.values()))) < len(dummies):
            signatures = []
            for dummy in dummies:
                get = _getter({**colour, dummy: (SUMMED, "", -1)})
                seen = [(head, tuple(map(get, labels, labels)), flips) for head, labels, flips in roles[dummy]]
                signatures.append((colour[dummy], sorted([(h, min(x, transposed(x)) if f else x) for h, x, f in seen])))
            ranked = sorted(signatures)
            colour = {d: (SUMMED, d[1], ranked.index(s)) for d, s in zip(dummies, signatures, strict=True)}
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
            found.append(deeper({**colour, **{d: (SUMMED, d[1], tie[2] + 1) for d in cell if d != dummy}}, deeper))
        best = min(found, key=lambda pair: pair[1])
        return best if all(s == best[0] for s, t in found if t == best[1]) else (0, ONE)

    return search({dummy: (SUMMED, dummy[1], sums.index(dummy[1])) for dummy in dummies}, search)
