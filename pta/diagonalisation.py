"""Exact diagonalisation of small systems, block by block."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from opalg import Expression, InputError
from opalg.core import TEXT, relabel, to_label
from opalg.numeric import Cluster, FockSpace, Parameters, check_memory, count_modes, modes_of, range_labels, written_out

from .checks import bind, check_even, check_fermions, check_hamiltonian, check_odd, check_temperature
from .derivation.families import Indices
from .derivation.modes import Modes
from .results.green import sum_poles
from .solving.linear import eigh

_DEGENERATE = 1e-9  # a gap below this, in units of T, is round-off


def exact(
    H: Any, values: Mapping[Any, Any], T: float, *, sizes: Mapping[str, int] | None = None, max_memory: float = 8e9
) -> ExactSolution:
    """The thermal state exp(-H / T) / Z, with the same `average`, `green` and `poles` as a theory's solution.

    `values` and `sizes` are as in `Theory.solve`. On a lattice, `sizes={"sites": (3, 2)}` gives the shape of a
    periodic cluster, and a free site index is one axis over all its sites. About 14 modes are practical. `max_memory`
    is in bytes.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> state = exact(c[0].dag() * c[1] + c[1].dag() * c[0], {}, T=0.5)
    >>> print(state.average(c[0].dag() * c[1]).round(6), state.green(c[0], 2).round(6))
    -0.380797 (0.666667+0j)
    """
    H, T = check_fermions(H, "H"), check_temperature(T)
    hermitian, cluster = check_hamiltonian(H), Cluster([H], {} if sizes is None else sizes)
    check_memory(400 << min(cluster.count, 1000), max_memory, "Exact diagonalisation", "Use fewer sites")
    hermitian, H = cluster.wrap(hermitian), cluster.wrap(H)
    return ExactSolution(hermitian, H, cluster, *bind(Parameters([H]), values, cluster.sizes), T, max_memory)


class ExactSolution:
    """All eigenstates of H, with their thermal weights at temperature `T`. `exact` makes one."""

    def __init__(
        self, H: Expression, typed: Expression, cluster: Cluster, values: dict, sizes: dict, T: float, max_memory: float
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        self.T, self._values, self._sizes, self._max_memory = T, values, sizes, max_memory
        self._cluster = cluster
        self._modes, self._spin_ranges = Modes([H]), Parameters([typed]).spin_ranges
        fix = "Use fewer modes"
        check_memory(400 << min(count_modes(H, sizes), 1000), max_memory, "Exact diagonalisation", fix)
        words = self._words(H)
        modes = modes_of(words)
        what = f"Exact diagonalisation of {len(modes)} modes"
        check_memory((400 + 24 * len(words)) << min(len(modes), 1000), max_memory, what, fix)
        self._space = FockSpace(modes)
        matrix = self._space.matrix(words)
        matrix.eliminate_zeros()
        # States that H never connects differ in a conserved quantity, whichever that is.
        _, self._block_of = connected_components(abs(matrix), directed=False)
        counts = np.bincount(self._block_of).astype(float)
        check_memory(matrix.dtype.itemsize * (2 * counts @ counts + 4 * counts.max() ** 2), max_memory, what, fix)
        self._states = np.split(np.argsort(self._block_of, kind="stable"), np.cumsum(counts[:-1]).astype(int))
        solved = [eigh(matrix[states][:, states].toarray()) for states in self._states]
        self._energies, self._vectors = [x[0] for x in solved], [x[1] for x in solved]
        lowest = min(energies[0] for energies in self._energies)
        weights = [np.exp((lowest - energies) / T) for energies in self._energies]
        total = sum(w.sum() for w in weights)
        self._weights = [w / total for w in weights]

    def __repr__(self) -> str:
        return f"ExactSolution(T={self.T:g}, {len(self._space.positions)} modes, {len(self._states)} blocks)"

    def _words(self, operator: Expression) -> dict:
        return written_out(operator, *Parameters([operator]).bind(self._values, self._sizes), ())

    def _blocks(self, operator: Expression) -> dict[tuple[int, int], Any]:
        """The nonzero blocks of an operator, in the occupation basis."""
        words = self._words(operator)
        for mode in modes_of(words):
            if mode not in self._space.positions:
                raise InputError(f"{TEXT.mode(mode, False)} is not a mode of H. Check its name and labels.")
        matrix = self._space.matrix(words)
        rows, columns = matrix.nonzero()
        pairs = set(zip(self._block_of[rows].tolist(), self._block_of[columns].tolist(), strict=True))
        return {(m, n): matrix[self._states[m]][:, self._states[n]] for m, n in sorted(pairs)}

    def _over(self, operators: list[Expression], compute: Callable[..., Any]) -> tuple[list[Any], tuple[int, ...]]:
        """`compute` at each value of the free indices, and their shape."""
        free = sorted({index for operator in operators for index in operator.free_indices})
        axes: Indices = tuple(map(self._cluster.index, free))
        operators = list(map(self._cluster.wrap, operators))
        operands = [self._modes.operand(operator, self._sizes, self._spin_ranges) for operator in operators]
        operators = [operand.operator for operand in operands]
        written = {over: labels for operand in operands for over, labels in operand.ranges.items()}
        known = {over: len(labels) for over, labels in written.items()} | self._sizes
        sizes = Parameters(operators).bind(self._values, known)[1]
        choices = [written.get(index.over) or range_labels(index.over, sizes, ()) for index in axes]
        points = (dict(zip(map(to_label, axes), labels, strict=True)) for labels in itertools.product(*choices))
        return [compute(*(relabel(x, point) for x in operators)) for point in points], tuple(map(len, choices))

    def _average(self, operator: Expression) -> Any:
        total = 0.0
        for (m, n), block in self._blocks(operator).items():
            if m == n:
                total += (self._vectors[m].conj() * (block @ self._vectors[m])).sum(axis=0) @ self._weights[m]
        return total

    def average(self, operator: Any) -> Any:
        """<operator>: a number, or an array with one axis for each free index, sorted by name."""
        operator = check_fermions(operator, "The operator")
        if any(term.averages for term in operator.term_map):
            raise InputError("The operator holds an average. Ask for each average on its own, and combine the numbers.")
        results, shape = self._over([operator], self._average)
        array = np.reshape(results, shape)
        return (array.real if operator.is_hermitian() else array)[()]

    def _lehmann(self, A: Expression, B: Expression, sign: int = 1) -> dict[tuple[int, int], Any]:
        """(w_m + sign w_n) <m|A|n> <n|B†|m> for each pair of blocks."""
        left, weights = self._blocks(A), {}
        right = left if A == B else self._blocks(B)
        for m, n in left.keys() & right.keys():
            a = self._vectors[m].conj().T @ (left[m, n] @ self._vectors[n])
            b = a if A == B else self._vectors[m].conj().T @ (right[m, n] @ self._vectors[n])
            product = abs(a) ** 2 if A == B else a * b.conj()
            weights[m, n] = ((self._weights[m][:, None] + sign * self._weights[n]) * product).ravel()
        return weights

    def _poles(self, tables: list[dict[tuple[int, int], Any]]) -> tuple[Any, Any]:
        pairs = sorted({pair for table in tables for pair in table})
        gaps = [(self._energies[n] - self._energies[m][:, None]).ravel() for m, n in pairs]
        rows = [[table.get(pair, 0 * gap) for pair, gap in zip(pairs, gaps, strict=True)] for table in tables]
        return np.concatenate([[], *gaps]), np.array([np.concatenate([[], *row]) for row in rows])

    def _pair(self, A: Any, other: Any) -> list[Expression]:
        return [check_odd(A, "The operator"), check_odd(A if other is None else other, "The other operator")]

    def poles(self, A: Any, other: Any = None) -> tuple[Any, Any]:
        """Ascending energies E_n - E_m and the weights of <<A; B†>>, with axes as in `Solution.poles`."""
        operators = self._pair(A, other)
        count = len(self._over(operators, lambda *_: None)[0])
        needed = 64 * count * sum(len(states) ** 2 for states in self._states)
        check_memory(needed, self._max_memory, "This table of weights", "Fix one of the indices")
        tables, shape = self._over(operators, self._lehmann)
        energies, weights = self._poles(tables)
        order = np.argsort(energies, kind="stable")
        return energies[order], weights[:, order].reshape(*shape, len(order))

    def green(self, A: Any, z: Any, other: Any = None) -> Any:
        """<<A; B†>> at complex frequencies z, where B is `other`, or else A, with axes as in `Solution.green`."""
        results, shape = self._over(
            self._pair(A, other), lambda a, b: sum_poles(*self._poles([self._lehmann(a, b)]), z)
        )
        return np.reshape(results, shape + np.shape(z))[()]

    def susceptibility(self, A: Any, z: Any, other: Any = None) -> Any:
        """χ(z) = -<<A; B†>> = Σ_mn (w_m - w_n) <m|A|n> <n|B†|m> / (E_n - E_m - z), for even operators.

        B is `other`, or else A, and the axes are those of `green`. Degenerate states add nothing, also at z = 0.
        """

        def one(a: Expression, b: Expression) -> Any:
            energies, weights = self._poles([self._lehmann(a, b, -1)])
            return -sum_poles(energies, weights * (abs(energies) > _DEGENERATE * self.T), z)

        pair = [check_even(A, "The operator"), check_even(A if other is None else other, "The other operator")]
        results, shape = self._over(pair, one)
        return np.reshape(results, shape + np.shape(z))[()]
