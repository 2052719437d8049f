"""What flows between the leads of a solved model."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from opalg import InputError

from ..arrays import Array, Real
from ..continuum.spectra import Spectra
from ..continuum.task import Mean, Task
from ..errors import warn
from ..solving.distribution import fermi
from ..solving.linear import dagger
from .integral import over_window
from .leads import Channels, width
from .reservoirs import leads_of

_BLURRED = 0.01  # the share of the weight within T of the Fermi level that smoothing may move


class Circuit:
    """It answers the methods of `results.transport`. `mean` gives the averages, and `spectra` the Green's functions."""

    def __init__(self, task: Task, spectra: Spectra, mean: Mean) -> None:
        self._task, self._spectra, self._mean, self._leads = task, spectra, mean, leads_of(task)
        self._sharpened = functools.cache(spectra.sharpened)
        self._currents: Real | None = None

    def current(self, lead: str) -> float:
        channels, task = self._leads.separate([lead])[lead], self._task
        if not task.reservoirs:
            return 0.0
        if self._currents is None:
            self._currents = np.sum([weight * task.reservoirs.currents(task, x) for weight, x in self._mean], axis=0)
        return float(self._currents[list(channels)].sum())

    def transmission(self, left: str, right: str, omega: Real) -> Real:
        source, drain = self._leads.separate([left, right]).values()
        if not (self._leads.ends and omega.size):
            return np.zeros(omega.shape)
        return self._scattering(self._spectra, source, drain, omega.ravel())[0].reshape(omega.shape)[()]

    def _scattering(self, spectra: Spectra, source: Channels, drain: Channels, omega: Real) -> tuple[Real, Real]:
        """T(ω) from the source into the drain, and Tr Γ 2π A(ω) for the Γ of all leads."""
        leads, G = self._leads, self._leads.green(spectra, omega)
        couplings = [leads.coupling(x, omega) for x in (source, drain, leads.everything - source - drain)]
        terminals = np.array([*couplings, *self._probes(G, total := np.sum(couplings, axis=0))])
        into_from = np.einsum("awij,bwji->abw", terminals, G @ terminals @ dagger(G)).real.clip(min=0)
        # A probe gives back what it takes, in the shares of its transmissions. The last is eliminated first.
        for _ in terminals[len(couplings) :]:
            leaving, entering = into_from[:-1, -1], into_from[-1, :-1]
            shares = np.divide(leaving, leaving.sum(axis=0), out=np.zeros_like(leaving), where=leaving > 0)
            into_from = into_from[:-1, :-1] + shares[:, None] * entering
        return into_from[1, 0], np.einsum("wij,wji->w", total, width(G)).real

    def _probes(self, G: Array, of_leads: Array) -> list[Array]:
        """The width that the leads do not explain, as the couplings of one of Büttiker's probes on each group of ends.

        A single probe would carry electrons from one dot of a series to the next, however weak their hopping.
        """
        rates, vectors = np.linalg.eigh(-width(np.linalg.pinv(G)) - of_leads)
        root, groups = vectors * np.sqrt(rates.clip(min=0))[:, None] @ dagger(vectors), self._leads.groups
        return [root * (groups == group) @ root for group in np.unique(groups)]

    def _windows(self, omega: Real) -> Real:
        """-T ∂f/∂ω times (ω / T)ⁿ for n = 0 and 1, as rows."""
        T = self._task.T
        return fermi(omega, T) * fermi(-omega, T) * np.array([np.ones_like(omega), omega / T])

    def _by_poles(self, channels: Channels, shares: Real | float) -> Real:
        """The thermal moments of Tr[Γ shares 2π A(ω)], for the Γ of these channels."""

        def kernel(omega: Real) -> Array:
            return self._windows(omega)[..., None, None] * self._leads.coupling(channels, omega) * shares

        return np.sum([weight * self._leads.over_poles(x, kernel) for weight, x in self._mean], axis=0) / self._task.T

    def _by_curve(self, spectra: Spectra, source: Channels, drain: Channels) -> Real:
        """The thermal moments of both functions of `_scattering`, as rows."""

        def moments(omega: Real) -> Real:
            return (np.array(self._scattering(spectra, source, drain, omega))[:, None] * self._windows(omega)).T

        return over_window(moments, self._task.distribution, self._leads.edges).reshape(2, 2).T

    def thermal_moments(self, left: str, right: str) -> Real:
        """A smoothed spectrum blurs a Kondo peak. Its poles do not, so they replace it where they can, or check it."""
        leads, named = self._leads, self._leads.separate([left, right])
        source, drain = named.values()
        if not leads.ends:
            return np.zeros(2)
        if self._task.settings.levels or not self._spectra.shows_levels(leads.ends):
            return self._by_curve(self._spectra, source, drain)[0]
        if leads.smooth(self._task.distribution):
            with contextlib.suppress(InputError):  # unless the two leads couple in proportion to all
                return self._by_poles(source, leads.shares(named)[leads.spins, 1])
        weight, found = self._by_poles(leads.everything, 1.0)[0], self._by_curve(self._spectra, source, drain)
        if abs(found[1, 0] - weight) > _BLURRED * weight:
            found = self._by_curve(self._sharpened(), source, drain)
        if abs(found[1, 0] - weight) > _BLURRED * weight:
            warn(
                f"Smoothing moves {abs(found[1, 0] / weight - 1):.0%} of the spectrum's weight near the Fermi level, "
                "so the conductance and the thermopower are uncertain by as much. Raise spectrum_levels, or T."
            )
        return found[0]
