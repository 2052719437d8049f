"""The numbers and the bath that define one Anderson model, as its solvers read them."""

from __future__ import annotations

from dataclasses import dataclass

from opalg import InputError, Spin
from pta.baths.densities import Bath, Lorentzian
from pta.checks import real_number
from pta.dmft.lattices import AnyLattice


@dataclass(frozen=True)
class Parameters:
    """The fields of `Anderson`."""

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
        if isinstance(self.bath, AnyLattice) and self.bath.filling and self.mu:
            raise InputError("The lattice's filling fixes the chemical potential. Leave out mu, or filling.")

    def centre(self, spin: Spin) -> float:
        """The mean energy of a lattice's band, which adds to the level. Other baths have none."""
        return self.bath.centre(spin) if isinstance(self.bath, AnyLattice) else 0.0

    def level(self, spin: Spin) -> float:
        """ε_dσ = ε_d - σ field."""
        return self.eps_d - spin.sign * self.field
