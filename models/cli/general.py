"""A problem from --model, --set and --fix."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import pta
from opalg import Expression, InputError
from opalg.errors import suggestion
from pta.arrays import Array
from pta.model_result import ModelResult
from pta.runs.journal import Row
from pta.runs.parts import with_parts
from pta.saving import check_savable

from . import flags, values
from .catalogue import find_model
from .orbitals import orbitals
from .problem import Problem, refuse, require
from .terminal import flag

_FAINT = 1e-3  # poles that together have this much weight may lie outside the default frequencies


def chosen_method(model: pta.Model, method: str | None) -> str:
    if method is None and len(model.bases) == 1:
        return next(iter(model.bases))
    if not model.bases:
        raise InputError("The model names no basis. Give it one, as in pta.Model(H, bases={'small': [...]}).")
    if method is None:
        raise InputError(f"The model has several bases. Choose one with --method: {', '.join(model.bases)}.")
    return method


def _numbers(value: object) -> Array:
    """A value as an array of plain numbers. It may be sparse, or hold fractions or sympy's numbers."""
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    return np.real_if_close(array.astype(complex)) if array.dtype == object else array


class ModelProblem(Problem[ModelResult]):
    def __init__(self, args: Namespace) -> None:
        for name in [*flags.MODEL, *flags.SOURCES, *flags.BATH, *flags.TABLE, *flags.NRG]:
            fix = f"use --set {name}=X" if name in flags.MODEL else "put the bath or the solver in the model's file"
            fix = f"use --set BATH.{name}=X" if name in flags.BATH else fix
            refuse(vars(args), [name], f"is for the Anderson model. With --model, {fix}")
        super().__init__(args, flags.SOLVER)
        self.source, self.model = args.model, find_model(args.model)
        self.method = None if "method" in self.over else chosen_method(self.model, args.method)
        require(self.options | self.over, ["T"], "The model")
        assigned = values.assignments(args.set or [], "--set", "U=3")
        for name in assigned.keys() & flags.SOLVER.keys() - set(self.model.names):
            raise InputError(f"{name} is no parameter of the model. Give it as {flag(name)}.")
        if args.fix:
            self.options["fix"] = self._targets(values.assignments(args.fix, "--fix", "mu:n=0.4"))
        self.observables = [*self.model.observables, *self.options.get("fix", ())]
        # A sweep carries the parts into their wholes itself, as it may vary others of the same whole.
        self.options["values"] = assigned if self.over else with_parts(self.model, assigned)
        if "save" in self.given:
            check_savable(self.model.values | self.options["values"])

    def _targets(self, given: Mapping[str, Any]) -> dict[str, tuple[Expression, Any]]:
        targets, known = {}, self.model.observables
        for pair, target in given.items():
            parameter, _, observable = pair.partition(":")
            if observable not in known or parameter in targets:
                raise InputError(
                    f"--fix takes a parameter, once, and an observable, as in mu:n=0.4, not {pair!r}."
                    f"{suggestion(observable, known)} The observables are {', '.join(known) or 'none'}."
                )
            targets[parameter] = (known[observable], target)
        return targets

    def sweep(self, **how: Any) -> list[Row]:
        return pta.sweep(self.model, self.method, self.over, **how, **self.options)

    def title(self, result: ModelResult) -> str:
        def short(value: object) -> str:
            if (array := _numbers(value)).ndim == 0:
                return f"{array.item():.10g}"
            return str(array.tolist()) if array.size <= 4 else f"array of shape {array.shape}"

        numbers = {name: x for name, x in result.values.items() if name not in self.model.baths}
        shown = [f"{name} = {short(value)}" for name, value in [*numbers.items(), ("T", result.T)]]
        baths = [f"{name}: {result.values[name]!r}" for name in self.model.baths if name in result.values]
        return "\n".join([f"{self.source} with {result.method} at {', '.join(shown)}", *baths])

    def record(self, result: ModelResult) -> dict[str, object]:
        given = {name: repr(x) if name in self.model.baths else _numbers(x) for name, x in result.values.items()}
        return {"model": self.source, "values": given, "T": result.T}

    def orbitals(self, result: ModelResult) -> dict[str, Expression]:
        return orbitals(result)

    def reach(self, result: ModelResult) -> tuple[float, float]:
        farthest = 0.0
        for operator in orbitals(result).values():
            energies, weights = result.solution.poles(operator)
            order = np.argsort(-abs(energies))
            farthest = max(farthest, abs(energies[order][np.argmax(np.cumsum(weights[order]) > _FAINT)]))
        return farthest, farthest / 4
