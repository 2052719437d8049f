"""Hamiltonians that are in no model, against exact diagonalisation and their symmetries."""

import numpy as np
import pytest
import sympy
from oracle import dag

import pta
from models import hubbard, impurity
from opalg import DOWN, UP, Sum, fermions, indices, tensors

c = fermions("c")
i, j, l, m = indices("i j l m", over="sites")
t, W, U = tensors("t", hermitian=True), tensors("W", real=True, symmetric=True), tensors("U", real=True)
HOPPING = Sum(t[i, j] * c[i].dag() * c[j], i, j)
Z = np.array([0.3 + 0.5j, -1 + 0.2j])


def n(*labels):
    return c[labels].dag() * c[labels]


def hermitian(size, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j]
    return (matrix + dag(matrix)) / 3


def error(H, basis, values, observables, A=None, projection="partial", T=0.4):
    ours, exact = pta.derive(H, basis, projection).solve(values, T), pta.exact(H, values, T)
    differences = [ours.average(operator) - exact.average(operator) for operator in observables]
    differences += [] if A is None else [ours.green(A, Z) - exact.green(A, Z)]
    return max(np.abs(difference).max() for difference in differences)


@pytest.mark.parametrize("majorana", [False, True])
def test_pairing_between_any_sites(majorana):
    pair = Sum(tensors("D")[i, j] * c[i] * c[j], i, j)
    basis = [c[i] + c[i].dag(), 1j * (c[i] - c[i].dag())] if majorana else [c[i], c[i].dag()]
    values = {"t": hermitian(3), "D": hermitian(3, 1)}
    assert error(HOPPING + pair + pair.dag(), basis, values, [c[i] * c[j], n(i) * n(j)], c[i]) < 1e-12


@pytest.mark.slow
def test_spinless_fermions_improve_with_the_basis_and_keep_half_filling():
    H, values = (
        HOPPING + Sum(W[i, j] * n(i) * n(j), i, j) / 2,
        {"t": hubbard.ring(4) - np.eye(4), "W": -hubbard.ring(4)},
    )
    grown = pta.grow(H, [c[i]])
    assert error(H, grown, values, [n(i)]) < 1e-9
    assert error(H, grown, values, [n(i)], projection="full") < 1e-9
    assert error(H, [c[i], Sum(W[i, j] * n(j), j) * c[i]], values, [n(i)], projection="full") < 1e-9
    errors = [error(H, basis, values, [n(i) * n(j)], projection="full") for basis in ([c[i]], grown)]
    assert errors[1] < errors[0] / 50
    assert error(H, grown, {"t": hermitian(2), "W": -hubbard.chain(2)}, [n(i) * n(j)], c[i]) < 1e-8


def test_a_charging_energy_closes_on_a_summed_operator():
    H = HOPPING + U * Sum(n(i), i) ** 2 / 2
    assert error(H, [c[i], Sum(n(j), j) * c[i]], {"t": hermitian(2), "U": 1}, [n(i) * n(j)], c[i]) < 1e-8


def test_a_general_two_body_interaction():
    H = HOPPING + Sum(tensors("u", hermitian=True)[i, j, l, m] * c[i].dag() * c[j].dag() * c[m] * c[l], i, j, l, m) / 4
    values = {"t": hermitian(2), "u": hermitian(4, 1).reshape(2, 2, 2, 2)}
    assert error(H, pta.grow(H, [c[i]]), values, [c[i].dag() * c[j], H], c[i]) < 1e-8


def test_growing_ends_at_an_exact_basis():
    phi, hop = sympy.Symbol("phi", real=True), sympy.Symbol("w")
    bonds = sympy.exp(sympy.I * phi) * (c[0].dag() * c[1] + c[1].dag() * c[2]) + hop * c[2].dag() * c[0]
    H, basis = bonds + bonds.dag() + U * n(0) * n(1) * n(2) + sympy.Abs(hop) * n(0) * n(1), [c[0]]
    while len(larger := pta.grow(H, basis)) > len(basis):
        basis = larger
    assert len(basis) == 15
    assert error(H, basis, {"phi": 0.4, "w": 0.3 + 0.5j, "U": 2}, [n(i), c[0].dag() * c[1], H], c[0]) < 1e-8


def test_momentum_states_span_the_same_as_sites():
    hop = sum((0.8 + 0.3j) * c[x].dag() * c[(x + 1) % 3] for x in range(3))
    waves = [sum(np.exp(2j * np.pi * x * q / 3) * c[x] for x in range(3)) / np.sqrt(3) for q in range(3)]
    assert error(hop + hop.dag(), waves, {}, [c[0].dag() * c[1]], waves[1]) < 1e-12
    # One wave is an eigenoperator, though its floats say so only to the last digit.
    theory = pta.derive(hop + hop.dag(), waves[1:2])
    assert theory.B[0] == 0
    assert theory.M[0, 0].evaluate() == pytest.approx(2 * ((0.8 + 0.3j) * np.exp(-2j * np.pi / 3)).real, abs=1e-14)


def test_hubbard_one_does_not_depend_on_the_direction_of_a_field():
    d, N = impurity.d, impurity.n
    values = {"U": 2, "epsilon": [[0.2, 0.2], [-0.9, -0.9]], "V": [[0.4, 0.4], [0.25, 0.25]]}
    flip = (0.12 + 0.16j) * d[UP].dag() * d[DOWN]
    tilted = pta.derive(impurity.H + flip + flip.dag(), impurity.hubbard_one())
    tilted = tilted.solve(values | {"epsilon_d": [-0.7, -0.7]}, 0.3)
    upright = impurity.theory("hia").solve(values | {"epsilon_d": [-0.5, -0.9]}, 0.3)
    assert tilted.average(N[UP] * N[DOWN]) == pytest.approx(upright.average(N[UP] * N[DOWN]), abs=1e-9)
    assert tilted.average(flip + flip.dag()) == pytest.approx(0.2 * upright.average(N[UP] - N[DOWN]), abs=1e-9)


def test_spin_may_be_an_index():
    s, r = indices("s r", over="spin")
    hopping = Sum(tensors("h", hermitian=True)[i, s, j, r] * c[i, s].dag() * c[j, r], i, j, s, r)
    values = {"h": hermitian(4).reshape(2, 2, 2, 2), "U": 0}
    observables = [c[i, s].dag() * c[j, r], c[0, UP].dag() * c[j, DOWN]]
    H = hopping + U * Sum(n(i, UP) * n(i, DOWN), i)
    assert error(H, [c[i, s], Sum(n(i, r), r) * c[i, s]], values, observables, c[i, s]) < 1e-9
    # Here nothing but the values says that s has two values.
    assert error(hopping, [c[i, s]], {"h": values["h"]}, observables, c[i, DOWN]) < 1e-12


def test_three_orbitals():
    H = sum((-1 - 0.2 * x) * n(x) + U * n(x) * n((x + 1) % 3) for x in range(3))
    basis = pta.grow(H, pta.grow(H, [c[0], c[1], c[2]]))
    assert len(basis) == 12
    assert error(H, basis, {"U": 1}, [n(i), n(0) * n(1) * n(2)], c[i]) < 1e-9


def test_one_mode_and_no_hamiltonian():
    assert pta.derive(2 * n() + 3, [c]).solve({}, 0.5).average(n()) == pytest.approx(1 / (1 + np.exp(4)), abs=1e-14)
    assert pta.derive(0, [c]).solve({}, 0.5).green(c, 2j) == pytest.approx(-0.5j, abs=1e-14)


def test_a_size_that_no_value_fixes_can_be_given():
    H = -Sum(c[i].dag() * c[j], i, j)
    energies, weights = pta.derive(H, [c[i]]).solve({}, 1, sizes={"sites": 5}).poles(c[0])
    assert (energies[0], weights[0]) == pytest.approx((-5, 0.2), abs=1e-12)
