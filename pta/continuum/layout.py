"""Where baths sit in a Hamiltonian: which entries of its tensors, and which modes, each density stands for."""

from __future__ import annotations

import copy
import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from opalg import UP, Expression, InputError, Spin
from opalg.core import FREE, INTEGER, SPIN, Label, Labels, Term, unroll
from opalg.numeric import Parameters, Sizes, Values

from ..arrays import Real
from ..baths.densities import Bath, Discrete
from ..baths.grids import Levels


class Key(NamedTuple):
    """A tensor's entry or a mode, with None for the label of the level."""

    name: str
    labels: tuple[Label | None, ...]


class Port(NamedTuple):
    """The names of the two tensors that one bath fills, and the range of its levels."""

    energies: str
    couplings: str
    over: str


def find_port(H: Expression, name: str, energies: str, couplings: str) -> Port:
    """The levels' range is the first of the energies' that the other end of a coupling lacks."""
    parameters = Parameters([H])
    for tensor in (energies, couplings):
        if tensor not in parameters.kinds:
            raise InputError(
                f"The bath {name!r} fills {tensor!r}, which is not in H. H has {sorted(parameters.kinds)}."
            )

    def terms(tensor: str) -> list[Term]:
        return [term for term in H.term_map if any(factor.name == tensor for factor in term.tensors)]

    def ranges(tensor: str) -> list[str]:
        return [
            x for n in range(parameters.kinds[tensor].rank) for x in sorted(parameters.tensor_slots[tensor, n].ranges)
        ]

    for over in ranges(energies):
        diagonal = all(has_range(mode.labels, [over]) for term in terms(energies) for mode in term.modes())
        joins = any(not has_range(mode.labels, [over]) for term in terms(couplings) for mode in term.modes())
        if diagonal and joins and ranges(energies).count(over) == ranges(couplings).count(over) == 1:
            return Port(energies, couplings, over)
    raise InputError(
        f"The bath {name!r} needs terms such as Sum({energies}[k] c†[k] c[k], k) and Sum({couplings}[k] c†[k] d, k) in "
        "H, with one index k over its levels. Give the tensors in the order (energies, couplings)."
    )


def has_range(labels: Labels, ranges: Collection[str]) -> bool:
    """Whether one of the labels is an index over one of the ranges."""
    return any(label.kind >= FREE and label.over in ranges for label in labels)


@dataclass(frozen=True)
class Channel:
    """One set of levels: the entries and modes that H ties to the same level, as pairing ties c_k↑ to c_k↓."""

    bath: Bath
    spin: Spin
    over: str
    energies: tuple[Key, ...]
    couplings: tuple[Key, ...]
    modes: tuple[Key, ...]

    def own_levels(self) -> Levels:
        """The levels of a discrete bath."""
        assert isinstance(self.bath, Discrete)
        return self.bath.energies[:, self.spin.value], self.bath.couplings[:, self.spin.value]


def _key(name: str, labels: Labels, ranges: Collection[str]) -> Key:
    return Key(name, tuple(None if has_range((label,), ranges) else label for label in labels))


def _place(key: Key) -> tuple[Any, ...]:
    return tuple(slice(None) if label is None else label.key for label in key.labels)


@functools.lru_cache(maxsize=64)
def _written_out(H: Expression, sizes: tuple[tuple[str, int], ...]) -> Expression:
    for over, size in sizes:
        H = unroll(H, over, [Label(INTEGER, "", n) for n in range(size)])
    return H


def _tied(H: Expression, ports: Collection[Port]) -> Iterator[tuple[str, set[Key], set[Key]]]:
    """The range, entries and modes of each group that meets at one level index in some terms of H."""
    filled, ranges = {name for port in ports for name in port[:2]}, {port.over for port in ports}
    groups: list[tuple[str, set[Key], set[Key]]] = []
    for term in H.term_map:
        for level in (label for label in term.dummies() if label.over in ranges):
            entries = {_key(x.name, x.labels, ranges) for x in term.tensors if x.name in filled and level in x.labels}
            modes = {_key(x.name, x.labels, ranges) for x in term.modes() if level in x.labels}
            met = [group for group in groups if group[1] & entries or group[2] & modes]
            groups = [group for group in groups if group not in met]
            groups.append((level.over, entries.union(*(g[1] for g in met)), modes.union(*(g[2] for g in met))))
    yield from sorted((group for group in groups if group[1]), key=lambda group: min(map(str, group[1])))


class Layout:
    """The values of a model, with its baths left open.

    `channels` are those whose levels the solver chooses, which run over `ranges`. A discrete bath with a range of its
    own is just values. `H` has the sums over all other ranges written out, if there is a bath.
    """

    def __init__(
        self, H: Expression, parameters: Parameters, ports: Mapping[str, Port], values: Values, sizes: Mapping[str, int]
    ) -> None:
        self._parameters, self.ports = parameters, ports
        self.level_ranges = {port.over for port in ports.values()}
        self._given = {name: value for name, value in values.items() if name not in ports}
        ports = {name: port for name, port in ports.items() if name in values}
        over = {port.over for port in ports.values()}
        self.sizes = self._other_sizes(sizes, over)
        densities = {port.energies: self._densities(name, port, values[name]) for name, port in ports.items()}
        self._filled = [name for port in ports.values() for name in port[:2]]
        others = sorted(Parameters([H]).ranges - over) if ports else []
        self.H = _written_out(H, tuple((x, self._size_of(x)) for x in others))
        channels = [self._channel(densities, *group) for group in _tied(self.H, ports.values())]
        self.ranges = {channel.over for channel in channels if not isinstance(channel.bath, Discrete)}
        self.channels = [channel for channel in channels if channel.over in self.ranges]
        self._all = channels
        for channel in self._discrete:
            self.sizes[channel.over] = max(self.sizes.get(channel.over, 0), len(channel.own_levels()[0]))
        self.discrete_levels = max((self.sizes[channel.over] for channel in self._discrete), default=None)

    @property
    def _discrete(self) -> list[Channel]:
        return [channel for channel in self._all if channel.over not in self.ranges]

    def _slots(self, name: str) -> list[Any]:
        return [self._parameters.tensor_slots[name, n] for n in range(self._parameters.kinds[name].rank)]

    def _other_sizes(self, given: Mapping[str, int], levels: Collection[str]) -> Sizes:
        if not isinstance(given, Mapping) or any(over in levels for over in given):
            raise InputError(
                'sizes maps ranges other than a bath\'s to numbers, as in {"sites": 3}. A bath has levels=.'
            )
        sizes = dict.fromkeys(self._parameters.spin_ranges, 2) | dict(given)
        for name in self._given.keys() & self._parameters.kinds.keys():
            if len(shape := _shape(self._given[name])) == len(slots := self._slots(name)):
                found = {over: n for slot, n in zip(slots, shape, strict=True) for over in slot.ranges}
                sizes = {over: n for over, n in found.items() if over not in levels} | sizes
        return sizes

    def _size_of(self, over: str) -> int:
        if over not in self.sizes:
            raise InputError(f"No value fixes the size of the range {over!r}. Give sizes={{{over!r}: n}}.")
        return self.sizes[over]

    def _length(self, slot: Any, sizes: Mapping[str, int]) -> int | None:
        if slot.ranges:
            return sizes.get(min(slot.ranges))
        return 2 if slot.spin else max(slot.integers) + 1

    def _densities(self, name: str, port: Port, value: Any) -> tuple[Any, list[int]]:
        """The baths as an array, and the axes of the energies that it runs over: those of spins come last."""
        baths, slots = np.array(value, dtype=object), self._slots(port.energies)
        if not baths.size or not all(isinstance(bath, Bath) for bath in baths.flat):
            raise InputError(f"{name} must be a bath, such as pta.baths.Flat(0.2, 2.0), or a list of them: {value!r}.")
        axes = [n for n, slot in enumerate(slots) if port.over not in slot.ranges]
        if baths.ndim > len(axes):
            raise InputError(
                f"{name} is a list of baths, but {port.energies} has no label for it to run over. Give one bath. If "
                "its levels couple to several orbitals, put a factor for each beside the coupling in H."
            )
        if baths.ndim < len(axes):
            axes.sort(key=lambda n: slots[n].spin or bool(slots[n].ranges & self._parameters.spin_ranges))
        for n, count in zip(axes, baths.shape, strict=False):
            for over in slots[n].ranges:
                self.sizes.setdefault(over, count)
            if count != (wanted := self._length(slots[n], self.sizes)):
                raise InputError(
                    f"{name} lists {count} baths, but {port.energies} needs {wanted}. Give one, or {wanted}."
                )
        return baths, axes[: baths.ndim]

    @staticmethod
    def _channel(densities: Mapping[str, Any], over: str, entries: set[Key], modes: set[Key]) -> Channel:
        energies = tuple(sorted((key for key in entries if key.name in densities), key=str))
        baths = [densities[key.name][0][tuple(_place(key)[n] for n in densities[key.name][1])] for key in energies]
        names = " and ".join(sorted({key.name for key in entries}))
        if not baths:
            raise InputError(f"{names} couples to bath modes that have no energy in H. Add their term.")
        if any(bath != baths[0] for bath in baths):
            raise InputError(
                f"H ties the levels of different baths together, through {names}. Give those the same density, or "
                "give each its own energies, couplings and modes."
            )
        spins = {Spin(label.key) for key in entries | modes for label in key.labels if label and label.kind == SPIN}
        if len(spins) != 1 and baths[0].polarised:
            raise InputError(
                f"{baths[0]!r} differs by spin, but H gives both spins the same levels. Label {names} with UP and "
                "DOWN, or give a bath that is the same for both."
            )
        couplings = tuple(sorted(entries.difference(energies), key=str))
        spin = spins.pop() if len(spins) == 1 else UP
        return Channel(baths[0], spin, over, energies, couplings, tuple(sorted(modes, key=str)))

    def with_baths(self, baths: Mapping[int, Bath]) -> Layout:
        """The same layout, with other baths in these channels."""
        other = copy.copy(self)
        other.channels = [replace(x, bath=baths.get(c, x.bath)) for c, x in enumerate(self.channels)]
        return other

    def opened(self) -> Layout:
        """The same layout, in which the solver also chooses the levels of the discrete baths."""
        other = copy.copy(self)
        other.ranges = {channel.over for channel in self._all}
        other.channels = self._all
        return other

    def channel_of(self, name: str, labels: Sequence[int | None]) -> int | None:
        """The channel of the mode with these labels: numbers, and None for the level."""
        modes = ((c, *key) for c, channel in enumerate(self.channels) for key in channel.modes)
        return next((c for c, own, marks in modes if own == name and _numbers(marks) == tuple(labels)), None)

    def holds_levels(self, operator: Expression) -> bool:
        """Whether the operator holds a mode of a continuous bath."""
        return any(has_range(mode.labels, self.ranges) for mode in operator.modes())

    def numbers_level(self, operator: Expression) -> bool:
        """Whether the operator names a level of a continuous bath by its number."""
        known, own = self._parameters.mode_slots, Parameters([operator]).mode_slots if self.ranges else {}
        return any(slot.integers and key in known and known[key].ranges & self.ranges for key, slot in own.items())

    def level_indices(self, indices: Sequence[Any]) -> list[int]:
        """The places of those indices that run over the levels of a continuous bath."""
        return [n for n, index in enumerate(indices) if index.over in self.ranges]

    def sizes_at(self, levels: int) -> Sizes:
        """The size of every range, with this many levels in each continuous bath."""
        return self.sizes | dict.fromkeys(self.ranges, levels)

    def fill(self, levels: Sequence[Levels]) -> tuple[Values, Sizes]:
        """Values and sizes for these levels of the channels. A shorter channel ends in decoupled levels."""
        sizes = self.sizes_at(max((len(energies) for energies, _ in levels), default=0))
        values = {name: self._spread(name, value, sizes) for name, value in self._given.items()}
        for name in self._filled:
            values[name] = np.zeros([self._length(slot, sizes) or 0 for slot in self._slots(name)])
        own = [channel.own_levels() for channel in self._discrete]
        for channel, parts in zip(self.channels + self._discrete, [*levels, *own], strict=True):
            for keys, part in zip((channel.energies, channel.couplings), parts, strict=True):
                for key in keys:
                    values[key.name][_place(key)][: len(part)] = part
        return values, sizes

    def levels_in(self, values: Values) -> list[Levels]:
        """The inverse of `fill`."""

        def read(key: Key) -> Real:
            return np.asarray(values[key.name])[_place(key)].real

        pairs = ((channel.energies[0], channel.couplings[:1]) for channel in self.channels)
        return [(read(energy), read(coupling[0]) if coupling else 0 * read(energy)) for energy, coupling in pairs]

    def _spread(self, name: str, value: Any, sizes: Sizes) -> Any:
        """One number stands for all entries of a vector, and a value without an axis of levels for all levels."""
        slots = self._slots(name) if name in self._parameters.kinds else []
        shape, wanted = _shape(value), [self._length(slot, sizes) for slot in slots]
        axes = [n for n, slot in enumerate(slots) if slot.ranges & self.level_ranges]
        if len(shape) == len(slots) and any(slot.ranges & self.ranges for slot in slots):
            raise InputError(
                f"{name!r} has a value for each level, but the solver chooses the levels of a continuous bath. "
                "Leave that axis out, which gives every level the same value."
            )
        if None in wanted or not slots:
            return value
        if shape == () and (axes or len(slots) == 1):
            return np.full([n or 0 for n in wanted], value)
        if len(axes) == 1 and len(shape) == len(slots) - 1:
            return np.repeat(np.expand_dims(value, axes[0]), wanted[axes[0]] or 0, axes[0])
        return value


def _numbers(labels: Sequence[Any]) -> tuple[int | None, ...]:
    return tuple(label and label.key for label in labels)


def _shape(value: Any) -> tuple[int, ...]:
    return np.array(value, dtype=object).shape  # a ragged list is refused later, with the other bad values
