"""A function of frequency from a table: a density on the real axis, or values on the Matsubara axis."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opalg import InputError
from opalg.errors import suggestion

from ..arrays import Real
from .columns import Columns, Layout, find_layout, first_turn, odd_multiples, option
from .headers import FERMI, FREQUENCY, MATSUBARA, TIME
from .text import Table

Block = int | Sequence[int]
ROUND_OFF = 1e-7  # a negative density this small, relative to the largest, is round-off even in single precision
# What a column of each convention holds, in units of Σ V² δ(ω - ε).
_FACTORS = {"delta": 1.0, "gamma": np.pi, "retarded": -np.pi}
_TO_MATSUBARA = "give the convention 'matsubara', or in Python use pta.baths.Matsubara.from_file"
_TAIL = 0.1  # how much ω Im Γ may vary over the upper half of a table whose values fall as 1 / ω


class Function(NamedTuple):
    """`omega` of shape (n,), and a column for each spin of `values` and of `real` parts, which may have none.

    `reading` says which column of the file was taken as what.
    """

    omega: Real
    values: Real
    real: Real
    reading: str


def check_convention(convention: object) -> str:
    """`convention` if it is one of the real axis."""
    if isinstance(convention, str) and convention in _FACTORS:
        return convention
    if convention == "matsubara":
        raise InputError("A Tabulated bath lies on the real axis. Read this file with pta.baths.Matsubara.from_file.")
    problem = "The file's convention is needed, and is never guessed."
    if convention is not None:
        problem = f"{convention!r} is not a convention.{suggestion(str(convention), _FACTORS)}"
    raise InputError(
        f"{problem} Give 'delta' for Σ V² δ(ω - ε), 'gamma' for π times that, "
        "or 'retarded' for Re and Im with Im = -π delta."
    )


def real_axis(table: Table, convention: str, columns: Columns | None, block: Block | None, has_zero: bool) -> Function:
    """The density Δ ≥ 0 at ascending ω. `has_zero` says that the caller knows where the Fermi level lies."""
    _check_axis_names(table)
    if not has_zero:
        _check_matsubara_tail(table)
    layout = find_layout(table, convention, columns)
    omega, delta = table.values[:, layout.frequency], table.values[:, layout.density] / _FACTORS[convention]
    for i, j in np.argwhere(delta < -ROUND_OFF * abs(delta).max())[:1]:
        raise table.error(
            table.lines[i],
            f"{table.values[i, layout.density[j]]:g} in column {layout.density[j] + 1} gives a negative density, beyond"
            f" round-off. Correct it, or set it to 0 if it is noise. {_sign_hint(table, layout, convention)}",
        )
    found = _function(table, layout, block, "the density", in_order=True)
    if not has_zero:
        _check_zero(table, omega)
    return found._replace(values=found.values / _FACTORS[convention])


def matsubara_axis(table: Table, columns: Columns | None, block: Block | None, T: float | None) -> Function:
    """Im and Re at the frequencies ω_n. With `T`, the table may give n in their place."""
    if TIME.fullmatch(table.names[0]):
        raise _imaginary_time(table, table.names[0])
    found = _function(table, find_layout(table, "matsubara", columns), block, "Im", in_order=False)
    omega, lowest = found.omega, abs(found.omega).min()
    if (omega % 1).any() or (omega % 2).all():
        if T is not None and not np.isclose(lowest, np.pi * T, rtol=1e-3, atol=0):
            raise InputError(f"{table.path} gives its frequencies, for T = {lowest / np.pi:.6g}. Leave out its T.")
        return found
    if T is None:
        raise table.error(
            table.lines[0],
            f"the frequencies are the whole numbers {omega[0]:g} to {omega[-1]:g}, so they count n. "
            "Give the table's temperature, as in T=0.1, or choose the column of ω_n with columns=.",
        )
    if from_one := omega[0] == 1:
        table.warn("n begins at 1, so its first row is taken to be at ω = πT.")
    return found._replace(omega=(2 * (omega - from_one) + 1) * np.pi * T)


def _function(table: Table, layout: Layout, block: Block | None, what: str, in_order: bool) -> Function:
    """The columns of `layout` in order of ω, from the whole table, from one block, or from a block for each spin."""
    omega, reading = table.values[:, layout.frequency], f"{table.path}: {layout.describe(table, what)}"
    # A block begins where the first frequency comes again.
    starts = np.flatnonzero((omega == omega[0]) & (omega != np.append(np.nan, omega[:-1])))
    blocks, chosen = np.split(np.arange(len(omega)), starts[1:]), [np.arange(len(omega))]
    if block is not None:
        numbered = list(block) if isinstance(block, Sequence) else [block]
        if not all(isinstance(n, numbers.Integral) and 1 <= int(n) <= len(blocks) for n in numbered):
            raise InputError(f"{table.path} has no block {block!r}. Its blocks count from 1 to {len(blocks)}.")
        if not 1 <= len(numbered) * len(layout.density) <= 2:
            raise InputError("Give one block, or one for up and one for down if the columns hold a single spin.")
        chosen = [blocks[n - 1] for n in numbered]
        reading += f". Block {numbered[0]}" + f" is up, and block {numbered[-1]} down" * (len(numbered) == 2)
    rows = [_ascending_rows(table, layout, rows, len(blocks), in_order) for rows in chosen]
    if not np.array_equal(omega[rows[0]], omega[rows[-1]]):
        raise InputError(f"{table.path}: the blocks {block!r} have different frequencies. Give both spins the same.")
    values, real = (np.hstack([table.values[x][:, columns] for x in rows]) for columns in (layout.density, layout.real))
    return Function(omega[rows[0]], values, real, reading)


def _ascending_rows(table: Table, layout: Layout, rows: np.ndarray, blocks: int, in_order: bool) -> np.ndarray:
    """`rows` in order of ω, with exact repeats left out. With `in_order`, the file must list them in some order."""
    omega, values = table.values[rows, layout.frequency], table.values[rows][:, layout.density + layout.real]
    lines = np.array(table.lines)[rows]
    _, unique, group = np.unique(omega, return_index=True, return_inverse=True)
    for i in np.flatnonzero((values != values[unique[group]]).any(axis=1))[:1]:
        fix = "Keep one row for each ω, with the spins side by side. For a step use two nearby ω."
        if blocks > 1 and len(rows) == len(table.lines):
            fix = f"The table has {blocks} blocks. Choose one for both spins with block=1, or two with block=[1, 2]."
        cause = f"ω = {omega[i]:g} is repeated from line {lines[unique[group[i]]]} with another value"
        raise table.error(lines[i], f"{cause}. {fix}")
    if len(unique) < 2:
        raise table.error(lines[0], "this is the only ω. A density needs at least two.")
    # Sorting any order would hide a lost minus sign, a line of parameters, or a second table below the first.
    listed = np.sort(unique)
    if in_order and (turn := first_turn(omega[listed])) is not None and not _by_sign(omega[listed], turn):
        here, before = listed[turn], listed[turn - 1]
        raise table.error(
            lines[here],
            f"ω = {omega[here]:g} is out of order after {omega[before]:g} on line {lines[before]}, in a table that "
            f"starts on line {lines[0]}. Sort the rows by ω, and start with # any line that is not data.",
        )
    return rows[unique]


def _by_sign(omega: Real, turn: int) -> bool:
    """Whether ω is listed as NRG codes do: in pairs ±ω, or one sign after the other."""
    steps = np.diff(abs(omega))
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    for cut in (turn - 1, turn):
        a, b = omega[:cut], omega[cut:]
        ordered = min(len(a), len(b)) > 1 and first_turn(b) is None
        if ordered and (a.max() <= 0 <= b.min() or b.max() <= 0 <= a.min()):
            return True
    return False


def _imaginary_time(table: Table, name: str) -> InputError:
    fix = f"Transform the function to Matsubara frequencies, and {_TO_MATSUBARA}."
    return table.error(table.names_line or table.heading[-1][0], f"{name!r} is an imaginary time. {fix}")


def _check_axis_names(table: Table) -> None:
    """Refuse a header that names imaginary frequencies or times. Beyond its first name, the numbers must agree."""
    if table.parts[0] == "im":
        raise table.error(table.lines[0], f"ω is imaginary. For a Matsubara table, {_TO_MATSUBARA}.")
    line, header = (table.names_line, " ".join(table.names)) if table.names_line else (table.heading or [(0, "")])[-1]
    words = re.split(r"[\s,;()]+", re.sub(r"\S+ *=", "", header).strip())
    mentioned = words if table.values[:, 0].min() >= 0 and not FREQUENCY.fullmatch(words[0]) else []
    for name in filter(TIME.fullmatch, [table.names[0], *mentioned]):
        raise _imaginary_time(table, name)
    named = [name for name, x in zip(table.names, table.values.T, strict=True) if odd_multiples(x)]
    for name in filter(MATSUBARA.fullmatch, [table.names[0], *named]):
        raise table.error(line, f"{name!r} is a Matsubara frequency. For such a table, {_TO_MATSUBARA}.")


def _check_matsubara_tail(table: Table) -> None:
    """Refuse the frequencies (2n + 1) π T if a column goes as -1 / ω. The spacing alone may be that of a real grid."""
    for omega in (x for x in table.values.T[:2] if x.min() > 0 and odd_multiples(x)):
        tails = (omega[:, None] * table.values)[omega > omega.max() / 2]
        if len(tails) > 1 and (np.ptp(tails, axis=0) < -_TAIL * tails.min(axis=0)).any():
            raise table.error(
                table.lines[0],
                f"the frequencies are (2n + 1) π T with T = {omega.min() / np.pi:.4g}, and the values fall as 1 / ω. "
                f"For a Matsubara table, {_TO_MATSUBARA}. If they are real energies, give the Fermi level, as zero=0.",
            )


def _check_zero(table: Table, omega: Real) -> None:
    """Warn if ω may not count from the Fermi level."""
    levels = [float(x) for _, text in table.heading for x in FERMI.findall(text)]
    if any(levels):
        table.warn(
            f"its heading gives the Fermi level {levels[-1]:g}, but ω is taken as it stands. "
            f"Give zero={levels[-1]:g} to count from there, or zero=0 to keep it."
        )
    elif omega.min() >= 0:
        table.warn(
            "it has only ω ≥ 0, so the bath has no level below zero. If that is meant, give zero=0. If the Fermi "
            f"level lies elsewhere, give it as zero. For a Matsubara table, {_TO_MATSUBARA}."
        )


def _sign_hint(table: Table, layout: Layout, convention: str) -> str:
    omega, used = table.values[:, layout.frequency], sorted(layout.density + layout.real)
    if odd_multiples(omega) and (omega * table.values[:, layout.density[-1]] < 0).all():
        return f"If these are Matsubara frequencies, {_TO_MATSUBARA}."
    if len(used) == 2 and table.values[:, used[0]].max() <= 0 < table.values[:, used[1]].max():
        return f"If the order is ω, Im, Re, give the convention 'retarded' and {option(layout.frequency, *used[::-1])}."
    if convention == "retarded":
        return "Im of a retarded function is never positive. For a density give the convention 'delta' or 'gamma'."
    return "If the columns are Re and Im of the retarded function, give the convention 'retarded'."
