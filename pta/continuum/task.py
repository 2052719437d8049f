"""One theory at given values, solved on any levels of its baths."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from opalg import Expression, LimitError, Spin
from opalg.numeric import Parameters, by_name

from ..arrays import Array, Real
from ..baths.densities import ContinuousBath
from ..baths.grids import GaussRule
from ..results.solution import Solution
from ..solving.distribution import Distribution
from ..solving.start import Start
from ..theory import Theory
from .layout import Layout, Levels
from .options import Options

_SEARCH = 50  # a search for the parameters in `fix` may miss its averages by nearly this many tolerances


class Band(NamedTuple):
    """The poles that a family has for the levels ε of a channel, near its own energies `slope` (ε - `root`).

    The family removes a particle if its `sign` is 1, and adds one if it is -1.
    """

    channel: int
    slope: float
    root: float
    sign: int = 1


class Driven(Protocol):
    """Leads with their own potentials and temperatures. `currents` has an entry for each channel."""

    @property
    def leads(self) -> Mapping[str, frozenset[int]]: ...

    @property
    def distribution(self) -> Distribution: ...

    @property
    def smooth(self) -> bool:
        """Whether no band has an edge or a kink where the current flows."""

    def currents(self, task: Task, solution: Solution) -> Real: ...

    def watched(self, task: Task, solution: Solution) -> Real: ...


@dataclass(frozen=True)
class Task:
    """All that a solve needs but the levels. `fitted` holds the latest values of the parameters in `fix`."""

    theory: Theory
    layout: Layout
    T: float
    settings: Options
    observables: Mapping[str, Expression]
    fitted: Mapping[str, Any] = field(default_factory=dict)
    reservoirs: Driven | None = None

    @property
    def distribution(self) -> Distribution:
        return self.reservoirs.distribution if self.reservoirs else Distribution((self.T,))

    @property
    def coldest(self) -> float:
        """The temperature that the levels must resolve."""
        return min(self.distribution.temperatures)

    def check_memory(self, levels: int) -> None:
        settings = self.settings
        self.theory.record.check_memory(
            self.layout.sizes_at(levels), self.is_complex, settings.depth, settings.max_memory
        )

    @functools.cached_property
    def is_complex(self) -> bool:
        """Whether a value is complex. Asking also checks them all."""
        values, sizes = self.fill(self.placeholders)
        return any(np.iscomplexobj(x) for x in self.theory.record.parameters.bind(values, sizes)[0].values())

    @property
    def placeholders(self) -> list[Levels]:
        """One decoupled level for each channel, with which the other values can be checked."""
        return [(np.zeros(1), np.zeros(1))] * len(self.layout.channels)

    def fits(self, levels: int) -> bool:
        try:
            self.check_memory(levels)
        except LimitError:
            return False
        return True

    def fill(self, levels: Sequence[Levels]) -> tuple[dict[str, Any], dict[str, int]]:
        values, sizes = self.layout.fill(levels)
        return values | dict(self.fitted), sizes

    def solve(self, levels: Sequence[Levels], tolerance: float, start: Start | None = None) -> Solution:
        """The user's settings come before `tolerance`. The solution's warnings are left for the caller to raise."""
        values, sizes = self.fill(levels)
        names = ["tolerance", "mixing", "depth", "max_steps", "floor", "max_memory", "progress", "fix", "kpoints"]
        names += ["accuracy"] * bool(self.theory.record.dimension)
        options = {name: value for name in names if (value := getattr(self.settings, name)) is not None}
        options.setdefault("tolerance", max(tolerance / (_SEARCH if self.settings.fix else 1), 1e-12))
        options["distribution"] = self.distribution
        # A value that only an observable or another basis needs is no slip, so the solver must not warn of it.
        sought = Parameters(Expression.of(pair[0]) for pair in (self.settings.fix or {}).values())
        used = self.theory.record.parameters.kinds | sought.kinds
        spare = {name: values.pop(name) for name in values.keys() - used.keys()}
        solution = self.theory.solve(values, self.T, sizes=sizes, start=start, check=False, **options)
        solution.values.update(spare)
        return solution

    def after(self, solution: Solution | Start) -> Task:
        """The same task, with the parameters in `fix` at the values that this solution found."""
        found = {name: solution.values[name] for name in by_name(self.settings.fix or {})}
        return replace(self, fitted={**self.fitted, **found}) if found else self

    def levels(self, make: Callable[[int], Levels]) -> list[Levels]:
        """`make(c)` for each continuous channel c, and a discrete channel's own levels."""
        channels = enumerate(self.layout.channels)
        return [make(c) if c in self.continuous else channel.own_levels() for c, channel in channels]

    def gauss(self, count: int) -> list[Levels]:
        return self.levels(lambda c: self.rules[c].levels(count))

    @functools.cached_property
    def continuous(self) -> dict[int, tuple[ContinuousBath, Spin]]:
        """The density and the spin of each continuous channel."""
        channels = enumerate(self.layout.channels)
        return {c: (x.bath, x.spin) for c, x in channels if isinstance(x.bath, ContinuousBath)}

    @functools.cached_property
    def rules(self) -> dict[int, GaussRule]:
        """The Gauss rules of each continuous channel. Equal channels share theirs."""
        made: list[tuple[Any, GaussRule]] = []
        shared = self.settings.levels is None  # a set number of levels means the same bath in every release
        for c, (bath, spin) in self.continuous.items():
            key = (bath, spin if bath.polarised else None, self.centres(c))
            rule = next((rule for other, rule in made if other == key), None)
            made.append((key, rule or GaussRule(bath, spin, self.coldest, self.centres(c), shared)))
        return {c: rule for c, (_, rule) in zip(self.continuous, made, strict=True)}

    @property
    def span(self) -> float:
        return max(rule.span for rule in self.rules.values())

    @functools.cached_property
    def large(self) -> bool:
        """Whether the basis grows faster than the bath, so that only a dozen levels or so are within reach."""
        return any(len(self.layout.level_indices(family.indices)) > 1 for family in self.theory.record.families)

    @functools.cached_property
    def carried(self) -> bool:
        """Whether all averages can be carried over accurately. Those between more than two levels give only a start."""
        ranks = (len(self.layout.level_indices(x.indices)) for x in self.theory.record.equations)
        return not self.large and max(ranks, default=0) <= 2

    def most_levels(self, operators: int, limit: int) -> int:
        """The size of the finest bath, up to `limit`, that keeps each block within this many operators."""

        def within(levels: int) -> bool:
            return max(self.theory.record.block_sizes(self.layout.sizes_at(levels))) <= operators

        return max(itertools.takewhile(within, range(1, limit + 1)), default=1)

    @functools.cached_property
    def bands(self) -> list[Band]:
        """A family's own energy, its diagonal of M, is linear in its level. So ε = 0 and ε = 1 find its root."""
        count = len(self.layout.channels)
        values, sizes = self.fill([(np.eye(count + 1)[1 + c], np.zeros(count + 1)) for c in range(count)])
        record, found = self.theory.record, set()
        for family, energies in record.own_energies(record.parameters.bind(values, sizes)[0], sizes):
            axes = self.layout.level_indices(family.indices)
            # The few levels of a large basis cannot resolve a second centre, and would be missed at the Fermi level.
            if len(axes) == 1 and (family.single or not self.large):
                table = np.moveaxis(np.reshape(energies, [sizes[x.over] for x in family.indices]), axes[0], -1)
                word = next(iter(family.operator.term_map)).word
                sign = 1 if len(word.annihilators) > len(word.creators) else -1
                for row, c in itertools.product(table.reshape(-1, count + 1), self.continuous):
                    if abs(slope := row[1 + c] - row[0]) > 1e-6:
                        found.add(Band(c, round(float(slope), 9), round(float(-row[0] / slope), 12), sign))
        missing = self.continuous.keys() - {band.channel for band in found}
        return sorted([*found, *(Band(c, 1.0, 0.0) for c in missing)])

    @property
    def edges(self) -> list[float]:
        """The frequencies at which the bands of poles end."""
        supports = {c: bath.support(spin) for c, (bath, spin) in self.continuous.items()}
        return [x.slope * (edge - x.root) for x in self.bands for edge in supports[x.channel]]

    def centres(self, channel: int) -> list[float]:
        """The energies at which levels must be dense, since a Fermi function is steep there.

        Each centre resolves a width πT, so roots that follow each other within T are served by as few as cover them.
        """
        bands, T = (band for band in self.bands if band.channel == channel), self.coldest
        roots = np.unique([x.root + x.sign * mu / x.slope for x in bands for mu in self.distribution.potentials])
        centres: list[float] = []
        for run in np.split(roots, 1 + np.flatnonzero(np.diff(roots) > T)):
            count = 1 + int(np.ptp(run) / (np.pi * T))
            centres += np.linspace(run[0], run[-1], 2 * count + 1)[1::2].tolist()
        return centres

    def observe(self, solution: Solution) -> dict[str, Array]:
        return {name: solution.average(operator) for name, operator in self.observables.items()}

    @property
    def local_names(self) -> list[str]:
        """Those of the averages that name no level."""
        return [x.name for x in self.theory.record.equations if not self.layout.level_indices(x.indices)]

    def local(self, solution: Solution) -> Array:
        return np.concatenate([[0.0], *(solution.averages[name].ravel() for name in self.local_names)])

    def watched(self, solution: Solution) -> Array:
        """What must converge as the bath is refined: the `local` averages, the observables, `fitted` and `flows`."""
        others = [*self.observe(solution).values(), *(solution.values[name] for name in self.fitted)]
        return np.concatenate([self.local(solution), *map(np.ravel, others), self.flows(solution)])

    def flows(self, solution: Solution) -> Real:
        """The leads' currents, in units of what drives them."""
        return self.reservoirs.watched(self, solution) if self.reservoirs else np.empty(0)


Mean = Sequence[tuple[float, Solution]]  # solutions on several baths, each with its weight


def mean_average(mean: Mean, operator: Expression) -> Array:
    return np.sum([weight * solution.average(operator) for weight, solution in mean], axis=0)


class Estimate(NamedTuple):
    """The observables of the continuum, the solution on the finest bath, and the error that the bath leaves."""

    observables: dict[str, Array]
    solution: Solution
    levels: int | None
    bath_error: float | None
    warnings: tuple[str, ...] = ()
    spectrum: Mapping[str, Any] | None = None  # what a file stored for the real axis
    history: Sequence[Mapping[str, Any]] = ()  # the rounds of a lattice's loop
    mean: Mean = ()  # what gives every average, where `solution` alone does not
