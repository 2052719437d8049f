"""The arguments of `derive`, checked, and with each index over spins written out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from opalg import Expression, InputError
from opalg.core import collector_paused
from opalg.errors import suggestion
from opalg.numeric import Parameters

from ..checks import check_fermions, check_hamiltonian, check_number, check_problem, with_spins_written_out
from .cell import Cell
from .flips import check_flips
from .fourier import PHASES, POINTS, WEIGHTS


@dataclass(frozen=True)
class Request:
    """`replacements` are the user's blocks of P, and `order` is zero if there is none. `cell` marks a lattice."""

    H: Expression
    operators: list[Expression]
    spin_ranges: set[str]
    projection: str
    replacements: dict[tuple[Expression, Expression], Expression]
    order: Expression
    cell: Cell | None
    reach: int | None
    flips: list[Expression]
    memory: bool

    @classmethod
    @collector_paused()
    def of(
        cls,
        H: Expression,
        basis: Iterable[Expression],
        projection: str,
        P: Mapping | None,
        order: Expression | None = None,
        wave_vector: object = None,
        reach: int | None = None,
        balance: object = None,
        memory: object = None,
    ) -> Request:
        if projection not in ("partial", "full"):
            hint = suggestion(str(projection), ("partial", "full"))
            raise InputError(f'projection is "partial" or "full", not {projection!r}.{hint}')
        if P is not None and not (isinstance(P, Mapping) and (projection == "full" or not P)):
            raise InputError('P maps pairs of basis operators to expressions, and needs projection="full".')
        if memory not in (None, True, False):
            raise InputError(f"memory is True or False, not {memory!r}.")
        if memory and projection != "full":
            raise InputError(
                'memory needs the projection "full". The partial one leaves out a part of L, which the memory does '
                "not put back, so it would gain little."
            )
        field = check_fermions(0 if order is None else order, "order")
        if order is not None and not any(term.degree for term in field.term_map):
            raise InputError(f"order is {field}, which holds no operator. Give a field, such as n[UP] - n[DOWN].")
        H, operators, ranges = check_problem(H, basis, field)
        blocks = [check_fermions(value, "A block of P") for value in (P or {}).values()]
        field, *blocks = with_spins_written_out([field, *blocks], ranges)
        check_hamiltonian(field + field.dag(), "order")
        halves = 2 if field.is_hermitian() else 1  # a Hermitian order is its own field, not half of it
        if stray := Parameters([field]).mode_slots.keys() - Parameters([H]).mode_slots.keys():
            raise InputError(f"order holds {min(stray).name} with other labels than H has. Use the modes of H.")
        flips = check_flips(balance, H, ranges)
        if cell := Cell.of(H, operators, field, wave_vector):
            if flips:
                raise InputError("balance is not supported on an infinite lattice. Use a cluster, or pta.dmft.")
            if P:
                raise InputError(
                    "Blocks of P cannot be replaced on an infinite lattice. Leave P out, or use a cluster."
                )
            if clash := Parameters([H, field, *operators]).kinds.keys() & {POINTS, WEIGHTS, PHASES}:
                raise InputError(f"On a lattice, the name {min(clash)!r} is that of the grid. Rename the parameter.")
            H, field = cell.everywhere(H), cell.modulated(field)
            operators = [cell.fold(x, s) for x in operators for s in range(cell.size)]
            reach = None if reach is None else check_number("reach", reach, whole=True)
        elif reach is not None:
            raise InputError("reach limits the width of averages on an infinite lattice, but H has no opalg.sites.")
        field, replacements = (field + field.dag()) / halves, dict(zip(P or {}, blocks, strict=True))
        if order is not None and not field:
            raise InputError("order and its adjoint cancel, so they make no field. Multiply order by 1j.")
        return cls(H, operators, ranges, projection, replacements, field, cell, reach, flips, bool(memory))
