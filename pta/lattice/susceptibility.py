"""χ(q, z) on a lattice. L and I are small blocks for each k plus a low rank, so the cost is linear in the k-points."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np

from opalg import Expression, InputError
from opalg.core import Word, relabel, rename_word, to_label, unroll
from opalg.expression import total
from opalg.numeric import range_labels

from ..arrays import Array, Complex, Real
from ..checks import Operator, brief
from ..derivation.cell import Cell
from ..derivation.even import brackets, pair_products
from ..derivation.families import Family
from ..derivation.fourier import POINTS
from ..derivation.translation import site_labels, without_site
from ..errors import warn
from ..results.bilinears import is_uncorrelated
from ..results.bubble import RandomPhase, in_zone
from ..results.fixed_point import FixedPoint
from ..results.response import NULL, even_basis, indices_first, solve_at, warn_of_instability
from ..solving.linear import dagger, eigh
from .grid import grid, sum_over_k
from .pairs import JOINED, OPPOSITE, Form, pieces

_ROUGH = 1e-4  # with approximate correlations, a lighter pair couples by their error more than by its weight
Occupation = Callable[[Word, Array], Array]  # <a b> of a word of two operators, with the momentum of b, at some k
_UNSTABLE = -1e-4  # a relative eigenvalue of L below this is no Goldstone mode that the grid has moved
# Approximate correlations leave a weak singularity where a pair has no weight, so their sum converges slowly.
_ACCURACY, _CORRELATED = 1e-6, 1e-3
_LONG_WAVE = 1e-3  # L falls as q², into round-off. So the static response at a smaller q is taken here


def _written_out(point: FixedPoint, operator: Expression) -> list[Expression]:
    """`operator` for each value of its free indices but the sites, the last one fastest."""
    operand, axes = point.operand(operator), without_site(operator.free_indices)
    choices = (operand.ranges.get(x.over) or range_labels(x.over, point.problem.sizes, ()) for x in axes)
    return [
        relabel(operand.operator, dict(zip(map(to_label, axes), x, strict=True))) for x in itertools.product(*choices)
    ]


def _family(operator: Expression) -> Family:
    """With its sites in the order of the product, so that the grid's k is that of the first operator."""
    order = [label.value.name for label in site_labels(max(operator.term_map, key=lambda term: term.degree).word)]
    return Family(operator, tuple(sorted(operator.free_indices, key=lambda index: order.index(index.name))))


class Response:
    """The brackets of a basis and of some sources, as numbers that depend on neither k nor q."""

    def __init__(self, point: FixedPoint, basis: Sequence[Expression], sources: Sequence[Expression]) -> None:
        derivation, sizes = point.derivation, point.problem.sizes
        families = sorted(map(_family, filter(None, basis)), key=lambda x: -len(x.indices))
        for family in families:
            is_pair = len(family.indices) == 2 and [term.degree for term in family.operator.term_map] == [2]
            if len(family.indices) > 1 and not is_pair:
                raise InputError(
                    f"{brief(family.operator)} has more than one site index, which on a lattice only a product of two "
                    "single operators may have. Write its other sites with offsets."
                )
        self.families, self.pairs = families, sum(len(family.indices) == 2 for family in families)
        self._sources = len(sources)
        self.correlated = any(not family.single for family in derivation.span.families) and not point.problem.closed
        columns = [*families, *(Family(x, x.free_indices or (derivation.site,)) for x in sources)]  # type: ignore[arg-type]
        ranges = {
            over for term in derivation.H.term_map for over in term.sums if over != getattr(derivation.site, "over", "")
        }
        parts: dict[tuple, list[Expression]] = {}
        for moved, right in ((False, columns), (True, families)):
            places = itertools.product(enumerate(families), enumerate(right))
            for ((a, row), (b, column)), bracket in zip(
                places, brackets(derivation, families, right, moved), strict=True
            ):
                for over in ranges:
                    bracket = unroll(bracket, over, range_labels(over, sizes, ()))
                for piece in pieces(derivation, bracket, row, column):
                    parts.setdefault((moved, a, b, *piece[:-1]), []).append(piece.scalar)
        scalars = {key: derivation.closure.shown(total(terms)) for key, terms in parts.items()}
        numbers = point.evaluate([(x, ()) for x in scalars.values()])
        self._terms: list[Any] = [(*key, complex(x)) for key, x in zip(scalars, numbers, strict=True) if x]
        self.anomalous = any(term[3] == OPPOSITE for term in self._terms)

    def at(self, q: Array, k: Array, opposite: Array, occupation: Occupation) -> Matrices:
        """On the grid k, where the point `opposite[n]` is -q - k[n] if the basis is `anomalous`."""
        known: dict[Any, Array] = {}

        def values(form: Form) -> Array:
            for word, m, n in form.occupations:
                if (word, m, n) not in known:
                    known[word, m, n] = occupation(word, m * k + n * q)
            return math.prod((known[factor] for factor in form.occupations), start=np.exp(1j * k @ form.offset))

        pairs, count = self.pairs, len(self.families)
        blocks = np.zeros((2, 2, len(k), pairs, pairs), complex)  # I and L, within one k and towards its opposite
        shapes: dict[tuple, int] = {}
        joined, sources = [], []
        for moved, a, b, kind, row, column, offset, number in self._terms:
            number *= np.exp(1j * q @ offset)
            if kind != JOINED:
                other = values(column)[opposite] if kind == OPPOSITE else values(column)
                blocks[int(moved), int(kind == OPPOSITE), :, a, b] += number * values(row) * other
                continue
            left = shapes.setdefault((a, row, 0) if a < pairs else (a,), len(shapes))
            if b >= count:
                sources.append((left, b - count, number))
            else:
                right = shapes.setdefault((b, column, 1) if b < pairs else (b,), len(shapes))
                joined.append((int(moved), left, right, number))
        forms, local = np.zeros((len(k), pairs, len(shapes)), complex), np.zeros((count - pairs, len(shapes)))
        for (family, *form), n in shapes.items():
            if form:
                forms[:, family, n] = (values(form[0]).conj() if form[1] else values(form[0])) / math.sqrt(len(k))
            else:
                local[family - pairs, n] = 1
        core, drive = np.zeros((2, len(shapes), len(shapes)), complex), np.zeros((len(shapes), self._sources), complex)
        for target, entries in ((core, joined), (drive, sources)):
            for *place, number in entries:
                target[tuple(place)] += number
        same, across = blocks[:, 0], blocks[:, 1]
        if self.anomalous:  # each k is solved together with its opposite, and so counts twice
            same = np.block([[same, across], [across[:, opposite], same[:, opposite]]])
            forms = np.concatenate([forms, forms[opposite]], axis=1) / math.sqrt(2)
        light = _ROUGH if self.correlated else 10 * NULL
        return Matrices((same + dagger(same)) / 2, forms, local, (core + dagger(core)) / 2, drive, light)


class Matrices:
    """X = `blocks` + U `core` U† for X = I and L, and the sources U `drive`. U has the rows `forms` and `local`."""

    def __init__(self, blocks: Array, forms: Array, local: Array, core: Array, drive: Array, light: float) -> None:
        self._local, self._core, self._drive = local, core, drive
        # A pair of two equally filled states has no weight, and is left out.
        _, lengths, turn = np.linalg.svd(np.concatenate(blocks, axis=-2), full_matrices=False)
        null = lengths <= light * lengths.max(initial=0)
        kept = dagger(turn) * ~null[..., None, :]
        self._I, self._L = dagger(kept) @ blocks @ kept
        self._L = self._L + null[..., None] * np.eye(null.shape[-1])
        self._forms = dagger(kept) @ forms

    def _through(self, inverse_times_forms: Array) -> Array:
        return np.tensordot(self._forms.conj(), inverse_times_forms, ((0, 1), (0, 1)))

    def susceptibility(self, z: complex) -> Array:
        """The table over pairs of sources (B, A), by Woodbury's identity."""
        bubble, core = self._through(solve_at(self._L - z * self._I, self._forms)), self._core[1] - z * self._core[0]
        local, size = self._local, len(core)
        system = np.block([[np.eye(size) + core @ bubble, core @ local.T], [local, np.zeros((len(local),) * 2)]])
        right = np.concatenate([self._drive, np.zeros((len(local), self._drive.shape[1]))])
        # Local operators may be redundant.
        found = np.linalg.lstsq(system, right, rcond=1e-13)[0] if len(local) else solve_at(system, right)
        return dagger(self._drive) @ (bubble @ found[:size] + local.T @ found[size:])

    def lowest(self) -> float:
        """The lowest eigenvalue of L, relative to its blocks where it has any. A Goldstone mode has 0."""
        w, v = eigh(self._L)
        if w.min(initial=0) < -1e-6 * abs(w).max(initial=0):
            return float(w.min() / abs(w).max())
        scaled = (dagger(v) @ self._forms / np.sqrt(np.maximum(abs(w), 1e-300))[..., None]).reshape(
            -1, len(self._core[1])
        )
        R = np.linalg.qr(scaled, mode="r") if scaled.size else scaled
        U = np.concatenate([R, self._local])
        L = np.diag(np.arange(len(U)) < len(R)) + U @ self._core[1] @ dagger(U)
        return float(np.linalg.eigvalsh(L).min(initial=1))


def _kinds(operators: Iterable[Expression]) -> set[frozenset]:
    """For each pair at any distance, its two single operators. Any other operator gives the empty set."""
    words = (next(iter(x.term_map)).word if len(x.free_indices) == 2 else Word() for x in operators)
    return {frozenset((mode.at(tuple(x for x in mode.labels if not x.over)), *rest) for mode, *rest in word.operators())
            for word in words}  # fmt: skip


class Susceptibility:
    """-<<A; B†>>, for operators in the derivation's labels. `at` gives the state at any k-points."""

    def __init__(
        self,
        point: FixedPoint,
        at: Callable[[Real], FixedPoint],
        A: Expression,
        B: Expression,
        basis: Iterable[Operator] | None,
    ) -> None:
        self._point, self._cell, self._at, self._A, self._B = point, cast(Cell, point.derivation.request.cell), at, A, B
        pairs = pair_products(point.derivation, [point.operand(X).operator for X in (A, B)])
        members = usual = [x for X in pairs for x in _written_out(point, X)]
        if basis is not None:
            given = (x for typed in even_basis(basis) for x in self._cell.each_way(typed))
            members = [x for X in given for x in _written_out(point, X)]
        sources = [x for X in (A, B) for x in _written_out(point, X)]
        self._shapes, self._lowest = [point.shape(A), point.shape(B)], dict[tuple, float]()
        self._correlated = not is_uncorrelated(point)
        if not self._correlated and _kinds(members) == _kinds(usual):
            self._rpa: RandomPhase | None = RandomPhase(point, at, sources)
            self._work = self._rpa.work
        else:
            self._rpa, self._response = None, Response(point, members, sources)
            self._work = len(self._response.families) ** 2

    def _occupation(self, word: Word, k: Array) -> Array:
        """n(k) in <a_x b_y> = ∫ exp(i k·(y - x)) n(k), for the word a b."""
        site = to_label(self._point.derivation.site)
        home = dict.fromkeys(site_labels(word), site)
        a, b = (Expression.of(rename_word(Word.single(*operator), home)) for operator in word.operators())
        if any(map(self._point.in_span, (b, a.dag()))):
            return self._point.filled(b, a.dag(), self._at(k))
        at = self._at(-k)
        return (self._point.poles(b.dag(), a, at)[1].sum(axis=-1) - self._point.filled(b.dag(), a, at)).conj()

    def _projected(self, q: Real, z: Complex, size: int) -> tuple[Complex, float]:
        """The table over z and two sources, and the lowest eigenvalue of L."""
        count = self._cell.dimension
        points, steps = grid(size, count, False)[POINTS], q * size / math.tau
        # Where pairs are made, the grid must hold -q - k with each k. Otherwise it stays that of the averages.
        off_grid = self._response.anomalous and not np.allclose(steps, steps.round(), rtol=0, atol=1e-9)
        opposite = (-points * size / math.tau - (0 if off_grid else steps)).round().astype(int)
        opposite = np.ravel_multi_index(tuple(opposite.T), (size,) * count, mode="wrap")
        matrices = self._response.at(q, points - off_grid * q / 2, opposite, self._occupation)
        return np.array([matrices.susceptibility(x) for x in z]), matrices.lowest()

    def _on_grid(self, typed: Real, shift: Real, z: Complex, size: int) -> Complex:
        """The table over z, B and A."""
        q, split = in_zone(typed - shift), math.prod(self._shapes[0])
        if self._rpa:
            k = grid(size, self._cell.dimension, False)[POINTS]
            table, lowest = self._rpa.table(q, k, z.ravel(), uniform=not in_zone(typed).any())
        elif 0 < (length := np.linalg.norm(q)) < _LONG_WAVE:
            static, lowest = self._projected(q * _LONG_WAVE / length, np.zeros(1, complex), size)
            table = np.repeat(static, z.size, axis=0)
            if (moving := z.ravel() != 0).any():
                table[moving] = self._projected(q, z.ravel()[moving], size)[0]
        else:
            table, lowest = self._projected(q, z.ravel(), size)
        self._lowest[tuple(typed)] = lowest
        return table[:, split:, :split] / self._cell.size

    def table(self, vectors: Real, shift: Real, z: Complex, kpoints: int, refined: bool) -> Complex:
        """At `vectors` less `shift`. The free indices come first, then the axes of the vectors, and then those of z."""
        count, accuracy = self._cell.dimension, _CORRELATED if self._correlated else _ACCURACY
        sums = [functools.partial(self._on_grid, q, shift, z) for q in vectors.reshape(-1, count)]
        work = self._work * (16 + z.size) + 1
        found = sum_over_k(sums, count, kpoints, work, accuracy) if refined else [one(kpoints) for one in sums]
        if self._lowest[q := min(self._lowest, key=self._lowest.__getitem__)] < _UNSTABLE:
            warn_of_instability(self._A, self._lowest[q], f"the wave vector {np.round(q, 3).tolist()}")
        if not (self._correlated or self._rpa or z.all()) and self._response.pairs:
            warn(
                "At z = 0 this basis leaves out the pairs of two states with one energy, which can be much of the "
                "response. Leave basis out."
            )
        own = [*without_site(self._B.free_indices), *without_site(self._A.free_indices)]
        shape = (*vectors.shape[:-1], *z.shape, *self._shapes[1], *self._shapes[0])
        return indices_first(np.reshape(found, shape), own)
