"""The speed of a static susceptibility, and the errors of free energies. Arguments name the rows, by default all."""

import csv

import numpy as np
from timing import ROOT, against_release, fresh, limit, main

import pta
from models import aim, impurity, lattices

SETUP = "import numpy as np; from models import lattices as L; from opalg import UP, DOWN"
STATIC = (
    "L.square.solve('hartree_fock', {{'U': 1, 'mu': 0.5}}, T=0.5, kpoints={})"
    ".susceptibility(L.c[L.r, UP].dag() * L.c[L.r, DOWN], 0, k=[np.pi, np.pi])"
)


def susceptibility():
    limit("seconds to derive, solve and find χ(π, π) on 32²", fresh(SETUP, STATIC.format(32))[0], 2)
    against_release("the same on the default grid", SETUP, STATIC.format(None), 10, turns=1)


def chain():
    print("| U | μ | T | `roth`: error of Ω | reported | `memory`: error of Ω | reported | `memory`: error of S |")
    with (ROOT / "tests/data/thermodynamics.csv").open() as file:
        for U, mu, T, free_energy, entropy in (map(float, row.values()) for row in csv.DictReader(file)):
            roth, best = (lattices.chain.solve(method, {"U": U, "mu": mu}, T=T) for method in ("roth", "memory"))
            errors = [y for x in (roth.free_energy(), best.free_energy()) for y in (x - free_energy, x.error)]
            cells = [f"{x:.4f}" for x in (*errors, best.entropy() - entropy)]
            print(f"| {U:g} | {mu:g} | {T:g} | {' | '.join(cells)} |")


def impurity_entropy():
    print("| T | exact share | error | reported | exact share | error | reported |")
    bath = aim.Discrete(np.linspace(-1.5, 1.5, 4), [0.3] * 4)
    for T in (1, 0.3, 0.1, 0.03):
        cells = []
        for level in (-1, -0.4):
            result = aim.Anderson(2, level, bath).solve("placroix", T)
            error = result.solution.entropy() - pta.exact(impurity.H, result.solution.values, T).entropy()
            cells += [f"{x:.3f}" for x in (result.entropy() - error, error, result.entropy().error)]
        print(f"| {T:g} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(susceptibility, chain, impurity_entropy)
