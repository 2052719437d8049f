"""The overlaps of A, [A, H] and [[A, H], H] in a product state, from which the memory function follows."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from opalg import Expression, Sum, bosons
from opalg.core import Mode, Word, dimension, to_label
from opalg.numeric import Sizes, Values, written_out

from ..arrays import Array, Real
from .monomials import ANNIHILATOR, CREATOR, NUMBER, Monomial, product, reach
from .numbering import Numbering, site_offset
from .record import Record
from .translation import without_site

_ROUND_OFF = 1e-14  # relative to the largest coefficient


class Table(NamedTuple):
    """`overlaps[r]` is the matrix between operators whose sites differ by `offsets[r]`, row less column."""

    offsets: Array
    overlaps: Array


def _numbered_sites(operator: Expression) -> Expression:
    """Each mode gets its site's number as a last label. In a finite system that is 0."""

    def numbered(mode: Mode) -> Mode:
        site = Numbering.site(step for label in mode.labels for step in label.offset)
        labels = [to_label(0) if dimension(label.over) else label for label in mode.labels]
        return mode.at((*labels, to_label(0)._replace(key=site)))

    return operator.with_terms(lambda term: term.with_modes(numbered))


def _orbital(mode: Mode) -> Mode:
    return mode.at(mode.labels[:-1])


class Moments:
    """A theory's H and basis at given values, written out on numbered modes. `orbitals` lists those of one site."""

    def __init__(self, record: Record, H: Expression, values: Values, sizes: Sizes) -> None:
        from scipy.sparse import csc_array

        self._dimension, counts = record.dimension, [family.size(sizes) for family in record.families]
        sizes = sizes | {over: 1 for family in record.families for over in family.ranges if dimension(over)}
        starts = [0, *itertools.accumulate(counts)]
        self._rows = [np.concatenate([np.arange(starts[f], starts[f + 1]) for f in block]) for block in record.blocks]
        terms = written_out(_numbered_sites(H), values, sizes, ())
        operators = [x for family in record.families for x in self._members(family.operator, values, sizes)]
        words = itertools.chain(terms, *operators)
        self.orbitals = sorted({_orbital(mode) for word in words for mode in word.modes})
        self._places = {mode: n for n, mode in enumerate(self.orbitals)}
        self._expansions = self._along_order(record, _numbered_sites(H), values, sizes)
        H_terms, members = self._numbered(terms), list(map(self._numbered, operators))
        first = {x: n for n, x in enumerate(sorted({x for member in members for x in member}))}
        self._reach = tables = reach(tuple(H_terms), tuple(first), len(self.orbitals))
        new, old, term, count = tables.steps
        L = csc_array((count * np.array([*H_terms.values(), 0.0])[term], (new, old)), (tables.size,) * 2)
        numbers, *place = zip(*((c, first[x], n) for n, own in enumerate(members) for x, c in own.items()), strict=True)
        A = csc_array((numbers, place), (tables.size, len(members)))
        self._powers = [A, L @ A, L @ (L @ A)]
        singles = np.repeat([family.single for family in record.families], counts)
        self._singles = [self._projections([members[n] for n in rows[singles[rows]]]) for rows in self._rows]

    @staticmethod
    def _members(operator: Expression, values: Values, sizes: Sizes) -> list[dict[Word, complex]]:
        """One for each value of the free indices. A boson carries those through the sum, so that one sum serves."""
        axes = without_site(operator.free_indices)
        members: dict[tuple, dict[Word, complex]] = {x: {} for x in np.ndindex(*(sizes[i.over] for i in axes))}
        marked = Sum(bosons("member")[(0, *axes)] * _numbered_sites(operator), *axes)
        for word, number in written_out(marked, values, sizes, ()).items():
            (mark,) = (mode for mode in word.modes if not mode.species.odd)
            own = Word(word.creators, tuple(mode for mode in word.annihilators if mode != mark))
            members[tuple(label.key for label in mark.labels[1:])][own] = number
        return list(members.values())

    def _place(self, mode: Mode, creates: bool) -> int:
        """Among the annihilator and the creator of each orbital."""
        return 2 * self._places[_orbital(mode)] + creates

    def _along_order(self, record: Record, H: Expression, values: Values, sizes: Sizes) -> list[dict[int, complex]]:
        """Each operator of a site, in the modes in which the ordering field is diagonal.

        A product state in those can hold the order, so that its direction, or its being a pairing, does not matter.
        """
        from scipy.sparse.csgraph import connected_components

        motion = np.zeros((2 * len(self.orbitals),) * 2, complex)
        for strength in (1, -1) if record.field else ():
            for word, number in written_out(H, values | {str(record.field): strength}, sizes, ()).items():
                if word.degree == 2 and len({mode.labels[-1] for mode in word.modes}) == 1:
                    a, b = itertools.starmap(self._place, word.operators())
                    motion[[a ^ 1, b ^ 1], [b, a]] += strength * number * np.array([1, -1])
        motion = motion if motion.imag.any() else motion.real
        expansions: list[dict[int, complex]] = [{place: 1} for place in range(len(motion))]
        _, groups = connected_components(abs(motion) > _ROUND_OFF * abs(motion).max(), directed=False)
        for own in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            # The adjoints form a group of their own. One that holds both has no such modes.
            if len(own) > 1 and own[0] % 2 == 0 and own[0] + 1 not in own:
                for place, row in zip(own, np.linalg.eigh(motion[np.ix_(own, own)])[1], strict=True):
                    expansions[place] = dict(zip(own.tolist(), row.tolist(), strict=True))
                    expansions[place ^ 1] = dict(zip((own ^ 1).tolist(), row.conj().tolist(), strict=True))
        return expansions

    def _factors(self, mode: Mode, creates: bool) -> list[tuple[int, complex]]:
        first, expansion = mode.labels[-1].key * len(self.orbitals), self._expansions[self._place(mode, creates)]
        return [(3 * (first + x // 2) + (CREATOR if x % 2 else ANNIHILATOR), c) for x, c in expansion.items()]

    def _numbered(self, words: Mapping[Word, complex]) -> dict[Monomial, complex]:
        total: dict[Monomial, complex] = defaultdict(float)
        for word, number in ((word, number) for word, number in words.items() if number):
            for chosen in itertools.product(*itertools.starmap(self._factors, word.operators())):
                for sign, x in product((), [factor for factor, _ in chosen]):
                    total[x] += sign * number * math.prod(c for _, c in chosen)
        least = _ROUND_OFF * max(map(abs, total.values()), default=0)
        return {x: number for x, number in total.items() if x and abs(number) > least}

    def _projections(self, singles: list[dict[Monomial, complex]]) -> tuple[Array, Array]:
        """The overlaps of the single operators, and each annihilator and each creator as a column in them."""
        count = len(self.orbitals)
        u = np.zeros((2 * count, len(singles)), complex)
        for n, single in enumerate(singles):
            for (factor,), number in single.items():
                u[factor % 3 * count + factor // 3 % count, n] += number
        return u.conj().T @ u, np.linalg.pinv(u)

    def occupations(self, pairs: list[Array]) -> Real:
        """<n> of each orbital, from <a† b> between the single operators of each block. Unseen ones are half filled."""
        excess, seen = np.zeros((2, 2 * len(self.orbitals)))
        for (overlaps, x), found in zip(self._singles, pairs, strict=True):
            excess += (x.conj() * ((found - overlaps / 2) @ x)).sum(axis=0).real
            seen += (x.conj() * (overlaps @ x)).sum(axis=0).real
        return 0.5 + np.subtract(*excess.reshape(2, -1)) / np.maximum(seen.reshape(2, -1).sum(axis=0), 1)

    def _norms(self, n: Real) -> Real:
        """<{X†, X}> of each shape. In a product state different ones are orthogonal."""
        table = np.empty((2, len(n), 3))
        table[..., ANNIHILATOR], table[..., CREATOR], table[..., NUMBER] = [n, 1 - n], [1 - n, n], n * (1 - n)
        return np.sum([np.append(side, 1.0)[self._reach.shapes].prod(axis=0) for side in table], axis=0)

    def tables(self, n: Real) -> list[Table]:
        """For each block, the overlaps between its A, [A, H] and [[A, H], H], at the occupations `n`."""
        from scipy.sparse import csc_array, hstack

        (shape, anchor, monomial), sites = self._reach.parts, np.array(self._reach.anchors)
        weights = np.append(n, 1.0)[self._reach.dropped].prod(axis=0) * np.sqrt(self._norms(n))[shape]
        parts = csc_array((weights, (np.arange(len(shape)), monomial)), (len(shape), self._reach.size))
        tables = []
        for rows in self._rows:
            X, size = (parts @ hstack([power[:, rows] for power in self._powers])).tocoo(), 3 * len(rows)
            Z = csc_array((X.data, (shape[X.row], anchor[X.row] * size + X.col)), (len(shape), len(sites) * size))
            gram = (Z.conj().T @ Z).tocoo()
            steps, r = np.unique(sites[gram.col // size] - sites[gram.row // size], return_inverse=True)
            overlaps = np.zeros((max(len(steps), 1), size, size), gram.dtype)
            np.add.at(overlaps, (r, gram.row % size, gram.col % size), gram.data)
            offsets = [site_offset(step, self._dimension) for step in steps.tolist()]
            tables.append(Table(np.array(offsets, int).reshape(len(steps), self._dimension), overlaps))
        return tables
