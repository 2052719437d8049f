"""The orders that a state is unstable to: the modes of χ₀ V whose Stoner factor is above 1, over the whole zone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opalg import Expression, InputError
from opalg.expression import total

from ..arrays import Complex, Real
from ..derivation.cell import LARGEST_CELL, Cell
from ..solving.linear import dagger
from .bilinears import Pair, Table, matrix, vertex
from .bubble import Bubble, Zone, in_zone, is_known
from .fixed_point import FixedPoint

_UNSTABLE = 1 + 1e-3  # a Stoner factor above this is no Goldstone mode that the grid has moved
_PROMISING = 0.95  # a peak on the grid that may pass 1 between its points
_EQUAL = 1e-5  # of two Stoner factors, which are then those of symmetric images
_NEARLY = 0.9  # the share of a peak's excess over 1 for which a smaller cell is preferred
_DIGITS = 6  # of the operator's coefficients, of which the largest is 1


@dataclass(frozen=True)
class Instability:
    """A mode that grows. `operator` and `wave_vector` can be given to `pta.derive` as `order` and `wave_vector`.

    `strength` is its Stoner factor, which is above 1. A finite system has None as the wave vector.
    """

    operator: Expression
    wave_vector: tuple[float, ...] | None
    strength: float


class _Channel:
    """The `pairs` that change the conserved charges alike, with their bubble on the sites of a periodic cluster."""

    def __init__(self, pairs: Sequence[Pair], bubble: Complex, V: Table) -> None:
        self.pairs, self._bubble, self._V, self._shape = pairs, bubble, V, bubble.shape[:-2]

    def _solved(self, bubble: Complex, q: Real) -> tuple[Real, Complex]:
        """The Stoner factors, the largest first, and as columns the coefficients of their fields."""
        w, v = np.linalg.eigh((bubble + dagger(bubble)) / 2)
        root = v * np.sqrt(np.maximum(w, 0))[..., None, :]  # a bubble is positive but for round-off
        pulled = -matrix(self._V, self.pairs, self.pairs, q) @ root
        factors, modes = np.linalg.eigh(dagger(root) @ pulled)
        return factors[..., ::-1], (pulled @ modes[..., ::-1]).conj()

    def at(self, q: Real) -> tuple[Real, Complex]:
        bubble = self._bubble
        for x, size in zip(q, self._shape, strict=True):
            bubble = np.tensordot(np.exp(-1j * x * np.fft.fftfreq(size, 1 / size)), bubble, 1)
        return self._solved(bubble, q)

    def peaks(self) -> Iterator[tuple[Real, int]]:
        """The wave vectors of the grid at which a branch has a maximum, each with the branch's number."""
        from scipy.ndimage import maximum_filter

        shape, count = self._shape, len(self._shape)
        q = math.tau * np.moveaxis(np.indices(shape), 0, -1) / shape if count else np.empty(0)
        factors, fields = self._solved(np.fft.fftn(self._bubble, axes=tuple(range(count))), q)
        highest = maximum_filter(factors, (3,) * count + (1,), mode="wrap")
        seen: list[tuple[int, float]] = []
        for *place, branch in np.argwhere((factors >= highest - _EQUAL**2) & (factors > _PROMISING)):
            value, field = factors[(*place, branch)], fields[tuple(place)][:, branch]
            if any(other == branch and abs(value - x) < _EQUAL for other, x in seen):
                continue
            seen.append((branch, value))
            # Where two branches cross, the lower one has a cusp, which no mode has on its own.
            near = (tuple(np.add(place, step) % shape) for step in itertools.product((-1, 0, 1), repeat=count))
            if not count or all(factors[x][_most_like(field, fields[x])] <= value + _EQUAL for x in near):
                yield q[tuple(place)], branch

    def polished(self, q: Real, branch: int) -> Real:
        """The maximum between the points of the grid. A component that gains nothing keeps its symmetric value."""
        from scipy.optimize import minimize

        def height(x: Real) -> float:
            return self.at(x)[0][branch]

        step = math.tau / self._shape[0]
        options = {"initial_simplex": q + step / 2 * np.eye(len(q) + 1, len(q), -1), "xatol": 1e-4}
        best = minimize(lambda x: -height(x), q, method="Nelder-Mead", options=options).x
        for axis in range(len(q)):
            back = np.where(np.arange(len(q)) == axis, q, best)
            best = back if height(back) > height(best) - _EQUAL else best
        return best


def _most_like(field: Complex, others: Complex) -> int:
    return int(np.argmax(abs(field.conj() @ others) / (np.linalg.norm(others, axis=0) + 1e-300)))


def _channels(point: FixedPoint, zone: Zone) -> list[_Channel]:
    """Of a channel and its adjoint, the one with fewer creators or with the earlier modes."""
    V, charge, groups = vertex(point), point.derivation.symmetry.charge, dict[frozenset, list[Pair]]()
    known = (pair for pair in {pair for pair, _, _ in V} if is_known(point, pair))
    for pair in sorted(known, key=lambda x: (abs(x.first.annihilates - x.second.annihilates) < 1, not x[0][0], x)):
        key = charge(pair.word)
        if not key or frozenset((mode, -net) for mode, net in key) not in groups:
            groups.setdefault(key, []).append(pair)
    if not (chosen := list(groups.values())):
        return []
    shape = (zone.size,) * point.problem.record.dimension
    bubbles = Bubble(point, zone.at, itertools.chain(*chosen)).in_space(chosen, shape)
    return [_Channel(pairs, bubble, V) for pairs, bubble in zip(chosen, bubbles, strict=True)]


def _operator(parts: dict[Expression, complex], own_adjoint: bool) -> Expression:
    """With the largest coefficient 1. Where the wave is its `own_adjoint`, the phase that makes it Hermitian."""

    def scaled(by: complex) -> Expression:
        return total(complex(np.round(number / by, _DIGITS)) * x for x, number in parts.items())

    operator = scaled(max(parts.values(), key=lambda x: round(abs(x), 9)))
    if not own_adjoint:
        return operator
    halves = ((operator + operator.dag()) / 2, (operator - operator.dag()) / 2j)
    return max(halves, key=lambda x: sum(abs(complex(c)) ** 2 for c in x.term_map.values()))


def _named(point: FixedPoint, channel: _Channel, q: Real, branch: int) -> tuple[Instability, Real]:
    """In the user's own labels, and what that adds to q. In an ordered state it is the mode's strongest harmonic."""
    factors, fields = channel.at(q)
    cell, neutral = point.derivation.request.cell, not point.derivation.symmetry.charge(channel.pairs[0].word)
    if not cell:
        parts = {pair.operator: x for pair, x in zip(channel.pairs, fields[:, branch], strict=True)}
        return Instability(_operator(parts, neutral), None, float(factors[branch])), q
    harmonics: dict[tuple, dict[Expression, complex]] = {}
    for pair, number in zip(channel.pairs, fields[:, branch], strict=True):
        operator = cell.summed(cell.unfold(pair.operator))
        for shift, share in cell.harmonics(pair.word):
            parts = harmonics.setdefault(tuple(in_zone(shift).round(12)), {})
            parts[operator] = parts.get(operator, 0) + share * number
    shift = np.array(max(harmonics, key=lambda key: np.linalg.norm(list(harmonics[key].values()))))
    Q = in_zone(q + shift)
    operator = _operator(harmonics[tuple(shift)], neutral and abs(np.sin(Q)).max() < 1e-9)
    return Instability(operator, tuple(Q.tolist()), float(factors[branch])), shift


def _usable(point: FixedPoint, H: Expression, channel: _Channel, q: Real, branch: int) -> Instability:
    """An order that needs a cell is moved to a wave vector near its peak that fits one, if it is unstable there."""
    peak, shift = _named(point, channel, q, branch)
    try:
        Cell.of(H, [], peak.operator, peak.wave_vector)
    except InputError:
        fitting = [math.tau * np.round((q + shift) * n / math.tau) / n - shift for n in range(1, LARGEST_CELL + 1)]
        excess = np.array([channel.at(x)[0][branch] - 1 for x in fitting])
        if (best := excess.max()) > 0:
            smallest = np.argmax(excess >= min(best, _NEARLY * (peak.strength - 1)))
            return _named(point, channel, fitting[smallest], branch)[0]
    return peak


def instabilities(point: FixedPoint, H: Expression, zone: Zone) -> list[Instability]:
    """`H` is in the user's own labels."""
    found = []
    for channel in _channels(point, zone):
        for q, branch in channel.peaks():
            q = channel.polished(q, branch) if zone.refined else q
            if channel.at(q)[0][branch] > _UNSTABLE:
                found.append(_usable(point, H, channel, q, branch))
    strongest = max((mode.strength for mode in found), default=0)
    return sorted(found, key=lambda mode: round((strongest - mode.strength) / _EQUAL))
