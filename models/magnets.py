"""Heisenberg and XXZ magnets of true spins on infinite lattices, each a `pta.Model` with the basis `tyablikov`.

    H = ∓J Σ_<ij> (Sˣ_i Sˣ_j + Sʸ_i Sʸ_j + Δ Sᶻ_i Sᶻ_j) - D Σ_i (Sᶻ_i)² - h Σ_i Sᶻ_i

The upper sign is the ferromagnets', so `J` is positive for both. The values are `J`, `Delta`, `h`, and for a spin
above ½ also `D`. `Delta` = 1 is the Heisenberg magnet, which in a plane has no order.

| name | what it is |
| --- | --- |
| `square`, `honeycomb`, `cubic` | ferromagnets of spins ½. `model` is `cubic` |
| `square_antiferro`, `honeycomb_antiferro`, `cubic_antiferro` | the antiferromagnets |
| `magnet(lattice, s, antiferro)` | any of these with spins of the size s |

The spins are `opalg.spins("S", s)`, at `S[r]` on the square lattice, `S[r, m]` on the honeycomb and `S[R]` in space.
The planes have `Delta` = 1.1 by default. With a spin above ½, the basis `steps` treats `D` exactly.

>>> round(cubic.solve("tyablikov", T=0.5).observables["Sz"], 5)
0.42492
"""

from __future__ import annotations

import functools
import math
from typing import Any

import pta
from opalg import InputError, Sum, spins, tensors
from opalg.errors import suggestion

from .lattices import R, r

__all__ = ["cubic", "cubic_antiferro", "honeycomb", "honeycomb_antiferro", "magnet", "model", "square"]
__all__ += ["square_antiferro"]

J, Delta, D, h = tensors("J Delta D h", real=True)
# The site, each sublattice's further labels, and the bonds as (sublattice, offset, sublattice).
_LATTICES: dict[str, tuple[Any, list[tuple], list[tuple]]] = {
    "square": (r, [()], [((), step, ()) for step in ((1, 0), (0, 1))]),
    "honeycomb": (r, [(0,), (1,)], [((0,), step, (1,)) for step in ((0, 0), (-1, 0), (0, -1))]),
    "cubic": (R, [()], [((), step, ()) for step in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]),
}


@functools.cache
def magnet(lattice: str, s: float = 0.5, antiferro: bool = False) -> pta.Model:
    """The magnet on the "square", "honeycomb" or "cubic" `lattice`.

    The observables are `Sz` and `Sz2` on the first sublattice, and `energy` for one cell.

    >>> layer = magnet("square", s=1)
    >>> round(layer.solve("steps", {"Delta": 1, "D": 0.2}, T=1).observables["Sz"], 5)
    0.77265
    """
    if lattice not in _LATTICES:
        raise InputError(f"The lattice is one of {', '.join(_LATTICES)}.{suggestion(str(lattice), _LATTICES)}")
    (site, labels, bonds), S, sign = _LATTICES[lattice], spins("S", s), -1 if antiferro else 1
    own = [S[(site, *m)] for m in labels]
    pairs = [(S[(site, *a)], S[(site + step, *b)]) for a, step, b in bonds]
    exchange = sum(a.dot(b) + (Delta - 1) * a.z * b.z for a, b in pairs)
    H = Sum(-sign * J * exchange - sum(h * x.z + (s > 0.5) * D * x.z**2 for x in own), site)
    dimension = len(bonds[0][1])
    order: dict[str, Any] = {"order": Sum(sum(sign**n * x.z for n, x in enumerate(own)), site)}
    order |= {"wave_vector": (math.pi,) * dimension} if antiferro and len(own) == 1 else {}
    bases = {"tyablikov": ([x.plus for x in own], "decoupled", order)}
    values = {"J": 1.0, "Delta": 1.0 if dimension == 3 else 1.1, "h": 0.0}
    if s > 0.5:
        bases["steps"] = ([x.plus * x.z**p for x in own for p in range(round(2 * s))], "decoupled", order)
        values["D"] = 0.0
    return pta.Model(H, bases, {"Sz": own[0].z, "Sz2": own[0].z ** 2, "energy": H}, values=values)


square, honeycomb, cubic = map(magnet, _LATTICES)
square_antiferro, honeycomb_antiferro, cubic_antiferro = (magnet(name, antiferro=True) for name in _LATTICES)
model = cubic
