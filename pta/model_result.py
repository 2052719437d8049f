"""What solving a model returns."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError, LimitError, anticommutator, commutator

from .checks import brief, check_fermions, check_frequencies, check_odd
from .continuum.hybridization import one_body
from .continuum.spectra import Spectra
from .continuum.task import Estimate, Task
from .derivation.families import degree
from .dmft.real_axis import LatticeSpectra
from .dmft.sites import has_lattice
from .errors import ClosureError, ConvergenceError, warn
from .files import PathLike
from .results.peaks import BoundStates, Peaks, find_peaks
from .saving import save_result

FIGURES = ("steps", "residual", "lowest_eigenvalue", "floor", "floor_change")
_MISSING_WEIGHT = 0.03  # of a spectrum, in bound states: with more, the curve alone misleads


class Result:
    """A solved model. `Model.solve` makes one.

    `observables` maps names to averages. `levels` is the size of the last bath, and `solution` the `pta.Solution` on
    it. `bath_error` estimates how far the averages are from those of the continuous baths, and is None if `levels` was
    set. `warnings` lists the texts that were raised. `model`, `method`, `values`, `T` and `options` gave the result.
    With a lattice, `history` has a dict for each round: its `levels`, the `change` of the bath, and the observables.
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
        self.observables = {
            name: np.asarray(x).item() if np.ndim(x) == 0 else x for name, x in found.observables.items()
        }
        self.solution, self.levels, self.bath_error = found.solution, found.levels, found.bath_error
        self.warnings, self.history = list(found.warnings), list(found.history)
        self._stored = found.spectrum
        self._peaks: dict[Expression, Peaks] = {}
        self._weighed: set[Expression] = set()

    def __repr__(self) -> str:
        shown = [f", {name}={x:.6g}" for name, x in self.observables.items() if np.ndim(x) == 0]
        return f"Result({self.method}, T={self.T:g}{''.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_spectra"}

    def summary(self) -> dict[str, Any]:
        """The method, the observables, the values that `fix` found and the solver's figures, as plain data."""
        found = {name: np.asarray(x).tolist() for name, x in {**self.observables, **self._task.fitted}.items()}
        figures = {name: getattr(self.solution, name) for name in FIGURES}
        figures |= {"rounds": len(self.history)} if self.history else {}
        return {"method": self.method, **found, "levels": self.levels, "bath_error": self.bath_error, **figures}

    def save(self, path: PathLike) -> None:
        """Write the result and its model to an HDF5 file, whole or not at all. `pta.load` reads it.

        If the spectrum needs an iteration of its own, that runs now, so that a loaded result never iterates.
        """
        spectrum = None
        try:
            spectrum = self._spectra.record()
        except (ConvergenceError, LimitError) as error:
            warn(f"The file holds the averages, but not what a spectrum on the real axis needs. {error}")
        finally:  # an interrupt loses the spectrum alone
            save_result(self, path, spectrum)

    def average(self, operator: Any) -> Any:
        """<operator>, as `Solution.average` gives it on the last bath, or as in `observables` if it is one of them."""
        operator = self._without_levels(check_fermions(operator, "The operator"))
        names = [name for name, x in self._task.observables.items() if x == operator]
        return self.observables[names[0]] if names else self.solution.average(operator)

    def susceptibility(self, A: Any, z: ArrayLike, other: Any = None, basis: Any = None, **wave_vector: Any) -> Any:
        """χ(z) = -<<A; B†>> for even operators, as `Solution.susceptibility` gives it on the last bath or at `k`.

        A bath's levels resolve the Matsubara axis, but not the real one. In DMFT this is the local susceptibility.
        """
        for operator in (A, A if other is None else other):
            self._without_levels(check_fermions(operator, "The operator"))
        return self.solution.susceptibility(A, z, other, basis, **wave_vector)

    def derivative(self, operator: Any, parameter: Any, *, along: Any = None) -> Any:
        """d<operator> / d parameter, as `Solution.derivative` gives it on the last bath, whose levels stay fixed."""
        if self.history:
            raise InputError(
                "In DMFT the bath answers to a change too. Take a finite difference of two results, or ask "
                "result.solution.derivative for the response at a fixed bath."
            )
        operator = self._without_levels(check_fermions(operator, "The operator"))
        return self.solution.derivative(operator, parameter, along=along)

    @functools.cached_property
    def _spectra(self) -> Spectra:
        if has_lattice(self._task):
            return LatticeSpectra(self._task, self.solution, self._stored)
        return Spectra(self._task, self.solution, self.bath_error is not None, self._stored)

    def _operator(self, value: Any) -> Expression:
        return self._without_levels(check_odd(value, "The operator"))

    def _without_levels(self, operator: Expression) -> Expression:
        layout = self._task.layout
        if layout.level_indices(operator.free_indices) or layout.numbers_level(operator):
            raise InputError(
                f"{brief(operator)} names single levels, which a continuous bath does not have. Sum it with the "
                "couplings, or ask result.solution, which has the levels of the last bath."
            )
        return operator

    def green(self, A: Any, z: ArrayLike, other: Any = None, *, broadening: float | None = None) -> Any:
        """<<A; B†>> at complex frequencies z, where B is `other`, or else A. A real z means ω + i0.

        The result has one axis for each free index of A and B, sorted by name, and then the axes of `z`.
        `broadening` = η evaluates at a distance η further from the real axis.
        """
        A, B = self._operator(A), self._operator(A if other is None else other)
        z, inside = _check(z, broadening), self.solution.in_span
        if not (self._task.layout.channels and A and B):
            return self.solution.green(A, z + 1j * np.where(z.imag < 0, -1, 1) * (broadening or 0), B)
        if not (inside(A) or inside(B)):
            if not (inside(A.dag()) or inside(B.dag())):
                raise ClosureError(f"{brief(A)} is outside the span, so its poles are not known. Add it to the basis.")
            return -self.green(A.dag(), -z.conj(), B.dag(), broadening=broadening).conj()
        table: Any = self._spectra.matrix([A] if A == B else [A, B], z.ravel(), broadening, level=False)
        left, right = (self.solution.poles(X if inside(X) else 0 * X, X)[1].shape[:-1] for X in (A, B))
        table = table[:, : int(np.prod(left)), -int(np.prod(right)) :].reshape(z.size, *left, *right)
        axes = {index: n + 1 for n, index in enumerate(sorted({*A.free_indices, *B.free_indices}))}
        table = np.einsum(table, [0, *(axes[x] for x in A.free_indices + B.free_indices)], [*axes.values(), 0])
        return table.reshape(table.shape[:-1] + z.shape)[()]

    def spectral(self, A: Any, omega: ArrayLike, *, broadening: float | None = None) -> Any:
        """-Im <<A; A†>>(ω + i0) / π, with one axis for each free index of A and then the axes of `omega`.

        With a continuous bath it is a smooth curve. Without one it needs a `broadening`, the half-width of each peak.
        """
        if np.iscomplexobj(omega):
            raise InputError("spectral takes real frequencies. Use green for complex ones.")
        if broadening is None and not self._task.layout.channels:
            raise InputError("The spectrum of discrete levels is a set of δ peaks. Give a broadening, such as 0.05.")
        curve = -self.green(A, omega, broadening=broadening).imag / np.pi
        if broadening is None and (A := self._operator(A)) not in self._weighed:
            self._weighed.add(A)
            total, bound = self.solution.poles(A)[1].sum(axis=-1), self.bound_states(A).weights.sum(axis=-1)
            if (share := np.max(bound / np.maximum(total, 1e-300))) > _MISSING_WEIGHT:
                warn(
                    f"The curve holds {1 - share:.2f} of the weight. The rest is in bound states, outside the band or "
                    "in a gap: bound_states lists them, and a broadening shows them."
                )
        return curve

    def _peaks_of(self, A: Any) -> Peaks:
        if (A := self._operator(A)) not in self._peaks:
            self._peaks[A] = find_peaks(functools.partial(self.green, A), *self._spectra.extent(A), self.T)
        return self._peaks[A]

    def bound_states(self, A: Any) -> BoundStates:
        """The δ peaks of the spectrum of A, which `spectral` cannot show, as `(energies, weights)`.

        The weights have one axis for each free index of A, and then one over the peaks. Together with the integral
        of `spectral` they sum to <{A, A†}>. Without a continuous bath, every pole is listed.

        >>> import pta
        >>> from models import aim
        >>> result = aim.model.solve("hia", {"U": 0, "epsilon_d": 2, "bath": pta.baths.Semicircle(0.25, 1)}, T=0.1)
        >>> print(*(x.round(5) for x in result.bound_states(aim.d[aim.UP])))
        [2.125] [0.9375]
        """
        if not self._task.layout.channels:
            return BoundStates(*self.solution.poles(self._operator(A)))
        return self._peaks_of(A).bound_states

    def frequencies(self, A: Any) -> Any:
        """Real frequencies that cover the curve `spectral(A, ...)` and resolve its narrow peaks and edges."""
        if not self._task.layout.channels:
            raise InputError("The spectrum of discrete levels has no curve. bound_states lists its δ peaks.")
        return self._peaks_of(A).frequencies

    def hybridization(self, A: Any, z: ArrayLike) -> Any:
        """Γ(z) of the continuous baths on the single operator A, with the shape of `z`. For a lattice it is Δ(z)."""
        A, z, gamma = self._operator(A), _check(z, None), self._spectra.gamma
        if gamma is None or A not in gamma.operators:
            raise InputError(f"{brief(A)} is not a single operator that couples to a continuous bath of free levels.")
        found = gamma(z.real.ravel() + 1j * abs(z.imag.ravel()), [gamma.operators.index(A)]).reshape(z.shape)
        return np.where(z.imag < 0, found.conj(), found)[()]

    def self_energy(self, operators: Any, z: ArrayLike, *, broadening: float | None = None) -> Any:
        """Σ(z) = G₀⁻¹ - G⁻¹ between single operators, where G₀ belongs to the one-body terms of H, baths included.

        A list of n operators gives the shape (n, n, *z.shape), and one operator the shape of `z`. The inverses are
        taken over all modes, so a shorter list gives a block of the same matrix. Adjoints give Nambu's form.
        """
        if isinstance(operators, Expression) or not isinstance(operators, Iterable):
            return self.self_energy([operators], z, broadening=broadening)[0, 0][()]
        operators, z, layout = [self._operator(x) for x in operators], _check(z, broadening), self._task.layout
        inside = self.solution.in_span
        for x in operators:
            if degree(x) != 1 or x.free_indices or layout.holds_levels(x):
                raise InputError(
                    f"A self-energy needs single operators outside the baths, without free indices, not {x}."
                )
            if not (inside(x) or inside(x.dag())):
                raise ClosureError(f"{brief(x)} is outside the span, so it has no self-energy. Add it to the basis.")
        if layout.channels and self._spectra.gamma is None:
            raise InputError(
                "A self-energy needs baths whose levels neither interact nor scatter into each other, and a basis that "
                "holds each mode that they couple to. Use green."
            )
        sigma = np.zeros((len(operators), len(operators), z.size), complex)
        if direct := [n for n, x in enumerate(operators) if inside(x)]:
            chosen, H = [operators[n] for n in direct], one_body(self.theory.H)
            h = [[self.solution.average(anticommutator(commutator(x, H), y.dag())) for y in chosen] for x in chosen]
            levels = self._spectra.matrix(chosen, z.ravel(), broadening, level=True)
            sigma[np.ix_(direct, direct)] = np.moveaxis(levels - np.array(h), 0, -1)
        if mirrored := [n for n in range(len(operators)) if n not in direct]:
            adjoints = [operators[n].dag() for n in mirrored]
            sigma[np.ix_(mirrored, mirrored)] = -self.self_energy(
                adjoints, -z.ravel().conj(), broadening=broadening
            ).conj()
        return sigma.reshape(sigma.shape[:2] + z.shape)


def _check(z: ArrayLike, broadening: float | None) -> Any:
    if broadening is not None and not 0 < broadening < np.inf:
        raise InputError(f"broadening must be a positive number, not {broadening!r}. Leave it out for the default.")
    return check_frequencies(z)
