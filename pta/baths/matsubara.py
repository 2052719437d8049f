"""A bath from its hybridization function on the Matsubara axis, as DMFT codes write it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opalg import UP, InputError, Spin
from opalg.io.text import MAX_BYTES

from ..arrays import Complex, Real
from ..checks import real_array, real_number
from ..errors import warn
from ..files import PathLike
from ..io.columns import Columns
from ..io.functions import Block, matsubara_axis
from ..io.text import read_table
from .densities import ArrayBath, ContinuousBath
from .quadrature import hat_transforms
from .tabulated import Tabulated

_FEWEST = 8  # frequencies
_ODD = 1e-3  # how far ω_n / πT may be from an odd number, relative to it: files round their frequencies
_FAINT, _HOPELESS = 1e-4, 0.05  # a misfit, relative to the largest value, that is worth a warning, and an error
_OUTLIER = 8.0  # a miss of this many times the noise is no chance
_POINTS = 200  # real energies, at equal steps of asinh(ε / πT)
_RIDGES = np.logspace(-2, -7, 11)
_EXACT = 3e-7  # a misfit, relative to the largest value, that no average shows
_TAIL = 1e-3  # the share of the weight that a band's estimate may leave out
# Beyond this many frequencies, neighbours within this ratio are fitted as their mean. That changes the tail by 1e-6 of
# its own size, and keeps the matrices small however long the table is.
_SINGLE, _BIN = 2048, 1 + 1 / 256


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Matsubara(ArrayBath, ContinuousBath):
    """A causal density Δ(ε) ≥ 0 that is fitted to `values` = Γ(iω_n) = Σ V² / (iω_n - ε) at ω_n = (2 n + 1) π T.

    `frequencies` has shape (n,), and `values` (n,), or (n, 2) with UP first. Negative frequencies are mirrored.
    `T` is the data's temperature, `fit_error` the largest miss, and `noise` the scatter of the misses. `constant` has,
    for each spin, a real constant in the data, which is left out of the bath. `table` is the fit and `alternative` an
    equally close one: the data fix the averages, but only the rough shape of a spectrum.

    >>> from pta.baths import Semicircle
    >>> omega = np.pi * 0.1 * np.arange(1, 200, 2)
    >>> bath = Matsubara(omega, Semicircle(0.25, 1.0).hybridization(1j * omega))
    >>> print(round(bath.T, 6), bath.fit_error < 1e-5, round(bath.hybridization(0.5j).imag, 4))
    0.1 True -0.309
    """

    frequencies: Real
    values: Complex
    if TYPE_CHECKING:  # as fields, these would be compared and saved
        T: float
        fit_error: float
        noise: float
        constant: tuple[float, float]
        table: Tabulated
        alternative: Tabulated
    reading = ""  # no field: equal values are one bath, wherever they came from

    def __init__(self, frequencies: ArrayLike, values: ArrayLike) -> None:
        x, y = _checked(frequencies, values)
        up = _two_fits(x, y[:, 0])
        down = up if np.array_equal(y[:, 0], y[:, 1]) else _two_fits(x, y[:, 1])
        misses = np.column_stack([up[0].residuals, down[0].residuals])
        self._store(
            frequencies=x,
            values=y,
            T=float(x[0] / np.pi),
            fit_error=float(abs(misses).max()),
            noise=float(np.median(abs(np.diff(misses, axis=0)))) / 1.67,  # for Gaussian noise in Re and in Im
            constant=(up[0].constant, down[0].constant),
            table=_table(up[0], down[0]),
            alternative=_table(up[1], down[1]),
        )
        self._judge()

    def _judge(self) -> None:
        size = float(abs(self.values - np.array(self.constant)).max())
        systematic = self.fit_error > _OUTLIER * self.noise
        if systematic and self.fit_error > _HOPELESS * size:
            raise InputError(
                f"No causal bath fits these values: the best misses by {self.fit_error:.2g} of {size:.2g}. "
                "A hybridization has Im Γ(iω_n) < 0 and falls as 1 / ω_n. Check the sign and the order of the columns, "
                "and that this is not a self-energy or an inverse Green's function."
            )
        if self.fit_error > _FAINT * size:
            cause = "No causal bath fits these values well" if systematic else f"The noise is about {self.noise:.1e}"
            warn(f"{cause}: the fit misses by up to {self.fit_error:.1e}. Expect errors of that order in the averages.")
        if max(map(abs, self.constant)) > _FAINT * size:
            up, down = (f"{x:.5g}" for x in self.constant)
            amount = up if up == down else f"{up} for spin up and {down} for spin down"
            warn(f"The real part holds a constant, {amount}. It is no part of the bath: add it to the level eps_d.")

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        columns: Columns | None = None,
        block: Block | None = None,
        T: float | None = None,
        scale: float = 1.0,
        max_bytes: int = MAX_BYTES,
    ) -> Matsubara:
        """Read the columns ω_n, Re, Im, or ω_n, Re↑, Im↑, Re↓, Im↓, or those that the header names.

        `columns`, `block`, `scale`, `max_bytes` and the bath's `reading` are as for `Tabulated.from_file`. A table
        that gives n in place of ω_n needs its temperature `T`, in the file's unit.
        """
        scale, T = real_number("scale", scale, "positive"), None if T is None else real_number("T", T, "positive")
        table = read_table(path, max_bytes)
        omega, imaginary, real, reading = matsubara_axis(table, columns, block, T)
        values = (real + 1j * imaginary) * scale
        try:
            bath = cls(omega * scale, values if values.shape[1] == 2 else values[:, 0])
        except InputError as error:
            raise InputError(f"{table.path}: {error}") from None
        object.__setattr__(bath, "reading", f"{reading}. T = {bath.T:.6g}")
        return bath

    def __repr__(self) -> str:
        return f"Matsubara({len(self.frequencies)} frequencies at T={self.T:.6g}, fit_error={self.fit_error:.1e})"

    def doubts(self, T: float) -> list[str]:
        """The warning for a solve at a temperature that the data do not reach. A higher one is interpolated."""
        text = f"The bath's data are for T = {self.T:.4g}, and do not fix it at T = {T:g}. Give data for that T."
        return [text] if (1 - _ODD) * self.T > T else []

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        return self.table.support(spin)

    def measure(self, spin: Spin, edges: ArrayLike) -> tuple[Real, Real]:
        return self.table.measure(spin, edges)

    def _density(self, omega: Real, spin: Spin) -> Real:
        return self.table.density(omega, spin)

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        return self.table.hybridization(z, spin)


def _table(up: Fit, down: Fit) -> Tabulated:
    # A density that ends above zero keeps its step where the other spin's band goes on.
    ends = [fit.omega[[0, -1]] * (1 + 1e-9) for fit in (up, down) if fit.omega[-1] < max(up.omega[-1], down.omega[-1])]
    omega = np.unique(np.concatenate([up.omega, down.omega, *ends]))
    return Tabulated(omega, np.column_stack([np.interp(omega, fit.omega, fit.delta, 0, 0) for fit in (up, down)]))


def _checked(frequencies: ArrayLike, values: ArrayLike) -> tuple[Real, Complex]:
    """Ascending positive frequencies, and values of shape (n, 2). Both are read-only."""
    imaginary = np.iscomplexobj(frequencies) and not np.real(frequencies).any()
    x = real_array("frequencies", np.imag(frequencies) if imaginary else frequencies)
    y = real_array("values", np.real(values)) + 1j * real_array("values", np.imag(values))
    y = np.column_stack([y, y]) if y.ndim == 1 else y
    if x.ndim != 1 or y.shape != (len(x), 2) or len(np.unique(abs(x))) < _FEWEST:
        raise InputError(
            f"frequencies has shape {x.shape} and values {np.shape(values)}. Give at least {_FEWEST} frequencies, and "
            "one value for each, or two with UP first."
        )
    order = np.argsort(abs(x), kind="stable")
    x, y = abs(x[order]), np.where(x[:, None] < 0, y.conj(), y)[order]
    multiples = x / (x[0] or 1.0)
    if not x[0] or (abs(multiples - 2 * np.rint((multiples - 1) / 2) - 1) > _ODD * multiples).any():
        raise InputError(
            f"The frequencies begin {x[0]:g}, {x[1]:g}, {x[2]:g}, which are not (2 n + 1) π T from n = 0. Give the "
            "fermionic frequencies themselves, not their numbers or a real axis."
        )
    x.flags.writeable = y.flags.writeable = False
    return x, y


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
    """A density Δ(ε) ≥ 0 whose transform passes through the values, by non-negative least squares."""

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


def _two_fits(frequencies: Real, values: Complex) -> tuple[Fit, Fit]:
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
