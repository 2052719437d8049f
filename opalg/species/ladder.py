"""What fermions and bosons share: a b† = ± b† a + δ(a, b), and so Wick's theorem for operators."""

from __future__ import annotations

import functools

from ..core import Deltas, Letter, Modes, Species, Summand, Word, check_terms, match

_Way = tuple[int, Deltas, Modes, Modes]  # the sign, the deltas, and the creators and annihilators that are left


class Ladder(Species):
    """Its one instance is a global of its module, under `name` in capitals."""

    ladder = True

    def __repr__(self) -> str:
        return self.name.upper()

    def __reduce__(self) -> str:
        return repr(self)

    def letters(self, creates: bool) -> list[Letter]:
        return [Letter(self, "†" if creates else "")]

    def product(self, left: Word, right: Word) -> list[Summand]:
        return [
            (sign, deltas, tuple.__new__(Word, (left.creators + creators, right.annihilators + annihilators)))
            for sign, deltas, creators, annihilators in _reorderings(left.annihilators, right.creators, self.odd)
        ]

    def adjoint(self, word: Word) -> Word:
        return Word(word.annihilators, word.creators)


@functools.lru_cache(maxsize=2**14)
def _reorderings(annihilators: Modes, creators: Modes, odd: bool) -> list[_Way]:
    """Each way to move annihilators through the creators on their right. The one with no contraction is first."""
    ways: list[_Way] = [(1, (), creators, ())]
    for a in annihilators:
        passed, contracted = [], []
        for sign, deltas, left, gone in ways:
            for j, b in enumerate(left):
                if (more := match(a, b)) is not None:
                    contracted.append((sign, deltas + more, left[:j] + left[j + 1 :], gone))
                sign = -sign if odd else sign
            passed.append((sign, deltas, left, (*gone, a)))
        ways = passed + contracted
        check_terms(len(ways))
    return ways
