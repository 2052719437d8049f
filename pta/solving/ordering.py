"""The strengths at which the ordering field is applied, on its way to zero."""

from __future__ import annotations

import numpy as np

from opalg import InputError
from opalg.numeric import Sizes, Values

from ..derivation.record import Record

# In units of T. The first turns the state along the field, and the second is too weak to hold an order of its own.
_SPLITTINGS = (0.5, 0.02)


def fading_fields(record: Record, values: Values, sizes: Sizes, T: float) -> list[float]:
    """The field is measured by what it adds to M, so the scale at which `order` was typed does not matter."""
    if record.field is None:
        return [0.0]
    without, unit = (record.module.matrix_M(values | {record.field: np.float64(h)}, sizes) for h in (0, 1))
    if not (size := max(abs(a - b).max() for a, b in zip(without, unit, strict=True))):
        raise InputError(
            "order does nothing to this basis at these values. Give its tensors nonzero values, and for pairing add "
            "the adjoints of the single operators to the basis."
        )
    return [*(splitting * T / size for splitting in _SPLITTINGS), 0.0]
