"""Brackets of even operators on a lattice, taken to k.

A pair operator Σ_ij exp(i k·(i - j) - i q·j) a_i b_j has a momentum k of its own beside the wave vector q, and a local
one has only q. A term of a bracket either joins all its sites, and is then a function of the row's k times one of the
column's, or joins each site of the row to one of the column, and then fixes one k by the other.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from opalg import Expression, wick
from opalg.core import Label, Offset, Term, Word, dimension, moved, offset_of, to_label
from opalg.expression import build, collect

from ..derivation.derivation import Derivation
from ..derivation.families import Family, degree
from ..derivation.translation import difference, site_labels

JOINED, SAME, OPPOSITE = range(3)  # the column's k is free, the row's k, or -q less that


class Leg(NamedTuple):
    """A site of the row (`side` 0) or the column (1), whose phase is exp(i (`k` k + `q` q)·site)."""

    side: int
    k: int
    q: int


class Form(NamedTuple):
    """exp(i k·`offset`), times the occupation of each pair word at ± a leg's momentum."""

    offset: Offset
    occupations: tuple[tuple[Word, int, int], ...]  # the word, and the multiples of k and q


class Piece(NamedTuple):
    """`scalar` exp(i q·`offset`) times the two forms."""

    kind: int
    row: Form
    column: Form
    offset: Offset
    scalar: Expression


def legs(row: Family, column: Family) -> dict[Label, Leg]:
    found: dict[Label, Leg] = {}
    for side, (family, tag, sign) in enumerate([(row, "left", -1), (column, "right", 1)]):
        momenta = [(1, 0), (-1, -1)] if len(family.indices) == 2 else [(0, -1)]
        found |= {
            to_label(x): Leg(side, sign * k, sign * q) for x, (k, q) in zip(family.scratch(tag), momenta, strict=True)
        }
    return found


def _sites(word: Word) -> set[Label]:
    return {label.base for label in site_labels(word)}


def _near(derivation: Derivation, term: Term, leaves: Sequence[Label], centre: Label) -> Iterator[Term]:
    """`term` with its loose sites put at each place where the average is within reach."""
    (word,), reach = term.averages, derivation.reach or 0
    radius = 2 * reach + max(max(map(abs, offset_of(x))) for x in site_labels(word))
    box = list(itertools.product(range(-radius, radius + 1), repeat=dimension(centre.over)))

    def within(ties: Sequence[tuple[Label, Offset]]) -> bool:
        return derivation.within_reach(word, {leaf: moved(centre, offset) for leaf, offset in ties}, centre)

    choices = ([(leaf, offset) for offset in box if within([(leaf, offset)])] for leaf in leaves)
    for ties in filter(within, itertools.product(*choices)):
        yield term._replace(deltas=term.deltas + tuple((moved(centre, offset), leaf) for leaf, offset in ties))


def _with_pairs_only(derivation: Derivation, bracket: Expression) -> Expression:
    """An average over sites that move apart is Wick's product, and within reach also the rest, at each place."""
    correlated = any(degree(family.operator) > 1 for family in derivation.span.families)
    loose = {t: c for t, c in bracket.term_map.items() if any(len(_sites(w)) > 1 and w.degree > 2 for w in t.averages)}
    placed = []
    for term, coefficient in loose.items() if correlated else ():
        centre = next(a.base for a, _ in term.deltas if dimension(a.over))
        placed += [
            (x, coefficient) for x in _near(derivation, term, sorted(_sites(term.averages[0]) - {centre}), centre)
        ]
    far, near = build(loose), collect(placed)
    return derivation.closure.simplified(bracket - far + wick(far) + near - wick(near))


def _piece(term: Term, coefficient: object, own: dict[Label, Leg]) -> Piece:
    root = {x: x for x in own}
    zero = np.zeros(dimension(next(iter(own)).over), int)
    planes, turn, occupations = [zero, zero], zero, ([], [])  # type: ignore[var-annotated]

    def tie(site: Label, to: Label, offset: Offset) -> None:
        nonlocal turn
        leg, root[site] = own[site], to.base
        planes[leg.side], turn = planes[leg.side] + leg.k * np.array(offset), turn + leg.q * np.array(offset)

    for target, site in (pair for pair in term.deltas if dimension(pair[0].over)):
        tie(site, target, offset_of(target))
    held = set(root.values()) & {root[x] for x in own if root[x] != x}
    for word in (word for word in term.averages if len(_sites(word)) > 1):
        # In the order of the product. One end is a site of a pair operator that nothing else holds.
        ends = [x for mode, _ in word.operators() for x in mode.labels if dimension(x.over)]
        end = next(n for n in (0, 1) if ends[n].base not in held)
        leg, sign = own[ends[end].base], (1, -1)[end]
        tie(ends[end].base, ends[1 - end], difference(offset_of(ends[1 - end]), offset_of(ends[end])))
        occupations[leg.side].append((word, sign * leg.k, sign * leg.q))
    kind = JOINED
    if len(set(root.values())) > 1:
        first = {leg.side: x for x, leg in own.items() if leg.q == 0}
        kind = SAME if root[first[0]] == root[first[1]] else OPPOSITE
    local = Term(tensors=term.tensors, averages=tuple(w for w in term.averages if len(_sites(w)) == 1), sums=term.sums)
    forms = (Form(tuple(plane.tolist()), tuple(found)) for plane, found in zip(planes, occupations, strict=True))
    return Piece(kind, next(forms), next(forms), tuple(turn.tolist()), build({local: coefficient}))


def pieces(derivation: Derivation, bracket: Expression, row: Family, column: Family) -> list[Piece]:
    own = legs(row, column)
    return [_piece(term, c, own) for term, c in _with_pairs_only(derivation, bracket).term_map.items()]
