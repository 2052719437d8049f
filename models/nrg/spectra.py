"""The poles of the impurity's Green's functions, from the full density matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from opalg import Spin
from pta.arrays import Real

from .density import Density
from .shells import IMPURITY, Operator, Shell

# Spacing of the bins in asinh(ω / unit). It moves a Matsubara function by about its square over 6.
BIN_STEP = 0.01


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
