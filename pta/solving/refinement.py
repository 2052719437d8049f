"""Refining a discretisation, such as a bath's levels or a grid of k-points, until what is watched stops changing."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceError

Found = TypeVar("Found")


class Ladder(abc.ABC, Generic[Found]):
    """Which sizes to try, and how to judge what was `found` on them. `obstacle` says why it went no further."""

    fewest = 1  # results with which a failure on a finer size is no error
    failures = 3  # a coarse size at low T may have no stable solution, though a finer one has

    def __init__(self, first: int, accuracy: float) -> None:
        self.first, self.accuracy, self.obstacle = first, accuracy, ""
        self.sizes: list[int] = []
        self.found: list[Found] = []
        self.watched: list[Array] = []

    @property
    def last(self) -> Found | None:
        return self.found[-1] if self.found else None

    def change(self, a: int = -1, b: int = -2) -> float:
        """The largest difference between what was watched on two sizes."""
        return float(np.abs(self.watched[a] - self.watched[b]).max(initial=0))

    @property
    def error(self) -> float:
        """Where the error falls exponentially in the size, the last change is that of the coarser one, and a bound."""
        return self.change() if len(self.found) > 1 else math.inf

    def add(self, size: int, found: Found, watched: Array) -> None:
        self.sizes.append(size)
        self.found.append(found)
        self.watched.append(watched)

    def gives_up(self, failures: list[ConvergenceError]) -> bool:
        return len(failures) >= self.failures

    @abc.abstractmethod
    def after(self, size: int) -> int | None:
        """The next size to try, or None to stop."""


def refine(ladder: Ladder[Found], solve: Callable[[int], tuple[Found, Array]]) -> Found:
    """The last result of `solve(size)`, which also returns the numbers to watch."""
    size: int | None = ladder.first
    failures: list[ConvergenceError] = []
    while size and not ladder.gives_up(failures):
        try:
            ladder.add(size, *solve(size))
        except ConvergenceError as failure:
            failures.append(failure)
        size = ladder.after(size)
    if failures and len(ladder.found) < ladder.fewest:
        raise failures[-1]
    if size:
        ladder.obstacle = "the iteration does not converge on finer baths"
    return ladder.found[-1]
