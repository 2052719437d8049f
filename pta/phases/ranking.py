"""Several states of one model, ranked by their free energies."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from opalg import InputError

from ..errors import ConvergenceError, warn
from ..tables import as_html, as_text
from .free_energy import at_fixed_averages

DISORDERED = "disordered"
_SAME = 1e-5  # relative to T: free energies as close as this are equal, within the default accuracy of a grid
_COLUMNS = ("method", "phase", "free_energy", "free_energy_error", "entropy", "order_parameter", "warnings", "error")


class Phases(list[dict[str, Any]]):
    """A row for each method, the lowest free energy first. `Model.phases` makes one, and `results` has them by name.

    A row is a dict with "method", "phase", "free_energy", "free_energy_error", "entropy", "order_parameter",
    "warnings" and "error". The phase is the method's name, unless that has an order which vanished. Then it is the
    name of the best method without one, or "disordered". A method that failed comes last, with its "error".
    """

    results: dict[str, Any]

    @property
    def winner(self) -> str:
        """The phase of the first row."""
        return self[0]["phase"]

    def summary(self) -> dict[str, Any]:
        """The winner's summary with the "phase", and each method's free energy and order, as plain data."""
        found = {"phase": self.winner, **{name: self[0][name] for name in _COLUMNS[2:5]}}
        for row in sorted(self, key=lambda row: row["method"]):
            found |= {f"{name}_{row['method']}": row[name] for name in ("free_energy", "order_parameter")}
        own = self.results[self[0]["method"]].summary()
        return found | {f"result_{name}" if name in found else name: x for name, x in own.items()}

    def _cells(self) -> list[list[str]]:
        def shown(row: Mapping[str, Any]) -> list[str]:
            forms = zip(_COLUMNS[2:6], (".7f", ".0e", ".5f", ".5f"), strict=True)
            numbers = ["" if row[name] is None else format(row[name], form) for name, form in forms]
            return [row["method"], row["phase"] or "failed", *numbers, "yes" if row["warnings"] else ""]

        return [["method", "phase", "free energy", "error", "entropy", "order", "warnings"], *map(shown, self)]

    def __repr__(self) -> str:
        return as_text(self._cells())

    def _repr_html_(self) -> str:
        return as_html(self._cells())


def check_methods(methods: object) -> list[str]:
    names = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"Give a list of different names of the model's bases, one for each phase, not {methods!r}.")
    return names


def _row(method: str, solve: Callable[[str], Any], fixed: list[str]) -> tuple[dict[str, Any], Any, list[float]]:
    """The row, the result, and the averages that the `fixed` parameters multiply in H."""
    row: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"method": method}
    try:
        result = solve(method)
        Omega, (shift, slopes) = result.free_energy(), at_fixed_averages(result.solution, fixed)
    except ConvergenceError as failure:
        return row | {"error": str(failure)}, None, []
    row |= {"free_energy": Omega + shift, "free_energy_error": Omega.error, "entropy": float(result.entropy())}
    row |= {"order_parameter": result.order_parameter, "warnings": " | ".join(result.warnings) or None}
    return row, result, slopes


def rank(methods: list[str], solve: Callable[[str], Any], fixed: list[str]) -> Phases:
    rows, results, slopes = zip(*(_row(method, solve, fixed) for method in methods), strict=True)
    solved = {method: result for method, result in zip(methods, results, strict=True) if result}
    failed = [row for row in rows if row["error"]]
    if not solved:
        raise ConvergenceError(f"No phase has a solution. With {methods[0]}: {failed[0]['error']}")
    if fixed and np.ptp([x for x in slopes if x], axis=0).max() > 1e-5:
        raise InputError(
            "Free energies cannot be compared with this fix: each parameter must multiply in H the operator whose "
            "average it fixes, as mu does the number of particles. Give the parameter a value instead."
        )
    T = next(iter(solved.values())).T

    def compare(a: Mapping[str, Any], b: Mapping[str, Any]) -> int:
        """Of equal states, that without an order comes first."""
        gap, orders = a["free_energy"] - b["free_energy"], [solved[x["method"]].ordered for x in (a, b)]
        if abs(gap) > _SAME * T or any(orders):
            return int(np.sign(gap))
        return (orders[0] is not None) - (orders[1] is not None)

    table = Phases(sorted((row for row in rows if not row["error"]), key=functools.cmp_to_key(compare)))
    plain = next((row["method"] for row in table if solved[row["method"]].ordered is None), DISORDERED)
    for row in table:
        row["phase"] = plain if solved[row["method"]].ordered is False else row["method"]
    best = table[0]
    rival = next((row for row in table if row["phase"] != best["phase"]), None)
    if rival and rival["free_energy"] - best["free_energy"] < best["free_energy_error"] + rival["free_energy_error"]:
        warn(f"The free energies of {best['method']} and {rival['method']} differ by less than their errors.")
    for row in failed:
        warn(f"{row['method']} is left out of the ranking, and might have won. {row['error']}")
    if best["warnings"]:
        warn(f"With {best['method']}, which wins: {best['warnings']}")
    table += failed
    table.results = solved
    return table
