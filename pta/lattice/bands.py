"""The spectrum A(k, ω) along a path through the Brillouin zone, and its picture."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from opalg import Expression, InputError
from opalg.errors import import_extra
from opalg.numeric import check_memory

from ..arrays import Array
from ..checks import brief, check_number
from ..derivation.orbitals import single_orbitals
from ..results.solution import Solution
from .solution import LatticeSolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Operators = Expression | Sequence[Expression] | None
_POINTS, _FREQUENCIES = 240, 400
_CHUNK = 2**16  # values of the spectrum that are computed at once
_DRAWN = 2000  # frequencies in a picture: more than it has rows of pixels
_USUAL_PATHS = (  # in units of π: through the corners of the chain's, the square's and the cube's zone
    [[0], [1]],
    [[0, 0], [1, 0], [1, 1], [0, 0]],
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1]],
)


class Bands(NamedTuple):
    """`spectrum` has the shape (points, frequencies). The `distance` on the path is `stops` at its `corners`."""

    k: Array
    omega: Array
    spectrum: Array
    distance: Array
    corners: Array
    stops: Array


def orbitals(solution: Solution) -> list[Expression]:
    """The annihilator of each mode that the basis holds on its own, with only its site left open."""
    if not (found := single_orbitals(solution.theory.arguments["basis"], solution.sizes)):
        raise InputError("The basis holds no single operator on its own, so there is no spectrum. Add one.")
    return found


def _on_lattice(result: object) -> LatticeSolution:
    if not isinstance(solution := getattr(result, "solution", result), LatticeSolution):
        raise InputError("Bands need a solution on an infinite lattice, whose H is typed with opalg.sites.")
    return solution


def _listed(solution: Solution, A: Operators) -> list[Expression]:
    return orbitals(solution) if A is None else list(A) if isinstance(A, Sequence) else [A]


def check_path(path: ArrayLike | None, dimension: int) -> Array:
    try:
        corners = np.pi * np.array(_USUAL_PATHS[dimension - 1]) if path is None else np.array(path, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    corners = corners[:, None] if dimension == corners.ndim == 1 else corners
    if corners.shape[1:] != (dimension,) or not (np.isfinite(corners).all() and np.diff(corners, axis=0).any()):
        raise InputError(f"A path lists two or more different k of {dimension} numbers each, not {brief(repr(path))}.")
    return corners


def bands(
    result: object,
    A: Operators,
    path: ArrayLike | None,
    omega: ArrayLike | None,
    broadening: float | None,
    points: int = _POINTS,
    max_memory: float = 8e9,
) -> Bands:
    solution = _on_lattice(result)
    corners = check_path(path, solution.theory.record.dimension)
    stops = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    points = check_number("points", points, whole=True)
    size = _FREQUENCIES if omega is None else np.size(omega)
    check_memory(8 * points * (size + 8), max_memory, "This spectrum", "Ask for fewer frequencies or points")
    distance = np.linspace(0, stops[-1], points)
    k = np.stack([np.interp(distance, stops, axis) for axis in corners.T], axis=-1)
    operators = _listed(solution, A)
    if omega is None:
        poles = [solution.sharp_poles(operator, operator, k) for operator in operators]
        seen = np.concatenate([e[abs(w).reshape(-1, *e.shape).max(axis=0) > 1e-3] for e, w in poles])
        margin = max(np.ptp(seen) / 8, solution.T)
        omega = np.linspace(seen.min() - margin, seen.max() + margin, _FREQUENCIES)
    omega = np.ravel(omega)
    spectrum, step = np.zeros((points, size)), max(1, _CHUNK // max(size, 1))
    for operator, first in itertools.product(operators, range(0, points, step)):
        part = spectrum[first : first + step]
        curves = solution.spectral(operator, omega, k=k[first : first + step], broadening=broadening)
        part += curves.reshape(-1, *part.shape).sum(axis=0)
    return Bands(k, omega, spectrum, distance, corners, stops)


def draw(found: Bands, axes: Axes | None = None) -> Figure:
    if axes is None:
        axes = import_extra("matplotlib.figure", "plot").Figure(figsize=(6, 4), layout="constrained").subplots()
    # Neighbouring frequencies are averaged, so that a narrow band keeps its weight.
    starts = np.arange(0, len(found.omega), math.ceil(len(found.omega) / _DRAWN))
    counts = np.diff(starts, append=len(found.omega))
    omega, spectrum = (np.add.reduceat(x, starts, axis=-1) / counts for x in (found.omega, found.spectrum))
    # The colours follow the square root of A, which keeps faint bands in sight.
    norm = import_extra("matplotlib.colors", "plot").PowerNorm(0.5, vmin=0)
    mesh = axes.pcolormesh(found.distance, omega, spectrum.T, cmap="magma", norm=norm, rasterized=True)
    names = [
        ", ".join("0" if not x else "π" if np.isclose(x, 1) else f"{x:.2g}π" for x in k) for k in found.corners / np.pi
    ]
    axes.set_xticks(found.stops, names if found.k.shape[1] == 1 else [f"({name})" for name in names])
    axes.set(xlabel="$k$", ylabel=r"$\omega$")
    axes.axhline(0, color="white", linewidth=0.5, linestyle=":")
    axes.figure.colorbar(mesh, ax=axes, label=r"$A(k, \omega)$")
    return cast("Figure", axes.figure)


def plot_bands(
    result: object,
    A: Operators = None,
    path: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    *,
    broadening: float | None = None,
    points: int = _POINTS,
    axes: Axes | None = None,
    max_memory: float = 8e9,
) -> Figure:
    """A matplotlib figure of A(k, ω) = -Im <<A_k; A_k†>>(ω + i η) / π along a path, for a solution or a model's result.

    `A` is an operator or a list, whose spectra are added: by default every single operator of the basis. `path` lists
    the corners, with the shape (corners, dimension), and is by default (0, 0), (π, 0), (π, π), (0, 0) or its like.
    `omega` by default covers the bands, and `axes` takes the picture if it is given. `broadening` is η, as for
    `spectral`: with a memory none is needed.
    `max_memory` limits the bytes of the spectrum, which has a number for each of the `points` and each frequency.

    >>> import pta
    >>> from models import lattices
    >>> figure = pta.plot_bands(lattices.square.solve("roth", T=0.5))
    >>> figure.axes[0].get_xticklabels()[2].get_text()
    '(π, π)'
    """
    return draw(bands(result, A, path, omega, broadening, points, max_memory), axes)


def plot_fermi_surface(
    result: object,
    A: Operators = None,
    *,
    broadening: float | None = None,
    k_z: float = 0.0,
    points: int = 80,
    axes: Axes | None = None,
) -> Figure:
    """A matplotlib figure of A(k, 0) over the zone, on `points` values of k_x and of k_y from -π to π.

    In three dimensions it is the cut at `k_z`, and in one a curve. The other arguments are those of `plot_bands`.

    >>> import pta
    >>> from models import lattices
    >>> figure = pta.plot_fermi_surface(lattices.square.solve("roth", {"mu": 0}, T=0.5), points=20)
    >>> figure.axes[0].get_xlabel()
    '$k_x$'
    """
    solution = _on_lattice(result)
    count, points = solution.theory.record.dimension, check_number("points", points, whole=True)
    if k_z and count < 3:
        raise InputError("k_z chooses a plane of a lattice in three dimensions. Leave it out.")
    line = np.pi * (2 * np.arange(points) + 1 - points) / points
    k = np.stack(np.meshgrid(*[line, line, np.array([k_z])][:count]), axis=-1).reshape(-1, count)
    curves = (solution.spectral(x, 0.0, k=k, broadening=broadening) for x in _listed(solution, A))
    weight = np.sum([curve.reshape(-1, len(k)).sum(axis=0) for curve in curves], axis=0)
    if axes is None:
        axes = import_extra("matplotlib.figure", "plot").Figure(figsize=(5, 4), layout="constrained").subplots()
    ticks, label = ([-np.pi, 0, np.pi], ["-π", "0", "π"]), "$A(k, 0)$"
    if count == 1:
        axes.plot(line, weight)
        axes.set(xlabel="$k$", ylabel=label)
    else:
        mesh = axes.pcolormesh(line, line, weight.reshape(points, points), cmap="magma", vmin=0, rasterized=True)
        axes.set(xlabel="$k_x$", ylabel="$k_y$", aspect="equal")
        axes.set_yticks(*ticks)
        axes.figure.colorbar(mesh, ax=axes, label=label)
    axes.set_xticks(*ticks)
    return cast("Figure", axes.figure)
