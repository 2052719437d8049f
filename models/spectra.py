"""A smooth self-energy from the poles of a projective solution.

Broadening the poles would blur the Kondo peak. Σ is sampled about two level spacings above the real axis, where the
single levels no longer show, and continued down to it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import pta
from opalg import Spin
from pta.baths.grids import uniform
from pta.baths.quadrature import Complex, Real
from pta.results.green import sum_poles

from .discrete import Task
from .impurity import SPINS, d, n

_LEVELS = 200
_OPERATORS = 850  # in a block, for a basis that grows faster than the bath
_HEIGHTS = 1j * np.array([1.5, 2.0, 2.5])  # in level spacings
_SHIFT = 0.25  # samples half a spacing apart have opposite ripples


def from_poles(solution: pta.Solution, U: float, spin: Spin) -> Callable[[Complex], Complex]:
    """Σ(z) = U <<n_-σ d_σ; d†_σ>> / <<d_σ; d†_σ>> on the solution's own levels."""
    energies, lower = solution.poles(d[spin])
    weights = np.array([solution.poles(n[-spin] * d[spin], d[spin])[1], lower])
    return lambda z: U * np.divide(*sum_poles(energies, weights, z + 1e-100j))


def _continued(function: Callable[[Complex], Complex], z: Complex, spacing: Callable[[Real], Real]) -> Complex:
    """The function near the real axis, from a parabola through samples above it.

    The parabola's variable x counts levels, z = ω + η x + η η' x² / 2, so that the levels are evenly spaced in it.
    """
    omega, eta = z.real, spacing(z.real)
    bend = np.clip((spacing(omega + eta / 4) - spacing(omega - eta / 4)) / eta, -0.3, 0.3)
    pairs = _HEIGHTS[:, None] + np.array([-_SHIFT, _SHIFT])[:, None, None]
    means = function(omega + eta * pairs * (1 + bend * pairs)).mean(axis=0)
    a, b, c = np.linalg.solve(np.vander(_HEIGHTS), means)
    height = 1j * z.imag / eta
    x = 2 * height / (1 + np.sqrt(1 + 4 * bend * height))
    return a * (x * x - _SHIFT**2) + b * x + c  # the mean over a pair adds a·shift² to a parabola


class _Bath(NamedTuple):
    """A solution whose levels are dense enough for spectra, and for each spin their spacing at a bath energy."""

    solution: pta.Solution
    spacings: list[Callable[[Real], Real]]


class SelfEnergy:
    """Σ(z) of the continuous bath, for Im z ≥ 0. `solution` is the one that gave the averages."""

    def __init__(self, task: Task, solution: pta.Solution) -> None:
        self._task, self._solution = task, solution

    @functools.cached_property
    def _fine(self) -> _Bath:
        task, settings = self._task, self._task.settings
        if settings.grid == "linear" and settings.levels and not settings.spectrum_levels:
            steps = [np.ptp(task.bath.support(spin)) / settings.levels for spin in SPINS]
            return _Bath(self._solution, [functools.partial(np.full_like, fill_value=step) for step in steps])
        default = task.most_levels(_OPERATORS) if task.large else _LEVELS
        levels = settings.spectrum_levels or max(default, settings.levels or 0)
        slope = 4.0 if task.large else 80.0
        grids = [uniform(task.bath, spin, levels, task.T, task.centres[spin], slope) for spin in SPINS]
        return _Bath(task.solve([grid[:2] for grid in grids], 1e-7), [grid[2] for grid in grids])

    def mesh(self, spin: Spin) -> Real:
        """Real frequencies that resolve whatever the levels do."""
        poles = self._fine.solution.poles(d[spin])[0] if self._task.model.U else self._solution.poles(d[spin])[0]
        lo, hi = np.subtract(self._task.bath.support(spin), self._task.model.mu)
        marks = np.unique([*poles, *np.linspace(min(lo, poles[0]), max(hi, poles[-1]), 200)])
        return np.interp(np.linspace(0, 1, 4000), np.linspace(0, 1, len(marks)), marks)

    def __call__(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        task, U = self._task, self._task.model.U
        z, result = z + 1j * (broadening or 0), np.zeros_like(z)
        if U == 0:
            return result
        # The Gauss levels are made for the Matsubara axis, and there Σ then agrees with the averages.
        thermal = (z.real == 0) & (z.imag > 3.14 * task.T) & (not task.settings.spectrum_levels)
        if thermal.any():
            result[thermal] = from_poles(self._solution, U, spin)(z[thermal])
        if not thermal.all():
            result[~thermal] = self._on_fine_levels(z[~thermal], spin, smooth=not broadening)
        return result

    def _on_fine_levels(self, z: Complex, spin: Spin, smooth: bool) -> Complex:
        task, (solution, spacings) = self._task, self._fine
        sigma = from_poles(solution, task.model.U, spin)

        def spacing(omega: Real) -> Real:
            # Families with two indices put many poles between two levels.
            return spacings[spin](omega + task.model.mu) / (2 if task.large else 1)

        result = np.empty_like(z)
        near = smooth & (z.imag < _HEIGHTS[1].imag * spacing(z.real))
        result[~near] = sigma(z[~near])
        # Σ can have poles on the real axis, as in Hubbard-I. Since Im Σ ≤ 0, this function of it stays bounded.
        pivot = task.model.U * solution.average(n[-spin]) + 1j * abs(task.model.U)
        result[near] = pivot + 1 / _continued(lambda x: 1 / (sigma(x) - pivot), z[near], spacing)
        return result
