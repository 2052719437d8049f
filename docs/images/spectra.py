"""Draw spectra.png, beside this file: the spectra of Fig. 5 of arXiv:1812.05906."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from models import aim
from models.figures.plan import frequencies

CURVES = {
    "phia": {"label": "phia: Hubbard-I basis", "color": "#0072B2"},
    "paaa": {"label": "paaa: alloy analogy basis", "color": "#009E73"},
    "placroix": {"label": "placroix: Lacroix basis", "color": "#D55E00"},
    "nrg": {"label": "nrg: the reference", "color": "black", "linestyle": "--"},
}
ZOOM = 0.2

figure = Figure(figsize=(9.6, 3.9), layout="constrained")
whole, near = figure.subplots(1, 2, width_ratios=[3, 2])
omega = np.union1d(frequencies(), np.linspace(-3, 3, 1201))
for method, style in CURVES.items():
    spectrum = aim.Anderson(U=2.0, eps_d=-0.7).solve(method, T=0.001).spectral(omega)
    for panel in (whole, near):
        panel.plot(omega, spectrum, **style)
whole.axvspan(-ZOOM, ZOOM, color="0.92", zorder=0)
whole.set(xlim=(-2.5, 2.5), ylim=(0, 3.2), title="Two Hubbard peaks, and the Kondo peak between")
near.set(xlim=(-ZOOM, ZOOM), ylim=(0, 1.1), xticks=np.linspace(-ZOOM, ZOOM, 5), title="The shaded range, enlarged")
for panel in (whole, near):
    panel.set(xlabel=r"frequency $\omega$", ylabel=r"spectrum $A(\omega)$")
whole.legend(loc="upper left", framealpha=1)
figure.suptitle(r"The Anderson model at $U = 2$, $\epsilon_d = -0.7$ and $T = 0.001$")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
