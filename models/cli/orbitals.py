"""The operators whose spectra the command shows, and their names in a table."""

from __future__ import annotations

import re

from opalg import Expression, InputError
from opalg.numeric import Parameters
from pta.continuum.layout import find_port, has_range
from pta.derivation.orbitals import single_orbitals
from pta.lattice import bands
from pta.model_result import ModelResult


def column_name(operator: object) -> str:
    """An operator as a word that every table reader takes.

    >>> column_name("d[0,↑]"), column_name("d[-1, DOWN]"), column_name("d_0_up")
    ('d_0_up', 'd_-1_down', 'd_0_up')
    """
    text = str(operator)
    for spin, word in ((r"↑|\bUP\b", "up"), (r"↓|\bDOWN\b", "down")):
        text = re.sub(spin, word, text)
    return re.sub(r"[][,\s]+", "_", text).rstrip("_")


def orbitals(result: ModelResult) -> dict[str, Expression]:
    """The annihilator of each mode outside the baths that the basis holds on its own, by the name of its columns."""
    if result.theory.record.dimension:
        return {column_name(operator): operator for operator in bands.orbitals(result.solution)}
    model = result.model
    pairs = {name: [min(Parameters([x]).kinds) for x in pair] for name, pair in model.baths.items()}
    levels = {find_port(model.H, name, *pair).over for name, pair in pairs.items()}
    outside = (
        family.operator
        for family in result.theory.record.families
        if not any(has_range(mode.labels, levels) for mode in family.operator.modes())
    )
    if not (found := single_orbitals(outside, result.solution.sizes)):
        raise InputError("The basis holds no single operator outside the baths, so there is no spectrum. Add one.")
    return {column_name(operator): operator for operator in sorted(found, key=lambda x: list(x.term_map))}
