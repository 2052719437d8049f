"""The pictures, drawn from their tables alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pta.arrays import Real
from pta.runs.journal import Row

from .output import new_figure
from .plan import BY_BASIS, PAPER, SCANS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colours that stay apart for colour-blind readers.
_METHODS = {
    "hia": ("HIA", "#56B4E9"),
    "phia": ("pHIA", "#0072B2"),
    "aaa": ("AAA", "#E69F00"),
    "paaa": ("pAAA", "#009E73"),
    "placroix": ("pLacroix", "#D55E00"),
    "placroix2": ("pLacroix2", "#CC79A7"),
    "placroix2s": ("pLacroix2s", "#882255"),
    "nrg": ("NRG", "black"),
}
_LABELS = {
    "U": "$U$",
    "T": "$T$",
    "eps_d": r"$\epsilon_d$",
    "bias": r"$\delta\omega$",
    "omega": r"$\omega$",
    "A": r"$A(\omega)$",
    "n_up": r"$\langle n_\uparrow \rangle$",
    "double": r"$\langle n_\uparrow n_\downarrow \rangle$",
    "e_T": "truncation error $e_T$ of pHIA",
    "symmetrised_double": r"$\langle (n_\uparrow - 1/2)(n_\downarrow - 1/2) \rangle$",
}


def draw(number: int, rows: list[Row], quick: bool) -> Figure:
    figure, axes = new_figure(2, _title(number, rows, quick))
    if number == 7:
        _errors(axes, rows)
    elif number == 6:
        _curves(axes[0], rows, "eps_d", "e_T", ["placroix"])
        _curves(axes[1], rows, "eps_d", "symmetrised_double", ["phia", "nrg"])
        axes[0].legend(["inner products of pLacroix"], loc="lower center")
        axes[0].set_ylim(0, 1.05)
        axes[1].legend()
    elif number == 5:
        _curves(axes[0], rows, "omega", "A", PAPER)
        _curves(axes[1], [row for row in rows if abs(row["omega"]) <= 0.2], "omega", "A", PAPER)
        axes[1].locator_params("x", nbins=5)
        axes[0].legend()
    else:
        for panel, y in zip(axes, ("n_up", "double"), strict=True):
            _curves(panel, rows, SCANS[number], y, PAPER)
            panel.set_xscale("log" if number == 4 else "linear")
        axes[0].legend()
    for panel, letter in zip(axes, "ab", strict=True):
        panel.set_title(f"({letter})", loc="left", fontsize="medium")
    return figure


def _title(number: int, rows: list[Row], quick: bool) -> str:
    if number == 7:
        title = f"Error against NRG at {sum(row['method'] == 'nrg' for row in rows)} points of the Anderson model"
    else:
        fixed = [name for name in ("U", "eps_d", "T", "bias") if len({row[name] for row in rows}) == 1]
        parts = [f"{_LABELS[name]} = ${rows[0][name]:g}$" for name in fixed]
        parts += [r"$\epsilon_d$ = $-U/2$"] if number == 3 else []
        title = f"Anderson model at {', '.join(parts)}"
    title += " (quick run: few points, rough solvers)" * quick
    return title + " (some points failed and are left out)" * any(row["error"] for row in rows)


def _column(rows: list[Row], method: str, name: str) -> Real:
    return np.array([row[name] for row in rows if row["method"] == method], dtype=float)


def _curves(panel: Axes, rows: list[Row], x: str, y: str, methods: Iterable[str]) -> None:
    for method in methods:
        label, colour = _METHODS[method]
        style = "--" if method == "nrg" else "-"
        marker = "" if x == "omega" else "."
        panel.plot(_column(rows, method, x), _column(rows, method, y), marker + style, color=colour, label=label, ms=4)
    panel.set(xlabel=_LABELS[x], ylabel=_LABELS[y])


def _errors(axes: list[Axes], rows: list[Row]) -> None:
    for panel, name in zip(axes, ("n_up", "double"), strict=True):
        for position, method in enumerate(BY_BASIS):
            errors = _column(rows, method, f"{name}_minus_nrg")
            if len(errors := errors[np.isfinite(errors)]):
                label, colour = _METHODS[method]
                bar = panel.bar(position, np.sqrt(np.mean(errors**2)), color=colour, label=label)
                panel.bar_label(bar, fmt="%.4f", fontsize="small")
        panel.set_xticks([0.5, 2.5, 4, 5.5], ["Hubbard-I", "alloy\nanalogy", "Lacroix", "beyond\nLacroix"])
        panel.set(xlabel="basis, from small to large", ylabel=f"root-mean-square error of {_LABELS[name]}")
        panel.margins(y=0.1)
        panel.xaxis.grid(False)
    axes[1].legend()
