"""Which operators a basis lacks most."""

from __future__ import annotations

from collections.abc import Iterable

from opalg import Expression
from opalg.expression import build

from ..derivation.basis import family_word, new_operator
from ..derivation.leaks import ROUND_OFF
from ..tables import Rows, as_html, as_text
from .fixed_point import FixedPoint


class Suggestions(list[Expression]):
    """A list of operators, with the share of the lost weight that each would recover in `weights`."""

    def __init__(self, operators: Iterable[Expression] = (), weights: Iterable[float] = ()) -> None:
        super().__init__(operators)
        self.weights = list(weights)

    def _rows(self) -> Rows:
        return [("operator", "lost weight"), *((str(x), f"{w:.3g}") for x, w in zip(self, self.weights, strict=False))]

    def __repr__(self) -> str:
        return as_text(self._rows()) if self else "Nothing is lost: the basis is closed."

    def _repr_html_(self) -> str:
        return as_html(self._rows()) if self else repr(self)


def suggest(point: FixedPoint) -> Suggestions:
    derivation, numbers = point.derivation, (point.problem.values, point.problem.sizes)
    leaks, lost = derivation.leaks, dict[Expression, float]()
    for f, family in enumerate(derivation.span.families):
        if family.closed or not leaks.matters(*leaks.parts(f), *numbers):
            continue
        parts: dict[Expression, dict] = {}
        for term, coefficient in leaks.parts(f)[1].term_map.items():
            parts.setdefault(family_word(term.word, derivation.names), {})[term] = coefficient
        for word, terms in parts.items():
            # The terms of B that only take the span's part out of a longer family belong to no new family.
            if not derivation.span.project(new_operator(word, derivation.span)).inside:
                part = derivation.span.outside_weyl(build(terms))
                lost[word] = lost.get(word, 0) + leaks.overlap(part, part, *numbers) / leaks.norm(f, *numbers)
    total = sum(lost.values())
    ranked = sorted(
        (word for word in lost if lost[word] > ROUND_OFF * total), key=lambda word: -round(lost[word] / total, 9)
    )
    return Suggestions(
        (new_operator(word, derivation.span) for word in ranked), (lost[word] / total for word in ranked)
    )
