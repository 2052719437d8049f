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
        "--wannier x_hr.dat --atoms 4 --method hartree_fock -U 3.5 -J 0.65 --filling 8 -T 0.1",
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
        "--wannier x_hr.dat --method roth -U 3.5 --filling 0.85 -T 0.1 --out bands.png",
    ],
    "sweep": [
        "--method placroix -T 0.1 --over U=0:4:9 --over bias=0,-0.2 --out scan.csv",
        "-U 2 --over T=0.01:1:9:log --out cooling.csv --workers 2",
        "--model dots.py -T 0.1 --over method=small,large --over lead.weight=0.1,0.2 --out scan.csv",
        "--wannier x_hr.dat --dmft --method lacroix -U 3.5 -T 0.1 --over filling=0.7:1:4 --out scan.csv",
    ],
    "phases": [
        "--model lattices:square --method hartree_fock,hartree_fock_neel --set U=4 --set mu=2 -T 0.5",
        "--model lattices:square --method hartree_fock,hartree_fock_neel -T 0.2 --over U=1:6:6 --over mu=0:2:5 "
        "--out phases.csv --plot phases.png",
    ],
    "figures": ["--out figures", "--out figures --only 4 --only 5 --quick"],
}
_SUMMARIES = {
    "solve": "find a model's averages",
    "derive": "show a method's matrices and closure, or its generated code",
    "spectrum": "write or plot the spectrum, Green's function and self-energy",
    "bands": "write or plot a lattice's spectrum along a path in k",
    "sweep": "solve at many points, in parallel, into a CSV file",
    "phases": "rank a model's phases by their free energy, at one point or at many",
    "figures": "compute the figures of arXiv:1812.05906, and each method's error",
}
_METAVARS: dict[object, str] = {float: "X", str: "NAME", list: "NAME"}
_DEFAULTS = {"max_points": 100_000, "axis": "real"}
_PROBLEM = flags.CHOICE | flags.TEMPERATURE | flags.LIMITS | flags.START | flags.QUIET
_FLAGS = {
    "solve": flags.SOLVE | flags.UNCERTAINTY | flags.SAVE | _PROBLEM,
    "derive": flags.CHOICE | flags.DERIVE,
    "spectrum": flags.AXIS | flags.CURVES | flags.SPECTRUM | flags.SAVE | flags.MAX_POINTS | _PROBLEM,
    "bands": flags.PATH | flags.CURVES | flags.SAVE | flags.MAX_POINTS | _PROBLEM,
    "sweep": flags.SWEEP | flags.UNCERTAINTY | flags.WORKERS | flags.MAX_POINTS | _PROBLEM,
    "phases": _PROBLEM | flags.PHASES | flags.WORKERS | flags.MAX_POINTS,
    "figures": flags.FIGURES | flags.WORKERS | flags.QUIET,
}
_SECTIONS = {  # of the help of each command that solves a problem
    "with --model": flags.OWN_MODEL,
    "a material, with -U, and --filling or --mu": flags.MATERIAL,
    "without --model: the Anderson model": flags.MODEL,
    "its bath, whose density is the sum of V^2 delta(omega - epsilon)": flags.SOURCES | flags.BATH | flags.TABLE,
    "projective methods": flags.PROJECTIVE,
    "nrg": flags.NRG,
}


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
    for name, summary in _SUMMARIES.items():
        epilog = "\n".join(["examples:", *(f"  pta {name} {line}" for line in _EXAMPLES[name])])
        description = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(name, help=summary, description=description, usage="%(prog)s [flags]", epilog=epilog)
        _add(own, _FLAGS[name])
        for title, table in _SECTIONS.items() if "T" in _FLAGS[name] else ():
            _add(own.add_argument_group(title), table)

    args, unknown = parser.parse_known_args(_attach_negatives(argv))
    if unknown:
        known = {flag(name).lower(): flag(name) for name in vars(args) if name not in ("command", "_given", "version")}
        near = difflib.get_close_matches(unknown[0].partition("=")[0].lower(), known, n=1, cutoff=0.8)
        hint = f" (did you mean {known[near[0]]}?)" if near else ""
        commands.choices[args.command].error(f"{args.command} does not take {unknown[0]}{hint}")
    for first, second in (("latex", "python"), ("workers", "scheduler")):
        if vars(args).get(first) is not None and vars(args).get(second) is not None:
            commands.choices[args.command].error(f"argument --{second}: not allowed with argument --{first}")
    return args


def _attach_negatives(argv: Sequence[str]) -> list[str]:
    """argparse would take -1e-3 for a flag.

    >>> _attach_negatives(["--eps-d", "-1e-3", "-U", "2"])
    ['--eps-d=-1e-3', '-U', '2']
    """
    joined: list[str] = []
    for word in argv:
        if joined and re.match(r"-(\.?\d|inf|nan)", word) and re.fullmatch(r"-[JUT]|--[\w-]+", joined[-1]):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def _add(group: Any, table: Mapping[str, flags.Flag]) -> None:
    for name, (kind, text, metavar, choices, required) in table.items():
        options: dict[str, Any] = {"choices": choices, "default": _DEFAULTS.get(name), "required": required}
        options["metavar"] = metavar or (None if choices else _METAVARS.get(kind, "N"))
        if kind is bool:
            options = {"action": "store_const", "const": True}
        elif kind is list:
            options["action"], text = "append", f"{text}; repeat it for more"
        else:
            options |= {"nargs": "+"} if kind is tuple else {"type": kind}
        group.add_argument(*dict.fromkeys([flag(name), "--" + flag(name).lstrip("-")]), help=text, **options)
