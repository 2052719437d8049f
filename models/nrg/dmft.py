"""DMFT with NRG, which needs a density. So it goes round on a table of Δ(ω) on the real axis."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.special import expit

import pta
from opalg import Expression, InputError, Spin
from pta.arrays import Complex, Real
from pta.baths.tabulated import Tabulated
from pta.checks import check_number
from pta.dmft.lattices import AnyLattice
from pta.dmft.loop import GAP
from pta.dmft.real_axis import density_of
from pta.dmft.rounds import FREQUENCIES, Loop, LoopError, Round
from pta.errors import warn
from pta.progress import step_counter
from pta.results.peaks import mesh

from ..impurity import SPINS, d
from ..parameters import Parameters
from ..result import spin_of
from .result import SelfEnergyResult
from .solver import KEPT, NRGResult, NRGSettings, checked_settings

MAX_ROUNDS = 60
_TOLERANCE = 1e-3  # of a change of Δ, in half-widths. With fewer kept states than usual the rounds scatter by more
_SLACK = 3  # the distance to the fixed point may be so many times larger
_ROUGH_KEPT, _ROUGH_GRIDS = 150, 4  # for the first rounds, at a tenth of the cost


def check(
    model: Parameters, T: float, *, max_rounds: int = MAX_ROUNDS, start: pta.Result | None = None, **options: Any
) -> NRGSettings:
    """The settings of NRG, if the loop can run with these arguments."""
    check_number("max_rounds", max_rounds, whole=True)
    if not (start is None or isinstance(start, pta.Result)):
        raise InputError(f"start must be a result, not a {type(start).__name__}.")
    lattice = cast(AnyLattice, model.bath)
    if (lattice.filling or 0) >= 2:
        raise InputError(f"filling must be below 2, which fills every orbital, not {lattice.filling:g}.")
    return checked_settings(Parameters(model.U, model.eps_d, lattice.density), T, **options)


class DmftResult(SelfEnergyResult):
    """NRG's result on a lattice. `impurity` is its result on the last round's bath, with energies counted from μ."""

    def __init__(self, model: Parameters, mu: float, impurity: NRGResult) -> None:
        self.model, self.mu, self.impurity, self.T, self.settings = model, mu, impurity, impurity.T, impurity.settings
        self.n_up, self.n_down, self.double, self.converged = impurity.n_up, impurity.n_down, impurity.double, False
        self.warnings = []

    def summary(self) -> dict[str, Any]:
        found = {"chemical_potential": self.mu} if cast(AnyLattice, self.model.bath).filling else {}
        return self.impurity.summary() | found | {"rounds": len(self.history)}

    def _sigma(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        return self.impurity.self_energy(z, spin, broadening=broadening)

    def _hybridization(self, A: Expression, z: Complex) -> Complex:
        spin, lattice = spin_of(A), cast(AnyLattice, self.model.bath)
        upper, spins = z.real.ravel() + 1j * abs(z.imag.ravel()), [spin, -spin] if lattice.neel else [spin]
        levels = [self.impurity.model.level(s) + self.impurity.self_energy(upper, s) for s in spins]
        found = lattice.answer(upper, levels[0], levels[-1], spin).reshape(z.shape)
        return np.where(z.imag < 0, found.conj(), found)[()]

    def _extent(self, spin: Spin) -> tuple[float, float]:
        return _extent(self.model, self.mu)


def _extent(model: Parameters, mu: float) -> tuple[float, float]:
    lattice = cast(AnyLattice, model.bath)
    marks = [model.level(s) - mu + U + edge for s in SPINS for U in (0, model.U) for edge in lattice.density.support(s)]
    tails = 1.5 * lattice.radius() + abs(model.U) / 2
    return min(*marks, 0) - tails, max(*marks, 0) + tails


def _first(model: Parameters, omega: Real, start: pta.Result | None) -> Real:
    lattice, z = cast(AnyLattice, model.bath), omega.astype(complex)
    if start is not None:
        up, down = (start.hybridization(d[s], z) for s in SPINS)
        # A paramagnet would stay one, even where it is unstable.
        if not (lattice.neel and np.allclose(up, down, atol=0.01 * lattice.radius())):
            return np.column_stack([density_of(up), density_of(down)])
    levels = {s: np.full_like(z, lattice.seed(s) - 0.02j * lattice.radius(s)) for s in SPINS}
    return np.column_stack([density_of(lattice.answer(z, levels[s], levels[-s], s)) for s in SPINS])


class _OnTables:
    """A round's state is the table of Δ for both spins, and then μ. `result` is that of the last round."""

    result: DmftResult

    def __init__(self, model: Parameters, T: float, start: pta.Result | None) -> None:
        self._model, self._T, self._lattice = model, T, (lattice := cast(AnyLattice, model.bath))
        mu = model.mu
        if lattice.filling:
            mu = getattr(start, "mu", model.eps_d + lattice.centre() + model.U * lattice.filling / 2)
        self.omega = mesh(*_extent(model, mu), T)
        self.state = np.r_[_first(model, self.omega, start).ravel(), mu]
        self._stiffness, self._miss = 0.6 * lattice.radius(), 0.0

    def _measures(self, densities: Real, mu: float) -> Real:
        table = Tabulated(self.omega, densities)
        values = np.concatenate([table.hybridization(self._T * FREQUENCIES, s) for s in SPINS])
        return np.r_[values.view(float), mu] / self._lattice.radius()

    def round(self, settings: NRGSettings, state: Real) -> Round:
        # Only a guess is cut off at zero here. The result comes from a plain round.
        model, densities, mu = self._model, np.maximum(state[:-1].reshape(-1, 2), 0), float(state[-1])
        up, down = (model.level(s) + model.centre(s) - mu for s in SPINS)
        impurity = Parameters(model.U, (up + down) / 2, Tabulated(self.omega, densities), field=(down - up) / 2)
        self.result = result = DmftResult(model, mu, NRGResult(impurity, self._T, settings, spectra=True))
        new = np.column_stack([density_of(result.hybridization(self.omega, s)) for s in SPINS])
        miss = self._lattice.filling - result.n_up - result.n_down if self._lattice.filling else 0.0
        overshot = miss * self._miss < 0 and abs(miss) > max(abs(self._miss) / 2, 10 * _TOLERANCE)
        self._stiffness, self._miss = self._stiffness / (2 if overshot else 1), miss
        self.state = np.r_[new.ravel(), mu + self._stiffness * miss]
        before, after = self._measures(densities, mu), self._measures(new, self.state[-1])
        change = max(float(abs(after - before).max()), abs(miss))
        record = {name: getattr(result, name) for name in ("n_up", "n_down", "double")} | {"kept": settings.kept}
        return Round(self.state, change, before, after, _SLACK * change, overshot, record)


def _doubts(result: DmftResult, omega: Real) -> list[str]:
    """NRG's gap has broadened edges, so its middle is known only where a symmetry gives it."""
    lattice, T = cast(AnyLattice, result.model.bath), result.T
    if not lattice.filling:
        return []
    thermal = sum(result.spectral(omega, s) for s in SPINS) * expit(omega / T) * expit(-omega / T) @ np.gradient(omega)
    G = np.sum([result.green(1j * lattice.radius(), s) for s in SPINS])
    lopsided = abs(G.real) * lattice.radius() > _TOLERANCE
    text = (
        f"The filling holds over a gap, so mu = {result.mu:.6g} is only one value in it. Give mu a value of your own, "
        "or use a projective method, which finds the middle."
    )
    return [text] if thermal < GAP and lopsided else []


def solve(model: Parameters, T: float, **options: Any) -> DmftResult:
    """Go round with rough settings of NRG, and then with those that were asked for, until Δ reproduces itself."""
    settings, start = check(model, T, **options), options.get("start")
    fine, rounds = replace(settings, progress=False), _OnTables(model, float(T), start)
    rough = replace(fine, kept=min(fine.kept, _ROUGH_KEPT), grids=min(fine.grids, _ROUGH_GRIDS))
    with step_counter("lattice", settings.progress) as report:
        loop = Loop(options.get("max_rounds", MAX_ROUNDS), report)
        for stage in [fine] if rough == fine or isinstance(start, DmftResult) else [rough, fine]:
            tolerance = _SLACK * _TOLERANCE * max(1, KEPT / stage.kept)
            converged = loop.converge(functools.partial(rounds.round, stage), rounds.state, tolerance)
    result = rounds.result
    result.history, result.converged = loop.history, converged
    if not converged:
        raise LoopError(loop.unsettled(), result, loop.history)
    result.warnings = _doubts(result, rounds.omega)
    for text in result.warnings:
        warn(text)
    return result
