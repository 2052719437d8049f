"""Labels that are text, as in c["L", k].

An index runs over numbers and never takes such a value. So the text is kept in the name: this mode is named "c[L,:]",
and has the one label k.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from .errors import InputError

_GAP = ":"


def with_texts(name: str, key: Sequence[object]) -> str:
    """The name under which the text in these brackets is kept."""
    for text in key:
        if isinstance(text, str) and not re.fullmatch(r"[^][,:]+", text):
            raise InputError(f"The label {text!r} is empty, or holds a bracket, a comma or a colon. Rename it.")
    return f"{name}[{','.join(x if isinstance(x, str) else _GAP for x in key)}]"


def split_texts(name: str, labels: int) -> tuple[str, list[str | None]]:
    """The declared name, and what stands at each position of its brackets: a text, or None for one of the labels."""
    if (match := re.fullmatch(r"(.+)\[([^][]+)\]", name)) and (slots := match[2].split(",")).count(_GAP) == labels:
        return match[1], [None if slot == _GAP else slot for slot in slots]
    return name, [None] * labels
