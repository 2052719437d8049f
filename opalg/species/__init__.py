"""The kinds of operators. Each file has one kind's rules, as `core.Species` lists them."""

from .bosons import BOSON, bosons
from .fermions import FERMION, fermions
from .spins import Multipole, check_size, multipole, projectors, size_of, steps

__all__ = [
    "BOSON",
    "FERMION",
    "Multipole",
    "bosons",
    "check_size",
    "fermions",
    "multipole",
    "projectors",
    "size_of",
    "steps",
]
