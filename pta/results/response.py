"""χ(z) = b† (L - z I)⁻¹ a in a basis of even operators, for a cluster or an impurity."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from opalg import Expression, Index, InputError
from opalg.numeric import Sizes, check_memory

from ..arrays import Array
from ..checks import brief, check_even, check_fermions
from ..derivation.even import brackets, pair_products
from ..derivation.families import Family
from ..errors import warn
from ..solving.linear import dagger, eigh
from .fixed_point import FixedPoint
from .truncation import members

NULL = 1e-9  # a direction of L and I that is this short, relative to the longest, holds no weight that counts


def even_basis(basis: object) -> list[Expression]:
    if isinstance(basis, Expression | str) or not isinstance(basis, Iterable) or not (basis := list(basis)):
        raise InputError(
            f"basis is a list of even operators, such as [d[UP].dag() * d[DOWN]], not {brief(repr(basis))}."
        )
    named = ((operator, f"Basis operator {n}") for n, operator in enumerate(basis))
    return [check_even(check_fermions(operator, what), what) for operator, what in named]


def warn_of_instability(A: Expression, lowest: float, along: object) -> None:
    warn(
        f"L has the negative eigenvalue {lowest:.2g} at {brief(along, 60)}, so this state is unstable, and the "
        f"susceptibility of {brief(A, 60)} is not that of a stable one. Solve with order= for the ordered state, or at "
        "a higher T: instabilities() names the order. If the basis is too small for these values, its averages may "
        "also fit no true state."
    )


def solve_at(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        raise InputError("A frequency lies exactly on a pole. Add a small imaginary part.") from None


def indices_first(table: Array, own: Sequence[Index]) -> Array:
    """Move the last axes, those of `own`, to the front, sorted by name. An index that repeats gives the diagonal."""
    axes = sorted(set(own))
    return np.einsum(table, [..., *map(axes.index, own)], [*range(len(axes)), ...])[()]


def _table(point: FixedPoint, rows: Sequence[Family], columns: Sequence[Family], moved: bool, sizes: Sizes) -> Array:
    """The brackets, with the families' indices flattened. `sizes` includes the ranges that only the columns have."""
    axes = [a.scratch("left") + b.scratch("right") for a in rows for b in columns]
    scalars = zip(brackets(point.derivation, rows, columns, moved), axes, strict=True)
    arrays = iter(point.evaluate(list(scalars), None, sizes))
    return np.block([[next(arrays).reshape(a.size(sizes), -1) for _ in columns] for a in rows])


def susceptibility(point: FixedPoint, A: Expression, B: Expression, z: Array, basis: object) -> Array:
    """The axes are the free indices of A and B, sorted by name, and then those of z."""
    sources = [point.operand(X) for X in (A, B)]
    if basis is None:
        operators = pair_products(point.derivation, (source.operator for source in sources))
    else:
        operators = [x for typed in even_basis(basis) for x in members(point, typed)]
    sizes = point.problem.sizes | sources[0].sizes | sources[1].sizes
    axes = sorted({*A.free_indices, *B.free_indices})
    if not (families := [Family.of(x) for x in operators if x]):
        return np.zeros([sizes[index.over] for index in axes] + list(z.shape), complex)[()]
    counts = [family.size(sizes) for family in families]
    what, fix = f"A basis of {sum(counts):,} even operators", "Give a smaller basis=, or use fewer levels or sites"
    check_memory(160 * sum(counts) ** 2, point.max_memory, what, fix)
    I, L = (_table(point, families, families, moved, sizes) for moved in (False, True))
    columns = [Family(source.operator, X.free_indices) for X, source in zip((A, B), sources, strict=True)]
    a, b = (_table(point, families, [column], False, sizes) for column in columns)
    w, v = eigh((L + dagger(L)) / 2)
    I, a, b = dagger(v) @ I @ v, dagger(v) @ a, dagger(v) @ b
    if w[0] < -max(1e-7 * abs(w).max(), 100 * point.state.residual):
        row = np.searchsorted(np.cumsum(counts), np.argmax(abs(v[:, 0])), side="right")
        warn_of_instability(A, w[0], families[row].operator)
    small = abs(w) <= NULL * max(abs(w).max(), 1e-300)
    # Where L vanishes but I does not, there is a pole at zero, such as a Goldstone mode. The rest is redundant.
    _, lengths, turn = np.linalg.svd(I[:, small], full_matrices=False)
    zero_modes = np.eye(len(w))[:, small] @ dagger(turn[lengths > NULL**0.5 * abs(I).max()])
    kept = np.hstack([np.eye(len(w))[:, ~small], zero_modes])
    if zero_modes.size or (w[~small] < 0).any():
        L, I, a, b = dagger(kept) @ (w[:, None] * kept), dagger(kept) @ I @ kept, dagger(kept) @ a, dagger(kept) @ b
        table = np.array([dagger(b) @ solve_at(L - x * I, a) for x in z.ravel()]).reshape(-1, b.shape[1], a.shape[1])
    else:
        root = np.sqrt(w[~small])[:, None]
        times, V = eigh(I[~small][:, ~small] / root / root.T)  # the inverses of the poles
        a, b = (dagger(V) @ (x[~small] / root) for x in (a, b))
        if not (gaps := 1 - z.reshape(-1, 1) * times).all():
            raise InputError("A frequency lies exactly on a pole. Add a small imaginary part.")
        table = np.einsum("zn,nb,na->zba", 1 / gaps, b.conj(), a, optimize=True)
    own = [*B.free_indices, *A.free_indices]
    return indices_first(table.reshape([*z.shape, *(sizes[index.over] for index in own)]), own)
