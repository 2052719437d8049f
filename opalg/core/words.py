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


class Species(abc.ABC):
    """A kind of operator. Its one instance is a global of its module, under `name` in capitals.

    Different species commute, so only one may be `odd`. The words that a species is handed hold no other.
    """

    name: str
    odd = False  # whether its operators anticommute
    ladder = False  # whether only an annihilator and its own creator fail to commute, or to anticommute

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

    def home(self, mode: Mode) -> Mode:
        """The mode on whose levels an operator acts, as Sᶻ acts on those of S⁻."""
        return mode

    def __lt__(self, other: Species) -> bool:
        return self.name < other.name

    def __repr__(self) -> str:
        return self.name.upper()

    def __reduce__(self) -> str:
        return repr(self)


class Mode(NamedTuple):
    name: str
    labels: Labels
    species: Species

    def at(self, labels: Labels) -> Mode:
        return tuple.__new__(Mode, (self.name, labels, self.species))  # twice as fast as Mode(...)


Modes = tuple[Mode, ...]


class Word(NamedTuple):
    """The creators (a, b, ...) and the annihilators (x, y, ...) stand for a† b† ... y x."""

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

    def labels(self) -> Labels:
        return tuple([label for mode in self.modes for label in mode.labels])

    def operators(self) -> list[tuple[Mode, bool]]:
        """Each mode from left to right, and whether it is created."""
        return [(mode, True) for mode in self.creators] + [(mode, False) for mode in reversed(self.annihilators)]

    def with_modes(self, change: Callable[[Mode], Mode]) -> Word:
        return Word(tuple(map(change, self.creators)), tuple(map(change, self.annihilators)))

    def by_species(self) -> dict[Species, Word]:
        kinds = dict.fromkeys([mode.species for mode in self.modes])
        if len(kinds) == 1:
            return dict.fromkeys(kinds, self)
        return {kind: Word(*(tuple(m for m in side if m.species is kind) for side in self)) for kind in kinds}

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


@functools.lru_cache(maxsize=2**15)
def _sorted_modes(modes: Modes) -> tuple[int, Modes]:
    pairs = itertools.combinations([mode for mode in modes if mode.species.odd], 2)
    return math.prod([1 if a < b else 0 if a == b else -1 for a, b in pairs]), tuple(sorted(modes))


def sorted_word(word: Word) -> tuple[int, Word]:
    """The word in standard order, with the sign of the permutation. It is 0 if a fermion repeats."""
    (left, creators), (right, annihilators) = _sorted_modes(word.creators), _sorted_modes(word.annihilators)
    return left * right, tuple.__new__(Word, (creators, annihilators))
