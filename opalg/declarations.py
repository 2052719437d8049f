"""Where expressions start: fermions, bosons, tensors and deltas."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .expression import Expression, collect
from .labels import one_or_all, split_names, to_label, to_labels
from .terms import HERMITIAN, PLAIN, SYMMETRIC, Term


class Symbol(Expression):
    """An operator or a tensor. Square brackets give it labels; without them it is an expression with none."""

    __slots__ = ()
    __iter__ = None  # every integer is a label, so iterating would never end

    def __init__(self, term: Term) -> None:
        self.term_map, self.summed_names = {term: 1}, ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, tuple(self.term_map)

    def __getitem__(self, key: object) -> Expression:
        (term,), labels = self.term_map, to_labels(key)
        if term.tensors:
            name, _, conjugate, real, symmetry = term.tensors[0]
            return collect([(Term(tensors=((name, labels, conjugate, real, symmetry),)), 1)])
        name, _, fermion = term.word[1][0]
        return collect([(Term(((), ((name, labels, fermion),))), 1)])


def _annihilators(names: str | Iterable[str], fermion: bool) -> Any:
    return one_or_all([Symbol(Term(((), ((name, (), fermion),)))) for name in split_names(names)])


def fermions(names: str | Iterable[str]) -> Any:
    """Declare fermion annihilators: {c[a], c[b].dag()} = δ_ab. All fermions anticommute, whatever their names.

    A label is an index, a spin or an integer, and a mode may have any number of them.

    >>> c, d = fermions("c d")
    >>> c[2] * c[1] + c[1] * c[2], c * d + d * c
    (0, 0)
    """
    return _annihilators(names, True)


def bosons(names: str | Iterable[str]) -> Any:
    """Declare boson annihilators: [b[a], b[c].dag()] = δ_ac. They commute with fermions.

    >>> b = bosons("b")
    >>> b * b.dag()
    1 + b† b
    """
    return _annihilators(names, False)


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
    return one_or_all([Symbol(Term(tensors=((name, (), False, real, symmetry),))) for name in split_names(names)])


def delta(a: object, b: object) -> Expression:
    """The Kronecker delta of two labels.

    >>> from opalg import DOWN, UP
    >>> delta(UP, DOWN), delta(1, 1)
    (0, 1)
    """
    return collect([(Term(deltas=((to_label(a), to_label(b)),)), 1)])
