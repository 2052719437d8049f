"""What flows between the leads of a solved model."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Real
from ..continuum.spectra import Spectra
from ..continuum.task import Mean, Task
from ..solving.distribution import Distribution, fermi
from ..solving.linear import dagger
from .integral import over_window
from .leads import Leads, width


class Circuit:
    """It answers the methods of `results.transport`. `mean` gives the averages, and `spectra` the Green's functions."""

    def __init__(self, task: Task, spectra: Spectra, mean: Mean) -> None:
        self._task, self._spectra, self._mean, self._leads = task, spectra, mean, Leads(task)
        self._currents: Real | None = None

    def current(self, lead: str) -> float:
        channels, task = self._leads.separate([lead])[lead], self._task
        if not task.reservoirs:
            return 0.0
        if self._currents is None:
            self._currents = np.sum([weight * task.reservoirs.currents(task, x) for weight, x in self._mean], axis=0)
        return float(self._currents[list(channels)].sum())

    def transmission(self, left: str, right: str, omega: Real) -> Real:
        leads, flat = self._leads, omega.ravel()
        source, drain = leads.separate([left, right]).values()
        if not (leads.ends and flat.size):
            return np.zeros(omega.shape)
        G = leads.green(self._spectra, flat)
        couplings = [leads.coupling(x, flat) for x in (source, drain, leads.samples.keys() - source - drain)]
        terminals = np.array([*couplings, *self._probes(G, np.sum(couplings, axis=0))])
        into_from = np.einsum("awij,bwji->abw", terminals, G @ terminals @ dagger(G)).real.clip(min=0)
        # A probe gives back what it takes, in the shares of its transmissions. The last is eliminated first.
        for _ in terminals[len(couplings) :]:
            leaving, entering = into_from[:-1, -1], into_from[-1, :-1]
            shares = np.divide(leaving, leaving.sum(axis=0), out=np.zeros_like(leaving), where=leaving > 0)
            into_from = into_from[:-1, :-1] + shares[:, None] * entering
        return into_from[1, 0].reshape(omega.shape)[()]

    def _probes(self, G: Array, of_leads: Array) -> list[Array]:
        """The width that the leads do not explain, as the couplings of one of Büttiker's probes on each group of ends.

        A single probe would carry electrons from one dot of a series to the next, however weak their hopping.
        """
        rates, vectors = np.linalg.eigh(-width(np.linalg.pinv(G)) - of_leads)
        root, groups = vectors * np.sqrt(rates.clip(min=0))[:, None] @ dagger(vectors), self._leads.groups
        return [root * (groups == group) @ root for group in np.unique(groups)]

    def thermal_moments(self, left: str, right: str) -> Real:
        T = self._task.T

        def moments(omega: Real) -> Real:
            weighted = self.transmission(left, right, omega) * fermi(omega, T) * fermi(-omega, T)
            return np.column_stack([weighted, weighted * omega / T])

        return over_window(moments, Distribution((T,)), self._leads.edges)
