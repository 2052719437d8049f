"""The Anderson impurity model at given parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from opalg import Expression
from pta.continuum.options import check_names
from pta.dmft.lattices import AnyLattice

from . import impurity, nrg
from .nrg import dmft
from .parameters import Parameters
from .projective import ProjectiveResult, arguments
from .result import Result

NRG_OPTIONS = ("Lambda", "kept", "grids", "max_memory", "progress")


@dataclass(frozen=True)
class Anderson(Parameters):
    """H = Σ (ε_kσ - μ) c†c + Σ V_kσ (c†d + d†c) + Σ (ε_d - σ field - μ) n_σ + U n↑ n↓, with σ = +1 for UP.

    >>> from pta.baths import Lorentzian
    >>> result = Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian(bias=-0.2)).solve("placroix", T=0.1)
    >>> print(f"{result.n_up:.5f} {result.double:.5f}")
    0.55398 0.07007
    """

    def _nrg(self, options: dict[str, Any]) -> Any:
        """The module that runs NRG on this bath, if it takes these options."""
        on_lattice = isinstance(self.bath, AnyLattice)
        check_names(options, NRG_OPTIONS + ("max_rounds", "start") * on_lattice, "nrg")
        return dmft if on_lattice else nrg

    def check(self, method: str | Iterable[Expression], T: float, **options: Any) -> None:
        """Raise the error that `solve` would raise for a bad argument or a size over the limit, without solving."""
        if isinstance(method, str) and method == "nrg":
            self._nrg(options).check(self, T, **options)
        else:
            impurity.model.check(method, **arguments(self, method, T, options))

    def solve(self, method: str | Iterable[Expression], T: float, **options: Any) -> Result:
        """Solve at temperature T by a named method, by "nrg", or with a basis written in aim.d, aim.c, aim.k, aim.p.

        The projective methods take the options of `pta.Model.solve`. "nrg" takes `Lambda`, `kept`, `grids`,
        `max_memory` and `progress`, and on a lattice `max_rounds` and `start`.
        """
        if isinstance(method, str) and method == "nrg":
            return self._nrg(options).solve(self, T, **options)
        return ProjectiveResult(self, impurity.model.solve(method, **arguments(self, method, T, options)))
