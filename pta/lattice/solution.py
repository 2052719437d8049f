"""A solved theory on an infinite lattice: averages for one site, and Green's functions at any k."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError
from opalg.core import FREE, offset_of
from opalg.numeric import Values, check_memory

from ..arrays import Array, Complex, Real
from ..checks import Operator
from ..derivation.cell import Cell, Wave, check_local, check_one_site
from ..derivation.fourier import POINTS
from ..derivation.translation import site_in, site_labels
from ..results.bubble import Zone
from ..results.fixed_point import FixedPoint
from ..results.green import away_from_axis, sum_poles
from ..results.peaks import BoundStates, mesh
from ..results.result import Check, Parameter
from ..results.solution import Solution
from ..results.suggestions import Suggestions
from ..solving.even import EvenProblem
from ..solving.problem import State
from .grid import Grid, at_points, grid, sum_over_k
from .pyramids import grid_for
from .susceptibility import Susceptibility

_ACCURACY, _PLOTTED = 1e-6, 1e-3  # of a local Green's function, and of a spectrum, which is for the eye
_CHUNK = 2**20  # entries of the matrices that are held at once, in a sum over k
_AT_ONCE = 8  # frequencies that share a grid, with a memory
_PROBES = 10_000  # k-points at which a state is tested for a negative energy
_SHARP = 0.02  # the weight in sharp poles that needs a broadening. A few special k have less


class LatticeSolution(Solution):
    """A `Solution` on an infinite lattice. A free site index is no axis here, since all sites are alike.

    `kpoints` is the size of the grid in each direction. `grid_error` bounds the error that it leaves in the averages,
    and is None if `kpoints` was given. With a `wave_vector`, the free site is one where the order is along its field.
    A local Green's function is summed over a grid of its own, until it is good to 1e-6, or with a memory on
    the real axis to 1e-3.

    >>> import numpy as np, pta
    >>> from opalg import Sum, fermions, sites
    >>> c, i = fermions("c"), sites("i")
    >>> hop = Sum(c[i].dag() * c[i + 1], i)
    >>> solution = pta.derive(-hop - hop.dag(), [c[i]]).solve({}, T=0.5)
    >>> print(solution.average(c[i].dag() * c[i + 1]).round(4), solution.poles(c[i], k=[np.pi / 3])[0].round(4))
    0.2795 [-1.]
    """

    kpoints: int
    accuracy = math.inf  # what the grid was refined for

    @property
    def _cell(self) -> Cell:
        return cast(Cell, self._point.derivation.request.cell)

    def _at(self, points: Values) -> FixedPoint:
        """The same averages and floor, at other k-points. Each block is diagonalised when it is needed."""
        point, problem = self._point, self._point.problem.at(points)
        return replace(point, problem=problem, state=State(self.given, self.floor, point.state.averages))

    def _at_points(self, k: Real) -> FixedPoint:
        return self._at(at_points(k))

    def _grid(self, size: int) -> Grid:
        return grid_for(self._point.derivation, size, self._dtype is float)

    def check_between_points(self) -> None:
        """Bosons that would condense at some k keep a gap at the nearest point of their own grid, but not beside it."""
        if isinstance(problem := self._point.problem, EvenProblem):
            size = 2 * math.ceil(_PROBES ** (1 / self._dimension) / 2)
            problem.check_points(grid(size, self._dimension, False)[POINTS], self.given)

    def watched(self) -> Array:
        """What must settle as the grid is refined: the averages, and F between neighbours, which gives further ones."""
        problem = self._point.problem
        offsets = list(itertools.product((-1, 0, 1), repeat=self._cell.dimension))
        if self._any_species:  # pyramids have no aliasing, so the nearest neighbours stand for the others
            offsets = [x for x in offsets if min(x) >= 0 and sum(x) <= 1]
        Gs = problem.correlations(self._point.state)
        near = [problem.record.module.from_k(G, offsets, problem.values, self._dtype) for G in Gs]
        return np.concatenate([np.ravel(x) for x in (*self.averages.values(), *near)])

    @property
    def _dtype(self) -> type:
        problem = self._point.problem
        return float if problem.record.is_real(problem.values) else complex

    def _derivative(self, operator: Expression, parameter: Parameter, along: ArrayLike | None) -> Array:
        return super()._derivative(self._cell.at_origin(operator), parameter, along)

    def _average(self, operator: Expression) -> Array:
        operator, point = self._cell.at_origin(operator), self._point
        words = [word for term in operator.term_map for word in (term.word, *term.averages) if any(word)]
        extent = max((np.ptp([offset_of(x) for x in site_labels(word)], axis=0).max() for word in words), default=0)
        if extent > 1 and self.grid_error is not None:
            # A grid of L points cannot tell the distance r from L - r.
            finer = self._grid(self.kpoints + (4 if self._any_species else 2) * int(extent))
            point.problem.record.check_memory(self.sizes, True, 0, point.max_memory, finer.count)
            point = self._at(finer.points(finer.real))
        return point.averages([operator])[0]

    def _both(self, check: Check, A: Operator, other: Operator | None) -> tuple[Expression, Expression]:
        A, B = super()._both(check, A, other)
        return _one_site(A), _one_site(B)

    def _own(self, operator: Expression) -> Expression:
        return self._cell.fold(operator, 0)

    def amplitudes(self, operator: Expression) -> dict[int, tuple[Real, Array]]:
        return self._point.amplitudes(operator, at=self._at({}))

    def _in_chunks(self, k: Real) -> Iterator[FixedPoint]:
        """The state at a few of these k-points at a time."""
        k, rows = k.reshape(-1, self._dimension), max(self._point.problem.record.block_sizes(self.sizes))
        return (self._at(at_points(part)) for part in np.array_split(k, 1 + len(k) * rows**2 // _CHUNK))

    def _on_grid(self, kpoints: int) -> Iterator[FixedPoint]:
        return self._in_chunks(grid(kpoints, self._dimension, False)[POINTS])

    def _local_pair(self, A: Expression, B: Expression) -> tuple[Expression, Expression]:
        """At a site of the first sublattice."""
        if A and B and site_in(A.free_indices) != site_in(B.free_indices):
            raise InputError("Give both operators the same site index, as in c[i] and c[i + 1], or give k.")
        return self._own(A), self._own(B)

    def _local_poles(self, A: Expression, B: Expression, kpoints: int) -> Iterator[tuple[Real, Array]]:
        """For some points of the grid at a time."""
        pair = self._local_pair(A, B)
        # Half a step keeps the points off a Goldstone mode.
        k = grid(kpoints, self._dimension, False)[POINTS] + self._any_species * math.pi / kpoints
        for at in self._in_chunks(k):
            energies, weights = self._point.poles(*pair, at)
            yield energies.ravel(), weights.reshape(*weights.shape[:-2], energies.size) / len(k)

    def _unsorted_poles(self, A: Expression, B: Expression, k: Real | None) -> tuple[Real, Array]:
        if k is None:
            energies, weights = zip(*self._local_poles(A, B, self.kpoints), strict=True)
            return np.concatenate(energies), np.concatenate(weights, axis=-1)
        waves = (self._poles_at(a, b, k - shift) for shift, (a, b) in self._waves(A, B))
        energies, weights = zip(*waves, strict=True)
        return np.concatenate(energies, axis=-1), np.concatenate(weights, axis=-1)

    def _waves(self, A: Expression, B: Expression) -> list[Wave]:
        """Those that both operators have a part in. Without any, the first gives zeros."""
        waves = self._cell.waves(A, B)
        return [wave for wave in waves if all(wave.operators)] or waves[:1]

    def _poles_at(self, A: Expression, B: Expression, k: Real) -> tuple[Real, Array]:
        energies, weights = zip(*(self._point.poles(A, B, at) for at in self._in_chunks(k)), strict=True)
        shape, total = (*k.shape[:-1], energies[0].shape[-1]), np.concatenate(weights, axis=-2) / self._cell.size
        return np.concatenate(energies).reshape(shape), total.reshape(*total.shape[:-2], *shape)

    def _local(self, A: Expression, B: Expression, z: Complex, accuracy: float) -> Complex:
        """Near the real axis a sum over k needs more points than the averages did."""
        if self._damped(A) and self._damped(B):
            return self._local_with_memory(A, B, z, accuracy)

        def on_grid(kpoints: int) -> Complex:
            return np.asarray(sum(sum_poles(*poles, z) for poles in self._local_poles(A, B, kpoints)))[()]

        if self.grid_error is None:
            return on_grid(self.kpoints)
        if (real := z.real[z.imag == 0, None]).size:
            bands = self.sharp_poles(A, B, grid(self.kpoints, self._dimension, False)[POINTS])[0]
            if ((bands.min(axis=0) <= real) & (real <= bands.max(axis=0))).any():
                raise InputError(
                    "A real frequency lies in a band, where a sum over k has no limit. Add an imaginary part."
                )
        rows = max(self._point.problem.record.block_sizes(self.sizes))
        # The work for each point is its diagonalisation, and a sum over its poles at each frequency.
        return sum_over_k([on_grid], self._dimension, self.kpoints, rows * (rows + z.size / 50), accuracy)[0]

    def _local_with_memory(self, A: Expression, B: Expression, z: Complex, accuracy: float) -> Complex:
        """Each k and z is costly, but lifetimes make the sum converge early. So each few z get their own grid."""
        pair = self._local_pair(A, B)

        @functools.cache
        def distinct(kpoints: int) -> tuple[list[FixedPoint], Real]:
            """Points at which G is the same for a z with nothing special about it are the same for every z."""
            probe = np.array([(0.37 + 1.21j) * self.usual_broadening * 10])
            G = np.concatenate([self._point.green(*pair, probe, at) for at in self._on_grid(kpoints)], axis=-2)
            marks = np.round(G.reshape(-1, G.shape[-2]).T / (abs(G).max() or 1), 11) + 0.0  # which removes -0.0
            _, first, counts = np.unique(marks, axis=0, return_index=True, return_counts=True)
            return list(self._in_chunks(grid(kpoints, self._dimension, False)[POINTS][first])), counts / counts.sum()

        def on_grid(some: Complex, kpoints: int) -> Complex:
            states, weights = distinct(kpoints)
            return weights @ np.concatenate([self._point.green(*pair, some, at) for at in states], axis=-2)

        sums = [functools.partial(on_grid, some) for some in np.array_split(z.ravel(), 1 + z.size // _AT_ONCE)]
        rows = max(self._point.problem.record.block_sizes(self.sizes))
        if self.grid_error is None:
            found = [one(self.kpoints) for one in sums]
        else:
            found = sum_over_k(sums, self._dimension, None, _AT_ONCE * rows**2, accuracy)
        return np.concatenate(found, axis=-1).reshape(found[0].shape[:-1] + z.shape)[()]

    def _green_in_span(self, A: Expression, B: Expression, z: Complex, k: Real | None) -> Complex:
        if k is None:
            curve = self._point.problem.memory and not z.imag.all()
            return self._local(A, B, z, _PLOTTED if curve else _ACCURACY)
        return np.sum([self._green_at(a, b, z, k - shift) for shift, (a, b) in self._waves(A, B)], axis=0)

    def _green_at(self, A: Expression, B: Expression, z: Complex, k: Real) -> Complex:
        needed = 32 * math.prod(self._point.shape(A) + (self._point.shape(B) if A != B else ()) + k.shape[:-1]) * z.size
        check_memory(needed, self._point.max_memory, "This Green's function", "Ask for fewer k or z at once")
        G = np.concatenate([self._point.green(A, B, z.ravel(), at) for at in self._in_chunks(k)], axis=-2)
        return G.reshape(G.shape[:-2] + k.shape[:-1] + z.shape)[()] / self._cell.size

    def default_broadening(self, A: Expression) -> float:
        """None is needed where a memory has given the poles their own widths."""
        return self.usual_broadening if self._sharp_weight(A) > _SHARP else 0.0

    @property
    def usual_broadening(self) -> float:
        """1% of the spread of the poles."""
        return float(max(self.T, *(np.ptp(spectrum.energies) for spectrum in self._point.state.spectra.values()))) / 100

    def _spectral(self, A: Expression, omega: Real, k: Real | None, broadening: float | None) -> Real:
        z = away_from_axis(omega.astype(complex), broadening or self.default_broadening(A))
        if k is None:
            return -self._by_parts(lambda a, b, z, _: self._local(a, b, z, _PLOTTED), A, A, z, k).imag / np.pi
        return -self._green(A, A, z, k, None).imag / np.pi

    def _bound_states(self, A: Expression) -> BoundStates:
        return BoundStates(*(x[..., :0] for x in self.sharp_poles(A, A)))

    def _frequencies(self, A: Expression) -> Real:
        if not self.default_broadening(A):
            return mesh(*self.extent(A), self.T)
        energies, step = self.sharp_poles(A, A)[0], self.usual_broadening / 2
        return np.arange(energies.min() - 40 * step, energies.max() + 41 * step, step)

    def _self_energy_in_span(self, singles: list[Expression], z: Complex, k: Real | None) -> Complex:
        if k is None:
            raise InputError("On an infinite lattice the self-energy depends on the wave vector. Give k.")
        needed = 32 * len(singles) ** 2 * k.size * z.size
        check_memory(needed, self._point.max_memory, "This self-energy", "Ask for fewer k or z at once")
        sigma: Complex = np.zeros((len(singles), len(singles), k.size // self._dimension, z.size), complex)
        for shift, own in self._cell.waves(*singles):
            sigma += np.concatenate([self._point.self_energy(own, z, at) for at in self._in_chunks(k - shift)], axis=2)
        return sigma.reshape(*sigma.shape[:2], *k.shape[:-1], z.size) / self._cell.size

    def _in_even_basis(
        self, A: Expression, B: Expression, z: Complex, basis: Iterable[Operator] | None, k: Real | None
    ) -> Complex:
        if k is None:
            raise InputError(
                "On a lattice a susceptibility belongs to a wave vector. Give k, which is 0 for a uniform field."
            )
        size, refined = self.kpoints, self.grid_error is not None
        waves = ((Susceptibility(self._point, self._at_points, a, b, basis), Q) for Q, (a, b) in self._waves(A, B))
        return np.sum([wave.table(k, shift, z, size, refined) for wave, shift in waves], axis=0)

    def _zone(self) -> Zone:
        return Zone(self._at_points, self.kpoints, self.grid_error is not None)

    def suggest(self) -> Suggestions:
        folded, weights = super().suggest(), dict[Expression, float]()
        for operator, weight in zip(map(self._cell.unfold, folded), folded.weights, strict=True):
            weights[operator] = weights.get(operator, 0) + weight
        return Suggestions(weights, weights.values())

    def truncation_error(self, smaller_basis: Iterable[Expression]) -> NoReturn:
        raise InputError("truncation_error needs a finite system. On an infinite lattice, use suggest().")


def _one_site(operator: Expression) -> Expression:
    check_local(operator, "the operator", [FREE])
    check_one_site(operator)
    return operator
