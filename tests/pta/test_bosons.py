"""Bosons in the basis of single operators, against the self-consistent harmonic approximation and exact results."""

import numpy as np
import pytest
from scipy.optimize import brentq

import pta
from opalg import InputError, Sum, bosons, indices, sites, tensors

b, (a, g, mu, U), i = bosons("b"), tensors("a g mu U", real=True), sites("i")


def position_and_momentum(b):
    """x and p, each times √2."""
    return b + b.dag(), 1j * (b.dag() - b)


X, P = position_and_momentum(b)
QUARTIC = P**2 / 4 + a * X**2 / 4 + g * X**4 / 4  # p² / 2 + a x² / 2 + g x⁴


def width(omega, T):
    return 1 / (2 * omega * np.tanh(omega / (2 * T)))


@pytest.mark.parametrize(("a", "g", "T"), [(1, 0.1, 0.5), (1, 5, 1e-4), (0, 1, 30), (-8, 0.5, 0.3), (100, 0.1, 2)])
def test_the_quartic_oscillator(a, g, T):
    found = pta.derive(QUARTIC, [b, b.dag()], "full").solve({"a": a, "g": g}, T, check=False)
    omega = brentq(lambda w: a + 12 * g * width(w, T) - w**2, 1e-3, 100, xtol=1e-14)
    assert found.average(X**2 / 2) == pytest.approx(width(omega, T), abs=1e-8)
    assert found.poles(X)[0] == pytest.approx([-omega, omega], abs=1e-7)
    assert found.green(X, 1j) / 2 == pytest.approx(-1 / (1 + omega**2), abs=1e-7)
    free = omega / 2 + T * np.log1p(-np.exp(-omega / T)) - 3 * g * width(omega, T) ** 2
    assert found.free_energy() == pytest.approx(free, abs=1e-7)
    assert found.average(X) == 0


def test_an_anharmonic_chain():
    (x, p), (y, _) = position_and_momentum(b[i]), position_and_momentum(b[i + 1])
    H = Sum(p**2 / 4 + a * x**2 / 4 + (x - y) ** 2 / 4 + g * x**4 / 4, i)
    found, k = pta.derive(H, [b[i]], "full").solve({"a": 0.1, "g": 0.2}, T=0.4), 2 * np.pi * np.arange(200) / 200

    def omega(x2):
        return np.sqrt(0.1 + 2.4 * x2 + 2 - 2 * np.cos(k))

    x2 = brentq(lambda x2: width(omega(x2), 0.4).mean() - x2, 0, 10)
    assert found.average(x**2 / 2) == pytest.approx(x2, abs=1e-7)
    assert found.average(x * y / 2) == pytest.approx((width(omega(x2), 0.4) * np.cos(k)).mean(), abs=1e-7)
    assert found.free_energy() == pytest.approx(
        0.4 * np.log(2 * np.sinh(omega(x2) / 0.8)).mean() - 0.6 * x2**2, abs=1e-7
    )


def test_a_quadratic_cluster_is_exact():
    (m, n), t, d = indices("m n"), tensors("t", hermitian=True), tensors("d")
    pair = Sum(d[m, n] * b[m] * b[n], m, n)
    H = Sum(t[m, n] * b[m].dag() * b[n], m, n) + pair + pair.dag()
    values = {"t": np.array([[1, 0.2j], [-0.2j, 1.4]]), "d": np.array([[0.05, 0.1j], [0, 0.04 - 0.03j]])}
    found, exact = pta.derive(H, [b[m], b[m].dag()], "full").solve(values, 0.3), pta.exact(H, values, 0.3, cutoff=12)
    for x in (b[m].dag() * b[n], b[m] * b[n], b[m].dag() * b[n].dag(), (b[0].dag() * b[0]) ** 2):
        assert found.average(x) == pytest.approx(exact.average(x), abs=1e-7)
    assert found.green(b[0], 1j, b[1].dag()) == pytest.approx(exact.green(b[0], 1j, b[1].dag()), abs=1e-7)
    assert found.entropy() == pytest.approx(exact.entropy(), abs=1e-7)


def hubbard(dimension):
    r = sites("r", dimension=dimension)
    hop, n = sum(b[r].dag() * b[r + step] for step in np.eye(dimension, dtype=int).tolist()), b[r].dag() * b[r]
    return pta.derive(Sum(U / 2 * n * (n - 1) - mu * n - hop - hop.dag(), r), [b[r]], "full"), n


def test_hartree_fock_at_a_fixed_filling():
    theory, n = hubbard(1)
    found, k = theory.solve({"U": 0.5}, T=1, fix={"mu": (n, 2.0)}), 2 * np.pi * np.arange(400) / 400
    assert (1 / np.expm1(2 - found.values["mu"] - 2 * np.cos(k))).mean() == pytest.approx(2, abs=1e-5)
    free = theory.solve({"U": 0}, T=1, fix={"mu": (n, 2.0)})
    assert free.values["mu"] == pytest.approx(found.values["mu"] - 2, abs=1e-5)


REFUSED = [
    ("no lowest state", lambda: pta.derive(QUARTIC, [b], "full").solve({"a": 1, "g": -1e-3}, 0.1)),
    ("no lowest state", lambda: pta.derive(QUARTIC, [b], "full").solve({"a": -1, "g": 0}, 0.1)),
    ("no lowest state", lambda: pta.derive(-b.dag() * b, [b], "full").solve({}, 0.1)),
    ("zero energy", lambda: pta.derive(QUARTIC, [b], "full").solve({"a": 0, "g": 0}, 0.1)),
    ("zero energy", lambda: hubbard(2)[0].solve({"U": 0, "mu": -4}, 1)),
    ("condense", lambda: hubbard(3)[0].solve({"U": 1, "mu": -4}, 0.5)),
    ("shift", lambda: pta.derive(b.dag() * b + g * X, [b, b.dag()], "full")),
    ('"full"', lambda: pta.derive(b.dag() * b, [b])),
    ("single operators", lambda: pta.derive(QUARTIC, pta.grow(QUARTIC, [b]), "full")),
    ("for fermions", lambda: pta.derive(b.dag() * b, [b], "full", memory=True)),
    ("no condensate", lambda: pta.derive(b.dag() * b, [b], "full", order=X)),
]


@pytest.mark.parametrize(("text", "work"), REFUSED)
def test_refusals(text, work):
    with pytest.raises(InputError, match=text):
        work()


def test_the_advised_shift_removes_a_displacement():
    H = (a * b.dag() * b + g * X).substitute({b: b - g / a})
    assert pta.derive(H, [b], "full").solve({"a": 2, "g": 1}, T=0.01).average(H) == pytest.approx(-0.5)
