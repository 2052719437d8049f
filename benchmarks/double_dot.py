"""The interacting double dot on continuous leads, with the Lacroix basis: the figures of docs/models.md."""

from __future__ import annotations

import time

import numpy as np

from models import dots

VALUES, T = {"t": 0.1, "flux": 1.0}, 0.1


def main() -> None:
    start = time.perf_counter()
    result = dots.model.solve("lacroix", VALUES, T=T, accuracy=1e-4)
    seconds = time.perf_counter() - start

    size = max(result.theory.record.block_sizes(result.solution.sizes))
    matrix = np.random.default_rng(0).normal(size=(size, size, 2)) @ [1, 1j]
    start = time.perf_counter()
    np.linalg.eigh(matrix + matrix.conj().T)
    ratio = seconds / (time.perf_counter() - start)
    print(f"derived and solved in {seconds:.1f} s, or {ratio:.0f} dense eigenproblems of its size, {size}")

    finer = dots.model.solve("lacroix", VALUES, T=T, levels=50, tolerance=1e-8, start=result)
    error = max(abs(x - finer.observables[name]) for name, x in result.observables.items())
    print(f"{result.levels} levels, bath_error {result.bath_error:.0e}, distance to 50 levels {error:.0e}")

    start = time.perf_counter()
    dots.model.solve("lacroix", VALUES | {"flux": 2.0}, T=0.03, accuracy=1e-4)
    print(f"at T = 0.03 and flux 2, solved in {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
