"""Write tests/data/free_moment_random.csv: NRG at seeded random points where the impurity holds a moment.

Two points in three are polarised by a bias of the Lorentzian bath, and the third by a field of the order of T.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from models import aim

TABLE = Path(__file__).parents[1] / "tests" / "data" / "free_moment_random.csv"


def point(rng: np.random.Generator, with_field: bool) -> dict[str, float]:
    U, T = rng.uniform(2, 8), np.exp(rng.uniform(np.log(0.003), np.log(0.1)))
    eps_d, strength = -U * rng.uniform(0.25, 0.75), rng.choice([-1, 1]) * rng.uniform(0.1, 1)
    bias, field = (0.0, 1.5 * T * strength) if with_field else (0.4 * strength, 0.0)
    exact = {"U": U, "eps_d": eps_d, "T": T, "bias": bias, "field": field}
    return {name: float(f"{x:.3g}") for name, x in exact.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", type=int, default=30)
    parser.add_argument("--out", type=Path, default=TABLE)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with options.out.open("w") as file:
        print("U,eps_d,T,bias,field,n_up,n_down,double", file=file)
        for n in range(options.points):
            x = point(rng, with_field=n % 3 == 2)
            model = aim.Anderson(x["U"], x["eps_d"], aim.Lorentzian(bias=x["bias"]), field=x["field"])
            result = model.solve("nrg", x["T"], kept=500, grids=4, progress=False)
            averages = (f"{y:.4f}" for y in (result.n_up, result.n_down, result.double))
            print(*x.values(), *averages, sep=",", file=file, flush=True)


if __name__ == "__main__":
    main()
