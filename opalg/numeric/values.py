"""Checking the numbers given for an expression's parameters, and finding the sizes of its ranges."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core import HERMITIAN, PLAIN, Factor, Formula, Mode, Polynomial, Species, is_sympy, transposed
from ..core.coefficients import entry_of, symbols_of
from ..core.labels import FREE, INTEGER, SPIN, Label, dimension, to_label
from ..core.quotients import unmarked
from ..errors import InputError, LimitError, nearest

Given = Mapping[Any, Any]  # a name, a sympy symbol or a tensor → a number or an array
Values = dict[str, Any]
Sizes = dict[str, int]
_ROUND_OFF = 1e-12  # how far an array may be from real or symmetric, relative to its largest entry


def check_memory(needed: float, max_memory: float, what: str, fix: str) -> None:
    """Refuse work whose estimate, in bytes, is above the limit."""
    if not (isinstance(max_memory, numbers.Real) and max_memory > 0):
        raise InputError(f"max_memory must be a positive number of bytes, such as 16e9, not {max_memory!r}.")
    if needed > max_memory:
        gigabytes = f"{needed / 10**9:.3g}" if needed < 1e300 else "more than 1e291"
        raise LimitError(
            f"{what} needs about {gigabytes} GB, above the limit of {max_memory / 1e9:.3g} GB. "
            f"{fix}, or raise max_memory (in bytes)."
        )


@dataclass
class Slot:
    """What has been written at one position in the brackets of one operator or tensor."""

    ranges: set[str] = field(default_factory=set)
    integers: set[int] = field(default_factory=set)
    spin: bool = False

    def add(self, label: Label) -> None:
        if label.kind == SPIN:
            self.spin = True
        elif label.kind == INTEGER:
            self.integers.add(label.key)
        else:
            self.ranges.add(label.over)


class Kind(NamedTuple):
    """How a parameter was declared."""

    rank: int
    real: bool
    symmetry: int


class Position(NamedTuple):
    """Position `n` in the brackets of an operator with `rank` labels."""

    name: str
    rank: int
    n: int


class Parameters:
    """The tensors, symbols and ranges of some expressions, ready to be matched with values."""

    def __init__(self, expressions: Iterable[Polynomial]) -> None:
        self.kinds: dict[str, Kind] = {}
        self.tensor_slots: dict[tuple[str, int], Slot] = {}
        self.mode_slots: dict[Position, Slot] = {}
        self.ranges: set[str] = set()
        self._symbols: dict[str, Formula] = {}
        self._bounded: set[tuple[str, int]] = set()
        modes, others = list[Mode](), set[Label]()
        for expression in expressions:
            for term, coefficient in expression.term_map.items():
                for symbol in map(unmarked, symbols_of(coefficient)):
                    name, position = entry_of(symbol)
                    self._declare(Factor(name, (), tuple(map(to_label, position)), real=bool(symbol.is_real)))
                    if not position and self._symbols.setdefault(symbol.name, symbol) != symbol:
                        raise InputError(
                            f"Two sympy symbols are named {symbol.name!r}, with different assumptions. "
                            "Use one symbol, or give each its own name."
                        )
                for factor in term.tensors:
                    self._declare(factor)
                modes += term.modes()
                if term.deltas:
                    self._bounded.update((b.over, a.key) for a, b in term.deltas if a.kind < FREE)
                if term.deltas or term.tensors:
                    others.update(*term.deltas, *[factor.labels for factor in term.tensors])
                self.ranges.update(term.sums)
        families: dict[str, Species] = {}
        for name, labels, kind in dict.fromkeys(modes):
            if not kind.ladder and families.setdefault(name, kind.family) is not kind.family:
                raise InputError(f"Two spins are named {name!r}, with different sizes. Give each its own name.")
            others.update(labels)
            for n, label in enumerate(labels):
                self.mode_slots.setdefault(Position(name, len(labels), n), Slot()).add(label)
        self.ranges.update(label.over for label in others if label.kind == FREE)
        for (owner, *_), slot in [*self.mode_slots.items(), *self.tensor_slots.items()]:
            if slot.spin and slot.integers:
                raise InputError(f"{owner} has both spins and integers at one position. Use one kind of label there.")
        for (name, _, _), slot in self.mode_slots.items():
            if len(slot.ranges) > 1:
                raise InputError(
                    f"{name} has indices over different ranges, {sorted(slot.ranges)}, at one position. "
                    "Declare them with the same over=, or give the modes different names."
                )
            self._bounded.update((over, n) for over in slot.ranges for n in slot.integers)
        slots = [*self.mode_slots.values(), *self.tensor_slots.values()]
        self.spin_ranges = {over for slot in slots if slot.spin for over in slot.ranges}

    def _declare(self, factor: Factor) -> None:
        name, kind = factor.name, Kind(len(factor.labels), factor.real, factor.symmetry)
        if self.kinds.setdefault(name, kind) != kind:
            raise InputError(
                f"Two parameters are named {name!r}, with different numbers of labels or different declarations. "
                "Give each its own name."
            )
        for n, label in enumerate(factor.labels):
            self.tensor_slots.setdefault((name, n), Slot()).add(label)

    def bind(self, values: Given, sizes: Mapping[str, int]) -> tuple[Values, Sizes]:
        """Checked copies of the values, as arrays by name, and the size of every range."""
        given = by_name(values)
        known = self._given_sizes(sizes)
        arrays = {}
        for name, (rank, real, symmetry) in sorted(self.kinds.items()):
            if name not in given:
                near = nearest(name, set(given) - set(self.kinds))
                hint = f" A value is given for {near!r}. Did you mean {name!r}?" if near else ""
                raise InputError(f"No value is given for {name!r}.{hint} The parameters are {sorted(self.kinds)}.")
            array = _array(name, given[name], real)
            self._check_shape(name, array, rank, known)
            _check_symmetry(name, array, symmetry)
            if name in self._symbols:
                _check_assumptions(self._symbols[name], array.item())
            arrays[name] = array[()]
        if missing := sorted(self.ranges - set(known)):
            raise InputError(f"No value fixes the size of the range {missing[0]!r}. Give sizes={{{missing[0]!r}: n}}.")
        for over, n in sorted(self._bounded):
            if not 0 <= n < known[over][0]:
                raise InputError(f"The label {n} lies outside the range {over!r}, which is 0 to {known[over][0] - 1}.")
        return arrays, {over: size for over, (size, _) in known.items()}

    def _given_sizes(self, sizes: Mapping[str, int]) -> dict[str, tuple[int, str]]:
        if not isinstance(sizes, Mapping):
            raise InputError(f'sizes maps the names of ranges to their sizes, as in {{"bath": 3}}, not {sizes!r}.')
        known = dict.fromkeys(self.spin_ranges, (2, "it holds spins"))
        # On an infinite lattice every number is per site. A cluster has been written out before it gets here.
        known |= {over: (1, "it is an infinite lattice") for over in self.ranges if dimension(over)}
        for over, size in sizes.items():
            if not isinstance(size, numbers.Integral) or size < 1 or known.get(over, (size,))[0] != size:
                raise InputError(f"The size of {over!r} is {size!r}. Give a whole number, at least 1, and 2 for spins.")
            known[over] = (int(size), "sizes says so")
        return known

    def _check_shape(self, name: str, array: np.ndarray, rank: int, known: dict[str, tuple[int, str]]) -> None:
        slots = [self.tensor_slots[name, n] for n in range(rank)]
        axes = ["2" if slot.spin else f"N_{min(slot.ranges)}" if slot.ranges else "any" for slot in slots]
        wanted = f"shape ({', '.join(axes)}{',' * (rank == 1)}), with axes as indexed" if rank else "one number"
        problem = f"{name!r} has shape {array.shape}, but must have {wanted}" if rank else f"{name!r} must be {wanted}"
        if array.ndim != rank or 0 in array.shape:
            raise InputError(f"{problem}." if rank else f"{problem}, but has shape {array.shape}.")
        for slot, length in zip(slots, array.shape, strict=True):
            if slot.spin and length != 2:
                raise InputError(f"{problem}. A spin axis has two entries, UP first.")
            for n in slot.integers:
                if not 0 <= n < length:
                    raise InputError(f"{name!r} has shape {array.shape}, which has no entry for the label {n}.")
            for over in sorted(slot.ranges):
                size, reason = known.setdefault(over, (length, f"{name!r} has shape {array.shape}"))
                if size != length:
                    raise InputError(f"{problem}. N_{over} is {size}, because {reason}.")


def by_name(values: Given) -> Values:
    """`values` with each symbol or tensor among its keys replaced by its name, and sparse matrices made dense."""
    if not isinstance(values, Mapping):
        raise InputError(f'values maps parameters to numbers, as in {{"U": 2.0}}, but is a {type(values).__name__}.')
    named = {}
    for key, value in values.items():
        name = key
        if is_sympy(key) and (key.is_Symbol or type(key).__name__ == "IndexedBase"):
            name = key.name
        elif isinstance(key, Polynomial) and len(key.term_map) == 1:
            ((term, coefficient),) = key.term_map.items()
            if coefficient == 1 and len(term.tensors) == 1 and not (any(True for _ in term.labels()) or term.degree):
                name = term.tensors[0].name
        if not isinstance(name, str):
            raise InputError(f"A key of values is {key!r}. Use a name, a sympy symbol, or a tensor without labels.")
        if name in named:
            raise InputError(f"{name!r} is given twice in values. Give it once.")
        named[name] = value.toarray() if hasattr(value, "toarray") else value
    return named


def _array(name: str, value: object, real: bool) -> np.ndarray:
    try:
        array = np.array(value)
        if array.dtype.kind in "US" or value is None:
            raise TypeError
        if array.dtype.kind not in "iuf":
            array = array.astype(complex)
    except (TypeError, ValueError):
        raise InputError(f"The value of {name!r} is not a number or a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"The value of {name!r} holds NaN or infinity. Give finite numbers.")
    if array.dtype.kind == "c" and array.imag.any():
        if not real:
            return array
        if abs(array.imag).max() > _ROUND_OFF * abs(array).max():
            raise InputError(f"{name!r} was declared real, but its value is complex. Declare it without real=True.")
    return np.array(array.real, dtype=float)


def _check_assumptions(symbol: Formula, value: complex) -> None:
    """sympy has already used them, as in sqrt(x²) = x for a positive x."""
    import sympy

    declared = symbol.assumptions0
    if declared in (_assumptions(), _assumptions(real=True)):
        return
    number = sympy.Rational(value.real) + sympy.I * sympy.Rational(value.imag)
    # Zero passes, since it is the limit of the values that are allowed.
    wrong = [fact for fact, holds in declared.items() if holds and value and getattr(number, f"is_{fact}") is False]
    if wrong:
        raise InputError(
            f"{symbol.name!r} was declared {min(wrong, key=lambda fact: (len(fact), fact))}, but its value is {value}. "
            "Correct the value or the declaration."
        )


@functools.cache
def _assumptions(**declared: bool) -> dict[str, bool]:
    import sympy

    return sympy.Symbol("x", **declared).assumptions0


def _check_symmetry(name: str, array: np.ndarray, symmetry: int) -> None:
    if symmetry != PLAIN:
        mirror = array.transpose(transposed(tuple(range(array.ndim))))
        mirror = mirror.conj() if symmetry == HERMITIAN else mirror
        if mirror.shape != array.shape or abs(array - mirror).max() > _ROUND_OFF * abs(array).max():
            kind = "Hermitian" if symmetry == HERMITIAN else "symmetric"
            raise InputError(
                f"{name!r} was declared {kind}, but its value is not. Correct the value or the declaration."
            )
