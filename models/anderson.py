"""The Anderson impurity model at given parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from opalg import Expression, InputError, Spin
from pta.baths.checks import real_number
from pta.baths.densities import Bath, Lorentzian

from . import projective
from .result import Result
from .settings import NRG_OPTIONS, check_names


@dataclass(frozen=True)
class Anderson:
    """H = Σ (ε_kσ - μ) c†c + Σ V_kσ (c†d + d†c) + Σ (ε_d - σ field - μ) n_σ + U n↑ n↓, with σ = +1 for UP.

    >>> result = Anderson(U=2.0, eps_d=-1.0, bath=Lorentzian(bias=-0.2)).solve("placroix", T=0.1)
    >>> print(f"{result.n_up:.5f} {result.double:.5f}")
    0.55398 0.07007
    """

    U: float
    eps_d: float
    bath: Bath = Lorentzian()
    mu: float = 0.0
    field: float = 0.0

    def __post_init__(self) -> None:
        for name in ("U", "eps_d", "mu", "field"):
            object.__setattr__(self, name, real_number(name, getattr(self, name)))
        if not isinstance(self.bath, Bath):
            raise InputError(f"bath must be a bath, such as aim.Lorentzian() or aim.Discrete(...), not {self.bath!r}.")

    def level(self, spin: Spin) -> float:
        """ε_dσ = ε_d - σ field."""
        return self.eps_d - spin.sign * self.field

    def check(self, method: str | Iterable[Expression], T: float, **options: Any) -> None:
        """Raise the error that `solve` would raise for a bad argument or a size over the limit, without solving."""
        if isinstance(method, str) and method == "nrg":
            from . import nrg

            nrg.check(self, T, **check_names(options, NRG_OPTIONS, method))
        else:
            projective.prepare(self, method, T, options)

    def solve(self, method: str | Iterable[Expression], T: float, **options: Any) -> Result:
        """Solve at temperature T by a named method, by "nrg", or with a basis written in aim.d, aim.c, aim.k, aim.p.

        For the projective methods the bath is refined until the averages are good to `accuracy` (1e-6), unless
        `levels` fixes it. A basis with two bath indices, such as "placroix2", gets about a dozen levels and by default
        no more. `grid` is "gauss" or "linear", `spectrum_levels` sets the bath for spectra, and
        `projection` applies to a basis of your own. `tolerance`, `mixing`, `depth`, `max_steps`, `floor`,
        `max_memory` and `progress` go to `pta.Theory.solve`. "nrg" takes `Lambda`, `kept`, `grids` and the last two.
        """
        if isinstance(method, str) and method == "nrg":
            from . import nrg

            return nrg.solve(self, T, **check_names(options, NRG_OPTIONS, method))
        return projective.ProjectiveResult(projective.prepare(self, method, T, options))
