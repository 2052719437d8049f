"""Iterative diagonalisation, in blocks of charge and S_z."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from opalg import DOWN, UP, InputError, Spin
from pta.arrays import Real

from .chain import Site

# (N↑, N↓), which says the same as charge and S_z.
Sector = tuple[int, int]
# The blocks <row| A |column> of an operator, between kept states.
Operator = dict[tuple[Sector, Sector], Real]

# The cut may move down by this share of the kept states to find a wide gap.
KEPT_SLACK = 0.1


class LocalSpace:
    """The Fock space of one site: Jordan-Wigner matrices `c[spin]` and `n[spin]`, and each state's sector."""

    def __init__(self, spins: Sequence[Spin]) -> None:
        lower, string, one = np.diag([1.0], k=1), np.diag([1.0, -1.0]), np.eye(2)
        self.modes = len(spins)
        factors = ([string] * i + [lower] + [one] * (self.modes - i - 1) for i in range(self.modes))
        self.c = {spin: functools.reduce(np.kron, x) for spin, x in zip(spins, factors, strict=True)}
        self.n = {spin: c.T @ c for spin, c in self.c.items()}
        self.identity = np.eye(2**self.modes)
        up, down = (np.diag(self.n.get(spin, 0 * self.identity)) for spin in (UP, DOWN))
        self.sectors: list[Sector] = [(int(a), int(b)) for a, b in zip(up, down, strict=True)]


IMPURITY = LocalSpace((UP, DOWN))


@dataclass
class Shell:
    """The eigenstates after one more site, in the basis |kept state of the shell before> ⊗ |state of the site>.

    The site's modes come last in the Jordan-Wigner order, so an older operator is A ⊗ 1 and a new one (-1)^N ⊗ c.
    """

    local: LocalSpace
    # (older sector, state of the site) → the sector of their product, and its rows in that sector's vectors.
    rows: dict[tuple[Sector, int], tuple[Sector, slice]]
    energies: dict[Sector, Real] = field(default_factory=dict)  # ascending, from this shell's ground state
    vectors: dict[Sector, Real] = field(default_factory=dict)
    kept: dict[Sector, int] = field(default_factory=dict)

    def product(self, older: Operator, local: Real) -> Iterator[tuple[Sector, slice, Sector, slice, Real]]:
        """The nonzero pieces of older ⊗ local: sector and rows, sector and columns, matrix."""
        for a, b in zip(*np.nonzero(local), strict=True):
            for (p, q), block in older.items():
                yield (*self.rows[p, a], *self.rows[q, b], local[a, b] * block)

    def rotate(self, older: Operator, *, discarded: bool = False) -> Operator:
        """older ⊗ 1 between the kept eigenstates, or between all of them."""
        result: Operator = {}
        for p, rows, q, columns, block in self.product(older, self.local.identity):
            m, n = (None, None) if discarded else (self.kept[p], self.kept[q])
            if m != 0 and n != 0:
                piece = self.vectors[p][rows, :m].T @ (block @ self.vectors[q][columns, :n])
                result[p, q] = result.get((p, q), 0) + piece
        return result

    def site_operator(self, local: Real) -> Operator:
        """A fermionic operator of the new site between the kept eigenstates."""
        result: Operator = {}
        for (older, a), (p, rows) in self.rows.items():
            for b in np.flatnonzero(local[a]):
                q, columns = self.rows[older, int(b)]
                if self.kept[p] and self.kept[q]:
                    piece = self.vectors[p][rows, : self.kept[p]].T @ self.vectors[q][columns, : self.kept[q]]
                    result[p, q] = result.get((p, q), 0) + (-1) ** sum(older) * local[a, b] * piece
        return result


def diagonalise(levels: Mapping[Spin, float], U: float, sites: Sequence[Site], kept: int) -> Iterator[Shell]:
    """The shells of the impurity and then of each site. `levels` are ε_dσ - μ. The last shell keeps no state."""
    n = IMPURITY.n
    H = levels[UP] * n[UP] + levels[DOWN] * n[DOWN] + U * n[UP] @ n[DOWN]
    steps: list[tuple[LocalSpace, Real, Site]] = [(IMPURITY, np.diag(H), {})]
    for site in sites:
        local = LocalSpace(list(site))
        steps.append((local, np.sum([o.energy * np.diag(local.n[spin]) for spin, o in site.items()], axis=0), site))

    energies: dict[Sector, Real] = {(0, 0): np.zeros(1)}
    ends: dict[Spin, Operator] = {}  # the annihilator of each chain's last orbital
    round_off = 0.0
    for step, (local, onsite, site) in enumerate(steps, start=1):
        shell, blocks = _uncoupled(energies, local, onsite)
        for spin, orbital in site.items():
            # t f† c, where c passes the string of all older modes.
            creator = {(q, p): (-1) ** sum(p) * f.T for (p, q), f in ends[spin].items()}
            for p, rows, _, columns, block in shell.product(creator, orbital.hopping * local.c[spin]):
                blocks[p][rows, columns] += block
                blocks[p][columns, rows] += block.T
        for sector in list(blocks):
            shell.energies[sector], shell.vectors[sector] = np.linalg.eigh(blocks.pop(sector))
        ground = min(E[0] for E in shell.energies.values())
        shell.energies = {sector: E - ground for sector, E in shell.energies.items()}

        spectrum = np.sort(np.concatenate(list(shell.energies.values())))
        # Errors of the first shells stay as splittings in all later ones.
        round_off = max(round_off, 1e-14 * spectrum[-1])
        cut = cut_energy(spectrum, kept, round_off) if step < len(steps) else -math.inf
        shell.kept = {sector: int(np.searchsorted(E, cut)) for sector, E in shell.energies.items()}
        yield shell

        energies = {sector: shell.energies[sector][:count] for sector, count in shell.kept.items() if count}
        ends = {s: shell.site_operator(local.c[s]) if s in local.c else shell.rotate(ends[s]) for s in (UP, DOWN)}


def cut_energy(spectrum: Real, kept: int, round_off: float) -> float:
    """An energy above at most `kept` of the sorted `spectrum`, in a gap: splitting a multiplet breaks symmetries."""
    if len(spectrum) <= kept:
        return math.inf
    gaps = np.diff(spectrum[: kept + 1])
    open_gaps = np.flatnonzero(gaps > round_off)
    if not open_gaps.size:
        raise InputError(f"The lowest {kept + 1} states of a step are degenerate, so none can be dropped. Raise kept.")
    first = min(int((1 - KEPT_SLACK) * kept), open_gaps[-1])
    widest = first + int(np.argmax(gaps[first:]))
    return spectrum[widest] + gaps[widest] / 2


def _uncoupled(energies: dict[Sector, Real], local: LocalSpace, onsite: Real) -> tuple[Shell, dict[Sector, Real]]:
    """Lay out the product basis, and return the blocks of H without the hopping."""
    shell = Shell(local, rows={})
    diagonals: dict[Sector, list[Real]] = {}
    for older, E in energies.items():
        for state, (up, down) in enumerate(local.sectors):
            sector = (older[0] + up, older[1] + down)
            parts = diagonals.setdefault(sector, [])
            start = sum(map(len, parts))
            shell.rows[older, state] = sector, slice(start, start + len(E))
            parts.append(E + onsite[state])
    return shell, {sector: np.diag(np.concatenate(parts)) for sector, parts in diagonals.items()}
