"""Draw overview.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pta
from models import aim, lattices
from opalg import UP

figure = Figure(figsize=(9.6, 3.3), layout="constrained")
left, right = figure.subplots(1, 2)
omega = np.linspace(-3, 3, 1201)
for T in (0.5, 0.05, 0.005):
    left.plot(omega, aim.Anderson(U=2.0, eps_d=-0.7).solve("placroix", T).spectral(omega), label=f"T = {T}")
left.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$", title="An impurity grows a Kondo peak", xlim=(-3, 3))
left.set_ylim(bottom=0)
left.legend(frameon=False)
square = lattices.square
doped = square.solve("memory", {"U": 8}, T=0.5, fix={"mu": (square.observables["n"], 0.8)}, accuracy=1e-4)
pta.plot_bands(doped, lattices.c[lattices.r, UP], omega=np.linspace(-7, 13, 300), axes=right)
right.set_title("The doped Hubbard model, with lifetimes")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
