"""The density of states of one orbital in a lattice's hoppings, where that is all that DMFT needs of the lattice."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from opalg import Expression, InputError, Spin
from opalg.core import ONE, SPIN, Coefficient, Factor, Label, Mode, Offset, Term, Word, dimension, offset_of, to_label
from opalg.numeric import Given, Parameters, by_name, check_memory

from ..arrays import Array, Complex, Real
from ..baths.tabulated import Tabulated
from ..checks import brief, check_hamiltonian
from ..errors import warn

_STEPS = 1000  # of the table across the band. Its error in G falls as 1 / steps², and its noise grows
_ENTRIES = 2**22  # of H(k) at all k together, which take about a second
_FEWEST_POINTS = 2**17  # where many orbitals would leave fewer
_POINTS_OF_THE_TEST = 2**16  # at the frequencies below, their error is far below _UNLIKE
_FREQUENCIES = np.array([-0.3, 0.05, 0.4]) + 0.2j  # from the middle of the bands, in units of their width
_UNLIKE = 1e-3  # of the local G: above what an unsymmetrised Wannier fit leaves, and below the error of any basis
_DIRECTIONS = {1: 1.0, 2: 1.618033988749895, 3: 1.324717957244746}  # ratios whose powers spread k-points evenly
_ANYWHERE = to_label(0)  # takes the place of the site in an orbital's labels


class _Hoppings(NamedTuple):
    """H = Σ_i Σ_h values[h] c†[i, rows[h]] c[i + offsets[h], columns[h]], for orbitals numbered from 0."""

    offsets: Array
    rows: Array
    columns: Array
    values: Complex

    def at_points(self, count: int) -> Complex:
        """H(k_j), of shape (count, orbitals, orbitals), at k_j = 2π j g / count.

        For a whole vector g those points fill the zone, and k·R = 2π j (g·R) / count makes the sum one FFT. Unlike
        those of a cubic grid, their energies do not coincide by symmetry, so a histogram of them is smooth.
        """
        size, directions = self.rows.max() + 1, self.offsets.shape[1]
        g = np.array([int(count / _DIRECTIONS[directions] ** n) | 1 for n in range(directions)])
        table = np.zeros((count, size, size), complex)
        np.add.at(table, (-(self.offsets @ g) % count, self.rows, self.columns), self.values)
        return np.fft.fft(table, axis=0)


def _split(mode: Mode) -> tuple[Mode, Offset]:
    """A mode's orbital, which is the same in every cell, and the offset of its cell."""
    sites = [label for label in mode.labels if dimension(label.over)]
    if len(sites) != 1 or sum(bool(label.over) for label in mode.labels) > 1:
        raise InputError(
            f"{Expression.of(Word.single(mode))} must have one site from opalg.sites, and no other index. Write out "
            "the orbitals, as in c[i, 0, UP]."
        )
    return mode.at(tuple(_ANYWHERE._replace(over=x.over) if x.over else x for x in mode.labels)), offset_of(sites[0])


def _hoppings(H0: Expression, values: Given | None) -> dict[tuple[Mode, Mode], dict[Offset, complex]]:
    given, _ = Parameters([H0]).bind(by_name(values or {}), {})

    @functools.cache
    def number(tensors: tuple[Factor, ...], coefficient: Coefficient) -> complex:
        scalar = Expression.wrap({Term(tensors=tensors): coefficient})
        names = Parameters([scalar]).kinds if given else ()
        return complex(scalar.evaluate({name: given[name] for name in names}) if names else coefficient)

    found: dict[tuple[Mode, Mode], dict[Offset, complex]] = {}
    for term, coefficient in H0.where(lambda term: term.word != ONE.word).term_map.items():
        plain = len(term.sums) == 1 and not any(label.over for factor in term.tensors for label in factor.labels)
        if not (plain and len(term.word.creators) == len(term.word.annihilators) == 1):
            raise InputError(
                f"H0 must hold only hoppings c† c, each in one sum over a lattice's sites, unlike "
                f"{brief(Expression.wrap({term: coefficient}, H0.summed_names))}. Put an interaction on the impurity."
            )
        (row, here), (column, there) = map(_split, term.word.modes)
        table, R = found.setdefault((row, column), {}), tuple(np.subtract(there, here).tolist())
        table[R] = table.get(R, 0) + number(term.tensors, coefficient)
    return {pair: table for pair, table in found.items() if any(table.values())}


def _are_alike(hoppings: _Hoppings, names: list[Expression]) -> bool:
    """Where H(k) joins orbitals, G_m = ∫ ρ_m(ε) / (z - ε - Σ_m) needs Σ ∝ 1, and so a local G ∝ 1."""
    H, differences = hoppings.at_points(_POINTS_OF_THE_TEST), np.zeros(len(names))
    energies, unit = np.linalg.eigvalsh(H[::61]), np.eye(len(names))
    for z in (energies.min() + energies.max()) / 2 + np.ptp(energies) * _FREQUENCIES:
        G = np.linalg.inv(z * unit - H).mean(axis=0)
        mixed, unlike = abs(G * (1 - unit)) / abs(G).max(), abs(G.diagonal() - G[0, 0]) / abs(G).max()
        if mixed.max() > _UNLIKE:
            m, n = sorted(np.unravel_index(mixed.argmax(), G.shape))
            raise InputError(
                f"The local Green's function is not diagonal: between {names[m]} and {names[n]} it is "
                f"{mixed.max():.2g} of its largest entry. A lattice's bath is diagonal, so solve H on the lattice "
                "itself, with a basis such as Roth's."
            )
        differences = np.maximum(differences, unlike)
    if differences.max() > _UNLIKE:
        warn(
            f"The local Green's function is diagonal, but H0 hops between {names[0]} and "
            f"{names[differences.argmax()]}, whose densities of states differ. DMFT with one density gives both the "
            "same self-energy, so it is only approximate. To avoid that, solve H on the lattice itself."
        )
    return differences.max() <= _UNLIKE


def _energies(
    table: dict[tuple[Mode, Mode], dict[Offset, complex]], orbital: Mode, site: Label, max_memory: float
) -> tuple[Real, Real | float]:
    """Evenly sampled energies of the bands that hold this orbital, and its weights in them, whose mean is 1."""
    reached = {orbital}
    while new := {column for row, column in table if row in reached} - reached:
        reached |= new
    joined = {mode: n for n, mode in enumerate(sorted(reached))}  # so that each of them gets the very same table
    names = [Expression.of(Word.single(x.at(tuple(site if y.over else y for y in x.labels)))) for x in joined]
    listed = [(R, joined[a], joined[b], t) for (a, b), own in table.items() if a in joined for R, t in own.items()]
    if not any(t and any(R) for R, _, _, t in listed):
        raise InputError(f"{names[0]} does not hop to other cells in H0, so it has no band. Check its labels.")
    hoppings = _Hoppings(*map(np.array, zip(*listed, strict=True)))
    count = max(_FEWEST_POINTS, _ENTRIES >> math.ceil(2 * math.log2(len(joined))))
    check_memory(48 * count * len(joined) ** 2, max_memory, f"The bands of {len(joined)} orbitals", "Use fewer")
    if len(joined) == 1:
        return hoppings.at_points(count).real.ravel(), 1.0
    if _are_alike(hoppings, names):
        return np.linalg.eigvalsh(hoppings.at_points(count)).astype(float).ravel(), 1.0
    energies, vectors = np.linalg.eigh(hoppings.at_points(count))
    return energies.astype(float).ravel(), len(joined) * abs(vectors[:, joined[orbital]]).ravel() ** 2


def _histogram(energies: Real, weights: Real | float, omega: Real) -> Real:
    """Each energy is shared between its two nearest `omega`, which keeps the weight and the mean exactly."""
    step = (omega[-1] - omega[0]) / (len(omega) - 1)
    below = (place := (energies - omega[0]) / step).astype(int)
    above = place - below
    counts = np.bincount(below, weights * (1 - above), len(omega)) + np.bincount(below + 1, weights * above, len(omega))
    return counts / (step * len(energies))


def density_of_states(H0: Expression, orbital: Expression, values: Given | None, max_memory: float) -> Tabulated:
    """That of the orbital with the spin up and with the spin down, or one for both if `H0` has only the one."""
    table, modes = _hoppings(check_hamiltonian(H0, "H0"), values), list(Expression.of(orbital).modes())
    if len(modes) != 1 or orbital != Expression.of(Word.single(modes[0])):
        raise InputError(f"orbital must be one annihilator, such as c[i, 0, UP], not {brief(orbital)}.")
    own, site = _split(modes[0])[0], next(label.base for label in modes[0].labels if label.over)
    spins = [own.at(tuple(to_label(s) if x.kind == SPIN and not x.over else x for x in own.labels)) for s in Spin]
    present = {row for row, _ in table}
    chosen = dict.fromkeys(mode for mode in spins if mode == own or mode in present)
    samples = [_energies(table, mode, site, max_memory) for mode in chosen]
    low, high = min(x.min() for x, _ in samples), max(x.max() for x, _ in samples)
    omega = low + (high - low) * np.arange(-1, _STEPS + 2) / _STEPS
    up, down = (_histogram(x, weights, omega) for x, weights in (samples[0], samples[-1]))
    # Spins that differ only by round-off are one bath.
    return Tabulated(omega, up if np.allclose(up, down, rtol=0, atol=1e-9 * up.max()) else np.column_stack([up, down]))
