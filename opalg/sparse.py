"""Expressions as sparse matrices in the occupation basis, with Jordan-Wigner signs."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .cluster import Cluster
from .codegen import evaluate
from .errors import InputError
from .expression import Expression, as_expression, build, collect
from .labels import FREE, INTEGER, SPIN, Index, Label, to_label
from .printing import TEXT
from .products import check_terms
from .terms import NO_WORD, Mode, Term, Word, rename_word, sorted_word
from .values import Parameters, Sizes, Values, check_memory


def range_labels(over: str, sizes: Sizes, spin_ranges: Iterable[str]) -> list[Label]:
    """The constant labels that an index over this range takes."""
    return [(SPIN if over in spin_ranges else INTEGER, "", n) for n in range(sizes[over])]


def count_modes(expression: Expression, sizes: Sizes) -> int:
    """A lower bound on the number of modes, found without listing them."""
    counts: dict[tuple, int] = {}
    for term in expression.term_map:
        for name, labels, _ in term.modes():
            key = (name, *(label if label[0] < FREE else None for label in labels))
            count = math.prod(sizes[label[1]] for label in set(labels) if label[0] >= FREE)
            counts[key] = max(counts.get(key, 0), count)
    return max(counts.values(), default=0)


def written_out(expression: Expression, values: Values, sizes: Sizes, spin_ranges: Iterable[str]) -> dict[Word, Any]:
    """The number that multiplies each word once all sums are written out. Zeros stay, so that no mode is lost."""
    if expression.free_indices:
        raise InputError(
            f"The free indices {expression.free_indices} have no value. Sum over them, or substitute integers."
        )
    words: dict[Word, Any] = {}
    for term, coefficient in expression.term_map.items():
        inside = set(Term(term.word).labels())
        opened = {d: Index(str(n), d[1]) for n, d in enumerate(term.dummies()) if d in inside}
        check_terms(len(words) + math.prod(sizes[index.over] for index in opened.values()))
        # A delta between each such index and a free one exposes it as an axis.
        ties = tuple((dummy, to_label(index)) for dummy, index in opened.items())
        scalar = collect([(term._replace(word=NO_WORD, deltas=ties), coefficient)])
        amplitudes = evaluate(scalar, list(opened.values()), values, sizes)
        for labels in itertools.product(*(range_labels(d[1], sizes, spin_ranges) for d in opened)):
            sign, word = sorted_word(rename_word(term.word, dict(zip(opened, labels, strict=True))))
            if sign:
                words[word] = words.get(word, 0) + sign * amplitudes[tuple(label[2] for label in labels)]
    return words


def modes_of(words: Iterable[Word]) -> list[Mode]:
    return sorted({mode for word in words for side in word for mode in side})


class FockSpace:
    """The occupation basis of some modes. The first mode is the slowest digit of a state's number."""

    def __init__(self, modes: Sequence[Mode], cutoff: int | None = None) -> None:
        if not all(mode[2] for mode in modes) and not (isinstance(cutoff, numbers.Integral) and cutoff >= 1):
            raise InputError("A boson has infinitely many states. Give cutoff=, the most quanta that one may hold.")
        self.positions = {mode: n for n, mode in enumerate(modes)}
        self._bases = [2 if mode[2] else int(cutoff or 0) + 1 for mode in modes]
        self.dimension = math.prod(self._bases)

    def _occupation(self, states: Any, position: int) -> Any:
        return states // math.prod(self._bases[position + 1 :]) % self._bases[position]

    def _apply(self, word: Word) -> tuple[Any, Any, Any]:
        start = np.arange(self.dimension)
        states, amplitudes = start, np.ones(self.dimension)
        for step, mode in [(-1, mode) for mode in word[1]] + [(1, mode) for mode in reversed(word[0])]:
            if mode not in self.positions:
                raise InputError(f"The mode {TEXT.mode(mode, False)} is not among the modes of this space. Add it.")
            position = self.positions[mode]
            quanta = self._occupation(states, position) + (step > 0)
            alive = (quanta > 0) & (quanta < self._bases[position])
            start, states, amplitudes = start[alive], states[alive], amplitudes[alive] * np.sqrt(quanta[alive])
            if mode[2]:
                string = [n for other, n in self.positions.items() if other[2] and n < position]
                amplitudes *= 1 - 2 * (sum(self._occupation(states, n) for n in string) % 2)
            states = states + step * math.prod(self._bases[position + 1 :])
        return states, start, amplitudes

    def matrix(self, words: Mapping[Word, Any]) -> scipy.sparse.csr_array:
        shape = (self.dimension, self.dimension)
        total = scipy.sparse.csr_array(shape)
        for word, number in words.items():
            rows, columns, amplitudes = self._apply(word)
            total = total + scipy.sparse.csr_array((number * amplitudes, (rows, columns)), shape=shape)
        return total


def listed_modes(modes: Iterable[Any], sizes: Sizes, spin_ranges: set[str]) -> list[Mode]:
    listed: list[Mode] = []
    for operator in modes:
        term = next(iter(operator.term_map), Term())
        if term.degree != 1 or operator != build({Term(((), term.word[1])): 1}):
            raise InputError(f"modes lists single annihilators, such as c[0] or c[k, UP], not {operator}.")
        free = [to_label(index) for index in operator.free_indices]
        for labels in itertools.product(*(range_labels(label[1], sizes, spin_ranges) for label in free)):
            listed += rename_word(term.word, dict(zip(free, labels, strict=True)))[1]
    if len(set(listed)) < len(listed):
        raise InputError("modes lists a mode twice. List each once.")
    return listed


def to_sparse(
    expression: Expression,
    values: Mapping[Any, Any],
    sizes: Mapping[str, int],
    modes: Iterable[Expression] | None,
    cutoff: int | None,
    max_memory: float,
) -> scipy.sparse.csr_array:
    given = [as_expression(mode) for mode in modes or ()]
    cluster = Cluster([expression, *given], sizes)
    check_memory(64 << min(cluster.count, 1000), max_memory, "This sparse matrix", "Use fewer sites")
    expression, given, sizes = cluster.wrap(expression), cluster.members(given), cluster.sizes
    parameters = Parameters([expression, *given])
    arrays, known = parameters.bind(values, sizes)
    fix = "Use fewer modes"
    check_memory(64 << min(count_modes(expression, known), 1000), max_memory, "This sparse matrix", fix)
    words = written_out(expression, arrays, known, parameters.spin_ranges)
    space = FockSpace(modes_of(words) if modes is None else listed_modes(given, known, parameters.spin_ranges), cutoff)
    filling = sum(0.5 ** sum(mode[2] for mode in modes_of([word])) for word in words)
    check_memory(space.dimension * int(64 + 48 * filling), max_memory, "This sparse matrix", fix)
    return space.matrix(words)
