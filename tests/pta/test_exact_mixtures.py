"""`pta.exact` and `pta.compare` with spins and bosons."""

import math
from pathlib import Path

import numpy as np
import pytest
from oracle import annihilators, spin_matrices, thermal_state

import pta
from opalg import DOWN, UP, InputError, LimitError, Sum, bosons, commutator, fermions, sites, spin, spins, tensors

(c, d), b, S, half = fermions("c d"), bosons("b"), spins("S", s=1), spins("s")
g, J, h = tensors("g J h", real=True)
n, z = d.dag() * d, np.array([0.3 + 0.4j, -1 + 2j])
MIXED = g * n * (b + b.dag()) + b.dag() * b + (S.plus * b + S.minus * b.dag()) / 4 + n * S.z + S.z**2 / 2 - n / 4


def test_the_polaron_has_its_closed_form():
    level, coupling, T = 0.2, 0.7, 0.4
    state = pta.exact(level * n + b.dag() * b + g * n * (b + b.dag()), {"g": coupling}, T, cutoff=40)
    shifted, quanta = level - coupling**2, 1 / math.expm1(1 / T)
    filling = 1 / (1 + math.exp(shifted / T))
    found = [state.average(x) for x in (n, b, b.dag() * b)]
    np.testing.assert_allclose(found, [filling, -coupling * filling, quanta + coupling**2 * filling], atol=1e-12)
    # An electron emits and absorbs phonons with Poisson weights, and a hole mirrors that.
    k = np.arange(30)
    emitted, absorbed = (
        np.exp(-mean) * mean**k / np.cumprod(np.maximum(k, 1.0)) for mean in coupling**2 * (quanta + np.array([1, 0]))
    )
    weights, net = np.outer(emitted, absorbed), k[:, None] - k
    G = [(weights * ((1 - filling) / (x - shifted - net) + filling / (x - shifted + net))).sum() for x in z]
    np.testing.assert_allclose(state.green(d, z), G, atol=1e-12)
    np.testing.assert_allclose(state.self_energy(d, z), z - level - 1 / np.array(G), atol=1e-10)
    np.testing.assert_allclose(state.green(b, z), 1 / (z - 1), atol=1e-12)
    assert state.derivative(n, "g") == pytest.approx(2 * coupling * filling * (1 - filling) / T, rel=1e-5)
    assert state.warnings == []


@pytest.mark.parametrize(("first", "second"), [(0.5, 0.5), (1, 0.5), (2.5, 1.5)])
def test_a_dimer_has_the_multiplets_of_its_total_spin(first, second):
    A, B, T = spins("A", s=first), spins("B", s=second), 0.8
    total = np.arange(first - second, first + second + 0.5)
    energies = (total * (total + 1) - first * (first + 1) - second * (second + 1)) / 2
    weights = (2 * total + 1) * np.exp(-energies / T)
    state = pta.exact(A.dot(B) - h * (A.z + B.z), {"h": 0}, T)
    assert state.average(A.dot(B)) == pytest.approx(weights @ energies / weights.sum(), abs=1e-12)
    curie = weights @ (total * (total + 1)) / weights.sum() / (3 * T)
    assert state.derivative(A.z + B.z, h) == pytest.approx(curie, rel=1e-5)
    assert state.green(A.z + B.z, 0) == pytest.approx(0, abs=1e-12)


def test_a_ring_of_four_has_the_levels_of_its_two_sublattices():
    r, T = sites("r"), 0.7
    state = pta.exact(J * Sum(S[r].dot(S[r + 1]), r), {"J": 1}, T, sizes={"sites": 4})
    levels = [(x, y, total) for x in range(3) for y in range(3) for total in range(abs(x - y), x + y + 1)]
    energies = np.array([(t * (t + 1) - x * (x + 1) - y * (y + 1)) / 2 for x, y, t in levels])
    weights = np.array([2 * t + 1 for *_, t in levels]) * np.exp(-energies / T)
    np.testing.assert_allclose(state.average(S[r].dot(S[r + 1])), [weights @ energies / weights.sum() / 4] * 4)
    other = sites("q")
    np.testing.assert_allclose(np.diag(state.average(S[r].dot(S[other]))), 2)


def test_a_true_spin_equals_a_singly_occupied_orbital():
    def state(local, pinned):
        hop = sum(c[0, s].dag() * c[1, s] for s in (UP, DOWN))
        return pta.exact(1.3 * local.dot(spin(c, 0)) - hop - hop.dag() - 0.2 * local.z + pinned, {}, T=0.3)

    true, orbital = state(half, 0), state(spin(d), 30 * (sum(d[s].dag() * d[s] for s in (UP, DOWN)) - 1) ** 2)
    for x in (half.z, half.dot(spin(c, 0)), half.plus * spin(c, 1).minus):
        assert true.average(x) == pytest.approx(orbital.average(x.substitute({half: spin(d)})), abs=1e-11)
    for x in (c[0, UP], half.minus * c[0, DOWN], half.plus):
        np.testing.assert_allclose(true.green(x, z), orbital.green(x.substitute({half: spin(d)}), z), atol=1e-11)


def mixed_matrices(cutoff):
    own, (electron,), quanta = spin_matrices(1), annihilators(1), np.diag(np.sqrt(np.arange(1, cutoff + 1)), 1)
    plus, Sz = (np.kron(own[name], np.eye(2 * cutoff + 2)) for name in ("plus", "z"))
    N, B = np.kron(np.kron(np.eye(3), electron.T @ electron), np.eye(cutoff + 1)), np.kron(np.eye(6), quanta)
    return 0.5 * N @ (B + B.T) + B.T @ B + (plus @ B + plus.T @ B.T) / 4 + N @ Sz + Sz @ Sz / 2 - N / 4, plus, B


def test_even_operators_take_the_commutator():
    state, (H, plus, B) = pta.exact(MIXED, {"g": 0.5}, 0.3, cutoff=14), mixed_matrices(14)
    rho, one = thermal_state(H, 0.3), np.eye(len(H))
    energies, vectors = np.linalg.eigh(H)
    A, other, w = (vectors.T @ X @ vectors for X in (plus.T, B, rho))
    right = [((np.diag(w)[:, None] - np.diag(w)) * A * other / (x + energies[:, None] - energies)).sum() for x in z]
    np.testing.assert_allclose(state.green(S.minus, z, b), right, atol=1e-12)
    np.testing.assert_allclose(state.susceptibility(S.minus, z, b), -np.array(right), atol=1e-12)
    assert state.average(S.plus * b + 1) == pytest.approx(np.trace(rho @ (plus @ B + one)), abs=1e-12)
    poles, weights = state.poles(S.plus)
    assert weights.sum() == pytest.approx(state.average(commutator(S.plus, S.minus)), abs=1e-12)
    np.testing.assert_allclose(weights @ (1 / (z - poles[:, None])), state.green(S.plus, z), atol=1e-12)
    assert state.spectral(b, 1, broadening=0.1) == pytest.approx(-state.green(b, 1 + 0.1j).imag / np.pi)
    for pair in ((d, b), (b, d), (d + b, None)):
        with pytest.raises(InputError, match="even term"):
            state.green(pair[0], z, pair[1])
    for foreign in (half.z, spins("S", s=2).z, S[0].z, fermions("S").dag() * d):
        with pytest.raises(InputError, match="not a mode of H"):
            state.average(foreign)


@pytest.mark.parametrize(("H", "T"), [(b.dag() * b, 2), (b.dag() * b + 0.45 * (b * b + b.dag() ** 2), 0.001)])
def test_a_low_cutoff_draws_a_warning(H, T):
    with pytest.warns(pta.AccuracyWarning, match="cutoff 7 is too low") as raised:
        state = pta.exact(H, {}, T, cutoff=7)
    assert state.warnings == [str(raised[0].message)]
    assert pta.exact(H, {}, T, cutoff=60).warnings == []


@pytest.mark.parametrize("method", ["green", "self_energy"])
def test_a_spectrum_can_need_a_higher_cutoff_than_the_state(method):
    state = pta.exact(9 * n + b.dag() * b + 2 * n * (b + b.dag()), {}, 0.05, cutoff=6)
    assert state.warnings == []
    with pytest.warns(pta.AccuracyWarning, match="too low for this spectrum"):
        getattr(state, method)(d, 1j)


def test_bosons_need_a_cutoff_that_fits():
    for cutoff in (None, 0, 2.5, True, "3"):
        with pytest.raises(InputError, match="cutoff"):
            pta.exact(b.dag() * b, {}, 1, cutoff=cutoff)
    with pytest.raises(LimitError, match="lower cutoff"):
        pta.exact(sum(b[k].dag() * b[k] for k in range(8)), {}, 1, cutoff=20)


def test_saved_mixtures_open(tmp_path):
    pta.exact(MIXED, {"g": 0.5}, 0.3, cutoff=14).save(tmp_path / "new.h5")
    H, plus, B = mixed_matrices(14)
    for path in (tmp_path / "new.h5", Path(__file__).parents[1] / "data" / "saved" / "mixture-1.h5"):
        assert pta.load(path).average(S.plus * b) == pytest.approx(np.trace(thermal_state(H, 0.3) @ plus @ B))


def test_compare_gives_the_exact_row_and_says_why_a_basis_fails():
    table = pta.compare(MIXED, {"single": [d]}, {"g": 0.5}, 0.3, observables={"x": S.plus * b}, cutoff=14)
    H, plus, B = mixed_matrices(14)
    assert table.exact["x"] == pytest.approx(np.trace(thermal_state(H, 0.3) @ plus @ B))
    assert "fermions only" in table.failures["single"] and "failed" in repr(table)


@pytest.mark.slow
def test_a_torus_of_nine_spins_one_has_the_magnons_of_a_ferromagnet():
    r = sites("r", dimension=2)
    H = -Sum(S[r].dot(S[r + (1, 0)]) + S[r].dot(S[r + (0, 1)]) + S[r].z, r)
    state, k = pta.exact(H, {}, T=0.08, sizes={"sites": (3, 3)}), 2 * np.pi * np.arange(3) / 3
    magnons = 5 - 2 * np.add.outer(np.cos(k), np.cos(k))
    assert 9 - state.average(Sum(S[r].z, r)) == pytest.approx(np.exp(-magnons / 0.08).sum(), rel=1e-4)
