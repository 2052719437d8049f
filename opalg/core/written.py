"""Terms as people write them, in which the spins of a word are multiplied, and may meet on one site.

A word keeps its spins apart, so Sᶻ_i Sᶻ_j is two canonical terms: the word, and δ_ij (Sᶻ_i)². As written it is one.
Printing, `substitute`, `terms` and `coefficient` work on this form. Without spins it is the canonical one.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

from .coefficients import Rational, tidy, times
from .products import Terms, accumulate, check_terms
from .terms import Term
from .words import NO_WORD, Summand, Word, combined


def _count_spins(term: Term) -> int:
    return sum([not mode.species.ladder for mode in term.modes()])


@functools.lru_cache(maxsize=2**12)
def _multiplied(word: Word) -> Sequence[Summand]:
    """The product of the word's operators. The first summand is the word itself."""
    sums: list[Sequence[Summand]] = [[(1, (), word.without_spins())]]
    for family, part in Word((), word.spins).by_species().items():
        ways: list[Summand] = [(1, (), NO_WORD)]
        for single in map(Word.single, part.annihilators):
            ways = [(a * b, x + y, new) for a, x, old in ways for b, y, new in family.product(old, single)]
            check_terms(len(ways))
        sums.append(ways)
    return combined(sums)


def multiplied(term: Term) -> Iterator[tuple[Term, Rational]]:
    """A written term as a sum of terms, which need not be canonical. The first is the term itself."""
    for chosen in itertools.product(*map(_multiplied, (term.word, *term.averages))):
        numbers, deltas, (word, *averages) = zip(*chosen, strict=True)
        kept = tuple(average for average in averages if average != NO_WORD)
        yield Term(word, term.tensors, kept, sum(deltas, term.deltas), term.sums), functools.reduce(times, numbers)


def as_written(terms: Terms) -> Terms:
    """Each longest term is taken as a product, and what that adds where its spins meet is taken from shorter ones."""
    longest = max(map(_count_spins, terms), default=0)
    if longest < 2:
        return terms
    written = terms.copy()
    for count in range(longest, 1, -1):
        for term in [term for term in written if _count_spins(term) == count]:
            for shorter, number in itertools.islice(multiplied(term), 1, None):
                accumulate(written, shorter, times(written[term], -number))
    return {term: value for term, coefficient in written.items() if (value := tidy(coefficient)) != 0}
