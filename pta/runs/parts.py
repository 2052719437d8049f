"""Names for a part of a model's value: an entry such as "t[0,1]", or a bath's field such as "leads[0].weight"."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opalg import InputError, Spin
from opalg.errors import suggestion

from ..model import Model
from .scan import fields

_PART = re.compile(r"(?P<whole>.+?)(?:\[(?P<place>[^][]+)\])?(?:\.(?P<field>\w+))?", re.S)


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
