"""The Anderson impurity model at given parameters, and sweeps of those."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from opalg import Expression, InputError
from opalg.errors import suggestion
from pta.continuum.options import check_names
from pta.dmft.lattices import AnyLattice
from pta.files import PathLike
from pta.runs.journal import Row
from pta.runs.points import Point
from pta.runs.scan import Axes, Method, Scan, fields, run_scan

from . import impurity, nrg
from .nrg import dmft
from .parameters import Parameters
from .projective import ProjectiveResult, arguments
from .result import Result

NRG_OPTIONS = ("Lambda", "kept", "grids", "max_memory", "progress")


@dataclass(frozen=True)
class Anderson(Parameters):
    """H = Σ (ε_kσ - μ) c†c + Σ V_kσ (c†d + d†c) + Σ (ε_d - σ field - μ) n_σ + U n↑ n↓, with σ = +1 for UP.

    >>> from pta.baths import Lorentzian
    >>> result = Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian(bias=-0.2)).solve("placroix", T=0.1)
    >>> print(f"{result.n_up:.5f} {result.double:.5f}")
    0.55398 0.07007
    """

    def _nrg(self, options: dict[str, Any]) -> Any:
        """The module that runs NRG on this bath, if it takes these options."""
        on_lattice = isinstance(self.bath, AnyLattice)
        check_names(options, NRG_OPTIONS + ("max_rounds", "start") * on_lattice, "nrg")
        return dmft if on_lattice else nrg

    def check(self, method: str | Iterable[Expression], T: float, **options: Any) -> None:
        """Raise the error that `solve` would raise for a bad argument or a size over the limit, without solving."""
        if isinstance(method, str) and method == "nrg":
            self._nrg(options).check(self, T, **options)
        else:
            impurity.model.check(method, **arguments(self, method, T, options))

    def solve(self, method: str | Iterable[Expression], T: float, **options: Any) -> Result:
        """Solve at temperature T by a named method, by "nrg", or with a basis written in aim.d, aim.c, aim.k, aim.p.

        The projective methods take the options of `pta.Model.solve`. "nrg" takes `Lambda`, `kept`, `grids`,
        `max_memory` and `progress`, and on a lattice `max_rounds` and `start`.
        """
        if isinstance(method, str) and method == "nrg":
            return self._nrg(options).solve(self, T, **options)
        return ProjectiveResult(self, impurity.model.solve(method, **arguments(self, method, T, options)))


def sweep(
    model: Anderson,
    method: Method,
    over: Mapping[str, Iterable[object]],
    *,
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    max_points: int = 100_000,
    **fixed: object,
) -> list[Row]:
    """`pta.sweep` for an `aim.Anderson`: `model.solve(method, **fixed)` at each point of the product of `over`.

    A name in `over` is a field of the model or of its bath, "T", "method", or an option of `solve`.

    >>> from models import aim
    >>> rows = aim.sweep(aim.Anderson(U=2.0, eps_d=-1.0), "hia", {"bias": [0, 0.1]}, T=0.1, workers=1)
    >>> print(rows[0]["bias"], round(rows[0]["n_up"], 6))
    0 0.5
    """
    if "bath" not in fields(model) or not hasattr(model, "solve"):
        raise InputError(
            f"aim.sweep needs a model such as aim.Anderson(...), not a {type(model).__name__}. "
            "For a pta.Model use pta.sweep."
        )
    scan = _AndersonScan(model, method, fixed)
    return run_scan(scan, over, max_points, executor, workers, out=out, progress=progress)


class _AndersonScan(Scan):
    def at(self, point: Point) -> tuple[Anderson, dict[str, Any]]:
        options = dict(point)
        changes = {name: options.pop(name) for name in fields(self.model) if name in options}
        bath = changes.get("bath", self.model.bath)
        if of_bath := {name: options.pop(name) for name in fields(bath) if name in options}:
            changes["bath"] = dataclasses.replace(bath, **of_bath)
        return dataclasses.replace(self.model, **changes), {"method": self.method} | self.fixed | options

    def check_names(self, axes: Axes) -> None:
        own = [*fields(self.model), *fields(axes.get("bath", [self.model.bath])[0])]
        for name in self.fixed.keys() & own:
            raise InputError(f"{name} is not an option of solve. Set it in the model, or sweep it.")
        # Only the model knows each method's options. A name is at fault if the check passes without it.
        first = self.fixed | {name: values[0] for name, values in axes.items()}
        options = [name for name in axes if name not in (*own, "T", "method")]
        bare = dataclasses.replace(self, fixed={})
        for name in options:
            if near := suggestion(name, own):
                try:
                    bare.check(first)
                except InputError as error:
                    bare.check({key: value for key, value in first.items() if key != name})
                    raise InputError(f"{error} If {name!r} is to be a parameter of the model:{near}") from None

    def settings(self, axes: Axes) -> dict[str, object]:
        settings = fields(self.model)
        if "bath" not in axes and (of_bath := fields(self.model.bath)):
            settings |= of_bath | {"bath": type(self.model.bath).__name__}
        method = self.method
        if isinstance(method, Iterable) and not isinstance(method, str):
            method = list(map(str, method))
        settings |= {"model": type(self.model).__name__, "method": method} | self.fixed
        return {name: value for name, value in settings.items() if name not in axes}
