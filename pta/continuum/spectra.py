"""Green's functions and self-energies of the continuous baths, from a solution on levels."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opalg import Expression

from ..arrays import Array, Complex, Real
from ..baths.grids import Levels, uniform
from ..results.solution import Solution
from .hybridization import Hybridization, is_free
from .resolvent import Resolvent
from .smoothing import Smoothing
from .task import Task
from .transfer import Transfer

_LEVELS = 300
_OPERATORS = 1400  # in a block that is diagonalised once: some seconds
_ITERATED_OPERATORS = 850  # in one that is iterated
# The linear term of u, over the whole band, which makes levels resolve broad peaks. A dozen levels can spare little.
_EVEN, _SPARING = 80.0, 4.0
_CHUNK = 2048  # frequencies at a time, which bounds the memory


class Fine(NamedTuple):
    """A solution on levels that are dense enough for spectra, and the smoothing that hides them."""

    solution: Solution
    smoothing: Smoothing


class Spectra:
    """`solution` gave the averages. If it is `refined`, they are those of the continuum, and hold on any levels.

    `stored` is an earlier `record()`. `fine` is a function to call in place of finding the dense levels here.
    `even` is the linear term of their scale.
    """

    def __init__(
        self,
        task: Task,
        solution: Solution,
        refined: bool,
        stored: Mapping[str, Any] | None = None,
        fine: Callable[[], Fine] | None = None,
        even: float = _EVEN,
    ) -> None:
        self._task, self._solution, self._stored, self._find_fine = task, solution, stored, fine or self._own_fine
        self._carried, self.in_span = refined and task.carried, solution.in_span
        self._even = _SPARING if task.large else even
        self._resolvents: dict[tuple[int, bool, bool], Resolvent] = {}

    def record(self) -> Mapping[str, Any] | None:
        """What the real axis needs and only an iteration can find, or None if there is no such thing."""
        if self._stored or self._carried or self._on_own_grid:
            return self._stored
        solution = self.fine.solution
        levels = [np.array(x) for x in self._task.layout.levels_in(solution.values)]
        return {"levels": levels, "given": solution.given, "floor": solution.floor}

    def sharpened(self) -> Spectra:
        """The same with nearly all levels near the centres, which resolves a Kondo peak and blurs the broad ones."""
        return Spectra(self._task, self._solution, refined=True, even=_SPARING) if self._carried else self

    @functools.cached_property
    def gamma(self) -> Hybridization | None:
        """None if H or the basis does not let the baths be taken out."""
        if not is_free(self._task.layout):
            return None
        gamma = Hybridization(self._task)
        return gamma if all(self.in_span(x) or self.in_span(x.dag()) for x in gamma.operators) else None

    @property
    def _on_own_grid(self) -> bool:
        settings = self._task.settings
        return settings.grid == "linear" and not settings.spectrum_levels

    @functools.cached_property
    def fine(self) -> Fine:
        return self._find_fine()

    def _own_fine(self) -> Fine:
        task, settings, solution = self._task, self._task.settings, self._solution
        spacings: dict[int, Callable[[Real], Real]] = {}
        if self._on_own_grid:
            for c, (bath, spin) in task.continuous.items():
                step = np.ptp(bath.support(spin)) / (settings.levels or 1)
                spacings[c] = functools.partial(np.full_like, fill_value=step)
        else:
            usual = task.most_levels(_OPERATORS if self._carried else _ITERATED_OPERATORS, _LEVELS)
            count = settings.spectrum_levels or max(usual, settings.levels or 0)
            count = len(self._stored["levels"][0][0]) if self._stored else count
            task.check_memory(count)
            grids = {
                c: uniform(bath, spin, count, task.coldest, task.centres(c), self._even)
                for c, (bath, spin) in task.continuous.items()
            }
            spacings = {c: grid[2] for c, grid in grids.items()}
            solution = self._moved(task.levels(lambda c: grids[c][:2]))
        levels = task.layout.levels_in(solution.values)
        marks = np.concatenate([slope * (levels[c][0] - root) for c, slope, root, _ in task.bands])
        return Fine(solution, Smoothing(functools.partial(_widest_spacing, task, spacings), marks))

    def _moved(self, levels: Sequence[Levels]) -> Solution:
        task, coarse, stored = self._task, self._solution, self._stored
        start = None if stored or task.large else Transfer(task, replace(coarse.start, secants=None), levels).start
        if stored:
            levels, averages, floor = stored["levels"], stored["given"], stored["floor"]
        elif start and self._carried:
            averages, floor = start.averages, coarse.floor
        else:
            return replace(task, settings=replace(task.settings, fix=None)).solve(levels, 1e-6, start)
        values, sizes = task.fill(levels)
        options: dict[str, Any] = {"max_memory": task.settings.max_memory, "distribution": task.distribution}
        return task.theory.restore(values, task.T, averages, sizes=sizes, floor=floor, coarse=coarse, **options)

    def _resolvent(self, block: int, fine: bool, smooth: bool) -> Resolvent:
        if (block, fine, smooth) not in self._resolvents:
            solution, smoothing = self.fine if fine else (self._solution, None)
            found = Resolvent(solution, block, self._task.layout, self.gamma, smoothing if smooth else None)
            self._resolvents[block, fine, smooth] = found
        return self._resolvents[block, fine, smooth]

    def shows_levels(self, operators: Sequence[Expression]) -> bool:
        """Whether the spectra of these operators, or of their adjoints, have poles that `matrix` must smooth."""
        inside = [x if self.in_span(x) else x.dag() for x in operators]
        resolvents = ((x, self._resolvent(b, False, False)) for x in inside for b in self._solution.amplitudes(x))
        return any(resolvent.shows_levels(resolvent.rows(x)) for x, resolvent in resolvents)

    def matrix(self, operators: Sequence[Expression], z: Complex, broadening: float | None, level: bool) -> Complex:
        """<<A_i; A_j†>>, or with `level` h + Σ, of shape (len(z), n, n). Free indices are flattened into n."""
        task, upper = self._task, z.real + 1j * (abs(z.imag) + (broadening or 0))
        # The Gauss levels are made for the Matsubara axis, and there the result then agrees with the averages.
        thermal = is_thermal(upper, task.coldest) & (task.distribution.thermal and not task.settings.spectrum_levels)
        smooth = not (broadening and self._on_own_grid)  # even levels with a fixed broadening are the paper's setting
        rough = task.settings.levels and not task.large  # averages on fixed levels may be too coarse for the real axis
        total: Any = 0
        for block in sorted({block for x in operators for block in self._solution.amplitudes(x)}):
            coarse = self._resolvent(block, False, False)
            rows = np.concatenate([coarse.rows(x) for x in operators])
            fine = ~thermal & bool(rough or coarse.shows_levels(rows))
            part = np.empty((len(z), len(rows), len(rows)), complex)
            for is_fine in set(fine.tolist()):
                resolvent = self._resolvent(block, True, smooth) if is_fine else coarse
                rows = np.concatenate([resolvent.rows(x) for x in operators])
                function = resolvent.level(rows) if level else resolvent.green(rows)
                places = np.flatnonzero(fine == is_fine)
                for chunk in np.split(places, range(_CHUNK, len(places), _CHUNK)):
                    part[chunk] = function(upper[chunk])
            total = total + part
        return np.where((z.imag < 0)[:, None, None], total.conj().swapaxes(1, 2), total)

    def extent(self, operator: Expression) -> tuple[float, float]:
        """Frequencies between which the spectrum lies: from the lowest pole or band edge to the highest."""
        marks = [*self._task.edges, *self._solution.poles(operator)[0]]
        return min(marks), max(marks)


def is_thermal(z: Complex, T: float) -> Array:
    """Which z lie on the imaginary axis, no nearer to zero than the first Matsubara frequency."""
    return (z.real == 0) & (z.imag > 3.14 * T)


def _widest_spacing(task: Task, spacings: dict[int, Callable[[Real], Real]], omega: Real) -> Real:
    """The distance between the poles of the coarsest band at ω."""
    widest = np.max([abs(slope) * spacings[c](root + omega / slope) for c, slope, root, _ in task.bands], axis=0)
    return widest / 1.6 if task.large else widest  # families with two indices put many poles between two levels
