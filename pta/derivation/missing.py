"""Single operators and adjoints that H needs, and that a basis lacks."""

from __future__ import annotations

from collections.abc import Iterator

from opalg import Expression
from opalg.core import Mode, Term, Word
from opalg.expression import build
from opalg.numeric import Sizes, Values

from .basis import family_word
from .derivation import Derivation
from .interactions import annihilator


def _needs(derivation: Derivation, term: Term, values: Values, sizes: Sizes) -> Iterator[Expression]:
    """The single operators without which this term of a single operator's B is lost."""

    def single(mode: Mode, creates: bool) -> Expression:
        return family_word(Word.single(mode, creates), derivation.names)

    def present(operator: Expression) -> bool:
        rest = derivation.closure.project(operator, singles=True).rest
        return not (rest and derivation.leaks.matters(operator, rest, values, sizes))

    factors = term.word.operators()
    if len(factors) == 1:
        yield single(*factors[0])
        return
    # Each factor counts +1 if it is in the basis, and -1 if its adjoint is. A term such as n c sums to +1.
    counts = [present(single(mode, creates)) - present(single(mode, not creates)) for mode, creates in factors]
    absent = [mode for mode, _ in factors if not (present(single(mode, False)) or present(single(mode, True)))]
    yield from (single(mode, False) for mode in absent)
    if all(counts) and sum(counts) != 1:
        yield from (
            single(mode, creates != (count > 0)) for (mode, creates), count in zip(factors, counts, strict=True)
        )


def missing_singles(derivation: Derivation, values: Values, sizes: Sizes) -> list[Expression]:
    """Those that the commutators of the single operators ask for at these values, which include the metrics."""
    singles = [f for f, family in enumerate(derivation.span.families) if family.single and not family.closed]
    if not any(family.single for family in derivation.span.families):
        return [derivation.names.readable(annihilator(kind)) for kind in derivation.symmetry.modes.kinds]
    missing = []
    for whole, B in map(derivation.leaks.parts, singles):
        parts: dict[Expression, dict] = {}
        for term, coefficient in B.term_map.items():
            for operator in _needs(derivation, term, values, sizes):
                parts.setdefault(operator, {})[term] = coefficient
        for operator, terms in parts.items():
            part = derivation.span.outside_weyl(build(terms))
            if not derivation.closure.project(operator).inside and derivation.leaks.matters(whole, part, values, sizes):
                missing.append(operator)
    return list(dict.fromkeys(missing))
