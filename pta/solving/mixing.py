"""Anderson mixing of a dictionary of arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Averages = dict[str, Any]
Secants = dict[str, Any]  # for each average, shape (2, steps, ...): changes of g(x) - x, and those of g(x) with them

_FOREIGN = 1e-6  # the damping of the fit to secants of other equations, which are less exact than one's own


@dataclass
class Lead:
    """A start, which is `near` if it solves nearly the same equations, and the `secants` that were met on its way.

    They tell the iteration its slow modes at once. The solve leaves its own in their place. With `keep_floor`, the
    start is known to need its floor, so no solution without one is sought.
    """

    averages: Any
    near: bool = False
    keep_floor: bool = False
    secants: Secants | None = None


class Packing:
    """Between a dictionary of arrays and one vector."""

    def __init__(self, like: Mapping[str, Any]) -> None:
        self._shapes = {name: np.shape(array) for name, array in like.items()}
        self._stops = np.cumsum([np.size(array) for array in like.values()]).tolist()

    def pack(self, averages: Mapping[str, Any], stack: tuple[int, ...] = ()) -> Any:
        """`stack` is the shape of further axes in front."""
        return np.concatenate([averages[name].reshape(*stack, -1) for name in self._shapes] or [[]], axis=-1)

    def unpack(self, vector: Any) -> Averages:
        spans, stack = zip(self._shapes.items(), [0, *self._stops], self._stops, strict=False), vector.shape[:-1]
        return {name: vector[..., start:stop].reshape(stack + shape) for (name, shape), start, stop in spans}


def _fit(gram: Any, overlaps: Any, damping: float) -> Any:
    """Least squares, from the Gram matrix of some vectors and their overlaps with a target."""
    scale = np.sqrt(gram.diagonal()) + 1e-300
    return np.linalg.solve(gram / scale / scale[:, None] + damping * np.eye(len(gram)), overlaps / scale) / scale


class Mixer:
    """Finds x = g(x). A step is `weight` times the residual g(x) - x, plus a jump that the last `depth` steps suggest.

    The jump seeks any root. With a finite `leash` it keeps to the flow dx/dτ = g(x) - x instead: it moves no entry
    further than that, and is reversed if the step would go against the residual.
    `gain` is the longest jump so far in units of its residual: a soft mode leaves an error that many residuals large.
    `earlier` secants deal with the part of the residual that the last steps cannot. They need the weight 1.
    """

    def __init__(
        self, start: Averages, weight: float, depth: int, leash: float = math.inf, earlier: Secants | None = None
    ) -> None:
        self._packing = Packing(start)
        self._x = self._packing.pack(start)
        self.weight, self._depth, self._leash = weight, depth, leash
        self._residuals = np.empty((depth, len(self._x)), self._x.dtype)  # differences between successive steps
        self._moves = np.empty_like(self._residuals)
        self._gram = np.zeros((depth, depth))
        self._count, self._retreats, self.gain = 0, 0, 1.0
        self._last: tuple[Any, Any] | None = None
        self._earlier = None
        if earlier:
            changes, moves = self._packing.pack(earlier, next(iter(earlier.values())).shape[:2]).astype(self._x.dtype)
            self._earlier = changes.view(float), changes.view(float) @ changes.view(float).T, moves

    @property
    def averages(self) -> Averages:
        """The point at which to evaluate g next."""
        return self._packing.unpack(self._x)

    def secants(self) -> Secants | None:
        """Those of the last steps, if there are any."""
        residuals, moves = self._residuals[: self._count], self._moves[: self._count]
        stack = np.stack([residuals, moves + (1 - self.weight) * residuals])
        return self._packing.unpack(stack) if stack.size else None

    def _remember(self, residual: Any, target: Any, last: tuple[Any, Any]) -> None:
        slot, self._count = self._count % self._depth, self._count + 1
        np.subtract(residual, last[0], out=self._residuals[slot])
        np.subtract(target, last[1], out=self._moves[slot])
        history = self._residuals[: self._count].view(float)
        self._gram[slot, : len(history)] = self._gram[: len(history), slot] = history @ history[slot]

    def _jump(self, residual: Any) -> Any:
        # Real coefficients keep <m†> the conjugate of <m>.
        rest, used = residual.view(float), min(self._count, self._depth)
        history = self._residuals[:used].view(float)
        mix = _fit(self._gram[:used, :used], history @ rest, 1e-13)
        jump = -mix @ self._moves[:used]
        if self._earlier:
            changes, gram, moves = self._earlier
            jump -= _fit(gram, changes @ (rest - mix @ history), _FOREIGN) @ moves
        return jump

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
        if (self._last is not None or self._earlier) and self._depth and np.isfinite(size):
            if self._last is not None:
                self._remember(residual, target, self._last)
            jump = self._jump(residual)
            length = float(abs(jump).max())
            if size > 1e-12:
                self.gain = max(self.gain, length / size)
            if self._leash < math.inf and length:
                against = np.vdot(residual, self.weight * residual + jump).real < 0
                jump *= (-1 if against else 1) * min(1.0, self._leash / length)
            self._x, self._retreats = target + jump, 3
        self._last = residual, target
        return size
