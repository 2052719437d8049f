"""A table, as a terminal and a notebook show it."""

from __future__ import annotations

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]  # the first is the header


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [" | ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines.insert(1, "-+-".join("-" * width for width in widths))
    return "\n".join(lines)


def as_html(rows: Rows) -> str:
    tags = ["th"] + ["td"] * (len(rows) - 1)
    cells = ("".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row) for row, tag in zip(rows, tags, strict=True))
    return "<table>\n" + "".join(f"<tr>{row}</tr>\n" for row in cells) + "</table>"
