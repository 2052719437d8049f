"""One theory of the Anderson model, solved on any set of bath levels."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import pta
from opalg import DOWN, UP, LimitError
from pta.baths.densities import ContinuousBath
from pta.baths.quadrature import Real

from .impurity import SPINS, n
from .settings import Settings

if TYPE_CHECKING:
    from .anderson import Anderson

Levels = Sequence[tuple[Real, Real]]  # energies and couplings, for each spin
_OBSERVABLES = (n[UP], n[DOWN], n[UP] * n[DOWN])


@dataclass(frozen=True)
class Task:
    model: Anderson
    method: str
    theory: pta.Theory
    T: float
    settings: Settings

    @property
    def bath(self) -> ContinuousBath:
        return cast(ContinuousBath, self.model.bath)

    def values(self, levels: Levels) -> dict[str, Any]:
        model = self.model
        energies, couplings = (np.column_stack([bath[part] for bath in levels]) for part in (0, 1))
        impurity = [model.level(spin) - model.mu for spin in SPINS]
        return {"U": model.U, "epsilon_d": impurity, "epsilon": energies - model.mu, "V": couplings}

    def check_memory(self, levels: int) -> None:
        self.theory._check_memory({"bath": levels}, False, self.settings.depth, self.settings.max_memory)

    def fits(self, levels: int) -> bool:
        try:
            self.check_memory(levels)
        except LimitError:
            return False
        return True

    def solve(self, levels: Levels, tolerance: float, start: Mapping[str, Any] | None = None) -> pta.Solution:
        """The user's settings come before `tolerance`. A `start` that does not lead straight home is given up."""
        settings = self.settings
        solve = functools.partial(
            self.theory.solve,
            self.values(levels),
            self.T,
            tolerance=settings.tolerance or tolerance,
            depth=settings.depth,
            max_memory=settings.max_memory,
            progress=settings.progress,
        )
        if start is not None:
            floor, steps = settings.floor or self.theory._floors()[0], min(settings.max_steps, 30)
            with contextlib.suppress(pta.ConvergenceError):
                return solve(start=start, mixing=settings.mixing or 1.0, floor=floor, max_steps=steps)
        return solve(mixing=settings.mixing or 0.5, floor=settings.floor, max_steps=settings.max_steps)

    @property
    def large(self) -> bool:
        """Whether the basis grows faster than the bath, so that only a dozen levels or so are within reach."""
        return self.theory._most_indices > 1

    def most_levels(self, operators: int) -> int:
        """The size of the finest bath that keeps each block within this many operators."""
        sizes = itertools.takewhile(
            lambda levels: max(self.theory._block_sizes({"bath": levels})) <= operators, range(1, operators)
        )
        return max(sizes, default=1)

    @functools.cached_property
    def centres(self) -> list[list[float]]:
        """For each spin, the bath energies at which some family's own energy, its diagonal of M, is zero."""
        if self.large:  # a few levels cannot resolve a second centre, and would be missed at the Fermi level
            return [[self.model.mu], [self.model.mu]]
        # That energy is linear in ε_k↑ or ε_k↓, so three levels that set each to 0 and 1 find the root.
        probe = [(self.model.mu + np.eye(3)[1 + spin.value], np.zeros(3)) for spin in SPINS]
        values = {name: np.asarray(value) for name, value in self.values(probe).items()}
        roots: list[set[float]] = [{0.0}, {0.0}]
        for family, energies in self.theory._own_energies(values, {"bath": 3}):
            for spin in SPINS if len(family.indices) == 1 else ():
                if abs(slope := energies[1 + spin.value] - energies[0]) > 1e-9:
                    roots[spin].add(float(-energies[0] / slope))
        centres = []
        for found in map(sorted, roots):
            apart = np.diff(found, prepend=-np.inf) > 1e-3 * self.T
            centres.append([self.model.mu + root for root in np.compress(apart, found)])
        return centres


def occupations(solution: pta.Solution) -> Real:
    """n↑, n↓ and <n↑ n↓>."""
    return np.array([solution.average(operator) for operator in _OBSERVABLES])


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this package the trouble shows."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame.f_globals.get("__package__") == __package__, frames)
    warnings.warn(message, pta.AccuracyWarning, stacklevel=1 + len(list(inside)))
