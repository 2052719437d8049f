"""A density Δ(ε) ≥ 0 whose transform passes through values on the Matsubara axis, by non-negative least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from .quadrature import hat_transforms

_POINTS = 200  # real energies, at equal steps of asinh(ε / πT)
_RIDGES = np.logspace(-2, -7, 11)
_EXACT = 3e-7  # a misfit, relative to the largest value, that no average shows
_TAIL = 1e-3  # the share of the weight that a band's estimate may leave out
# Beyond this many frequencies, neighbours within this ratio are fitted as their mean. That changes the tail by 1e-6 of
# its own size, and keeps the matrices small however long the table is.
_SINGLE, _BIN = 2048, 1 + 1 / 256


class Fit(NamedTuple):
    """constant + ∫ delta(ε) / (z - ε) dε, with straight lines between the points `omega`. It misses by `residuals`."""

    omega: Real
    delta: Real
    constant: float
    residuals: Complex

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.mean(abs(self.residuals) ** 2)))


def _bin_starts(count: int) -> np.ndarray:
    steps = max(0, int(np.log(count / _SINGLE) / np.log(_BIN)))
    wide = (_SINGLE * _BIN ** np.arange(steps + 1)).astype(int)
    return np.unique(np.minimum(np.concatenate([np.arange(_SINGLE), wide, [count]]), count - 1))


class _Problem:
    def __init__(self, frequencies: Real, values: Complex, reach: float, with_constant: bool) -> None:
        unit, self._values, self._with_constant = frequencies[0], values, with_constant
        self.omega = unit * np.sinh(np.linspace(-1, 1, _POINTS + 1) * np.arcsinh(reach / unit))
        # In these unknowns the ridge is ∫ Δ² dε, which spreads the weight as evenly as the data allow.
        self._scale = np.sqrt(unit / np.gradient(self.omega))
        starts = _bin_starts(len(frequencies))
        counts = np.diff(starts, append=len(frequencies))
        self._frequencies, self._centres = frequencies, np.add.reduceat(frequencies, starts) / counts
        self._kernel = hat_transforms((1j * self._centres[:, None]).astype(complex), self.omega) * self._scale
        rows = np.column_stack([self._kernel, np.add.reduceat(values, starts) / counts])
        rows = (rows - with_constant * np.average(rows.real, axis=0, weights=counts)) * np.sqrt(counts)[:, None]
        self._rows = np.asarray(np.linalg.qr(np.vstack([rows.real, rows.imag]), mode="r"))

    def fit(self, ridge: float) -> Fit:
        from scipy.optimize import nnls

        size = len(self.omega)
        matrix, target = np.vstack([self._rows[:, :-1], ridge * np.eye(size)]), np.r_[self._rows[:, -1], np.zeros(size)]
        norm = float(abs(target).max()) or 1.0
        x = nnls(matrix, target / norm, maxiter=100 * size)[0] * norm
        residuals = self._values - np.interp(-1 / self._frequencies, -1 / self._centres, self._kernel @ x)
        constant = self._with_constant * float(residuals.real.mean())
        return Fit(self.omega, x * self._scale, constant, residuals - constant)


def two_fits(frequencies: Real, values: Complex) -> tuple[Fit, Fit]:
    """The smoothest fit that is about as close as any, on a band no wider than it needs, and one on a wider band."""
    reach, exact = 3 * max(frequencies[-1], 20 * frequencies[0]), _EXACT * abs(values).max()
    best = _Problem(frequencies, values, reach, True).fit(_RIDGES[-1])
    # Noise leaves a misfit that a ridge hardly raises. A fit that stays within this margin has lost no signal.
    allowed = max(best.misfit * (1 + 4 / len(values)), exact)
    weights = best.delta * np.gradient(best.omega)
    order = np.argsort(-abs(best.omega))
    band = abs(best.omega[order][np.argmax(np.cumsum(weights[order]) >= _TAIL * weights.sum())])
    bands = np.minimum(max(band, 2 * frequencies[0]) * np.array([0.25, 0.5, 1, 1.5, 3, 10, np.inf]), reach)
    # Far weight can imitate a constant, so a constant is tried before the band is widened.
    for band, with_constant in ((band, with_constant) for band in bands for with_constant in (False, True)):  # noqa: B007
        if (problem := _Problem(frequencies, values, band, with_constant)).fit(_RIDGES[-1]).misfit <= allowed:
            break

    def smoothest(problem: _Problem) -> Fit:
        for ridge in _RIDGES:
            if (found := problem.fit(ridge)).misfit <= allowed:
                break
        return found

    return smoothest(problem), smoothest(_Problem(frequencies, values, 1.5 * band, with_constant))
