"""The full density matrix: a Boltzmann weight for each discarded state of each shell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pta.arrays import Real

from .shells import Sector, Shell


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
