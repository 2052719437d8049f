"""Integrals over the energies at which leads are partly filled."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Real
from ..errors import warn
from ..gauss import gauss_legendre
from ..solving.distribution import Distribution

_STEPS = np.array([1, 3, 6, 10, 16, 24, 36])  # of the first panels from each potential, in its T. exp(-36) is round-off
_ORDER, _HALVINGS, _MOST_PANELS = 10, 50, 4096
# A panel's error, relative to the whole. It is so small that the far tail of a narrow resonance gives that away.
_ACCURACY = 1e-10
_ROUND_OFF, _DOUBTFUL = 1e-16, 1e-7  # absolute errors, for a function of order 1 on a window of the width 1


def over_window(function: Callable[[Real], Real], distribution: Distribution, edges: Iterable[float]) -> Real:
    """∫ function(ω) dω / `distribution.window`, for values of the shape (len(ω), ...) that may jump at the `edges`.

    The result is flat. Panels are halved where that changes them. Unlike in scipy, one call takes all new points.
    """
    leads = zip(distribution.potentials, distribution.temperatures, strict=True)
    cuts = np.concatenate([potential + T * np.r_[-_STEPS, _STEPS] for potential, T in leads])
    cuts = np.unique(np.r_[cuts, np.clip(list(edges), cuts.min(), cuts.max())])
    nodes, weights = gauss_legendre(np.array([0.0, 1.0]), _ORDER)

    def integrals(starts: Real, widths: Real) -> Real:
        values = function((starts[:, None] + widths[:, None] * nodes).ravel()).reshape(len(starts), _ORDER, -1)
        return widths[:, None] / distribution.window * (weights @ values)

    starts, widths = cuts[:-1], np.diff(cuts)
    whole = integrals(starts, widths)
    total, size = 0 * whole[0], 0.0
    for _ in range(_HALVINGS):
        starts, widths = np.column_stack([starts, starts + widths / 2]).ravel(), np.repeat(widths / 2, 2)
        halves = integrals(starts, widths)
        errors = abs(halves[::2] + halves[1::2] - whole).max(axis=1)
        rough = np.repeat(errors > _ACCURACY * (size + abs(halves).sum()) + _ROUND_OFF, 2)
        total, size = total + halves[~rough].sum(axis=0), size + abs(halves[~rough]).sum()
        starts, widths, whole = starts[rough], widths[rough], halves[rough]
        if not 0 < len(starts) <= _MOST_PANELS:
            break
    if len(starts) and errors.sum() > _DOUBTFUL:
        warn(f"The integral of the transmission is good to about {errors.sum():.0e}: it has too many narrow peaks.")
    return total + whole.sum(axis=0)
