"""What makes a problem one on an infinite lattice, and the larger cell of an order with a wave vector."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from opalg import Expression, InputError
from opalg.core import FREE, SUMMED, TEXT, Mode, Term, dimension, offset_of, scratch, summed, to_label
from opalg.expression import build, total
from opalg.numeric import lattices

from ..checks import brief

_LARGEST_CELL = 12  # sites. The blocks grow with the cell, and the time as their cube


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
        if Q.shape != (count,) or not all(isinstance(x, numbers.Real) or hasattr(x, "evalf") for x in Q):
            raise InputError(
                f"wave_vector needs {count} real numbers, such as {(math.pi,) * count}, not {wave_vector!r}."
            )
        turns = [Fraction(float(x) / math.tau).limit_denominator(_LARGEST_CELL) for x in Q]
        size = math.lcm(*(x.denominator for x in turns))
        if size > _LARGEST_CELL or any(abs(float(x) - math.tau * y) > 1e-9 for x, y in zip(Q, turns, strict=True)):
            raise InputError(
                f"wave_vector must fit a cell of at most {_LARGEST_CELL} sites, as 2π m / n does, but is "
                f"{wave_vector!r}. Néel order has numpy.pi in each direction."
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

    def modulated(self, order: Expression) -> Expression:
        """Σ_i cos(Q·i) order_i, where i is the lowest site of each term."""
        waves = (round(math.cos(math.tau * s / self.size), 15) for s in range(self.size))
        return total(wave * self.fold(order, s) for s, wave in enumerate(waves))

    def summed(self, operator: Expression) -> Expression:
        """`operator`, summed over its site if that is free."""
        return summed(operator, *(index for index in operator.free_indices if index.over == self.over))

    def at_origin(self, operator: Expression) -> Expression:
        """An observable with its free site on the first sublattice, and each sum over sites as a mean."""
        check_local(operator, "the operator", [FREE, SUMMED])
        check_one_site(operator)
        sums = operator.where(lambda term: self.over in term.sums)
        return self.fold(operator - sums, 0) + self._opened(self.everywhere(sums)) / self.size

    def _opened(self, expression: Expression) -> Expression:
        def tie(term: Term) -> Term:
            (dummy,) = (x for x in term.dummies() if x.over == self.over)
            return term._replace(deltas=(*term.deltas, (to_label(*scratch("origin", [self.over])), dummy)))

        return expression.with_terms(tie)


def check_one_site(operator: Expression) -> None:
    if len(own := [index for index in operator.free_indices if dimension(index.over)]) > 1:
        raise InputError(
            f"{brief(operator)} has the two site indices {own[0]} and {own[1]}. On an infinite lattice, use one and "
            f"offsets, as in c[{own[0]} + 1]."
        )
