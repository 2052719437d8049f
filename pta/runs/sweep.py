"""Solve any model at every combination of some of its values."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from opalg import InputError, Spin
from opalg.errors import suggestion
from opalg.numeric import by_name

from ..continuum.options import OPTIONS
from ..files import PathLike
from ..model import Model
from ..phases.ranking import check_methods
from .cells import flat
from .journal import Row
from .points import Point
from .scan import Axes, Method, Scan, fields, run_scan

_OPTIONS = [name for name in OPTIONS if name not in ("progress", "uncertainty")]  # that can be swept
_BY_LEAD = ("potentials", "temperatures")  # options with a part for each lead, such as "potentials.left"
_SECOND = ("voltage", *_BY_LEAD)  # options that give way to a parameter of the same name, as 0.2.0 could sweep that
# A part of a value: an entry such as "t[0,1]", or a bath's field such as "leads[0].weight".
_PART = re.compile(r"(?P<whole>.+?)(?:\[(?P<place>[^][]+)\])?(?:\.(?P<field>\w+))?", re.S)


def sweep(
    model: Model,
    method: Method,
    over: Mapping[str, Iterable[object]],
    values: Mapping[Any, object] | None = None,
    *,
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    max_points: int = 100_000,
    phases: Iterable[str] | None = None,
    **fixed: object,
) -> list[Row]:
    """`model.solve(method, values, **fixed)` at each point of the product of the lists in `over`, the last fastest.

    A name in `over` is a parameter or a bath of the model, a part of one such as "eps[0]" or "lead.weight", "T",
    "method" (with None as `method`), an option of `solve` such as "voltage", "potentials.left" or "temperatures.left"
    for one lead, or "fix.mu" for the target of `fix={"mu": ...}`. Each point gives a row: its number "point", its
    values, the result's summary, the "version" of opalg, "error" and "warnings".

    With `uncertainty=True`, a row also has "uncertainty_x" for each observable x. With None as `method` and a list of
    names as `phases`, each point is `model.phases`. Its row has the winner's summary, "phase", "free_energy" and
    "entropy", and "free_energy_m" and "order_parameter_m" for each method m. `pta.plot_phases` draws such rows.

    Rows go to the CSV file `out` as they end, and a later call solves only the points that the file lacks.
    The points run on `executor`, or else in `workers` processes: by default one for each core, and with 1 in this one.

    >>> import pta
    >>> from opalg import fermions, tensors
    >>> d, e = fermions("d"), tensors("e", real=True)
    >>> level = pta.Model(e * d.dag() * d, bases={"free": [d]}, observables={"n": d.dag() * d})
    >>> [round(row["n"], 4) for row in pta.sweep(level, "free", {"e": [0, 1]}, T=1, workers=1)]
    [0.5, 0.2689]
    """
    if not isinstance(model, Model):
        raise InputError(f"pta.sweep needs a pta.Model, not a {type(model).__name__}.")
    if phases is not None and (method is not None or (isinstance(over, Mapping) and "method" in over)):
        raise InputError("phases lists the methods itself. Give None as the method, and do not sweep it.")
    names = [] if phases is None else check_methods(phases)
    scan = _ModelScan(model, names[0] if names else method, fixed, by_name({} if values is None else values), names)
    return run_scan(scan, over, max_points, executor, workers, out=out, progress=progress)


def _written_out(basis: object) -> object:
    """A basis with its projection and further arguments, and with each function replaced by what it returns."""
    if callable(basis):
        return _written_out(basis())
    return list(map(_written_out, basis)) if isinstance(basis, (list, tuple)) else basis


@dataclasses.dataclass(frozen=True)
class _ModelScan(Scan):
    values: dict[str, Any]
    phases: list[str]

    def __call__(self, point: Point) -> Row:
        if not self.phases:
            return super().__call__(point)
        options = {name: x for name, x in self.at(point)[1].items() if name != "method"}
        return flat(self.model.phases(self.phases, progress=False, **options).summary())

    def check(self, point: Point) -> None:
        for own in [{**point, "method": method} for method in self.phases] or [dict(point)]:
            super().check(own)

    def at(self, point: Point) -> tuple[Model, dict[str, Any]]:
        values, options = dict(self.values), dict(self.fixed)
        # A lead's own entry comes last, so that it holds where its whole option is swept too.
        for name, value in sorted(point.items(), key=lambda item: self._is_of_lead(item[0])):
            if self._is_of_lead(name):
                option, _, lead = name.partition(".")
                if isinstance(whole := options.get(option) or {}, Mapping):  # solve refuses anything else
                    options[option] = {**whole, lead: value}
            elif name in self._targets():
                fix, parameter = by_name(options["fix"]), name.removeprefix("fix.")
                options["fix"] = fix | {parameter: (fix[parameter][0], value)}
            else:
                (options if name in self._options else values)[name] = value
        return self.model, {"method": self.method} | options | {"values": with_parts(self.model, values)}

    @property
    def _options(self) -> list[str]:
        return ["T", "method", *(name for name in _OPTIONS if not (name in _SECOND and name in self.model.names))]

    def _is_of_lead(self, name: str) -> bool:
        option, _, lead = name.partition(".")
        return bool(lead) and option in _BY_LEAD and option in self._options

    def _targets(self) -> list[str]:
        return [f"fix.{name}" for name in by_name(self.fixed.get("fix") or {})]

    def check_names(self, axes: Axes) -> None:
        own, options = self.model.names, self._options
        for name in (self.fixed.keys() & own) - {*options, *_BY_LEAD, "uncertainty"}:
            raise InputError(f"{name} is not an option of solve. Give it as values={{{name!r}: ...}}, or sweep it.")
        for name in axes:
            if name in self.values:
                raise InputError(f"{name} is both swept and fixed. Give it in one place.")
            if name in own and name in options:
                raise InputError(f"{name} is both a parameter of the model and an option of solve. Rename it to sweep.")
            if not (name in (*own, *options, *self._targets()) or whole_of(name) in own or self._is_of_lead(name)):
                baths = {bath: (self.model.values | self.values).get(bath) for bath in self.model.baths}
                parts = [f"{name}.{field}" for name, bath in baths.items() for field in fields(bath)]
                known = [*own, *parts, *self._targets()]
                raise InputError(
                    f"Cannot sweep {name!r}.{suggestion(name, known + options)} "
                    f"The names are {', '.join(known)}, T, method, and the options of solve."
                )

    def settings(self, axes: Axes) -> dict[str, object]:
        model = self.model
        settings = {"H": model.H, "baths": sorted(model.baths.items()), "method": self.method} | self.fixed
        settings |= {f"observable {name}": operator for name, operator in model.observables.items()}
        settings |= {f"value {name}": value for name, value in (model.values | self.values).items() if name not in axes}
        if "voltage" in self._options and ("voltage" in axes or "voltage" in self.fixed):
            settings["order of the leads"] = list(model.baths)  # which gives the voltage its sign
        if (start := settings.get("start")) is not None:
            solution = getattr(start, "solution", start)
            settings["start"] = getattr(solution, "averages", solution)
        # What the names stand for. A sweep over methods may later gain any of the model's.
        if self.phases:
            settings |= {f"basis {name}": _written_out(model.bases[name]) for name in self.phases}
            settings["method"] = sorted(self.phases)
        elif "method" in axes:
            settings |= {f"basis {name}": _written_out(basis) for name, basis in model.bases.items()}
        else:
            named = isinstance(self.method, str)
            settings["basis"] = _written_out(model.bases[self.method] if named else self.method)
            settings["method"] = self.method if named else "custom"
        return {name: value for name, value in settings.items() if name not in axes or name in model.names}


def whole_of(name: str) -> str:
    """
    >>> whole_of("leads[0].weight"), whole_of("U")
    ('leads', 'U')
    """
    return match["whole"] if (match := _PART.fullmatch(name)) else name


def with_parts(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with each part carried into a copy of its whole. A field without a place changes in every bath."""
    names = model.names
    wholes = {name: value for name, value in values.items() if name in names or whole_of(name) == name}
    parts = [match for name in values if name not in wholes and (match := _PART.fullmatch(name))]
    # The narrower name comes last, so that it holds where two overlap.
    for part in sorted(parts, key=lambda x: (x["place"] is not None, (x["place"] or "").count(","), bool(x["field"]))):
        name, whole = part[0], part["whole"]
        if whole not in names:
            raise InputError(f"{name!r} is a part of {whole!r}, which the model lacks.{suggestion(whole, names)}")
        if (old := wholes.get(whole, model.values.get(whole))) is None:
            raise InputError(f"{whole!r} has no value, so {name!r} cannot change. Give it one.")
        place = part["place"].split(",") if part["place"] else []
        wholes[whole] = _changed(name, old, place, part["field"], values[name])
    return wholes


def _changed(name: str, old: Any, place: Sequence[str], field: str | None, new: Any) -> Any:
    old = old.tolist() if isinstance(old, np.ndarray) else old
    if not place and not field:
        return new
    if isinstance(old, (list, tuple)):
        chosen = [_position(name, place[0].strip(), len(old))] if place else range(len(old))
        return [_changed(name, x, place[1:], field, new) if n in chosen else x for n, x in enumerate(old)]
    if place:
        raise InputError(f"{name!r} has more labels than its value has axes. Give the value as a whole array or list.")
    if field not in (known := fields(old)):
        raise InputError(
            f"{name!r} names no field.{suggestion(str(field), known)} "
            f"A {type(old).__name__} has {', '.join(known) or 'none'}."
        )
    return dataclasses.replace(old, **{str(field): new})


def _position(name: str, label: str, length: int) -> int:
    position = Spin[label].value if label in Spin.__members__ else int(label) if label.isdecimal() else length
    if position >= length:
        raise InputError(f"In {name!r}, the label {label} must be a number from 0 to {length - 1}, or a spin.")
    return position
