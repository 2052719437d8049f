"""The averages of a basis of single spins or bosons, whose inner product is (X|Y) = <[Y, X†]>.

Spins are factorised between sites, and bosons by Wick's theorem. Either way [A, H] becomes linear in single operators.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

from opalg import Expression, InputError, average, commutator
from opalg.core import Mode, Term, Word, adjoint, apart, between_sites, to_weyl, weyl_product
from opalg.core.terms import Factor
from opalg.expression import build, collect
from opalg.species import size_of, steps

from ..checks import brief
from ..errors import ClosureError
from .averages import Rule, Stored
from .closure import Closure, Equation, Moment, Row
from .families import Indices
from .remembered import remembered
from .translation import by_offset, site_in, without_site


def step_of(word: Word) -> int:
    """What it adds to Sᶻ, or takes from the number of bosons."""
    ladders = word.without_spins()
    return sum(map(_step, word.spins)) + len(ladders.annihilators) - len(ladders.creators)


def _step(spin: Mode) -> int:
    return spin.species.step  # type: ignore[attr-defined]


def _power(spin: Mode) -> int:
    return spin.species.power  # type: ignore[attr-defined]


def _apart(word: Word) -> Expression:
    """1 where the word's spins have sites of their own, and else 0."""
    return collect((Term(deltas=deltas), sign) for sign, deltas in apart(word.spins))


def share(step: Expression, operator: Expression) -> Expression:
    """The coefficient of one step S⁺ |m><m| in `operator`."""
    own = to_weyl(step)
    return weyl_product(own, to_weyl(operator)) / weyl_product(own, own)


class EvenClosure(Closure):
    """What spins and bosons share. Here F = n(N) and G = 1 + n(N), with the Bose function n."""

    def _decoupled(self, scalar: Expression) -> Expression:
        return scalar

    def _factors(self, word: Word) -> Iterator[tuple[Word, Word]]:
        """Each single operator of a word, with the rest of it."""
        for creates, modes in ((True, word.creators), (False, word.annihilators)):
            for n, mode in enumerate(modes):
                others = modes[:n] + modes[n + 1 :]
                yield Word.single(mode, creates), word._replace(**{"creators" if creates else "annihilators": others})

    def inner(self, x: Expression, y: Expression) -> Expression:
        """(x|y) = <[y, x†]>."""
        return self.simplified(self._decoupled(average(commutator(y, self._adjoint(x)))))

    def linearised(self, operator: Expression) -> Expression:
        """Each product as the sum of its single operators, times the averages of all the others."""
        raw = (
            (term._replace(word=single, averages=averages, deltas=term.deltas + deltas), sign * c)
            for term, c in operator.term_map.items()
            for single, rest in self._factors(term.word)
            for averages in [tuple(map(Word.single, rest.spins)) or (rest,) * bool(rest.degree)]
            for sign, deltas in apart(term.word.spins)
        )
        return self.simplified(collect(raw, operator.summed_names))

    def _rows(
        self, weight: Callable[[Expression, Expression], Expression], matrix: str, X: Expression, block: Sequence[int]
    ) -> list[Row]:
        """weight(X, A_l), as the factor of each row l of a matrix."""
        found = []
        for f in block:
            rows = (family := self._span.families[f]).scratch("x")
            table = by_offset(self.as_tensors(weight(X, family.at(rows))), site_in(rows), site_in(X.free_indices))
            found += [Row(matrix, f, r, without_site(rows), x.term_map) for r, x in table.items() if x]
        return found

    def _cut(self, word: Word) -> tuple[Expression, Expression, bool]:
        """X and a in <word> = <X† a>, and whether that is the adjoint instead."""
        for own in (word, adjoint(word)):
            for a, rest in self._factors(own):
                if step_of(a) == 1 and self.project(Expression.of(a), True).inside:
                    return Expression.of(adjoint(rest)), Expression.of(a), own is not word
        raise ClosureError(
            f"The spectral theorem does not give {average(Expression.of(word))}, since neither factor is in the basis. "
            "For a single step in Sᶻ, use all steps as the basis: docs/magnets.md says how. Otherwise use pta.exact."
        )

    def rule(self, word: Word) -> Rule:
        X, a, _ = self._cut(word)
        return Rule(average(Expression.of(word)), ((X, a),), self.project(X).inside)

    @remembered
    def _equation(self, name: str) -> Equation:
        return self._equation_of(name, *self._shown(self.patterns[name]))

    def _equation_of(self, name: str, word: Word, indices: Indices) -> Equation:
        X, a, mirrored = self._cut(word)
        value = self._spectral(X, a, functools.partial(self._rows, self.inner, "F")) * _apart(word)
        return Equation(name, word, indices, value.dag() if mirrored and not self._symmetry.real else value, ())


class BosonClosure(EvenClosure):
    """There is no condensate, so the pairs give all averages."""

    def _neutral(self, word: Word) -> bool:
        return word.degree % 2 == 0 and super()._neutral(word)


class SpinClosure(EvenClosure):
    """The unknowns are moments <(Sᶻ)^p> / S^p of one site. An observable may also hold one transverse pair."""

    def _decoupled(self, scalar: Expression) -> Expression:
        return between_sites(scalar)

    def name(self, pattern: Word, numbered: bool = False) -> str:
        name, scale = super().name(pattern, numbered), self._scale(pattern)
        self.patterns[name := name + f" / {float(scale):.12g}" * (scale != 1)] = pattern
        return name

    def _scale(self, word: Word) -> Fraction:
        """The solver's steps and tolerance suit averages of at most 1."""
        return max(size_of(word.spins[0]), Fraction(1)) ** (_power(word.spins[0]) if word.degree == 1 else 0)

    def _element(self, word: Word) -> tuple[int, Factor | None]:
        return self._neutral(word), None

    @remembered
    def _factorised(self, word: Word) -> Expression:
        turning = Word((), tuple(spin for spin in word.annihilators if _step(spin)))
        if turning.degree > 2:
            raise ClosureError(
                f"{brief(average(Expression.of(word)))} has more than two transverse spins, which the decoupled "
                "projection does not give. Use pta.exact on a cluster."
            )
        parts = [Word.single(spin) for spin in word.annihilators if not _step(spin)] + [turning] * bool(turning.degree)
        return math.prod(map(self._stored, parts), start=_apart(word))

    def _stored(self, word: Word) -> Expression:
        (pattern, _, mirrored, labels), real = self._place(word), self._symmetry.real or word.degree == 1
        element = Factor("", Stored("average", self.name(pattern)), labels, mirrored and not real, real)
        return build({Term(tensors=(element,)): self._scale(word)})

    def rule(self, word: Word) -> Rule:
        if word.degree > 1:
            return super().rule(word)
        own = list(steps(word.spins[0]).values())
        inside = all(self.project(X).inside for X in own)
        return Rule(average(Expression.of(word)), tuple((X, sum(own, Expression())) for X in own), inside)

    @remembered
    def _ratios(self, spin: Mode) -> tuple[tuple[Expression, Expression], ...]:
        """Φ_m and 1 + Φ_m. With X = S⁺ |m><m| and a = S⁺, the spectral theorem reads p_m = (p_m+1 - p_m) Φ_m."""
        own = list(steps(spin).values())
        through = [functools.partial(self._rows, share, matrix) for matrix in "FG"]
        a = sum(own, Expression())
        return tuple((self._spectral(X, a, through[0]), self._spectral(X, a, through[1])) for X in own)

    def _equation_of(self, name: str, word: Word, indices: Indices) -> Equation:
        if word.degree > 1:
            return super()._equation_of(name, word, indices)
        (spin,) = word.spins
        return Equation(name, word, indices, Expression(), (), Moment(_power(spin), self._ratios(spin.home)))


def check_collinear(expression: Expression, what: str) -> None:
    if turning := expression.where(lambda term: step_of(term.word)):
        raise InputError(
            f"{what} does not conserve Sᶻ, through {brief(turning, 80)}, so the state would be canted or a spiral. The "
            "decoupled projection has only states along z. Put the field, the easy axis and the order along z, give "
            "S.x S.x and S.y S.y the same factor, or use pta.exact on a cluster."
        )


def check_undisplaced(H: Expression) -> None:
    if odd := H.where(lambda term: term.degree % 2):
        raise InputError(
            f"H has an odd number of bosons in {brief(odd, 80)}, which would give <b> a value. A theory has none. If H "
            "is harmonic, remove the term by a shift, as in H.substitute({b: b - g / w}). Otherwise use pta.exact."
        )
