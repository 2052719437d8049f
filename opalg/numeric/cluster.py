"""A lattice made finite: a periodic cluster, whose sites are numbered with the last direction fastest."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..core import Coefficient, P, Polynomial, Term, check_terms, relabel, renamed
from ..core.labels import FREE, Index, Label, dimension, offset_of, to_label
from ..errors import InputError


def lattices(expressions: Iterable[Polynomial]) -> list[str]:
    """The ranges in these expressions that are lattices."""
    terms = [term for expression in expressions for term in expression.term_map]
    return sorted(
        filter(dimension, {over for term in terms for over in (*term.sums, *(x.over for x in term.labels()))})
    )


def plain_name(over: str) -> str:
    """The name under which `sizes` gives a range."""
    return over.rpartition(" ")[0] if dimension(over) else over


def _shape(over: str, sizes: Mapping) -> tuple[int, ...]:
    name, count = plain_name(over), dimension(over)
    example = f"sizes={{{name!r}: {(4, (3, 2), (2, 2, 2))[count - 1]}}}"
    if not isinstance(sizes, Mapping) or name not in sizes:
        raise InputError(f"The lattice {name!r} is infinite. Give the shape of a periodic cluster, as in {example}.")
    shape = tuple(sizes[name]) if isinstance(sizes[name], Iterable) else (sizes[name],)
    if len(shape) != count or not all(isinstance(n, numbers.Integral) and int(n) > 0 for n in shape):
        raise InputError(f"The lattice {name!r} is in {count}D, but its size is {sizes[name]!r}. Write {example}.")
    return tuple(map(int, shape))


class Cluster:
    """The shape of each lattice in some expressions. `sizes` has each as an ordinary range."""

    def __init__(self, expressions: Iterable[Polynomial], sizes: Mapping) -> None:
        self._shapes = {over: _shape(over, sizes) for over in lattices(expressions)}
        counts = {plain_name(over): math.prod(shape) for over, shape in self._shapes.items()}
        self.sizes, self.count = {**sizes, **counts} if counts else sizes, sum(counts.values())

    def index(self, index: Index) -> Index:
        return replace(index, over=plain_name(index.over)) if index.over in self._shapes else index

    def _check(self, term: Term) -> None:
        """The algebra has taken sites with different offsets to be different, so they must stay so."""
        seen: dict[tuple, Label] = {}
        for label in (x for mode in term.modes() for x in mode.labels if x.over in self._shapes):
            place = (label.base, *np.mod(offset_of(label), self._shapes[label.over]))
            if (other := seen.setdefault(place, label)) != label:
                raise InputError(
                    f"A cluster of the shape {self._shapes[label.over]} is too small: the offsets {offset_of(other)} "
                    f"and {offset_of(label)} of one product fall on the same site. Make it longer in that direction."
                )

    def wrap(self, expression: P) -> P:
        """`expression` with numbered sites: sums term by term, and x[i + 1] as Σ_v δ(i, v) x[v + 1]."""
        if not self._shapes:
            return expression
        if foreign := set(lattices([expression])) - self._shapes.keys():
            raise InputError(f"There is no lattice {min(foreign)!r} here, but only {sorted(self._shapes)}.")
        raw: list[tuple[Term, Coefficient]] = []
        for term, coefficient in expression.term_map.items():
            self._check(term)
            own = sorted({x for x in (*term.indices(), *term.dummies()) if x.over in self._shapes})
            check_terms(len(raw) + math.prod(math.prod(self._shapes[x.over]) for x in own))
            for places in itertools.product(*(np.ndindex(self._shapes[x.over]) for x in own)):
                raw.append((self._at(term, dict(zip(own, places, strict=True))), coefficient))
        return expression.collect(raw, tuple(x for x in expression.summed_names if x.over not in self._shapes))

    def _at(self, term: Term, places: Mapping[Label, tuple[int, ...]]) -> Term:
        numbers = {}
        for label in (x for x in (*places, *term.labels()) if x.base in places):
            place = np.add(places[label.base], offset_of(label))
            numbers[label] = to_label(np.ravel_multi_index(tuple(place), self._shapes[label.over], mode="wrap"))
        # A delta sums a summed index out, and keeps a free one as an axis.
        ties = tuple((x._replace(over=plain_name(x.over)) if x.kind == FREE else x, numbers[x]) for x in places)
        placed = renamed(term, numbers)
        return placed._replace(deltas=placed.deltas + ties)

    def members(self, families: Iterable[P]) -> list[P]:
        """Each family at each site."""
        found = []
        for family in families:
            free = [self.index(index) for index in family.free_indices if index.over in self._shapes]
            wrapped = self.wrap(family)
            for sites in itertools.product(*(range(self.sizes[index.over]) for index in free)):
                found.append(relabel(wrapped, dict(zip(map(to_label, free), map(to_label, sites), strict=True))))
        return found
