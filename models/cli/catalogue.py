"""The `pta.Model` that --model names: in a user's file, or in the catalogue."""

from __future__ import annotations

import contextlib
import importlib
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from opalg import InputError
from opalg.errors import suggestion
from pta import Model

from .flags import CATALOGUE


def split(text: str) -> tuple[str, str | None]:
    """The file or the catalogue's name, and the variable's if it is given.

    >>> split("dots.py:small"), split("C:/work/dots.py")
    (('dots.py', 'small'), ('C:/work/dots.py', None))
    """
    source, colon, name = text.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (text, None)


def find_model(text: str) -> Model:
    source, name = split(text)
    variables = vars(importlib.import_module(f"models.{source}")) if source in CATALOGUE else _run(source)
    found = [key for key, value in variables.items() if isinstance(value, Model)]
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
        hint = f" Did you mean {source}.py?" if Path(f"{path}.py").is_file() else suggestion(source, CATALOGUE)
        raise InputError(f"--model {source} is neither a file nor one of {', '.join(CATALOGUE)}.{hint}")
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
