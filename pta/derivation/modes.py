"""The modes of a solved problem, against which each operator that is asked for is checked."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from opalg import Expression, InputError
from opalg.core import FREE, INTEGER, SPIN, TEXT, Label, Mode, match, scratch, to_label, unroll
from opalg.numeric import Parameters, Position, Slot

from .remembered import remembered

_SPINS: list[Label] = [Label(SPIN, "", 0), Label(SPIN, "", 1)]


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
        self._known = sorted({mode.home for x in expressions for mode in x.modes()})
        self._ranks = {(mode.name, len(mode.labels)) for mode in self._known}
        self._operands: dict[tuple, Operand] = {}

    @remembered
    def general(self, mode: Mode) -> Mode:
        """The mode with an index at each position where the problem has one."""
        ranges = [min(slot.ranges, default="") for slot in self._slots(mode)]
        pairs = zip(scratch("mode", ranges), mode.labels, strict=True)
        return mode.at(tuple(to_label(index) if index.over else label for index, label in pairs))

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
        ties = (sorted(pair) for term in operator.term_map for pair in term.deltas)
        ranges |= {b.over: _SPINS for a, b in ties if a.kind == SPIN and b.kind == FREE and b.over not in sizes}
        for mode in operator.modes():
            for label, slot in zip(mode.labels, self._slots(mode), strict=True):
                if label.kind >= FREE and label.over not in slot.ranges:
                    ranges.setdefault(label.over, self._values(mode, label.over, slot, sizes))
        for over, labels in sorted(ranges.items()):
            operator = unroll(operator, over, labels)
        return Operand(operator.with_terms(lambda term: term.with_modes(lambda mode: self._mode(mode, sizes))), ranges)

    def _unknown(self, mode: Mode) -> InputError:
        alike = [other for other in self._known if other.name == mode.name] or self._known
        # Summed indices have no names, so their ranges stand in.
        shown = [
            m.at(tuple(Label(FREE, "", x.over) if x.kind > FREE else x for x in m.labels)) for m in (mode, *alike[:1])
        ]
        text, *example = (TEXT.mode(m, False) for m in shown)
        hint = f" One of its modes is {example[0]}." if example else ""
        return InputError(f"{text} is not a mode of H. Check its name and labels.{hint}")

    def _slots(self, mode: Mode) -> list[Slot]:
        if (mode.name, len(mode.labels)) not in self._ranks:
            raise self._unknown(mode)
        return [self.slots[Position(mode.name, len(mode.labels), n)] for n in range(len(mode.labels))]

    def _values(self, mode: Mode, over: str, slot: Slot, sizes: Mapping[str, int]) -> list[Label]:
        """What an index stands for at a position where the problem has only constants."""
        if slot.ranges:
            raise InputError(
                f"{TEXT.name(mode.name)} has an index over {over!r} where H has one over {min(slot.ranges)!r}. "
                "Declare them with the same over=."
            )
        if not slot.spin:
            return [Label(INTEGER, "", n) for n in range(sizes.get(over, max(0, *slot.integers) + 1))]
        if any(over in other.ranges for other in self.slots.values()):
            raise self._unknown(mode)
        return _SPINS

    def _mode(self, mode: Mode, sizes: Mapping[str, int]) -> Mode:
        labels = []
        for label, slot in zip(mode.labels, self._slots(mode), strict=True):
            for over in slot.ranges if label.kind < FREE else ():
                if label.kind == SPIN and sizes[over] != 2:
                    raise self._unknown(mode)
                label = Label(INTEGER, "", label.key)  # H may leave the spin open, and then UP is its first value
                if not 0 <= label.key < sizes[over]:
                    raise InputError(
                        f"The label {label.key} lies outside the range {over!r}, which is 0 to {sizes[over] - 1}."
                    )
            labels.append(label)
        own = mode.at(tuple(labels))
        if all(match(own.home, other) is None for other in self._known):
            raise self._unknown(mode)
        return own
