"""Polynomials as sparse matrices in the occupation basis, with Jordan-Wigner signs."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core import NO_WORD, TEXT, Mode, Polynomial, SpinLike, Term, Word, adjoint, check_terms, rename_word, sorted_word
from ..core.labels import FREE, INTEGER, SPIN, Label, to_label
from ..errors import InputError, LimitError
from .cluster import Cluster
from .precision import by_word, evaluate
from .values import Given, Parameters, Sizes, Values, check_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def range_labels(over: str, sizes: Sizes, spin_ranges: Iterable[str]) -> list[Label]:
    """The constant labels that an index over this range takes."""
    return [Label(SPIN if over in spin_ranges else INTEGER, "", n) for n in range(sizes[over])]


def count_modes(expression: Polynomial, sizes: Sizes) -> int:
    """A lower bound on the number of modes, found without listing them."""
    counts: dict[tuple, int] = {}
    for mode in expression.modes():
        key = (mode.name, *(label if label.kind < FREE else None for label in mode.labels))
        count = math.prod(sizes[label.over] for label in set(mode.labels) if label.kind >= FREE)
        counts[key] = max(counts.get(key, 0), count)
    return max(counts.values(), default=0)


def written_out(
    expression: Polynomial, values: Values, sizes: Sizes, spin_ranges: Iterable[str], max_memory: float = math.inf
) -> dict[Word, complex]:
    """The number that multiplies each word once all sums are written out. Zeros stay, so that no mode is lost."""
    if expression.free_indices:
        raise InputError(
            f"The free indices {expression.free_indices} have no value. Sum over them, or substitute integers."
        )
    words: dict[Word, complex] = {}
    for pattern, axes, scalar in by_word(expression):
        check_terms(len(words) + math.prod(sizes[index.over] for index in axes))
        amplitudes, opened = evaluate(scalar, axes, values, sizes, max_memory), list(map(to_label, axes))
        for labels in itertools.product(*(range_labels(index.over, sizes, spin_ranges) for index in axes)):
            sign, word = sorted_word(rename_word(pattern, dict(zip(opened, labels, strict=True))))
            if sign:
                words[word] = words.get(word, 0) + sign * amplitudes[tuple(label.key for label in labels)]
    return words


def modes_of(words: Iterable[Word]) -> list[Mode]:
    return sorted({mode.home for word in words for mode in word.modes})


class FockSpace:
    """The occupation basis of some modes. The first mode is the slowest digit of a state's number."""

    def __init__(self, modes: Sequence[Mode], cutoff: int | None = None) -> None:
        self.positions = {mode: n for n, mode in enumerate(modes)}
        self._bases = [mode.species.levels(cutoff) for mode in modes]
        self.dimension = math.prod(self._bases)
        self._sector: np.ndarray | None = None

    def restrict(self, charges: Sequence[tuple[Mapping[Word, complex], float]], max_memory: float) -> None:
        """Keep the states in which each charge has its value. No other state is ever listed."""
        if self.dimension > 2**63:
            raise LimitError("The states of more than 63 modes cannot be numbered. Use fewer modes.")
        tables = [np.transpose(x) for x in zip(*(self._by_level(words) for words, _ in charges), strict=True)]
        missing = np.array([[value - np.real(words.get(NO_WORD, 0)) for words, value in charges]])
        least, most = (np.reshape([end(x, axis=0) for x in tables], (-1, len(charges))) for end in (np.min, np.max))
        states, slack = np.zeros(1, np.int64), 1e-9 * (most - least).sum(axis=0)
        for n, base in enumerate(self._bases):
            check_memory(32 * base * (missing.size + len(states)), max_memory, "This sector", "Use fewer modes")
            states = (base * states[:, None] + np.arange(base)).ravel()
            missing = (missing[:, None] - tables[n]).reshape(-1, len(charges))
            low, high = least[n + 1 :].sum(axis=0), most[n + 1 :].sum(axis=0)
            reachable = ((low - slack <= missing) & (missing <= high + slack)).all(axis=1)
            states, missing = states[reachable], missing[reachable]
        if not len(states):
            raise InputError("No state has the charges in sector. Check their values, and the modes.")
        self._sector, self.dimension = states, len(states)

    def _by_level(self, charge: Mapping[Word, complex]) -> list[np.ndarray]:
        """What each level of each mode adds to a charge."""
        tables = [np.zeros(base) for base in self._bases]
        for word, number in charge.items():
            counts = word.creators == word.annihilators and word.degree <= 2
            if np.imag(number) or not (counts or (word.degree == 1 and adjoint(word) == word)):
                raise InputError(
                    f"A charge in sector is a real sum of number operators and of S^z, but holds {TEXT.word(word)}."
                )
            for mode in word.annihilators:
                levels = np.arange(len(table := tables[self._position(mode.home)]))
                table += np.real(number) * (levels if counts else mode.species.act(mode, False, levels)[1])
        return tables

    def _position(self, mode: Mode) -> int:
        if mode not in self.positions:
            raise InputError(f"The mode {TEXT.mode(mode, False)} is not among the modes of this space. Add it.")
        return self.positions[mode]

    def level_of(self, states: np.ndarray, position: int) -> np.ndarray:
        """The level of one mode in each of these states, which are numbered as in the whole space."""
        return states // math.prod(self._bases[position + 1 :]) % self._bases[position]

    def _apply(self, word: Word) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start = np.arange(self.dimension)
        states, amplitudes = start if self._sector is None else self._sector, np.ones(self.dimension)
        for mode, creates in reversed(word.operators()):
            position = self._position(mode.home)
            step, factors = mode.species.act(mode, creates, level := self.level_of(states, position))
            alive = (factors != 0) & (level + step < self._bases[position])
            start, states, amplitudes = start[alive], states[alive], amplitudes[alive] * factors[alive]
            if mode.species.odd:
                string = [n for other, n in self.positions.items() if other.species.odd and n < position]
                amplitudes *= 1 - 2 * (sum(self.level_of(states, n) for n in string) % 2)
            states = states + step * math.prod(self._bases[position + 1 :])
        if self._sector is None:
            return states, start, amplitudes
        rows = np.searchsorted(self._sector, states) % self.dimension
        if (self._sector[rows] != states).any():
            raise InputError(f"The term {TEXT.word(word)} leads out of the sector. Fix only charges that it conserves.")
        return rows, start, amplitudes

    def matrix(self, words: Mapping[Word, complex]) -> csr_array:
        from scipy.sparse import csr_array

        shape = (self.dimension, self.dimension)
        total = csr_array(shape)
        for word, number in words.items():
            if number == 0 and self._sector is not None:
                continue
            rows, columns, amplitudes = self._apply(word)
            total = total + csr_array((number * amplitudes, (rows, columns)), shape=shape)
        return total


def listed_modes(modes: Iterable[Polynomial], sizes: Sizes, spin_ranges: set[str]) -> list[Mode]:
    listed: list[Mode] = []
    for operator in modes:
        term = next(iter(operator.term_map), Term())
        if term.degree != 1 or operator != Polynomial.of(Word((), term.word.annihilators)):
            raise InputError(f"modes lists single annihilators, such as c[0] or c[k, UP], or spins, not {operator}.")
        free = [to_label(index) for index in operator.free_indices]
        for labels in itertools.product(*(range_labels(label.over, sizes, spin_ranges) for label in free)):
            listed += modes_of([rename_word(term.word, dict(zip(free, labels, strict=True)))])
    if len(set(listed)) < len(listed):
        raise InputError("modes lists a mode twice. List each once.")
    return listed


def to_sparse(
    expression: Polynomial,
    values: Given,
    sizes: Mapping[str, int],
    modes: Iterable[Polynomial | SpinLike] | None,
    cutoff: int | None,
    sector: Mapping,
    max_memory: float,
) -> csr_array:
    given = [Polynomial.of(mode.minus if isinstance(mode, SpinLike) else mode) for mode in modes or ()]
    if not (isinstance(sector, Mapping) and all(isinstance(value, numbers.Real) for value in sector.values())):
        raise InputError(f"sector maps charges to numbers, as in {{Sum(c[i].dag() * c[i], i): 2}}, not {sector!r}.")
    operators = [expression, *map(Polynomial.of, sector)]
    cluster = Cluster([*operators, *given], sizes)
    check_memory(64 << min(0 if sector else cluster.count, 1000), max_memory, "This sparse matrix", "Use fewer sites")
    operators, given, sizes = list(map(cluster.wrap, operators)), cluster.members(given), cluster.sizes
    expression = operators[0]
    parameters = Parameters([*operators, *given])
    arrays, known = parameters.bind(values, sizes)
    fix, spins = "Use fewer modes, or a sector", parameters.spin_ranges
    fewest = 0 if sector else count_modes(expression, known)
    check_memory(64 << min(fewest, 1000), max_memory, "This sparse matrix", fix)
    words, *charges = (written_out(operator, arrays, known, spins, max_memory) for operator in operators)
    found = modes_of(itertools.chain(words, *charges))
    space = FockSpace(found if modes is None else listed_modes(given, known, spins), cutoff)
    if sector:
        space.restrict(list(zip(charges, map(float, sector.values()), strict=True)), max_memory)
    filling = sum(0.5 ** sum(mode.species.odd for mode in modes_of([word])) for word in words)
    check_memory(space.dimension * int(64 + 48 * filling), max_memory, "This sparse matrix", fix)
    return space.matrix(words)
