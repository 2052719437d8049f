"""The tabulated bath and its grids, against integrals that share no code with them."""

import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
from scipy.special import expit

from opalg import DOWN, UP, InputError
from pta.baths.densities import Discrete, Flat
from pta.baths.grids import GaussRule, linear, uniform
from pta.baths.tabulated import Tabulated

UNEVEN = Tabulated([-2, -0.5, -0.499, 0.1, 3], [[0.1, 0], [0.3, 0], [2, 1], [0, 0.2], [0.05, 0]])
GAPPED = Tabulated([-1, -0.3001, -0.3, 0.3, 0.3001, 1], [0.1, 0.1, 0, 0, 0.1, 0.1])
SHAPES = {
    "gap": GAPPED,
    "lopsided gap": Tabulated([-2, -0.7, -0.02, 0.4, 0.41, 1], [0, 0.2, 0, 0, 0.1, 0]),
    "three bands": Tabulated([-3, -2, -1, -0.1, 0, 0.1, 1, 2, 3], [0, 0.1, 0, 0, 0.3, 0, 0, 0.2, 0]),
    "peak": Tabulated([-1, 0.2299, 0.23, 0.2301, 1], [0.01, 0.01, 500, 0.01, 0.01]),
    "lone peaks": Tabulated([-0.7001, -0.7, -0.6999, 0.2, 0.200001, 0.200002], [0, 300, 0, 0, 5e4, 0]),
}
each_shape = pytest.mark.parametrize("bath", SHAPES.values(), ids=SHAPES)


def segments(bath, spin=UP):
    x, y = ([mpmath.mpf(float(value)) for value in array] for array in (bath.omega, bath.delta[:, spin.value]))
    return zip(x, x[1:], y, y[1:], strict=False)


def integral(bath, f, spin=UP):
    """∫ Δ f, by adaptive quadrature."""
    with mpmath.workdps(25):
        return complex(
            sum(
                mpmath.quad(lambda e, a=a, b=b, p=p, q=q: (p + (q - p) * (e - a) / (b - a)) * f(e), [a, b])
                for a, b, p, q in segments(bath, spin)
            )
        )


def occupation(energies, couplings, eps_d, T):
    """<n> of a level without interaction, by diagonalisation."""
    H = np.diag([eps_d, *energies])
    H[0, 1:] = H[1:, 0] = couplings
    E, vectors = np.linalg.eigh(H)
    return vectors[0] ** 2 @ expit(-E / T)


def matsubara_occupation(bath, eps_d, T):
    """The same from the sum of G(iω) - G₀(iω) over frequencies, whose terms fall as 1 / ω⁴."""
    z = 1j * np.pi * T * np.arange(1, 200 / T, 2)
    return expit(-eps_d / T) + 2 * T * (1 / (z - eps_d - bath.hybridization(z)) - 1 / (z - eps_d)).real.sum()


@pytest.mark.parametrize("spin", [UP, DOWN])
def test_hybridization_is_the_hilbert_transform(spin):
    for z in [0.3 + 0.7j, -0.48 - 0.3j, 7.0, 40j, 48.1, 1e9j, -1e12]:
        exact = integral(UNEVEN, lambda e, z=z: 1 / (z - e), spin)
        assert UNEVEN.hybridization(z, spin) == pytest.approx(exact, rel=1e-12, abs=0)


@pytest.mark.filterwarnings("error")
def test_real_axis_including_the_points_of_the_table():
    for omega in [-1.0, -0.5, -0.499, 0.1, 2.0]:
        # The principal value, with the singularity subtracted.
        here = float(np.interp(omega, UNEVEN.omega, UNEVEN.delta[:, 0]))
        real = here * np.log((omega + 2) / (3 - omega)) + mpmath.quad(
            lambda e, w=omega, here=here: (np.interp(float(e), UNEVEN.omega, UNEVEN.delta[:, 0]) - here) / (w - e),
            sorted({omega, *UNEVEN.omega.tolist(), -0.6, -0.51, -0.49, -0.4}),
            method="gauss-legendre",
        )
        assert UNEVEN.hybridization(omega) == pytest.approx(complex(real, -np.pi * here), abs=1e-10)
    assert np.isfinite(UNEVEN.hybridization([-2, 3, 1e300, 1e-300j])).all()
    assert GAPPED.hybridization([-0.2, 0.0, 0.29]).imag.tolist() == [0, 0, 0]
    assert UNEVEN.hybridization(np.empty((0, 3))).shape == (0, 3)


def test_a_logarithmic_grid_loses_no_digits():
    half = np.geomspace(1e-14, 2, 1500)
    bath = Tabulated(np.concatenate([-half[::-1], half]), np.full(3000, 0.25))
    z = np.array([0, 1e-14, 3e-9, half[700], 0.5 + 1e-3j, 1e6j])
    assert bath.hybridization(z) == pytest.approx(Flat(1, 2).hybridization(z), rel=1e-12, abs=0)


def test_it_is_a_value():
    copy = pickle.loads(pickle.dumps(UNEVEN))
    assert copy == UNEVEN == Tabulated(UNEVEN.omega[::-1], UNEVEN.delta[::-1])
    assert len({copy, UNEVEN, GAPPED, dataclasses.replace(UNEVEN, delta=2 * UNEVEN.delta)}) == 3
    assert not copy.omega.flags.writeable and not copy.delta.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.omega = copy.omega


def test_support_leaves_out_padding():
    assert (UNEVEN.support(UP), UNEVEN.support(DOWN)) == ((-2, 3), (-0.5, 3))
    assert UNEVEN.density([-3, -1.25, 4]).tolist() == pytest.approx([0, 0.2, 0])
    assert GaussRule(Tabulated([-1, 1], [0, 0]), UP, 0.1, [0]).levels(3)[1].tolist() == [0, 0, 0]


@each_shape
@pytest.mark.parametrize("n", [64, 65])
@pytest.mark.parametrize("T", [0.1, 0.003])
def test_gauss_levels_give_the_occupation(bath, n, T):
    levels = GaussRule(bath, UP, T, [0]).levels(n)
    for eps_d in (2 * T, -0.15):
        assert occupation(*levels, eps_d, T) == pytest.approx(matsubara_occupation(bath, eps_d, T), abs=1e-8)


@each_shape
def test_gauss_levels_at_very_low_temperature(bath):
    energies, couplings = GaussRule(bath, UP, 1e-6, [0]).levels(301)
    z = 1j * np.pi * 1e-6 * np.array([1, 101, 1e5 + 1])
    assert Discrete(energies, couplings).hybridization(z) == pytest.approx(bath.hybridization(z), abs=1e-10)


@pytest.mark.parametrize("n", [7, 9, 11])
def test_no_gauss_level_resonates_with_a_state_in_the_gap(n):
    # At T far below the gap, a bound state at Z ε_d holds the weight Z, and symmetry fills half of the rest.
    T, Z = 1e-6, 1 / (1 + integral(Tabulated([0.3, 0.3001, 1], [0, 0.2, 0.2]), lambda e: e**-2).real)
    energies, couplings = GaussRule(GAPPED, UP, T, [0]).levels(n)
    assert energies == pytest.approx(-energies[::-1], abs=1e-12)
    assert couplings[abs(energies) < 0.3].tolist() == [0]
    assert occupation(energies, couplings, 2 * T, T) == pytest.approx(Z * expit(-2 * Z) + (1 - Z) / 2, abs=2e-5)


@each_shape
@pytest.mark.parametrize("grid", [linear, lambda *args: uniform(*args, 0.05, [0])[:2]], ids=["linear", "uniform"])
def test_even_grids_keep_weight_gaps_and_peaks(bath, grid):
    energies, couplings = grid(bath, UP, 201)
    assert (np.diff(energies) > 0).all()
    assert couplings @ couplings == pytest.approx(integral(bath, lambda e: 1).real, rel=1e-9)
    assert not couplings[bath.density(energies) == 0].any()
    exact = matsubara_occupation(bath, -0.15, 0.05)
    assert occupation(energies, couplings, -0.15, 0.05) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("omega", "delta", "message"),
    [
        ([0], [1], "two or more ω"),
        ([0, 1, 2], [1, 1], r"shape \(3,\) and delta has 2 rows"),
        ([0, 1], np.ones((2, 3)), r"delta has shape \(2, 3\)"),
        ([0, 1, 1], [1, 1, 2], r"omega\[2\] = 1 is repeated or out of order"),
        ([0, 2, 1], [1, 1, 2], r"omega\[2\] = 1 is repeated or out of order"),
        ([0, 1], [1, -1e-3], r"delta\[1\] = -0.001 is a negative density"),
        ([0, 1], [1, np.nan], r"delta\[1\] is NaN"),
        ([0, 1], [1, 1j], "-Im / π"),
    ],
)
def test_mistakes(omega, delta, message):
    with pytest.raises(InputError, match=message):
        Tabulated(omega, delta)
