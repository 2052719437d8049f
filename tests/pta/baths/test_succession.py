"""What one bath hands on to the next, against solves from nothing."""

import numpy as np
import pytest

from models import aim
from pta.baths import coarse
from pta.solving.stability import Jacobian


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
    assert led._point.modes is not led._point.jacobian
    assert led.stability == pytest.approx(plain.stability, abs=0.01) and led.warnings == plain.warnings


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
def searched(monkeypatch):
    """Small baths for large bases. The list collects the size of each bath whose leading mode is sought."""
    found, search = [], Jacobian._arnoldi

    def spy(self, start, share):
        if not share and len(self._problem.record.families) > 12:
            found.append(self._problem.sizes["bath"])
        return search(self, start, share)

    monkeypatch.setattr(Jacobian, "_arnoldi", spy)
    monkeypatch.setattr(coarse, "_DEFAULT_OPERATORS", 140)
    return found


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
def test_a_large_basis_checks_one_bath_unless_the_moment_is_nearly_free(searched):
    solution = aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)).solve("placroix2", 0.5).solution
    assert searched == [4] and solution.stability == pytest.approx(solution._point.jacobian.leading.value, abs=0.02)
    searched.clear()
    aim.Anderson(8, -3, aim.Lorentzian(bias=-0.2)).solve("placroix2", 0.1)
    assert searched == [4, 5, 6]
