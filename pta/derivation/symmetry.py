"""What the structure of H implies: conserved charges, independent blocks and real averages."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from opalg import Expression, InputError, commutator
from opalg.core import FREE, TEXT, Label, Mode, Word, relabel
from opalg.core.coefficients import is_real
from opalg.numeric import Position

from .elimination import Echelon
from .families import Family
from .modes import Modes
from .remembered import remembered


def all_real(expressions: Iterable[Expression]) -> bool:
    return all(
        is_real(coefficient) and all(factor.real for factor in term.tensors)
        for expression in expressions
        for term, coefficient in expression.term_map.items()
    )


def _by_key(key: Mode, _: object) -> Mode:
    return key  # not a lambda, which could not be pickled


class Symmetry:
    """The charges that H conserves, each a weighted count of the modes of each species and constant label."""

    def __init__(self, H: Expression, basis: Sequence[Expression]) -> None:
        self.real = all_real([H, *basis])
        self.modes = Modes([H, *basis])
        # Where an index occurs, the values at that position are not told apart.
        self._open = {key: bool(slot.ranges) for key, slot in self.modes.slots.items()}
        self._changes = Echelon(_by_key)
        self._H, self._terms = H, list(H.term_map.items())
        self._holding: dict[tuple[Mode, bool], list[int]] = {}  # the terms of H that create or remove each kind of mode
        seen = set()
        for n, term in enumerate(H.term_map):
            keys = tuple([(self._key(mode), creates) for mode, creates in term.word.operators()])
            for key in keys:
                self._holding.setdefault(key, []).append(n)
            if keys not in seen or term.word.spins:  # all operators of a spin have one key
                seen.add(keys)
                self._changes.add(self._count(term.word))

    @remembered
    def commutator(self, operator: Expression) -> Expression:
        """[operator, H], from only those terms of H that can contract with it."""
        factors = (factor for term in operator.term_map for factor in term.word.operators())
        keys = {(self._key(mode), creates != mode.species.ladder) for mode, creates in factors}  # a spin meets itself
        own = sorted({n for key in keys for n in self._holding.get(key, ())})
        return commutator(operator, Expression.wrap(dict(map(self._terms.__getitem__, own)), self._H.summed_names))

    @remembered
    def _key(self, mode: Mode) -> Mode:
        """What a mode is counted as."""
        name, labels, _ = mode
        is_open = [self._open.get(Position(name, len(labels), n), x.kind >= FREE) for n, x in enumerate(labels)]
        if any(label.kind >= FREE and not free for label, free in zip(labels, is_open, strict=True)):
            raise InputError(
                f"An index labels {TEXT.name(name)} where H and the basis use only constants, so its values "
                "are not known. Write out each spin or integer."
            )
        labels = tuple(Label(FREE, "", "") if o else x for x, o in zip(labels, is_open, strict=True))
        return mode.home.at(labels)

    def _count(self, word: Word) -> dict[Mode, int]:
        count: dict[Mode, int] = {}
        for mode, creates in word.operators():
            key = self._key(mode)
            count[key] = count.get(key, 0) + getattr(mode.species, "step", 1 if creates else -1)
        return {key: net for key, net in count.items() if net}

    @remembered
    def charge(self, word: Word) -> frozenset:
        """The word's net creators, modulo what the terms of H change. It is empty if the word changes no charge."""
        return frozenset(self._changes.reduce(self._count(word)).items())

    @remembered
    def charges(self, operator: Expression) -> set[frozenset]:
        return {self.charge(term.word) for term in operator.term_map}

    def blocks(self, families: Sequence[Family]) -> list[list[int]]:
        """The positions of the families, in groups that share no charge and so are orthogonal in any thermal state."""
        groups: list[tuple[set[frozenset], list[int]]] = []
        for n, family in enumerate(families):
            charges, members = self.charges(family.operator), [n]
            for group in [group for group in groups if group[0] & charges]:
                groups.remove(group)
                charges, members = charges | group[0], members + group[1]
            groups.append((charges, sorted(members)))
        return sorted(members for _, members in groups)


def aligned(block: list[Family], earlier: Iterable[list[Family]]) -> list[Family]:
    """`block` with the order and signs of an earlier block that a swap of two labels turns into it.

    If the values share that symmetry, the two blocks then have equal matrices, and one is solved for both.
    """
    candidates = [other for other in earlier if len(other) == len(block)]
    if not candidates:
        return block
    members = {(sign * f.at(order), f.closed) for f in block for order in f.orders() for sign in (1, -1)}
    for other in candidates:
        constants = {x for f in block + other for term in f.operator.term_map for x in term.labels() if x.kind < FREE}
        for a, b in itertools.combinations(sorted(constants), 2):
            images = []
            for family in other:
                image = Family(relabel(family.operator, {a: b, b: a}), family.indices, family.closed)
                if (image.at(image.standard_indices()), image.closed) not in members:
                    break
                images.append(image)
            else:
                return images
    return block
