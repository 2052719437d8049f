"""Baths: their densities, and the levels that stand in for them."""

from .densities import Discrete, Flat, Lorentzian, Semicircle
from .matsubara import Matsubara
from .tabulated import Tabulated

__all__ = ["Discrete", "Flat", "Lorentzian", "Matsubara", "Semicircle", "Tabulated"]
