"""The free energy of a solution: in closed form for independent fermions, and otherwise along paths of solutions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import entr, expit

from opalg import InputError, LimitError

from ..derivation.interactions import annihilator
from ..errors import ClosureError, ConvergenceError, SpeciesError, warn
from ..results.bilinears import is_uncorrelated
from ..results.green import needs_adjoints
from ..results.solution import Solution, point_of
from ..results.uncertainty import Measured, Thermodynamics
from ..solving.modes import bose
from ..solving.ordering import unit_field
from .quadrature import Jump, integrate

_EXACT, _APPROXIMATE = 1e-8, 1e-3  # the tolerance of an integral, in units of T, for a closed basis and for any other
_HOTTEST = 1e-9  # a β that stands for zero, relative to the solution's
Found = tuple[float, float]  # a free energy, and the error of its integrals


def _energy(solution: Solution) -> float:
    return point_of(solution).mean(point_of(solution).derivation.request.H)


def _reach(solution: Solution) -> float:
    """The largest energy of a pole."""
    point = point_of(solution)
    spectra = (point.problem.spectrum(point.state, b) for b, block in enumerate(point.problem.blocks) if block.columns)
    return max(solution.T, *(float(abs(spectrum.energies).max()) for spectrum in spectra))


def _over_modes(solution: Solution, function: Callable[[np.ndarray], np.ndarray]) -> float:
    """Σ w function(ε / T) over the poles of every mode, per site on a lattice. The function must be even."""
    point, total = point_of(solution), 0.0
    derivation, weights = point.derivation, point.problem.weights
    for mode in (derivation.names.readable(annihilator(kind)) for kind in derivation.symmetry.modes.kinds):
        for energies, u in point.amplitudes(mode.dag() if needs_adjoints(point.in_span, mode, mode) else mode).values():
            total += (abs(u) ** 2 * function(energies / solution.T) * weights[:, None]).sum()
    return float(total) / (derivation.request.cell.size if derivation.request.cell else 1)


def _independent(solution: Solution) -> float:
    """<H> - T S, with the entropy of independent fermions."""
    return _energy(solution) - solution.T * _over_modes(solution, lambda x: entr(expit(x)) + entr(expit(-x)))


def _harmonic(solution: Solution) -> float:
    """<H> - T S, with the entropy of independent bosons. Each has one positive pole."""
    point, entropy = point_of(solution), 0.0
    for b in range(len(point.problem.blocks)):
        x = point.problem.spectrum(point.state, b).energies / solution.T
        n = np.where(x > 0, bose(x), 0)
        entropy += ((entr(n) - entr(1 + n)) * point.problem.weights[:, None]).sum()
    return _energy(solution) - solution.T * entropy


class _Path:
    """Solutions from x = 0, which is `first`, to x = 1. Each starts from the last one before it, on its branch."""

    def __init__(self, first: Solution, solve: Callable[[float, Solution], Solution], place: Callable[[float], str]):
        self._solve, self._place, self._found = solve, place, {0.0: first}

    def __call__(self, x: float) -> Solution:
        if x not in self._found:
            try:
                self._found[x] = self._solve(x, self._found[max(y for y in self._found if y < x)])
            except ConvergenceError as error:
                raise ConvergenceError(f"there is no solution at {self._place(x)}. {error}") from None
        return self._found[x]

    def integral(self, f: Callable[[Solution], float], weight: Callable, tolerance: float) -> Found:
        try:
            return integrate(lambda x: f(self(x)), weight, tolerance)
        except Jump as jump:
            place = self._place(jump.x)
            raise ConvergenceError(f"the state jumps at {place}, as in a transition of first order.") from None


class _Paths:
    """The ways from a solution to one whose free energy is known. No value is adjusted on them."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._T, point = solution, solution.T, point_of(solution)
        self._tolerance = (_EXACT if point.problem.closed else _APPROXIMATE) * solution.T
        self._values = {name: solution.values[name] for name in solution.theory.record.parameters.kinds}
        accuracy = 1e-8 if point.problem.closed else 1e-5
        grid = {"kpoints": solution.kpoints} if solution.grid_error is None else {"accuracy": accuracy}
        self._options = {"sizes": solution.sizes, "max_memory": point.max_memory, "tolerance": accuracy / 1000, **grid}

    def _solve(self, theory: Any, T: float, start: Solution, field: float = 0.0, **values: float) -> Solution:
        return theory.held(field).solve(self._values | values, T, start=start, check=False, **self._options)

    def heating(self, start: Solution | None = None, field: float = 0.0) -> Found:
        """βΩ = -ln(number of states) + ∫ <H> dβ, with the nodes crowded where T passes the energies of the poles."""
        start, T = start or self._solution, self._T
        a = math.asinh(_reach(start) / T)

        def temperature(x: float) -> float:
            return T / max(math.sinh(a * (1 - x)) / math.sinh(a), _HOTTEST)

        def solve(x: float, near: Solution) -> Solution:
            return self._solve(self._solution.theory, temperature(x), near, field)

        def energy(solution: Solution) -> float:
            return _energy(solution) - field * (solution.order_parameter or 0)

        path, end = _Path(start, solve, lambda x: f"T = {temperature(x):.4g}"), energy(start)
        rise, error = path.integral(
            lambda solution: energy(solution) - end, lambda x: a * np.cosh(a * (1 - x)) / math.sinh(a), self._tolerance
        )
        return end + rise - T * math.log(2) * _over_modes(start, np.ones_like), error

    def field(self) -> Found:
        """dΩ/dh = -<O>, up to a field that is strong enough to smooth the transition, and from there by heating."""
        first, problem = self._solution, point_of(self._solution).problem
        strongest = _reach(first) / 2 * unit_field(problem.record, problem.values, first.sizes)
        strongest = math.copysign(strongest, first.order_parameter or 0)
        path = _Path(
            first,
            lambda x, near: self._solve(first.theory, self._T, near, strongest * x**2),
            lambda x: f"the ordering field {strongest * x**2:.4g}",
        )
        work, error = path.integral(lambda x: x.order_parameter or 0, lambda x: 2 * strongest * x, self._tolerance)
        in_field, more = self.heating(path(1.0), strongest)
        return in_field + work, error + more

    def coupling(self) -> Found:
        """dΩ/dg = <W>, where g scales the part W of H that is no one-body term at infinite temperature."""
        first = self._solution
        theory, name, W = first.theory.scaled
        path = _Path(
            first,
            lambda x, near: self._solve(theory, self._T, near, **{name: 1 - x}),
            lambda x: f"{1 - x:.3g} of the interaction",
        )
        work, error = path.integral(lambda solution: float(solution.average(W)), np.ones_like, self._tolerance)
        return _independent(path(1.0)) + work, error

    def __iter__(self) -> Iterator[tuple[str, Callable[[], Found]]]:
        yield "in the temperature", self.heating
        if self._solution.ordered:
            yield "in the ordering field", self.field
        if not self._solution.theory.replacements:  # the user's own P would not follow
            yield "in the interaction", self.coupling


def _along_paths(solution: Solution) -> tuple[float, float, str]:
    """The first path that has no jump gives the value. The theory is not variational, so a second gives the error."""
    found, failures, wanted = dict[str, Found](), [], 1 if point_of(solution).problem.closed else 2
    for name, path in _Paths(solution):
        try:
            found[name] = path()
        except (ClosureError, ConvergenceError, LimitError) as failure:
            failures.append(f"On the path {name}, {failure}")
        if len(found) == wanted:
            break
    if not found:
        raise ConvergenceError(f"No path leads to a known free energy. {' '.join(failures)}")
    (value, error), *others = found.values()
    if len(found) < wanted:
        warn(f"The free energy's error is only that of its integral, for want of a second path. {' '.join(failures)}")
    errors = [error, *(abs(value - other) for other, _ in others)]
    method = "the integral " + ", checked by that ".join(found) + "".join(f". {x}".rstrip(".") for x in failures)
    return value, math.hypot(*errors), method


def thermodynamics(solution: Solution) -> Thermodynamics:
    if not solution.converged:
        raise InputError("The iteration did not converge, so this state has no free energy.")
    if (species := solution.theory.record.species) == "spin":
        raise SpeciesError(
            "The decoupled projection has no free energy, since it derives from none. average(H) gives the energy, "
            "derivative(H, 'T') the specific heat, and pta.exact a cluster's free energy."
        )
    if species == "boson":
        value, error, method = _harmonic(solution), 0.0, "the closed form for independent bosons"
    elif is_uncorrelated(point_of(solution)):
        value, error, method = _independent(solution), 0.0, "the closed form for independent fermions"
    else:
        value, error, method = _along_paths(solution)
    error += _reach(solution) * ((solution.grid_error or 0) + solution.gain * solution.residual)
    entropy = (_energy(solution) - value) / solution.T
    return Thermodynamics(Measured.of(value, error, method), Measured.of(entropy, error / solution.T, method))


def at_fixed_averages(solution: Solution, names: list[str]) -> tuple[float, list[float]]:
    """What turns Ω into the free energy at fixed averages, as μ n does: -Σ p <∂H/∂p>. Also each <∂H/∂p>."""
    point = point_of(solution)
    moved = (point.mean(point.derivation.request.H, {name: solution.values[name] + 1}) for name in names)
    slopes = [x - _energy(solution) for x in moved]
    return -sum(float(solution.values[name]) * x for name, x in zip(names, slopes, strict=True)), slopes
