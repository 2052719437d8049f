"""How strongly each mode interacts: ν(a) = |the part of [a, H] that is longer than one operator|² at T = ∞."""

from __future__ import annotations

import functools

import numpy as np

from opalg import Expression, commutator
from opalg.core import FREE, Mode, Term, Word, relabel, to_weyl, weyl_product
from opalg.numeric import Module, Sizes, Values, scalar_module

from .families import Indices
from .modes import Modes
from .remembered import remembered

NEGLIGIBLE = 1e-13  # a ν this small, relative to the largest, is round-off


def annihilator(mode: Mode) -> Expression:
    return Expression.wrap({Term(Word.single(mode)): 1})


def axes_of(mode: Mode) -> Indices:
    return tuple(label.value for label in mode.labels if label.kind == FREE)


class Interactions:
    """`strengths` has the ν of each kind of mode that H has in an interaction. Those in `idle` may vanish anyway."""

    def __init__(self, H: Expression, modes: Modes, idle: frozenset[Mode]) -> None:
        self._modes, self._idle = modes, idle
        interaction = H.where(lambda term: term.degree > 2)
        self.strengths: dict[Mode, Expression] = {}
        for kind in modes.kinds:
            moved = to_weyl(commutator(annihilator(kind), interaction))
            if longer := moved.where(lambda term: term.degree > 1):
                self.strengths[kind] = weyl_product(longer, longer)

    @remembered
    def strength(self, mode: Mode) -> Expression:
        kind = self._modes.general(mode)
        return relabel(self.strengths.get(kind, Expression()), dict(zip(kind.labels, mode.labels, strict=True)))

    def may_be_free(self, mode: Mode) -> bool:
        kind = self._modes.general(mode)
        return kind in self._idle or kind not in self.strengths

    @functools.cached_property
    def _modules(self) -> dict[Mode, Module]:
        return {kind: Module(scalar_module(nu, axes_of(kind))) for kind, nu in self.strengths.items()}

    def idle_at(self, values: Values, sizes: Sizes) -> frozenset[Mode]:
        """The kinds with a mode that is free at these values, if the closure has preferred other free modes to it."""
        if len(self.strengths) == len(self._modes.kinds) or not self.strengths:
            return frozenset()
        with np.errstate(all="ignore"):
            found = {kind: abs(module.evaluate(values, sizes)) for kind, module in self._modules.items()}
        largest = max(nu.max() for nu in found.values())
        # Without any interaction all cuts agree.
        return frozenset(kind for kind, nu in found.items() if largest and nu.min() <= NEGLIGIBLE * largest)
