"""Making N = R⁻† L R⁻¹ Hermitian."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .linear import Triangle, cholesky, dagger, diagonal, eigh

# κ = |B|² / |A|² says how much of an operator's commutator is lost. Of two operators, the one with the smaller κ gives
# their element of L alone if the ratio is above _APART, and both count equally if it is below _ALIKE.
_ALIKE, _APART = 1e3, 1e6
_ROUND_OFF = 1e-10  # of κ, relative to the largest


def symmetrise(N: Array) -> Array:
    N = N + dagger(N)
    N *= 0.5
    return N


class Losses:
    """The κ of one block: the eigenvalues of K = (B|B) relative to I, both at infinite temperature."""

    def __init__(self, K: Array, reference: Triangle, closed: int) -> None:
        self._reference, self._closed = reference, closed
        # The closed operators come first and have B = 0, so K lives on the others, made orthogonal to them.
        rest = Triangle(reference.matrix[..., closed:, closed:])
        self._whitened = rest.whiten(K[..., closed:, closed:])
        self.bound = float(abs(self._whitened).sum(axis=-1).max(initial=0))  # of the largest κ, by Gershgorin

    def alike(self, largest: float) -> bool:
        """Whether every operator that is not closed by its formula has a κ near the largest."""
        size = self._whitened.shape[-1]
        return not size or cholesky(self._whitened - largest / _ALIKE * np.eye(size)) is not None

    def largest(self) -> float:
        return float(np.linalg.eigvalsh(self._whitened).max(initial=0))

    def ranking(self, largest: float) -> tuple[Array, Array]:
        """The operators in the order of rising κ, and the share of each column's commutator in each element of N."""
        closed, size = self._closed, self._reference.matrix.shape[-1]
        losses, vectors = eigh(self._whitened)
        order = np.broadcast_to(np.eye(size, dtype=vectors.dtype), self._reference.matrix.shape).copy()
        order[..., closed:, closed:] = vectors
        losses = np.concatenate([np.zeros((*losses.shape[:-1], closed)), losses], axis=-1)
        level = np.log(np.maximum(losses, _ROUND_OFF * largest))
        x = np.clip((level[..., :, None] - level[..., None, :] - np.log(_ALIKE)) / np.log(_APART / _ALIKE), 0, 1)
        lead = x * x * (3 - 2 * x)
        return self._reference.inverse.times(order), (1 + lead - dagger(lead)) / 2


def largest_loss(losses: list[Losses]) -> float:
    """The largest κ, or 0 if the formulas have told the closed operators from the open ones already."""
    bound = max(x.bound for x in losses)
    if not bound or all(x.alike(bound) for x in losses):
        return 0.0
    largest = max(x.largest() for x in losses)
    return 0.0 if all(x.alike(largest) for x in losses) else largest


def partial(N: Array, R: Triangle, closed: int, ranking: tuple[Array, Array] | None) -> Array:
    """The partial projection's N, from R M R⁻¹."""
    if ranking is None:
        # The triangular R has made the open operators orthogonal to the closed ones, so N12 is N21†, and needs no P.
        N[..., :closed, closed:] = dagger(N[..., closed:, :closed])
        return symmetrise(N)
    order, share = ranking
    frame, triangle = np.linalg.qr(R.times(order))
    if not diagonal(abs(triangle)).all():
        raise np.linalg.LinAlgError("I is singular")
    N = dagger(frame) @ N @ frame
    return frame @ (share * N + (1 - share) * dagger(N)) @ dagger(frame)
