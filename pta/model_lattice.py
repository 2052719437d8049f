"""What solving a model on an infinite lattice returns."""

from __future__ import annotations

from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from opalg import InputError

from .checks import check_frequencies, check_number
from .lattice.solution import LatticeSolution
from .model_result import Result
from .results.peaks import BoundStates

GRID_FIGURES = ("kpoints", "grid_error")


class LatticeResult(Result):
    """A `Result` whose `green`, `poles` and `spectral` take k, as those of its `solution` do."""

    @property
    def _lattice(self) -> LatticeSolution:
        return cast(LatticeSolution, self.solution)

    @property
    def kpoints(self) -> int:
        return self._lattice.kpoints

    @property
    def grid_error(self) -> float | None:
        return self._lattice.grid_error

    def summary(self) -> dict[str, Any]:
        return super().summary() | {name: getattr(self, name) for name in GRID_FIGURES}

    def poles(self, A: Any, other: Any = None, *, k: Any = None) -> Any:
        return self._lattice.poles(A, other, k=k)

    def green(self, A: Any, z: ArrayLike, other: Any = None, *, broadening: float | None = None, k: Any = None) -> Any:
        """A real z gets the broadening that `spectral` has by default."""
        points = check_frequencies(z)
        if broadening is None:
            away = np.where(points.imag == 0, self._lattice.usual_broadening, 0)
        else:
            away = np.where(points.imag < 0, -1, 1) * check_number("broadening", broadening)
        return self._lattice.green(A, points + 1j * away, other, k=k)

    def spectral(self, A: Any, omega: ArrayLike, *, broadening: float | None = None, k: Any = None) -> Any:
        return self._lattice.spectral(A, omega, k=k, broadening=broadening)

    def bound_states(self, A: Any) -> BoundStates:
        """There are none: each pole belongs to a band."""
        return BoundStates(*(x[..., :0] for x in self.poles(A)))

    def frequencies(self, A: Any) -> Any:
        """Real frequencies that cover the bands, and resolve the usual broadening."""
        energies, step = self.poles(A)[0], self._lattice.usual_broadening / 2
        return np.arange(energies.min() - 40 * step, energies.max() + 41 * step, step)

    def self_energy(self, operators: Any, z: ArrayLike, *, broadening: float | None = None) -> NoReturn:
        raise InputError("On a lattice it depends on k. Take Σ(k, z) = z - ε(k) - 1 / green(A, z, k=k).")
