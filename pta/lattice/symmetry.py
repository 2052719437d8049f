"""The point symmetries that some matrices X(k) have, found from their numbers alone.

Whatever H, its values, the basis, an order or a start break is thus left out, and no lattice is known by name.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Complex, Real

_GENERIC = np.array([[0.8371, 2.1493, -1.3127], [-1.9213, 0.5477, 2.6339]])  # two k with no symmetry of their own
_ALONG = 0.9173  # a length of k that is as generic
_SHIFT = 0.1  # of k, to read an offset from the slope of a phase: good for offsets up to 31
_EQUAL = 1e-12  # the round-off of an entry, relative to the largest
_PRIME = 7  # the size of a grid on which different rotations move some point differently
_TRIES = 20  # for each row, before the search for a renumbering gives up


class Renumbering(NamedTuple):
    """Row a at the rotated k is row `rows[a]` at k, times `signs[a]` exp(i k·`offsets[a]`)."""

    rows: Array
    signs: Complex
    offsets: Array

    def phases(self, k: Real) -> Complex:
        return self.signs * np.exp(1j * (k @ self.offsets.T))

    def apply(self, matrix: Array, k: Real) -> Complex:
        phases = self.phases(k)
        return phases[..., :, None] * matrix[..., self.rows[:, None], self.rows] * phases[..., None, :].conj()


class Symmetry(NamedTuple):
    """X(k `rotation`) is X(k), or if `conjugates` its conjugate, with the rows and columns of each block renumbered."""

    rotation: Array
    conjugates: bool
    blocks: tuple[Renumbering, ...]

    def image(self, b: int, matrix: Array, k: Real) -> Complex:
        return self.blocks[b].apply(matrix.conj() if self.conjugates else matrix, k)


def moved(rotation: Array, size: int) -> Array:
    """The number of each point's image, on the whole grid of this size."""
    shape = (size,) * len(rotation)
    return np.ravel_multi_index(tuple(rotation.T @ np.indices(shape).reshape(len(shape), -1)), shape, mode="wrap")


def first_equals(images: Sequence[Array]) -> Array:
    """For each point, the first one that repeated `images` take it to."""
    first = np.arange(len(images[0]))
    while ((lower := functools.reduce(lambda x, image: np.minimum(x, x[image]), images, first)) < first).any():
        first = lower
    return first


def _rotations(norms: Callable[[Real], Real], dimension: int) -> Array:
    """The integer matrices of finite order, with entries up to 1, that keep the `norms` of the blocks at some k."""

    def equal(a: Real, b: Real) -> Array:
        return (abs(a - b) <= _EQUAL * b.max()).all(axis=-1)

    steps, unit = np.array(list(itertools.product((0, 1, -1), repeat=dimension)))[1:], np.eye(dimension, dtype=int)
    along = norms(_ALONG * np.concatenate([unit, steps]))
    images = (steps[equal(along[dimension:], axis)] for axis in along[:dimension])
    R = np.array([unit, *itertools.product(*images)])
    R = R[(np.linalg.matrix_power(R, 12) == unit).all(axis=(1, 2))]  # the order of a lattice's rotation divides 12
    found = norms(_GENERIC[0, :dimension] @ R)
    return R[equal(found, found[0])]


def _strongest_first(coupling: Real) -> list[tuple[int, int]]:
    """Each row with the earlier one that it is most strongly coupled to, whose phase gives its own most exactly."""
    order, best, parent = [], np.zeros(len(coupling)), np.arange(len(coupling))
    for _ in coupling:
        order.append((a := int(np.argmax(best)), int(parent[a])))
        best[a] = -1
        closer = (best >= 0) & (coupling[a] > np.maximum(best, _EQUAL))
        best[closer], parent[closer] = coupling[a, closer], a
    return order


def _match(X: Complex, Y: Complex, kinds: Array) -> tuple[Array, Complex] | None:
    """Rows and phases with Y[k, a, b] = phases[k, a] X[k, rows[a], rows[b]] phases[k, b]*, found by backtracking."""
    size, strength = len(kinds), abs(Y).min(axis=0)
    order = _strongest_first(np.maximum(strength, strength.T))
    marks = [np.concatenate([x.diagonal(0, 1, 2), abs(x).sum(axis=1), abs(x).sum(axis=2)]).T for x in (X, Y)]
    rows, phases, placed = np.zeros(size, int), np.ones((len(X), size), complex), np.array([a for a, _ in order])

    def choices(n: int) -> list[tuple[int, Complex]]:
        (a, parent), done = order[n], placed[:n]
        free = (kinds == kinds[a]) & (abs(marks[0] - marks[1][a]).max(axis=1) <= size * _EQUAL)
        free[rows[done]] = False
        new = np.flatnonzero(free)
        if parent == a:
            ratio = np.ones((len(X), len(new)), complex)
        elif strength[a, parent] >= strength[parent, a]:
            ratio = Y[:, a, parent, None] * X[:, new, rows[parent]].conj() * phases[:, parent, None]
        else:
            ratio = Y[:, parent, a, None].conj() * X[:, rows[parent], new] * phases[:, parent, None]
        own = np.exp(1j * np.angle(ratio))
        turn = own[:, :, None] * phases[:, None, done].conj()
        across = abs(turn * X[:, new[:, None], rows[done]] - Y[:, a, done][:, None])
        back = abs(turn.conj() * X[:, rows[done], new[:, None]] - Y[:, done, a][:, None])
        fits = np.maximum(across, back).max(axis=(0, 2), initial=0) <= _EQUAL
        return sorted(zip(new[fits], own.T[fits], strict=True), key=lambda choice: choice[0] == a)

    stack = [choices(0)]
    for _ in range(_TRIES * size):
        while stack and not stack[-1]:
            stack.pop()
        if not stack:
            break
        a = placed[len(stack) - 1]
        rows[a], phases[:, a] = stack[-1].pop()
        if len(stack) == size:
            return rows, phases
        stack.append(choices(len(stack)))
    return None


def _renumbering(X: Complex, Y: Complex, kinds: Array, k: Real) -> Renumbering | None:
    """`k` holds the generic points, and then the first of them shifted along each axis."""
    if (found := _match(X, Y, kinds)) is None:
        return None
    rows, phases = found
    offsets = np.rint(np.angle(phases[len(_GENERIC) :] / phases[0]).T / _SHIFT).astype(int)
    renumbering = Renumbering(rows, phases[0] * np.exp(-1j * offsets @ k[0]), offsets)
    return renumbering if abs(renumbering.apply(X, k) - Y).max() <= _EQUAL else None


def symmetries(
    matrices: Callable[[Real], list[Complex]],
    kinds: Sequence[Array],
    dimension: int,
    real: bool,
    allowed: Callable[[Array], bool] = lambda _: True,
) -> list[Symmetry]:
    """Generators of the symmetries of `matrices(k)`, one for each block, with entries of about 1 at most.

    Only rows of equal `kinds` are exchanged. A `real` problem has X(-k) = X(k)*, which then comes first.
    """
    unit, generic = np.eye(dimension, dtype=int), _GENERIC[:, :dimension]
    k = np.concatenate([generic, generic[0] + _SHIFT * unit])
    unmoved = tuple(
        Renumbering(np.arange(len(x)), np.ones(len(x), complex), np.zeros((len(x), dimension), int)) for x in kinds
    )
    found = [Symmetry(-unit, True, unmoved)] if real else []

    def norms(k: Real) -> Real:
        return np.transpose([np.linalg.norm(x, axis=(1, 2)) for x in matrices(k)])

    def with_rotation(rotation: Array) -> Symmetry | None:
        both = [np.split(x, 2) for x in matrices(np.concatenate([k, k @ rotation]))]
        for conjugates in (False,) if real else (False, True):
            each = (_renumbering(X.conj() if conjugates else X, Y, x, k) for (X, Y), x in zip(both, kinds, strict=True))
            if len(blocks := tuple(filter(None, itertools.takewhile(bool, each)))) == len(kinds):
                return Symmetry(rotation, conjugates, blocks)
        return None

    def classes() -> Array:
        return first_equals([moved(x, _PRIME) for x in (unit, *(symmetry.rotation for symmetry in found))])

    first = classes()
    for rotation in filter(allowed, _rotations(norms, dimension)):
        if (first[moved(rotation, _PRIME)] != first).any() and (symmetry := with_rotation(rotation)):
            found.append(symmetry)
            first = classes()
    return found
