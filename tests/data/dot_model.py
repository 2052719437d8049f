"""A user's own model, for the tests of sweeps, saving and the command line."""

from dataclasses import dataclass

import pta
from opalg import DOWN, UP, Sum, fermions, indices, tensors

(a, f), q, i = fermions("a f"), indices("q", over="lead"), indices("i", over="sites")
W, level, energy, hop = tensors("W level energy hop", real=True)
n = {s: f[s].dag() * f[s] for s in (UP, DOWN)}
H = W * n[UP] * n[DOWN]
for s in n:
    mixing = hop[q] * a[q, s].dag() * f[s]
    H += level * n[s] + Sum(energy[q] * a[q, s].dag() * a[q, s] + mixing + mixing.dag(), q)
small = [A for s in n for A in (f[s], a[q, s], n[-s] * f[s])]

model = pta.Model(
    H,
    bases={"small": small, "large": small + [n[-s] * a[q, s] for s in n]},
    observables={"n": n[UP] + n[DOWN], "double": n[UP] * n[DOWN]},
    baths={"lead": (energy, hop)},
    values={"W": 2.0, "level": -0.7, "lead": pta.baths.Flat(0.2, 2.0)},
)


@dataclass(frozen=True)
class Mine(pta.baths.Flat):
    """A class that no worker could import."""


with_own_class = pta.Model(H, {"small": small}, model.observables, model.baths, model.values | {"lead": Mine(0.2, 2.0)})

# No bath, a complex array as a parameter, and observables that are an array and a complex number.
t, j = tensors("t", hermitian=True), indices("j", over="sites")
chain = pta.Model(
    Sum(t[i, j] * f[i].dag() * f[j], i, j),
    bases={"free": [f[i]]},
    observables={"n": f[i].dag() * f[i], "bond": f[0].dag() * f[1]},
    values={"t": [[0.5, 1j], [-1j, 0]]},
)
