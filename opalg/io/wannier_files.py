"""The lines of Wannier90's files `_hr.dat`, `_tb.dat` and `_wsvec.dat`. docs/materials.md describes the formats."""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from ..core import Offset
from ..errors import InputError
from .text import read_text

Place = tuple[Offset, int, int]  # R, m and n of <m, 0|H|n, R>, with m and n counted from 1 as in the files

_WHOLE = re.compile(r"[+-]?\d{1,9}", re.A)
# Fortran writes the exponent with D or Q, and with no letter if it has three digits.
_REAL = re.compile(r"([+-]?(?:\d{1,30}(?:\.\d{0,99})?|\.\d{1,99}))(?:[edq]([+-]?\d{1,3})|([+-]\d{3}))?", re.I | re.A)
_CELL = re.compile(r"[+-]?\d*\.\d*(?:[edq][+-]?\d+|[+-]\d{3}(?![\d.]))?|[+-]?\d+(?:[edq][+-]?\d+)?|\S+", re.I | re.A)
_WIDTHS = {"i": 5, "r": 12}  # of the columns of whole and of real numbers in _hr.dat
_LONGEST_ROW = 1000  # characters. A longer line is not searched for columns that run together
_LARGEST_EXPONENT = 30  # beyond which a number is no energy, in any unit
_WRONG_COUNT = "The file is cut short, or a count in its header is wrong. Copy or write it again."


class Entry(NamedTuple):
    """A matrix element as it is printed."""

    real: Decimal
    imaginary: Decimal
    line: int


class Matrices(NamedTuple):
    """A matrix of `size` rows for each R in `degeneracies`."""

    size: int
    degeneracies: dict[Offset, int]
    entries: dict[Place, Entry]


class _Lines:
    """The lines that hold data. The first line of a file is a `comment`, whatever it says."""

    def __init__(self, path: str, max_bytes: float) -> None:
        self.comment, *rest = re.split("\r\r?\n|[\r\n]", read_text(path, max_bytes))
        lines = ((number, line.partition("#")[0].partition("!")[0].rstrip()) for number, line in enumerate(rest, 2))
        self.left = [pair for pair in lines if pair[1]][::-1]
        self.path, self.number = path, 1
        if not self.left and not self.comment.strip():
            raise InputError(f"{path} is empty. Copy or write it again.")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def take(self, what: str) -> str:
        if not self.left:
            raise self.error(f"the file ends here, before {what}. {_WRONG_COUNT}")
        self.number, line = self.left.pop()
        return line

    def cells(self, kinds: str, what: str) -> list[str]:
        """The next line, with a cell for each of the `kinds`: "i" for a whole number and "r" for a real one."""
        line = self.take(what)
        cells = line.split()
        if len(cells) < len(kinds) and len(line) < _LONGEST_ROW:
            cells = _CELL.findall(line)
        if len(cells) < len(kinds) and len(line) == sum(map(_WIDTHS.__getitem__, kinds)):
            ends = [sum(map(_WIDTHS.__getitem__, kinds[:n])) for n in range(len(kinds) + 1)]
            cells = [line[start:end].strip() for start, end in zip(ends, ends[1:], strict=False)]
        if len(cells) != len(kinds):
            fix = "Mend the line, or check the counts in the header." if self.left else _WRONG_COUNT
            raise self.error(f"expected {what}, but found {line.strip()[:80]!r}. {fix}")
        return cells

    def whole(self, cell: str, what: str, least: int | None = None) -> int:
        if not _WHOLE.fullmatch(cell) or (least is not None and int(cell) < least):
            bound = "" if least is None else f" of at least {least}"
            raise self.error(f"{what} must be a whole number{bound}, not {cell[:40]!r}. Check it and the header.")
        return int(cell)

    def count(self, what: str) -> int:
        return self.whole(self.cells("i", what)[0], what, 1)

    def vector(self, cells: list[str]) -> Offset:
        return tuple([self.whole(cell, "each component of a lattice vector") for cell in cells[:3]])

    def real(self, cell: str) -> Decimal:
        if match := _REAL.fullmatch(cell):
            value = Decimal(f"{match[1]}e{match[2] or match[3] or 0}")
            if value.adjusted() <= _LARGEST_EXPONENT:
                return value
        cause = "Fortran writes asterisks for a number that overflows its column. " * ("*" in cell)
        raise self.error(f"{cell[:40]!r} is no finite energy. {cause}Mend it, or check the run that wrote the file.")


def _degeneracies(lines: _Lines, count: int) -> list[int]:
    found: list[int] = []
    while len(found) < count:
        cells = lines.take(f"all {count} degeneracies are given").split()
        found += [lines.whole(cell, f"each of the {count} degeneracies", 1) for cell in cells]
    if len(found) > count:
        raise lines.error(f"the header has {count} lattice vectors, but there are {len(found)} degeneracies. Mend one.")
    return found


def _matrix(lines: _Lines, size: int, headed: bool) -> Iterator[tuple[Place, Entry]]:
    """The entries of one R, which stands on each line, or if the block is `headed` on a line above them."""
    R = lines.vector(lines.cells("iii", "a lattice vector R1 R2 R3")) if headed else None
    kinds, what = ("iirr", "an entry m n Re Im") if headed else ("iiiiirr", "an entry R1 R2 R3 m n Re Im")
    seen: dict[tuple[int, int], int] = {}
    while len(seen) < size * size:
        *cells, m, n, real, imaginary = lines.cells(kinds, what)
        own = R if headed else lines.vector(cells)
        if own != (R := R or own):
            missing = next((a, b) for b in range(1, size + 1) for a in range(1, size + 1) if (a, b) not in seen)
            raise lines.error(
                f"another R begins, but R = {R} lacks the entry m, n = {missing}. With the header's {size} functions, "
                f"each R has {size * size} lines in a row. Add the entry, or mend the header."
            )
        pair = lines.whole(m, "m", 1), lines.whole(n, "n", 1)
        if max(pair) > size:
            raise lines.error(f"m, n = {pair}, but the header has only {size} Wannier functions. Mend one of them.")
        if seen.setdefault(pair, lines.number) != lines.number:
            raise lines.error(f"R = {R} and m, n = {pair} were given on line {seen[pair]} already. Keep one of them.")
        yield (R or (), *pair), Entry(lines.real(real), lines.real(imaginary), lines.number)


def read_matrices(path: str, max_bytes: float) -> Matrices:
    """An `_hr.dat`, or a `_tb.dat`, which is told by the cell's vectors at its top."""
    lines = _Lines(path, max_bytes)
    headed = bool(lines.left) and len(lines.left[-1][1].split()) == 3
    for _ in range(3 * headed):
        lines.cells("rrr", "a vector of the cell, as in a _tb.dat")
    size, count = lines.count("the number of Wannier functions"), lines.count("the number of lattice vectors")
    found = Matrices(size, {}, {})
    for degeneracy in _degeneracies(lines, count):
        for place, entry in _matrix(lines, size, headed):
            if (first := found.entries.setdefault(place, entry)) is not entry:
                raise lines.error(f"this entry of R = {place[0]} was given on line {first.line} already. Keep one.")
        found.degeneracies[place[0]] = degeneracy
    positions = headed * count * (size * size + 1)  # the lines of <m, 0|r|n, R>, which are not needed
    if len(lines.left) not in (0, positions):
        if len(lines.left) < positions:
            raise InputError(f"{path} ends within the matrices of the position. {_WRONG_COUNT}")
        lines.number = lines.left[-1 - positions][0]
        raise lines.error(f"the header's {count} matrices of size {size} end above this line. Remove it, or mend that.")
    return found


def read_shifts(path: str, max_bytes: float, matrices: Matrices) -> dict[Place, list[Offset]]:
    """The vectors T of a `_wsvec.dat`: each entry belongs in equal shares at its R + T."""
    lines, found = _Lines(path, max_bytes), {}
    if re.search(r"write_ndegen_applied\s*=\s*\.?t", lines.comment, re.I):  # the matrices are shifted already
        return {}
    fix = "It is cut short, or from another run. Write both files again, or remove this one."
    while lines.left:
        cells = lines.cells("iiiii", "an entry R1 R2 R3 m n")
        place = lines.vector(cells), lines.whole(cells[3], "m"), lines.whole(cells[4], "n")
        if place in found or place not in matrices.entries:
            cause = "is given twice" if place in found else "is not in the Hamiltonian's file"
            raise lines.error(f"R, m, n = {place} {cause}. {fix}")
        count = lines.count("the number of shifts")
        found[place] = [lines.vector(lines.cells("iii", "a shift T1 T2 T3")) for _ in range(count)]
    for place in matrices.entries:
        if place not in found:
            raise InputError(f"{path} has no shifts for R, m, n = {place} of the Hamiltonian's file. {fix}")
    return found
