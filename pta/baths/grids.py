"""Levels that stand in for a continuous bath. Each grid gives ascending energies and their couplings, for one spin."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from opalg import InputError, Spin

from ..arrays import Real
from ..checks import check_number, check_spin, real_array, real_number
from .densities import ContinuousBath

Levels = tuple[Real, Real]  # energies and couplings

# A smaller margin spreads the levels more evenly, but brings the map's branch points nearer to the band's ends.
_MARGIN = 2.5
# The term that two centres share is this wide, in units of their distance. Of the range of u that it takes away, this
# part still costs levels. Both were measured on 40 random Anderson points.
_SHARED_WIDTH, _STILL_NEEDED = 0.85, 0.3


class _Scale:
    """u(ε) = slope ε + Σ_c asinh((ε - c) / πT), and its inverse on the band from `lo` to `hi`.

    Far from two centres, their terms add up to twice the levels that are needed. With `shared`, a broad term for two
    neighbours is subtracted, which takes the surplus away.
    """

    def __init__(
        self, lo: float, hi: float, T: float, centres: ArrayLike, slope: float = 0.0, shared: bool = False
    ) -> None:
        self.width = np.pi * real_number("T", T, "positive")
        self.centres = real_array("centres", centres).ravel()
        if not len(self.centres):
            raise InputError("A grid needs a centre, an energy near which its levels are dense. Give centres=[0].")
        self.slope, points = slope, np.sort(self.centres)
        gaps = np.diff(points) if shared else np.empty(0)
        self._places = np.concatenate([points, points[: len(gaps)] + gaps / 2])
        self._widths = np.hypot(self.width, np.concatenate([0 * points, _SHARED_WIDTH * gaps]))
        self._signs = np.repeat([1.0, -1.0], [len(points), len(gaps)])
        self.surplus = float(np.ptp(self._terms(np.array([lo, hi]))[:, len(points) :], axis=0).sum())
        # Samples that are dense on every centre's own scale: Newton's method converges from between any two.
        samples = [np.linspace(lo, hi, 17)]
        for centre in self.centres:
            start, stop = math.asinh((lo - centre) / self.width), math.asinh((hi - centre) / self.width)
            samples.append(centre + self.width * np.sinh(np.arange(start, stop, 0.125)))
        eps = np.unique(np.concatenate(samples))
        self._eps = eps[(lo <= eps) & (eps <= hi)]
        self._u = self(self._eps)
        self.start, self.stop = float(self._u[0]), float(self._u[-1])

    def _terms(self, eps: Real) -> Real:
        return np.arcsinh((eps[..., None] - self._places) / self._widths)

    def __call__(self, eps: Real) -> Real:
        return self.slope * eps + self._terms(eps) @ self._signs

    def derivative(self, eps: Real) -> Real:
        return self.slope + (1 / np.hypot(eps[..., None] - self._places, self._widths)) @ self._signs

    def spacing(self, step: float, omega: ArrayLike) -> Real:
        return step / self.derivative(np.asarray(omega, dtype=float))

    def inverse(self, u: Real, newton_steps: int = 3) -> Real:
        eps = np.interp(u, self._u, self._eps)
        for _ in range(newton_steps):
            eps = eps - (self(eps) - u) / self.derivative(eps)
        return eps


class _Recursion:
    """The Lanczos recursion of the measure Σ weights δ(x - nodes), continued on demand.

    It keeps two vectors only. Lost orthogonality could repeat a node, but it leaves the rule's integrals accurate.
    """

    def __init__(self, nodes: Real, weights: Real) -> None:
        self.nodes, self.weight = nodes, float(weights.sum())
        self._filled = nodes[weights > 0]
        self.diagonal: list[float] = []
        self.hopping = [0.0]
        self._previous = np.zeros_like(nodes)
        self._current = np.sqrt(weights / (self.weight or 1.0))

    def rule(self, n: int) -> tuple[Real, Real]:
        """The n Gauss nodes, and each level in terms of the n orthonormal polynomials, as columns."""
        while len(self.diagonal) < n:
            following = self.nodes * self._current - self.hopping[-1] * self._previous
            self.diagonal.append(float(following @ self._current))
            following -= self.diagonal[-1] * self._current
            self.hopping.append(math.sqrt(following @ following))
            # A measure that is used up, such as zero, continues with decoupled levels.
            self._previous, self._current = self._current, following / (self.hopping[-1] or 1.0)
        # Dense, since the tridiagonal solver of older scipy fails on the clustered nodes of a narrow peak.
        x, vectors = np.linalg.eigh(np.diag(self.diagonal[:n]) + np.diag(self.hopping[1:n], -1))
        return x, vectors * np.copysign(1, vectors[0])

    def neighbours(self, x: Real) -> Real:
        """The nearest nodes with weight below and above each x, as two rows."""
        above = np.searchsorted(self._filled, x)
        return self._filled[np.clip([above - 1, above], 0, len(self._filled) - 1)]


class GaussRule:
    """The Gauss rules of the measure Δ(ε) dε for the scale u(ε) = Σ_c asinh((ε - c) / πT).

    n levels integrate every polynomial in sin(a (u - ū)) of degree below 2 n exactly, where ū is the band's middle.
    Polynomials in u itself would crowd the levels at the band's ends, where they are least needed. The sine spreads
    them almost evenly in u, and a quarter fewer give the same error.

    Where a rule would put a level deep in a gap, that level is decoupled and the others are the rule for n - 1.
    Rules of several sizes share their work. With `shared`, neighbouring centres share their distant levels.

    >>> from opalg import UP
    >>> from pta.baths.densities import Flat
    >>> energies, couplings = GaussRule(Flat(1, 1), UP, T=0.1, centres=[0]).levels(3)
    >>> print(energies[-1].round(4), (couplings**2).sum().round(12))
    0.6578 1.0
    """

    def __init__(self, bath: ContinuousBath, spin: Spin, T: float, centres: ArrayLike, shared: bool = False) -> None:
        self._bath, self._spin = bath, spin
        self.band = _band(bath, spin)
        self._scale = _Scale(*self.band, T, centres, shared=shared)
        self._middle = (self._scale.stop + self._scale.start) / 2
        self._half = (self._scale.stop - self._scale.start) / 2
        self._angle = math.atan(2 * self._half / _MARGIN)
        self._recursions: dict[int, _Recursion] = {}

    @property
    def span(self) -> float:
        """The range of u over the band, or a little more. The levels for a given accuracy are in proportion to it."""
        return 2 * self._half + _STILL_NEEDED * self._scale.surplus

    def variable(self, eps: Real) -> Real:
        """The variable of the polynomials, which runs from -1 to 1 over the band."""
        return np.sin(self._angle * (self._scale(eps) - self._middle) / self._half) / math.sin(self._angle)

    def energies(self, x: Real) -> Real:
        """The inverse of `variable`."""
        return self._scale.inverse(self._to_u(x))

    def levels(self, n: int) -> tuple[Real, Real]:
        """Energies and couplings, each of shape (n,)."""
        n = check_number("levels", n, whole=True)
        # The fine measure depends on n alone, so that a rule does not depend on which were asked for before it.
        capacity = max(128, 1 << (n - 1).bit_length())
        if capacity not in self._recursions:
            self._recursions[capacity] = self._recursion(capacity)
        recursion = self._recursions[capacity]
        x, vectors = self._rule(recursion, n) if recursion.weight else (_midpoints(-1, 1, n), np.zeros((1, n)))
        return self.energies(x), math.sqrt(recursion.weight) * vectors[0]

    def _to_u(self, x: Real) -> Real:
        return self._middle + self._half * np.arcsin(np.clip(x, -1, 1) * math.sin(self._angle)) / self._angle

    def _rule(self, recursion: _Recursion, n: int) -> tuple[Real, Real]:
        """Gauss nodes may fall in a gap, one in each. However weak, such a level resonates with a bound state."""

        def stray(x: Real, vectors: Real) -> Real:
            # Thermal functions vary over 1 in u, so a level nearer than that to the band stands for it well.
            distance = abs(self._to_u(recursion.neighbours(x)) - self._to_u(x)).min(axis=0)
            return np.where(distance > 1, math.sqrt(recursion.weight) * vectors[0], 0.0)

        x, vectors = recursion.rule(n)
        in_gap = stray(x, vectors)
        if n > 1 and in_gap.max() > 1e-8 * self._scale.width:
            fewer, their_vectors = recursion.rule(n - 1)
            if stray(fewer, their_vectors).max() < in_gap.max():
                idle = x[in_gap.argmax()]
                place = np.searchsorted(fewer, idle)
                return np.insert(fewer, place, idle), np.insert(their_vectors, place, 0.0, axis=1)
        return x, vectors

    def _recursion(self, capacity: int) -> _Recursion:
        """A recursion on a measure fine enough for rules of up to `capacity` levels."""
        # Panels crowd towards the ends as the polynomials' zeros do, and none spans more than 1 in u.
        panels = max(capacity // 2, math.ceil(np.pi * self._half))
        u = self._to_u(np.cos(np.pi * np.arange(1, panels) / panels))
        nodes, weights = self._bath.measure(self._spin, self._scale.inverse(u, newton_steps=1))
        return _Recursion(self.variable(nodes), weights)


def linear(bath: ContinuousBath, spin: Spin, levels: int) -> tuple[Real, Real]:
    """Equally spaced levels, as in arXiv:1812.05906: the middles of equal cells h, with V² ≈ Δ(ε) h.

    In a cell that holds a narrow peak or the edge of a gap, the level moves to where the weight is.

    >>> from opalg import UP
    >>> from pta.baths.densities import Flat
    >>> energies, couplings = linear(Flat(1, 1), UP, 4)
    >>> print(energies, couplings)
    [-0.75 -0.25  0.25  0.75] [0.5 0.5 0.5 0.5]
    """
    (lo, hi), levels = _band(bath, spin), check_number("levels", levels, whole=True)
    return _cells(bath, spin, np.linspace(lo, hi, levels + 1), _midpoints(lo, hi, levels))


def uniform(
    bath: ContinuousBath, spin: Spin, levels: int, T: float, centres: ArrayLike, slope: float = 80.0
) -> tuple[Real, Real, Callable[[ArrayLike], Real]]:
    """The grid for spectra: equal steps h of u(ε) = slope ε / bandwidth + Σ_c asinh((ε - c) / πT), V² ≈ Δ(ε) h / u'(ε).

    Returns the energies and couplings, of shape (levels,), and the local spacing η(ω) = h / u'(ω) as a function.

    >>> from opalg import UP
    >>> from pta.baths.densities import Lorentzian
    >>> energies, couplings, spacing = uniform(Lorentzian(), UP, 320, T=0.001, centres=[0])
    >>> print(spacing([0, 2]).round(4))
    [0.0009 0.0353]
    """
    (lo, hi), levels = _band(bath, spin), check_number("levels", levels, whole=True)
    scale = _Scale(lo, hi, T, centres, slope=slope / (hi - lo))
    points = scale.inverse(np.linspace(scale.start, scale.stop, 2 * levels + 1))
    step = (scale.stop - scale.start) / levels
    return *_cells(bath, spin, points[::2], points[1::2]), functools.partial(scale.spacing, step)


def _cells(bath: ContinuousBath, spin: Spin, walls: Real, middles: Real) -> tuple[Real, Real]:
    """The levels of the cells between `walls`: samples of a smooth density, but with the weight of any.

    A sample at a cell's middle can miss a peak, and the cell's integral w blurs a smooth density at order h².
    w - δ²w / 24 is the sample to order h⁴. As a flow between neighbours it keeps the total weight, and a cap
    on the flow, which only a jump or a peak reaches, keeps weights positive and gaps empty.
    """
    nodes, weights = bath.measure(spin, walls[1:-1])
    cell = np.searchsorted(walls[1:-1], nodes)
    w, moment = (np.bincount(cell, terms, minlength=len(middles)) for terms in (weights, weights * nodes))
    # Where the sample is far from the integral, the middle is a poor place for the level: take the centre of weight.
    sample = bath.density(middles, spin) * np.diff(walls)
    unresolved = (abs(sample - w) > w / 3) & (w > 1e-200)  # a smaller weight's moment may underflow
    energies = np.divide(moment, w, out=middles.copy(), where=unresolved)
    cap = np.minimum(w[:-1], w[1:]) / 4
    flow = np.clip(np.diff(w) / 24, -cap, cap)
    return energies, np.sqrt(w - np.diff(flow, prepend=0, append=0))


def _midpoints(lo: float, hi: float, n: int) -> Real:
    return (lo + hi) / 2 + (hi - lo) / n * (np.arange(n) - (n - 1) / 2)


def _band(bath: ContinuousBath, spin: Spin) -> tuple[float, float]:
    if not isinstance(bath, ContinuousBath):
        raise InputError(f"A grid needs a continuous bath, not a {type(bath).__name__}. A discrete one has its levels.")
    return bath.support(check_spin(spin))
