"""The spectra of DMFT. The loop on Gauss levels fixes the averages, but not Δ on the real axis.

So a second loop holds the averages and goes round on a table of Δ(ω). G then follows from its Σ by the lattice's own
formula, which is causal and has the weight 1 however well that loop has converged.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from opalg import UP, Spin

from ..arrays import Complex, Real
from ..baths.densities import ContinuousBath
from ..baths.quadrature import off_zero
from ..baths.tabulated import Tabulated
from ..continuum.spectra import Spectra, is_thermal
from ..continuum.task import Task
from ..errors import warn
from ..results.peaks import mesh
from ..results.solution import Solution
from .poles import answers
from .rounds import Loop, Round
from .sites import find_sites

_LEVELS, _OPERATORS = 120, 700  # for each round. A lattice's bath is no wider than its spectrum, so these resolve it
_SETTLED, _ROUNDS = 0.005, 30  # the share of Δ's weight that a round may move, and the most rounds
_SETTLED_IF_LARGE, _ROUNDS_IF_LARGE = 0.1, 4  # there each round is a whole solve, on a dozen levels
_EMPTY = 1e-6  # a density below this, relative to the largest, is a tail on which levels would be wasted


def density_of(hybridization: Complex) -> Real:
    """-Im Δ / π, without the far tails. Round-off goes with them."""
    density = -hybridization.imag / np.pi
    return np.where(density > _EMPTY * density.max(), density, 0.0)


@dataclass(frozen=True, eq=False)
class _Medium(ContinuousBath):
    """A lattice at a known self-energy."""

    function: Callable[[Complex], Complex]
    band: tuple[float, float]

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        return self.band

    def _density(self, omega: Real, spin: Spin) -> Real:
        return -self.hybridization(omega).imag / np.pi

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        return self.function(z)


class DmftSpectra(Spectra):
    """`Spectra` in which each lattice's Γ is its answer to the self-energy."""

    def __init__(self, task: Task, solution: Solution, stored: Mapping[str, Any] | None) -> None:
        self._embedding = embedding = _Embedding(task, solution, stored)
        media = {c: _Medium(functools.partial(embedding.hybridization, c), embedding.band) for c in embedding.sites}
        settings = replace(task.settings, levels=None, spectrum_levels=None)
        task = replace(task, layout=task.layout.with_baths(media), settings=settings)
        super().__init__(task, solution, True, fine=lambda: embedding.settled.impurity.fine)

    def record(self) -> Mapping[str, Any]:
        last = self._embedding.settled
        return {"tables": list(last.tables.values()), "impurity": last.impurity.record(), "moved": last.moved}


@dataclass
class _OnTables:
    """The impurity on tables of Δ. `moved` is the share of their weight that the lattices' answer moves."""

    tables: dict[int, Tabulated]
    impurity: Spectra
    moved: float = np.inf


class _Embedding:
    def __init__(self, task: Task, solution: Solution, stored: Mapping[str, Any] | None) -> None:
        count = task.settings.spectrum_levels or (None if task.large else task.most_levels(_OPERATORS, _LEVELS))
        self._task = replace(task, settings=replace(task.settings, levels=None, spectrum_levels=count))
        self._solution, self._stored, self.sites = solution, stored, find_sites(task)
        self._levels = {c: site.level(solution) for c, site in self.sites.items()}
        baths = answers(self.sites, self._levels, task, 30).values()
        ends = np.array([bath.extent(_EMPTY) for bath in baths])
        margin = 0.15 * np.ptp(ends)
        self.band = float(ends.min() - margin), float(ends.max() + margin)

    def _answer(self, c: int, z: Complex, levels: Mapping[int, Complex]) -> Complex:
        site = self.sites[c]
        return site.lattice.answer(z, levels[c], levels[site.opposite], site.spin)

    def _on_tables(self, state: _OnTables, c: int, z: Complex) -> Complex:
        if self._solution.in_span(orbital := self.sites[c].orbitals[0]):
            G = state.impurity.matrix([orbital], z, None, level=False)[:, 0, 0]
        else:
            G = -state.impurity.matrix([orbital.dag()], -z.conj(), None, level=False)[:, 0, 0].conj()
        return z - state.tables[c].hybridization(z) - 1 / off_zero(G)

    def hybridization(self, c: int, z: Complex) -> Complex:
        thermal, found = is_thermal(z, self._task.T), np.empty(len(z), complex)
        both, rest = {c, self.sites[c].opposite}, z[~thermal]
        found[thermal] = self._answer(c, z[thermal], {x: self._levels[x](z[thermal]) for x in both})
        if len(rest):
            found[~thermal] = self._answer(c, rest, {x: self._on_tables(self.settled, x, rest) for x in both})
        return found

    def _impurity(self, tables: dict[int, Tabulated], stored: Any = None) -> _OnTables:
        task = replace(self._task, layout=self._task.layout.with_baths(tables))
        return _OnTables(tables, Spectra(task, self._solution, True, stored))

    @functools.cached_property
    def settled(self) -> _OnTables:
        enough, rounds = (_SETTLED_IF_LARGE, _ROUNDS_IF_LARGE) if self._task.large else (_SETTLED, _ROUNDS)
        if stored := self._stored:
            state = self._impurity(dict(zip(self.sites, stored["tables"], strict=True)), stored["impurity"])
            state.moved = stored["moved"]
        else:
            state = self._go_round(enough, rounds)
        if state.moved > 4 * enough:
            warn(
                f"On the real axis the lattice's loop still moves {state.moved:.0%} of the bath's weight, so the "
                "shape of the spectrum is uncertain by as much. The averages and the Matsubara axis are not affected."
            )
        return state

    def _go_round(self, enough: float, rounds: int) -> _OnTables:
        omega = mesh(*self.band, self._task.T)
        widths, z = np.gradient(omega), omega.astype(complex)
        # At first, a broadening hides the Gauss levels.
        lifted = z + 1j * np.hypot(np.pi * self._task.T, 0.3 * omega) / 2
        levels = {c: level(lifted) for c, level in self._levels.items()}
        share, state = 1.0, None

        def answer(levels: Mapping[int, Complex]) -> Real:
            return np.array([density_of(self._answer(c, z, levels)) for c in self.sites])

        def one_round(densities: Real) -> Round:
            nonlocal share, state
            last = state.moved if state else np.inf
            state = self._impurity({c: Tabulated(omega, x) for c, x in zip(self.sites, densities, strict=True)})
            new = answer({c: self._on_tables(state, c, z) for c in self.sites})
            state.moved = float((abs(new - densities) @ widths / (densities @ widths)).max())
            share = share if state.moved < 0.9 * last else max(share * 0.7, 0.4)
            return Round(share * new + (1 - share) * densities, state.moved)

        Loop(rounds).converge(one_round, answer(levels), enough)
        return cast(_OnTables, state)
