"""Anderson's extrapolation of the rounds of a loop, kept from fixed points that the plain loop would leave."""

from __future__ import annotations

import numpy as np

from ..baths.quadrature import Real

_DEPTH = 5
_NEAR = 0.03  # the change below which the rounds are close to linear
_MOST_GAIN = 30.0  # the longest jump, in plain steps


class Accelerator:
    """`distance` estimates how far the last round began from the fixed point, in the units of its step."""

    def __init__(self) -> None:
        self._steps: list[Real] = []
        self._ends: list[Real] = []
        self._states: list[Real] = []
        self._gain = 1.0
        self.distance = np.inf

    def _growing(self) -> bool:
        """Whether the rounds so far show a direction in which a deviation grows, as Néel order does."""
        ends = np.diff(self._ends, axis=0).T
        jacobian = np.linalg.lstsq(ends - np.diff(self._steps, axis=0).T, ends, rcond=1e-2)[0]
        return bool(np.linalg.eigvals(jacobian).real.max() > 1)

    def __call__(self, begin: Real, end: Real, state: Real) -> Real:
        """The state to go on from, after a round that led to `state`, and moved some measures from `begin` to `end`."""
        step = end - begin
        change = float(abs(step).max())
        if change > _NEAR or (self._steps and change > 3 * abs(self._steps[-1]).max()):
            self._steps, self._ends, self._states = [], [], []
        for kept, new in ((self._steps, step), (self._ends, end), (self._states, state)):
            kept[:] = [*kept[-_DEPTH:], new]
        self.distance = self._gain * change
        if len(self._steps) < 2 or not change:
            return state
        shares = np.linalg.lstsq(np.diff(self._steps, axis=0).T, step, rcond=1e-4)[0]
        jump = step - shares @ np.diff(self._ends, axis=0)
        # A jump against the flow leads to an unstable solution, such as the one between a metal and an insulator.
        if jump @ step <= 0 or self._growing():
            self.distance = max(self.distance, 3 * change, float(abs(jump).max()))
            return state
        gain = float(abs(jump).max()) / change
        self._gain = max(1.0, gain, self._gain / 2)
        self.distance = self._gain * change
        leash = min(1.0, _MOST_GAIN / gain, _NEAR / (gain * change))
        return state - leash * np.tensordot(shares, np.diff(self._states, axis=0), 1)
