"""The Hubbard model on any cluster: H = Σ_ijσ t_ij c†_iσ c_jσ - μ Σ_iσ n_iσ + U Σ_i n_i↑ n_i↓.

The values are `t`, a Hermitian matrix whose diagonal holds the site energies, and the numbers `mu` and `U`.

>>> import pta
>>> solution = pta.derive(H, hubbard_one()).solve({"t": ring(6), "mu": 2.0, "U": 4.0}, T=0.5)
>>> solution.average(n[UP]).round(6).tolist()
[0.5, 0.5, 0.5, 0.5, 0.5, 0.5]
"""

from __future__ import annotations

import numbers

import numpy as np

import pta
from opalg import DOWN, UP, Expression, InputError, Sum, fermions, indices, tensors
from pta.arrays import Array

__all__ = ["H", "U", "c", "chain", "hubbard_one", "i", "j", "model", "mu", "n", "ring", "t", "two_site"]

c = fermions("c")
i, j = indices("i j", over="sites")
t = tensors("t", hermitian=True)
U, mu = tensors("U mu", real=True)
n = {s: c[i, s].dag() * c[i, s] for s in (UP, DOWN)}

H = U * Sum(n[UP] * n[DOWN], i) + sum(Sum(t[i, j] * c[i, s].dag() * c[j, s], i, j) - mu * Sum(n[s], i) for s in n)


def hubbard_one() -> list[Expression]:
    """c_iσ and n_i,-σ c_iσ: 2 N operators for each spin."""
    return [A for s in n for A in (c[i, s], n[-s] * c[i, s])]


def two_site() -> list[Expression]:
    """`hubbard_one` and the operators on two sites in its commutators: about 3 N² for each spin."""
    return pta.grow(H, hubbard_one())


def chain(sites: int, hopping: complex = 1.0) -> Array:
    """The matrix t, of shape (sites, sites), with t[i, i + 1] = -hopping and open ends.

    >>> chain(3).tolist()
    [[0.0, -1.0, 0.0], [-1.0, 0.0, -1.0], [0.0, -1.0, 0.0]]
    """
    return _bonds(sites, hopping, closed=False)


def ring(sites: int, hopping: complex = 1.0) -> Array:
    """`chain` with a bond from the last site to the first. The hopping exp(i Φ / sites) threads a flux Φ.

    Its levels are -2 Re(hopping exp(2 π i m / sites)), so a ring of two sites has a double bond.

    >>> np.linalg.eigvalsh(ring(3)).round(6).tolist()
    [-2.0, 1.0, 1.0]
    """
    return _bonds(sites, hopping, closed=True)


def _bonds(sites: int, hopping: complex, closed: bool) -> Array:
    if not isinstance(sites, numbers.Integral) or sites < 1:
        raise InputError(f"sites must be a whole number, at least 1, not {sites!r}.")
    if not isinstance(hopping, numbers.Complex):
        raise InputError(f"hopping must be one number, not {hopping!r}. For unequal bonds, give t your own matrix.")
    forward = hopping * (np.roll(np.eye(sites), 1, axis=1) if closed else np.eye(sites, k=1))
    return 0.0 - forward - forward.conj().T


model = pta.Model(
    H,
    bases={"hubbard_one": hubbard_one, "roth": (hubbard_one, "full"), "two_site": two_site},
    observables={"particles": Sum(n[UP] + n[DOWN], i), "double": Sum(n[UP] * n[DOWN], i), "energy": H},
    values={"t": ring(4), "U": 2.0, "mu": 0.4},
)
