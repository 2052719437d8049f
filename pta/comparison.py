"""Bases side by side, against exact diagonalisation of a small system."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opalg import Expression, InputError, LimitError
from opalg.numeric import Cluster, Parameters, by_name

from .diagonalisation import exact
from .errors import ClosureError, ConvergenceError, SpeciesError, warn
from .model import Model
from .results.audit import audit
from .results.solution import Solution
from .tables import Rows, as_html, as_text
from .theory import Theory, derive

_ROUND_OFF = 1e-9  # of a generated matrix, with room for the inverse norms of summed operators


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as a table.

    `exact` maps each observable to its exact average. The others are by the name of the basis: `averages` and `errors`
    again by observable, `solutions`, and `matrix_errors`, the largest relative error of the generated M, I and P
    of fermions. A basis that could not be solved has the reason in `failures` instead.
    """

    exact: dict[str, Any]
    averages: dict[str, dict[str, Any]]
    solutions: dict[str, Solution]
    matrix_errors: dict[str, float]
    failures: dict[str, str]

    @property
    def errors(self) -> dict[str, dict[str, Any]]:
        return {name: {x: found[x] - self.exact[x] for x in found} for name, found in self.averages.items()}

    def _rows(self) -> Rows:
        def cells(found: Mapping[str, Any], errors: Mapping[str, Any] | None) -> list[str]:
            pairs = ((f"{np.mean(found[x]):.6g}", f"{np.max(abs(errors[x])):.1e}" if errors else "") for x in found)
            return [cell for pair in pairs for cell in pair]

        titles = [x if np.ndim(value) == 0 else f"{x} (mean)" for x, value in self.exact.items()]
        header = ["basis", "operators", *(cell for x in titles for cell in (x, "error")), "M, I, P", "warnings"]
        rows = [header, ["exact", "", *cells(self.exact, None), "", ""]]
        for name, solution in self.solutions.items():
            size = sum(solution.theory.record.block_sizes(solution.sizes))
            error = self.matrix_errors.get(name)
            code = "" if error is None else "right" if error < _ROUND_OFF else f"WRONG by {error:.0e}"
            own = cells(self.averages[name], self.errors[name])
            rows.append([name, str(size), *own, code, str(len(solution.warnings))])
        return rows + [[name, "failed", *[""] * (len(header) - 2)] for name in self.failures]

    def _notes(self) -> Rows:
        doubts = [[name, text] for name, solution in self.solutions.items() for text in solution.warnings]
        return doubts + [list(pair) for pair in self.failures.items()]

    def __repr__(self) -> str:
        return "\n".join([as_text(self._rows()), *(f"{name}: {text}" for name, text in self._notes())])

    def _repr_html_(self) -> str:
        return as_html(self._rows()) + (as_html([["basis", "note"], *self._notes()]) if self._notes() else "")


def _on_cluster(theory: Theory, cluster: Cluster) -> Theory:
    """The same basis with numbered sites. A finite system does not order."""
    H, basis = (theory.arguments[name] for name in ("H", "basis"))
    memory = theory.record.memory is not None
    return derive(cluster.wrap(H), cluster.members(basis), theory.projection, memory=memory)


def _matrix_error(theory: Theory, solution: Solution) -> float:
    factorised = any(rule.factorised is not None for rule in theory.closure)
    with_P = theory.projection == "full" and not theory.replacements
    values = {name: solution.values[name] for name in theory.record.parameters.kinds}
    return audit(theory.record, theory.H, values, solution.sizes, factorised, with_P)


def compare(
    H: Any,
    bases: Mapping[str, Any],
    values: Mapping[Any, Any],
    T: float,
    *,
    observables: Mapping[str, Any] | None = None,
    sizes: Mapping[str, int] | None = None,
    cutoff: int | None = None,
    **options: Any,
) -> Comparison:
    """Solve with each basis and exactly, and check each generated M, I and P against Jordan-Wigner matrices.

    A basis is a list of operators, a pair (list, projection), or a `Theory`. `observables` names operators, and is the
    energy by default. The table shows the mean over any free indices, and the largest error. About 12 modes are
    practical, and a lattice needs `sizes` and a boson `cutoff`, as in `pta.exact`. `options` go to `Theory.solve`. A
    basis that cannot treat the spins or bosons of H is listed as failed, beside the exact averages.

    >>> import pta
    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> n = [c[i].dag() * c[i] for i in (0, 1)]
    >>> H = c[0].dag() * c[1] + c[1].dag() * c[0] + 2 * n[0] * n[1]
    >>> table = pta.compare(H, {"mean field": ([c[0], c[1]], "full")}, {}, T=1, observables={"both": n[0] * n[1]})
    >>> table
    basis      | operators | both      | error   | M, I, P | warnings
    -----------+-----------+-----------+---------+---------+---------
    exact      |           | 0.0320586 |         |         |
    mean field | 2         | ...       | ...     | right   | 0
    """
    if not (isinstance(bases, Mapping) and bases):
        raise InputError('bases names each basis, as in {"small": a, "large": (b, "full")}.')
    if not (observables is None or isinstance(observables, Mapping)):
        raise InputError('observables names each operator, as in {"double": n[UP] * n[DOWN]}.')
    H, given = Expression.of(H), by_name(values)
    operators = {name: Expression.of(x) for name, x in (observables or {"energy": H}).items()}
    options["check"] = False  # the table shows the warnings
    cluster = Cluster([H], {} if sizes is None else sizes)
    averages, solutions, matrix_errors, failures = {}, {}, {}, {}
    used = set(Parameters([H, *operators.values()]).kinds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The value of .* has no effect")  # another basis may have a use for it
        state = exact(H, given, T, sizes=sizes, cutoff=cutoff, max_memory=options.get("max_memory", 8e9))
        right = {name: state.average(x) for name, x in operators.items()}
        operators, sizes = {name: cluster.wrap(x) for name, x in operators.items()}, cluster.sizes
        for name, basis in bases.items():
            try:
                theory = basis if isinstance(basis, Theory) else Model(H, bases={name: basis}).theory(name)
                theory = _on_cluster(theory, cluster) if cluster.count else theory
                used |= theory.record.parameters.kinds.keys()
                solution = theory.solve(given, T, sizes=sizes, **options)
                averages[name] = {key: solution.average(x) for key, x in operators.items()}
            except (ClosureError, ConvergenceError, LimitError, SpeciesError) as error:
                failures[name] = str(error)
                continue
            solutions[name] = solution
            if not theory.record.even:
                matrix_errors[name] = _matrix_error(theory, solution)
    for name in sorted(given.keys() - used):
        warn(f"The value of {name!r} has no effect: no parameter has that name.", UserWarning)
    for name in (name for name, error in matrix_errors.items() if not error < _ROUND_OFF):
        warn(f"The generated matrices of {name!r} differ from Jordan-Wigner's by {matrix_errors[name]:.0e}.")
    return Comparison(right, averages, solutions, matrix_errors, failures)
