"""What every solver of the Anderson model returns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pta
from opalg import UP, Expression, InputError, Spin
from pta.arrays import Complex
from pta.checks import check_spin

from .impurity import SPINS, d
from .parameters import Parameters

Value = TypeVar("Value")


def _also_by_spin(method: Callable[..., Value], frequencies: int = 1) -> Callable[..., Value]:
    """`method(d[spin], z)` can then be written `method(z, spin)`, and for spin up `method(z)`."""

    @functools.wraps(method)
    def either(self: Result, *given: Any, **options: Any) -> Value:
        first = given[0] if given else options.get("A", options.get("operators"))
        if any(isinstance(x, Expression) for x in (first[:1] if isinstance(first, list | tuple) else [first])):
            return method(self, *given, **options)
        spin, *rest = given[frequencies:] or [options.pop("spin", UP)]
        return method(self, d[check_spin(spin)], *given[:frequencies], *rest, **options)

    return either


class Result(pta.Result):
    """The impurity's state, with the methods of a `pta.Result`, for operators that are written in `aim.d`.

    Attributes: `n_up`, `n_down`, `double` = <n↑ n↓>, and the `model`, `method` and `T` that gave them. `mu` is the
    model's, or the one that a lattice's filling needs. `history` has a dict for each round of DMFT.

    A spin can stand for the operator, and then comes last. So `green(z, DOWN)` is `green(aim.d[DOWN], z)`, and
    `spectral(omega)` is that of spin up. Frequencies count from the chemical potential, and
    G(z) = 1 / (z + μ - ε_dσ - Γ(z + μ) - Σ(z)).
    """

    model: Parameters
    method: str
    mu: float
    history: Sequence[Mapping[str, Any]] = ()
    n_up: float
    n_down: float
    double: float

    green = _also_by_spin(pta.Result.green)
    spectral = _also_by_spin(pta.Result.spectral)
    self_energy = _also_by_spin(pta.Result.self_energy)
    hybridization = _also_by_spin(pta.Result.hybridization)
    poles = _also_by_spin(pta.Result.poles, 0)
    bound_states = _also_by_spin(pta.Result.bound_states, 0)
    frequencies = _also_by_spin(pta.Result.frequencies, 0)

    def summary(self) -> dict[str, Any]:
        """The averages and the solver's own figures, as plain numbers and text."""
        return {"method": self.method, "n_up": self.n_up, "n_down": self.n_down, "double": self.double}

    def __repr__(self) -> str:
        averages = f"n_up={self.n_up:.6f}, n_down={self.n_down:.6f}, double={self.double:.6f}"
        return f"Result({self.method}, T={self.T:g}, {averages})"

    def _hybridization(self, A: Expression, z: Complex) -> Complex:
        return self.model.bath.hybridization(z + self.mu, spin_of(A))


def spin_of(operator: Expression) -> Spin:
    for spin in SPINS:
        if operator == d[spin]:
            return spin
    raise InputError(f"This is known for aim.d[UP] and aim.d[DOWN] alone, not for {operator}.")
