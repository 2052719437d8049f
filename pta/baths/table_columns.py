"""What the columns and rows of a hybridization table mean: ω, and the density for each spin."""

from __future__ import annotations

import numbers
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opalg import InputError
from opalg.errors import suggestion

from .quadrature import Real
from .table_axis import TO_MATSUBARA, odd_multiples
from .table_names import FREQUENCY, SPINS, tags, without_remarks
from .table_text import Table

# What a column of each convention holds, in units of Σ V² δ(ω - ε).
_FACTORS = {"delta": 1.0, "gamma": np.pi, "retarded": -np.pi}
# A negative density this small, relative to the largest, is round-off even in single precision.
ROUND_OFF = 1e-7

_INTEGRAL_FITS = 0.02  # of its total: how near a column must be to the running integral of another, to be that
Tags = dict[int, set[str]]


class Layout(NamedTuple):
    """The columns of ω, of the density and of the real part, each with UP first."""

    frequency: int
    density: list[int]
    real: list[int]

    def describe(self, table: Table) -> str:
        spins = ["up", "down"] if len(self.density) == 2 else ["both spins"]
        roles = {self.frequency: "ω"}
        roles |= {i: f"the density of {spin}" for i, spin in zip(self.density, spins, strict=True)}
        roles |= {i: f"Re of {spin}" for i, spin in zip(self.real, spins, strict=False)}
        return ", ".join(f"{_title(table, i)} {roles.get(i, 'skipped')}" for i in range(table.values.shape[1]))


def _title(table: Table, i: int) -> str:
    return f"column {i + 1}" + (f" ({table.names[i]})" if table.names and table.names[i] else "") + ":"


def check_convention(convention: object) -> str:
    """`convention` if it is one."""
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


def find_layout(table: Table, convention: str, chosen: Sequence[int | str] | None) -> Layout:
    """What each column holds: as `chosen` says, or else as the header and the convention do."""
    if chosen is not None:
        return _chosen_layout(table, convention, chosen)
    for line, name in table.skipped:
        if tags(name) & {*SPINS, "re", "im", "density"} or FREQUENCY.fullmatch(name) or set(name) & set("ΔΓ"):
            raise table.error(
                line, f"the cells of the column {name!r} are missing. Fill it with numbers, or remove it."
            )
    frequency, others = _frequency_column(table)
    found = {i: (tags(table.names[i]) if table.names else set()) | {table.parts[i]} - {""} for i in others}
    others = [i for i in others if not _is_integral(table, frequency, i, found)] or others
    if len(spins := [i for i in others if found[i] & SPINS]) == 2:
        others = [i for i in others if i in spins or "total" not in found[i]]
    columns, real = _value_columns(table, others, convention, found)
    if len(columns) == 2:
        _check_spins(table, Layout(frequency, columns, real), found)
    elif table.names and found[columns[0]] & SPINS:
        warnings.warn(
            f"{table.path}: {table.names[columns[0]]!r} is the only density, so both spins get it.", stacklevel=3
        )
    return Layout(frequency, columns, real)


def _chosen_layout(table: Table, convention: str, chosen: Any) -> Layout:
    width, counts = table.values.shape[1], (2, 3, 5) if convention == "retarded" else (2, 3)
    if isinstance(chosen, str) or not isinstance(chosen, Sequence) or len(chosen) not in counts:
        raise InputError(f"columns lists {_wanted(convention)}, by name or by number from 1, but is {chosen!r}.")
    places = []
    for key in chosen:
        if isinstance(key, numbers.Integral) and 1 <= int(key) <= width:
            places.append(int(key) - 1)
        elif table.names.count(key) == 1:
            places.append(table.names.index(key))
        else:
            known = f"They count from 1 to {width}" + (f", and are named {table.names}" if table.names else "")
            raise InputError(f"{table.path} has no single column {key!r}. {known}.")
    frequency, *others = places
    if frequency in others:
        raise InputError(f"columns gives column {frequency + 1} both as ω and as a value. Give another for one.")
    paired = convention == "retarded" and len(others) > 1
    return Layout(frequency, others[1::2], others[::2]) if paired else Layout(frequency, others, [])


def _wanted(convention: str) -> str:
    if convention == "retarded":
        return "ω, Re, Im, or ω, Re↑, Im↑, Re↓, Im↓"
    return "ω and one density, or ω and one for each spin"


def _option(*columns: int) -> str:
    return f"columns={[i + 1 for i in columns]}"


def _is_integral(table: Table, frequency: int, column: int, found: Tags) -> bool:
    """Whether a column is an integrated density, by its name or, without one, by its numbers."""
    if found[column] - {"density"}:
        return "integral" in found[column]
    omega, values = (x[np.argsort(table.values[:, frequency])] for x in (table.values[:, frequency], table.values))
    rise = values[:, column] - values[0, column]
    for other in (i for i in found if i < column and len(omega) > 4 and rise[-1] > 0):
        integral = np.cumsum(np.diff(omega) * (values[1:, other] + values[:-1, other]) / 2)
        # A sum of rectangles is as good as one of trapezoids.
        slack = _INTEGRAL_FITS * rise[-1] + min((np.diff(omega) * values[1:, other]).max() / 2, rise[-1] / 10)
        if (np.diff(rise) >= 0).all() and abs(integral - rise[1:]).max() <= slack:
            return True
    return False


def _check_spins(table: Table, layout: Layout, found: Tags) -> None:
    """Two densities are the two spins only if no header says otherwise."""
    frequency, (first, second), real = layout
    named = [found[i] for i in (first, second, *real)]
    if any(x & SPINS for x in named) and not any("total" in x for x in named):
        return
    pairs = [(*real[n : n + 1], i) for n, i in enumerate((first, second))]
    ask = (
        f"give {_option(frequency, *pairs[0], *pairs[1])} if they are up and down, "
        f"or {_option(frequency, *pairs[0])} to use the first for both spins."
    )
    if table.names:
        doubt = f"{table.names[first]!r} and {table.names[second]!r} do not name the two spins: {ask}"
        if any(named) or FREQUENCY.fullmatch(table.names[frequency]):
            raise table.error(table.names_line, doubt)
        if not table.names[frequency].isalpha() or len(table.names[frequency]) == 1:  # else it may be a title
            warnings.warn(f"{table.path}: {doubt} They are taken as up and down.", stacklevel=4)
    for line, text in table.heading[-1:] if not table.names else ():
        words = re.split(r"[\s,;]+", without_remarks(text).strip())
        spins = [spin for word in words for spin in sorted(tags(word) & SPINS)]
        if spins[:1] == ["down"] or (
            FREQUENCY.fullmatch(words[0]) and len(words) > 2 and not spins and "=" not in text
        ):
            raise table.error(line, f"this header does not say which of the two densities is which spin: {ask}")


def densities(table: Table, layout: Layout, convention: str) -> tuple[Real, Real, Real | None]:
    """Ascending ω of shape (n,), Δ of shape (n, 1) or (n, 2), and the real parts like Δ if the table has them."""
    frequency, columns, real = layout
    delta = table.values[:, columns] / _FACTORS[convention]
    for i, j in np.argwhere(delta < -ROUND_OFF * abs(delta).max())[:1]:
        raise table.error(
            table.lines[i],
            f"{table.values[i, columns[j]]:g} in column {columns[j] + 1} gives a negative density, beyond round-off. "
            f"Correct it, or set it to 0 if it is noise. {_sign_hint(table, layout, convention)}",
        )
    rows = _ascending_rows(table, table.values[:, frequency], table.values[:, columns + real])
    return table.values[rows, frequency], delta[rows], table.values[rows][:, real] if real else None


def _sign_hint(table: Table, layout: Layout, convention: str) -> str:
    omega, used = table.values[:, layout.frequency], sorted(layout.density + layout.real)
    last = table.values[:, layout.density[-1]]
    if odd_multiples(omega) and (omega * last < 0).all():
        return f"If these are Matsubara frequencies, {TO_MATSUBARA}."
    if len(used) == 2 and table.values[:, used[0]].max() <= 0 < table.values[:, used[1]].max():
        order = _option(layout.frequency, used[1], used[0])
        return f"If the order is ω, Im, Re, give the convention 'retarded' and {order}."
    if convention == "retarded":
        return "Im of a retarded function is never positive. For a density give the convention 'delta' or 'gamma'."
    return "If the columns are Re and Im of the retarded function, give the convention 'retarded'."


def _frequency_column(table: Table) -> tuple[int, list[int]]:
    """The column of ω, and the columns of values."""
    rows, width = table.values.shape
    columns = list(range(width))
    named = [i for i, name in enumerate(table.names) if FREQUENCY.fullmatch(name)]
    first = table.values[:, 0]
    if width > 2 and 0 not in named and first[0] in (0, 1) and (np.diff(first) == 1).all():
        # pandas and R number the rows, in a column with no name.
        if named or table.names[:1] == [""]:
            del columns[0]
        elif rows > 3 and _first_turn(table.values[:, 1]) is None:
            raise table.error(
                table.lines[0],
                "the first column is ambiguous: it could be ω or the row's number. "
                "Add a header that names the column of ω 'omega'.",
            )
    frequency = named[0] if named else columns[0]
    return frequency, [i for i in columns if i != frequency]


def _value_columns(table: Table, columns: list[int], convention: str, tags: Tags) -> tuple[list[int], list[int]]:
    """The columns that give the density, and those of the real part, each with UP first."""
    for i in columns:
        if "error" in tags[i]:
            cause = f"{table.names[i]!r} looks like an error bar. Remove that column, or choose others with columns=."
            raise table.error(table.names_line, cause)
        if "re" in tags[i] and convention != "retarded":
            raise table.error(
                table.names_line or table.lines[0],
                f"{repr(table.names[i]) if table.names else f'column {i + 1}'} is a real part, but the convention "
                f"{convention!r} is for densities. Give the convention 'retarded', or choose others with columns=.",
            )
    if len(columns) not in ((1, 2, 4) if convention == "retarded" else (1, 2)):
        raise table.error(
            table.lines[0],
            f"there are {len(columns) + 1} columns, but the convention {convention!r} takes {_wanted(convention)}. "
            f"Choose them by name or number, as in {_option(0, *columns[: 1 + (convention == 'retarded')])}.",
        )

    real = [i for i in columns if "re" in tags[i]]
    imaginary = [i for i in columns if "im" in tags[i]]
    if convention != "retarded" or len(columns) == 1 and not real or len(imaginary) == len(columns) == 2:
        return _up_first(table, columns, tags), []
    if imaginary and not real:
        real = [i for i in columns if i not in imaginary]
    if not real:
        real = columns[::2]
        # Re Γ is positive at the top of the band, while Im Γ is nowhere.
        if table.values[:, real[0]].max() <= 0 and table.values[:, real[0]].any():
            raise table.error(
                table.lines[0],
                f"column {real[0] + 1} is ambiguous: it is never positive, so it could be Im rather than Re. "
                f"For the order ω, Im, Re, give {_option(0, *(columns[n ^ 1] for n in range(len(columns))))}. "
                "Or add a header that names the columns, such as 'omega Im Re' or 'omega Im_up Im_down'.",
            )
    if 2 * len(real) != len(columns):
        raise table.error(table.names_line, "the header is ambiguous. Name one column Im for each that is named Re.")
    return _up_first(table, [i for i in columns if i not in real], tags), _up_first(table, real, tags)


def _up_first(table: Table, columns: list[int], tags: Tags) -> list[int]:
    if len(columns) == 1:
        return columns
    first, second = (tags[i] & SPINS for i in columns)
    if first & second:
        raise table.error(
            table.names_line, "the header is ambiguous: two columns name one spin. Name one up, one down."
        )
    return columns[::-1] if "down" in first or "up" in second else columns


def _first_turn(omega: Real) -> int | None:
    """The first index at which `omega` stops rising, or stops falling."""
    steps = np.sign(np.diff(omega))
    turns = np.flatnonzero((steps != steps[:1]) | (steps == 0))
    return int(turns[0]) + 1 if len(turns) else None


def _ascending_rows(table: Table, omega: Real, values: Real) -> list[int]:
    """The rows in order of ω, with exact repeats left out."""
    _, rows, group = np.unique(omega, return_index=True, return_inverse=True)
    for i in np.flatnonzero((values != values[rows[group]]).any(axis=1))[:1]:
        raise table.error(
            table.lines[i],
            f"ω = {omega[i]:g} is repeated from line {table.lines[rows[group[i]]]} with another value. "
            "Keep one row for each ω, with the spins side by side. For a step use two nearby ω.",
        )
    if len(rows) < 2:
        raise table.error(table.lines[0], "this is the only ω. A density needs at least two.")
    # Sorting any order would hide a lost minus sign, a line of parameters, or a second table below the first.
    listed = np.sort(rows)
    turn = _first_turn(omega[listed])
    if turn is not None and not _by_sign(omega[listed], turn):
        here, before = listed[turn], listed[turn - 1]
        raise table.error(
            table.lines[here],
            f"ω = {omega[here]:g} is out of order after {omega[before]:g} on line {table.lines[before]}, "
            f"in a table that starts on line {table.lines[0]}. "
            "Sort the rows by ω, and start with # any line that is not data.",
        )
    return rows.tolist()


def _by_sign(omega: Real, turn: int) -> bool:
    """Whether ω is listed as NRG codes do: in pairs ±ω, or one sign after the other."""
    steps = np.diff(abs(omega))
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    for cut in (turn - 1, turn):
        a, b = omega[:cut], omega[cut:]
        ordered = min(len(a), len(b)) > 1 and _first_turn(b) is None
        if ordered and (a.max() <= 0 <= b.min() or b.max() <= 0 <= a.min()):
            return True
    return False
