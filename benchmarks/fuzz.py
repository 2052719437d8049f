"""Random small models, each solved with symbolic and integer labels, for holes, and by plain damped iteration.

    python benchmarks/fuzz.py [cases] [first seed]

It exits with 1 if a negative probability goes unwarned, or if any other rate is below 99%.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from random_models import draw, examine  # noqa: E402

WAYS = ("integer labels", "holes", "damped")


def main(count=1000, first=0):
    found = []
    for seed in range(first, first + count):
        found.append(result := examine(case := draw(seed)))
        if not result["converged"] or result["unwarned"] or max(result[way] for way in WAYS) > 1e-6:
            print(seed, *case[:5], f"T={case.T:.2f}", result, flush=True)
    solved = [x for x in found if x["converged"]]
    rates = {"converged": (len(solved), count)}
    rates |= {f"equal with {way}": (sum(x[way] <= 1e-6 for x in solved), len(solved)) for way in WAYS}
    for name, (good, total) in rates.items():
        print(f"{name}: {good} of {total}")
    negative, unwarned = (sum(x[key] for x in solved) for key in ("negative", "unwarned"))
    print(f"a probability below -1e-3: {negative}, of which unwarned: {unwarned}")
    return int(unwarned > 0 or any(good < 0.99 * total for good, total in rates.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
