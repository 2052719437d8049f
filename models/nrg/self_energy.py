"""The self-energy trick: Σ as a sum of poles, and its smoothing near the real axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import dawsn, expit, wofz

from pta.arrays import Complex, Real
from pta.baths.quadrature import off_zero, row_blocks

from .chain import Site
from .density import Correlators

# A weight of G below this is the square of round-off.
_NO_WEIGHT = 1e-30


@dataclass(frozen=True)
class Smoothing:
    """A pole at ω becomes a Gaussian of standard deviation width √(ω² + unit²)."""

    width: float
    unit: float

    @classmethod
    def of(cls, chains: Sequence[Sequence[Site]], T: float, Lambda: float) -> Smoothing:
        """The least that hides the discrete bath, whose interleaved levels are ln Λ / grids apart in ln ω."""
        # Below 0.1 the truncation shows. Above 0.2 the Gaussians' tails would reach ω = 0 and damp the Kondo peak.
        width = min(max(0.7 * math.log(Lambda) / len(chains), 0.1), 0.2)
        # The chain resolves nothing below T. But however high T is, lines are no wider than the coupling.
        coupling = max(orbital.hopping for orbital in chains[0][0].values())
        return cls(width, min(T / 2, coupling / 5) / width)

    def spread(self, omega: Real) -> Real:
        return self.width * np.hypot(omega, self.unit)

    def centre(self, omega: Real) -> Real:
        """About ω (1 + width²), which keeps the mean of 1 / ω. At ω itself, Re Σ(0) would be off by about width² U."""
        x = 1 / (math.sqrt(2) * self.width)
        return 2 * x * dawsn(x) * omega


@dataclass(frozen=True)
class SelfEnergy:
    """Two estimates of Σ(z) = hartree + Σ_j r_j / (z - poles_j). The methods take a flat z with Im z ≥ 0.

    r = `weights` is positive and gives the better Im Σ. But it puts the whole error in the energy of a state that was
    discarded early into Re Σ, at all frequencies below U. r = `residues`, of U F / G, does not. `offset` is their
    difference there.
    """

    hartree: float
    poles: Real
    weights: Real
    residues: Real
    offset: float = 0.0
    smoothing: Smoothing | None = None

    def bare(self, z: Complex) -> Complex:
        """Σ with its poles as they are."""
        tables = (1 / off_zero(block - self.poles) for block in row_blocks(z, len(self.poles)))
        sums = [table.real @ self.residues + 1j * (table.imag @ self.weights) for table in tables]
        return self.hartree + np.concatenate(sums)

    def smoothed(self, z: Complex) -> Complex:
        """Σ with Gaussians for poles. Further from the axis than those reach, the bare poles are smooth, and truer."""
        if self.smoothing is None:
            return self.bare(z)
        height = np.minimum(z.imag / self.smoothing.spread(z.real), 1)
        share = height**2 * (3 - 2 * height)
        far, near = share > 0, share < 1
        sigma = np.zeros_like(z)
        sigma[far] += share[far] * self.bare(z[far])
        # The Hilbert transform of a Gaussian is Faddeeva's function.
        centres = self.smoothing.centre(self.poles)
        spread = math.sqrt(2) * self.smoothing.spread(centres)
        heights = -1j * math.sqrt(math.pi) * self.weights / spread
        sums = [wofz((block - centres) / spread) @ heights for block in row_blocks(z[near], len(self.poles))]
        sigma[near] += (1 - share[near]) * (self.hartree + self.offset + np.concatenate(sums))
        return sigma


def atomic(U: float, level: float, n: float) -> SelfEnergy:
    """The exact Σ of an impurity without a bath, where `n` is the occupation of the other spin."""
    weight = np.array([U**2 * n * (1 - n)])
    return SelfEnergy(U * n, np.array([level + U * (1 - n)]), weight, weight)


def from_correlators(U: float, correlators: Correlators, smoothing: Smoothing, band: float) -> SelfEnergy:
    """Σ = U <n_-σ> + U² (I - F² / G), with G = <<d; d†>>, F = <<q; d†>>, I = <<q; q†>> and q = n_-σ d_σ.

    This is U F / G rewritten with the equation of motion of F. As the Schur complement of a positive matrix of
    spectra it has positive weights, at the poles of G and at its zeros. Smoothing those, not the poles of G, F and I,
    leaves the Hubbard peaks where they are. `band` is the largest energy of the chain.
    """
    used = correlators.weights[0] > _NO_WEIGHT
    omega, (G, F, I) = correlators.omega[used], correlators.weights[:, used]
    # Rows: poles, weights, residues. A negative weight is round-off.
    parts = [[omega, U**2 * np.maximum(I - F * (F / G), 0), np.zeros_like(omega)]]
    rows = max(1, 2**15 // len(omega))
    for start in range(0, len(omega) - 1, rows):
        zeros, resolvent = _zeros(omega, G, np.arange(start, min(start + rows, len(omega) - 1)))
        UF, slope = U * (resolvent @ F), -(resolvent**2 @ G)
        parts.append([zeros, -(UF**2) / slope, UF / slope])
    poles, weights, residues = np.concatenate(parts, axis=1)
    # Taken well below U and the band's edge, but far enough from the axis that no single pole rules it.
    height = min(abs(U) / 10, max(band / 4, abs(U) / 1000))
    offset = (1 / (1j * height - poles)).real @ (residues - weights)
    return SelfEnergy(U * F.sum(), poles, weights, residues, offset, smoothing)


def _zeros(omega: Real, G: Real, below: np.ndarray) -> tuple[Real, Real]:
    """The zero x of Σ_j G_j / (x - ω_j) after each of the poles `below`, and the table 1 / (x - ω_j)."""
    # A zero clings to a weak pole, so distances count from the nearer one, and the bisection is in their logarithm.
    lower, upper = omega[below], omega[below + 1]
    in_upper_half = (1 / ((lower + upper)[:, None] / 2 - omega)) @ G > 0
    origin, other = np.where(in_upper_half, upper, lower), np.where(in_upper_half, lower, upper)
    distances, span = origin[:, None] - omega, other - origin
    logarithm = np.full(len(below), -50.0)
    for halving in range(1, 33):
        offset = span * expit(logarithm)
        resolvent = np.reciprocal(distances + offset[:, None])
        logarithm += 50 / 2**halving * np.sign(span * (resolvent @ G))
    return origin + offset, resolvent
