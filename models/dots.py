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

from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike
from scipy.special import expit

import pta
from opalg import DOWN, UP, Expression, InputError, Sum, fermions, indices, tensors
from pta.baths.densities import ContinuousBath
from pta.baths.quadrature import gauss_legendre
from pta.errors import warn
from pta.model_result import Result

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

_WINDOW = 20  # times T to each side, beyond which -∂f/∂ω has the weight 4e-9
_HALVINGS, _ACCURACY = 24, 1e-8  # of a panel, which starts T wide
_ROUND_OFF = 1e-12  # of a probability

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


def transmission(result: Result, omega: ArrayLike) -> Any:
    """T(ω) between the leads for a result of `model`, summed over spins, with the shape of `omega`.

    The coherent part is Tr Γ_0 G Γ_1 G†, where Γ_α is 2π times the density of lead α as the dots see it. What the
    interaction scatters out of it is put back at the same energy, as by Büttiker's dephasing probe. That is exact at
    U = 0, and is Meir and Wingreen's formula at zero flux. Otherwise it leaves out the vertex corrections.
    """
    leads = np.broadcast_to(np.array(result.values.get("leads"), dtype=object).T, (2, 2)).T  # by lead, then spin
    if not all(isinstance(lead, ContinuousBath) for lead in leads.flat):
        raise InputError("A transmission needs a result of dots.model with continuous leads, such as Flat(0.2, 4).")
    if np.iscomplexobj(omega):
        raise InputError("transmission takes real frequencies.")
    omega, total = np.asarray(omega, dtype=float), 0.0
    phases = np.exp(0.25j * result.values["flux"] * np.array([[1, -1], [-1, 1]]))
    for s in (UP, DOWN):
        G = np.array([[result.green(d[a, s], omega, d[b, s]) for b in (0, 1)] for a in (0, 1)])
        # Each Γ_α has rank one, so all traces come from G between the leads' own combinations of the dots.
        root = np.sqrt([2 * np.pi * lead.density(omega, s) for lead in leads[:, s.value]])
        g = np.einsum("a...,am,mn...,bn,b...->ab...", root, phases, G, phases.conj(), root)
        coherent = abs(g) ** 2
        lost = np.array([-2 * g[a, a].imag - coherent[a].sum(axis=0) for a in (0, 1)])
        returned, scattered = -2 * g[1, 1].imag - coherent[:, 1].sum(axis=0), lost.sum(axis=0)
        share = np.divide(lost[0], scattered, out=np.zeros(omega.shape), where=scattered > _ROUND_OFF)
        total = total + coherent[0, 1] + share * returned
    return total


def conductance(result: Result) -> float:
    """The linear conductance ∫ (-∂f/∂ω) T(ω) dω, in units of e²/h. An open channel for each spin gives 2."""
    nodes, weights = gauss_legendre(np.array([0.0, 1.0]), 10)

    def integrals(starts: Any, width: float) -> Any:
        x = starts[:, None] + width * nodes
        return (transmission(result, result.T * x) * expit(x) * expit(-x)) @ (width * weights)

    # A small flux makes a narrow resonance, so panels are halved where that changes them.
    starts: Any = np.arange(-_WINDOW, _WINDOW, 1.0)
    width, total = 1.0, 0.0
    whole = integrals(starts, width)
    for _ in range(_HALVINGS):
        width /= 2
        starts = np.add.outer(starts, [0, width])
        halves = integrals(starts.ravel(), width).reshape(-1, 2)
        errors = abs(halves.sum(axis=1) - whole)
        rough = errors > _ACCURACY
        total += halves[~rough].sum()
        starts, whole = starts[rough].ravel(), halves[rough].ravel()
        if not rough.any():
            return float(total)
    warn(f"The conductance is good to about {errors.sum():.0e}: a resonance is too narrow to integrate.")
    return float(total + whole.sum())
