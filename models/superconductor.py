"""An Anderson impurity in a superconducting bath.

H = ε_d Σ n_σ + U n_↑ n_↓ + Σ ε_k c†_kσ c_kσ + Σ (V_k c†_kσ d_σ + h.c.) - Σ (Δ_k c†_k↑ c†_k↓ + h.c.)

The values are the numbers `U` and `epsilon_d`, and `epsilon`, `V` and `Delta` of shape (n_k,). `V` and `Delta` may be
complex, so levels with two phases of Δ make a Josephson junction. Pairing mixes d_σ with d†_-σ, so each basis holds
the adjoint of each of its operators. In `model`, `bath` is the density in the normal state, and `Delta` one number.

>>> import pta
>>> values = {"U": 1, "epsilon_d": -0.5, "epsilon": [-0.5, 0.5], "V": [0.3, 0.3], "Delta": [0.4, 0.4]}
>>> print(pta.derive(H, hubbard_one()).solve(values, T=0.1).average(n[UP]).round(6))
0.5
"""

from __future__ import annotations

import pta
from opalg import DOWN, UP, Expression, Sum, fermions, indices, tensors

__all__ = ["Delta", "H", "U", "V", "c", "d", "eps", "eps_d", "hubbard_one", "k", "lacroix", "model", "n"]

d, c = fermions("d c")
k = indices("k", over="bath")
U, eps_d, eps = tensors("U epsilon_d epsilon", real=True)
V, Delta = tensors("V Delta")
n = {s: d[s].dag() * d[s] for s in (UP, DOWN)}

_pair = Delta[k] * c[k, UP].dag() * c[k, DOWN].dag()
H = U * n[UP] * n[DOWN] - Sum(_pair + _pair.dag(), k)
for s in n:
    _hop = V[k] * c[k, s].dag() * d[s]
    H += eps_d * n[s] + Sum(eps[k] * c[k, s].dag() * c[k, s] + _hop + _hop.dag(), k)


def hubbard_one() -> list[Expression]:
    """d_σ, c_kσ and n_-σ d_σ, and their adjoints."""
    return [X for s in n for A in (d[s], c[k, s], n[-s] * d[s]) for X in (A, A.dag())]


def lacroix() -> list[Expression]:
    """`hubbard_one` and the products of two impurity operators and one bath operator in its commutators."""
    return pta.grow(H, hubbard_one())


model = pta.Model(
    H,
    bases={"hubbard_one": hubbard_one, "lacroix": lacroix},
    observables={
        "n": n[UP] + n[DOWN],
        "double": n[UP] * n[DOWN],
        "pair": (d[DOWN] * d[UP] + d[UP].dag() * d[DOWN].dag()) / 2,
    },
    baths={"bath": (eps, V)},
    values={"U": 2.0, "epsilon_d": -0.7, "Delta": 0.3, "bath": pta.baths.Flat(0.8, 4.0)},
)
