"""The impurity's share of the free energy and the entropy: those of all levels, less those of the baths alone."""

from __future__ import annotations

import functools
from collections.abc import Collection

from opalg import Expression, InputError
from opalg.core import Mode
from opalg.numeric import Parameters, Position

from ..derivation.families import degree
from ..results.solution import Solution
from ..results.uncertainty import Measured, Thermodynamics
from ..theory import Theory, derive


@functools.lru_cache(maxsize=8)
def _baths_alone(H: Expression, basis: tuple[Expression, ...], ranges: frozenset[str]) -> Theory:
    slots = Parameters([H]).mode_slots

    def is_level(mode: Mode) -> bool:
        return any(slots[Position(mode.name, len(mode.labels), n)].ranges & ranges for n in range(len(mode.labels)))

    own = H.where(lambda term: term.degree and all(map(is_level, term.modes())))
    if degree(own) > 2:
        raise InputError("A bath's levels interact, so the impurity has no share of its own. Ask result.solution.")
    return derive(own, [x for x in basis if degree(x) == 1 and all(map(is_level, x.modes()))], "full")


def impurity_share(solution: Solution, ranges: Collection[str], bath_error: float) -> Thermodynamics:
    """`ranges` are those of the baths' levels."""
    whole, arguments = (solution.free_energy(), solution.entropy()), solution.theory.arguments
    theory = _baths_alone(arguments["H"], tuple(arguments["basis"]), frozenset(ranges))
    values = {name: solution.values[name] for name in theory.record.parameters.kinds}
    sizes = {over: size for over, size in solution.sizes.items() if over in theory.record.parameters.ranges}
    baths = theory.solve(values, solution.T, sizes=sizes, check=False)
    parts = zip(whole, (baths.free_energy(), baths.entropy()), (bath_error, bath_error / solution.T), strict=True)
    return Thermodynamics(*(Measured.of(x - y, x.error + y.error + error, x.method) for x, y, error in parts))
