"""Lists of values as the command line writes them."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from opalg import InputError
from pta.runs.scan import Axes, check_count

from .flags import Flag


def numbers(text: str, what: str, limit: int) -> list[float]:
    """A list, START:STOP:COUNT with both ends, or START:STOP:COUNT:log. `what` names the flag in messages.

    >>> numbers("0,-0.2", "x", 9), numbers("0:0.3:4", "x", 9), numbers("0.01:1:3:log", "x", 9)
    ([0.0, -0.2], [0.0, 0.1, 0.2, 0.3], [0.01, 0.1, 1.0])
    """
    parts = text.split(":")
    logarithmic = parts[3:] == ["log"]
    try:
        values = [float(word) for word in (text.split(",") if len(parts) == 1 else parts[:3])]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)) or not (len(parts) in (1, 3) or logarithmic):
        raise InputError(
            f"{what}: cannot read {text!r}. Give finite numbers, as a list (0,-0.2), "
            "as START:STOP:COUNT (0:4:9), or as START:STOP:COUNT:log."
        )
    if len(parts) == 1:
        check_count(len(values), limit, what)
        return values
    start, stop, count = values
    if count < 2 or not count.is_integer():
        raise InputError(f"{what}: the third number is how many values, not a step. Give a whole number, at least 2.")
    check_count(int(count), limit, what)
    shares = [Fraction(i, int(count) - 1) for i in range(int(count))]
    if not logarithmic:
        # Exact decimals, so that 0.3 is not 0.30000000000000004.
        first, last = Fraction(repr(start)), Fraction(repr(stop))
        return [float(first + share * (last - first)) for share in shares]
    if min(start, stop) <= 0:
        raise InputError(f"{what}: equal steps of the logarithm need a positive START and STOP.")
    return [float(f"{start ** (1 - share) * stop**share:.14g}") for share in shares]


def axes(given: Iterable[str], limit: int, known: Mapping[str, Flag]) -> Axes:
    """The axes of a sweep, from the text of each --over. A name that is not `known` takes real numbers.

    >>> from models.cli.flags import SWEPT
    >>> axes(["eps-d=-1,0", "levels=8:16:3"], 9, SWEPT)
    {'eps_d': [-1.0, 0.0], 'levels': [8, 12, 16]}
    """
    found: Axes = {}
    for item in given:
        name, equals, text = item.partition("=")
        name = name.strip().replace("-", "_")
        if not equals:
            raise InputError(f"--over takes NAME=VALUES, such as U=0:4:9 or bias=0,-0.2, not {item!r}.")
        if name in found:
            raise InputError(f"--over {name} is given twice. Put all its values in one list.")
        kind = known[name].kind if name in known else float
        values: list[Any] = text.replace(",", " ").split() if kind is str else numbers(text, f"--over {name}", limit)
        if kind is int and (broken := [value for value in values if not value.is_integer()]):
            raise InputError(f"--over {name} takes whole numbers, but {text!r} holds {broken[0]:g}.")
        found[name] = list(map(kind, values))
    return found


def assignments(given: Iterable[str], what: str, example: str) -> dict[str, object]:
    """Numbers and nested lists of numbers by name, from the text of each flag `what`.

    >>> assignments(["U=3", "t=[[0, 1j], [-1j, 0]]", "eps=-1,0.5"], "--set", "U=3")
    {'U': 3, 't': [[0, 1j], [(-0-1j), 0]], 'eps': [-1, 0.5]}
    """

    def checked(value: object) -> object:
        if isinstance(value, (list, tuple)):
            return list(map(checked, value))
        if type(value) not in (int, float, complex):
            raise ValueError
        return value

    found = {}
    for item in given:
        name, _, text = map(str.strip, item.partition("="))
        if name in found:
            raise InputError(f"{what} {name} is given twice. Give it once.")
        try:
            found[name] = checked(ast.literal_eval(text))
        except (ValueError, SyntaxError, TypeError, RecursionError):
            raise InputError(f"{what}: cannot read {item!r}. Give numbers, as in {what} {example}.") from None
    return found
