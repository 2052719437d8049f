"""What a derivation hands to the solver: the generated module, and the layout of its arrays."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from opalg import Expression
from opalg.numeric import Module, Parameters, Sizes, Values, check_memory

from ..arrays import Array, Averages
from .balance import Balance
from .closure import Equation
from .families import Family


@dataclass(frozen=True)
class Record:
    """`blocks` lists the positions of each block's `families`, and `equations` has one entry for each average."""

    source: str
    families: tuple[Family, ...]
    blocks: tuple[tuple[int, ...], ...]
    equations: tuple[Equation, ...]
    parameters: Parameters
    projection: str
    is_complex: bool  # whether a coefficient is, whatever the values
    field: str | None  # the name under which the module reads the strength of the ordering field
    dimension: int  # of the lattice, or 0
    balance: Balance | None = None
    memory: Expression | None = None  # H with its ordering field, if the theory has a memory
    species: str = "fermion"  # or "spin" or "boson"

    @property
    def even(self) -> bool:
        """Whether the basis is of spins or bosons."""
        return self.species != "fermion"

    @property
    def only_singles(self) -> bool:
        """Whether the basis holds nothing but single operators, as in Hartree-Fock."""
        return all(family.single for family in self.families)

    @functools.cached_property
    def module(self) -> Module:
        return Module(self.source)

    def with_metrics(self, values: Values, sizes: Sizes) -> Values:
        """The values, and the inverse norms of summed operators that follow from them."""
        values = {self.field: np.float64(0)} | values if self.field else values
        return self.module.with_metrics(values, sizes) if hasattr(self.module, "with_metrics") else values

    def all_matrices(self, values: Values, sizes: Sizes, averages: Averages) -> list[Array]:
        """I, N and P of each block of an even basis, along the last axis but two."""
        module = self.module
        found = (matrix(values, sizes, averages) for matrix in (module.matrix_I, module.matrix_N, module.matrix_P))
        return [np.stack(own, axis=-3) for own in zip(*found, strict=True)]

    def witness(self, values: Values, sizes: Sizes) -> list[Array]:
        """Matrices that show the symmetries of H. Those of an even basis have only the ones that any averages keep."""
        if not self.even:
            return self.module.matrix_M(values, sizes)
        averages, rng = self.module.infinite_temperature(values, sizes), np.random.default_rng(0)
        return self.all_matrices(values, sizes, {name: x + rng.random(np.shape(x)) for name, x in averages.items()})

    def is_real(self, values: Values) -> bool:
        """Whether every average is real at these values."""
        return not (self.is_complex or any(np.iscomplexobj(values[name]) for name in self.parameters.kinds))

    def block_sizes(self, sizes: Sizes) -> list[int]:
        return [sum(self.families[f].size(sizes) for f in block) for block in self.blocks]

    def own_energies(self, values: Values, sizes: Sizes) -> list[tuple[Family, np.ndarray]]:
        """Each family, and its diagonal of M."""
        Ms = self.module.matrix_M(self.with_metrics(values, sizes), sizes)
        diagonal = np.concatenate([M.diagonal().real for M in Ms])
        stops = np.cumsum([family.size(sizes) for family in self.families])
        return list(zip(self.families, np.split(diagonal, stops[:-1]), strict=True))

    def check_memory(self, sizes: Sizes, is_complex: bool, depth: int, max_memory: float, points: int = 1) -> None:
        """At the peak of a step there are the matrices that last, the eigensolver's work, and the mixer's history."""
        rows = self.block_sizes(sizes)
        stored = sum(math.prod(sizes[index.over] for index in equation.indices) for equation in self.equations)
        entries = (8 + (self.projection == "full")) * sum(n * n for n in rows) + 6 * max(rows) ** 2
        entries += 0 if self.memory is None else 50 * sum(n * n for n in rows)
        is_complex = is_complex or self.is_complex or self.dimension > 0 or self.memory is not None
        needed = (16 if is_complex else 8) * (points * (entries + 64 * self.dimension) + (2 * depth + 8) * stored)
        what, fix = (
            f"A basis with {max(rows):,} operators in one block",
            "Use fewer levels or sites, or a smaller basis",
        )
        if self.dimension:
            what, fix = f"A grid of {points:,} k-points", "Use fewer kpoints, or a smaller basis"
        check_memory(needed, max_memory, what, fix)
