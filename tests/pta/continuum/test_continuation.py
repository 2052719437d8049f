"""What one bath hands on to the next, against solves from nothing."""

from dataclasses import replace

import numpy as np
import pytest

from models import aim
from pta.continuum import coarse
from pta.continuum.transfer import Transfer


def point(seed):
    rng = np.random.default_rng(seed)
    U = rng.uniform(1, 3)
    return aim.Anderson(U, -U * rng.uniform(0.3, 0.7), aim.Lorentzian(bias=rng.uniform(-0.3, 0))), rng.uniform(0.1, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_the_last_bath_is_solved_in_few_steps_as_it_would_be_alone(seed):
    model, T = point(seed)
    led = model.solve("placroix", T).solution
    plain = aim.theory("placroix").solve(led.values, T, depth=8, tolerance=1e-9)
    assert led.steps <= 7 < plain.steps
    assert max(abs(x - plain.averages[name]).max() for name, x in led.averages.items()) < 1e-6
    assert led.stability == pytest.approx(plain.stability, abs=0.01)
    assert led.warnings == plain.warnings


@pytest.mark.parametrize("seed", range(2))
def test_carried_averages_give_the_spectrum_of_a_solve_on_the_fine_levels(seed):
    model, T = point(seed)
    result = model.solve("placroix", T, spectrum_levels=60)
    result.spectral(0.0)
    carried, z = result.general._spectra.fine.solution, np.linspace(-3, 3, 13) + 0.3j
    assert list(carried._point.state.spectra) == [0], "the other spin's block is not needed"
    plain = aim.theory("placroix").solve(carried.values, T)
    np.testing.assert_allclose(carried.green(aim.d[aim.UP], z), plain.green(aim.d[aim.UP], z), atol=1e-3)


@pytest.fixture
def small_baths(monkeypatch):
    """For large bases: a scout on 5 levels, then 7 to 9."""
    monkeypatch.setattr(coarse, "_DEFAULT_OPERATORS", 300)
    monkeypatch.setattr(coarse, "_SCOUT_OPERATORS", 100)


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
@pytest.mark.slow
@pytest.mark.parametrize("case", [point(0), (aim.Anderson(8, -3, aim.Lorentzian(bias=-0.2)), 0.1)])
def test_a_large_basis_gets_the_solution_and_the_warnings_that_its_last_bath_has_alone(case, small_baths):
    model, T = case
    led = model.solve("placroix2", T).solution
    plain = aim.theory("placroix2").solve(led.values, T, tolerance=1e-6)
    # The tolerance of both is 1e-6 in the residual, which the slowest mode magnifies.
    allowed = 2e-6 / (1 - plain.stability)
    assert max(abs(x - plain.averages[name]).max() for name, x in led.averages.items()) < allowed
    assert [text[:20] for text in led.warnings] == [text[:20] for text in plain.warnings]


def transfer(monkeypatch, U, eps_d):
    """From 5 levels to 6, and the averages that a solve finds there."""
    made, start = [], Transfer.__init__
    monkeypatch.setattr(Transfer, "__init__", lambda self, *a: made.append(self) or start(self, *a))
    model = aim.Anderson(U, eps_d, aim.Lorentzian(bias=-0.2))
    coarser = model.solve("placroix2", 1.0, levels=5)
    exact = model.solve("placroix2", 1.0, levels=6, start=coarser).solution.averages
    return made[0], exact


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
def test_free_fermions_are_carried_over_with_the_deltas_between_four_levels(monkeypatch):
    """Without interaction Wick's theorem is exact, so the long averages must be as near as the pairs."""
    carried, exact = transfer(monkeypatch, 1e-6, -0.3)
    errors = {name: abs(x - exact[name]).max() for name, x in carried.start.averages.items()}
    assert errors.keys() == exact.keys() and max(x.ndim for x in exact.values()) > 2
    assert max(errors.values()) < 2 * max(error for name, error in errors.items() if exact[name].ndim <= 2) < 0.02


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
def test_the_change_between_two_solutions_is_carried_as_they_are(monkeypatch):
    (a, _), (b, _) = (transfer(monkeypatch, 1.0, eps_d) for eps_d in (-0.3, -0.301))
    change = {name: (b._old.averages[name] - x)[None] for name, x in a._old.averages.items()}
    a._old = replace(a._old, secants=change)
    before, after = a.start, b.start
    for name, x in before.averages.items():
        np.testing.assert_allclose(before.secants[name][0], after.averages[name] - x, rtol=0, atol=1e-7)
