"""Susceptibilities and derivatives, against the RPA's closed forms, exact diagonalisation and finite differences."""

import itertools

import numpy as np
import pytest
from oracle import annihilators, thermal_state
from scipy.special import expit

import pta
from models import aim, hubbard, impurity, lattices
from models.hubbard import c, i, j, n
from opalg import DOWN, UP, InputError, Sum, fermions, sites, tensors

Z = np.array([2j, 0.7 + 3j])
FLIP = c[i, UP].dag() * c[i, DOWN]
r = lattices.r
LOCAL = {s: c[r, s].dag() * c[r, s] for s in n}
pytestmark = pytest.mark.filterwarnings("error::pta.AccuracyWarning")


def lindhard(here, there, T, z):
    """χ₀ of c†_k c_k+q, from the energies at k and at k + q."""
    return np.array([np.mean((expit(-here / T) - expit(-there / T)) / (there - here - x)) for x in z])


def test_the_exact_susceptibility_is_the_transform_of_the_commutator():
    a, T = annihilators(2), 0.7
    matrix = 0.8 * (a[0].T @ a[1] + a[1].T @ a[0]) + 0.3 * a[0].T @ a[0]
    A, B, rho = a[0].T @ a[1], a[0].T @ a[0], thermal_state(matrix, T)
    # -<<A; B†>> = -<[(z - L)⁻¹ A, B†]>, where L X = [X, H]
    L = np.kron(np.eye(4), matrix.T) - np.kron(matrix, np.eye(4))
    moved = [np.linalg.solve(z * np.eye(16) - L, A.ravel()).reshape(4, 4) for z in Z]
    b = fermions("b")
    state = pta.exact(0.8 * (b[0].dag() * b[1] + b[1].dag() * b[0]) + 0.3 * b[0].dag() * b[0], {}, T)
    found = state.susceptibility(b[0].dag() * b[1], Z, b[0].dag() * b[0])
    np.testing.assert_allclose(found, [-np.trace(rho @ (X @ B - B @ X)) for X in moved], atol=1e-12)


def test_hartree_fock_on_a_ring_gives_the_rpa():
    solution = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN]], "full").solve(
        {"t": hubbard.ring(6), "U": 1.5, "mu": 0.2}, 0.6
    )
    k = 2 * np.pi * np.arange(6) / 6
    shift = 1.5 * solution.average(n[UP])[0] - 0.2
    free = np.array([lindhard(shift - 2 * np.cos(k), shift - 2 * np.cos(k + q), 0.6, Z) for q in k])
    for A, right in ((FLIP, free / (1 - 1.5 * free)), (n[UP] + n[DOWN], 2 * free / (1 + 1.5 * free))):
        table = solution.susceptibility(A, Z, A.substitute({i: j}))
        np.testing.assert_allclose(np.fft.fft(table[:, 0], axis=0), right, rtol=0, atol=1e-7)
        np.testing.assert_allclose(solution.susceptibility(A, Z)[2], table[2, 2], atol=1e-12)


@pytest.mark.parametrize("kpoints", [None, 10])
def test_hartree_fock_on_the_square_lattice_gives_the_rpa(kpoints):
    result = lattices.square.solve("hartree_fock", {"U": 1.5, "mu": 0.2}, T=0.6, kpoints=kpoints)
    k, shift = 2 * np.pi * np.arange(kpoints or 120) / (kpoints or 120), 0.75 * result.observables["n"] - 0.2
    wave_vectors = np.array([[0.4, 1.3], [np.pi, np.pi]])

    def band(q):
        return shift - 2 * (np.cos(k + q[0])[:, None] + np.cos(k + q[1]))

    free = np.array([lindhard(band([0, 0]), band(q), 0.6, Z) for q in wave_vectors])
    flip, density = c[r, UP].dag() * c[r, DOWN], LOCAL[UP] + LOCAL[DOWN]
    for A, right in ((flip, free / (1 - 1.5 * free)), (density, 2 * free / (1 + 1.5 * free))):
        np.testing.assert_allclose(result.susceptibility(A, Z, k=wave_vectors), right, rtol=0, atol=1e-7)


def test_the_goldstone_mode_of_the_neel_state_is_at_zero():
    """Then χ grows as 1 / z², down to any z, while a gap Δ would end that near z = Δ."""
    z = np.array([1e-2j, 1e-3j])
    lattice = lattices.square.solve("hartree_fock_neel", T=0.2, kpoints=8)
    found = [lattice.susceptibility(c[r, UP].dag() * c[r, DOWN], z, k=[np.pi, np.pi])]
    sign = tensors("sign", real=True)
    theory = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN]], "full", order=Sum(sign[i] * (n[UP] - n[DOWN]), i))
    ring = theory.solve({"t": hubbard.ring(6), "U": 4, "mu": 2, "sign": [1, -1] * 3}, 0.2, tolerance=1e-12)
    found.append(ring.susceptibility(Sum(sign[i] * FLIP, i), z))
    for coarse, fine in found:
        assert fine.real / coarse.real == pytest.approx(100, rel=5e-3)


@pytest.mark.slow
def test_the_phase_of_a_superconductor_is_soft_and_its_lattice_equals_its_ring():
    x = lattices.i
    lattice = lattices.chain.solve("bcs", {"U": -3, "mu": -1}, T=0.2, kpoints=6)
    pair = Sum(c[i, DOWN] * c[i, UP], i)
    theory = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN].dag()], "full", order=pair + pair.dag())
    ring = theory.solve({"t": hubbard.ring(6), "U": -3, "mu": -1}, 0.2, check=False)
    table = ring.susceptibility(c[i, DOWN] * c[i, UP], Z, c[j, DOWN] * c[j, UP])
    found = lattice.susceptibility(c[x, DOWN] * c[x, UP], Z, k=2 * np.pi * np.arange(6) / 6)
    np.testing.assert_allclose(found, np.fft.fft(table[:, 0], axis=0), atol=1e-7)
    finer = lattices.chain.solve("bcs", {"U": -3, "mu": -1}, T=0.2, kpoints=48)
    on_grid, beside = finer.susceptibility(c[x, DOWN] * c[x, UP], Z, k=[np.pi / 3, np.pi / 3 + 1e-7])
    np.testing.assert_allclose(on_grid, beside, atol=1e-6)
    coarse, fine = lattice.susceptibility(c[x, DOWN] * c[x, UP], [1e-2j, 1e-3j], k=0)
    assert abs(fine / coarse) == pytest.approx(100, rel=2e-2)


def test_local_even_operators_on_a_lattice_equal_those_on_its_ring():
    x, values, k, steps = sites("x"), {"U": 1, "mu": 0.2}, 2 * np.pi * np.arange(8) / 8, (-1, 0, 2)
    ring = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN]], "full").solve(values | {"t": hubbard.ring(8)}, 1)
    near = [c[a, UP].dag() * c[(a + step) % 8, DOWN] for a in range(8) for step in steps]
    right = np.fft.fft(ring.susceptibility(FLIP, Z, FLIP.substitute({i: 0}), near), axis=0)
    lattice = lattices.chain.solve("hartree_fock", values, T=1, kpoints=8)
    local = [c[x, UP].dag() * c[x + step, DOWN] for step in steps]
    np.testing.assert_allclose(lattice.susceptibility(local[1], Z, basis=local, k=k), right, atol=1e-9)


@pytest.mark.slow
def test_on_a_correlated_lattice_pairs_at_all_distances_are_the_limit_of_local_ones():
    x, y = sites("x y")
    solution = pta.derive(lattices.chain.H, lattices.chain.basis("roth"), "full", reach=3)
    solution, flip = solution.solve({"t": 1, "U": 3, "mu": 0.7}, 2, kpoints=30), c[x, UP].dag() * c[x, DOWN]
    pairs = solution.susceptibility(flip, Z, k=np.pi / 3)
    np.testing.assert_allclose(
        solution.susceptibility(flip, Z, basis=[c[x, UP].dag() * c[y, DOWN]], k=np.pi / 3), pairs
    )
    local = [c[x, UP].dag() * c[x + step, DOWN] for step in range(-4, 5)]
    np.testing.assert_allclose(solution.susceptibility(flip, Z, basis=local, k=np.pi / 3), pairs, rtol=2e-3)


def test_complete_bases_are_exact():
    a = fermions("a")
    hop = 0.7 * a[0].dag() * a[1] + (0.4 + 0.3j) * a[1].dag() * a[2] + 0.2 * a[2].dag() * a[0]
    m = [a[x].dag() * a[x] for x in range(3)]
    H = hop + hop.dag() + 1.5 * m[0] * m[1] + 0.8 * m[1] * m[2] - 0.6 * m[0]
    products = [x * y * z for x, y, z in itertools.product(*([1, a[x], a[x].dag(), m[x]] for x in range(3)))][1:]
    odd, even = (
        [
            x
            for x in products
            if len(w := next(iter(x.term_map)).word.annihilators) - (next(iter(x.term_map)).degree - len(w)) == net
        ]
        for net in (1, 0)
    )
    solution, exact = pta.derive(H, odd).solve({}, 0.8), pta.exact(H, {}, 0.8)
    for A, B in ((m[0], m[0]), (a[0].dag() * a[2], m[1] * m[2])):
        z = [*Z, 0]
        np.testing.assert_allclose(solution.susceptibility(A, z, B, even), exact.susceptibility(A, z, B), atol=1e-7)


def test_an_impuritys_spin_is_near_the_exact_one():
    values = {"U": 2, "epsilon_d": [-1, -1], "epsilon": [[-1] * 2, [0] * 2, [1] * 2], "V": np.full((3, 2), 0.3)}
    A, z = impurity.d[DOWN].dag() * impurity.d[UP], 2j * np.pi * 0.2 * np.array([2, 10])
    found = impurity.theory("placroix").solve(values, 0.2, check=False).susceptibility(A, z)
    np.testing.assert_allclose(found, pta.exact(impurity.H, values, 0.2).susceptibility(A, z), rtol=0.12)


def test_an_unstable_state_says_so():
    ring = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN]], "full").solve(
        {"t": hubbard.ring(6), "U": 5, "mu": 2.5}, 0.1, check=False
    )
    with pytest.warns(pta.AccuracyWarning, match="negative eigenvalue.*unstable"):
        ring.susceptibility(FLIP, 1j)
    lattice = lattices.square.solve("hartree_fock", {"U": 3, "mu": 1.5}, T=0.3, kpoints=15)
    with pytest.warns(pta.AccuracyWarning, match=r"wave vector \[3.142, 3.142\].*unstable"):
        lattice.susceptibility(c[r, UP].dag() * c[r, DOWN], 1j, k=[[1, 0], [np.pi, np.pi]])


def central(solve, x, h=1e-4):
    return (solve(h).average(x) - solve(-h).average(x)) / (2 * h)


@pytest.mark.parametrize("method", ["hia", "phia", "placroix"])
def test_derivatives_equal_finite_differences(method):
    values = {
        "U": 2,
        "epsilon_d": np.array([-0.8, -0.8]),
        "epsilon": [[-1] * 2, [0.1] * 2, [1] * 2],
        "V": np.full((3, 2), 0.3),
    }
    theory, moment = impurity.theory(method), impurity.n[UP] - impurity.n[DOWN]

    def solve(T=0.3, **changed):
        return theory.solve(values | changed, T, tolerance=1e-13, check=False)

    field = np.array([-1, 1])
    for x, parameter, along, moved in [
        (moment, "epsilon_d", field, lambda h: solve(epsilon_d=values["epsilon_d"] + h * field)),
        (impurity.H, "T", None, lambda h: solve(0.3 + h)),
        (impurity.H, impurity.U, None, lambda h: solve(U=2 + h)),
    ]:
        assert solve().derivative(x, parameter, along=along) == pytest.approx(central(moved, x), abs=1e-5)


def test_derivatives_on_a_lattice_in_an_ordered_state_and_without_interaction():
    chain = lattices.chain
    for method, values in (
        ("roth", {"U": 4, "mu": 0.7}),
        ("hartree_fock_neel", {"U": 4, "mu": 1.8}),
        ("roth", {"U": 0, "mu": 0.5}),
    ):
        for name, x in (("mu", "n"), ("U", "double")):

            def solve(h):
                changed = values | {"t": 1, name: values[name] + h}  # noqa: B023
                return chain.theory(method).solve(changed, 0.5, kpoints=16, tolerance=1e-13, check=False)  # noqa: B023

            x = chain.observables[x]
            assert solve(0).derivative(x, name) == pytest.approx(central(solve, x), abs=1e-5)


def test_the_anderson_models_static_susceptibility():
    moment, bath = impurity.n[UP] - impurity.n[DOWN], aim.Discrete([-1, 0, 1], [0.3] * 3)
    up, down, none = (aim.Anderson(2, -0.8, bath, field=h).solve("placroix", 0.2) for h in (5e-5, -5e-5, 0))
    slope = ((up.n_up - up.n_down) - (down.n_up - down.n_down)) / 1e-4
    assert none.derivative(moment, "field") == pytest.approx(slope, abs=1e-5)
    assert 0 < none.susceptibility(moment, 0.4j * np.pi).real < slope


def test_mistakes():
    solution = pta.derive(hubbard.H, hubbard.hubbard_one()).solve({"t": hubbard.chain(2), "U": 1, "mu": 0}, 1.0)
    for mistake, message in [
        (lambda: solution.susceptibility(c[i, UP], 1j), "use green"),
        (lambda: solution.green(FLIP, 1j), "use susceptibility"),
        (lambda: solution.susceptibility(FLIP, 1j, basis=FLIP), "list of even operators"),
        (lambda: solution.derivative(n[UP], "muu"), "Did you mean 'mu'"),
        (lambda: solution.derivative(n[UP], "t"), "Give along="),
        (lambda: solution.derivative(n[UP], "t", along=np.triu(np.ones((2, 2)))), "declared Hermitian"),
        (lambda: lattices.square.solve("hartree_fock", T=2).susceptibility(LOCAL[UP], 1j), "Give k"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
