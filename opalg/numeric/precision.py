"""Numbers that keep their digits.

A product of sums of tensors is always expanded, so (ε₀ - ε₁)⁴ becomes five terms that nearly cancel. `evaluate` finds
such entries and works them out again with more digits. Generated code cannot, so `check_digits` guards its callers.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from ..core import NO_WORD, RATIONAL, Coefficient, Formula, Polynomial, Term, Word, relabel, rename_word, sorted_word
from ..core.coefficients import entry_of, may_cancel, symbols_of, to_coefficient
from ..core.labels import FREE, SUMMED, Index, Label, dimension, scratch, to_label
from ..errors import InputError
from .codegen import scalar_module
from .contraction import intermediate_entries, subscripts, view
from .source import Module
from .values import Parameters, Sizes, Values, check_memory

_DIGITS = 120  # of a coefficient: enough for a seventh power of the smallest difference between two floats
_CANCELS = 1e-4  # an entry this much smaller than its terms has fewer than 12 digits left
_MOST_PRODUCTS = 1_000_000  # with more digits, which take some seconds
_TOLERATED = 1e-9  # the error of generated code, relative to the largest coefficient of the operator
_MOST_PERMUTED = 4  # summed indices of one word


def _run(scalar: Polynomial, axes: Sequence[Index], values: Values, sizes: Sizes) -> np.ndarray:
    with np.errstate(all="ignore"):
        return Module(scalar_module(scalar, axes, explain=False)).evaluate(values, sizes)


def _not_finite(what: object) -> InputError:
    return InputError(f"{what} is NaN or infinite at these values. Change them, or rescale it.")


def _precise(value: Coefficient, values: Values) -> Formula:
    """A coefficient as a sympy number with many digits."""
    import sympy

    numbers = {}
    for symbol in symbols_of(value):
        name, position = entry_of(symbol)
        z = complex(np.asarray(values[name])[position])
        numbers[symbol] = sympy.Float(z.real, _DIGITS) + sympy.I * sympy.Float(z.imag, _DIGITS)
    try:
        number = (sympy.S.One * (sympy.S.One * value).xreplace(numbers)).evalf(_DIGITS)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"The coefficient {value} is not defined at these values. Change them.") from None
    if number.is_finite is False or number is sympy.nan:
        raise _not_finite(value)
    if not all(part.is_Number for part in number.as_real_imag()):
        raise InputError(f"numpy cannot evaluate the coefficient {value}. Use a symbol for it, and give its value.")
    return number


def _rounded(value: Coefficient, values: Values) -> Coefficient:
    if not may_cancel(value):
        return value
    if not np.isfinite(number := complex(_precise(value, values))):
        raise _not_finite(value)
    return to_coefficient(number)


def _bound(scalar: Polynomial, axes: Sequence[Index], values: Values, sizes: Sizes) -> np.ndarray:
    """The sum of the sizes of the terms."""
    sizes_of = {term: abs(c) for term, c in scalar.term_map.items()}
    used = {f.name for term in sizes_of for f in term.tensors}
    magnitudes = {name: abs(value) if name in used else value for name, value in values.items()}
    return abs(_run(Polynomial.build(sizes_of), axes, magnitudes, sizes))


def _entries(
    scalar: Polynomial, where: dict[Label, np.ndarray], count: int, values: Values, sizes: Sizes
) -> np.ndarray:
    """The entries at which the free indices have the values in `where`, with digits enough for every product."""
    import mpmath

    context = mpmath.mp.clone()
    context.dps = _DIGITS + 17 * max(len(term.tensors) for term in scalar.term_map)
    lift, entry, total = np.frompyfunc(context.convert, 1, 1), Label(FREE, "", ""), np.zeros(count, object)
    for term, value in scalar.term_map.items():
        present = np.ones(count, int)
        for a, b in term.deltas:
            present *= where.get(a, a.key) == where.get(b, b.key)
        arrays = [present.astype(object)]
        inputs: list[tuple[Label, ...]] = [(entry,)]
        for name, labels, conjugate in ((f.name, f.labels, f.conjugate) for f in term.tensors):
            dummies = [label for label in dict.fromkeys(labels) if label.kind == SUMMED]
            rows, *grids = np.ix_(range(count), *(range(sizes[label.over]) for label in dummies))
            positions = dict(zip(dummies, grids, strict=True)) | {x: at[rows] for x, at in where.items()}
            array = np.asarray(values[name])[tuple(positions.get(label, label.key) for label in labels)]
            array = np.broadcast_to(array, np.broadcast(rows, *grids).shape)
            arrays.append(lift(array.conj() if conjugate else array))
            inputs.append((entry, *dummies))
        unused = math.prod(sizes[label.over] for label in set(term.dummies()) - set(term.labels()))
        if type(value) in RATIONAL:
            number = context.mpf(value.numerator) / value.denominator
        else:
            number = context.mpc(*(context.mpf(str(part)) for part in _precise(value, values).as_real_imag()))
        total += np.einsum(subscripts(inputs, (entry,)).strip('"'), *arrays) * (number * unused)
    return total.astype(complex)


def evaluate(
    scalar: Polynomial, axes: Sequence[Index], values: Values, sizes: Sizes, max_memory: float = math.inf
) -> np.ndarray:
    """A scalar as an array with these axes, for values that have been checked."""
    steps = sum(intermediate_entries([view("", f.labels).axes for f in t.tensors], sizes) for t in scalar.term_map)
    needed = 32 * math.prod(sizes[index.over] for index in axes) + 16 * steps
    check_memory(needed, max_memory, "This array", "Fix or sum some of its indices, or use smaller ranges")
    rounded = Polynomial.build({term: _rounded(c, values) for term, c in scalar.term_map.items()})
    if not np.isfinite(array := _run(rounded, axes, values, sizes)).all():
        raise _not_finite(scalar)
    if len(rounded.term_map) < 2:
        return array
    bound = _bound(rounded, axes, values, sizes)
    if not (count := int((lost := abs(array) < _CANCELS * bound).sum())):
        return array
    if count * sum(math.prod(sizes[over] for over in term.sums) for term in scalar.term_map) <= _MOST_PRODUCTS:
        where = dict(zip(map(to_label, axes), np.nonzero(lost) if axes else (), strict=True))
        found = _entries(scalar, where, count, values, sizes)
        found[abs(found) < 10.0 ** (5 - _DIGITS) * bound[lost]] = 0
        array[lost] = found if np.iscomplexobj(array) else found.real
    elif (error := np.finfo(float).eps * bound.max()) > _TOLERATED * abs(array).max():
        warnings.warn(
            f"The terms of {scalar} cancel, so its values are good only to about {error:.0e}. Subtract any common "
            "offset from the values, or give differences as tensors of their own.",
            RuntimeWarning,
            stacklevel=3,
        )
    return array


def _openings(term: Term, symmetrise: bool) -> Iterator[tuple[Word, tuple[Index, ...], Term, Fraction]]:
    """The ways to give free names to the summed indices of a term's word, as word, names, scalar and weight."""
    inside = sorted({x for x in term.word.labels() if x.kind == SUMMED and not dimension(x.over)})
    axes = scratch("word", (label.over for label in inside))
    orders = itertools.permutations(inside) if symmetrise and len(inside) <= _MOST_PERMUTED else [inside]
    ways = []
    for order in (order for order in orders if [x.over for x in order] == [x.over for x in inside]):
        # A delta between each such index and a free one exposes it as an axis.
        ties = dict(zip(order, map(to_label, axes), strict=True))
        sign, word = sorted_word(rename_word(term.word, ties))
        ways.append((word, sign, term._replace(word=NO_WORD, deltas=(*term.deltas, *ties.items()))))
    best = [way for way in ways if way[0] == min(ways)[0]]
    for word, sign, scalar in best:
        yield word, axes, scalar, Fraction(sign, len(best))


def by_word(expression: Polynomial) -> list[tuple[Word, tuple[Index, ...], Polynomial]]:
    """The expression as a sum of words, each summed over some axes with the whole scalar that multiplies it.

    In Σ (ε_i - ε_j)² n_i n_j the terms ε_i² and ε_j² have merged. They are parted again, so that they can cancel.
    """
    symmetrise = any(len(term.tensors) > 1 for term in expression.term_map)
    groups: dict[tuple[Word, tuple[Index, ...]], list] = {}
    for term, coefficient in expression.term_map.items():
        for word, axes, scalar, weight in _openings(term, symmetrise):
            groups.setdefault((word, axes), []).append((scalar, coefficient if weight == 1 else coefficient * weight))
    return [(word, axes, Polynomial.collect(raw)) for (word, axes), raw in groups.items()]


def _is_delicate(expression: Polynomial) -> bool:
    terms = expression.term_map
    return any(may_cancel(c) or (len(term.tensors) > 1 and len(terms) > 1) for term, c in terms.items())


def check_digits(expressions: Iterable[Polynomial], values: Values, sizes: Sizes) -> None:
    """Refuse values at which generated code would get a coefficient of one of these operators wrong."""
    for expression in filter(_is_delicate, expressions):
        scalars = [(x, x.free_indices) for _, _, x in by_word(expression) if _has_numbers(x)]
        if any(_is_delicate(scalar) for scalar, _ in scalars):
            _check_scalars(scalars, *Parameters([expression]).bind(values, sizes))


def _has_numbers(scalar: Polynomial) -> bool:
    return not any(term.averages or any(label.offset for label in term.labels()) for term in scalar.term_map)


def _check_scalars(scalars: list[tuple[Polynomial, tuple[Index, ...]]], values: Values, sizes: Sizes) -> None:
    largest = None
    for scalar, axes in (pair for pair in scalars if _is_delicate(pair[0])):
        right = evaluate(scalar, axes, values, sizes)
        if (error := abs(_run(scalar, axes, values, sizes) - right).max()) <= _TOLERATED * abs(right).max():
            continue
        largest = largest or max(abs(evaluate(*pair, values, sizes)).max() for pair in scalars) or 1.0
        if not error <= _TOLERATED * largest:
            shown = relabel(scalar, {to_label(x): Label(FREE, x.over, f"i{n}") for n, x in enumerate(axes, 1)})
            raise InputError(
                f"The coefficient {shown} loses its digits at these values: in floating point it is off by "
                f"{error:.1e}, where it is at most {abs(right).max():.3g}. Subtract any common offset from the "
                "values, or give this coefficient as a tensor of its own."
            )
