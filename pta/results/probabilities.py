"""The probabilities that one or two modes are full or empty. An approximate state can make one negative."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from opalg import Expression, LimitError
from opalg.expression import relabel
from opalg.labels import INTEGER, to_label

from ..derivation.basis import family_word
from ..derivation.families import rename
from ..derivation.interactions import annihilator, axes_of
from ..errors import ClosureError, ConvergenceError
from .fixed_point import FixedPoint

_FEW_MODES = 16  # up to this many, every pair is looked at. Beyond, new averages would cost more than the solve


class Probability(NamedTuple):
    value: float
    modes: tuple[Expression, ...]
    full: tuple[bool, ...]


def _groups(point: FixedPoint) -> list[tuple[Expression, ...]]:
    """Each mode, and the pairs to look at: all in a small system, and otherwise those that interact."""
    derivation, names = point.derivation, point.derivation.names
    kinds = derivation.symmetry.modes.kinds
    modes = [names.readable(annihilator(kind)) for kind in kinds]
    groups: list[tuple[Expression, ...]] = [(mode,) for mode in modes]
    if sum(math.prod(point.problem.sizes[index.over] for index in axes_of(kind)) for kind in kinds) <= _FEW_MODES:
        for a, b in itertools.combinations_with_replacement(modes, 2):
            others = names.fresh((index.over for index in b.free_indices), a.free_indices)
            groups += [(a, rename(b, b.free_indices, others))] if a != b or others else []
        return groups
    for term in derivation.H.term_map:
        for pair in itertools.combinations(sorted(set(term.modes())), 2) if term.degree > 2 else ():
            (word,) = family_word(((), pair), names).term_map
            groups.append(tuple(map(annihilator, word.modes())))
    return list(dict.fromkeys(groups))


def _lowest(point: FixedPoint, modes: tuple[Expression, ...]) -> Probability:
    axes = sorted({index for mode in modes for index in mode.free_indices})
    numbers = [mode.dag() * mode for mode in modes]

    def on_axes(operator: Expression) -> np.ndarray:
        missing = [n for n, index in enumerate(axes) if index not in operator.free_indices]
        return np.expand_dims(np.real(point.average(operator)), missing)

    table: dict[tuple[bool, ...], np.ndarray]
    if len(modes) == 1:
        table = {(True,): (n := on_axes(numbers[0])), (False,): 1 - n}
    else:
        a, b, both = np.broadcast_arrays(*map(on_axes, (*numbers, numbers[0] * numbers[1])))
        table = {(True, True): both, (True, False): a - both, (False, True): b - both, (False, False): 1 - a - b + both}
    full = min(table, key=lambda key: np.min(table[key]))
    place = np.unravel_index(np.argmin(table[full]), np.shape(table[full]))
    labels = {to_label(index): (INTEGER, "", int(n)) for index, n in zip(axes, place, strict=True)}
    return Probability(float(np.min(table[full])), tuple(relabel(mode, labels) for mode in modes), full)


def lowest_probability(point: FixedPoint) -> Probability | None:
    """The lowest of those that the basis can give."""
    found = []
    for modes in _groups(point):
        # A user who asks for such an average gets this error, so no negative number goes out unmarked.
        with contextlib.suppress(ClosureError, ConvergenceError, LimitError):
            found.append(_lowest(point, modes))
    return min(found, key=lambda x: (round(x.value, 12), len(x.modes)), default=None)
