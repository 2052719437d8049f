"""Products of terms, by Wick's theorem for operators."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar

from .coefficients import Coefficient, plus
from .errors import InputError, LimitError
from .labels import FREE, may_equal
from .terms import NO_WORD, Deltas, Mode, Modes, Term, Word, canonical, is_odd, shifted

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
        terms[term] = plus(terms[term], coefficient) if term in terms else coefficient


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


def _reorderings(annihilators: Modes, creators: Modes) -> list[tuple[int, Deltas, Modes, Modes]]:
    """Each way to move annihilators through the creators on their right. The one with no contraction is first."""
    ways: list[tuple[int, Deltas, Modes, Modes]] = [(1, (), creators, ())]
    if not creators:
        return [(1, (), creators, annihilators)]
    for a in annihilators:
        passed, contracted = [], []
        for sign, deltas, left, moved in ways:
            for j, b in enumerate(left):
                if a[0] == b[0] and (more := match(a, b)) is not None:
                    contracted.append((sign, deltas + more, left[:j] + left[j + 1 :], moved))
                if a[2] and b[2]:
                    sign = -sign
            passed.append((sign, deltas, left, (*moved, a)))
        ways = passed + contracted
        if len(ways) > 64:
            check_terms(len(ways))
    return ways


def pairs(left: Terms, right: Terms) -> Iterator[tuple[Term, Coefficient, Term, Coefficient]]:
    """Each pair of terms and their coefficients, with the summed indices of the second clear of the first's."""
    check_terms(len(left) * len(right))
    by_offset: dict[int, list[tuple[Term, Coefficient]]] = {}
    for x, a in left.items():
        offset = len(x.sums)
        if offset not in by_offset:
            by_offset[offset] = [(shifted(y, offset), b) for y, b in right.items()]
        for y, b in by_offset[offset]:
            yield x, a, y, b


def multiply(left: Terms, right: Terms, reverse: int = 0) -> Terms:
    """left right + reverse · right left, in normal order. The coefficients still need tidying."""
    terms: Terms = {}
    made = 0
    for x, a, y, b in pairs(left, right):
        # The uncontracted terms of the two orders are equal up to a sign, so in a bracket they often cancel.
        cancel = reverse == (1 if is_odd(x.word) and is_odd(y.word) else -1) if reverse else False
        coefficient = None
        for first, second, weight in ((x.word, y.word, 1), (y.word, x.word, reverse)):
            for sign, deltas, creators, annihilators in _reorderings(first[1], second[0])[cancel:] if weight else ():
                if coefficient is None:
                    coefficient = a * b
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
def _species(word: Word) -> tuple[tuple, bool]:
    """The names of a word's modes, and whether all its labels are constants."""
    names = tuple([tuple([mode[0] for mode in side]) for side in word])
    return names, all(label[0] < FREE for side in word for mode in side for label in mode[1])


def _alike(left: Terms, right: Terms) -> Iterator[tuple[Terms, Terms]]:
    """Groups of terms whose words may be the same. Words without an index are so only if they are equal."""
    constant = all(_species(term.word)[1] for terms in (left, right) for term in terms)
    groups: dict[tuple, tuple[Terms, Terms]] = {}
    for term, coefficient in left.items():
        groups.setdefault(term.word if constant else _species(term.word)[0], ({}, {}))[0][term] = coefficient
    for term, coefficient in right.items():
        if group := groups.get(term.word if constant else _species(term.word)[0]):
            group[1][term] = coefficient
    return (group for group in groups.values() if group[1])


def overlap(left: Terms, right: Terms) -> Terms:
    """Σ over pairs of terms, of their scalar parts times the deltas that make their words the same."""
    terms: Terms = {}
    for some, others in _alike(left, right):
        for x, a, y, b in pairs(some, others):
            for first, deltas in _matchings(x.word[0], y.word[0]):
                for second, more in _matchings(x.word[1], y.word[1]):
                    accumulate(terms, _joined(NO_WORD, x, y, deltas + more), a * b * (first * second))
    return terms
