"""A Green's function from its poles."""

from __future__ import annotations

from typing import Any

import numpy as np

from opalg import InputError

from ..checks import check_frequencies


def sum_poles(energies: Any, weights: Any, z: Any) -> Any:
    """Σ_ν weights[..., ν] / (z - energies[ν]), with the axes of `z` last."""
    z = check_frequencies(z)
    present = weights.any(axis=tuple(range(weights.ndim - 1)))
    energies, weights, flat = energies[present], weights[..., present], z.ravel()
    if np.isin(flat[flat.imag == 0].real, energies).any():
        raise InputError("A frequency lies exactly on a pole. Add a small imaginary part, or use poles().")
    result = np.empty((*weights.shape[:-1], len(flat)), complex)
    chunk = max(1, 2**18 // max(len(energies), 1))  # bounds the table of frequencies against poles
    for start in range(0, len(flat), chunk):
        result[..., start : start + chunk] = weights @ (1 / (flat[start : start + chunk] - energies[:, None]))
    return result.reshape(weights.shape[:-1] + z.shape)[()]
