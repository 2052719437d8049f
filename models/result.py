"""What every solver of the Anderson model returns."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opalg import UP, InputError, Spin
from pta.baths.checks import check_spin
from pta.baths.densities import ContinuousBath
from pta.baths.quadrature import off_zero
from pta.checks import check_frequencies
from pta.results.peaks import BoundStates, Peaks, find_peaks

from .parameters import Parameters


class Result(abc.ABC):
    """The impurity's averages and Green's function at temperature `T`.

    Attributes: `n_up`, `n_down`, `double` = <n↑ n↓>, and the `model`, `method` and `T` that gave them. `mu` is the
    model's, or the one that a lattice's filling needs. `history` has a dict for each round of a lattice's loop.
    Frequencies count from the chemical potential. A real frequency means ω + i0.
    """

    model: Parameters
    method: str
    T: float
    mu: float
    history: Sequence[Mapping[str, Any]] = ()
    n_up: float
    n_down: float
    double: float

    @abc.abstractmethod
    def _self_energy(self, z: NDArray[np.complex128], spin: Spin, broadening: float | None) -> NDArray[np.complex128]:
        """Σ on a flat array with Im z ≥ 0."""

    def summary(self) -> dict[str, Any]:
        """The averages and the solver's own figures, as plain numbers and text."""
        return {"method": self.method, "n_up": self.n_up, "n_down": self.n_down, "double": self.double}

    def __repr__(self) -> str:
        averages = f"n_up={self.n_up:.6f}, n_down={self.n_down:.6f}, double={self.double:.6f}"
        return f"Result({self.method}, T={self.T:g}, {averages})"

    def self_energy(self, z: ArrayLike, spin: Spin = UP, *, broadening: float | None = None) -> Any:
        """Σ(z) = U <<n_-σ d_σ; d†_σ>> / <<d_σ; d†_σ>>, with the shape of `z`.

        By default the solver's discrete poles are smoothed as little as gives a smooth curve.
        `broadening` = η evaluates at a fixed distance η further from the real axis instead.
        """
        check_spin(spin)
        if broadening is not None and not 0 < broadening < np.inf:
            raise InputError(f"broadening must be a positive number, not {broadening!r}. Leave it out for the default.")
        z = check_frequencies(z)
        flat = z.ravel()
        sigma = self._self_energy(flat.real + 1j * abs(flat.imag), spin, broadening)
        return np.where(flat.imag < 0, sigma.conj(), sigma).reshape(z.shape)[()]

    def green(self, z: ArrayLike, spin: Spin = UP, *, broadening: float | None = None) -> Any:
        """G(z) = 1 / (z + μ - ε_dσ - Γ(z + μ) - Σ(z)), with the shape of `z`. For a lattice it is the local one."""
        sigma = self.self_energy(z, spin, broadening=broadening)
        z = np.asarray(z, dtype=complex)
        if broadening is not None:
            z = z + 1j * np.where(z.imag < 0, -broadening, broadening)
        level = self.model.level(spin) - self.mu + self.model.centre(spin)
        return (1 / off_zero(z - level - self.hybridization(z, spin) - sigma))[()]

    def hybridization(self, z: ArrayLike, spin: Spin = UP) -> Any:
        """Γ(z + μ) of the bath, with the shape of `z`. For a lattice it is the Δ(z) that the loop found."""
        return self.model.bath.hybridization(check_frequencies(z) + self.mu, spin)

    def spectral(self, omega: ArrayLike, spin: Spin = UP, *, broadening: float | None = None) -> Any:
        """A(ω) = -Im G(ω + i0) / π, with the shape of `omega`."""
        if np.iscomplexobj(omega):
            raise InputError("spectral takes real frequencies. Use green for complex ones.")
        return -self.green(omega, spin, broadening=broadening).imag / np.pi

    def _extent(self, spin: Spin) -> tuple[float, float]:
        """Frequencies between which the spectrum lies."""
        model, bath = self.model, cast(ContinuousBath, self.model.bath)
        marks = np.array([*bath.support(check_spin(spin)), model.level(spin), model.level(spin) + model.U]) - model.mu
        reach = 2 * np.sqrt(bath.measure(spin, [])[1].sum()) + np.ptp(marks) / 2  # level repulsion, and the tails
        return marks.min() - reach, marks.max() + reach

    def _peaks(self, spin: Spin) -> Peaks:
        return find_peaks(lambda z: self.green(z, spin), *self._extent(spin), self.T)

    def bound_states(self, spin: Spin = UP) -> BoundStates:
        """The δ peaks that `spectral` cannot show, as `(energies, weights)`. With the curve, they weigh 1."""
        return self._peaks(spin).bound_states

    def frequencies(self, spin: Spin = UP) -> NDArray[np.float64]:
        """Real frequencies that cover the curve `spectral` and resolve its narrow peaks and edges."""
        return self._peaks(spin).frequencies
