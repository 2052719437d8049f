"""From flags to a model and the options of its solver. A flag that would have no effect is an error."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

from opalg import InputError
from pta.baths.checks import real_number
from pta.baths.densities import Bath, Flat, Lorentzian, Semicircle
from pta.baths.tabulated import Tabulated

from ..anderson import Anderson
from ..impurity import basis
from . import flags
from .terminal import flag


@dataclasses.dataclass(frozen=True)
class CentredAnderson(Anderson):
    """The model with ε_d = -U/2, which stays so as a sweep changes U."""

    eps_d: float = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps_d", 0 - real_number("U", self.U) / 2)
        super().__post_init__()


def refuse(given: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    for name in names:
        if given.get(name) is not None:
            raise InputError(f"{flag(name)} {reason}.")


def _require(given: Mapping[str, Any], names: Iterable[str], what: str) -> None:
    if missing := [flag(name) for name in names if name not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}. Give {'each' if missing[1:] else 'it'} a value.")


def _pick(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _bath(given: Mapping[str, Any]) -> Bath:
    if "hybridization" in given:
        refuse(given, ["bath", *flags.BATH], "does not apply to a bath from --hybridization. Leave one of them out")
        if "convention" not in given:
            raise InputError(
                "--hybridization needs --convention, which is never guessed: delta for Σ V² δ(ω - ε), "
                "gamma for π times that, or retarded for Re and Im with Im = -π delta."
            )
        return Tabulated.from_file(given["hybridization"], **_pick(given, ["convention", "max_bytes"]))
    refuse(given, ["convention", "max_bytes"], "is for a bath from a file. Give --hybridization FILE, or leave it out")
    shape = given.get("bath", "lorentzian")
    names = flags.BATHS[shape]
    reason = f"does not apply to --bath {shape}, which takes {', '.join(map(flag, names))}"
    refuse(given, [name for name in flags.BATH if name not in names], reason)
    if shape != "lorentzian":
        _require(given, names, f"--bath {shape}")
    return {"lorentzian": Lorentzian, "semicircle": Semicircle, "flat": Flat}[shape](**_pick(given, names))


def problem(args: Namespace, over: Mapping[str, list[Any]] | None = None) -> tuple[Anderson, dict[str, Any]]:
    """The model, at the first point of `over`, and T with the options of `solve`, less those in `over`."""
    over = over or {}
    refuse(vars(args), over, "is also swept by --over. Give it in one place")
    given = {name: value for name, value in vars(args).items() if value is not None}
    given |= {name: values[0] for name, values in over.items()}

    projective = flags.PROJECTIVE | flags.SPECTRUM
    if args.method == "nrg":
        refuse(given, projective, f"does not apply to nrg, which takes {', '.join(map(flag, flags.NRG))}")
    else:
        basis(args.method)  # a misspelt method is the first thing to report
        refuse(given, flags.NRG, f"does not apply to {args.method}. Give --method nrg, or leave it out")
    _require(given, ["U", "T"], "The model")
    kind = Anderson if "eps_d" in given else CentredAnderson
    model = kind(bath=_bath(given), **_pick(given, ["U", "eps_d", "mu", "field"]))
    names = ["T", *projective, *flags.NRG, *flags.LIMITS]
    return model, _pick(given, [name for name in names if name not in over])
