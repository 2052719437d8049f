"""The single dot at a voltage: its currents beside published ones, and the cost of a voltage.

python benchmarks/transport.py [currents] [cost] [notebook]
"""

import csv
import functools
import subprocess
import sys
import warnings

from timing import ROOT, best, limit, main

from models.single_dot import model

warnings.simplefilter("ignore")


def currents():
    print("U    epsilon_d voltage   T      current table   published")
    for row in csv.DictReader((ROOT / "tests/data/voltage.csv").read_text().splitlines()):
        U, level, voltage, T = (float(row[name]) for name in ("U", "eps_d", "voltage", "T"))
        current = model.solve("lacroix", {"U": U, "epsilon_d": level}, T=T, voltage=voltage).current("left")
        print(f"{U:<4} {level:<9} {voltage:<9} {T:<6} {current:.5f} {row['current']:7} {row['published_current']}")


def cost():
    def point(method, level, **options):
        return model.solve(method, {"epsilon_d": level}, T=0.02, **options).summary()

    for method in ("hubbard_one", "lacroix"):
        for level, voltage in [(-0.4, 0.05), (-0.4, 0.3), (-0.25, 0.3), (-0.25, 1.0)]:
            works = [functools.partial(point, method, level, **options) for options in ({}, {"voltage": voltage})]
            # In turns, so that a slow spell of the machine falls on both. The first turn derives the equations.
            without, biased = map(min, zip(*([best(work, 1) for work in works] for _ in range(5)), strict=True))
            limit(f"{method}, level {level}, voltage {voltage}: {biased:.2f} s", biased / without, 4)


def notebook():
    command = [sys.executable, "-m", "jupyter", "execute", ROOT / "notebooks/10-transport.ipynb"]
    limit("the notebook, in seconds", best(lambda: subprocess.run(command, check=True, capture_output=True), 1), 300)


main(currents, cost, notebook)
