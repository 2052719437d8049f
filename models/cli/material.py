"""A problem from --wannier."""

from __future__ import annotations

import re
from argparse import Namespace

from opalg import InputError
from opalg.errors import suggestion
from pta.model_result import ModelResult

from ..materials import Atoms, Material
from . import flags
from .general import ModelProblem, chosen_method
from .problem import Problem, pick, refuse, require

_VALUES = ("U", "J", "mu", "filling")
_SHARED = (*_VALUES, "cutoff", "max_bytes")  # with the Anderson model
_SWEPT = pick(flags.SWEPT | flags.MATERIAL, _VALUES) | flags.SOLVER


def _atoms(text: str) -> Atoms:
    """
    >>> _atoms("4"), _atoms("0-2,5")
    (4, [range(0, 3), range(5, 6)])
    """
    spans = [re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", part.strip()) for part in text.split(",")]
    if not all(spans):
        raise InputError(f"--atoms takes their number, or each one's range of orbitals as in 0-2,3-5, not {text!r}.")
    if text.strip().isdecimal():
        return int(text)
    return [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]


def _layer(words: list[str]) -> list[list[int]]:
    try:
        return [list(map(int, word.strip("()").split(","))) for word in words]
    except ValueError:
        raise InputError(f"--layer takes vectors of whole numbers, as in 1,0,0 0,1,0, not {' '.join(words)}.") from None


class MaterialProblem(ModelProblem):
    remark = "Energies and T are in the file's unit, which is eV if Wannier90 wrote it."
    estimates = False  # every hopping lengthens the derivation of the memory

    def __init__(self, args: Namespace) -> None:
        others = flags.OWN_MODEL | flags.MODEL | flags.SOURCES | flags.BATH | flags.TABLE | flags.NRG
        unused = ["model", *(name for name in others if name not in _SHARED)]
        refuse(vars(args), unused, "does not apply to --wannier. Leave it out")
        Problem.__init__(self, args, _SWEPT)
        given = self.given | self.over
        for name in self.over.keys() - _SWEPT.keys():
            raise InputError(f"Cannot sweep {name!r}.{suggestion(name, _SWEPT)} The names are {', '.join(_SWEPT)}.")
        require(given, ["U", "T"], "A material")
        if ("mu" in given) == ("filling" in given):
            raise InputError("--wannier needs either --filling, which is the number of electrons in a cell, or --mu.")
        if "spinors" not in given:
            refuse(given, ["up_first"], "is the order of spinors. Give --spinors too, or leave it out")
        self.reading = pick(given, ["dmft", "spinors", "cutoff"])
        self.reading |= {"spinors": "up_first"} if args.up_first else {}
        self.reading |= {"layer": _layer(args.layer)} if args.layer else {}
        atoms = None if args.atoms is None else _atoms(args.atoms)
        self.model = Material(args.wannier, atoms, **self.reading, **pick(given, ["max_bytes"]))
        if "J" not in self.model.names:
            refuse(given, ["J"], "acts between the orbitals of an atom, and each has only one. Leave it out")
        self.source = " and ".join(args.wannier)
        self.method = None if "method" in self.over else chosen_method(self.model, args.method)
        self.observables = [*self.model.observables, *["chemical_potential" if args.dmft else "mu"] * (args.mu is None)]
        self.options["values"] = pick(self.given, _VALUES)

    def _values(self) -> dict[str, float]:
        return pick(self.model.values | self.given, [*_VALUES, "T"])

    def title(self, result: ModelResult) -> str:
        shown = ", ".join(f"{name} = {value:.10g}" for name, value in self._values().items())
        where = "in DMFT" if self.model.baths else f"in {self.model.dimension}D"
        return f"{self.source} {where} with {result.method} at {shown}\n{self.remark}"

    def record(self, result: ModelResult) -> dict[str, object]:
        values = {name: x for name, x in self._values().items() if name != "T"}
        material = {"wannier": self.given["wannier"], "atoms": self.model.atoms, **self.reading}
        return material | {"values": values, "T": result.T, "unit": self.remark}
