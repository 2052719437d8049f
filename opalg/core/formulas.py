"""Finding what cancels in a sympy coefficient.

Expanding (x - y)³ or exp(x - y) would ruin their values, so the expanded form only tells what cancels.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import sympy

Formula: TypeAlias = "sympy.Expr"
_SHORT = 8  # leaves of a formula that is always quick to expand


@functools.lru_cache(maxsize=4096)
def shortened(value: Formula) -> Formula:
    """`value` as it is, unless half of it cancels, or a pole does. Then it is factorised, which keeps differences."""
    import sympy

    short = expanded(value)
    if is_polynomial(short):
        products = by_symbols(short)
        linear = all(getattr(product, "is_Atom", True) for product in products)
        if len(products) == 1 or (linear and _length(short) <= _length(value)):
            return short
    hidden: dict[Formula, Formula] = {}
    form = _opaque(value, hidden)
    if hidden and not is_polynomial(short):
        short = sympy.cancel(form)
    below = sympy.denom(short)
    poles = [x.base for x in form.atoms(sympy.Pow) if x.exp.is_negative and x.free_symbols]
    removed = any(sympy.denom(sympy.cancel(below / pole.as_numer_denom()[0])).free_symbols for pole in poles)
    if not removed and 2 * _length(short) > _length(form):
        return value
    # Over the Gaussian numbers, factorising can take minutes.
    short = sympy.factor(short.xreplace({sympy.I: (i := sympy.Dummy())})).xreplace({i: sympy.I})
    return short.xreplace({dummy: part for part, dummy in hidden.items()})


def _length(value: Formula) -> int:
    """The number of leaves, less the signs and factors in front."""
    return sum(_length(x) for x in value.args if not (value.is_Mul and x.is_Rational)) if value.args else 1


def _opaque(value: Formula, hidden: dict[Formula, Formula]) -> Formula:
    """`value` with a new symbol for each function or root, whose argument no simplification may then expand."""
    if value.is_Add or value.is_Mul:
        return value.func(*(_opaque(x, hidden) for x in value.args))
    if value.is_Pow and value.exp.is_Integer:
        return _opaque(value.base, hidden) ** value.exp
    if is_polynomial(value):
        return value
    import sympy

    return hidden.setdefault(value, sympy.Dummy())


def expanded(value: Formula) -> Formula:
    """The standard form, if that is worth its cost. Functions of sums swell, and then seldom cancel in part."""
    if is_polynomial(value):
        return value
    import sympy

    hidden: dict[Formula, Formula] = {}
    _opaque(value, hidden)
    swells = any(argument.has(sympy.Add) for part in hidden for argument in part.args)
    return value if swells and _length(value) > _SHORT and not _looks_constant(value) else _simplified(value)


def is_polynomial(value: Formula) -> bool:
    """Whether `value` is an expanded polynomial in symbols and their conjugates, which is a unique form."""
    for term in value.args if value.is_Add else (value,):
        for factor in term.args if term.is_Mul else (term,):
            if factor.is_Pow and factor.exp.is_Integer and factor.exp.p > 0:
                factor = factor.base
            if not (factor.is_Atom or (type(factor).__name__ == "conjugate" and factor.args[0].is_Atom)):
                return False
    return True


@functools.lru_cache(maxsize=4096)
def _simplified(value: Formula) -> Formula:
    """An expanded sum, or one reduced fraction. sympy's `simplify` is slow, so it only confirms a hidden constant."""
    import sympy

    if _has_denominator(value):
        value = sympy.cancel(value)
    if not _has_denominator(value):
        value = value.expand()
    if is_polynomial(value) or not value.has(sympy.Add):
        return value
    if squares := [x for x in value.atoms(sympy.Pow) if isinstance(x.base, sympy.sin) and x.exp.is_even and x.exp > 0]:
        cosines = value.xreplace({x: (1 - sympy.cos(*x.base.args) ** 2) ** (x.exp / 2) for x in squares})
        value = min(value, _simplified(cosines), key=sympy.count_ops)
    related = [x for x in value.atoms(sympy.Function, sympy.Pow) if not (x.is_Pow and x.exp.is_Integer)]
    if value.is_Add and any(x.is_number for x in related):
        value = sympy.Add(*(_plain_number(number) * symbols for symbols, number in by_symbols(value).items())).expand()
    if any(x.free_symbols for x in related) and _looks_constant(value):
        for form in (value, value.rewrite(sympy.exp)):
            if is_polynomial(simple := form.simplify().expand()):
                return simple
    return value


def by_symbols(value: Formula) -> dict[Formula, Formula]:
    """The number before each product of symbols."""
    parts: dict[Formula, Formula] = {}
    for term in value.args if value.is_Add else (value,):
        number, symbols = term.as_independent(*term.free_symbols, as_Add=False) if term.free_symbols else (term, 1)
        parts[symbols] = parts.get(symbols, 0) + number
    return parts


def _plain_number(number: Formula) -> Formula:
    """Zero for a sum such as that of the roots of unity, which sympy does not see, if 100 further digits cancel."""
    import sympy

    if not (number.is_Add and number.is_number):
        return number
    digits = 100 + max((x.p.bit_length() + x.q.bit_length() for x in number.atoms(sympy.Rational)), default=0)
    for precision in (15, digits):
        terms = [term.evalf(precision) for term in number.args]
        if abs(sympy.Add(*terms)) * 10 ** (precision - 3) > abs(terms[0]):
            return number
    return 0


def _has_denominator(value: Formula) -> bool:
    """Whether `value` divides by a sum. Expanding would not bring such fractions to one form."""
    if value.is_Pow:
        return bool(value.exp.is_Integer and value.exp < 0 and value.base.is_Add) or _has_denominator(value.base)
    return (value.is_Add or value.is_Mul) and any(map(_has_denominator, value.args))


def _looks_constant(value: Formula) -> bool:
    """Whether `value` is the same at two arbitrary points."""
    import sympy

    symbols = symbols_in(value)
    points = [
        {x: sympy.Float(start + (n * start) ** 0.5, 30) for n, x in enumerate(symbols)} for start in (0.317, 0.583)
    ]
    try:
        a, b = (complex(value.xreplace(point).evalf(30)) for point in points)
    except (TypeError, ValueError, OverflowError):  # an undefined function, or a huge one
        return True
    return not abs(a - b) > 1e-13 * (1 + abs(a))


def symbols_in(value: Formula) -> list[Formula]:
    """The symbols, and the entries such as g[0] of sympy's own arrays."""
    found = value.free_symbols
    bases = {x.base.label for x in found if x.is_Indexed}
    return sorted(found - bases, key=str)
