"""Every row of tests/data/dmft.csv, with its largest difference and its time. The exact rows are for NRG."""

import csv
import time
import warnings
from pathlib import Path

import numpy as np

import pta
from models import aim

warnings.simplefilter("ignore")
aim.theory("placroix")
with open(Path(__file__).parents[1] / "tests" / "data" / "dmft.csv") as file:
    rows = list(csv.DictReader(file))
for row in sorted(rows, key=lambda row: row["method"] == "exact"):
    method = row.pop("method").replace("exact", "nrg")
    U, eps_d, T, neel, *expected = map(float, row.values())
    for bath in (pta.dmft.Bethe(1.0, bool(neel)), pta.dmft.Lattice(pta.baths.Semicircle(1.0, 1.0), bool(neel))):
        begin = time.process_time()
        result = aim.Anderson(U, eps_d, bath).solve(method, T)
        seconds, G = time.process_time() - begin, result.green(1j * np.pi * T)
        miss = abs(np.array([result.n_up, result.double, G.real, G.imag]) - expected)
        name = f"{method} {type(bath).__name__} U={U:g} eps_d={eps_d:g} T={T:g} neel={neel:g}"
        print(f"{name}: averages {miss[:2].max():.1e}, G {miss[2:].max():.1e}, {seconds:.1f} s", flush=True)
