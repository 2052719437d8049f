"""Lattices as baths, against a table from another code, closed forms, and the lattice's own equations."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid

import pta
from models import aim, hund
from models.cli import main
from opalg import DOWN, UP, InputError, Sum, fermions, indices, tensors
from pta.baths import Flat, Semicircle, Tabulated
from pta.continuum import coarse
from pta.dmft import Bethe, Lattice

pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
with open(Path(__file__).parents[1] / "data" / "dmft.csv") as file:
    ROWS = [row for row in csv.DictReader(file) if row["method"] != "exact"]
SKEWED = Tabulated([-1, 0, 2], [0, 2 / 3, 0])


def filling(density, level, T):
    energies, weights = density.measure(UP, np.linspace(-3, 3, 61))
    return weights @ (1 / (1 + np.exp((energies + level) / T)))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:5]))
@pytest.mark.table(0, 8, 9)
def test_the_table_of_the_bethe_lattice(row):
    x = {name: float(value) for name, value in row.items() if name != "method"}
    result = aim.Anderson(x["U"], x["eps_d"], Bethe(1.0, bool(x["neel"]))).solve(row["method"], x["T"])
    G = result.green(z := 1j * np.pi * x["T"])
    found = [result.n_up, result.double, G.real, G.imag]
    assert found == pytest.approx([x[name] for name in ("n_up", "double", "re_G", "im_G")], abs=5e-5)
    assert result.hybridization(z, DOWN if x["neel"] else UP) == pytest.approx(G / 4, abs=1e-4)


def test_a_large_u_orders_from_a_cold_start():
    """The Heisenberg limit in mean field: m = tanh(m T_N / T) with T_N = D² / 4U, less the doubly occupied sites."""
    result = aim.Anderson(4, -2, Bethe(neel=True)).solve("placroix", 0.02, accuracy=1e-4)
    assert result.n_up - result.n_down == pytest.approx(0.996 - 2 * result.double, abs=0.02)


def test_a_doped_point_settles_at_a_low_temperature():
    """The value comes from a loop that kept every pole of Σ."""
    result = aim.Anderson(2, -0.5, Bethe()).solve("placroix", 0.02, max_rounds=45)
    assert result.n_up == pytest.approx(0.413431, abs=2e-5)


@pytest.mark.slow
def test_two_free_orbitals_have_their_own_bands():
    values = {"U": 0, "J": 0, "epsilon_d": [-0.2, 0.1], "bath": [Bethe(0.5), Lattice(SKEWED)]}
    result, omega = hund.model.solve("hubbard_one", values, T=0.1), np.linspace(-1.45, 2.45, 14)
    for m, (density, level) in enumerate([(Semicircle(1, 0.5), -0.2), (SKEWED, 0.1)]):
        assert result.observables[f"n_{m}"] == pytest.approx(2 * filling(density, level, 0.1), abs=1e-5)
        assert result.spectral(hund.d[m, UP], omega) == pytest.approx(density.density(omega - level), abs=1e-7)


def test_two_half_filled_orbitals_prefer_parallel_spins():
    found = hund.model.solve("hubbard_one", {"epsilon_d": [-2.25, -2.25], "bath": Bethe()}, T=0.2).observables
    assert found["n_0"] == pytest.approx(1, abs=1e-6) and found["parallel"] > found["antiparallel"]


def test_a_filling_finds_the_chemical_potential():
    result = aim.Anderson(2, 0, Lattice(SKEWED, filling=0.8)).solve("hia", 0.1)
    again = aim.Anderson(2, 0, Lattice(SKEWED), mu=result.mu).solve("hia", 0.1)
    assert [2 * result.n_up, 2 * again.n_up] == pytest.approx([0.8, 0.8], abs=3e-5)
    z = np.array([0.1j * np.pi, 0.3 + 0.2j])
    assert result.green(z) == pytest.approx(SKEWED.hybridization(z + result.mu - result.self_energy(z)), abs=1e-6)


@pytest.mark.slow
def test_the_spectrum_is_causal_and_agrees_with_the_matsubara_axis(tmp_path, monkeypatch):
    result = aim.Anderson(2, -1, Bethe()).solve("placroix", 0.05, spectrum_levels=60)
    A, z = result.spectral(omega := np.linspace(-4, 4, 1601)), 0.15j * np.pi
    assert A.min() > -1e-12 and result.self_energy(omega).imag.max() < 1e-12
    assert trapezoid(A, omega) == pytest.approx(1, abs=0.003)
    assert trapezoid(A / (z - omega), omega) == pytest.approx(result.green(z), rel=0.02)
    result.save(tmp_path / "run.h5")
    with monkeypatch.context() as patch:
        patch.setattr(pta.Theory, "solve", None)
        loaded = pta.load(tmp_path / "run.h5")
        assert loaded.spectral(aim.d[UP], omega[::50]) == pytest.approx(A[::50], abs=1e-8)
    assert loaded.history == result.history
    resumed = aim.Anderson(2, -1, Bethe()).solve("placroix", 0.05, start=loaded, levels=loaded.levels)
    assert resumed.history[0]["change"] < 1e-3 and resumed.double == pytest.approx(result.double, abs=2e-5)


def test_a_lattice_that_adds_terms_to_h_is_saved(tmp_path):
    result = aim.Anderson(1, 0, Lattice(SKEWED, filling=0.6)).solve("hia", 0.2)
    result.save(tmp_path / "run.h5")
    loaded = pta.load(tmp_path / "run.h5")
    assert loaded.summary() == result.summary() and loaded.green(aim.d[UP], 0.1) == pytest.approx(result.green(0.1))


def test_an_unfinished_loop_goes_on():
    model = aim.Anderson(1, -0.5, Bethe())
    with pytest.raises(pta.ConvergenceError, match="after 3 rounds") as caught:
        model.solve("placroix", 0.1, max_rounds=3)
    assert len(caught.value.history) == 3 and not caught.value.solution.converged
    assert model.solve("placroix", 0.1, start=caught.value.solution).double == pytest.approx(0.159853, abs=2e-5)


def test_a_sweep_and_a_density_from_a_file(tmp_path):
    np.savetxt(tmp_path / "dos.dat", [[-1, 0], [0, 4 / 3], [2, 0]])
    with pytest.warns(UserWarning, match="weight 2"):
        lattice = Lattice.from_file(tmp_path / "dos.dat")
    rows = aim.sweep(aim.Anderson(0, 0, lattice), "hia", {"eps_d": [-0.5, 0]}, T=0.1, workers=1)
    assert [row["n_up"] for row in rows] == pytest.approx([filling(SKEWED, x, 0.1) for x in (-0.5, 0)], abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lattice(Flat(0.5, 1)), "weight 1, not 0.5"),
        (lambda: Lattice(SKEWED, neel=True), "symmetric"),
        (lambda: Bethe().hybridization(1j), "depends on the solution"),
        (lambda: aim.Anderson(2, 0, Bethe(filling=2)).solve("hia", 0.1), "below 2"),
        (lambda: aim.Anderson(2, 0).solve("hia", 0.1, max_rounds=3), "no bath is one"),
        (lambda: hund.model.solve("hartree_fock", {"bath": Bethe(neel=True)}, T=0.1), "same levels"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_nrg_agrees_with_exact_diagonalisation():
    result = aim.Anderson(1, -0.5, Bethe()).solve("nrg", 0.1, kept=150, grids=4)
    assert result.double == pytest.approx(0.15368, abs=5e-3)
    assert result.green(0.1j * np.pi) == pytest.approx(-1.32661j, abs=0.05)


def test_nrg_finds_the_filling_of_a_free_band():
    result = aim.Anderson(0, 0, Lattice(SKEWED, filling=0.6)).solve("nrg", 0.1, kept=150, grids=2)
    assert filling(SKEWED, -result.mu, 0.1) == pytest.approx(0.3, abs=5e-3)


def test_the_command_line(capsys):
    assert not main(["solve", "--method", "hia", "-U", "2", "-T", "0.1", "--bath", "bethe", "--half-width", "1"])
    assert "double = 0.00727" in capsys.readouterr().out


def two_orbitals():
    """The periodic Anderson model without U: only `a` hops, and `f` mixes with it."""
    (a, f, b), q, (g, e, W) = fermions("a f b"), indices("q"), tensors("g e W", real=True)
    hop = g * a.dag() * f + Sum(W[q] * b[q].dag() * a, q)
    H = hop + hop.dag() - 0.3 * f.dag() * f + Sum(e[q] * b[q].dag() * b[q], q)
    return pta.Model(H, {"free": [a, f, b[q]]}, baths={"band": (e, W)}, values={"g": 0.4, "band": Bethe()}), a


def test_an_orbital_that_does_not_hop():
    (model, a), z = two_orbitals(), np.array([0.05j * np.pi, 0.5, -0.7 + 0.1j])
    G = Semicircle(1, 1).hybridization(z - 0.16 / (z + 0.3))
    assert model.solve("free", T=0.05).green(a, z) == pytest.approx(G, abs=1e-9)


def test_the_command_lists_and_draws_bound_states(capsys, tmp_path):
    flags = "spectrum --method hia -U 0 --eps-d 2 -T 0.1 --bath semicircle --weight 0.25 --half-width 1 --out"
    assert not main([*flags.split(), str(tmp_path / "A.png")])
    assert "bound state in A_up at omega = 2.125, of weight 0.9375" in capsys.readouterr().out


@pytest.mark.slow
def test_a_filling_in_the_mott_gap_gives_its_middle():
    result = aim.Anderson(6, -2, pta.dmft.Bethe(filling=1.0)).solve("hia", 0.02)
    assert result.mu == pytest.approx(1, abs=1e-6) and result.n_up == pytest.approx(0.5, abs=1e-6)
    assert result.self_energy(0.02j * np.pi).real == pytest.approx(3, abs=2e-3)


@pytest.mark.slow
def test_a_large_basis_is_refined_to_a_set_accuracy_or_warns(monkeypatch):
    monkeypatch.setattr(coarse, "usual_levels", lambda task: 4)
    monkeypatch.setattr(coarse, "_MOST", 5)
    with pytest.warns(pta.AccuracyWarning) as caught:
        result = aim.Anderson(1, -0.4, pta.dmft.Bethe()).solve("placroix2", 0.1, accuracy=1e-5)
    assert result.levels == 5 and any("more than 1e-05" in str(x.message) for x in caught)
