"""The strengths at which the ordering field is applied, on its way to zero."""

from __future__ import annotations

import numpy as np

from opalg import InputError
from opalg.numeric import Sizes, Values

from ..derivation.record import Record

# In units of T. The first turns the state along the field, and the second is too weak to hold an order of its own.
_SPLITTINGS = (0.5, 0.02)


def fading_fields(record: Record, values: Values, sizes: Sizes, T: float) -> list[float]:
    unit = unit_field(record, values, sizes) if record.field else 0
    return [*(splitting * T * unit for splitting in _SPLITTINGS if unit), 0.0]


def unit_field(record: Record, values: Values, sizes: Sizes) -> float:
    """The field that adds at most 1 to an entry of M. So the scale at which `order` was typed does not matter."""
    without, unit = (record.module.matrix_M(values | {str(record.field): np.float64(h)}, sizes) for h in (0, 1))
    if not (size := max(abs(a - b).max() for a, b in zip(without, unit, strict=True))):
        raise InputError(
            "order does nothing to this basis at these values. Give its tensors nonzero values, and for pairing add "
            "the adjoints of the single operators to the basis."
        )
    return 1 / size
