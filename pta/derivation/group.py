"""The rotations and swaps of labels that leave H alone at any values, and turn each family into another.

They turn each equation into another, too. That holds for all states, so it does not assume a symmetric solution.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from opalg.core import FREE, Mode, Offset, Word

from .monomials import Monomial
from .numbering import Numbered, Numbering, in_order
from .remembered import remembered

_LARGEST = 96  # operations, as many as the cube has with a spin flip. The generated code runs each equation for each


class Operation(NamedTuple):
    """It takes orbital o at the site r to `orbitals`[o] at `rotation` r."""

    rotation: tuple[Offset, ...]
    orbitals: tuple[int, ...]

    def rotated(self, offset: Offset) -> Offset:
        return tuple([sum([a * b for a, b in zip(row, offset, strict=True)]) for row in self.rotation])

    def after(self, other: Operation) -> Operation:
        columns = map(self.rotated, zip(*other.rotation, strict=True))
        return Operation(tuple(zip(*columns, strict=True)), tuple([self.orbitals[o] for o in other.orbitals]))


class Image(NamedTuple):
    """A family at the origin becomes `sign` times `family` at `site`."""

    family: int
    sign: int
    site: int


class Action:
    """What one operation does to monomials."""

    def __init__(self, operation: Operation, numbering: Numbering) -> None:
        self.operation, self._numbering = operation, numbering
        self._factors: dict[int, int] = {}

    @remembered
    def site(self, site: int) -> int:
        return self._numbering.site(self.operation.rotated(self._numbering.offset(site)))

    def __call__(self, x: Monomial) -> tuple[int, Monomial]:
        known, stride = self._factors, self._numbering.stride
        for factor in x:
            if factor not in known:
                site, own = divmod(factor, stride)
                known[factor] = self.site(site) * stride + 3 * self.operation.orbitals[own // 3] + own % 3
        return in_order([known[factor] for factor in x])

    def terms(self, operator: Numbered) -> Numbered:
        return tuple((y, tensors, c if sign > 0 else -c) for x, tensors, c in operator for sign, y in [self(x)])


def _rotations(steps: Collection[Offset], dimension: int) -> list[tuple[Offset, ...]]:
    """The matrices of 0 and ±1 that keep the second moments of these steps, as any that permutes them must."""
    if not dimension:
        return []
    r = np.array(sorted(steps), float).reshape(-1, dimension)
    moments = r.T @ r if len(r) and np.linalg.matrix_rank(r) == dimension else np.eye(dimension)
    R = np.indices((3,) * dimension**2).reshape(dimension**2, -1).T.reshape(-1, dimension, dimension) - 1
    kept = R[(R @ moments @ R.swapaxes(1, 2) == moments).all(axis=(1, 2))]
    return [tuple(map(tuple, matrix)) for matrix in kept.tolist()]


def _swaps(numbering: Numbering, idle: Collection[int]) -> Iterator[tuple[int, ...]]:
    """What each swap of two spins or two integers makes of the orbitals."""
    constants = sorted({label for mode in numbering.orbitals for label in mode.labels if label.kind < FREE})
    for a, b in itertools.combinations(constants, 2):
        swap = {a: b, b: a}
        modes = (mode.at(tuple([swap.get(x, x) for x in mode.labels])) for mode in numbering.orbitals)
        images = tuple([numbering.places.get(mode, -1) for mode in modes])
        if a.kind == b.kind and -1 not in images and all(images[o] in idle for o in idle):
            yield images


class Group:
    """Without `H` it holds only the identity, which always comes first.

    Each further operation is a generator after an earlier operation, and `products` has the positions of those two.
    """

    def __init__(
        self, numbering: Numbering, families: Sequence[Numbered], H: Numbered = (), idle: Collection[Mode] = ()
    ) -> None:
        """`idle` lists the orbitals that the closure treats as free at some values."""
        self._numbering, self._families, count = numbering, families, numbering.dimension
        self._H = {(numbering.moved(x, -(x[0] // numbering.stride)), tensors): c for x, tensors, c in H if x}
        self._known: dict[frozenset, Image] = {}
        for f, (site, terms) in enumerate(map(numbering.at_home, families)):
            self._known[frozenset(terms)] = Image(f, 1, site)
            self._known[frozenset((x, tensors, -c) for x, tensors, c in terms)] = Image(f, -1, site)
        unit = Operation(tuple(map(tuple, np.eye(count, dtype=int).tolist())), tuple(range(len(numbering.orbitals))))
        self.generators: list[Action] = []
        self.products: list[tuple[int, int]] = []
        operations = [unit]
        for candidate in self._candidates(unit, {numbering.annihilator(mode) // 3 for mode in idle}) if H else ():
            if candidate not in operations and self._is_symmetry(action := Action(candidate, numbering)):
                operations = self._extended(action, unit) or operations
        self.actions = [Action(operation, numbering) for operation in operations]
        self.images = [[self._image(action, family) for family in families] for action in self.actions]

    def _candidates(self, unit: Operation, idle: Collection[int]) -> Iterator[Operation]:
        numbering = self._numbering
        steps = {sign * (factor // numbering.stride) for x, _ in self._H for factor in x for sign in (1, -1)}
        sites = [{factor // numbering.stride for factor in x} for x, _ in self._H if len(x) > 2]
        steps |= {a - b for own in sites for a in own for b in own}
        rotations = _rotations(set(map(numbering.offset, steps)), numbering.dimension)
        yield from (unit._replace(rotation=rotation) for rotation in sorted(rotations, key=_order, reverse=True))
        yield from (unit._replace(orbitals=orbitals) for orbitals in _swaps(numbering, idle))

    def _image(self, action: Action, family: Numbered) -> Image:
        """Its sign is 0 if the family turns into none."""
        site, terms = self._numbering.at_home(action.terms(family))
        f, sign, own = self._known.get(frozenset(terms), Image(0, 0, 0))
        return Image(f, sign, site - own)

    def _is_symmetry(self, action: Action) -> bool:
        for (x, tensors), c in self._H.items():
            ((y, _, image),) = self._numbering.at_home(action.terms(((x, tensors, c),)))[1]
            if self._H.get((y, tensors)) != image:
                return False
        return all(self._image(action, family).sign for family in self._families)

    def _extended(self, action: Action, unit: Operation) -> list[Operation] | None:
        """Take one more generator and return all operations, unless they become too many."""
        generators, operations, products = [*self.generators, action], [unit], []
        for parent, operation in enumerate(operations):
            for n, generator in enumerate(generators):
                if (new := generator.operation.after(operation)) not in operations:
                    operations.append(new)
                    products.append((n, parent))
            if len(operations) > _LARGEST:
                return None
        self.generators, self.products = generators, products
        return operations

    def pairs(self, pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
        """The first of each set of these pairs of families that turn into each other."""
        seen, first = set[tuple[int, int]](), []
        for f, g in pairs:
            if (f, g) not in seen:
                first.append((f, g))
                seen.update((images[f].family, images[g].family) for images in self.images)
        return first

    def words(self, x: Monomial) -> list[Word]:
        """The averages that <x> turns into, as they would be stored."""
        return [self._numbering.standard(action(x)[1]).word for action in self.actions]

    def sites(self, f: int, g: int, sites: Collection[int]) -> set[int]:
        """The lowest of each set of these distances between two families that turn into each other."""
        both = zip(self.actions, self.images, strict=True)
        own = [(action, x[f].site - x[g].site) for action, x in both if (x[f].family, x[g].family) == (f, g)]
        return {min(action.site(site) + shift for action, shift in own) for site in sites}


def _order(rotation: tuple[Offset, ...]) -> int:
    """Rotations of a high order come first, so that few generators give all."""
    return next(n for n in range(1, 7) if (np.linalg.matrix_power(rotation, n) == np.eye(len(rotation))).all())
