"""Normal-ordered products of operators, and the rules that each species of operator must give for them."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .coefficients import Rational
from .labels import Deltas, Labels, may_equal

if TYPE_CHECKING:
    from numpy import ndarray


@functools.total_ordering
class Species(abc.ABC):
    """A kind of operator. Each exists once, so they are compared by identity.

    Different families commute, so only one may be `odd`. The words that a family is handed hold no other.
    """

    name: str
    odd = False  # whether its operators anticommute
    ladder = False  # whether it has creators and annihilators. Otherwise it is one of the operators of a spin
    rank: tuple = ()  # its place among the species of its name

    @functools.cached_property
    def family(self) -> Species:
        """The species that gives the rules. All operators of spins of one size belong to the family of their S⁻."""
        return self

    @abc.abstractmethod
    def product(self, left: Word, right: Word) -> Sequence[Summand]:
        """left right, in normal order. The first summand holds all the operators of both."""

    @abc.abstractmethod
    def adjoint(self, word: Word) -> Word: ...

    @abc.abstractmethod
    def weyl(self, word: Word, sign: int) -> Sequence[Summand]:
        """`word` in terms of products that are orthogonal under the trace, or for a `sign` of -1 the way back."""

    @abc.abstractmethod
    def norm(self, word: Word) -> Rational:
        """<W† W> at infinite temperature, for the orthogonal product W that `word` stands for."""

    @abc.abstractmethod
    def levels(self, cutoff: int | None) -> int:
        """The number of states of one mode."""

    @abc.abstractmethod
    def act(self, mode: Mode, creates: bool, level: ndarray) -> tuple[int, ndarray]:
        """The step in a mode's level that one operator makes, and its amplitude from each of these levels."""

    @abc.abstractmethod
    def letters(self, creates: bool) -> Sequence[Letter]:
        """One operator as it is written, from left to right."""

    def __lt__(self, other: Species) -> bool:
        return (self.name, self.rank) < (other.name, other.rank)


class Letter(NamedTuple):
    """A power of c, c†, S⁺, Sᶻ or S⁻. `mark` follows the name."""

    species: Species
    mark: str
    power: int = 1


class Mode(NamedTuple):
    name: str
    labels: Labels
    species: Species

    def at(self, labels: Labels) -> Mode:
        return tuple.__new__(Mode, (self.name, labels, self.species))  # twice as fast as Mode(...)

    @property
    def home(self) -> Mode:
        """The mode on whose levels this operator acts, as Sᶻ acts on those of S⁻."""
        return self if self.species.ladder else Mode(self.name, self.labels, self.species.family)


Modes = tuple[Mode, ...]


class Word(NamedTuple):
    """The creators (a, b, ...) and the annihilators (x, y, ...) stand for a† b† ... y x.

    Operators of spins are listed among the annihilators. Each is all that acts on its site: the word is zero wherever
    two of them meet, as it is for two fermions. So they commute in a word, and renaming a label needs no reordering.
    """

    creators: Modes = ()
    annihilators: Modes = ()

    @staticmethod
    def single(mode: Mode, creates: bool = False) -> Word:
        return Word((mode,), ()) if creates else Word((), (mode,))

    @property
    def degree(self) -> int:
        return len(self.creators) + len(self.annihilators)

    @property
    def modes(self) -> Modes:
        return self.creators + self.annihilators

    @property
    def odd(self) -> bool:
        return sum([mode.species.odd for mode in self.modes]) % 2 == 1

    @property
    def spins(self) -> Modes:
        """The operators of spins, in the order in which they are written: S⁺ first, and S⁻ last."""
        found = [mode for mode in self.annihilators if not mode.species.ladder]
        return tuple(sorted(found, key=lambda mode: mode.species)) if found else ()

    def without_spins(self) -> Word:
        return Word(self.creators, tuple([mode for mode in self.annihilators if mode.species.ladder]))

    def labels(self) -> Labels:
        return tuple([label for mode in self.modes for label in mode.labels])

    def operators(self) -> list[tuple[Mode, bool]]:
        """Each mode from left to right, and whether it is created."""
        return [(mode, True) for mode in self.creators] + [(mode, False) for mode in reversed(self.annihilators)]

    def written(self) -> list[tuple[Mode, bool]]:
        """`operators`, with the spins last and in their order."""
        spins = self.spins
        return (self.without_spins() if spins else self).operators() + [(mode, False) for mode in spins]

    def with_modes(self, change: Callable[[Mode], Mode]) -> Word:
        return Word(tuple(map(change, self.creators)), tuple(map(change, self.annihilators)))

    def by_species(self) -> dict[Species, Word]:
        kinds = dict.fromkeys([mode.species.family for mode in self.modes])
        if len(kinds) == 1:
            return dict.fromkeys(kinds, self)
        return {kind: Word(*(tuple(m for m in side if m.species.family is kind) for side in self)) for kind in kinds}

    def beside(self, other: Word) -> Word:
        """The product with a word of other species."""
        return Word(self.creators + other.creators, self.annihilators + other.annihilators)


NO_WORD = Word()


Summand = tuple[Rational, Deltas, Word]  # number · deltas · word, as a species' rule gives it
_UNIT: list[Summand] = [(1, (), NO_WORD)]


def combined(sums: Sequence[Sequence[Summand]]) -> Sequence[Summand]:
    """The product of one sum for each species."""
    result = sums[0] if sums else _UNIT
    for more in sums[1:]:
        result = [(a * b, some + others, x.beside(y)) for a, some, x in result for b, others, y in more]
    return result


@functools.lru_cache(maxsize=2**15)
def adjoint(word: Word) -> Word:
    return functools.reduce(Word.beside, [kind.adjoint(part) for kind, part in word.by_species().items()], NO_WORD)


def match(a: Mode, b: Mode) -> Deltas | None:
    """The deltas that make two modes the same, or None if they never are."""
    if a.name != b.name or a.species is not b.species or len(a.labels) != len(b.labels):
        return None
    deltas = []
    for x, y in zip(a.labels, b.labels, strict=True):
        if x != y:
            if not may_equal(x, y):
                return None
            deltas.append((x, y))
    return tuple(deltas)


def apart(spins: Modes, others: Modes = ()) -> list[tuple[int, Deltas]]:
    """Signs and deltas whose sum is 1 if each of `spins` has a site of its own, and else 0. `others` have theirs."""
    ways: list[tuple[int, Deltas]] = [(1, ())]
    for n, mode in enumerate(spins):
        # The earlier ones are apart, so this one meets at most one of them.
        meetings = [match(other.home, mode.home) for other in others + spins[:n]]
        ways += [(-sign, deltas + more) for sign, deltas in ways for more in meetings if more is not None]
    return ways


@functools.lru_cache(maxsize=2**15)
def _sorted_modes(modes: Modes) -> tuple[int, Modes]:
    sites = [mode.home for mode in modes if not mode.species.ladder]
    if sites and len(set(sites)) < len(sites):
        return 0, modes
    pairs = itertools.combinations([mode for mode in modes if mode.species.odd], 2)
    return math.prod([1 if a < b else 0 if a == b else -1 for a, b in pairs]), tuple(sorted(modes))


def sorted_word(word: Word) -> tuple[int, Word]:
    """The word in standard order, with the sign of the permutation. It is 0 if a fermion or a spin repeats."""
    (left, creators), (right, annihilators) = _sorted_modes(word.creators), _sorted_modes(word.annihilators)
    return left * right, tuple.__new__(Word, (creators, annihilators))
