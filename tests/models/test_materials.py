import collections
import itertools
import subprocess
import sys

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from scipy.special import expit
from wannier_files import bloch, hr, random_matrices, square

import models
import pta
from models import aim, hund, lattices
from models.materials import Material
from opalg import DOWN, UP, InputError, Spin, Sum, fermions, sites, tensors

d = fermions("d")
U, J = 3.0, 0.4


def atom(count):
    modes = [d[m, s] for m in range(count) for s in Spin]
    H = models.kanamori(lambda m, s: d[m, s], count, U, J)
    return H.to_sparse(modes=modes).toarray(), np.array([x.to_sparse(modes=modes).toarray() for x in modes])


@pytest.mark.parametrize(
    "count, electrons, multiplets",
    [
        (1, 2, {U: 1}),
        (2, 2, {U - 3 * J: 3, U - J: 2, U + J: 1}),
        (3, 2, {U - 3 * J: 9, U - J: 5, U + 2 * J: 1}),
        (3, 3, {3 * U - 9 * J: 4, 3 * U - 6 * J: 10, 3 * U - 4 * J: 6}),
        (4, 2, {U - 3 * J: 18, U - J: 9, U + 3 * J: 1}),
    ],
)
def test_multiplets(count, electrons, multiplets):
    H, a = atom(count)
    sector = sum((x.T @ x).diagonal() for x in a) == electrons
    energies = np.linalg.eigvalsh(H[sector][:, sector]).round(9)
    assert collections.Counter(energies) == {round(x, 9): n for x, n in multiplets.items()}


def test_rotations_of_spins_and_real_orbitals():
    H, a = atom(3)
    x, y = np.random.default_rng(0).normal(size=(2, 3, 3))
    generators = [np.kron(1j * (x - x.T), np.eye(2)), np.kron(np.eye(3), [[0.3, 1 + 2j], [1 - 2j, -0.3]])]
    for generator, kept in zip([*generators, np.kron(y + y.T, np.eye(2))], (True, True, False), strict=True):
        G = np.einsum("mn,mba,nbc->ac", generator, a, a, optimize=True)
        assert (abs(G @ H - H @ G).max() < 1e-12) == kept


def test_labels_parameters_and_mistakes():
    i, (u, j) = sites("i"), sympy.symbols("u j", real=True)
    symbolic = models.kanamori(lambda m, s: d[i, m, s], ["xy", "yz"], u, j)
    assert symbolic.substitute({u: 3, j: 1}) == models.kanamori(lambda m, s: d[i, m, s], iter(["xy", "yz"]), 3, 1)
    assert Sum(symbolic, i).is_hermitian() and symbolic.free_indices == (i,)
    for c, orbitals in [(lambda m, s: d[m, s], 0), (lambda m, s: d[m, s], [1, 1]), (lambda m, s: d[m], 2), (d, 2)]:
        with pytest.raises(InputError):
            models.kanamori(c, orbitals, U, J)


def test_hund_keeps_its_released_interaction():
    n, (u, j) = hund.n, tensors("U J", real=True)
    exchange = d[0, UP].dag() * (d[1, DOWN].dag() * d[0, DOWN] + d[0, DOWN].dag() * d[1, DOWN]) * d[1, UP]
    H = u * (n[0, UP] * n[0, DOWN] + n[1, UP] * n[1, DOWN]) + j * (exchange + exchange.dag())
    H += sum((u - 2 * j) * n[0, s] * n[1, -s] + (u - 3 * j) * n[0, s] * n[1, s] for s in Spin)
    assert hund.H.where(lambda term: term.degree == 4) == H


def test_importing_the_catalogue_imports_nothing():
    code = "import models, sys; assert 'opalg' not in sys.modules and not hasattr(models, 'x'); models.kanamori"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def write(tmp_path):
    def run(matrices, name="x_hr.dat"):
        (tmp_path / name).write_text(hr(matrices))
        return tmp_path / name

    return run


def test_one_band_is_the_hubbard_model(write):
    model = Material(write(square(1.0, 7.0)))
    ours = model.solve("roth", {"U": 4, "filling": 0.8}, T=0.5, kpoints=8)
    theirs = lattices.square.solve("roth", {"U": 4, "mu": ours.values["mu"] - 7}, T=0.5, kpoints=8).observables
    assert model.dimension == 2 and theirs["n"] == pytest.approx(0.8, abs=1e-6)
    assert ours.observables["double_0"] == pytest.approx(theirs["double"], abs=1e-6)
    for values in ({"U": 4}, {"U": 4, "mu": 1, "filling": 1}, {"U": 4, "filling": 2}):
        with pytest.raises(InputError, match="filling"):
            model.check("roth", values, T=1)


@pytest.mark.filterwarnings("ignore:This solution is unstable")
def test_atoms_in_hartree_fock_whose_charge_overshoots(write):
    """Damped steps with the usual weight swing here, and the fallback takes thousands."""
    matrices = {R: (x / 4).round(6) for R, x in random_matrices(7, reach=(1, 0, 0), real=True).items()}
    atoms, T = [[0, 2, 4], [1, 3, 5]], 0.1
    result = Material(write(matrices), atoms).solve("hartree_fock", {"U": 3.5, "J": 0.65, "filling": 6}, T, kpoints=8)
    H = bloch(matrices, np.outer(np.arange(8) * np.pi / 4, [1, 0, 0]))
    rho = np.eye(7) / 3
    for _ in range(1500):
        field = np.zeros((7, 7))
        for own in (np.ix_(shell, shell) for shell in atoms):
            field[own] = (2 * 3.5 - 5 * 0.65) * np.trace(rho[own]) * np.eye(3) - (3.5 - 5 * 0.65) * rho[own]
        e, v = np.linalg.eigh(H + field)
        mu = brentq(lambda mu, e=e: expit((mu - e) / T).sum() / 4 - 6, -9, 30)
        rho += 0.03 * (np.einsum("kab,kb,kcb->ac", v, expit((mu - e) / T), v.conj()).real / 8 - rho)
    assert result.values["mu"] == pytest.approx(mu, abs=1e-5) and result.solution.steps < 500
    assert [result.observables[f"n_{m}"] for m in range(7)] == pytest.approx(2 * rho.diagonal(), abs=1e-5)


def test_atoms_are_never_guessed(write):
    path = write(random_matrices(4, reach=(1, 0, 0), real=True))
    assert Material(path, 2).atoms == [[0, 1], [2, 3]] and "J" not in Material(path, 4).names
    for atoms in (None, 3, 0, [[0, 1], [1]], [[4]], [0, 1], [], "2", 1.5):
        with pytest.raises(InputError, match="atom"):
            Material(path, atoms)


@pytest.mark.slow
def test_dmft_of_one_band_is_the_anderson_model_on_its_lattice(write):
    model = Material(write(square()), dmft=True)
    ours = model.solve("lacroix", {"U": 2, "filling": 0.8}, T=0.2)
    theirs = aim.Anderson(2.0, 0.0, pta.dmft.Lattice(model.values["bands"][0].density, filling=0.8))
    assert ours.observables["double_0"] == pytest.approx(theirs.solve("placroix", T=0.2).double, abs=2e-5)


@pytest.mark.slow
def test_dmft_of_several_orbitals_and_spins_at_zero_interaction(write):
    up, down = ({R: np.diag([x[0, 0], w * x[0, 0]]) for R, x in square(0.4, 0.3).items()} for w in (0.5, 0.8))
    model = Material([write(up, "up_hr.dat"), write(down, "down_hr.dat")], 1, dmft=True)
    found = model.solve("hartree_fock", {"U": 0, "mu": 0.1}, T=0.2).observables
    k = np.array(list(itertools.product(np.arange(32) * np.pi / 16, np.arange(32) * np.pi / 16, [0])))
    n = np.array([expit((0.1 - bloch(x, k).diagonal(0, 1, 2).real) / 0.2).mean(axis=0) for x in (up, down)])
    assert [found["n_0"], found["n_1"], found["moment"]] == pytest.approx([*n.sum(0), (n[0] - n[1]).sum()], abs=2e-5)
