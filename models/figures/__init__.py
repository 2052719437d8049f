"""The six figures of arXiv:1812.05906, and a seventh of each method's error against NRG."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path

from opalg import InputError, OpalgError
from pta.files import PathLike, cannot_write, check_writable
from pta.runs.journal import Row
from pta.runs.points import run_points

from .draw import draw
from .output import need_matplotlib, save_figure, write_table
from .plan import SCANS, Compute, points, table

__all__ = ["make_figures"]


def make_figures(
    out: PathLike,
    *,
    quick: bool = False,
    only: Iterable[int] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Iterator[Path]:
    """Write figN.png and figN.csv into the folder `out`, for N in `only` or 1 to 7, and yield each picture's path.

    Each point is kept in `out`/points as it ends, and the same call goes on from there. If points fail, all the
    figures are still drawn, and then `OpalgError` is raised. `executor` and `workers` are as for `aim.sweep`.
    """
    numbers = list(dict.fromkeys(SCANS if only is None else only))
    if not set(numbers) <= set(SCANS):
        raise InputError(f"only takes the numbers of figures, 1 to {len(SCANS)}, not {numbers}.")
    need_matplotlib()
    folder = _folder(out)
    for number in numbers:
        for extension in ("png", "csv"):
            check_writable(folder / f"fig{number}.{extension}")

    scans: dict[str, list[Row]] = {}
    for number in numbers:
        if (scan := SCANS[number]) not in scans:
            compute = Compute(scan, quick)
            scans[scan] = run_points(
                compute,
                points(scan, quick),
                settings=compute.settings(),
                out=folder / "points" / f"{scan}{'-quick' * quick}.csv",
                executor=executor,
                workers=workers,
                progress=progress,
                title=f"Fig. {number}",
            )
        rows = table(number, scans[scan])
        write_table(folder / f"fig{number}.csv", rows[0], (row.values() for row in rows))
        save_figure(draw(number, rows, quick), picture := folder / f"fig{number}.png")
        yield picture
    if failed := sum(row["error"] is not None for rows in scans.values() for row in rows):
        raise OpalgError(f"{failed} of the points failed: see the column 'error'. A rerun tries them again.")


def _folder(out: PathLike) -> Path:
    if out == "":
        raise InputError("The folder's name is empty. Give one, such as figures.")
    folder = Path(out).expanduser()
    try:
        (folder / "points").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(out, error) from None
    return folder
