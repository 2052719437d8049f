"""Any value as the cell of a table, or as text that tells it from every other value."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import json
import numbers
import os
import pickle
import types
from collections.abc import Collection, Mapping, Set

import numpy as np

from opalg import Expression
from opalg.core import is_sympy
from opalg.io.plain import to_data

from ..results.result import Result
from .journal import Cell, Row, digest

# The text of these says all that there is to them.
_WHOLE_TEXT = (type(None), str, bytes, numbers.Number, enum.Enum, os.PathLike, range, type, types.ModuleType)


def flat(named: Mapping[str, object]) -> Row:
    """One real number for each name: an array gives a name for each entry, and a complex number two.

    >>> flat({"n": np.array([0.5, 0.25]), "pair": 1 + 2j, "steps": 3})
    {'n[0]': 0.5, 'n[1]': 0.25, 're_pair': 1.0, 'im_pair': 2.0, 'steps': 3}
    """
    found: Row = {}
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


def cell(value: object) -> Cell:
    """`value` as None, a plain number, or one line of text."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (bool, int, float)):
        return value
    text = value if isinstance(value, str) else label(value)
    return " ".join(text.replace("\0", "\\0").splitlines()).encode(errors="backslashreplace").decode()


def label(value: object, by_text: bool = False) -> str:
    """A description short enough for a cell, which still tells any two values apart."""
    text = describe(value, by_text)
    return text if len(text) <= 80 and text.isprintable() else f"{cell(text[:50])}... ({digest(text)})"


def describe(value: object, by_text: bool = False, within: tuple[int, ...] = ()) -> str:
    """Text that depends on the whole content of `value`, and is the same in every run.

    With `by_text`, other objects are known by their own text, as in the files of versions before 0.3. That text may
    leave out or round their content. `within` has the ids of the objects that hold this one.
    """
    if id(value) in within:
        return "..."
    inner = functools.partial(describe, by_text=by_text, within=(*within, id(value)))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return repr(value + 0.0).removesuffix(".0")  # U=2 and U=2.0 are one setting
    if isinstance(value, np.ndarray):
        return f"array{list(value.shape)} {digest(inner(value.tolist()))}"
    if hasattr(value, "toarray"):  # the text of a sparse matrix leaves entries out
        return inner(value.toarray())
    if isinstance(value, Expression):
        # Its text rounds floats, and hides whether a tensor is real.
        terms = sorted(json.dumps(term, sort_keys=True) for term in to_data(value)["terms"])
        return f"Expression {digest(''.join(terms))}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={inner(item)}" for name, item in value.items())
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(inner, value))}]"
    name, text = type(value).__name__, str(value)
    if dataclasses.is_dataclass(value) and type(value).__str__ is object.__str__ and not isinstance(value, type):
        return f"{name}({inner({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})})"
    is_whole = isinstance(value, (*_WHOLE_TEXT, Result)) or is_sympy(value)  # a result is only a start
    if not (by_text or is_whole) and (content := _content(value)) is not None:
        return f"{name} {digest(inner(content))}"
    if " at 0x" in text:  # an address says nothing of the content, and changes from run to run
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            return f"{name} {digest(pickle.dumps(value, protocol=4))}"
    return text


def _content(value: object) -> object:
    """What an object consists of, or None if that cannot be seen."""
    if hasattr(value, "__array__"):
        return np.asarray(value)
    if isinstance(value, Set):
        return sorted(map(describe, value))
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        data = [x for x in used if isinstance(x, numbers.Number | Collection)]
        return value.__code__, value.__defaults__, [x.cell_contents for x in value.__closure__ or ()], data
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    kept = [name for name in names if not isinstance(getattr(type(value), name, None), functools.cached_property)]
    state = {name: getattr(value, name, None) for name in kept}
    return (state, list(value)) if isinstance(value, Collection) else state or None
