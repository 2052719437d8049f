"""A CSV file that gains a row as each point of a calculation ends, and from which a rerun goes on."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from opalg import InputError

from ..files import PathLike, cannot_write, check_writable, whole_file

Cell = str | float | None
Row = dict[str, Any]

FORMAT = "opalg-journal 1"
# Every row says what it belongs to, since a line of comments would trouble spreadsheets and CSV readers.
STAMPS = ["format", "settings", "checksum"]
_WORDS = {"": None, "True": True, "False": False}
_NUMBER = re.compile(r"-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf|nan)", re.A)
# The csv module limits the length of a cell, and what it does with \r and NUL depends on the version of Python.
_CELL = re.compile(r'(?:^|,)(?:"((?:[^"]|"")*)"|([^,]*))')
_HEADER = re.compile(r'(?:"[^"]*"|[^"\r\n])*')  # a quoted name may hold a line break
_NEW_FILE = "Choose another output file, or move this one away."


def digest(data: str | bytes) -> str:
    """A short hash, with a letter in front so that no spreadsheet takes it for a number."""
    return "h" + hashlib.sha256(data if isinstance(data, bytes) else data.encode(errors="replace")).hexdigest()[:16]


def columns(rows: Iterable[Row]) -> list[str]:
    """Every name in `rows`, in order of appearance, but with the notes last."""
    names = dict.fromkeys(name for row in rows for name in row)
    return sorted(names, key=lambda name: {"version": 1, "error": 2, "warnings": 3}.get(name, 0))


class Journal:
    """The rows of one calculation, by their number in the column "point". A cell is None, a number or a line of text.

    `stored` holds the rows that the file had, and `stored_settings` what they were made with. The first write replaces
    them with `rows`, so the caller copies there what is to stay.
    """

    def __init__(self, path: Path, settings: Mapping[str, str]) -> None:
        self.path = path
        self._stamp = json.dumps(dict(settings), sort_keys=True, ensure_ascii=False)
        self.stored_settings: dict[str, str] = {}
        self.stored = list(self._read())
        self.rows: dict[int, Row] = {}
        # Empty until the first write, which therefore replaces the file, and with it any torn or failed row.
        self._columns: list[str] = []

    def add(self, row: Row) -> None:
        """Put `row` on the disk."""
        self.rows[row["point"]] = row
        if not row.keys() <= set(self._columns):
            self.rewrite()
            return
        try:
            with open(self.path, "ab") as file:
                file.write(self._line(row))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise cannot_write(self.path, error) from None

    def rewrite(self) -> None:
        """Replace the file with all the rows, in order."""
        rows = [self.rows[point] for point in sorted(self.rows)]
        self._columns = columns(rows)
        with whole_file(self.path, "wb") as file:
            file.write(_join([*map(_encode, self._columns), *STAMPS]).encode(errors="surrogatepass"))
            file.writelines(map(self._line, rows))

    def _line(self, row: Row) -> bytes:
        cells = [*(_encode(row.get(name)) for name in self._columns), FORMAT, self._stamp]
        return _join([*cells, digest(_join([*map(_encode, self._columns), *cells]))]).encode(errors="surrogatepass")

    def _read(self) -> Iterator[Row]:
        if not self.path.exists() or not self.path.stat().st_size:
            return
        text = _read_text(self.path)
        head = match[0] if (match := _HEADER.match(text)) else ""
        header, lines = _split(head), re.split(r"\r\n?|\n", text[len(head) :])[1:]
        self._check_format(header, _split(lines[0]) if lines else [])
        for number, line in enumerate(lines, start=2):
            cells = _split(line)
            whole = len(cells) == len(header) and cells[-1] == digest(_join([*header[: -len(STAMPS)], *cells[:-1]]))
            if not line.strip() or not whole and number > len(lines):  # a last line without an end was torn by a kill
                continue
            if not whole:
                raise InputError(
                    f"{self.path}, line {number}: the row was not written by this program, or was changed since, "
                    f"perhaps by a spreadsheet. Delete the line to have it computed again. {_NEW_FILE}"
                )
            record = dict(zip(header, cells, strict=True))
            settings = json.loads(record["settings"])
            if self.stored_settings:
                self.check_settings(settings, self.stored_settings)
            self.stored_settings = settings
            yield {str(_decode(name)): _decode(cell) for name, cell in record.items() if name not in STAMPS}

    def _check_format(self, header: list[str], first_row: list[str]) -> None:
        # The version comes first: another one may have other columns.
        found = dict(zip(header, first_row, strict=False)).get("format", "")
        if found != FORMAT and re.fullmatch(r"opalg-journal \d+", found):
            raise InputError(
                f"{self.path} has the format {found!r}, but this release reads {FORMAT!r}. "
                f"Go on with the release that wrote it. {_NEW_FILE}"
            )
        if header[:1] != ["point"] or header[-len(STAMPS) :] != STAMPS:
            raise InputError(f"{self.path} exists, and is not a file that this program keeps. {_NEW_FILE}")

    def check_settings(self, found: dict[str, str], wanted: dict[str, str]) -> None:
        """Raise InputError, naming the differences, unless the file's settings `found` are those `wanted`."""
        changes = [
            f"{name} is {found.get(name, 'not set')} there and {wanted.get(name, 'not set')} here"
            for name in found | wanted
            if found.get(name) != wanted.get(name)
        ]
        if changes:
            raise InputError(f"{self.path} holds a run with other settings: {'; '.join(changes[:3])}. {_NEW_FILE}")


def _read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(1 << 16)
            data += file.read() if b"point," in data[:9] else b""  # another program's file may be huge
    except OSError as error:
        raise InputError(f"Cannot read {path} to go on from it: {error.strerror}. {_NEW_FILE}") from None
    try:
        return data.decode("utf-8-sig", "surrogatepass")
    except UnicodeDecodeError:
        return data.decode("utf-8-sig", "replace")


@contextlib.contextmanager
def open_journal(path: PathLike, settings: Mapping[str, str]) -> Iterator[Journal]:
    """The journal at `path`, for this process alone. New rows get `settings`. InputError if the file is no journal.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with open_journal(Path(folder, "scan.csv"), {"T": "0.1"}) as journal:
    ...         journal.add({"point": 0, "n": 0.5})
    ...     with open_journal(Path(folder, "scan.csv"), {"T": "0.1"}) as journal:
    ...         print(journal.stored, journal.stored_settings)
    [{'point': 0, 'n': 0.5}] {'T': '0.1'}
    """
    target = check_writable(path)
    if target.exists() and not target.is_file():
        raise cannot_write(path, "a rerun must read it back, so it cannot be a pipe or a device. Give a file's name.")
    with _lock(target):
        yield Journal(target, settings)


@contextlib.contextmanager
def _lock(target: Path) -> Iterator[None]:
    """Keep a second process from `target`. The lock is on a file beside it, since `target` itself gets replaced."""
    import filelock

    path = target.with_name(f".{digest(target.name)}.lock")
    lock = filelock.FileLock(path, timeout=0)  # the system releases it after a kill
    try:
        lock.acquire()
    except filelock.Timeout:
        # Without flock the file itself is the lock, and only the host that made it can tell that its run has ended.
        raise InputError(
            f"Another run is writing {target}. Wait for it to end, or choose another output file. "
            f"If that run was killed, delete its lock file {path}."
        ) from None
    except (OSError, NotImplementedError):
        pass  # a file system without locks, as on some clusters
    try:
        yield
    finally:
        # Before the release, so that no other run holds it yet. Windows refuses, and there the release removes it.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


def _encode(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    # An apostrophe marks text that a spreadsheet would run as a formula, or that would read back as something else.
    unsafe = value.lstrip().startswith(("=", "+", "-", "@", "'")) or _decode(value) != value
    return "'" + value if unsafe else value


def _decode(cell: str) -> Cell:
    if cell in _WORDS:
        return _WORDS[cell]
    if _NUMBER.fullmatch(cell):
        return int(cell) if cell.lstrip("-").isdigit() else float(cell)
    return cell.removeprefix("'")


def _join(cells: list[str]) -> str:
    return ",".join('"' + x.replace('"', '""') + '"' if re.search('[,"\r\n]', x) else x for x in cells) + "\n"


def _split(line: str) -> list[str]:
    return [quoted.replace('""', '"') or plain for quoted, plain in _CELL.findall(line)]
