"""Solving each set of equal k-points once, against solving them all."""

import contextlib
import functools
import math
import pickle

import numpy as np
import pytest

import pta
from models.lattices import c, honeycomb, r, square
from opalg import DOWN, UP, Sum, indices, sites, tensors
from pta import driver
from pta.lattice import wedge
from pta.results.solution import point_of
from pta.solving import stability

t, s, U, V, W, mu = tensors("t s U V W mu", real=True)
SPINS, X, Y = (UP, DOWN), (1, 0), (0, 1)
VALUES = {"t": 1, "U": 3, "mu": 0.4}


@pytest.fixture(autouse=True)
def also_for_small_grids(monkeypatch):
    monkeypatch.setattr(wedge, "_WORTH", 0)
    monkeypatch.setattr(stability, "COSTLY", 0)


@contextlib.contextmanager
def plain():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wedge, "_WORTH", math.inf)
        patch.setattr(stability, "COSTLY", math.inf)
        patch.setattr(driver, "COSTLY", math.inf)
        yield


def solved(solution):
    return len(point_of(solution).problem.k)


def n(a):
    return a.dag() * a


def hop(a, b, amplitude=1):
    return amplitude * a.dag() * b + (amplitude * a.dag() * b).dag()


def hubbard(bonds, times, projection, site=r, **more):
    kinetic = sum(hop(c[site, x], c[site + step, x], -amplitude) for step, amplitude in bonds for x in SPINS)
    H = Sum(kinetic + U * n(c[site, UP]) * n(c[site, DOWN]) - mu * (n(c[site, UP]) + n(c[site, DOWN])), site)
    basis = [c[site, x] for x in SPINS]
    for _ in range(times):
        basis = pta.grow(H, basis)
    return pta.derive(H, basis, projection, **more)


def p_orbitals():
    """A quarter turn exchanges the two, and a mirror changes the sign of one."""
    x, y = c[r, 0], c[r, 1]
    bonds = t * (hop(x, c[r + X, 0]) + hop(y, c[r + Y, 1]))
    bonds += s * sum(a * b * hop(x, c[r + (a, b), 1]) for a in (1, -1) for b in (1, -1))
    H = Sum(bonds + U * n(x) * n(y) - mu * (n(x) + n(y)), r)
    return pta.derive(H, pta.grow(H, [x, y]), "full")


def indexed_orbitals():
    """Its basis has operators that vanish or repeat where indices coincide."""
    a, b = indices("a b", over="orbital")
    e = tensors("e", real=True)
    H = Sum(Sum(-t * (hop(c[r, a], c[r + X, a]) + hop(c[r, a], c[r + Y, a])) + (e[a] - mu) * n(c[r, a]), a), r)
    H += Sum(Sum(U * n(c[r, a]) * n(c[r, b]), a, b), r) / 4
    return pta.derive(H, [c[r, a], n(c[r, b]) * c[r, a]], "partial")


@functools.cache
def spinless():
    """At V = W it has the square's symmetry. M has that at any values."""
    bonds = -t * (hop(c[r], c[r + X]) + hop(c[r], c[r + Y]))
    shifted = [n(c[r + step]) - 0.5 for step in ((0, 0), X, Y)]
    return pta.derive(Sum(bonds + shifted[0] * (V * shifted[1] + W * shifted[2]) - mu * n(c[r]), r), [c[r]], "full")


def rectangle():
    return hubbard([(X, t), (Y, s)], 2, "partial")


CUBE = [((1, 0, 0), t), ((0, 1, 0), t), ((0, 0, 1), t)]
# The theory, further values, and how many points of a grid of 6 differ, as counted by hand.
CASES = {
    "square": (rectangle, {"s": 1}, 10),
    "rectangle": (rectangle, {"s": 1 + 1e-8}, 16),
    "opposite hoppings": (rectangle, {"s": -1}, 16),
    "triangular": (lambda: hubbard([(X, t), (Y, t), ((1, -1), t)], 2, "partial"), {}, 7),
    "cubic": (lambda: hubbard(CUBE, 1, "full", sites("i", dimension=3)), {}, 20),
    "honeycomb": (lambda: honeycomb.theory("roth"), {}, 7),
    "neel": (lambda: square.theory("hartree_fock_neel"), {"mu": 1.5, "U": 5}, 10),
    "bcs": (lambda: square.theory("bcs"), {"U": -5, "mu": -3}, 10),
    "stripes": (
        lambda: hubbard([(X, t), (Y, t)], 0, "full", order=Sum(n(c[r, UP]), r), wave_vector=(np.pi, 0)),
        {},
        16,
    ),
    "complex": (lambda: hubbard([(X, t + 0.3j), (Y, t + 0.3j)], 1, "full"), {}, 21),
    "p orbitals": (p_orbitals, {"s": 0.3}, 10),
    "indexed orbitals": (indexed_orbitals, {"e": [0, 0.3, 0.5]}, 10),
    "only the interaction differs": (spinless, {"V": 1, "W": 0.5}, 16),
    "closed": (lambda: square.theory("roth"), {"U": 0}, 10),
    "memory": (lambda: hubbard([(X, t), (Y, t)], 1, "full", memory=True), {}, 10),
}


def assert_same(found, right, tolerance=1e-8):
    for name, array in right.averages.items():
        np.testing.assert_allclose(found.averages[name], array, rtol=0, atol=tolerance, err_msg=name)


def own_values(theory, more):
    return {name: x for name, x in (VALUES | more).items() if name in theory.record.parameters.kinds}


@pytest.mark.parametrize("name", CASES)
def test_fewer_points_give_the_same_solution(name):
    make, more, points = CASES[name]
    theory = make()
    found = theory.solve(own_values(theory, more), 0.7, kpoints=6, check=False)
    with plain():
        right = theory.solve(own_values(theory, more), 0.7, kpoints=6, check=False)
    assert solved(found) == points < solved(right)
    assert_same(found, right)
    assert found.floor_change == pytest.approx(right.floor_change, rel=1e-5, abs=1e-12)
    assert found.lowest_eigenvalue == pytest.approx(right.lowest_eigenvalue, abs=1e-7)
    assert found.stability == pytest.approx(right.stability, abs=0.01)


def test_what_is_asked_later_needs_no_symmetry(tmp_path):
    theory, values = hubbard([(X, t), (Y, s)], 1, "full"), VALUES | {"s": 1}
    found = theory.solve(values, 0.7, kpoints=8)
    found.save(tmp_path / "saved.h5")
    with plain():
        right = theory.solve(values, 0.7, kpoints=8)
    bond = hop(c[r, UP], c[r + X, UP])
    assert abs(right.derivative(bond, "s") - right.derivative(bond, "t")) > 0.1
    for solution in (found, pta.load(tmp_path / "saved.h5"), pickle.loads(pickle.dumps(found))):
        assert solved(solution) == 15
        for ask in (
            lambda x: x.derivative(bond, "s"),
            lambda x: x.average(n(c[r, UP]) * n(c[r + (2, 1), DOWN])),
            lambda x: x.green(c[r, UP], 0.3j, k=[0.2, 1.1]),
            lambda x: x.amplitudes(c[r, UP])[0][0],
        ):
            np.testing.assert_allclose(ask(solution), ask(right), rtol=0, atol=1e-7)


def test_a_mode_that_breaks_the_symmetry_is_found_unstable():
    """Against the Fock term's own formula for the difference of the two bonds."""
    values, T = {"t": 0.2, "V": 3, "W": 3, "mu": 0}, 0.3
    with pytest.warns(pta.AccuracyWarning, match="unstable.*Only a symmetry"):
        solution = spinless().solve(values, T, kpoints=24)
    assert solved(solution) == 91
    k = np.cos(np.arange(24) * math.tau / 24)
    energies = -2 * (0.2 + 3 * solution.average(c[r].dag() * c[r + X])) * (k[:, None] + k)
    nematic = 3 * np.mean((k[:, None] - k) ** 2 / (4 * T * np.cosh(energies / (2 * T)) ** 2))
    assert nematic > 1.1
    assert solution.stability == pytest.approx(nematic, abs=0.01)


def test_a_start_that_breaks_the_symmetry_is_followed():
    values = {"t": 0.2, "V": 3, "W": 3, "mu": 0}
    start = dict(spinless().solve(values, 0.3, kpoints=12, check=False).averages)
    start[next(name for name in start if "+" in name)] += 1e-3
    found = spinless().solve(values, 0.3, kpoints=12, start=start)
    with plain():
        assert_same(found, spinless().solve(values, 0.3, kpoints=12, start=start))
    assert abs(found.average(hop(c[r], c[r + X]) - hop(c[r], c[r + Y]))) > 0.1
    assert solved(found) == 49


@pytest.mark.parametrize(("U", "T", "coarse"), [(2, 1.0, True), (3, 0.3, True), (2, 0.02, False), (8, 1.0, True)])
def test_the_stability_is_stoners_on_the_solutions_own_grid(U, T, coarse):
    solution = square.theory("hartree_fock").solve({"t": 1, "U": U, "mu": U / 2}, T, kpoints=64, check=False)
    k = np.cos(np.arange(64) * math.tau / 64)
    stoner = U * np.mean(1 / (4 * T * np.cosh((k[:, None] + k) / T) ** 2))
    assert solution.stability == pytest.approx(stoner, abs=0.01 if stoner < 0.9 else 1e-4)
    assert bool(point_of(solution).jacobian._coarse) == coarse


@pytest.mark.parametrize("fix", [None, {"mu": (square.observables["n"], 0.8)}])
def test_a_large_grid_starts_from_half_its_size(monkeypatch, fix):
    monkeypatch.setattr(driver, "COSTLY", 0)
    found = square.theory("roth").solve(VALUES, 0.5, kpoints=24, fix=fix)
    with plain():
        right = square.theory("roth").solve(VALUES, 0.5, kpoints=24, fix=fix)
    assert found.kpoints == 24 and found.residual <= 1e-10 and found.steps != right.steps
    assert_same(found, right)


@pytest.mark.parametrize("h", [1e-3, 1e-4, 3e-5])
def test_that_start_leaves_a_moment_along_a_weak_field(monkeypatch, h):
    monkeypatch.setattr(driver, "COSTLY", 0)
    moment = square.observables["moment"]
    theory = pta.derive(square.H - s * Sum(moment, r), [c[r, x] for x in SPINS], "full")
    assert theory.solve({"t": 0.1, "U": 4, "mu": 1, "s": h}, 0.3, kpoints=16).average(moment) > 0.5
