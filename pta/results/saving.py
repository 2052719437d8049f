"""A solution as a tree of data, and back. docs/saving.md lists the keys."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import warn
from ..solving.distribution import Distribution

# A key is left out where it is None or empty, so a later release can add one and still read older files.
RESTORED = ("values", "sizes", "T", "floor", "kpoints")  # also the arguments of Theory.restore
REPORTED = ("steps", "residual", "converged", "warnings", "grid_error", "fix")  # what only the iteration knew
KEYS = ("theory", "given", "averages", "distribution", *RESTORED, *REPORTED)
_DRIFT = 1e-6  # of an average: far above the round-off of another machine, and the default accuracy of a bath


def solution_record(solution: Any, checked: bool = True) -> dict[str, Any]:
    """All that `restore_solution` needs, and the arguments of `derive`. Unless `checked`, it has no warnings."""
    theory = {name: value for name, value in solution.theory.arguments.items() if value is not None}
    record: dict[str, Any] = {name: getattr(solution, name) for name in KEYS if name != "warnings"}
    record |= {"theory": theory, "warnings": solution.warnings if checked else []}
    thermal = solution.distribution == Distribution((solution.T,))
    record["distribution"] = None if thermal else asdict(solution.distribution)
    return {name: value for name, value in record.items() if value is not None}


def restore_solution(theory: Any, record: Mapping[str, Any], max_memory: float) -> Any:
    """The solution of `theory` in this record, from one step of its equations."""
    arguments = {name: record[name] for name in RESTORED if name in record}
    arguments |= {"distribution": Distribution(**record["distribution"])} if "distribution" in record else {}
    solution = theory.restore(averages=record["given"], max_memory=max_memory, **arguments)
    for name in REPORTED:
        setattr(solution, name, record.get(name) if name in ("grid_error", "fix") else record[name])
    stored = record["averages"]
    drift = max((np.abs(x - stored[name]).max(initial=0) for name, x in solution.averages.items()), default=0)
    if not drift <= _DRIFT:
        text = (
            f"The equations of this release move the saved averages by {drift:.1e}, so these no longer solve them. "
            "Solve again, with this result as the start."
        )
        solution.warnings = [*solution.warnings, text]
        warn(text)
    return solution
