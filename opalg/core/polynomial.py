"""A sum of canonical terms with exact coefficients, and its arithmetic."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import TypeVar

from ..errors import InputError
from .coefficients import RATIONAL, Coefficient, conjugate, is_short, plus, reciprocal, tidy, times, to_coefficient
from .labels import FREE, SUMMED, Index, Label, Renaming, to_label
from .printing import TEXT
from .products import Terms, accumulate, check_terms, multiply
from .quotients import absorbed, marked_in, settled
from .terms import ONE, Form, Term, canonical, conjugated, renamed, resorted
from .words import Mode, Word, adjoint

P = TypeVar("P", bound="Polynomial")
Names = tuple[Index, ...]
_FEW = 64  # terms to copy, or factors of a power to multiply, at next to no cost
_SHORT_PRODUCT = 8  # factors of a term whose square is quick to bring into order


class Polynomial:
    """What the rest of opalg needs of an `Expression`. A method's result has the class of its object."""

    __array_ufunc__ = None  # a numpy scalar on the left defers to us
    summed_names: Names = ()  # what the user called the summed indices; for display only
    _summands: tuple[Polynomial, Polynomial] | None = None  # of a sum that has not been worked out yet

    @functools.cached_property
    def term_map(self) -> Terms:
        """Each term's coefficient. A long sum is added up only here, so that `sum` copies no terms on its way."""
        parts, first = [], self
        while summands := first._summands:  # noqa: SLF001
            first, last = summands
            parts.append(last)
        self.term_map = self.total([first, *reversed(parts)]).term_map if parts else {}
        self._summands = None
        return self.term_map

    @classmethod
    def wrap(cls: type[P], terms: Terms, names: Names = ()) -> P:
        """The sum of canonical terms with tidy coefficients, none of which is zero."""
        result = cls.__new__(cls)
        result.term_map, result.summed_names = terms, names
        return result

    @classmethod
    def build(cls: type[P], terms: Terms, names: Names = ()) -> P:
        """The sum of canonical terms, whose coefficients need not be tidy."""
        kept, symbolic = terms.copy(), False  # a copy need not hash the terms again
        for term, coefficient in terms.items():
            if type(coefficient) is int:
                if not coefficient:
                    del kept[term]
            elif type(coefficient) is not Fraction or coefficient.denominator == 1:
                kept[term] = coefficient = tidy(coefficient)
                if type(coefficient) not in RATIONAL:
                    symbolic = True
                elif not coefficient:
                    del kept[term]
        return cls.wrap(settled(kept) if symbolic else kept, names)

    @classmethod
    def collect(cls: type[P], raw: Iterable[tuple[Term, Coefficient]], names: Names = (), form: Form = canonical) -> P:
        """The sum of terms that need not be canonical."""
        terms: Terms = {}
        for term, coefficient in raw:
            accumulate(terms, term, coefficient, form)
        return cls.build(terms, names)

    @classmethod
    def total(cls: type[P], parts: Iterable[Polynomial]) -> P:
        """The sum of many, in a time that is linear in their terms."""
        terms: Terms = {}
        names: Names = ()
        repeated: dict[Term, list[Coefficient]] = {}
        for part in parts:
            names = merged(names, part.summed_names)
            if not terms:
                terms = part.term_map.copy()
                continue
            for term, coefficient in part.term_map.items():
                count, earlier = len(terms), terms.setdefault(term, coefficient)
                if len(terms) == count:
                    repeated.setdefault(term, [earlier]).append(coefficient)
        for term, coefficients in repeated.items():
            terms[term] = coefficient = tidy(plus(*coefficients))
            if coefficient == 0:
                del terms[term]
        return cls.wrap(settled(terms), names)

    @classmethod
    def of(cls: type[P], value: object) -> P:
        """An expression as it is, or a scalar, a word or a term as an expression."""
        if isinstance(value, Term | Word):
            return cls.collect([(value if isinstance(value, Term) else Term(value), 1)])
        if (result := cls._operand(value)) is None:
            if hasattr(value, "minus"):
                raise InputError("A whole spin is no operator. Take its x, y, z, plus or minus, or a.dot(b).")
            raise InputError(f"Expected an opalg expression or a scalar, but got the {type(value).__name__} {value!r}.")
        return result

    @classmethod
    def _operand(cls: type[P], value: object) -> P | None:
        if isinstance(value, Polynomial):
            return value if isinstance(value, cls) else cls.wrap(value.term_map, value.summed_names)
        coefficient = to_coefficient(value)
        return None if coefficient is None else cls.build({ONE: coefficient})

    def __reduce__(self) -> tuple[Callable, tuple]:
        return self.wrap, (self.term_map, self.summed_names)

    def __add__(self: P, other: object) -> P:
        if (addend := self._operand(other)) is None:
            return NotImplemented
        for long, short in ((self, addend), (addend, self)):
            if long._summands or len(long.term_map) > _FEW:  # noqa: SLF001
                result = self.wrap({}, merged(self.summed_names, addend.summed_names))
                del result.term_map
                result._summands = long, self.wrap(short.term_map)  # noqa: SLF001
                return result
        return self.total((self, addend))

    __radd__ = __add__

    def __neg__(self: P) -> P:
        return self.wrap({term: -coefficient for term, coefficient in self.term_map.items()}, self.summed_names)

    def __pos__(self: P) -> P:
        return self

    def __sub__(self: P, other: object) -> P:
        return NotImplemented if (operand := self._operand(other)) is None else self + -operand

    def __rsub__(self: P, other: object) -> P:
        return (-self).__add__(other)

    def __mul__(self: P, other: object) -> P:
        if isinstance(other, Polynomial):
            return self.bracket(other, 0)
        if (factor := to_coefficient(other)) is None:
            return NotImplemented
        if type(factor) is int and factor in (1, -1):
            return self.wrap(self.term_map, self.summed_names) if factor > 0 else -self
        return self.build({term: times(c, factor) for term, c in self.term_map.items()}, self.summed_names)

    __rmul__ = __mul__  # only scalars arrive from the left

    def bracket(self: P, other: Polynomial, sign: int) -> P:
        """self other + sign · other self."""
        return self.build(multiply(self.term_map, other.term_map, sign), merged(self.summed_names, other.summed_names))

    def __truediv__(self: P, other: object) -> P:
        if type(other) is int and other:
            return self * Fraction(1, other)
        if (divisor := self._operand(other)) is None:
            return NotImplemented
        if (scalar := absorbed(divisor.term_map)).keys() != {ONE}:
            raise InputError(
                f"Cannot divide by {divisor}. Divide by a nonzero number, a sympy expression, or tensors that have no "
                "label. For an array, declare a tensor for its inverse."
            )
        # Powers of tensors were expanded as they were typed, and would cancel.
        return self * reciprocal(scalar[ONE].factor() if marked_in(scalar[ONE]) else scalar[ONE])

    def __rtruediv__(self: P, other: object) -> P:
        return NotImplemented if (numerator := self._operand(other)) is None else numerator / self

    def __pow__(self: P, power: int) -> P:
        if isinstance(power, numbers.Integral) and power < 0 and absorbed(self.term_map).keys() == {ONE}:
            return (1 / self) ** -power
        if not isinstance(power, numbers.Integral) or power < 0:
            raise InputError(f"A power of an expression must be a whole number, at least 0, not {power!r}.")
        # Squaring is quick only while the squares stay small, as those of a number operator do.
        result, square, left = self.of(1), self, int(power)
        while power > _FEW and left and _is_small(square) and _is_small(result):
            result, square, left = result * square if left % 2 else result, square * square, left // 2
        if left:
            result = self.of(1)
            for done in range(power):
                # The factors to come each make at least as many terms, and a long power counts them all.
                check_terms((power - done) * len(result.term_map) if power > _FEW else 0)
                result *= self
        return result

    def __eq__(self, other: object) -> bool:
        try:
            operand = Polynomial._operand(other)
        except InputError:  # NaN equals nothing
            return False
        if operand is None:
            return NotImplemented
        ours, theirs = self.term_map, operand.term_map
        return ours == theirs or (
            ours.keys() == theirs.keys() and all(c == theirs[t] or tidy(c - theirs[t]) == 0 for t, c in ours.items())
        )

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        terms = frozenset(self.term_map)  # a sympy coefficient has no unique form, so it stays out of the hash
        if len(terms) < 2 and terms <= {ONE}:  # a scalar hashes as the number or symbol that it equals
            value = self.term_map.get(ONE, 0)
            if type(value) in RATIONAL or value.is_Symbol:
                return hash(value)
        return hash(terms)

    def __bool__(self) -> bool:
        return bool(self.term_map)

    def __repr__(self) -> str:
        return TEXT.expression(self.term_map, self.summed_names)

    @property
    def free_indices(self) -> tuple[Index, ...]:
        """The indices that are not summed, sorted by name. Arrays over them have their axes in this order."""
        found = {label for term in self.term_map for label in term.labels() if label.kind == FREE}
        found = {label.base for label in found}
        return tuple(label.value for label in sorted(found, key=lambda label: (label.key, label.over)))

    def dag(self: P) -> P:
        """The adjoint, which also conjugates coefficients, tensors and averages.

        >>> from opalg import fermions, tensors
        >>> (c, d), V = fermions("c d"), tensors("V")
        >>> (V * c.dag() * d).dag()
        V* d† c
        """
        raw = ((conjugated(term, adjoint(term.word)), conjugate(c)) for term, c in self.term_map.items())
        return self.collect(raw, self.summed_names, resorted)

    def modes(self) -> Iterator[Mode]:
        return (mode for term in self.term_map for mode in term.modes())

    def where(self: P, wanted: Callable[[Term], object]) -> P:
        """The sum of the wanted terms."""
        return self.wrap({term: c for term, c in self.term_map.items() if wanted(term)}, self.summed_names)

    def with_terms(self: P, change: Callable[[Term], Term]) -> P:
        """Each term changed into one that need not be canonical."""
        return self.collect(((change(term), c) for term, c in self.term_map.items()), self.summed_names)


def _is_small(x: Polynomial) -> bool:
    terms = x.term_map
    lengths = (term.degree + len(term.tensors) + len(term.averages) + len(term.sums) for term in terms)
    return len(terms) <= _FEW and max(lengths, default=0) <= _SHORT_PRODUCT and all(map(is_short, terms.values()))


def merged(first: Names, second: Names) -> Names:
    return first if not second or first == second else tuple(dict.fromkeys(first + second))


def relabel(x: P, rename: Renaming) -> P:
    """Replace free or constant labels, all at once."""
    return x if all(old == new for old, new in rename.items()) else x.with_terms(lambda term: renamed(term, rename))


def summed(x: P, *over: Index) -> P:
    """`Sum` without its checks."""
    if not over:
        return x
    labels, ranges = [to_label(index) for index in over], tuple(index.over for index in over)

    def closed(term: Term) -> Term:
        rename = {label: Label(SUMMED, label.over, n) for n, label in enumerate(labels, len(term.sums))}
        return renamed(term, rename)._replace(sums=term.sums + ranges)

    names = merged(x.summed_names, tuple(index for index in over if not index.scratch))
    return x.collect(((closed(term), c) for term, c in x.term_map.items()), names)
