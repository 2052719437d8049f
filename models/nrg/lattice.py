"""The loop between NRG and a lattice. NRG needs a density, so it runs on a table of Δ(ω) on the real axis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from opalg import DOWN, UP, InputError, Spin
from pta.baths.checks import check_spin
from pta.baths.quadrature import Complex, Real
from pta.baths.tabulated import Tabulated
from pta.checks import check_frequencies, check_number
from pta.dmft.acceleration import Accelerator
from pta.dmft.lattices import AnyLattice
from pta.dmft.loop import LoopError, unsettled
from pta.dmft.real_axis import density_of, mesh
from pta.progress import step_counter

from ..impurity import d
from ..parameters import Parameters
from ..result import Result
from . import solver
from .settings import Settings, checked_settings

MAX_ROUNDS = 60
_TOLERANCE = 1e-3  # of Δ in half-widths of the band. With fewer kept states than usual the rounds scatter by more
_ROUGH_KEPT, _ROUGH_GRIDS = 150, 4  # for the first rounds, at a tenth of the cost
_FREQUENCIES = 1j * np.pi * np.array([1, 3, 9, 27, 81, 243])  # in units of T
SPINS = (UP, DOWN)


def check(
    model: Parameters,
    T: float,
    *,
    Lambda: float = solver.LAMBDA,
    kept: int = solver.KEPT,
    grids: int = solver.GRIDS,
    progress: bool | None = None,
    max_memory: float = solver.MAX_MEMORY,
    max_rounds: int = MAX_ROUNDS,
    start: Any = None,
) -> Settings:
    """The settings of NRG, if the loop can run with these arguments."""
    check_number("max_rounds", max_rounds, whole=True)
    if not (start is None or hasattr(start, "hybridization")):
        raise InputError(f"start must be a result, not a {type(start).__name__}.")
    lattice = cast(AnyLattice, model.bath)
    if (lattice.filling or 0) >= 2:
        raise InputError(f"filling must be below 2, which fills every orbital, not {lattice.filling:g}.")
    return checked_settings(
        Parameters(model.U, model.eps_d, lattice.density), T, Lambda, kept, grids, progress, max_memory
    )


class LatticeResult(Result):
    """NRG's result on a lattice. `impurity` is its result on the last round's bath, with energies counted from μ."""

    method = "nrg"

    def __init__(self, model: Parameters, mu: float, impurity: solver.NRGResult) -> None:
        self.model, self.mu, self.impurity, self.T, self.settings = model, mu, impurity, impurity.T, impurity.settings
        self.n_up, self.n_down, self.double, self.converged = impurity.n_up, impurity.n_down, impurity.double, False

    def summary(self) -> dict[str, Any]:
        found = {"chemical_potential": self.mu} if cast(AnyLattice, self.model.bath).filling else {}
        return self.impurity.summary() | found | {"rounds": len(self.history)}

    def _self_energy(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        return self.impurity.self_energy(z, spin, broadening=broadening)

    def hybridization(self, z: ArrayLike, spin: Spin = UP) -> Any:
        z, lattice = check_frequencies(z), cast(AnyLattice, self.model.bath)
        upper = z.real.ravel() + 1j * abs(z.imag.ravel())
        spins = [check_spin(spin), -spin] if lattice.neel else [check_spin(spin)]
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


def _first(model: Parameters, omega: Real, start: Any) -> Real:
    lattice, z = cast(AnyLattice, model.bath), omega.astype(complex)
    if start is not None:
        given = [
            start.hybridization(z, s) if isinstance(start, Result) else start.hybridization(d[s], z) for s in SPINS
        ]
        if not (
            lattice.neel and np.allclose(given[0], given[1], atol=0.01 * lattice.radius())
        ):  # else stuck as a paramagnet
            return np.column_stack([density_of(x) for x in given])
    levels = {s: np.full_like(z, lattice.seed(s) - 0.02j * lattice.radius(s)) for s in SPINS}
    return np.column_stack([density_of(lattice.answer(z, levels[s], levels[-s], s)) for s in SPINS])


def solve(model: Parameters, T: float, **options: Any) -> LatticeResult:
    """Go round with rough settings of NRG, and then with those that were asked for, until Δ reproduces itself."""
    settings, lattice, start = check(model, T, **options), cast(AnyLattice, model.bath), options.get("start")
    fine = replace(settings, progress=False)
    rough = replace(fine, kept=min(fine.kept, _ROUGH_KEPT), grids=min(fine.grids, _ROUGH_GRIDS))
    stages = [fine] if rough == fine or isinstance(start, LatticeResult) else [rough, fine]
    radius, mu, history = lattice.radius(), model.mu, list[dict[str, Any]]()
    if lattice.filling:
        mu = getattr(start, "mu", model.eps_d + lattice.centre() + model.U * lattice.filling / 2)
    omega = mesh(*_extent(model, mu), T)
    densities, stiffness, last_miss, accelerator = _first(model, omega, start), 0.6 * radius, 0.0, Accelerator()

    def measures(densities: Real, mu: float) -> Real:
        table = Tabulated(omega, densities)
        return np.r_[np.concatenate([table.hybridization(T * _FREQUENCIES, s) for s in SPINS]).view(float), mu] / radius

    with step_counter("lattice", settings.progress) as report:
        while len(history) < options.get("max_rounds", MAX_ROUNDS):
            up, down = (model.level(s) + model.centre(s) - mu for s in SPINS)
            impurity = Parameters(model.U, (up + down) / 2, Tabulated(omega, densities), field=(down - up) / 2)
            result = LatticeResult(model, mu, solver.NRGResult(impurity, float(T), stages[0], spectra=True))
            new = np.column_stack([density_of(result.hybridization(omega, s)) for s in SPINS])
            miss = lattice.filling - result.n_up - result.n_down if lattice.filling else 0.0
            if miss * last_miss < 0 and abs(miss) > max(abs(last_miss) / 2, 10 * _TOLERANCE):
                stiffness, accelerator = stiffness / 2, Accelerator()
            before, after, last_miss = measures(densities, mu), measures(new, mu + stiffness * miss), miss
            change = max(float(abs(after - before).max()), abs(miss))
            averages = {name: getattr(result, name) for name in ("n_up", "n_down", "double")}
            history.append(averages | {"round": len(history) + 1, "kept": stages[0].kept, "change": change})
            result.history = history
            report(f"change {change:.1e}")
            state = accelerator(before, after, np.r_[new.ravel(), mu + stiffness * miss])
            # Only a guess is cut off at zero here. The result comes from a plain round.
            densities, mu = np.maximum(state[:-1].reshape(-1, 2), 0), float(state[-1])
            if max(change, accelerator.distance / 3) <= _TOLERANCE * max(1, solver.KEPT / stages[0].kept):
                stages, accelerator = stages[1:], Accelerator()
                if not stages:
                    result.converged = True
                    return result
    raise LoopError(unsettled(history), result, history)
