"""Seeded Anderson models with every kind of bath, and what their spectra weigh."""

import numpy as np
from scipy.integrate import trapezoid

from models import aim
from pta import baths, dmft

KINDS = ["Lorentzian", "Flat", "Semicircle", "gapped", "Discrete", "Matsubara", "Bethe", "Lattice"]
METHODS = ["placroix", "hia", "paaa", "phia", "aaa"]


def draw(seed):
    rng = np.random.default_rng(seed)
    U, T, weight, width = rng.uniform(0, 4), 10 ** rng.uniform(-1.7, -0.5), rng.uniform(0.05, 0.4), rng.uniform(0.5, 3)
    omega, matsubara = np.linspace(-width, width, 9), np.pi * T * np.arange(1, 200, 2)
    table = rng.uniform(0.2, 1, 9) * [0, 1, 1, 1, 1, 1, 1, 1, 0]
    bath = {
        "Lorentzian": lambda: baths.Lorentzian(weight / 2, width / 2, 2 * width, rng.uniform(-0.3, 0.3)),
        "Flat": lambda: baths.Flat(weight, width),
        "Semicircle": lambda: baths.Semicircle(weight, width),
        "gapped": lambda: baths.Tabulated(omega, weight * table * [1, 1, 1, 0, 0, 0, 1, 1, 1]),
        "Discrete": lambda: baths.Discrete(rng.uniform(-width, width, 4), rng.uniform(0.1, 0.4, 4)),
        "Matsubara": lambda: baths.Matsubara(matsubara, baths.Flat(weight, width).hybridization(1j * matsubara)),
        "Bethe": lambda: dmft.Bethe(width / 2, neel=bool(rng.integers(2))),
        "Lattice": lambda: dmft.Lattice(baths.Tabulated(omega, table / trapezoid(table, omega))),
    }[KINDS[seed % len(KINDS)]]()
    return aim.Anderson(U, -U / 2 + rng.uniform(-1, 1), bath), METHODS[seed % len(METHODS)], T


def measure(seed):
    """A name, the least A, the largest Im Σ / |Σ|, and the weights of the curve and of the bound states."""
    model, method, T = draw(seed)
    result = model.solve(method, T, accuracy=1e-4)
    name, bound = f"{KINDS[seed % len(KINDS)]}, {method}", result.bound_states().weights
    if isinstance(model.bath, baths.Discrete):
        return name, bound.min(), 0.0, 0.0, bound.sum()
    A, sigma = result.spectral(omega := result.frequencies()), result.self_energy(omega)
    return name, A.min(), (sigma.imag / (1 + abs(sigma))).max(), trapezoid(A, omega), bound.sum()
