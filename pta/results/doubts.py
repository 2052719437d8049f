"""The reasons to doubt a converged solution. Each text names the operator, the cause and what to try."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from opalg import Expression
from opalg.expression import build

from ..checks import brief
from ..derivation.interactions import annihilator
from ..derivation.missing import missing_singles
from ..solving.solver import Floor
from ..solving.stability import SOFT, Jacobian, Mode
from .fixed_point import FixedPoint
from .order import is_ordered
from .probabilities import lowest_probability

_MARGINAL = 1e-4  # a λ this near to 1 is 1, as far as finite differences can tell
_NEGATIVE = -1e-4  # a probability above this is as wrong as any other average, and no more
_NEARLY_SINGULAR = 0.01  # an eigenvalue of I, relative to infinite temperature, that the usual floors reach
_MATTERS = 2e-3  # a shift of the averages that would show in a plot
_ROUND_OFF = 1e-10  # of P, relative to L
_COUPLED = 0.04  # an exchange field, in units of T. On small clusters the error of S_z was about as large
BALANCE_HINT = "For a moment, give its spin flip to pta.derive as balance=."
ORDER_ADVICE = "For the ordered state, give pta.derive that field as order=."


def _moved(point: FixedPoint, mode: Mode) -> str:
    """The averages that a mode moves most. The shortest are named, since they say most to a reader."""
    sizes = {name: abs(array).max() for name, array in mode.vector.items()}
    large = [e.name for e in point.problem.record.equations if sizes[e.name] > 0.3 * max(sizes.values())]
    return " and ".join(large[:2])


def _stability(point: FixedPoint, modes: Jacobian) -> Iterator[str]:
    leading, record = modes.leading, point.problem.record
    if leading.value < SOFT or point.problem.closed:  # a closed basis has exact equations, which magnify no error
        return
    driven = modes.driven
    if leading.value > 1 + 10 * _MARGINAL:
        cure = (
            "The iteration finds no stable solution here. Try a higher T or another basis."
            if driven.value > 1
            else f"Only a symmetry holds it there. {ORDER_ADVICE}"
        )
        moved = _moved(point, leading)
        yield f"This solution is unstable (stability {leading.value:.4g}): a change of {moved} grows. {cure}"
    elif (soft := driven if is_ordered(point) else leading).value > 1 - _MARGINAL:
        # Where there is order, a mode that nothing drives turns it, which costs nothing.
        cure = "Try a higher T, a larger basis, or order= for an ordered state."
        if point.problem.record.field and soft is leading:
            cure = "That it has no order along order= thus proves nothing. Try another T or another basis."
        yield (
            f"This solution is marginal (stability {soft.value:.4f}): the equations do not fix {_moved(point, soft)}, "
            f"so the result may depend on the start. {cure}"
        )
    elif driven.value >= SOFT:
        yield (
            f"The equations barely fix {_moved(point, driven)} (stability {driven.value:.3f}), as happens near an "
            f"instability or for a nearly free moment: the error of the truncation comes back about "
            f"{1 / (1 - driven.value):.0f} times larger there. Try a higher T, and check the basis on a small system "
            "with pta.compare."
        ) + ("" if record.balance or record.dimension or record.even else f" {BALANCE_HINT}")


def _has_all_singles(point: FixedPoint) -> bool:
    """Whether H keeps the number of particles, and the span holds every annihilator. That is quickly seen."""
    derivation = point.derivation
    modes = (derivation.names.readable(annihilator(kind)) for kind in derivation.symmetry.modes.kinds)
    conserving = all(len(term.word.creators) == len(term.word.annihilators) for term in derivation.H.term_map)
    return conserving and all(derivation.closure.project(mode, singles=True).inside for mode in modes)


def _probabilities(point: FixedPoint) -> Iterator[str]:
    problem = point.problem
    if problem.record.only_singles and not problem.balancer and _has_all_singles(point):
        return  # the averages are those of free fermions, whose probabilities are never negative
    if (lowest := lowest_probability(point)) and lowest.value < _NEGATIVE:
        states = (f"{mode} is {'full' if x else 'empty'}" for mode, x in zip(lowest.modes, lowest.full, strict=True))
        yield (
            f"The probability that {' and '.join(states)} is negative, {lowest.value:.1e}: the basis is too small for "
            "these values. Add operators from solution.suggest(), or try the other projection or a higher T."
        )


def _leading(operator: Expression) -> Expression:
    """Its longest product, by which a reader knows it."""
    return build({max(operator.term_map, key=lambda term: (term.degree, -len(term.deltas))): 1}, operator.summed_names)


def _metric(point: FixedPoint, modes: Jacobian) -> Iterator[str]:
    """I matters if one step with another floor moves the averages, by as much as the iteration would make of it."""
    state = point.state
    least = max(_NEARLY_SINGULAR, 10 * state.floor)
    if point.problem.closed or point.problem.above(state.given, least):
        return
    lowest, family = point.lowest
    other, shift = 2 * state.floor if state.floor > abs(lowest) / 10 else abs(lowest), np.inf
    with contextlib.suppress(np.linalg.LinAlgError), point.problem.threads() as each:
        image = point.problem.step(state.given, Floor(other, other), each).averages
        shift = max((abs(image[name] - state.averages[name]).max() for name in image), default=0)
    # A state that is rarely occupied gives a small eigenvalue too, but then the shift is in proportion to it.
    matters = max(_MATTERS, 10 * lowest if state.floor < lowest / 10 else 0)

    def magnified(mode: Mode) -> bool:
        return shift > matters * (1 - min(max(mode.value, 0), SOFT))

    # Each search for a mode takes steps, so it comes only where a bound leaves the answer open.
    possible = shift > matters * (1 - SOFT)
    if shift > matters or (possible and magnified(modes.leading) and magnified(modes.driven)):
        kind, along = "indefinite" if lowest < -1e-9 else "nearly singular", brief(_leading(family.operator), 60)
        yield (
            f"I is {kind} along {along}: its lowest eigenvalue is {lowest:.1e}, so the result depends on the floor, "
            f"here {state.floor:.2g}. Solve with floor={other:.2g} to see by how much, or try a higher T or another "
            "basis."
        )


def _missing(point: FixedPoint) -> Iterator[str]:
    if _has_all_singles(point):
        return
    if missing := missing_singles(point.derivation, point.problem.values, point.problem.sizes):
        typed = [f"{x.dag()}.dag()" if next(iter(x.term_map)).word.creators else str(x) for x in missing]
        listed = ", ".join(typed[:8]).replace("↑", "UP").replace("↓", "DOWN") + ", and more" * (len(typed) > 8)
        yield (
            f"The basis lacks {listed}, which H couples to its single operators. Those terms of H are dropped, or are "
            f"taken at infinite temperature. Add {'them' if len(typed) > 1 else 'it'} to the basis."
        )


def _exchange(point: FixedPoint) -> Iterator[str]:
    problem = point.problem
    if not (problem.balancer and problem.polarisation):
        return
    try:
        with problem.threads():
            field = (problem.polarisation.shares * problem.balancer.exchange(point.state.averages)).max() / problem.T
        size = f"Here it is about {field:.1g} T"
    except np.linalg.LinAlgError:
        field, size = np.inf, "Here its size is unknown, since the overlaps of the flips are not positive"
    if field > _COUPLED:
        yield (
            f"The balance leaves out the exchange field between moments. {size}, so their polarisation is in doubt. "
            "Give moments that turn together one flip, the sum of theirs, or check with pta.compare."
        )


def _missing_steps(point: FixedPoint) -> Iterator[str]:
    problem = point.problem
    for own in problem.record.all_matrices(problem.points.solved(problem.values), problem.sizes, point.state.given):
        I, N, P = (abs(x).max() for x in np.moveaxis(own, -3, 0))
        if P > _ROUND_OFF * I * N:
            yield (
                "The basis lacks some of a spin's steps S⁺ (Sᶻ)^p, which a term of H such as (Sᶻ)² tells apart. So "
                "that term is only projected. To treat it exactly, use [S[i].plus * S[i].z**p for p in range(2 * S)]."
            )
            return


def doubts(point: FixedPoint, modes: Jacobian) -> list[str]:
    """`modes` is the Jacobian of this point, or of one that is like it."""
    if point.problem.record.even:
        return [*_missing_steps(point), *_stability(point, modes)]
    return [
        *_missing(point),
        *_stability(point, modes),
        *_exchange(point),
        *_metric(point, modes),
        *_probabilities(point),
    ]
