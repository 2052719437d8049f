"""A model's result as a tree of data. docs/saving.md lists the keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .baths.densities import Discrete, Flat, Lorentzian, Semicircle, Shifted
from .baths.matsubara import Matsubara
from .baths.tabulated import Tabulated
from .continuum.task import Mean
from .dmft.lattices import Bethe, Lattice
from .files import PathLike
from .io.archive import check_storable, write_archive
from .results.saving import solution_record

# The classes that a file may name. These names and their fields are part of the format.
CLASSES: dict[str, type] = {
    "Bethe": Bethe,
    "Discrete": Discrete,
    "Flat": Flat,
    "Lattice": Lattice,
    "Lorentzian": Lorentzian,
    "Matsubara": Matsubara,
    "Semicircle": Semicircle,
    "Shifted": Shifted,
    "Tabulated": Tabulated,
}
MODEL = ("H", "observables", "baths")  # attributes of a model that are also its arguments
RESULT = ("method", "values", "options", "levels", "bath_error", "observables", "warnings")  # for Model.restore
OPTIONAL = ("spectrum", "history", "mean")  # further arguments, which only some results have
_OF_THE_RUN = ("progress", "max_memory")  # options that belong to a terminal or a machine


def check_savable(values: Any) -> None:
    """Raise, before a long solve, the error that saving these values would raise."""
    check_storable(values, CLASSES)


def save_result(result: Any, path: PathLike, mean: Mean, spectrum: Mapping[str, Any] | None = None) -> None:
    record = {name: getattr(result, name) for name in RESULT}
    parts = [[weight, None if x is result.solution else solution_record(x, checked=False)] for weight, x in mean]
    record |= {name: x for name, x in zip(OPTIONAL, [spectrum, result.history, parts], strict=True) if x}
    record["options"] = {name: value for name, value in result.options.items() if name not in _OF_THE_RUN}
    record["model"] = {name: getattr(result.model, name) for name in MODEL}
    write_archive(path, {"solution": solution_record(result.solution), "result": record}, CLASSES)
