"""Messages of one line, on a terminal of any encoding."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator

_HANDLER = "opalg-spell"
_SPELLINGS = {"↑": "up", "↓": "dn", "†": "+", "Σ": "Sum", "≈": "~", "≤": "<=", "≥": ">=", "±": "+-", "²": "^2"}
# The library's messages name Python arguments. These names cannot be ordinary words, so they can become flags.
_ARGUMENT = re.compile(r"(?<= )(max_memory|max_bytes|max_points|max_steps|spectrum_levels)(?=[ ,]|\.(?: |$))")
_TABLE_OPTION = re.compile(r"(?<= )(columns|block|zero)=(?:\[([\d, ]+)\]|(?=[-\d. ]))")


def _spell(character: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        character = _SPELLINGS.get(character, name if greek[1] == "SMALL" else name.title())
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def to_ascii(text: str) -> str:
    """
    >>> to_ascii("Σ_k δ(k,p) c†[k,↑]")
    'Sum_k delta(k,p) c+[k,up]'
    """
    return "".join(map(_spell, text))


def prepare_streams() -> None:
    """Have stdout and stderr spell out what their encoding lacks."""
    codecs.register_error(_HANDLER, _spell_out)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # the caller closed it
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8", errors=_HANDLER))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def flag(name: str) -> str:
    """
    >>> flag("U"), flag("eps_d")
    ('-U', '--eps-d')
    """
    return f"-{name}" if len(name) == 1 else "--" + name.replace("_", "-")


def say(message: str) -> None:
    """One line on stderr."""
    line = _ARGUMENT.sub(lambda match: flag(match[0]), " ".join(message.splitlines()))
    line = _TABLE_OPTION.sub(lambda match: f"--{match[1]} {(match[2] or '').replace(' ', '')}", line)
    line = line.replace("temperature, as in T=", "temperature, as in --table-T ")
    line = line.replace("Give atoms:", "Give --atoms:")
    print(f"pta: {line}", file=sys.stderr)


@contextlib.contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Show each warning once, in one line, and yield the list of those shown."""
    shown: list[str] = []

    def show(message: Warning | str, *where: object, **options: object) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield shown
