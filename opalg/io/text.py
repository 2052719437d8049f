"""The text of a file, within a limit on its size and in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import numbers
import os
import re
import unicodedata

from ..errors import InputError, LimitError

MAX_BYTES = 20_000_000

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans(
    {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)
_COLOUR = re.compile("\x1b\\[[0-9;]*m")  # in text that was captured from a terminal


def read_text(path: str, max_bytes: float) -> str:
    return _decode(path, _read_bytes(path, max_bytes))


def _read_bytes(path: str, max_bytes: float) -> bytes:
    if not isinstance(max_bytes, numbers.Real) or not max_bytes >= 1:
        raise InputError(f"max_bytes must be a positive number of bytes, not {max_bytes!r}.")
    data = bytearray()
    try:
        with open(os.path.expanduser(path), "rb") as file:
            # In pieces, since a pipe does not tell its size.
            while len(data) <= max_bytes and (piece := file.read(1 << 16)):
                data += piece
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > max_bytes:
        raise LimitError(f"{path} is larger than the limit of {max_bytes:,.0f} bytes. Shorten it, or raise max_bytes.")
    return bytes(data)


def _decode(path: str, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    even, odd = data[::2].count(0), data[1::2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(data) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the wrong one can garble only a title.
        legacy = encoding == "utf-8" and not data.startswith(codecs.BOM_UTF8)
        text = data.decode("cp1252" if legacy else encoding, errors="replace")
    if "\0" in text or data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x93NUMPY", b"\x1f\x8b")):
        raise InputError(f"{path} is not a text file. Unpack an archive, and export other data as CSV or text.")
    return unicodedata.normalize("NFC", _COLOUR.sub("", text)).translate(_PLAIN)
