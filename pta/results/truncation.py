"""The relative truncation error of a basis, measured with the inner products of a solution."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from opalg import Expression, commutator
from opalg.core import relabel, to_label
from opalg.numeric import PREAMBLE, Module, Parameters

from ..arrays import Array
from ..checks import Operator, check_basis, check_problem
from ..derivation.basis import row_reduced
from ..derivation.families import Family, IndexNames
from ..derivation.metric import metric_source
from ..derivation.span import Span
from ..errors import warn
from .fixed_point import FixedPoint


def members(point: FixedPoint, typed: Expression) -> list[Expression]:
    """An operator with an index over spins stands for one family for each spin."""
    operator, ranges = point.operand(typed)
    free = [index for index in typed.free_indices if index.over in ranges]
    points = itertools.product(*(ranges[index.over] for index in free))
    return [relabel(operator, dict(zip(map(to_label, free), point, strict=True))) for point in points]


def truncation_error(point: FixedPoint, smaller_basis: Iterable[Operator]) -> dict[Expression, Array]:
    theory, sizes = point.derivation, point.problem.sizes
    operators = [x for typed in check_basis(smaller_basis) for x in members(point, typed)]
    H, operators, _ = check_problem(theory.request.H, operators)
    names, parameters = IndexNames([*operators, H]), Parameters([H, *operators])
    span = Span(row_reduced(operators, names), {*point.problem.values, *point.values})
    families = [family for f, family in enumerate(span.families) if f not in span.redundant]
    values = parameters.bind(point.values, sizes)[0]
    if span.metrics:
        values = Module(PREAMBLE + metric_source(span.metrics, names)).with_metrics(values, sizes)

    def table(columns: list[Family]) -> Array:
        """(A_l|column), with the families' indices flattened."""
        pairs = [(a, b, a.scratch("left"), b.scratch("right")) for a in families for b in columns]
        arrays = iter(point.evaluate([(theory.closure.inner(a.at(i), b.at(j)), i + j) for a, b, i, j in pairs], values))
        return np.block([[next(arrays).reshape(a.size(sizes), -1) for _ in columns] for a in families])

    I = table(families)
    scale = np.sqrt(np.where(I.diagonal().real > 0, I.diagonal().real, math.inf))[:, None]
    inverse = np.linalg.pinv(I / scale / scale.T, 1e-12, hermitian=True) / scale / scale.T
    errors = {}
    for operator in operators:
        if B := span.outside(commutator(operator, H)):
            P = table([Family(B, operator.free_indices)])
            norm = point.evaluate([(theory.closure.inner(B, B), operator.free_indices)], values)[0].real
            lost = norm - (P.conj() * (inverse @ P)).sum(axis=0).real.reshape(norm.shape)
            errors[operator] = _root_of_ratio(lost, norm, operator)
    return errors


def _root_of_ratio(lost: Array, norm: Array, operator: Expression) -> Array:
    with np.errstate(all="ignore"):
        ratio = np.where(norm == 0, 0.0, lost / norm)  # where B vanishes, nothing is truncated
    invalid = (norm < 0) | (ratio < -1e-9)
    if invalid.any():
        message = f"The solution's inner products give B({operator}) a negative squared norm, so e_T is NaN there."
        warn(message)
    return np.where(invalid, math.nan, np.sqrt(abs(ratio)))[()]
