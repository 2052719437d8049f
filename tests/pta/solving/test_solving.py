"""The solver's interface, the solution's, and exact diagonalisation."""

import pickle

import numpy as np
import pytest
from oracle import annihilators, dag, lehmann, thermal_state

import pta
from models import hubbard, impurity
from models.impurity import H, U, V, c, d, k, n, p
from opalg import DOWN, UP, Sum, anticommutator, fermions, indices

VALUES = {"U": 2.0, "epsilon_d": [-0.7, -0.6], "epsilon": [[0.2, -0.3], [-0.9, 0.8]], "V": [[0.4, 0.3], [0.25, 0.5]]}
Z = np.array([0.3 + 0.5j, -1 + 0.2j, 2j])
DOUBLE = n[UP] * n[DOWN]


@pytest.fixture(scope="module")
def theory():
    return impurity.theory("placroix")


@pytest.fixture(scope="module")
def solution(theory):
    return theory.solve(VALUES, 0.3)


def test_a_solution_reports_its_iteration(theory, solution):
    assert solution.converged and solution.residual <= 1e-10 and 0 < solution.lowest_eigenvalue < 1
    assert f"converged after {solution.steps} steps" in repr(solution)
    rough = theory.solve(VALUES, 0.3, tolerance=1e-4)
    assert rough.steps < solution.steps and 1e-10 < rough.residual <= 1e-4
    plain = theory.solve(VALUES, 0.3, depth=0, mixing=0.7)
    assert plain.steps > solution.steps and plain.average(DOUBLE) == pytest.approx(solution.average(DOUBLE), abs=1e-8)


def test_the_error_carries_the_last_state(theory, solution):
    with pytest.raises(pta.ConvergenceError, match="did not converge.*residual.*max_steps") as caught:
        theory.solve(VALUES, 0.3, max_steps=6, floor=1e-9)
    last = pickle.loads(pickle.dumps(caught.value)).solution
    assert (last.converged, last.steps) == (False, 6) and last.residual > 1e-10 and "NOT CONVERGED" in repr(last)
    assert last.average(DOUBLE) == pytest.approx(solution.average(DOUBLE), abs=0.02)
    assert theory.solve(VALUES, 0.3, start=last).average(DOUBLE) == pytest.approx(solution.average(DOUBLE), abs=1e-9)


def test_a_warm_start_saves_steps(theory, solution):
    assert theory.solve(VALUES, 0.3, start=solution).steps <= 2
    warm, cold = (theory.solve(VALUES | {"U": 2.001}, 0.3, start=start) for start in (solution.averages, None))
    assert warm.steps < cold.steps and warm.average(DOUBLE) == pytest.approx(cold.average(DOUBLE), abs=1e-9)


def test_keys_may_be_symbols(theory, solution):
    values = {U: 2, V: np.array(VALUES["V"], complex), "epsilon": VALUES["epsilon"], "epsilon_d": (-0.7, -0.6)}
    assert theory.solve(values, 0.3).average(DOUBLE) == pytest.approx(solution.average(DOUBLE), abs=1e-12)


def test_theories_and_solutions_survive_pickling(theory, solution):
    shown, expected = repr(theory.M), solution.average(c[k, UP].dag() * c[p, UP])
    same_H, same_theory, same_solution = pickle.loads(pickle.dumps((H, theory, solution)))
    assert same_H == H and str(same_H) == str(H)
    assert (same_theory.source, repr(same_theory.M)) == (theory.source, shown)
    assert repr(same_theory.closure) == repr(theory.closure)
    assert same_theory.solve(VALUES, 0.3).average(DOUBLE) == pytest.approx(solution.average(DOUBLE), abs=1e-12)
    np.testing.assert_allclose(same_solution.average(c[k, UP].dag() * c[p, UP]), expected, atol=1e-14)
    np.testing.assert_allclose(same_solution.green(d[UP], Z), solution.green(d[UP], Z), atol=1e-14)
    exact = pta.exact(H, VALUES, 0.3)
    assert pickle.loads(pickle.dumps(exact)).average(DOUBLE) == exact.average(DOUBLE)


def test_weights_obey_the_sum_rule_and_the_spectral_theorem(solution):
    for A, B in [(d[UP], d[UP]), (n[DOWN] * d[UP], d[UP]), (c[k, UP], c[p, UP]), (d[UP], d[DOWN])]:
        energies, weights = solution.poles(A, B)
        assert (np.diff(energies) >= 0).all()
        np.testing.assert_allclose(weights.sum(axis=-1), solution.average(anticommutator(A, B.dag())), atol=1e-9)
    energies, weights = solution.poles(d[UP])
    assert weights.min() >= 0
    assert weights @ (1 / (1 + np.exp(energies / 0.3))) == pytest.approx(solution.average(n[UP]), abs=1e-12)


def test_both_kinds_of_solution_answer_alike_without_interaction(theory):
    values, s = VALUES | {"U": 0}, indices("s", over="spin")
    ours, exact = theory.solve(values, 0.3), pta.exact(H, values, 0.3)
    hop = c[k, s].dag() * d[s]
    for operator in (1, d[UP], d[UP] * d[DOWN], hop, Sum(V[k, s] * hop, k, s), c[k, UP].dag() * c[p, UP], H * H):
        np.testing.assert_allclose(ours.average(operator), exact.average(operator), atol=1e-9)
        assert np.shape(ours.average(operator)) == np.shape(exact.average(operator))
    outside = c[k, DOWN].dag() * c[k, DOWN] * d[UP]
    for A, B in [(d[s], None), (c[p, UP], c[k, UP]), (outside, d[UP]), (d[UP].dag(), 1j * c[k, UP].dag())]:
        for z in (0.5j, Z.reshape(3, 1), []):
            np.testing.assert_allclose(ours.green(A, z, B), exact.green(A, z, B), atol=1e-9)
            assert np.shape(ours.green(A, z, B)) == np.shape(exact.green(A, z, B))


def test_the_imaginary_part_is_not_dropped():
    a = fermions("c")
    H = 1j * (a[1].dag() * a[2] - a[2].dag() * a[1])
    for state in (pta.derive(H, [a[1], a[2]]).solve({}, 0.5), pta.exact(H, {}, 0.5)):
        np.testing.assert_allclose(state.green(a[1], Z), Z / (Z**2 - 1), atol=1e-13)
        np.testing.assert_allclose(state.green(a[1], Z, other=a[2]), 1j / (Z**2 - 1), atol=1e-13)
        assert state.average(a[1].dag() * a[2]) == pytest.approx(0.5j * np.tanh(1), abs=1e-13)


def test_exact_diagonalisation_equals_dense_matrices():
    """Pairing and a complex spin flip leave only the parity."""
    rng, a, A = np.random.default_rng(0), fermions("a"), annihilators(4)
    h, pair = rng.normal(size=(2, 4, 4, 2)) @ [1, 1j]
    H, matrix = a[0].dag() * a[0] * a[3].dag() * a[3], dag(A[0]) @ A[0] @ dag(A[3]) @ A[3]
    for i, j in np.ndindex(4, 4):
        H += h[i, j] * a[i].dag() * a[j] + pair[i, j] * a[i] * a[j]
        matrix = matrix + h[i, j] * dag(A[i]) @ A[j] + pair[i, j] * A[i] @ A[j]
    state, matrix = pta.exact(H + H.dag(), {}, 0.8), matrix + dag(matrix)
    assert "4 modes, 2 blocks" in repr(state)
    assert state.average(a[1] * a[2]) == pytest.approx(np.trace(thermal_state(matrix, 0.8) @ A[1] @ A[2]), abs=1e-12)
    expected = lehmann(matrix, A[0], dag(A[1]) @ A[1] @ dag(A[2]), 0.8, Z)
    other = a[1].dag() * a[1] * a[2].dag()
    np.testing.assert_allclose(state.green(a[0], Z, other), expected, atol=1e-12)
    energies, weights = state.poles(a[0], other)
    np.testing.assert_allclose((weights / (Z[:, None] - energies)).sum(axis=1), expected, atol=1e-12)


def test_exact_diagonalisation_finds_the_conserved_blocks():
    state = pta.exact(hubbard.H, {"t": hubbard.ring(4), "U": 4, "mu": 2}, 1e-6)
    assert "8 modes, 25 blocks" in repr(state)
    # The ground state energy of the half-filled ring of four sites is the lowest root of this cubic.
    lowest = np.roots([1, -3 * 4, 2 * 4**2 - 16, 24 * 4]).real.min()
    assert state.average(hubbard.H) == pytest.approx(lowest - 4 * 2, abs=1e-10)


@pytest.mark.parametrize("method", ["hia", "paaa", "placroix"])
@pytest.mark.parametrize(
    ("change", "T"),
    [
        ({"epsilon_d": [1e4, 1e4]}, 0.1),
        ({"epsilon_d": [-1e4, -1e4]}, 0.1),
        ({"V": np.zeros((2, 2))}, 0.2),
        ({"V": np.zeros((2, 2)), "U": -2, "epsilon_d": [0.9, 0.9]}, 0.2),
        ({"V": np.zeros((2, 2)), "epsilon_d": [-1, -1]}, 1e-6),
        ({"U": 0, "epsilon": np.zeros((2, 2))}, 0.1),
        ({"U": 0}, 1e-6),
    ],
    ids=["empty", "full", "decoupled", "negative U", "cold atom", "degenerate bath", "cold"],
)
def test_extreme_points_are_no_mistakes(method, change, T):
    ours, exact = impurity.theory(method).solve(VALUES | change, T), pta.exact(H, VALUES | change, T)
    for operator in (n[UP], DOUBLE):
        assert ours.average(operator) == pytest.approx(exact.average(operator), abs=1e-7)
    np.testing.assert_allclose(ours.green(d[UP], Z), exact.green(d[UP], Z), atol=1e-7)
