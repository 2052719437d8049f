"""Each model's error against pta.exact at one interacting point: the tables of docs/models.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import pta
from models import dots, hubbard, hund, kondo, superconductor
from opalg import DOWN, UP, Expression, Sum


def report(
    title: str,
    H: Expression,
    bases: Sequence[Callable[[], list[Expression]]],
    values: Mapping[str, Any],
    T: float,
    observables: Mapping[str, Expression],
    A: Expression,
) -> None:
    matsubara = 1j * np.pi * T * (2 * np.arange(50) + 1)
    exact = pta.exact(H, values, T)
    expected, G = np.array([exact.average(x).real for x in observables.values()]), exact.green(A, matsubara)
    print(f"\n{title}\n")
    print("| basis | families | projection |", *(f"{name} |" for name in observables), "G |")
    print("| --- " * (4 + len(observables)) + "|")
    print("| exact value | | |", *(f"{x:.4f} |" for x in expected), "|")
    for basis in bases:
        for projection in ("partial", "full"):
            solution = pta.derive(H, basis(), projection).solve(values, T)
            errors = [solution.average(x).real for x in observables.values()] - expected
            cells = [f"`{basis.__name__}`", len(basis()), projection, *(f"{x:+.4f}" for x in errors)]
            print("|", *(f"{cell} |" for cell in cells), f"{abs(solution.green(A, matsubara) - G).max():.4f} |")


def main() -> None:
    n, i = hubbard.n, hubbard.i
    report(
        "Hubbard ring",
        hubbard.H,
        [hubbard.hubbard_one, hubbard.two_site],
        {"t": hubbard.ring(4), "U": 2.0, "mu": 0.4},
        0.5,
        {"n↑": Sum(n[UP], i) / 4, "n↑ n↓": Sum(n[UP] * n[DOWN], i) / 4, "energy per site": hubbard.H / 4},
        hubbard.c[0, UP],
    )
    m = hund.n
    report(
        "Hund impurity",
        hund.H,
        [hund.hartree_fock, hund.hubbard_one],
        {"U": 2.0, "J": 0.3, "epsilon_d": [-1.6, -1.9], "epsilon": [[0.2, -0.3]], "V": [[0.4, 0.3]]},
        0.3,
        {"n0↑": m[0, UP], "n0↑ n0↓": m[0, UP] * m[0, DOWN], "n0↑ n1↑": m[0, UP] * m[1, UP]},
        hund.d[0, UP],
    )
    n, d = superconductor.n, superconductor.d
    report(
        "Superconducting bath",
        superconductor.H,
        [superconductor.hubbard_one, superconductor.lacroix],
        {"U": 2.0, "epsilon_d": -0.7, "epsilon": [-0.5, 0.6], "V": [0.4, 0.4], "Delta": [0.5, 0.5]},
        0.2,
        {"n↑": n[UP], "n↑ n↓": n[UP] * n[DOWN], "d↓ d↑": d[DOWN] * d[UP]},
        d[UP],
    )
    m, leads = dots.n, {"epsilon": [[-0.5, -0.5], [0.5, 0.5]], "V": np.full((2, 2), 0.3)}
    report(
        "Double dot",
        dots.H,
        [dots.hubbard_one, dots.lacroix],
        {"U": 2.0, "epsilon_d": [-0.7, -1.2], "t": 0.1, "flux": 1.0, **leads},
        0.2,
        {"n0↑": m[0, UP], "n1↑": m[1, UP], "n0↑ n0↓": m[0, UP] * m[0, DOWN], "n1↑ n1↓": m[1, UP] * m[1, DOWN]},
        dots.d[0, UP],
    )
    values = {"J": 0.5, "field": 0.05, "U": 8.0, "epsilon_f": 0.1, "epsilon": [-0.7, 0.6], "V": [0.5, 0.5]}
    exact, observables = pta.exact(kondo.H, values, 0.2), kondo.model.observables
    print("\nKondo impurity\n\n| method |", *(f"`{name}` |" for name in observables))
    print("| --- " * 4 + "|\n| exact value |", *(f"{exact.average(x):.4f} |" for x in observables.values()))
    for method in kondo.model.bases:
        found = kondo.model.solve(method, values, T=0.2).observables
        print(f"| `{method}` |", *(f"{found[name] - exact.average(x):+.4f} |" for name, x in observables.items()))


if __name__ == "__main__":
    main()
