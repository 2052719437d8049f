"""The errors of n_up for placroix and blacroix against NRG: the table of docs/free-moments.md.

Exits with 1 unless blacroix has a third of placroix's root-mean-square error or less, on both sets of points.
"""

from __future__ import annotations

import argparse
import csv
import sys
import warnings
from pathlib import Path

import numpy as np

import pta
from models import aim

DATA = Path(__file__).parents[1] / "tests" / "data"
METHODS = ("placroix", "blacroix")
WARM = 0.05


def errors(row: dict[str, float]) -> list[float]:
    model = aim.Anderson(row["U"], row["eps_d"], aim.Lorentzian(bias=row["bias"]), field=row.get("field", 0.0))
    return [model.solve(method, row["T"], accuracy=1e-3, progress=False).n_up - row["n_up"] for method in METHODS]


def report(name: str, each: bool) -> bool:
    with (DATA / name).open() as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    found = np.array([errors(row) for row in rows])
    for row, pair in zip(rows, found, strict=True) if each else ():
        print(*(f"{x}={row.get(x, 0):<8g}" for x in ("U", "eps_d", "T", "bias", "field")), *(f"{x:+.4f}" for x in pair))
    rms, warm = np.sqrt((found**2).mean(axis=0)), found[[row["T"] >= WARM for row in rows]]
    print(f"\n{name}\n\n| method | root-mean-square | largest | largest at T ≥ {WARM} |\n| --- | --- | --- | --- |")
    for n, method in enumerate(METHODS):
        print(f"| `{method}` | {rms[n]:.3f} | {abs(found[:, n]).max():.3f} | {abs(warm[:, n]).max():.3f} |")
    bracket, nearer = (found.prod(axis=1) < 0).sum(), (abs(found[:, 1]) < abs(found[:, 0])).sum()
    print(f"\nOf {len(rows)} points, the two bracket NRG at {bracket}, and blacroix is nearer at {nearer}.")
    print(f"The ratio of the root-mean-square errors is {rms[0] / rms[1]:.1f}.", flush=True)
    return bool(rms[1] <= rms[0] / 3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="also print each point")
    each = parser.parse_args().each
    warnings.simplefilter("ignore", pta.AccuracyWarning)
    return 0 if all([report("free_moment.csv", each), report("free_moment_random.csv", each)]) else 1


if __name__ == "__main__":
    sys.exit(main())
