"""The entry points with their checks, and the average over interleaved grids."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from tqdm import tqdm

from opalg import DOWN, UP, InputError, LimitError, Spin
from pta.arrays import Complex, Real
from pta.baths.densities import ContinuousBath
from pta.baths.matsubara import Matsubara
from pta.checks import check_number, real_number
from pta.errors import warn
from pta.progress import is_watched
from pta.solving.threads import block_threads

from ..parameters import Parameters
from .chain import CHAIN_END, FEWEST_SITES, GRID_END, PANELS_PER_INTERVAL, wilson_chain
from .density import Correlators, Density, density_matrices, impurity_probabilities, transitions
from .result import SelfEnergyResult
from .self_energy import SelfEnergy, Smoothing, atomic, from_correlators
from .shells import IMPURITY, Shell, diagonalise

LAMBDA, KEPT, GRIDS, MAX_MEMORY = 4.0, 700, 8, 8e9
FEWEST_KEPT = 16
# Round-off in the first shells acts as a field on all later ones, so T must stay well above it.
LOWEST_T = 1e-11
# A chain's hoppings span T to the band's edge and one factor Λ more, and Lanczos's recursion must resolve them.
LARGEST_LAMBDA = 100.0


@dataclass(frozen=True)
class NRGSettings:
    """Checked options: see `solve`."""

    Lambda: float
    kept: int
    grids: int
    progress: bool | None


def checked_settings(
    model: Parameters,
    T: float,
    Lambda: float = LAMBDA,
    kept: int = KEPT,
    grids: int = GRIDS,
    progress: bool | None = None,
    max_memory: float = MAX_MEMORY,
) -> NRGSettings:
    """The settings, if the run can be done with them."""
    if not isinstance(model.bath, ContinuousBath):
        raise InputError(
            f"NRG needs a continuous bath, not {type(model.bath).__name__}. "
            "For a few discrete levels use pta.exact, which diagonalises the Hamiltonian in full."
        )
    T = real_number("T", T, "positive")
    Lambda = real_number("Lambda", Lambda)
    if not 1 < Lambda <= LARGEST_LAMBDA:
        raise InputError(f"Lambda must be above 1 and at most {LARGEST_LAMBDA:g}, not {Lambda!r}. Use 2 to 8.")
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    if (kept := check_number("kept", kept, whole=True)) < FEWEST_KEPT:
        raise InputError(f"kept must be at least {FEWEST_KEPT}, not {kept}.")
    settings = NRGSettings(Lambda, kept, check_number("grids", grids, whole=True), progress)

    edges = [edge for spin in (UP, DOWN) for edge in model.bath.support(spin)]
    largest = max(abs(energy) for energy in (model.U, model.mu, model.level(UP), model.level(DOWN), *edges))
    if T / largest < LOWEST_T:
        raise InputError(
            f"T = {T:g} is lost in the round-off of the model's largest energy, {largest:g}. "
            f"Give T ≥ {1.01 * LOWEST_T * largest:.3g}."
        )

    if not (isinstance(max_memory, numbers.Real) and max_memory > 0):
        raise InputError(f"max_memory must be a positive number of bytes, not {max_memory!r}.")
    needed = _memory(max(abs(edge - model.mu) for edge in edges) / T, settings)
    if needed > max_memory:
        raise LimitError(
            f"NRG with Lambda={Lambda:g}, kept={kept} and grids={grids} needs about {needed / 1e9:.3g} GB, "
            f"above max_memory = {max_memory / 1e9:.3g} GB. Lower kept or grids, raise Lambda, or raise max_memory."
        )
    return settings


def _memory(band_over_T: float, settings: NRGSettings) -> float:
    """Bytes at the peak of a run with spectra, estimated from above. One grid's shells are held at a time."""
    intervals = max(FEWEST_SITES, math.log(band_over_T / GRID_END, settings.Lambda)) + 2
    sites = max(FEWEST_SITES, 2 * math.log(band_over_T / CHAIN_END, settings.Lambda) + 4)
    states = 4 * min(settings.kept, 4 ** min(math.ceil(sites), 32))
    # The blocks fill less than a tenth of a shell's matrix. The work on one shell takes eight shells' room.
    shells = (sites + 8) * (0.8 * states**2 + 1e5)
    lanczos = 8 * (2 * intervals) ** 2 + 2e3 * PANELS_PER_INTERVAL * intervals
    chains = 1e3 * sites * min(settings.grids, 2**64)
    return shells + lanczos + chains


def check(model: Parameters, T: float, **options: Any) -> None:
    """Raise the InputError or LimitError that `solve` would raise for these arguments, and compute nothing.

    >>> from models.anderson import Anderson
    >>> from pta.baths.densities import Lorentzian
    >>> check(Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian()), T=0.1, kept=100_000)
    Traceback (most recent call last):
    opalg.errors.LimitError: NRG with Lambda=4, kept=100000 and grids=8 needs about ... GB, ...
    """
    checked_settings(model, T, **options)


def solve(
    model: Parameters,
    T: float,
    *,
    Lambda: float = LAMBDA,
    kept: int = KEPT,
    grids: int = GRIDS,
    progress: bool | None = None,
    max_memory: float = MAX_MEMORY,
) -> NRGResult:
    """Solve H = Σ (ε_kσ - μ) c†c + Σ V (c†d + d†c) + Σ (ε_dσ - μ) n_σ + U n↑ n↓ at temperature T > 0.

    The bath is cut at |ε - μ| = D Λ^-(j + z), for `grids` offsets z whose results are averaged. Each step keeps at
    most `kept` states. `progress` = None shows a bar in a terminal or a notebook only. `max_memory` is in bytes.

    >>> from models.anderson import Anderson
    >>> from pta.baths.densities import Lorentzian
    >>> result = solve(Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian()), T=0.1, grids=2)
    >>> print(f"{result.n_up:.3f} {result.double:.3f}")
    0.500 0.066
    """
    settings = checked_settings(model, T, Lambda, kept, grids, progress, max_memory)
    doubts = list(model.bath.doubts(T)) if isinstance(model.bath, Matsubara) else []
    for text in doubts:
        warn(text)
    result = NRGResult(model, float(T), settings)
    result.warnings += doubts
    return result


class NRGResult(SelfEnergyResult):
    """The averages of an NRG run, its Green's function, and its `settings`.

    The first call of `green`, `self_energy` or `spectral` runs the chains again to find their spectra, and keeps those.

    >>> from models.anderson import Anderson
    >>> from pta.baths.densities import Lorentzian
    >>> result = solve(Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian()), T=0.1, kept=60, grids=2)
    >>> print(result.self_energy([0.0, 1j]).real.round(6))  # U / 2, by particle-hole symmetry
    [1. 1.]
    """

    def __init__(self, model: Parameters, T: float, settings: NRGSettings, spectra: bool = False) -> None:
        self.model, self.T, self.settings, self.mu, self.warnings = model, T, settings, model.mu, []
        offsets = (np.arange(settings.grids) + 0.5) / settings.grids
        bath = cast(ContinuousBath, model.bath)
        self._chains = [wilson_chain(bath, model.mu, T, settings.Lambda, z) for z in offsets]
        self._levels = {spin: model.level(spin) - model.mu for spin in (UP, DOWN)}
        self._self_energies: dict[Spin, SelfEnergy] = {}
        probabilities: list[Real] = []

        def measure(shells: list[Shell], rho: list[Density]) -> None:
            probabilities.append(impurity_probabilities(shells[0], rho[0]))

        if spectra and model.U and any(self._chains):  # one pass gives both
            self._self_energies = self._find_self_energies(measure)
        else:
            self._each_grid("NRG", measure)
        p = np.mean(probabilities, axis=0)
        up, down = (np.diag(IMPURITY.n[spin]) for spin in (UP, DOWN))
        self.n_up, self.n_down, self.double = float(p @ up), float(p @ down), float(p @ (up * down))

    def __repr__(self) -> str:
        return f"NRGResult(n_up={self.n_up:.5f}, n_down={self.n_down:.5f}, double={self.double:.5f}, T={self.T:g})"

    def summary(self) -> dict[str, Any]:
        """The averages, the settings, and the number of sites in the longest chain."""
        settings = {name: getattr(self.settings, name) for name in ("Lambda", "kept", "grids")}
        return super().summary() | settings | {"sites": max(map(len, self._chains))}

    def _each_grid(self, task: str, measure: Callable[[list[Shell], list[Density]], None]) -> None:
        """Diagonalise each chain and pass it to `measure`. The shells are too large to keep."""
        sites = sum(len(chain) + 1 for chain in self._chains)
        shown = is_watched() if self.settings.progress is None else self.settings.progress
        bar = tqdm(total=sites, desc=task, unit="site", leave=False, disable=not shown)
        # The largest sector holds under a quarter of the 4 `kept` states of a shell.
        with bar, block_threads(self.settings.kept // 2):
            for chain in self._chains:
                shells = []
                for shell in diagonalise(self._levels, self.model.U, chain, self.settings.kept):
                    shells.append(shell)
                    bar.update()
                measure(shells, density_matrices(shells, self.T))

    def _sigma(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        if self.model.U == 0:
            return np.zeros_like(z)
        if not self._self_energies:
            self._self_energies = self._find_self_energies()
        sigma = self._self_energies[spin]
        return sigma.smoothed(z) if broadening is None else sigma.bare(z + 1j * broadening)

    def _find_self_energies(self, also: Callable = lambda *_: None) -> dict[Spin, SelfEnergy]:
        U, chains = self.model.U, self._chains
        if not any(chains):
            return {UP: atomic(U, self._levels[UP], self.n_down), DOWN: atomic(U, self._levels[DOWN], self.n_up)}
        smoothing = Smoothing.of(chains, self.T, self.settings.Lambda)
        # No transition costs more than the width of the spectrum of H.
        reach = abs(U) + sum(map(abs, self._levels.values()))
        reach += max(sum(3 * orbital.scale for site in chain for orbital in site.values()) for chain in chains)
        polarised = self.model.field != 0 or any(site.get(UP) != site.get(DOWN) for chain in chains for site in chain)
        spectra = {spin: Correlators(smoothing.unit, reach) for spin in ([UP, DOWN] if polarised else [UP])}

        def measure(shells: list[Shell], densities: list[Density]) -> None:
            also(shells, densities)
            for spin, correlators in spectra.items():
                for poles, weights in transitions(shells, densities, spin):
                    correlators.add(poles, weights / len(chains))

        self._each_grid("NRG spectra", measure)
        band = max(orbital.scale for orbital in chains[0][0].values())
        found = {spin: from_correlators(U, correlators, smoothing, band) for spin, correlators in spectra.items()}
        return {DOWN: found[UP]} | found
