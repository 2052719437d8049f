"""A problem from --model, --set and --fix."""

from __future__ import annotations

import contextlib
import importlib
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import pta
from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.numeric import Parameters
from pta.arrays import Array
from pta.continuum.layout import find_port, has_range
from pta.derivation.orbitals import single_orbitals
from pta.lattice import bands
from pta.model_result import ModelResult, check_savable
from pta.runs.sweep import with_parts

from . import flags, values
from .problem import Problem, column_name, pick, refuse, require
from .terminal import flag

_FAINT = 1e-3  # poles that together have this much weight may lie outside the default frequencies
_OF_LEADS = ("voltage", "potentials", "temperatures")


def split(text: str) -> tuple[str, str | None]:
    """The file or the catalogue's name, and the variable's if it is given.

    >>> split("dots.py:small"), split("C:/work/dots.py")
    (('dots.py', 'small'), ('C:/work/dots.py', None))
    """
    source, colon, name = text.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (text, None)


def find_model(text: str) -> pta.Model:
    source, name = split(text)
    variables = vars(importlib.import_module(f"models.{source}")) if source in flags.CATALOGUE else _run(source)
    found = [key for key, value in variables.items() if isinstance(value, pta.Model)]
    if (name := name or "model") in found:
        return variables[name]
    problem = f"{source} defines no {name!r}."
    if name in variables:
        problem = f"{name} in {source} is a {type(variables[name]).__name__}, not a pta.Model."
    fix = " or ".join(f"--model {source}:{key}" for key in found)
    raise InputError(f"{problem} {f'Give {fix}.' if found else f'Write {name} = pta.Model(H, ...) there.'}")


def _run(source: str) -> dict[str, Any]:
    path = Path(source).expanduser()
    if not path.is_file():
        hint = f" Did you mean {source}.py?" if Path(f"{path}.py").is_file() else suggestion(source, flags.CATALOGUE)
        raise InputError(f"--model {source} is neither a file nor one of {', '.join(flags.CATALOGUE)}.{hint}")
    # The file may import its neighbours, here and in the workers. They come last, so that none hides a package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        # Under a name that cannot be imported, its classes and functions travel to the workers whole.
        with contextlib.redirect_stdout(sys.stderr):  # what it prints must stay out of the JSON or the CSV
            return runpy.run_path(str(path), run_name="__model__")
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{source}, line {lines[-1]}" if lines else source
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None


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
        self.options |= pick(self.given, ["voltage"])
        for name, given in pick(self.given, ["potentials", "temperatures"]).items():
            self.options[name] = values.assignments(given, flag(name), "left=0.1")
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

    def title(self, result: ModelResult) -> str:
        def short(value: object) -> str:
            if (array := _numbers(value)).ndim == 0:
                return f"{array.item():.10g}"
            return str(array.tolist()) if array.size <= 4 else f"array of shape {array.shape}"

        numbers = {name: x for name, x in result.values.items() if name not in self.model.baths}
        shown = [f"{name} = {short(value)}" for name, value in [*numbers.items(), ("T", result.T)]]
        shown += [f"{name} = {value}" for name, value in pick(result.options, _OF_LEADS).items()]
        baths = [f"{name}: {result.values[name]!r}" for name in self.model.baths if name in result.values]
        return "\n".join([f"{self.source} with {result.method} at {', '.join(shown)}", *baths])

    def record(self, result: ModelResult) -> dict[str, object]:
        given = {name: repr(x) if name in self.model.baths else _numbers(x) for name, x in result.values.items()}
        return {"model": self.source, "values": given, "T": result.T} | pick(result.options, _OF_LEADS)

    def orbitals(self, result: ModelResult) -> dict[str, Expression]:
        """The annihilator of each mode outside the baths that the basis holds on its own."""
        if result.theory.record.dimension or result.theory.record.even:
            return {column_name(operator): operator for operator in bands.orbitals(result.solution)}
        model = self.model
        pairs = {name: [min(Parameters([x]).kinds) for x in pair] for name, pair in model.baths.items()}
        levels = {find_port(model.H, name, *pair).over for name, pair in pairs.items()}
        outside = (
            family.operator
            for family in result.theory.record.families
            if not any(has_range(mode.labels, levels) for mode in family.operator.modes())
        )
        if not (found := single_orbitals(outside, result.solution.sizes)):
            raise InputError("The basis holds no single operator outside the baths, so there is no spectrum. Add one.")
        return {column_name(operator): operator for operator in sorted(found, key=lambda x: list(x.term_map))}

    def reach(self, result: ModelResult) -> tuple[float, float]:
        farthest = 0.0
        for operator in self.orbitals(result).values():
            energies, weights = result.solution.sharp_poles(operator, operator)
            order = np.argsort(-abs(energies))
            farthest = max(farthest, abs(energies[order][np.argmax(np.cumsum(weights[order]) > _FAINT)]))
        return farthest, farthest / 4
