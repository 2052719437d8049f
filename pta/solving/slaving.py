"""An iteration of <Sᶻ> alone, in which the higher moments of each spin are solved for at every step.

Where two levels of a spin cross, the difference of their populations must pass through zero together with that of
their energies. Otherwise a band passes through the pole of the Bose function. A jump in all moments would miss that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Averages, Real
from .mixing import Mixer
from .problem import FloorRule, Problem, State
from .threads import Map

_STEPS, _DEPTH = 12, 3  # of the inner iteration
_SHARE, _ROUND_OFF = 0.01, 1e-13  # its tolerance: relative to the change of <Sᶻ>, and at least


def _following(moments: Real, first: Real, before: Real, after: Real, T: float) -> Real:
    """A spin's moments at another `first` one, if each p_m+1 - p_m follows its energy from `before` to `after`."""
    size, shape = len(moments) / 2, moments.shape
    powers = np.vander(np.arange(-size, size + 1) / size, increasing=True).T
    moments, before, after = (x.reshape(len(x), -1) for x in (moments, before, after))
    p = np.linalg.solve(powers, np.vstack([np.ones_like(moments[:1]), moments]))
    slopes = np.clip(np.diff(p, axis=0) / np.where(before, before, np.inf), 0, abs(p[1:] + p[:-1]) / T)

    def moved(differences: Real) -> Real:
        change = np.vstack([0 * differences[:1], differences]).cumsum(axis=0)
        return powers[1:] @ (change - change.mean(axis=0))

    # The steps that are far from crossing make up the rest of <Sᶻ>.
    moments, along = moments + moved(slopes * (after - before)), moved(slopes * abs(after))
    return (moments + along * (first.ravel() - moments[0]) / np.where(along[0], along[0], np.inf)).reshape(shape)


class Slaved:
    """Stands for a `problem` before the solver. Each of the `ladders` names one spin's moments, by rising power."""

    def __init__(
        self, problem: Problem, ladders: Sequence[list[str]], energies: Callable[[Averages], Averages], start: Averages
    ) -> None:
        self._problem, self._ladders, self._energies, self._last = problem, ladders, energies, start
        self._higher = {name for names in ladders for name in names[1:]}

    def __getattr__(self, name: str) -> object:
        return getattr(self._problem, name)

    def start_from(self, _: object) -> Averages:
        return self._free(self._last)

    def _free(self, averages: Averages) -> Averages:
        return {name: x for name, x in averages.items() if name not in self._higher}

    def _moved(self, averages: Averages, free: Averages, before: Averages, after: Averages) -> Averages:
        moved = averages | free
        for first, *higher in self._ladders:
            moments = np.real([averages[name] for name in (first, *higher)])
            found = _following(moments, free[first].real, before[first], after[first], self._problem.T)
            moved.update(zip(higher, found[1:].astype(free[first].dtype), strict=True))
        return moved

    def step(self, averages: Averages, floor: FloorRule, each: Map = map) -> State:
        free = self._free(averages)
        energies = self._energies(self._last | free)
        mixer = Mixer(self._moved(self._last, free, self._energies(self._last), energies), 1.0, _DEPTH)
        last = np.zeros(1)
        for _ in range(_STEPS):
            state = self._problem.step(mixer.averages, floor, each)
            change = np.concatenate([np.ravel(state.averages[name] - x) for name, x in free.items()])
            inner = mixer.advance(self._moved(state.averages, free, energies, energies))
            if inner <= _ROUND_OFF or max(inner, abs(change - last).max()) <= _SHARE * abs(change).max():
                break
            last = change
        return state

    def admits(self, state: State) -> bool:
        if admitted := self._problem.admits(state):
            self._last = state.given
        return admitted
