"""The Fermi function as a sum of poles, against the eigenvectors."""

import numpy as np
import pytest
from random_models import draw, symbolic_theory
from scipy.special import expit

from pta.solving import block
from pta.solving.fermi import filled_by_poles, poles_pay


@pytest.mark.parametrize("seed", range(12))
def test_the_poles_give_the_fermi_function_to_round_off(seed):
    rng = np.random.default_rng(seed)
    n, T = rng.integers(2, 80), 10 ** rng.uniform(-2.5, 2)
    N, a = (rng.normal(size=(n, m, 2)) @ [1, 1j if seed & bit else 0] for m, bit in [(n, 1), (3, 2)])
    N = (N + N.conj().T) / n**0.5 + np.diag(rng.uniform(-20, 5, n))
    w, v = np.linalg.eigh(N)
    np.testing.assert_allclose(filled_by_poles(N, a, T), v * expit(-w / T) @ v.conj().T @ a, rtol=0, atol=1e-12)


def test_the_poles_serve_only_few_columns_of_a_large_matrix_that_is_not_too_cold():
    N, few = np.diag(np.linspace(-5, 5, 500)), np.ones((500, 10))
    assert poles_pay(N, few, 0.1)
    assert not any([poles_pay(N, N, 0.1), poles_pay(N, few, 1e-4), poles_pay(N[:50, :50], few[:50], 0.1)])
    assert not poles_pay(N * np.nan, few, 0.1)


@pytest.mark.parametrize("seed", [7, 18, 35, 38, 67])
def test_a_random_model_has_the_same_solution_by_poles(seed, monkeypatch):
    case, used = draw(seed), []
    theory = symbolic_theory(case._replace(values=None, T=None, modes=None), False)
    plain = theory.solve(case.values, 2 * case.T, check=False, tolerance=1e-11)
    monkeypatch.setattr(block, "poles_pay", lambda *arguments: used.append(1) or True)
    quick = theory.solve(case.values, 2 * case.T, check=False, tolerance=1e-11)
    assert used and max(abs(x - plain.averages[name]).max() for name, x in quick.averages.items()) < 1e-10
    assert quick.stability == pytest.approx(plain.stability, abs=1e-3)
