"""The options of `Model.solve`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

from opalg import InputError
from opalg.errors import suggestion

from ..checks import check_number
from ..solving.start import Start, as_start


def check_names(options: Mapping[str, Any], known: Collection[str], method: str) -> Mapping[str, Any]:
    for name in options:
        if name not in known:
            raise InputError(f"{method} has no option {name!r}.{suggestion(name, known)} It takes {', '.join(known)}.")
    return options


@dataclass(frozen=True)
class Options:
    """The options of the projective methods. None leaves a choice to the solver."""

    accuracy: float | None = None
    levels: int | None = None
    grid: str = "gauss"
    spectrum_levels: int | None = None
    kpoints: int | None = None
    projection: str | None = None
    tolerance: float | None = None
    mixing: float | None = None
    depth: int = 8
    max_steps: int | None = None
    max_rounds: int | None = None
    floor: float | None = None
    max_memory: float = 8e9
    progress: bool | None = None
    sizes: Mapping[str, int] | None = None
    fix: Mapping[Any, Any] | None = None
    voltage: float | None = None
    potentials: Mapping[str, float] | None = None
    temperatures: Mapping[str, float] | None = None
    uncertainty: bool = False
    start: Start | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], method: str) -> Options:
        return cls(**{**check_names(options, OPTIONS, method), "start": as_start(options.get("start"))})

    def __post_init__(self) -> None:
        counts = ("levels", "spectrum_levels", "kpoints", "max_steps", "max_rounds")
        for name in ("accuracy", "tolerance", "floor", *counts):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), whole=name in counts)
        if self.mixing is not None:
            check_number("mixing", self.mixing, 1)
        if self.depth != 0:
            check_number("depth", self.depth, whole=True)
        if self.grid not in ("gauss", "linear"):
            raise InputError(f'grid is "gauss" or "linear", not {self.grid!r}.')
        if self.grid == "linear" and self.levels is None:
            raise InputError("The linear grid is not refined. Give levels too: the paper has 401.")
        if self.accuracy is not None and self.levels is not None:
            raise InputError("levels fixes the bath, and accuracy refines it. Give one of the two.")


OPTIONS = tuple(field.name for field in fields(Options))
