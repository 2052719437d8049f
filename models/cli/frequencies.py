"""The table and the plot of `pta spectrum`."""

from __future__ import annotations

import itertools
import math
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from opalg import Expression, InputError, commutator
from opalg.errors import suggestion
from pta import Result
from pta.arrays import Complex, Real
from pta.checks import holds_odd
from pta.errors import warn
from pta.results.peaks import BoundStates
from pta.runs.scan import check_count

from ..figures.output import literal, new_figure, save_figure
from .problem import column_name, refuse
from .values import numbers

_LOST_WEIGHT = 0.1  # more than the tails beyond the default frequencies and their coarse steps can explain


def given(args: Namespace) -> Real | None:
    """The real frequencies, or the Matsubara frequencies without their factor i. None leaves them to `usual`."""
    if args.axis == "matsubara":
        refuse(vars(args), ["omega", "broadening"], "is for the real axis. Leave it out, or leave out --axis matsubara")
        count = args.frequencies or 100
        check_count(count, args.max_points, "--frequencies")
        return np.pi * args.T * (2 * np.arange(count) + 1)
    refuse(vars(args), ["frequencies"], "is for --axis matsubara. On the real axis give --omega START:STOP:COUNT")
    if args.broadening is not None and not 0 < args.broadening < math.inf:
        raise InputError(
            f"--broadening must be a positive number, not {args.broadening}. Leave it out for the default."
        )
    return None if args.omega is None else np.array(numbers(args.omega, "--omega", args.max_points))


def usual(args: Namespace, peaks: float, tails: float) -> Real:
    """Equal steps, but shrinking towards 0, where a Kondo peak can be as narrow as T."""
    reach = peaks + max(tails, 20 * (args.broadening or 0), args.T)
    side = np.concatenate([np.geomspace(min(args.T / 4, reach / 1e3), reach / 40, 50), np.linspace(0, reach, 401)[11:]])
    return np.concatenate([-side[::-1], [0.0], side])


def chosen(args: Namespace, known: dict[str, Expression]) -> dict[str, Expression]:
    names = list(dict.fromkeys(map(column_name, args.operator or known)))
    for name in set(names) - set(known):
        raise InputError(f"--operator {name} is not one of {', '.join(known)}.{suggestion(name, known)}")
    return {name: known[name] for name in names}


def bound_states(args: Namespace, result: Result, orbitals: dict[str, Expression]) -> dict[str, BoundStates]:
    """The δ peaks of each orbital. A broadening turns them into a part of the curve."""
    shown = orbitals if args.axis == "real" and args.broadening is None else {}
    return {name: result.bound_states(orbital) for name, orbital in shown.items()}


def listed(states: dict[str, BoundStates]) -> list[str]:
    pairs = ((name, *pair) for name, found in states.items() for pair in zip(*found, strict=True))
    return [f"bound state in A_{name} at omega = {x:.6g}, of weight {weight:.4g}" for name, x, weight in pairs]


def columns(args: Namespace, result: Result, orbitals: dict[str, Expression], omega: Real) -> dict[str, Real]:
    real = args.axis == "real"
    found = {"omega" if real else "omega_n": omega}
    for name, orbital in orbitals.items() if real else ():
        A = found[f"A_{name}"] = result.spectral(orbital, omega, broadening=args.broadening)
        weight = np.diff(omega) @ (A[1:] + A[:-1]) / 2
        weight += result.bound_states(orbital).weights.sum() if args.broadening is None else 0
        whole = float(result.average(commutator(orbital, orbital.dag()))) if not holds_odd(orbital) else 1.0
        if args.omega is None and abs(weight - whole) > _LOST_WEIGHT * max(abs(whole), 1):
            warn(
                f"On these frequencies the spectrum integrates to {weight:.3g}, not {whole:.3g}, so a peak is too "
                "sharp for them or lies outside. Give --broadening, or a finer --omega."
            )
    z = omega if real else 1j * omega

    def parts(symbol: str, function: Callable[..., Complex]) -> dict[str, Real]:
        values = {name: function(x, z, broadening=args.broadening) for name, x in orbitals.items()}
        sides = {"re": np.real, "im": np.imag}
        return {f"{side}_{symbol}_{name}": part(x) for name, x in values.items() for side, part in sides.items()}

    found |= parts("G", result.green)
    try:
        return found | parts("Sigma", result.self_energy)
    except InputError as error:  # not every model has one
        warn(f"The self-energy is left out. {error}", UserWarning)
        return found


def plot(path: str, title: str, data: dict[str, Real], states: dict[str, BoundStates]) -> None:
    """A(ω) and Im Σ on the real axis, or Im G and Im Σ on the Matsubara axis. A bound state is a stem of its weight."""
    if "omega" in data:
        x, x_label = data["omega"], r"$\omega$"
        panels = {"A": r"$A(\omega)$", "im_Sigma": r"Im $\Sigma(\omega)$"}
    else:
        x, x_label = data["omega_n"], r"$\omega_n$"
        panels = {"im_G": r"Im $G(i\omega_n)$", "im_Sigma": r"Im $\Sigma(i\omega_n)$"}
    names = [column.removeprefix("im_G_") for column in data if column.startswith("im_G_")]
    panels = {column: label for column, label in panels.items() if f"{column}_{names[0]}" in data}
    figure, axes = new_figure(len(panels), literal(title))
    order = np.argsort(x)
    marker = "" if "omega" in data and len(x) > 30 else "."
    for panel, (column, label) in zip(axes, panels.items(), strict=True):
        for name, line in zip(names, itertools.cycle(["-", "--"])):
            panel.plot(x[order], data[f"{column}_{name}"][order], marker + line, label=literal(name))
        panel.set(xlabel=x_label, ylabel=label)
    for curve, (name, (energies, weights)) in zip(list(axes[0].lines), states.items(), strict=False):
        if len(energies):
            axes[0].vlines(energies, 0, weights, color=curve.get_color(), linestyle=curve.get_linestyle())
            label = literal(f"{name}: weight of a bound state")
            axes[0].plot(energies, weights, "^", color=curve.get_color(), label=label)
    axes[0].legend()
    save_figure(figure, path)
