"""Spectra at seeded random points, with every kind of bath: `python benchmarks/random_spectra.py [COUNT [FIRST]]`."""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_baths import measure  # noqa: E402

warnings.simplefilter("ignore")
count, first = (int(x) for x in [*sys.argv[1:], *["200", "0"][len(sys.argv) - 1 :]])
found = []
for seed in range(first, first + count):
    try:
        name, lowest, sigma, curve, bound = row = measure(seed)
    except Exception as error:
        print(f"{seed}: FAILED: {type(error).__name__}: {error}", flush=True)
        continue
    found.append(row)
    print(f"{seed}: {name}: A >= {lowest:.0e}, Im Sigma <= {sigma:.0e}, weight {curve + bound:.4f} ({bound:.3f} bound)")
    sys.stdout.flush()
worst = max(abs(curve + bound - 1) for *_, curve, bound in found)
print(f"{len(found)} of {count} solved. Lowest A: {min(row[1] for row in found):.0e}. Weight off by {worst:.4f}.")
