"""A theory's generated M, I and P, checked against Jordan-Wigner matrices that owe nothing to its algebra."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from opalg import Expression
from opalg.expression import build, collect, relabel
from opalg.labels import to_label
from opalg.sparse import FockSpace, modes_of, range_labels, written_out
from opalg.terms import Term
from opalg.values import Sizes, Values

from ..derivation.families import Indices
from ..derivation.record import Record


def _members(operator: Expression, axes: Indices, values: Values, sizes: Sizes) -> list[dict]:
    points = itertools.product(*(range_labels(index.over, sizes, ()) for index in axes))
    fixed = (relabel(operator, dict(zip(map(to_label, axes), point, strict=True))) for point in points)
    return [written_out(member, values, sizes, ()) for member in fixed]


def _probe(space: FockSpace, H: Expression, values: Values, sizes: Sizes, gaussian: bool) -> Any:
    """A generic state with the charges and the reality of H: a random Fock state after some imaginary time."""
    from scipy.sparse.linalg import expm_multiply

    kept = build({term: c for term, c in H.term_map.items() if term.degree <= 2}) if gaussian else H
    matrix, count = space.matrix(written_out(kept, values, sizes, ())), len(space.positions)
    state = np.zeros(space.dimension, matrix.dtype)
    state[sum(1 << int(n) for n in np.random.default_rng(0).permutation(count)[: count // 2])] = 1
    if scale := abs(matrix).max():
        state = expm_multiply(matrix * (-3 / scale), state)
    return state / np.linalg.norm(state)


def audit(record: Record, H: Expression, values: Values, sizes: Sizes, factorised: bool, with_P: bool) -> float:
    """The largest error of an entry, relative to the largest entry of its matrix.

    Given the averages of any state, the module must return I = <{A†, A}> and I M + P = <{A†, [A, H]}> of that state,
    and [A, H] - A M must be orthogonal to the basis under the trace. If P is `factorised`, the state is Gaussian.
    """
    families = [_members(family.operator, family.indices, values, sizes) for family in record.families]
    words = written_out(H, values, sizes, ())
    space = FockSpace(modes_of([*words, *(word for members in families for member in members for word in member)]))
    hamiltonian, state = space.matrix(words), _probe(space, H, values, sizes, factorised)
    averages = {}
    for equation in record.equations:
        members = _members(collect([(Term(equation.word), 1)]), equation.indices, values, sizes)
        numbers = [np.vdot(state, space.matrix(member) @ state) for member in members]
        averages[equation.name] = np.reshape(numbers, [sizes[index.over] for index in equation.indices])

    def thermal(operators: list[Any]) -> Any:
        """Rows whose dot products are <{X†, Y}> = (X ψ)† (Y ψ) + (Y† ψ)† (X† ψ)."""
        return np.array([np.concatenate([X @ state, X.T @ state.conj()]) for X in operators])

    def flat(operators: list[Any]) -> Any:
        return scipy.sparse.vstack([X.reshape((1, -1)) for X in operators]).tocoo()

    def trace(left: list[Any], right: list[Any]) -> Any:
        both = flat(left + right)
        _, columns = np.unique(both.col, return_inverse=True)
        rows = scipy.sparse.csr_array((both.data, (both.row, columns)), shape=(both.shape[0], len(columns) + 1))
        return (rows[: len(left)].conj() @ rows[len(left) :].T).toarray() * 2 / space.dimension

    def error(found: Any, right: Any) -> float:
        return float(abs(found - right).max() / max(abs(right).max(), 1.0))

    module, errors = record.module, []
    values = record.with_metrics(values, sizes)
    Ms, Is = module.matrix_M(values, sizes), module.matrix_I(values, sizes, averages)
    Ps = module.matrix_P(values, sizes, averages) if with_P else None
    for b, block in enumerate(record.blocks):
        A = [space.matrix(member) for f in block for member in families[f]]
        moved, rows = [X @ hamiltonian - hamiltonian @ X for X in A], thermal(A).conj()
        errors += [error(Is[b], rows @ rows.conj().T), error(trace(A, A) @ Ms[b], trace(A, moved))]
        if Ps is not None:
            errors.append(error(Is[b] @ Ms[b] + Ps[b], rows @ thermal(moved).T))
    return max(errors)
