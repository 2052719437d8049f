"""One step of the self-consistency, x → g(x), which runs a theory's generated module."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from opalg import InputError
from opalg.numeric import Sizes, Values

from ..arrays import Array, Averages, Real
from ..derivation.families import Family
from ..derivation.fourier import POINTS, WEIGHTS
from ..derivation.moments import Moments
from ..derivation.record import Record
from .balance import Balancer, Polarisation
from .block import Block, Spectrum
from .distribution import Distribution, Filling
from .memory import OCCUPATIONS, Lifetimes, Memory, mean_over_k
from .points import Points
from .projection import largest_loss
from .start import Start
from .threads import Map, block_threads
from .twins import once_for_twins, same

FloorRule = Callable[[float], float]  # from the lowest eigenvalue of I to ε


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


class Problem:
    """A derivation's record at given values and temperature. `closed` says whether every B vanishes there."""

    def __init__(
        self,
        record: Record,
        values: Values,
        sizes: Sizes,
        T: float,
        closed: bool,
        loss: float | None = None,
        memory: Memory | None = None,
        points: Points | None = None,
        distribution: Distribution | None = None,
    ) -> None:
        """`loss` and `memory` come from the same problem at other k-points or sizes, which must project alike.

        The poles are filled by the `distribution`, by default the Fermi function at T.
        """
        self.largest_loss, self.points = loss, points or Points()
        self.record, self.sizes, self.T, self.closed = record, sizes, T, closed
        self.distribution = distribution or Distribution((T,))
        self.fillings = self.fillings_of(self.distribution)
        with np.errstate(all="ignore"):
            self.values = record.module.with_weights(values, sizes)
        self.blocks: list[Block] = []
        self.balancer: Balancer | None = None
        self.polarisation: Polarisation | None = None  # `cavity.balanced` finds it
        self.memory = memory.at(self.values) if memory else None
        self._prepare()

    def _prepare(self) -> None:
        """Find the averages at `infinite` temperature, and all that stays fixed while the averages change."""
        record, module, sizes, closed = self.record, self.record.module, self.sizes, self.closed
        with np.errstate(all="ignore"):
            self.infinite = module.infinite_temperature(self.values, sizes)
            Ms, Is = self._solved(module.matrix_M), self._solved(module.matrix_I, self.infinite)
            ranked = record.projection == "partial" and not closed and self.largest_loss != 0
            Ks = self._solved(module.matrix_K) if ranked else [None] * len(Ms)
        if not all(np.isfinite(matrix).all() for matrix in Ms + Is):
            raise InputError("A coefficient of H or of the basis is infinite or NaN at these values. Change them.")
        with self.threads():
            self._make_blocks(list(zip(Ms, Is, Ks, strict=True)))
            # The equations of a closed basis are exact, and need no help.
            flips = None if closed else record.balance
            self.balancer = Balancer(flips, self.values, sizes, self.infinite) if flips else None
        if record.memory is not None and not closed and not self.memory:
            moments = Moments(record, record.memory, self.values, sizes)
            kept = [block.kept for block in self.blocks]
            self.memory = Memory(moments, kept, self.points.solved(self.values), self.T)
        if self.memory:
            self.infinite[OCCUPATIONS] = np.full(len(self.memory.moments.orbitals), 0.5)

    def fillings_of(self, distribution: Distribution) -> list[Filling]:
        families = self.record.families
        return [distribution.filling([families[f] for f in block], self.sizes) for block in self.record.blocks]

    def _solved(self, matrix: Callable[..., list[Array]], *averages: Averages) -> list[Array]:
        """A matrix of the generated module, at the points that are solved."""
        return self.points.matrices(lambda values: matrix(values, self.sizes, *averages), self.values)

    @property
    def k(self) -> Real:
        """The k-points of the blocks and their spectra."""
        return self.points.solved(self.values)[POINTS]

    @property
    def weights(self) -> Real:
        """Those of the same k-points. A finite system has the one weight 1."""
        return self.points.solved(self.values).get(WEIGHTS, np.ones(1))

    def at(self, points: Values) -> Problem:
        """The same problem at each of these k-points."""
        loss = self.largest_loss or 0.0
        other = type(self)(self.record, self.values | points, self.sizes, self.T, self.closed, loss, self.memory)
        other.polarisation = self.polarisation
        return other

    def whole(self) -> Problem:
        """The same problem for averages without any symmetry, in which no k-point stands for another."""
        return self if self.points.counts is None else self.at({})

    def _make_blocks(self, matrices: list[tuple[Array, Array, Array | None]]) -> None:
        made: list[tuple[Block, Array, tuple]] = []
        for members, own in zip(self.record.blocks, matrices, strict=True):
            families = [self.record.families[f] for f in members]
            counts = [family.size(self.sizes) for family in families]
            marks = np.repeat([[f.closed for f in families], [f.single for f in families]], counts, axis=1)
            twins = (block for block, m, other in made if np.array_equal(m, marks) and all(map(same, own, other)))
            if (block := next(twins, None)) is None:
                made.append((block := Block(own[0], own[1], marks[0], marks[1], self.points.counts), marks, own))
            self.blocks.append(block)
        if matrices[0][2] is not None:
            losses = [block.losses(own[2]) for block, _, own in made]
            self.largest_loss = largest_loss(losses) if self.largest_loss is None else self.largest_loss
            for (block, _, _), loss in zip(made, losses, strict=True):
                if self.largest_loss and not loss.alike(self.largest_loss):
                    block.ranking = loss.ranking(self.largest_loss)

    def threads(self) -> contextlib.AbstractContextManager[Map]:
        return block_threads(max(self.record.block_sizes(self.sizes)))

    def matrices(self, averages: Averages) -> list[tuple[Array, Array | None]]:
        """I and P of each block. The partial projection has no P."""
        module = self.record.module
        Is = self._solved(module.matrix_I, averages)
        Ps = self._solved(module.matrix_P, averages) if self.record.projection == "full" else [None] * len(Is)
        return list(zip(Is, Ps, strict=True))

    def closure(self, averages: Averages, F: list[Array], G: list[Array]) -> Averages:
        balancer, wanted = self.balancer, self.polarisation
        adjust = [functools.partial(balancer.adjust, wanted)] if balancer and wanted else []
        F, G = self.points.unfolded(F), self.points.unfolded(G)
        found = self.record.module.closure(self.values, self.sizes, averages, F, G, *adjust)
        if memory := self.memory:
            pairs = [mean_over_k(x[..., block.single, :], self.values) for block, x in zip(self.blocks, G, strict=True)]
            found[OCCUPATIONS] = memory.moments.occupations(pairs)
        return found

    def _lifetimes(self, averages: Averages) -> list[Lifetimes | None]:
        if not self.memory:
            return [None] * len(self.blocks)
        lifetimes = self.memory.lifetimes(averages[OCCUPATIONS])
        self.points.require(self.memory.overlaps, self.values)
        return lifetimes

    def following(self) -> Problem:
        """The same problem, with a memory that is renewed at every step."""
        other = copy.copy(self.whole())
        if memory := copy.copy(other.memory):
            other.memory, memory.follows = memory, True
        return other

    def lowest(self, averages: Averages) -> tuple[float, Family]:
        """The lowest eigenvalue of I, relative to infinite temperature, and the family that is most of its vector."""
        matrices = self.matrices(averages)
        with self.threads() as each:
            (value, row), b = min(each(lambda b: (self.blocks[b].lowest(matrices[b][0]), b), range(len(matrices))))
        families = [self.record.families[f] for f in self.record.blocks[b]]
        stops = np.cumsum([family.size(self.sizes) for family in families])
        return value, families[np.searchsorted(stops, row, side="right")]

    def above(self, averages: Averages, least: float) -> bool:
        """Whether `lowest` is above `least`, for the price of a Cholesky factor."""
        pairs = zip(self.blocks, self.matrices(averages), strict=True)
        with self.threads():
            return all(block.above(I, least) for block, (I, _) in pairs)

    def spectrum(self, state: State, b: int) -> Spectrum:
        """A block without single operators feeds no average, and is solved only if a Green's function needs it."""
        with self.threads():
            if b not in state.spectra:
                I, P = self.matrices(state.given)[b]
                block, memory = self.blocks[b], self._lifetimes(state.given)[b]
                state.spectra[b] = block.spectrum(block.overlaps(I), P, state.floor, memory)
        return state.spectra[b]

    def occupations(self, state: State) -> tuple[list[Array], list[Array]]:
        """F and G at all k-points, which a state that was only carried over from other sizes gets on first use."""
        if not state.F:
            with self.threads():
                found = self.step(state.given, lambda _: state.floor)
            state.F, state.G = found.F, found.G
        return self.points.unfolded(state.F), self.points.unfolded(state.G)

    def correlations(self, state: State) -> list[Array]:
        """<A† a> at all k-points."""
        return self.occupations(state)[1]

    def nudged(self, state: State, rng: np.random.Generator) -> Averages:
        """The next averages after a random change that they could really make."""
        F, G = map(list, self.occupations(state))
        for b, block in enumerate(self.blocks):
            if block.columns:
                dF, dG = block.random_occupations(self.spectrum(state, b), rng)
                F[b], G[b] = F[b] + dF, G[b] + dG
        return self.closure(state.given, F, G)

    def iterated(self, near: Averages) -> Problem:
        """The problem whose step is iterated from these averages. Spins have another with the same solutions."""
        return self

    def admits(self, state: State) -> bool:
        """Whether its poles can be filled. Those of fermions always can."""
        return True

    def step(self, averages: Averages, floor: FloorRule, each: Map = map) -> State:
        """The averages give I and P, those the poles, the poles F, and F the next averages. `each` maps over blocks."""
        matrices, memory = self.matrices(averages), self._lifetimes(averages)

        def twins(a: int, b: int) -> bool:
            fixed = self.blocks[a] is self.blocks[b] and memory[a] is memory[b] and self.fillings[a] == self.fillings[b]
            return fixed and all(map(same, matrices[a], matrices[b]))

        needed = [b for b, block in enumerate(self.blocks) if block.columns]
        each = once_for_twins(each, needed, twins)
        overlaps = dict(zip(needed, each(lambda b: self.blocks[b].overlaps(matrices[b][0]), needed), strict=True))
        # One ε serves all blocks, since how the basis falls into blocks depends on how H was typed.
        state = State(averages, floor(min((x.margin for x in overlaps.values()), default=1.0)))

        def solve(b: int) -> tuple[Spectrum, Array, Array]:
            with np.errstate(all="ignore"):
                spectrum = self.blocks[b].spectrum(overlaps[b], matrices[b][1], state.floor, memory[b])
                return spectrum, *self.blocks[b].occupations(spectrum, self.fillings[b])

        state.F, state.G = [I[..., :0] for I, _ in matrices], [I[..., :0] for I, _ in matrices]
        for b, solved in zip(needed, each(solve, needed), strict=True):
            state.spectra[b], state.F[b], state.G[b] = solved
        state.averages = self.closure(averages, state.F, state.G)
        return state

    def start_from(self, start: Start | None) -> Averages:
        """Its averages where they fit, and those of infinite temperature elsewhere."""
        if start is None:
            return self.infinite
        fitting = {name: np.asarray(x) for name, x in start.by_names(self.infinite).items()}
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
