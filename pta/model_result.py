"""What solving a model returns, and how it is saved."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError, LimitError

from .arrays import Array, Complex, Real
from .baths.densities import Discrete, Flat, Lorentzian, Semicircle, Shifted
from .baths.matsubara import Matsubara
from .baths.tabulated import Tabulated
from .checks import brief
from .continuum.share import impurity_share
from .continuum.spectra import Spectra
from .continuum.task import Estimate, Task, mean_average
from .continuum.uncertainty import references
from .dmft.lattices import Bethe, Lattice
from .dmft.real_axis import DmftSpectra
from .dmft.sites import is_dmft
from .errors import ConvergenceError, warn
from .files import PathLike
from .io.archive import check_storable, write_archive
from .results import result
from .results.green import in_nambu_form, letters, needs_adjoints, one_body_matrix
from .results.instabilities import Instability
from .results.peaks import BoundStates, Curves
from .results.saving import solution_record
from .results.solution import Solution
from .results.uncertainty import Reference, Thermodynamics
from .transport.circuit import Circuit
from .transport.reservoirs import check_outside_leads

FIGURES = ("steps", "residual", "lowest_eigenvalue", "floor", "floor_change")

# The classes that a file may name. Their names and fields are part of the format, whose keys docs/saving.md lists.
_BATHS = (Bethe, Discrete, Flat, Lattice, Lorentzian, Matsubara, Semicircle, Shifted, Tabulated)
CLASSES: dict[str, type] = {kind.__name__: kind for kind in _BATHS}
MODEL = ("H", "observables", "baths")  # attributes of a model that are also its arguments
RESULT = ("method", "values", "options", "levels", "bath_error", "observables", "warnings")  # for Model.restore
OPTIONAL = ("spectrum", "history", "mean")  # further arguments, which only some results have
_OF_THE_RUN = ("progress", "max_memory")  # options that belong to a terminal or a machine


class ModelResult(result.Result):
    """A solved model, with the methods of a `pta.Result`. `Model.solve` makes one.

    `observables` maps names to averages. `levels` is the size of the last bath, and `solution` the `pta.Solution` on
    it. `bath_error` estimates how far the averages are from those of the continuous baths, and is None if `levels` was
    set. `warnings` lists the texts that were raised. `model`, `method`, `values`, `T` and `options` gave the result.
    In DMFT, `history` has a dict for each round: its `levels`, the `change` of the bath, and the observables.
    """

    def __init__(
        self,
        model: Any,
        method: str,
        values: Mapping[str, Any],
        options: Mapping[str, Any],
        task: Task,
        found: Estimate,
    ) -> None:
        self._task = task.after(found.solution)
        self.model, self.method, self.theory, self.T = model, method, task.theory, task.T
        self.values, self.options = {**values, **self._task.fitted}, dict(options)
        self.observables: dict[str, Any] = {
            name: np.asarray(x).item() if np.ndim(x) == 0 else x for name, x in found.observables.items()
        }
        self.solution, self.levels, self.bath_error = found.solution, found.levels, found.bath_error
        self.ordered, self.order_parameter = found.solution.ordered, found.solution.order_parameter
        self.warnings, self.history = list(found.warnings), list(found.history)
        self._mean, self._stored, self._dimension = found.mean, found.spectrum, task.theory.record.dimension
        self._any_species = task.theory.record.even

    def __repr__(self) -> str:
        shown = [f", {name}={x:.6g}" for name, x in self.observables.items() if np.ndim(x) == 0]
        return f"Result({self.method}, T={self.T:g}{', no order' * (self.ordered is False)}{''.join(shown)})"

    def summary(self) -> dict[str, Any]:
        """The method, the observables, what `fix` found, any currents and the solver's figures, as plain data."""
        found = {name: np.asarray(x).tolist() for name, x in {**self.observables, **self._task.fitted}.items()}
        reservoirs = self._task.reservoirs
        currents = {f"current_{lead}": self.current(lead) for lead in (reservoirs.leads if reservoirs else ())}
        found |= {name: x for name, x in currents.items() if name not in found}
        figures = {name: getattr(self.solution, name) for name in FIGURES}
        figures |= dict.fromkeys(FIGURES[2:] if self._any_species else ())  # only fermions have a floor
        figures |= {"ordered": self.ordered} if self.ordered is not None and "ordered" not in found else {}
        figures |= {"rounds": len(self.history)} if self.history else {}
        if self._task.settings.uncertainty:
            figures |= {name: x for name, x in self.uncertainties().items() if name not in found}
        return {"method": self.method, **found, "levels": self.levels, "bath_error": self.bath_error, **figures}

    def uncertainties(self) -> dict[str, Any]:
        """`uncertainty` of each observable x, as plain data by the name "uncertainty_x". Without one, it warns."""
        operators = {f"uncertainty_{name}": x for name, x in self._task.observables.items()}
        try:
            return {name: np.asarray(self.uncertainty(x)).tolist() for name, x in operators.items()}
        except InputError as error:
            warn(str(error))
            return dict.fromkeys(operators)

    def save(self, path: PathLike) -> None:
        self._write(path)

    def _write(self, path: PathLike, spectrum: Mapping[str, Any] | None = None) -> None:
        record = {name: getattr(self, name) for name in RESULT}
        parts = [
            [weight, None if x is self.solution else solution_record(x, checked=False)] for weight, x in self._mean
        ]
        record |= {name: x for name, x in zip(OPTIONAL, [spectrum, self.history, parts], strict=True) if x}
        record["options"] = {name: value for name, value in self.options.items() if name not in _OF_THE_RUN}
        record["model"] = {name: getattr(self.model, name) for name in MODEL}
        write_archive(path, {"solution": solution_record(self.solution), "result": record}, CLASSES)

    def _behind(self, what: str) -> Solution:
        return self.solution

    def _check_equilibrium(self, what: str) -> None:
        self.solution.distribution.check_equilibrium(what, self.T)

    def references(self) -> Iterable[Reference]:
        return self.theory.references(self.solution, self._task.settings.fix or {})

    def _not_in_dmft(self, what: str) -> None:
        if self.history:
            raise InputError(
                f"In DMFT the bath answers to a change too, so the impurity's {what} are not the lattice's. "
                "result.solution has those at a fixed bath."
            )

    def _thermodynamics(self) -> Thermodynamics:
        self._not_in_dmft("free energy and entropy")
        if not self._task.layout.level_ranges:
            return super()._thermodynamics()
        return impurity_share(self._task, self.solution, self.levels, self.bath_error)

    def _instabilities(self) -> list[Instability]:
        self._not_in_dmft("instabilities")
        return super()._instabilities()

    def _average(self, operator: Expression) -> Array:
        names = [name for name, x in self._task.observables.items() if x == operator]
        return self.observables[names[0]] if names else super()._average(operator)


Result = ModelResult  # its name in release 0.2.0


class ContinuumResult(ModelResult):
    """With continuous baths, whose levels must not show in an average or a spectrum."""

    @functools.cached_property
    def _spectra(self) -> Spectra:
        if is_dmft(self._task):
            return DmftSpectra(self._task, self.solution, self._stored)
        return Spectra(self._task, self.solution, self.bath_error is not None, self._stored)

    @functools.cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self._task, self._spectra, self._mean or [(1.0, self.solution)])

    def _conductor(self) -> Circuit:
        return self._circuit

    def save(self, path: PathLike) -> None:
        """If the spectrum needs an iteration of its own, that runs now, so that a loaded result never iterates."""
        spectrum = None
        try:
            spectrum = self._spectra.record()
        except (ConvergenceError, LimitError) as error:
            warn(f"The file holds the averages, but not what a spectrum on the real axis needs. {error}")
        finally:  # an interrupt loses the spectrum alone
            self._write(path, spectrum)

    def _operator(self, operator: Expression) -> Expression:
        layout = self._task.layout
        if layout.level_indices(operator.free_indices) or layout.numbers_level(operator):
            raise InputError(
                f"{brief(operator)} names single levels, which a continuous bath does not have. Sum it with the "
                "couplings, or ask result.solution, which has the levels of the last bath."
            )
        check_outside_leads(self._task, operator)
        return operator

    def _average(self, operator: Expression) -> Array:
        if operator not in self._task.observables.values() and self._task.large and self.bath_error is not None:
            if self._mean:
                return mean_average(self._mean, operator)
            warn(
                "This file holds the last of three baths alone, so this average is less exact than the observables, "
                "which are their mean. Solve again, with this result as the start."
            )
        return super()._average(operator)

    def references(self) -> Iterable[Reference]:
        self._check_equilibrium("an uncertainty")
        return references(self._task, self.solution)

    def _derivative(self, operator: Expression, parameter: result.Parameter, along: ArrayLike | None) -> Array:
        if self.history:
            raise InputError(
                "In DMFT the bath answers to a change too. Take a finite difference of two results, or ask "
                "result.solution.derivative for the response at a fixed bath."
            )
        return super()._derivative(operator, parameter, along)

    def _green(self, A: Expression, B: Expression, z: Complex, k: Real | None, broadening: float | None) -> Complex:
        inside = self.solution.in_span
        if not (A and B):
            return super()._green(A, B, z, k, broadening)
        if needs_adjoints(inside, A, B):
            return -self._green(A.dag(), B.dag(), -z.conj(), k, broadening).conj()
        table = self._spectra.matrix([A] if A == B else [A, B], z.ravel(), broadening, level=False)
        left, right = (self.solution.poles(X if inside(X) else 0 * X, X)[1].shape[:-1] for X in (A, B))
        table = table[:, : int(np.prod(left)), -int(np.prod(right)) :].reshape(z.size, *left, *right)
        axes = sorted({*A.free_indices, *B.free_indices})
        table = np.einsum(f"...{letters(A.free_indices + B.free_indices, axes)}->{letters(axes, axes)}...", table)
        return table.reshape(table.shape[:-1] + z.shape)[()]

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        curve = -self.green(A, omega, broadening=broadening).imag / np.pi
        if broadening is None:
            self._curves.check_weight(A)
        return curve

    @functools.cached_property
    def _curves(self) -> Curves:
        return Curves(self.green, self._spectra.extent, lambda A: self.poles(A)[1].sum(axis=-1), self.T)

    def _bound_states(self, A: Expression) -> BoundStates:
        return self._curves.peaks(A).bound_states

    def _frequencies(self, A: Expression) -> Real:
        return self._curves.peaks(A).frequencies

    def _hybridization(self, A: Expression, z: Complex) -> Complex:
        if (gamma := self._spectra.gamma) is None or A not in gamma.operators:
            raise InputError(f"{brief(A)} is not a single operator that couples to a continuous bath of free levels.")
        found = gamma(z.real.ravel() + 1j * abs(z.imag.ravel()), [gamma.operators.index(A)]).reshape(z.shape)
        return np.where(z.imag < 0, found.conj(), found)[()]

    def _self_energy(
        self, singles: Sequence[Expression], z: Complex, k: Real | None, broadening: float | None
    ) -> Complex:
        for x in filter(self._task.layout.holds_levels, singles):
            raise InputError(f"A self-energy needs single operators outside the baths, not {x}.")
        if self._spectra.gamma is None:
            raise InputError(
                "A self-energy needs baths whose levels neither interact nor scatter into each other, and a basis that "
                "holds each mode that they couple to. Use green."
            )

        def in_span(chosen: list[Expression], z: Complex, _: int) -> Complex:
            levels = self._spectra.matrix(chosen, z, broadening, level=True)
            return np.moveaxis(levels - one_body_matrix(self.solution.average, self.theory.H, chosen), 0, -1)

        return in_nambu_form(in_span, self.solution.in_span, singles, z)


def check_savable(values: Mapping[str, object]) -> None:
    """Raise, before a long solve, the error that saving these values would raise."""
    check_storable(values, CLASSES)
