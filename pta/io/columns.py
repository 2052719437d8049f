"""Which column of a table holds what, on the real axis and on the Matsubara axis."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opalg import InputError

from ..arrays import Real
from .headers import FREQUENCY, MATSUBARA, ORBITAL, SPINS, is_header, is_prose, is_spin_pair, tags, without_remarks
from .text import Table

Columns = Sequence[int | str]
_DENSITIES = "ω and one density, or ω and one for each spin"
# For each convention, how many columns of values it takes, and which.
_TAKES = {
    "delta": ((1, 2), _DENSITIES),
    "gamma": ((1, 2), _DENSITIES),
    "retarded": ((1, 2, 4), "ω, Re, Im, or ω, Re↑, Im↑, Re↓, Im↓"),
    "matsubara": ((2, 4), "ω_n, Re, Im, or ω_n, Re↑, Im↑, Re↓, Im↓"),
}
_COMPLEX = ("retarded", "matsubara")
_INTEGRAL_FITS = 0.02  # of its total: how near a column must be to the running integral of another, to be that


class Layout(NamedTuple):
    """The columns of ω, of the density or the imaginary part, and of the real part. Two of a kind have UP first."""

    frequency: int
    density: list[int]
    real: list[int]

    def describe(self, table: Table, what: str) -> str:
        spins = ["up", "down"] if len(self.density) == 2 else ["both spins"]
        roles = {self.frequency: "ω"}
        roles |= {i: f"{what} of {spin}" for i, spin in zip(self.density, spins, strict=True)}
        roles |= {i: f"Re of {spin}" for i, spin in zip(self.real, spins, strict=False)}
        titles = (f"column {i + 1}" + f" ({name})" * bool(name) for i, name in enumerate(table.names))
        return ", ".join(f"{title}: {roles.get(i, 'skipped')}" for i, title in enumerate(titles))


def option(*columns: int) -> str:
    return f"columns={[i + 1 for i in columns]}"


def first_turn(omega: Real) -> int | None:
    """The first index at which `omega` stops rising, or stops falling."""
    steps = np.sign(np.diff(omega))
    turns = np.flatnonzero((steps != steps[:1]) | (steps == 0))
    return int(turns[0]) + 1 if len(turns) else None


def odd_multiples(omega: Real) -> bool:
    """Whether each ω is (2n + 1) times the smallest, to the digits that a file has."""
    if len(omega) < 3 or not omega.all():
        return False
    ratios = abs(omega) / abs(omega).min()
    ratios = ratios[ratios < 100]  # beyond these, the rounding of the smallest would show
    return len(set(ratios)) > 2 and bool((abs(ratios % 2 - 1) < 2e-3 * ratios).all())


def find_layout(table: Table, convention: str, chosen: Columns | None) -> Layout:
    """What each column holds: as `chosen` says, or else as the header and the convention do."""
    if chosen is not None:
        return _chosen_layout(table, convention, chosen)
    for line, name in table.skipped:
        if tags(name) & {*SPINS, "re", "im", "density"} or FREQUENCY.fullmatch(name) or set(name) & set("ΔΓ"):
            raise table.error(
                line, f"the cells of the column {name!r} are missing. Fill it with numbers, or remove it."
            )
    frequency, others = _frequency_column(table, convention)
    columns = _value_columns(table, convention, frequency, others)
    if len(columns) not in _TAKES[convention][0]:
        raise table.error(
            table.lines[0],
            f"there are {len(columns) + 1} columns, but the convention {convention!r} takes {_TAKES[convention][1]}. "
            f"Choose them by name or number, as in {option(frequency, *columns[: 1 + (convention in _COMPLEX)])}.",
        )
    layout = _parts(table, convention, frequency, columns)
    if len(layout.density) == 2:
        return _up_first(table, layout)
    if table.tags(layout.density[0]) & SPINS:
        table.warn(f"{table.names[layout.density[0]]!r} is the only density, so both spins get it.")
    return layout


def _chosen_layout(table: Table, convention: str, chosen: Columns) -> Layout:
    counts, wanted = _TAKES[convention]
    if isinstance(chosen, str) or not isinstance(chosen, Sequence) or len(chosen) - 1 not in counts:
        raise InputError(f"columns lists {wanted}, by name or by number from 1, but is {chosen!r}.")
    places, width = [], len(table.names)
    for key in chosen:
        if isinstance(key, numbers.Integral) and 1 <= int(key) <= width:
            places.append(int(key) - 1)
        elif isinstance(key, str) and table.names.count(key) == 1:
            places.append(table.names.index(key))
        else:
            known = f"They count from 1 to {width}" + f", and are named {table.names}" * any(table.names)
            raise InputError(f"{table.path} has no single column {key!r}. {known}.")
    frequency, *others = places
    if frequency in others:
        raise InputError(f"columns gives column {frequency + 1} both as ω and as a value. Give another for one.")
    paired = convention in _COMPLEX and len(others) > 1
    return Layout(frequency, others[1::2], others[::2]) if paired else Layout(frequency, others, [])


def _frequency_column(table: Table, convention: str) -> tuple[int, list[int]]:
    """The column of ω, and the columns of values. A first column that numbers rows or blocks is neither."""
    columns, (first, second) = list(range(len(table.names))), table.values.T[:2]
    named = [i for i, name in enumerate(table.names) if FREQUENCY.fullmatch(name) or MATSUBARA.fullmatch(name)]
    counts_rows = first[0] in (0, 1) and (np.diff(first) == 1).all()
    counts_blocks = not (first % 1).any() and 2 * len(set(first)) < len(first)
    if len(columns) > 2 and 0 not in named and (counts_rows or counts_blocks):
        unnamed_index = any(table.names) and not table.names[0]  # as pandas and R write it
        if named or unnamed_index or odd_multiples(second) and (convention == "matsubara" or counts_blocks):
            del columns[0]
        elif counts_rows and convention != "matsubara" and len(first) > 3 and first_turn(second) is None:
            raise table.error(
                table.lines[0],
                "the first column is ambiguous: it could be ω or the row's number. "
                "Add a header that names the column of ω 'omega'.",
            )
    elif named and convention == "matsubara" and odd_multiples(first) and not odd_multiples(table.values[:, named[0]]):
        named = []  # a title, such as "Imaginary frequency hybridization"
    elif named and first_turn(first) is None and first_turn(table.values[:, named[0]]) is not None:
        named = named if table.tags(0) & {*SPINS, "re", "im"} else []  # a title, such as "Hybridization energy scan"
    frequency = named[0] if named else columns[0]
    return frequency, [i for i in columns if i != frequency]


def _value_columns(table: Table, convention: str, frequency: int, columns: list[int]) -> list[int]:
    """`columns` without error bars, integrals, and a total beside both spins."""
    for i in [i for i in columns if "error" in table.tags(i)]:
        if not is_header(table.names):
            cause = f"{table.names[i]!r} looks like an error bar. Name the column of ω, or choose others with columns=."
            raise table.error(table.names_line, cause)
        columns = [j for j in columns if j != i]
    if convention != "matsubara":
        columns = [i for i in columns if not _is_integral(table, frequency, i, columns)] or columns
    elif len(columns) == 4 and not table.tags(columns[3]) & SPINS and (table.values[:, columns[2:]] >= 0).all():
        # Im Γ(iω_n) is negative. Zeros could also be a spin without a bath, unless the blocks hold the spins.
        choice = f"give {option(frequency, *columns[:2])}"
        if table.values[:, columns[3]].any() or frequency > 0:
            table.warn(f"the last two columns are never negative, and are skipped as error bars. To say so, {choice}.")
            columns = columns[:2]
        else:
            table.warn(f"the last column is zero, so spin down has no bath. If it holds error bars, {choice}.")
    spins = [i for i in columns if table.tags(i) & SPINS]
    if set().union(*map(table.tags, spins)) >= SPINS:
        columns = [i for i in columns if i in spins or "total" not in table.tags(i)]
    return columns


def _is_integral(table: Table, frequency: int, column: int, columns: list[int]) -> bool:
    """Whether a column is an integrated density: it rises, and is named so or fits the integral of an earlier one."""
    values = table.values[np.argsort(table.values[:, frequency])]
    steps, rise = np.diff(values[:, frequency]), values[:, column] - values[0, column]
    if named := table.tags(column) - {"density"}:
        # With the spins in blocks, an ω comes twice and the column need not rise.
        return "integral" in named and bool(not steps.all() or (np.diff(rise) >= -_INTEGRAL_FITS * rise[-1]).all())
    for density in (values[:, i] for i in columns if i < column and len(values) > 4 and rise[-1] > 0):
        integral = np.cumsum(steps * (density[1:] + density[:-1]) / 2)
        # A sum of rectangles is as good as one of trapezoids.
        slack = _INTEGRAL_FITS * rise[-1] + min((steps * density[1:]).max() / 2, rise[-1] / 10)
        if (np.diff(rise) >= 0).all() and abs(integral - rise[1:]).max() <= slack:
            return True
    return False


def _parts(table: Table, convention: str, frequency: int, columns: list[int]) -> Layout:
    """Tell the real parts from the others, by their names or else by the order Re, Im."""
    real, imaginary = ([i for i in columns if part in table.tags(i)] for part in ("re", "im"))
    if real and convention not in _COMPLEX:
        name = repr(table.names[real[0]]) if table.names_line else f"column {real[0] + 1}"
        raise table.error(
            table.names_line or table.lines[0],
            f"{name} is a real part, but the convention {convention!r} is for densities. "
            "Give the convention 'retarded', or choose others with columns=.",
        )
    only_imaginary = not real and (len(columns) == 1 or len(imaginary) == len(columns) == 2)
    if convention not in _COMPLEX or convention == "retarded" and only_imaginary:
        return Layout(frequency, columns, [])
    if not real and not imaginary:
        real, first = columns[::2], table.values[:, columns[0]]
        # On the real axis Re Γ is positive at the top of the band, while Im Γ is nowhere.
        if convention == "retarded" and first.max() <= 0 and first.any():
            raise table.error(
                table.lines[0],
                f"column {real[0] + 1} is ambiguous: it is never positive, so it could be Im rather than Re. "
                f"For the order ω, Im, Re, give {option(frequency, *(columns[n ^ 1] for n in range(len(columns))))}. "
                "Or add a header that names the columns, such as 'omega Im Re' or 'omega Im_up Im_down'.",
            )
    real = real or [i for i in columns if i not in imaginary]
    if 2 * len(real) != len(columns):
        raise table.error(table.names_line, "the header is ambiguous. Name one column Im for each that is named Re.")
    return Layout(frequency, [i for i in columns if i not in real], real)


def _up_first(table: Table, layout: Layout) -> Layout:
    """Put two spins in order. Names that do not say which is which get a warning, and those of orbitals an error."""
    frequency, density, real = layout
    order, real_order = _spin_order(table, density), _spin_order(table, real)
    ordered = Layout(frequency, density[:: order or real_order or 1], real[:: real_order or order or 1])
    named = set().union(*map(table.tags, density + real))
    if named >= SPINS:
        return ordered
    if table.names_line:
        line, words = table.names_line, [table.names[i] for i in (frequency, *density)]
        doubt = f"{words[1]!r} and {words[2]!r} do not name the two spins"
        is_title = not is_header(table.names) and words[0].isalpha() and len(words[0]) > 1
        in_doubt = order < 0 and not named & SPINS or not order and not real_order and not is_title
        in_doubt |= is_title and bool(named & SPINS)
    else:  # the line above the data may still be a header, with more or fewer words than columns
        line, text = table.heading[-1] if table.heading else (0, "")
        words = re.split(r"[\s,;]+", without_remarks(text).strip())
        doubt = "this header does not say which of the two densities is which spin"
        spins = [spin for word in words for spin in sorted(tags(word) & SPINS)]
        is_title = not is_header(words[:1]) or "=" in text or is_prose(words)
        in_doubt = spins[:1] == ["down"] or not is_title and len(words) > 2 and not spins
    pairs = [(*ordered.real[n : n + 1], i) for n, i in enumerate(ordered.density)]
    ask = (
        f"give {option(frequency, *pairs[0], *pairs[1])} if they are up and down, "
        f"or {option(frequency, *pairs[0])} to use one for both spins."
    )
    orbitals = sum(bool(ORBITAL.search(word)) for word in words) > 1 and not order
    if not is_title and ("total" in named and not is_spin_pair(*words[1:3]) or orbitals):
        raise table.error(line, f"{doubt}: {ask}")
    if in_doubt:
        table.warn(f"{doubt}: {ask} They are taken as up and down.")
    return ordered


def _spin_order(table: Table, columns: list[int]) -> int:
    """1 if the names of two columns put up first, -1 if down, and 0 if they do not say."""
    if not columns:
        return 0
    first, second = (table.tags(i) & SPINS for i in columns)
    if first & second:
        raise table.error(
            table.names_line, "the header is ambiguous: two columns name one spin. Name one up, one down."
        )
    if first or second:
        return -1 if "down" in first or "up" in second else 1
    names = [table.names[i] for i in columns]
    return is_spin_pair(*names) - is_spin_pair(*names[::-1])
