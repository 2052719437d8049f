"""All eigenstates of a small H, block by block, and thermal sums over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import entr

from opalg import InputError
from opalg.core import TEXT, Mode, Word
from opalg.numeric import FockSpace, check_memory, modes_of
from opalg.species import BOSON

from .arrays import Array, Complex, Real
from .results.green import lifted
from .solving.linear import dagger, eigh

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Words = Mapping[Word, complex]  # an operator with every sum written out and every value put in
Pair = tuple[int, int]  # of blocks
_NO_WEIGHT = 1e-12  # poles with less in all are round-off, or lie between states that are never occupied


class Eigenstates:
    def __init__(self, H: Words, T: float, max_memory: float, cutoff: int | None) -> None:
        from scipy.sparse.csgraph import connected_components

        self.modes = modes_of(H)
        what, fix = f"Exact diagonalisation of {len(self.modes)} modes", "Use fewer modes"
        if bosons := [mode for mode in self.modes if mode.species is BOSON]:
            fix += " or a lower cutoff"
        self._space = FockSpace(self.modes, cutoff)
        check_memory((400 + 24 * len(H)) * self._space.dimension, max_memory, what, fix)
        matrix = self._space.matrix(H)
        matrix.eliminate_zeros()
        # States that H never connects differ in a conserved quantity, whichever that is.
        _, self._block_of = connected_components(abs(matrix), directed=False)
        self.counts = counts = np.bincount(self._block_of).astype(float)
        check_memory(matrix.dtype.itemsize * (2 * counts @ counts + 4 * counts.max() ** 2), max_memory, what, fix)
        self._states = np.split(np.argsort(self._block_of, kind="stable"), np.cumsum(counts[:-1]).astype(int))
        self._energies, self._vectors = zip(*(eigh(matrix[x][:, x].toarray()) for x in self._states), strict=True)
        lowest = min(energies[0] for energies in self._energies)
        weights = [np.exp((lowest - energies) / T) for energies in self._energies]
        total = sum(w.sum() for w in weights)
        self._weights = [w / total for w in weights]
        self._shares = {boson: self._near_cutoff(H, boson, cutoff) for boson in bosons}
        self.free_energy, self.entropy = lowest - T * np.log(total), sum(entr(w).sum() for w in self._weights)

    def _near_cutoff(self, H: Words, boson: Mode, cutoff: int | None) -> list[Real]:
        """For each eigenstate, its share in the levels from which a term of H would lead past the cutoff.

        The highest level alone may be empty by a symmetry, as every odd one is in a squeezed vacuum.
        """
        rise = max([1, *(x.creators.count(boson) - x.annihilators.count(boson) for x in H if H[x])])
        position, first = self._space.positions[boson], boson.species.levels(cutoff) - rise
        high = (self._space.level_of(states, position) >= first for states in self._states)
        return [(abs(vectors[rows]) ** 2).sum(axis=0) for vectors, rows in zip(self._vectors, high, strict=True)]

    def state_at_cutoff(self) -> dict[Mode, float]:
        """The thermal weight of each boson's highest levels."""
        return {boson: sum(map(np.dot, shares, self._weights)) for boson, shares in self._shares.items()}

    def poles_at_cutoff(self, table: dict[Pair, Array]) -> dict[Mode, float]:
        """The same for the states between which the poles from `lehmann` lie. An empty level can hide a polaron."""
        whole = max(sum(abs(x).sum() for x in table.values()), _NO_WEIGHT) if self._shares else 1
        return {
            boson: sum(abs(x) @ np.maximum.outer(shares[m], shares[n]).ravel() for (m, n), x in table.items()) / whole
            for boson, shares in self._shares.items()
        }

    def _blocks(self, operator: Words) -> dict[Pair, csr_array]:
        """The nonzero blocks of an operator, in the occupation basis."""
        for mode in modes_of(operator):
            if mode not in self._space.positions:
                raise InputError(f"{TEXT.mode(mode, False)} is not a mode of H. Check its name and labels.")
        matrix = self._space.matrix(operator)
        rows, columns = matrix.nonzero()
        pairs = set(zip(self._block_of[rows].tolist(), self._block_of[columns].tolist(), strict=True))
        return {(m, n): matrix[self._states[m]][:, self._states[n]] for m, n in sorted(pairs)}

    def _elements(self, block: csr_array, m: int, n: int) -> Array:
        return (dagger(self._vectors[m]) @ (block @ self._vectors[n])).ravel()

    def _gaps(self, m: int, n: int) -> Real:
        return (self._energies[n] - self._energies[m][:, None]).ravel()

    def _thermal(self, m: int, n: int, sign: int = 1) -> Real:
        return (self._weights[m][:, None] + sign * self._weights[n]).ravel()

    def average(self, operator: Words) -> complex:
        diagonal = ((m, block) for (m, n), block in self._blocks(operator).items() if m == n)
        vectors, weights = self._vectors, self._weights
        return sum(((vectors[m].conj() * (x @ vectors[m])).sum(axis=0) @ weights[m] for m, x in diagonal), 0.0)

    def lehmann(self, A: Words, B: Words, sign: int = 1) -> dict[Pair, Array]:
        """(w_m + sign w_n) <m|A|n> <n|B†|m> for each pair of blocks."""
        left, weights = self._blocks(A), {}
        right = left if A == B else self._blocks(B)
        for pair in left.keys() & right.keys():
            a = self._elements(left[pair], *pair)
            product = abs(a) ** 2 if A == B else a * self._elements(right[pair], *pair).conj()
            weights[pair] = self._thermal(*pair, sign) * product
        return weights

    def poles(self, tables: Sequence[dict[Pair, Array]]) -> tuple[Real, Array]:
        """The energies E_n - E_m, and a row of weights for each table from `lehmann`."""
        pairs = sorted({pair for table in tables for pair in table})
        gaps = [self._gaps(*pair) for pair in pairs]
        rows = [[table.get(pair, 0 * gap) for pair, gap in zip(pairs, gaps, strict=True)] for table in tables]
        return np.concatenate([[], *gaps]), np.array([np.concatenate([[], *row]) for row in rows])

    def green_matrix(self, operators: Sequence[Words], z: Complex) -> Complex:
        """<<A_i; A_j†>> between all of these operators, of the shape (len(z), n, n)."""
        blocks, G = list(map(self._blocks, operators)), np.zeros((len(z), len(operators), len(operators)), complex)
        for pair in {pair for table in blocks for pair in table}:
            own = [i for i, table in enumerate(blocks) if pair in table]
            a = np.array([self._elements(blocks[i][pair], *pair) for i in own])
            thermal, gaps = self._thermal(*pair), self._gaps(*pair)
            for matrix, x in zip(G, lifted(z), strict=True):
                matrix[np.ix_(own, own)] += a * (thermal / (x - gaps)) @ dagger(a)
        return G
