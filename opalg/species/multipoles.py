"""The operators of one spin, as exact tables.

With the identity, (S⁺)^q (Sᶻ)^p and their adjoints for q + p ≤ 2S are a basis of all (2S + 1)² of them. Each has a
`step` ±q in m and a `power` p. Sᶻ stands on the side of the lower state, so it is that state's m.

Matrix elements are taken between states that are scaled so that S⁺|m> = |m + 1>. Then all of them are rational.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

from ..core import Rational, check_terms, tidy

Powers = tuple[Rational, ...]  # the coefficients of 1, Sᶻ, (Sᶻ)², ...


def lower_states(size: Fraction, step: int) -> list[Fraction]:
    """The m from which |step| steps up are possible."""
    check_terms(count := int(2 * size) + 1 - abs(step))
    return [n - size for n in range(count)]


def _strength(size: Fraction, m: Fraction, steps: int) -> Rational:
    """|<m + steps| (S⁺)^steps |m>|² between normalised states."""
    return math.prod((size - m - n) * (size + m + n + 1) for n in range(steps))


def _element(size: Fraction, step: int, power: int, m: Fraction) -> Rational:
    """From m to m + step."""
    if max(abs(m), abs(m + step)) > size:
        return 0
    return m**power if step >= 0 else (m + step) ** power * _strength(size, m + step, -step)


def interpolated(size: Fraction, values: Sequence[Rational]) -> Powers:
    """The polynomial with these values at m = -S, -S + 1, ..., by Newton's differences."""
    powers: list[Rational] = [0] * len(values)
    basis: list[Rational] = [1]
    for n in range(len(values)):
        for p, number in enumerate(basis):
            powers[p] += values[0] * number
        values = [Fraction(b - a, n + 1) for a, b in zip(values, values[1:], strict=False)]
        basis = [shifted + (size - n) * own for shifted, own in zip([0, *basis], [*basis, 0], strict=True)]
    return tuple(map(tidy, powers))


@functools.lru_cache(maxsize=2**12)
def product(size: Fraction, left: tuple[int, int], right: tuple[int, int]) -> Powers:
    """Of two operators, each given as its step and power. The result has the sum of their steps."""
    step = left[0] + right[0]
    degree = left[1] + right[1] + abs(left[0]) + abs(right[0]) - abs(step)
    starts = [n - size - min(step, 0) for n in range(min(degree, int(2 * size) - abs(step)) + 1)]
    values = [_element(size, *left, m + right[0]) * _element(size, *right, m) for m in starts]
    return interpolated(size, [Fraction(x, _element(size, step, 0, m)) for x, m in zip(values, starts, strict=True)])


def _overlap(size: Fraction, steps: int, a: Powers, b: Powers) -> Fraction:
    """<A† B> at infinite temperature."""

    def at(powers: Powers, m: Fraction) -> Rational:
        return sum(number * m**p for p, number in enumerate(powers))

    return sum(_strength(size, m, steps) * at(a, m) * at(b, m) for m in lower_states(size, steps)) / (2 * size + 1)


@functools.lru_cache(maxsize=2**12)
def in_orthogonal(size: Fraction, steps: int, power: int) -> Powers:
    """(Sᶻ)^power as a sum of the polynomials of `orthogonal`."""
    own = (0,) * power + (1,)
    lower = (_overlap(size, steps, orthogonal(size, steps, p), own) / norm(size, steps, p) for p in range(power))
    return (*map(tidy, lower), 1)


@functools.lru_cache(maxsize=2**12)
def orthogonal(size: Fraction, steps: int, power: int) -> Powers:
    """(Sᶻ)^power less its overlap with all lower powers, under the trace. Times (S⁺)^steps it is a spherical tensor."""
    powers: list[Rational] = [*[0] * power, 1]
    for lower, share in enumerate(in_orthogonal(size, steps, power)[:-1]):
        for p, number in enumerate(orthogonal(size, steps, lower)):
            powers[p] -= share * number
    return tuple(map(tidy, powers))


@functools.lru_cache(maxsize=2**12)
def norm(size: Fraction, steps: int, power: int) -> Fraction:
    return _overlap(size, steps, *[orthogonal(size, steps, power)] * 2)
