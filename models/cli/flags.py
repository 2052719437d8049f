"""Every flag of `pta`. One that describes a model or a solver has the name of its Python argument."""

from __future__ import annotations

from argparse import ArgumentTypeError
from collections.abc import Callable, Collection
from typing import NamedTuple

# The names of models.impurity, which --help must not wait to import.
METHODS = "hia, phia, aaa, paaa, placroix, blacroix, placroix2, placroix2s"
CATALOGUE = ("dots", "hubbard", "hund", "kondo", "lattices", "magnets", "single_dot", "superconductor")
BATHS = {
    "lorentzian": ("strength", "width", "cutoff", "bias"),
    "semicircle": ("weight", "half_width"),
    "flat": ("weight", "half_width"),
    "bethe": ("half_width", "filling"),
}


class Flag(NamedTuple):
    """`kind` reads the value. It is bool for a switch, list if it may be repeated, and tuple for several words."""

    kind: Callable[[str], object]
    help: str
    metavar: str | None = None
    choices: Collection[str] | None = None
    required: bool = False


def _keys(text: str) -> list[int | str]:
    return [int(key) if key.strip().isdecimal() else key.strip() for key in text.split(",")]


def _count(text: str) -> int:
    try:
        if (value := float(text)) >= 1 and value.is_integer():
            return int(value)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")


TEMPERATURE = {"T": Flag(float, "the temperature (required)")}
MODEL = {
    "U": Flag(float, "the interaction (required)"),
    "eps_d": Flag(float, "the impurity's level (default: -U/2)"),
    "mu": Flag(float, "the chemical potential (default: 0)"),
    "field": Flag(float, "a field on the impurity, which lowers the level of spin up (default: 0)"),
}
BATH = {
    "strength": Flag(float, "lorentzian: the height of the density (default: 0.1)"),
    "width": Flag(float, "lorentzian: its half-width (default: 1)"),
    "cutoff": Flag(float, "lorentzian: the band's edge (default: 5). --wannier: drop the hoppings below this"),
    "bias": Flag(float, "lorentzian: no voltage, but a peak at -bias for spin up and +bias for spin down (default: 0)"),
    "weight": Flag(float, "semicircle, flat: the sum of V^2"),
    "half_width": Flag(float, "semicircle, flat, bethe: the band's edge"),
    "filling": Flag(float, "bethe, --dos, --wannier: adjust mu until a site or cell holds this many electrons"),
}
SOURCES = {
    "bath": Flag(str, "its shape (default: lorentzian)", choices=BATHS),
    "dos": Flag(str, "DMFT on a lattice with this density of states instead", "FILE"),
    "neel": Flag(bool, "bethe, --dos: allow antiferromagnetic order"),
    "hybridization": Flag(str, "read it from a table instead", "FILE"),
}
TABLE = {
    "convention": Flag(
        str,
        "the table holds the density; pi times it; Re and Im with Im = -pi times it; or omega_n, Re, Im",
        choices=("delta", "gamma", "retarded", "matsubara"),
    ),
    "columns": Flag(_keys, "the table's columns to use, by name or number, with omega first, as in 1,3,2", "LIST"),
    "block": Flag(_keys, "if it repeats its frequencies: the run to use, or two for up and down, as in 1,2", "LIST"),
    "table_T": Flag(float, "the temperature of a Matsubara table that gives n in place of omega_n, in its own unit"),
    "zero": Flag(float, "the table's Fermi level, in its own unit (default: 0)"),
    "scale": Flag(float, "then multiply its energies by this (default: 1)"),
    "max_bytes": Flag(_count, "the limit on the size of the table or of --wannier (default: 2e7)"),
}
PROJECTIVE = {
    "accuracy": Flag(float, "refine the bath or the k-grid until the averages are this good"),
    "levels": Flag(int, "fix the number of bath levels instead"),
    "grid": Flag(str, "where those levels lie: gauss (default) or linear"),
    "kpoints": Flag(int, "on a lattice, fix the number of k-points in each direction instead"),
    "floor": Flag(float, "the smooth floor that keeps I positive (default: it follows from I)"),
    "tolerance": Flag(float, "the change of the averages at which the iteration ends"),
    "mixing": Flag(float, "the weight of Anderson mixing"),
    "depth": Flag(int, "the steps that Anderson mixing remembers"),
    "max_steps": Flag(int, "the limit on the iteration's steps"),
}
SPECTRUM = {"spectrum_levels": Flag(int, "the number of bath levels for the spectrum")}
NRG = {
    "Lambda": Flag(float, "the ratio of the logarithmic grid"),
    "kept": Flag(int, "the states kept after each step"),
    "grids": Flag(int, "the number of interleaved grids"),
}
LIMITS = {
    "max_memory": Flag(float, "refuse a solve that needs more bytes than this (default: 8e9)"),
    "max_rounds": Flag(int, "the limit on the rounds of a lattice's DMFT loop (default: 200, and 60 with nrg)"),
}

CHOICE = {
    "model": Flag(
        str,
        "a Python file that defines `model`, a pta.Model (FILE:NAME takes another variable), "
        f"or one of {', '.join(CATALOGUE)} (default: the Anderson model)",
        "FILE[:NAME]",
    ),
    "method": Flag(str, f"a basis of the model, or nrg. The Anderson model has {METHODS} (default: placroix)"),
}
OWN_MODEL = {
    "set": Flag(list, "a value (U=3, 't=[[0,1],[1,0]]') or a part of one ('e[0]=1', lead.weight=0.2)", "NAME=VALUE"),
    "fix": Flag(list, "adjust a parameter until an observable is X, as in mu:n=0.4", "PARAMETER:OBSERVABLE=X"),
    "voltage": Flag(float, "put the first of two leads at the potential +X/2, and the second at -X/2"),
    "potentials": Flag(list, "a lead's chemical potential, as in left=0.1 (default: 0)", "LEAD=X"),
    "temperatures": Flag(list, "a lead's temperature, as in left=0.05 (default: T)", "LEAD=X"),
}
MATERIAL = {
    "wannier": Flag(tuple, "Wannier90's _hr.dat or _tb.dat, or one for each spin. Energies are in its unit", "FILE"),
    "J": Flag(float, "Hund's coupling in Kanamori's interaction (default: 0)"),
    "atoms": Flag(str, "the number of equal atoms in the cell, or each one's orbitals from 0, as in 0-2,3-5", "ATOMS"),
    "spinors": Flag(bool, "the file's functions are spinors, in the order up, down, up, down"),
    "up_first": Flag(bool, "with --spinors: all functions of spin up come first"),
    "layer": Flag(tuple, "keep only the plane or chain of these lattice vectors, as in 1,0,0 0,1,0 or '(-1,1,0)'", "R"),
    "dmft": Flag(bool, "solve one atom in DMFT, instead of the whole lattice"),
}
START = {"start": Flag(str, "begin the iteration from a result that --save wrote", "FILE")}
SAVE = {"save": Flag(str, "also save the result, for --start or pta.load", "FILE.h5")}
UNCERTAINTY = {"uncertainty": Flag(bool, "estimate each observable's error from the basis, even if that is slow")}
QUIET = {"quiet": Flag(bool, "show no progress")}
MAX_POINTS = {"max_points": Flag(_count, "the limit on the number of points (default: 100000)")}
WORKERS = {
    "workers": Flag(int, "the number of processes (default: one for each core)"),
    "scheduler": Flag(str, "run on this Dask scheduler instead", "ADDRESS"),
}

# The flags of single commands.
_VALUES = "VALUES is a list (0,-0.2), START:STOP:COUNT (0:4:9), or START:STOP:COUNT:log"
_OUTPUT = "a table (.csv; .dat or .txt for spaces) or a plot (.png, .pdf, .svg)"
SOLVE = {"json": Flag(bool, "print a JSON object with every digit")}
DERIVE = {
    "latex": Flag(bool, "as LaTeX, for a document that loads amsmath"),
    "python": Flag(bool, "as the numpy module that the solver runs"),
    "out": Flag(str, "write to this file: .tex gets LaTeX, and .py the module", "FILE"),
}
CURVES = {
    "operator": Flag(list, "show only this operator, named as in d_0_up (default: all outside the baths)"),
    "omega": Flag(str, f"the real frequencies. {_VALUES}", "VALUES"),
    "broadening": Flag(float, "evaluate this far above the real axis, which gives each pole this half-width"),
}
AXIS = {
    "out": Flag(str, f"{_OUTPUT}; default: print CSV", "FILE"),
    "axis": Flag(str, "(default: real)", choices=("real", "matsubara")),
    "frequencies": Flag(_count, "how many Matsubara ones (default: 100)"),
}
PATH = {
    "out": Flag(str, _OUTPUT, "FILE", required=True),
    "path": Flag(tuple, "its corners in units of pi, as in 0,0 1,0 1,1 0,0 (the default in 2D), or '(-1,0)'", "K"),
}
SWEEP = {
    "over": Flag(list, f"an axis: a flag below, or a name that --set takes. {_VALUES}", "NAME=VALUES", required=True),
    "out": Flag(str, "the CSV file, from which a rerun goes on", "FILE", required=True),
}
PHASES = {
    "method": Flag(str, "the model's bases to compare, as in hartree_fock,hartree_fock_neel", "LIST", required=True),
    "over": SWEEP["over"]._replace(required=False),
    "out": Flag(str, "with --over: the CSV file, from which a rerun goes on", "FILE"),
    "plot": Flag(str, "with --over twice: draw the winning phase (.png, .pdf, .svg)", "FILE"),
}
FIGURES = {
    "out": Flag(str, "the folder, from which a rerun goes on", "DIR", required=True),
    "quick": Flag(bool, "few points and rough solvers, to try it out"),
    "only": Flag(list, "make only this figure, 1 to 7", "N", choices=list("1234567")),
}

# What --over takes with any model, and with the Anderson model.
SOLVER = TEMPERATURE | {"method": CHOICE["method"]} | PROJECTIVE
SWEPT = MODEL | BATH | SOLVER | NRG
