"""A theory's generated M, I and P, checked against Jordan-Wigner matrices that owe nothing to its algebra."""

from __future__ import annotations

import itertools
from typing import TypeAlias

import numpy as np
import scipy.sparse

from opalg import Expression
from opalg.core import relabel, to_label
from opalg.numeric import FockSpace, Sizes, Values, modes_of, range_labels, written_out

from ..arrays import Array
from ..derivation.families import Indices
from ..derivation.record import Record

Sparse: TypeAlias = scipy.sparse.sparray
_PROBES = 12  # enough that some state has each kind of mode partly filled


def _members(operator: Expression, axes: Indices, values: Values, sizes: Sizes) -> list[dict]:
    points = itertools.product(*(range_labels(index.over, sizes, ()) for index in axes))
    fixed = (relabel(operator, dict(zip(map(to_label, axes), point, strict=True))) for point in points)
    return [written_out(member, values, sizes, ()) for member in fixed]


def _probes(space: FockSpace, H: Expression, values: Values, sizes: Sizes, gaussian: bool) -> Array:
    """Generic states with the charges and the reality of H: random Fock states after some imaginary time."""
    from scipy.sparse.linalg import expm_multiply

    kept = H.where(lambda term: term.degree <= 2) if gaussian else H
    matrix, rng = space.matrix(written_out(kept, values, sizes, ())), np.random.default_rng(0)
    starts = rng.choice(space.dimension, min(_PROBES, space.dimension), replace=False)
    states = np.zeros((space.dimension, len(starts)), matrix.dtype)
    states[starts, range(len(starts))] = 1
    if scale := abs(matrix).max():
        states = expm_multiply(matrix * (-3 / scale), states)
    return states / np.linalg.norm(states, axis=0)


def audit(record: Record, H: Expression, values: Values, sizes: Sizes, factorised: bool, with_P: bool) -> float:
    """The largest error of an entry, relative to the largest entry of its matrix.

    Given the averages of any state, the module must return I = <{A†, A}> and I M + P = <{A†, [A, H]}> of that state,
    and [A, H] - A M must be orthogonal to the basis under the trace. If P is `factorised`, the state is Gaussian.
    """
    families = [_members(family.operator, family.indices, values, sizes) for family in record.families]
    words = written_out(H, values, sizes, ())
    space = FockSpace(modes_of([*words, *(word for members in families for member in members for word in member)]))
    hamiltonian, states = space.matrix(words), _probes(space, H, values, sizes, factorised)
    averages = {}
    for equation in record.equations:
        members = _members(Expression.of(equation.word), equation.indices, values, sizes)
        numbers = [(states.conj() * (space.matrix(member) @ states)).sum(axis=0) for member in members]
        averages[equation.name] = np.reshape(numbers, [*(sizes[index.over] for index in equation.indices), -1])

    def thermal(operators: list[Sparse], state: Array) -> Array:
        """Rows whose dot products are <{X†, Y}> = (X ψ)† (Y ψ) + (Y† ψ)† (X† ψ)."""
        return np.array([np.concatenate([X @ state, X.T @ state.conj()]) for X in operators])

    def flat(operators: list[Sparse]) -> Sparse:
        return scipy.sparse.vstack([X.reshape((1, -1)) for X in operators]).tocoo()

    def trace(left: list[Sparse], right: list[Sparse]) -> Array:
        both = flat(left + right)
        _, columns = np.unique(both.col, return_inverse=True)
        rows = scipy.sparse.csr_array((both.data, (both.row, columns)), shape=(both.shape[0], len(columns) + 1))
        return (rows[: len(left)].conj() @ rows[len(left) :].T).toarray() * 2 / space.dimension

    def error(found: Array, right: Array) -> float:
        return float(abs(found - right).max() / max(abs(right).max(), 1.0))

    module, values = record.module, record.with_metrics(values, sizes)
    As = [[space.matrix(member) for f in block for member in families[f]] for block in record.blocks]
    moved, Ms = [[X @ hamiltonian - hamiltonian @ X for X in A] for A in As], module.matrix_M(values, sizes)
    errors = [error(trace(A, A) @ M, trace(A, AH)) for A, AH, M in zip(As, moved, Ms, strict=True)]
    for n, state in enumerate(states.T):
        given = {name: array[..., n] for name, array in averages.items()}
        Is, Ps = module.matrix_I(values, sizes, given), module.matrix_P(values, sizes, given) if with_P else None
        for b, A in enumerate(As):
            rows = thermal(A, state).conj()
            errors.append(error(Is[b], rows @ rows.conj().T))
            errors += [error(Is[b] @ Ms[b] + Ps[b], rows @ thermal(moved[b], state).T)] if Ps else []
    return max(errors)
