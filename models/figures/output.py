"""Pictures and tables, each written whole or not at all. Only the pictures need matplotlib."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from opalg.errors import import_extra
from pta.files import PathLike, whole_file

PLOTS = (".png", ".pdf", ".svg")
TABLES = {".csv": ",", ".dat": " ", ".txt": " "}  # and what parts their columns
FORMAT_VERSION = 1


def csv_text(rows: Sequence[Mapping[str, Any]], delimiter: str = ",") -> str:
    """A header and a line for each row. The version is a column of numbers, which every CSV reader takes.

    With spaces as the `delimiter` the header is a comment, as gnuplot and numpy.loadtxt expect.

    >>> print(csv_text([{"x": 0.5, "y": None}]), end="")
    x,y,format_version
    0.5,,1
    """
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    text.write("# " * (delimiter == " "))
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow([*names, "format_version"])
    writer.writerows(
        [*("" if row.get(name) is None else str(row[name]) for name in names), FORMAT_VERSION] for row in rows
    )
    return text.getvalue()


def need_matplotlib() -> Any:
    return import_extra("matplotlib.figure", "plot")


def new_figure(panels: int, title: str) -> tuple[Any, Any]:
    """A figure and its row of panels. It does not use pyplot, so it needs no display and leaves no state."""
    figure = need_matplotlib().Figure(figsize=(4.8 * panels, 4), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def save_figure(figure: Any, path: PathLike) -> None:
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)
