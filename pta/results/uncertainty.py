"""An estimate of an average's error, and what it comes from."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from opalg import Expression, InputError, LimitError

from ..arrays import Array
from ..errors import ClosureError, ConvergenceError


class Uncertainty(float):
    """A number, which says in `compared_with` where it comes from."""

    compared_with = ""

    def __repr__(self) -> str:
        return f"{self:.2g} (compared with {self.compared_with})"


class Uncertainties(np.ndarray):
    """An array of the same."""

    compared_with = ""


class Measured(float):
    """A number with its estimated `error`, which says in `method` how it was found."""

    error, method = 0.0, ""

    @classmethod
    def of(cls, value: float, error: float, method: str) -> Measured:
        found = cls(value)
        found.error, found.method = float(error), method
        return found

    def __repr__(self) -> str:
        return f"{self:.8g} ± {self.error:.1g}"


class Thermodynamics(NamedTuple):
    free_energy: Measured
    entropy: Measured


class Averaged(Protocol):
    def average(self, operator: Expression) -> Array: ...


class Difference(NamedTuple):
    """`share` of the distance between the averages of two results. Several add as squares."""

    share: float
    first: Averaged
    second: Averaged


class Reference(NamedTuple):
    """Something better. `find` does the work, and is `quick` if that takes at most a few seconds."""

    kind: str
    text: str
    quick: bool
    find: Callable[[], list[Difference]]


class Estimator:
    """Uses the first of the `references` that can be found, and keeps it for further averages."""

    def __init__(self, references: Callable[[], Iterable[Reference]]) -> None:
        self._references, self._found = references, dict[str | None, tuple[str, list[Difference]]]()

    @property
    def quick(self) -> bool:
        return next((reference.quick for reference in self._references()), False)

    def _first(self, kind: str | None) -> tuple[str, list[Difference]]:
        failures = []
        for reference in (x for x in self._references() if kind in (None, x.kind)):
            try:
                return reference.text, reference.find()
            except (ClosureError, ConvergenceError, LimitError) as error:
                failures.append(f"Comparing with {reference.text} failed: {error}")
        reason = failures[0] if failures else "It is too large to diagonalise, or has no theory with a memory."
        raise InputError(f"There is nothing better to compare this result with, so its error is unknown. {reason}")

    def __call__(self, operator: Expression, kind: str | None) -> Uncertainty | Uncertainties:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the doubts of a solve for comparison are not those of the result
            if kind not in self._found:
                self._found[kind] = self._first(kind)
            text, differences = self._found[kind]
            parts = [share * abs(a.average(operator) - b.average(operator)) for share, a, b in differences]
        size = np.linalg.norm(parts, axis=0)
        found = size.view(Uncertainties) if size.ndim else Uncertainty(size)
        found.compared_with = text
        return found
