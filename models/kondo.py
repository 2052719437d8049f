"""A Kondo impurity: a spin ½ that exchanges with one orbital f of a metal.

H = J S_d · S_f - 2 field S_d^z + U (n_d↑ - ½)(n_d↓ - ½) + ε_f Σ n_fσ + Σ ε_k c†_kσ c_kσ + Σ V_k (c†_kσ f_σ + h.c.)

The spin is an orbital d that no fermion enters or leaves. `U` keeps it singly occupied, up to a weight of order
exp(-U / 2T). The values are the numbers `J`, `field`, `U` and `epsilon_f`, and `epsilon` and `V` of shape (n_k,).

>>> values = {"field": 0.05, "epsilon": [-0.7, 0.6], "V": [0.5, 0.5]}
>>> print(f"{model.solve('balanced', values, T=0.2).observables['moment']:.2f}")
0.12
"""

from __future__ import annotations

import pta
from opalg import DOWN, UP, Expression, Spin, Sum, fermions, indices, spin, tensors
from opalg.spins import SpinOperator

__all__ = ["H", "J", "S", "U", "V", "c", "d", "eps", "eps_f", "exchange", "f", "field", "k", "model", "nagaoka", "s"]

SPINS = (UP, DOWN)
d, f, c = fermions("d f c")
k = indices("k", over="bath")
J, field, U, eps_f, eps, V = tensors("J field U epsilon_f epsilon V", real=True)
S, s = spin(d), spin(f)
n = {x: d[x].dag() * d[x] for x in SPINS}

H = J * S.dot(s) - 2 * field * S.z + U * (2 * n[UP] - 1) * (2 * n[DOWN] - 1) / 4
for _x in SPINS:
    _hop = V[k] * c[k, _x].dag() * f[_x]
    H += eps_f * f[_x].dag() * f[_x] + Sum(eps[k] * c[k, _x].dag() * c[k, _x] + _hop + _hop.dag(), k)


def _exchanged(moment: SpinOperator, a: dict[Spin, Expression]) -> list[Expression]:
    """The two components of (S · τ) a, which is what an exchange with S makes of the spinor a."""
    return [moment.z * a[UP] + moment.minus * a[DOWN], moment.plus * a[UP] - moment.z * a[DOWN]]


def exchange() -> list[Expression]:
    """d_σ, f_σ and c_kσ, and the products in their commutators: n_-σ d_σ, (S_f · τ) d and (S_d · τ) f."""
    singles = [A for x in SPINS for A in (d[x], f[x], c[k, x], n[-x] * d[x])]
    return singles + _exchanged(s, {x: d[x] for x in SPINS}) + _exchanged(S, {x: f[x] for x in SPINS})


def nagaoka() -> list[Expression]:
    """`exchange` and (S_d · τ) c_k, the operator of Nagaoka's decoupling, which brings Kondo's logarithm."""
    return exchange() + _exchanged(S, {x: c[k, x] for x in SPINS})


model = pta.Model(
    H,
    bases={"exchange": exchange, "nagaoka": nagaoka, "balanced": (nagaoka, "partial", {"balance": [S.minus]})},
    observables={"moment": S.z, "polarisation": s.z, "correlation": S.dot(s)},
    baths={"bath": (eps, V)},
    values={"J": 0.3, "field": 0.0, "U": 8.0, "epsilon_f": 0.0, "bath": pta.baths.Semicircle(1.0, 2.0)},
)
