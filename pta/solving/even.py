"""The step for spins or bosons, the states from which it may start, and why it may have no solution."""

from __future__ import annotations

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from opalg import InputError
from opalg.numeric import Values

from ..arrays import Array, Averages, Real
from ..derivation.fourier import PHASES, POINTS, WEIGHTS
from ..derivation.record import Record
from ..errors import GaplessError, StateError
from .mixing import Packing
from .modes import EvenBlock, Modes
from .problem import FloorRule, Problem, State
from .slaving import Slaved
from .solver import Floor, Iteration, Outcome, Solver, Unstable
from .start import Start
from .threads import Map

_WRONG_SIGN = -1e-3  # of a pole's weight, relative to I. A rarely filled level may have less, as an error of the theory
_UNPOLARISED = 1e-3  # <Sᶻ> / S at which an order counts as dead: within about a millionth of its critical T
_ORDERED = 1e-3  # of saturation: a start with less order could not break the symmetry
_SLACK = 100  # tolerances by which a higher moment may still move
_ATTEMPTS = 3  # stable starts that are followed, before the state is taken to be unstable
_NO_FIELD = 1e-12  # of a field, relative to the one-site energies
_MEAN_FIELD_STEPS = 4  # enough to reach each sublattice, and too few to lose an order that will stay
_HOTTER = 4.0 ** np.arange(16)  # the temperatures of the starts, in units of T. For bosons, their occupations
_STEEPEST = 500  # an energy over T, whose exponential is still a float
_GENERIC = 1.1731  # a k with no symmetry

PARAMAGNET = (
    "At T = {:.6g} these spins are a paramagnet with no field. There <Sᶻ> = 0, so the decoupled projection has nothing "
    "to work with. {} For the susceptibility, add a weak field -h Σ S.z to H, and divide <Sᶻ> by h."
)
GAPLESS = {
    "spin": "The magnons have no gap, so in a layer, a chain or a cluster their number diverges, and there is no "
    "order at any T > 0 (Mermin and Wagner). Add an easy-axis anisotropy or a field, or couple the layers.",
    "boson": "A boson has zero energy, so in fewer than three dimensions their number diverges. Give it a gap, by a "
    "lower chemical potential or a pinning term.",
}
UNSTABLE = {
    "spin": "No state along z is stable here: a magnon has a negative energy, so the spins would cant. That happens "
    "beyond the spin-flop field, with an easy plane, or if order= is not the order of H. Change the field or the "
    "anisotropy, try another order= and wave_vector= or a higher T, or use pta.exact on a cluster.",
    "boson": "A boson has a negative or complex energy here, so H has no lowest state, or the bosons would condense. A "
    "theory has no condensate. Lower the chemical potential, stiffen the potential, or use pta.exact.",
}


class EvenProblem(Problem, abc.ABC):
    """The module gives N and the rest P of the linearised commutators, and the Bose function fills the poles."""

    def _prepare(self) -> None:
        module = self.record.module
        with np.errstate(all="ignore"):
            self.infinite = module.infinite_temperature(self.values, self.sizes)
        self.points.require(lambda values: self.record.witness(values, self.sizes), self.values)
        Ks = module.matrix_K(self.points.solved(self.values), self.sizes)
        self.blocks = cast(Any, [EvenBlock(K, self.T, self.points.counts) for K in Ks])

    def matrices(self, averages: Averages) -> list[tuple[Array, Array | None]]:
        """I, and I⁻¹ L = N + I⁻¹ P. Only a spin that lacks some steps has a P, so tiny populations do no harm."""
        found = self._solved(self.record.all_matrices, averages)
        Is, Ns, Ps = zip(*(np.moveaxis(x, -3, 0) for x in found), strict=True)
        return [(I, N + _inverse(I) @ P if P.any() else N) for I, N, P in zip(Is, Ns, Ps, strict=True)]

    def _modes(self, state: State) -> Iterator[tuple[EvenBlock, Modes]]:
        return ((cast(EvenBlock, x), cast(Modes, self.spectrum(state, b))) for b, x in enumerate(self.blocks))

    def correlations(self, state: State) -> list[Array]:
        return [modes.I @ F for (_, modes), F in zip(self._modes(state), self.occupations(state)[0], strict=True)]

    def whole(self) -> Problem:
        return self  # no averages break the symmetries of the witness

    def above(self, averages: Averages, least: float) -> bool:
        return True

    def nudged(self, state: State, rng: np.random.Generator) -> Averages:
        return {name: x + rng.standard_normal(np.shape(x)) for name, x in state.averages.items()}

    def admits(self, state: State) -> bool:
        return all(block.lowest_weight(modes) > _WRONG_SIGN for block, modes in self._modes(state))

    def at_points(self, k: Real, averages: Averages) -> tuple[EvenProblem, State]:
        """At these k-points, if there is a lattice."""
        points = {POINTS: k, WEIGHTS: np.zeros(len(k)), PHASES: {}} if self.record.dimension else {}
        return cast(EvenProblem, self.at(points)), State(averages, Floor().least)

    def near_zero(self, averages: Averages) -> tuple[EvenProblem, State]:
        """At k = 0, where a symmetry puts its Goldstone mode, and then at one k on each axis."""
        count = self.record.dimension
        return self.at_points(_GENERIC * np.eye(count + 1, count, -1), averages)

    def is_stable(self, averages: Averages) -> bool:
        problem, state = self.near_zero(averages)
        return problem.admits(state)

    def check_state(self, averages: Averages) -> None:
        """Refuse averages that are unstable near k = 0, or whose sum over k has no limit."""
        problem, state = self.near_zero(averages)
        if not all(np.isfinite(N).all() for _, N in problem.matrices(averages)):  # type: ignore[arg-type]
            raise InputError("A coefficient of H is infinite or NaN at these values. Change them.")
        if not problem.admits(state):
            raise StateError(UNSTABLE[self.record.species])
        for block, modes in problem._modes(state):  # noqa: SLF001
            if (flat := np.ravel(block.gapless(modes)))[0] and self.record.dimension - flat[1:].sum() < 3:
                raise GaplessError(GAPLESS[self.record.species])

    def check_points(self, k: Real, averages: Averages) -> None:
        problem, state = self.at_points(k, averages)
        if not problem.admits(state):
            raise StateError(UNSTABLE[self.record.species])

    @abc.abstractmethod
    def starts(self, given: Averages | None) -> Iterator[Averages]:
        """The states to try in turn."""

    def solve(self, settings: Iteration, report: Callable[[float], None], given: Start | None) -> Outcome:
        """From the first start that is stable, and that stays so."""
        failures: list[InputError] = []
        unstable, attempts = StateError(UNSTABLE[self.record.species]), 0
        for start in self.starts(own := self.start_from(given) if given else None):
            try:
                if start is not own:
                    self.check_state(start)
            except (StateError, GaplessError) as failure:
                failures.append(failure)
                continue
            try:
                outcome = Solver(self.iterated(start), settings, report).solve(Start(start))
            except StateError as failure:
                with contextlib.suppress(StateError):
                    failure.probe = Packing(start).pack(self.step(start, Floor()).averages)
                raise
            except Unstable:
                failures.append(unstable)
                if (attempts := attempts + 1) < _ATTEMPTS:
                    continue
                break
            if (state := outcome.state) and not outcome.failure:
                self.check_state(state.given)
                miss = max((abs(x - state.given[name]).max() for name, x in state.averages.items()), default=0)
                if miss > _SLACK * settings.tolerance:  # the solver has seen only the first moments
                    text = f"The iteration did not converge: a higher moment is off by {miss:.1e}. Try another T."
                    return outcome._replace(failure=text)
            return outcome
        raise failures[0]


class BosonProblem(EvenProblem):
    def starts(self, given: Averages | None) -> Iterator[Averages]:
        """The vacuum, and then ever more bosons, which may lift a double well."""
        self._check_bounded()
        if given:
            yield given
        yield self.infinite
        for count in _HOTTER if self.infinite else ():
            yield self._filled(count)

    def _filled(self, count: float) -> Averages:
        """So many bosons in each mode: the closure at F = count."""
        at_each_k = np.full((*np.shape(self.values.get(WEIGHTS)), 1, 1), count)
        F = [at_each_k * np.eye(block.size) for block in self.blocks]
        return self.record.module.closure(self.values, self.sizes, self.infinite, F, F)

    def _check_bounded(self) -> None:
        """tr L is what more bosons in all modes cost. If it is negative when there are very many, <H> has no bound."""
        if self.infinite:
            pairs = self.matrices(self._filled(_HOTTER[-1]))
            if sum((self.weights * np.einsum("...ab,...ba", I, cast(Array, N)).real).sum() for I, N in pairs) < 0:
                raise StateError(UNSTABLE["boson"])


class SpinProblem(EvenProblem):
    def _prepare(self) -> None:
        super()._prepare()
        self._moments = [(x.name, x.moment) for x in self.record.equations if x.moment]
        spins: dict[tuple, list[str]] = {}
        for name, moment in sorted(self._moments, key=lambda pair: pair[1].power):
            spins.setdefault(moment.ratios, []).append(name)
        self._ladders = [names for ratios, names in spins.items() if len(names) == len(ratios) > 1]  # with all moments
        energies = self._mean_fields(self.values, self.infinite).values()
        self._has_field = any((abs(x.sum(axis=0)) > _NO_FIELD * abs(x).max()).any() for x in energies)

    def _mean_fields(self, values: Values, averages: Averages) -> dict[str, Real]:
        with np.errstate(all="ignore"):
            found = iter(self.record.module.mean_fields(values, self.sizes, averages))
        return {name: np.real([next(found) for _ in moment.ratios]) for name, moment in self._moments}

    def _boltzmann(self, energies: dict[str, Real], T: float) -> Averages:
        moment = self.record.module.moment
        ratios = {name: np.exp(-np.clip(x / T, -_STEEPEST, _STEEPEST)) for name, x in energies.items()}
        return {
            name: moment(ratios[name], np.ones_like(ratios[name]), own.power).astype(self.infinite[name].dtype)
            for name, own in self._moments
        }

    def _in_mean_field(self, averages: Averages, T: float) -> Averages:
        for _ in range(_MEAN_FIELD_STEPS):
            averages = self._boltzmann(self._mean_fields(self.values, averages), T)
        return averages

    def _polarisation(self, along: dict[str, Real], averages: Averages) -> float:
        return sum((along[name].sum(axis=0) * averages[name].real).sum() for name, x in self._moments if x.power == 1)

    def starts(self, given: Averages | None) -> Iterator[Averages]:
        """Mean-field states: first from saturation along the order, and then ever hotter ones in the field of H."""
        if name := self.record.field:
            on, off = (self._mean_fields(self.values | {name: np.float64(h)}, self.infinite) for h in (1, 0))
            along = {key: on[key] - off[key] for key in on}
            if not (size := max(abs(x).max() for x in along.values())):
                raise InputError("order polarises no spin at these values. Give one such as Sum(S[i].z, i).")
            saturated = self._boltzmann(along, size / 100)
            if given and self._polarisation(along, given) > _ORDERED * self._polarisation(along, saturated):
                yield given
            yield self._in_mean_field(saturated, self.T)
            yield saturated
        elif given:
            yield given
        elif not self._has_field:
            raise StateError(PARAMAGNET.format(self.T, "For an ordered state, give pta.derive order=Sum(S[i].z, i)."))
        for factor in _HOTTER if self._has_field else ():
            yield self._in_mean_field(self.infinite, factor * self.T)

    def iterated(self, near: Averages) -> Problem:
        energies = functools.partial(self._mean_fields, self.values)
        return cast(Problem, Slaved(self, self._ladders, energies, near)) if self._ladders else self

    def _check_polarised(self, averages: Averages) -> None:
        largest = max(abs(averages[name]).max() for name, moment in self._moments if moment.power == 1)
        if not self._has_field and largest < _UNPOLARISED:
            raise StateError(PARAMAGNET.format(self.T, "Order, if any, sets in below theory.critical_temperature."))

    def check_state(self, averages: Averages) -> None:
        self._check_polarised(averages)
        super().check_state(averages)

    def step(self, averages: Averages, floor: FloorRule, each: Map = map) -> State:
        self._check_polarised(averages)
        state = super().step(averages, floor, each)
        if not all(np.isfinite(x).all() for x in state.averages.values()):
            raise StateError(
                f"At T = {self.T:g} no magnon leads over the barrier between a spin's two wells, so the equations do "
                "not fix their weights. Use a higher T."
            )
        return state


def _inverse(I: Array) -> Array:
    """Of the I that all k share."""
    return np.linalg.pinv(I[(0,) * (I.ndim - 2)])


def problem_for(record: Record) -> type[Problem]:
    return {"fermion": Problem, "boson": BosonProblem, "spin": SpinProblem}[record.species]
