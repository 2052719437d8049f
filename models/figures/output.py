"""Pictures and tables, each written whole or not at all. Only the pictures need matplotlib."""

from __future__ import annotations

import contextlib
import csv
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING

from opalg.errors import import_extra
from pta.files import PathLike, whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOTS = (".png", ".pdf", ".svg")
TABLES = {".csv": ",", ".dat": " ", ".txt": " "}  # and what parts their columns
FORMAT_VERSION = 1


def text_output(path: PathLike | None) -> contextlib.AbstractContextManager[IO[str]]:
    return contextlib.nullcontext(sys.stdout) if path is None else whole_file(path)


def write_table(path: PathLike | None, names: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a header and a line for each row, to `path` or else to stdout. The last column is the format's version.

    Where spaces part the columns the header is a comment, as gnuplot and numpy.loadtxt expect.

    >>> write_table(None, ["x", "y"], [[0.5, None]])
    x,y,format_version
    0.5,,1
    """
    delimiter = "," if path is None else TABLES[Path(path).suffix.lower()]
    with text_output(path) as file:
        file.write("# " * (delimiter == " "))
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow([*names, "format_version"])
        writer.writerows([*row, FORMAT_VERSION] for row in rows)


def need_matplotlib() -> ModuleType:
    return import_extra("matplotlib.figure", "plot")


def literal(text: str) -> str:
    r"""A user's text as matplotlib must get it, which reads $ as maths and hides a label that starts with _.

    >>> print(literal("a$_$.py\t"))
    a\$_\$.py\t
    """
    shown = "".join(x if x.isprintable() or x == "\n" else ascii(x)[1:-1] for x in text)
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def new_figure(panels: int, title: str) -> tuple[Figure, list[Axes]]:
    """A figure and its row of panels. It does not use pyplot, so it needs no display and leaves no state."""
    figure = need_matplotlib().Figure(figsize=(4.8 * panels, 4), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def save_figure(figure: Figure, path: PathLike) -> None:
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)
