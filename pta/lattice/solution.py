"""A solved theory on an infinite lattice: averages for one site, and Green's functions at any k."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn, cast

import numpy as np

from opalg import Expression, InputError
from opalg.core import FREE, offset_of, to_label
from opalg.numeric import Values, check_memory, subscripts

from ..checks import brief, check_even, check_fermions, check_frequencies, check_number, check_odd
from ..derivation.cell import Cell, check_local, check_one_site
from ..derivation.fourier import POINTS
from ..derivation.translation import site_in, site_labels, without_site
from ..errors import ClosureError, warn
from ..results.fixed_point import FixedPoint
from ..results.green import sum_poles
from ..results.solution import Solution
from ..results.suggestions import Suggestions
from ..solving.linear import Array
from ..solving.problem import Problem
from ..solving.solver import Floor
from .grid import at_points, grid, ladder, refine
from .susceptibility import Susceptibility

_ACCURACY, _PLOTTED = 1e-6, 1e-3  # of a local Green's function, and of a spectrum, which is for the eye
_CHUNK = 2**20  # entries of the matrices that are held at once, in a sum over k


class LatticeSolution(Solution):
    """A `Solution` on an infinite lattice. A free site index is no axis here, since all sites are alike.

    `kpoints` is the size of the grid in each direction. `grid_error` bounds the error that it leaves in the averages,
    and is None if `kpoints` was given. With a `wave_vector`, the free site is one where the order is along its field.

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

    @functools.cached_property
    def warnings(self) -> list[str]:
        if (self.grid_error or 0) <= self.accuracy:
            return super().warnings
        return [
            *super().warnings,
            f"The averages are good to about {self.grid_error:.0e} on a grid of {self.kpoints} k-points in each "
            f"direction, not to {self.accuracy:g}: a finer one takes too long or does not converge. Try a higher T, "
            "ask for less accuracy, or set kpoints yourself.",
        ]

    @property
    def _cell(self) -> Cell:
        return cast(Cell, self._point.derivation.request.cell)

    def _at(self, points: Values) -> FixedPoint:
        """The same averages and floor, diagonalised at other k-points."""
        point, old = self._point, self._point.problem
        problem = Problem(old.record, old.values | points, old.sizes, old.T, old.closed, old.largest_loss or 0.0)
        with problem.threads():
            state = problem.step(self.given, Floor(self.floor, self.floor))
        state.averages = point.state.averages
        return FixedPoint(point.derivation, problem, state, point.floor, None, point.values, point.max_memory)

    def watched(self) -> Array:
        """What must settle as the grid is refined: the averages, and F between neighbours, which gives further ones."""
        problem = self._point.problem
        offsets = list(itertools.product((-1, 0, 1), repeat=self._cell.dimension))
        near = [problem.record.module.from_k(G, offsets, problem.values, self._dtype) for G in self._point.state.G]
        return np.concatenate([np.ravel(x) for x in (*self.averages.values(), *near)])

    @functools.cached_property
    def _dtype(self) -> type:
        problem = self._point.problem
        return float if problem.record.is_real(problem.values) else complex

    def _own(self, operator: Expression) -> Expression:
        return self._cell.at_origin(operator)

    def average(self, operator: Any) -> Any:
        """<operator> for one site: a number, or an array over any other free indices. A sum over sites is per site."""
        operator, point = self._own(check_fermions(operator, "The operator")), self._point
        words = [word for term in operator.term_map for word in (term.word, *term.averages) if any(word)]
        extent = max((np.ptp([offset_of(x) for x in site_labels(word)], axis=0).max() for word in words), default=0)
        if extent > 1 and self.grid_error is not None:
            # A grid of L points cannot tell the distance r from L - r.
            size = self.kpoints + 2 * int(extent)
            point.problem.record.check_memory(self.sizes, True, 0, point.max_memory, size**self._cell.dimension)
            point = self._at(grid(size, self._cell.dimension, self._dtype is float))
        return point.averages([operator])[0]

    @staticmethod
    def _one_site(operator: Expression) -> Expression:
        check_local(operator, "the operator", [FREE])
        check_one_site(operator)
        return operator

    def _odd(self, value: Any) -> Expression:
        return self._one_site(check_odd(value, "The operator"))

    def in_span(self, operator: Any) -> bool:
        return self._point.in_span(self._cell.fold(self._odd(operator), 0))

    def _pair(self, A: Any, other: Any, local: bool) -> tuple[Expression, Expression, bool]:
        """The two operators, or their adjoints if only those are in the span, and whether it is the adjoints."""
        A, B = self._odd(A), self._odd(A if other is None else other)
        if local and A and B and site_in(A.free_indices) != site_in(B.free_indices):
            raise InputError("Give both operators the same site index, as in c[i] and c[i + 1], or give k.")
        for mirrored, pair in enumerate([(A, B), (A.dag(), B.dag())]):
            if any(map(self.in_span, pair)):
                return *pair, bool(mirrored)
        raise ClosureError(f"{brief(A)} is outside the span, so its poles are not known. Add it to the basis.")

    def _poles(self, A: Expression, B: Expression, mirrored: bool, k: Array) -> tuple[Array, Array]:
        """Energies of shape (points, ν), and weights with the free indices first, for operators with sublattices."""
        point = self._at(at_points(-k if mirrored else k))
        k = point.problem.values[POINTS]

        def amplitudes(folded: Expression) -> dict[int, Array]:
            found = {}
            for b, table in self._point.components(folded).items():
                if table:
                    phases = np.exp(1j * k @ np.transpose(list(table)))
                    x, overlaps = (
                        np.tensordot(phases, np.array(part), 1) for part in zip(*table.values(), strict=True)
                    )
                    flat = point.problem.blocks[b].amplitudes(point.problem.spectrum(point.state, b), x, overlaps)
                    found[b] = np.moveaxis(flat, -1, 0).reshape(*self._point.shape(folded), *flat.shape[:2])
            return found

        left = amplitudes(A)
        right = left if A == B else amplitudes(B)
        last = (to_label(0), to_label(1))
        own = [without_site(X.free_indices) for X in (A, B)]
        axes = sorted({*own[0], *own[1]})
        pattern = subscripts([(*map(to_label, x), *last) for x in own], (*map(to_label, axes), *last)).strip('"')
        lengths = {i: n for X, x in zip((A, B), own, strict=True) for i, n in zip(x, self._point.shape(X), strict=True)}
        energies, weights = [np.empty((len(k), 0))], [np.empty((*map(lengths.__getitem__, axes), len(k), 0))]
        for b in sorted(left.keys() & right.keys()):
            weight = np.einsum(pattern, left[b], right[b].conj())
            energies.append(point.state.spectra[b].energies * (-1 if mirrored else 1))
            weights.append(weight.real if A == B else weight.conj() if mirrored else weight)
        return np.concatenate(energies, axis=-1), np.concatenate(weights, axis=-1)

    def _chunks(
        self, pair: tuple[Expression, Expression, bool], k: Array, local: bool
    ) -> Iterator[tuple[Array, Array]]:
        rows = max(self._point.problem.record.block_sizes(self.sizes))
        # A single site is on the first sublattice, and a plane wave runs over all.
        A, B = (self._cell.fold(X, 0) if local else self._cell.everywhere(X) for X in pair[:2])
        for part in np.array_split(k, 1 + len(k) * rows**2 // _CHUNK):
            energies, weights = self._poles(A, B, pair[2], part)
            yield energies, weights / (1 if local else self._cell.size)

    def _check_k(self, k: Any) -> Array:
        count = self._cell.dimension
        try:
            points = np.asarray(k, float) if not np.iscomplexobj(k) else np.array(np.nan)
        except (TypeError, ValueError):
            points = np.array(np.nan)
        points = points[..., None] if count == 1 and points.shape[-1:] != (1,) else points
        if points.shape[-1:] != (count,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"k must be real, finite and of the shape (..., {count}), not {brief(repr(k))}.")
        return points

    def poles(self, A: Any, other: Any = None, *, k: Any = None) -> tuple[Array, Array]:
        """Ascending λ_ν and weights w_ν of <<A_k; B_k†>> = Σ_ν w_ν / (z - λ_ν), with A_k = Σ_i exp(-i k·i) A_i.

        For k of the shape (..., dimension), the energies have the shape (..., ν), and the weights have an axis for each
        free index but the site before those. Without k, they are the local poles on the solution's grid.
        """
        local, count = k is None, self._cell.dimension
        points = grid(self.kpoints, count, False)[POINTS] if local else self._check_k(k)
        parts = list(self._chunks(self._pair(A, other, local), points.reshape(-1, count), local))
        energies, weights = (np.concatenate(x, axis=-2) for x in zip(*parts, strict=True))
        shape = (energies.size,) if local else (*points.shape[:-1], energies.shape[-1])
        energies, weights = energies.reshape(shape), weights.reshape(*weights.shape[:-2], *shape)
        order = np.argsort(energies, kind="stable")
        weights = np.take_along_axis(weights, np.broadcast_to(order, weights.shape), -1)
        return np.take_along_axis(energies, order, -1), weights / (len(points) if local else 1)

    def _local(self, A: Any, z: Array, other: Any, accuracy: float) -> Any:
        """Near the real axis a sum over k needs more points than the averages did."""
        pair, count = self._pair(A, other, True), self._cell.dimension

        def on_grid(size: int, _: Any) -> tuple[Any, Any]:
            chunks = self._chunks(pair, grid(size, count, False)[POINTS], True)
            total = sum(sum_poles(e.ravel(), w.reshape(*w.shape[:-2], -1), z) for e, w in chunks) / size**count
            return total, total / np.maximum(1, abs(total).max(initial=0)).round()

        if self.grid_error is None:
            return on_grid(self.kpoints, None)[0]
        bands = self.poles(A, other, k=grid(self.kpoints, count, False)[POINTS])[0]
        real = z.real[z.imag == 0, None]
        if ((bands.min(axis=0) <= real) & (real <= bands.max(axis=0))).any():
            raise InputError("A real frequency lies in a band, where a sum over k has no limit. Add an imaginary part.")
        rows = max(self._point.problem.record.block_sizes(self.sizes))
        # The work for each point is its diagonalisation, and a sum over its poles at each frequency.
        total, error = refine(
            ladder(count, math.ceil(math.sqrt(rows * (rows + z.size / 50))), self.kpoints), on_grid, accuracy
        )
        if error > accuracy:
            warn(f"The sum over k is good to only about {error:.0e} so near the real axis. Move further from it.")
        return total

    def green(self, A: Any, z: Any, other: Any = None, *, k: Any = None) -> Any:
        """<<A_k; B_k†>> at complex frequencies z, or without k the local <<A_i; B_i†>>, which is good to 1e-6.

        The result has an axis for each free index but the site, then the axes of k but its last, then those of z.
        """
        z = check_frequencies(z)
        if k is None:
            return self._local(A, z, other, _ACCURACY)
        energies, weights = self.poles(A, other, k=k)
        needed = 64 * math.prod(weights.shape[:-1]) * z.size
        check_memory(needed, self._point.max_memory, "This Green's function", "Ask for fewer k or z at once")
        total = np.zeros((*weights.shape[:-1], z.size), complex)
        for energy, weight in zip(np.moveaxis(energies, -1, 0), np.moveaxis(weights, -1, 0), strict=True):
            if not (gap := z.ravel() - energy[..., None]).all():
                raise InputError("A frequency lies exactly on a pole. Add a small imaginary part, or use poles().")
            total += weight[..., None] / gap
        return total.reshape(weights.shape[:-1] + z.shape)[()]

    @property
    def usual_broadening(self) -> float:
        """1% of the spread of the poles."""
        return float(max(self.T, *(np.ptp(spectrum.energies) for spectrum in self._point.state.spectra.values()))) / 100

    def spectral(self, A: Any, omega: Any, *, k: Any = None, broadening: float | None = None) -> Any:
        """-Im <<A; A†>>(ω + i η) / π at k, or without k locally. The axes are those of `green`.

        The poles are sharp, so each is drawn with the half-width η = `broadening`: by default 1% of their spread.
        """
        if np.iscomplexobj(omega):
            raise InputError("spectral takes real frequencies. Use green for complex ones.")
        broadening = self.usual_broadening if broadening is None else broadening
        z = check_frequencies(omega) + 1j * check_number("broadening", broadening)
        return -(self._local(A, z, None, _PLOTTED) if k is None else self.green(A, z, k=k)).imag / np.pi

    def susceptibility(
        self, A: Any, z: Any, other: Any = None, basis: Iterable[Any] | None = None, *, k: Any = None
    ) -> Any:
        """χ(k, z) = -<<A_k; B_k†>> per site at the wave vector k, as `Solution.susceptibility` defines it.

        The axes are those of `green`. The default basis holds the products of two single operators at any distance,
        which a basis of your own writes with two site indices. Its other operators have one.
        """
        A, B = (self._one_site(check_even(X, "The operator")) for X in (A, A if other is None else other))
        if k is None:
            raise InputError(
                "On a lattice a susceptibility belongs to a wave vector. Give k, which is 0 for a uniform field."
            )
        wave = Susceptibility(self._point, self._cell, self._poles, A, B, basis)
        return wave.table(self._check_k(k), check_frequencies(z), self.kpoints, refined=self.grid_error is not None)

    def suggest(self) -> Suggestions:
        folded, weights = super().suggest(), dict[Expression, float]()
        for operator, weight in zip(map(self._cell.unfold, folded), folded.weights, strict=True):
            weights[operator] = weights.get(operator, 0) + weight
        return Suggestions(weights, weights.values())

    def truncation_error(self, smaller_basis: Iterable[Any]) -> NoReturn:
        raise InputError("truncation_error needs a finite system. On an infinite lattice, use suggest().")
