"""From a task with a lattice for a bath to its averages: the loop on finer levels, and a filling in a gap."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import expit

from opalg import InputError

from ..constraints import Constraint, middle_of_gap, unfixed
from ..continuum import coarse
from ..continuum.fine import on_fine_baths
from ..continuum.options import Options
from ..continuum.task import Estimate, Task
from ..progress import step_counter
from ..results.doubts import ORDER_ADVICE
from .poles import OnPoles, Stopped
from .rounds import Loop, LoopError
from .sites import CHEMICAL_POTENTIAL, Site, check_diagonal

MAX_ROUNDS, ACCURACY = 200, 1e-5
_ACCURACY_IF_INDEFINITE = 1e-3  # where I has a negative eigenvalue, finer baths scatter by nearly this much
GAP = 1e-3  # T dn/dμ below which μ lies in a gap, and the doping that marks its edges: far above the loop's noise
_EDGE_TOLERANCE = 1e-8  # of the loops at those edges. Σ has a pole in a Mott gap, so it needs μ to 1e-5 T


def check_loop(task: Task, sites: Mapping[int, Site]) -> None:
    settings = task.settings
    if not sites and settings.max_rounds:
        raise InputError("max_rounds limits the loop of a lattice, and no bath is one. Leave it out.")
    if sites and settings.grid != "gauss":
        raise InputError("A lattice has Gauss levels only. Leave out grid.")
    if sites and settings.start and not settings.start.values:
        raise InputError("Bare averages hold no bath for a lattice to start from. Give the result itself as start.")


def _refined(rounds: OnPoles, accuracy: float) -> Estimate:
    settings = rounds.task.settings
    # The baths' width, which says how many levels they need, is known only after some rounds.
    rough = rounds.converge(round(rounds.task.span) + 4, 0.1)
    if not settings.accuracy and not settings.floor and rough.lowest_eigenvalue < 0 < rough.floor_change:
        found = on_fine_baths(rounds.task, _ACCURACY_IF_INDEFINITE, rounds.converge)
        if found.solution.lowest_eigenvalue < 0:
            warning = (
                f"I is not positive here, so finer baths scatter, and the averages were refined only to "
                f"{_ACCURACY_IF_INDEFINITE:g}. Set accuracy to try for more."
            )
            error = max(found.bath_error or 0.0, _ACCURACY_IF_INDEFINITE)
            return found._replace(bath_error=error, warnings=(*found.warnings, warning))
    return on_fine_baths(rounds.task, accuracy, rounds.converge)


def _converged(task: Task, report: Callable[[str], None]) -> tuple[Estimate, dict[int, Site]]:
    settings, loop = task.settings, Loop(task.settings.max_rounds or MAX_ROUNDS, report)
    accuracy = settings.accuracy or (coarse.ACCURACY if task.large else ACCURACY)
    rounds = OnPoles(task, accuracy, loop)
    try:
        if settings.levels:
            solution = rounds.converge(settings.levels, settings.tolerance or ACCURACY / 10)
            found = Estimate(task.observe(solution), solution, settings.levels, None, tuple(solution.warnings))
        elif task.large:
            tolerance = min(accuracy / 20, 1e-3)
            found = coarse.on_coarse_baths(rounds.task, lambda levels: [(1.0, rounds.converge(levels, tolerance))])
        else:
            found = _refined(rounds, accuracy)
    except Stopped as stop:
        if rounds.solution:
            rounds.solution.converged = False
        raise LoopError(str(stop), rounds.solution, loop.history) from None
    return found._replace(history=loop.history), rounds.sites


def _centred(task: Task, found: Estimate, sites: Mapping[int, Site], report: Callable[[str], None]) -> Estimate:
    """`found`, or if its μ lies in a gap the result in the middle of that. Each μ needs a whole loop."""
    poles = [found.solution.poles(x) for site in sites.values() for x in site.orbitals]
    if sum(weights @ (expit(x / task.T) * expit(-x / task.T)) for x, weights in poles) > GAP:
        return found
    others = dict(task.settings.fix or {})
    filling = Constraint(CHEMICAL_POTENTIAL, *others.pop(CHEMICAL_POTENTIAL))
    settings = replace(task.settings, fix=others or None)
    # Where averages scatter with the levels, no loop settles any further than they do.
    noisy = task.large or found.solution.floor_change
    quick = replace(settings, levels=found.levels, accuracy=None, tolerance=GAP / 100 if noisy else _EDGE_TOLERANCE)

    def at(mu: float, settings: Options) -> tuple[Estimate, float]:
        result = _converged(replace(task, settings=settings, fitted={CHEMICAL_POTENTIAL: np.float64(mu)}), report)[0]
        return result, float(result.solution.average(filling.operator)) - filling.target

    inside = float(found.solution.values[CHEMICAL_POTENTIAL])
    if (middle := middle_of_gap(lambda mu: at(mu, quick)[1], inside, task.T, GAP)) is None:
        return found._replace(warnings=(*found.warnings, unfixed(filling, inside)))
    centred, miss = at(middle, settings)
    # A filling just beside that of the gap lies on its flank, where the loop has found it already.
    return centred if abs(miss) <= max(ACCURACY, centred.bath_error or 0) else found


def solve_dmft(task: Task) -> Estimate:
    """The averages at which every lattice's hybridization reproduces itself, with the history of the loop."""
    with step_counter("lattice", task.settings.progress) as report:
        found, sites = _converged(task, report)
        check_diagonal(sites, found.solution)
        if any(site.lattice.filling for site in sites.values()):
            found = _centred(task, found, sites, report)
    advice = "That is the site's own response, with its bath held fixed. " + (
        "Try a higher T or another basis."
        if any(site.lattice.neel for site in sites.values())
        else "If the change is a magnetisation, give the lattice neel=True."
    )
    return found._replace(warnings=tuple(text.replace(ORDER_ADVICE, advice) for text in found.warnings))
