"""The modes that a basis holds on their own, whose spectra are shown unless others are asked for."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

from opalg import DOWN, UP, Expression

from .decoupling import step_of
from .families import degree
from .translation import without_site


def single_orbitals(operators: Iterable[Expression], sizes: Mapping[str, int]) -> list[Expression]:
    """Their annihilators, or S⁺, with only a lattice's site left open. A range without a size is that of the spins."""
    found = []
    for operator in operators:
        if degree(operator) == 1 and len(operator.term_map) == 1 and not (term := next(iter(operator.term_map))).sums:
            if any(spin.species.power for spin in term.word.spins):  # type: ignore[attr-defined]
                continue
            axes = without_site(operator.free_indices)
            ranges = (range(sizes[x.over]) if x.over in sizes else (UP, DOWN) for x in axes)
            annihilator = operator.dag() if step_of(term.word) < 0 else operator
            found += [annihilator.substitute(dict(zip(axes, x, strict=True))) for x in itertools.product(*ranges)]
    return list(dict.fromkeys(found))
