"""Infinite lattices: each basis's error on the chain, and the cost of the 14-family basis on the square lattice.

It exits with 1 if deriving takes over 2 s, a step over three times numpy's batched eigh, or the cost is not linear.
"""

import csv
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import pta
from models.lattices import chain, square
from pta.lattice.grid import grid
from pta.solving.problem import Problem
from pta.solving.solver import Floor


def best(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def errors():
    with open(Path(__file__).parents[1] / "tests" / "data" / "lattice.csv", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["basis"] == "exact"]
    print("largest error on the chain: n_up, double, hop")
    for method in ("hartree_fock", "hubbard_one", "roth", "neighbours", "memory"):
        found = []
        for row in rows:
            values = {"t": 1, "U": float(row["U"]), "mu": float(row["mu"])}
            solution = chain.theory(method).solve(values, float(row["T"]), check=False)
            ours = [solution.average(chain.observables[x]) for x in ("n", "double", "hop")] / np.array([2, 1, 1])
            found.append(abs(ours - [float(row[x]) for x in ("n_up", "double", "hop")]))
        print(f"  {method:13}", *(f"{x:.3f}" for x in np.max(found, axis=0)))


def costs():
    basis = square.basis("neighbours")
    start = time.process_time()
    theory = pta.derive(square.H, basis)
    derived = time.process_time() - start
    print(f"{theory} derives in {derived:.2f} s")
    # A little magnetised, so that both spins are diagonalised.
    solution = theory.solve({"t": 1, "U": 4, "mu": 0.7}, 1.0, kpoints=8, check=False)
    averages = {name: x * (1.01 if name.count("↑") == 2 else 1) for name, x in solution.averages.items()}
    per_point, ratios = [], []
    for size in (32, 64, 128, 256):
        values = solution.values | grid(size, 2, True)
        tracemalloc.start()
        problem = Problem(theory.record, values, solution.sizes, 1.0, False)
        problem.step(averages, Floor())
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        matrices = [
            I @ M
            for (I, _), M in zip(
                problem.matrices(averages), theory.record.module.matrix_M(values, solution.sizes), strict=True
            )
        ]
        step = best(lambda problem=problem: problem.step(averages, Floor()), 3)
        eigh = best(lambda matrices=matrices: list(map(np.linalg.eigh, matrices)), 3)
        print(f"  {size}²: a step takes {step:.3f} s, {step / eigh:.2f} times eigh, and {memory / 1e6:.0f} MB")
        per_point.append((step / size**2, memory / size**2))
        ratios.append(step / eigh)
    growth = np.max(per_point, axis=0) / per_point[0]
    print(f"time and memory per point grow by at most {growth[0]:.2f} and {growth[1]:.2f} times")
    return derived > 2 or max(ratios) > 3 or growth.max() > 1.5


if __name__ == "__main__":
    missed = costs()
    errors()
    sys.exit(int(missed))
