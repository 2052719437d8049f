"""Read what `save` wrote."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from opalg import InputError

from .continuum.options import OPTIONS
from .diagonalisation import exact
from .files import PathLike
from .io.archive import SavedFileError, check_known, damaged, read_archive
from .model import Model
from .model_result import CLASSES, MODEL, OPTIONAL, RESULT, ModelResult
from .results.result import Result
from .results.saving import KEYS, restore_solution
from .results.solution import Solution
from .theory import derive


def load(path: PathLike, *, max_memory: float = 8e9) -> Result:
    """The result that `save` wrote to `path`. Nothing is iterated.

    The file is read as data only. One that is missing, foreign, damaged or too new raises `SavedFileError`.

    >>> import pathlib, tempfile, pta
    >>> from opalg import fermions
    >>> d = fermions("d")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pta.derive(d.dag() * d, [d]).solve({}, T=1).save(path := pathlib.Path(folder, "run.h5"))
    ...     print(pta.load(path).average(d.dag() * d).round(4))
    0.2689
    """
    tree = read_archive(path, CLASSES, max_memory)
    try:
        check_known(path, tree, ("solution", "result", "exact"))
        if "exact" in tree:
            check_known(path, tree["exact"], ("H", "values", "T", "sizes", "cutoff"))
            return exact(**tree["exact"], max_memory=max_memory)
        solution, others = tree["solution"], (x for _, x in tree.get("result", {}).get("mean", ()) if x)
        for record in (solution, *others):
            check_known(path, record, KEYS)
            check_known(path, record["theory"], inspect.signature(derive).parameters)
        if (result := tree.get("result")) is None:
            return restore_solution(derive(**solution["theory"]), solution, max_memory)
        check_known(path, result, ("model", *RESULT, *OPTIONAL))
        check_known(path, result["model"], MODEL)
        check_known(path, result["options"], OPTIONS)
        return _result(result, solution, max_memory)
    except SavedFileError:
        raise
    except (InputError, LookupError, TypeError, AttributeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None


def _result(record: Mapping[str, Any], of_solution: Mapping[str, Any], max_memory: float) -> ModelResult:
    """The result, with a model that has the one basis which was used, and the result's values as its defaults."""
    further = {name: value for name, value in of_solution["theory"].items() if name != "H"}
    basis = (further.pop("basis"), further.pop("projection"), further)
    model = Model(bases={record["method"]: basis}, values=record["values"], **record["model"])
    # A lattice may have added terms to the model's H.
    plain = of_solution["theory"]["H"] == model.H
    theory = model.theory(record["method"]) if plain else derive(**of_solution["theory"])
    solution = restore_solution(theory, of_solution, max_memory)
    arguments = {name: record[name] for name in RESULT} | {name: record[name] for name in OPTIONAL if name in record}
    theories = [(of_solution["theory"], theory)]

    def part(stored: Mapping[str, Any]) -> Solution:
        if not (same := [known for arguments, known in theories if arguments == stored["theory"]]):
            theories.append((stored["theory"], derive(**stored["theory"])))
        return restore_solution(same[0] if same else theories[-1][1], stored, max_memory)

    arguments["mean"] = [(weight, part(x) if x else solution) for weight, x in record.get("mean", ())]
    arguments["options"] = record["options"] | {"max_memory": max_memory}
    arguments["warnings"] = dict.fromkeys([*record["warnings"], *solution.warnings])
    return model.restore(T=solution.T, solution=solution, **arguments)
