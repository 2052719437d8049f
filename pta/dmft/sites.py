"""The orbitals of a model that sit on a lattice, and what a solution says acts on each."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from opalg import Expression, InputError, Spin, fermions, indices, tensors
from opalg.core import SPIN, to_label

from ..baths.poles import Poles
from ..continuum.hybridization import Hybridization, is_free
from ..continuum.layout import Channel
from ..continuum.task import Task
from ..errors import ClosureError
from ..results.green import eliminate
from ..results.solution import Solution
from .lattices import AnyLattice

CHEMICAL_POTENTIAL = "chemical_potential"  # the parameter that a filling adds to H
_UNLIKE = 1e-5  # a difference between Green's functions, relative to their size, that no round-off explains


class Site(NamedTuple):
    """A channel that is a lattice. Its `orbitals` share their levels, `bath` has the modes of the first of them, and
    `opposite` is the channel of the other spin if there is Néel order, or else the same one.
    """

    lattice: AnyLattice
    spin: Spin
    orbitals: list[Expression]
    bath: Expression
    opposite: int

    def level(self, solution: Solution) -> Poles:
        """z - Δ - 1 / G: the orbital's energy, and the poles of all that it couples to but its bath."""
        orbital, bath, sign = self.orbitals[0], self.bath, 1
        if not solution.in_span(orbital):
            orbital, bath, sign = orbital.dag(), bath.dag(), -1
        if not (solution.in_span(orbital) and solution.in_span(bath)):
            raise ClosureError(f"A lattice needs {self.orbitals[0]} and {self.bath} in the basis. Add them.")
        ((block, (energies, own)),) = solution.amplitudes(orbital).items()
        rows = np.vstack([own, solution.amplitudes(bath)[block][1]])
        level, poles, couplings = eliminate(energies, rows, own[None] / np.linalg.norm(own))
        return Poles(sign * poles, abs(couplings[0]) ** 2, sign * float(level[0, 0].real))


def is_dmft(task: Task) -> bool:
    return any(isinstance(channel.bath, AnyLattice) for channel in task.layout.channels)


def find_sites(task: Task) -> dict[int, Site]:
    """The channels that are lattices, by their numbers."""
    channels = task.layout.channels
    if not is_dmft(task):
        return {}
    if not is_free(task.layout):
        raise InputError("A lattice needs baths whose levels neither interact nor scatter into each other.")
    gamma, sites = Hybridization(task), {}
    for c, channel in enumerate(channels):
        if isinstance(lattice := channel.bath, AnyLattice):
            name, labels = channel.modes[0]
            if (orbitals := gamma.orbitals(c)) is None:
                raise InputError(
                    f"A lattice stands for the hopping of single orbitals. So in H each level of {name} must couple to "
                    "one orbital, with no further factor, and have no shift, field or pairing of its own."
                )
            level = indices("k", over=channel.over)
            place = tuple(level if x is None else x.value for x in labels)
            opposite = _opposite(channels, channel) if lattice.neel else c
            sites[c] = Site(lattice, channel.spin, orbitals, fermions(name)[place], opposite)
    orbitals = [x for site in sites.values() for x in site.orbitals]
    if len(set(orbitals)) < len(orbitals):
        raise InputError("An orbital couples to two lattices. Give it one, with the whole density of states.")
    return sites


def _opposite(channels: list[Channel], channel: Channel) -> int:
    name, labels = channel.modes[0]
    flipped = name, tuple(to_label(-x.value) if x and x.kind == SPIN else x for x in labels)
    for c, other in enumerate(channels):
        if flipped in other.modes and other.bath == channel.bath:
            return c
    raise InputError(f"Néel order needs the same lattice for both spins of {name}.")


def lattice_terms(sites: dict[int, Site]) -> tuple[Expression | int, dict[str, tuple[Expression, float]]]:
    """What the lattices add to H, the bands' centres and any chemical potential, and the `fix` that finds that."""
    numbers = [(site, x.dag() * x) for site in sites.values() for x in site.orbitals]
    terms = sum(centre * n for site, n in numbers if (centre := site.lattice.centre(site.spin)))
    fillings = {site.lattice.filling for site in sites.values()}
    if fillings <= {None}:
        return terms, {}
    if len(fillings) > 1:
        raise InputError("filling counts the electrons in all orbitals on lattices. Give each lattice the same.")
    filling: Any = fillings.pop()
    if filling >= len(numbers):
        raise InputError(f"filling must be below {len(numbers)}, which fills every orbital, not {filling:g}.")
    total: Any = sum(n for _, n in numbers)
    return terms - tensors(CHEMICAL_POTENTIAL, real=True) * total, {CHEMICAL_POTENTIAL: (total, filling)}


def check_diagonal(sites: dict[int, Site], solution: Solution) -> None:
    """One bath for each channel is right only if the orbitals do not mix, and those that share it are alike."""
    z = 1j * np.pi * solution.T * np.array([1, 9])
    own = {x: solution.green(x, z) for site in sites.values() for x in site.orbitals}
    limit = _UNLIKE * max(abs(x).max() for x in own.values())
    for site in sites.values():
        for first, x in itertools.product(site.orbitals[:1], site.orbitals[1:]):
            if abs(own[x] - own[first]).max() > limit:
                raise InputError(
                    f"{first} and {x} have different Green's functions, but H gives them the same levels. Label the "
                    "bath's energies and couplings so that each has its own."
                )
    for A, B in itertools.combinations(own, 2):
        for other in (B, B.dag()):
            if abs(solution.green(A, z, other)).max() > limit:
                raise InputError(
                    f"H mixes {A} with {other}, so the lattice's hybridization would be a matrix, and a bath is "
                    "diagonal. Write H in orbitals that do not mix, such as even and odd ones."
                )
