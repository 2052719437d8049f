"""Any value as the cell of a table, or as text that tells it from every other value."""

from __future__ import annotations

import dataclasses
import json
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from opalg import Expression
from opalg.plain import to_data

from .journal import digest


def flat(named: Mapping[str, Any]) -> dict[str, Any]:
    """One real number for each name: an array gives a name for each entry, and a complex number two.

    >>> flat({"n": np.array([0.5, 0.25]), "pair": 1 + 2j, "steps": 3})
    {'n[0]': 0.5, 'n[1]': 0.25, 're_pair': 1.0, 'im_pair': 2.0, 'steps': 3}
    """
    found: dict[str, Any] = {}
    for name, value in named.items():
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, list | tuple):
            array = np.asarray(value)
            entries = {f"{name}[{','.join(map(str, place))}]": array[place] for place in np.ndindex(array.shape)}
            found |= flat(entries)
        elif isinstance(value, complex):
            found |= {f"re_{name}": value.real, f"im_{name}": value.imag}
        else:
            found[name] = value
    return found


def cell(value: object) -> Any:
    """`value` as None, a plain number, or one line of text."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (bool, int, float)):
        return value
    text = value if isinstance(value, str) else label(value)
    return " ".join(text.replace("\0", "\\0").splitlines()).encode(errors="backslashreplace").decode()


def label(value: object) -> str:
    """A description short enough for a cell, which still tells any two values apart."""
    text = describe(value)
    return text if len(text) <= 80 and text.isprintable() else f"{cell(text[:50])}... ({digest(text)})"


def describe(value: Any) -> str:
    """Text that depends on the whole content of `value`, and is the same in every run."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return repr(value + 0.0).removesuffix(".0")  # U=2 and U=2.0 are one setting
    if isinstance(value, np.ndarray):
        return f"array{list(value.shape)} {digest(describe(value.tolist()))}"
    if hasattr(value, "toarray"):  # the text of a sparse matrix leaves entries out
        return describe(value.toarray())
    if isinstance(value, Expression):
        # Its text rounds floats, and hides whether a tensor is real.
        terms = sorted(json.dumps(term, sort_keys=True) for term in to_data(value)["terms"])
        return f"Expression {digest(''.join(terms))}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={describe(item)}" for name, item in value.items())
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(describe, value))}]"
    kind: Any = type(value)
    if kind.__str__ is object.__str__ and dataclasses.is_dataclass(kind):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return f"{type(value).__name__}({describe(fields)})"
    text = str(value)
    if " at 0x" not in text:
        return text
    try:  # an address says nothing of the content, and changes from run to run
        return f"{kind.__name__} {digest(pickle.dumps(value, protocol=4))}"
    except (pickle.PicklingError, AttributeError, TypeError):
        return text  # so it matches no other run
