"""Symbolic averages, Wick's theorem, and the trace inner product."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from ..errors import InputError
from .coefficients import Coefficient, Rational, conjugate, tidy, times
from .polynomial import P, merged
from .products import check_terms, overlap
from .terms import Term, conjugated, resorted
from .words import NO_WORD, Mode, Summand, Word, apart, combined


def averaged(x: P) -> P:
    """<x>, which is zero for an odd number of fermions."""
    raw = (
        (Term(NO_WORD, tensors, averages if word == NO_WORD else (*averages, word), deltas, sums), coefficient)
        for (word, tensors, averages, deltas, sums), coefficient in x.term_map.items()
        if not word.odd
    )
    return x.collect(raw, x.summed_names, resorted)


def factorise(x: P, reach: int, allowed: Callable[[Word], bool], check: Callable[[int], None] = check_terms) -> P:
    """Write each average through `allowed` ones of at most `reach` operators, by dropping all longer cumulants.

    For a reach of 2 this is Wick's theorem. Like that, it does not depend on the ordering, so it keeps every symmetry
    that mixes single operators, particle-hole symmetry included.
    """
    raw: list[tuple[Term, Coefficient]] = []
    for term, coefficient in x.term_map.items():
        ways: list[tuple[int, tuple[Word, ...]]] = [(1, ())]
        for word in term.averages:
            if word.spins:
                raise InputError(
                    f"Wick's theorem does not hold for spins, and an average holds the spin {word.spins[0].name!r}. "
                    "Substitute fermions or bosons for it first."
                )
            if 2 < reach >= word.degree:
                ways = [(sign, (*averages, word)) for sign, averages in ways]
                continue
            options = []
            for sign, groups in _partitions(word.operators(), reach, allowed):
                if weight := _weight(tuple(sorted(group.degree for group in groups)), reach):
                    options.append((sign * weight, groups))
                    check(len(raw) + len(options) * len(ways))
            ways = [(s * t, first + second) for s, first in ways for t, second in options]
        raw += [(term._replace(averages=averages), sign * coefficient) for sign, averages in ways]
    return x.collect(raw, x.summed_names)


def between_sites(x: P) -> P:
    """Each average as in a product state, in which no spin is correlated with anything else.

    <A_i B_j> becomes (1 - δ_ij) <A_i> <B_j> + δ_ij <(A B)_i>. Fermions and bosons stay together in one average.
    """
    raw: list[tuple[Term, Coefficient]] = []
    for term, coefficient in x.term_map.items():
        parts = (part for word in term.averages for part in (word.without_spins(), *map(Word.single, word.spins)))
        split = term._replace(averages=tuple(part for part in parts if part != NO_WORD))
        for sign, deltas, _ in combined([_apart(word) for word in term.averages]):
            raw.append((split._replace(deltas=term.deltas + deltas), times(coefficient, sign)))
        check_terms(len(raw))
    return x.collect(raw, x.summed_names)


@functools.lru_cache(maxsize=2**14)
def _apart(word: Word) -> list[Summand]:
    return [(sign, deltas, NO_WORD) for sign, deltas in apart(word.spins)]


def _partitions(
    operators: list[tuple[Mode, bool]], reach: int, allowed: Callable[[Word], bool]
) -> Iterator[tuple[int, tuple[Word, ...]]]:
    """Each split of a normal-ordered product into groups with an even number of fermions, and its sign."""
    if not operators:
        yield 1, ()
        return
    odd = [mode.species.odd for mode, _ in operators]
    for count in range(1, reach, 2) if all(odd) else range(reach):
        for partners in itertools.combinations(range(1, len(operators)), count):
            group = [operators[n] for n in (0, *partners)]
            word = Word(tuple(m for m, made in group if made), tuple(m for m, made in group[::-1] if not made))
            if (all(odd) or not word.odd) and allowed(word):
                left = [n for n in range(1, len(operators)) if n not in partners]
                swaps = sum(m < n and odd[m] and odd[n] for n in partners for m in left)
                for sign, groups in _partitions([operators[n] for n in left], reach, allowed):
                    yield -sign if swaps % 2 else sign, (word, *groups)


@functools.cache
def _weight(sizes: tuple[int, ...], reach: int) -> int:
    """How often a product of averages of these sizes occurs in all products of cumulants within reach.

    A cumulant holds each split into n averages with the factor (-1)ⁿ⁻¹ (n - 1)!.
    """
    if not sizes:
        return 1
    total, others = 0, range(1, len(sizes))
    for count in range(min(len(sizes), reach // sizes[0])):
        for joined in itertools.combinations(others, count):
            if sizes[0] + sum(sizes[n] for n in joined) <= reach:
                rest = tuple(sizes[n] for n in others if n not in joined)
                total += (-1) ** count * math.factorial(count) * _weight(rest, reach)
    return total


@functools.lru_cache(maxsize=2**14)
def _weyl(word: Word, sign: int) -> Sequence[Summand]:
    return combined([kind.weyl(part, sign) for kind, part in word.by_species().items()])


def to_weyl(x: P, sign: int = 1) -> P:
    """Rewrite `x` so that each word stands for a product that is orthogonal to all others under the trace.

    For fermions that is the antisymmetrised product: c† c reads n - 1/2. Sums and multiples keep this meaning.
    """
    if all(_weyl(term.word, sign) == [(1, (), term.word)] for term in x.term_map):
        return x
    raw = (
        (Term(word, term.tensors, term.averages, term.deltas + deltas, term.sums), times(c, number))
        for term, c in x.term_map.items()
        for number, deltas, word in _weyl(term.word, sign)
    )
    return x.collect(raw, x.summed_names)


def from_weyl(x: P) -> P:
    return to_weyl(x, -1)


@functools.lru_cache(maxsize=2**14)
def _twice_norm(word: Word) -> Rational:
    return tidy(2 * math.prod(kind.norm(part) for kind, part in word.by_species().items()))


def weyl_product(x: P, y: P) -> P:
    """<{x†, y}> at infinite temperature, for x and y from `to_weyl`."""
    left = {conjugated(term, term.word): times(conjugate(c), _twice_norm(term.word)) for term, c in x.term_map.items()}
    # A word is zero where its spins meet, which `overlap` does not see.
    for term, c in [(term, c) for term, c in left.items() if len(_apart(term.word)) > 1]:
        for sign, deltas, _ in _apart(term.word)[1:]:
            met = term._replace(deltas=term.deltas + deltas)
            left[met] = left.get(met, 0) + sign * c
    return x.build(overlap(left, y.term_map), merged(x.summed_names, y.summed_names))


def trace(x: P) -> P:
    """<x> at infinite temperature, with any bosons in their vacuum."""
    return to_weyl(x).where(lambda term: not term.degree)
