"""A shortcut: of each set of k-points that a symmetry makes equal, only one is solved.

Nothing is assumed of the state. Every matrix that a block is solved from is tested at a generic k and its images, and
if one lacks a symmetry, the solve begins again without it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from opalg.numeric import Sizes, Values

from ..arrays import Array, Complex, Real
from ..derivation.fourier import POINTS, WEIGHTS
from ..derivation.record import Record
from ..solving.points import BrokenSymmetry, Matrices, Points
from .grid import Grid, at_points
from .symmetry import Symmetry, first_equals, symmetries

Found = TypeVar("Found")
Witness = Callable[[Real], list[Array]]  # the matrices of each block at some k-points

_PROBE = np.array([1.1731, -2.4419, 0.6863])  # a k with no symmetry of its own
_BROKEN = 1e-11  # a relative difference that is more than the round-off of an iteration
_SEARCHES = 6  # for ever fewer symmetries, before all points are solved
_WORTH = 8000  # entries of all blocks on the grid, below which a solve takes less time than the search
_MEMORY = 30  # how many times more an entry costs with a memory


def _witness(matrices: Matrices, values: Values) -> Witness:
    return lambda k: matrices(values | at_points(k))


class _Unfolding(NamedTuple):
    """The entries of one block's F at all points are those at the `places` of the solved ones, times `phases`."""

    places: Array
    phases: Complex


class Wedge(Points):
    """The grid `points` with these `symmetries`. `singles` marks the single operators of each block."""

    def __init__(self, whole: Grid, points: Values, symmetries: Sequence[Symmetry], singles: Sequence[Array]) -> None:
        self.whole, self.symmetries, self.dimension = whole, symmetries, whole.dimension
        k, wanted = whole.points(False)[POINTS], whole.numbers(points[POINTS])
        images = [whole.moved(symmetry.rotation) for symmetry in symmetries]
        solved, source = np.unique(first_equals(images), return_inverse=True)
        self.counts = np.bincount(source[wanted]).astype(float)
        self._points = at_points(k[solved], np.bincount(source[wanted], points[WEIGHTS]).astype(float))
        probe = _PROBE[: self.dimension]
        probes = np.array([probe, *(probe @ symmetry.rotation for symmetry in symmetries)])
        self._probes, self._with_probes = at_points(probes), at_points(np.concatenate([k[solved], probes]))
        paths = self._paths(images, solved)
        conjugated = np.zeros(len(k), bool)
        for symmetry, old, new in paths:
            conjugated[new] = conjugated[old] ^ symmetry.conjugates
        source = source + len(solved) * conjugated  # the conjugates follow the solved points
        self._unfoldings = []
        for b, single in enumerate(singles):
            rows, phases = np.tile(np.arange(len(single)), (len(k), 1)), np.ones((len(k), len(single)), complex)
            for symmetry, old, new in paths:
                block = symmetry.blocks[b]
                rows[new], before = rows[old][:, block.rows], phases[old][:, block.rows]
                phases[new] = block.phases(k[old]) * (before.conj() if symmetry.conjugates else before)
            rows, phases, columns = rows[wanted], phases[wanted], np.cumsum(single) - 1
            places = (source[wanted, None] * len(single) + rows)[..., None] * single.sum()
            self._unfoldings.append(
                _Unfolding(places + columns[rows[:, None, single]], phases[..., None] * phases[:, None, single].conj())
            )

    def _paths(self, images: Sequence[Array], solved: Array) -> list[tuple[Symmetry, Array, Array]]:
        """The steps by which each point is reached: a symmetry, some points that are known, and their new images."""
        known, paths = np.zeros(len(images[0]), bool), []
        known[solved] = True
        while not known.all():
            for symmetry, image in zip(self.symmetries, images, strict=True):
                old = np.flatnonzero(known & ~known[image])
                known[image[old]] = True
                paths.append((symmetry, old, image[old]))
        return paths

    def _test(self, at_probes: list[Array], matrices: Matrices, values: Values) -> None:
        for b, X in enumerate(at_probes):
            allowed = _BROKEN * abs(X).max(initial=0)
            for symmetry, image in zip(self.symmetries, X[1:], strict=True):
                if abs(symmetry.image(b, X[0], _PROBE[: self.dimension]) - image).max(initial=0) > allowed:
                    raise BrokenSymmetry(matrices, values)

    def coarser(self) -> Iterator[Values]:
        return self.whole.coarser()

    def solved(self, values: Values) -> Values:
        return values | self._points

    def matrices(self, matrices: Matrices, values: Values) -> list[Array]:
        found, count = matrices(values | self._with_probes), len(self._points[POINTS])
        self._test([x[count:] for x in found], matrices, values)
        return [x[:count] for x in found]

    def require(self, matrices: Matrices, values: Values) -> None:
        self._test(matrices(values | self._probes), matrices, values)

    def unfolded(self, columns: list[Array]) -> list[Array]:
        pairs = zip(columns, self._unfoldings, strict=True)
        return [np.concatenate([x, x.conj()]).ravel()[places] * phases for x, (places, phases) in pairs]


def _blend(witnesses: Sequence[Witness], k: Real) -> list[Complex]:
    """For each block, one generic real combination of all its matrices, which has only the symmetries of them all."""
    rng, blends = np.random.default_rng(0), []
    k = np.concatenate([_PROBE[None, : k.shape[1]], k])  # each matrix is measured by its size there
    for block in zip(*(witness(k) for witness in witnesses), strict=True):
        stacks = [x.reshape(len(k), -1, *x.shape[-2:]) / (abs(x[0]).max() or 1) for x in block]
        stack = np.concatenate(stacks, axis=1)[1:]
        blends.append(np.einsum("m,kmab->kab", rng.uniform(0.5, 1, stack.shape[1]) / len(stacks), stack))
    return blends


class EqualPoints:
    """Chooses the points for some solves, and keeps the symmetries from each for the next."""

    def __init__(self) -> None:
        self._symmetries: list[Symmetry] | None = None
        self._wedges: dict[Grid, Wedge] = {}

    def _points(self, whole: Grid, values: Values, singles: Sequence[Array]) -> Points:
        if not self._symmetries or len(self._symmetries) == whole.real:
            return whole
        if not ((wedge := self._wedges.get(whole)) and wedge.symmetries is self._symmetries):
            wedge = self._wedges[whole] = Wedge(whole, values, self._symmetries, singles)
        return wedge

    def run(self, work: Callable[[Points], Found], record: Record, values: Values, sizes: Sizes, whole: Grid) -> Found:
        """`work` on as few points as serve for the grid `whole`, which is that of the values."""
        entries = len(values[POINTS]) * sum(rows**2 for rows in record.block_sizes(sizes))
        if entries * (1 if record.memory is None else _MEMORY) < _WORTH and not record.even:
            return work(whole)
        families = [[record.families[f] for f in block] for block in record.blocks]
        kinds = [np.repeat([2 * f.closed + f.single for f in own], [f.size(sizes) for f in own]) for own in families]
        witnesses = [_witness(lambda at: record.witness(at, sizes), values)]
        for _ in range(_SEARCHES):
            if self._symmetries is None:
                with np.errstate(all="ignore"):
                    blend = functools.partial(_blend, witnesses)
                    self._symmetries = symmetries(blend, kinds, whole.dimension, whole.real, whole.allows)
            try:
                return work(self._points(whole, values, [x % 2 == 1 for x in kinds]))
            except BrokenSymmetry as broken:
                witnesses.append(_witness(broken.matrices, broken.values))
                self._symmetries = None
        self._symmetries = []
        return work(whole)
