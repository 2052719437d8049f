"""Deriving large bases, as ratios to the last release. Exits with 1 if a ratio is below its limit.

Run it on an idle machine. Arguments name the rows to run, by default all. The release is timed once for each row. Where
it passes its limit on terms, its time for the square lattice stands in.
"""

import functools

from timing import RELEASE, fresh, limit, main, release, report

COMMON = """import itertools, numpy as np, pta
from opalg import DOWN, UP, LimitError, Sum, fermions, indices, sites, tensors
(c, d), spins, (U, J, mu, *t) = fermions("c d"), (UP, DOWN), tensors("U J mu t t2", real=True)
"""
SHELLS = {
    "square": [[(1, 0), (0, 1)]],
    "cubic": [[(1, 0, 0), (0, 1, 0), (0, 0, 1)]],
    "triangular": [[(1, 0), (0, 1), (1, 1)]],
    "t-t' square": [[(1, 0), (0, 1)], [(1, 1), (1, -1)]],
}
KANAMORI = f"""{COMMON}
k, V, (level, energy) = indices("k", over="bath"), tensors("V"), tensors("epsilon_d epsilon", real=True)
n = {{(m, s): d[m, s].dag() * d[m, s] for m in range(3) for s in spins}}
H = sum(U * n[m, UP] * n[m, DOWN] for m in range(3))
for a, b in itertools.combinations(range(3), 2):
    x = d[a, UP].dag() * (d[b, DOWN].dag() * d[a, DOWN] + d[a, DOWN].dag() * d[b, DOWN]) * d[b, UP]
    H += J * (x + x.dag()) + sum((U - 2 * J) * n[a, s] * n[b, -s] + (U - 3 * J) * n[a, s] * n[b, s] for s in spins)
for m, s in n:
    x = V[k, m] * c[k, m, s].dag() * d[m, s]
    H += level[m] * n[m, s] + Sum(energy[k, m] * c[k, m, s].dag() * c[k, m, s] + x + x.dag(), k)
basis = pta.grow(H, [A for m, s in n for A in (d[m, s], c[k, m, s])])
"""
# As from a Wannier fit: four atoms with three orbitals each, all coupled within 27 cells. That is 7,776 hoppings.
ORBITALS = f"""{COMMON}
i, rng, orbitals, hop = sites("i", dimension=3), np.random.default_rng(0), range(12), 0
n = {{(a, s): c[i, a, s].dag() * c[i, a, s] for a in orbitals for s in spins}}
for step in list(itertools.product((-1, 0, 1), repeat=3))[13:]:
    table = rng.normal(0, 0.1 / (1 + np.dot(step, step)), (12, 12)).round(6).tolist()
    terms = (table[a][b] * c[i, a, s].dag() * c[i + step, b, s] for a in orbitals for b in orbitals for s in spins)
    hop += Sum(sum(terms), i)
pairs = sum(n[a] * n[b] for a, b in itertools.combinations(n, 2) if a[0] // 3 == b[0] // 3)
H, basis = hop + hop.dag() + Sum(U * pairs - mu * sum(n.values()), i), [c[i, a, s] for a, s in n]
"""
FULL, PARTIAL = (f"pta.derive(H, basis, {projection!r})" for projection in ("full", "partial"))


def hubbard(lattice, grown=2):
    return f"""{COMMON}
i = sites("i", dimension={len(SHELLS[lattice][0][0])})
n = {{s: c[i, s].dag() * c[i, s] for s in spins}}
bonds = [(x, step) for x, shell in zip(t, {SHELLS[lattice]}) for step in shell]
hop = sum(x * Sum(c[i, s].dag() * c[i + step, s], i) for x, step in bonds for s in spins)
H, basis = Sum(U * n[UP] * n[DOWN] - mu * (n[UP] + n[DOWN]), i) - hop - hop.dag(), [c[i, s] for s in spins]
for _ in range({grown}):
    basis = pta.grow(H, basis)
"""


@functools.cache
def released(setup, work, repeat=1):
    with release() as folder:
        return fresh(setup, work, folder, repeat)[0]


def ours(setup, work):
    """Each turn is a new interpreter, so that nothing is remembered."""
    return min(fresh(setup, work)[0] for _ in range(3))


def row(what, setup, work, least):
    report(what, ours(setup, work), RELEASE, released(setup, work), least)


def square():
    row("the square lattice, grown twice, full", hubbard("square"), FULL, 15)
    scope = {}
    exec(hubbard("square"), scope)
    limit("megabytes of its module", len(eval(FULL, scope).source.encode()) / 1e6, 1)


def lattices():
    for name in list(SHELLS)[1:]:
        seconds = ours(hubbard(name), FULL)
        report(
            f"the {name} lattice, grown twice, full",
            seconds,
            f"{RELEASE}, square",
            released(hubbard("square"), FULL),
            4,
        )


def partial():
    for name in ("square", "cubic"):
        row(f"the {name} lattice, grown twice, partial", hubbard(name), PARTIAL, 5)


def kanamori():
    row("three Kanamori orbitals, grown once, full", KANAMORI, FULL, 5)


def orbitals():
    row("Hartree-Fock for 12 orbitals", ORBITALS, FULL, 5)


def refusal():
    work = f"try: {FULL}\nexcept LimitError: pass\nelse: sys.exit('It was not refused.')"
    limit("seconds to refuse the square lattice, grown thrice", ours(hubbard("square", 3), work), 5)


if __name__ == "__main__":
    main(square, lattices, partial, kanamori, orbitals, refusal)
