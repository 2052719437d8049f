"""The Anderson model's face on `impurity.model`: its parameters as values, and its result by spin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from opalg import UP, InputError, Spin
from pta import model_result
from pta.baths.checks import check_spin
from pta.baths.densities import ContinuousBath, Discrete, Shifted
from pta.baths.quadrature import Complex, Real
from pta.dmft.lattices import AnyLattice
from pta.dmft.sites import CHEMICAL_POTENTIAL
from pta.files import PathLike
from pta.results.peaks import BoundStates

from .impurity import SPINS, check_method, d
from .parameters import Parameters
from .result import Result


def arguments(model: Parameters, method: Any, T: float, options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `pta.Model.solve`. In H, all energies count from the chemical potential."""
    check_method(method)
    if "values" in options or "fix" in options:
        raise InputError("Anderson has fixed parameters. For values= or fix=, solve aim.model.")
    bath = model.bath
    if model.mu and isinstance(bath, ContinuousBath):
        bath = Shifted(bath, -model.mu)
    elif model.mu and isinstance(bath, Discrete):
        bath = Discrete(bath.energies - model.mu, bath.couplings)
    values = {"U": model.U, "epsilon_d": [model.level(spin) - model.mu for spin in SPINS], "bath": bath}
    if isinstance(start := options.get("start"), ProjectiveResult):
        options = {**options, "start": start.general}
    return {"values": values, "T": T, **options}


class ProjectiveResult(Result):
    """A `Result` that also has `general`, the result of `aim.model`, and its `levels`, `bath_error`, `solution` and
    `warnings`.

    With two bath indices in a family, the averages are a mean over three baths, so not quite those of `solution`.
    """

    def __init__(self, model: Parameters, general: model_result.Result) -> None:
        self.model, self.general, self.method, self.T = model, general, general.method, general.T
        self.solution, self.levels, self.bath_error = general.solution, general.levels, general.bath_error
        self.warnings, self.history = general.warnings, general.history
        self.mu = general.values.get(CHEMICAL_POTENTIAL, model.mu)
        self.n_up, self.n_down, self.double = (general.observables[name] for name in ("n_up", "n_down", "double"))

    def summary(self) -> dict[str, Any]:
        return self.general.summary()

    def save(self, path: PathLike) -> None:
        """Save `general`, which `pta.load` gives back."""
        self.general.save(path)

    def susceptibility(self, A: Any, z: ArrayLike, other: Any = None, basis: Any = None) -> Any:
        """That of `general`, for even operators written in aim.d."""
        return self.general.susceptibility(A, z, other, basis)

    def derivative(self, operator: Any, parameter: str) -> Any:
        """d<operator> / d parameter, for "U", "eps_d", "field" or "T". The bath stays as it is."""
        levels = {"eps_d": [1, 1], "field": [-1, 1]}
        if parameter not in ("U", "T", *levels):
            raise InputError(f'The parameter is "U", "eps_d", "field" or "T", not {parameter!r}.')
        name = "epsilon_d" if parameter in levels else parameter
        return self.general.derivative(operator, name, along=levels.get(parameter))

    def _self_energy(self, z: Complex, spin: Spin, broadening: float | None) -> Complex:
        return self.general.self_energy(d[spin], z, broadening=broadening)

    def hybridization(self, z: ArrayLike, spin: Spin = UP) -> Any:
        if isinstance(self.model.bath, AnyLattice):
            return self.general.hybridization(d[check_spin(spin)], z)
        return super().hybridization(z, spin)

    def spectral(self, omega: ArrayLike, spin: Spin = UP, *, broadening: float | None = None) -> Any:
        return self.general.spectral(d[check_spin(spin)], omega, broadening=broadening)

    def bound_states(self, spin: Spin = UP) -> BoundStates:
        return self.general.bound_states(d[check_spin(spin)])

    def frequencies(self, spin: Spin = UP) -> Real:
        return self.general.frequencies(d[check_spin(spin)])
