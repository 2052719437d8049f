"""The projective truncation approximation (arXiv:1812.05906), for fermions in any basis, and for spins and bosons."""

from opalg import __version__ as __version__

from . import baths, dmft
from .comparison import compare
from .derivation.basis import grow
from .diagonalisation import ExactSolution, exact
from .errors import AccuracyWarning, ClosureError, ConvergenceError
from .io.archive import SavedFileError
from .lattice.bands import plot_bands, plot_fermi_surface
from .loading import load
from .model import Model
from .phases.diagram import plot_phases
from .results.result import Result
from .results.solution import Solution
from .runs.sweep import sweep
from .runs.workers import dask_executor
from .theory import Theory, derive

__all__ = [
    "AccuracyWarning",
    "ClosureError",
    "ConvergenceError",
    "ExactSolution",
    "Model",
    "Result",
    "SavedFileError",
    "Solution",
    "Theory",
    "baths",
    "compare",
    "dask_executor",
    "derive",
    "dmft",
    "exact",
    "grow",
    "load",
    "plot_bands",
    "plot_fermi_surface",
    "plot_phases",
    "sweep",
]
