"""An integral along a path of solutions, which adapts to a kink and refuses a jump."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..arrays import Real

_FEWEST, _MOST = 8, 16  # intervals of a panel's rule, before the panel is halved
_LIMIT = 150  # solves
_STEEP = 3  # times its neighbours' slopes, for an interval to be searched for a jump
_HALVINGS = 7  # of that interval. Even a cube root then loses most of its step, while a jump keeps it


class Jump(Exception):
    """The integrand is not continuous at `x`."""

    def __init__(self, x: float) -> None:
        self.x = x


@functools.cache
def _rule(intervals: int) -> tuple[Real, Real]:
    """Clenshaw and Curtis's nodes from 0 to 1, and their weights. Every second node is one of the rule before."""
    angles, orders = np.pi * np.arange(intervals + 1) / intervals, np.arange(intervals + 1)
    moments = [0 if n % 2 else 1 / (1 - n * n) for n in orders]
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(orders, angles)), moments).astype(float)


def _check_continuity(f: Callable[[float], float], nodes: list[float], least: float) -> None:
    """Follow each step above `least` that is much steeper than those beside it."""
    steps = abs(np.diff([f(x) for x in nodes]))
    slopes = np.pad(steps / np.diff(nodes), 1)
    for n in np.flatnonzero((slopes[1:-1] > _STEEP * np.maximum(slopes[:-2], slopes[2:])) & (steps > least)):
        low, high = nodes[n : n + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = max((low, middle), (middle, high), key=lambda ends: abs(f(ends[1]) - f(ends[0])))
            if abs(f(high) - f(low)) < max(least, steps[n] / 3):
                break
        else:
            raise Jump(high)


def integrate(f: Callable[[float], float], weight: Callable[[Real], Real], tolerance: float) -> tuple[float, float]:
    """∫ f(x) weight(x) dx from 0 to 1, and its error. f is called once for each x, first at the lower ones."""
    known = functools.cache(f)
    nodes: set[float] = set()

    def on(low: float, high: float, intervals: int) -> float:
        x, w = _rule(intervals)
        x = np.round(low + (high - low) * x, 14)
        nodes.update(x)
        return float((high - low) * (w * weight(x)) @ list(map(known, x)))

    def error(panel: tuple[float, float, int]) -> float:
        return abs(on(*panel) - on(*panel[:2], panel[2] // 2))

    panels = [(0.0, 1.0, _FEWEST)]
    while True:
        errors = list(map(error, panels))
        _check_continuity(known, sorted(nodes), tolerance / abs(weight(_rule(_FEWEST)[0])).max())
        if sum(errors) <= tolerance or len(nodes) > _LIMIT:
            return sum(itertools.starmap(on, panels)), sum(errors)
        low, high, intervals = panels.pop(int(np.argmax(errors)))
        halves = [(low, (low + high) / 2, _FEWEST), ((low + high) / 2, high, _FEWEST)]
        panels += [(low, high, 2 * intervals)] if intervals < _MOST else halves
