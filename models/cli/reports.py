"""A result or a theory as text."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from opalg import InputError
from pta import Theory
from pta.model_result import ModelResult
from pta.runs.cells import cell, flat

from .problem import Problem, Solved

FORMAT = "opalg-result 1"
MEANINGS = {
    "levels": "levels that stand for each bath",
    "bath_error": "estimated error of the averages from those levels, not from the basis",
    "rounds": "rounds of the lattice's loop",
    "chemical_potential": "which gives the filling",
    "kpoints": "k-points in each direction",
    "grid_error": "bound on the error of the averages from that grid, not from the basis",
    "ordered": "whether the order that the method allows survives without its field",
    "steps": "steps of the last iteration",
    "residual": "largest change of an average in the last step",
    "stability": "the solution is stable if this is below 1",
    "lowest_eigenvalue": "of the basis's overlap matrix I; below 0, the averages fit no true state",
    "floor": "the smallest eigenvalue allowed in that matrix",
    "floor_change": "relative change that the floor made to it; 0 is best",
    "Lambda": "ratio between the energies of successive bath levels",
    "kept": "states kept after each step",
    "grids": "interleaved grids that were averaged",
    "sites": "sites in the longest chain",
}


def table(problem: Problem[Solved], result: Solved) -> str:
    summary, own = result.summary(), problem.observables
    averages = {name: f"{round(x, 5) + 0.0:.5f}" for name, x in flat({name: summary[name] for name in own}).items()}
    if summary.get("levels") is None:  # there is no bath
        summary.pop("bath_error", None)
    others = flat({name: x for name, x in summary.items() if name not in ("method", *own) and x is not None})
    figures = {name: f"{x:.3g}" if isinstance(x, float) else str(x) for name, x in others.items()}
    currents = {name: f"{x + 0.0:.6g}" for name, x in others.items() if name.startswith("current_")}
    figures, meanings = figures | currents, MEANINGS | dict.fromkeys(currents, "out of that lead, in energy / h")
    longest = max(map(len, figures.values()), default=0)
    figures = {name: f"{text:<{longest}}   {meanings.get(name, '')}".rstrip() for name, text in figures.items()}
    width = max(map(len, averages | figures))
    parts = ["\n".join(f"{name:>{width}} = {text}" for name, text in part.items()) for part in (averages, figures)]
    return "\n\n".join(filter(None, [problem.title(result), *parts]))


def uncertainties(problem: Problem[Solved], result: Solved, asked: bool | None) -> tuple[dict[str, Any], str]:
    """Those of the observables, by the names of a sweep's columns, and a line that says what they are or why not."""
    general = getattr(result, "general", result)
    if not (isinstance(general, ModelResult) and general.observables):
        return {}, ""
    try:
        if not (asked or (problem.estimates and general.estimator.quick)):
            return {}, "Give --uncertainty for an estimate of the error from the basis."
        text = general.uncertainty(0).compared_with
    except InputError as error:
        return {}, str(error)
    return general.uncertainties(), f"The estimated error from the basis, compared with {text}:"


def error_table(errors: Mapping[str, Any], title: str) -> str:
    rows = {name: f"{x:.2g}" if x > 1e-9 else "0" for name, x in flat(errors).items() if x is not None}
    width = max(map(len, rows), default=0)
    return "".join([f"\n{title}\n" * bool(title), *(f"{name:>{width}} = {text}\n" for name, text in rows.items())])


def _plain(value: object) -> object:
    """What JSON can hold. It has no infinity, and no complex numbers: those become two keys, as in a sweep."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        found: dict[str, object] = {}
        for name, x in value.items():
            found |= {f"re_{name}": np.real(x), f"im_{name}": np.imag(x)} if np.iscomplexobj(x) else {name: x}
        return {name: _plain(x) for name, x in found.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(problem: Problem[Solved], result: Solved, warnings: list[str], errors: Mapping[str, Any]) -> str:
    frame = problem.record(result) | {"warnings": warnings, "format": FORMAT}
    summary = {f"result_{name}" if name in frame else name: x for name, x in result.summary().items()}
    summary |= {name: x for name, x in errors.items() if name not in summary}
    return json.dumps(_plain(summary | frame), indent=2)


def _displays(part: Any) -> str:
    pieces = part.displays() if hasattr(part, "displays") else [part.latex()]
    return "\n\n".join(f"\\[\n{piece}\n\\]" for piece in pieces)


def equations(method: str, theory: Theory, latex: bool) -> str:
    unused = " (the partial projection does not use it)" * (theory.projection == "partial")
    sections: dict[str, Any] = {
        "The Hamiltonian H": theory.H,
        "M, from [A_j, H] = Sum_i M_ij A_i + B_j": theory.M,
        "The remainders B": theory.B,
        "The inner products I_ij = (A_i|A_j)": theory.I,
        f"P_ij = (A_i|B_j){unused}": theory.P,
        "The closure: each average, and the splits that give it": theory.closure,
    }
    head = f"{method}: {len(theory.basis)} families of operators, {theory.projection} projection"
    if latex:
        parts = [f"% {name}\n{_displays(part)}" for name, part in sections.items()]
        return "\n\n".join([f"% {cell(head)}", *parts]) + "\n"  # a line break would end the comment
    return "\n\n".join([head, *(f"{name}\n{'=' * len(name)}\n{part}" for name, part in sections.items())]) + "\n"
