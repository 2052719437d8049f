"""The loops around the solver: the fading field of an order, the search of `fix`, and a lattice's finer grids."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opalg import LimitError
from opalg.numeric import Sizes, Values

from .constraints import Constraint, Search
from .derivation.derivation import Derivation
from .derivation.record import Record
from .errors import ConvergenceError
from .lattice.grid import grid, ladder, refine
from .lattice.solution import LatticeSolution
from .results.solution import Solution
from .solving.cavity import balanced
from .solving.ordering import fading_fields
from .solving.problem import Problem, State
from .solving.solver import Floor, Outcome, Settings, Solver

Averages = Mapping[str, Any] | None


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

    @property
    def _record(self) -> Record:
        return self.theory.record

    def check_memory(self, depth: int) -> None:
        record = self._record
        points = (self.kpoints or 1) ** record.dimension
        points = points // 2 + 1 if record.dimension and record.is_real(self.values) else points
        record.check_memory(self.sizes, not record.is_real(self.values), depth, self.max_memory, points)

    def _inputs(self) -> Values:
        """What the generated module reads."""
        record = self._record
        with np.errstate(all="ignore"):
            values = record.with_metrics({name: self.values[name] for name in record.parameters.kinds}, self.sizes)
        return values | (grid(self.kpoints, record.dimension, record.is_real(values)) if self.kpoints else {})

    def _problem(self, values: Values, loss: float | None = None) -> tuple[Derivation, Problem]:
        derivation = self.derivation_at(values, self.sizes)
        with np.errstate(all="ignore"):
            closed = not derivation.request.replacements and derivation.leaks.vanish(values, self.sizes)
        return derivation, Problem(derivation.record, values, self.sizes, self.T, closed, loss)

    def _solution(self, derivation: Derivation, problem: Problem, outcome: Outcome) -> Solution:
        kind = LatticeSolution if self.kpoints else Solution
        solution = kind(self.theory, derivation, problem, outcome, self.values, self.max_memory)
        solution.kpoints = self.kpoints
        return solution

    def restore(self, averages: Averages, floor: float, hold: bool) -> Solution:
        self.check_memory(0)
        derivation, problem = self._problem(self._inputs())
        given = problem.start_from(averages)
        if hold and problem.balancer:
            problem.pull = problem.balancer.holding(given)
        with (problem if hold else balanced(problem)).threads():
            state = problem.step(given, Floor(floor, floor))
        state.residual = max((float(abs(state.averages[x] - state.given[x]).max()) for x in state.given), default=0.0)
        return self._solution(derivation, problem, Outcome(state, Floor(floor, floor), 0))

    def carry(self, averages: Averages, coarse: Solution) -> Solution:
        """No block is diagonalised until it is needed."""
        self.check_memory(0)
        derivation, problem = self._problem(self._inputs(), 0.0 if coarse.largest_loss == 0 else None)
        given = problem.start_from(averages)
        if problem.balancer:
            problem.pull = problem.balancer.holding(given)
        state = State(given, coarse.floor, given, residual=coarse.residual)
        return self._solution(derivation, problem, Outcome(state, Floor(coarse.floor, coarse.floor), 0))

    def _ordered(self, start: Averages, settings: Settings, report: Callable[[float], None]) -> Solution:
        steps, values, name = 0, self._inputs(), self._record.field
        for field in fading_fields(self._record, values, self.sizes, self.T):
            derivation, problem = self._problem(values | ({name: np.float64(field)} if name else {}))
            own = replace(settings, tolerance=max(settings.tolerance, 1e-6)) if field else settings
            outcome = Solver(balanced(problem, own.max_steps, report), own, report).solve(problem.start_from(start))
            steps += outcome.steps
            start = outcome.state.averages if outcome.state and not outcome.failure else start
        if outcome.state is None:
            raise ConvergenceError(outcome.failure)
        solution = self._solution(derivation, problem, outcome._replace(steps=steps))
        if outcome.failure:
            raise ConvergenceError(outcome.failure, solution)
        return solution

    def solve(self, start: Averages, fix: list[Constraint], settings: Settings, report: Callable) -> Solution:
        """On the given grid, if there is one."""
        self.check_memory(settings.depth)
        if not fix:
            return self._ordered(start, settings, report)

        def at(changed: Mapping[str, float], near: Solution | None) -> Solution:
            moved = replace(self, values=self.values | {name: np.float64(x) for name, x in changed.items()})
            return moved.solve(near.averages if near else start, [], settings, report)

        guess = [float(self.values[constraint.name].real) for constraint in fix]
        return Search(at, fix, settings.tolerance).run(guess, 0.25 if start is None else 0.01)

    def refine(
        self, start: Averages, fix: list[Constraint], settings: Settings, report: Callable, accuracy: float
    ) -> Solution:
        """On ever finer grids, until the averages are good to `accuracy`."""
        record, steps = self._record, []

        def on_grid(kpoints: int, last: Any) -> tuple[Any, Any]:
            driver = replace(self, kpoints=kpoints, values=last.values if last else self.values)
            own = replace(
                settings, verify=settings.verify and not last, tolerance=min(settings.tolerance, accuracy / 100)
            )
            found: Any = driver.solve(last.averages if last else start, fix, own, report)
            steps.append(found.steps)
            return found, np.append(found.watched(), [found.values[constraint.name] for constraint in fix])

        def affordable(kpoints: int) -> bool:
            try:
                replace(self, kpoints=kpoints).check_memory(settings.depth)
            except LimitError:
                if len(steps) < 2:
                    raise
                return False
            return True

        sizes = ladder(record.dimension, max(record.block_sizes(self.sizes)))
        solution, error = refine(filter(affordable, sizes), on_grid, accuracy)
        solution.steps, solution.grid_error, solution.accuracy = sum(steps), error, accuracy
        return solution
