"""The half-filled Hubbard clusters by plain damped iteration, as the table tests/data/half_filled.csv.

The steps that the default solver takes to the same points go to stderr.
"""

import itertools
import sys

import numpy as np

import pta
from models import hubbard
from opalg import DOWN, UP

ring = hubbard.ring
CLUSTERS = {"chain 4": hubbard.chain(4), "ring 6": ring(6), "ring 10": ring(10)}
CLUSTERS["4 x 4"] = np.kron(ring(4), np.eye(4)) + np.kron(np.eye(4), ring(4))

theory, steps = pta.derive(hubbard.H, hubbard.hubbard_one(), "full"), []
print("cluster,U,T,double")
for name, U, T in itertools.product(CLUSTERS, (4, 8, 12, 16), (0.02, 0.1, 0.2)):
    values = {"t": CLUSTERS[name], "U": U, "mu": U / 2}
    slow = theory.solve(values, T, depth=0, floor=1e-9, tolerance=1e-11, check=False)
    print(f"{name},{U},{T},{slow.average(hubbard.n[UP] * hubbard.n[DOWN])[0]:.9f}")
    steps.append((theory.solve(values, T, check=False).steps, slow.steps))
print("steps, accelerated and damped: median", np.median(steps, axis=0), "most", np.max(steps, axis=0), file=sys.stderr)
