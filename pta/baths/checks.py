"""Checks of the numbers and arrays that define a bath or its grid."""

from __future__ import annotations

import math
import numbers
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from opalg import InputError, Spin

from ..arrays import Real


def check_spin(spin: object) -> Spin:
    """`spin` if it is one. An integer is refused: 1 could mean σ = +1 or the second column."""
    if not isinstance(spin, Spin):
        raise InputError(f"spin must be UP or DOWN, from opalg, not {spin!r}.")
    return spin


def real_number(name: str, value: object, kind: Literal["real", "positive", "non-negative"] = "real") -> float:
    """`value` as a finite float of the given kind."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and {"real": True, "positive": number > 0, "non-negative": number >= 0}[kind]):
        raise InputError(f"{name} must be a finite, {kind} number, not {value!r}.")
    return number


def real_array(name: str, values: ArrayLike, if_complex: str = "Give real numbers.") -> Real:
    """A copy of `values` as finite floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            array = array.astype(complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give numbers, in rows of equal length.") from None
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0].tolist() if array.ndim else ""
        raise InputError(f"{name}{where} is NaN or infinite. Give finite numbers.")
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} must be real, but a value is complex. {if_complex}")
    return np.array(array.real, dtype=float)


def spin_columns(name: str, array: Real) -> Real:
    """An array of shape (n,) or (n, 2) as a read-only one of shape (n, 2)."""
    if array.ndim == 1:
        array = np.column_stack([array, array])
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{name} has shape {array.shape}. Give (n,) for both spins, or (n, 2) with UP first.")
    array.flags.writeable = False
    return array
