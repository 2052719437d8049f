"""From a task to its averages: on the given levels, on refined ones, or on a few coarse ones."""

from __future__ import annotations

from dataclasses import replace

from opalg import InputError

from ..baths.grids import linear
from ..baths.matsubara import Matsubara
from ..solving.threads import block_threads
from .coarse import corrected_on_coarse_baths, usual_levels
from .continuation import afresh, solve_after
from .fine import on_fine_baths
from .many_levels import on_given_levels
from .task import Estimate, Task

_SPREAD = 1e-3  # of the averages between two fits to Matsubara data, above which they deserve a warning


def check_task(task: Task) -> None:
    """Check everything that can be checked before the long work."""
    settings, layout = task.settings, task.layout
    if not layout.channels and (settings.levels or settings.spectrum_levels):
        what = "A discrete bath has its own levels" if layout.discrete_levels else "There is no continuous bath"
        raise InputError(f"{what}. Leave out levels, grid and spectrum_levels.")
    if layout.channels and task.theory.record.memory is not None:
        raise InputError(
            "memory is not for continuous baths or DMFT: a product state describes a cold bath badly, and the memory "
            "gains nothing there. Leave it out, and use a larger basis."
        )
    if any(map(layout.numbers_level, [task.theory.H, *task.theory.operators, *task.observables.values()])):
        raise InputError(
            "H, the basis or an observable names one bath level by its number, but the solver chooses the levels of a "
            "continuous bath. Write the operator with an index or a Sum over it, or use a Discrete bath."
        )
    if layout.channels and settings.start and not settings.start.values and not settings.levels:
        raise InputError("Bare averages belong to one set of levels. Give the result itself as start, or set levels.")
    for name, operator in task.observables.items():
        if layout.level_indices(operator.free_indices):
            raise InputError(f"The observable {name!r} has a free index over a continuous bath. Sum over it.")
    task.check_memory(max(settings.levels or 1, settings.spectrum_levels or 1))
    if task.large and settings.levels is None:
        task.check_memory(usual_levels(task))


def estimate(task: Task) -> Estimate:
    """For baths that were fitted to Matsubara data, `bath_error` also covers the change that another fit brings."""
    with block_threads():
        found = _estimate(task)
    fitted = {c: bath for c, (bath, _) in task.continuous.items() if isinstance(bath, Matsubara)}
    warnings = [*found.warnings, *dict.fromkeys(text for bath in fitted.values() for text in bath.doubts(task.T))]
    if fitted and found.bath_error is not None and not task.large:
        layout = task.layout.with_baths({c: bath.alternative for c, bath in fitted.items()})
        other = replace(task.after(found.solution), layout=layout)
        second = solve_after(other, other.gauss(found.levels or 1), 1e-7, found.solution)
        spread = float(abs(other.watched(second) - other.watched(found.solution)).max())
        found = found._replace(bath_error=max(found.bath_error, spread))
        if spread > _SPREAD:
            warnings.append(f"Two equally close fits to the Matsubara data give averages that differ by {spread:.0e}.")
    return found._replace(warnings=tuple(warnings))


def _estimate(task: Task) -> Estimate:
    settings, count = task.settings, task.settings.levels
    if task.layout.channels and settings.fix:
        # Where the levels must be dense can depend on the parameters that are sought.
        rough = task.gauss(count or (usual_levels(task) - 2 if task.large else round(task.span) + 2))
        task = task.after(afresh(task, rough, 1e-4))
    if not task.layout.channels:
        levels = []
    elif count is None:
        return corrected_on_coarse_baths(task) if task.large else on_fine_baths(task, settings.accuracy or 1e-6)
    elif settings.grid == "linear":
        levels = task.levels(lambda c: linear(*task.continuous[c], count))
    else:
        levels = task.gauss(count)
    solution = on_given_levels(task, levels)
    size, error = (count, None) if count else (task.layout.discrete_levels, 0.0)
    return Estimate(task.observe(solution), solution, size, error, tuple(solution.warnings))
