"""A function of a Hermitian matrix, to first order about a matrix whose eigenvectors are known.

With A = V Λ V†, f(A + δ) = V (f(Λ) + K ∘ V† δ V) V† + O(δ²), where K_ij = (f(λ_i) - f(λ_j)) / (λ_i - λ_j). That takes
two matrix products where the eigensolver takes the time of six or more.
"""

from __future__ import annotations

import numpy as np

from .linear import Array, product


def rotated(change: Array, vectors: Array) -> Array:
    """V† δ V."""
    return product(vectors, product(change, vectors), adjoint=True)


def fermi_slopes(energies: Array, fermi: Array, T: float) -> Array:
    """K for the Fermi function, whose values are `fermi`."""
    apart = energies[:, None] - energies
    # A quotient over a shorter distance would be mostly round-off, and the derivative is as good there.
    rows, columns = np.nonzero(abs(apart) < np.finfo(float).eps ** (1 / 3) * T)
    apart[rows, columns] = 1
    slopes = (fermi[:, None] - fermi) / apart
    middle = (fermi[rows] + fermi[columns]) / 2
    slopes[rows, columns] = middle * (middle - 1) / T
    return slopes


def lift_slopes(w: Array, floor: float) -> Array:
    """K for √(w² + floor²) - w."""
    raised = np.hypot(w, floor)
    return (w[:, None] + w) / (raised[:, None] + raised) - 1
