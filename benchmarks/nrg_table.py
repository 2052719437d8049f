"""NRG against every row of tests/data/exact_averages.csv, and against Friedel's sum rule.

Exits with 1 if a row with T ≥ 0.01 misses by more than 1e-3, or A(0) by more than 3%.
"""

from __future__ import annotations

import argparse
import csv
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from models import nrg
from models.anderson import Anderson
from pta.baths.densities import Lorentzian

TABLE = Path(__file__).parents[1] / "tests" / "data" / "exact_averages.csv"
AVERAGES = ("n_up", "n_down", "double")
TOLERANCE = 1e-3
FRIEDEL_TOLERANCE = 0.03
# Colder rows come from another NRG run, and are no better than the tolerance.
LOWEST_EXACT_T = 0.01


def table_matches(options: dict[str, Any]) -> bool:
    with TABLE.open() as file:
        rows = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]

    point = ("U", "eps_d", "T", "bias")
    print(*(f"{name:>9}" for name in (*point, *AVERAGES, "seconds")), "  (averages: NRG - table)")
    judged, times = [], []
    for row in rows:
        model = Anderson(U=row["U"], eps_d=row["eps_d"], bath=Lorentzian(bias=row["bias"]))
        start = time.perf_counter()
        result = nrg.solve(model, row["T"], progress=False, **options)
        times.append(time.perf_counter() - start)
        errors = [getattr(result, name) - row[name] for name in AVERAGES]
        verdict = "not judged"
        if row["T"] >= LOWEST_EXACT_T:
            judged += map(abs, errors)
            verdict = "" if all(abs(error) <= TOLERANCE for error in errors) else "MISS"
        cells = [f"{row[name]:9g}" for name in point] + [f"{error:9.1e}" for error in errors]
        print(*cells, f"{times[-1]:9.1f}", verdict, flush=True)
    print(f"Largest error at T ≥ {LOWEST_EXACT_T}: {max(judged):.1e}. Seconds: {min(times):.1f} to {max(times):.1f}.")
    return all(error <= TOLERANCE for error in judged)


def friedel_holds(options: dict[str, Any]) -> bool:
    bath = Lorentzian()
    result = nrg.solve(Anderson(U=2.0, eps_d=-0.7, bath=bath), 0.001, progress=False, **options)
    start = time.perf_counter()
    height = result.spectral(0.0)
    seconds = time.perf_counter() - start
    friedel = np.sin(np.pi * result.n_up) ** 2 / (np.pi**2 * bath.density(0.0))
    omega = np.linspace(-5, 5, 2001)
    A = result.spectral(omega)
    peaks = 1 + np.flatnonzero((A[1:-1] > A[:-2]) & (A[1:-1] > A[2:]))
    print(f"U = 2, eps_d = -0.7, T = 0.001: A(0) = {height:.4f}, Friedel {friedel:.4f}. Seconds: {seconds:.1f}.")
    print("Peaks:", ", ".join(f"{A[i]:.3f} at {omega[i]:.3f}" for i in peaks))
    return abs(height / friedel - 1) <= FRIEDEL_TOLERANCE


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--Lambda", type=float)
    parser.add_argument("--kept", type=int)
    parser.add_argument("--grids", type=int)
    options = vars(parser.parse_args())
    passed = [table_matches(options), friedel_holds(options)]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
