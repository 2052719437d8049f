"""The loops around the solver: the fading field of an order, the search of `fix`, and a lattice's finer grids."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from opalg import LimitError
from opalg.numeric import Sizes, Values

from .arrays import Array
from .constraints import Constraint, search
from .derivation.derivation import Derivation
from .derivation.record import Record
from .errors import ConvergenceError
from .lattice.grid import Grid, GridLadder
from .lattice.pyramids import grid_for, ladder_for
from .lattice.solution import LatticeSolution
from .lattice.wedge import EqualPoints, Found
from .results.fixed_point import FixedPoint
from .results.solution import Solution, point_of
from .solving.cavity import balanced
from .solving.distribution import Distribution
from .solving.even import problem_for
from .solving.ordering import fading_fields
from .solving.points import Points
from .solving.problem import Problem, State
from .solving.refinement import refine
from .solving.rounds import solve_in_rounds
from .solving.solver import Floor, Iteration, Outcome
from .solving.stability import COSTLY
from .solving.start import Start

Report = Callable[[float], None]  # is called with the residual of each step

_FIRST_GRID = 8  # the fewest points in each direction from which a fixed grid starts
_FIRST_TOLERANCE = 1e-5  # of that start, which the change of grid moves by more
_SAME_STATE = 0.01  # the most that an average may move then, for both grids to be in one state


@functools.lru_cache(maxsize=1)
def _points_of(source: str, numbers: bytes) -> EqualPoints:
    return EqualPoints()


def equal_points(record: Record, values: Values, sizes: Sizes) -> EqualPoints:
    """The symmetries of spins and bosons follow from the values alone, so a curve over T finds them only once."""
    if not (record.even and record.dimension):
        return EqualPoints()
    return _points_of(record.source, pickle.dumps(([values[name] for name in record.parameters.kinds], sizes)))


@dataclass(frozen=True)
class Driver:
    """A theory at checked values. `derivation_at` gives the derivation that suits them."""

    theory: Any
    derivation_at: Callable[[Values, Sizes], Derivation]
    values: Values
    sizes: Sizes
    T: float
    max_memory: float
    kpoints: int | None
    distribution: Distribution | None = None
    # What one solve learns for the next, on any grid.
    equal_points: EqualPoints = field(default_factory=EqualPoints)
    slopes: dict[str, float] = field(default_factory=dict)

    @property
    def _record(self) -> Record:
        return self.theory.record

    def _grid(self, real: bool) -> Grid:
        return grid_for(self.theory.derivation, self.kpoints or 1, real)

    def check_memory(self, depth: int) -> None:
        record = self._record
        points = self._grid(False).count if self.kpoints else 1
        points = points // 2 + 1 if record.dimension and record.is_real(self.values) else points
        record.check_memory(self.sizes, not record.is_real(self.values), depth, self.max_memory, points)

    def _inputs(self) -> Values:
        """What the generated module reads."""
        record = self._record
        with np.errstate(all="ignore"):
            values = record.with_metrics({name: self.values[name] for name in record.parameters.kinds}, self.sizes)
        return values | (self._grid(False).points(record.is_real(values)) if self.kpoints else {})

    def _run(
        self, work: Callable[[Problem], Found], values: Values, loss: float | None = None
    ) -> tuple[Derivation, Problem, Found]:
        """`work` on the problem at these values. On a lattice it begins again if it breaks a symmetry of the points."""
        derivation = self.derivation_at(values, self.sizes)
        with np.errstate(all="ignore"):
            plain = not (derivation.request.replacements or self._record.even)
            closed = plain and derivation.leaks.vanish(values, self.sizes)
        record = self._record if derivation is self.theory.derivation else derivation.record
        if self._record.memory is None and record.memory is not None:
            record = replace(record, memory=None)

        def on(points: Points) -> tuple[Derivation, Problem, Found]:
            kind = problem_for(record)
            problem = kind(record, values, self.sizes, self.T, closed, loss, None, points, self.distribution)
            return derivation, problem, work(problem)

        if not self.kpoints:
            return on(Points())
        return self.equal_points.run(on, record, values, self.sizes, self._grid(record.is_real(values)))

    def _solution(self, derivation: Derivation, problem: Problem, outcome: Outcome) -> Solution:
        state, floor, steps, failure, jacobian, secants = outcome
        point = FixedPoint(
            derivation, problem, cast(State, state), floor, self.values, self.max_memory, jacobian, secants
        )
        solution = (LatticeSolution if self.kpoints else Solution)(self.theory, point, steps, not failure)
        solution.kpoints = self.kpoints
        return solution

    def restore(self, start: Start, floor: Floor, hold: bool) -> Solution:
        self.check_memory(0)

        def step(problem: Problem) -> State:
            given = problem.start_from(start)
            if hold and problem.balancer:
                problem.polarisation = problem.balancer.holding(given)
            with (problem if hold else balanced(problem)).threads():
                return problem.step(given, floor)

        derivation, problem, state = self._run(step, self._inputs())
        state.residual = max((float(abs(state.averages[x] - state.given[x]).max()) for x in state.given), default=0.0)
        return self._solution(derivation, problem, Outcome(state, floor, 0))

    def carry(self, start: Start, floor: Floor, coarse: Solution) -> Solution:
        """No block is diagonalised until it is needed."""
        self.check_memory(0)
        loss = 0.0 if coarse.largest_loss == 0 else None
        derivation, problem, given = self._run(lambda problem: problem.start_from(start), self._inputs(), loss)
        if problem.balancer:
            problem.polarisation = problem.balancer.holding(given)
        state = State(given, floor.least, given, residual=coarse.residual)
        return self._solution(derivation, problem, Outcome(state, floor, 0))

    def _ordered(self, start: Start | None, settings: Iteration, report: Report) -> Solution:
        steps, values, name = 0, self._inputs(), self._record.field

        def solve(own: Iteration, start: Start | None, problem: Problem) -> Outcome:
            return solve_in_rounds(balanced(problem, own.max_steps, report), own, report, start)

        held = 0.0 if self._record.even else self.theory.held_field  # spins take their order from the start
        *fading, last = fading_fields(self._record, values, self.sizes, self.T) if held is None else [held]
        rough = replace(settings, tolerance=max(settings.tolerance, 1e-6))
        for strength, own in [*((x, rough) for x in fading), (last, settings)]:
            with_field = values | ({name: np.float64(strength)} if name else {})
            derivation, problem, outcome = self._run(partial(solve, own, start), with_field)
            steps += outcome.steps
            start = Start(outcome.state.averages) if outcome.state and not outcome.failure else start
        if outcome.state is None:
            raise ConvergenceError(outcome.failure)
        solution = self._solution(derivation, problem, outcome._replace(steps=steps))
        if outcome.failure:
            raise ConvergenceError(outcome.failure, solution)
        return solution

    def _may_hurry(self, settings: Iteration) -> bool:
        """Not if the user asks for damping, or if an order must grow from its field in every solve."""
        return bool(settings.depth) and self._record.field is None and not self._record.even

    def _from_half_the_grid(self, fix: list[Constraint], settings: Iteration, report: Report) -> Solution | None:
        """A shortcut beside `_solve` for a large grid. It counts if both grids find one, clearly stable state."""
        record, kpoints = self._record, self.kpoints or 0
        rows, half = max(record.block_sizes(self.sizes)), 2 * (kpoints // 4)
        if half < _FIRST_GRID or rows**2 * half**record.dimension < COSTLY or not self._may_hurry(settings):
            return None
        self.check_memory(settings.depth)
        with contextlib.suppress(ConvergenceError):
            rough = replace(settings, tolerance=max(settings.tolerance, _FIRST_TOLERANCE), verify=bool(fix))
            first = Driver._solve(replace(self, kpoints=half), None, fix, rough, report)
            start, own = replace(first.start, near=True), replace(settings, verify=False)
            found = Driver._solve(replace(self, values=first.values), start, fix, own, report)
            moved = max((abs(x - first.averages[name]).max() for name, x in found.averages.items()), default=0)
            if moved <= _SAME_STATE and point_of(found).jacobian.clear:
                found.steps += first.steps
                return found
        self.slopes.clear()
        return None

    def solve(self, start: Start | None, fix: list[Constraint], settings: Iteration, report: Report) -> Solution:
        """On the given grid, if there is one."""
        quick = None if start or settings.max_steps else self._from_half_the_grid(fix, settings, report)
        return quick or self._solve(start, fix, settings, report)

    def _solve(self, start: Start | None, fix: list[Constraint], settings: Iteration, report: Report) -> Solution:
        self.check_memory(settings.depth)
        if not fix:
            return self._ordered(start, settings, report)

        def at(changed: Mapping[str, float], near: Start | None, own: Iteration) -> Solution:
            moved = replace(self, values=self.values | {name: np.float64(x) for name, x in changed.items()})
            return Driver._solve(moved, near or start, [], own, report)

        guess = [float(self.values[constraint.name].real) for constraint in fix]
        return search(at, fix, settings, self.slopes, guess, start is not None, self._may_hurry(settings))

    def refine(
        self, start: Start | None, fix: list[Constraint], settings: Iteration, report: Report, accuracy: float
    ) -> Solution:
        """On ever finer grids, until the averages are good to `accuracy`."""
        settings = replace(settings, tolerance=min(settings.tolerance, accuracy / 100))

        def fits(kpoints: int) -> bool:
            try:
                replace(self, kpoints=kpoints).check_memory(settings.depth)
            except LimitError:
                return False
            return True

        def on_grid(kpoints: int) -> tuple[Solution, Array]:
            last = ladder.last
            driver = replace(self, kpoints=kpoints, values=last.values if last else self.values)
            own = replace(settings, verify=settings.verify and not last)
            found = cast(LatticeSolution, Driver._solve(driver, last.start if last else start, fix, own, report))
            return found, np.append(found.watched(), [found.values[constraint.name] for constraint in fix])

        rows = max(self._record.block_sizes(self.sizes))
        ladder: GridLadder[Solution] = GridLadder(self._record.dimension, rows**2, accuracy, fits=fits)
        if self._record.even:
            ladder = ladder_for(self._grid(False), rows, accuracy, fits)
        solution = refine(ladder, on_grid)
        solution.steps, solution.grid_error = sum(found.steps for found in ladder.found), ladder.error
        cast(LatticeSolution, solution).accuracy = accuracy
        if ladder.error > accuracy:
            cast(LatticeSolution, solution).check_between_points()
            solution.remarks.append(
                f"The averages are good to about {ladder.error:.0e} on a grid of {solution.kpoints} k-points in each "
                f"direction, not to {accuracy:g}: a finer one takes too long or does not converge. Try a higher T, "
                "ask for less accuracy, or set kpoints yourself."
            )
        return solution
