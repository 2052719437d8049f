"""The baths against integrals of their defining formulas in 30-digit arithmetic."""

import dataclasses
import pickle

import mpmath
import numpy as np
import pytest

from opalg import DOWN, UP, InputError
from pta.baths.densities import Discrete, Flat, Lorentzian, Semicircle

# Each bath, its density for spin up, and the points at which the oracle splits its integral.
BANDS = {
    "lorentzian": (Lorentzian(bias=-0.2), lambda e: 0.1 / ((e - 0.2) ** 2 + 1), [-5, -1, 0, 1, 5]),
    "narrow": (
        Lorentzian(2, 1e-4, 3, 0.5),
        lambda e: 2e-8 / ((e + 0.5) ** 2 + 1e-8),
        [-3, -0.6, -0.501, -0.5, -0.499, -0.4, 0, 3],
    ),
    "semicircle": (Semicircle(0.3, 2), lambda e: 0.15 / mpmath.pi * mpmath.sqrt(4 - e * e), [-2, -1, 0, 1, 2]),
    "flat": (Flat(0.3, 2), lambda e: 0.075, [-2, -1, 0, 1, 2]),
}
ALL = [bath for bath, _, _ in BANDS.values()] + [Discrete([-2.0, 5.0], [[0.3, 0.0], [0.1, 0.2]])]
each_band = pytest.mark.parametrize(("bath", "density", "points"), BANDS.values(), ids=BANDS)


@each_band
def test_hybridization_is_the_hilbert_transform(bath, density, points):
    for z in [0.3 + 0.7j, -1 - 0.5j, 7.0, 0.2 + 1j, 0.2 + 1e-9 + 1j, 0.3 + 1.1j, 1e9j, -1e12]:
        with mpmath.workdps(25):
            exact = complex(mpmath.quad(lambda e, z=z: density(e) / (z - e), points))
        assert bath.hybridization(z) == pytest.approx(exact, rel=1e-11, abs=0)


@each_band
def test_a_real_frequency_lies_just_above_the_axis(bath, density, points):
    omega = np.array([[-1.5, 0.0], [0.3, 1.9]])
    exact = np.vectorize(lambda e: float(density(e)))(omega)
    assert bath.density(omega) == pytest.approx(exact, rel=1e-13)
    assert bath.hybridization(omega).imag == pytest.approx(-np.pi * exact, abs=1e-14)
    assert bath.hybridization(omega) == pytest.approx(bath.hybridization(omega + 1e-13j), abs=1e-11)
    assert np.array_equal(bath.hybridization((omega + 0j).conj()), bath.hybridization(omega))
    assert bath.density([-9, 9]).tolist() == [0, 0]


@each_band
def test_measure_integrates_logarithmic_intervals(bath, density, points):
    edges = 4.0 ** -np.arange(21)
    nodes, weights = bath.measure(UP, np.concatenate([edges, -edges, [99]]))
    assert (np.diff(nodes) > 0).all()
    assert weights.sum() == pytest.approx(float(mpmath.quad(density, points)), rel=1e-11)
    for hi, lo in [edges[:2], edges[-2:]]:
        inside = (lo < nodes) & (nodes < hi)
        exact = mpmath.quad(lambda x: density(mpmath.exp(x)), [np.log(lo), np.log(hi)])
        assert (weights / nodes)[inside].sum() == pytest.approx(float(exact), rel=1e-12, abs=0)


def test_flat_band_edge():
    gamma = Flat(1, 1).hybridization([1 + 0.001j, -1 + 0.001j])
    assert gamma == pytest.approx([3.80045 - 0.78515j, -3.80045 - 0.78515j], abs=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bath", ALL)
@pytest.mark.parametrize("spin", [UP, DOWN])
def test_edges_and_poles_give_finite_causal_values(bath, spin):
    gamma = bath.hybridization([-5, -3, -2, 0, 2, 3, 5, 1e200], spin)
    assert np.isfinite(gamma).all()
    assert (gamma.imag <= 1e-16).all()
    assert bath.hybridization(np.empty((0, 3)), spin).shape == (0, 3)


def test_bias_mirrors_the_spins():
    bath, z = Lorentzian(bias=0.7), np.array([0.4 + 0.1j, -2 + 3j])
    assert bath.density(-0.7, UP) == bath.density(0.7, DOWN) == 0.1
    assert bath.hybridization(z, DOWN) == pytest.approx(-bath.hybridization(-z, UP), rel=1e-14)


def test_discrete_bath_is_the_resolvent_of_a_star():
    energies, couplings, z = np.array([[-0.9, -1.1], [0.1, -0.2]]), np.array([0.3, -0.25]), 0.2 - 0.3j
    H = np.diag([0, *energies[:, 1]])
    H[0, 1:] = H[1:, 0] = couplings
    G = np.linalg.inv(z * np.eye(3) - H)[0, 0]
    assert Discrete(energies, couplings).hybridization(z, DOWN) == pytest.approx(z - 1 / G, rel=1e-13)


@pytest.mark.parametrize("bath", ALL)
def test_baths_are_values(bath):
    copy = pickle.loads(pickle.dumps(bath))
    assert copy == bath == dataclasses.replace(bath)
    assert hash(copy) == hash(bath)
    assert sum(bath == other for other in ALL) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(bath, dataclasses.fields(bath)[0].name, 1.0)


def test_discrete_bath_owns_its_arrays():
    energies = np.zeros((1, 2))
    bath = Discrete(energies, [1])
    energies += 1
    assert bath.energies.tolist() == [[0, 0]]
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(bath)).couplings[0] = 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Lorentzian(width=0), "width must be a finite, positive"),
        (lambda: Lorentzian(strength=-0.1), "strength must be a finite, non-negative"),
        (lambda: Lorentzian(cutoff=np.inf), "cutoff must be a finite"),
        (lambda: Lorentzian(bias=np.nan), "bias must be a finite"),
        (lambda: Flat("1", 1), "weight must be"),
        (lambda: Semicircle(1, 1j), "half_width must be"),
        (lambda: Discrete([0], [1j]), "phase can be absorbed in c_k"),
        (lambda: Discrete([0, np.nan], [1, 1]), r"energies\[1\] is NaN"),
        (lambda: Discrete([0, 1], [1]), "2 energies but 1 couplings"),
        (lambda: Discrete(np.zeros((2, 3)), [1, 1]), r"shape \(2, 3\)"),
        (lambda: Discrete([[0, 1], [2]], [1, 1]), "rows of equal length"),
        (lambda: Discrete([], []), "no level"),
        (lambda: Flat(1, 1).hybridization(np.nan), "NaN"),
        (lambda: Flat(1, 1).density(1j), "must be real"),
        (lambda: Flat(1, 1).density(0, 1), "UP or DOWN"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
