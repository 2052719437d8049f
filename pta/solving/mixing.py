"""Anderson mixing of a dictionary of arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

Averages = dict[str, Any]


class Mixer:
    """Finds x = g(x) from the last `depth` steps: the combination of them with the smallest residual moves on.

    `gain` is the longest move so far in units of its residual: a soft mode leaves an error that many residuals large.
    """

    def __init__(self, start: Mapping[str, Any], weight: float, depth: int) -> None:
        self._shapes = {name: np.shape(array) for name, array in start.items()}
        self._stops = np.cumsum([np.size(array) for array in start.values()]).tolist()
        self._x = self._packed(start)
        self._weight, self._depth = weight, depth
        self._residuals = np.empty((depth, len(self._x)), self._x.dtype)  # differences between successive steps
        self._moves = np.empty_like(self._residuals)
        self._gram = np.zeros((depth, depth))
        self._count, self.gain = 0, 1.0
        self._last: tuple[Any, Any] | None = None

    def _packed(self, averages: Mapping[str, Any]) -> Any:
        return np.concatenate([averages[name].ravel() for name in self._shapes] or [[]])

    @property
    def averages(self) -> Averages:
        """The point at which to evaluate g next."""
        spans = zip(self._shapes.items(), [0, *self._stops], self._stops, strict=False)
        return {name: self._x[start:stop].reshape(shape) for (name, shape), start, stop in spans}

    def advance(self, image: Mapping[str, Any]) -> float:
        """Take g at `averages`, move on, and return the largest entry of g(x) - x."""
        residual = self._packed(image) - self._x
        size = float(abs(residual).max(initial=0))
        target = self._x = self._x + self._weight * residual
        if self._last is not None and self._depth and np.isfinite(size):
            slot, self._count = self._count % self._depth, self._count + 1
            used = min(self._count, self._depth)
            np.subtract(residual, self._last[0], out=self._residuals[slot])
            np.subtract(target, self._last[1], out=self._moves[slot])
            # Real coefficients keep <m†> the conjugate of <m>.
            history = self._residuals[:used].view(float)
            self._gram[slot, :used] = self._gram[:used, slot] = history @ history[slot]
            scale = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
            gram = self._gram[:used, :used] / scale / scale[:, None]
            mix = np.linalg.solve(gram + 1e-13 * np.eye(used), history @ residual.view(float) / scale) / scale
            jump = mix @ self._moves[:used]
            self._x = target - jump
            if size > 1e-12:
                self.gain = max(self.gain, float(abs(jump).max()) / size)
        self._last = residual, target
        return size
