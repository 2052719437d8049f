"""The averages that a theory stores as arrays, and all others in terms of those."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

from opalg import Expression, Index, anticommutator, average
from opalg.core import TEXT, Terms, Word, adjoint, factorise, from_weyl, resorted, sorted_word, summed, to_weyl
from opalg.core.labels import Label, Labels, Renaming, dimension, scratch, to_label
from opalg.core.terms import Factor, Term, rename_word, renamed
from opalg.expression import build, collect, total

from .families import IndexNames, Indices
from .limits import INDEX_COST, check_size
from .remembered import remembered
from .symmetry import Symmetry
from .translation import Width, anchored


@dataclass(frozen=True)
class Rule:
    """How one `average` is found: as a weighted mean over its `splits` (X, a) of <X† a>, or of the adjoint.

    `inside` says whether X lies in the span. An average that is longer than the basis reaches has no splits.
    `factorised` is then what stands in for it: Wick's theorem, with the cumulants that are within reach kept.
    """

    average: Expression
    splits: tuple[tuple[Expression, Expression], ...]
    inside: bool
    factorised: Expression | None = None


class Stored(NamedTuple):
    """The array of an average, or with `change` its change within this step."""

    kind: Literal["average"]  # so that internal arrays of different kinds differ, and can be sorted
    name: str
    change: bool = False


class _Place(NamedTuple):
    """word = sign · (the stored pattern, or its adjoint) at these labels."""

    pattern: Word
    sign: int
    adjoint: bool
    labels: Labels


_creator_text, _annihilator_text = (
    functools.lru_cache(maxsize=2**14)(functools.partial(TEXT.mode, creates=creates)) for creates in (True, False)
)


def _indices_of(word: Word) -> list[Label]:
    """Those that are axes of its average, which a lattice's site is not."""
    return sorted({label for label in Term(word).indices() if not dimension(label.over)}, key=lambda x: (x.over, x))


@functools.lru_cache(maxsize=8192)
def _standard_place(word: Word) -> _Place:
    """The smallest form of a word under renaming of its indices among themselves, and under the adjoint."""
    slots = _indices_of(word)
    groups = [itertools.permutations(group) for _, group in itertools.groupby(slots, lambda x: x.over)]
    options = []
    for parts in itertools.product(*groups):
        order = tuple(itertools.chain(*parts))
        sign, pattern = sorted_word(rename_word(word, dict(zip(order, slots, strict=True))))
        options += [(pattern, False, order, sign), (adjoint(pattern), True, order, sign)]
    pattern, mirrored, order, sign = min(options)
    return _Place(pattern, sign, mirrored, order)


def check_partitions(terms: int) -> None:
    check_size(INDEX_COST * terms)


class Averages:
    """Those of more than `longest` operators are factorised, and on a lattice those that are `too_wide`."""

    def __init__(self, symmetry: Symmetry, names: IndexNames, site: Index | None, longest: int) -> None:
        self._symmetry, self._names, self._site = symmetry, names, site and to_label(site)
        self.site, self.longest = site, longest
        self.too_wide: Width | None = None
        self.factorised: dict[Word, int] = {}  # each such average, and the length of the cumulants that it keeps
        self.patterns: dict[str, Word] = {}  # the word of each array, by its name

    @remembered
    def _place(self, word: Word) -> _Place:
        """Averages that differ by the names of their indices, or by an adjoint, share one array."""
        labels = _indices_of(word)
        slots = [to_label(index) for index in scratch("slot", (label.over for label in labels))]
        place = _standard_place(anchored(rename_word(word, dict(zip(labels, slots, strict=True))), self._site))
        return place._replace(labels=tuple(labels[slots.index(slot)] for slot in place.labels))

    def _shown(self, pattern: Word) -> tuple[Word, Indices]:
        slots = _indices_of(pattern)
        indices = self._names.fresh(slot.over for slot in slots)
        return rename_word(pattern, dict(zip(slots, map(to_label, indices), strict=True))), indices

    def name(self, pattern: Word, numbered: bool = False) -> str:
        """The key of its array. A `numbered` pattern has no axes."""
        shown = pattern if numbered else self._shown(pattern)[0]
        texts = [*map(_creator_text, shown.creators), *map(_annihilator_text, shown.annihilators[::-1])]
        name = f"<{' '.join(texts)}>"
        while self.patterns.setdefault(name, pattern) != pattern:
            name += "'"
        return name

    def _kind(self, name: str) -> tuple[int, int]:
        """Averages of one kind have equations of about the same size."""
        return self.patterns[name].degree, len(_indices_of(self.patterns[name]))

    def _neutral(self, word: Word) -> bool:
        return not self._symmetry.charge(word)

    def simplified(self, expression: Expression) -> Expression:
        """Without the averages that change a conserved charge, and with <m†> = <m> if everything is real."""
        terms = {term: c for term, c in expression.term_map.items() if all(map(self._neutral, term.averages))}
        if not (terms and self._symmetry.real):
            return build(terms, self._names.known)
        raw = ((term._replace(averages=tuple(map(self._upright, term.averages))), c) for term, c in terms.items())
        return collect(raw, self._names.known, resorted)

    @remembered
    def _upright(self, word: Word) -> Word:
        return adjoint(word) if self._place(word).adjoint else word

    @remembered
    def _adjoint(self, operator: Expression) -> Expression:
        return operator.dag()

    def inner(self, x: Expression, y: Expression) -> Expression:
        """(x|y) = <{x†, y}>."""
        if self._symmetry.charges(x).isdisjoint(self._symmetry.charges(y)):
            return Expression()
        return self.simplified(average(anticommutator(self._adjoint(x), y)))

    def as_tensors(self, expression: Expression) -> Expression:
        """`expression` with each average replaced by an element of its array, or factorised if it is too long."""
        if not any(term.averages for term in expression.term_map):
            return expression
        short = []
        terms: Terms = {}
        for term, coefficient in expression.term_map.items():
            elements = list(map(self._element, term.averages))
            if not (sign := math.prod([sign for sign, _ in elements])):
                continue
            if len(factors := tuple([factor for _, factor in elements if factor])) == len(elements):
                placed = Term(term.word, term.tensors + factors, (), term.deltas, term.sums)
                short.append((placed, coefficient if sign > 0 else -coefficient))
                continue
            opened = scratch("open", term.sums)
            term = renamed(term, dict(zip(term.dummies(), map(to_label, opened), strict=True)))
            rest = collect([(term._replace(averages=(), sums=()), coefficient)])
            product = summed(math.prod(map(self._factorised, term.averages), start=rest), *opened)
            for key, value in product.term_map.items():
                terms[key] = terms[key] + value if key in terms else value
            check_partitions(len(terms))
        return collect(short, form=resorted) + build(terms) if terms else collect(short, form=resorted)

    @remembered
    def _element(self, word: Word) -> tuple[int, Factor | None]:
        """A sign, which is 0 if <word> vanishes, and <word> as an element of its array if it has one."""
        if not self._neutral(word) or self._beyond_reach(word):
            return self._neutral(word), None
        (pattern, sign, mirrored, labels), real = self._place(word), self._symmetry.real
        return sign, Factor("", Stored("average", self.name(pattern)), labels, mirrored and not real, real)

    def pattern(self, word: Word) -> Word:
        return self._place(word).pattern

    def relabelled(self, element: Factor, constants: Renaming) -> tuple[int, Factor]:
        """A sign and the element of another array: that of the average with these constants in its operators."""
        pattern = self.patterns[cast(Stored, element.internal).name]
        sign, image = cast(tuple[int, Factor], self._element(rename_word(pattern, constants)))
        labels = dict(zip(_indices_of(pattern), element.labels, strict=True))
        image = image.at(tuple([labels[slot] for slot in image.labels]))
        return sign, image._replace(conjugate=image.conjugate != element.conjugate)

    def _beyond_reach(self, word: Word) -> bool:
        return word.degree > self.longest or (self.too_wide is not None and self.too_wide(word))

    def shown(self, scalar: Expression) -> Expression:
        """`scalar` with each average on a lattice at its standard place, so that equal ones read the same."""
        if self._site is None:
            return scalar
        placed = scalar.with_terms(lambda t: t._replace(averages=tuple(anchored(w, self._site) for w in t.averages)))
        return self.simplified(placed)

    @remembered
    def _factorised(self, word: Word) -> Expression:
        """An average through those within reach, as elements of their arrays.

        Away from the solution, an array's diagonal can differ from the average that is stored with that index
        repeated. Each step keeps particle-hole symmetry only if each factor is antisymmetrised, and becomes an element
        before deltas reach it.
        """
        if (home := anchored(word, self._site)) != word:
            return self._factorised(home)
        kept = self.longest
        if self._beyond_reach(word):
            kept = self.factorised[self._place(word).pattern] = min(kept, word.degree - 2)
        products = factorise(average(to_weyl(Expression.of(word))), kept, self._neutral, check_partitions)
        return total(
            math.prod(map(self._weyl_average, term.averages), start=build({Term(deltas=term.deltas): c}))
            for term, c in products.term_map.items()
        )

    def factorised_rule(self, pattern: Word, kept: int) -> Rule:
        whole = average(self._shown(pattern)[0])
        shorter = factorise(whole, kept, self._neutral, lambda _: None)
        return Rule(whole, (), False, self.shown(self.simplified(shorter)))

    @remembered
    def _weyl_average(self, word: Word) -> Expression:
        return self.as_tensors(average(from_weyl(Expression.of(word))))
