"""A basis of even operators, and its matrices I = <[A, A†]> and L = <[[A, H], A†]>."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from opalg import Expression, average, commutator

from .derivation import Derivation
from .families import Family, rename
from .interactions import annihilator


def pair_products(derivation: Derivation, operators: Iterable[Expression]) -> list[Expression]:
    """The products of two single operators of the basis that change the same charges as one of these operators."""
    symmetry, names = derivation.symmetry, derivation.names
    wanted = set().union(*map(symmetry.charges, operators))
    modes = [names.readable(annihilator(kind)) for kind in symmetry.modes.kinds]
    modes = [x for x in modes if any(derivation.closure.project(y, True).inside for y in (x, x.dag()))]
    found = []
    for a, b in itertools.combinations_with_replacement([*(x.dag() for x in modes), *modes], 2):
        product = a * rename(b, b.free_indices, names.fresh((x.over for x in b.free_indices), a.free_indices))
        if product and symmetry.charges(product) & wanted:
            found.append(product)
    return found


def brackets(
    derivation: Derivation, rows: Sequence[Family], columns: Sequence[Family], moved: bool
) -> list[Expression]:
    """<[X, A†]> for each row A and column X, or with `moved` <[[X, H], A†]>, in the indices "left" and "right"."""
    adjoints = [row.at(row.scratch("left")).dag() for row in rows]
    right = [column.at(column.scratch("right")) for column in columns]
    right = [commutator(x, derivation.request.H) for x in right] if moved else right
    return [derivation.closure.simplified(average(commutator(x, y))) for y in adjoints for x in right]
