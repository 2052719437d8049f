"""Products of terms, by Wick's theorem for operators."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from .coefficients import Coefficient, plus, times
from .errors import InputError, LimitError
from .labels import FREE, LATTICE_MARKS, may_equal, moved, negative, offset_of
from .terms import NO_WORD, Deltas, Mode, Modes, Term, Word, canonical, is_odd, rename_word, shifted, sorted_word

Terms = dict[Term, Coefficient]
_limit = ContextVar("term_limit", default=500_000)


@contextlib.contextmanager
def term_limit(terms: float) -> Iterator[None]:
    """Set how many terms one symbolic step may make, inside a `with` block. The default is 500,000.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> with term_limit(3):
    ...     (c[0] + c[1]) * (c[2] + c[3])
    Traceback (most recent call last):
    opalg.errors.LimitError: ...
    """
    if not (isinstance(terms, int | float) and terms >= 1):
        raise InputError(f"The limit on terms must be a number, at least 1, not {terms!r}.")
    token = _limit.set(terms)  # type: ignore[arg-type]
    try:
        yield
    finally:
        _limit.reset(token)


def check_terms(count: float) -> None:
    if count > _limit.get():
        raise LimitError(
            f"One symbolic step would make more than {_limit.get():,.0f} terms. Write sums with Sum and indices, "
            "not term by term, or raise the limit: `with opalg.term_limit(n):`, or max_terms=n in pta.derive."
        )


def accumulate(terms: Terms, term: Term, coefficient: Coefficient) -> None:
    """Add a term that need not be canonical."""
    sign, term = canonical(term)
    if sign:
        if sign < 0:
            coefficient = -coefficient
        count = len(terms)
        earlier = terms.setdefault(term, coefficient)  # a term is slow to hash, so a new one is looked up only once
        if len(terms) == count:
            terms[term] = plus(earlier, coefficient)


def match(a: Mode, b: Mode) -> Deltas | None:
    """The deltas that make two modes the same, or None if they never are."""
    if a[0] != b[0] or a[2] != b[2] or len(a[1]) != len(b[1]):
        return None
    deltas = []
    for x, y in zip(a[1], b[1], strict=True):
        if x != y:
            if not may_equal(x, y):
                return None
            deltas.append((x, y))
    return tuple(deltas)


class _Outline(NamedTuple):
    """A word is `numbered` if it has no index. Between two such words only equal modes contract."""

    odd: bool
    numbered: bool
    creators: frozenset[Mode]
    annihilators: frozenset[Mode]


@functools.lru_cache(maxsize=2**14)
def _outline(word: Word) -> _Outline:
    numbered = all(label[0] < FREE for mode in word[0] + word[1] for label in mode[1])
    return _Outline(is_odd(word), numbered, frozenset(word[0]), frozenset(word[1]))


def _reorderings(annihilators: Modes, creators: Modes, numbered: bool) -> list[tuple[int, Deltas, Modes, Modes]]:
    """Each way to move annihilators through the creators on their right. The one with no contraction is first."""
    ways: list[tuple[int, Deltas, Modes, Modes]] = [(1, (), creators, ())]
    if not creators:
        return [(1, (), creators, annihilators)]
    for a in annihilators:
        passed, contracted = [], []
        for sign, deltas, left, gone in ways:
            for j, b in enumerate(left):
                if a == b:
                    contracted.append((sign, deltas, left[:j] + left[j + 1 :], gone))
                elif not numbered and a[0] == b[0] and (more := match(a, b)) is not None:
                    contracted.append((sign, deltas + more, left[:j] + left[j + 1 :], gone))
                if a[2] and b[2]:
                    sign = -sign
            passed.append((sign, deltas, left, (*gone, a)))
        ways = passed + contracted
        if len(ways) > 64:
            check_terms(len(ways))
    return ways


def _partners(left: Terms, right: Terms) -> Iterator[tuple[Term, Coefficient, list[tuple[Term, Coefficient]]]]:
    """Each left term and its coefficient, with all those on the right, their summed indices clear of its own."""
    check_terms(len(left) * len(right))
    by_offset: dict[int, list[tuple[Term, Coefficient]]] = {}
    for x, a in left.items():
        offset = len(x.sums)
        if offset not in by_offset:
            by_offset[offset] = [(shifted(y, offset), b) for y, b in right.items()]
        yield x, a, by_offset[offset]


def multiply(left: Terms, right: Terms, reverse: int = 0) -> Terms:
    """left right + reverse · right left, in normal order. The coefficients still need tidying."""
    terms: Terms = {}
    made, outlines = 0, [_outline(y.word) for y in right]
    for x, a, partners in _partners(left, right):
        ours = _outline(x.word)
        for (y, b), theirs in zip(partners, outlines, strict=True):
            # The uncontracted terms of the two orders are equal up to a sign, so in a bracket they often cancel.
            cancel = reverse == (1 if ours.odd and theirs.odd else -1)
            numbered = ours.numbered and theirs.numbered
            if numbered and cancel:
                forward = not ours.annihilators.isdisjoint(theirs.creators)
                backward = not ours.creators.isdisjoint(theirs.annihilators)
                if not (forward or backward):
                    continue
            else:
                forward, backward = True, bool(reverse)
            coefficient = None
            for first, second, weight in ((x.word, y.word, forward), (y.word, x.word, reverse * backward)):
                for sign, deltas, creators, annihilators in (
                    _reorderings(first[1], second[0], numbered)[cancel:] if weight else ()
                ):
                    if coefficient is None:
                        coefficient = times(a, b)
                    word = (first[0] + creators, second[1] + annihilators)
                    accumulate(terms, _joined(word, x, y, deltas), coefficient if sign == weight else -coefficient)
                    made += 1
            if made > 64:
                check_terms(made)
    return terms


def _joined(word: Word, x: Term, y: Term, deltas: Deltas) -> Term:
    return Term(word, x.tensors + y.tensors, x.averages + y.averages, x.deltas + y.deltas + deltas, x.sums + y.sums)


def _matchings(left: Modes, right: Modes) -> Iterator[tuple[int, Deltas]]:
    """The determinant, or for bosons the permanent, of the deltas between two equally long lists of modes."""
    if not left:
        yield 1, ()
        return
    sign = 1
    for j, mode in enumerate(right):
        if (deltas := match(left[0], mode)) is not None:
            for rest, more in _matchings(left[1:], right[:j] + right[j + 1 :]):
                yield sign * rest, deltas + more
        if left[0][2] and mode[2]:
            sign = -sign


@functools.lru_cache(maxsize=2**16)
def signature(word: Word) -> Word | None:
    """What only the words that can equal this one share, if it has no index but one over a lattice. Otherwise None."""
    own = set(Term(word).indices())
    if not own:
        return word
    if len(own) > 1 or not (site := own.pop())[1].endswith(LATTICE_MARKS):
        return None
    lowest = min(offset_of(label) for label in Term(word).labels() if label[0] >= FREE)
    return sorted_word(rename_word(word, {site: moved((FREE, site[1], ""), negative(lowest))}))[1]


@functools.lru_cache(maxsize=2**16)
def _species(word: Word) -> tuple:
    return tuple([tuple([mode[0] for mode in side]) for side in word])


def _alike(left: Terms, right: Terms) -> Iterator[tuple[Terms, Terms]]:
    """Groups of terms whose words may be the same."""
    words = [term.word for terms in (left, right) for term in terms]
    key = signature if comparable(words) else _species
    groups: dict[Any, tuple[Terms, Terms]] = {}
    for term, coefficient in left.items():
        groups.setdefault(key(term.word), ({}, {}))[0][term] = coefficient
    for term, coefficient in right.items():
        if group := groups.get(key(term.word)):
            group[1][term] = coefficient
    return (group for group in groups.values() if group[1])


def comparable(words: Sequence[Word]) -> bool:
    """Whether signatures tell these words apart. They do not in a mixture, where an index could stand for a number."""
    return None not in map(signature, words) and len({_outline(word).numbered for word in words}) < 2


def overlap(left: Terms, right: Terms) -> Terms:
    """Σ over pairs of terms, of their scalar parts times the deltas that make their words the same."""
    terms: Terms = {}
    for some, others in _alike(left, right):
        for x, a, partners in _partners(some, others):
            for y, b in partners:
                for first, deltas in _matchings(x.word[0], y.word[0]):
                    for second, more in _matchings(x.word[1], y.word[1]):
                        accumulate(terms, _joined(NO_WORD, x, y, deltas + more), times(a, b) * (first * second))
    return terms
