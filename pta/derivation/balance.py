"""The detailed balance of even operators O, which is a second equation for each <[O†, O]>.

O and the operators that it moves into are projected as an odd basis is, with the anticommutator as the inner product.
Their averages come from the odd basis's closure. docs/free-moments.md has the method.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from opalg import Expression, average, commutator
from opalg.core import Word, to_weyl, weyl_product
from opalg.expression import total
from opalg.numeric import Module

from .basis import extend, row_reduced, working_basis
from .closure import Closure, Equation
from .families import Family, IndexNames, Indices
from .generate import Entry, Generator, Matrix
from .matrices import Matrices
from .span import Span
from .symmetry import Symmetry

_LONGEST = 4  # operators in a product of the even basis: a flip, and the density that its energy depends on


@dataclass(frozen=True)
class Balance:
    """The generated module of the even basis, and its layout. `moved` names the averages that `directions` changes."""

    module: Module
    families: tuple[Family, ...]
    blocks: tuple[tuple[int, ...], ...]
    flips: tuple[Family, ...]
    moved: tuple[str, ...]


def _of_degree(weyl: Expression, least: int) -> Expression:
    return weyl.where(lambda term: term.degree >= least)


def even_basis(H: Expression, flips: Sequence[Expression], names: IndexNames, taken: Collection[str]) -> list:
    """The flips, the families of [O, H], and those that H's interactions lead to from these."""
    operators, span = list(flips), Span(row_reduced(flips, names), taken)
    for generator in (H, _of_degree(H, 4)):
        operators += extend(span, operators, generator, names, _LONGEST)
    return operators


def _motion(H: Expression, flip: Family) -> list[Expression]:
    """Over the modes a of a flip: |the interaction's part of [a, H]|², and the same for all that is not along a."""
    interacting, moving = [], []
    for mode in dict.fromkeys(mode for term in flip.operator.term_map if not term.sums for mode in term.modes()):
        a = Expression.of(Word.single(mode))
        moved = to_weyl(commutator(a, H))
        moved -= weyl_product(a, moved) * a
        interacting.append(weyl_product(_of_degree(moved, 3), moved))
        moving.append(weyl_product(moved, moved))
    return [total(x) / len(x) for x in (interacting, moving)]


class EvenProjection:
    """The symbolic work for the flips. `matrices` and `scalars` must be closed before `record` is asked for."""

    def __init__(
        self,
        H: Expression,
        flips: Sequence[Expression],
        symmetry: Symmetry,
        closure: Closure,
        names: IndexNames,
        taken: Collection[str],
    ) -> None:
        self._H, self._closure = H, closure
        self._flips = [Family(x.at(x.scratch("flip")), x.scratch("flip")) for x in map(Family.of, flips)]
        self.span, self.blocks = working_basis(even_basis(H, flips, names, taken), symmetry, names, taken)
        self.matrices = Matrices(symmetry.commutator, self.span, closure, names)
        self._charges = [commutator(x.operator.dag(), x.operator) for x in self._flips]
        pairs = zip(self._charges, self._flips, strict=True)
        self.scalars = [self._entry(closure.simplified(average(Q)), flip.indices) for Q, flip in pairs]

    def _entry(self, scalar: Expression, axes: Indices) -> Entry:
        return Entry(self._closure.as_tensors(scalar), axes)

    def _components(self) -> list[Entry]:
        """Each flip in each family of the basis."""
        entries = []
        for flip in self._flips:
            projection = self.span.project(flip.operator)
            for f, family in enumerate(self.span.families):
                rows = family.scratch("row")
                entries.append(self._entry(self.span.coefficient(projection, f, rows), flip.indices + rows))
        return entries

    def record(self, generator: Generator, tables: Mapping[str, Matrix], equations: Sequence[Equation]) -> Balance:
        """The direction of a flip is how the averages of pairs change if [O†, O] is added to the density matrix."""
        directions: dict[str, list[Entry]] = {}
        for equation in (x for x in equations if x.word.degree == 2):
            pair = to_weyl(Expression.of(equation.word))
            overlaps = [weyl_product(_of_degree(to_weyl(Q), 2), pair) for Q in self._charges]
            if any(overlaps):
                both = zip(overlaps, self._flips, strict=True)
                directions[equation.name] = [self._entry(x, flip.indices + equation.indices) for x, flip in both]
        motion = [self._entry(x, flip.indices) for flip in self._flips for x in _motion(self._H, flip)]
        arrays = {
            "charges": ("<[O†, O]> of each flip O.", self.scalars),
            "components": ("Each flip in each family.", self._components()),
            "directions": ("How each flip moves each average.", list(itertools.chain(*directions.values()))),
            "motion": ("How strongly the modes of each flip interact, and how fast they move.", motion),
        }
        source = generator.matrices(tables, arrays)
        layout = tuple(self.span.families), tuple(map(tuple, self.blocks))
        return Balance(Module(source), *layout, tuple(self._flips), tuple(directions))
