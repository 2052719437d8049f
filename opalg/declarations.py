"""Where expressions start: named operators, tensors and deltas."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .core import HERMITIAN, PLAIN, SYMMETRIC, Factor, Mode, Species, Term, Word, to_label
from .core.labels import one_or_all, split_names
from .core.texts import labelled
from .expression import Expression


class Symbol(Expression):
    """An operator or a tensor. Square brackets give it labels; without them it is an expression with none."""

    __iter__ = None  # every integer is a label, so iterating would never end
    wrap = Expression.wrap  # type: ignore[assignment]  # what is computed from a symbol is no symbol

    def __init__(self, term: Term) -> None:
        self.term_map = {term: 1}

    def __reduce__(self) -> tuple[type, tuple]:
        return Symbol, tuple(self.term_map)

    def __getitem__(self, key: object) -> Expression:
        (term,) = self.term_map
        return Expression.of(labelled(term, key if isinstance(key, tuple) else (key,)))


def annihilators(names: str | Iterable[str], species: Species) -> Any:
    return one_or_all([Symbol(Term(Word.single(Mode(name, (), species)))) for name in split_names(names)])


def tensors(names: str | Iterable[str], *, real: bool = False, symmetric: bool = False, hermitian: bool = False) -> Any:
    """Declare arrays of parameters, complex unless `real`. Without labels a tensor is one number.

    `symmetric` means t[i, j] = t[j, i], and `hermitian` means t[i, j]* = t[j, i]. With more labels the first half
    is swapped with the second, and an odd one out stays last: t[i, s, j, r] ↔ t[j, r, i, s], t[i, j, s] ↔ t[j, i, s].

    >>> t = tensors("t", hermitian=True)
    >>> t[1, 2].dag()
    t[2,1]
    """
    real = bool(real or (symmetric and hermitian))
    symmetry = SYMMETRIC if symmetric or (hermitian and real) else HERMITIAN if hermitian else PLAIN
    factors = [Factor(name, real=real, symmetry=symmetry) for name in split_names(names)]
    return one_or_all([Symbol(Term(tensors=(factor,))) for factor in factors])


def delta(a: object, b: object) -> Expression:
    """The Kronecker delta of two labels.

    >>> from opalg import DOWN, UP
    >>> delta(UP, DOWN), delta(1, 1)
    (0, 1)
    """
    if isinstance(a, str) or isinstance(b, str):
        return Expression.of(int(a == b))
    return Expression.of(Term(deltas=((to_label(a), to_label(b)),)))
