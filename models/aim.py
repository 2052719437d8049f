"""The Anderson impurity model: its baths, its operators, and solvers by name.

>>> anderson = Anderson(U=2.0, eps_d=-1.0, bath=Semicircle(weight=0.3, half_width=3.0))
>>> mine = [A for s in (UP, DOWN) for A in (d[s], c[k, s], n[-s] * d[s])]
>>> anderson.solve(mine, T=0.1).double == anderson.solve("hia", T=0.1).double
True
"""

from opalg import DOWN, UP
from pta.baths.densities import Discrete, Flat, Lorentzian, Semicircle
from pta.baths.tabulated import Tabulated

from .anderson import Anderson, sweep
from .impurity import H, U, V, basis, c, d, eps, eps_d, k, model, n, p, theory
from .result import Result

__all__ = [
    "DOWN",
    "UP",
    "Anderson",
    "Discrete",
    "Flat",
    "H",
    "Lorentzian",
    "Result",
    "Semicircle",
    "Tabulated",
    "U",
    "V",
    "basis",
    "c",
    "d",
    "eps",
    "eps_d",
    "k",
    "model",
    "n",
    "p",
    "sweep",
    "theory",
]
