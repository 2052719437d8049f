"""The 6 commutators and 36 anticommutators of one spin's Lacroix basis, in opalg and in its peers.

Each function prepares its operators and returns the work to be timed.
"""

import numpy as np

from models import aim, impurity
from opalg import anticommutator, commutator


def in_opalg(H=aim.H):
    columns = aim.basis("placroix")[:6]
    rows = [A.substitute({aim.k: aim.p}).dag() for A in columns]
    return lambda: [commutator(A, H) for A in columns] + [anticommutator(X, A) for X in rows for A in columns]


def with_sympy_symbols():
    import sympy

    U, level = sympy.symbols("U epsilon_d", real=True)
    return in_opalg(aim.H.substitute({impurity.U: U, impurity.eps_d: level}))


def in_openfermion(levels):
    """It has no open indices, so the sums and the families are written out level by level."""
    from openfermion import FermionOperator, hermitian_conjugated, normal_ordered

    def d(spin):
        return FermionOperator(((spin, 0),))

    def c(level, spin):
        return FermionOperator(((2 + 2 * level + spin, 0),))

    dag = hermitian_conjugated
    n = [dag(d(s)) * d(s) for s in (0, 1)]
    H = 2.0 * n[0] * n[1] - 0.7 * (n[0] + n[1])
    for s in (0, 1):
        for level, energy in enumerate(np.linspace(-5, 5, levels)):
            hop = 0.1 * dag(c(level, s)) * d(s)
            H += float(energy) * dag(c(level, s)) * c(level, s) + hop + dag(hop)
    basis = [d(0), n[1] * d(0)]
    for k in range(levels):
        basis += [c(k, 0), n[1] * c(k, 0), dag(d(1)) * c(k, 1) * d(0), dag(c(k, 1)) * d(1) * d(0)]
    rows = [dag(A) for A in basis]
    return lambda: (
        [normal_ordered(A * H - H * A) for A in basis] + [normal_ordered(X * A + A * X) for X in rows for A in basis]
    )


def in_wickd():
    """The spaces a, b hold d↑, d↓ and e, f hold c↑, c↓. All are empty in the vacuum."""
    import wickd

    wickd.reset_space()
    for space in "abef":
        wickd.add_space(space, "fermion", "unoccupied", [f"{space}{i}" for i in range(8)])
    H = wickd.op("U", ["a+ b+ b a"]) + wickd.op("E", ["a+ a", "b+ b", "e+ e", "f+ f"])
    H += wickd.op("V", ["e+ a", "a+ e", "f+ b", "b+ f"])
    columns = [wickd.op("A", [word]) for word in ("a", "e", "b+ b a", "b+ b e", "b+ f a", "f+ b a")]
    rows = [wickd.op("X", [word]) for word in ("a+", "e+", "a+ b+ b", "e+ b+ b", "a+ f+ b", "a+ b+ f")]
    contract = wickd.WickTheorem().contract
    return lambda: (
        [contract(wickd.commutator(A, H), 0, 6) for A in columns]
        + [contract(X @ A + A @ X, 0, 6) for X in rows for A in columns]
    )
