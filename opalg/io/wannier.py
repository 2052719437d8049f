"""The hopping Hamiltonian of a material, from the files of Wannier90."""

from __future__ import annotations

import collections
import dataclasses
import decimal
import functools
import math
import numbers
import operator
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from ..core import Term, Word, collector_paused
from ..core.coefficients import from_ratios
from ..core.labels import DOWN, SUMMED, UP, Index, Label, Offset, Spin, dimension, moved, negative, to_label
from ..declarations import Symbol
from ..errors import InputError
from ..expression import Expression
from .text import MAX_BYTES
from .wannier_files import Matrices, Place, read_matrices, read_shifts

Path = str | os.PathLike[str]
Paths = Path | Sequence[Path]
Spinors = bool | Literal["up_first"]
Vectors = Sequence[Sequence[int]]

_ROUND_OFF = 1e-12  # of the largest entry: what a Fourier transform in double precision leaves of a zero
_NOISE = 1e-6  # the last digit of an _hr.dat. No larger imaginary part counts as round-off
_FEWEST_DECIMALS, _FEWEST_DIGITS = 3, 4  # shorter numbers, such as 0.5, were typed and not rounded
_MARGIN = 1 + 1e-9  # lets a difference of exactly one last digit pass, although that digit is a float
_ZERO = Fraction(0)


class Hopping(NamedTuple):
    real: Fraction
    imaginary: Fraction

    def __abs__(self) -> float:
        return math.hypot(self.real, self.imaginary)


Hoppings = dict[Place, Hopping]


class Bands(NamedTuple):
    """Each of the `parts` has hoppings, and the labels (m, s) of its functions. `remarks` say what was dropped."""

    orbitals: int
    parts: list[tuple[Hoppings, list[tuple[int, Spin]]]]
    remarks: list[str]


class _File(NamedTuple):
    """Any number below `round_off` is zero, and so are the imaginary parts if none is above `noise`."""

    size: int
    hoppings: Hoppings
    round_off: float
    noise: float


@dataclasses.dataclass
class _Share:
    """The entries that make one hopping: their `parts`, the most that rounding has changed each part, and a line."""

    parts: list[Fraction] = dataclasses.field(default_factory=lambda: [_ZERO, _ZERO])
    slack: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    line: int = 0


def shifts_beside(path: Path) -> str | None:
    """The `_wsvec.dat` of the same run, if there is one."""
    name, count = re.subn(r"_(?:hr|tb)(\.dat)?$", r"_wsvec\1", os.path.expanduser(path))
    return name if count and os.path.lexists(name) else None


def _last_digit(matrices: Matrices) -> tuple[Callable[[decimal.Decimal], float], decimal.Decimal]:
    """The unit of a number's last digit, whether the file fixes its decimals or its digits, and the largest number."""
    values = [x for entry in matrices.entries.values() for x in entry[:2]]
    decimals, digits, largest = _FEWEST_DECIMALS, _FEWEST_DIGITS, max(x.copy_abs() for x in values)
    for _, own, exponent in map(decimal.Decimal.as_tuple, values):
        decimals, digits = max(decimals, -int(exponent)), max(digits, len(own))
    least = max(10.0**-decimals, _ROUND_OFF * float(largest))
    return lambda x: max(least, 10.0 ** (x.adjusted() + 1 - digits)) if x else least, largest


def _read(path: str, max_bytes: float) -> _File:
    """The hoppings: divided by their degeneracies, shifted, and made Hermitian."""
    matrices, beside = read_matrices(path, max_bytes), shifts_beside(path)
    for R in matrices.degeneracies:
        if negative(R) not in matrices.degeneracies:
            raise InputError(
                f"{path}, line {matrices.entries[R, 1, 1].line}: R = {R} has no -R, so H is not Hermitian. Add the "
                f"matrix of {negative(R)}, which is the adjoint of this one."
            )
    shifts = read_shifts(beside, max_bytes, matrices) if beside else {}
    unit, largest = _last_digit(matrices)
    shares: dict[Place, _Share] = collections.defaultdict(_Share)
    for (R, m, n), entry in matrices.entries.items():
        own = shifts.get((R, m, n), [(0, 0, 0)])
        divisor = matrices.degeneracies[R] * len(own)
        for shift in own:
            share = shares[tuple(map(operator.add, R, shift)), m, n]
            share.line = entry.line
            for part, value in enumerate(entry[:2]):
                share.slack[part] += unit(value) / divisor / 2
                if value:
                    share.parts[part] += Fraction(value) / divisor
    found = _hermitian(path, shares, f"the degeneracies and {beside}" if shifts else "and the degeneracies")
    return _File(matrices.size, found, _ROUND_OFF * float(largest), min(unit(largest), _NOISE) * _MARGIN)


def _hermitian(path: str, shares: dict[Place, _Share], suspects: str) -> Hoppings:
    """The mean of each hopping and the conjugate of its mirror image, which may differ only by their rounding."""
    found: Hoppings = {}
    for (R, m, n), share in shares.items():
        if (R, m, n) in found:
            continue
        mirror = shares.get((negative(R), n, m)) or _Share(slack=share.slack, line=share.line)
        (real, imaginary), conjugate = share.parts, (mirror.parts[0], -mirror.parts[1])
        defects = float(real - conjugate[0]), float(imaginary - conjugate[1])
        if any(abs(x) > (a + b) * _MARGIN for x, a, b in zip(defects, share.slack, mirror.slack, strict=True)):
            lines = f"line {share.line}" if share.line == mirror.line else f"lines {share.line} and {mirror.line}"
            raise InputError(
                f"{path}, {lines}: H is not Hermitian. The hopping of R, m, n = {(R, m, n)} differs by "
                f"{math.hypot(*defects):.3g} from the conjugate of that of -R, n, m, which the file's digits do not "
                f"explain. Check the {lines}, {suspects}."
            )
        if any(defects):
            real, imaginary = (real + conjugate[0]) / 2, (imaginary + conjugate[1]) / 2
        found[R, m, n], found[negative(R), n, m] = Hopping(real, imaginary), Hopping(real, -imaginary)
    return found


def _dot(a: Iterable[int], b: Iterable[int]) -> int:
    return sum(map(operator.mul, a, b))


def _coordinates(R: Offset, layer: Sequence[Offset]) -> Offset | None:
    """The whole numbers that make R of one or two vectors, if there are any."""
    a, b = layer[0], layer[-1]
    aa, ab, bb, x, y = _dot(a, a), _dot(a, b), _dot(b, b), _dot(R, a), _dot(R, b)
    area = aa * bb - ab * ab
    found = (x // aa,) if len(layer) == 1 else ((x * bb - y * ab) // area, (y * aa - x * ab) // area)
    return found if tuple(_dot(found, column) for column in zip(*layer, strict=True)) == R else None


def _check_layer(layer: Vectors) -> list[Offset]:
    try:
        vectors = [tuple(map(operator.index, vector)) for vector in layer]
    except TypeError:
        vectors = []
    if len(vectors) in (1, 2) and all(len(vector) == 3 for vector in vectors):
        a, b = vectors[0], vectors[-1]
        minors = a if len(vectors) == 1 else [a[n - 1] * b[n] - a[n] * b[n - 1] for n in range(3)]
        if math.gcd(*minors) == 1:
            return vectors
    raise InputError(
        "layer lists the two lattice vectors that span a plane, or the one of a chain, each as three whole numbers, "
        f"as in [(1, 0, 1), (0, 1, 1)]. They must be independent and skip no cell, unlike {layer!r}."
    )


def _thinned(file: _File, layer: list[Offset], cutoff: float) -> tuple[Hoppings, str]:
    """The hoppings that stay, with R in the layer's vectors, and a sentence on the others if they matter."""
    # Complex coefficients need sympy and complex arithmetic, which noise should not cost.
    highest = max(abs(float(x.imaginary)) for x in file.hoppings.values())
    real = highest <= file.noise or highest < cutoff
    steps = functools.cache(lambda R: _coordinates(R, layer) if layer else R)
    kept, small, outside, rows = {}, 0, [], [0.0] * (file.size + 1)
    for (R, m, n), hopping in file.hoppings.items():
        own = Hopping(hopping.real, _ZERO) if real else hopping
        if (size := abs(own)) <= file.round_off:
            rows[m] += abs(hopping)
        elif (step := steps(R)) is None:
            outside.append((size, R))
            rows[m] += abs(hopping)
        elif size < cutoff and (m != n or any(R)):
            small += 1
            rows[m] += abs(hopping)
        else:
            kept[step, m, n] = own
            rows[m] += abs(float(hopping.imaginary)) * real
    causes = [f"{small} hoppings below the cutoff"] * bool(small)
    if outside:
        size, R = max(outside)
        causes.append(f"{len(outside)} hoppings that leave the layer, the largest being {size:.3g} at R = {R}")
    if real and highest > file.round_off and max(rows) > file.noise:
        causes.append(f"the imaginary parts, of at most {highest:.3g}")
    # No eigenvalue of a Hermitian matrix exceeds its largest sum of |entries| in a row.
    bound = float(decimal.Context(3, decimal.ROUND_UP).create_decimal(f"{max(rows):.12g}"))
    return kept, f"dropped {', and '.join(causes)}. No band moves by more than {bound:g}." if causes else ""


def listed(paths: Paths) -> list[str]:
    found = [paths] if isinstance(paths, str | os.PathLike) else list(paths) if isinstance(paths, Sequence) else []
    if len(found) not in (1, 2) or not all(isinstance(path, str | os.PathLike) for path in found):
        raise InputError(f"Expected the path of a file, or a pair of paths for spin up and down, not {paths!r}.")
    return [os.fspath(path) for path in found]


@collector_paused()
def read_bands(path: Paths, spinors: Spinors, cutoff: float, layer: Vectors | None, max_bytes: float) -> Bands:
    paths, vectors = listed(path), [] if layer is None else _check_layer(layer)
    if spinors not in (False, True, "up_first") or (spinors and len(paths) > 1):
        raise InputError(f"spinors is False, True or 'up_first', and False with a file for each spin, not {spinors!r}.")
    if isinstance(cutoff, bool) or not (isinstance(cutoff, numbers.Real) and 0 <= float(cutoff) < math.inf):
        raise InputError(f"cutoff must be a finite number that is at least 0, such as 1e-4, not {cutoff!r}.")
    files = [_read(name, max_bytes) for name in paths]
    if (size := files[0].size) != files[-1].size:
        raise InputError(f"{paths[0]} has {size} functions, but {paths[1]} has {files[1].size}. Give files of one run.")
    kept, notes = zip(*(_thinned(file, vectors, float(cutoff)) for file in files), strict=True)
    remarks = [f"{name}: {note}" for name, note in zip(paths, notes, strict=True) if note]
    if not spinors:
        parts = [(hoppings, [(m, s) for m in range(size)]) for hoppings, s in ((kept[0], UP), (kept[-1], DOWN))]
        return Bands(size, parts, remarks)
    if size % 2:
        raise InputError(f"{paths[0]} has {size} functions, but spinors come in pairs. Leave out spinors.")
    labels = [(m, s) for m in range(size // 2) for s in Spin]
    if spinors == "up_first":
        labels = labels[::2] + labels[1::2]
    return Bands(size // 2, [(kept[0], labels)], remarks)


@collector_paused()
def hamiltonian(bands: Bands, c: Expression, i: Index) -> Expression:
    """The sum of the hoppings, whose R may have further components than `i` if those are zero."""
    (mode,), site, count = c.modes(), Label(SUMMED, i.over, 0), dimension(i.over)

    def terms(hoppings: Hoppings, functions: Iterable[tuple[int, Spin]]) -> Iterable[tuple[Term, object]]:
        labels = [tuple(map(to_label, pair)) for pair in functions]
        for (R, m, n), (real, imaginary) in hoppings.items():
            word = Word((mode.at((site, *labels[m - 1])),), (mode.at((moved(site, R[:count]), *labels[n - 1])),))
            yield Term(word, sums=(i.over,)), from_ratios(real.as_integer_ratio(), imaginary.as_integer_ratio())

    return Expression.collect((term for part in bands.parts for term in terms(*part)), (i,))


def from_wannier90(
    path: Paths,
    c: Expression,
    i: Index,
    *,
    spinors: Spinors = False,
    cutoff: float = 0.0,
    layer: Vectors | None = None,
    max_bytes: float = MAX_BYTES,
) -> Expression:
    """H = Σ_i Σ_R Σ_mns t_mn(R) c†[i, m, s] c[i + R, n, s] from an `_hr.dat` or a `_tb.dat` of Wannier90, in its unit.

    t_mn(R) is the file's <m, 0|H|n, R> over the degeneracy of R, and is shifted as a `_wsvec.dat` beside the file says.
    The orbitals count from 0. H is made Hermitian within the file's digits, and refused beyond them. A warning says
    what was dropped, and how far that can move the bands.

    :param path: A file for both spins, or a pair of files for spin up and spin down.
    :param c: The fermions, without labels.
    :param i: The index of the cells, from `sites`. In two dimensions it takes one layer, and in one a chain.
    :param spinors: True if the functions are spinors in Wannier90's order 0↑ 0↓ 1↑ 1↓ ..., and "up_first" for the
        order 0↑ 1↑ ... 0↓ 1↓ ...
    :param cutoff: Drops the hoppings that are smaller than this, and the imaginary parts if they all are.
    :param layer: The lattice vectors, such as [(1, 0, 1), (0, 1, 1)], that become the steps of an `i` in two dimensions
        or one. By default they are the file's first. Hoppings that leave the layer are dropped.
    :param max_bytes: The limit on the size of each file.

    >>> import pathlib, tempfile
    >>> from opalg import fermions, sites
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "chain_hr.dat")
    ...     _ = path.write_text("a chain\\n1\\n2\\n2 2\\n-1 0 0 1 1 -0.5 0.0\\n1 0 0 1 1 -0.5 0.0\\n")
    ...     c, i = fermions("c"), sites("i")
    ...     print(from_wannier90(path, c, i).coefficient(c[i, 0, UP].dag() * c[i + 1, 0, UP]))
    -1/4
    """
    if not (isinstance(c, Symbol) and [mode.species.odd for mode in c.modes()] == [True]):
        raise InputError(f'c must be fermions without labels, as from fermions("c"), not {c!r}.')
    if not (isinstance(i, Index) and (count := dimension(i.over))):
        raise InputError(f'i must be the index of a lattice, as from sites("i", dimension=3), not {i!r}.')
    if layer is not None and len(_check_layer(layer)) != count:
        raise InputError(f"layer has {len(layer)} vectors, but {i} has the dimension {count}. Make them agree.")
    if layer is None and count < 3:
        layer = [(1, 0, 0), (0, 1, 0)][:count]
    bands = read_bands(path, spinors, cutoff, layer, max_bytes)
    for remark in bands.remarks:
        warnings.warn(remark, stacklevel=2)
    return hamiltonian(bands, c, i)
