"""Where expressions start: fermions, bosons, tensors and deltas."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .expression import Expression, collect
from .labels import one_or_all, split_names, to_label, to_labels
from .terms import HERMITIAN, PLAIN, SYMMETRIC, Factor, Labels, Term, transposed
from .texts import with_texts


class Symbol(Expression):
    """An operator or a tensor. Square brackets give it labels; without them it is an expression with none."""

    __slots__ = ()
    __iter__ = None  # every integer is a label, so iterating would never end

    def __init__(self, term: Term) -> None:
        self.term_map, self.summed_names = {term: 1}, ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, tuple(self.term_map)

    def __getitem__(self, key: object) -> Expression:
        (term,) = self.term_map
        keys = key if isinstance(key, tuple) else (key,)
        if any(isinstance(x, str) for x in keys):
            return _with_texts(term, keys)
        return _labelled(term, to_labels(key))


def _labelled(term: Term, labels: Labels) -> Expression:
    if term.tensors:
        return collect([(Term(tensors=(term.tensors[0].at(labels),)), 1)])
    name, _, fermion = term.word[1][0]
    return collect([(Term(((), ((name, labels, fermion),))), 1)])


def _with_texts(term: Term, key: Any) -> Expression:
    if term.tensors:
        name, _, conjugate, real, symmetry, _ = term.tensors[0]
        own, mirror = with_texts(name, key), with_texts(name, transposed(key))
        if symmetry != PLAIN and own != mirror:  # t["R", "L"] is t["L", "R"], or its conjugate
            if mirror < own:
                own, key, conjugate = mirror, transposed(key), symmetry == HERMITIAN
            symmetry = PLAIN
        elif symmetry != PLAIN and all(isinstance(x, str) for x in key):
            real, symmetry = real or symmetry == HERMITIAN, PLAIN
        term = Term(tensors=(Factor(own, (), conjugate, real, symmetry),))
    else:
        name, _, fermion = term.word[1][0]
        term = Term(((), ((with_texts(name, key), (), fermion),)))
    return _labelled(term, to_labels(tuple(x for x in key if not isinstance(x, str))))


def _annihilators(names: str | Iterable[str], fermion: bool) -> Any:
    return one_or_all([Symbol(Term(((), ((name, (), fermion),)))) for name in split_names(names)])


def fermions(names: str | Iterable[str]) -> Any:
    """Declare fermion annihilators: {c[a], c[b].dag()} = δ_ab. All fermions anticommute, whatever their names.

    A label is an index, a spin, an integer or a text, and a mode may have any number of them.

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
    factors = [Factor(name, real=real, symmetry=symmetry) for name in split_names(names)]
    return one_or_all([Symbol(Term(tensors=(factor,))) for factor in factors])


def delta(a: object, b: object) -> Expression:
    """The Kronecker delta of two labels.

    >>> from opalg import DOWN, UP
    >>> delta(UP, DOWN), delta(1, 1)
    (0, 1)
    """
    if isinstance(a, str) or isinstance(b, str):
        return collect([(Term(), int(a == b))])
    return collect([(Term(deltas=((to_label(a), to_label(b)),)), 1)])
