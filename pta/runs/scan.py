"""What every sweep does: form the grid of points, check each, share out the machine, and run them."""

from __future__ import annotations

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from concurrent.futures import Executor
from typing import Any

import numpy as np

from opalg import InputError, LimitError

from .cells import flat
from .journal import Row
from .points import Point, check_executor, run_points
from .workers import cores, memory

Method = str | Iterable[object] | Callable[[], object] | None  # a name, or a basis in any form that `solve` takes
Axes = dict[str, list[Any]]
USUAL_MEMORY = 8e9  # the default of max_memory in every solver


@dataclasses.dataclass(frozen=True)
class Scan(abc.ABC):
    """A model, and the method and options of `solve` that hold at every point. It is what a worker is sent."""

    model: Any
    method: Method
    fixed: dict[str, Any]

    def __call__(self, point: Point) -> Row:
        """The results at `point`, after any fields that the model derives from its others."""
        model, options = self.at(point)
        return flat(fields(model, given=False) | model.solve(progress=False, **options).summary())

    def check(self, point: Point) -> None:
        """Raise the error that solving at `point` would raise for a bad value or a size over the limit."""
        model, options = self.at(point)
        model.check(**options)

    @abc.abstractmethod
    def at(self, point: Point) -> tuple[Any, dict[str, Any]]:
        """The model at `point`, and the arguments of its `solve`."""

    @abc.abstractmethod
    def check_names(self, axes: Axes) -> None:
        """Raise InputError for a name that is unknown, or in the wrong place."""

    @abc.abstractmethod
    def settings(self, axes: Axes) -> dict[str, object]:
        """All but the points that the results depend on."""


def fields(thing: object, given: bool = True) -> dict[str, Any]:
    """What a dataclass, such as a bath, was made from, or else what it derived. Anything else has no fields."""
    found = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {field.name: getattr(thing, field.name) for field in found if field.init == given}


def run_scan(
    scan: Scan, over: object, max_points: int, executor: Executor | None, workers: int | None, **output: Any
) -> list[Row]:
    """A row for each point of the product of the lists in `over`. Mistakes are found before the first is solved."""
    if isinstance(scan.method, Iterator):  # every point needs it
        scan = dataclasses.replace(scan, method=list(scan.method))
    axes = _axes(over, max_points)
    check_executor(executor, workers)
    for name in axes:
        if name in scan.fixed or name == "method" and scan.method is not None:
            how = "Give None as the method." if name == "method" else "Give it in one place."
            raise InputError(f"{name} is both swept and fixed. {how}")
    if "T" not in axes and "T" not in scan.fixed:
        raise InputError("T is missing. Give it a value, as in T=0.1, or sweep it.")
    scan.check_names(axes)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    for point in points:
        scan.check(point)
    settings = scan.settings(axes)
    if executor is None:
        scan, workers = _within_memory(scan, points, workers)
    return run_points(scan, points, settings=settings, executor=executor, workers=workers, **output)


def _within_memory(scan: Scan, points: list[dict[str, Any]], workers: int | None) -> tuple[Scan, int]:
    """The scan with a limit on each solve, and a number of workers, such that together they fit in the memory."""
    total, count = memory(), workers or cores()
    if limits := [limit for point in points if (limit := (scan.fixed | point).get("max_memory"))]:
        return scan, workers or max(1, min(count, int(total // max(limits))))
    while (share := total / min(count, len(points))) < USUAL_MEMORY:
        limited = dataclasses.replace(scan, fixed=scan.fixed | {"max_memory": share})
        try:
            for point in points:
                limited.check(point)
            return limited, count
        except LimitError as error:
            if workers or count == 1:
                raise LimitError(
                    f"{error} That limit is one worker's share of the {total / 1e9:.3g} GB that this job may use."
                    + " Use fewer workers." * (count > 1)
                ) from None
        count = min(count, len(points)) // 2 or 1
    return scan, count


def check_count(count: float, max_points: float, what: str) -> None:
    if count > max_points:
        raise LimitError(
            f"{what} has {count:,} points, over the limit of {max_points:,}. Use fewer, or raise max_points."
        )


def _axes(over: object, max_points: int) -> Axes:
    if not isinstance(over, Mapping) or not over or not all(isinstance(name, str) for name in over):
        raise InputError(f"over must map names to lists of values, such as {{'U': [0, 1, 2]}}, not {over!r}.")
    axes: Axes = {name: [] for name in over}
    for name, values in over.items():
        # A set's order can change from run to run.
        if isinstance(values, (str, bytes, Set, Mapping)) or not np.iterable(values):
            raise InputError(f"over[{name!r}] must be a list of values, not {values!r}. For one value write [value].")
        for value in values:  # one by one, since there may be no end to them
            if len(axes[name]) >= max_points:
                raise LimitError(f"over[{name!r}] has more than {max_points:,} values. Use fewer, or raise max_points.")
            axes[name].append(value.item() if isinstance(value, np.generic) else value)
        if not axes[name]:
            raise InputError(f"over[{name!r}] is empty. Give at least one value.")
    check_count(math.prod(map(len, axes.values())), max_points, "The sweep")
    return axes
