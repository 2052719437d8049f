"""Symbolic averages, Wick's theorem, and the trace inner product."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from .coefficients import times
from .errors import InputError
from .expression import Expression, as_expression, build, collect, conjugate_scalars, merged
from .products import check_terms, match, overlap
from .terms import NO_WORD, Deltas, Mode, Term, Word, is_odd


def average(expression: Any) -> Expression:
    """<expression>, kept symbolic. It is linear, and zero for an odd number of fermions.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> average(c * c.dag())
    1 - <c† c>
    """
    expression = as_expression(expression)
    return collect(
        (
            (Term(NO_WORD, tensors, averages if word == NO_WORD else (*averages, word), deltas, sums), coefficient)
            for (word, tensors, averages, deltas, sums), coefficient in expression.term_map.items()
            if not is_odd(word)
        ),
        expression.summed_names,
    )


def wick(expression: Any, *, conserve_number: bool = False) -> Expression:
    """Factorise every average into averages of one or two operators, as holds in a Gaussian state.

    A boson keeps its mean <b>. With `conserve_number`, such means and the anomalous <c c> and <c† c†> are left out.

    >>> from opalg import fermions
    >>> a, b = fermions("a b")
    >>> wick(average(a.dag() * a * b.dag() * b), conserve_number=True)
    <a† a> <b† b> - <a† b> <b† a>
    """
    expression = as_expression(expression)
    terms = expression.term_map
    if any(term.degree for term in terms) and not any(term.averages for term in terms):
        raise InputError("wick factorises averages, but this holds only operators. Write wick(average(...)).")
    return factorise(expression, 2, lambda word: not conserve_number or len(word[0]) == len(word[1]))


def factorise(
    expression: Expression, reach: int, allowed: Callable[[Word], bool], check: Callable[[int], None] = check_terms
) -> Expression:
    """Write each average through `allowed` ones of at most `reach` operators, by dropping all longer cumulants.

    For a reach of 2 this is Wick's theorem. Like that, it does not depend on the ordering, so it keeps every symmetry
    that mixes single operators, particle-hole symmetry included.
    """
    raw: list[tuple[Term, Any]] = []
    for term, coefficient in expression.term_map.items():
        ways: list[tuple[int, tuple[Word, ...]]] = [(1, ())]
        for word in term.averages:
            if 2 < reach >= Term(word).degree:
                ways = [(sign, (*averages, word)) for sign, averages in ways]
                continue
            operators = [(True, mode) for mode in word[0]] + [(False, mode) for mode in reversed(word[1])]
            options = []
            for sign, groups in _partitions(operators, reach, allowed):
                if weight := _weight(tuple(sorted(len(a) + len(b) for a, b in groups)), reach):
                    options.append((sign * weight, groups))
                    check(len(raw) + len(options) * len(ways))
            ways = [(s * t, first + second) for s, first in ways for t, second in options]
        raw += [(term._replace(averages=averages), sign * coefficient) for sign, averages in ways]
    return collect(raw, expression.summed_names)


def _partitions(
    operators: list[tuple[bool, Mode]], reach: int, allowed: Callable[[Word], bool]
) -> Iterator[tuple[int, tuple[Word, ...]]]:
    """Each split of a normal-ordered product into groups with an even number of fermions, and its sign."""
    if not operators:
        yield 1, ()
        return
    for count in range(1, reach, 2) if all(mode[2] for _, mode in operators) else range(reach):
        for partners in itertools.combinations(range(1, len(operators)), count):
            group = [operators[n] for n in (0, *partners)]
            word = (tuple(m for creates, m in group if creates), tuple(m for creates, m in group[::-1] if not creates))
            if not is_odd(word) and allowed(word):
                left = [n for n in range(1, len(operators)) if n not in partners]
                swaps = sum(m < n and operators[m][1][2] and operators[n][1][2] for n in partners for m in left)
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


def _self_contractions(word: Word) -> list[tuple[int, int, Deltas, Word]]:
    """Each way to contract creators of a fermion word with its annihilators: count, sign, deltas, and what is left."""
    ways: list[tuple[int, int, Deltas, Word]] = [(0, 1, (), word)]
    for i in reversed(range(len(word[0]))):
        for count, sign, deltas, (creators, annihilators) in ways[:]:
            for j, mode in enumerate(annihilators):
                if (more := match(creators[i], mode)) is not None:
                    between = len(creators) - i + len(annihilators) - j
                    left = (creators[:i] + creators[i + 1 :], annihilators[:j] + annihilators[j + 1 :])
                    ways.append((count + 1, -sign if between % 2 else sign, deltas + more, left))
        check_terms(len(ways))
    return ways


def _reordered(expression: Expression, contraction: int) -> Expression:
    return collect(
        (
            (
                Term(word, term.tensors, term.averages, term.deltas + deltas, term.sums),
                times(c, Fraction(sign, contraction**count)) if count else c,
            )
            for term, c in expression.term_map.items()
            for count, sign, deltas, word in _self_contractions(term.word)
        ),
        expression.summed_names,
    )


def to_weyl(expression: Expression) -> Expression:
    """Rewrite fermions so that each word stands for its fully antisymmetrised product: c† c reads n - 1/2.

    Such words are orthogonal under the trace. Sums and scalar multiples of the result keep this meaning.
    """
    return _reordered(expression, 2)


def from_weyl(expression: Expression) -> Expression:
    """The inverse of `to_weyl`."""
    return _reordered(expression, -2)


def weyl_product(x: Expression, y: Expression) -> Expression:
    """<{x†, y}> at infinite temperature, for x and y from `to_weyl`."""
    left = {t: c if t.degree == 1 else c * Fraction(2, 2**t.degree) for t, c in conjugate_scalars(x).items()}
    return build(overlap(left, y.term_map), merged(x.summed_names, y.summed_names))


def trace_average(word: Word) -> Expression:
    """<word> at infinite temperature, where <c†_a c_b> = δ_ab / 2."""
    return collect(
        (Term(deltas=deltas), Fraction(sign, 2**count))
        for count, sign, deltas, left in _self_contractions(word)
        if left == NO_WORD
    )
