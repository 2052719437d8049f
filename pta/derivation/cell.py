"""What makes a problem one on an infinite lattice, and how an order with a wave vector becomes a uniform one."""

from __future__ import annotations

import cmath
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from opalg import DOWN, UP, Expression, InputError
from opalg.core import (
    FREE,
    SPIN,
    SUMMED,
    TEXT,
    Mode,
    Term,
    Word,
    dimension,
    offset_of,
    scratch,
    summed,
    to_label,
    unroll,
)
from opalg.expression import build, total
from opalg.numeric import lattices

from ..arrays import Real
from ..checks import brief
from .symmetry import Symmetry
from .translation import site_labels

LARGEST_CELL = 24  # sites. The blocks grow with the cell, and the time as their cube
_FINEST = 10**6  # the denominator of the tangent of half an angle, which then is right to about 1e-12


def check_local(expression: Expression, what: str, kinds: Sequence[int]) -> None:
    """Each term must sit at one site, up to offsets. `kinds` says whether its index may be FREE or SUMMED."""

    def shown(term: Term) -> str:
        return brief(build({term: 1}, expression.summed_names), 80)

    for term in expression.term_map:
        if name := next((f.name for f in term.tensors if any(dimension(x.over) for x in f.labels)), None):
            raise InputError(
                f"In {what}, the tensor {TEXT.name(name)} has a site label, which breaks translation symmetry. Give "
                "sublattices a further label, give a staggered order its wave_vector, or use plain indices."
            )
        if any(sum(dimension(x.over) > 0 for x in mode.labels) != 1 for mode in term.modes()):
            raise InputError(
                f"In {what}, each operator of {shown(term)} must have one site index, as in c[i + 1]. An operator at a "
                "fixed site, or at none, breaks translation symmetry: use plain indices for an impurity."
            )
        own = {x for x in (*term.indices(), *term.dummies()) if dimension(x.over)}
        if len(own) > 1 or (own and term.degree and min(own).kind not in kinds):
            wanted = " or ".join(("one free site index", "one sum over sites")[kind == SUMMED] for kind in kinds)
            raise InputError(
                f"On an infinite lattice each term of {what} has {wanted}, but {shown(term)} does not. Write the other "
                "sites with offsets, as in c[i + 1]."
            )


class Wave(NamedTuple):
    """Some operators' plane waves at k are, or hold, those of these `operators` at k - `shift`."""

    shift: Real
    operators: list[Expression]


@dataclass(frozen=True)
class Cell:
    """A lattice whose site r belongs to the sublattice (`steps` · r) mod `size`, so that Q = 2π `steps` / `size`.

    With several sublattices, each mode gets the number of its own as a last label. That makes `size` shifted copies of
    the lattice, which together have its full translation symmetry, and k keeps its meaning.
    """

    over: str
    steps: tuple[int, ...]
    size: int

    @classmethod
    def of(cls, H: Expression, operators: Sequence[Expression], order: Expression, wave_vector: object) -> Cell | None:
        if not (found := lattices([H, *operators, order])):
            if wave_vector is not None:
                raise InputError("wave_vector needs a lattice from opalg.sites. On a cluster, put a sign[i] in order.")
            return None
        if len(found) > 1:
            raise InputError(f"There are sites of the lattices {found}. Declare them all with one call of sites().")
        check_local(H, "H", [SUMMED])
        check_local(order, "order", [SUMMED])
        for operator in operators:
            check_local(operator, "a basis operator", [FREE])
            check_one_site(operator)
        count = dimension(found[0])
        if wave_vector is None:
            return cls(found[0], (0,) * count, 1)
        if not order:
            raise InputError("wave_vector is that of an order. Give order= too, as in order=Sum(n[UP] - n[DOWN], i).")
        Q = np.atleast_1d(np.asarray(wave_vector, object))
        real = Q.shape == (count,) and all(isinstance(x, numbers.Real) or hasattr(x, "evalf") for x in Q)
        if not (real and all(map(math.isfinite, Q))):
            raise InputError(
                f"wave_vector needs {count} real numbers, such as {(math.pi,) * count}, not {wave_vector!r}."
            )
        charges = (symmetry := Symmetry(H, [*operators, order])).charges(order)
        if len(charges) == 1 and (charge := min(charges)):
            return Spiral(found[0], (0,) * count, 1, tuple(map(float, Q)), symmetry, *min(charge))
        turns = [Fraction(float(x) / math.tau).limit_denominator(LARGEST_CELL) for x in Q]
        size = math.lcm(*(x.denominator for x in turns))
        if size > LARGEST_CELL or any(abs(float(x) - math.tau * y) > 1e-9 for x, y in zip(Q, turns, strict=True)):
            raise InputError(
                f"wave_vector must fit a cell of at most {LARGEST_CELL} sites, as 2π m / n does, but is "
                f"{wave_vector!r}. Néel order has numpy.pi in each direction. Any wave vector serves only for an order "
                "that changes a charge which H conserves, as S.plus does."
            )
        return cls(found[0], tuple(int(x * size) for x in turns), size)

    @property
    def dimension(self) -> int:
        return len(self.steps)

    def fold(self, expression: Expression, sublattice: int | Mapping[str, int]) -> Expression:
        """`expression` with its site index on this sublattice, or with each index on the one given for its name."""

        def mode(old: Mode) -> Mode:
            (site,) = (label for label in old.labels if label.over == self.over)
            start = sublattice if isinstance(sublattice, int) else sublattice[site.value.name]
            return old.at((*old.labels, to_label((start + int(np.dot(self.steps, offset_of(site)))) % self.size)))

        return self._with_modes(expression, mode)

    def each_way(self, operator: Expression) -> list[Expression]:
        """`operator` with its free sites on all sublattices in turn."""
        names = [index.name for index in operator.free_indices if index.over == self.over]
        if not names or any(self.over in term.sums for term in operator.term_map):
            raise InputError(
                f"On a lattice each basis operator has a free site and no sum over sites, unlike {brief(operator)}."
            )
        ways = itertools.product(range(self.size), repeat=len(names))
        return [self.fold(operator, dict(zip(names, way, strict=True))) for way in ways]

    def unfold(self, expression: Expression) -> Expression:
        return self._with_modes(expression, lambda mode: mode.at(mode.labels[:-1]))

    def _with_modes(self, expression: Expression, change: Callable[[Mode], Mode]) -> Expression:
        return expression.with_terms(lambda term: term.with_modes(change)) if self.size > 1 else expression

    def everywhere(self, expression: Expression) -> Expression:
        """The sum over the sublattices."""
        return total(self.fold(expression, s) for s in range(self.size))

    def waves(self, *operators: Expression) -> list[Wave]:
        """Waves in different entries have no correlation."""
        return [Wave(np.zeros(self.dimension), list(map(self.everywhere, operators)))]

    def harmonics(self, word: Word) -> list[tuple[Real, complex]]:
        """Each K and x in: the folded `word` at the site i is the sum of x exp(-i K·i) times the unfolded one."""
        sites = zip(word.modes, site_labels(word), strict=True)
        own = next(mode.labels[-1].key for mode, site in sites if not site.offset) if self.size > 1 else 0
        angles = (math.tau * n / self.size for n in range(self.size))
        return [(angle * np.array(self.steps), cmath.exp(1j * angle * own) / self.size) for angle in angles]

    def modulated(self, order: Expression) -> Expression:
        """Σ_i exp(-i Q·i) order_i, where i is the lowest site of each term."""
        phases = (np.round(cmath.exp(-1j * math.tau * s / self.size), 15) for s in range(self.size))
        return total(phase * self.fold(order, s) for s, phase in enumerate(phases))

    def summed(self, operator: Expression) -> Expression:
        """`operator`, summed over its site if that is free."""
        return summed(operator, *(index for index in operator.free_indices if index.over == self.over))

    def at_origin(self, operator: Expression) -> Expression:
        """An observable with its free site on the first sublattice, and each sum over sites as a mean."""
        check_local(operator, "the operator", [FREE, SUMMED])
        check_one_site(operator)
        sums = operator.where(lambda term: self.over in term.sums)
        return self.fold(operator - sums, 0) + self.per_site(self.everywhere(sums))

    def per_site(self, folded: Expression) -> Expression:
        """A sum over all sites, as its mean."""

        def tie(term: Term) -> Term:
            (dummy,) = (x for x in term.dummies() if x.over == self.over)
            return term._replace(deltas=(*term.deltas, (to_label(*scratch("origin", [self.over])), dummy)))

        return folded.with_terms(tie) / self.size


@dataclass(frozen=True)
class Spiral(Cell):
    """An order that changes a conserved charge needs no larger cell, whatever its wave vector `Q`.

    Each operator at the site r is written as exp(i θ Q·r) times a new one, where θ is what it adds to the charge `key`
    in units of the order's `change`. H keeps its translation symmetry, and the field becomes uniform.
    """

    Q: tuple[float, ...]
    symmetry: Symmetry
    key: Mode
    change: Fraction

    def _theta(self, word: Word) -> Fraction:
        return Fraction(dict(self.symmetry.charge(word)).get(self.key, 0)) / self.change

    def _shift(self, term: Term) -> tuple[float, ...]:
        """θ Q in turns, up to whole ones."""
        theta = sum(map(self._theta, (term.word, *term.averages)))
        return tuple(round(theta * x / math.tau, 12) % 1 for x in self.Q)

    def _turns(self, word: Word) -> list[Fraction]:
        """The word's phase is exp(i Q·these)."""
        singles = (Word.single(*operator) for operator in word.operators())
        offsets = [(self._theta(x), site.offset) for x in singles for site in site_labels(x) if site.offset]
        return [sum((theta * offset[axis] for theta, offset in offsets), Fraction()) for axis in range(self.dimension)]

    def _phase(self, term: Term) -> Expression:
        """A power of rational points on the unit circle, so that the phases of a product cancel exactly."""
        steps = math.lcm(*(self._theta(Word.single(mode)).denominator for mode in self.symmetry.modes.kinds))
        turns = map(sum, zip(*map(self._turns, (term.word, *term.averages)), strict=True))
        phases = (_on_circle(x / steps, int(n * steps)) for x, n in zip(self.Q, turns, strict=True))
        return math.prod(phases, start=Expression.of(1))

    def _with_spins(self, expression: Expression) -> Expression:
        """With each index over spins written out, since the spins may differ in θ."""
        kinds = self.symmetry.modes.kinds
        known = {(mode.name, n) for mode in kinds for n, x in enumerate(mode.labels) if x.kind == SPIN}
        labels = (x for mode in expression.modes() for n, x in enumerate(mode.labels) if (mode.name, n) in known)
        for over in sorted({label.over for label in labels if label.kind >= FREE}):
            expression = unroll(expression, over, [to_label(UP), to_label(DOWN)])
        return expression

    def fold(self, expression: Expression, sublattice: int | Mapping[str, int]) -> Expression:
        """`expression` at the site 0. A sum over sites keeps only the terms whose phase is the same on all."""
        uniform = self._with_spins(expression).where(lambda x: self.over not in x.sums or not any(self._shift(x)))
        return self.modulated(uniform)

    def modulated(self, order: Expression) -> Expression:
        return total(self._phase(term) * build({term: c}, order.summed_names) for term, c in order.term_map.items())

    def waves(self, *operators: Expression) -> list[Wave]:
        folded = list(map(self.everywhere, operators))
        shifts = sorted({self._shift(term) for x in folded for term in x.term_map} or {(0.0,) * self.dimension})
        return [Wave(math.tau * np.array(shift), [self._part(x, shift) for x in folded]) for shift in shifts]

    def _part(self, expression: Expression, shift: tuple[float, ...]) -> Expression:
        return expression.where(lambda term: self._shift(term) == shift)

    def harmonics(self, word: Word) -> list[tuple[Real, complex]]:
        Q = np.array(self.Q)
        return [(float(self._theta(word)) * Q, cmath.exp(-1j * Q @ np.array(self._turns(word), float)))]


def _on_circle(angle: float, power: int) -> Expression:
    """exp(i angle) to this power."""
    half = round(angle / math.pi)
    t = Fraction(math.tan((angle - half * math.pi) / 2)).limit_denominator(_FINEST) * (1 if power > 0 else -1)
    return ((-1) ** (half % 2) * (1 - t * t + 2 * t * Expression.of(1j)) / (1 + t * t)) ** abs(power)


def check_one_site(operator: Expression) -> None:
    if len(own := [index for index in operator.free_indices if dimension(index.over)]) > 1:
        raise InputError(
            f"{brief(operator)} has the two site indices {own[0]} and {own[1]}. On an infinite lattice, use one and "
            f"offsets, as in c[{own[0]} + 1]."
        )
