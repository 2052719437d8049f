"""The memory function, against Jordan-Wigner matrices, exact limits, symmetries and second-order theory."""

import functools
import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from oracle import table
from random_models import draw, integer_theory, parameters, symbolic_theory
from random_models import number as density
from scipy.special import expit

import pta
from models import aim, lattices
from opalg import DOWN, UP, InputError, Sum, fermions, sites, tensors
from pta.solving.fermi import fermi_poles

c, i, chain = lattices.c, lattices.i, lattices.chain
n = {s: c[i, s].dag() * c[i, s] for s in (UP, DOWN)}
pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")


@functools.cache
def on_chain(basis="neighbours"):
    return pta.derive(chain.H, chain.basis(basis), "full", memory=True)


def solve_chain(U, mu, T, basis="neighbours", **options):
    return on_chain(basis).solve({"t": 1, "U": U, "mu": mu}, T, **options)


@pytest.mark.parametrize("T", [30, 1, 0.01, 1e-6])
def test_a_few_poles_give_the_fermi_function(T):
    y, r = fermi_poles(60, T)
    x = np.geomspace(T / 100, 60, 500)[:, None]
    assert len(y) < 45
    np.testing.assert_allclose(0.5 - (r * x / (y**2 + x**2)).sum(axis=1), expit(-x[:, 0] / T), rtol=0, atol=1e-7)


def cluster():
    """Four modes with complex hoppings and pairing, and a basis whose commutators leave it."""
    rng, a = np.random.default_rng(3), fermions("a")
    number, pairs = [a[m].dag() * a[m] for m in range(4)], list(itertools.combinations(range(4), 2))
    half = sum(complex(*rng.normal(size=2).round(1)) / 2 * a[p].dag() * a[q] for p, q in pairs) + 0.2 * a[0] * a[3]
    H = half + half.dag() + 2 * number[0] * number[1] + number[1] * number[2] - 1.5 * number[1] - 0.4 * number[0]
    basis = [*(a[m] for m in range(4)), number[0] * a[1], number[1] * a[0], number[2] * a[1], number[1] * a[2]]
    return H, basis + [x.dag() for x in basis], [a[m] for m in range(4)], number


def by_matrices(solution, H, modes, number, nodes=120):
    """G between the working operators, by the rules of docs/method-memory.md with explicit matrices and quadrature."""
    matrix = lambda x: x.to_sparse(modes=modes).toarray()  # noqa: E731
    h, T, record = matrix(H), solution.T, solution.theory.record
    filled = [matrix(x).diagonal().real for x in number]
    rho = math.prod(np.where(x, p, 1 - p) for x, p in zip(filled, map(solution.average, number), strict=True))
    A = np.array([matrix(family.operator) for family in record.families])

    def inner(X, Y):
        return np.einsum("aji,bji,i->ab", X.conj(), Y, rho) + np.einsum("bij,aij,i->ab", Y, X.conj(), rho)

    def power(S, p):
        w, v = np.linalg.eigh(S)
        return v * np.maximum(w, 0) ** p @ v.conj().T

    def mixed(X, coefficients):
        return np.tensordot(coefficients, X, (0, 0))

    def outside(X, *frames):
        return X - sum(mixed(q, inner(q, X)) for q in frames)

    Q = power(inner(A, A), -0.5)
    rest = outside(mixed(A, Q) @ h - h @ mixed(A, Q), mixed(A, Q))
    losses, turn = np.linalg.eigh(inner(rest, rest))
    closed, Q = int((losses < 1e-9).sum()), Q @ turn
    C = np.diag(losses[closed:] ** 0.5)
    q1 = mixed(rest, turn[:, closed:] @ np.linalg.inv(C))
    moved = q1 @ h - h @ q1
    E, further = inner(q1, moved), outside(moved, mixed(A, Q), q1)
    b = power(inner(further, further), 0.5)
    W = 0.75 * np.sqrt(np.trace(C @ b @ b @ C).real / np.trace(C @ C))
    energies, couplings = [], []
    for x, weight in zip(*np.polynomial.hermite_e.hermegauss(nodes), strict=True):
        e, v = np.linalg.eigh((E + E.conj().T) / 2 + x * b)
        energies.append(e)
        couplings.append(C @ v * np.sqrt(weight * (e**2 + (np.pi * T) ** 2) / (e**2 + (np.pi * T) ** 2 + W**2)))
    energies, couplings = np.concatenate(energies), np.hstack(couplings)
    couplings *= np.linalg.norm(C) / np.linalg.norm(couplings)
    arguments = solution.values, solution.sizes, solution.given
    (I,), (P,) = record.module.matrix_I(*arguments), record.module.matrix_P(*arguments)
    (M,) = record.module.matrix_M(*arguments[:2])
    first = Q[:, :closed] @ power(Q[:, :closed].conj().T @ I @ Q[:, :closed], -0.5)
    second = Q[:, closed:] - first @ first.conj().T @ I @ Q[:, closed:]
    q = np.hstack([first, second @ power(second.conj().T @ I @ second, -0.5)])
    N = q.conj().T @ (I @ M + P) @ q

    def green(z):
        memory = scipy.linalg.block_diag(np.zeros((closed, closed)), couplings / (z - energies) @ couplings.conj().T)
        return I @ q @ np.linalg.inv(z * np.eye(len(N)) - (N + N.conj().T) / 2 - memory) @ q.conj().T @ I

    return green


def test_the_rules_hold_with_explicit_matrices():
    H, basis, modes, number = cluster()
    solution = pta.derive(H, basis, "full", memory=True).solve({}, 1.0)
    green, operators = by_matrices(solution, H, modes, number), [x.operator for x in solution.theory.record.families]
    for z, (f, g) in itertools.product([0.4 + 3j, -1 - 4j], [(0, 0), (0, 3), (2, 11), (12, 13)]):
        assert solution.green(operators[g], z, operators[f]) == pytest.approx(green(z)[f, g], abs=1e-7)
    # The averages follow from that same Green's function.
    heights = np.pi * (2 * np.arange(3000) + 1)
    total = 0.5 + 2 * solution.green(modes[1], 1j * heights).real.sum()
    assert total == pytest.approx(solution.average(number[1]), abs=3e-5)


def test_the_result_does_not_depend_on_how_the_basis_was_typed():
    H, basis, modes, number = cluster()
    mixed = [7 * x + (0.3 - 0.2j) * y for x, y in itertools.pairwise(basis[::-1])] + [basis[0], 2 * basis[5]]
    first, second = (pta.derive(H, x, "full", memory=True).solve({}, 1.0) for x in (basis, mixed))
    without = pta.derive(H, basis, "full").solve({}, 1.0)
    both = number[0] * number[1]
    assert first.average(both) == pytest.approx(second.average(both), abs=1e-8)
    assert abs(first.average(both) - without.average(both)) > 1e-4


@pytest.mark.parametrize("seed", [7, 18])
@pytest.mark.slow
def test_sums_give_what_integer_labels_give(seed):
    case = draw(seed)._replace(projection="full")
    shape, found = case._replace(values=None, T=None, modes=None), []
    for theory in (symbolic_theory(shape, False), integer_theory(case, parameters(case))):
        solution = pta.derive(**theory.arguments | {"memory": True}).solve(case.values, 2 * case.T)
        found.append(solution.average(density(0) * density(1)))
    assert found[0] == pytest.approx(found[1], abs=1e-7)


@pytest.mark.parametrize("row", [row for row in table("lattice") if row["basis"] == "exact"])
def test_the_chain_comes_close_to_its_exact_averages(row):
    solution = solve_chain(row["U"], row["mu"], row["T"], accuracy=1e-4)
    assert solution.average(n[UP]) == pytest.approx(row["n_up"], abs=0.002)
    assert solution.average(n[UP] * n[DOWN]) == pytest.approx(row["double"], abs=0.0025)
    assert row["U"] != 2 * row["mu"] or solution.average(n[UP]) == pytest.approx(0.5, abs=1e-10)


def test_free_electrons_and_atoms_stay_exact():
    free, k = solve_chain(0, 0.4, 0.5, kpoints=16), 2 * np.pi * np.arange(16) / 16
    filling = expit((2 * np.cos(k) + 0.4) / 0.5).mean()
    assert [free.average(n[UP]), free.average(n[UP] * n[DOWN])] == pytest.approx([filling, filling**2], abs=1e-9)
    np.testing.assert_allclose(free.green(c[i, UP], 0.2j, k=k), 1 / (0.2j + 2 * np.cos(k) + 0.4), atol=1e-9)
    energies, weights = free.poles(c[i, UP], k=[0.3])
    assert energies @ weights == pytest.approx(-2 * np.cos(0.3) - 0.4)
    omega = np.linspace(-30, 30, 6001)
    assert free.spectral(c[i, UP], omega, k=[0.3]).sum() / 100 == pytest.approx(1, abs=0.01), "a δ peak is broadened"
    atom, weights = on_chain().solve({"t": 0, "U": 3, "mu": 1}, 0.7, kpoints=4), np.exp(np.array([0, 1, 1, -1]) / 0.7)
    assert atom.average(n[UP] * n[DOWN]) == pytest.approx(weights[3] / weights.sum(), abs=1e-8)


def test_a_complete_basis_stays_exact():
    a = fermions("a")
    both = a[0].dag() * a[0] * a[1].dag() * a[1]
    H = a[0].dag() * a[1] + a[1].dag() * a[0] + 2 * both - a[0].dag() * a[0]
    solution = pta.derive(H, pta.grow(H, [a[0], a[1]]), "full", memory=True).solve({}, 0.5)
    assert solution.average(both) == pytest.approx(pta.exact(H, {}, 0.5).average(both), abs=1e-9)


def second_order(U, level, T, k, z, points=16):
    """Σ to order U², less the Hartree term, for hoppings to the nearest neighbours. `level` includes that term."""
    q = 2 * np.pi * np.indices((points,) * len(k)).reshape(len(k), -1).T / points
    a, b, d = (level - 2 * np.cos(x).sum(axis=-1) for x in (q[:, None], q, k - q[:, None] + q))
    fa, fb, fd = (expit(-x / T) for x in (a, b, d))
    return U**2 * (((1 - fa) * fb * (1 - fd) + fa * (1 - fb) * fd) / (z - a + b - d)).mean()


@pytest.mark.parametrize("mu", [0.25, -1.0])
@pytest.mark.slow
def test_lifetimes_on_the_square_lattice_are_near_those_of_second_order_theory(mu):
    result = lattices.square.solve("memory", {"U": 0.5, "mu": mu}, 0.5, kpoints=12)
    hartree, k = 0.25 * result.observables["n"], np.transpose(np.triu_indices(4)) * np.pi / 3
    sigma = result.self_energy(c[lattices.r, UP], 0.3j, k=k) - hartree
    expected = np.array([second_order(0.5, hartree - mu, 0.5, x, 0.3j, 32) for x in k])
    assert np.mean(abs(sigma - expected) / abs(expected)) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_spectrum_is_positive_and_has_the_weight_and_the_filling_of_its_operator(seed):
    rng = np.random.default_rng(seed)
    U, T = rng.uniform(2, 8), rng.uniform(0.4, 1)
    solution = solve_chain(U, rng.uniform(-1, U / 2), T, kpoints=12)
    omega = np.linspace(-30, 30, 1501)
    A = solution.spectral(c[i, UP], omega, k=2 * np.pi * np.arange(12) / 12)
    assert A.min() > -1e-12
    np.testing.assert_allclose(A.sum(axis=1) * 0.04, 1, atol=1e-3)
    assert A.mean(axis=0) @ expit(-omega / T) * 0.04 == pytest.approx(solution.average(n[UP]), abs=1e-3)
    np.testing.assert_allclose(solution.spectral(c[i, UP], omega[700:710]), A.mean(axis=0)[700:710], atol=1e-12)
    dyson = 0.3 + 2 * np.cos(0.7) + solution.values["mu"] - 1 / solution.green(c[i, UP], 0.3, k=[0.7])
    assert solution.self_energy(c[i, UP], 0.3, k=[0.7]) == pytest.approx(dyson, abs=1e-9)


def test_a_local_spectrum_is_refined_beyond_the_grid_of_the_averages():
    omega, k = np.array([-2.0, 0.0, 0.5]), 2 * np.pi * np.arange(400) / 400
    solution = solve_chain(3, 0.5, 0.5, accuracy=1e-3)
    dense = solution.spectral(c[i, UP], omega, k=k).mean(axis=0)
    np.testing.assert_allclose(solution.spectral(c[i, UP], omega), dense, atol=1e-3)
    with pytest.raises(InputError, match="continuum"):
        solution.poles(c[i, UP])


def test_a_flux_only_moves_k():
    """The phase of a hopping is a gauge on a chain, which tests the signs of complex overlaps and of k together."""
    hop = np.exp(0.25j * np.pi) * sum(c[i, s].dag() * c[i + 1, s] for s in n)
    H = Sum(-hop - hop.dag() + 4 * n[UP] * n[DOWN] - 0.7 * (n[UP] + n[DOWN]), i)
    turned = pta.derive(H, chain.basis("neighbours"), "full", memory=True).solve({}, 1.0, kpoints=16)
    plain = solve_chain(4, 0.7, 1.0, kpoints=16)
    assert turned.average(n[UP] * n[DOWN]) == pytest.approx(plain.average(n[UP] * n[DOWN]), abs=1e-8)
    moved = plain.green(c[i, UP], 0.2, k=[0.3 + np.pi / 4])
    assert turned.green(c[i, UP], 0.2, k=[0.3]) == pytest.approx(moved, abs=1e-7)


def test_two_orbitals_in_a_doubled_cell_are_the_chain():
    j, (U, mu) = sites("j"), tensors("U mu", real=True)
    number = {(m, s): c[j, s, m].dag() * c[j, s, m] for m in (0, 1) for s in n}
    hop = sum(c[j, s, 0].dag() * c[j, s, 1] + c[j, s, 1].dag() * c[j + 1, s, 0] for s in n)
    H = Sum(-hop - hop.dag() + U * sum(number[m, UP] * number[m, DOWN] for m in (0, 1)) - mu * sum(number.values()), j)
    theory = pta.derive(H, pta.grow(H, [c[j, s, m] for m, s in number]), "full", memory=True)
    doubled, plain = theory.solve({"U": 4, "mu": 0.7}, 1.0, kpoints=8), solve_chain(4, 0.7, 1.0, "roth", kpoints=16)
    assert doubled.average(number[1, UP]) == pytest.approx(plain.average(n[UP]), abs=1e-7)


def test_a_filling_a_derivative_and_a_saved_file(tmp_path):
    solution, double = solve_chain(4, 0, 0.8, kpoints=12, fix={"mu": (n[UP], 0.35)}), n[UP] * n[DOWN]
    assert solution.average(n[UP]) == pytest.approx(0.35, abs=1e-8)
    mu = solution.values["mu"]
    up, down = (solve_chain(4, mu + h, 0.8, kpoints=12).average(double) for h in (1e-3, -1e-3))
    assert solution.derivative(double, "mu") == pytest.approx((up - down) / 2e-3, abs=1e-5)
    solution.save(tmp_path / "memory.h5")
    loaded = pta.load(tmp_path / "memory.h5")
    assert loaded.warnings == solution.warnings
    assert loaded.spectral(c[i, UP], 0.1, k=[1.0]) == pytest.approx(solution.spectral(c[i, UP], 0.1, k=[1.0]), abs=1e-7)


@pytest.mark.slow
def test_a_cluster_has_a_curve_and_bound_states_that_weigh_one():
    H, basis, modes, _ = cluster()
    solution = pta.derive(H, basis, "full", memory=True).solve({}, 1.0)
    omega = solution.frequencies(modes[1])
    A = solution.spectral(modes[1], omega)
    bound = solution.bound_states(modes[1]).weights.sum()
    assert np.diff(omega) @ (A[1:] + A[:-1]) / 2 + bound == pytest.approx(1, abs=2e-3)


def test_the_partial_projection_and_continuous_baths_are_refused():
    with pytest.raises(InputError, match='needs the projection "full"'):
        pta.derive(chain.H, chain.basis("roth"), memory=True)
    with pytest.raises(InputError, match="not for continuous baths"):
        aim.model.solve((aim.basis("hia"), "full", {"memory": True}), {"U": 2, "epsilon_d": -1}, T=0.1)


def test_compare_keeps_the_memory_on_a_cluster():
    bases = {"without": (chain.basis("roth"), "full"), "with": on_chain("roth")}
    found = pta.compare(chain.H, bases, {"t": 1, "U": 4, "mu": 1}, 0.7, sizes={"sites": 4})
    assert abs(found.errors["with"]["energy"]) < abs(found.errors["without"]["energy"]) / 1.5
    assert found.matrix_errors["with"] < 1e-9


def test_every_direction_of_neel_order_is_alike_and_so_are_its_images_with_attraction():
    """Exchanging particles and holes of one spin turns them into a charge wave and into pairing."""
    flip, pair = c[i, UP].dag() * c[i, DOWN], c[i, DOWN] * c[i, UP]
    singles, nambu, found = [c[i, UP], c[i, DOWN]], [c[i, UP], c[i, DOWN].dag()], []
    for U, order, basis, Q in [
        (6, n[UP] - n[DOWN], singles, np.pi),
        (6, (0.6 + 0.8j) * flip + (0.6 - 0.8j) * flip.dag(), singles, np.pi),
        (-6, n[UP] + n[DOWN] - 1, singles, np.pi),
        (-6, pair + pair.dag(), nambu, None),
    ]:
        theory = pta.derive(chain.H, basis, "full", order=Sum(order, i), wave_vector=Q, memory=True)
        found.append(theory.solve({"t": 1, "U": U, "mu": U / 2}, 0.2, kpoints=16).average(order))
    assert found == pytest.approx([found[0]] * 4, abs=1e-7) and 0.3 < found[0] < 0.95


def test_the_fermi_surface_of_weakly_interacting_electrons_is_where_their_band_crosses_zero():
    result = chain.solve("memory", {"U": 1.5, "mu": -0.5}, T=0.3, kpoints=24)
    k, A = pta.plot_fermi_surface(result, points=400).axes[0].lines[0].get_data()
    assert abs(k[np.argmax(A)]) == pytest.approx(np.pi * result.observables["n"] / 2, abs=0.06), "Luttinger's theorem"
    np.testing.assert_allclose(A, 2 * result.spectral(c[i, UP], 0.0, k=k))
