"""Exact diagonalisation of small systems, block by block."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from opalg import Expression, InputError, anticommutator
from opalg.core import TEXT, Mode, Word, relabel, to_label
from opalg.numeric import Cluster, Given, Parameters, Values, check_memory, count_modes, range_labels, written_out
from opalg.species import BOSON

from .arrays import Array, Complex, Real
from .checks import Operator, bind, check_hamiltonian, check_number, check_temperature, holds_odd
from .derivation.modes import Modes
from .eigenstates import Eigenstates, Pair, Words
from .errors import AccuracyWarning, warn
from .files import PathLike
from .io.archive import write_archive
from .results.derivative import Change
from .results.green import away_from_axis, one_body_matrix, sum_poles
from .results.result import Discrete, Parameter
from .results.uncertainty import Measured, Thermodynamics
from .solving.linear import dagger

Value = TypeVar("Value")

_DEGENERATE = 1e-9  # a gap below this, in units of T, is round-off
_AT_CUTOFF = 1e-6  # the weight allowed in a boson's highest levels. <b† b> is off by about that times the cutoff


def exact(
    H: Expression,
    values: Given,
    T: float,
    *,
    sizes: Mapping[str, int] | None = None,
    cutoff: int | None = None,
    max_memory: float = 8e9,
) -> ExactSolution:
    """The thermal state exp(-H / T) / Z, by diagonalising H in full. H may mix fermions, spins and bosons.

    `values` and `sizes` are as in `Theory.solve`. On a lattice, `sizes={"sites": (3, 2)}` gives the shape of a
    periodic cluster, and a free site index is one axis over all its sites. A boson holds up to `cutoff` quanta, and
    there is a warning if its highest levels have a weight above 1e-6. H is split into the blocks of whatever it
    conserves, so about 14 fermion modes or nine spins 1 are practical. `max_memory` is in bytes.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> state = exact(c[0].dag() * c[1] + c[1].dag() * c[0], {}, T=0.5)
    >>> print(state.average(c[0].dag() * c[1]).round(6), state.green(c[0], 2).round(6))
    -0.380797 (0.666667+0j)
    """
    H, T = Expression.of(H), check_temperature(T)
    cutoff = None if cutoff is None else check_number("cutoff", cutoff, whole=True)
    return ExactSolution(H, values, T, {} if sizes is None else sizes, max_memory, cutoff)


def _bracket(A: Expression, B: Expression) -> int:
    """The sign in A B† ± B† A: the anticommutator for odd operators, and the commutator for even ones."""
    return 1 if holds_odd(A) or holds_odd(B) else -1


class ExactSolution(Discrete):
    """All eigenstates of H with their thermal weights, and the methods of a `Result`. `exact` makes one.

    Its `susceptibility` is the Lehmann sum, in which degenerate states add nothing, also at z = 0. For even
    operators, such as spins and bosons, `green` and `poles` take the commutator, so that `green` is `-susceptibility`.
    """

    _any_species = True

    def __init__(
        self,
        H: Expression,
        values: Given,
        T: float,
        sizes: Mapping[str, int],
        max_memory: float,
        cutoff: int | None = None,
    ) -> None:
        self._cutoff = cutoff if any(mode.species is BOSON for mode in H.modes()) else None
        self.T, self.warnings, self._max_memory, self._typed, self._given_sizes = T, [], max_memory, H, sizes
        hermitian, self._cluster = check_hamiltonian(H), Cluster([H], sizes)
        check_memory(400 << min(self._cluster.count, 1000), max_memory, "Exact diagonalisation", "Use fewer sites")
        self._H, self._parameters = self._cluster.wrap(hermitian), Parameters([self._cluster.wrap(H)])
        self._values, self._sizes = bind(self._parameters, values, self._cluster.sizes)
        modes = count_modes(self._H, self._sizes)
        check_memory(400 << min(modes, 1000), max_memory, "Exact diagonalisation", "Use fewer modes")
        self._modes, self._states = Modes([self._H]), Eigenstates(self._words(self._H), T, max_memory, cutoff)
        self._check_cutoff(self._states.state_at_cutoff(), "the state")

    def _check_cutoff(self, weights: Mapping[Mode, float], what: str) -> None:
        """One warning is enough: a state that is doubtful has doubtful spectra."""
        if max(weights.values(), default=0) > _AT_CUTOFF and not self.warnings:
            boson = max(weights, key=weights.__getitem__)
            self.warnings.append(
                f"The cutoff {self._cutoff} is too low for {what}: the highest levels of the boson "
                f"{TEXT.mode(boson, False)} hold a weight of {weights[boson]:.1e}. Raise it. If the weight stays, H "
                "may have no lowest state."
            )
            warn(self.warnings[-1])

    def _lehmann(self, A: Words, B: Words, sign: int) -> dict[Pair, Array]:
        table = self._states.lehmann(A, B, sign)
        self._check_cutoff(self._states.poles_at_cutoff(table), "this spectrum")
        return table

    def __repr__(self) -> str:
        return f"ExactSolution(T={self.T:g}, {len(self._states.modes)} modes, {len(self._states.counts)} blocks)"

    def save(self, path: PathLike) -> None:
        """The file holds H, the values and T, so loading diagonalises again."""
        record = {"H": self._typed, "values": self._values, "T": self.T, "sizes": dict(self._given_sizes)}
        write_archive(path, {"exact": record | ({"cutoff": self._cutoff} if self._cutoff else {})}, {})

    def _thermodynamics(self) -> Thermodynamics:
        """Those of the whole cluster, as `average(H)` is. Only a boson's cutoff leaves an error."""
        lost = sum(self._states.state_at_cutoff().values())
        parts = (self._states.free_energy, self.T * lost), (self._states.entropy, lost - xlogy(lost, lost))
        return Thermodynamics(*(Measured.of(x, error, "the sum over all states") for x, error in parts))

    def _words(self, operator: Expression) -> Words:
        return written_out(operator, *Parameters([operator]).bind(self._values, self._sizes), ())

    def _over(self, operators: list[Expression], compute: Callable[..., Value]) -> tuple[list[Value], tuple[int, ...]]:
        """`compute` of the operators at each value of the free indices, and the shape of those."""
        free = sorted({index for operator in operators for index in operator.free_indices})
        axes, spins = list(map(self._cluster.index, free)), self._parameters.spin_ranges
        operands = [self._modes.operand(self._cluster.wrap(operator), self._sizes, spins) for operator in operators]
        operators = [operand.operator for operand in operands]
        written = {over: labels for operand in operands for over, labels in operand.ranges.items()}
        known = {over: len(labels) for over, labels in written.items()} | self._sizes
        sizes = Parameters(operators).bind(self._values, known)[1]
        choices = [written.get(index.over) or range_labels(index.over, sizes, ()) for index in axes]
        points = (dict(zip(map(to_label, axes), labels, strict=True)) for labels in itertools.product(*choices))
        found = [compute(*(self._words(relabel(x, point)) for x in operators)) for point in points]
        return found, tuple(map(len, choices))

    def _average(self, operator: Expression) -> Array:
        if any(term.averages for term in operator.term_map):
            raise InputError("The operator holds an average. Ask for each average on its own, and combine the numbers.")
        array = np.reshape(*self._over([operator], self._states.average))
        return (array.real if operator.is_hermitian() else array)[()]

    def _poles(self, A: Expression, B: Expression, k: Real | None) -> tuple[Real, Array]:
        needed = 64 * len(self._over([A, B], lambda *_: None)[0]) * (self._states.counts**2).sum()
        check_memory(needed, self._max_memory, "This table of weights", "Fix one of the indices")
        sign = _bracket(A, B)
        tables, shape = self._over([A, B], lambda a, b: self._lehmann(a, b, sign))
        energies, weights = self._states.poles(tables)
        order = np.argsort(energies, kind="stable")
        order = order[self._counted(energies[order], sign)]
        return energies[order], weights[:, order].reshape(*shape, len(order))

    def _counted(self, energies: Real, sign: int) -> Array:
        """Under the commutator, degenerate states have no weight."""
        return (sign > 0) | (abs(energies) > _DEGENERATE * self.T)

    def _summed(self, A: Expression, B: Expression, z: Complex, sign: int) -> Complex:
        def one(a: Words, b: Words) -> Complex:
            energies, weights = self._states.poles([self._lehmann(a, b, sign)])
            return sum_poles(energies, weights * self._counted(energies, sign), z)

        found, shape = self._over([A, B], one)
        return np.reshape(found, shape + z.shape)[()]

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        return self._summed(A, B, away_from_axis(z, broadening), _bracket(A, B))

    def _susceptibility(
        self, A: Expression, B: Expression, z: Complex, basis: Iterable[Operator] | None, k: Real | None
    ) -> Complex:
        if basis is not None:
            raise InputError("The exact susceptibility needs no basis. Leave it out.")
        return -self._summed(A, B, z, -1)

    def _self_energy(
        self, singles: Sequence[Expression], z: Complex, k: Real | None, broadening: float | None
    ) -> Complex:
        fermions = [mode for mode in self._states.modes if mode.species.odd]
        nambu = [Word.single(mode, creates) for creates in (False, True) for mode in fermions]
        adjoints = [Expression.of(word).dag() for word in nambu]
        rows = np.array([[self.average(anticommutator(x, y)) for y in adjoints] for x in singles])
        for words in map(self._words, map(self._cluster.wrap, singles)) if self._cutoff else ():
            self._lehmann(words, words, 1)  # for its warning
        flat = away_from_axis(z, broadening).ravel()
        inverse = np.linalg.inv(self._states.green_matrix([{word: 1} for word in nambu], flat))
        level = rows @ (flat[:, None, None] * np.eye(len(nambu)) - inverse) @ dagger(rows)
        sigma = np.moveaxis(level - one_body_matrix(self.average, self._H, singles), 0, -1)
        return sigma.reshape(sigma.shape[:2] + z.shape)

    def _derivative(self, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
        own = self._parameters.kinds | Parameters([operator]).kinds
        change = Change.of(parameter, along, own, self._values)

        def at(values: Values, T: float) -> Array:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The value of .* has no effect")  # the operator may need it
                warnings.filterwarnings("ignore", "The cutoff", AccuracyWarning)  # this state has said so
                moved = ExactSolution(self._typed, values, T, self._given_sizes, self._max_memory, self._cutoff)
                return moved.average(operator)

        step = change.step(self.T)
        return np.subtract(*(at(*change.applied(self._values, self.T, x)) for x in (step, -step))) / (2 * step)
