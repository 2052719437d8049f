"""Run a function at many points, in parallel, and keep what each gave, warned of or failed with."""

from __future__ import annotations

import contextlib
import functools
import numbers
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from opalg import InputError, OpalgError, __version__

from ..errors import warn
from ..files import PathLike
from ..progress import is_watched
from .cells import cell, describe, label
from .journal import STAMPS, Cell, Journal, Row, columns, digest, open_journal
from .workers import Parcel, Processes, cores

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
            _update_labels(journal, settings)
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
        for row in stack.enter_context(contextlib.closing(_solved(function, pending, executor))):
            rows[row["point"]] = row
            if journal:
                journal.add(row)
            bar.update()
        if journal and rows:
            journal.rewrite()

    ordered = [rows[number] for number in range(len(points))]
    _report(ordered)
    names = columns(ordered)
    return [{name: row.get(name) for name in names} for row in ordered]


def _update_labels(journal: Journal, settings: Mapping[str, object]) -> None:
    """Accept, with a warning, a setting that an earlier version stored in a form that cannot be compared."""
    from_other_version = all(row.get("version") != __version__ for row in journal.stored)
    for name, value in settings.items():
        stored = journal.stored_settings.get(name)
        if stored in (None, label(value)):
            continue
        if stored == label(value, by_text=True):
            doubt = f"knows {name} only by its text, which may hide a change"
        elif name == "start" and from_other_version:
            doubt = "has another start, perhaps only by the round-off of another version"
        else:
            continue
        journal.stored_settings[name] = label(value)
        warn(f"{journal.path} {doubt}. Its rows are kept. If that value has changed, delete the file.", UserWarning)


def _stored_rows(journal: Journal, stamp: dict[str, str], points: Sequence[Point], axes: list[str]) -> list[Row]:
    """The file's solved rows, once it is certain that they come from the same settings and the same names of axes."""
    found, version = dict(journal.stored_settings), None
    if "over" not in found and "points" in found:
        # The first release stored a hash of all the points in place of the axes' names, and no version in the rows.
        version, names = found.pop("version", None), [name for name in journal.stored[0] if name in axes]
        own = [{name: row[name] for name in names} for row in sorted(journal.stored, key=lambda row: row["point"])]
        known = [points, own] if len(names) == len(axes) else [points]
        if found["points"] in (f"{len(x)} ({digest(describe(x, by_text=True))})" for x in known):
            del found["points"]
        else:
            stamp = stamp | {"points": "another list (finish the sweep as it was begun, and then change its points)"}
        found["over"] = stamp["over"]
    # A basis that the model has gained since cannot have given any of the rows.
    journal.check_settings({name: x for name, x in stamp.items() if name.startswith("basis ")} | found, stamp)
    return [{"version": version} | row for row in journal.stored if row.get("error") is None]


def _reused(stored: list[Row], points: Sequence[Point], axes: list[str]) -> dict[int, Row]:
    """The stored rows by their new numbers. Those that are no longer asked for come after the others, and stay."""

    def key(values: Point) -> tuple[tuple[bool, str], ...]:
        cells = [_axis_cell(values.get(name)) for name in axes]
        return tuple((isinstance(x, str), describe(x)) for x in cells)

    solved, keys = {key(row): row for row in stored}, list(map(key, points))
    rows = {number: solved[place] for number, place in enumerate(keys) if place in solved}
    asked = set(keys)
    rows |= dict(enumerate((row for place, row in solved.items() if place not in asked), len(points)))
    return {number: {"point": number} | row | {"point": number} for number, row in rows.items()}


def _axis_cell(value: object) -> Cell:
    """The cell by which a point is found again. Two texts that differ only in their line breaks get different ones."""
    return label(value) if isinstance(value, str) and cell(value) != value else cell(value)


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


def _solved(function: Function, points: dict[int, Point], executor: Executor | None) -> Generator[Row, None, None]:
    """The row of each point, as it ends."""
    if executor is None:
        yield from (_attempt(function, number, point) for number, point in points.items())
        return
    ended: queue.SimpleQueue[Future[Row]] = queue.SimpleQueue()
    running: dict[Future[Row], int] = {}

    def collect() -> Row:
        future = None
        while future is None:
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=_LOOK_UP)
        number = running.pop(future)
        try:
            return future.result()
        except CancelledError:
            return _row(number, points[number], "The executor cancelled this point, or lost its scheduler. Run again.")
        except Exception as error:  # the worker died
            return _row(number, points[number], _cause(error))

    try:
        for number, point in points.items():
            # As one object, or Dask would search the arguments for its own keys and collections.
            future = executor.submit(functools.partial(_attempt, function, number, point))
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


def _attempt(function: Function, number: int, point: Point) -> Row:
    caught: list[str] = []
    with _watch(caught):
        try:
            row = _row(number, point)
            for name, value in function(point).items():
                taken = name in _RESERVED or name in point and cell(point[name]) != cell(value)
                row.setdefault("result_" + name if taken else name, cell(value))
        except Exception as error:
            row = _row(number, point, _cause(error))
    # The version is the worker's own, which on a cluster may not be the caller's.
    return row | {"version": __version__, "warnings": cell(" | ".join(caught) or None)}


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, OpalgError) and str(error) else f"{type(error).__name__}: {error}"


def _row(number: int, point: Point, error: str | None = None) -> Row:
    """A row without results."""
    values = {name: _axis_cell(value) for name, value in point.items()}
    return {"point": number, **values, "version": None, "error": cell(error), "warnings": None}


def _report(rows: list[Row]) -> None:
    """One warning for all, so that a caller who reads only the numbers still learns of trouble."""
    for column, verb in (("error", "failed"), ("warnings", "gave warnings")):
        if hit := [row for row in rows if row[column] is not None]:
            count = f"{len(hit)} of {len(rows)} points {verb}"
            warn(f"{count}: see the column {column!r}. Point {hit[0]['point']}: {hit[0][column]}", UserWarning)
    if len(versions := {row["version"] or "an earlier one" for row in rows if row["error"] is None}) > 1:
        warn(
            f"The rows come from different versions of opalg, {' and '.join(sorted(versions))}: see the column "
            "'version'. Delete a line of the file to have it solved again.",
            UserWarning,
        )
