"""A basis whose commutators with H stay in its span. Then F = f(M), and the equations are linear in the averages.

The general iteration repairs I on its way, which gives it false fixed points. The linear equations have none, so their
solution is where it starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Averages
from .distribution import Distribution
from .mixing import Mixer
from .overlaps import TINY_FLOOR
from .problem import Problem, State


def linear_map(problem: Problem, trace: State, distribution: Distribution) -> Callable[[Averages], Averages]:
    """x → g(x) for this distribution. `trace` is the step from infinite temperature, whose poles are those of M."""
    f = problem.fillings_of(distribution)
    F = [problem.blocks[b].occupations(trace.spectra[b], f[b])[0] if x.size else x for b, x in enumerate(trace.F)]

    def image(given: Averages) -> Averages:
        return problem.closure(given, F, [I @ x for (I, _), x in zip(problem.matrices(given), F, strict=True)])

    return image


def solve_closed(
    problem: Problem, start: Averages, steps: int, depth: int, report: Callable[[float], None]
) -> tuple[Averages, float]:
    """The averages, and how far they move if the iteration starts from a warm state instead.

    Far below a charge gap, states that no single fermion connects keep the weights that they start with.
    """
    trace = problem.step(problem.infinite, lambda _: TINY_FLOOR)

    def settle(averages: Averages, f: Distribution) -> Averages:
        g, mixer, best, stalled = linear_map(problem, trace, f), Mixer(averages, 1.0, depth), math.inf, 0
        for _ in range(steps):
            image = g(mixer.averages)
            residual, stalled = mixer.advance(image), stalled + 1
            report(residual)
            if residual < best:
                averages, best, stalled = image, residual, 0
            if not 1e-14 < residual < 1e6 or stalled > (3 if best < 1e-12 else 30):
                break
        return averages

    with problem.threads(), np.errstate(all="ignore"):
        found = settle(start, problem.distribution)
        warm = max((abs(x.energies).max(initial=0) for x in trace.spectra.values()), default=0) / 8
        other = found
        if warm > problem.T:
            other = settle(settle(problem.infinite, Distribution((warm,))), problem.distribution)
    return found, max((float(abs(found[name] - other[name]).max()) for name in found), default=0.0)
