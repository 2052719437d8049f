"""The kinds of operators. Each file has one kind's rules, as `core.Species` lists them, and its declaration."""

from .bosons import BOSON, bosons
from .fermions import FERMION, fermions

SPECIES = {kind.name: kind for kind in (FERMION, BOSON)}  # saved files hold these names
__all__ = ["BOSON", "FERMION", "SPECIES", "bosons", "fermions"]
