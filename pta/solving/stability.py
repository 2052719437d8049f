"""The Jacobian ∂g/∂x at a fixed point, from finite differences, and its leading mode."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Averages
from .closed import linear_map
from .mixing import Packing
from .overlaps import TINY_FLOOR
from .problem import FloorRule, Problem, State

_NUDGE = 1e-7  # the largest entry of a finite difference: far above round-off, and mostly below the scale of I
_FEWEST, _MOST = 6, 24  # Arnoldi steps
_EXHAUSTED = 1e-5  # a new Krylov vector that is shorter than this is the differences' noise
_DRIVEN = 1e-5  # the share of a mode in the solution above which no symmetry can be holding it at zero
SOFT = 0.96  # above this λ, an error of the equations comes back 25 times larger in the averages


class Mode(NamedTuple):
    """An eigenvalue's real part, and its eigenvector by averages."""

    value: float
    vector: Averages


class Jacobian:
    """∂g/∂x at the averages that went into `state`. Complex averages count as two real numbers."""

    def __init__(self, problem: Problem, state: State, floor: FloorRule) -> None:
        self._problem, self.state, self._floor = problem, state, floor
        self.packing = Packing(state.given)
        self._x = self.packing.pack(state.given)
        self._linear = None
        if problem.closed and len(self._x):
            self._linear = linear_map(problem, problem.step(problem.infinite, lambda _: TINY_FLOOR), problem.T)
        self._image = self.vector(self._linear(state.given) if self._linear else state.averages)

    def vector(self, averages: Averages) -> Array:
        return self.packing.pack(averages).astype(self._x.dtype).view(float)

    def averages(self, vector: Array) -> Averages:
        return self.packing.unpack(np.ascontiguousarray(vector).view(self._x.dtype))

    def times(self, vector: Array) -> Array:
        problem, h = self._problem, _NUDGE / abs(vector).max()
        moved = self.averages(self._x.view(float) + h * vector)
        if self._linear:
            return (self.vector(self._linear(moved)) - self._image) / h
        with problem.threads() as each, np.errstate(all="ignore"):
            image = problem.step(moved, self._floor, each).averages
        return (self.vector(image) - self._image) / h

    def _arnoldi(self, start: Array, least_share: float) -> Mode:
        """The mode of largest real part, among those that make up at least this share of `start`."""
        if not (norm := np.linalg.norm(start)):
            return Mode(0.0, {})
        basis, H = [start / norm], np.zeros((_MOST + 1, _MOST))
        for m in range(1, _MOST + 1):
            w = self.times(basis[-1])
            for _ in range(2):
                for n, q in enumerate(basis):
                    H[n, m - 1] += (overlap := q @ w)
                    w -= overlap * q
            H[m, m - 1] = rest = np.linalg.norm(w)
            if not np.isfinite(rest):
                return Mode(math.inf, self.averages(basis[-1]))
            values, vectors = np.linalg.eig(H[:m, :m])
            shares = abs(np.linalg.pinv(vectors)[:, 0]) * norm
            top = int(np.argmax(np.where(shares >= least_share, values.real, -np.inf)))
            # A hundredth is all that λ is good for, unless it is nearer than that to 1.
            settled = rest * abs(vectors[-1, top]) < max(1e-4, min(0.02, abs(1 - values[top].real) / 4))
            if rest < _EXHAUSTED * max(1, abs(H).max()) or (settled and m >= _FEWEST):
                break
            basis.append(w / rest)
        if shares[top] < least_share:
            return Mode(0.0, {})
        return Mode(float(values[top].real), self.averages(sum(map(np.multiply, vectors[:, top].real, basis))))

    @functools.cached_property
    def leading(self) -> Mode:
        """Among all changes of the averages, also those that break a symmetry of the values."""
        problem, state, rng = self._problem, self.state, np.random.default_rng(0)
        if not len(self._x):
            return Mode(0.0, {})
        F, G = map(list, problem.occupations(state))
        for b, block in enumerate(problem.blocks):
            if block.columns:
                dF, dG = block.random_occupations(problem.spectrum(state, b), rng)
                F[b], G[b] = F[b] + dF, G[b] + dG
        return self._arnoldi(self.vector(problem.closure(state.given, F, G)) - self.vector(state.averages), 0.0)

    @functools.cached_property
    def driven(self) -> Mode:
        """Among the changes that the solution has made on its way from infinite temperature."""
        return self._arnoldi(self.vector(self.state.averages) - self.vector(self._problem.infinite), _DRIVEN)
