"""An impurity with two orbitals m = 0, 1 and Hund's coupling J, in Kanamori's form. Each orbital has its own bath.

H = Σ ε_dm n_mσ + Σ ε_km c†_kmσ c_kmσ + Σ (V_km c†_kmσ d_mσ + h.c.)
    + U Σ_m n_m↑ n_m↓ + (U - 2 J) Σ_σ n_0σ n_1,-σ + (U - 3 J) Σ_σ n_0σ n_1σ
    + J (d†_0↑ d†_1↓ d_0↓ d_1↑ + d†_0↑ d†_0↓ d_1↓ d_1↑ + h.c.)

The values are the numbers `U` and `J`, `epsilon_d` of shape (2,), and `epsilon` and `V` of shape (n_k, 2), with the
orbital last. `V` may be complex. In `model`, `bath` stands for those two: one density, or one for each orbital.

>>> import pta
>>> values = {"U": 2, "J": 0.3, "epsilon_d": [-2.25, -2.25], "epsilon": [[0, 0]], "V": [[0.4, 0.4]]}
>>> print(pta.derive(H, hubbard_one()).solve(values, T=0.2).average(n[0, UP]).round(6))
0.5
"""

from __future__ import annotations

import pta
from opalg import DOWN, UP, Expression, Sum, fermions, indices, tensors

from .interactions import kanamori

__all__ = ["H", "J", "U", "V", "c", "d", "eps", "eps_d", "hartree_fock", "hubbard_one", "k", "model", "n"]

d, c = fermions("d c")
k = indices("k", over="bath")
U, J, eps_d, eps = tensors("U J epsilon_d epsilon", real=True)
V = tensors("V")
n = {(m, s): d[m, s].dag() * d[m, s] for m in (0, 1) for s in (UP, DOWN)}

H = kanamori(lambda m, s: d[m, s], 2, U, J)
for m, s in n:
    _hop = V[k, m] * c[k, m, s].dag() * d[m, s]
    H += eps_d[m] * n[m, s] + Sum(eps[k, m] * c[k, m, s].dag() * c[k, m, s] + _hop + _hop.dag(), k)


def hartree_fock() -> list[Expression]:
    """The single operators d_mσ and c_kmσ."""
    return [A for m, s in n for A in (d[m, s], c[k, m, s])]


def hubbard_one() -> list[Expression]:
    """`hartree_fock` and the five products of three impurity operators in each [d_mσ, H]."""
    return pta.grow(H, hartree_fock())


model = pta.Model(
    H,
    bases={"hartree_fock": (hartree_fock, "full"), "hubbard_one": hubbard_one},
    observables={
        **{f"n_{m}": n[m, UP] + n[m, DOWN] for m in (0, 1)},
        **{f"double_{m}": n[m, UP] * n[m, DOWN] for m in (0, 1)},
        "parallel": n[0, UP] * n[1, UP] + n[0, DOWN] * n[1, DOWN],
        "antiparallel": n[0, UP] * n[1, DOWN] + n[0, DOWN] * n[1, UP],
    },
    baths={"bath": (eps, V)},
    values={"U": 2.0, "J": 0.3, "epsilon_d": [-1.6, -1.9], "bath": pta.baths.Flat(0.4, 4.0)},
)
