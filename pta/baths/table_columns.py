"""What the columns and rows of a hybridization table mean: ω, and the density for each spin."""

from __future__ import annotations

import re
import warnings

import numpy as np

from opalg import InputError
from opalg.errors import suggestion

from .quadrature import Real
from .table_text import Table

# What a column of each convention holds, in units of Σ V² δ(ω - ε).
_FACTORS = {"delta": 1.0, "gamma": np.pi, "retarded": -np.pi}
# A negative density this small, relative to the largest, is round-off even in single precision.
ROUND_OFF = 1e-7

_FREQUENCY = re.compile(r"(?:omega|w|ω|e|ε|eps|epsilon|energy|energie|fr[eé]q\w*)(?:[ _]*[(\[/].*)?", re.I)
_MATSUBARA = re.compile(r"i[ _*]?(?:omega|w|ω)(?:_?n)?|(?:omega|w|ω)_?n|matsubara.*", re.I)
_WORDS = {
    "up": {"up", "↑", "uparrow"},
    "down": {"down", "dn", "dw", "dwn", "↓", "downarrow"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "density": {"delta", "gamma", "density", "hyb", "hybridization", "dos"},
    "error": {"err", "error", "std", "stderr", "uncertainty"},
}


def check_convention(convention: object) -> str:
    """`convention` if it is one."""
    if isinstance(convention, str) and convention in _FACTORS:
        return convention
    problem = "The file's convention is needed, and is never guessed."
    if convention is not None:
        problem = f"{convention!r} is not a convention.{suggestion(str(convention), _FACTORS)}"
    raise InputError(
        f"{problem} Give 'delta' for Σ V² δ(ω - ε), 'gamma' for π times that, "
        "or 'retarded' for Re and Im with Im = -π delta."
    )


def densities(table: Table, convention: str) -> tuple[Real, Real, Real | None]:
    """Ascending ω of shape (n,), Δ of shape (n, 1) or (n, 2), and the real parts like Δ if the table has them."""
    for line, name in table.skipped:
        if _tags(name) - {"error"} or _FREQUENCY.fullmatch(name) or set(name) & set("ΔΓ"):
            raise table.error(
                line, f"the cells of the column {name!r} are missing. Fill it with numbers, or remove it."
            )
    frequency, others = _frequency_column(table)
    columns, real = _value_columns(table, others, convention)
    if len(columns) == 1 and table.names and _tags(name := table.names[columns[0]]) & {"up", "down"}:
        warnings.warn(f"{table.path}: {name!r} is the only density, so both spins get it.", stacklevel=3)
    delta = table.values[:, columns] / _FACTORS[convention]
    for i, j in np.argwhere(delta < -ROUND_OFF * abs(delta).max())[:1]:
        hint = "If the columns are Re and Im of the retarded function, give the convention 'retarded'."
        if convention == "retarded":
            hint = "Im of a retarded function is never positive. For a density give the convention 'delta' or 'gamma'."
        raise table.error(
            table.lines[i],
            f"{table.values[i, columns[j]]:g} in column {columns[j] + 1} gives a negative density, beyond round-off. "
            f"Correct it, or set it to 0 if it is noise. {hint}",
        )
    rows = _ascending_rows(table, table.values[:, frequency], table.values[:, columns + real])
    return table.values[rows, frequency], delta[rows], table.values[rows][:, real] if real else None


def _tags(name: str) -> set[str]:
    """Which of _WORDS a column's name holds: ImDelta_up gives im, density and up."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[↑↓]", name)}
    return {tag for tag, spellings in _WORDS.items() if words & spellings}


def _frequency_column(table: Table) -> tuple[int, list[int]]:
    """The column of ω, and the columns of values."""
    rows, width = table.values.shape
    columns = list(range(width))
    if table.names and _MATSUBARA.fullmatch(table.names[0]):
        raise table.error(
            table.names_line, f"{table.names[0]!r} is a Matsubara frequency. Give the function on the real axis."
        )
    named = [i for i, name in enumerate(table.names) if _FREQUENCY.fullmatch(name)]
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


def _value_columns(table: Table, columns: list[int], convention: str) -> tuple[list[int], list[int]]:
    """The columns that give the density, and those of the real part, each with UP first."""
    tags = {i: _tags(table.names[i]) if table.names else set() for i in columns}
    for i in columns:
        if "error" in tags[i]:
            raise table.error(table.names_line, f"{table.names[i]!r} looks like an error bar. Remove that column.")
        if "re" in tags[i] and convention != "retarded":
            raise table.error(
                table.names_line,
                f"{table.names[i]!r} is a real part, but the convention {convention!r} is for densities. "
                "Give the convention 'retarded', or rename the column.",
            )
    if len(columns) not in ((1, 2, 4) if convention == "retarded" else (1, 2)):
        wanted = "ω and one density, or ω and one for each spin"
        if convention == "retarded":
            wanted = "ω, Re, Im, or ω, Re↑, Im↑, Re↓, Im↓"
        raise table.error(
            table.lines[0], f"there are {len(columns) + 1} columns, but the convention {convention!r} takes {wanted}."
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
                "Add a header such as 'omega Re Im' or 'omega Im_up Im_down'.",
            )
    if 2 * len(real) != len(columns):
        raise table.error(table.names_line, "the header is ambiguous. Name one column Im for each that is named Re.")
    return _up_first(table, [i for i in columns if i not in real], tags), _up_first(table, real, tags)


def _up_first(table: Table, columns: list[int], tags: dict[int, set[str]]) -> list[int]:
    if len(columns) == 1:
        return columns
    first, second = (tags[i] & {"up", "down"} for i in columns)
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
