"""Spins of any size: [Sᶻ, S^±] = ±S^±, [S⁺, S⁻] = 2 Sᶻ and S·S = S (S + 1).

A word holds one operator of `multipoles` for each site, and is zero where two sites coincide. What a product has
there comes with a delta, as a contraction of fermions does.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

from ..core import Deltas, Letter, Mode, Modes, Rational, Species, Summand, Word, apart, check_terms, match, tidy
from ..errors import InputError
from ..expression import Expression, total
from . import multipoles
from .multipoles import Powers

if TYPE_CHECKING:
    from numpy import ndarray

_OnSite = tuple[Mode, int, Powers]  # a site, and the step and the polynomial of the operator on it


class Multipole(Species):
    """(S⁺)^step (Sᶻ)^power of a spin of this `size`, or for a negative step (Sᶻ)^power (S⁻)^-step."""

    name = "spin"

    def __init__(self, size: Fraction, step: int, power: int) -> None:
        self.size, self.step, self.power = size, step, power
        self.rank = (-step, power if step >= 0 else -power, size)  # the adjoints of a product keep this order

    def __repr__(self) -> str:
        return f"multipole({self.size}, {self.step}, {self.power})"

    def __reduce__(self) -> tuple[Callable, tuple]:
        return multipole, (self.size, self.step, self.power)

    @functools.cached_property
    def family(self) -> Multipole:
        return multipole(self.size, -1, 0)

    def letters(self, creates: bool) -> list[Letter]:
        parts = (1, "^+", self.step), (0, "^z", self.power), (-1, "^-", -self.step)
        return [Letter(multipole(self.size, q, 1 - abs(q)), mark, power) for q, mark, power in parts if power > 0]

    def product(self, left: Word, right: Word) -> Sequence[Summand]:
        return _product(left.annihilators, right.annihilators)

    def adjoint(self, word: Word) -> Word:
        return word.with_modes(lambda mode: _on(mode, -_kind(mode).step, _kind(mode).power))

    def weyl(self, word: Word, sign: int) -> list[Summand]:
        """The orthogonal products hold a spherical tensor on each site."""
        table = multipoles.in_orthogonal if sign > 0 else multipoles.orthogonal
        kinds = [(mode, _kind(mode)) for mode in word.annihilators]
        return list(_summands([(mode, x.step, table(self.size, abs(x.step), x.power)) for mode, x in kinds]))

    def norm(self, word: Word) -> Rational:
        return math.prod(multipoles.norm(self.size, abs(x.step), x.power) for x in map(_kind, word.annihilators))

    def levels(self, cutoff: int | None) -> int:
        return int(2 * self.size) + 1

    def act(self, mode: Mode, creates: bool, level: ndarray) -> tuple[int, ndarray]:
        """Level 0 is m = S."""
        size = float(self.size)
        lower = size - level + min(self.step, 0)
        amplitude = lower**self.power
        for n in range(abs(self.step)):
            amplitude = amplitude * ((size - lower - n) * (size + lower + n + 1)).clip(0) ** 0.5
        return -self.step, amplitude


@functools.cache
def multipole(size: Fraction, step: int, power: int) -> Multipole:
    """The one species with these numbers."""
    if not (power >= 0 and 0 < abs(step) + power <= 2 * size):
        raise InputError(f"A spin {size} has no operator with the step {step} and the power {power}.")
    return Multipole(size, step, power)


def check_size(s: object) -> Fraction:
    if isinstance(s, numbers.Real) and not isinstance(s, bool) and 0 < s < math.inf and 2 * s % 1 == 0:  # type: ignore[operator]
        return Fraction(int(2 * s), 2)  # type: ignore[call-overload]
    raise InputError(f"The size s of a spin is a positive multiple of 1/2, such as 0.5, 1 or 1.5, not {s!r}.")


def _kind(mode: Mode) -> Multipole:
    assert isinstance(mode.species, Multipole)
    return mode.species


def _on(site: Mode, step: int, power: int) -> Mode:
    return Mode(site.name, site.labels, multipole(_kind(site).size, step, power))


def _summands(sites: Sequence[_OnSite], others: Modes = (), deltas: Deltas = ()) -> Iterator[Summand]:
    """The words of one polynomial on each site. A site that is left with the identity still meets no other."""
    options = [[(site, step, p, x) for p, x in enumerate(powers) if x] for site, step, powers in sites]
    check_terms(math.prod(map(len, options)))
    for chosen in itertools.product(*options):
        number = tidy(math.prod(x for *_, x in chosen))
        kept = others + tuple(_on(site, step, p) for site, step, p, _ in chosen if step or p)
        for sign, more in apart(tuple(site for site, step, p, _ in chosen if not (step or p)), kept):
            yield sign * number, deltas + more, Word((), kept)


@functools.lru_cache(maxsize=2**14)
def _product(left: Modes, right: Modes) -> list[Summand]:
    """A sum over all ways in which sites on the left can coincide with sites on the right."""
    ways: list[tuple[Deltas, tuple[_OnSite, ...], Modes, Modes]] = [((), (), (), right)]
    for a in left:
        longer = []
        for deltas, met, alone, waiting in ways:
            meetings = [match(a.home, b.home) for b in waiting]
            if () not in meetings:
                longer.append((deltas, met, (*alone, a), waiting))
            for n, more in enumerate(meetings):
                if more is not None:
                    x, y = _kind(a), _kind(waiting[n])
                    both = a, x.step + y.step, multipoles.product(x.size, (x.step, x.power), (y.step, y.power))
                    longer.append((deltas + more, (*met, both), alone, waiting[:n] + waiting[n + 1 :]))
        ways = longer
        check_terms(len(ways))
    contracted = (x for deltas, met, alone, waiting in ways if met for x in _summands(met, alone + waiting, deltas))
    return [(1, (), Word((), left + right)), *contracted]


def size_of(spin: Mode) -> Fraction:
    """S, for any operator of a spin, such as one of `S[i].z.modes()`."""
    return _kind(spin).size


def projectors(spin: Mode) -> dict[Fraction, Expression]:
    """|m><m| on the site of this operator, by m from -S to S. Their averages are the populations."""
    return _from_one_state(spin, 0)


def steps(spin: Mode) -> dict[Fraction, Expression]:
    """S⁺ |m><m|, by m from -S to S - 1. That is √((S - m) (S + m + 1)) |m + 1><m|, and their sum is S⁺."""
    return _from_one_state(spin, 1)


def _from_one_state(spin: Mode, step: int) -> dict[Fraction, Expression]:
    states, found = multipoles.lower_states(size_of(spin), step), {}
    for m in states:
        powers = multipoles.interpolated(size_of(spin), [int(m == other) for other in states])
        found[m] = total(Expression.of(word) * number for number, _, word in _summands([(spin, step, powers)]))
    return found
