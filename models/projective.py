"""The Anderson model's face on `impurity.model`: its parameters as values, and its result by spin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError
from pta.arrays import Array, Complex
from pta.baths.densities import ContinuousBath, Discrete, Shifted
from pta.dmft.lattices import AnyLattice
from pta.dmft.sites import CHEMICAL_POTENTIAL
from pta.model import Method
from pta.model_result import ModelResult
from pta.results.result import Parameter
from pta.results.uncertainty import Estimator

from .impurity import SPINS, check_method
from .parameters import Parameters
from .result import Result


def arguments(model: Parameters, method: Method, T: float, options: Mapping[str, Any]) -> dict[str, Any]:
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
    return {"values": values, "T": T, **options}


class ProjectiveResult(Result):
    """It also has `general`, the result of `aim.model`, and the `levels`, `bath_error` and `solution` of that.

    `save` writes `general`. `derivative` also takes the parameters "eps_d" and "field".
    """

    def __init__(self, model: Parameters, general: ModelResult) -> None:
        self.model, self.general, self.method, self.T = model, general, general.method, general.T
        self.solution, self.levels, self.bath_error = general.solution, general.levels, general.bath_error
        self.warnings, self.history = general.warnings, general.history
        self.mu = general.values.get(CHEMICAL_POTENTIAL, model.mu)
        self.n_up, self.n_down, self.double = (general.observables[name] for name in ("n_up", "n_down", "double"))

    def summary(self) -> dict[str, Any]:
        return self.general.summary()

    def _behind(self, what: str) -> ModelResult:
        return self.general

    def _check_equilibrium(self, what: str) -> None:
        self.solution.distribution.check_equilibrium(what, self.T)

    @property
    def estimator(self) -> Estimator:
        return self.general.estimator

    def _derivative(self, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
        if isinstance(parameter, str) and (direction := {"eps_d": [1, 1], "field": [-1, 1]}.get(parameter)):
            return super()._derivative(operator, "epsilon_d", np.multiply(direction, 1 if along is None else along))
        if isinstance(parameter, str) and parameter not in ("T", *self.general.values):
            raise InputError(f'The parameter is "U", "eps_d", "field" or "T", not {parameter!r}.')
        return super()._derivative(operator, parameter, along)

    def _hybridization(self, A: Expression, z: Complex) -> Complex:
        in_dmft = isinstance(self.model.bath, AnyLattice)
        return self.general.hybridization(A, z) if in_dmft else super()._hybridization(A, z)
