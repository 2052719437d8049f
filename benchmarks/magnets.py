"""Magnets: the error against diagonalisation, and the time of a curve M(T). `python benchmarks/magnets.py errors`."""

import itertools
import time
import warnings

import derivation
import lattice_solves
import numpy as np
import speed
from scipy.optimize import brentq
from scipy.special import softmax
from timing import ROOT, fresh, limit, main, release, report

import pta
from models import magnets

BEFORE = "37111ee"


def mean_field(D, h, T):
    """<Sᶻ> of a spin 1 with four neighbours."""
    m = np.array([-1, 0, 1])
    return brentq(lambda x: softmax(((4 * x + h) * m + D * m**2) / T) @ m - x, 1e-9, 1)


def errors():
    """The ferromagnet of spins 1 on a 3 × 3 torus."""
    layer = magnets.magnet("square", s=1)
    theory, Sz = None, layer.observables["Sz"]
    print("| D | h | T | exact | error of `\"decoupled\"` | error of mean-field theory |\n" + "| --- " * 6 + "|")
    for D, (h, T) in itertools.product((0, 0.5), [(0.5, 1), (0.5, 3), (2, 3)]):
        values = {"J": 1, "Delta": 1, "D": D, "h": h}
        theory = theory or layer.theory("steps")
        table = pta.compare(layer.H, {"x": theory}, values, T, observables={"Sz": Sz}, sizes={"sites": (3, 3)})
        exact, error = table.exact["Sz"].mean(), table.errors["x"]["Sz"].mean()
        print(f"| {D} | {h} | {T} | {exact:.4f} | {error:+.4f} | {mean_field(D, h, T) - exact:+.4f} |", flush=True)


def callen(temperatures, sizes, tolerance, search):
    """Spin ½. The sum over k is extrapolated in 1 / n, 1 / n³, ... from an eighth of grids at half steps."""
    shares = np.linalg.inv([[1, *(n ** -(2.0 * p + 1) for p in range(len(sizes) - 1))] for n in sizes])[0]
    energies, weights = [], []
    for n, share in zip(sizes, shares, strict=True):
        c = 2 - 2 * np.cos(2 * np.pi * (np.arange(n // 2) + 0.5) / n)
        energies.append((c[:, None, None] + c[:, None] + c).ravel())
        weights.append(np.full(len(c) ** 3, share / len(c) ** 3))
    energies, weights, found = np.concatenate(energies), np.concatenate(weights), [0.5]

    def miss(m, T):
        return 0.5 / (1 + 2 * weights @ (1 / np.expm1(m * energies / T))) - m

    for T in temperatures:
        m = brentq(miss, 1e-3, 0.5, (T,), xtol=tolerance) if search else found[-1]
        while not search and abs(change := miss(m, T)) > tolerance:
            m += change
        found.append(m)
    return np.array(found[1:])


def curve():
    """30 points of the cubic ferromagnet. Each peer gets the smallest grids that reach the accuracy."""
    temperatures, theory = np.linspace(0.03, 0.98, 30), magnets.cubic.theory("tyablikov")

    def ours():
        values, found = {"J": 1, "Delta": 1, "h": 0}, [None]
        for T in temperatures:
            found.append(theory.solve(values, T, start=found[-1], check=False))
        return np.array([x.order_parameter for x in found[1:]])

    def seconds(work, *arguments):
        start = time.process_time()
        work(*arguments)
        return time.process_time() - start

    right = callen(temperatures, (64, 96, 128, 160), 1e-12, True)
    error = abs(ours() - right).max()
    limit(f"M(T): the largest error, {error:.0e}, over 1e-6", error / 1e-6, 1)
    ladders = [(n, 3 * n // 2, 2 * n, 3 * n)[:count] for n in (8, 12, 16, 24, 32, 48) for count in (3, 4)]
    ladders.sort(key=lambda sizes: sum(n**3 for n in sizes))
    for accuracy in (error, 1e-6):
        sizes = next(x for x in ladders if abs(callen(temperatures, x, 1e-12, True) - right).max() < accuracy)
        peers = [(callen, temperatures, sizes, accuracy / 50, search) for search in (False, True)]
        times = np.min([[seconds(*work) for work in [(ours,), *peers]] for _ in range(3)], axis=0)
        report(f"M(T), with peers good to {accuracy:.0e}", times[0], "a plain loop", times[1], 0.1)
        report("", times[0], "Brent's method", times[2])


def fermions():
    """What spins and bosons cost the fermions, in CPU seconds, against the last commit without them."""
    rows = {
        "placroix on the continuum": (speed.ANDERSON, "model.solve('placroix', 0.1)"),
        "a ring of 112 operators": (speed.RING, "pta.derive(H, basis, 'full').solve({}, T=1.0)"),
        "deriving the square lattice": (derivation.hubbard("square"), derivation.FULL),
        "deriving three Kanamori orbitals": (derivation.KANAMORI, derivation.FULL),
        "the cubic lattice": (lattice_solves.CUBIC, "theory.solve(dict(t=1, U=4, mu=0.7), 0.5, kpoints=16)"),
    }
    with release(BEFORE) as folder:
        for what, row in rows.items():
            turns = [[fresh(*row, root, clock="process_time")[0] for root in (ROOT, folder)] for _ in range(7)]
            ours, theirs = np.min(turns, axis=0)
            report(what, ours, BEFORE, theirs, 1 / 1.1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(errors, curve, fermions)
