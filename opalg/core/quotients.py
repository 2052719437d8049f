"""Dividing by tensors that have no label, as in V² / U.

A term holds only products of tensors. So in a quotient such a tensor moves into the coefficient, as a marked sympy
symbol, and it moves back once nothing divides by it.
"""

from __future__ import annotations

import functools
from collections.abc import Collection

from .coefficients import RATIONAL, Coefficient, Formula, conjugate, tidy
from .products import Terms
from .terms import PLAIN, Factor, Term

_MARK = "opalg_tensor"  # sympy keeps any assumption, also in a saved file


def _symbol(name: str, real: bool, **mark: bool) -> Formula:
    import sympy

    return sympy.Symbol(name, **({"real": True} if real else {}), **mark)


def unmarked(symbol: Formula) -> Formula:
    """The plain symbol for the same parameter."""
    return _symbol(symbol.name, symbol.is_real) if _MARK in symbol.assumptions0 else symbol


@functools.lru_cache(maxsize=4096)
def marked_in(value: Coefficient) -> frozenset:
    """The symbols in a coefficient that stand for tensors."""
    return frozenset(() if type(value) in RATIONAL else (x for x in value.free_symbols if _MARK in x.assumptions0))


def plain_formula(value: Coefficient) -> Coefficient:
    """A coefficient for use outside opalg, with no marked symbol."""
    return value.xreplace({x: unmarked(x) for x in symbols}) if (symbols := marked_in(value)) else value


def factor_of(symbol: Formula, conjugated: bool = False) -> Factor:
    return Factor(symbol.name, conjugate=conjugated, real=bool(symbol.is_real))


def absorbed(terms: Terms, names: Collection[str] | None = None) -> Terms:
    """The terms with their tensors that have no label, or only those with these names, in the coefficients."""
    result: Terms = {}
    for term, value in terms.items():
        moved = [f for f in term.tensors if not f.labels and f.symmetry == PLAIN and (names is None or f.name in names)]
        for factor in moved:
            symbol = _symbol(factor.name, factor.real, **{_MARK: True})
            value = value * (conjugate(symbol) if factor.conjugate else symbol)
        term = term._replace(tensors=tuple(f for f in term.tensors if f not in moved))
        result[term] = result.get(term, 0) + value
    return {term: tidied for term, value in result.items() if (tidied := tidy(value)) != 0}


def _released(term: Term, value: Coefficient) -> Terms:
    """One term for each product of the marked symbols, if the coefficient is a polynomial in them."""
    if not (symbols := marked_in(value)):
        return {term: value}
    import sympy

    factors = {conjugate(x): factor_of(x, True) for x in symbols} | {x: factor_of(x) for x in symbols}
    dummies = {x: sympy.Dummy() for x in factors}
    if not (plain := value.xreplace(dummies)).is_polynomial(*dummies.values()):
        return {term: value}
    terms = {}
    for powers, number in sympy.Poly(plain, *dummies.values(), domain="EX").terms():
        tensors = [factor for factor, power in zip(factors.values(), powers, strict=True) for _ in range(power)]
        terms[term._replace(tensors=tuple(sorted([*term.tensors, *tensors])))] = tidy(number)
    return terms


def settled(terms: Terms) -> Terms:
    """The one form that equal sums of quotients share. Terms without a marked symbol are returned as they are."""
    names = {x.name for value in terms.values() if type(value) not in RATIONAL for x in marked_in(value)}
    if not names:
        return terms
    return {t: c for pair in absorbed(terms, names).items() for t, c in _released(*pair).items() if c != 0}
