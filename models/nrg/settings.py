"""The options of a run, and the checks that come before any work."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from opalg import DOWN, UP, InputError, LimitError
from pta.baths.densities import ContinuousBath
from pta.checks import check_whole, real_number

from ..parameters import Parameters
from .chain import CHAIN_END, FEWEST_SITES, GRID_END, PANELS_PER_INTERVAL

LAMBDA, KEPT, GRIDS, MAX_MEMORY = 4.0, 700, 8, 8e9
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
    settings = NRGSettings(Lambda, check_whole("kept", kept, least=16), check_whole("grids", grids), progress)

    edges = [edge for spin in (UP, DOWN) for edge in model.bath.support(spin)]
    largest = max(abs(energy) for energy in (model.U, model.mu, model.level(UP), model.level(DOWN), *edges))
    if T / largest < LOWEST_T:
        raise InputError(
            f"T = {T:g} is lost in the round-off of the model's largest energy, {largest:g}. "
            f"Give T ≥ {1.01 * LOWEST_T * largest:.3g}."
        )

    if not (isinstance(max_memory, numbers.Real) and max_memory > 0):
        raise InputError(f"max_memory must be a positive number of bytes, not {max_memory!r}.")
    needed = memory(max(abs(edge - model.mu) for edge in edges) / T, settings)
    if needed > max_memory:
        raise LimitError(
            f"NRG with Lambda={Lambda:g}, kept={kept} and grids={grids} needs about {needed / 1e9:.3g} GB, "
            f"above max_memory = {max_memory / 1e9:.3g} GB. Lower kept or grids, raise Lambda, or raise max_memory."
        )
    return settings


def memory(band_over_T: float, settings: NRGSettings) -> float:
    """Bytes at the peak of a run with spectra, estimated from above. One grid's shells are held at a time."""
    intervals = max(FEWEST_SITES, math.log(band_over_T / GRID_END, settings.Lambda)) + 2
    sites = max(FEWEST_SITES, 2 * math.log(band_over_T / CHAIN_END, settings.Lambda) + 4)
    states = 4 * min(settings.kept, 4 ** min(math.ceil(sites), 32))
    # The blocks fill less than a tenth of a shell's matrix. The work on one shell takes eight shells' room.
    shells = (sites + 8) * (0.8 * states**2 + 1e5)
    lanczos = 8 * (2 * intervals) ** 2 + 2e3 * PANELS_PER_INTERVAL * intervals
    chains = 1e3 * sites * min(settings.grids, 2**64)
    return shells + lanczos + chains
