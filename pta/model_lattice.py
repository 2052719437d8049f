"""What solving a model on an infinite lattice returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from opalg import Expression

from .arrays import Complex, Real
from .lattice.solution import LatticeSolution
from .model_result import ModelResult

GRID_FIGURES = ("kpoints", "grid_error")


class LatticeResult(ModelResult):
    """It also has `kpoints` and `grid_error`. In `green`, a real z gets the broadening of `spectral`."""

    solution: LatticeSolution

    @property
    def kpoints(self) -> int:
        return self.solution.kpoints

    @property
    def grid_error(self) -> float | None:
        return self.solution.grid_error

    def summary(self) -> dict[str, Any]:
        return super().summary() | {name: getattr(self, name) for name in GRID_FIGURES}

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        if broadening is None and not z.imag.all():
            own = A if self.solution.in_span(A) or self.solution.in_span(A.dag()) else B
            z = z + 1j * np.where(z.imag == 0, self.solution.default_broadening(own), 0)
        return super()._green(A, B, z, k, broadening)
