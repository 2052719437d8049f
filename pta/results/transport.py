"""The questions of transport, which every result takes and a model with continuous leads answers."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from opalg import InputError

from ..arrays import Real
from ..checks import check_frequencies

_INSULATING = 1e-14  # a conductance that round-off alone could give


class Conductor(Protocol):
    def transmission(self, left: str, right: str, omega: Real) -> Real: ...

    def thermal_moments(self, left: str, right: str) -> Real:
        """∫ (-∂f/∂ω) T(ω) (ω / T)ⁿ dω for n = 0 and 1."""

    def current(self, lead: str) -> float: ...


class Transport:
    """The methods of a `pta.Result` for a model with leads. A lead is a bath's name, or "leads[0]" for one of a list.

    >>> from models import single_dot
    >>> result = single_dot.model.solve("hubbard_one", {"U": 0, "epsilon_d": 0.1}, T=0.001)
    >>> print(f"{result.transmission('left', 'right', 0):.3f} {result.conductance('left', 'right'):.3f}")
    1.000 1.000
    >>> print(f"{result.thermopower('left', 'right'):.4f}")
    -0.0312
    >>> result = single_dot.model.solve("hubbard_one", {"U": 0, "epsilon_d": 0.1}, T=0.001, voltage=0.002)
    >>> print(f"{result.current('left'):.5f}")
    0.00200
    """

    def _conductor(self) -> Conductor:
        raise InputError("This result has no leads. Transport needs the result of a pta.Model with continuous leads.")

    def _check_equilibrium(self, what: str) -> None:
        """Refuse `what`, such as "a free energy", if the leads have their own potentials or temperatures."""

    def transmission(self, left: str, right: str, omega: ArrayLike) -> Real:
        """T(ω) from the lead `left` into the lead `right`, summed over spins, with the shape of `omega`.

        The coherent part is Tr Γ_right G Γ_left G†. What the interaction scatters out of it is put back at the same
        energy. That is exact without interaction, and is Meir and Wingreen's formula where all leads couple in
        proportion. Otherwise it leaves out the vertex corrections.
        """
        if np.iscomplexobj(omega):
            raise InputError("transmission takes real frequencies.")
        return self._conductor().transmission(left, right, check_frequencies(omega).real)

    def conductance(self, left: str, right: str) -> float:
        """∫ (-∂f/∂ω) T(ω) dω in e²/h: the current into `right` for each unit of potential on `left` alone."""
        self._check_equilibrium("the linear conductance")
        return float(self._conductor().thermal_moments(left, right)[0])

    def thermopower(self, left: str, right: str) -> float:
        """-<ω> / T in k_B/e, for the weight (-∂f/∂ω) T(ω). It is negative if electrons above μ carry the current.

        It is the potential on `left`, for each unit of its heating, that stops the current into `right`. All other
        leads keep their potential and their temperature.
        """
        self._check_equilibrium("the thermopower")
        conductance, first = self._conductor().thermal_moments(left, right)
        if conductance < _INSULATING:
            raise InputError(f"Nothing flows from {left} to {right}, so there is no thermopower. Try a higher T.")
        return float(-first / conductance)

    def current(self, lead: str) -> float:
        """The particle current out of `lead`, in energy / h. For a small voltage it is conductance × voltage.

        It flows if `Model.solve` was given `voltage`, `potentials` or `temperatures`.
        """
        return self._conductor().current(lead)
