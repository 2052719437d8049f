"""What the commands need to know of a problem, whichever flags describe it."""

from __future__ import annotations

import abc
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

import pta
from opalg import InputError
from pta.baths.quadrature import Complex, Real

from .terminal import flag


def refuse(given: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in names:
        if given.get(name) is not None:
            raise InputError(f"{flag(name)} {reason}.")


def require(given: Mapping[str, Any], names: Iterable[str], what: str) -> None:
    if missing := [flag(name) for name in names if name not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}. Give {'each' if missing[1:] else 'it'} a value.")


def pick(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


class Problem(abc.ABC):
    """A model, a method, and T with the options of `solve`, less what the axes `over` of a sweep vary."""

    method: str | None
    over: dict[str, list[Any]]
    options: dict[str, Any]

    def _read_options(self, args: Namespace, names: Iterable[str]) -> None:
        given = {name: value for name, value in vars(args).items() if value is not None}
        self.options = pick(given, names)
        refuse(given, self.over.keys() & {"method", *self.options}, "is also swept by --over. Give it in one place")
        if args.start is not None:
            self.options["start"] = pta.load(args.start, **pick(given, ["max_memory"]))

    @abc.abstractmethod
    def check(self) -> None:
        """Raise for a mistake, without solving."""

    @abc.abstractmethod
    def solve(self, progress: bool | None) -> Any:
        """The result, which has `summary()`, and `save` unless it is NRG's."""

    @abc.abstractmethod
    def sweep(self, **how: Any) -> list[dict[str, Any]]:
        """The rows of the sweep over `over`."""

    @abc.abstractmethod
    def observables(self) -> list[str]:
        """The names in a summary that are the model's own. The others describe the solver."""

    @abc.abstractmethod
    def title(self, result: Any) -> str:
        """What was solved, in a line or two."""

    @abc.abstractmethod
    def record(self, result: Any) -> dict[str, Any]:
        """The same, for JSON."""

    @abc.abstractmethod
    def reach(self, result: Any) -> tuple[float, float]:
        """How far from 0 the peaks of the spectrum lie, and how far their tails go beyond."""

    @abc.abstractmethod
    def orbitals(self, result: Any) -> dict[str, Any]:
        """What has a spectrum, by the name of its columns."""

    @abc.abstractmethod
    def function(self, result: Any, name: str, orbital: Any, z: Complex | Real, broadening: float | None) -> Any:
        """The result's "spectral", "green" or "self_energy" of one of these."""
