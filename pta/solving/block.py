"""One independent block, in numbers: the eigenproblem L U = I U Λ.

With I = R† R, the operators A R⁻¹ are orthonormal and L becomes N = R⁻† L R⁻¹.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.special import expit

from .expansion import fermi_slopes, rotated
from .fermi import filled_by_poles, poles_pay
from .linear import Array, Triangle, cholesky, dagger, diagonal, eigh, factor, lowest_pair, part, product
from .overlaps import Overlaps, Reference, Repair
from .projection import Losses, partial, symmetrise

_REDUNDANT = 1e-12  # squared length, at infinite temperature, of an operator that depends on the others
# The rows of a block whose spectrum can anchor an expansion. Below, a step's time goes to Python and not to the
# eigensolver. Above, the dozen further matrices would count against max_memory.
_EXPANDABLE = range(32, 800)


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


class Spectrum:
    """Λ and U = R⁻¹ V of N, with the repaired I = R† R, and the floor's change of I relative to I.

    N is diagonalised on first need. One that is `expandable` keeps N and its `repair`, as the anchor of other steps.
    """

    def __init__(self, N: Array, R: Triangle, change: float = 0.0, repair: Repair | None = None) -> None:
        self.R, self.change, self.expandable = R, change, N.ndim == 2 and len(N) in _EXPANDABLE
        self._N, self.repair = N, repair if self.expandable else None
        self._eigen: tuple[Array, Array] | None = None
        self._slopes: Array | None = None

    def diagonalise(self) -> tuple[Array, Array]:
        if self._eigen is None:
            self._eigen, self._N = eigh(self._N), self._N if self.expandable else None
        return self._eigen

    @property
    def energies(self) -> Array:
        return self.diagonalise()[0]

    @property
    def V(self) -> Array:
        return self.diagonalise()[1]

    def filled(self, a: Array, T: float, N: Array | None = None) -> Array:
        """f(N) a, for its own N, or to first order for one nearby."""
        if N is None and self._eigen is None and poles_pay(self._N, a, T):
            return filled_by_poles(self._N, a, T)
        fermi, amplitudes = expit(-self.energies / T), product(self.V, a, adjoint=True)
        filled = fermi[..., None] * amplitudes
        if N is not None:
            if self._slopes is None:
                self._slopes = fermi_slopes(self.energies, fermi, T)
            change = rotated(N - self._N, self.V)
            change *= self._slopes
            filled += product(change, amplitudes)
        return product(self.V, filled)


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
            closed, single, R = closed[kept], single[kept], factor(I_infinite)
        self._M, self._R_infinite = np.asfortranarray(M) if M.ndim == 2 else M, R
        self._closed, self._reference = int(closed.sum()), Reference(I_infinite, R, single)

    def _select(self, matrix: Array) -> Array:
        return matrix if self.kept is None else part(matrix, self.kept, self.kept)

    def losses(self, K: Array) -> Losses:
        return Losses(self._select(K), self._R_infinite, self._closed)

    def overlaps(self, I: Array, anchor: Spectrum | None = None) -> Overlaps:
        return Overlaps(self._reference, self._select(I), anchor.repair if anchor else None)

    def _projected(self, R: Triangle, P: Array | None) -> Array:
        """N in the full projection, or if `P` is None in the partial one."""
        N = R.times(self._M)
        if P is None:
            return partial(R.solve(N, right=True), R, self._closed, self.ranking)
        return symmetrise(R.solve(N + R.solve(self._select(P), adjoint=True), right=True))

    def spectrum(self, overlaps: Overlaps, P: Array | None, floor: float) -> Spectrum:
        if not self._M.size:
            return Spectrum(self._M, Triangle(self._M))
        R, change = overlaps.repaired(floor)
        return Spectrum(self._projected(R, P), R, change, overlaps.repair)

    def _from_frame(self, R: Triangle, filled: Array) -> tuple[Array, Array]:
        F, G = R.solve(filled), R.times(filled, adjoint=True)
        if self.kept is None:
            return F, G
        all_rows = np.zeros((*F.shape[:-2], self.size, self.columns), F.dtype)
        all_rows[..., self.kept, :] = F
        return all_rows, product(self._expand, G, adjoint=True)

    def _singles_in_frame(self, R: Triangle) -> Array:
        return R.matrix[..., self._reference.singles] if self.kept is None else product(R.matrix, self._single_columns)

    def occupations(self, spectrum: Spectrum, T: float) -> tuple[Array, Array]:
        """The single operators' columns of F = U f(Λ) U† I and of G = I F."""
        return self._from_frame(spectrum.R, spectrum.filled(self._singles_in_frame(spectrum.R), T))

    def occupations_near(
        self, anchor: Spectrum, overlaps: Overlaps, P: Array | None, floor: float, T: float
    ) -> tuple[Array, Array]:
        """The same for another I and P, to first order in their distance from those of `anchor`."""
        R, _ = overlaps.repaired(floor)
        N = self._projected(R, P)
        return self._from_frame(R, anchor.filled(self._singles_in_frame(R), T, N))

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
        in_frame = product(spectrum.R.matrix, x) + spectrum.R.solve(overlaps, adjoint=True)
        return product(spectrum.V, in_frame, adjoint=True)

    def above(self, I: Array, least: float) -> bool:
        return cholesky(self._select(I) - least * self._reference.I) is not None

    def lowest(self, I: Array) -> tuple[float, int]:
        """The lowest eigenvalue of I relative to infinite temperature, and the longer row most in its vector."""
        if not self._M.size:
            return math.inf, 0
        w, v = lowest_pair(self._R_infinite.whiten(self._select(I)))
        at = np.unravel_index(np.argmin(w), w.shape)
        weight = (abs(self._R_infinite.solve(v))[..., 0] * self._reference.pivots)[at]
        row = longer[np.argmax(weight[longer])] if len(longer := self._reference.longer) else 0
        return float(w[at]), int(row if self.kept is None else self.kept[row])
