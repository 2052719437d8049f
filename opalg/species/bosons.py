"""Bosons: [b_a, b†_c] = δ_ac."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..core import Mode, Summand, Word
from ..declarations import annihilators
from ..errors import InputError
from .ladder import Ladder

if TYPE_CHECKING:
    from numpy import ndarray


class Boson(Ladder):
    name = "boson"

    def weyl(self, word: Word, sign: int = 1) -> list[Summand]:
        """A boson has no state of infinite temperature. The vacuum stands in for it, so normal order serves."""
        return [(1, (), word)]

    def norm(self, word: Word) -> int:
        return 1

    def levels(self, cutoff: int | None) -> int:
        if not isinstance(cutoff, numbers.Integral) or cutoff < 1:
            raise InputError("A boson has infinitely many states. Give cutoff=, the most quanta that one may hold.")
        return int(cutoff) + 1

    def act(self, mode: Mode, creates: bool, level: ndarray) -> tuple[int, ndarray]:
        return 1 if creates else -1, (level + creates) ** 0.5


BOSON = Boson()


def bosons(names: str | Iterable[str]) -> Any:
    """Declare boson annihilators: [b[a], b[c].dag()] = δ_ac. They commute with fermions.

    >>> b = bosons("b")
    >>> b * b.dag()
    1 + b† b
    """
    return annihilators(names, BOSON)
