"""The Jacobian ∂g/∂x at a fixed point, from finite differences, and its leading mode."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Averages
from .closed import linear_map
from .memory import mean_over_k
from .mixing import Packing
from .overlaps import TINY_FLOOR
from .points import BrokenSymmetry
from .problem import FloorRule, Problem, State

_NUDGE = 1e-7  # the largest entry of a finite difference: far above round-off, and mostly below the scale of I
_FEWEST, _MOST = 6, 24  # Arnoldi steps
_EXHAUSTED = 1e-5  # a new Krylov vector that is shorter than this is the differences' noise
_DRIVEN = 1e-5  # the share of a mode in the solution above which no symmetry can be holding it at zero
_UNSTABLE = 1 + 1e-3  # λ above this is beyond the error of its estimate
COSTLY = 20_000  # entries of a block, over all k, above which a coarser grid is tried
_CLEAR = 0.9  # λ below this is so far from any warning that a coarser grid may give it
_FAR_UNSTABLE = 2.0  # a leading λ above this is unstable on any grid with the same Fermi surface
_SAME_SURFACE = 0.01 / _CLEAR  # λ is at most in proportion to the density of states, and must be good to 0.01
_SAME_RESPONSE = 0.02  # relative to the change. It is the residual with which Arnoldi's steps end too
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
            trace = problem.step(problem.infinite, lambda _: TINY_FLOOR)
            self._linear = linear_map(problem, trace, problem.distribution)
        self._iterated = problem.iterated(state.given)
        image = state.averages if self._iterated is problem else self._iterated.step(state.given, floor).averages
        self._image = self.vector(self._linear(state.given) if self._linear else image)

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
            image = self._iterated.step(moved, self._floor, each).averages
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

    def _leading(self) -> Mode:
        problem, state, rng = self._problem, self.state, np.random.default_rng(0)
        if not len(self._x):
            return Mode(0.0, {})
        return self._arnoldi(self.vector(problem.nudged(state, rng)) - self.vector(state.averages), 0.0)

    def _way(self) -> Array:
        return self.vector(self.state.averages) - self.vector(self._problem.infinite)

    def _of(self, problem: Problem) -> Jacobian:
        """At the same averages, for the same problem at other k-points."""
        if problem is self._problem:
            return self
        with problem.threads() as each:
            return Jacobian(problem, problem.step(self.state.given, self._floor, each), self._floor)

    def _fermi_surface(self) -> tuple[float, float]:
        """The single operators' density of states within T of zero, and their mean density over all poles."""
        problem, near, weight = self._problem, 0.0, 0
        values, spectra = problem.points.solved(problem.values), self.state.spectra
        for b, spectrum in spectra.items():
            weights = (abs(problem.blocks[b].single_amplitudes(spectrum)) ** 2).sum(axis=-2)
            slope = (1 - np.tanh(spectrum.energies / (2 * problem.T)) ** 2) / (4 * problem.T)
            near, weight = near + mean_over_k(weights * slope, values).sum(), weight + problem.blocks[b].columns
        return float(near), weight / max(problem.T, *(float(np.ptp(x.energies)) for x in spectra.values()))

    @functools.cached_property
    def _whole(self) -> Jacobian:
        return self._of(self._problem.whole())

    @functools.cached_property
    def _coarse(self) -> Jacobian | None:
        """A shortcut beside `_whole`: on the coarsest grid that has the same Fermi surface and the same response."""
        problem, way = self._problem, self._way()
        if problem.closed or max(block.entries for block in problem.blocks) < COSTLY or not way.any():
            return None
        response = functools.cache(lambda: self.times(way))
        with contextlib.suppress(np.linalg.LinAlgError, BrokenSymmetry):
            for points in problem.points.coarser():
                other, (near, mean) = self._of(problem.at(points)), self._fermi_surface()
                alike = abs(Jacobian._fermi_surface(other)[0] - near) <= _SAME_SURFACE * max(near, mean)
                if alike and np.linalg.norm(other.times(way) - response()) <= _SAME_RESPONSE * np.linalg.norm(way):
                    return other
        return None

    def _found(self, search: Callable[[Jacobian], Mode], above: float = math.inf) -> Mode:
        if self._coarse and not _CLEAR <= (mode := search(self._coarse)).value <= above:
            return mode
        return search(self._whole)

    @functools.cached_property
    def leading(self) -> Mode:
        """Among all changes of the averages, also those that break a symmetry of the values."""
        return self._found(Jacobian._leading, _FAR_UNSTABLE)

    @functools.cached_property
    def driven(self) -> Mode:
        """Among the changes that the solution has made on its way from infinite temperature."""
        return self._found(lambda jacobian: Jacobian._arnoldi(jacobian, self._way(), _DRIVEN))

    @property
    def clear(self) -> bool:
        """Whether this fixed point is far from any instability."""
        return self._problem.closed or self.leading.value < _CLEAR

    @property
    def saddle(self) -> bool:
        """Whether the flow passes this fixed point by. One that only a symmetry keeps from decaying is no saddle."""
        return not self._problem.closed and self.leading.value > _UNSTABLE and self.driven.value > _UNSTABLE
