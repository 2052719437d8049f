"""One independent block, in numbers: the floor for I, the projection, and the eigenproblem L U = I U Λ.

With I = R† R, the operators A R⁻¹ are orthonormal and L becomes N = R⁻† L R⁻¹. The closed operators come first, so
the triangular R also orthogonalises the others against them, which is what the partial projection asks for.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.special import expit

from .threads import SMALL

Array = Any
TINY_FLOOR = 1e-9
_REDUNDANT = 1e-12  # squared length, at infinite temperature, of an operator that depends on the others


def dagger(matrix: Array) -> Array:
    return matrix.conj().T


def product(a: Array, b: Array, adjoint: bool = False) -> Array:
    """a b, or a† b. numpy and scipy bring a thread pool each, and large steps are slow if they take turns."""
    if not (a.size and b.size):
        return (dagger(a) if adjoint else a) @ b
    return get_blas_funcs("gemm", (a, b))(1.0, a, b, trans_a=2 * adjoint)


def _triangular(routine: str, R: Array, b: Array, **options: int) -> Array:
    return get_blas_funcs(routine, (R, b))(1.0, R, b, **options) if b.size else b


def _cholesky(matrix: Array) -> Array | None:
    R, info = get_lapack_funcs("potrf", (matrix,))(matrix)
    return None if info else R


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Reads only the lower triangle, and may overwrite it."""
    if len(matrix) < SMALL:
        return np.linalg.eigh(matrix)  # the same LAPACK routine, but numpy lets another block run meanwhile
    return scipy.linalg.eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")


def _independent(gram: Array, groups: Array) -> Array:
    """A largest independent set of operators, with those of earlier groups preferred."""
    norms = gram.diagonal().real
    scale = np.sqrt(np.where(norms > 0, norms, np.inf))
    gram = gram / scale / scale[:, None]
    kept = np.empty(0, int)
    for group in np.unique(groups):
        new = np.flatnonzero(groups == group)
        rest = gram[np.ix_(new, new)]
        if len(kept):
            overlap = gram[np.ix_(kept, new)]
            rest = rest - dagger(overlap) @ np.linalg.solve(gram[np.ix_(kept, kept)], overlap)
        if rest.diagonal().real.max() > _REDUNDANT:
            _, pivots, rank, _ = get_lapack_funcs("pstrf", (rest,))(rest, tol=_REDUNDANT)
            kept = np.concatenate([kept, new[pivots[:rank] - 1]])
    return np.sort(kept)


@dataclass
class Spectrum:
    """Λ and U = R⁻¹ V, with the repaired I = R† R, and the floor's change of I relative to I."""

    energies: Array
    V: Array
    R: Array
    change: float


class Block:
    """What stays fixed while the averages change. `closed` and `single` mark the rows of M and of I at T = ∞."""

    def __init__(self, M: Array, I_infinite: Array, closed: Array, single: Array) -> None:
        self.size, self.columns = len(M), int(single.sum())
        self._kept: Array | None = None
        R = _cholesky(I_infinite)
        if R is None or (R.diagonal().real ** 2 <= 100 * _REDUNDANT * I_infinite.diagonal().real).any():
            self._kept = kept = _independent(I_infinite, 2 * ~closed + ~single)
            # Every operator, written in those that are kept.
            self._expand = np.linalg.solve(I_infinite[np.ix_(kept, kept)], I_infinite[kept])
            self._single_columns = self._expand[:, single]
            M, I_infinite, closed, single = (
                self._expand @ M[:, kept],
                self._select(I_infinite),
                closed[kept],
                single[kept],
            )
            R = _cholesky(I_infinite)
        self._M, self._I_infinite = np.asfortranarray(M), I_infinite
        self._pivots = R.diagonal().real.copy()  # type: ignore[union-attr]
        self._closed, self._singles, self._others = int(closed.sum()), np.flatnonzero(single), np.flatnonzero(~single)

    def _select(self, matrix: Array) -> Array:
        return matrix if self._kept is None else matrix[np.ix_(self._kept, self._kept)]

    def _complement(self, I: Array) -> Array:
        """The Schur complement of I with respect to the single operators."""
        S = I[np.ix_(self._others, self._others)]
        if len(self._singles):
            R = _cholesky(I[np.ix_(self._singles, self._singles)])
            K = _triangular("trsm", R, I[np.ix_(self._singles, self._others)], trans_a=2)
            S -= product(K, K, adjoint=True)
        return S

    @functools.cached_property
    def _reference(self) -> Array:
        return _cholesky(self._complement(self._I_infinite))

    def _repaired(self, I: Array, floor: float) -> tuple[Array, float]:
        """I with each eigenvalue w of its complement, relative to that at T = ∞, raised to √(w² + floor²)."""
        C = self._reference
        w, v = _eigh(_triangular("trsm", C, _triangular("trsm", C, self._complement(I), side=1), trans_a=2))
        raised = np.hypot(w, floor)
        lift = np.where(w > 0, floor**2 / (raised + abs(w)), raised - w)
        v = _triangular("trmm", C, v * np.sqrt(lift), trans_a=2)
        I = I.copy()
        I[np.ix_(self._others, self._others)] += product(v, dagger(v))
        return I, float(np.sqrt((lift @ lift) / (w @ w + len(self._singles))))

    def diagonalise(self, I: Array, P: Array | None, floor: float) -> Spectrum:
        """Solve with the full projection, or if `P` is None with the partial one."""
        I, change = self._select(I), 0.0
        if not len(I):
            return Spectrum(np.empty(0), I, I, change)
        R = _cholesky(I) if floor <= TINY_FLOOR or not len(self._others) else None
        if len(self._others) and (R is None or (R.diagonal().real < 1e-3 * self._pivots).any()):
            I, change = self._repaired(I, floor)
            R = _cholesky(I)
        if R is None:
            raise np.linalg.LinAlgError("I is not positive, even with the floor")
        N = _triangular("trmm", R, self._M)
        if P is not None:
            N = N + _triangular("trsm", R, self._select(P), trans_a=2)
        N = _triangular("trsm", R, N, side=1, overwrite_b=1)
        # Only the lower triangle is read, so in the partial projection N12 becomes N21†, which needs no P.
        for part in (slice(None),) if P is not None else (slice(self._closed), slice(self._closed, None)):
            N[part, part] = (N[part, part] + dagger(N[part, part])) / 2
        return Spectrum(*_eigh(N), R, change)

    def occupations(self, spectrum: Spectrum, T: float) -> tuple[Array, Array]:
        """The single operators' columns of F = U f(Λ) U† I and of G = I F."""
        R, V = spectrum.R, spectrum.V
        a = R[:, self._singles] if self._kept is None else product(R, self._single_columns)
        filled = product(V, expit(-spectrum.energies / T)[:, None] * product(V, a, adjoint=True))
        F, G = _triangular("trsm", R, filled), _triangular("trmm", R, filled, trans_a=2)
        if self._kept is None:
            return F, G
        all_rows = np.zeros((self.size, self.columns), F.dtype)
        all_rows[self._kept] = F
        return all_rows, product(self._expand, G, adjoint=True)

    def amplitudes(self, spectrum: Spectrum, x: Array, overlaps: Array) -> Array:
        """(u_ν|X) for each eigenoperator, where X = Σ_l x_l A_l + rest and `overlaps` are (A_l|rest)."""
        if self._kept is not None:
            x, overlaps = self._expand @ x, overlaps[self._kept]
        R = spectrum.R
        return dagger(spectrum.V) @ (R @ x + _triangular("trsm", R, overlaps, trans_a=2))

    def lowest_eigenvalue(self, I: Array) -> float:
        """The lowest eigenvalue of I before the floor, relative to I at infinite temperature."""
        I = self._select(I)
        if not len(I):
            return np.inf
        return float(scipy.linalg.eigh(I, self._I_infinite, eigvals_only=True, subset_by_index=(0, 0))[0])
