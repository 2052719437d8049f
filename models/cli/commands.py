"""What each command of `pta` does. Each checks its flags and its outputs' paths before the long work."""

from __future__ import annotations

import codecs
import contextlib
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pta
from opalg import InputError, OpalgError
from opalg.io.wannier import shifts_beside
from pta.files import check_writable
from pta.lattice import bands as lattice_bands
from pta.runs.workers import dask_executor

from .. import aim
from ..figures import make_figures
from ..figures.output import PLOTS, TABLES, literal, need_matplotlib, save_figure, text_output, write_table
from . import flags, frequencies, reports
from .anderson import DEFAULT_METHOD, AndersonProblem
from .general import ModelProblem, chosen_method, find_model, split
from .material import MaterialProblem
from .problem import Problem, Solved, pick, refuse, require
from .terminal import flag, to_ascii
from .values import numbers


def solve(args: Namespace) -> None:
    problem = _problem(args)
    with _solved(args, problem) as result:
        if args.json:
            errors = reports.uncertainties(problem, result, args.uncertainty)[0]
            print(reports.as_json(problem, result, args.warnings, errors))
        else:
            print(reports.table(problem, result), flush=True)
            print(reports.error_table(*reports.uncertainties(problem, result, args.uncertainty)), end="")


def derive(args: Namespace) -> None:
    _check_outputs(args)
    if args.model is None:
        method = DEFAULT_METHOD if args.method is None else args.method
        theory = aim.theory(method)
    else:
        model = find_model(args.model)
        theory = model.theory(method := chosen_method(model, args.method))
    form = ".py" if args.python else ".tex" if args.latex else Path(args.out or "").suffix.lower()
    text = theory.source if form == ".py" else reports.equations(method, theory, form == ".tex")
    # Python reads a module as UTF-8, whatever encoding the shell redirected it in.
    if args.python and args.out is None and codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = to_ascii(text)
    with text_output(args.out) as file:
        file.write(text)


def spectrum(args: Namespace) -> None:
    problem = _problem(args)
    problem.model.check(problem.method, **problem.options)
    omega = frequencies.given(args)
    is_plot = _is_plot(args.out)
    with _solved(args, problem) as result:
        omega = frequencies.usual(args, *problem.reach(result)) if omega is None else omega
        orbitals = frequencies.chosen(args, problem.orbitals(result))
        data = frequencies.columns(args, result, orbitals, omega)
        states = frequencies.bound_states(args, result, orbitals)
    if is_plot:
        frequencies.plot(args.out, problem.title(result), data, states)
    else:
        write_table(args.out, data, zip(*data.values(), strict=True))
    report = "\n".join([reports.table(problem, result), *frequencies.listed(states)])
    print(report, file=sys.stderr if args.out is None else sys.stdout)


def bands(args: Namespace) -> None:
    problem = _problem(args)
    problem.model.check(problem.method, **problem.options)
    if not (isinstance(problem, ModelProblem) and (count := problem.model.theory(problem.method).record.dimension)):
        refuse(vars(args), ["dmft"], "has no wave vectors. Leave it out, or use pta spectrum")
        raise InputError("bands needs a model on a lattice, such as --model lattices:square or --wannier FILE.")
    is_plot, omega = _is_plot(args.out), args.omega and numbers(args.omega, "--omega", args.max_points)
    path = args.path and [[math.pi * x for x in numbers(k.strip("()"), "--path", 3)] for k in args.path]
    corners = lattice_bands.check_path(path, count)
    with _solved(args, problem) as result:
        operators = list(frequencies.chosen(args, problem.orbitals(result)).values())
        limit = pick(problem.options, ["max_memory"])
        found = lattice_bands.bands(result, operators, corners, omega, args.broadening, **limit)
    if is_plot:
        (figure := lattice_bands.draw(found)).suptitle(literal(problem.title(result)), fontsize="small")
        save_figure(figure, args.out)
    else:
        curves = zip(found.k.tolist(), found.spectrum, strict=True)
        rows = ((*k, x, A) for k, curve in curves for x, A in zip(found.omega.tolist(), curve.tolist(), strict=True))
        write_table(args.out, [*("k_x", "k_y", "k_z")[:count], "omega", "A"], rows)
    print(reports.table(problem, result))


def sweep(args: Namespace) -> None:
    problem = _problem(args)
    run = pta.sweep if isinstance(problem, ModelProblem) else aim.sweep
    problem.options |= {"uncertainty": True} if args.uncertainty else {}
    with _resumable(args) as how:
        options = {"out": args.out, "max_points": args.max_points, **how, **problem.options}
        rows = run(problem.model, problem.method, problem.over, **options)
    _report(args, problem, rows)


def phases(args: Namespace) -> None:
    if args.model is None and args.wannier is None:
        raise InputError("phases needs a model with a basis for each phase, such as --model lattices:square.")
    problem, methods = _problem(args), [name.strip() for name in args.method.split(",")]
    if not problem.over:
        refuse(vars(args), ["out", "plot", "workers", "scheduler"], "is for many points. Give them with --over")
        table = problem.model.phases(methods, progress=False if args.quiet else None, **problem.options)
        print(f"{table}\n\nThe phase is {table.winner}. {problem.remark}".rstrip())
        return
    require(problem.given, ["out"], "--over")
    if args.plot is not None:
        if len(problem.over) != 2 or Path(args.plot).suffix.lower() not in PLOTS:
            raise InputError(f"--plot needs --over twice, and a file that ends in {', '.join(PLOTS)}.")
        need_matplotlib()
    with _resumable(args) as how:
        options = {"phases": methods, "out": args.out, "max_points": args.max_points, **how, **problem.options}
        rows = pta.sweep(problem.model, None, problem.over, **options)
    if args.plot is not None:
        save_figure(pta.plot_phases(rows, *problem.over), args.plot)
    _report(args, problem, rows)


def _report(args: Namespace, problem: Problem, rows: list[dict[str, Any]]) -> None:
    print(f"{args.out}: {len(rows)} points" + (problem.remark and f". {problem.remark}"))
    if failed := sum(row["error"] is not None for row in rows):
        raise OpalgError(f"{failed} of the points have no result. The same command tries them again.")


def figures(args: Namespace) -> None:
    with _resumable(args) as how:
        for picture in make_figures(args.out, quick=args.quick, only=args.only and map(int, args.only), **how):
            print(picture, flush=True)


@contextlib.contextmanager
def _resumable(args: Namespace) -> Iterator[dict[str, Any]]:
    """The arguments that say where the points run."""
    try:
        with contextlib.nullcontext() if args.scheduler is None else dask_executor(args.scheduler) as executor:
            yield {"executor": executor, "workers": args.workers, "progress": False if args.quiet else None}
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"The same command goes on from {args.out}.") from None


@contextlib.contextmanager
def _solved(args: Namespace, problem: Problem[Solved]) -> Iterator[Solved]:
    """The result, which --save stores after the block: with any spectrum that was computed, and even after an error."""
    result = problem.model.solve(problem.method, progress=False if args.quiet else None, **problem.options)
    try:
        yield result
    finally:
        if args.save is not None:
            result.save(args.save)


def _is_plot(out: str | None) -> bool:
    extension = ".csv" if out is None else Path(out).suffix.lower()
    if extension not in (*TABLES, *PLOTS):
        raise InputError(
            f"--out must end in {', '.join(TABLES)} for a table, or in {', '.join(PLOTS)} for a plot, not {out!r}."
        )
    if extension in PLOTS:
        need_matplotlib()
    return extension in PLOTS


def _problem(args: Namespace) -> Problem:
    _check_outputs(args)
    problem: Problem
    if args.wannier is not None:
        problem = MaterialProblem(args)
    else:
        refuse(vars(args), flags.MATERIAL, "is for a material. Give --wannier FILE, or leave it out")
        problem = AndersonProblem(args) if args.model is None else ModelProblem(args)
    if args.start is not None:
        problem.options["start"] = pta.load(args.start, **pick(problem.options, ["max_memory"]))
    return problem


def _check_outputs(args: Namespace) -> None:
    """Each output can be written, and takes the place of no input and of no other output."""
    given = {name: path for name, path in vars(args).items() if path is not None}
    taken = {"the bath's own file": given.get("hybridization") or given.get("dos")}
    taken["the model's own file"] = args.model and split(args.model)[0]
    for source in given.get("wannier", ()):
        taken |= {f"the material's {path}": path for path in (source, shifts_beside(source))}
    for name in ("save", "out", "plot"):
        if name in given:
            target = check_writable(given[name])
            for what, other in taken.items():
                path = Path(os.path.realpath(os.path.expanduser(other))) if other else None
                if path and (path == target or path.exists() and target.exists() and path.samefile(target)):
                    raise InputError(f"{flag(name)} would overwrite {what}, {given[name]}. Choose another path.")
            taken["the saved result" if name == "save" else "the table"] = given[name]
