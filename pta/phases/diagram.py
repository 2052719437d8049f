"""The picture of the winning phase over two parameters."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from opalg import InputError
from opalg.errors import import_extra, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_phases(rows: Iterable[Mapping[str, Any]], x: str, y: str, *, axes: Axes | None = None) -> Figure:
    """A matplotlib figure of the "phase" in the rows of `pta.sweep(..., phases=[...])`, over the columns `x` and `y`.

    A point that gave a warning has a dot, and one that failed stays white. `axes` takes the picture if it is given.

    >>> import pta
    >>> from models import lattices
    >>> over, phases = {"U": [1, 6], "T": [0.5, 2]}, ["hartree_fock", "hartree_fock_neel"]
    >>> fix = {"mu": (lattices.chain.observables["n"], 1)}
    >>> figure = pta.plot_phases(pta.sweep(lattices.chain, None, over, phases=phases, fix=fix, workers=1), "U", "T")
    >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    ['hartree_fock', 'hartree_fock_neel']
    """
    rows = list(rows)
    if not any(row.get("phase") for row in rows):
        raise InputError("No row has a phase. Give the rows of pta.sweep(model, None, over, phases=[...]).")
    for name in (x, y):
        if not all(isinstance(row.get(name), numbers.Real) for row in rows):
            raise InputError(f"The rows have no column {name!r} of numbers.{suggestion(name, list(rows[0]))}")
    if len({(row[x], row[y]) for row in rows}) < len(rows):
        raise InputError(f"Several rows have the same {x} and {y}. Choose the rows with one value of each other axis.")
    names = sorted({row["phase"] for row in rows if row.get("phase")})
    across, up = (sorted({row[name] for row in rows}) for name in (x, y))
    table = np.full((len(up), len(across)), np.nan)
    for row in (row for row in rows if row.get("phase")):
        table[up.index(row[y]), across.index(row[x])] = names.index(row["phase"])
    if axes is None:
        axes = import_extra("matplotlib.figure", "plot").Figure(figsize=(6, 4), layout="constrained").subplots()
    colors, patches = (import_extra(f"matplotlib.{name}", "plot") for name in ("colors", "patches"))
    palette = colors.ListedColormap([f"C{n}" for n in range(len(names))])
    axes.pcolormesh(across, up, table, cmap=palette, vmin=-0.5, vmax=len(names) - 0.5, shading="nearest")
    warned = [row for row in rows if row.get("warnings")]
    axes.plot([row[x] for row in warned], [row[y] for row in warned], "k.", markersize=2)
    legend = axes.legend([patches.Patch(color=palette(n)) for n in range(len(names))], names, loc=(1.02, 0))
    for text in (axes.set_xlabel(x), axes.set_ylabel(y), *legend.get_texts()):
        text.set_parse_math(False)  # a user's name may hold a $
    return cast("Figure", axes.figure)
