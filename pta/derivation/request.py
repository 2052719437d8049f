"""The arguments of `derive`, checked, and with each index over spins written out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.values import Parameters

from ..checks import check_fermions, check_hamiltonian, check_problem, with_spins_written_out


@dataclass(frozen=True)
class Request:
    """`replacements` are the user's blocks of P, and `order` is zero if there is none."""

    H: Expression
    operators: list[Expression]
    spin_ranges: set[str]
    projection: str
    replacements: dict[tuple[Expression, Expression], Expression]
    order: Expression

    @classmethod
    def of(cls, H: Any, basis: Iterable[Any], projection: str, P: Mapping[Any, Any] | None, order: Any) -> Request:
        if projection not in ("partial", "full"):
            hint = suggestion(str(projection), ("partial", "full"))
            raise InputError(f'projection is "partial" or "full", not {projection!r}.{hint}')
        if P is not None and not (isinstance(P, Mapping) and (projection == "full" or not P)):
            raise InputError('P maps pairs of basis operators to expressions, and needs projection="full".')
        field = check_fermions(0 if order is None else order, "order")
        if order is not None and not any(term.degree for term in field.term_map):
            raise InputError(f"order is {field}, which holds no operator. Give a field, such as n[UP] - n[DOWN].")
        H, operators, ranges = check_problem(H, basis, field)
        blocks = [check_fermions(value, "A block of P") for value in (P or {}).values()]
        field, *blocks = with_spins_written_out([field, *blocks], ranges)
        field = check_hamiltonian(field, "order")
        if stray := Parameters([field]).mode_slots.keys() - Parameters([H]).mode_slots.keys():
            raise InputError(f"order holds {min(stray)[0]} with other labels than H has. Use the modes of H.")
        return cls(H, operators, ranges, projection, dict(zip(P or {}, blocks, strict=True)), field)
