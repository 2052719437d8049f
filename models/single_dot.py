"""A quantum dot with one orbital, between a left and a right lead.

H = Σ (ε_d - σ field) n_σ + U n_↑ n_↓ + Σ ε_kασ c†_kασ c_kασ + Σ V_kασ (c†_kασ d_σ + h.c.)

The leads are α = 0, 1 and σ = ±1. The values are the numbers `U`, `epsilon_d` and `field`, and the baths `left` and
`right`. Each is one density, or for a magnetic lead a list of two with UP first.

>>> result = model.solve("lacroix", {"U": 0.8, "epsilon_d": -0.4}, T=0.02, voltage=0.3, accuracy=1e-5)
>>> print(f"{result.current('left'):.4f}")
0.1460
"""

from __future__ import annotations

import pta
from opalg import DOWN, UP, Expression, Sum, fermions, indices, tensors

__all__ = ["H", "U", "c", "d", "eps_d", "field", "hartree_fock", "hubbard_one", "k", "lacroix", "leads", "model", "n"]

d, c = fermions("d c")
k = indices("k", over="bath")
U, eps_d, field = tensors("U epsilon_d field", real=True)
leads = {name: tensors(f"epsilon_{name} V_{name}", real=True) for name in ("left", "right")}
n = {s: d[s].dag() * d[s] for s in (UP, DOWN)}

H = U * n[UP] * n[DOWN]
for s in n:
    H += (eps_d - s.sign * field) * n[s]
    for _lead, (_eps, _V) in enumerate(leads.values()):
        _hop = _V[k, s] * c[k, _lead, s].dag() * d[s]
        H += Sum(_eps[k, s] * c[k, _lead, s].dag() * c[k, _lead, s] + _hop + _hop.dag(), k)


def hartree_fock() -> list[Expression]:
    """The single operators d_σ and c_kασ."""
    return [A for s in n for A in (d[s], c[k, 0, s], c[k, 1, s])]


def hubbard_one() -> list[Expression]:
    """`hartree_fock` and n_-σ d_σ, which brings the Coulomb blockade."""
    return [*hartree_fock(), *(n[-s] * d[s] for s in n)]


def lacroix() -> list[Expression]:
    """`hubbard_one` and the products of two operators of the dot and one of a lead, which bring the Kondo peak."""
    return pta.grow(H, hubbard_one())


model = pta.Model(
    H,
    bases={"hartree_fock": (hartree_fock, "full"), "hubbard_one": hubbard_one, "lacroix": lacroix},
    observables={"n_up": n[UP], "n_down": n[DOWN], "double": n[UP] * n[DOWN]},
    baths=leads,
    values={"U": 0.8, "epsilon_d": -0.4, "field": 0.0, **dict.fromkeys(leads, pta.baths.Semicircle(0.05, 2.0))},
)
