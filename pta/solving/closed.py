"""A basis whose commutators with H stay in its span. Then F = f(M), and the equations are linear in the averages.

The general iteration repairs I on its way, which gives it false fixed points. The linear equations have none, so their
solution is where it starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opalg import Expression, Sum, commutator
from opalg.averages import to_weyl, weyl_product
from opalg.codegen import load, scalar_module
from opalg.values import Sizes, Values

from ..derivation.span import Span
from .block import TINY_FLOOR
from .mixing import Averages, Mixer
from .problem import Problem, State


class Leaks:
    """The norms of B and of [A, H] at infinite temperature. A nonzero formula for B can vanish in a small system."""

    def __init__(self, H: Expression, span: Span) -> None:
        self._H, self._span = H, span
        self._modules: dict[int, list[Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_modules": {}}

    def _norms(self, f: int) -> list[Any]:
        if f not in self._modules:
            family = self._span.families[f]
            moved = commutator(family.operator, self._H)
            whole, rest = to_weyl(moved), to_weyl(self._span.outside(moved))
            norms = (Sum(weyl_product(whole, x), *family.indices) for x in (rest, whole))
            self._modules[f] = [load(scalar_module(norm, ())) for norm in norms]
        return self._modules[f]

    def vanish(self, values: Values, sizes: Sizes) -> bool:
        for f, family in enumerate(self._span.families):
            if not family.closed:
                leak, total = (abs(module.evaluate(values, sizes)) for module in self._norms(f))
                if leak > 1e-12 * total:
                    return False
        return True


def solve_closed(
    problem: Problem, start: Averages, steps: int, depth: int, report: Callable[[State], None]
) -> tuple[Averages, float]:
    """The averages, and how far they move if the iteration starts from a warm state instead.

    Far below a charge gap, states that no single fermion connects keep the weights that they start with.
    """
    module, values, sizes = problem.theory._module, problem.values, problem.sizes
    trace = problem.step(problem.infinite, TINY_FLOOR)

    def settle(averages: Averages, T: float) -> Averages:
        F = [problem.blocks[b].occupations(trace.spectra[b], T)[0] if x.size else x for b, x in enumerate(trace.F)]
        mixer, best, stalled = Mixer(averages, 1.0, depth), math.inf, 0
        for _ in range(steps):
            given = mixer.averages
            G = [I @ x for I, x in zip(module.matrix_I(values, sizes, given), F, strict=True)]
            image = module.closure(values, sizes, given, F, G)
            residual, stalled = mixer.advance(image), stalled + 1
            report(State(given, TINY_FLOOR, residual=residual))
            if residual < best:
                averages, best, stalled = image, residual, 0
            if not 1e-14 < residual < 1e6 or stalled > (3 if best < 1e-12 else 30):
                break
        return averages

    with problem.threads(), np.errstate(all="ignore"):
        found = settle(start, problem.T)
        warm = max((abs(x.energies).max(initial=0) for x in trace.spectra.values()), default=0) / 8
        other = settle(settle(problem.infinite, warm), problem.T) if warm > problem.T else found
    return found, max((float(abs(found[name] - other[name]).max()) for name in found), default=0.0)
