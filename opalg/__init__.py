"""Second-quantised operator algebra, with sums over ranges whose size stays open."""

from .core import DOWN, UP, Index, Spin, indices, sites, term_limit
from .declarations import delta, tensors
from .errors import InputError, LimitError, MissingExtraError, OpalgError
from .expression import Expression, Sum, anticommutator, average, commutator, wick
from .io.interchange import from_openfermion, to_openfermion
from .io.wannier import from_wannier90
from .species import bosons, fermions
from .spins import spin, spins

__version__ = "0.3.0"
__all__ = [
    "DOWN",
    "UP",
    "Expression",
    "Index",
    "InputError",
    "LimitError",
    "MissingExtraError",
    "OpalgError",
    "Spin",
    "Sum",
    "anticommutator",
    "average",
    "bosons",
    "commutator",
    "delta",
    "fermions",
    "from_openfermion",
    "from_wannier90",
    "indices",
    "sites",
    "spin",
    "spins",
    "tensors",
    "term_limit",
    "to_openfermion",
    "wick",
]
