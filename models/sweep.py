"""Solve a model at every combination of some of its parameters."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Set
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from opalg import InputError, LimitError
from opalg.errors import suggestion
from pta.files import PathLike
from pta.runs.points import Point, run_points

if TYPE_CHECKING:
    from .anderson import Anderson


def sweep(
    model: Anderson,
    method: Any,
    over: Mapping[str, Iterable[Any]],
    *,
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    max_points: int = 100_000,
    **fixed: Any,
) -> list[dict[str, Any]]:
    """`model.solve(method, **fixed)` at each point of the product of the lists in `over`, the last varying fastest.

    A name in `over` is a field of the model or of its bath, "T", or an option of `solve`. Each point gives a row:
    its number "point", its values, the result's summary, and its "error" and "warnings", which are None if it had none.

    Rows go to the CSV file `out` as they end, and the same call goes on from that file after an interruption.
    The points run on `executor`, or else in `workers` processes: by default one for each core, and with 1 in this one.
    """
    axes = _axes(over)
    if (count := math.prod(map(len, axes.values()))) > max_points:
        raise LimitError(
            f"The sweep has {count:,} points, over the limit of {max_points:,}. Use fewer, or raise max_points."
        )
    task = _Task(model, method if isinstance(method, str) or not isinstance(method, Iterable) else list(method), fixed)
    task.check_names(axes)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    task.check_points(points)
    return run_points(
        task, points, settings=task.settings(axes), out=out, executor=executor, workers=workers, progress=progress
    )


def _axes(over: object) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over or not all(isinstance(name, str) for name in over):
        raise InputError(f"over must map names to lists of values, such as {{'U': [0, 1, 2]}}, not {over!r}.")
    axes = {}
    for name, values in over.items():
        # A set's order can change from run to run.
        if isinstance(values, (str, bytes, Set, Mapping)) or not np.iterable(values):
            raise InputError(f"over[{name!r}] must be a list of values, not {values!r}. For one value write [value].")
        axes[name] = [value.item() if isinstance(value, np.generic) else value for value in values]
        if not axes[name]:
            raise InputError(f"over[{name!r}] is empty. Give at least one value.")
    return axes


def _fields(thing: Any) -> dict[str, Any]:
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {field.name: getattr(thing, field.name) for field in fields if field.init}


@dataclasses.dataclass(frozen=True)
class _Task:
    """What is sent to a worker with each point."""

    model: Any
    method: Any
    fixed: dict[str, Any]

    def __call__(self, point: Point) -> dict[str, Any]:
        model, options = self.at(point)
        derived = {field.name: getattr(model, field.name) for field in dataclasses.fields(model) if not field.init}
        return derived | model.solve(self.method, progress=False, **options).summary()

    def at(self, point: Point) -> tuple[Any, dict[str, Any]]:
        """The model and the options of `solve` at `point`."""
        options = dict(point)
        changes = {name: options.pop(name) for name in _fields(self.model) if name in options}
        bath = changes.get("bath", self.model.bath)
        if of_bath := {name: options.pop(name) for name in _fields(bath) if name in options}:
            changes["bath"] = dataclasses.replace(bath, **of_bath)
        return dataclasses.replace(self.model, **changes), self.fixed | options

    def check_names(self, axes: dict[str, list[Any]]) -> None:
        if "bath" not in _fields(self.model) or not hasattr(self.model, "solve"):
            raise InputError(f"sweep needs a model, such as aim.Anderson(...), not a {type(self.model).__name__}.")
        fields = [*_fields(self.model), *_fields(axes.get("bath", [self.model.bath])[0])]
        parameters = list(inspect.signature(self.model.solve).parameters.values())[1:]
        named = [p for p in parameters if p.kind is not p.VAR_KEYWORD and p.name != "progress"]
        options = list(dict.fromkeys(["T", *(p.name for p in named)]))
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)
        missing = [p.name for p in named if p.default is p.empty and p.name not in (*axes, *self.fixed)]

        for name in self.fixed:
            if name in axes:
                raise InputError(f"{name} is both swept and fixed. Give it in one place.")
            if name in fields:
                raise InputError(f"{name} is not an option of solve. Set it in the model, or sweep it.")
        for name in [*axes, *self.fixed]:
            known = fields + options if name in axes else options
            if name in known or open_ended and missing:
                continue
            problem = f"{name!r} is not one of {', '.join(known)}."
            if open_ended and name not in ("method", "progress"):
                # Only the model knows the options of each of its methods.
                model, given = self.at({key: values[0] for key, values in axes.items()})
                try:
                    model.check(self.method, **given)
                    continue
                except InputError as error:
                    if not re.search(rf"\b{re.escape(name)}\b", str(error)):
                        continue  # another mistake, which is reported in its turn
                    problem = f"{name!r} is not one of {', '.join(known)}, and solve refuses it: {error}"
            near = suggestion(name, known)
            raise InputError(problem if near in problem else problem + near)
        if missing:
            raise InputError(f"{missing[0]} is missing. Give it a value, as in {missing[0]}=0.1, or sweep it.")

    def check_points(self, points: list[dict[str, Any]]) -> None:
        """Raise for any bad value before the long work starts."""
        for point in points:
            model, options = self.at(point)
            model.check(self.method, **options)

    def settings(self, axes: dict[str, list[Any]]) -> dict[str, object]:
        """All but the points that the results depend on."""
        settings = _fields(self.model)
        if "bath" not in axes and (of_bath := _fields(self.model.bath)):
            settings |= of_bath | {"bath": type(self.model.bath).__name__}
        method = [str(operator) for operator in self.method] if isinstance(self.method, list) else self.method
        settings |= {"model": type(self.model).__name__, "method": method} | self.fixed
        return {name: value for name, value in settings.items() if name not in axes}
