"""Replacing the fermions of a singly occupied orbital by a spin."""

from __future__ import annotations

import functools
import itertools
from fractions import Fraction

from ..errors import InputError
from .averages import averaged
from .labels import DOWN, UP, scratch, to_label
from .polynomial import Polynomial, relabel, summed
from .terms import Term, renamed
from .words import Mode, Word, apart, sorted_word

_UP, _DOWN = to_label(UP), to_label(DOWN)


class Orbital:
    """The rule {spin(c, i): S[i]}, given by S⁻ of the key, and by S⁻ and Sᶻ of the value.

    `rules` turn the fermions that fit the key into ones of a private `name`. `resolve` then pairs those into spins.
    """

    def __init__(self, name: str, key: Polynomial, minus: Polynomial, z: Polynomial) -> None:
        up = next((mode for mode in key.modes() if mode.labels[-1:] == (_UP,)), None)
        if up is None or key != Polynomial.of(Word((up.at((*up.labels[:-1], _DOWN)),), (up,))):
            raise InputError(f"Cannot replace the spin whose minus is {key}. A key comes from spins() or spin().")
        self._key, self._free = key, tuple(map(to_label, key.free_indices))
        self._marker, half = up._replace(name=name), Fraction(1, 2)
        self._units = {(_UP, _UP): half + z, (_DOWN, _DOWN): half - z, (_DOWN, _UP): minus, (_UP, _DOWN): minus.dag()}
        own = ((up.at((*up.labels[:-1], s)), self._marker.at((*self._free, s))) for s in (_UP, _DOWN))
        self.rules = [(Polynomial.of(Word.single(old)), Polynomial.of(Word.single(new))) for old, new in own]

    def resolve(self, x: Polynomial) -> Polynomial:
        site = tuple(map(to_label, scratch("orbital", (label.over for label in self._free))))
        modes = [self._marker.at((*site, s)) for s in (_UP, _DOWN)]
        if x.bracket(Polynomial.total(Polynomial.of(Word((mode,), (mode,))) for mode in modes), -1):
            raise InputError(
                f"A spin cannot replace the orbital of {self._key}, since a term changes the number of its fermions. "
                "Leave out such terms, as a hopping."
            )
        parts = [Polynomial.wrap({}, x.summed_names)]
        for term, coefficient in x.term_map.items():
            opened = scratch("open", term.sums)
            term = renamed(term, dict(zip(term.dummies(), map(to_label, opened), strict=True)))
            product = Polynomial.of(Term(tensors=term.tensors, deltas=term.deltas)) * self._paired(term.word)
            for word in term.averages:
                product *= averaged(self._paired(word))
            parts.append(summed(product, *opened) * coefficient)
        return Polynomial.total(parts)

    def _paired(self, word: Word) -> Polynomial:
        """Each annihilator empties a site of its own, and a creator must fill it again."""
        made, removed = (tuple(mode for mode in side if mode.name == self._marker.name) for side in word)
        rest = Word(*(tuple(mode for mode in side if mode.name != self._marker.name) for side in word))
        sites = tuple(mode.at(mode.labels[:-1]) for mode in removed)
        total = Polynomial.of(0)
        for order in itertools.permutations(made) if len(made) == len(removed) else ():
            sign = sorted_word(word)[0] * sorted_word(rest.beside(Word(order, removed)))[0]
            # The pairs stand between the creators and the annihilators of the rest, and being even they can leave.
            total += functools.reduce(Polynomial.__mul__, map(self._unit, order, removed), Polynomial.of(rest) * sign)
        return total * Polynomial.collect((Term(deltas=deltas), sign) for sign, deltas in apart(sites))

    def _unit(self, made: Mode, removed: Mode) -> Polynomial:
        """c†_σ c_σ' where both are on one site."""
        site = removed.labels[:-1]
        unit = relabel(self._units[made.labels[-1], removed.labels[-1]], dict(zip(self._free, site, strict=True)))
        return unit * Polynomial.of(Term(deltas=tuple(zip(made.labels[:-1], site, strict=True))))
