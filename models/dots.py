"""Two quantum dots in the arms of a ring, between a left and a right lead, with a magnetic flux through the ring.

H = Σ ε_dm n_mσ + U Σ_m n_m↑ n_m↓ - t Σ (d†_0σ d_1σ + h.c.)
    + Σ ε_kα c†_kασ c_kασ + Σ (V_kα exp(± i φ / 4) c†_kασ d_mσ + h.c.)

The dots are m = 0, 1 and the leads α = 0, 1. The sign is + for α = m, so one turn around the ring gathers the phase φ.
The values are the numbers `U`, `t` and `flux` = φ, `epsilon_d` of shape (2,), and `leads`: one bath or two.

>>> result = model.solve("hubbard_one", {"U": 0, "epsilon_d": 0, "flux": 3.141592653589793}, T=0.1)
>>> print(f"{result.observables['n_0']:.4f} {conductance(result):.4f}")
1.0000 0.0000
"""

from __future__ import annotations

import sympy
from numpy.typing import ArrayLike

import pta
from opalg import DOWN, UP, Expression, Sum, fermions, indices, tensors
from pta.arrays import Real

__all__ = [
    "H",
    "U",
    "V",
    "c",
    "conductance",
    "d",
    "eps",
    "eps_d",
    "flux",
    "hartree_fock",
    "hubbard_one",
    "k",
    "lacroix",
    "model",
    "n",
    "t",
    "transmission",
]

d, c = fermions("d c")
k = indices("k", over="bath")
U, t, eps_d, eps, V = tensors("U t epsilon_d epsilon V", real=True)
flux = sympy.Symbol("flux", real=True)
n = {(m, s): d[m, s].dag() * d[m, s] for m in (0, 1) for s in (UP, DOWN)}

H = U * (n[0, UP] * n[0, DOWN] + n[1, UP] * n[1, DOWN])
for m, s in n:
    H += eps_d[m] * n[m, s] - t * d[m, s].dag() * d[1 - m, s] + Sum(eps[k, m] * c[k, m, s].dag() * c[k, m, s], k)
    for _lead in (0, 1):
        _hop = sympy.exp((-1) ** (m + _lead) * sympy.I * flux / 4) * V[k, _lead] * c[k, _lead, s].dag() * d[m, s]
        H += Sum(_hop + _hop.dag(), k)


def hartree_fock() -> list[Expression]:
    """The single operators d_mσ and c_kασ."""
    return [A for m, s in n for A in (d[m, s], c[k, m, s])]


def hubbard_one() -> list[Expression]:
    """`hartree_fock` and n_m,-σ d_mσ."""
    return [*hartree_fock(), *(n[m, -s] * d[m, s] for m, s in n)]


def lacroix() -> list[Expression]:
    """`hubbard_one` and the products in its commutators: two operators of a dot, and one of a lead or the other dot."""
    return pta.grow(H, hubbard_one())


model = pta.Model(
    H,
    bases={"hartree_fock": (hartree_fock, "full"), "hubbard_one": hubbard_one, "lacroix": lacroix},
    observables={
        **{f"n_{m}": n[m, UP] + n[m, DOWN] for m in (0, 1)},
        **{f"double_{m}": n[m, UP] * n[m, DOWN] for m in (0, 1)},
    },
    baths={"leads": (eps, V)},
    values={"U": 2.0, "t": 0.0, "flux": 0.0, "epsilon_d": [-0.7, -1.2], "leads": pta.baths.Flat(0.2, 4.0)},
)


def transmission(result: pta.Result, omega: ArrayLike) -> Real:
    """`result.transmission` between the two leads: T(ω), summed over spins, with the shape of `omega`."""
    return result.transmission("leads[0]", "leads[1]", omega)


def conductance(result: pta.Result) -> float:
    """`result.conductance` between the two leads, in units of e²/h. An open channel for each spin gives 2."""
    return result.conductance("leads[0]", "leads[1]")
