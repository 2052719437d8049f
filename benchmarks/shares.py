"""Where the time of a solve goes, on one core: the last table of docs/speed.md."""

import collections
import time
import warnings

from threadpoolctl import threadpool_limits

import pta
from models import aim
from pta.solving import lapack
from pta.solving.problem import Problem

POINTS = [("placroix", -0.7, 0.03, 20), ("placroix2", -1.0, 0.1, 2)]  # the method, eps_d, T and the repeats
seconds = collections.Counter()


def count(owner, name, label):
    """From now on, add the time of this function to `seconds`, under the label for its arguments."""
    function = getattr(owner, name)

    def run(*arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds[label(*arguments)] += time.perf_counter() - start
        return result

    setattr(owner, name, run)


def main():
    count(lapack, "_call", lambda name, *_: "eigensolver" if name.endswith("evd") else "other LAPACK")
    count(Problem, "matrices", lambda *_: "generated code")
    count(Problem, "closure", lambda *_: "generated code")
    for method, eps_d, T, repeats in POINTS:
        model = aim.Anderson(2.0, eps_d, aim.Lorentzian(bias=-0.2))
        model.solve(method, T)  # the derivation is not counted
        seconds.clear()
        start = time.perf_counter()
        for _ in range(repeats):
            model.solve(method, T)
        whole = time.perf_counter() - start
        seconds["all else"] = whole - seconds.total()
        print(method, *(f"{label} {x / whole:.0%}" for label, x in sorted(seconds.items())), sep=", ")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pta.AccuracyWarning)
    with threadpool_limits(1):
        main()
