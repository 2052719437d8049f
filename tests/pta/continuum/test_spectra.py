import numpy as np
import pytest
import scipy.integrate
from random_baths import measure

import pta
from models import aim
from opalg import InputError

OMEGA = np.unique(np.round(np.r_[np.linspace(-8, 8, 8001), np.linspace(-0.05, 0.05, 501)], 9))
FIGURE_5 = aim.Anderson(2, -0.7)


def peaks(A):
    tops = 1 + np.flatnonzero((A[1:-1] > A[:-2]) & (A[1:-1] > A[2:]) & (A[1:-1] > 1e-3))
    return np.column_stack([OMEGA[tops], A[tops]])


def away_from_the_step(found, model):
    """The approximation has a small step of its own at 2 ε_d + U."""
    return found[abs(found[:, 0] - 2 * model.eps_d - model.U) > 0.05]


@pytest.mark.slow
def test_figure_5_has_three_smooth_peaks_that_do_not_depend_on_the_levels():
    A = FIGURE_5.solve("placroix", 0.001).spectral(OMEGA)
    three = np.array([[-1.24, 0.333], [0, 0.716], [1.84, 0.439]])
    assert away_from_the_step(peaks(A), FIGURE_5) == pytest.approx(three, abs=0.02)
    assert A.min() >= -1e-6 and scipy.integrate.trapezoid(A, OMEGA) == pytest.approx(1, abs=0.01)
    doubled = FIGURE_5.solve("placroix", 0.001, spectrum_levels=400).spectral(OMEGA)
    assert abs(doubled - A).max() < 0.02 * A.max()


@pytest.mark.slow
def test_the_central_peak_does_not_split_at_half_filling():
    A = aim.Anderson(2, -1).solve("placroix", 0.1).spectral(OMEGA)
    assert len(peaks(A)) == 3 and peaks(A)[1, 0] == 0
    assert abs(A - A[::-1]).max() < 1e-9 and A.min() >= -1e-6


@pytest.mark.parametrize("method", ["hia", "phia", "aaa", "paaa", "placroix", "placroix2"])
@pytest.mark.table(0, 1, 2, 5)
def test_no_interaction_gives_the_closed_form(method):
    omega = np.linspace(-1.9, 1.9, 39)
    G = 1 / (omega + 0.3 - 0.1 * (omega - 1j * np.sqrt(4 - omega**2)))
    result = aim.Anderson(0, -0.3, aim.Semicircle(weight=0.2, half_width=2)).solve(method, 0.1, levels=4)
    assert result.spectral(omega) == pytest.approx(-G.imag / np.pi, abs=1e-12)
    if method in ("aaa", "placroix"):
        # At U = 0 nothing is left to smooth. Just above, Σ / U² is a continuum, where bare poles would give no Im.
        weak = aim.Anderson(1e-3, -0.3, result.model.bath).solve(method, 0.1)
        second_order = weak.self_energy(omega).imag / 1e-6
        assert second_order.max() < -1e-3
        if method == "aaa":
            assert second_order == pytest.approx(weak.n_up * (1 - weak.n_up) * G.imag, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"levels": 401, "grid": "linear"}])
@pytest.mark.parametrize("method", ["hia", "aaa"])
@pytest.mark.table(0, 1, 2)
def test_the_smoothing_finds_the_closed_self_energies(method, options):
    """Hubbard-I has a pole of Σ on the real axis, and the alloy analogy broadens it by Γ."""
    model = aim.Anderson(2, -0.7, aim.Lorentzian(bias=-0.2))
    result = model.solve(method, 0.1, **options)
    for height in (0, 0.03, 0.3):
        z, other = np.linspace(-3, 3, 601) + 1j * height, result.n_up
        gamma = model.bath.hybridization(z, aim.DOWN)
        sigma = 2 * other + 4 * other * (1 - other) / (z + 0.7 - 2 * (1 - other) - (method == "aaa") * gamma)
        G = 1 / (z + 0.7 - gamma - sigma)
        assert abs(result.green(z, aim.DOWN) - G).max() < 0.01 * abs(G).max()


def test_the_matsubara_sum_gives_the_filling():
    result = aim.Anderson(2, -0.7, aim.Lorentzian(bias=-0.2)).solve("placroix", 0.1)
    z = 1j * np.pi * 0.1 * np.arange(1, 40000, 2)
    level = -0.7 + 2 * result.n_down
    tail = 1 / (np.exp(level / 0.1) + 1)
    assert tail + 0.2 * (result.green(z) - 1 / (z - level)).real.sum() == pytest.approx(result.n_up, abs=1e-6)
    assert result.green(-z[:3]) == pytest.approx(result.green(z[:3]).conj())


def test_a_broadening_is_a_lorentzian():
    result = FIGURE_5.solve("paaa", 0.1)
    omega = np.linspace(-2, 2, 9)
    kernel = 0.3 / np.pi / ((omega[:, None] - OMEGA) ** 2 + 0.09)
    folded = scipy.integrate.trapezoid(kernel * result.spectral(OMEGA), OMEGA)
    assert result.spectral(omega, broadening=0.3) == pytest.approx(folded, abs=2e-3)


@pytest.mark.slow
def test_a_large_basis_gives_a_smooth_curve():
    A = aim.Anderson(2, -0.7).solve("placroix2", 0.1, levels=4, spectrum_levels=12).spectral(OMEGA)
    assert len(peaks(A)) == 3 and A.min() >= 0
    assert scipy.integrate.trapezoid(A, OMEGA) == pytest.approx(1, abs=0.01)


def test_bound_states_are_reported_and_a_broadening_shows_them():
    result = aim.Anderson(6, -3, aim.Semicircle(0.2, 1)).solve("hia", 0.1)
    with pytest.warns(pta.AccuracyWarning, match="bound state"):
        result.spectral(0.0)
    assert scipy.integrate.trapezoid(result.spectral(OMEGA, broadening=0.05), OMEGA) == pytest.approx(1, abs=0.01)


def test_mistakes():
    result = aim.Anderson(2, -1, aim.Discrete([0.1], [0.3])).solve("hia", 0.1)
    with pytest.raises(InputError, match="Give a broadening"):
        result.spectral(0.0)
    with pytest.raises(InputError, match="broadening must be a positive"):
        result.spectral(0.0, broadening=-1)
    with pytest.raises(InputError, match="real frequencies"):
        result.spectral(1j, broadening=0.1)


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
@pytest.mark.parametrize("seed", [1, 3, 4, 6, 18, 21, 23])
@pytest.mark.table(0, 1, 2)
def test_random_spectra_are_causal_and_weigh_one(seed):
    _, lowest, sigma, curve, bound = measure(seed)
    assert lowest > -1e-12 and sigma < 1e-12 and curve + bound == pytest.approx(1, abs=0.01)
