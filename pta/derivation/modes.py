"""The modes of a solved problem, against which each operator that is asked for is checked."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from opalg import Expression, InputError
from opalg.expression import collect
from opalg.labels import FREE, INTEGER, SPIN, Label
from opalg.printing import TEXT
from opalg.products import match
from opalg.substitution import unroll
from opalg.terms import Mode, Word
from opalg.values import Parameters, Slot

_SPINS: list[Label] = [(SPIN, "", 0), (SPIN, "", 1)]


class Operand(NamedTuple):
    """An operator in the problem's own labels, and the values of each range that was written out to get there."""

    operator: Expression
    ranges: dict[str, list[Label]]

    @property
    def sizes(self) -> dict[str, int]:
        return {over: len(labels) for over, labels in self.ranges.items()}


class Modes:
    """The modes of some expressions, in which any index over spins is written out already."""

    def __init__(self, expressions: Iterable[Expression]) -> None:
        expressions = list(expressions)
        self.slots = Parameters(expressions).mode_slots
        self._known = sorted({mode for x in expressions for term in x.term_map for mode in term.modes()})
        self._operands: dict[tuple, Operand] = {}

    def general(self, mode: Mode) -> Mode:
        """The mode with an index at each position where the problem has one."""
        name, labels, fermion = mode
        ranges = (self.slots[name, len(labels), n].ranges for n in range(len(labels)))
        opened = ((FREE, min(over), f"\0mode{n}") if over else labels[n] for n, over in enumerate(ranges))
        return name, tuple(opened), fermion

    @functools.cached_property
    def kinds(self) -> list[Mode]:
        """Every mode, in general form."""
        return sorted(set(map(self.general, self._known)))

    def operand(self, operator: Expression, sizes: Mapping[str, int], spin_ranges: Collection[str]) -> Operand:
        """A mode that the problem lacks would look like one that is never filled, so it is an error."""
        key = (operator, *sizes.items())
        if key not in self._operands:
            if len(self._operands) >= 256:
                self._operands.clear()
            self._operands[key] = self._operand(operator, sizes, spin_ranges)
        return self._operands[key]

    def _operand(self, operator: Expression, sizes: Mapping[str, int], spin_ranges: Collection[str]) -> Operand:
        ranges: dict[str, list[Label]] = dict.fromkeys(spin_ranges, _SPINS)
        for mode in (mode for term in operator.term_map for mode in term.modes()):
            for label, slot in zip(mode[1], self._slots(mode), strict=True):
                if label[0] >= FREE and label[1] not in slot.ranges:
                    ranges.setdefault(label[1], self._values(mode, label[1], slot, sizes))
        for over, labels in sorted(ranges.items()):
            operator = unroll(operator, over, labels)

        def word(old: Word) -> Word:
            return tuple(self._mode(m, sizes) for m in old[0]), tuple(self._mode(m, sizes) for m in old[1])

        terms = operator.term_map.items()
        raw = ((t._replace(word=word(t.word), averages=tuple(map(word, t.averages))), c) for t, c in terms)
        return Operand(collect(raw, operator.summed_names), ranges)

    def _unknown(self, mode: Mode) -> InputError:
        alike = [other for other in self._known if other[0] == mode[0]] or self._known
        # Summed indices have no names, so their ranges stand in.
        shown = [(m[0], tuple((FREE, "", x[1]) if x[0] > FREE else x for x in m[1]), m[2]) for m in (mode, *alike[:1])]
        text, *example = (TEXT.mode(m, False) for m in shown)
        hint = f" One of its modes is {example[0]}." if example else ""
        return InputError(f"{text} is not a mode of H. Check its name and labels.{hint}")

    def _slots(self, mode: Mode) -> list[Slot]:
        if not any(other[0] == mode[0] and len(other[1]) == len(mode[1]) for other in self._known):
            raise self._unknown(mode)
        return [self.slots[mode[0], len(mode[1]), n] for n in range(len(mode[1]))]

    def _values(self, mode: Mode, over: str, slot: Slot, sizes: Mapping[str, int]) -> list[Label]:
        """What an index stands for at a position where the problem has only constants."""
        if slot.ranges:
            raise InputError(
                f"{TEXT.name(mode[0])} has an index over {over!r} where H has one over {min(slot.ranges)!r}. "
                "Declare them with the same over=."
            )
        if not slot.spin:
            return [(INTEGER, "", n) for n in range(sizes.get(over, max(0, *slot.integers) + 1))]
        if any(over in other.ranges for other in self.slots.values()):
            raise self._unknown(mode)
        return _SPINS

    def _mode(self, mode: Mode, sizes: Mapping[str, int]) -> Mode:
        labels = []
        for label, slot in zip(mode[1], self._slots(mode), strict=True):
            for over in slot.ranges if label[0] < FREE else ():
                if label[0] == SPIN and sizes[over] != 2:
                    raise self._unknown(mode)
                label = (INTEGER, "", label[2])  # H may leave the spin open, and then UP is its first value
                if not 0 <= label[2] < sizes[over]:
                    raise InputError(
                        f"The label {label[2]} lies outside the range {over!r}, which is 0 to {sizes[over] - 1}."
                    )
            labels.append(label)
        own = (mode[0], tuple(labels), mode[2])
        if all(match(own, other) is None for other in self._known):
            raise self._unknown(mode)
        return own
