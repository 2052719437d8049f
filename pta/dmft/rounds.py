"""The loop of DMFT: solve the impurity, let the lattice answer, and go round until the bath reproduces itself.

How a bath is held differs. The projective solver has poles, and its spectra and NRG have tables on the real axis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Real
from ..errors import ConvergenceError
from ..results.result import Result
from ..solving.mixing import Accelerator

FREQUENCIES = 1j * np.pi * np.array([1, 3, 9, 27, 81, 243])  # at which Δ is watched, in units of T
_DEPTH, _DAMPING = 5, 1e-8
_NEAR = 0.03  # the change below which the rounds are close to linear
_MOST_GAIN = 30.0  # the longest jump, in plain rounds
_NOTHING = np.empty(0)


class LoopError(ConvergenceError):
    """The loop did not converge. `solution` is the last round's, which `start=` takes, and `history` lists all."""

    def __init__(self, message: str, solution: Result | None = None, history: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(message, solution)
        self.history = list(history)


class Round(NamedTuple):
    """One round led to the bath `state`, and moved some measures of it from `before` to `after`, by `change`.

    Without measures there is no acceleration. The round is uncertain by `noise`. After a `restart`, its state means
    something else than the earlier ones. `record` is what the history keeps of it.
    """

    state: Real
    change: float
    before: Real = _NOTHING
    after: Real = _NOTHING
    noise: float = 0.0
    restart: bool = False
    record: Mapping[str, Any] = {}


class _Caution:
    """Keeps acceleration from fixed points that the plain loop would leave."""

    def __init__(self) -> None:
        self._accelerator, self._change, self._gain = Accelerator(_DEPTH, _DAMPING), np.inf, 1.0

    def _growing(self, measures: int) -> bool:
        """Whether the rounds so far show a direction in which a deviation grows, as Néel order does."""
        ends = self._accelerator.moves[:, :measures].T
        jacobian = np.linalg.lstsq(ends - self._accelerator.changes.T, ends, rcond=1e-2)[0]
        return bool(np.linalg.eigvals(jacobian).real.max() > 1)

    def follow(self, last: Round) -> tuple[Real, float]:
        """The state to go on from, and how far the round began from the fixed point, in the units of its measures."""
        if not (measures := len(step := last.after - last.before)):
            return last.state, last.change
        change = float(abs(step).max())
        if change > min(_NEAR, 3 * self._change):
            self._accelerator = Accelerator(_DEPTH, _DAMPING)
        self._change = change
        self._accelerator.add_step(step, np.r_[last.after, last.state.ravel()])
        if not (len(self._accelerator.changes) and change):
            return last.state, self._gain * change
        beyond, jump = np.split(self._accelerator.jump(step)[0], [measures])
        length = float(abs(step + beyond).max())
        # A jump against the flow leads to an unstable solution, such as the one between a metal and an insulator.
        if (step + beyond) @ step <= 0 or self._growing(measures):
            return last.state, max(self._gain * change, 3 * change, length)
        self._gain = max(1.0, length / change, self._gain / 2)
        leash = min(1.0, _MOST_GAIN * change / length, _NEAR / length)
        return last.state + leash * jump.reshape(last.state.shape), self._gain * change


class Loop:
    """At most `limit` rounds in all, which its `history` lists. `report` is told of each."""

    def __init__(self, limit: int, report: Callable[[str], None] = lambda _: None) -> None:
        self._limit, self._report, self.history = limit, report, list[dict[str, Any]]()

    def converge(self, one_round: Callable[[Real], Round], state: Real, tolerance: float) -> bool:
        """Go round from `state`. Returns whether the last round began within `tolerance` of the fixed point."""
        caution = _Caution()
        while len(self.history) < self._limit:
            last = one_round(state)
            self.history.append({**last.record, "round": len(self.history) + 1, "change": last.change})
            self._report(f"change {last.change:.1e}")
            if last.restart:
                state, caution = last.state, _Caution()
                continue
            state, distance = caution.follow(last)
            if max(distance, last.noise) <= tolerance:
                return True
        return False

    def unsettled(self) -> str:
        return (
            f"The lattice's loop did not converge: after {len(self.history)} rounds the bath still changes by "
            f"{self.history[-1]['change']:.1e}. It is slow near a transition. Raise max_rounds, or go on with "
            "start=error.solution."
        )
