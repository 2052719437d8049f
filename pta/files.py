"""Files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal

from opalg import InputError

PathLike = str | os.PathLike[str]
# Errors that can only come from writing, whatever else the caller's block does.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def cannot_write(path: PathLike, cause: str | OSError) -> InputError:
    """The error for an output that cannot be written."""
    if isinstance(cause, OSError):
        cause = f"{cause.strerror}. " + ("Free some space, or choose" if cause.errno in _NO_ROOM else "Choose")
        cause += " another path."
    return InputError(f"Cannot write {os.fspath(path)}: {cause}")


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, or InputError if `whole_file` could not write it. Nothing is changed."""
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a path. Give the name of the file to write.")
    given = Path(os.path.expanduser(path))
    try:
        if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise cannot_write(path, "it is a folder. Give the name of a file.")
        if given.exists() and not os.access(given, os.W_OK):
            raise cannot_write(path, "it is read-only. Change its permissions, or choose another path.")
        if _is_stream(given):
            return given
        target = Path(os.path.realpath(given))
        if not target.parent.is_dir():
            raise cannot_write(path, f"there is no folder {target.parent}. Create it, or choose another path.")
        # Only trying shows a read-only disk or a full quota.
        probe = _temporary(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise cannot_write(path, error) from None
    return target


@contextlib.contextmanager
def whole_file(path: PathLike, mode: Literal["w", "wb"] = "w") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only if the block ends without an error.

    Text is UTF-8, and line ends are written as given.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with whole_file(Path(folder, "n.txt")) as file:
    ...         print(0.5, file=file)
    ...         print(Path(folder, "n.txt").exists())
    ...     print(Path(folder, "n.txt").read_text())
    False
    0.5
    """
    if mode not in ("w", "wb"):
        raise InputError(f"mode must be 'w' for text or 'wb' for bytes, not {mode!r}.")
    target = check_writable(path)
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if mode == "w" else {}
    if _is_stream(target):
        with open(target, mode, **options) as stream:
            yield stream
        return
    temporary = _temporary(target)
    in_block = False
    try:
        with open(temporary, mode, **options) as file:
            in_block = True
            yield file
            in_block = False
        with open(temporary, "ab") as closed:  # the block may have closed the file itself
            os.fsync(closed.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if in_block and error.errno not in _NO_ROOM:
            raise
        raise cannot_write(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written in place."""
    return path.exists() and not path.is_file()


def _temporary(target: Path) -> Path:
    # In the same folder, since a rename is atomic only within one file system.
    return target.with_name(f".{uuid.uuid4().hex[:12]}.part")
