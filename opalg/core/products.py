"""Products and overlaps of sums of terms, and the limit on their size."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

from ..errors import InputError, LimitError
from .coefficients import Coefficient, plus, times
from .labels import FREE, Deltas, Label, dimension, moved, negative, offset_of
from .terms import Form, Term, canonical, rename_word, shifted
from .words import NO_WORD, Mode, Modes, Species, Summand, Word, combined, match, sorted_word

Terms = dict[Term, Coefficient]
_limit: ContextVar[float] = ContextVar("term_limit", default=500_000)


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
    token = _limit.set(terms)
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


def accumulate(terms: Terms, term: Term, coefficient: Coefficient, form: Form = canonical) -> None:
    """Add a term that need not be canonical."""
    sign, term = form(term)
    if sign:
        if sign < 0:
            coefficient = -coefficient
        count = len(terms)
        earlier = terms.setdefault(term, coefficient)  # a term is slow to hash, so a new one is looked up only once
        if len(terms) == count:
            terms[term] = plus(earlier, coefficient)


class _Outline(NamedTuple):
    """A word is `numbered` if it has no index. Between two, only equal modes contract. A spin counts on both sides."""

    odd: bool
    numbered: bool
    creators: frozenset[Mode]
    annihilators: frozenset[Mode]
    parts: dict[Species, Word]


_Partner = tuple[Term, Coefficient, _Outline]


@functools.lru_cache(maxsize=2**14)
def _outline(word: Word) -> _Outline:
    numbered = all(label.kind < FREE for label in word.labels())
    sites = [mode.home for mode in word.annihilators if not mode.species.ladder]
    created, removed = frozenset(word.creators).union(sites), frozenset(word.annihilators).union(sites)
    return _Outline(word.odd, numbered, created, removed, word.by_species())


def _product(left: _Outline, right: _Outline) -> Sequence[Summand]:
    ours, theirs = left.parts, right.parts
    if len(kinds := ours | theirs) == 1:
        (kind,) = kinds
        return kind.product(ours.get(kind, NO_WORD), theirs.get(kind, NO_WORD))
    return combined([kind.product(ours.get(kind, NO_WORD), theirs.get(kind, NO_WORD)) for kind in kinds])


def _partners(left: Terms, right: Terms) -> Iterator[tuple[Term, Coefficient, list[_Partner]]]:
    """Each left term and its coefficient, with all those on the right, their summed indices clear of its own."""
    check_terms(len(left) * len(right))
    by_offset: dict[int, list[_Partner]] = {}
    for x, a in left.items():
        if (offset := len(x.sums)) not in by_offset:
            clear = [(shifted(y, offset), b) for y, b in right.items()] if offset else right.items()
            by_offset[offset] = [(y, b, _outline(y.word)) for y, b in clear]
        yield x, a, by_offset[offset]


def multiply(left: Terms, right: Terms, reverse: int = 0) -> Terms:
    """left right + reverse · right left, in normal order. The coefficients still need tidying."""
    terms: Terms = {}
    if not reverse and all(term.word == NO_WORD for term in right):  # most products are by scalars
        check_terms(len(left) * len(right))
        for (x, a), (y, b) in itertools.product(left.items(), right.items()):
            accumulate(terms, _joined(x.word, x, shifted(y, len(x.sums)), ()), times(a, b))
        return terms
    made = 0
    for x, a, partners in _partners(left, right):
        odd, numbered, created, removed, _ = ours = _outline(x.word)
        for y, b, theirs in partners:
            # The uncontracted terms of the two orders are equal up to a sign, so in a bracket they often cancel.
            cancel = reverse == (1 if odd and theirs.odd else -1)
            forward, backward = 1, reverse
            if cancel and numbered and theirs.numbered:
                forward = 0 if removed.isdisjoint(theirs.creators) else 1
                backward = 0 if created.isdisjoint(theirs.annihilators) else reverse
                if not (forward or backward):
                    continue
            coefficient = times(a, b)
            for first, second, weight in ((ours, theirs, forward), (theirs, ours, backward)):
                for number, deltas, word in _product(first, second)[cancel:] if weight else ():
                    accumulate(terms, _joined(word, x, y, deltas), times(coefficient, number * weight))
                    made += 1
            if made > 64:
                check_terms(made)
    return terms


def _joined(word: Word, x: Term, y: Term, deltas: Deltas) -> Term:
    fields = word, x.tensors + y.tensors, x.averages + y.averages, x.deltas + y.deltas + deltas, x.sums + y.sums
    return tuple.__new__(Term, fields)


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
        if left[0].species.odd and mode.species.odd:
            sign = -sign


@functools.lru_cache(maxsize=2**16)
def signature(word: Word) -> Word | None:
    """What only the words that can equal this one share, if it has no index but one over a lattice. Otherwise None."""
    own = set(Term(word).indices())
    if not own:
        return word
    if len(own) > 1 or not dimension((site := own.pop()).over):
        return None
    lowest = min(offset_of(label) for label in word.labels() if label.kind >= FREE)
    return sorted_word(rename_word(word, {site: moved(Label(FREE, site.over, ""), negative(lowest))}))[1]


@functools.lru_cache(maxsize=2**16)
def names_in(word: Word) -> Hashable:
    """What any two words that can be equal share."""
    return tuple([tuple([mode.name for mode in side]) for side in word])


def _alike(left: Terms, right: Terms) -> Iterator[tuple[Terms, Terms]]:
    """Groups of terms whose words may be the same."""
    words = [term.word for terms in (left, right) for term in terms]
    key = signature if _comparable(words) else names_in
    groups: dict[Hashable, tuple[Terms, Terms]] = {}
    for term, coefficient in left.items():
        groups.setdefault(key(term.word), ({}, {}))[0][term] = coefficient
    for term, coefficient in right.items():
        if group := groups.get(key(term.word)):
            group[1][term] = coefficient
    return (group for group in groups.values() if group[1])


def _comparable(words: Sequence[Word]) -> bool:
    """Whether signatures tell these words apart. They do not in a mixture, where an index could stand for a number."""
    return None not in map(signature, words) and len({_outline(word).numbered for word in words}) < 2


def overlap(left: Terms, right: Terms) -> Terms:
    """Σ over pairs of terms, of their scalar parts times the deltas that make their words the same."""
    terms: Terms = {}
    for some, others in _alike(left, right):
        for x, a, partners in _partners(some, others):
            for y, b, _ in partners:
                for first, deltas in _matchings(x.word.creators, y.word.creators):
                    for second, more in _matchings(x.word.annihilators, y.word.annihilators):
                        accumulate(terms, _joined(NO_WORD, x, y, deltas + more), times(times(a, b), first * second))
    return terms
