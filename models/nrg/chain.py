"""From a continuous bath to a Wilson chain."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from opalg import DOWN, UP, Spin
from pta.arrays import Real
from pta.baths.densities import ContinuousBath
from pta.baths.poles import lanczos

# The chain ends where all that follows is below this many T: further sites are at infinite temperature.
CHAIN_END = 0.25
# At high T that rule leaves too few sites for a spectrum.
FEWEST_SITES = 6
# The intervals reach this many T, so far below the chain's end that the last, lumped one does not show.
GRID_END = 1e-3
FEWEST_INTERVALS = 3
PANELS_PER_INTERVAL = 16


class Orbital(NamedTuple):
    """One mode of a chain. `hopping` joins it to the one before, and `scale` bounds all energies from here on."""

    energy: float
    hopping: float
    scale: float


# What one step of the iteration adds: the next orbital of one spin, or of both.
Site = dict[Spin, Orbital]


def wilson_chain(bath: ContinuousBath, mu: float, T: float, Lambda: float, z: float) -> list[Site]:
    """The sites for the grid with offset 0 < z ≤ 1, from the highest energy down to below T. Energies count from μ."""
    chains = {}
    for spin in (UP, DOWN):
        orbitals = tridiagonalise(*discretise(bath, spin, mu, GRID_END * T, Lambda, z))
        chains[spin] = [o for n, o in enumerate(orbitals) if n < FEWEST_SITES or o.scale > CHAIN_END * T]
    # Truncation needs falling energies, and a half-metal's two chains fall at different rates: one may have to wait.
    sites = []
    while heads := {spin: chain[0].scale for spin, chain in chains.items() if chain}:
        highest = max(heads.values())
        sites.append({spin: chains[spin].pop(0) for spin, scale in heads.items() if scale * Lambda >= highest})
    return sites


def discretise(
    bath: ContinuousBath, spin: Spin, mu: float, lowest: float, Lambda: float, z: float
) -> tuple[Real, Real]:
    """Energies ε - μ and weights V² of one level for each interval D Λ^-(j + z) < |ε - μ| < D Λ^-(j + z - 1).

    D is the distance from μ to the band's edge on that side. With x = log_Λ(D / |ε - μ|), a level lies where the
    share of its interval's weight at larger x equals the interval's mean of x - (j + z - 1). That is the solution of
    Žitko and Pruschke's condition, that the levels' average over z be Δ(ε) itself, and it holds across gaps too.
    """
    bottom, top = bath.support(spin)
    sides = {side: D for side, D in ((-1, mu - bottom), (1, top - mu)) if D > 0}
    # A band far from μ would get one or two levels. A finer grid costs nothing there, because its chain is short.
    finer = math.exp(max(_logarithmic_span(bath, spin, mu, sides) / FEWEST_INTERVALS, 1e-6))
    if finer < Lambda:
        Lambda, lowest = finer, max(sides.values())
    energies, weights = [], []
    for side, D in sides.items():
        last = max(FEWEST_SITES, math.ceil(math.log(D / lowest, Lambda)))
        panels = z - 1 + np.arange((last + 1) * PANELS_PER_INTERVAL + 1) / PANELS_PER_INTERVAL
        edges = np.append(mu + side * D * Lambda ** -panels[panels > 0], mu)
        nodes, measure = bath.measure(spin, np.unique(edges))
        distance = side * (nodes - mu)
        order = np.argsort(distance)
        order = order[(distance[order] > 0) & (measure[order] > 0)]
        distance, measure = distance[order], measure[order]
        x = np.log(D / distance) / math.log(Lambda) - (z - 1)
        interval = np.minimum(np.floor(x), last)
        for j in np.unique(interval):
            inside = interval == j
            w = measure[inside]
            below = w @ np.minimum(x[inside] - j, 1)
            energies.append(side * np.interp(below, np.cumsum(w) - w / 2, distance[inside]))
            weights.append(w.sum())
    return np.array(energies), np.array(weights)


def _logarithmic_span(bath: ContinuousBath, spin: Spin, mu: float, sides: dict[int, float]) -> float:
    """Σ ln(D / distance from μ to the nearest weight), over the sides of μ."""
    span = 0.0
    for side, D in sides.items():
        nodes, measure = bath.measure(spin, np.append(mu + side * D * 0.5 ** np.arange(1, 20), mu))
        distance = side * (nodes - mu)
        span += math.log(D / distance[(distance > 0) & (measure > 0)].min(initial=D))
    return span


def tridiagonalise(energies: Real, weights: Real) -> list[Orbital]:
    """The chain with the same hybridization as the given levels, by Lanczos's recursion."""
    sites = lanczos(energies, weights, len(energies), 1e-15 * abs(energies).max(initial=0))
    onsite, hopping = sites[:, sites[1] > 0]
    scales = np.maximum.accumulate(np.maximum(abs(onsite), hopping)[::-1])[::-1]
    return [Orbital(*values) for values in zip(onsite.tolist(), hopping.tolist(), scales.tolist(), strict=True)]
