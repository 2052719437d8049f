import functools
import pickle

import numpy as np
import pytest
from scipy.special import ellipk

import pta
from models import aim
from opalg import DOWN, UP, InputError, Spin, Sum, fermions, indices, sites, tensors
from pta.dmft import Lattice

c, i, r, R = fermions("c"), sites("i"), sites("r", 2), sites("R", 3)


def hop(a, b):
    return Sum(a.dag() * b + b.dag() * a, *a.free_indices)


def chain(z):
    return 1 / (np.sqrt(z - 2) * np.sqrt(z + 2))


def stacked(green, z):
    """With one more direction of hopping."""
    return green(z[..., None] + 2 * np.cos(np.pi * (np.arange(200) + 0.5) / 200)).mean(axis=-1)


@functools.cache
def hypercubic(site, count):
    steps = [tuple(step) for step in np.eye(count, dtype=int)]
    H0 = sum(6.5 * hop(c[site, s], c[site, s]) - sum(hop(c[site, s], c[site + x, s]) for x in steps) for s in Spin)
    return Lattice.from_bands(H0, c[site, UP], neel=True)


@pytest.mark.parametrize("site, count", [(i, 1), (r, 2), (R, 3)])
def test_local_green_functions_of_hypercubic_lattices(site, count):
    lattice, green = hypercubic(site, count), chain
    for _ in range(count - 1):
        green = functools.partial(stacked, green)
    assert lattice.centre() == pytest.approx(13, abs=1e-11) and not lattice.density.polarised
    for height, error in ((0.01, 1.3e-3), (0.03, 1.5e-4), (0.1, 1.5e-5)):  # in units of the band's width
        z = count * (np.linspace(-2.2, 2.2, 23) + 4j * height)
        assert abs(lattice.density.hybridization(z + 13) / green(z) - 1).max() < error


def test_the_van_hove_singularity_of_the_square_lattice():
    x = np.linspace(0.05, 3.95, 400)
    assert hypercubic(r, 2).density.density(13 + x) == pytest.approx(ellipk(1 - x * x / 16) / (2 * np.pi**2), rel=5e-3)


def test_dmft_saving_and_sweeping(tmp_path):
    lattice = Lattice(hypercubic(r, 2).density, filling=0.7)
    result = aim.Anderson(0.0, 0.0, lattice).solve("hia", T=0.3)
    k = 2 * np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    assert (2 / (np.exp((13 + k + k[:, None] - result.mu) / 0.3) + 1)).mean() == pytest.approx(0.7, abs=1e-5)
    result.save(tmp_path / "run.h5")
    assert pta.load(tmp_path / "run.h5").values["bath"].density == lattice.density
    assert pickle.loads(pickle.dumps(lattice)) == lattice


def test_parameters_spins_and_orbitals_that_do_not_mix():
    t, s = tensors("t", real=True), indices("s", over="spin")
    H0 = t[0] * hop(c[i, 0, UP], c[i + 1, 0, UP]) + t[1] * hop(c[i, 0, DOWN], c[i + 2, 0, DOWN])
    lattice = Lattice.from_bands(H0 + hop(c[i, 1, UP], c[i + 1, 1, UP]) + 3, c[i, 0, DOWN], {"t": [1, 0.5]})
    assert lattice.density.hybridization(0.5j, UP) == pytest.approx(chain(0.5j), rel=1e-4)
    assert lattice.density.hybridization(0.5j, DOWN) == pytest.approx(2 * chain(1j), rel=1e-4)
    with pytest.raises(InputError, match="t"):
        Lattice.from_bands(H0, c[i, 0, UP])
    with pytest.raises(InputError, match="no other index"):
        Lattice.from_bands(H0, c[i, 0, s], {"t": [1, 1]})


def test_orbitals_that_mix_only_away_from_the_site():
    mixing = hop(c[i, 0], c[i + 1, 1]) - hop(c[i, 0], c[i - 1, 1])  # odd in k, so that the local G is diagonal
    own = [hop(c[i, m], c[i + 1, m]) for m in (0, 1)]
    lattice = Lattice.from_bands(own[0] + own[1] + mixing, c[i, 0])  # the bands are 2 cos k ± 2 sin k
    assert lattice.density.hybridization(1 + 1j) == pytest.approx(chain((1 + 1j) / 2**0.5) / 2**0.5, rel=1e-4)
    assert lattice == Lattice.from_bands(own[0] + own[1] + mixing, c[i, 1])
    with pytest.warns(pta.AccuracyWarning, match="is diagonal, but .* densities of states differ"):
        second = Lattice.from_bands(own[0] + 2 * own[1] + mixing, c[i, 1])
    k, z = 2 * np.pi * np.arange(400) / 400, 1 + 1j
    G = np.mean(1 / (z - 4 * np.cos(k) - 4 * np.sin(k) ** 2 / (z - 2 * np.cos(k))))
    assert second.density.hybridization(z) == pytest.approx(G, rel=1e-4)
    with pytest.raises(InputError, match=r"not diagonal: between c\[i,0\] and c\[i,1\]"):
        Lattice.from_bands(own[0] + own[1] + 0.1 * hop(c[i, 0], c[i + 1, 1]), c[i, 0])


def test_mistakes():
    H0, n = hop(c[i, 0], c[i + 1, 0]), c[i, 1].dag() * c[i, 1]
    for H, orbital, cause in [
        (H0 + Sum(n * c[i, 0].dag() * c[i, 0], i), c[i, 0], "only hoppings"),
        (H0 + hop(c[i, 0].dag(), c[i + 1, 0]), c[i, 0], "only hoppings"),
        (H0 + Sum(n, i), c[i, 1], "does not hop"),
        (H0, c[i, 2], "does not hop"),
        (H0, c[i, 0].dag(), "one annihilator"),
        (H0, c[0, 0], "one site"),
        (Sum(c[i].dag() * c[i + 1], i), c[i], "not Hermitian"),
    ]:
        with pytest.raises(InputError, match=cause):
            Lattice.from_bands(H, orbital)
