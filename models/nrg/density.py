"""The full density matrix: a Boltzmann weight for each discarded state, and the poles of G that follow from it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from opalg import Spin
from pta.arrays import Real

from .shells import IMPURITY, Operator, Sector, Shell

# Spacing of the bins in asinh(ω / unit). It moves a Matsubara function by about its square over 6.
BIN_STEP = 0.01


class Density(NamedTuple):
    """One shell's density matrix, with all later sites traced out. It has no part between kept and discarded states."""

    kept: dict[Sector, Real]  # matrices
    discarded: dict[Sector, Real]  # diagonals


def density_matrices(shells: Sequence[Shell], T: float) -> list[Density]:
    """The density matrix of each shell, from one sweep back along the chain."""
    densities = []
    kept: dict[Sector, Real] = {}
    for shell, discarded in zip(reversed(shells), reversed(_boltzmann_weights(shells, T)), strict=True):
        densities.append(Density(kept, discarded))
        weighted = {}
        for sector, vectors in shell.vectors.items():
            count = shell.kept[sector]
            weighted[sector] = vectors * np.concatenate([np.zeros(count), discarded[sector]])
            if count:
                weighted[sector][:, :count] = vectors[:, :count] @ kept[sector]
        kept = {}
        for (older, _), (sector, rows) in shell.rows.items():
            kept[older] = kept.get(older, 0) + weighted[sector][rows] @ shell.vectors[sector][rows].T
    return densities[::-1]


def impurity_probabilities(shell: Shell, density: Density) -> Real:
    """The probability of each of the impurity's states, from the first shell. There a sector is one state."""
    return np.array([density.kept[q][0, 0] if shell.kept[q] else density.discarded[q][0] for q in shell.local.sectors])


def _boltzmann_weights(shells: Sequence[Shell], T: float) -> list[dict[Sector, Real]]:
    """The probability of each discarded state: its share of its shell's Z, times the kept shares of all earlier shells.

    So the later sites multiply a discarded state's weight by the same factor as a kept one's, on average. Where their
    energies are far below T, that factor is the number of their states, as in the usual full density matrix.
    Elsewhere that number alone would favour the kept states, which gain free energy from each further hopping.
    """
    weights, remaining = [], 1.0
    for shell in shells:
        boltzmann = {q: np.exp(-E / T) for q, E in shell.energies.items()}
        share = remaining / sum(w.sum() for w in boltzmann.values())
        weights.append({q: share * w[shell.kept[q] :] for q, w in boltzmann.items()})
        remaining = share * sum(w[: shell.kept[q]].sum() for q, w in boltzmann.items())
    return weights


def transitions(shells: Sequence[Shell], densities: Sequence[Density], spin: Spin) -> Iterator[tuple[Real, Real]]:
    """Poles (n,) and weights (3, n) of <<d; d†>>, <<q; d†>> and <<q; q†>>, where q = n_-σ d_σ, shell by shell.

    The weights are (√ρ A)(√ρ B) + (A √ρ)(B √ρ), element by element. The more usual (ρ A + A ρ) B has the same sum
    rules, and is the same where ρ is diagonal, but can be negative. Here each pole's 2 × 2 matrix is positive.
    """
    operators = _on_impurity(spin)
    for shell, density in zip(shells, densities, strict=True):
        if shell is not shells[0]:
            operators = [shell.rotate(A, discarded=True) for A in operators]
        roots = {sector: _square_root(rho) for sector, rho in density.kept.items()}
        for p, q in operators[0]:
            m, n = shell.kept[p], shell.kept[q]
            A = np.array([operator[p, q] for operator in operators])
            left, right = A.copy(), A.copy()
            left[:, m:] *= np.sqrt(density.discarded[p])[:, None]
            right[:, :, n:] *= np.sqrt(density.discarded[q])
            if m and n:
                # Transitions between kept states belong to later shells.
                left[:, :m, :n] = right[:, :m, :n] = 0
            if m:
                left[:, :m, n:] = roots[p] @ A[:, :m, n:]
            if n:
                right[:, m:, :n] = A[:, m:, :n] @ roots[q]
            weights = np.array([left[a] * left[b] + right[a] * right[b] for a, b in ((0, 0), (1, 0), (1, 1))])
            yield (shell.energies[q] - shell.energies[p][:, None]).ravel(), weights.reshape(3, -1)
        operators = [
            {
                (p, q): block[: shell.kept[p], : shell.kept[q]]
                for (p, q), block in A.items()
                if p in roots and q in roots
            }
            for A in operators
        ]


def _on_impurity(spin: Spin) -> list[Operator]:
    """d and q on the first shell, where a sector is one state. They have the same blocks, some of them zero."""
    d, sectors = IMPURITY.c[spin], IMPURITY.sectors
    return [
        {(sectors[a], sectors[b]): A[a : a + 1, b : b + 1] for a, b in np.argwhere(d)}
        for A in (d, IMPURITY.n[-spin] @ d)
    ]


def _square_root(rho: Real) -> Real:
    p, vectors = np.linalg.eigh(rho)
    return (vectors * np.sqrt(abs(p))) @ vectors.T  # a negative p is round-off


class Correlators:
    """The weights of `transitions`, shape (3, bins), on bins `omega` at equal steps of asinh(ω / unit) up to ±reach."""

    def __init__(self, unit: float, reach: float) -> None:
        half = math.ceil(math.asinh(reach / unit) / BIN_STEP) + 1
        self.unit = unit
        self.omega = unit * np.sinh(BIN_STEP * np.arange(-half, half + 1))
        self.weights = np.zeros((3, len(self.omega)))

    def add(self, poles: Real, weights: Real) -> None:
        """Share each pole between its two nearest bins, which keeps its weight and its mean."""
        size = len(self.omega)
        below = np.floor(np.arcsinh(poles / self.unit) / BIN_STEP).astype(int) + size // 2
        share = (poles - self.omega[below]) / np.diff(self.omega)[below]
        for total, w in zip(self.weights, weights, strict=True):
            total += np.bincount(below, w * (1 - share), size) + np.bincount(below + 1, w * share, size)
