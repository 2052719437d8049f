"""The Anderson model, which the commands solve when they get no --model."""

from __future__ import annotations

import dataclasses
import math
from argparse import Namespace
from typing import cast

from opalg import DOWN, UP, Expression, InputError, Spin
from opalg.errors import suggestion
from pta.baths.densities import Bath, ContinuousBath, Flat, Lorentzian, Semicircle
from pta.baths.matsubara import Matsubara
from pta.baths.tabulated import Tabulated
from pta.checks import real_number
from pta.dmft.lattices import AnyLattice, Bethe, Lattice

from .. import aim
from ..anderson import Anderson
from ..result import Result
from . import flags
from .problem import Given, Problem, pick, refuse, require
from .terminal import flag, say

DEFAULT_METHOD = "placroix"


@dataclasses.dataclass(frozen=True)
class CentredAnderson(Anderson):
    """The model with ε_d = -U/2, which stays so as a sweep changes U."""

    eps_d: float = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps_d", 0 - real_number("U", self.U) / 2)
        super().__post_init__()


def _lattice(given: Given) -> Bath:
    own = pick(given, ["neel", "filling"])
    others = ["hybridization", "convention", *(name for name in flags.BATH if name not in flags.BATHS["bethe"])]
    refuse(given, others, "does not apply to a lattice. Leave it out")
    if "dos" in given:
        refuse(given, ["bath", "half_width"], "does not apply to a lattice from --dos. Leave one of them out")
        return Lattice.from_file(given["dos"], **own, **pick(given, flags.TABLE))
    refuse(given, flags.TABLE, "is for a file. Give --dos FILE, or leave it out")
    return Bethe(**own, **pick(given, ["half_width"]))


def _bath(given: Given) -> Bath:
    if given.get("convention") != "matsubara":
        refuse(given, ["table_T"], "is for --convention matsubara. Leave it out")
    if "dos" in given or given.get("bath") == "bethe":
        return _lattice(given)
    refuse(given, ["neel", "filling"], "is for a lattice. Give --bath bethe or --dos FILE")
    if "hybridization" in given:
        refuse(given, ["bath", *flags.BATH], "does not apply to a bath from --hybridization. Leave one of them out")
        if "convention" not in given:
            raise InputError(
                "--hybridization needs --convention, which is never guessed: delta for Σ V² δ(ω - ε), "
                "gamma for π times that, retarded for Re and Im with Im = -π delta, or matsubara for ω_n, Re, Im."
            )
        path, reading = given["hybridization"], pick(given, ["columns", "block", "scale", "max_bytes"])
        bath: Matsubara | Tabulated
        if given["convention"] == "matsubara":
            refuse(given, ["zero"], "does not apply to a Matsubara table, whose frequencies count from the Fermi level")
            bath = Matsubara.from_file(path, T=given.get("table_T"), **reading)
        else:
            bath = Tabulated.from_file(path, given["convention"], zero=given.get("zero"), **reading)
        if not given.get("quiet"):
            say(bath.reading)
        return bath
    refuse(given, flags.TABLE, "is for a bath from a file. Give --hybridization FILE, or leave it out")
    shape = given.get("bath", "lorentzian")
    names = flags.BATHS[shape]
    reason = f"does not apply to --bath {shape}, which takes {', '.join(map(flag, names))}"
    refuse(given, [name for name in flags.BATH if name not in names], reason)
    if shape != "lorentzian":
        require(given, names, f"--bath {shape}")
    return {"lorentzian": Lorentzian, "semicircle": Semicircle, "flat": Flat}[shape](**pick(given, names))


class AndersonProblem(Problem[Result]):
    def __init__(self, args: Namespace) -> None:
        super().__init__(args, flags.SWEPT)
        over, known = self.over, flags.SWEPT
        for name in over.keys() - known.keys():
            raise InputError(f"Cannot sweep {name!r}.{suggestion(name, known)} The names are {', '.join(known)}.")
        refuse(self.given, flags.OWN_MODEL, "is for --model. The Anderson model has flags of its own, such as -U")
        given = self.given | {name: points[0] for name, points in over.items()}
        self.method = None if "method" in over else given.get("method", DEFAULT_METHOD)
        on_lattice = "dos" in given or given.get("bath") == "bethe"
        for method in over.get("method", [self.method]):
            if method == "nrg":
                reason = f"does not apply to nrg, which takes {', '.join(map(flag, flags.NRG))}"
                refuse(given, [*flags.PROJECTIVE, *flags.SPECTRUM, "save", *["start"] * (not on_lattice)], reason)
                refuse({"uncertainty": given.get("uncertainty") or None}, flags.UNCERTAINTY, reason)
            else:
                aim.basis(str(method))  # a misspelt method is the first thing to report
                refuse(given, flags.NRG, f"does not apply to {method}. Give --method nrg, or leave it out")
        require(given, ["U", "T"], "The model")
        kind = Anderson if "eps_d" in given else CentredAnderson
        self.model = kind(bath=_bath(given), **pick(given, flags.MODEL))
        self.observables = ["n_up", "n_down", "double"]

    def _parameters(self, result: Result) -> dict[str, float]:
        return {name: getattr(self.model, name) for name in flags.MODEL} | {"T": result.T}

    def title(self, result: Result) -> str:
        shown = {name: x for name, x in self._parameters(result).items() if x or name not in ("mu", "field")}
        parameters = ", ".join(f"{name} = {value:.10g}" for name, value in shown.items())
        return f"{result.method} at {parameters}\nbath: {self.model.bath!r}"

    def record(self, result: Result) -> dict[str, object]:
        return {**self._parameters(result), "bath": repr(self.model.bath)}

    def reach(self, result: Result) -> tuple[float, float]:
        model, bath = self.model, cast(ContinuousBath, self.model.bath)
        if isinstance(model.bath, AnyLattice):
            coupling = model.bath.radius() / 2
        else:
            coupling = max(math.sqrt(bath.measure(spin, [])[1].sum()) for spin in Spin)
        peaks = [model.level(spin) + model.centre(spin) - result.mu + U for spin in Spin for U in (0, model.U)]
        return max(map(abs, peaks)), 4 * coupling

    def orbitals(self, result: Result) -> dict[str, Expression]:
        return {"up": aim.d[UP], "down": aim.d[DOWN]}
