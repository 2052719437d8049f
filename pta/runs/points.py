"""Run a function at many points, in parallel, and keep what each gave, warned of or failed with."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import numbers
import pickle
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

import numpy as np

from opalg import InputError, OpalgError

from ..files import PathLike
from .journal import STAMPS, Row, columns, digest, open_journal
from .workers import Processes, cores

Point = Mapping[str, Any]
Function = Callable[[Point], Mapping[str, Any]]

_RESERVED = {"point", "error", "warnings", *STAMPS}


def run_points(
    function: Function,
    points: Sequence[Point],
    *,
    settings: Mapping[str, object],
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    title: str | None = None,
) -> list[Row]:
    """A row for each point, in order: "point", its values, the flat dict `function(point)`, "error" and "warnings".

    `function` must pickle. `settings` names all else that the results depend on. Rows go to the CSV file `out` as they
    end, and a rerun computes only those that are missing or failed. A result that has the name of one of the point's
    values, but differs from it, gets the prefix "result_". `workers=1` runs in this process. `title` labels the bar.

    >>> run_points(lambda p: {"y": 1 / p["x"]}, [{"x": 4}], settings={}, workers=1, progress=False)
    [{'point': 0, 'x': 4, 'y': 0.25, 'error': None, 'warnings': None}]
    """
    from tqdm import tqdm

    _check_executor(executor, workers)
    for name in _RESERVED.intersection(name for point in points for name in point):
        raise InputError(f"{name!r} is the name of a column that every row has. Call the parameter something else.")
    stamp = {name: _label(value) for name, value in settings.items()}
    stamp["points"] = f"{len(points)} ({digest(_describe(points))})"

    with contextlib.ExitStack() as stack:
        journal = None if out is None else stack.enter_context(open_journal(out, stamp))
        rows = dict(journal.rows) if journal else {}
        pending = {number: point for number, point in enumerate(points) if number not in rows}
        if executor is None and (count := workers or cores()) > 1:
            executor = Processes(count)
            stack.callback(executor.shutdown, cancel_futures=True)
        bar = tqdm(desc=title, total=len(points), initial=len(rows), unit="point", disable=not progress)
        stack.enter_context(bar)
        for number, outcome in stack.enter_context(contextlib.closing(_outcomes(function, pending, executor))):
            rows[number] = _row(number, points[number], outcome)
            if journal:
                journal.add(rows[number])
            bar.update()
        if journal and rows:
            journal.rewrite()

    ordered = [rows[number] for number in range(len(points))]
    _report(ordered)
    names = columns(ordered)
    return [{name: row.get(name) for name in names} for row in ordered]


def _check_executor(executor: object, workers: object) -> None:
    if executor is not None and workers is not None:
        raise InputError("Give an executor or a number of workers, not both. An executor has its own workers.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask give client.get_executor(), or use dask_executor(address)."
        )
    if workers is not None and (not isinstance(workers, numbers.Integral) or int(workers) < 1):
        raise InputError(f"workers must be a whole number, at least 1, not {workers!r}. Leave it out for all cores.")


@dataclasses.dataclass
class _Outcome:
    results: Row = dataclasses.field(default_factory=dict)
    error: str | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)


def _outcomes(
    function: Function, points: dict[int, Point], executor: Executor | None
) -> Generator[tuple[int, _Outcome], None, None]:
    """Each point's number and outcome, as it ends."""
    if executor is None:
        yield from ((number, _attempt(function, point)) for number, point in points.items())
        return
    ended: queue.SimpleQueue[Future[_Outcome]] = queue.SimpleQueue()
    running: dict[Future[_Outcome], int] = {}

    def collect() -> tuple[int, _Outcome]:
        future = ended.get()
        number = running.pop(future)
        try:
            return number, future.result()
        except CancelledError:
            return number, _Outcome(error="The executor cancelled this point, or lost its scheduler. Run again.")
        except Exception as error:  # the worker died
            return number, _Outcome(error=_cause(error))

    try:
        for number, point in points.items():
            # As one object, or Dask would search the arguments for its own keys and collections.
            future = executor.submit(functools.partial(_attempt, function, point))
            running[future] = number
            future.add_done_callback(ended.put)
            while not ended.empty():
                yield collect()
        while running:
            yield collect()
    finally:
        for future in running:
            future.cancel()


class _Watch:
    """One BLAS thread, and a list of warnings for each point. Both are global, so threads share one watch."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._caught: dict[int, list[str]] = {}
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self, caught: list[str]) -> Iterator[None]:
        with self._lock:
            if not self._caught:
                self._begin()
            self._caught[threading.get_ident()] = caught
        try:
            yield
        finally:
            with self._lock:
                del self._caught[threading.get_ident()]
                if not self._caught:
                    self._undo.close()

    def _begin(self) -> None:
        from threadpoolctl import threadpool_limits

        show_as_usual = warnings.showwarning

        def show(message: Warning | str, *where: Any, **options: Any) -> None:
            if (caught := self._caught.get(threading.get_ident())) is None:
                show_as_usual(message, *where, **options)
            elif str(message) not in caught:
                caught.append(str(message))

        self._undo.enter_context(threadpool_limits(1))
        self._undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", category=ResourceWarning)  # garbage of any origin, collected by chance
        warnings.showwarning = show


_watch = _Watch()


def _attempt(function: Function, point: Point) -> _Outcome:
    outcome = _Outcome()
    with _watch(outcome.warnings):
        try:
            outcome.results = {name: _cell(value) for name, value in function(point).items()}
        except Exception as error:
            outcome.error = _cause(error)
    return outcome


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, OpalgError) and str(error) else f"{type(error).__name__}: {error}"


def _row(number: int, point: Point, outcome: _Outcome) -> Row:
    row = {"point": number} | {name: _cell(value) for name, value in point.items()}
    for name, value in outcome.results.items():
        taken = name in _RESERVED or name in point and row[name] != value
        row["result_" + name if taken else name] = value
    return row | {"error": _cell(outcome.error), "warnings": _cell(" | ".join(outcome.warnings) or None)}


def _report(rows: list[Row]) -> None:
    """One warning for all, so that a caller who reads only the numbers still learns of trouble."""
    for column, verb in (("error", "failed"), ("warnings", "gave warnings")):
        if hit := [row for row in rows if row[column] is not None]:
            warnings.warn(
                f"{len(hit)} of {len(rows)} points {verb}: see the column {column!r}. "
                f"Point {hit[0]['point']}: {hit[0][column]}",
                stacklevel=4,
            )


def _cell(value: object) -> Any:
    """`value` as None, a plain number, or one line of text."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (bool, int, float)):
        return value
    text = value if isinstance(value, str) else _label(value)
    return " ".join(text.replace("\0", "\\0").splitlines()).encode(errors="backslashreplace").decode()


def _label(value: object) -> str:
    """A description short enough for a cell, which still tells any two values apart."""
    text = _describe(value)
    return text if len(text) <= 80 and text.isprintable() else f"{_cell(text[:50])}... ({digest(text)})"


def _describe(value: Any) -> str:
    """Text that depends on the whole content of `value`, and is the same in every run."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return repr(value + 0.0).removesuffix(".0")  # U=2 and U=2.0 are one setting
    if isinstance(value, np.ndarray):
        return f"array{list(value.shape)} {digest(_describe(value.tolist()))}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={_describe(item)}" for name, item in value.items())
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(_describe, value))}]"
    kind: Any = type(value)
    if kind.__str__ is object.__str__ and dataclasses.is_dataclass(kind):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return f"{type(value).__name__}({_describe(fields)})"
    text = str(value)
    if " at 0x" not in text:
        return text
    try:  # an address says nothing of the content, and changes from run to run
        return f"{kind.__name__} {digest(pickle.dumps(value, protocol=4))}"
    except (pickle.PicklingError, AttributeError, TypeError):
        return text  # so it matches no other run
