"""A doubtful result warns, and names the operator, the cause and a cure. A sound one is quiet."""

import warnings

import numpy as np
import pytest
from oracle import table
from random_models import c, i, j, number

import pta
from models import aim, hubbard, impurity
from opalg import DOWN, UP, Sum, tensors

t, D, W = tensors("t", hermitian=True), tensors("D", real=True), tensors("W", real=True)
PAIRING = Sum(D[i, j] * c[i].dag() * c[j].dag(), i, j)
KITAEV = Sum(t[i, j] * c[i].dag() * c[j], i, j) + PAIRING + PAIRING.dag()
CHAIN = {"t": hubbard.chain(4) - 0.3 * np.eye(4), "D": 0.5 * np.eye(4, k=1)}


def texts(theory, values, T, **options):
    """The solution's warnings, which must be the ones that are raised, at the caller's line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = theory.solve(values, T, **options)
    assert [(str(x.message), x.category, x.filename) for x in caught] == [
        (text, pta.AccuracyWarning, __file__) for text in solution.warnings
    ]
    return " ".join(solution.warnings)


def test_a_kitaev_chain_asks_for_the_adjoints():
    assert "lacks c[i].dag()," in texts(pta.derive(KITAEV, [c[i]]), CHAIN, 0.5)
    assert not texts(pta.derive(KITAEV, [c[i]]), CHAIN | {"D": np.zeros((4, 4))}, 0.5)
    assert not texts(pta.derive(KITAEV, [c[i], c[i].dag()]), CHAIN, 0.5)


def test_a_mode_that_only_interacts_with_the_basis_is_missed_too():
    theory = pta.derive(W * number(0) * number(1) + 3 * number(1), [c[0]])
    assert "lacks c[1]," in texts(theory, {"W": 1}, 0.5)
    assert not texts(theory, {"W": 0}, 0.5)


def test_an_interaction_that_makes_pairs_asks_for_the_adjoints():
    makes_pairs = number(2) * c[0].dag() * c[1].dag() - c[0].dag() * c[1].dag() / 2
    H = makes_pairs + makes_pairs.dag() + number(2)
    assert "c[0].dag()" in texts(pta.derive(H, [c[0], c[1], c[2]], "full"), {}, 0.5)


def test_named_modes_that_cover_a_range_lack_nothing():
    theory = pta.derive(Sum(t[i, j] * c[i].dag() * c[j], i, j), [c[0], c[1]])
    assert not texts(theory, {"t": hubbard.chain(2)}, 0.5)
    assert "lacks c[i]," in texts(theory, {"t": hubbard.chain(3)}, 0.5)


def test_a_negative_probability_names_its_modes_and_value():
    values = {"U": 2, "epsilon_d": [-0.7, -0.5], "epsilon": [[-1, -1], [1, 1]], "V": np.full((2, 2), 0.6)}
    theory = impurity.theory("phia")
    solution, level = theory.solve(values, 0.1, check=False), impurity.c[1, DOWN]
    value = solution.average(level.dag() * level * impurity.n[DOWN])
    assert value < -1e-3
    assert f"c[1,↓] is full and d[↓] is full is negative, {value:.1e}" in texts(theory, values, 0.1)
    holes = {x: x.dag() for x in (impurity.c, impurity.d)}
    basis = [A.substitute(holes).dag() for A in theory.basis]
    mirror = pta.derive(impurity.H.substitute(holes), basis, theory.projection)
    assert f"c[1,↓] is empty and d[↓] is empty is negative, {value:.1e}" in texts(mirror, values, 0.1)


def test_the_atomic_limit_is_called_marginal():
    theory = pta.derive(hubbard.H, hubbard.hubbard_one(), "full")
    values = {"t": hubbard.chain(4), "U": 8, "mu": 4}
    start = theory.solve(values | {"t": 1e-3 * hubbard.chain(4)}, 0.1, check=False)
    assert "marginal" in " ".join(start.warnings)
    assert start.stability == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_an_indefinite_metric_warns_where_the_floor_moves_the_result():
    theory, values = impurity.theory("placroix2"), {"U": 4, "epsilon_d": [-2.0, -2.0]}
    values |= {"epsilon": [[-0.5] * 2, [0.0] * 2, [0.5] * 2], "V": np.full((3, 2), 0.3)}
    assert "I is indefinite along" in texts(theory, values, 0.02)
    double = [
        theory.solve(values, 0.02, floor=x, check=False).average(impurity.n[UP] * impurity.n[DOWN])
        for x in (0.01, 0.02)
    ]
    assert abs(double[0] - double[1]) > 1e-4


@pytest.mark.parametrize("projection", ["partial", "full"])
@pytest.mark.parametrize(("U", "mu", "T"), [(2, 1, 1.0), (4, 0.5, 1.0), (4, -8, 0.2), (4, 12, 0.2), (0, 0, 0.01)])
def test_sound_results_are_quiet_also_in_an_empty_band(projection, U, mu, T):
    theory = pta.derive(hubbard.H, hubbard.hubbard_one(), projection)
    assert not texts(theory, {"t": hubbard.ring(6), "U": U, "mu": mu}, T)


def anderson(row):
    model = aim.Anderson(row["U"], row["eps_d"], aim.Lorentzian(bias=row["bias"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.solve("placroix", row["T"], accuracy=1e-4)
    return [str(x.message) for x in caught]


@pytest.mark.slow
def test_a_free_moment_warns_if_something_drives_it():
    rows = [row for row in table("free_moment") if row["U"] >= 4]
    assert rows and all(any("barely fix <d†[↑] d[↑]>" in text for text in anderson(row)) for row in rows)
    assert not anderson({"U": 8, "eps_d": -4, "T": 0.1, "bias": 0})


@pytest.mark.slow
def test_ordinary_points_of_the_anderson_model_are_quiet():
    rows = [row for row in table("exact_averages") if row["U"] <= 2 and row["T"] >= 0.1]
    assert rows and [(row, found) for row in rows if (found := anderson(row))] == []
