"""Anderson mixing of a dictionary of arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Averages = dict[str, Any]


class Packing:
    """Between a dictionary of arrays and one vector."""

    def __init__(self, like: Mapping[str, Any]) -> None:
        self._shapes = {name: np.shape(array) for name, array in like.items()}
        self._stops = np.cumsum([np.size(array) for array in like.values()]).tolist()

    def pack(self, averages: Mapping[str, Any]) -> Any:
        return np.concatenate([averages[name].ravel() for name in self._shapes] or [[]])

    def unpack(self, vector: Any) -> Averages:
        spans = zip(self._shapes.items(), [0, *self._stops], self._stops, strict=False)
        return {name: vector[start:stop].reshape(shape) for (name, shape), start, stop in spans}


class Mixer:
    """Finds x = g(x). A step is `weight` times the residual g(x) - x, plus a jump that the last `depth` steps suggest.

    The jump seeks any root. With a finite `leash` it keeps to the flow dx/dτ = g(x) - x instead: it moves no entry
    further than that, and is reversed if the step would go against the residual.
    `gain` is the longest jump so far in units of its residual: a soft mode leaves an error that many residuals large.
    """

    def __init__(self, start: Mapping[str, Any], weight: float, depth: int, leash: float = math.inf) -> None:
        self._packing = Packing(start)
        self._x = self._packing.pack(start)
        self.weight, self._depth, self._leash = weight, depth, leash
        self._residuals = np.empty((depth, len(self._x)), self._x.dtype)  # differences between successive steps
        self._moves = np.empty_like(self._residuals)
        self._gram = np.zeros((depth, depth))
        self._count, self._retreats, self.gain = 0, 0, 1.0
        self._last: tuple[Any, Any] | None = None

    @property
    def averages(self) -> Averages:
        """The point at which to evaluate g next."""
        return self._packing.unpack(self._x)

    def _jump(self, residual: Any, target: Any, last: tuple[Any, Any]) -> Any:
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        np.subtract(residual, last[0], out=self._residuals[slot])
        np.subtract(target, last[1], out=self._moves[slot])
        # Real coefficients keep <m†> the conjugate of <m>.
        history = self._residuals[:used].view(float)
        self._gram[slot, :used] = self._gram[:used, slot] = history @ history[slot]
        scale = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / scale / scale[:, None]
        mix = np.linalg.solve(gram + 1e-13 * np.eye(used), history @ residual.view(float) / scale) / scale
        return -mix @ self._moves[:used]

    def retract(self) -> bool:
        """Halve the last jump, or the third time drop it. Returns False if there is none."""
        if not (self._retreats and self._last):
            return False
        self._retreats -= 1
        self._x = (self._x + self._last[1]) / 2 if self._retreats else self._last[1]
        return True

    def advance(self, image: Mapping[str, Any]) -> float:
        """Take g at `averages`, move on, and return the largest entry of g(x) - x."""
        residual = self._packing.pack(image) - self._x
        size = float(abs(residual).max(initial=0))
        target = self._x = self._x + self.weight * residual
        self._retreats = 0
        if self._last is not None and self._depth and np.isfinite(size):
            jump = self._jump(residual, target, self._last)
            length = float(abs(jump).max())
            if size > 1e-12:
                self.gain = max(self.gain, length / size)
            if self._leash < math.inf and length:
                against = np.vdot(residual, self.weight * residual + jump).real < 0
                jump *= (-1 if against else 1) * min(1.0, self._leash / length)
            self._x, self._retreats = target + jump, 3
        self._last = residual, target
        return size
