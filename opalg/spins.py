"""The spin of an orbital, as products of its fermions."""

from __future__ import annotations

from dataclasses import dataclass

from .core import DOWN, UP, Spin
from .declarations import Symbol
from .errors import InputError
from .expression import Expression
from .species import FERMION


@dataclass(frozen=True)
class SpinOperator:
    """S = ½ Σ c†_σ τ_σσ' c_σ', with the Pauli matrices τ. `plus` and `minus` are S_x ± i S_y. `spin` makes one."""

    plus: Expression
    minus: Expression
    z: Expression

    @property
    def x(self) -> Expression:
        return (self.plus + self.minus) / 2

    @property
    def y(self) -> Expression:
        return (self.minus - self.plus) * 0.5j

    def dot(self, other: SpinOperator) -> Expression:
        """S · S', with real coefficients."""
        if not isinstance(other, SpinOperator):
            raise InputError(
                f"dot takes another spin, as in spin(c, i).dot(spin(c, j)), not a {type(other).__name__}. "
                "For a field, write out h_x * S.x + h_y * S.y + h_z * S.z."
            )
        return self.z * other.z + (self.plus * other.minus + self.minus * other.plus) / 2


def spin(fermion: Expression, *labels: object) -> SpinOperator:
    """The spin of the orbital whose two modes are `fermion[*labels, UP]` and `fermion[*labels, DOWN]`.

    It is a spin ½ where the orbital holds one fermion, and zero where it is empty or full.

    >>> from opalg import commutator, fermions
    >>> S = spin(fermions("c"), 1)
    >>> S.plus, commutator(S.plus, S.minus) == 2 * S.z
    (c†[1,↑] c[1,↓], True)
    """
    if not (isinstance(fermion, Symbol) and [mode.species for mode in fermion.modes()] == [FERMION]):
        raise InputError(f"spin takes a name from fermions() and then its labels, as in spin(c, i), not {fermion}.")
    if any(isinstance(label, Spin) for label in labels):
        raise InputError("spin adds UP and DOWN itself. Give only the labels before them, as in spin(c, i).")
    up, down = (fermion[(*labels, s)] for s in (UP, DOWN))
    return SpinOperator(up.dag() * down, down.dag() * up, (up.dag() * up - down.dag() * down) / 2)
