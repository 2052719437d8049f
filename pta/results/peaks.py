"""The peaks of a spectrum that an even grid would miss: bound states, narrow resonances and band edges."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opalg import Expression

from ..arrays import Array, Complex, Real
from ..errors import warn

_MISSING_WEIGHT = 0.03  # of a spectrum, in bound states: with more, the curve alone misleads
_POINTS = 1500  # of the first scan, whose step is also its height above the real axis
_ZOOMS, _ZOOM = 6, 4  # the last height is 2e-7 of the range, and a peak far narrower than that is a bound state
_FAINT = 1e-5  # a peak with less weight is not followed
_GROWING = 1.15  # a peak whose height grows by less than this in one zoom is resolved


class BoundStates(NamedTuple):
    """δ peaks at ascending `energies`. `weights` has one axis for each free index, and then one over the peaks."""

    energies: Real
    weights: Real


class Peaks(NamedTuple):
    """The bound states, and ascending `frequencies` on which the trapezoid rule integrates the rest of a spectrum."""

    bound_states: BoundStates
    frequencies: Real


class Curves:
    """The smooth spectra of a result. For an operator, `extent` gives a range that holds its spectrum, and `weight` the
    weight of that.
    """

    def __init__(
        self,
        green: Callable[[Expression, Complex], Complex],
        extent: Callable[[Expression], tuple[float, float]],
        weight: Callable[[Expression], Real],
        T: float,
    ) -> None:
        self._green, self._extent, self._weight, self._T = green, extent, weight, T
        self._peaks: dict[Expression, Peaks] = {}
        self._weighed: set[Expression] = set()

    def peaks(self, A: Expression) -> Peaks:
        if A not in self._peaks:
            self._peaks[A] = _find_peaks(functools.partial(self._green, A), *self._extent(A), self._T)
        return self._peaks[A]

    def check_weight(self, A: Expression) -> None:
        """Warn, once, if the curve of A lacks much of its weight."""
        if A not in self._weighed:
            self._weighed.add(A)
            bound = self.peaks(A).bound_states.weights.sum(axis=-1)
            if (share := np.max(bound / np.maximum(self._weight(A), 1e-300))) > _MISSING_WEIGHT:
                warn(
                    f"The curve holds {1 - share:.2f} of the weight. The rest is in bound states, outside the band or "
                    "in a gap: bound_states lists them, and a broadening shows them."
                )


def mesh(lo: float, hi: float, T: float, points: int = 801) -> Real:
    """Even steps from `lo` to `hi`, which shrink towards ω = 0, where a peak can be as narrow as T."""
    step = (hi - lo) / points
    side = np.geomspace(min(T / 4, step), 10 * step, 10 + int(8 * np.log(40 * step / min(T, 4 * step))))
    even = step * np.arange(np.floor(lo / step), np.ceil(hi / step) + 1)
    return np.sort(np.r_[even[abs(even) > 10.5 * step], -side, 0.0, side])


def _tops(heights: Real) -> Array:
    return (heights[..., 1:-1] > heights[..., :-2]) & (heights[..., 1:-1] >= heights[..., 2:])


def _find_peaks(green: Callable[[Complex], Complex], lo: float, hi: float, T: float) -> Peaks:
    """Follow each maximum of -Im G(ω + iη) as η falls. That of a δ peak grows as weight / η without end.

    `green` maps a flat z to the diagonal functions, with z as the last axis. The spectrum lies between `lo` and `hi`.
    """

    def trace(z: Array) -> Array:
        return np.reshape(green(z.ravel()), (-1, z.size)).sum(axis=0).reshape(z.shape)

    margin = 0.05 * (hi - lo) + T
    scan, step = np.linspace(lo - margin, hi + margin, _POINTS, retstep=True)
    eta, heights = float(step), -trace(scan + 1j * step).imag
    at, height = scan[1:-1][_tops(heights)], heights[1:-1][_tops(heights)]
    narrow = []
    for _ in range(_ZOOMS):
        at, height = at[eta * height > _FAINT], height[eta * height > _FAINT]
        if not len(at):
            break
        eta /= _ZOOM
        window = at[:, None] + eta * np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)
        heights = -trace(window + 1j * eta).imag
        growing = _tops(heights) & (heights[:, 1:-1] > _GROWING * height[:, None])
        # Windows may overlap, and all lie on one grid.
        _, first = np.unique(np.rint((window[:, 1:-1][growing] - scan[0]) / eta), return_index=True)
        at, height = window[:, 1:-1][growing][first], heights[:, 1:-1][growing][first]
        narrow.append(at)
    states = _poles(green, trace, at, eta)
    return Peaks(states, _frequencies(scan, T, narrow, states.energies, eta))


def _poles(green: Callable, trace: Callable, at: Real, eta: float) -> BoundStates:
    """Near a pole 1 / G is linear, so two points place it."""
    if len(at):
        low, high = 1 / trace(at + 1j * eta * np.array([[1], [2]]))
        poles = at + 1j * eta - low * 1j * eta / (high - low)
        at = poles.real[abs(poles.imag) < eta / 4]
    if not len(at):
        return BoundStates(at, np.real(green(np.array([1j])))[..., :0])
    # The difference between two heights removes the background under the peak.
    return BoundStates(at, 2 * eta * (green(at + 2j * eta) - green(at + 1j * eta)).imag)


def _frequencies(scan: Real, T: float, narrow: list[Real], bound: Real, eta: float) -> Real:
    """Even steps, which shrink towards ω = 0 and towards each narrow peak, but keep clear of the bound states."""
    step = scan[1] - scan[0]
    parts = [np.linspace(scan[0], scan[-1], 2 * len(scan))]
    side = np.geomspace(min(T, step) / 4, 8 * step, 40)
    parts.append(np.r_[-side, side])
    for zoom, centres in enumerate(narrow, 1):
        parts.append((centres[:, None] + step / _ZOOM**zoom * np.arange(-96, 97) / 4).ravel())
    omega = np.unique(np.concatenate(parts))
    for energy in bound:
        omega = omega[abs(omega - energy) > 300 * eta]
    return omega[(scan[0] <= omega) & (omega <= scan[-1])]
