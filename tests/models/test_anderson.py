import pickle

import numpy as np
import pytest
import scipy.integrate
from oracle import annihilators, dag, table, thermal_state
from scipy.special import expit

import pta
from models import aim
from models.aim import DOWN, UP, V, c, d, k, n, p
from opalg import InputError, LimitError, Sum

FIVE = ["hia", "phia", "aaa", "paaa", "placroix"]
ALL = [*FIVE, "placroix2", "placroix2s"]
SMALL = aim.Discrete([[-0.9, -1.1], [0.1, -0.2], [1.2, 0.8]], [[0.3, 0.2], [0.25, 0.4], [0.35, 0.3]])
BIASED = aim.Lorentzian(bias=-0.2)
Z = np.array([0.3j, 0.7 + 0.2j, -1.5 - 0.1j])


def averages(result):
    return np.array([result.n_up, result.n_down, result.double])


def expected(row):
    return [row["n_up"], row["n_down"], row["double"]]


def diagonalised(model, T):
    modes = annihilators(2 + 2 * len(model.bath.energies))
    up, down = (dag(x) @ x for x in modes[:2])
    H = model.U * up @ down + model.eps_d * (up + down)
    for (level, s), energy in np.ndenumerate(model.bath.energies):
        x = modes[2 + 2 * level + s]
        H = H + energy * dag(x) @ x + model.bath.couplings[level, s] * (dag(x) @ modes[s] + dag(modes[s]) @ x)
    return [np.trace(thermal_state(H, T) @ x) for x in (up, down, up @ down)]


@pytest.mark.parametrize("row", table("pta_small_bath"), ids=lambda row: row["method"])
def test_small_bath_table(row):
    result = aim.Anderson(row["U"], row["eps_d"], SMALL).solve(row["method"], row["T"])
    assert averages(result) == pytest.approx(expected(row), abs=1e-7)
    assert (result.levels, result.bath_error) == (3, 0)


@pytest.mark.filterwarnings("ignore:The probability that")
@pytest.mark.parametrize("row", table("pta_continuum")[::-4], ids=lambda row: row["method"])
def test_continuum_table_with_the_defaults(row):
    result = aim.Anderson(row["U"], row["eps_d"], aim.Lorentzian(bias=row["bias"])).solve(row["method"], row["T"])
    error = abs(averages(result) - expected(row)).max()
    assert error <= 2e-6
    assert error / 10 <= result.bath_error <= 1e-6


def test_linear_grid_approaches_the_continuum():
    result = aim.Anderson(2, -1, BIASED).solve("phia", 0.1, levels=401, grid="linear")
    assert averages(result) == pytest.approx(averages(aim.Anderson(2, -1, BIASED).solve("phia", 0.1)), abs=1e-5)
    assert (result.levels, result.bath_error) == (401, None)


@pytest.mark.parametrize("method", [*ALL, "blacroix"])
@pytest.mark.table(*range(6), 7)
def test_no_interaction_is_exact_on_a_discrete_bath(method):
    model = aim.Anderson(0, -0.3, SMALL)
    assert averages(model.solve(method, 0.15)) == pytest.approx(diagonalised(model, 0.15), abs=1e-9)


@pytest.mark.parametrize("method", FIVE)
def test_no_interaction_is_exact_on_the_continuum(method):
    bath = aim.Semicircle(weight=0.2, half_width=2)

    def filled(omega):
        gamma = 0.1 * (omega - 1j * np.sqrt(4 - omega**2))
        return -(1 / (omega + 0.3 - gamma)).imag / np.pi * expit(-omega / 0.05)

    filling = scipy.integrate.quad(filled, -2, 2, points=[-0.3, 0], epsabs=1e-11)[0]
    result = aim.Anderson(0, -0.3, bath).solve(method, 0.05)
    assert averages(result) == pytest.approx([filling, filling, filling**2], abs=1e-6)


@pytest.mark.parametrize("method", FIVE)
def test_particle_hole_symmetry(method):
    result = aim.Anderson(2, -1, BIASED).solve(method, 0.1)
    assert result.n_up + result.n_down == pytest.approx(1, abs=1e-9)
    a, b = (aim.Anderson(2, level, BIASED).solve(method, 0.1, levels=12) for level in (-0.6, -1.4))
    assert averages(b) == pytest.approx([1 - a.n_down, 1 - a.n_up, 1 - a.n_up - a.n_down + a.double], abs=1e-9)


@pytest.mark.parametrize("method", ALL)
def test_poles_are_real_with_positive_weights_that_give_the_filling(method):
    result = aim.Anderson(2, -0.7, SMALL).solve(method, 0.2)
    energies, weights = result.solution.poles(d[UP])
    assert np.isrealobj(energies) and weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ expit(-energies / 0.2) == pytest.approx(result.n_up, abs=1e-9)
    assert result.green(Z) == pytest.approx(result.solution.green(d[UP], Z), abs=1e-9)


@pytest.mark.parametrize("s", [UP, DOWN])
@pytest.mark.parametrize("method", ["phia", "paaa"])
def test_self_energies_of_equations_29_and_38(method, s):
    U, level = 2.0, -0.7
    result = aim.Anderson(U, level, SMALL).solve(method, 0.2)
    mean = result.solution.average
    other = mean(n[-s])
    variance = other * (1 - other)
    hop = Sum(V[k, -s] * c[k, -s].dag() * d[-s], k)
    denominator = Z - level - U * (1 - other) - mean(hop * (2 * n[s] - 1)) / variance
    if method == "paaa":
        B = 2 * mean(hop) * mean(c[p, s].dag() * d[s]) / variance
        denominator -= ((SMALL.couplings[:, s] + B) ** 2 / (Z[:, None] - SMALL.energies[:, s])).sum(axis=1)
    assert result.self_energy(Z, s) == pytest.approx(U * other + U**2 * variance / denominator, abs=1e-8)


def test_chemical_potential_lowers_every_level():
    shifted = aim.Anderson(2, -0.7 - 0.4, aim.Discrete(SMALL.energies - 0.4, SMALL.couplings)).solve("placroix", 0.2)
    result = aim.Anderson(2, -0.7, SMALL, mu=0.4).solve("placroix", 0.2)
    assert averages(result) == pytest.approx(averages(shifted), abs=1e-10)
    assert result.green(Z) == pytest.approx(shifted.green(Z), abs=1e-9)


def test_chemical_potential_on_the_continuum():
    omega, delta = np.array([-3, -1, 2, 3]), np.array([0, 0.12, 0.05, 0])
    result = aim.Anderson(2, -0.7, aim.Tabulated(omega, delta), mu=0.4).solve("paaa", 0.1)
    shifted = aim.Anderson(2, -1.1, aim.Tabulated(omega - 0.4, delta)).solve("paaa", 0.1)
    assert averages(result) == pytest.approx(averages(shifted), abs=1e-8)
    assert result.spectral([-1, 0, 0.4, 1]) == pytest.approx(shifted.spectral([-1, 0, 0.4, 1]), abs=1e-6)


@pytest.mark.parametrize("method", FIVE)
@pytest.mark.parametrize("bath", [aim.Lorentzian(strength=0), aim.Discrete([0.2, 0.2], [0, 0])])
def test_a_decoupled_level_in_a_field_is_the_atom(method, bath):
    weights = np.exp(-np.array([0, -0.5 - 0.1, -0.5 + 0.1, -1 + 1.5]) / 0.4)
    _, up, down, both = weights / weights.sum()
    result = aim.Anderson(1.5, -0.5, bath, field=0.1).solve(method, 0.4)
    assert averages(result) == pytest.approx([up + both, down + both, both], abs=1e-6)


@pytest.mark.parametrize("method", FIVE)
@pytest.mark.parametrize(("level", "filling"), [(1e4, 0), (-1e4, 1)])
def test_empty_and_full_levels(method, level, filling):
    assert averages(aim.Anderson(2, level).solve(method, 0.1)) == pytest.approx([filling] * 3, abs=1e-6)


@pytest.mark.parametrize("method", FIVE)
def test_degenerate_levels_act_as_one(method):
    three, one = aim.Discrete([0.2, 0.2, 0.2], [0.1, 0.2, 0.2]), aim.Discrete([0.2], [0.3])
    a, b = (aim.Anderson(2, -0.7, bath).solve(method, 0.2) for bath in (three, one))
    assert averages(a) == pytest.approx(averages(b), abs=1e-8)


@pytest.mark.parametrize(("U", "level", "T"), [(-1.0, 0.4, 0.2), (0.5, -0.4, 1e-6)])
def test_attraction_and_a_tiny_temperature_stay_close_to_exact(U, level, T):
    model = aim.Anderson(U, level, aim.Discrete([-0.9, 0.8], [0.4, 0.5]))
    assert averages(model.solve("placroix", T)) == pytest.approx(diagonalised(model, T), abs=0.02)


def test_a_basis_of_ones_own_takes_the_same_path():
    mine = [A for s in (DOWN, UP) for A in (n[-s] * d[s] - 2 * d[s], c[p, s], d[s])]
    model = aim.Anderson(2, -0.7, BIASED)
    result = model.solve(mine, 0.1, projection="full")
    assert averages(result) == pytest.approx(averages(model.solve("phia", 0.1)), abs=1e-6)


def test_results_pickle():
    result = aim.Anderson(2, -0.7, BIASED).solve("phia", 0.1)
    before = result.spectral([0.0, 1.0])
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert copy.spectral([0.0, 1.0]) == pytest.approx(before, abs=1e-12)


@pytest.mark.parametrize(
    ("method", "T", "options", "message"),
    [
        ("placroi", 0.1, {}, "Unknown method 'placroi'.*placroix"),
        ("hia", -1, {}, "T must be"),
        ("hia", np.nan, {}, "T must be"),
        ("hia", 0, {}, "T = 0"),
        ("hia", 0.1, {"level": 8}, "no option 'level'.*levels"),
        ("nrg", 0.1, {"levels": 8}, "nrg has no option 'levels'"),
        ("hia", 0.1, {"levels": 0}, "levels must be"),
        ("hia", 0.1, {"accuracy": -1}, "accuracy must be"),
        ("hia", 0.1, {"levels": 8, "accuracy": 1e-3}, "Give one of the two"),
        ("hia", 0.1, {"grid": "linear"}, "Give levels too"),
        ("hia", 0.1, {"grid": "log"}, '"gauss" or "linear"'),
        ("hia", 0.1, {"projection": "full"}, "fixes its projection"),
        ([*aim.basis("hia"), n[DOWN] * c[3, UP]], 0.1, {}, "names one bath level"),
        ([d[UP], c[k, UP], n[DOWN] * d[UP]], 0.1, {}, r"d\[↓\]"),
    ],
)
def test_mistakes(method, T, options, message):
    with pytest.raises((InputError, pta.ClosureError), match=message):
        aim.Anderson(2, -1).check(method, T, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [("placroix", {"levels": 200_000}), ("placroix2", {"levels": 401}), ("placroix2", {"max_memory": 1e7})],
)
def test_too_large_a_bath_is_refused_before_any_work(method, options):
    with pytest.raises(LimitError, match="max_memory"):
        aim.Anderson(2, -1).check(method, 0.1, **options)
