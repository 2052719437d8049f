"""Rounds of DMFT in which each bath is a set of poles. Nothing is broadened or continued."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opalg import UP, InputError

from ..arrays import Real
from ..baths.grids import GaussRule, Levels
from ..baths.poles import Poles, chain, levels_of, stand_in
from ..continuum.coarse import usual_levels
from ..continuum.continuation import solve_after
from ..continuum.task import Task
from ..errors import ConvergenceError
from ..results.solution import Solution
from ..solving.solver import Floor
from .rounds import FREQUENCIES, Loop, Round
from .sites import Site, check_diagonal, find_sites

_SHARE = 0.9  # of the new bath in a plain round. A little of the old damps the charge, which can overshoot
_INNER = 0.01  # the solver's tolerance, relative to the last change of the bath
_FLOOR_SHARE = 0.2  # of the way to the solver's own floor in one round, since I answers several times as strongly
_FLOOR_SLACK = 0.2  # the share by which a floor may differ from the solver's own, so that it comes to rest
_PADDING = 0.2  # of the baths' width, on each side: the room to grow before their scale is made anew
_FIELDS, _FAR = (0.5, 0.15, 0.03, 0.0), 20.0  # the fading field that starts Néel order, and its level, in half-widths
_OFF_CENTRE = 0.03  # the weight of Δ at other centres: exact averages depend on the Matsubara axis alone


class Stopped(Exception):
    """Ends the refinement, which would take a ConvergenceError as a reason to try another bath."""


def answers(sites: Mapping[int, Site], levels: Mapping[int, Poles], task: Task, count: int) -> dict[int, Poles]:
    """Each lattice's Δ, as poles that are finer than `count` levels. Like sites get the same, and stay alike."""
    T, found = task.T, dict[int, Poles]()
    z = T * FREQUENCIES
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


class OnPoles:
    """`task` has a stand-in for each lattice, which sets the scale of its Gauss levels. `solution` is the last one."""

    def __init__(self, task: Task, accuracy: float, loop: Loop) -> None:
        self.sites, self._loop, self._tail = find_sites(task), loop, min(accuracy / 10, 1e-6)
        self.task = replace(task, settings=replace(task.settings, progress=False))
        self.solution: Solution | None = None
        self._unordered = any(site.lattice.neel for site in self.sites.values())
        self._baths = self._first_baths()
        self._rescale()
        if self._unordered:
            self._polarise()

    def _polarise(self) -> None:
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
                start = self.solution.start if self.solution else None
                self.solution = task.solve(self._with_others(levels, max(count, 1)), 1e-3, start)
            except ConvergenceError:
                self.solution = None
                return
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
        z = task.T * FREQUENCIES
        for c, site in self.sites.items():
            # A paramagnet would stay one, even where it is unstable.
            paramagnet = site.lattice.neel and np.allclose(given[c](z), given[site.opposite](z), rtol=1e-2, atol=0)
            if given[c].weights.any() and not paramagnet:
                baths[c] = given[c]
                self._unordered &= not site.lattice.neel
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
            z = (centres + task.T * FREQUENCIES).ravel()
            weights = np.where(abs(centres) < np.pi * task.T, 1.0, _OFF_CENTRE).repeat(len(FREQUENCIES))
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
                if (solution := solve_after(held, levels, tolerance, last, follow=True)).lowest_eigenvalue < 0:
                    return solution
        return solve_after(task, levels, tolerance, last, follow=True)

    def _solve(self, levels: Mapping[int, Levels], count: int, tolerance: float) -> Solution:
        try:
            solution = self._with_held_floor(self._with_others(levels, count), tolerance)
        except ConvergenceError as error:
            self.solution = self.solution or error.solution
            raise Stopped(f"In round {len(self._loop.history) + 1} of the lattice's loop: {error}") from None
        if not self._loop.history:
            check_diagonal(self.sites, solution)
        self.solution = solution
        return solution

    def _round(self, count: int, tolerance: float, chains: Real) -> Round:
        """The state is each bath's chain, since any real coefficients of a chain describe a causal bath."""
        levels, history = self._levels(chains), self._loop.history
        inner = float(np.clip(_INNER * (history[-1]["change"] if history else 1.0), tolerance / 30, 1e-4))
        solution = self._solve(levels, count, inner)
        new = answers(self.sites, {c: x.level(solution) for c, x in self.sites.items()}, self.task, count)
        self._baths = {c: Poles.of(levels[c]).joined(new[c], _SHARE) for c in new}
        chains = self._chains(self._baths, count)
        before, after = self._measures(levels), self._measures(self._levels(chains))
        found = {**self.task.observe(solution), **self.task.after(solution).fitted, "levels": count}
        if outgrown := self._outgrown(self._baths, solution):
            self.task = self.task.after(solution)
            self._rescale()
            chains = self._chains(self._baths, count)
        record = {name: np.asarray(x).tolist() for name, x in found.items()}
        return Round(chains, float(abs(after - before).max()) / _SHARE, before, after, inner, outgrown, record)

    def converge(self, count: int, tolerance: float) -> Solution:
        """Go round on `count` levels, until the baths are within `tolerance` of those that reproduce themselves."""
        one_round = functools.partial(self._round, count, tolerance)
        if not (self._loop.converge(one_round, self._chains(self._baths, count), tolerance) and self.solution):
            raise Stopped(self._loop.unsettled())
        return self.solution
