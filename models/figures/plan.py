"""The data of each figure: its points, what is computed at one, and the table that their rows make."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from opalg import UP
from pta.arrays import Real
from pta.runs.journal import Row
from pta.runs.points import Point

from .. import aim
from ..impurity import METHODS

PAPER = ("phia", "paaa", "placroix", "nrg")
BY_BASIS = tuple(method for method in METHODS if method != "blacroix")  # it has the basis of placroix
# Figs. 1 and 6 share a scan.
SCANS = {1: "eps_d", 2: "bias", 3: "U", 4: "T", 5: "spectra", 6: "eps_d", 7: "errors"}
_QUICK = {"nrg": {"kept": 200, "grids": 4}, "placroix2": {"levels": 6}, "placroix2s": {"levels": 6}}
_PLACE = ("U", "eps_d", "T", "bias")
_NOTES = ("error", "warnings")


def _places(axis: str, values: Iterable[float]) -> list[dict[str, float]]:
    """Along an axis of Figs. 1 to 4 of arXiv:1812.05906, with the other parameters as in its caption."""
    bias = 0.0 if axis == "eps_d" else -0.2
    places = []
    for value in map(float, values):
        U = value if axis == "U" else 2.0
        places.append({"U": U, "eps_d": 0 - U / 2, "T": 0.1, "bias": bias} | {axis: value})
    return places


def _error_places(quick: bool) -> list[dict[str, float]]:
    if quick:
        return _places("eps_d", [-0.25]) + _places("bias", [-0.6]) + _places("U", [1])
    return [
        *_places("eps_d", [-3, -2.5, *np.linspace(-2, 0, 9), 0.5, 1]),
        *_places("bias", [-1, -0.8, -0.6, -0.4, -0.2, -0.1]),
        *_places("U", [0, 0.5, 1, 1.5, 3, 4]),
        *_places("T", [0.05, 0.2, 0.5, 1, 2]),
    ]


def points(scan: str, quick: bool) -> list[Point]:
    if scan == "errors":
        places = _error_places(quick)
    elif scan == "spectra":
        places = [{"U": 2.0, "eps_d": -0.7, "T": 0.001, "bias": 0.0}]
    else:
        axes: dict[str, tuple[Iterable[float], Iterable[float]]] = {
            "eps_d": ([-3, -2, -1, 0, 1], np.linspace(-4, 2, 49)),
            "bias": ([-1, 0, 1], np.linspace(-1, 1, 21).round(12)),
            "U": ([0, 2, 4], np.linspace(0, 4, 17)),
            "T": ([0.01, 0.05, 0.15, 1], [float(f"{T:.3g}") for T in np.geomspace(0.001, 10, 25)]),
        }
        few, many = axes[scan]
        places = _places(scan, few if quick else many)
    methods = (*BY_BASIS, "nrg") if scan == "errors" else PAPER
    return [{"method": method} | place for place in places for method in methods]


def frequencies() -> Real:
    """Those of Fig. 5: denser towards the Kondo peak."""
    side = np.concatenate([np.geomspace(1e-4, 0.2, 70)[:-1], np.linspace(0.2, 3.5, 166)]).round(8)
    return np.concatenate([-side[::-1], [0.0], side])


@dataclasses.dataclass(frozen=True)
class Compute:
    """What a worker does at a point of a scan."""

    scan: str
    quick: bool

    def settings(self) -> dict[str, object]:
        own = {"omega": frequencies()} if self.scan == "spectra" else {}
        return {"scan": self.scan, "options": _QUICK if self.quick else "defaults", **own}

    def __call__(self, point: Point) -> dict[str, Any]:
        method = point["method"]
        model = aim.Anderson(point["U"], point["eps_d"], aim.Lorentzian(bias=point["bias"]))
        options = _QUICK.get(method, {}) if self.quick else {}
        result: Any = model.solve(method, point["T"], progress=False, **options)
        row = {name: result.summary().get(name) for name in ("n_up", "n_down", "double", "bath_error")}
        if self.scan == "eps_d" and method == "placroix":
            row["e_T"] = result.solution.truncation_error(aim.basis("hia"))[aim.n[-UP] * aim.d[UP]]
        if self.scan == "spectra":
            row |= {f"A{i}": value for i, value in enumerate(result.spectral(frequencies()))}
        return row


def table(number: int, rows: list[Row]) -> list[Row]:
    """A point that failed has its cause, and None for each number."""
    return {5: _spectra, 6: _truncation, 7: _errors}.get(number, _averages)(rows)


def _line(row: Row, **values: object) -> Row:
    return {name: row[name] for name in ("method", *_PLACE)} | values | {name: row[name] for name in _NOTES}


def _averages(rows: list[Row]) -> list[Row]:
    return [_line(row, **{name: row.get(name) for name in ("n_up", "n_down", "double", "bath_error")}) for row in rows]


def _spectra(rows: list[Row]) -> list[Row]:
    return [_line(row, omega=omega, A=row.get(f"A{i}")) for row in rows for i, omega in enumerate(frequencies())]


def _truncation(rows: list[Row]) -> list[Row]:
    def symmetrised(row: Row) -> float | None:
        """<(n↑ - 1/2)(n↓ - 1/2)>, which the particle-hole transformation leaves alone."""
        return None if row["error"] else row["double"] - (row["n_up"] + row["n_down"]) / 2 + 0.25

    shown = [row for row in rows if row["method"] != "paaa"]
    return [_line(row, e_T=row.get("e_T"), symmetrised_double=symmetrised(row)) for row in shown]


def _errors(rows: list[Row]) -> list[Row]:
    nrg = {tuple(row[name] for name in _PLACE): row for row in rows if row["method"] == "nrg"}
    lines = []
    for row in rows:
        exact = nrg[tuple(row[name] for name in _PLACE)]
        known = not (row["error"] or exact["error"])
        values = {name: row.get(name) for name in ("n_up", "double", "bath_error")}
        errors = {f"{name}_minus_nrg": row[name] - exact[name] if known else None for name in ("n_up", "double")}
        lines.append(_line(row, **values, **errors))
    return lines
