"""Anderson's acceleration of an iteration x → g(x): D. G. Anderson, J. ACM 12, 547 (1965)."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array, Averages, Real

_OWN, _FOREIGN = 1e-13, 1e-6  # the damping of the fit to one's own secants, and to those of other equations
_LEAST_WEIGHT = 1e-6  # a flow that needs shorter steps than this ends on the edge of what it may enter
_ESCAPE = 3  # reversed jumps in a row, which show that the iteration is leaving a saddle
_SWINGS = 2  # steps that overshoot without halving the residual, after which the weight is too large
_SETTLED = 1e-9  # a residual below which a swing may be round-off


class Packing:
    """Between a dictionary of arrays and one vector."""

    def __init__(self, like: Mapping[str, Array]) -> None:
        self._shapes = {name: np.shape(array) for name, array in like.items()}
        self._stops = np.cumsum([np.size(array) for array in like.values()]).tolist()

    def pack(self, averages: Mapping[str, Array], stack: tuple[int, ...] = ()) -> Array:
        """`stack` is the shape of further axes in front."""
        return np.concatenate([averages[name].reshape(*stack, -1) for name in self._shapes] or [np.empty(0)], axis=-1)

    def unpack(self, vector: Array) -> Averages:
        spans, stack = zip(self._shapes.items(), [0, *self._stops], self._stops, strict=False), vector.shape[:-1]
        return {name: vector[..., start:stop].reshape(stack + shape) for (name, shape), start, stop in spans}


class Accelerator:
    """The last `depth` secants: the `changes` of the residual between successive steps, and the `moves` of the target.

    The combination of changes that best cancels a residual says where the target would be if that residual were zero.
    """

    def __init__(self, depth: int, damping: float = _OWN) -> None:
        self._depth, self._damping, self._count = depth, damping, 0
        self._changes = self._moves = np.empty((0, 0))
        self._gram = np.zeros((depth, depth))
        self._last: tuple[Array, Array] | None = None

    @property
    def changes(self) -> Array:
        return self._changes[: self._count]

    @property
    def moves(self) -> Array:
        return self._moves[: self._count]

    def add_secant(self, change: Array, move: Array) -> None:
        if not self._count:
            self._changes, self._moves = (np.empty((self._depth, len(x)), x.dtype) for x in (change, move))
        slot, self._count = self._count % self._depth, self._count + 1
        self._changes[slot], self._moves[slot] = change, move
        history = self.changes.view(float)
        self._gram[slot, : len(history)] = self._gram[: len(history), slot] = history @ history[slot]

    def add_step(self, residual: Array, target: Array) -> None:
        if self._last and self._depth:
            self.add_secant(residual - self._last[0], target - self._last[1])
        self._last = residual, target

    def shorten(self, weight: float) -> None:
        """Let the steps so far count as if each target had been nearer by `weight` times its residual."""
        self.moves[:] -= weight * self.changes
        if self._last:
            self._last = self._last[0], self._last[1] - weight * self._last[0]

    def jump(self, residual: Array) -> tuple[Array | float, Array]:
        """What to add to the target, and the part of the residual that the secants leave unexplained."""
        if not (used := len(self.changes)):
            return 0.0, residual
        scale = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / scale / scale[:, None] + self._damping * np.eye(used)
        # Real coefficients keep <m†> the conjugate of <m>.
        shares: Real = np.linalg.solve(gram, self.changes.view(float) @ residual.view(float) / scale) / scale
        return -shares @ self.moves, residual - shares @ self.changes


class Mixer:
    """Finds x = g(x) for averages. A step is `weight` times the residual g(x) - x, plus an accelerator's jump.

    The jump seeks any root. With a finite `leash` it keeps to the flow dx/dτ = g(x) - x instead: it moves no entry
    further than that, and is reversed if the step would go against the residual.
    `escaped` says whether it has left a saddle in that way, perhaps on the other side than the flow would.
    `gain` is the longest jump so far in units of its residual: a soft mode leaves an error that many residuals large.
    `earlier` are the `secants()` of a like problem, for what the last steps cannot explain. They need the weight 1.
    The weight is halved while the steps swing to and fro, as the charge of an atom with many orbitals makes them.
    """

    def __init__(
        self, start: Averages, weight: float, depth: int, leash: float = math.inf, earlier: Averages | None = None
    ) -> None:
        self._packing = Packing(start)
        self._x = self._target = self._before = self._packing.pack(start)
        self.weight, self._leash, self._depth, self._own = weight, leash, depth, Accelerator(depth)
        self._retreats, self._reversals, self.gain, self.escaped = 0, 0, 1.0, False
        self._swings, self._best, self._last = 0, math.inf, (self._x, self._x)
        count = next(iter(earlier.values())).shape[1] if earlier else 0
        self._earlier = Accelerator(count, _FOREIGN)
        if earlier:
            for change, move in zip(*self._packing.pack(earlier, (2, count)).astype(self._x.dtype), strict=True):
                self._earlier.add_secant(change, move)

    @property
    def averages(self) -> Averages:
        """The point at which to evaluate g next."""
        return self._packing.unpack(self._x)

    def secants(self) -> Averages | None:
        """For each average, of the shape (2, steps, ...): changes of g(x) - x, and those of g(x) with them."""
        changes, moves = self._own.changes, self._own.moves
        return self._packing.unpack(np.stack([changes, moves + (1 - self.weight) * changes])) if changes.size else None

    def retract(self) -> bool:
        """Halve the last jump, or the third time drop it. Returns False if there is none."""
        if not self._retreats:
            return False
        self._retreats -= 1
        self._x = (self._x + self._target) / 2 if self._retreats else self._target
        return True

    def back_off(self) -> bool:
        """Halve the last step, and all further ones. Returns False if there is none, or if they are tiny already."""
        if self._x is self._before or self.weight < _LEAST_WEIGHT:
            return False
        self._x, self._retreats = (self._x + self._before) / 2, 0
        self.weight, self._own = self.weight / 2, Accelerator(self._depth)
        return True

    def _calm(self, residual: Array, size: float) -> None:
        """Along a mode with the eigenvalue λ, a damped step grows if weight (1 - λ) > 2."""
        (x, last), self._last = self._last, (self._x, residual)
        step = self._x - x
        length = np.vdot(step, step).real
        if size < self._best / 2:
            self._best, self._swings = size, 0
        elif np.vdot(last, residual).real < 0 and self.weight * np.vdot(step, last - residual).real > 2 * length:
            self._swings += 1
        if self._swings >= _SWINGS and size > _SETTLED and self.weight > _LEAST_WEIGHT:
            self.weight, self._swings = self.weight / 2, 0
            for accelerator in (self._own, self._earlier):
                accelerator.shorten(self.weight)

    def advance(self, image: Mapping[str, Array]) -> float:
        """Take g at `averages`, move on, and return the largest entry of g(x) - x."""
        residual, self._before = self._packing.pack(image) - self._x, self._x
        size = float(abs(residual).max(initial=0))
        self._calm(residual, size)
        self._x = self._target = self._x + self.weight * residual
        self._retreats = 0
        if not np.isfinite(size):
            return size
        self._own.add_step(residual, self._target)
        jump, rest = self._own.jump(residual)
        jump = jump + self._earlier.jump(rest)[0]
        if length := float(np.abs(jump).max(initial=0)):
            if size > 1e-12:
                self.gain = max(self.gain, length / size)
            if self._leash < math.inf:
                against = np.vdot(residual, self.weight * residual + jump).real < 0
                self._reversals = self._reversals + 1 if against else 0
                self.escaped |= self._reversals >= _ESCAPE
                jump *= (-1 if against else 1) * min(1.0, self._leash / length)
            self._x, self._retreats = self._target + jump, 3
        return size
