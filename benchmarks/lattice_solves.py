"""Large solves on lattices, as ratios to the last release. Exits with 1 if a ratio is below its limit.

Run it on an idle machine. Arguments name the rows to run, by default all. Deriving is not timed.
"""

from timing import against_release, main

COMMON = """import itertools, numpy as np, pta
from opalg import DOWN, UP, Sum, fermions, sites, tensors
c, i, spins = fermions("c"), sites("i", dimension=3), (UP, DOWN)
t, U, mu = tensors("t U mu", real=True)
"""
CUBIC = f"""{COMMON}
n = {{s: c[i, s].dag() * c[i, s] for s in spins}}
hop = sum(Sum(c[i, s].dag() * c[i + step, s], i) for s in spins for step in [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
H = -t * (hop + hop.dag()) + Sum(U * n[UP] * n[DOWN] - mu * (n[UP] + n[DOWN]), i)
theory = pta.derive(H, pta.grow(H, pta.grow(H, [c[i, s] for s in spins])), "partial")
"""
# As from a Wannier fit: 12 orbitals, all coupled within 27 cells, with no point symmetry. That is 7,776 hoppings.
ORBITALS = f"""{COMMON}
rng, orbitals = np.random.default_rng(0), range(12)
n = {{(a, s): c[i, a, s].dag() * c[i, a, s] for a in orbitals for s in spins}}
N, hop = sum(n.values()), 0
for step in list(itertools.product((-1, 0, 1), repeat=3))[13:]:
    table = rng.normal(0, 0.1 / (1 + np.dot(step, step)), (12, 12)).round(6).tolist()
    terms = (table[a][b] * c[i, a, s].dag() * c[i + step, b, s] for a in orbitals for b in orbitals for s in spins)
    hop += Sum(sum(terms), i)
H = hop + hop.dag() + Sum(U * sum(n[a, UP] * n[a, DOWN] for a in orbitals) - mu * N, i)
theory = pta.derive(H, [c[i, a, s] for a in orbitals for s in spins], "full")
"""


def cubic():
    work = "theory.solve({'t': 1, 'U': 4, 'mu': 0.7}, T=0.5, kpoints=16)"
    against_release("the cubic lattice, grown twice, on 16³ points", CUBIC, work, 8, turns=2)


def orbitals():
    work = "theory.solve({'U': 1}, T=0.1, kpoints=8, fix={'mu': (N, 8)})"
    against_release("12 orbitals at a fixed filling, on 8³ points", ORBITALS, work, 5, turns=2)


if __name__ == "__main__":
    main(cubic, orbitals)
