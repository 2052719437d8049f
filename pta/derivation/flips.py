"""Checks of the operators in `balance`."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from opalg import Expression, InputError, commutator
from opalg.numeric import Parameters

from ..checks import brief, check_fermions
from .symmetry import Symmetry

_EXAMPLE = "such as d[DOWN].dag() * d[UP]"


def _check_flip(value: object, H: Expression, spin_ranges: Collection[str]) -> Expression:
    flip = check_fermions(value, "An operator of balance")
    terms, own = flip.term_map, Parameters([flip])
    if not terms or any(term.degree != 2 or term.averages or term.sums for term in terms):
        raise InputError(
            f"balance holds {brief(flip)}, but each term must be a product of two single operators, {_EXAMPLE}, "
            "with no Sum and no average. Leave an index free for one flip at each of its values."
        )
    if stray := own.mode_slots.keys() - Parameters([H]).mode_slots.keys():
        raise InputError(
            f"balance holds {min(stray).name}, which H lacks or has with other labels. Use the modes of H."
        )
    if spins := [index for index in flip.free_indices if index.over in spin_ranges]:
        raise InputError(f"balance holds the index {spins[0]} over spins. Write out each spin, {_EXAMPLE}.")
    if not commutator(flip.dag(), flip):
        raise InputError(
            f"balance holds {brief(flip)}, which commutes with its adjoint, so its balance fixes nothing. "
            f"Give the operator that changes that quantity, {_EXAMPLE} for the spin."
        )
    if len(charges := Symmetry(H, [flip]).charges(flip)) > 1 or not all(charges):
        raise InputError(
            f"balance holds {brief(flip)}, but each of its terms must change a conserved charge of H, such as the "
            "total S_z, by the same amount. Quantise the spin along the field, or leave balance out."
        )
    return flip


def check_flips(balance: object, H: Expression, spin_ranges: Collection[str]) -> list[Expression]:
    if balance is None:
        return []
    if isinstance(balance, Expression | str) or not isinstance(balance, Iterable):
        raise InputError(f"balance is a list of operators, {_EXAMPLE}, not {brief(repr(balance))}.")
    return [_check_flip(flip, H, spin_ranges) for flip in balance]
