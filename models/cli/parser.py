"""The arguments of `pta` and its help. Nothing here imports numpy."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from . import flags
from .terminal import flag, say

_EXAMPLES = {
    "solve": [
        "--method placroix -U 2 --eps-d -1 -T 0.1 --bias -0.2",
        "--method nrg -U 2 -T 0.1 --bath semicircle --weight 0.3 --half-width 3 --json",
        "-U 2 -T 0.1 --hybridization bath.dat --convention delta",
        "--model dots.py --method lacroix --set U=3 -T 0.1 --save run.h5",
        "--model dots.py --method lacroix -T 0.05 --start run.h5 --fix eps:n=1.5",
    ],
    "derive": ["--method phia --latex", "--method placroix --out lacroix.py", "--model dots.py --out dots.tex"],
    "spectrum": [
        "-U 2 --eps-d -0.7 -T 0.001 --out kondo.png",
        "-U 2 -T 0.1 --axis matsubara --out green.csv",
        "--model dots.py --method lacroix -T 0.1 --operator d_0_up --out A.dat",
    ],
    "bands": [
        "--model lattices:square --method roth --set U=8 --fix mu:n=0.8 -T 0.2 --out bands.png",
        "--model lattices:honeycomb --method roth -T 0.2 --path 0,0 1,0 0.667,-0.667 0,0 --out bands.csv",
    ],
    "sweep": [
        "--method placroix -T 0.1 --over U=0:4:9 --over bias=0,-0.2 --out scan.csv",
        "-U 2 --over T=0.01:1:9:log --out cooling.csv --workers 2",
        "--model dots.py -T 0.1 --over method=small,large --over lead.weight=0.1,0.2 --out scan.csv",
    ],
    "figures": ["--out figures", "--out figures --only 4 --only 5 --quick"],
}
_VALUES = "VALUES is a list (0,-0.2), START:STOP:COUNT (0:4:9), or START:STOP:COUNT:log"


class _Once(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, args: Any, value: Any, option_string: Any = None) -> None:
        given = vars(args).setdefault("_given", set())
        if self.dest in given:
            parser.error(f"{option_string} is given twice")
        given.add(self.dest)
        setattr(args, self.dest, value)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **options: Any) -> None:
        from importlib.metadata import version

        print(f"pta {version('opalg')}")
        parser.exit()


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        say(f"error: {message}. See {self.prog} --help.")
        self.exit(2)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """A flag that was not given is None, so that the commands can refuse one that they would ignore."""
    examples = [f"  pta {name} {lines[0]}" for name, lines in _EXAMPLES.items()]
    parser = _Parser(
        prog="pta",
        description="The projective truncation approximation (arXiv:1812.05906) for a model of your own,\n"
        "or for the Anderson model, which also has NRG.",
        epilog="\n".join(["examples:", *examples, "", "pta COMMAND --help lists a command's flags."]),
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add, summary in (
        ("solve", _solve, "find a model's averages"),
        ("derive", _derive, "show a method's matrices and closure, or its generated code"),
        ("spectrum", _spectrum, "write or plot the spectrum, Green's function and self-energy"),
        ("bands", _bands, "write or plot a lattice's spectrum along a path in k"),
        ("sweep", _sweep, "solve at many points, in parallel, into a CSV file"),
        ("figures", _figures, "compute the paper's figures, and each method's error"),
    ):
        epilog = "\n".join(["examples:", *(f"  pta {name} {line}" for line in _EXAMPLES[name])])
        description = f"{summary[0].upper()}{summary[1:]}."
        add(commands.add_parser(name, help=summary, description=description, usage="%(prog)s [flags]", epilog=epilog))

    args, unknown = parser.parse_known_args(_attach_negatives(argv))
    if unknown:
        known = {flag(name).lower(): flag(name) for name in vars(args) if name not in ("command", "_given", "version")}
        near = difflib.get_close_matches(unknown[0].partition("=")[0].lower(), known, n=1, cutoff=0.8)
        hint = f" (did you mean {known[near[0]]}?)" if near else ""
        commands.choices[args.command].error(f"{args.command} does not take {unknown[0]}{hint}")
    return args


def _attach_negatives(argv: Sequence[str]) -> list[str]:
    """argparse would take -1e-3 for a flag.

    >>> _attach_negatives(["--eps-d", "-1e-3", "-U", "2"])
    ['--eps-d=-1e-3', '-U', '2']
    """
    joined: list[str] = []
    for word in argv:
        if joined and re.match(r"-(\.?\d|inf|nan)", word) and re.fullmatch(r"-[UT]|--[\w-]+", joined[-1]):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def _add(group: Any, table: Mapping[str, flags.Flag]) -> None:
    for name, (kind, text) in table.items():
        spellings = dict.fromkeys([flag(name), "--" + flag(name).lstrip("-")])
        group.add_argument(*spellings, type=kind, metavar={float: "X", int: "N", str: "NAME"}[kind], help=text)


def _add_model(parser: _Parser, methods: str) -> None:
    text = (
        "a Python file that defines `model`, a pta.Model (FILE:NAME takes another variable), "
        f"or one of {', '.join(flags.CATALOGUE)} (default: the Anderson model)"
    )
    parser.add_argument("--model", metavar="FILE[:NAME]", help=text)
    text = f"one of the model's bases. The Anderson model has {methods} (default: placroix)"
    parser.add_argument("--method", metavar="NAME", help=text)


def _add_save(parser: _Parser) -> None:
    parser.add_argument("--save", metavar="FILE.h5", help="also save the result, for --start or pta.load")


def _add_problem(parser: _Parser, projective: Mapping[str, flags.Flag] = flags.PROJECTIVE) -> None:
    _add_model(parser, f"{flags.METHODS} or nrg")
    _add(parser, flags.TEMPERATURE | flags.LIMITS)
    parser.add_argument("--start", metavar="FILE", help="begin the iteration from a result that --save wrote")
    _add_quiet(parser)
    own = parser.add_argument_group("with --model")
    text = "give a parameter a value (U=3, 't=[[0,1],[1,0]]'), or a part of one ('e[0]=1', lead.weight=0.2); repeat it"
    own.add_argument("--set", action="append", metavar="NAME=VALUE", help=text)
    text = "adjust a parameter until an observable has this value, as in mu:n=0.4 for a fixed filling"
    own.add_argument("--fix", action="append", metavar="PARAMETER:OBSERVABLE=X", help=text)
    _add(parser.add_argument_group("without --model: the Anderson model"), flags.MODEL)
    bath = parser.add_argument_group("its bath, whose density is the sum of V^2 delta(omega - epsilon)")
    bath.add_argument("--bath", choices=flags.BATHS, help="its shape (default: lorentzian)")
    _add(bath, flags.BATH)
    bath.add_argument("--dos", metavar="FILE", help="DMFT on a lattice with this density of states instead")
    bath.add_argument("--neel", action="store_const", const=True, help="bethe, --dos: allow antiferromagnetic order")
    bath.add_argument("--hybridization", metavar="FILE", help="read it from a table instead")
    bath.add_argument(
        "--convention",
        choices=("delta", "gamma", "retarded", "matsubara"),
        help="the table holds the density, pi times the density, or Re and Im with Im = -pi times the density;"
        " matsubara is omega_n, Re, Im",
    )
    text = "the table's columns to use, by name or number, with omega first, as in 1,3,2"
    bath.add_argument("--columns", type=_columns, metavar="LIST", help=text)
    bath.add_argument("--zero", type=float, metavar="X", help="the table's Fermi level, in its own unit (default: 0)")
    bath.add_argument("--scale", type=float, metavar="X", help="then multiply its energies by this (default: 1)")
    bath.add_argument("--max-bytes", type=_count, metavar="N", help="the limit on the table's size (default: 2e7)")
    _add(parser.add_argument_group("projective methods"), projective)
    _add(parser.add_argument_group("nrg"), flags.NRG)


def _add_quiet(parser: _Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _add_workers(parser: _Parser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="the number of processes (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")


def _add_max_points(parser: _Parser) -> None:
    text = "the limit on the number of points (default: 100000)"
    parser.add_argument("--max-points", type=_count, default=100_000, metavar="N", help=text)


def _columns(text: str) -> list[int | str]:
    return [int(key) if key.strip().isdecimal() else key.strip() for key in text.split(",")]


def _count(text: str) -> int:
    try:
        if (value := float(text)) >= 1 and value.is_integer():
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")


def _solve(parser: _Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print a JSON object with every digit")
    _add_save(parser)
    _add_problem(parser)


def _derive(parser: _Parser) -> None:
    _add_model(parser, flags.METHODS)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="as LaTeX, for a document that loads amsmath")
    form.add_argument("--python", action="store_true", help="as the numpy module that the solver runs")
    parser.add_argument("--out", metavar="FILE", help="write to this file: .tex gets LaTeX, and .py the module")


def _spectrum(parser: _Parser) -> None:
    text = "a table (.csv; .dat or .txt for spaces) or a plot (.png, .pdf, .svg); default: print CSV"
    parser.add_argument("--out", metavar="FILE", help=text)
    text = "show only this operator, named as in the columns (d_0_up); repeat it (default: all outside the baths)"
    parser.add_argument("--operator", action="append", metavar="NAME", help=text)
    _add_save(parser)
    parser.add_argument("--axis", choices=("real", "matsubara"), default="real", help="(default: real)")
    parser.add_argument("--omega", metavar="VALUES", help=f"the real frequencies. {_VALUES}")
    parser.add_argument("--broadening", type=float, metavar="X", help="evaluate this far above the real axis")
    parser.add_argument("--frequencies", type=_count, metavar="N", help="how many Matsubara ones (default: 100)")
    _add_max_points(parser)
    _add_problem(parser, flags.PROJECTIVE | flags.SPECTRUM)


def _bands(parser: _Parser) -> None:
    text = "a plot (.png, .pdf, .svg) or a table (.csv; .dat or .txt for spaces)"
    parser.add_argument("--out", required=True, metavar="FILE", help=text)
    text = "the corners, in units of pi, as in 0,0 1,0 1,1 0,0 (the default in 2D); write '(-1,0)' for a leading minus"
    parser.add_argument("--path", nargs="+", metavar="K", help=text)
    text = "show only this operator, such as c_r_up; repeat it to add spectra (default: all)"
    parser.add_argument("--operator", action="append", metavar="NAME", help=text)
    parser.add_argument("--omega", metavar="VALUES", help=f"the frequencies. {_VALUES}")
    parser.add_argument("--broadening", type=float, metavar="X", help="the half-width of each pole")
    _add_save(parser)
    _add_max_points(parser)
    _add_problem(parser)


def _sweep(parser: _Parser) -> None:
    text = (
        "an axis; repeat it for more. NAME is a flag below, such as U, T, method or levels, or with --model a name "
        f"that --set takes. {_VALUES}"
    )
    parser.add_argument("--over", action="append", required=True, metavar="NAME=VALUES", help=text)
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file, from which a rerun goes on")
    _add_workers(parser)
    _add_max_points(parser)
    _add_problem(parser)


def _figures(parser: _Parser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder, from which a rerun goes on")
    parser.add_argument("--quick", action="store_true", help="few points and rough solvers, to try it out")
    text = "make only this figure, 1 to 7; repeat it for more"
    parser.add_argument("--only", action="append", type=int, choices=range(1, 8), metavar="N", help=text)
    _add_workers(parser)
    _add_quiet(parser)
