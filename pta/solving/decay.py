"""The memory function M(z) of one block: a Gaussian continuum that its open operators decay into."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import wofz

from ..arrays import Array, Complex, Real
from .linear import dagger, eigh, factor

_NARROWEST = 1e-6  # of b, relative to the energies. A part that decays no further is a peak this narrow


def _hermitian(matrix: Array) -> Array:
    return (matrix + dagger(matrix)) / 2


class FirstStep:
    """Lanczos's first step, from the overlaps `gram` of A, [A, H] and [[A, H], H]. An operator is a column in those.

    `frame` is q₀, the basis made orthonormal. The part of [q₀, H] outside it has the diagonal overlap matrix K, with
    the ascending entries `losses`. `scale` is the largest squared norm of a [q₀, H].
    """

    def __init__(self, gram: Array) -> None:
        self.gram, n = gram, gram.shape[-1] // 3
        Q = factor(gram[..., :n, :n]).inverse.matrix
        N, moved = (dagger(Q) @ gram[..., rows, n : 2 * n] @ Q for rows in (slice(n), slice(n, 2 * n)))
        self.losses, turn = eigh(moved - dagger(N) @ N)
        self.frame, self.scale = Q @ turn, float(abs(moved).max(initial=0))
        self.outside = np.concatenate([-Q @ N @ turn, self.frame], axis=-2)


class Pauli(NamedTuple):
    """A pole at ε has its weight multiplied by `scale` (1 - W² / (ε² + a²)), where a² = π²T² + W²."""

    W: float
    a: float
    scale: float = 1.0


class Decay:
    """M(z) = C <(z - E - x b)⁻¹> C for a standard normal x, between all but the `closed` first operators of `frame`.

    E and b² come from Lanczos's second step. A loss below `least` is round-off.
    """

    def __init__(self, first: FirstStep, closed: int, least: float) -> None:
        self.frame, self.closed, n = first.frame, closed, first.frame.shape[-1]
        losses, gram = first.losses[..., closed:], first.gram
        C = np.sqrt(np.where(losses > least, losses, 0))
        q1 = first.outside[..., closed:] / np.where(C > 0, C, np.inf)[..., None, :]
        moved = gram[..., n:] @ q1  # the overlaps with [q₁, H]
        back, within = dagger(self.frame) @ moved[..., :n, :], dagger(q1) @ moved[..., : 2 * n, :]
        b2 = dagger(q1) @ moved[..., n:, :] - dagger(back) @ back - dagger(within) @ within
        self.loss, self.spread = (C**2).sum(axis=-1), np.einsum("...a,...aa->...", C**2, b2).real  # tr K, tr C b² C
        squares, turn = eigh(b2)
        self._b = np.sqrt(np.maximum(squares, _NARROWEST**2 * first.scale))
        E = _hermitian(within)
        self.tails = float(C.max() + 5 * self._b.max())  # how far the spectrum goes beyond the poles of N
        self.reach = float(np.sqrt(n * first.scale) + abs(E).sum(axis=-1).max()) + self.tails
        # With S = b^(-1/2), the mean is that of a function of the one matrix S (z - E) S.
        S = turn / np.sqrt(self._b)[..., None, :]
        self._E, self._coupling = dagger(S) @ E @ S, C[..., None] * S

    def _gaussian(self, z: complex) -> Complex:
        """M without Pauli's principle, for Im z ≥ 0. Faddeeva's function gives the mean in closed form."""
        matrix = (z / self._b)[..., None] * np.eye(self._b.shape[-1]) - self._E
        values, vectors = np.linalg.eig(matrix) if z.imag else eigh(matrix)
        right = np.linalg.solve(vectors, dagger(self._coupling)) if z.imag else dagger(self._coupling @ vectors)
        mean = -1j * np.sqrt(np.pi / 2) * wofz(values / np.sqrt(2))
        return self._coupling @ vectors * mean[..., None, :] @ right

    def prepare(self, pauli: Pauli) -> Real:
        """Prepare for `pauli`, and return the tr K that it leaves."""
        at = self._gaussian(1j * pauli.a)
        self._even, self._odd = _hermitian(1j * at) / pauli.a, -_hermitian(at)  # means of (1, ε) / (ε² + a²)
        return self.loss - pauli.W**2 * np.einsum("...aa->...", self._even).real

    def __call__(self, z: complex, pauli: Pauli) -> Complex:
        if z.imag < 0:
            return dagger(self(z.conjugate(), pauli))
        z = z + 2e-6j * pauli.a if abs(z - 1j * pauli.a) < 1e-6 * pauli.a else z  # there the quotient is 0 / 0
        plain = self._gaussian(z)
        return pauli.scale * (plain - pauli.W**2 * (plain + z * self._even + self._odd) / (z**2 + pauli.a**2))

    def own_frame(self, amplitudes: Array) -> Array:
        """`frame`, made orthonormal again in a solution's own I, from its `amplitudes` in some orthonormal operators.

        The closed operators keep their span. The open ones change as little as they can.
        """
        Q, R = np.linalg.qr(amplitudes)
        rest = R[..., self.closed :, self.closed :]
        squares, turn = eigh(dagger(rest) @ rest)
        Q[..., self.closed :] = Q[..., self.closed :] @ (rest @ turn / np.sqrt(squares)[..., None, :] @ dagger(turn))
        return Q
