"""One independent block, in numbers: the eigenproblem L U = I U Λ.

With I = R† R, the operators A R⁻¹ are orthonormal and L becomes N = R⁻† L R⁻¹.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..arrays import Array, Real
from .distribution import Filling
from .linear import Triangle, cholesky, dagger, diagonal, eigh, factor, part
from .memory import Damping, Lifetimes
from .overlaps import Overlaps, Reference
from .projection import Losses, partial, symmetrise

_REDUNDANT = 1e-12  # squared length, at infinite temperature, of an operator that depends on the others


def _independent(gram: Array, groups: Array) -> Array:
    """A largest independent set of operators, with those of earlier groups preferred."""
    norms = diagonal(gram)
    scale = np.sqrt(np.where(norms > 0, norms, np.inf))
    gram = gram / scale / scale[:, None]
    kept = np.empty(0, int)
    for group in np.unique(groups):
        new = np.flatnonzero(groups == group)
        rest = part(gram, new, new)
        if len(kept):
            overlap = part(gram, kept, new)
            rest = rest - dagger(overlap) @ np.linalg.solve(part(gram, kept, kept), overlap)
        if diagonal(rest).max() > _REDUNDANT:
            _, pivots, rank, _ = get_lapack_funcs("pstrf", (rest,))(rest, tol=_REDUNDANT)
            kept = np.concatenate([kept, new[pivots[:rank] - 1]])
    return np.sort(kept)


class Spectrum(NamedTuple):
    """Λ and U = R⁻¹ V, with the repaired I = R† R, and the floor's `change` of I relative to I.

    With a memory, `damping` adds M(z) to Λ.
    """

    energies: Real
    V: Array
    R: Triangle
    change: float
    damping: Damping | None = None

    @property
    def split(self) -> Real:
        """The poles for a sum. Only spins and bosons have a double one, which must be parted."""
        return self.energies

    def matrix(self, z: complex) -> Array:
        """Λ + M(z)."""
        return self.energies[..., None] * np.eye(self.energies.shape[-1]) + (self.damping(z) if self.damping else 0)

    def filled(self, amplitudes: Array, filling: Filling) -> Array:
        """f(Λ) times these columns, and what the memory adds to that."""
        filled = filling(self.energies) * amplitudes
        if damping := self.damping:
            return filled + damping.lifetimes.change_of_filling(self.energies, damping.frame) @ amplitudes
        return filled


class Block:
    """What stays fixed while the averages change. `closed` and `single` mark the rows of M and of I at T = ∞."""

    def __init__(self, M: Array, I_infinite: Array, closed: Array, single: Array, counts: Real | None = None) -> None:
        self.size, self.columns, self.single = M.shape[-1], int(single.sum()), single
        self.entries = M.size if counts is None else int(counts.sum()) * self.size**2
        self.kept: Array | None = None
        self.ranking: tuple[Array, Array] | None = None
        R = cholesky(I_infinite)
        if R is None or (diagonal(R.matrix) ** 2 <= 100 * _REDUNDANT * diagonal(I_infinite)).any():
            # On a lattice the same operators are redundant at every k, since no family overlaps its own translates.
            self.kept = kept = _independent(I_infinite[(0,) * (M.ndim - 2)], 2 * ~closed + ~single)
            # Every operator, written in those that are kept.
            self._expand = np.linalg.solve(part(I_infinite, kept, kept), I_infinite[..., kept, :])
            self._single_columns = self._expand[..., single]
            M, I_infinite = self._expand @ M[..., kept], self._select(I_infinite)
            closed, single, R = closed[kept], single[kept], factor(I_infinite)
        self._M, self._R_infinite = M, R
        self._closed, self._reference = int(closed.sum()), Reference(I_infinite, R, single, counts)

    def _select(self, matrix: Array) -> Array:
        return matrix if self.kept is None else part(matrix, self.kept, self.kept)

    def losses(self, K: Array) -> Losses:
        return Losses(self._select(K), self._R_infinite, self._closed)

    def overlaps(self, I: Array) -> Overlaps:
        return Overlaps(self._reference, self._select(I))

    def spectrum(self, overlaps: Overlaps, P: Array | None, floor: float, memory: Lifetimes | None = None) -> Spectrum:
        """In the full projection, with L = I M + P, or if `P` is None in the partial one."""
        R, change = overlaps.repaired(floor)
        N = R.times(self._M)
        if P is None:
            N = partial(R.inverse.after(N), R, self._closed, self.ranking)
        else:
            N = symmetrise(R.inverse.after(N + R.inverse.times(self._select(P), adjoint=True)))
        energies, V = eigh(N)
        damping = Damping(memory, memory.decay.own_frame(dagger(V) @ R.times(memory.decay.frame))) if memory else None
        return Spectrum(energies, V, R, change, damping)

    def occupations(self, spectrum: Spectrum, filling: Filling) -> tuple[Array, Array]:
        """The single operators' columns of F = U f(Λ) U† I and of G = I F."""
        a = dagger(spectrum.V) @ self._singles_in_frame(spectrum.R)
        return self._from_frame(spectrum.R, spectrum.V @ spectrum.filled(a, filling))

    def _singles_in_frame(self, R: Triangle) -> Array:
        return R.matrix[..., self._reference.singles] if self.kept is None else R.matrix @ self._single_columns

    def _from_frame(self, R: Triangle, filled: Array) -> tuple[Array, Array]:
        F, G = R.inverse.times(filled), R.times(filled, adjoint=True)
        if self.kept is None:
            return F, G
        all_rows = np.zeros((*F.shape[:-2], self.size, self.columns), F.dtype)
        all_rows[..., self.kept, :] = F
        return all_rows, dagger(self._expand) @ G

    def random_occupations(self, spectrum: Spectrum, rng: np.random.Generator) -> tuple[Array, Array]:
        """F and G for a random Hermitian matrix in place of f(Λ): a change that the averages could really make."""
        a = self._singles_in_frame(spectrum.R)
        shape = (*a.shape[:-1], a.shape[-2])
        noise = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if a.dtype == complex else 0)
        return self._from_frame(spectrum.R, (noise + dagger(noise)) @ a)

    def amplitudes(self, spectrum: Spectrum, x: Array, overlaps: Array) -> Array:
        """(u_ν|X) for each eigenoperator, where X = Σ_l x_l A_l + rest and `overlaps` are (A_l|rest)."""
        if self.kept is not None:
            x, overlaps = self._expand @ x, overlaps[..., self.kept, :]
        return dagger(spectrum.V) @ (spectrum.R.times(x) + spectrum.R.inverse.times(overlaps, adjoint=True))

    duals = amplitudes  # the eigenoperators are orthonormal

    def single_amplitudes(self, spectrum: Spectrum) -> Array:
        """The amplitudes of the independent single operators, as rows."""
        return (dagger(spectrum.V) @ spectrum.R.matrix[..., self._reference.singles]).swapaxes(-1, -2)

    def above(self, I: Array, least: float) -> bool:
        return cholesky(self._select(I) - least * self._reference.I) is not None

    def lowest(self, I: Array) -> tuple[float, int]:
        """The lowest eigenvalue of I relative to infinite temperature, and the longer row most in its vector."""
        if not self._M.size:
            return math.inf, 0
        values, vectors = eigh(self._R_infinite.whiten(self._select(I)))
        w = values[..., 0]
        at = np.unravel_index(np.argmin(w), w.shape)
        weight = (abs(self._R_infinite.inverse.times(vectors[..., :1]))[..., 0] * self._reference.pivots)[at]
        row = longer[np.argmax(weight[longer])] if len(longer := self._reference.longer) else 0
        return float(w[at]), int(row if self.kept is None else self.kept[row])
