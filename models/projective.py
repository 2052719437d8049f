"""The Anderson model by a projective method: from the options to a result."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import UP, Expression, InputError, Spin
from pta.baths.densities import Discrete
from pta.baths.grids import linear
from pta.baths.quadrature import Complex
from pta.checks import check_temperature

from . import impurity
from .coarse import average_coarse, usual_levels
from .discrete import Task, occupations, warn
from .impurity import SPINS
from .refinement import Estimate, gauss_rules, refine
from .result import Result
from .settings import Settings
from .spectra import SelfEnergy, from_poles

if TYPE_CHECKING:
    from .anderson import Anderson


def prepare(model: Anderson, method: str | Iterable[Expression], T: float, options: Mapping[str, Any]) -> Task:
    """Check everything that can be checked before the long work."""
    name = method if isinstance(method, str) else "custom"
    T, settings = check_temperature(T), Settings.of(options, name if isinstance(method, str) else "A basis")
    task = Task(model, name, impurity.theory(method, settings.projection), T, settings)
    if isinstance(model.bath, Discrete):
        if settings.levels or settings.spectrum_levels:
            raise InputError("A discrete bath has its own levels. Leave out levels, grid and spectrum_levels.")
        task.check_memory(len(model.bath.energies))
    elif any(slot.integers for slot in task.theory._parameters.mode_slots.values()):
        raise InputError(
            "The basis names one bath level by its number, but the solver chooses the levels of a continuous bath. "
            "Write the operator with aim.k or a Sum over it, or use aim.Discrete."
        )
    elif task.large and settings.levels is None:
        task.check_memory(usual_levels(task))
    task.check_memory(max(settings.levels or 1, settings.spectrum_levels or 1))
    return task


def _estimate(task: Task) -> Estimate:
    bath, settings = task.model.bath, task.settings
    if isinstance(bath, Discrete):
        levels = [(bath.energies[:, spin.value], bath.couplings[:, spin.value]) for spin in SPINS]
    elif settings.levels is None:
        return average_coarse(task) if task.large else refine(task, settings.accuracy or 1e-6)
    elif settings.grid == "linear":
        levels = [linear(task.bath, spin, settings.levels) for spin in SPINS]
    else:
        levels = [rule.levels(settings.levels) for rule in gauss_rules(task)]
    solution = task.solve(levels, 1e-10)
    return Estimate(occupations(solution), solution, len(levels[0][0]), 0.0 if isinstance(bath, Discrete) else None)


class ProjectiveResult(Result):
    """A `Result` that also has `levels`, the size of the last bath, and `solution`, the `pta.Solution` on it.

    `bath_error` estimates how far the averages are from those of the continuous bath. It is None if `levels` was set.
    With two bath indices in a family, the averages are a mean over three baths, so not quite those of `solution`.
    """

    def __init__(self, task: Task) -> None:
        self._checked: set[Spin] = set()
        self._task, self.model, self.method, self.T = task, task.model, task.method, task.T
        values, self.solution, self.levels, self.bath_error, gain = _estimate(task)
        self.n_up, self.n_down, self.double = map(float, values)
        self._warn_of_limits(max(gain, self.solution._state.gain))

    def _warn_of_limits(self, gain: float) -> None:
        task = self._task
        if gain > 100:
            warn(
                f"The equations of {self.method} barely fix the averages here, as for a nearly free moment. They may "
                "have several solutions, and the polarisation may be far off. Compare with nrg."
            )
        if task.settings.floor is None and self.solution.floor > task.theory._floors()[0]:
            warn(
                f"{self.method} settles here only with floor={self.solution.floor:g}, which changes I by "
                f"{self.solution.floor_change:.0e}. Set another floor to see how far that moves the averages."
            )
        probabilities = (self.double, self.n_up - self.double, self.n_down - self.double)
        if (lowest := min(*probabilities, 1 - sum(probabilities))) < -1e-6:
            warn(
                f"{self.method} gives one state of the impurity the probability {lowest:.1e}: it is at its limit here."
            )

    def summary(self) -> dict[str, Any]:
        names = ("steps", "residual", "lowest_eigenvalue", "floor", "floor_change")
        own = {"levels": self.levels, "bath_error": self.bath_error}
        return super().summary() | own | {name: getattr(self.solution, name) for name in names}

    @functools.cached_property
    def _smooth(self) -> SelfEnergy:
        return SelfEnergy(self._task, self.solution)

    def _self_energy(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        if isinstance(self.model.bath, Discrete):
            return from_poles(self.solution, self.model.U, spin)(z + 1j * (broadening or 0))
        return self._smooth(z, spin, broadening)

    def spectral(self, omega: ArrayLike, spin: Spin = UP, *, broadening: float | None = None) -> Any:
        if isinstance(self.model.bath, Discrete) and broadening is None:
            raise InputError("The spectrum of a discrete bath is a set of δ peaks. Give a broadening, such as 0.05.")
        A = super().spectral(omega, spin, broadening=broadening)
        if np.size(A) and np.min(A) < -1e-3 * np.max(abs(A)) - 1e-6:
            warn(f"The spectrum falls to {np.min(A):.1e}. Raise spectrum_levels, or give a broadening.")
        if broadening is None and spin not in self._checked:
            self._checked.add(spin)
            mesh = self._smooth.mesh(spin)
            if abs((weight := super().spectral((mesh[1:] + mesh[:-1]) / 2, spin) @ np.diff(mesh)) - 1) > 0.03:
                warn(
                    f"The curve holds the weight {weight:.2f}, not 1: a peak is too narrow to show, such as a bound "
                    "state outside the band. Give a broadening to see it."
                )
        return A
