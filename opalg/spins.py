"""Spins as users hold them: true ones of any size, and the spin of an orbital as products of its fermions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from .core import DOWN, UP, Mode, Spin, Term, Word
from .core.labels import one_or_all, split_names
from .declarations import Symbol
from .errors import InputError
from .expression import Expression
from .species import FERMION, check_size, multipole


@dataclass(frozen=True)
class SpinOperator:
    """The components of one spin, from `spins` or `spin`. `plus` and `minus` are S_x ± i S_y."""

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
                f"dot takes another spin, as in S[i].dot(S[j]), not a {type(other).__name__}. "
                "For a field, write out h_x * S.x + h_y * S.y + h_z * S.z."
            )
        return self.z * other.z + (self.plus * other.minus + self.minus * other.plus) / 2


@dataclass(frozen=True)
class SpinSymbol(SpinOperator):
    """A declared spin. Square brackets give it labels; without them it is a spin with none."""

    plus: Symbol
    minus: Symbol
    z: Symbol

    __iter__ = None  # every integer is a label, so iterating would never end

    def __getitem__(self, key: object) -> SpinOperator:
        return SpinOperator(self.plus[key], self.minus[key], self.z[key])


def spins(names: str | Iterable[str], s: float | Fraction = 0.5) -> Any:
    """Declare spins of the size s, a multiple of ½: [S^x, S^y] = i S^z, and S·S = s (s + 1).

    `S[i]` has the components `x`, `y`, `z`, `plus` and `minus`, and the scalar product `dot`. So has `S` itself, as a
    spin with no label. Spins with different names or labels commute with each other, and with fermions and bosons.

    >>> from opalg import commutator, indices
    >>> S, (i, j) = spins("S", s=1), indices("i j")
    >>> commutator(S[i].plus, S[j].minus), S[i].dot(S[i]), S.plus**3, S.z**3
    (2 δ(i,j) S^z[i], 2, 0, S^z)
    """
    size = check_size(s)
    kinds = multipole(size, 1, 0), multipole(size, -1, 0), multipole(size, 0, 1)

    def declared(name: str) -> SpinSymbol:
        return SpinSymbol(*(Symbol(Term(Word.single(Mode(name, (), kind)))) for kind in kinds))

    return one_or_all(list(map(declared, split_names(names))))


def spin(fermion: Expression, *labels: object) -> SpinOperator:
    """The spin of the orbital whose two modes are `fermion[*labels, UP]` and `fermion[*labels, DOWN]`.

    S = ½ Σ c†_σ τ_σσ' c_σ', with the Pauli matrices τ. It is a spin ½ where the orbital holds one fermion, and
    zero where it is empty or full.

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


# `opalg.spins` is the function, which hides this module. Programs may still write `opalg.spins.SpinOperator`.
vars(spins).update(SpinOperator=SpinOperator, spin=spin)
