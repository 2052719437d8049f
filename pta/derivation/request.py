"""The arguments of `derive`, checked, and with each index over spins written out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from opalg import Expression, InputError
from opalg.core import collector_paused
from opalg.errors import suggestion
from opalg.expression import as_expression
from opalg.numeric import Parameters

from ..checks import (
    check_fermions,
    check_hamiltonian,
    check_number,
    check_problem,
    check_species,
    with_spins_written_out,
)
from ..errors import SpeciesError
from .cell import Cell
from .decoupling import check_collinear, check_undisplaced
from .flips import check_flips
from .fourier import PHASES, POINTS, WEIGHTS


def _check_projection(species: str, projection: str) -> None:
    if species == "spin" and projection != "decoupled":
        raise SpeciesError(
            f'Spins need the projection "decoupled", not "{projection}". Without it their magnons would stiffen as '
            "<Sᶻ> falls, so there would be no Curie point."
        )
    if species == "boson" and projection != "full":
        raise SpeciesError(f'Bosons need the projection "full", not "{projection}". It is the harmonic approximation.')
    if species == "fermion" and projection == "decoupled":
        raise InputError('The projection "decoupled" is for opalg.spins. Fermions take "partial" or "full".')


def _check_even(species: str, H: Expression, order: Expression, options: Mapping[str, object]) -> None:
    for name in (name for name, value in options.items() if value is not None and value is not False and value != {}):
        raise SpeciesError(f"{name}= is for fermions, not for {species}s. Leave it out.")
    if species == "spin":
        check_collinear(H, "H")
        check_collinear(order, "order")
    elif order:
        raise SpeciesError("order= is not for bosons, since a theory has no condensate. Leave it out.")
    else:
        check_undisplaced(H)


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
    species: str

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
        if projection not in (known := ("partial", "full", "decoupled")):
            hint = suggestion(str(projection), known)
            raise InputError(f'projection is "partial" or "full", or for spins "decoupled", not {projection!r}.{hint}')
        field = as_expression(0 if order is None else order)
        H, operators, ranges = check_problem(H, basis, field)
        species = check_species(H, *operators)
        _check_projection(species, projection)
        if species != "fermion":
            _check_even(species, H, field, {"P": P, "reach": reach, "balance": balance, "memory": memory})
        if P is not None and not (isinstance(P, Mapping) and (projection == "full" or not P)):
            raise InputError('P maps pairs of basis operators to expressions, and needs projection="full".')
        if memory not in (None, True, False):
            raise InputError(f"memory is True or False, not {memory!r}.")
        if memory and projection != "full":
            raise InputError(
                'memory needs the projection "full". The partial one leaves out a part of L, which the memory does '
                "not put back, so it would gain little."
            )
        if order is not None and not any(term.degree for term in field.term_map):
            raise InputError(f"order is {field}, which holds no operator. Give a field, such as n[UP] - n[DOWN].")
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
        return cls(H, operators, ranges, projection, replacements, field, cell, reach, flips, bool(memory), species)
