"""What the commands need to know of a problem, whichever flags describe it."""

from __future__ import annotations

import abc
import re
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeVar

from opalg import Expression, InputError
from pta.model_result import ModelResult

from ..result import Result as AndersonResult
from . import flags, values
from .terminal import flag

Solved = TypeVar("Solved", bound=AndersonResult | ModelResult)
Given = Mapping[str, Any]  # the flags that were given, by the names of their Python arguments


def refuse(given: Given, names: Iterable[str], reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in names:
        if given.get(name) is not None:
            raise InputError(f"{flag(name)} {reason}.")


def require(given: Given, names: Iterable[str], what: str) -> None:
    if missing := [flag(name) for name in names if name not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}. Give {'each' if missing[1:] else 'it'} a value.")


def pick(given: Given, names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def column_name(operator: object) -> str:
    """An operator as a word that every table reader takes.

    >>> column_name("d[0,↑]"), column_name("d[-1, DOWN]"), column_name("d_0_up")
    ('d_0_up', 'd_-1_down', 'd_0_up')
    """
    text = str(operator)
    for spin, word in ((r"↑|\bUP\b", "up"), (r"↓|\bDOWN\b", "down")):
        text = re.sub(spin, word, text)
    return re.sub(r"[][,\s]+", "_", text).rstrip("_")


class Problem(abc.ABC, Generic[Solved]):
    """A model, a method, and T with the `options` of `solve`, less what the axes `over` of a sweep vary.

    `observables` are the names in a result's summary that are the model's own. The others describe the solver.
    """

    model: Any
    method: str | None
    observables: list[str]
    remark = ""  # what a reader of the results must know
    estimates = True  # whether the error from the basis is estimated unasked, where that seems quick

    def __init__(self, args: Namespace, swept: Mapping[str, flags.Flag]) -> None:
        self.given = {name: value for name, value in vars(args).items() if value is not None}
        self.over = values.axes(self.given.get("over", []), self.given.get("max_points", 0), swept)
        self.options = pick(self.given, ["T", *flags.PROJECTIVE, *flags.SPECTRUM, *flags.NRG, *flags.LIMITS])
        refuse(self.given, self.over.keys() & {*swept, *self.options}, "is also swept by --over. Give it in one place")

    @abc.abstractmethod
    def title(self, result: Solved) -> str:
        """What was solved, in a line or two."""

    @abc.abstractmethod
    def record(self, result: Solved) -> dict[str, object]:
        """The same, for JSON."""

    @abc.abstractmethod
    def reach(self, result: Solved) -> tuple[float, float]:
        """How far from 0 the peaks of the spectrum lie, and how far their tails go beyond."""

    @abc.abstractmethod
    def orbitals(self, result: Solved) -> dict[str, Expression]:
        """What has a spectrum, by the name of its columns."""
