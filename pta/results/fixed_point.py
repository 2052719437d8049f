"""A solved state together with its derivation, from which any average or amplitude follows."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opalg import Expression, InputError, average, commutator
from opalg.core import Offset
from opalg.numeric import Parameters, Sizes, Values, check_digits, check_memory

from ..arrays import Array, Averages, Complex, Real
from ..derivation.derivation import Derivation
from ..derivation.families import Family, Indices
from ..derivation.modes import Operand
from ..derivation.translation import by_offset, site_in, without_site
from ..errors import ConvergenceError
from ..solving.linear import dagger
from ..solving.mixing import Mixer
from ..solving.problem import Problem, State
from ..solving.solver import Floor
from ..solving.stability import Jacobian
from .green import damped_level, letters, lifted, one_body, sharp_level, sum_poles

_UNREACHED = 1e-12  # an eigenoperator's weight among the open operators, below which it is round-off


@dataclass(eq=False)
class FixedPoint:
    """`values` are the user's, with any that the theory has no use for but an observable may."""

    derivation: Derivation
    problem: Problem
    state: State
    floor: Floor
    values: Values
    max_memory: float
    _jacobian: Jacobian | None = None
    secants: Averages | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_jacobian": None, "secants": None}

    @property
    def jacobian(self) -> Jacobian:
        if self._jacobian is None or self._jacobian.state is not self.state:
            self._jacobian = Jacobian(self.problem, self.state, self.floor)
        return self._jacobian

    @functools.cached_property
    def lowest(self) -> tuple[float, Family]:
        return self.problem.lowest(self.state.given)

    def operand(self, operator: Expression) -> Operand:
        return self.derivation.symmetry.modes.operand(operator, self.problem.sizes, self.derivation.spin_ranges)

    def evaluate(
        self, scalars: Sequence[tuple[Expression, Indices]], more: Values | None = None, more_sizes: Sizes | None = None
    ) -> list[Array]:
        """Scalars as arrays over the given axes. Averages that the iteration did not need are closed now."""
        problem, state = self.problem, self.state
        known = dict.fromkeys(self.derivation.spin_ranges, 2) | (more_sizes or {}) | problem.sizes
        parameters = Parameters([x for x, _ in scalars])
        if unknown := sorted((parameters.ranges | {i.over for _, axes in scalars for i in axes}) - set(known)):
            raise InputError(f"H and the basis have no range {unknown[0]!r}. Use an index over one of {sorted(known)}.")
        values, sizes = parameters.bind(self.values | problem.values | (more or {}), known)
        values = problem.values | values
        module, new = self.derivation.observables(tuple(scalars))
        shapes = [axes for _, axes in scalars] + [equation.indices for equation in new] * 24
        needed = 16 * sum(math.prod(sizes[index.over] for index in axes) for axes in shapes)
        check_memory(needed, self.max_memory, "This observable", "Ask for one with fewer indices")
        averages = state.averages
        if new:
            values = module.with_weights(values, sizes)
            mixer = Mixer(module.infinite_temperature(values, sizes), 1.0, 8)
            for _ in range(300):
                image = module.closure(values, sizes, averages | mixer.averages, *problem.occupations(state))
                if (residual := mixer.advance(image)) <= 1e-12:
                    break
            else:
                raise ConvergenceError(
                    f"The further averages that this needs, such as {new[-1].name}, did not converge: the residual "
                    f"is {residual:.1e}. Use a basis that holds their factors."
                )
            averages = averages | image
        return module.observables(values, sizes, averages)

    def averages(self, operators: Sequence[Expression]) -> list[Any]:
        operands = [self.operand(operator) for operator in operators]
        pairs = zip(operands, operators, strict=True)
        scalars = [(average(x.operator), without_site(operator.free_indices)) for x, operator in pairs]
        arrays = self.evaluate(scalars, None, {over: n for x in operands for over, n in x.sizes.items()})
        for x in operands:
            check_digits([x.operator], self.values | self.problem.values, x.sizes | self.problem.sizes)
        found = zip(arrays, operators, strict=True)
        return [(y.real if y.dtype == complex and operator.is_hermitian() else y)[()] for y, operator in found]

    def mean(self, operator: Expression, changed: Values | None = None) -> float:
        """The average of a Hermitian sum in the derivation's labels, per site on a lattice, with `changed` values."""
        cell = self.derivation.request.cell
        scalar = average(self.operand(cell.per_site(operator) if cell else operator).operator)
        return float(self.evaluate([(scalar, ())], changed)[0].real)

    def in_span(self, operator: Expression) -> bool:
        return self.derivation.closure.project(self.operand(operator).operator).inside

    def components(self, operator: Expression, only: int | None = None) -> dict[int, dict[Offset, tuple[Array, Array]]]:
        """x and (A|rest) in operator = A x + rest, by block and offset, with a column for each value of the indices."""
        derivation, operand = self.derivation, self.operand(operator)
        axes, site = without_site(operator.free_indices), site_in(operator.free_indices)
        span, projection = derivation.span, derivation.closure.project(operand.operator)
        charges, found = derivation.symmetry.charges(operand.operator), {}
        for b, block in enumerate(derivation.blocks):
            if only not in (None, b):
                continue
            if not any(charges & derivation.symmetry.charges(span.families[f].operator) for f in block):
                continue
            tables = []
            for f in block:
                rows = span.families[f].scratch("l")
                overlap = derivation.closure.inner(span.families[f].at(rows), projection.rest)
                for scalar in (span.coefficient(projection, f, rows), overlap):
                    tables.append((by_offset(scalar, site_in(rows), site), without_site(rows) + axes))
            offsets = sorted({offset for table, _ in tables for offset in table})
            scalars = [(table.get(offset, 0 * operator), own) for offset in offsets for table, own in tables]
            arrays = self.evaluate(scalars, None, operand.sizes)
            columns = math.prod(self.shape(operator))
            each = (
                [x.reshape(-1, columns) for x in arrays[n : n + len(tables)]]
                for n in range(0, len(arrays), len(tables))
            )
            found[b] = {
                r: (np.concatenate(x[::2]), np.concatenate(x[1::2])) for r, x in zip(offsets, each, strict=True)
            }
        return found

    def shape(self, operator: Expression) -> tuple[int, ...]:
        """The lengths of the free indices."""
        sizes = self.problem.sizes | self.operand(operator).sizes
        return tuple(sizes[index.over] for index in without_site(operator.free_indices))

    def amplitudes(
        self, operator: Expression, only: int | None = None, at: FixedPoint | None = None, dual: bool = False
    ) -> dict[int, tuple[Real, Array]]:
        """For each block that `operator` reaches, the poles and (u_ν|operator), with the free indices first.

        On a lattice, the k-points of the state `at` are an axis before ν. A pole's weight is the amplitude of one
        operator times the conjugate `dual` of the other. Only for spins and bosons do the two differ.
        """
        found, at = {}, at or self
        for b, table in self.components(operator, only).items():
            if not table:
                continue
            x, overlaps = (np.array(part) for part in zip(*table.values(), strict=True))
            phases = np.ones(1) if () in table else np.exp(1j * at.problem.k @ np.transpose(list(table)))
            spectrum = at.problem.spectrum(at.state, b)
            find = at.problem.blocks[b].duals if dual else at.problem.blocks[b].amplitudes
            flat = find(spectrum, *(np.tensordot(phases, y, 1) for y in (x, overlaps)))
            found[b] = spectrum.energies, np.moveaxis(flat, -1, 0).reshape(*self.shape(operator), *flat.shape[:-1])
        return found

    @property
    def points(self) -> tuple[int, ...]:
        """The shape of the axis over k, which a finite system lacks."""
        return self.problem.k.shape[:1] if self.problem.record.dimension else ()

    def _pairs(
        self, A: Expression, B: Expression, at: FixedPoint | None
    ) -> tuple[tuple[int, ...], str, dict[int, tuple[Array, Array]]]:
        """The shape of a product of A and B, its subscripts, and their amplitudes in each block that both reach."""
        own = [without_site(X.free_indices) for X in (A, B)]
        lengths = dict(zip(own[0] + own[1], self.shape(A) + self.shape(B), strict=True))
        axes = sorted(lengths)
        pattern = "{}...,{}...->{}...".format(*(letters(indices, axes) for indices in (*own, axes)))
        left = self.amplitudes(A, at=at)
        right = left if A == B and not self.problem.record.even else self.amplitudes(B, at=at, dual=True)
        both = {b: (left[b][1], right[b][1].conj()) for b in sorted(left.keys() & right.keys())}
        return (*(lengths[index] for index in axes), *(at or self).points), pattern, both

    def poles(
        self, A: Expression, B: Expression, at: FixedPoint | None = None, split: bool = False
    ) -> tuple[Real, Array]:
        """The energies and weights of <<A; B†>> without any memory, block after block. `at` is as for `amplitudes`.

        With `split`, a double pole has two energies, as a sum over the poles needs.
        """
        (shape, pattern, both), at = self._pairs(A, B, at), at or self
        energies, weights = [np.empty((*at.points, 0))], [np.empty((*shape, 0))]
        for b, (left, right) in both.items():
            needed = 32 * math.prod(shape) * left.shape[-1]
            check_memory(needed, self.max_memory, "This table of weights", "Fix one of the indices")
            weight = np.einsum(pattern, left, right)
            energies.append(at.state.spectra[b].split if split else at.state.spectra[b].energies)
            weights.append(weight.real if A == B and not (split and self.problem.record.even) else weight)
        return np.concatenate(energies, axis=-1), np.concatenate(weights, axis=-1)

    def green(self, A: Expression, B: Expression, z: Complex, at: FixedPoint | None = None) -> Complex:
        """<<A; B†>>, with the axes of `poles` and then those of z. With a memory it is (z - Λ - M(z))⁻¹."""
        if not self.problem.memory:
            return sum_poles(*self.poles(A, B, at, split=True), z)
        (shape, pattern, both), at = self._pairs(A, B, at), at or self
        check_memory(32 * math.prod(shape) * z.size, self.max_memory, "This Green's function", "Ask for less at once")
        G = np.zeros((*shape, z.size), complex)
        for (b, (left, right)), (n, x) in itertools.product(both.items(), enumerate(lifted(z.ravel()))):
            spectrum = at.state.spectra[b]
            columns = np.moveaxis(left.reshape(-1, *spectrum.energies.shape), 0, -1)
            solved = np.linalg.solve(x * np.eye(left.shape[-1]) - spectrum.matrix(x), columns)
            G[..., n] += np.einsum(pattern, np.moveaxis(solved, -1, 0).reshape(left.shape), right).sum(axis=-1)
        return G.reshape(shape + z.shape)[()]

    def filled(self, A: Expression, B: Expression, at: FixedPoint) -> Array:
        """<B† A> at the k-points of `at`, for operators with no free index but the site."""
        total = np.zeros(at.points, complex)
        for b, (left, right) in self._pairs(A, B, at)[2].items():
            total += (right * at.state.spectra[b].filled(left[..., None], at.problem.fillings[b])[..., 0]).sum(axis=-1)
        return total

    def self_energy(self, singles: Sequence[Expression], z: Complex, at: FixedPoint | None = None) -> Complex:
        """Σ(z) between single operators in the span, of the shape (n, n, *k, z), for a flat z."""
        at, hopping = at or self, one_body(self.derivation.request.H)
        own = [self.amplitudes(x, at=at) for x in singles]
        moved = [self.amplitudes(commutator(x, hopping), at=at) for x in singles]
        sigma = np.zeros((len(singles), len(singles), *at.points, len(z)), complex)
        for b in sorted({b for found in own for b in found}):
            spectrum = at.problem.spectrum(at.state, b)
            energies, kept = spectrum.energies, at.problem.blocks[b].single_amplitudes(spectrum)
            rows, hopped = (np.stack([x[b][1] if b in x else 0 * energies for x in y], -2) for y in (own, moved))
            sigma -= np.einsum("...ab->ab...", hopped @ dagger(rows))[..., None]
            sigma += (damped_level if spectrum.damping else sharp_level)(spectrum, kept, rows, z)
        return sigma

    def sharp_weight(self, A: Expression) -> float:
        """The share of the weight of A that lies in poles which no memory reaches."""
        sharp = total = 0.0
        for b, (_, amplitudes) in self.amplitudes(A).items():
            weights, damping = abs(amplitudes) ** 2, self.state.spectra[b].damping
            weights = weights if (counts := self.problem.points.counts) is None else weights * counts[:, None]
            undamped = (abs(damping.open) ** 2).sum(axis=-1) < _UNREACHED if damping else True
            sharp, total = sharp + (weights * undamped).sum(), total + weights.sum()
        return sharp / (total or 1)
