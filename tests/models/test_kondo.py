"""The Kondo impurity."""

import numpy as np
import pytest

import pta
from models import kondo

LEVELS = {"J": 0.5, "field": 0.05, "U": 8.0, "epsilon_f": 0.1, "epsilon": [-0.7, 0.6], "V": [0.5, 0.5]}


def test_the_hamiltonian_is_that_of_a_spin_and_an_orbital():
    J, h, T = 0.5, 0.05, 0.2
    exact = pta.exact(kondo.H, LEVELS | {"U": 20.0, "epsilon_f": 0, "V": [0, 0]}, T)
    # f is empty or full beside a free spin, or it joins the spin in two pure triplets and two mixed states.
    mixed = np.hypot(J / 2, h)
    Z = (4 + 2 * np.exp(-J / 4 / T)) * np.cosh(h / T) + 2 * np.exp(J / 4 / T) * np.cosh(mixed / T)
    M = (2 + np.exp(-J / 4 / T)) * np.sinh(h / T) + np.exp(J / 4 / T) * np.sinh(mixed / T) * h / mixed
    assert exact.average(kondo.S.z) == pytest.approx(M / Z, abs=1e-10)


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
@pytest.mark.slow
def test_each_method_mends_an_error_of_the_one_before():
    exact, errors = pta.exact(kondo.H, LEVELS, 0.2), {}
    for method in kondo.model.bases:
        found = kondo.model.solve(method, LEVELS, T=0.2).observables
        errors[method] = {name: abs(found[name] - exact.average(x)) for name, x in kondo.model.observables.items()}
    assert errors["nagaoka"]["correlation"] < errors["exchange"]["correlation"] / 5
    assert errors["balanced"]["moment"] < errors["nagaoka"]["moment"] / 10
    assert max(errors["balanced"].values()) < 0.01


def test_a_weak_exchange_with_a_metal_leaves_curies_law():
    result = kondo.model.solve("balanced", {"J": 0.05, "field": 0.1}, T=0.2, accuracy=1e-4)
    assert result.observables["moment"] == pytest.approx(np.tanh(0.5) / 2, abs=3e-3)
    assert result.observables["correlation"] < 0
