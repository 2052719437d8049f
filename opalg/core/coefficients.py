"""Exact scalar coefficients: int or Fraction where possible, else a sympy expression, in the form that was typed.

sympy is slow to import and to compute with, so it is touched only once a coefficient needs it.
"""

from __future__ import annotations

import cmath
import functools
import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from ..errors import InputError
from .formulas import Formula, by_symbols, expanded, is_polynomial, shortened, symbols_in

Rational = int | Fraction
# A Rational or a Formula. They are told apart by `type`, which is quick, but which mypy cannot follow.
Coefficient = Any
RATIONAL = (int, Fraction)
_SHORT_BITS = 1000  # of a number that is quick to square
_SMOOTH = math.factorial(100) ** 4  # has the small factors of a number that someone typed


def is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Expr)


def to_coefficient(value: Coefficient) -> Coefficient | None:
    """The exact form of a Python, numpy or sympy scalar, or None for anything else."""
    if type(value) in RATIONAL:
        return value
    if is_sympy(value):
        return _from_sympy(value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, numbers.Complex):
        return None
    if isinstance(value, numbers.Rational):
        return tidy(Fraction(int(value.numerator), int(value.denominator)))
    number = complex(value)
    if not cmath.isfinite(number):
        raise InputError(f"A coefficient is {value}. Coefficients must be finite.")
    return exact_sum([number])


def exact_sum(numbers: Sequence[complex]) -> Coefficient:
    """The tidy sum of finite floats, complex numbers and integers, without rounding."""
    return from_ratios(_ratio([x.real for x in numbers]), _ratio([x.imag for x in numbers]))


def from_ratios(real: tuple[int, int], imaginary: tuple[int, int]) -> Coefficient:
    """The tidy number with these two parts, each a numerator and a denominator in lowest terms."""
    if not imaginary[0]:
        return real[0] if real[1] == 1 else Fraction(*real)
    import sympy

    # sympy's usual constructors would take most of `from_openfermion`'s time.
    rational = getattr(sympy.Rational, "from_coprime_ints", sympy.Rational)
    b = sympy.I if imaginary == (1, 1) else sympy.Mul._from_args((rational(*imaginary), sympy.I), True)  # noqa: SLF001
    return sympy.Add._from_args((rational(*real), b), True) if real[0] else b  # noqa: SLF001


def _ratio(numbers: Sequence[float]) -> tuple[int, int]:
    """The sum in lowest terms. Each denominator is a power of two, so the largest is a common one."""
    above, below = numbers[0].as_integer_ratio()
    if len(numbers) == 1:
        return above, below
    for number in numbers[1:]:
        p, q = number.as_integer_ratio()
        above, below = (above * (q // below) + p, q) if q > below else (above + p * (below // q), below)
    common = math.gcd(above, below)
    return above // common, below // common


def plus(*values: Coefficient) -> Coefficient:
    """The sum. Polynomials are added here: sympy's first sum spends 40 ms on imports, more than most algebra takes."""
    formulas = [x for x in values if type(x) not in RATIONAL]
    if not (formulas and all(map(is_polynomial, formulas))):
        return sum(values[1:], values[0])
    import sympy

    numbers: dict[Formula, Formula] = {}
    for summand in (x for value in values for x in sympy.Add.make_args(value)):
        number, product = summand.as_coeff_Mul()
        numbers[product] = numbers.get(product, 0) + number
    constant = numbers.pop(sympy.S.One, 0)
    parts = sorted((x * product for product, x in numbers.items() if x), key=functools.cmp_to_key(sympy.Basic.compare))
    return sympy.Add(*([constant] if constant else []), *parts, evaluate=False)


def times(a: Coefficient, b: Coefficient) -> Coefficient:
    """a b. Fractions are slow to multiply, and a derivation meets the same few again and again."""
    if type(b) is int and b in (1, -1):
        return a if b > 0 else -a
    if type(a) is int and a in (1, -1):
        return b if a > 0 else -b
    if (type(a) is Fraction and type(b) in RATIONAL) or (type(b) is Fraction and type(a) is int):
        return _product(a.as_integer_ratio(), b.as_integer_ratio())
    return a * b


@functools.lru_cache(maxsize=1024)
def _product(a: tuple[int, int], b: tuple[int, int]) -> Coefficient:
    return tidy(Fraction(*a) * Fraction(*b))


def _from_sympy(value: Formula) -> Coefficient:
    import sympy
    from sympy.matrices.expressions.matexpr import MatrixElement

    if value.is_Symbol and value.is_commutative:
        return value
    if value.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise InputError(f"A coefficient is {value}. Coefficients must be finite.")
    if not value.is_commutative:
        raise InputError(f"The coefficient {value} does not commute. Declare operators with fermions, bosons or spins.")
    if entries := value.atoms(MatrixElement):
        value = value.xreplace({x: sympy.IndexedBase(str(x.parent))[x.i, x.j] for x in entries if x.parent.is_symbol})
    return tidy(value.xreplace({number: sympy.Rational(number) for number in value.atoms(sympy.Float)}))


def tidy(value: Coefficient) -> Coefficient:
    """A sum or product of coefficients, less what cancels. It is the integer 0 whenever the value is zero."""
    if type(value) in RATIONAL:
        return value.numerator if value.denominator == 1 else value
    if not is_polynomial(value):
        value = shortened(value)
    return tidy(Fraction(value.p, value.q)) if value.is_Rational else value


def may_cancel(value: Coefficient) -> bool:
    """Whether floating-point arithmetic can lose the digits of a coefficient, or leave its range or the real axis."""
    if type(value) in RATIONAL:
        return False
    if is_polynomial(value):
        return bool(value.is_Add and not value.is_number)
    if value.is_Mul:
        return any(map(may_cancel, value.args))
    is_phase = type(value).__name__ == "exp" and (value.args[0] ** 2).is_nonpositive
    return not is_phase or may_cancel(value.args[0])


def conjugate(value: Coefficient) -> Coefficient:
    return value if type(value) in RATIONAL else value.conjugate()


def reciprocal(value: Coefficient) -> Coefficient:
    if type(value) in RATIONAL:
        return tidy(1 / Fraction(value))
    return tidy(1 / value)


def is_real(value: Coefficient) -> bool:
    return type(value) in RATIONAL or tidy(value - value.conjugate()) == 0


def may_be_complex(value: Coefficient) -> bool:
    """Whether a coefficient can be complex although all of its symbols have real values."""
    if type(value) in RATIONAL or value.is_real:
        return False
    import sympy

    return bool(value.has(sympy.I) or not value.replace(sympy.conjugate, lambda x: x).is_rational_function())


def is_short(value: Coefficient) -> bool:
    """Whether a coefficient is one product with small numbers, so that its square is quick to find."""
    if type(value) in RATIONAL:
        return max(abs(value.numerator), value.denominator).bit_length() < _SHORT_BITS
    return is_short(tidy(value)) if value.is_Rational else not value.is_Add and all(map(is_short, value.args))


def from_float(denominator: int) -> bool:
    """Whether a fraction with this denominator came from a float, and reads better as one."""
    return denominator > 10**9


def is_inexact(value: Coefficient) -> bool:
    """Whether a float went into this coefficient."""
    if type(value) in RATIONAL:
        return from_float(value.denominator)
    return any(from_float(getattr(atom, "q", 1)) for atom in expanded(value).atoms())


def holds_float(value: Coefficient) -> bool:
    """Whether a coefficient, as typed, holds a float. 1 + 1/10¹⁵ does not, although its denominator is as large.

    A float is divided by a high power of two, and a quotient of floats has large prime factors on both sides.
    """
    if type(value) in RATIONAL:
        pairs = [(value.numerator, value.denominator)]
    else:
        pairs = [(atom.p, atom.q) for atom in value.atoms() if atom.is_Rational]
    for pair in (pair for pair in pairs if from_float(pair[1])):
        binary = any(_without_tens(x) % 2**20 == 0 for x in pair)
        if binary or all(abs(x) // math.gcd(x, _SMOOTH) > 10**6 for x in pair):
            return True
    return False


def _without_tens(number: int) -> int:
    while number % 10 == 0:
        number //= 10
    return number


def magnitudes(value: Coefficient) -> dict[Formula, float]:
    """The size of the number before each product of symbols. Only sizes under the same key can be compared."""
    if type(value) in RATIONAL:
        return {1: abs(float(value))}
    return {symbols: abs(complex(number)) for symbols, number in by_symbols(expanded(value)).items()}


def is_round_off(value: Coefficient, operands: Iterable[Coefficient], precision: float = 1e-13) -> bool:
    """Whether `value` is only what is left of floats, as large as `operands`, that were meant to cancel."""
    if not is_inexact(value):
        return False
    scales = [magnitudes(operand) for operand in operands]
    return all(any(size < precision * s.get(key, 0) for s in scales) for key, size in magnitudes(value).items())


def denominator(value: Coefficient) -> Coefficient:
    """The symbols that a tidy coefficient divides by, or 1."""
    if type(value) in RATIONAL or is_polynomial(value):
        return 1
    below = value.as_numer_denom()[1]
    return tidy(below.as_content_primitive()[1]) if below.free_symbols else 1


def symbols_of(value: Coefficient) -> list[Formula]:
    return [] if type(value) in RATIONAL else symbols_in(value)


def entry_of(symbol: Formula) -> tuple[str, tuple[int, ...]]:
    """The parameter that one of `symbols_of` reads, and the position in it."""
    if not getattr(symbol, "is_Indexed", False):
        return symbol.name, ()
    if not all(index.is_Integer for index in symbol.indices):
        raise InputError(f"{symbol} has a sympy index, which has no value. Declare it with tensors() and indices().")
    return symbol.base.name, tuple(map(int, symbol.indices))


def without_small(value: Coefficient, size: float) -> Coefficient:
    """`value` without each summand whose numerical factor is below `size`."""
    if type(value) in RATIONAL:
        return value if abs(value) >= size else 0
    kept = []
    for part in value.args if value.is_Add else (value,):
        factors = part.args if part.is_Mul else (part,)
        if math.prod(abs(complex(factor)) for factor in factors if factor.is_number) >= size:
            kept.append(part)
    return sum(kept)


def with_floats(value: Formula) -> Formula:
    """A sympy coefficient with the floats that it was typed with, for display."""
    import sympy

    return value.xreplace({x: sympy.Float(x, 15) for x in value.atoms(sympy.Rational) if from_float(x.q)})
