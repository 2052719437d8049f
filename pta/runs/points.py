"""Run a function at many points, in parallel, and keep what each gave, warned of or failed with."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import numbers
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from opalg import InputError, OpalgError, __version__

from ..files import PathLike
from ..progress import is_watched
from .cells import cell, describe, label
from .journal import STAMPS, Journal, Row, columns, digest, open_journal
from .resources import cores
from .workers import Parcel, Processes

Point = Mapping[str, Any]
Function = Callable[[Point], Mapping[str, Any]]

_RESERVED = {"point", "version", "error", "warnings", *STAMPS}
_LOOK_UP = 0.2  # seconds; on Windows, Ctrl-C cannot end a wait that has no limit


def run_points(
    function: Function,
    points: Sequence[Point],
    *,
    settings: Mapping[str, object],
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    title: str | None = None,
) -> list[Row]:
    """A row for each point, in order: "point", its values, the flat dict `function(point)`, and the notes.

    The notes are "version", "error" and "warnings". `settings` names all else that the results depend on. Rows go to
    the CSV file `out` as they end, and a rerun computes only those that are missing or failed. A result that has the
    name of one of the point's values, but differs from it, gets the prefix "result_". `workers=1` runs in this process.
    `title` labels the bar, which by default shows only at a terminal or in a notebook.

    >>> run_points(lambda p: {"y": 1 / p["x"]}, [{"x": 4}], settings={}, workers=1)
    [{'point': 0, 'x': 4, 'y': 0.25, 'version': '...', 'error': None, 'warnings': None}]
    """
    from tqdm import tqdm

    check_executor(executor, workers)
    axes = list(dict.fromkeys(name for point in points for name in point))
    for name in _RESERVED.intersection(axes):
        raise InputError(f"{name!r} is the name of a column that every row has. Call the parameter something else.")
    stamp = {name: label(value) for name, value in settings.items()} | {"over": ", ".join(sorted(axes))}

    with contextlib.ExitStack() as stack:
        journal = None if out is None else stack.enter_context(open_journal(out, stamp))
        if journal and journal.stored:
            journal.rows = _reused(_stored_rows(journal, stamp, points, axes), points, axes)
        rows = {number: row for number, row in (journal.rows if journal else {}).items() if number < len(points)}
        pending = {number: point for number, point in enumerate(points) if number not in rows}
        function = parcel = Parcel(function)
        if pending and executor is None and (count := workers or cores()) > 1:
            _ = parcel.packed  # work that cannot be sent is one error now, and not one for each point
            executor = Processes(count)
            stack.callback(executor.shutdown, cancel_futures=True)
        shown = is_watched() if progress is None else progress
        bar = stack.enter_context(
            tqdm(desc=title, total=len(points), initial=len(rows), unit="point", disable=not shown)
        )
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


def _stored_rows(journal: Journal, stamp: dict[str, str], points: Sequence[Point], axes: list[str]) -> list[Row]:
    """The file's solved rows, once it is certain that they come from the same settings and the same names of axes."""
    found, version = dict(journal.stored_settings), None
    if "over" not in found and "points" in found:
        # The first release stored a hash of all the points in place of the axes' names, and no version in the rows.
        version, names = found.pop("version", None), [name for name in journal.stored[0] if name in axes]
        own = [{name: row[name] for name in names} for row in sorted(journal.stored, key=lambda row: row["point"])]
        known = [points, own] if len(names) == len(axes) else [points]
        if found["points"] in (f"{len(x)} ({digest(describe(x))})" for x in known):
            del found["points"]
        else:
            stamp = stamp | {"points": "another list (finish the sweep as it was begun, and then change its points)"}
        found["over"] = stamp["over"]
    journal.check_settings(found, stamp)
    return [{"version": version} | row for row in journal.stored if row.get("error") is None]


def _reused(stored: list[Row], points: Sequence[Point], axes: list[str]) -> dict[int, Row]:
    """The stored rows by their new numbers. Those that are no longer asked for come after the others, and stay."""

    def key(values: Point) -> tuple[tuple[bool, str], ...]:
        cells = [cell(values.get(name)) for name in axes]
        return tuple((isinstance(x, str), describe(x)) for x in cells)

    solved, keys = {key(row): row for row in stored}, list(map(key, points))
    rows = {number: solved[place] for number, place in enumerate(keys) if place in solved}
    asked = set(keys)
    rows |= dict(enumerate((row for place, row in solved.items() if place not in asked), len(points)))
    return {number: {"point": number} | row | {"point": number} for number, row in rows.items()}


def check_executor(executor: object, workers: object) -> None:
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
    version: str | None = None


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
        future = None
        while future is None:
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=_LOOK_UP)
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
    outcome = _Outcome(version=__version__)  # the worker's own, which on a cluster may not be the caller's
    with _watch(outcome.warnings):
        try:
            outcome.results = {name: cell(value) for name, value in function(point).items()}
        except Exception as error:
            outcome.error = _cause(error)
    return outcome


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, OpalgError) and str(error) else f"{type(error).__name__}: {error}"


def _row(number: int, point: Point, outcome: _Outcome) -> Row:
    row = {"point": number} | {name: cell(value) for name, value in point.items()}
    for name, value in outcome.results.items():
        taken = name in _RESERVED or name in point and row[name] != value
        row["result_" + name if taken else name] = value
    notes = {"version": outcome.version, "error": outcome.error, "warnings": " | ".join(outcome.warnings) or None}
    return row | {name: cell(note) for name, note in notes.items()}


def _report(rows: list[Row]) -> None:
    """One warning for all, so that a caller who reads only the numbers still learns of trouble."""
    for column, verb in (("error", "failed"), ("warnings", "gave warnings")):
        if hit := [row for row in rows if row[column] is not None]:
            warnings.warn(
                f"{len(hit)} of {len(rows)} points {verb}: see the column {column!r}. "
                f"Point {hit[0]['point']}: {hit[0][column]}",
                stacklevel=5,
            )
    if len(versions := {row["version"] or "an earlier one" for row in rows if row["error"] is None}) > 1:
        warnings.warn(
            f"The rows come from different versions of opalg, {' and '.join(sorted(versions))}: see the column "
            "'version'. Delete a line of the file to have it solved again.",
            stacklevel=5,
        )
