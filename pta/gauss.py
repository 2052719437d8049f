"""Gauss and Legendre's rule on panels."""

from __future__ import annotations

import functools

import numpy as np

from .arrays import Real

_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(cuts: Real, order: int = 16) -> tuple[Real, Real]:
    """Nodes and weights of dx, with `order` nodes on each panel between the ascending `cuts`."""
    x, w = _legendre(order)
    middle, half = (cuts[1:] + cuts[:-1])[:, None] / 2, np.diff(cuts)[:, None] / 2
    return (middle + half * x).ravel(), (half * w).ravel()
