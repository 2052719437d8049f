"""Whether a table's first column is a real frequency, and where its zero lies."""

from __future__ import annotations

import re
import warnings

import numpy as np

from .quadrature import Real
from .table_names import FERMI, MATSUBARA, TIME, without_remarks
from .table_text import Table

TO_MATSUBARA = "give the convention 'matsubara', or in Python use pta.baths.Matsubara.from_file"


def check_axis_names(table: Table) -> None:
    """Refuse a header that names imaginary frequencies or times, also as the argument in Delta(tau)."""
    line, header = (table.names_line, " ".join(table.names)) if table.names else (table.heading or [(0, "")])[-1]
    words = re.split(r"[\s,;]+", without_remarks(header).strip())
    # Without a name for each column the line may be prose, and only its first word counts.
    names = [*table.names, *(words if table.names else words[:1]), *re.findall(r"\w\(([^()]+)\)", header)]
    for name in filter(TIME.fullmatch, names):
        raise table.error(
            line,
            f"{name!r} is an imaginary time. Transform the function to Matsubara frequencies, and {TO_MATSUBARA}.",
        )
    for name in filter(MATSUBARA.fullmatch, names):
        raise table.error(line, f"{name!r} is a Matsubara frequency. For such a table, {TO_MATSUBARA}.")
    if table.parts[0] == "im":
        raise table.error(table.lines[0], f"ω is imaginary. For a Matsubara table, {TO_MATSUBARA}.")


def odd_multiples(omega: Real) -> bool:
    """Whether each ω is (2n + 1) times the smallest, to the digits that a file has."""
    if len(omega) < 3 or not omega.all():
        return False
    ratios = abs(omega) / abs(omega).min()
    ratios = ratios[ratios < 100]  # beyond these, the rounding of the smallest would show
    return len(set(ratios)) > 2 and bool((abs(ratios % 2 - 1) < 2e-3 * ratios).all())


def check_axis_values(table: Table) -> None:
    """Refuse the frequencies (2n + 1) π T, in the first column or after one that counts n."""
    first, *others = table.values.T
    omega, *values = others if len(others) > 2 and (np.diff(first) == 1).all() and first[0] == 0 else (first, *others)
    # A band on the real axis has ended by the last row. On the Matsubara axis, the tail never does.
    if omega.min() > 0 and odd_multiples(omega) and any(column[np.argmax(omega)] for column in values):
        raise table.error(
            table.lines[0],
            f"the frequencies are (2n + 1) π T with T = {omega.min() / np.pi:.4g}. For a Matsubara table, "
            f"{TO_MATSUBARA}. If they are real energies, give the Fermi level as zero, such as zero=0.",
        )


def check_zero(table: Table, omega: Real) -> None:
    """Warn if ω may not count from the Fermi level."""
    levels = [float(x) for _, text in table.heading for x in FERMI.findall(text)]
    if any(levels):
        doubt = f"its heading gives the Fermi level {levels[-1]:g}, but ω is taken as it stands."
        doubt += f" Give zero={levels[-1]:g} to count from there, or zero=0 to keep it."
    elif omega.min() >= 0:
        doubt = "it has only ω ≥ 0, so the bath has no level below zero. If that is meant, give zero=0. If the Fermi "
        doubt += f"level lies elsewhere, give it as zero. For a Matsubara table, {TO_MATSUBARA}."
    else:
        return
    warnings.warn(f"{table.path}: {doubt}", stacklevel=3)
