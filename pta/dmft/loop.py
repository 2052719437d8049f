"""The loop between an impurity solver and its lattices, on poles. Nothing is broadened or continued."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opalg import UP, InputError

from ..baths.grids import GaussRule
from ..baths.poles import Poles, chain, levels_of, stand_in
from ..baths.quadrature import Real
from ..continuum.coarse import usual_levels
from ..continuum.layout import Levels
from ..continuum.refinement import Succession, refine
from ..continuum.task import Estimate, Task
from ..errors import ConvergenceError
from ..progress import step_counter
from ..results.doubts import ORDER_ADVICE
from ..results.solution import Solution
from ..solving.solver import Floor
from .acceleration import Accelerator
from .sites import Site, check_diagonal, find_sites

MAX_ROUNDS = 200
ACCURACY, _ACCURACY_IF_LARGE = 1e-5, 0.02
_ACCURACY_IF_INDEFINITE = 1e-3  # where I has a negative eigenvalue, finer baths scatter by nearly this much
_SHARE = 0.9  # of the new bath in a plain round. A little of the old damps the charge, which can overshoot
_INNER = 0.01  # the solver's tolerance, relative to the last change of the bath
_FLOOR_SHARE = 0.2  # of the way to the solver's own floor in one round, since I answers several times as strongly
_FLOOR_SLACK = 0.2  # the share by which a floor may differ from the solver's own, so that it comes to rest
_PADDING = 0.2  # of the baths' width, on each side: the room to grow before their scale is made anew
_FIELDS, _FAR = (0.5, 0.15, 0.03, 0.0), 20.0  # the fading field that starts Néel order, and its level, in half-widths
_OFF_CENTRE = 0.03  # the weight of Δ at other centres: exact averages depend on the Matsubara axis alone
_FREQUENCIES = 1j * np.pi * np.array([1, 3, 9, 27, 81, 243])  # in units of T


class LoopError(ConvergenceError):
    """The loop did not converge. `solution` is the last round's, which `start=` takes, and `history` lists all."""

    def __init__(self, message: str, solution: Any = None, history: Any = ()) -> None:
        super().__init__(message, solution)
        self.history = list(history)


class _Stopped(Exception):
    """Ends the refinement, which would take a ConvergenceError as a reason to try another bath."""


def unsettled(history: list[dict[str, Any]]) -> str:
    return (
        f"The lattice's loop did not converge: after {len(history)} rounds the bath still changes by "
        f"{history[-1]['change']:.1e}. It is slow near a transition. Raise max_rounds, or go on with "
        "start=error.solution."
    )


def check_loop(task: Task, sites: Mapping[int, Site]) -> None:
    settings = task.settings
    if not sites and settings.max_rounds:
        raise InputError("max_rounds limits the loop of a lattice, and no bath is one. Leave it out.")
    if sites and settings.grid != "gauss":
        raise InputError("A lattice has Gauss levels only. Leave out grid.")
    if sites and isinstance(settings.start, Mapping):
        raise InputError("Bare averages hold no bath for a lattice to start from. Give the result itself as start.")


def answers(sites: Mapping[int, Site], levels: Mapping[int, Poles], task: Task, count: int) -> dict[int, Poles]:
    """Each lattice's Δ, as poles that are finer than `count` levels. Like sites get the same, and stay alike."""
    T, found = task.T, dict[int, Poles]()
    z = T * _FREQUENCIES
    # Σ must stay sharp at each centre of the baths' levels, or the rounds scatter there and never settle.
    centres = sorted({0.0, *(x for c in sites if c in task.continuous for x in task.centres(c))})
    few = {c: _fewer(level, T, centres, 3 * count // 2 + 4) for c, level in levels.items()}
    for c, site in sites.items():
        for other in found:
            twin = sites[other]
            same = twin.lattice == site.lattice and (twin.spin == site.spin or not site.lattice.polarised)
            if same and np.allclose(levels[c](z), levels[other](z), rtol=1e-9, atol=0):
                found[c] = found[other]
                break
        if c not in found:
            own, *others = site.lattice.answer_in_poles(few[c], few[site.opposite], site.spin, T, 2 * (count // 2 + 4))
            found[c] = own
            if others and not site.lattice.density.polarised:
                found[site.opposite] = others[0]
    return {c: found[c] for c in sites}


def _fewer(level: Poles, T: float, centres: list[float], count: int) -> Poles:
    if len(level.energies) <= count:
        return level
    rule = GaussRule(stand_in(level.energies.min() - T, level.energies.max() + T), UP, T, centres)
    return Poles.of(levels_of(chain(level, rule, count), rule))._replace(constant=level.constant)


class _Loop:
    """`task` has a stand-in for each lattice, which sets the scale of its Gauss levels."""

    def __init__(self, task: Task, accuracy: float, report: Callable[[str], None]) -> None:
        self.sites, self.history = find_sites(task), list[dict[str, Any]]()
        self.task = replace(task, settings=replace(task.settings, progress=False))
        self.solution: Solution | None = None
        self._succession = Succession(follow=True)
        self._tail, self._report = min(accuracy / 10, 1e-6), report
        self.unordered = any(site.lattice.neel for site in self.sites.values())
        self._baths = self._first_baths()
        self._rescale()

    def polarise(self) -> None:
        """Begin Néel order with some rounds in a field. A polarised bath alone may leave the site's moment free.

        H has no term for that field, but a far level with a strong coupling shifts the orbital as one would.
        """
        count = usual_levels(self.task) - 3 if self.task.large else round(self.task.span) + 4
        for field in _FIELDS:
            task, levels = self.task, self._levels(self._chains(self._baths, max(count, 1)))
            for c, site in self.sites.items():
                radius, (energies, couplings) = site.lattice.radius(site.spin), levels[c]
                coupling = radius * np.sqrt(_FAR * field) * site.lattice.neel
                levels[c] = np.r_[energies, site.spin.sign * _FAR * radius], np.r_[couplings, coupling]
            try:
                self.solution = task.solve(self._with_others(levels, max(count, 1)), 1e-3, self.solution)
            except ConvergenceError:
                self.solution = self._succession.last = None
                return
            self._succession.last = self.solution
            self._baths = answers(self.sites, {c: x.level(self.solution) for c, x in self.sites.items()}, task, count)
            self._rescale()

    def _with_others(self, levels: Mapping[int, Levels], count: int) -> list[Levels]:
        return self.task.levels(lambda c: levels[c] if c in levels else self.task.rules[c].levels(count))

    def _first_baths(self) -> dict[int, Poles]:
        task, start = self.task, self.task.settings.start
        seeds = {c: Poles(np.empty(0), np.empty(0), x.lattice.seed(x.spin)) for c, x in self.sites.items()}
        baths = answers(self.sites, seeds, task, 60)
        if start is None:
            return baths
        try:
            given = {c: Poles.of(levels) for c, levels in enumerate(task.layout.levels_in(start.values))}
        except (KeyError, IndexError):
            raise InputError("start has no levels for the lattice's bath. Give a result of the same model.") from None
        self.task = task.after(start) if set(task.settings.fix or ()) <= start.values.keys() else task
        z = task.T * _FREQUENCIES
        for c, site in self.sites.items():
            # A paramagnet would stay one, even where it is unstable.
            paramagnet = site.lattice.neel and np.allclose(given[c](z), given[site.opposite](z), rtol=1e-2, atol=0)
            if given[c].weights.any() and not paramagnet:
                baths[c] = given[c]
                self.unordered &= not site.lattice.neel
        return baths

    def _rescale(self) -> None:
        lo, hi = np.array([bath.extent(self._tail / 10) for bath in self._baths.values()]).T
        radius = max(site.lattice.radius(site.spin) for site in self.sites.values())
        padding = _PADDING * max(hi.max() - lo.min(), radius)
        bath = stand_in(lo.min() - padding, hi.max() + padding)
        self.task = replace(self.task, layout=self.task.layout.with_baths(dict.fromkeys(self.sites, bath)))

    def _outgrown(self, baths: Mapping[int, Poles], solution: Solution) -> bool:
        """Whether the levels no longer cover the baths, or crowd at the wrong energies, since `fix` has moved."""
        task = self.task
        moved = task.after(solution) if task.settings.fix else task
        for c, bath in baths.items():
            (lo, hi), (bottom, top) = bath.extent(self._tail), task.rules[c].band
            shifts = abs(np.subtract.outer(moved.centres(c), task.centres(c))).min(axis=1)
            if lo < bottom or hi > top or shifts.max() > task.T:
                return True
        return False

    def _chains(self, baths: Mapping[int, Poles], count: int) -> Real:
        return np.array([chain(baths[c], self.task.rules[c], count) for c in self.sites])

    def _levels(self, chains: Real) -> dict[int, Levels]:
        return {c: levels_of(sites, self.task.rules[c]) for c, sites in zip(self.sites, chains, strict=True)}

    def _measures(self, levels: Mapping[int, Levels]) -> Real:
        """Δ where the averages depend on it, in units of the band's half-width."""
        task, found = self.task, []
        for c, site in self.sites.items():
            centres = np.array(task.centres(c))[:, None]
            z = (centres + task.T * _FREQUENCIES).ravel()
            weights = np.where(abs(centres) < np.pi * task.T, 1.0, _OFF_CENTRE).repeat(len(_FREQUENCIES))
            found.append(weights * Poles.of(levels[c])(z) / site.lattice.radius(site.spin))
        return np.concatenate(found).view(float)

    def _with_held_floor(self, levels: list[Levels], tolerance: float) -> Solution:
        """A floor that follows an indefinite I within a solve makes that ten times longer. So it follows by rounds."""
        task, last = self.task, self.solution
        if last and last.floor_change and not task.settings.floor and last.lowest_eigenvalue < 0:
            gap = Floor()(last.lowest_eigenvalue) - last.floor
            floor = last.floor + _FLOOR_SHARE * gap * (abs(gap) > _FLOOR_SLACK * last.floor)
            held = replace(task, settings=replace(task.settings, floor=floor))
            with contextlib.suppress(ConvergenceError):
                if (solution := self._succession.solve(held, levels, tolerance)).lowest_eigenvalue < 0:
                    return solution
        return self._succession.solve(task, levels, tolerance)

    def _solve(self, levels: Mapping[int, Levels], count: int, tolerance: float) -> Solution:
        try:
            solution = self._with_held_floor(self._with_others(levels, count), tolerance)
        except ConvergenceError as error:
            self.solution = self.solution or error.solution
            raise _Stopped(f"In round {len(self.history) + 1} of the lattice's loop: {error}") from None
        if not self.history:
            check_diagonal(self.sites, solution)
        self.solution = solution
        return solution

    def converge(self, count: int, tolerance: float) -> Solution:
        """Go round on `count` levels, until the baths are within `tolerance` of those that reproduce themselves."""
        chains, accelerator = self._chains(self._baths, count), Accelerator()
        change = self.history[-1]["change"] if self.history else 1.0
        while len(self.history) < (self.task.settings.max_rounds or MAX_ROUNDS):
            levels = self._levels(chains)
            solution = self._solve(levels, count, inner := float(np.clip(_INNER * change, tolerance / 30, 1e-4)))
            new = answers(self.sites, {c: x.level(solution) for c, x in self.sites.items()}, self.task, count)
            self._baths = {c: Poles.of(levels[c]).joined(new[c], _SHARE) for c in new}
            following = self._chains(self._baths, count)
            before, after = self._measures(levels), self._measures(self._levels(following))
            change = float(abs(after - before).max()) / _SHARE
            self._note(solution, count, change)
            chains = accelerator(before, after, following)
            if self._outgrown(self._baths, solution):
                self.task = self.task.after(solution)
                self._rescale()
                chains, accelerator = self._chains(self._baths, count), Accelerator()
            elif max(accelerator.distance, inner) <= tolerance:
                return solution
        raise _Stopped(unsettled(self.history))

    def _note(self, solution: Solution, count: int, change: float) -> None:
        found = self.task.observe(solution) | dict(self.task.after(solution).fitted)
        plain = {name: np.asarray(x).tolist() for name, x in found.items()}
        self.history.append(plain | {"round": len(self.history) + 1, "levels": count, "change": change})
        self._report(f"{count} levels, change {change:.1e}")


def _coarse(loop: _Loop, accuracy: float) -> Estimate:
    """For a basis with two bath indices: the mean over three baths, whose errors alternate, and their spread."""
    task, last = loop.task, usual_levels(loop.task)
    solutions = [loop.converge(count, min(accuracy / 20, 1e-3)) for count in range(last - 2, last + 1)]
    a, b, c = map(task.observe, solutions)
    error = float(abs(np.diff([task.watched(solutions[n]) for n in (0, 1, 2, 0)], axis=0)).max())
    warnings = list(solutions[-1].warnings)
    if error > accuracy or last < 1.2 * loop.task.span:
        warnings.append(
            f"The averages move by {error:.0e} between {last - 2} and {last} levels, which are few for this band at "
            f"T = {task.T:g}. Set levels to try more, or use a basis with one bath index in each operator."
        )
    mean = {name: (a[name] + 2 * b[name] + c[name]) / 4 for name in a}
    return Estimate(mean, solutions[-1], last, error, tuple(warnings))


def _refined(loop: _Loop, accuracy: float) -> Estimate:
    settings = loop.task.settings
    # The baths' width, which says how many levels they need, is known only after some rounds.
    rough = loop.converge(round(loop.task.span) + 4, 0.1)
    if not settings.accuracy and not settings.floor and rough.lowest_eigenvalue < 0 < rough.floor_change:
        found = refine(loop.task, _ACCURACY_IF_INDEFINITE, loop.converge)
        if found.solution.lowest_eigenvalue < 0:
            warning = (
                f"I is not positive here, so finer baths scatter, and the averages were refined only to "
                f"{_ACCURACY_IF_INDEFINITE:g}. Set accuracy to try for more."
            )
            error = max(found.bath_error or 0.0, _ACCURACY_IF_INDEFINITE)
            return found._replace(bath_error=error, warnings=(*found.warnings, warning))
    return refine(loop.task, accuracy, loop.converge)


def solve_lattice(task: Task) -> Estimate:
    """The averages at which every lattice's hybridization reproduces itself, with the history of the loop."""
    settings = task.settings
    accuracy = settings.accuracy or (_ACCURACY_IF_LARGE if task.large else ACCURACY)
    with step_counter("lattice", settings.progress) as report:
        loop = _Loop(task, accuracy, report)
        try:
            if loop.unordered:
                loop.polarise()
            if settings.levels:
                solution = loop.converge(settings.levels, settings.tolerance or ACCURACY / 10)
                found = Estimate(task.observe(solution), solution, settings.levels, None, tuple(solution.warnings))
            elif task.large:
                found = _coarse(loop, accuracy)
            else:
                found = _refined(loop, accuracy)
        except _Stopped as stop:
            if loop.solution:
                loop.solution.converged = False
            raise LoopError(str(stop), loop.solution, loop.history) from None
    check_diagonal(loop.sites, found.solution)
    advice = "That is the site's own response, with its bath held fixed. " + (
        "Try a higher T or another basis."
        if any(site.lattice.neel for site in loop.sites.values())
        else "If the change is a magnetisation, give the lattice neel=True."
    )
    warnings = tuple(text.replace(ORDER_ADVICE, advice) for text in found.warnings)
    return found._replace(history=loop.history, warnings=warnings)
