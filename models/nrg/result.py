"""What NRG's results share: all follows from the four probabilities of the impurity and from its self-energy."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from typing import NoReturn, cast

import numpy as np

from opalg import Expression, InputError, Spin
from pta.arrays import Array, Complex, Real
from pta.baths.densities import ContinuousBath
from pta.baths.quadrature import off_zero
from pta.results.green import away_from_axis
from pta.results.peaks import BoundStates, Curves

from ..impurity import SPINS, d
from ..result import Result, spin_of


class SelfEnergyResult(Result, abc.ABC):
    method = "nrg"

    @abc.abstractmethod
    def _sigma(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        """Σ on a flat array with Im z ≥ 0. Without a `broadening`, its poles are smoothed as little as will do."""

    def _behind(self, what: str) -> NoReturn:
        raise InputError(
            f"An NRG result has no {what}, since NRG keeps only the impurity's occupations and its self-energy. Take "
            "summary() and spectral(omega), or use a projective method, such as placroix."
        )

    def _average(self, operator: Expression) -> Array:
        orbital = [d[spin] for spin in SPINS]
        try:
            diagonal = operator.to_sparse(modes=orbital).diagonal()
        except InputError:
            self._behind("average of an operator with bath levels, parameters or free indices")
        # The density matrix conserves the charge and the spin, so it is diagonal.
        down, up = self.n_down - self.double, self.n_up - self.double
        return diagonal @ [1 - up - down - self.double, down, up, self.double]

    def _self_energy(
        self, singles: Sequence[Expression], z: Complex, k: Real | None, broadening: float | None
    ) -> Complex:
        spins, flat = list(map(spin_of, singles)), z.ravel()
        own = np.array([self._sigma(flat.real + 1j * abs(flat.imag), spin, broadening) for spin in spins])
        sigma = np.array([[[a == b] for b in spins] for a in spins]) * np.where(flat.imag < 0, own.conj(), own)
        return sigma.reshape(len(spins), len(spins), *z.shape)

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        spin, moved = spin_of(A), away_from_axis(z, broadening)
        level = self.model.level(spin) - self.mu + self.model.centre(spin)
        inverse = moved - level - self.hybridization(A, moved) - self.self_energy(A, z, broadening=broadening)
        return ((spin == spin_of(B)) / off_zero(inverse))[()]

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        return -self.green(A, omega, broadening=broadening).imag / np.pi

    def _extent(self, spin: Spin) -> tuple[float, float]:
        """Frequencies between which the spectrum lies."""
        model, bath = self.model, cast(ContinuousBath, self.model.bath)
        marks = np.array([*bath.support(spin), model.level(spin), model.level(spin) + model.U]) - model.mu
        reach = 2 * np.sqrt(bath.measure(spin, [])[1].sum()) + np.ptp(marks) / 2  # level repulsion, and the tails
        return marks.min() - reach, marks.max() + reach

    @functools.cached_property
    def _curves(self) -> Curves:
        return Curves(self.green, lambda A: self._extent(spin_of(A)), lambda _: np.ones(()), self.T)

    def _bound_states(self, A: Expression) -> BoundStates:
        return self._curves.peaks(A).bound_states

    def _frequencies(self, A: Expression) -> Real:
        return self._curves.peaks(A).frequencies
