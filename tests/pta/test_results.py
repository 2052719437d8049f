"""Every kind of result answers the same questions, or says why not."""

import itertools
import math

import numpy as np
import pytest

import pta
from models import aim, lattices
from opalg import DOWN, UP, InputError, Sum, fermions, sites, tensors

c, (U, t, gap) = fermions("c"), tensors("U t gap", real=True)
n = {(i, s): c[i, s].dag() * c[i, s] for i in (0, 1) for s in (UP, DOWN)}
Z = np.array([0.3 + 0.4j, -1 - 0.2j, 2j])
pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")


def dimer():
    """A correlated site beside a superconducting one, with a complex hopping."""
    hop = t * (0.6 + 0.8j) * sum(c[0, s].dag() * c[1, s] for s in (UP, DOWN)) + gap * c[1, UP] * c[1, DOWN]
    return U * n[0, UP] * n[0, DOWN] - 0.7 * n[0, UP] - 0.5 * n[0, DOWN] + hop + hop.dag()


@pytest.fixture(scope="module")
def three_ways():
    H, values = dimer(), {"U": 2.0, "t": 0.5, "gap": 0.3}
    factors = itertools.product(*([(1, 0), (c[key], 1), (c[key].dag(), 1), (n[key], 0)] for key in n))
    basis = [math.prod(x for x, _ in chosen) for chosen in factors if sum(odd for _, odd in chosen) % 2]
    model = pta.Model(H, {"complete": basis}, values=values)
    return pta.exact(H, values, 0.7), model.theory("complete").solve(values, 0.7), model.solve("complete", T=0.7)


A, NAMBU = c[0, UP], [c[0, UP], c[0, DOWN].dag(), c[1, UP]]
QUESTIONS = {
    "average": lambda x: x.average(n[0, UP] * n[0, DOWN]),
    "green": lambda x: x.green(A, Z, c[1, DOWN].dag(), broadening=0.1),
    "spectral": lambda x: x.spectral(A, Z.real, broadening=0.2),
    "poles": lambda x: [x.poles(A)[0] ** power @ x.poles(A)[1] for power in range(4)],
    "bound_states": lambda x: x.bound_states(A).weights.sum(),
    "self_energy": lambda x: x.self_energy(NAMBU, Z),
    "derivative": lambda x: [x.derivative(n[0, UP], name) for name in (U, "T")],
    "warnings": lambda x: len(x.warnings),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_complete_basis_answers_as_exact_diagonalisation_does(three_ways, question):
    exact, *others = map(QUESTIONS[question], three_ways)
    for found in others:
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)


def test_the_exact_self_energy_of_an_atom():
    H = U * n[0, UP] * n[0, DOWN] - n[0, UP] - n[0, DOWN]
    np.testing.assert_allclose(pta.exact(H, {"U": 2}, 0.3).self_energy(A, Z), 1 + 1 / Z, atol=1e-12)


def test_an_exact_result_is_saved_and_loaded(tmp_path):
    state = pta.exact(lattices.chain.H, {"U": 3.0, "mu": 1.0, "t": 1.0}, 0.5, sizes={"sites": 3})
    state.save(tmp_path / "exact.h5")
    loaded, site = pta.load(tmp_path / "exact.h5"), lattices.c[0, UP]
    np.testing.assert_allclose(loaded.self_energy(site, Z), state.self_energy(site, Z), atol=1e-12)


@pytest.mark.parametrize("method", ["hubbard_one", "roth", "neighbours"])
def test_a_lattice_s_self_energy_obeys_dyson_s_equation(method):
    result = lattices.chain.solve(method, {"U": 4.0, "mu": 1.0}, T=0.5, kpoints=16)
    k, site = np.array([[[0.3], [2.0]]]), lattices.c[lattices.i, UP]
    dyson = Z + 1.0 + 2 * np.cos(k) - 1 / result.green(site, Z, k=k)
    np.testing.assert_allclose(result.self_energy(site, Z, k=k), dyson, atol=1e-10)
    np.testing.assert_allclose(result.self_energy(site.dag(), -Z.conj(), k=-k), -dyson.conj(), atol=1e-10)


def test_hartree_fock_s_self_energy_has_the_sign_of_k_for_a_complex_hopping():
    i = sites("i")
    hop, density = Sum((0.6 + 0.8j) * c[i].dag() * c[i + 1], i), c[i].dag() * c[i]
    H = hop + hop.dag() + U * Sum(density * c[i + 1].dag() * c[i + 1], i)
    solution, k = pta.derive(H, [c[i]], "full").solve({"U": 1.0}, T=0.5), np.array([0.4, -0.4])
    exchange = 2 * (np.exp(1j * k) * solution.average(c[i + 1].dag() * c[i])).real
    np.testing.assert_allclose(solution.self_energy(c[i], 1j, k=k), 2 * solution.average(density) - exchange, atol=1e-8)
    with pytest.raises(InputError, match="Give k"):
        solution.self_energy(c[i], 1j)


@pytest.mark.parametrize("method, options", [("placroix", {"spectrum_levels": 40}), ("nrg", {"kept": 60, "grids": 2})])
def test_the_anderson_model_takes_a_spin_or_an_operator(method, options):
    result = aim.Anderson(2.0, -0.8, aim.Flat(0.2, 2.0), field=0.1).solve(method, 0.2, **options)
    down = aim.d[DOWN]
    assert isinstance(result, pta.Result) and result.warnings == []
    assert result.average(2 * aim.n[DOWN] - aim.n[UP] * aim.n[DOWN]) == pytest.approx(2 * result.n_down - result.double)
    dyson = 1 / (Z + 0.7 - result.hybridization(Z, DOWN) - result.self_energy(Z, spin=DOWN))
    green = result.green
    for found in (green(Z, DOWN), green(z=Z, spin=DOWN), green(down, Z), green(A=down, z=Z)):
        np.testing.assert_allclose(found, dyson, atol=1e-9)
    assert abs(result.green(Z) - dyson).max() > 0.01 and not result.green(down, Z, aim.d[UP]).any()
    np.testing.assert_allclose(result.self_energy([aim.d[UP], down], Z)[1, 1], result.self_energy(Z, DOWN), atol=1e-12)


def test_what_a_result_cannot_do_it_refuses_with_the_reason(three_ways, tmp_path):
    nrg = aim.Anderson(2.0, -1.0).solve("nrg", 0.2, kept=40, grids=1)
    dmft = aim.Anderson(2.0, -1.0, pta.dmft.Bethe()).solve("hia", 0.2, levels=6)
    refused = [
        (lambda: nrg.save(tmp_path / "nrg.h5"), "NRG"),
        (lambda: nrg.poles(UP), "NRG"),
        (lambda: nrg.susceptibility(aim.n[UP], 1j), "NRG"),
        (lambda: nrg.derivative(aim.n[UP], "T"), "NRG"),
        (lambda: nrg.average(aim.c[0, UP].dag() * aim.d[UP]), "NRG"),
        (lambda: aim.Anderson(2.0, -1.0).solve("hia", 0.2, start=nrg), "NRG"),
        (lambda: dmft.green(1j, k=0.0), "DMFT"),
        (lambda: dmft.general.spectral(aim.d[UP], 0.0, k=0.0), "DMFT"),
        (lambda: dmft.general.susceptibility(aim.n[UP], 1j, k=0.0), "DMFT"),
        (lambda: three_ways[0].hybridization(A, 1j), "no continuous bath"),
        (lambda: three_ways[1].spectral(A, 0.0), "broadening"),
    ]
    for ask, reason in refused:
        with pytest.raises(InputError, match=reason):
            ask()
    assert not list(tmp_path.iterdir())
