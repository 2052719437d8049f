"""Whether a solution has the order that was asked for."""

from __future__ import annotations

from .bilinears import in_numbers
from .fixed_point import FixedPoint

_NONE = 1e-6  # of the order's largest possible size: the default accuracy of an average
_SCATTER = 1000  # residuals that a dying order can leave, just above its transition


def is_ordered(point: FixedPoint) -> bool:
    request = point.derivation.request
    if not request.order:
        return False
    largest = sum(map(abs, in_numbers(request.order, point.problem.values, point.problem.sizes).values()))
    largest /= request.cell.size if request.cell else 1
    return bool(abs(point.mean(request.order)) > largest * min(_NONE + _SCATTER * point.state.residual, 0.01))
