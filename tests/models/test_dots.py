"""The double dot, against the closed forms of free fermions, its symmetries and exact diagonalisation."""

import numpy as np
import pytest
import scipy.integrate
from scipy.special import expit

import pta
from models import dots
from opalg import DOWN, UP, InputError
from pta.baths import Discrete, Flat, Semicircle

LEADS = [Semicircle(0.3, 3.0), Semicircle(0.2, 2.5)]
FREE = {"U": 0, "t": 0.15, "flux": 1.1, "epsilon_d": [-0.2, 0.3], "leads": LEADS}
OMEGA = np.linspace(-1.5, 1.5, 31)


def lead_matrices(z):
    """Each lead's part of the dots' self-energy."""
    phase = np.exp(1.1j / 2)
    patterns = np.array([[1, 1 / phase], [phase, 1]]), np.array([[1, phase], [1 / phase, 1]])
    roots = [np.sqrt(z - x.half_width + 0j) * np.sqrt(z + x.half_width + 0j) for x in LEADS]
    return [2 * x.weight / (z + root) * pattern for x, root, pattern in zip(LEADS, roots, patterns, strict=True)]


def free_green(z):
    return np.linalg.inv(z * np.eye(2) - [[-0.2, -0.15], [-0.15, 0.3]] - sum(lead_matrices(z)))


def landauer(omega):
    left, right = (1j * (x - x.conj().T) for x in lead_matrices(omega))
    return 2 * np.trace(left @ free_green(omega) @ right @ free_green(omega).conj().T).real


@pytest.mark.parametrize(
    ("method", "options"), [("hartree_fock", {}), ("hubbard_one", {}), ("lacroix", {"accuracy": 1e-4})]
)
@pytest.mark.table(1)
def test_free_dots_equal_their_closed_forms(method, options):
    T = 0.3
    result = dots.model.solve(method, FREE, T=T, **options)
    filling = scipy.integrate.quad_vec(lambda x: -free_green(x).diagonal().imag / np.pi * expit(-x / T), -3, 3)[0]
    found = [result.observables[name] for name in ("n_0", "n_1", "double_0", "double_1")]
    assert found == pytest.approx([*2 * filling, *filling**2], abs=1e-5)
    assert result.green(dots.d[0, UP], OMEGA, dots.d[1, UP]) == pytest.approx([free_green(x)[0, 1] for x in OMEGA])
    assert abs(result.self_energy([dots.d[0, DOWN], dots.d[1, DOWN]], OMEGA)).max() < 1e-9
    exact = scipy.integrate.quad(lambda x: landauer(x) * expit(x / T) * expit(-x / T) / T, -2.5, 2.5)[0]
    assert dots.conductance(result) == pytest.approx(exact, abs=1e-5)


def interacting(flux):
    values = {"t": 0.1, "flux": flux, "leads": [Flat(0.3, 4), Flat(0.1, 4)]}
    return dots.model.solve("lacroix", values, T=0.5, levels=5, spectrum_levels=10)


@pytest.mark.slow
def test_the_transmission_is_even_in_the_flux_and_is_meir_and_wingreens_without_one():
    forward, backward = (dots.transmission(interacting(flux), OMEGA) for flux in (1.0, -1.0))
    assert forward == pytest.approx(backward, abs=1e-5) and forward.min() > 0
    result, left, right = interacting(0.0), 2 * np.pi * 0.3 / 8, 2 * np.pi * 0.1 / 8
    spectrum = result.spectral(dots.d[0, UP] + dots.d[1, UP], OMEGA)
    assert dots.transmission(result, OMEGA) == pytest.approx(4 * np.pi * left * right / (left + right) * spectrum)
    assert abs(dots.transmission(result, OMEGA) - forward).max() > 0.01


@pytest.mark.slow
def test_lacroix_is_closer_to_exact_on_small_leads():
    values = {"t": 0.1, "flux": 1.0, "leads": [Discrete([-0.4], [0.3]), Discrete([0.5], [0.3])]}
    small, large = (dots.model.solve(method, values, T=0.2) for method in ("hubbard_one", "lacroix"))
    exact = pta.exact(dots.H, large.solution.values, 0.2)
    errors = [
        max(abs(x.observables[name] - exact.average(O)) for name, O in dots.model.observables.items())
        for x in (small, large)
    ]
    assert errors[1] < errors[0] / 2
    with pytest.raises(InputError, match="continuous leads"):
        dots.conductance(large)


@pytest.mark.slow
def test_the_narrow_resonance_of_a_small_flux_is_integrated():
    result = dots.model.solve("hartree_fock", {"U": 0, "epsilon_d": -0.4, "flux": 0.1}, T=0.3)
    omega = -0.4 + 1e-5 * np.sinh(np.linspace(-13.3, 13.7, 20001))
    window = expit(omega / 0.3) * expit(-omega / 0.3) / 0.3
    dense = scipy.integrate.trapezoid(dots.transmission(result, omega) * window, omega)
    assert dots.conductance(result) == pytest.approx(dense, abs=1e-5)
