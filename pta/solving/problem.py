"""The self-consistency loop, which runs a theory's generated module."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from opalg import InputError
from opalg.values import Sizes, Values

from .block import Array, Block, Spectrum
from .mixing import Averages, Mixer
from .threads import Map, block_threads

if TYPE_CHECKING:
    from ..theory import Theory


@dataclass
class State:
    """One step: the averages that went in, what they gave, and how far the two are apart."""

    given: Averages
    floor: float
    averages: Averages = field(default_factory=dict)
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    F: list[Array] = field(default_factory=list)
    G: list[Array] = field(default_factory=list)
    residual: float = math.inf
    gain: float = 1.0


def _same(a: Array | None, b: Array | None) -> bool:
    """Whether two matrices are equal to round-off. The diagonals tell most unequal ones apart at little cost."""
    if a is None or b is None:
        return a is b
    if a.shape != b.shape or abs(a.diagonal() - b.diagonal()).max() > 1e-13 * abs(a.diagonal()).max():
        return False
    return bool(abs(a - b).max() <= 1e-13 * abs(a).max())


class Problem:
    """A theory at given values and temperature."""

    def __init__(self, theory: Theory, values: Values, sizes: Sizes, T: float) -> None:
        self.theory, self.sizes, self.T = theory, sizes, T
        module = theory._module
        with np.errstate(all="ignore"):
            self.values = module.with_metrics(values, sizes) if theory._span.metrics else values
            self.infinite = module.infinite_temperature(self.values, sizes)
            Ms, Is = module.matrix_M(self.values, sizes), module.matrix_I(self.values, sizes, self.infinite)
        if not all(np.isfinite(matrix).all() for matrix in Ms + Is):
            raise InputError("A coefficient of H or of the basis is infinite or NaN at these values. Change them.")
        self.blocks: list[Block] = []
        marks = []
        with self.threads():
            for members, M, I in zip(theory._blocks, Ms, Is, strict=True):
                families = [theory._span.families[f] for f in members]
                counts = [family.size(sizes) for family in families]
                marks.append(np.repeat([[f.closed for f in families], [f.single for f in families]], counts, axis=1))
                twins = (
                    block
                    for block, mark, other_M, other_I in zip(self.blocks, marks, Ms, Is, strict=False)
                    if np.array_equal(mark, marks[-1]) and _same(M, other_M) and _same(I, other_I)
                )
                self.blocks.append(next(twins, None) or Block(M, I, *marks[-1]))

    def threads(self) -> contextlib.AbstractContextManager[Map]:
        return block_threads(max(self.theory._block_sizes(self.sizes)))

    def matrices(self, averages: Averages) -> list[tuple[Array, Array | None]]:
        """I and P of each block. The partial projection has no P."""
        module, arguments = self.theory._module, (self.values, self.sizes, averages)
        Is = module.matrix_I(*arguments)
        Ps = module.matrix_P(*arguments) if self.theory.projection == "full" else [None] * len(Is)
        return list(zip(Is, Ps, strict=True))

    def lowest_eigenvalue(self, averages: Averages) -> float:
        with self.threads():
            pairs = zip(self.blocks, self.matrices(averages), strict=True)
            return min(block.lowest_eigenvalue(I) for block, (I, _) in pairs)

    def step(self, averages: Averages, floor: float, each: Map = map) -> State:
        state, matrices = State(averages, floor), self.matrices(averages)
        original: dict[int, int] = {}
        for b, block in enumerate(self.blocks):
            if block.columns:  # any other feeds no average, and is solved if a Green's function needs it
                # A symmetry of H, the basis, the values and the state shows as a block with the same matrices.
                twins = (a for a in original if self.blocks[a] is block and all(map(_same, matrices[a], matrices[b])))
                original[b] = original.get(next(twins, b), b)

        def solve(b: int) -> tuple[Spectrum, Array, Array]:
            with np.errstate(all="ignore"):
                spectrum = self.blocks[b].diagonalise(*matrices[b], floor)
                return spectrum, *self.blocks[b].occupations(spectrum, self.T)

        distinct = sorted(set(original.values()))
        solved = dict(zip(distinct, each(solve, distinct), strict=True))
        for b, block in enumerate(self.blocks):
            if b in original:
                state.spectra[b], F, G = solved[original[b]]
            else:
                F = G = np.zeros((block.size, 0))
            state.F.append(F)
            state.G.append(G)
        state.averages = self.theory._module.closure(self.values, self.sizes, averages, state.F, state.G)
        return state

    def start_from(self, given: Mapping[str, Any] | None) -> Averages:
        """The given averages where they fit, and those of infinite temperature elsewhere."""
        if given is None:
            return self.infinite
        fitting = {name: np.asarray(given[name]) for name in self.infinite if name in given}
        for name, array in fitting.items():
            if array.shape != self.infinite[name].shape or not np.isfinite(array).all():
                raise InputError(
                    f"start gives {name} the shape {array.shape}, but it must be finite, with the shape "
                    f"{self.infinite[name].shape}. Start from a solution with the same sizes, or leave start out."
                )
        if self.infinite and not fitting:
            raise InputError(f"start holds none of this theory's averages, such as {next(iter(self.infinite))}.")
        return {
            name: (x if np.iscomplexobj(like) else x.real).astype(like.dtype)
            for name, like in self.infinite.items()
            for x in [fitting.get(name, like)]
        }

    def iterate(
        self, mixer: Mixer, floor: float, tolerance: float, steps: int, patience: float, report: Callable[[State], None]
    ) -> State | None:
        """The last state, after convergence, `steps` steps, or `patience` steps that did not halve the residual."""
        state, best, stalled = None, math.inf, 0
        with self.threads() as each, np.errstate(all="ignore"):
            for _ in range(steps):
                try:
                    following = self.step(mixer.averages, floor, each)
                    following.residual, following.gain = mixer.advance(following.averages), mixer.gain
                except np.linalg.LinAlgError:
                    break
                if not following.residual < 1e6:  # no average of fermions is above 1
                    break
                state = following
                report(state)
                best, stalled = (state.residual, 0) if state.residual < best / 2 else (best, stalled + 1)
                if state.residual <= tolerance or stalled >= patience:
                    break
        return state
