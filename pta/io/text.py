"""A table of numbers from a text file, however it was saved. What has two readings is refused."""

from __future__ import annotations

import csv
import os
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from opalg import InputError
from opalg.io.text import read_text

from ..arrays import Complex, Real
from ..errors import warn
from ..files import PathLike
from .headers import groupings, is_header, is_prose, tags, without_remarks

_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")
# A spreadsheet's #N/A, an old compiler's 1.#INF and 5 % are cells, not comments.
_HASH = r"#(?!N/A|NV\b|DIV/0|[A-Z]+[!?]|#+\s*[,;\t]\s*[-+\d])"
_COMMENT_LINE = re.compile(rf'\s*"?(?:{_HASH}|[%!@]|//|```)')
_COMMENT_TAIL = re.compile(rf"(?<=[\s,;\d]){_HASH}|(?<=\s)(?:!|//|%(?= *[^\W\d]))")
# Fortran writes the exponent with D or Q, and with no letter if it has three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:[.,]\d*)?|\.\d+)(?<!,))(?:[edq]([+-]?\d+)|(?<=[.\d]{3})([+-]\d{3}))?", re.I | re.A
)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.I)
_FORTRAN_COMPLEX = re.compile(r"\( *([-+]?\d*\.[-+\w]*) *, *([-+]?\d*\.[-+\w]*) *\)")
# As numpy, Matlab and Julia write them. While the line is split, a mark holds the two parts together.
_UNSIGNED, _PAIR = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", "⊕"
_COMPLEX = re.compile(
    rf"(?<![\w.])\(?(?:([-+]?{_UNSIGNED})(?: ?\+ ?(?=[-\d.])| ?(-) ?))?(-?{_UNSIGNED})(?:j|im|i)\b\)?"
)
_FLOATS = re.compile(f"([-+]?{_UNSIGNED}){_PAIR}(-?{_UNSIGNED})")
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.)")
_DAMAGED = re.compile(r"\W{0,2}\d+[.,]\d|#|\*{3}|n/?a$", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[ .,'’]\d{3})+(?:[.,]\d+)?")

Line = tuple[int, str]
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """`values` of shape (rows, columns), the line of each row, and the columns' names (empty without a header).

    `skipped` has the line and name of each column that is named but holds no number, such as one of remarks. A column
    of complex numbers has become two, which `parts` marks as "re" and "im". `heading` has the lines above the data.
    """

    path: str
    values: Real
    lines: list[int]
    names: list[str]
    names_line: int
    skipped: list[Line]
    parts: list[str]
    heading: list[Line]

    def error(self, line: int, cause: str) -> InputError:
        return _error(self.path, line, cause)

    def warn(self, doubt: str) -> None:
        warn(f"{self.path}: {doubt}", UserWarning)

    def tags(self, column: int) -> set[str]:
        """What is known of a column, such as {"im", "up"}."""
        return tags(self.names[column]) | {self.parts[column]} - {""}


def read_table(path: PathLike, max_bytes: int) -> Table:
    """Read rows of two or more finite numbers, below any title and header."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}. For arrays use the constructor.")
    name = os.fspath(path)
    content, comments = _lines(read_text(name, max_bytes))
    delimiter = _delimiter([text for _, text in content[:100] + content[100:][-100:]])
    rows = [(line, _split(text, delimiter)) for line, text in content]
    skipped = _skip_remarks(rows) if delimiter != " " else []
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise _no_table(name, rows)
    body, used = _rectangle(name, rows[start:])
    if start:
        _check_heading(name, rows[start - 1], used, len(body))

    # The header is the nearest line above the data with a name for each column. It may be a comment.
    # A line of units may stand between the two.
    above = content[:start] + [comment for comment in comments if comment[0] < body[0][0]]
    candidates = ((line, _names(text, delimiter, used, len(skipped))) for line, text in sorted(above, reverse=True)[:5])
    headers = sorted((found for found in candidates if found[1]), key=lambda found: not is_header(found[1]))
    names_line, names = headers[0] if headers else (0, [])
    sources, parts, values = _real_columns(_values(name, body))
    _check_decimal_marks(name, body, commas_may_split=delimiter == "," and not names)
    names = [f"{part.title()} {names[j]}".strip() if names else "" for j, part in zip(sources, parts, strict=True)]
    return Table(name, values, [line for line, _ in body], names, names_line, skipped, parts, sorted(above))


def _real_columns(values: Complex) -> tuple[list[int], list[str], Real]:
    """Each complex column as two. numpy writes ω as complex too, and ω + iη and iω_n stay one column."""
    found = []
    for j, column in enumerate(values.T):
        if not column.imag.any() or (j == 0 and np.ptp(column.imag) == 0):
            found.append((j, "", column.real))
        else:
            found += [(j, "re", column.real), (j, "im", column.imag)][j == 0 and not column.real.any() :]
    sources, parts, columns = zip(*found, strict=True)
    return list(sources), list(parts), np.column_stack(columns)


def _error(path: str, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _lines(text: str) -> tuple[list[Line], list[Line]]:
    """The numbered lines that hold cells, and those that are comments."""
    content, comments = [], []
    for number, line in enumerate(_LINE_END.split(text), start=1):
        if mark := _COMMENT_LINE.match(line):
            comments.append((number, line[mark.end() :].lstrip("# ")))
            continue
        if mark := _COMMENT_TAIL.search(line):
            line = line[: mark.start()]
        if line.strip(' \t,;|"'):
            content.append((number, line))
    return content, comments


def _split(line: str, delimiter: str) -> list[str]:
    if "j" in line or "i" in line:
        line = _COMPLEX.sub(lambda match: f"{match[1] or 0}{_PAIR}{match[2] or ''}{match[3]}", line)
    if "(" in line:
        line = _FORTRAN_COMPLEX.sub(rf"\1{delimiter}\2", line)
    if delimiter == " ":
        line = _RUN_TOGETHER.sub(" ", line).replace("\t", " ").strip()
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length
            cells = [line]
    return [cell.strip().strip("'") for cell in cells]


def _is_number(cell: str) -> bool:
    """Whether `cell` is meant as a number. Some of these are refused later, with their own cause."""
    if _PAIR in cell:
        return bool(_FLOATS.fullmatch(cell))
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_is_number, filled))


def _delimiter(sample: list[str]) -> str:
    """The separator that makes rows of numbers of most lines."""
    data, scores = {}, {}
    for mark in ";|\t ,":
        rows = [_split(line, mark) for line in sample]
        kinds = [[_is_number(cell) for cell in cells if cell] for cells in rows]
        data[mark] = [cells for cells, kind in zip(rows, kinds, strict=True) if len(kind) > 1 and all(kind)]
        scores[mark] = len(data[mark]), sum(sum(kind) > 1 for kind in kinds)
    # Tabs that only align the columns vary in number. Tabs that separate cells also show which one is empty.
    if len({len(cells) for cells in data["\t"]}) > 1:
        del scores["\t"]
    return max(scores, key=scores.__getitem__)


def _skip_remarks(rows: list[Row]) -> list[Line]:
    """Empty the columns that the header names but that hold no number, and return their names."""
    first = next((i for i, (_, cells) in enumerate(rows) if sum(map(_is_number, cells)) > 1), 0)
    if not first or any(map(_is_number, rows[first - 1][1])):
        return []
    line, header = rows[first - 1]
    skipped = []
    for j, name in enumerate(header):
        column = (cells[j] for _, cells in rows[first:] if j < len(cells))
        if name and not any(_is_number(cell) or _DAMAGED.match(cell) for cell in column):
            skipped.append((line, name))
            for _, cells in rows[first:]:
                cells[j : j + 1] = [""]
    return skipped


def _no_table(path: str, rows: list[Row]) -> InputError:
    wanted = "Each row needs ω and its values as numbers, separated by commas, semicolons, tabs or spaces."
    if not rows:
        return InputError(f"{path} holds no data. {wanted}")
    line, cells = next((row for row in rows if re.match(r'[\s"]*[-+]?\.?\d', "".join(row[1]))), rows[-1])
    return _error(path, line, f"{_quoted(' '.join(cells))} is not a row of numbers, nor is any other line. {wanted}")


def _rectangle(path: str, rows: list[Row]) -> tuple[list[Row], tuple[int, ...]]:
    """The rows without the columns that are empty throughout, and the positions of the others."""
    filled = [tuple(i for i, cell in enumerate(cells) if cell) for _, cells in rows]
    # Gaps are likelier than extra cells, so of equally common layouts the fullest is the intended one.
    counts = Counter(layout for layout in filled if len(layout) > 1)
    used = max(counts, key=lambda layout: (counts[layout], len(layout)))
    for (line, cells), layout in zip(rows, filled, strict=True):
        if layout == used:
            continue
        for cell in cells:
            if cell and not _is_number(cell):
                raise _not_a_number(path, line, cell)
        cause = "a cell is missing" if len(layout) <= len(used) else "there is a cell too many"
        like = rows[filled.index(used)][0]
        raise _error(
            path,
            line,
            f"{cause}: the row has {len(layout)} and does not match the {len(used)} columns of line {like}. "
            "Give every row the same columns, or start the line with # if it is not data.",
        )
    return [(line, [cells[i] for i in used]) for line, cells in rows], used


def _not_a_number(path: str, line: int, cell: str) -> InputError:
    fix = "Correct it, or start the line with # if it is not data."
    if _GROUPED.fullmatch(cell):
        fix = "Write it without thousands separators."
    return _error(path, line, f"{_quoted(cell)} is not a number. {fix}")


def _check_heading(path: str, row: Row, used: tuple[int, ...], rows: int) -> None:
    """Refuse the line just above the data if it could be a damaged first row."""
    line, cells = row[0], [cell for cell in row[1] if cell]
    if row[1] == [str(rows)]:  # many codes write the number of rows first
        return
    numeric = [bool(_is_number(cell) or _DAMAGED.match(cell)) for cell in cells]
    # A title may hold numbers, but it does not begin like a frequency or end like a row.
    begins_like_data = bool(cells) and numeric[0] and (not cells[0].isdigit() or sum(numeric) >= len(used))
    if begins_like_data or any(numeric) and (len(cells) <= len(used) or all(numeric[-len(used) :])):
        wrong = next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)
        if wrong is not None:
            raise _not_a_number(path, line, wrong)
        raise _error(
            path,
            line,
            f"a cell is missing: {_quoted(cells[0])} stands alone, and is not the number of rows, {rows}. "
            "Complete the row, or start the line with # if it is not data.",
        )


def _names(text: str, delimiter: str, used: tuple[int, ...], skipped: int) -> list[str]:
    """A name for each column in use, or none if `text` is not such a line."""
    cells = _split(text, delimiter)
    if delimiter != " " and len(cells) > used[-1] and all(cells[i] for i in used[1:]):
        names = [cells[i] for i in used]
        return names if sum(map(bool, cells)) == sum(map(bool, names)) + skipped else []
    plain = without_remarks(text)
    for names in (re.split(r"\s*[,;\t]\s*", plain.strip()), _split(plain, " "), *groupings(plain, len(used))):
        if len(names) == len(used) and all(names) and not is_prose(names):
            return names
    return []


def _values(path: str, rows: list[Row]) -> Complex:
    values = np.empty((len(rows), len(rows[0][1])), complex)
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells):
            if match := _NUMBER.fullmatch(cell):
                values[i, j] = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
            elif _PAIR in cell and (match := _FLOATS.fullmatch(cell)):
                values[i, j] = complex(float(match[1]), float(match[2]))
            elif _NOT_FINITE.fullmatch(cell):
                values[i, j] = np.nan
            else:
                raise _not_a_number(path, line, cell)
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        line, cells = rows[i]
        raise _error(path, line, f"{_quoted(cells[j])} is NaN or infinite. Give a finite number, or remove the row.")
    return values


def _check_decimal_marks(path: str, rows: list[Row], commas_may_split: bool) -> None:
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    point = next(((line, cell) for line, cells in rows for cell in cells if "." in cell), None)
    if commas and point:
        raise _error(
            path,
            commas[0][0],
            f"{_quoted(commas[0][1])} is ambiguous, since line {point[0]} has a decimal point in {_quoted(point[1])}. "
            "Use one decimal mark throughout, and no thousands separators.",
        )
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise _error(
            path,
            line,
            f"{cell!r} is ambiguous: it could be {cell.replace(',', '.')} or {cell.replace(',', '')}. "
            "Use decimal points, and no thousands separators.",
        )
    line, cells = rows[0]
    if commas_may_split and not commas and not point and len(cells) > 2:
        raise _error(
            path,
            line,
            f"{_quoted(','.join(cells))} is ambiguous: a comma could separate columns or be a decimal mark. "
            "Use decimal points, separate the columns with semicolons, or add a header that names each column.",
        )
