"""One independent block, in numbers: the repair of I, and the eigenproblem L U = I U Λ.

With I = R† R, the operators A R⁻¹ are orthonormal and L becomes N = R⁻† L R⁻¹.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.special import expit

from .linear import Array, Triangle, cholesky, dagger, diagonal, eigh, part, product
from .projection import Losses, partial, symmetrise

TINY_FLOOR = 1e-9  # moves no average that can be printed, and still keeps a singular I invertible
_REDUNDANT = 1e-12  # squared length, at infinite temperature, of an operator that depends on the others
_HEALTHY = 1e-3  # a pivot of I above this, relative to infinite temperature, is untouched by the tiny floor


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


def _factor(matrix: Array) -> Triangle:
    if (R := cholesky(matrix)) is None:
        raise np.linalg.LinAlgError("I is not positive, even with the floor")
    return R


@dataclass
class Spectrum:
    """Λ and U = R⁻¹ V, with the repaired I = R† R, and the floor's change of I relative to I."""

    energies: Array
    V: Array
    R: Triangle
    change: float


class Overlaps:
    """One step's I. The eigenvalues w are those of its longer operators, made orthogonal to the single ones."""

    def __init__(self, block: Block, I: Array) -> None:
        self._block, self._I = block, I

    @functools.cached_property
    def _plain(self) -> Triangle | None:
        R = cholesky(self._I)
        weak = R is not None and len(self._block.longer) and (diagonal(R.matrix) < _HEALTHY * self._block.pivots).any()
        return None if weak else R

    @functools.cached_property
    def _eigen(self) -> tuple[Array, Array]:
        return eigh(self._block.reference.whiten(self._block.complement(self._I)))

    def margin(self) -> float:
        """The lowest w. While that is well above zero, the smallest squared pivot of I stands in for it."""
        if not len(self._block.longer):
            return 1.0
        if self._plain is None:
            return float(self._eigen[0].min())
        pivot = float((diagonal(self._plain.matrix) / self._block.pivots).min() ** 2)
        # A pivot can lie well above the eigenvalue, which a small block can afford to find.
        return float(self._eigen[0].min()) if pivot < 0.1 and self._I.size <= 64**2 else pivot

    def repaired(self, floor: float) -> tuple[Triangle, float]:
        """R, after each w has been raised to √(w² + floor²), and the relative size of that change."""
        block = self._block
        if not len(block.longer) or (floor <= TINY_FLOOR and self._plain is not None):
            return self._plain or _factor(self._I), 0.0
        w, v = self._eigen
        raised = np.hypot(w, floor)
        lift = np.where(w > 0, floor**2 / (raised + abs(w)), raised - w)
        v = block.reference.times(v * np.sqrt(lift)[..., None, :], adjoint=True)
        I = self._I.astype(np.result_type(self._I, v))
        I[..., block.longer[:, None], block.longer] += product(v, dagger(v))
        singles = len(block.singles) * w[..., 0].size
        return _factor(I), math.sqrt((lift**2).sum() / ((w**2).sum() + singles))


class Block:
    """What stays fixed while the averages change. `closed` and `single` mark the rows of M and of I at T = ∞."""

    def __init__(self, M: Array, I_infinite: Array, closed: Array, single: Array) -> None:
        self.size, self.columns = M.shape[-1], int(single.sum())
        self.entries = M.size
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
            closed, single, R = closed[kept], single[kept], _factor(I_infinite)
        self._M, self._I_infinite, self._R_infinite = np.asfortranarray(M) if M.ndim == 2 else M, I_infinite, R
        self.pivots, self._closed = diagonal(R.matrix).copy(), int(closed.sum())
        self.singles, self.longer = np.flatnonzero(single), np.flatnonzero(~single)

    def _select(self, matrix: Array) -> Array:
        return matrix if self.kept is None else part(matrix, self.kept, self.kept)

    def complement(self, I: Array) -> Array:
        """The Schur complement of I with respect to the single operators."""
        S = part(I, self.longer, self.longer)
        if len(self.singles):
            K = _factor(part(I, self.singles, self.singles)).solve(part(I, self.singles, self.longer), adjoint=True)
            S -= product(K, K, adjoint=True)
        return S

    @functools.cached_property
    def reference(self) -> Triangle:
        return _factor(self.complement(self._I_infinite))

    def losses(self, K: Array) -> Losses:
        return Losses(self._select(K), self._R_infinite, self._closed)

    def overlaps(self, I: Array) -> Overlaps:
        return Overlaps(self, self._select(I))

    def diagonalise(self, overlaps: Overlaps, P: Array | None, floor: float) -> Spectrum:
        """Solve with the full projection, or if `P` is None with the partial one."""
        if not self._M.size:
            return Spectrum(np.empty(0), self._M, Triangle(self._M), 0.0)
        R, change = overlaps.repaired(floor)
        N = R.times(self._M)
        if P is None:
            return Spectrum(*partial(R.solve(N, right=True), R, self._closed, self.ranking), R, change)
        N = R.solve(N + R.solve(self._select(P), adjoint=True), right=True)
        return Spectrum(*eigh(symmetrise(N)), R, change)

    def _from_frame(self, R: Triangle, filled: Array) -> tuple[Array, Array]:
        F, G = R.solve(filled), R.times(filled, adjoint=True)
        if self.kept is None:
            return F, G
        all_rows = np.zeros((*F.shape[:-2], self.size, self.columns), F.dtype)
        all_rows[..., self.kept, :] = F
        return all_rows, product(self._expand, G, adjoint=True)

    def _singles_in_frame(self, R: Triangle) -> Array:
        return R.matrix[..., self.singles] if self.kept is None else product(R.matrix, self._single_columns)

    def occupations(self, spectrum: Spectrum, T: float) -> tuple[Array, Array]:
        """The single operators' columns of F = U f(Λ) U† I and of G = I F."""
        V, fermi = spectrum.V, expit(-spectrum.energies / T)[..., None]
        filled = product(V, fermi * product(V, self._singles_in_frame(spectrum.R), adjoint=True))
        return self._from_frame(spectrum.R, filled)

    def random_occupations(self, spectrum: Spectrum, rng: np.random.Generator) -> tuple[Array, Array]:
        """F and G for a random Hermitian matrix in place of f(Λ): a change that the averages could really make."""
        a = self._singles_in_frame(spectrum.R)
        shape = (*a.shape[:-1], a.shape[-2])
        noise = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if a.dtype == complex else 0)
        return self._from_frame(spectrum.R, product(noise + dagger(noise), a))

    def amplitudes(self, spectrum: Spectrum, x: Array, overlaps: Array) -> Array:
        """(u_ν|X) for each eigenoperator, where X = Σ_l x_l A_l + rest and `overlaps` are (A_l|rest)."""
        if self.kept is not None:
            x, overlaps = self._expand @ x, overlaps[..., self.kept, :]
        return dagger(spectrum.V) @ (spectrum.R.matrix @ x + spectrum.R.solve(overlaps, adjoint=True))

    def lowest(self, I: Array) -> tuple[float, int]:
        """The lowest eigenvalue of I relative to infinite temperature, and the longer row most in its vector."""
        if not self._M.size:
            return math.inf, 0
        w, v = eigh(self._R_infinite.whiten(self._select(I)))
        at = np.unravel_index(np.argmin(w[..., 0]), w.shape[:-1])
        weight = (abs(self._R_infinite.solve(v[..., :1]))[..., 0] * self.pivots)[at]
        row = self.longer[np.argmax(weight[self.longer])] if len(self.longer) else 0
        return float(w[at][0]), int(row if self.kept is None else self.kept[row])
