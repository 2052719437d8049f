"""What a program could ask of a saved result in release 0.2.0, and the script that wrote tests/data/saved/0.2.0.

That release ran it once, as `python released_results.py FOLDER`. Its files are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import pta
from models import aim, hubbard, lattices
from opalg import DOWN, UP, OpalgError, Sum, spin, tensors

Z, OMEGA, K = np.array([0.4j, 0.3 + 0.5j, -1 - 0.7j]), np.array([-0.8, 0.1, 0.6]), np.array([[0.3, 1.1], [2.0, 0.0]])
SMALL = {"levels": 6, "spectrum_levels": 12}


def dmft(bath, level=-1.0, method="hia", T=0.2):
    return aim.Anderson(2.0, level, bath).solve(method, T, **SMALL)


def balanced_cluster():
    S = spin(hubbard.c, hubbard.i)
    H = hubbard.H - 2 * Sum(tensors("h", real=True)[hubbard.i] * S.z, hubbard.i)
    values = {"t": hubbard.chain(3, 0.2), "U": 6.0, "mu": 2.6, "h": [0.05, -0.02, 0.04]}
    return pta.derive(H, hubbard.hubbard_one(), balance=[S.minus]).solve(values, T=0.3)


def matsubara():
    omega = np.pi * 0.2 * np.arange(1, 40, 2)
    return dmft(pta.baths.Matsubara(omega, pta.baths.Semicircle(0.25, 1.0).hybridization(1j * omega)), -0.7)


# Each has its solve, and an orbital.
CASES = {
    "dmft": (lambda: dmft(pta.dmft.Bethe(), -0.7, "paaa"), aim.d),
    "dmft-filling": (lambda: dmft(pta.dmft.Lattice(pta.baths.Flat(1.0, 1.0), filling=0.8)), aim.d),
    "dmft-neel": (lambda: dmft(pta.dmft.Bethe(neel=True), method="placroix", T=0.05), aim.d),
    "balanced": (lambda: aim.Anderson(4, -2, aim.Lorentzian(bias=-0.2)).solve("blacroix", 0.05, accuracy=1e-3), aim.d),
    "balanced-cluster": (balanced_cluster, {s: hubbard.c[0, s] for s in (UP, DOWN)}),
    "matsubara": (matsubara, aim.d),
    "neel-lattice": (
        lambda: lattices.square.solve("hartree_fock_neel", T=0.3, kpoints=8),
        {s: lattices.c[lattices.r, s] for s in (UP, DOWN)},
    ),
    "bcs-lattice": (
        lambda: lattices.chain.solve("bcs", {"U": -3, "mu": -2}, T=0.2, accuracy=1e-4).solution,
        {s: lattices.c[lattices.i, s] for s in (UP, DOWN)},
    ),
}
ATTRIBUTES = ["T", "method", "observables", "levels", "bath_error", "history", "warnings", "kpoints", "grid_error"]
ATTRIBUTES += ["steps", "residual", "converged", "floor", "floor_change", "lowest_eigenvalue", "stability", "sizes"]
ATTRIBUTES += ["usual_broadening"]


def questions(result, orbital):
    """A function without arguments for each thing to ask, by name."""
    A, B = orbital[UP], orbital[DOWN]
    n, k = A.dag() * A, K[:, : result.theory.record.dimension]
    asked = {name: lambda name=name: getattr(result, name) for name in ATTRIBUTES}
    asked |= {
        "values": lambda: {name: x if np.asarray(x).dtype != object else repr(x) for name, x in result.values.items()},
        "averages": lambda: {name: np.ravel(x)[:4] for name, x in result.averages.items()},
        "given": lambda: {name: np.ravel(x)[:4] for name, x in result.given.items()},
        "options": lambda: result.options,
        "summary": lambda: result.summary(),
        "H": lambda: str(result.theory.H),
        "basis": lambda: [str(x) for x in result.theory.basis],
        "average": lambda: [result.average(x) for x in (n, B.dag() * B, n * B.dag() * B)],
        "green": lambda: [result.green(x, Z) for x in (A, B)],
        "anomalous": lambda: result.green(A, Z, B.dag()),
        "first moment": lambda: np.dot(*result.poles(A)),
        "self_energy": lambda: result.self_energy(A, Z),
        "hybridization": lambda: result.hybridization(A, Z),
        "spectral": lambda: result.spectral(A, OMEGA),
        "broadened": lambda: result.spectral(A, OMEGA, broadening=0.3),
        "derivative": lambda: result.derivative(n, "T"),
        "in_span": lambda: result.in_span(A),
    }
    if k.size:
        asked |= {"green at k": lambda: result.green(A, Z, k=k), "bands": lambda: result.poles(A, k=k)[0]}
    elif result.T == 0.2:  # the quick cases
        asked["bound weight"] = lambda: result.bound_states(A).weights.sum()
        asked["susceptibility"] = lambda: result.susceptibility(n, Z)
    return asked


def plain(value):
    if isinstance(value, dict):
        return {str(name): plain(x) for name, x in value.items()}
    if isinstance(value, (list, tuple)) or np.ndim(value):
        return [plain(x) for x in value]
    value = value.item() if isinstance(value, (np.generic, np.ndarray)) else value
    return {"re": value.real, "im": value.imag} if isinstance(value, complex) else value


def parts(result):
    return {"result": result, "solution": result.solution} if hasattr(result, "observables") else {"solution": result}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (solve, orbital) in CASES.items():
        solve().save(path := Path(sys.argv[1], f"{name}.h5"))
        printed = {}
        for part, result in parts(pta.load(path)).items():
            for question, ask in questions(result, orbital).items():
                try:
                    printed[f"{part}: {question}"] = plain(ask())
                except (AttributeError, OpalgError):  # the release did not offer it on this result
                    continue
        lines = [f"{json.dumps(question)}: {json.dumps(answer)}" for question, answer in printed.items()]
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
