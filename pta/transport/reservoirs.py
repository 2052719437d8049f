"""Leads with their own potentials and temperatures. If they couple in proportion, they act as one lead.

The currents follow from the spectrum by the formula of Meir and Wingreen, which docs/transport.md gives.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from opalg import Expression, InputError, Spin
from opalg.numeric import by_name

from ..arrays import Complex, Real
from ..checks import Sign, brief, check_fermions, real_number
from ..continuum.spectra import Spectra
from ..continuum.task import Task
from ..results.solution import Solution
from ..solving.distribution import Distribution, fermi
from .integral import over_window
from .leads import UNLIKE, Channels, Leads, width

_TRIALS = (0.37, 0.61)  # arbitrary values for the parameters in `fix`, at which no term of H vanishes by accident


@dataclass(frozen=True)
class Reservoirs:
    """All leads, with their channels, in the order of the `distribution`. `first` gave their shares."""

    leads: Mapping[str, Channels]
    distribution: Distribution
    first: Leads

    @functools.cached_property
    def smooth(self) -> bool:
        return not (self.distribution.driven and self.first.ends) or self.first.smooth(self.distribution)

    def currents(self, task: Task, solution: Solution) -> Real:
        """∫ Tr[Γ_c 2π A(ω)] (f_c - f) dω out of each channel c, where f is the mean distribution of all leads."""
        if not self.distribution.driven or not (leads := leads_of(task := task.after(solution))).ends:
            return np.zeros(len(task.layout.channels))
        spectra = Spectra(task, solution, refined=True)

        def on_curve(omega: Real) -> Real:
            return np.einsum("cwij,wji->wc", self._kernel(leads, omega), width(leads.green(spectra, omega))).real

        # Across a band's edge the poles give way to the curve, if that is exact.
        if not (task.settings.levels or task.large or self.smooth or spectra.shows_levels(leads.ends)):
            return self.distribution.window * over_window(on_curve, self.distribution, leads.edges)
        return leads.over_poles(solution, lambda omega: self._kernel(leads, omega))

    def _kernel(self, leads: Leads, omega: Real) -> Complex:
        """Γ_c (f_c - f) for each channel, of the shape (channels, len(omega), n, n)."""
        f, found = self.distribution, dict[int, Complex]()
        mean = np.column_stack([f(omega, Spin(spin)) for spin in leads.spins])
        for channels, T, potential in zip(self.leads.values(), f.temperatures, f.potentials, strict=True):
            surplus = fermi(omega, T, potential)[:, None] - mean
            found |= {c: leads.coupling([c], omega) * surplus[:, None] for c in channels}
        return np.array([found[c] for c in sorted(found)])

    def watched(self, task: Task, solution: Solution) -> Real:
        """Each lead's current as a conductance, which is of order 1 at any voltage and in any unit of energy."""
        currents = self.currents(task, solution) / self.distribution.window
        return np.array([currents[list(channels)].sum() for channels in self.leads.values()])


def leads_of(task: Task) -> Leads:
    """Those of its reservoirs, unless its baths or its values have changed since."""
    first = task.reservoirs.first if isinstance(task.reservoirs, Reservoirs) else None
    return first if first and first.task.layout is task.layout and not task.fitted else Leads(task)


def with_reservoirs(task: Task) -> Task:
    """The task with the leads that its options `voltage`, `potentials` and `temperatures` describe."""
    settings = task.settings
    if settings.voltage is None and settings.potentials is None and settings.temperatures is None:
        return task
    fix = by_name(settings.fix or {})
    trials = (replace(task, fitted=dict.fromkeys(fix, x), settings=replace(settings, start=None)) for x in _TRIALS)
    first, *others = map(_reservoirs, itertools.islice(trials, 1 + bool(fix)))
    if any(not np.allclose(x.distribution.shares, first.distribution.shares, 0, UNLIKE) for x in others):
        raise InputError("A parameter in fix changes the shares of the leads, which must be known. Give it a value.")
    first.distribution.check(task.theory.record, task.T)
    if settings.uncertainty:
        first.distribution.check_equilibrium("an uncertainty", task.T)
    task = replace(task, reservoirs=first)
    for operator in [*task.observables.values(), *(check_fermions(pair[0], "fix") for pair in fix.values())]:
        check_outside_leads(task, operator)
    return task


def check_outside_leads(task: Task, operator: Expression) -> None:
    """The levels of every lead are filled by the mean distribution, which is right only as the orbitals see it."""
    if task.distribution.driven and task.layout.holds_levels(operator):
        raise InputError(
            f"{brief(operator)} holds operators of a lead. With their own potentials or temperatures the leads are "
            "solved as one, so only operators outside them are known. For a current, use result.current(lead)."
        )


def _by_lead(option: str, given: object, sign: Sign) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{option} maps leads to numbers, as in {{"left": 0.1}}, not {brief(repr(given))}.')
    return {lead: real_number(f"{option}[{lead!r}]", x, sign) for lead, x in (given or {}).items()}


def _reservoirs(task: Task) -> Reservoirs:
    settings, leads = task.settings, Leads(task)
    potentials = _by_lead("potentials", settings.potentials, "real")
    temperatures = _by_lead("temperatures", settings.temperatures, "positive")
    named = leads.all_with(potentials | temperatures)
    covered = len(frozenset().union(*named.values())) == len(task.layout.channels)
    if not covered or task.layout.ports.keys() - leads.named.keys():
        raise InputError(
            "With potentials or temperatures, every bath must be a lead with levels of its own and a continuous "
            "density. Give a discrete bath a density, or write its levels as orbitals of H."
        )
    if settings.voltage is not None:
        if settings.potentials is not None or len(named) != 2:
            raise InputError(
                f"voltage sets the potentials of two leads, and the model has {', '.join(named)}. Give either voltage, "
                "for two leads, or potentials."
            )
        voltage = real_number("voltage", settings.voltage)
        potentials = dict(zip(named, (voltage / 2, -voltage / 2), strict=True))
    distribution = Distribution(
        tuple(temperatures.get(name, task.T) for name in named),
        tuple(potentials.get(name, 0.0) for name in named),
        ((1 / len(named),) * len(named),) * len(Spin),
    )
    # Leads that are all filled alike may couple in any way.
    if distribution.driven and leads.ends:
        distribution = replace(distribution, shares=tuple(map(tuple, leads.shares(named).tolist())))
    return Reservoirs(named, distribution, leads)
