"""Where an iteration begins."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from numpy.typing import ArrayLike

from opalg import InputError
from opalg.numeric import Sizes, Values

from ..arrays import Averages


@dataclass(frozen=True, eq=False)
class Start:
    """The `averages` to begin with, and the `values` and `sizes` at which they were found, if those are known.

    `secants` are the last steps of the iteration that found them, and tell the next one its slow modes at once. It
    uses them, and takes whole steps, if the start is `near`: if it solves nearly the same equations. With
    `needs_floor`, the start is known to have an indefinite I, so no solution without a floor is sought.
    """

    averages: Mapping[str, ArrayLike]
    values: Values = field(default_factory=dict)
    sizes: Sizes = field(default_factory=dict)
    secants: Averages | None = None
    near: bool = False
    needs_floor: bool = False

    def by_names(self, names: Collection[str]) -> dict[str, ArrayLike]:
        """Its averages for some of these names. An order's cell adds a last label to each mode, on either side."""
        for own, other in ((str, str), (_in_one_cell, str), (str, _in_one_cell)):
            known = {other(name): x for name, x in self.averages.items()}
            if found := {name: known[own(name)] for name in names if own(name) in known}:
                return found
        return {}


def _in_one_cell(name: str) -> str:
    return re.sub(r",\d+\]", "]", name)


class Solved(Protocol):
    @property
    def start(self) -> Start: ...


StartLike = Solved | Start | Mapping[str, ArrayLike]


def as_start(given: StartLike | None) -> Start | None:
    if given is None or isinstance(given, Start):
        return given
    if isinstance(given, Mapping):
        return Start(given)
    if not isinstance(start := getattr(given, "start", None), Start):
        raise InputError(f"start must be a solution, a result or its averages, not a {type(given).__name__}.")
    return start
