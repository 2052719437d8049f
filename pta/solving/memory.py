"""Mori's memory function, which gives each pole a lifetime: G(z) = (z - N - M(z))⁻¹.

M comes from the product state that has the solution's own occupations. Those are iterated with the averages.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opalg.numeric import Values

from ..arrays import Array, Complex, Real
from ..derivation.fourier import POINTS, WEIGHTS
from ..derivation.moments import Moments, Table
from .decay import Decay, FirstStep, Pauli
from .fermi import fermi_poles
from .linear import dagger, part
from .twins import once_for_twins, same

OCCUPATIONS = "<n> of each mode, for the memory"  # their name among the averages
_PAULI = 0.75  # W in units of the continuum's width. Chosen on five points of the Hubbard chain and six of the square
_CLOSED, _ROUND_OFF = 1e-8, 1e-12  # a loss that counts as none: relative to the largest, and to |[A, H]|²
_EDGE = 1e-3  # an occupation is kept about this far from 0 and 1, where some operators would have no norm


class Lifetimes:
    """One block's `decay` with Pauli's principle, and M at the poles of the Fermi function once that is needed."""

    def __init__(self, decay: Decay, pauli: Pauli, T: float) -> None:
        self.decay, self._pauli, self._poles = decay, pauli, fermi_poles(decay.reach, T)
        self._at_poles: list[Complex] = []

    def __call__(self, z: complex) -> Complex:
        return self.decay(complex(z), self._pauli)

    def change_of_filling(self, energies: Real, frame: Array) -> Array:
        """What M adds to f(Λ). `frame` is the `own_frame`, in the eigenoperators of N."""
        heights, weights = self._poles
        self._at_poles = self._at_poles or [self(1j * y) for y in heights]
        N, unit, rest = dagger(frame) * energies[..., None, :] @ frame, np.eye(frame.shape[-1]), self.decay.closed
        total = np.zeros(frame.shape, complex)
        for y, weight, M in zip(heights, weights, self._at_poles, strict=True):
            inverse = 1j * y * unit - N
            inverse[..., rest:, rest:] -= M
            total += weight * np.linalg.inv(inverse)
        # The same sum without M is taken off, so that its error cancels wherever M does nothing.
        without = -(weights * energies[..., None] / (heights**2 + energies[..., None] ** 2)).sum(axis=-1)
        change = frame @ ((total + dagger(total)) / 2) @ dagger(frame) - without[..., None] * unit
        return change if np.iscomplexobj(frame) else change.real


class Damping(NamedTuple):
    """`lifetimes`, with their `frame` in the eigenoperators of one step's N."""

    lifetimes: Lifetimes
    frame: Array

    @property
    def open(self) -> Array:
        return self.frame[..., self.lifetimes.decay.closed :]

    def __call__(self, z: complex) -> Complex:
        """M(z) between the eigenoperators."""
        return self.open @ self.lifetimes(z) @ dagger(self.open)


class _Whole(NamedTuple):
    """What all k-points decide together: the `least` loss, the `closed` operators of each block, and `pauli`."""

    least: float
    closed: list[int]
    pauli: Pauli


def mean_over_k(array: Array, values: Values) -> Array:
    """Over the k-points, if there are any."""
    return np.tensordot(values[WEIGHTS], array, 1) if POINTS in values else array


def _gram(table: Table, kept: Array | None, values: Values) -> Array:
    offsets, overlaps = table
    if kept is not None:
        rows = np.concatenate([kept + power * overlaps.shape[-1] // 3 for power in range(3)])
        overlaps = part(overlaps, rows, rows)
    if not offsets.shape[1]:
        return overlaps[0]
    return np.tensordot(np.exp(1j * values[POINTS] @ offsets.T), overlaps, 1)


class Memory:
    """The `lifetimes` of each block, or None for a closed one. `kept` lists each block's independent operators.

    In the plain version the memory `follows` the occupations at every step. Finding it takes as long as ten steps, so
    it is usually held, and renewed by `hold` between whole solves.
    """

    def __init__(self, moments: Moments, kept: Sequence[Array | None], values: Values, T: float) -> None:
        self.moments, self._kept, self._values, self._T, self.follows = moments, kept, values, T, False
        self._lifetimes: list[Lifetimes | None] = []

    def lifetimes(self, occupations: Real) -> list[Lifetimes | None]:
        if self.follows or not self._lifetimes:
            self.hold(occupations)
        return self._lifetimes

    def hold(self, occupations: Real) -> None:
        n = np.clip(occupations.real, 0, 1)
        self._tables = self.moments.tables(n + _EDGE * (np.exp(-n / _EDGE) - np.exp((n - 1) / _EDGE)))
        self._find(None)

    def at(self, values: Values) -> Memory:
        """The same one at other k-points."""
        other = copy.copy(self)
        other._values = values  # noqa: SLF001
        other._find(self._whole)  # noqa: SLF001
        return other

    def overlaps(self, values: Values) -> list[Array]:
        """What each block's memory follows from, at the k-points of `values`: 3 × 3 matrices of the block's size."""
        grams = [_gram(table, None, values) for table in self._tables]
        return [x.reshape(len(x), 3, x.shape[1] // 3, 3, -1).swapaxes(2, 3) for x in grams]

    def _mean(self, array: Array) -> Array:
        return mean_over_k(array, self._values)

    def _find(self, whole: _Whole | None) -> None:
        tables, kept = self._tables, self._kept
        blocks = [b for b, rows in enumerate(kept) if rows is None or len(rows)]

        def twins(a: int, b: int) -> bool:
            return np.array_equal(tables[a].offsets, tables[b].offsets) and same(tables[a][1], tables[b][1])

        each = once_for_twins(map, blocks, twins)
        first = dict(
            zip(blocks, each(lambda b: FirstStep(_gram(tables[b], kept[b], self._values)), blocks), strict=True)
        )
        least, closed = whole[:2] if whole else _closed_operators(first, len(kept))
        opened = {b for b in blocks if closed[b] < first[b].losses.shape[-1]}
        found = each(lambda b: Decay(first[b], closed[b], least) if b in opened else None, blocks)
        decays = {b: decay for b, decay in zip(blocks, found, strict=True) if decay}
        loss = float(sum(self._mean(decay.loss) for decay in decays.values())) or 1.0
        W = _PAULI * math.sqrt(max(float(sum(self._mean(decay.spread) for decay in decays.values())), 0) / loss)
        pauli = whole.pauli if whole else Pauli(W, math.hypot(W, math.pi * self._T))
        left = {decay: float(self._mean(decay.prepare(pauli))) for decay in set(decays.values())}
        if not whole and decays:
            pauli = pauli._replace(scale=loss / sum(left[decay] for decay in decays.values()))
        self._whole, made = _Whole(least, closed, pauli), {x: Lifetimes(x, pauli, self._T) for x in left}
        self._lifetimes = [made[decays[b]] if b in decays else None for b in range(len(kept))]


def _closed_operators(first: dict[int, FirstStep], blocks: int) -> tuple[float, list[int]]:
    """The least loss, and how many operators of each block lose less at every k, however the basis was typed."""
    least = max(max(_CLOSED * x.losses.max(), _ROUND_OFF * x.scale) for x in first.values())
    return least, [int((first[b].losses <= least).sum(axis=-1).min()) if b in first else 0 for b in range(blocks)]
