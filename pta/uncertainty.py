"""The error of the truncation, as the distance to something better."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from opalg import Expression, LimitError, term_limit
from opalg.numeric import Given, Sizes, Values, by_name, count_modes, modes_of, written_out

from .arrays import Array
from .checks import Fix
from .derivation.basis import grow
from .derivation.families import Family, degree
from .diagonalisation import exact
from .errors import ConvergenceError
from .results.result import Result
from .results.solution import Solution, point_of
from .results.uncertainty import Difference, Reference

MOST_MODES = 12  # that are diagonalised in about a second
_MOST_OPERATORS, _MOST_TERMS = 400, 20_000  # of a grown basis, and of the work of growing it
_LONGEST = 3  # of the products that it gains. Longer ones take minutes to derive
_QUICK_OPERATORS, _QUICK_ENTRIES = 32, 2e6  # of a basis, and of its matrices on all k-points, that take a few seconds
_OWN_SHARE = 1 / 3  # of the memory's effect. The error that it leaves was typically a sixth
_ACCURACY, _TOLERANCE = 1e-4, 1e-7  # of a solve for comparison


def count_of_modes(H: Expression, values: Values, sizes: Sizes) -> int:
    """Exact where it is small enough to matter."""
    if (least := count_modes(H, sizes)) > MOST_MODES:
        return least
    return len(modes_of(written_out(H, values, sizes, ())))


def _exact_at(H: Expression, solution: Solution, fix: Fix) -> Result:
    """With the parameters in `fix` adjusted again, since the user asks about those averages and not those values."""
    from scipy.optimize import least_squares

    def at(shifts: Array) -> Result:
        values: Given = solution.values | {name: solution.values[name] + x for name, x in zip(fix, shifts, strict=True)}
        return exact(H, values, solution.T, sizes=solution.sizes, max_memory=point_of(solution).max_memory)

    def misses(shifts: Array) -> list[float]:
        state = at(shifts)
        return [float(np.mean(state.average(operator))) - target for operator, target in fix.values()]

    if not fix:
        return at(np.zeros(0))
    found = least_squares(misses, np.zeros(len(fix)), xtol=1e-5, gtol=1e-10, max_nfev=20)
    if abs(found.fun).max() > _ACCURACY:
        raise ConvergenceError("No values give the exact state the averages in fix.")
    return at(found.x)


def against_exact(solution: Solution, fix: Fix) -> Difference:
    return Difference(1.0, solution, _exact_at(solution.theory.arguments["H"], solution, by_name(fix)))


def _grown(solution: Solution) -> Iterator[list[Expression]]:
    """The basis with all that two commutators make of its single operators, then one, where that is affordable."""
    H, basis = (solution.theory.arguments[name] for name in ("H", "basis"))
    steps = [[x for x in basis if degree(x) == 1]]
    with contextlib.suppress(LimitError), term_limit(_MOST_TERMS):
        for _ in range(2):
            steps.append([x for x in grow(H, steps[-1]) if degree(x) <= _LONGEST])
    for step in reversed(steps[1:]):
        more = [x for x in step if not solution.in_span(x)]
        if more and _size([*basis, *more], solution) <= _MOST_OPERATORS:
            yield [*basis, *more]


def _size(basis: list[Expression], solution: Solution) -> int:
    sizes = dict.fromkeys(point_of(solution).derivation.spin_ranges, 2) | solution.sizes
    cell = point_of(solution).derivation.request.cell
    return sum(Family.of(x).size(sizes) for x in basis) * (cell.size if cell else 1)


def _solved(solution: Solution, fix: Fix, basis: list[Expression], memory: bool) -> Solution:
    """The same problem with this basis and the full projection. It starts afresh, as the user's own solve would."""
    theory = solution.theory.with_basis(basis, memory)
    grid = {"accuracy": _ACCURACY} if solution.grid_error is not None else {"kpoints": solution.kpoints}
    options: dict[str, Any] = {"tolerance": _TOLERANCE, "max_memory": point_of(solution).max_memory, **grid}
    return theory.solve(solution.values, solution.T, sizes=solution.sizes, fix=fix or None, check=False, **options)


def _against_memory(solution: Solution, fix: Fix, basis: list[Expression]) -> list[Difference]:
    """The distance to the result with the memory, and a share of the memory's effect for what that one misses."""
    theory, own = solution.theory, basis is solution.theory.arguments["basis"]
    has_memory = own and theory.record.memory is not None
    lacks_memory = own and not has_memory and theory.projection == "full" and not theory.replacements
    best = solution if has_memory else _solved(solution, fix, basis, True)
    try:
        plain = solution if lacks_memory else _solved(solution, fix, basis, False)
    except ConvergenceError:
        if has_memory:
            raise
        plain = solution
    return [Difference(1.0, solution, best), Difference(_OWN_SHARE, plain, best)]


def _for_spins(solution: Solution, fix: Fix) -> Iterator[Reference]:
    """Only a small cluster has something better. Bosons have not, since their exact result needs a cutoff."""
    H, record = solution.theory.H, solution.theory.record
    if record.species == "spin" and not record.dimension and count_modes(H, solution.sizes) <= MOST_MODES:
        modes = modes_of(written_out(H, point_of(solution).problem.values, solution.sizes, ()))
        if math.prod(mode.species.levels(None) for mode in modes) <= 2**MOST_MODES:
            yield Reference("exact", "exact diagonalisation", True, lambda: [against_exact(solution, fix)])


def references(solution: Solution, fix: Fix) -> Iterator[Reference]:
    """What a solution can be compared with, the best first."""
    theory, point = solution.theory, point_of(solution)
    record, basis = theory.record, theory.arguments["basis"]
    if record.even:
        yield from _for_spins(solution, fix)
        return
    if not record.dimension and count_of_modes(theory.H, point.problem.values, solution.sizes) <= MOST_MODES:
        yield Reference("exact", "exact diagonalisation", True, lambda: [against_exact(solution, fix)])
    if point.problem.closed and record.dimension:
        yield Reference("exact", "itself, as the basis is exact", True, lambda: [Difference(1, solution, solution)])

    def with_memory(text: str, operators: list[Expression]) -> Reference:
        size = _size(operators, solution)
        quick = size <= _QUICK_OPERATORS and size**2 * (solution.kpoints or 1) ** record.dimension <= _QUICK_ENTRIES
        return Reference("memory", text, quick, lambda: _against_memory(solution, fix, operators))

    for grown in _grown(solution):
        yield with_memory(f"a grown basis of {len(grown)} families, with the memory", grown)
    side = "with the memory" if record.memory is None else "without the memory, at a third of the distance"
    yield with_memory(f"the same basis {side}", basis)
