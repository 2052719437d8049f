"""NRG against the exact table, closed forms, sum rules, symmetries and a small exact diagonalisation."""

import csv
import dataclasses
import functools
import io
import pickle
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate

from models import nrg
from models.anderson import Anderson
from opalg import DOWN, UP, InputError, LimitError
from pta.baths.densities import ContinuousBath, Discrete, Flat, Lorentzian, Semicircle
from pta.baths.quadrature import band_log

with (Path(__file__).parents[1] / "data" / "exact_averages.csv").open() as file:
    TABLE = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]
# Symmetries and sum rules hold however coarse the run is.
COARSE = {"kept": 60, "grids": 2}
GENERIC = Anderson(U=2.0, eps_d=-0.7, bath=Lorentzian(bias=-0.2), field=0.05)
Z = np.array([-1.1, 0.0, 0.02, 1.6, 0.3j, 1 + 0.05j, 2 - 1j])


@dataclasses.dataclass(frozen=True)
class Bands(ContinuousBath):
    """A density of 0.1 on each spin's intervals."""

    up: tuple
    down: tuple

    def _features(self, spin):
        return np.ravel((self.up, self.down)[spin])

    def support(self, spin=UP):
        return min(self._features(spin), default=-1), max(self._features(spin), default=1)

    def _density(self, omega, spin):
        return 0.1 * (np.searchsorted(self._features(spin), omega) % 2)

    def _hybridization(self, z, spin):
        return sum((0.1 * band_log(z, *band) for band in (self.up, self.down)[spin]), 0 * z)


def bands(*intervals):
    return Bands(intervals, intervals)


def averages(result):
    return np.array([result.n_up, result.n_down, result.double])


def matsubara_sum(f, T):
    """T Σ_n Re f(iω_n) over all n, for Re f ~ 1 / ω². Beyond the first terms the sum is an integral."""
    count = 300
    head = 2 * T * f(1j * np.pi * T * (2 * np.arange(count) + 1)).real.sum()
    x = np.linspace(0, 30, 601)
    omega = 2 * np.pi * T * count * np.exp(x)
    return head + scipy.integrate.simpson(omega * f(1j * omega).real, x=x) / np.pi


def free_green(model, spin, z, shift=0.0):
    return 1 / (z + model.mu - model.level(spin) - shift - model.bath.hybridization(z + model.mu, spin))


def free_occupation(model, spin, T, shift=0.0):
    return 0.5 + matsubara_sum(lambda z: free_green(model, spin, z, shift), T)


@functools.cache
def table_point(U, eps_d, T, bias):
    row = next(r for r in TABLE if (r["U"], r["eps_d"], r["T"], r["bias"]) == (U, eps_d, T, bias))
    return nrg.solve(Anderson(U=U, eps_d=eps_d, bath=Lorentzian(bias=bias)), T), row


@pytest.mark.parametrize("point", [(2, -2, 0.1, 0), (2, -1, 0.01, -0.2), (2, -1, 2, -0.2)])
@pytest.mark.table(2)
def test_defaults_match_the_exact_table(point):
    result, row = table_point(*point)
    assert averages(result) == pytest.approx([row["n_up"], row["n_down"], row["double"]], abs=3e-4)


@pytest.mark.slow
def test_matsubara_functions_give_the_exact_averages():
    result, row = table_point(2, -1, 2, -0.2)
    for spin, n, other in ((UP, row["n_up"], row["n_down"]), (DOWN, row["n_down"], row["n_up"])):
        assert 0.5 + matsubara_sum(functools.partial(result.green, spin=spin), 2) == pytest.approx(n, abs=1e-4)
        # Galitskii and Migdal: U <n↑ n↓> = T Σ Σ G e^(iω0).
        energy = matsubara_sum(lambda z, spin=spin: result.self_energy(z, spin) * result.green(z, spin), 2)
        assert other / 2 + energy / row["U"] == pytest.approx(row["double"], abs=3e-4)


@pytest.mark.slow
def test_kondo_spectrum_is_smooth_and_obeys_friedel():
    result = nrg.solve(Anderson(U=2.0, eps_d=-0.7, bath=Lorentzian()), 0.001)
    assert result.spectral(0.0) == pytest.approx(np.sin(np.pi * result.n_up) ** 2 / (np.pi**2 * 0.1), rel=0.03)
    omega = 0.01 * np.sinh(np.linspace(-6.8, 6.8, 801))
    A = result.spectral(omega)
    assert (result.self_energy(omega[::5]).imag <= 0).all()
    assert scipy.integrate.trapezoid(A, omega) == pytest.approx(1, abs=2e-3)
    peaks = omega[1:-1][(A[1:-1] > A[:-2]) & (A[1:-1] > A[2:])]
    assert peaks == pytest.approx([-1.04, 0, 1.64], abs=0.1)
    # A ripple too small to make a peak would still add points of inflection.
    curvature = np.diff(np.diff(A) / np.diff(omega))
    assert np.count_nonzero(np.diff(np.sign(curvature))) == 6


@pytest.mark.parametrize("U", [10.0, 200.0])
@pytest.mark.slow
def test_level_is_in_place_at_large_U(U):
    T = 1e-3
    result = nrg.solve(Anderson(U=U, eps_d=-0.3, bath=Lorentzian()), T, kept=150, grids=4)
    assert 0.5 + matsubara_sum(result.green, T) == pytest.approx(result.n_up, abs=2e-3)
    # A Fermi liquid's Σ is continuous from the imaginary axis, where no pole is smoothed, to ω = 0.
    assert result.self_energy(0.0).real == pytest.approx(result.self_energy(1j * np.pi * T).real, abs=0.01)


@pytest.mark.parametrize(
    ("bath", "mu", "T"),
    [
        (Lorentzian(bias=0.4), 0.3, 10),
        (Semicircle(1, 2), -0.2, 0.05),
        (Semicircle(0.3, 1), 1.0, 0.05),
        (Flat(0.1, 1), 0.0, 1e-6),
        (Flat(0.3, 1), 1.5, 1e-6),
        (bands((-2, -0.5), (0.3, 1)), 0.0, 0.01),
        (Bands(((-1, 1),), ((0.4, 2),)), 0.0, 0.01),
    ],
    ids=["hot", "semicircle", "band edge", "cold", "full band", "gap", "half-metal"],
)
def test_without_interaction(bath, mu, T):
    model = Anderson(U=0.0, eps_d=mu - 0.15, bath=bath, mu=mu, field=0.05)
    result = nrg.solve(model, T, kept=150, grids=4)
    up, down = (free_occupation(model, spin, T) for spin in (UP, DOWN))
    assert averages(result) == pytest.approx([up, down, up * down], abs=1e-3)
    for spin in (UP, DOWN):
        assert result.green(Z, spin) == pytest.approx(free_green(model, spin, Z), rel=1e-12)


def test_one_uncoupled_spin_is_a_static_potential():
    model = Anderson(U=1.0, eps_d=-0.4, bath=Bands(((-1, 2),), ()))
    result = nrg.solve(model, 0.1, kept=100)
    n = result.n_down
    empty, filled = (free_occupation(model, UP, 0.1, shift) for shift in (0, model.U))
    assert [result.n_up, result.double] == pytest.approx([(1 - n) * empty + n * filled, n * filled], abs=3e-4)
    z = 0.1j * np.pi * np.array([1, 3, 11])
    exact = (1 - n) * free_green(model, UP, z) + n * free_green(model, UP, z, model.U)
    assert result.green(z) == pytest.approx(exact, rel=5e-3)


def test_band_above_mu_against_exact_diagonalisation():
    # Seen from so far away, three Gauss levels are the band.
    model, T = Anderson(U=2.0, eps_d=-4.7, bath=Flat(1, 1), mu=-3.0, field=0.03), 0.05
    levels, weights = np.polynomial.legendre.leggauss(3)
    factors = [[np.diag([1, -1])] * i + [np.diag([1], 1)] + [np.eye(2)] * (7 - i) for i in range(8)]
    c = [functools.reduce(np.kron, each) for each in factors]
    n = [a.T @ a for a in c]
    H = model.U * n[0] @ n[4] - model.mu * sum(n)
    for spin, d in ((UP, 0), (DOWN, 4)):
        H += model.level(spin) * n[d]
        for k, (level, V) in enumerate(zip(levels, np.sqrt(weights / 2), strict=True), start=d + 1):
            H += level * n[k] + V * (c[k].T @ c[d] + c[d].T @ c[k])
    E, vectors = np.linalg.eigh(H)
    p = np.exp((E[0] - E) / T) / np.exp((E[0] - E) / T).sum()

    result = nrg.solve(model, T)
    exact = [p @ np.diag(vectors.T @ A @ vectors) for A in (n[0], n[4], n[0] @ n[4])]
    assert averages(result) == pytest.approx(exact, abs=3e-4)
    for spin, d in ((UP, c[0]), (DOWN, c[4])):
        for z in 1j * np.pi * T * np.array([1, 9]):
            G = np.sum((vectors.T @ d @ vectors) ** 2 * (p + p[:, None]) / (z - E + E[:, None]))
            assert result.green(z, spin) == pytest.approx(G, rel=2e-3)


@pytest.mark.parametrize("U", [2.0, -2.0])
def test_zero_coupling_is_the_atom(U):
    model, T = Anderson(U=U, eps_d=0.2 - U / 2, bath=Flat(0, 1), mu=0.1, field=0.3), 0.4
    up, down = model.level(UP) - model.mu, model.level(DOWN) - model.mu
    p = np.exp(-np.array([0, up, down, up + down + U]) / T)
    p /= p.sum()
    result = nrg.solve(model, T)
    assert averages(result) == pytest.approx([p[1] + p[3], p[2] + p[3], p[3]], abs=1e-14)
    assert result.green(Z) == pytest.approx((p[0] + p[1]) / (Z - up) + (p[2] + p[3]) / (Z - up - U))


@pytest.fixture(scope="module")
def generic():
    return nrg.solve(GENERIC, 0.05, **COARSE)


def test_flipping_the_spins(generic):
    flipped = nrg.solve(dataclasses.replace(GENERIC, bath=Lorentzian(bias=0.2), field=-0.05), 0.05, **COARSE)
    assert generic.n_up - generic.n_down > 0.1
    assert averages(flipped)[[1, 0, 2]] == pytest.approx(averages(generic), abs=1e-9)
    assert flipped.green(Z, DOWN) == pytest.approx(generic.green(Z, UP), abs=1e-6)


def test_negative_U_is_a_particle_hole_transformation_of_one_spin():
    positive = nrg.solve(Anderson(U=1.0, eps_d=-0.5, bath=Semicircle(0.2, 1), field=0.02), 0.01, **COARSE)
    negative = nrg.solve(Anderson(U=-1.0, eps_d=0.48, bath=Semicircle(0.2, 1)), 0.01, **COARSE)
    n_up, n_down, double = averages(positive)
    assert averages(negative) == pytest.approx([n_up, 1 - n_down, n_up - double], abs=1e-9)
    assert negative.green(Z, UP) == pytest.approx(positive.green(Z, UP), abs=1e-6)
    assert negative.green(Z[4:], DOWN) == pytest.approx(-positive.green(-Z[4:], DOWN), abs=1e-6)


def test_mu_shifts_every_level():
    shifted = nrg.solve(Anderson(U=2.0, eps_d=-0.2, bath=Flat(0.2, 1), mu=0.5), 0.05, **COARSE)
    plain = nrg.solve(Anderson(U=2.0, eps_d=-0.7, bath=bands((-1.5, 0.5))), 0.05, **COARSE)
    assert averages(shifted) == pytest.approx(averages(plain), abs=1e-9)
    assert shifted.green(Z) == pytest.approx(plain.green(Z), abs=1e-6)


def test_truncation_does_not_polarise_a_free_moment():
    result = nrg.solve(Anderson(U=2.0, eps_d=-1.0, bath=Flat(0.02, 1)), 1e-6, kept=60, grids=1)
    assert averages(result)[:2] == pytest.approx([0.5, 0.5], abs=1e-7)


def test_broadening_is_a_distance_from_the_axis(generic):
    omega = np.array([-1.0, 0.0, 0.5])
    assert generic.green(omega, broadening=0.6) == pytest.approx(generic.green(omega + 0.6j))
    assert generic.green(np.zeros((0, 2))).shape == (0, 2)


def test_result_pickles_and_reports_its_settings(generic):
    copy = pickle.loads(pickle.dumps(generic))
    assert copy.green(Z) == pytest.approx(generic.green(Z))
    assert copy.summary().items() >= {"method": "nrg", "n_up": generic.n_up, "Lambda": 4.0, **COARSE}.items()


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress(progress, terminal, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    result = nrg.solve(GENERIC, 1.0, kept=16, grids=1, progress=progress)
    assert ("NRG" in stream.getvalue()) == shown
    assert "spectra" not in stream.getvalue()
    result.spectral(0.0)
    assert ("spectra" in stream.getvalue()) == shown


@pytest.mark.slow
def test_memory_estimate_is_above_the_peak_and_near_it():
    options = {"kept": 400, "grids": 1}
    tracemalloc.start()
    try:
        nrg.solve(GENERIC, 0.1, **options).spectral(0.0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    nrg.check(GENERIC, 0.1, max_memory=4 * peak, **options)
    with pytest.raises(LimitError, match="max_memory"):
        nrg.check(GENERIC, 0.1, max_memory=peak, **options)


@pytest.mark.parametrize("function", [nrg.check, nrg.solve])
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": Anderson(U=1.0, eps_d=0.0, bath=Discrete([0.0], [1.0]))}, InputError, "pta.exact"),
        ({"T": 0}, InputError, "T must be"),
        ({"T": np.nan}, InputError, "T must be"),
        ({"T": 1e-15}, InputError, "round-off"),
        ({"Lambda": 1}, InputError, "Lambda must be"),
        ({"Lambda": "2"}, InputError, "Lambda must be"),
        ({"Lambda": 1e9}, InputError, "Lambda must be"),
        ({"kept": 3}, InputError, "kept must be"),
        ({"kept": 300.5}, InputError, "kept must be"),
        ({"grids": 0}, InputError, "grids must be"),
        ({"progress": "yes"}, InputError, "progress must be"),
        ({"max_memory": np.nan}, InputError, "max_memory must be"),
        ({"kept": 10**6}, LimitError, "Lower kept"),
        ({"Lambda": 1.00001}, LimitError, "raise Lambda"),
        ({"grids": 10**9}, LimitError, "grids"),
    ],
)
def test_bad_input(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(**{"model": GENERIC, "T": 0.1} | arguments)
