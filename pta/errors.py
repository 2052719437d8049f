"""What can go wrong in the method itself."""

from __future__ import annotations

import functools
import inspect
import itertools
import os
import traceback
import warnings
from typing import Any

from opalg import InputError, OpalgError

_ROOT = os.path.dirname(os.path.dirname(__file__))
# A cached property puts a frame of functools between two of ours.
_OWN_FOLDERS = (*(os.path.join(_ROOT, name, "") for name in ("opalg", "pta", "models")), functools.__file__)


class ClosureError(InputError):
    """An average cannot be found from this basis. The message names it and the operator to add."""


class SpeciesError(InputError):
    """Spins or bosons are given where they cannot be treated."""


class ConvergenceError(OpalgError):
    """The iteration did not converge. `solution` is its last state, marked `converged=False`, or None."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class StateError(ConvergenceError, InputError):
    """At these values, spins or bosons are in a state that a theory cannot describe, such as a canted one."""

    probe: Any = 0.0  # what one step made of the start. If a finer grid changes that, it may change the verdict too


class GaplessError(SpeciesError):
    """A mode of zero energy would hold infinitely many quanta, at any temperature."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or outside its physical range."""


def warn(text: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep in opalg the trouble shows."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame.f_code.co_filename.startswith(_OWN_FOLDERS), frames)
    warnings.warn(text, category, stacklevel=1 + len(list(inside)))
