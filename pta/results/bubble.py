"""The bubble χ₀ between pairs of single operators, and the random phase approximation χ = (1 + χ₀ V)⁻¹ χ₀."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel

from opalg import Expression, InputError
from opalg.numeric import check_memory

from ..arrays import Array, Complex, Real
from ..gauss import gauss_legendre
from ..solving.linear import dagger
from .bilinears import Pair, Single, matrix, sources, vertex
from .fixed_point import FixedPoint
from .response import solve_at

StateAt = Callable[[Real], FixedPoint]  # the same averages at any k-points
_CHUNK = 2**20  # entries that are held at once in a sum over k
_DEGENERATE = 1e-6  # a difference of two energies, in units of T, that the iteration's residual can leave
_ROUND_OFF = 1e-11  # of a wave vector, in turns
_NODES, _PANEL = 8, 3  # Gauss nodes in each span of imaginary time, and how much longer the next is


class Zone(NamedTuple):
    """A solution's grid, with `size` points in each direction. Unless it was `refined`, it is a periodic cluster."""

    at: StateAt
    size: int = 1
    refined: bool = False


class Band(NamedTuple):
    """<<x; y†>> = Σ_ν u[x] u[y]* / (z - `energies`), where each has the axes k and ν."""

    energies: Real
    u: dict[Single, Complex]


def in_zone(q: Real) -> Real:
    """The same wave vector above -π and up to π, without the round-off of a whole turn."""
    q = q - math.tau * np.ceil(q / math.tau - 0.5 - _ROUND_OFF)
    return np.where(abs(q) > math.tau * _ROUND_OFF, q, 0.0)


def is_known(point: FixedPoint, pair: Pair) -> bool:
    """Whether the basis gives the poles of both single operators."""
    return all(point.in_span(x.at()) or point.in_span(x.adjoint.at()) for x in (pair.first, pair.second))


class Bubble:
    """χ₀ between the `pairs`, from the poles of their single operators."""

    def __init__(self, point: FixedPoint, at: StateAt, pairs: Iterable[Pair]) -> None:
        self._point, self._at, self.pairs = point, at, sorted(pairs)
        self.singles = sorted({x for pair in self.pairs for x in (pair.first, pair.second)})
        self._inside = {x: point.in_span(x.at()) for x in self.singles}

    def _bands(self, k: Real) -> list[Band]:
        """An operator outside the span has the poles of its adjoint at -k, mirrored."""
        bands: dict[tuple[bool, int], Band] = {}
        for inside in set(self._inside.values()):
            state = self._at(k if inside else -k)
            for x in (x for x in self.singles if self._inside[x] == inside):
                for b, (energies, u) in self._point.amplitudes((x if inside else x.adjoint).at(), at=state).items():
                    energies, u = energies.reshape(len(k), -1), u.reshape(len(k), -1)
                    band = bands.setdefault((inside, b), Band(energies if inside else -energies, {}))
                    band.u[x] = u if inside else u.conj()
        return list(bands.values())

    def _summed(self, k: Real, q: Real, z: Complex, isolated: Array) -> Complex:
        T, table = self._point.problem.T, np.zeros((len(z), len(self.pairs), len(self.pairs)), complex)
        for here, there in itertools.product(self._bands(k), self._bands(q - k)):
            direct, exchanged = np.zeros((2, len(self.pairs), *here.energies.shape, there.energies.shape[1]), complex)
            for n, pair in enumerate(self.pairs):
                for target, (x, a, y, b) in ((direct, pair), (exchanged, Pair(*pair[2:], *pair[:2]))):
                    if x in here.u and y in there.u:
                        phase = np.exp(1j * (k @ a + (q - k) @ b))[:, None, None]
                        target[n] = phase * here.u[x][:, :, None] * there.u[y][:, None]
            if not direct.any():
                continue
            before, after = -here.energies[:, :, None] / T, there.energies[:, None] / T
            gaps = after - before
            # The divided difference of the Fermi function, in a form that loses no digit where the energies meet.
            slope = expit(-np.minimum(before, after)) * expit(np.maximum(before, after)) * exprel(-abs(gaps)) / T
            left, right = direct.reshape(len(direct), -1), dagger((direct - exchanged).reshape(len(direct), -1))
            for n, omega in enumerate(z / T):
                if omega and (gaps == omega).any():
                    raise InputError("A frequency lies exactly on a pole. Add a small imaginary part.")
                share = gaps / (gaps - omega) if omega else abs(gaps) > _DEGENERATE if isolated[n] else 1
                table[n] += (left * (slope * share).ravel()) @ right
        return table

    def at(self, q: Real, k: Real, z: Complex, isolated: Array) -> Complex:
        """For each z, as a mean over k. Where z is 0 and `isolated`, pairs of states with one energy add nothing."""
        rows = max(self._point.problem.record.block_sizes(self._point.problem.sizes))
        parts = np.array_split(k, min(len(k), 1 + len(k) * rows**2 * (len(self.pairs) + 1) // _CHUNK))
        return np.sum([self._summed(part, q, z, isolated) for part in parts], axis=0) / len(k)

    def in_space(self, groups: Sequence[Sequence[Pair]], shape: tuple[int, ...]) -> list[Complex]:
        """χ₀(r) at z = 0 for each group of pairs, on a periodic cluster: the integral of G G over imaginary time.

        Its Fourier transform is `at` for all wave vectors of that grid at once. The shape is (*shape, pairs, pairs).
        """
        count, T, axes = len(self.singles), self._point.problem.T, tuple(range(len(shape)))
        needed = math.prod(shape) * (64 * count**2 + 128 * sum(len(group) ** 2 for group in groups))
        check_memory(needed, self._point.max_memory, "The search of the zone", "Solve with fewer kpoints")
        sites = np.array(list(np.ndindex(shape)), int).reshape(math.prod(shape), len(shape))
        bands = self._bands(math.tau * sites / shape)
        rows = [[self.singles.index(x) for x in band.u] for band in bands]
        amplitudes = [np.stack(list(band.u.values()), axis=1) for band in bands]

        def places(left: Sequence[tuple[Single, tuple]], right: Sequence[tuple[Single, tuple]]) -> Array:
            """Where G between these lies in the flat array, for each site."""
            (x, a), (y, b) = ((np.array([self.singles.index(s) for s, _ in side]), np.array([r for _, r in side], int))
                              for side in (left, right))  # fmt: skip
            moved = (sites[:, None, None] + a[:, None] - b) % np.array(shape, int)
            strides = [math.prod(shape[axis + 1 :]) for axis in axes]
            return (moved @ np.array(strides, int) * count + x[:, None]) * count + y

        legs = [([pair[:2] for pair in group], [pair[2:] for pair in group]) for group in groups]
        links = [[places(x, x), places(y, y), places(x, y), places(y, x)] for x, y in legs]
        found = [np.zeros(own[0].shape, complex) for own in links]
        for time, weight in _imaginary_times(max(abs(band.energies).max() for band in bands) / T):
            G: Array = np.zeros((len(sites), count, count), complex)
            for band, own, u in zip(bands, rows, amplitudes, strict=True):
                decay = np.exp(-time * band.energies / T - np.logaddexp(0, -band.energies / T))
                G[:, np.c_[own], own] += np.einsum("kan,kbn->kab", u * decay[:, None], u.conj())
            G = np.fft.ifftn(G.reshape(*shape, count, count), axes=axes).ravel()
            for total, (xx, yy, xy, yx) in zip(found, links, strict=True):
                total += weight / T * (G[xx] * G[yy] - G[xy] * G[yx])
        return [total.reshape(shape + total.shape[1:]) for total in found]


def _imaginary_times(reach: float) -> list[tuple[float, float]]:
    """Nodes between 0 and 1 and their weights, crowded at both ends, for poles up to `reach` times T."""
    ends = np.append(0, 0.5 / _PANEL ** np.arange(math.ceil(math.log(max(reach, 2), _PANEL)), dtype=float)[::-1])
    times, weights = gauss_legendre(ends, _NODES)
    return list(zip([*times, *(1 - times)], np.tile(weights, 2), strict=True))


class RandomPhase:
    """χ between some `operators` in a state of independent fermions, where all pairs are an exact basis of the RPA."""

    def __init__(self, point: FixedPoint, at: StateAt, operators: Sequence[Expression]) -> None:
        self._sources, self._vertex, self._count = sources(point, operators), vertex(point), len(operators)
        charge = point.derivation.symmetry.charge
        wanted = {charge(pair.word) for pair, _, _ in self._sources}
        pairs = {pair for pair, _, _ in (*self._sources, *self._vertex)}
        self._bubble = Bubble(point, at, (x for x in pairs if charge(x.word) in wanted and is_known(point, x)))
        self.work = len(self._bubble.pairs) * max(point.problem.record.block_sizes(point.problem.sizes)) ** 2 / 8

    def table(self, q: Real, k: Real, z: Complex, uniform: bool) -> tuple[Complex, float]:
        """χ over z, B and A, and one less the largest Stoner factor.

        In a `uniform` field two states of one energy are a conserved quantity. Otherwise they are the limit of others.
        """
        pairs = self._bubble.pairs
        V, x = matrix(self._vertex, pairs, pairs, q), matrix(self._sources, pairs, range(self._count), q)
        *bubbles, static = self._bubble.at(q, k, np.append(z, 0), np.append(np.full(len(z), uniform), False))
        table = [x.T @ solve_at(np.eye(len(V)) + bubble @ V, bubble @ x.conj()) for bubble in bubbles]
        return np.swapaxes(table, 1, 2), 1 - float(np.linalg.eigvals(-static @ V).real.max(initial=0))
