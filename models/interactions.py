"""The interaction within one atom."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Iterable
from typing import Any

from opalg import DOWN, UP, Expression, InputError, Spin
from opalg.expression import Operand


def kanamori(
    c: Callable[[Any, Spin], Expression], orbitals: int | Iterable[object], U: Operand, J: Operand
) -> Expression:
    """Kanamori's interaction among the orbitals of one atom, which rotations of the spins and of real orbitals keep.

    H = U Σ_m n_m↑ n_m↓ + Σ_m<n Σ_σ [(U - 2 J) n_mσ n_n,-σ + (U - 3 J) n_mσ n_nσ]
        + J Σ_m<n (c†_m↑ c†_n↓ c_m↓ c_n↑ + c†_m↑ c†_m↓ c_n↓ c_n↑ + h.c.)

    `c(m, s)` gives the annihilator of the orbital m with the spin s. `orbitals` is their number, or lists their labels.
    `U` and `J` are real: numbers, tensors or sympy symbols. On a lattice the site stays free, so sum over it.

    >>> from opalg import Sum, fermions, sites
    >>> c, i = fermions("c"), sites("i")
    >>> Sum(kanamori(lambda m, s: c[i, m, s], 1, U=4, J=0), i)
    4 Σ_i c†[i,0,↑] c†[i,0,↓] c[i,0,↓] c[i,0,↑]
    """
    if isinstance(orbitals, numbers.Integral) and not isinstance(orbitals, bool):
        orbitals = range(int(orbitals))
    if not (isinstance(orbitals, Iterable) and (labels := list(orbitals))):
        raise InputError("orbitals must be their number, which is at least 1, or a list of their labels.")
    if not callable(c):
        raise InputError("c must be a function of the orbital and the spin, such as lambda m, s: c[i, m, s].")
    shell = [{s: Expression.of(c(m, s)) for s in Spin} for m in labels]
    if len({x for orbital in shell for x in orbital.values()}) < 2 * len(shell):
        raise InputError("Two of the operators c(m, s) are the same. List each orbital once, and use both m and s.")
    U, J = Expression.of(U), Expression.of(J)
    parts = [U * a[UP].dag() * a[UP] * a[DOWN].dag() * a[DOWN] for a in shell]
    for a, b in itertools.combinations(shell, 2):
        for s, r in itertools.product(Spin, Spin):
            parts.append((U - (3 if s == r else 2) * J) * a[s].dag() * a[s] * b[r].dag() * b[r])
        exchange = a[UP].dag() * (b[DOWN].dag() * a[DOWN] + a[DOWN].dag() * b[DOWN]) * b[UP]
        parts.append(J * (exchange + exchange.dag()))
    return Expression.total(parts)
