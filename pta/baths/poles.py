"""Sums of poles with positive weights, and the few Gauss levels that stand for them. Each is a causal bath."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..solving.linear import eigh
from .densities import ContinuousBath, Flat, Shifted
from .grids import GaussRule, Levels

_USED_UP = 1e-12  # a hopping this small, in a variable between -1 and 1, is round-off


class Poles(NamedTuple):
    """constant + Σ_j weights_j / (z - energies_j)."""

    energies: Real
    weights: Real
    constant: float = 0.0

    @classmethod
    def of(cls, levels: Levels) -> Poles:
        return cls(levels[0], levels[1] ** 2)

    def __call__(self, z: Complex) -> Complex:
        return self.constant + (1 / (z[:, None] - self.energies)) @ self.weights

    def joined(self, other: Poles, share: float) -> Poles:
        """(1 - share) times this one, plus `share` times the other."""
        return Poles(np.r_[self.energies, other.energies], np.r_[(1 - share) * self.weights, share * other.weights])

    def extent(self, tail: float) -> tuple[float, float]:
        """The interval beyond each end of which lies less than the share `tail` of the weight."""
        order = np.argsort(self.energies)
        below = np.cumsum(self.weights[order]) / self.weights.sum()
        lo, hi = self.energies[order[np.searchsorted(below, [tail, 1 - tail]).clip(max=len(order) - 1)]]
        return float(lo), float(hi)


def stand_in(lo: float, hi: float) -> ContinuousBath:
    """A bath with this support, whose Gauss rule lends its variable to poles."""
    return Shifted(Flat(1.0, (hi - lo) / 2), (hi + lo) / 2)


def chain(poles: Poles, rule: GaussRule, count: int) -> Real:
    """The first `count` sites of the poles' Lanczos chain in the rule's variable: rows of energies and hoppings.

    Any real numbers there describe a causal bath, so chains can be extrapolated, which weights cannot.
    """
    return lanczos(rule.variable(poles.energies.clip(*rule.band)), poles.weights, count, _USED_UP)


def lanczos(x: Real, weights: Real, count: int, used_up: float) -> Real:
    """Rows of energies and hoppings of the chain for Σ weights / (z - x). They are zero from a hopping ≤ `used_up`."""
    vector = np.sqrt(weights)
    found, basis = np.zeros((2, count)), np.zeros((count, len(x)))
    for n in range(count):
        if (hopping := float(np.linalg.norm(vector))) <= used_up * bool(n):
            break
        basis[n] = vector / hopping
        vector = x * basis[n]
        found[:, n] = basis[n] @ vector, hopping
        # Orthogonalising twice keeps exponentially small hoppings accurate in double precision.
        for _ in range(2):
            vector -= (basis[: n + 1] @ vector) @ basis[: n + 1]
    return found


def levels_of(sites: Real, rule: GaussRule) -> Levels:
    """The Gauss levels of a chain."""
    x, vectors = eigh(np.diag(sites[0]) + np.diag(sites[1, 1:], -1))
    return rule.energies(x), abs(sites[1, 0] * vectors[0])


def without_first_site(poles: Poles) -> Poles:
    """Δ of G(z) = 1 / (z - mean - Δ(z)), for a G of weight 1 with these poles."""
    first = np.sqrt(poles.weights / poles.weights.sum())
    others = np.linalg.qr(first[:, None], mode="complete")[0][:, 1:]
    energies, vectors = eigh(others.T * poles.energies @ others)
    return Poles(energies, (first * poles.energies @ others @ vectors) ** 2)
