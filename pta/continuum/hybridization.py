"""The exact effect of the continuous baths on the modes that they couple to, from the one-body part of H."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from opalg import Expression
from opalg.core import Mode, Word, to_label
from opalg.numeric import Parameters, modes_of, written_out
from opalg.species import FERMION

from ..arrays import Complex
from ..results.green import one_body
from .layout import Layout, has_range
from .task import Task

# A real frequency is moved this far, relative to the energies, above the axis: beyond round-off, so that each root
# ε(z) of a level's determinant lands on its own side of the band.
_ABOVE = 2e-14


def is_free(layout: Layout) -> bool:
    """Whether each level meets only itself, linearly in ε, and other modes, linearly in V. Then Γ says it all."""
    energies = {key.name for channel in layout.channels for key in channel.energies}
    couplings = {key.name for channel in layout.channels for key in channel.couplings}
    for term in layout.H.term_map:
        levels = sum(has_range(mode.labels, layout.ranges) for mode in term.modes())
        powers = tuple(sum(factor.name in names for factor in term.tensors) for names in (energies, couplings))
        sums = sum(over in layout.ranges for over in term.sums)
        allowed = {1: [(0, 1)], 2: [(0, 0), (1, 0)]}.get(levels, [])
        if term.degree and sums and not (term.degree == 2 and sums == 1 and powers in allowed):
            return False
    return True


class Hybridization:
    """Γ(z) = Σ_channels ∫ Δ(ε) t† (z - h₀ - ε h₁)⁻¹ t dε, between `operators`: the coupled modes and their adjoints.

    h₀ + ε h₁ is the matrix of one level, in Nambu's form, and V t is its coupling. The inverse is a sum of poles ε_j(z)
    in ε, so the integral needs only each density's own Γ at those. With a gap Δ they are ±√(z² - |Δ|²).
    """

    def __init__(self, task: Task) -> None:
        self._channels, H = task.layout.channels, one_body(task.layout.H)
        words = []
        for energy in (0.0, 1.0):
            values, sizes = task.fill([(np.full(1, energy), np.ones(1))] * len(self._channels))
            words.append(written_out(H, *Parameters([H]).bind(values, sizes), ()))
        levels = [
            [Mode(name, tuple(label or to_label(0) for label in labels), FERMION) for name, labels in channel.modes]
            for channel in self._channels
        ]
        inside = [mode for modes in levels for mode in modes]
        touching = (word for word in words[0] if set(inside).intersection(word.modes))
        coupled = [mode for mode in modes_of(touching) if mode not in inside]
        modes = [*coupled, *inside]
        self._h0, with_energy = (_nambu(x, modes) for x in words)
        self._h1 = with_energy - self._h0

        def rows(some: Sequence[Mode]) -> list[int]:
            return [modes.index(mode) + half for half in (0, len(modes)) for mode in some]

        self._coupled, self._levels = np.array(rows(coupled), int), [np.array(rows(x), int) for x in levels]
        singles = [Expression.of(Word.single(mode)) for mode in coupled]
        self.operators = [*singles, *(x.dag() for x in singles)]

    def orbitals(self, channel: int) -> list[Expression] | None:
        """The one orbital to which each mode of a level couples, by V alone. None if a level does anything else."""
        rows, count = self._levels[channel], len(self.operators) // 2
        own = np.ix_(rows[: len(rows) // 2], rows)
        t = abs(self._h0[np.ix_(rows[: len(rows) // 2], self._coupled)])
        plain = not self._h0[own].any() and np.allclose(self._h1[own], np.eye(*self._h1[own].shape))
        if not (plain and t.size and np.allclose(t[:, :count].sum(axis=1), 1) and np.count_nonzero(t) == len(t)):
            return None
        return [self.operators[n] for n in t.argmax(axis=1)]

    def __call__(self, z: Complex, chosen: Sequence[int], channels: Iterable[int] | None = None) -> Complex:
        """Γ of these channels, or of all, between the chosen operators, of shape (len(z), n, n), for Im z ≥ 0."""
        gamma = np.zeros((len(z), len(chosen), len(chosen)), complex)
        for c in range(len(self._channels)) if channels is None else channels:
            channel, rows = self._channels[c], self._levels[c]
            t = self._h0[np.ix_(rows, self._coupled[list(chosen)])]
            reached, linked = t.any(axis=1), (abs(self._h0) + abs(self._h1))[np.ix_(rows, rows)]
            for _ in rows:
                reached = reached | (linked @ reached > 0)
            if not reached.any():
                continue
            t, pairs = t[reached], np.ix_(rows[reached], rows[reached])
            h0, inverse = self._h0[pairs], np.linalg.inv(self._h1[pairs])
            lift = _ABOVE * (abs(z) + abs(h0).max()) if len(t) > 1 else 0.0
            above = z.real + 1j * np.maximum(z.imag, lift + 1e-100)
            roots, vectors = np.linalg.eig(above[:, None, None] * inverse - inverse @ h0)
            right = np.linalg.solve(vectors, np.broadcast_to(inverse @ t, (len(z), *t.shape)))
            gamma += (t.conj().T @ vectors * channel.bath.hybridization(roots, channel.spin)[:, None, :]) @ right
        return gamma


def _nambu(words: dict, modes: Sequence[Mode]) -> Complex:
    """The matrix N of [ψ_i, H] = Σ_j N_ij ψ_j, where ψ lists the modes and then their adjoints."""
    place = {mode: n for n, mode in enumerate(modes)}
    h, pairing = np.zeros((2, len(modes), len(modes)), complex)
    for (creators, annihilators), value in words.items():
        if creators and all(mode in place for mode in creators + annihilators):
            (h if annihilators else pairing)[tuple(place[mode] for mode in creators + annihilators)] += value
    pairing = pairing - pairing.T
    return np.block([[h, pairing], [pairing.conj().T, -h.conj()]])
