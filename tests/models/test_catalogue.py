"""The Hubbard clusters, the Hund impurity and the superconducting bath."""

import functools

import numpy as np
import pytest
import scipy.integrate
from oracle import free_fermions

import pta
from models import hubbard, hund, superconductor
from opalg import DOWN, UP, InputError, Sum, commutator
from pta.baths import Flat, Semicircle

Z = np.array([0.3 + 0.5j, -1 + 0.2j, 2j])
DOUBLE = Sum(hubbard.n[UP] * hubbard.n[DOWN], hubbard.i)
HUND = {"U": 2.0, "J": 0.3, "epsilon_d": [-1.6, -1.9], "epsilon": [[0.2, -0.3]], "V": [[0.4, 0.3j]]}
JUNCTION = {"U": 2.0, "epsilon_d": -0.7, "epsilon": [-0.5, 0.6], "V": [0.3, 0.4j], "Delta": [0.4, 0.3 + 0.2j]}


@functools.cache
def theory(model, basis, projection="partial"):
    return pta.derive(model.H, getattr(model, basis)(), projection)


@pytest.mark.parametrize(
    ("basis", "projection"), [("hubbard_one", "partial"), ("hubbard_one", "full"), ("two_site", "partial")]
)
def test_a_free_cluster_is_exact(basis, projection):
    c, i, j = hubbard.c, hubbard.i, hubbard.j
    t = hubbard.ring(4, np.exp(0.3j)) + np.diag([0.1, 0, -0.4, 0.2])
    solution = theory(hubbard, basis, projection).solve({"t": t, "mu": 0.4, "U": 0}, 0.5)
    density, G = free_fermions(t - 0.4 * np.eye(4), 0.5, Z)
    np.testing.assert_allclose(solution.average(c[i, UP].dag() * c[j, UP]), density, atol=1e-9)
    np.testing.assert_allclose(solution.average(hubbard.n[UP] * hubbard.n[DOWN]), density.diagonal() ** 2, atol=1e-9)
    np.testing.assert_allclose(solution.green(c[i, DOWN], Z, c[j, DOWN]), G, atol=1e-9)


@pytest.mark.parametrize("basis", ["hartree_fock", "hubbard_one"])
def test_a_free_hund_impurity_is_exact(basis):
    solution = theory(hund, basis).solve(HUND | {"U": 0, "J": 0}, 0.5)
    density, G = free_fermions(np.array([[-1.9, -0.3j], [0.3j, -0.3]]), 0.5, Z)
    assert solution.average(hund.d[1, UP].dag() * hund.c[0, 1, UP]) == pytest.approx(density[0, 1], abs=1e-9)
    assert solution.average(hund.n[1, UP] * hund.n[1, DOWN]) == pytest.approx(density[0, 0] ** 2, abs=1e-9)
    np.testing.assert_allclose(solution.green(hund.d[1, DOWN], Z), G[0, 0], atol=1e-9)


@pytest.mark.parametrize("basis", ["hubbard_one", "lacroix"])
def test_a_free_level_in_a_superconductor_is_exact(basis):
    d, solution = superconductor.d, theory(superconductor, basis).solve(JUNCTION | {"U": 0}, 0.2)
    h, gap = np.diag([-0.7, -0.5, 0.6]).astype(complex), np.diag([0, *JUNCTION["Delta"]])
    h[1:, 0], h[0, 1:] = JUNCTION["V"], np.conj(JUNCTION["V"])
    # Nambu's spinor: the three modes with spin up, then the adjoints of those with spin down.
    density, G = free_fermions(np.block([[h, -gap], [-gap.conj(), -h.conj()]]), 0.2, Z)
    assert solution.average(superconductor.n[UP]) == pytest.approx(density[0, 0], abs=1e-9)
    assert solution.average(d[DOWN] * d[UP]) == pytest.approx(density[3, 0], abs=1e-9) != 0
    np.testing.assert_allclose(solution.green(d[UP], Z), G[0, 0], atol=1e-9)
    np.testing.assert_allclose(solution.green(d[UP], Z, d[DOWN].dag()), G[0, 3], atol=1e-9)


@pytest.mark.parametrize("hopping", [1.0, np.exp(0.2j)])
def test_the_partial_projection_on_a_ring_is_hubbard_one(hopping):
    U, mu, T, sites = 3.0, 0.6, 0.3, 6
    solution = theory(hubbard, "hubbard_one").solve({"t": hubbard.ring(sites, hopping), "mu": mu, "U": U}, T)
    band = -2 * (hopping * np.exp(2j * np.pi * np.arange(sites) / sites)).real
    n = solution.average(hubbard.n[DOWN])[0]
    sigma = U * n + U**2 * n * (1 - n) / (Z + mu - U * (1 - n))
    G = (1 / (Z + mu - sigma - band[:, None])).mean(axis=0)
    np.testing.assert_allclose(solution.green(hubbard.c[hubbard.i, UP], Z), [G] * sites, atol=1e-9)
    # The same Σ is one more level, coupled to each state of the band, and that must give n back.
    v = U * np.sqrt(n * (1 - n))
    pairs = [np.array([[e - mu + U * n, v], [v, U * (1 - n) - mu]]) for e in band]
    assert np.mean([free_fermions(h, T, Z)[0][0, 0] for h in pairs]) == pytest.approx(n, abs=1e-9)


def test_the_full_projection_on_a_ring_converges_and_keeps_its_symmetries():
    solutions = [
        theory(hubbard, "hubbard_one", "full").solve({"t": hubbard.ring(6), "mu": mu, "U": 3}, 0.3) for mu in (0.6, 2.4)
    ]
    below, above = (solution.average(hubbard.n[UP]) for solution in solutions)
    assert all(solution.residual <= 1e-10 and solution.lowest_eigenvalue > 0 for solution in solutions)
    np.testing.assert_allclose(below, [1 - above[0]] * 6, atol=1e-9)
    assert below[0] < 0.49


@pytest.mark.parametrize(
    ("model", "bases", "values", "observable"),
    [
        (hubbard, ("hubbard_one", "two_site"), {"t": hubbard.ring(4), "U": 2, "mu": 0.4}, DOUBLE),
        (hund, ("hartree_fock", "hubbard_one"), HUND, hund.n[0, UP] * hund.n[1, UP]),
        (superconductor, ("hubbard_one", "lacroix"), JUNCTION, superconductor.n[UP] * superconductor.n[DOWN]),
    ],
    ids=["hubbard", "hund", "superconductor"],
)
def test_the_larger_basis_is_closer_to_exact(model, bases, values, observable):
    exact = pta.exact(model.H, values, 0.5).average(observable)
    small, large = (abs(theory(model, basis).solve(values, 0.5).average(observable) - exact) for basis in bases)
    assert large < small / 3


def test_hunds_coupling_keeps_the_spin_and_has_kanamoris_multiplets():
    d, c, k = hund.d, hund.c, hund.k
    raising = sum(d[m, UP].dag() * d[m, DOWN] + Sum(c[k, m, UP].dag() * c[k, m, DOWN], k) for m in (0, 1))
    assert commutator(hund.H, raising) == 0
    atom = hund.H.substitute({c[k, m, s]: 0 for m, s in hund.n}).to_sparse(HUND | {"epsilon_d": [0, 0]}).toarray()
    two = [state for state in range(16) if state.bit_count() == 2]
    U, J = HUND["U"], HUND["J"]
    np.testing.assert_allclose(np.linalg.eigvalsh(atom[np.ix_(two, two)]), [U - 3 * J] * 3 + [U - J] * 2 + [U + J])


@pytest.mark.slow
def test_the_hund_atom_is_exact_with_a_closed_basis():
    values, basis = HUND | {"V": [[0, 0]]}, [hund.d[key] for key in hund.n]
    atom = hund.H.substitute({hund.c[hund.k, m, s]: 0 for m, s in hund.n})
    for _ in range(3):
        basis = pta.grow(atom, basis)
    solution = pta.derive(atom, basis).solve({name: values[name] for name in ("U", "J", "epsilon_d")}, 0.5)
    np.testing.assert_allclose(
        solution.green(hund.d[0, UP], Z), pta.exact(hund.H, values, 0.5).green(hund.d[0, UP], Z), atol=1e-8
    )


def test_a_common_phase_of_the_gap_only_turns_the_pair_amplitude():
    d, phase = superconductor.d, np.exp(0.7j)
    turned = JUNCTION | {"Delta": phase * np.array(JUNCTION["Delta"])}
    before, after = (theory(superconductor, "lacroix").solve(values, 0.2) for values in (JUNCTION, turned))
    assert after.average(d[DOWN] * d[UP]) == pytest.approx(phase * before.average(d[DOWN] * d[UP]), abs=1e-9)
    np.testing.assert_allclose(after.green(d[UP], Z), before.green(d[DOWN], Z), atol=1e-8)


def test_hopping_matrices():
    np.testing.assert_allclose(
        np.linalg.eigvalsh(hubbard.chain(5, 1j)), -2 * np.cos(np.pi * np.arange(1, 6) / 6), atol=1e-14
    )
    assert (hubbard.chain(1).tolist(), hubbard.ring(2).tolist()) == ([[0]], [[0, -2], [-2, 0]])
    with pytest.raises(InputError, match="sites must be a whole number"):
        hubbard.ring(0)
    with pytest.raises(InputError, match="your own matrix"):
        hubbard.chain(3, [1, 2])


@pytest.mark.parametrize("method", ["hubbard_one", "lacroix"])
def test_a_free_level_in_a_continuous_superconductor_equals_its_closed_form(method):
    d, gap, T = superconductor.d, 0.3 * np.exp(0.4j), 0.2
    values = {"U": 0, "epsilon_d": -0.2, "Delta": gap, "bath": Flat(0.4, 2)}
    result = superconductor.model.solve(method, values, T=T)

    def green(z):
        root = np.sqrt(abs(gap) ** 2 - z * z + 0j)
        sigma = -0.2 * np.arctan(2 / root) / root * np.array([[z, gap], [np.conj(gap), z]])
        return np.linalg.inv(np.diag([z + 0.2, z - 0.2]) - sigma)

    # <ψ†_j ψ_i> is a Matsubara sum. The level without its bath is taken out, so that the sum converges quickly.
    z, levels = 1j * np.pi * T * np.arange(-3999, 4000, 2), np.array([-0.2, 0.2])
    density = T * sum(green(x) - np.diag(1 / (x - levels)) for x in z) + np.diag(1 / (np.exp(levels / T) + 1))
    assert result.observables["n"] == pytest.approx(2 * density[0, 0].real, abs=1e-5)
    assert result.average(d[DOWN] * d[UP]) == pytest.approx(density[0, 1], abs=1e-5)
    omega = np.array([-1.3, -0.35, -0.1, 0.0, 0.25, 0.31, 0.9, 2.5])
    exact = np.array([green(x + 1e-12j) for x in omega])
    assert result.green(d[UP], omega) == pytest.approx(exact[:, 0, 0], abs=1e-5)
    assert result.green(d[UP], omega, d[DOWN].dag()) == pytest.approx(exact[:, 0, 1], abs=1e-5)
    with pytest.warns(pta.AccuracyWarning, match="bound state"):
        assert result.spectral(d[UP], 0.0) == pytest.approx(0, abs=1e-9)


def test_each_orbital_of_a_free_hund_impurity_sees_its_own_bath():
    baths = [Semicircle(0.3, 3), Flat(0.5, 4)]
    result = hund.model.solve("hubbard_one", {"U": 0, "J": 0, "epsilon_d": [-0.2, 0.3], "bath": baths}, T=0.2)
    for m, level in enumerate([-0.2, 0.3]):

        def filled(x, m=m, level=level):
            return -(1 / (x - level - baths[m].hybridization(x))).imag / np.pi / (np.exp(x / 0.2) + 1)

        filling = scipy.integrate.quad(filled, *baths[m].support(), points=[level], limit=200)[0]
        assert result.observables[f"n_{m}"] == pytest.approx(2 * filling, abs=1e-5)


def test_a_model_without_a_bath_is_its_theory():
    values = {"t": hubbard.chain(3), "U": 3.0, "mu": 0.4}
    result, solution = (
        hubbard.model.solve("roth", values, T=0.5),
        theory(hubbard, "hubbard_one", "full").solve(values, 0.5),
    )
    assert result.observables["double"] == pytest.approx(solution.average(DOUBLE), abs=1e-9)
    assert (result.levels, result.bath_error) == (None, 0)
    c, i, j = hubbard.c, hubbard.i, hubbard.j
    G = solution.green(c[i, UP], Z, c[j, UP])
    assert result.green(c[i, UP], Z, c[j, UP]) == pytest.approx(G, abs=1e-9)
    dyson = Z[:, None, None] * np.eye(3) + 0.4 * np.eye(3) - values["t"] - np.linalg.inv(np.moveaxis(G, -1, 0))
    assert result.self_energy([c[x, UP] for x in range(3)], Z) == pytest.approx(np.moveaxis(dyson, 0, -1), abs=1e-8)
