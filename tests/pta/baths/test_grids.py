"""The grids against the closed forms of the baths and against known quadrature rules."""

import pickle

import numpy as np
import pytest

from opalg import DOWN, UP, InputError
from pta.baths.densities import Discrete, Flat, Lorentzian, Semicircle
from pta.baths.grids import GaussRule, linear, uniform

GRIDS = {
    "gauss": lambda bath, spin, n, T=0.01: GaussRule(bath, spin, T, [0, 0]).levels(n),
    "linear": linear,
    "uniform": lambda bath, spin, n, T=0.01: uniform(bath, spin, n, T, [0, 0])[:2],
}
each_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


def test_high_temperature_gives_the_classical_rules():
    x, w = np.polynomial.legendre.leggauss(40)
    energies, couplings = GaussRule(Flat(2, 1), UP, 1e8, [0]).levels(40)
    assert energies == pytest.approx(x, abs=1e-13)
    assert couplings**2 == pytest.approx(w, abs=1e-13)
    theta = np.pi * np.arange(1, 129) / 129
    energies, couplings = GaussRule(Semicircle(1, 1), UP, 1e8, [0]).levels(128)
    assert energies == pytest.approx(-np.cos(theta), abs=1e-13)
    assert couplings**2 == pytest.approx(2 / 129 * np.sin(theta) ** 2, abs=1e-13)


@pytest.mark.parametrize("bath", [Lorentzian(bias=0.3), Lorentzian(width=1e-4, bias=0.3), Semicircle(1, 2), Flat(1, 2)])
@pytest.mark.parametrize(("T", "n"), [(0.1, 100), (1e-6, 600)])
def test_gauss_rule_gives_the_hybridization_at_matsubara_frequencies(bath, T, n):
    energies, couplings = GaussRule(bath, UP, T, [0, 0.6]).levels(n)
    z = 1j * np.pi * T * np.array([1, 3, 101, 1e5 + 1])
    assert Discrete(energies, couplings).hybridization(z) == pytest.approx(bath.hybridization(z), rel=1e-9, abs=0)


def test_gauss_rule_is_exact_to_its_degree():
    bath, n = Lorentzian(bias=0.3), 12
    rule = GaussRule(bath, UP, 0.01, [0, -1])
    x, w = np.polynomial.legendre.leggauss(20)
    eps = (np.arange(-4.995, 5, 0.01)[:, None] + 0.005 * x).ravel()
    weights = np.tile(0.005 * w, 1000) * bath.density(eps)
    energies, couplings = rule.levels(n)
    assert rule.span == pytest.approx(np.arcsinh(np.array([400, 500, 500, 600]) / np.pi).sum())
    for power in range(2 * n):
        moment = weights @ rule.variable(eps) ** power
        assert couplings**2 @ rule.variable(energies) ** power == pytest.approx(moment, rel=1e-11)


def test_a_rule_does_not_depend_on_earlier_requests():
    rule = GaussRule(Lorentzian(), UP, 0.01, [0])
    for n in (8, 300, 60):
        rule.levels(n)
    assert np.array_equal(rule.levels(20), GaussRule(Lorentzian(), UP, 0.01, [0]).levels(20))


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize(("n", "T"), [(1, 0.1), (33, 0.1), (600, 1e-6)])
def test_particle_hole_symmetry(name, n, T):
    bath, extra = Lorentzian(bias=0.4), () if name == "linear" else (T,)
    (eps_up, V_up), (eps_down, V_down) = (GRIDS[name](bath, spin, n, *extra) for spin in (UP, DOWN))
    assert eps_up == pytest.approx(-eps_down[::-1], abs=1e-12)
    assert V_up == pytest.approx(V_down[::-1], abs=1e-12)


@each_grid
@pytest.mark.parametrize("n", [1, 2, 51])
@pytest.mark.parametrize("width", [1, 1e-5])
def test_weight_is_kept(grid, n, width):
    energies, couplings = grid(Lorentzian(0.1, width, 5, 0.37), UP, n)
    assert energies.shape == couplings.shape == (n,)
    assert (np.diff(energies, prepend=-5, append=5) > 0).all()
    weight = 0.1 * width * (np.arctan(5.37 / width) + np.arctan(4.63 / width))
    assert couplings @ couplings == pytest.approx(weight, rel=1e-11, abs=0)


@pytest.mark.filterwarnings("error")
@each_grid
@pytest.mark.parametrize("bath", [Lorentzian(strength=0), Flat(0, 1), Semicircle(0, 1)])
def test_decoupled_bath(grid, bath):
    energies, couplings = grid(bath, UP, 6)
    assert (np.diff(energies) > 0).all()
    assert couplings.tolist() == [0] * 6


def test_linear_grid_samples_a_smooth_density():
    energies, couplings = linear(Lorentzian(), UP, 401)
    assert np.diff(energies) == pytest.approx(10 / 401)
    assert couplings[1:-1] ** 2 == pytest.approx(0.1 / (1 + energies[1:-1] ** 2) * 10 / 401, rel=1e-7)


def test_uniform_grid_samples_a_smooth_density():
    bath, width = Lorentzian(), np.pi * 0.001
    energies, couplings, spacing = pickle.loads(pickle.dumps(uniform(bath, UP, 320, 0.001, [0, 0.6])))
    steps = np.diff(8 * energies + np.arcsinh(energies / width) + np.arcsinh((energies - 0.6) / width))
    assert steps == pytest.approx(steps[0], rel=1e-11)
    eta = steps[0] / (8 + 1 / np.hypot(energies, width) + 1 / np.hypot(energies - 0.6, width))
    assert spacing(energies) == pytest.approx(eta, rel=1e-11)
    assert couplings[1:-1] ** 2 == pytest.approx((bath.density(energies) * eta)[1:-1], rel=1e-4)


def test_uniform_grid_follows_the_unit_of_energy():
    small, large = uniform(Flat(1, 1), UP, 40, 0.01, [0.1]), uniform(Flat(1e6, 1e3), UP, 40, 10, [100])
    assert np.array(large[:2]) == pytest.approx(1e3 * np.array(small[:2]), rel=1e-11)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: linear(Flat(1, 1), UP, 0), "levels must be a positive whole number"),
        (lambda: GaussRule(Flat(1, 1), UP, 0.1, [0]).levels(2.5), "levels must be a positive whole number"),
        (lambda: GaussRule(Flat(1, 1), UP, 0, [0]), "T must be a finite, positive"),
        (lambda: uniform(Flat(1, 1), UP, 4, 0.1, []), "needs a centre"),
        (lambda: linear(Discrete([0], [1]), UP, 4), "continuous bath"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
