"""Swaps of two spins or two orbitals' numbers, in operators and tensors alike, that leave H as it is written.

Such a swap turns one entry of I or P into another, whatever the values, and that is quicker than to derive both.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

from opalg import Expression
from opalg.core import FREE, NO_WORD, Factor, Renaming, Term, Word, relabel, rename_word

from .averages import Averages, Stored
from .families import Family

Pair = tuple[int, int]  # a row and a column


class _Swap:
    """`images` has the position and the sign of what each family without an index becomes."""

    def __init__(self, labels: Renaming, images: Mapping[int, tuple[int, int]], averages: Averages) -> None:
        self.labels, self.images, self._averages = labels, images, averages
        self._factors: dict[Factor, tuple[int, Factor]] = {}

    def _factor(self, factor: Factor) -> tuple[int, Factor]:
        image = factor.at(tuple([self.labels.get(label, label) for label in factor.labels]))
        found = self._averages.relabelled(image, self.labels) if isinstance(factor.internal, Stored) else (1, image)
        return self._factors.setdefault(factor, found)

    def pair(self, pair: Pair) -> Pair:
        return self.images[pair[0]][0], self.images[pair[1]][0]

    def entry(self, pair: Pair, scalar: Expression) -> Expression:
        """The image of a result of `as_tensors`. Its terms are not put back in order, as only code is made of them."""
        terms, both = {}, self.images[pair[0]][1] * self.images[pair[1]][1]
        for term, c in scalar.term_map.items():
            sign, factors = both, []
            for factor in term.tensors:
                own, image = self._factors.get(factor) or self._factor(factor)
                sign *= own
                factors.append(image)
            terms[Term(NO_WORD, tuple(factors), (), (), term.sums)] = c if sign > 0 else -c
        return Expression.wrap(terms)


class Swaps:
    """Those of neighbouring labels, from which the others follow. They serve the `families` without an index."""

    def __init__(self, H: Expression, families: Sequence[Family], averages: Averages) -> None:
        plain = {f: family.operator for f, family in enumerate(families) if not family.indices}
        known = {sign * x: (f, sign) for f, x in plain.items() for sign in (1, -1)}
        constants = {label for x in plain.values() for mode in x.modes() for label in mode.labels if label.kind < FREE}
        self._plain, self._averages, self._swaps = plain.keys() | set(), averages, list[_Swap]()
        for a, b in itertools.pairwise(sorted(constants)):
            labels = {a: b, b: a}
            images = {f: image for f, x in plain.items() if (image := known.get(relabel(x, labels)))}
            if a.kind == b.kind and len(images) == len(plain) and relabel(H, labels) == H:
                self._swaps.append(_Swap(labels, images, averages))

    def _steps(self, first: Pair) -> Iterator[tuple[_Swap, Pair]]:
        """Each swap and pair that lead on to a new pair."""
        pairs = [first] if self._plain.issuperset(first) else []
        for pair in pairs:
            for swap in self._swaps:
                if swap.pair(pair) not in pairs:
                    pairs.append(swap.pair(pair))
                    yield swap, pair

    def pairs(self, pairs: Sequence[Pair]) -> list[Pair]:
        """The first of each set of these pairs that turn into each other."""
        seen, first = set[Pair](), []
        for pair in pairs:
            if pair not in seen:
                first.append(pair)
                seen.update(swap.pair(other) for swap, other in self._steps(pair))
        return first

    def images(self, first: Pair, scalar: Expression) -> dict[Pair, Expression]:
        """The other entries that this one turns into."""
        entries = {first: scalar}
        for swap, pair in self._steps(first):
            entries[swap.pair(pair)] = swap.entry(pair, entries[pair])
        del entries[first]
        return entries

    def with_images(self, patterns: Mapping[Word, int]) -> dict[Word, int]:
        """These averages and those that they turn into, each with the number that the first has."""
        found, waiting = dict(patterns), list(patterns)
        for pattern in waiting:
            for swap in self._swaps:
                if (image := self._averages.pattern(rename_word(pattern, swap.labels))) not in found:
                    found[image] = found[pattern]
                    waiting.append(image)
        return found
