"""Fermions: {c_a, c†_b} = δ_ab."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from ..core import Deltas, Mode, Summand, Word, check_terms, match
from ..declarations import annihilators
from .ladder import Ladder

if TYPE_CHECKING:
    from numpy import ndarray


class Fermion(Ladder):
    name, odd = "fermion", True

    def weyl(self, word: Word, sign: int) -> list[Summand]:
        """The orthogonal products are the antisymmetrised ones, such as n - 1/2. Each contraction gives ±1/2."""
        ways: list[tuple[int, Deltas, Word]] = [(1, (), word)]
        for i in reversed(range(len(word.creators))):
            for divisor, deltas, (made, removed) in ways[:]:
                for j, mode in enumerate(removed):
                    if (more := match(made[i], mode)) is not None:
                        swaps = len(made) - i + len(removed) - j
                        left = Word(made[:i] + made[i + 1 :], removed[:j] + removed[j + 1 :])
                        ways.append((2 * sign * (-1) ** swaps * divisor, deltas + more, left))
            check_terms(len(ways))
        return [(Fraction(1, divisor) if divisor != 1 else 1, deltas, left) for divisor, deltas, left in ways]

    def norm(self, word: Word) -> Fraction:
        return Fraction(1, 2**word.degree)

    def levels(self, cutoff: int | None) -> int:
        return 2

    def act(self, mode: Mode, creates: bool, level: ndarray) -> tuple[int, ndarray]:
        return (1, 1 - level) if creates else (-1, level)


FERMION = Fermion()


def fermions(names: str | Iterable[str]) -> Any:
    """Declare fermion annihilators: {c[a], c[b].dag()} = δ_ab. All fermions anticommute, whatever their names.

    A label is an index, a spin, an integer or a text, and a mode may have any number of them.

    >>> c, d = fermions("c d")
    >>> c[2] * c[1] + c[1] * c[2], c * d + d * c
    (0, 0)
    """
    return annihilators(names, FERMION)
