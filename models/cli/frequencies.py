"""The table and the plot of `pta spectrum`."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from typing import Any, cast

import numpy as np

from opalg import DOWN, UP, InputError
from pta import AccuracyWarning
from pta.baths.densities import ContinuousBath
from pta.baths.quadrature import Real

from ..anderson import Anderson
from ..figures.output import new_figure
from ..result import Result
from .problem import refuse
from .reports import title
from .values import check_count, numbers

_SPINS = {"up": UP, "down": DOWN}


def chosen(args: Namespace, model: Anderson, T: float) -> Real:
    """The real frequencies, or the Matsubara frequencies without their factor i."""
    if args.axis == "matsubara":
        refuse(vars(args), ["omega", "broadening"], "is for the real axis. Leave it out, or leave out --axis matsubara")
        count = args.frequencies or 100
        check_count(count, args.max_points, "--frequencies")
        return np.pi * T * (2 * np.arange(count) + 1)
    refuse(vars(args), ["frequencies"], "is for --axis matsubara. On the real axis give --omega START:STOP:COUNT")
    if args.broadening is not None and not 0 < args.broadening < math.inf:
        raise InputError(
            f"--broadening must be a positive number, not {args.broadening}. Leave it out for the default."
        )
    if args.omega is not None:
        return np.array(numbers(args.omega, "--omega", args.max_points))

    bath = cast(ContinuousBath, model.bath)
    coupling = max(math.sqrt(bath.measure(spin, [])[1].sum()) for spin in _SPINS.values())
    peaks = [model.level(spin) - model.mu + U for spin in _SPINS.values() for U in (0, model.U)]
    reach = max(map(abs, peaks)) + max(4 * coupling, 20 * (args.broadening or 0), T)
    # Equal steps, but shrinking towards 0, where the Kondo peak can be as narrow as T.
    side = np.concatenate([np.geomspace(min(T / 4, reach / 1e3), reach / 40, 50), np.linspace(0, reach, 401)[11:]])
    return np.concatenate([-side[::-1], [0.0], side])


def columns(args: Namespace, result: Result, omega: Real) -> dict[str, Real]:
    real = args.axis == "real"
    found = {"omega" if real else "omega_n": omega}
    for name, spin in _SPINS.items() if real else ():
        A = found[f"A_{name}"] = result.spectral(omega, spin, broadening=args.broadening)
        if args.omega is None and abs((weight := np.diff(omega) @ (A[1:] + A[:-1]) / 2) - 1) > 0.1:
            warnings.warn(
                f"On these frequencies the spectrum integrates to {weight:.3g}, not 1, so a peak is too sharp for them "
                "or lies outside. Give --broadening, or a finer --omega.",
                AccuracyWarning,
                stacklevel=1,
            )
    for symbol, function in (("G", result.green), ("Sigma", result.self_energy)):
        for name, spin in _SPINS.items():
            values = function(omega if real else 1j * omega, spin, broadening=args.broadening)
            found |= {f"re_{symbol}_{name}": values.real, f"im_{symbol}_{name}": values.imag}
    return found


def plot(result: Result, data: dict[str, Real]) -> Any:
    """A(ω) and Im Σ on the real axis, or Im G and Im Σ on the Matsubara axis."""
    if "omega" in data:
        x, x_label = data["omega"], r"$\omega$"
        panels = {"A": r"$A(\omega)$", "im_Sigma": r"Im $\Sigma(\omega)$"}
    else:
        x, x_label = data["omega_n"], r"$\omega_n$"
        panels = {"im_G": r"Im $G(i\omega_n)$", "im_Sigma": r"Im $\Sigma(i\omega_n)$"}
    figure, axes = new_figure(2, title(result))
    order = np.argsort(x)
    marker = "" if "omega" in data and len(x) > 30 else "."
    for panel, (column, label) in zip(axes, panels.items(), strict=True):
        for name, line in zip(_SPINS, ("-", "--"), strict=True):
            panel.plot(x[order], data[f"{column}_{name}"][order], marker + line, label=f"spin {name}")
        panel.set(xlabel=x_label, ylabel=label)
    axes[0].legend()
    return figure
