"""The probabilities that one or two modes are full or empty. An approximate state can make one negative."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opalg import Expression, LimitError
from opalg.core import INTEGER, Label, Word, relabel, to_label

from ..derivation.basis import family_word
from ..derivation.families import rename
from ..derivation.interactions import annihilator, axes_of
from ..derivation.translation import without_site
from ..errors import ClosureError, ConvergenceError
from .fixed_point import FixedPoint

_FEW_MODES = 12  # up to this many, every pair is looked at. Beyond, new averages would cost more than the solve


class Probability(NamedTuple):
    value: float
    modes: tuple[Expression, ...]
    full: tuple[bool, ...]


def _groups(point: FixedPoint) -> list[tuple[Expression, ...]]:
    """Each mode, and the pairs to look at: all in a small system, on a lattice those in one term of H, and otherwise
    those that interact.
    """
    derivation, names = point.derivation, point.derivation.names
    kinds = derivation.symmetry.modes.kinds
    modes = [names.readable(annihilator(kind)) for kind in kinds]
    groups: list[tuple[Expression, ...]] = [(mode,) for mode in modes]
    count = sum(math.prod(point.problem.sizes[index.over] for index in axes_of(kind)) for kind in kinds)
    if not derivation.site and count <= _FEW_MODES:
        for a, b in itertools.combinations_with_replacement(modes, 2):
            others = names.fresh((index.over for index in b.free_indices), a.free_indices)
            groups += [(a, rename(b, b.free_indices, others))] if a != b or others else []
        return groups
    for term in derivation.H.term_map:
        for pair in itertools.combinations(sorted(set(term.modes())), 2) if term.degree > 2 or derivation.site else ():
            (word,) = family_word(Word((), pair), names).term_map
            groups.append(tuple(map(annihilator, word.modes())))
    return list(dict.fromkeys(groups))


def _numbers(modes: tuple[Expression, ...]) -> list[Expression]:
    """n, or n₁, n₂ and n₁ n₂."""
    numbers = [mode.dag() * mode for mode in modes]
    return numbers + [numbers[0] * numbers[-1]] * (len(modes) - 1)


def _lowest(modes: tuple[Expression, ...], averages: Mapping[Expression, Any]) -> Probability:
    axes = without_site(sorted({index for mode in modes for index in mode.free_indices}))

    def on_axes(operator: Expression) -> np.ndarray:
        missing = [n for n, index in enumerate(axes) if index not in operator.free_indices]
        return np.expand_dims(np.real(averages[operator]), missing)

    table: dict[tuple[bool, ...], np.ndarray]
    a, *others = np.broadcast_arrays(*map(on_axes, _numbers(modes)))
    if others:
        b, both = others
        table = {(True, True): both, (True, False): a - both, (False, True): b - both, (False, False): 1 - a - b + both}
    else:
        table = {(True,): a, (False,): 1 - a}
    full = min(table, key=lambda key: np.min(table[key]))
    place = np.unravel_index(np.argmin(table[full]), np.shape(table[full]))
    labels = {to_label(index): Label(INTEGER, "", int(n)) for index, n in zip(axes, place, strict=True)}
    return Probability(float(np.min(table[full])), tuple(relabel(mode, labels) for mode in modes), full)


def _probabilities(point: FixedPoint, groups: list[tuple[Expression, ...]]) -> list[Probability]:
    operators = list(dict.fromkeys(x for modes in groups for x in _numbers(modes)))
    try:
        averages = dict(zip(operators, point.averages(operators), strict=True))
    except (ClosureError, ConvergenceError, LimitError):
        # A user who asks for such an average gets this error, so no negative number goes out unmarked.
        return [x for modes in groups for x in _probabilities(point, [modes])] if len(groups) > 1 else []
    return [_lowest(modes, averages) for modes in groups]


def lowest_probability(point: FixedPoint) -> Probability | None:
    """The lowest of those that the basis can give."""
    return min(_probabilities(point, _groups(point)), key=lambda x: (round(x.value, 12), len(x.modes)), default=None)
