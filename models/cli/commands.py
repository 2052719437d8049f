"""What each command of `pta` does. Each checks its flags and its output's path before the long work."""

from __future__ import annotations

import codecs
import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from opalg import InputError, OpalgError
from pta.files import check_writable, whole_file
from pta.runs.workers import dask_executor

from .. import aim
from ..figures import make_figures
from ..figures.output import PLOTS, csv_text, need_matplotlib, save_figure
from . import frequencies, reports, values
from .problem import problem
from .terminal import to_ascii


def solve(args: Namespace) -> None:
    model, options = problem(args)
    result = model.solve(args.method, progress=False if args.quiet else None, **options)
    print(reports.as_json(result, args.warnings) if args.json else reports.table(result))


def derive(args: Namespace) -> None:
    text = aim.theory(args.method).source if args.python else reports.equations(args.method, args.latex)
    # Python reads a module as UTF-8, whatever encoding the shell redirected it in.
    if args.python and args.out is None and codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = to_ascii(text)
    _write(text, args.out)


def spectrum(args: Namespace) -> None:
    model, options = problem(args)
    model.check(args.method, **options)
    omega = frequencies.chosen(args, model, options["T"])
    extension = ".csv" if args.out is None else Path(args.out).suffix.lower()
    if extension not in (".csv", *PLOTS):
        raise InputError(f"--out must end in .csv for a table, or in {', '.join(PLOTS)} for a plot, not {args.out!r}.")
    if args.out is not None:
        target = check_writable(args.out)
        if args.hybridization and target.exists() and os.path.samefile(target, os.path.expanduser(args.hybridization)):
            raise InputError(f"--out would overwrite the bath's own file, {args.out}. Choose another path.")
    if extension in PLOTS:
        need_matplotlib()

    result = model.solve(args.method, progress=False if args.quiet else None, **options)
    data = frequencies.columns(args, result, omega)
    if extension in PLOTS:
        save_figure(frequencies.plot(result, data), args.out)
    else:
        _write(csv_text([dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]), args.out)
    print(reports.table(result), file=sys.stderr if args.out is None else sys.stdout)


def sweep(args: Namespace) -> None:
    over = values.axes(args.over, args.max_points)
    model, options = problem(args, over)
    with _resumable(args) as how:
        rows = aim.sweep(model, args.method, over, out=args.out, max_points=args.max_points, **how, **options)
    print(f"{args.out}: {len(rows)} points")
    if failed := sum(row["error"] is not None for row in rows):
        raise OpalgError(f"{failed} of the points have no result. The same command tries them again.")


def figures(args: Namespace) -> None:
    with _resumable(args) as how:
        for picture in make_figures(args.out, quick=args.quick, only=args.only, **how):
            print(picture, flush=True)


@contextlib.contextmanager
def _resumable(args: Namespace) -> Iterator[dict[str, Any]]:
    """The arguments that say where the points run."""
    try:
        with contextlib.nullcontext() if args.scheduler is None else dask_executor(args.scheduler) as executor:
            yield {"executor": executor, "workers": args.workers, "progress": False if args.quiet else None}
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"The same command goes on from {args.out}.") from None


def _write(text: str, out: str | None) -> None:
    if out is None:
        sys.stdout.write(text)
        return
    with whole_file(out) as file:
        file.write(text)
