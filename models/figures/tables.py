"""From the rows of a scan to the data of a figure. A point that failed has its cause, and None for each number."""

from __future__ import annotations

from pta.runs.journal import Row

from .plan import frequencies

_PLACE = ("U", "eps_d", "T", "bias")
_NOTES = ("error", "warnings")


def table(number: int, rows: list[Row]) -> list[Row]:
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
