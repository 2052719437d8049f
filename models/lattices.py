"""Models on infinite lattices, each a `pta.Model`.

| name | H | values |
| --- | --- | --- |
| `chain`, `square`, `cubic` | -t Σ_<ij>σ (c†_iσ c_jσ + h.c.) + Σ_i (U n_i↑ n_i↓ - μ n_i) | `t`, `U`, `mu` |
| `triangular`, `honeycomb` | the same | the same |
| `spinless` | on a chain, Σ_i (-t c†_i c_i+1 + h.c. + V n_i n_i+1 - μ n_i) | `t`, `V`, `mu` |
| `periodic_anderson` | on a chain, a band c that mixes by V with a level f of energy `eps_f` and repulsion U | all |

`model` is `square`. The operators are `c[i, s]` on a chain, `c[r, s]` in the plane and `c[R, s]` in space,
`c[r, s, m]` on the honeycomb's sublattice m = 0 or 1, `c[i]` without spin, and `f[i, s]`. On the triangular and the
honeycomb lattice, k holds the phases across the two edges of the cell. The method `memory` is the most exact.

>>> round(chain.solve("roth", {"U": 4, "mu": 0.7}, T=1).observables["double"], 5)
0.04256
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import pta
from opalg import DOWN, UP, Expression, Index, Sum, fermions, sites, tensors

__all__ = ["R", "c", "f", "i", "r"]
__all__ += ["chain", "cubic", "honeycomb", "model", "periodic_anderson", "spinless", "square", "triangular"]

c, f = fermions("c f")
i, r, R = sites("i"), sites("r", dimension=2), sites("R", dimension=3)
t, U, V, mu, eps_f = tensors("t U V mu eps_f", real=True)
SPINS = (UP, DOWN)


def _number(a: Expression) -> Expression:
    return a.dag() * a


def _hop(a: Expression, b: Expression) -> Expression:
    return a.dag() * b + b.dag() * a


def _grown(H: Expression, basis: list[Expression], times: int) -> list[Expression]:
    return pta.grow(H, _grown(H, basis, times - 1)) if times else basis


def _bases(H: Expression, singles: list[Expression]) -> dict[str, Any]:
    once, twice = (functools.partial(_grown, H, singles, times) for times in (1, 2))
    bases = {"hartree_fock": (singles, "full"), "hubbard_one": once, "roth": (once, "full"), "neighbours": twice}
    return bases | {"memory": (twice, "full", {"memory": True})}


def _hubbard(
    site: Index, orbitals: Sequence[tuple], bonds: Sequence[tuple], neel: Any, spiral: Any = None
) -> pta.Model:
    """`orbitals` holds each sublattice's labels after the spin, and a bond is (orbital, offset, orbital)."""
    n = {(m, s): _number(c[(site, s, *m)]) for m in orbitals for s in SPINS}
    hops = [sum(_hop(c[(site, s, *a)], c[(site + step, s, *b)]) for s in SPINS) for a, step, b in bonds]
    local = sum(U * n[m, UP] * n[m, DOWN] - mu * (n[m, UP] + n[m, DOWN]) for m in orbitals)
    H, first = Sum(local - t * sum(hops), site), orbitals[0]
    bases = _bases(H, [c[(site, s, *m)] for m in orbitals for s in SPINS])
    moment = sum((-1) ** k * (n[m, UP] - n[m, DOWN]) for k, m in enumerate(orbitals))
    pair = Sum(sum(c[(site, DOWN, *m)] * c[(site, UP, *m)] for m in orbitals), site)
    nambu = [A for m in orbitals for A in (c[(site, UP, *m)], c[(site, DOWN, *m)].dag())]
    ordered = {"order": Sum(moment, site), "wave_vector": neel}
    bases |= {f"{name}_neel": (bases[name], "full", ordered) for name in ("hartree_fock", "roth")}
    up, down = (sum(n[m, s] for m in orbitals) for s in SPINS)
    bases["hartree_fock_ferro"] = (*bases["hartree_fock"], {"order": Sum(up - down, site)})
    if spiral:
        flip = Sum(c[site, UP].dag() * c[site, DOWN], site)
        bases["hartree_fock_spiral"] = (*bases["hartree_fock"], {"order": flip, "wave_vector": spiral})
    bases["bcs"] = (nambu, "full", {"order": pair + pair.dag()})
    observables = {"n": sum(n.values()) / len(orbitals), "double": n[first, UP] * n[first, DOWN], "hop": hops[0] / 4}
    observables |= {"moment": n[first, UP] - n[first, DOWN], "pair": (pair + pair.dag()) / (2 * len(orbitals))}
    return pta.Model(H, bases, observables, values={"t": 1.0, "U": 4.0, "mu": 2.0})


def _spinless() -> pta.Model:
    n, hop = _number(c[i]), _hop(c[i], c[i + 1])
    H = Sum(-t * hop + V * n * _number(c[i + 1]) - mu * n, i)
    bases: dict[str, Any] = {"hartree_fock": ([c[i]], "full")}
    bases["densities"] = (functools.partial(_grown, H, [c[i]], 1), "full")
    bases["memory"] = (*bases["densities"], {"memory": True})
    bases["hartree_fock_wave"] = ([c[i]], "full", {"order": Sum(n, i), "wave_vector": math.pi})
    observables = {"n": n, "neighbours": n * _number(c[i + 1]), "hop": hop / 2}
    return pta.Model(H, bases, observables, values={"t": 1.0, "V": 1.0, "mu": 1.0})


def _periodic_anderson() -> pta.Model:
    n_c, n_f = (sum(_number(a[i, s]) for s in SPINS) for a in (c, f))
    double, mixing = _number(f[i, UP]) * _number(f[i, DOWN]), sum(_hop(c[i, s], f[i, s]) for s in SPINS)
    band = sum(_hop(c[i, s], c[i + 1, s]) for s in SPINS)
    H = Sum(-t * band + V * mixing + eps_f * n_f + U * double - mu * (n_c + n_f), i)
    observables = {"n_c": n_c, "n_f": n_f, "double": double, "mixing": mixing / 4}
    values = {"t": 1.0, "V": 0.5, "U": 2.0, "eps_f": -1.0, "mu": 0.0}
    return pta.Model(H, _bases(H, [a[i, s] for a in (c, f) for s in SPINS]), observables, values=values)


chain = _hubbard(i, [()], [((), 1, ())], math.pi)
model = square = _hubbard(r, [()], [((), step, ()) for step in ((1, 0), (0, 1))], (math.pi, math.pi))
_TRIANGLE = [((), step, ()) for step in ((1, 0), (0, 1), (1, 1))]
triangular = _hubbard(r, [()], _TRIANGLE, (math.pi, math.pi), (math.tau / 3, math.tau / 3))
cubic = _hubbard(R, [()], [((), step, ()) for step in ((1, 0, 0), (0, 1, 0), (0, 0, 1))], (math.pi,) * 3)
honeycomb = _hubbard(r, [(0,), (1,)], [((0,), step, (1,)) for step in ((0, 0), (-1, 0), (0, -1))], None)
spinless, periodic_anderson = _spinless(), _periodic_anderson()
