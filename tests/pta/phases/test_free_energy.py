"""Free energies, critical temperatures and phases, against closed forms and exact diagonalisation."""

import csv
import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from oracle import annihilators
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import entr, expit

import pta
from models import aim, hubbard, impurity, lattices
from models.cli import main
from models.lattices import R, c, i, r
from opalg import DOWN, UP, InputError, Sum, fermions, spin, tensors
from pta.phases.quadrature import Jump, integrate

pytestmark = pytest.mark.filterwarnings("error::pta.AccuracyWarning")
K = 2 * np.pi * (np.arange(120) + 0.5) / 120
SQUARE = -2 * (np.cos(K)[:, None] + np.cos(K))
FILLING = lattices.square.observables["n"]
MAGNETS = ["hartree_fock", "hartree_fock_neel", "hartree_fock_ferro"]


def grand(T, *bands):
    return sum(-T * np.logaddexp(0, -band / T).mean() for band in bands)


def test_hartree_fock_has_its_closed_forms():
    T, U, mu = 0.3, 4, 1.7
    plain = lattices.square.solve("hartree_fock", {"U": U, "mu": mu}, T=T)
    n = plain.observables["n"] / 2
    levels = SQUARE + U * n - mu
    assert plain.free_energy() == pytest.approx(grand(T, levels, levels) - U * n**2, abs=1e-6)
    assert plain.entropy() == pytest.approx(2 * np.mean(entr(expit(levels / T)) + entr(expit(-levels / T))), abs=1e-6)
    assert plain.free_energy().error < 1e-5 and plain.ordered is None

    neel = lattices.square.solve("hartree_fock_neel", {"U": U, "mu": mu}, T=T)
    n, m = neel.observables["n"] / 2, neel.observables["moment"] / 2
    bands = [U * n - mu + sign * np.hypot(SQUARE, U * m) for sign in (1, -1)]
    assert neel.free_energy() == pytest.approx(grand(T, *bands) - U * (n**2 - m**2), abs=1e-6)
    assert neel.ordered and neel.order_parameter == pytest.approx(2 * m)

    bcs = lattices.square.solve("bcs", {"U": -U, "mu": -2.5}, T=T)
    n, pair = bcs.observables["n"] / 2, bcs.observables["pair"]
    levels = SQUARE - U * n + 2.5
    E = np.hypot(levels, U * pair)
    assert pair > 0.1
    assert bcs.free_energy() == pytest.approx(grand(T, E, -E) + levels.mean() + U * (n**2 + pair**2), abs=1e-6)

    spiral = lattices.triangular.solve("hartree_fock_spiral", {"U": 8, "mu": 4.5}, T=T)
    n, m = spiral.observables["n"] / 2, spiral.average(spin(c, r).x)
    a, b = (-2 * (np.cos(k)[:, None] + np.cos(k) + np.cos(k[:, None] + k)) for k in (K, K + 2 * np.pi / 3))
    bands = [(a + b) / 2 + 8 * n - 4.5 + sign * np.hypot((a - b) / 2, 8 * m) for sign in (1, -1)]
    assert m > 0.4 and spiral.free_energy() == pytest.approx(grand(T, *bands) - 8 * (n**2 - m**2), abs=1e-6)


def test_a_complete_basis_and_diagonalisation_give_the_exact_free_energy():
    a, b, T = fermions("a"), annihilators(3), 0.4

    def hamiltonian(x, dag, times):
        n = [times(dag(y), y) for y in x]
        hop = 0.7 * times(dag(x[0]), x[1]) + (0.4 + 0.3j) * times(dag(x[1]), x[2]) + 0.2 * times(dag(x[2]), x[0])
        return hop + dag(hop) + 1.5 * times(n[0], n[1]) + 0.8 * times(n[1], n[2]) - 0.6 * n[0]

    energies = np.linalg.eigvalsh(hamiltonian(b, lambda x: x.conj().T, np.matmul))
    H, Z = hamiltonian([a[0], a[1], a[2]], lambda x: x.dag(), lambda x, y: x * y), np.exp(-energies / T).sum()
    basis = functools.reduce(lambda basis, _: pta.grow(H, basis), range(6), [a[0], a[1], a[2]])
    for state in (pta.exact(H, {}, T), pta.derive(H, basis).solve({}, T)):
        assert state.free_energy() == pytest.approx(-T * np.log(Z), abs=1e-8)
        assert state.entropy() == pytest.approx(entr(np.exp(-energies / T) / Z).sum(), abs=1e-8)
        assert pickle.loads(pickle.dumps(state.free_energy())).error < 1e-7


def test_the_atomic_limit_of_a_lattice_is_exact():
    result = lattices.chain.solve("hubbard_one", {"t": 0, "U": 4, "mu": 1}, T=0.3)
    assert result.free_energy() == pytest.approx(-0.3 * np.log(1 + 2 * np.exp(1 / 0.3) + np.exp(-2 / 0.3)), abs=1e-8)


with (Path(__file__).parents[2] / "data" / "thermodynamics.csv").open() as file:
    CHAIN = [tuple(map(float, row.values())) for row in csv.DictReader(file)]


@pytest.mark.table(2)
@pytest.mark.parametrize(("U", "mu", "T", "free_energy", "entropy"), CHAIN)
def test_the_memory_gives_the_chains_thermodynamics(U, mu, T, free_energy, entropy):
    result = lattices.chain.solve("memory", {"U": U, "mu": mu}, T=T)
    assert result.free_energy() == pytest.approx(free_energy, abs=0.004)
    assert result.entropy() == pytest.approx(entropy, abs=0.01)


@pytest.mark.parametrize(("U", "mu", "T", "free_energy", "entropy"), CHAIN[:2])
def test_a_poor_basis_reports_an_error_of_the_true_size(U, mu, T, free_energy, entropy):
    found = lattices.chain.solve("roth", {"U": U, "mu": mu}, T=T).free_energy()
    assert abs(found - free_energy) < found.error < 5 * abs(found - free_energy)


@pytest.mark.table(0, 1)
@pytest.mark.parametrize("method", ["hia", "placroix", "placroix2"])
def test_a_free_impuritys_share_is_the_integral_of_its_phase_shift(method):
    bath, T = pta.baths.Semicircle(0.1, 2.0), 0.05
    result = aim.Anderson(0, -0.2, bath).solve(method, T)

    def integral(weight):
        phase = lambda x: -np.angle(x + 0.2 - bath.hybridization(x + 0j, UP)) / np.pi + 1  # noqa: E731
        return 2 * quad(lambda x: phase(x) * weight(x), -2, 2, points=[-0.2, 0], epsabs=1e-11, limit=200)[0]

    assert result.free_energy() == pytest.approx(-integral(lambda x: expit(-x / T)), abs=1e-6)
    assert result.entropy() == pytest.approx(integral(lambda x: x / (2 * T * np.cosh(x / (2 * T))) ** 2), abs=1e-6)


def test_an_interacting_impuritys_share_is_near_the_exact_one():
    levels, T = np.array([-1, 0.1, 1]), 0.3
    result = aim.Anderson(2, -1, aim.Discrete(levels, [0.3] * 3)).solve("placroix", T)
    exact = pta.exact(impurity.H, result.solution.values, T).entropy()
    share = exact - 2 * (entr(expit(levels / T)) + entr(expit(-levels / T))).sum()
    assert abs(result.entropy() - share) < result.entropy().error < 0.04


def test_the_quadrature_follows_a_kink_and_refuses_a_jump():
    value, error = integrate(lambda x: max(x - 0.37, 0), np.ones_like, 1e-5)
    assert abs(value - 0.63**2 / 2) < 1e-5 and error < 1e-5
    assert integrate(lambda x: np.tanh(200 * (x - 0.4)), np.ones_like, 1e-3)[0] == pytest.approx(0.2, abs=1e-3)
    for size in (1, 0.02):
        with pytest.raises(Jump) as caught:
            integrate(lambda x: np.sin(x) + size * (x > 0.61), np.ones_like, 1e-4)  # noqa: B023
        assert caught.value.x == pytest.approx(0.61, abs=0.005)


def test_the_paths_agree_with_the_closed_form_across_either_kind_of_transition():
    from pta.phases.free_energy import _Paths

    options = {"T": 0.3, "kpoints": 12}
    smooth = lattices.chain.solve("hartree_fock_neel", {"U": 4, "mu": 2}, **options).solution
    for _, path in _Paths(smooth):
        assert path()[0] == pytest.approx(smooth.free_energy(), abs=3e-4)
    abrupt = abrupt_theory().solve(ABRUPT, 0.3, kpoints=6)
    with pytest.raises(pta.ConvergenceError, match="jumps at T = "):
        _Paths(abrupt).heating()
    assert _Paths(abrupt).field()[0] == pytest.approx(abrupt.free_energy(), abs=3e-4)


ABRUPT = {"J": 1.0, "K": 1.0}


@functools.cache
def abrupt_theory():
    """An Ising chain of fermions with a four-spin term, whose mean field has the energy -J m² - K m⁴."""
    (J, K), m = tensors("J K", real=True), [2 * c[i + x].dag() * c[i + x] - 1 for x in range(4)]
    return pta.derive(Sum(-J * m[0] * m[1] - K * m[0] * m[1] * m[2] * m[3], i), [c[i]], "full", order=Sum(m[0], i))


def test_a_transition_of_first_order_is_named_and_put_where_the_free_energies_meet():
    def gain(T):
        landau = lambda m: -(m**2) - m**4 - T * (entr((1 + m) / 2) + entr((1 - m) / 2) - np.log(2))  # noqa: E731
        return minimize_scalar(landau, bounds=(0.8, 1), method="bounded", options={"xatol": 1e-10}).fun

    with pytest.warns(pta.AccuracyWarning, match="first order"):
        found = abrupt_theory().critical_temperature(ABRUPT, kpoints=6)
    assert found == pytest.approx(brentq(gain, 2, 3.3), rel=1e-5)


def test_critical_temperatures_solve_the_linearised_gap_equation():
    def solved(U, levels):
        return brentq(lambda T: U * np.mean(np.tanh(levels / (2 * T)) / (2 * levels)) - 1, 0.05, 3)

    found = lattices.square.theory("hartree_fock_neel").critical_temperature({"t": 1, "U": 3, "mu": 1.5})
    assert found == pytest.approx(solved(3, SQUARE + 1e-9), rel=1e-4) and found.error < 1e-4
    T = solved(3, levels := -2 * np.cos(K) + 0.7)
    fix = {"mu": (lattices.chain.observables["n"], 2 * expit(-levels / T).mean())}
    assert lattices.chain.theory("bcs").critical_temperature({"t": 1, "U": -3}, fix=fix) == pytest.approx(T, rel=1e-4)


def test_an_order_that_vanishes_says_so_and_warns_only_where_that_is_doubtful():
    hot = lattices.square.solve("hartree_fock_neel", T=2)
    assert hot.ordered is False and hot.summary()["ordered"] is False
    assert "no order" in repr(hot) and "no order" in repr(hot.solution)
    assert lattices.square.solve("roth_neel", {"U": 8, "mu": 4}, T=3).ordered is False
    with pytest.warns(pta.AccuracyWarning, match="no order along order=, where Hartree-Fock finds 0.89"):
        lattices.square.solve("roth_neel", {"U": 8, "mu": 4}, T=0.05)
    pair, basis = Sum(c[r, DOWN] * c[r, UP], r), pta.grow(lattices.square.H, [c[r, UP], c[r, DOWN].dag()])
    with pytest.warns(pta.AccuracyWarning, match="where Hartree-Fock finds"):
        pta.derive(lattices.square.H, basis, "full", order=pair).solve({"t": 1, "U": -8, "mu": -4.4}, 0.1, kpoints=16)


def test_a_marginal_mode_is_no_goldstone_mode_without_order():
    n = {s: c[R, s].dag() * c[R, s] for s in (UP, DOWN)}
    exchange = sum(spin(c, R).dot(spin(c, R + step)) for step in np.eye(3, dtype=int).tolist())
    H = Sum(20 * n[UP] * n[DOWN] - 10 * (n[UP] + n[DOWN]) - exchange, R)
    theory = pta.derive(H, [x for s in n for x in (c[R, s], n[-s] * c[R, s])], order=Sum(spin(c, R).z, R))
    state = theory.solve({}, 0.2, kpoints=4, check=False)
    assert state.ordered is False and any("is marginal" in text for text in state.warnings)


def test_a_start_may_have_another_cell():
    plain = lattices.square.solve("roth", {"mu": 1}, T=1, kpoints=8)
    cold = lattices.square.solve("roth_neel", {"mu": 1}, T=1, kpoints=8)
    warm = lattices.square.solve("roth_neel", {"mu": 1}, T=1, kpoints=8, start=plain)
    assert warm.observables == pytest.approx(cold.observables, abs=1e-8)
    given = plain.start.by_names(cold.solution.averages)
    for name, average in cold.solution.averages.items():
        np.testing.assert_allclose(given[name], average, atol=1e-8)
    assert lattices.square.solve("roth", {"mu": 1}, T=1, kpoints=8, start=cold).solution.steps < 3


def test_phases_are_ranked_and_a_vanished_order_is_no_phase():
    cold, hot = (lattices.square.phases(MAGNETS[::-1], {"U": 4, "mu": 2}, T=T, kpoints=12) for T in (0.5, 2))
    assert [row["method"] for row in cold] == ["hartree_fock_neel", "hartree_fock", "hartree_fock_ferro"]
    assert cold[0]["free_energy"] == cold.results[cold.winner].free_energy() < cold[1]["free_energy"]
    assert [row["phase"] for row in hot] == ["hartree_fock"] * 3 and hot[0]["method"] == "hartree_fock"
    assert lattices.square.phases(MAGNETS[1:], T=2, kpoints=12).winner == "disordered"
    assert "hartree_fock_neel" in repr(cold) and cold._repr_html_().count("<tr>") == 4


def test_at_a_fixed_filling_the_phases_are_ranked_by_helmholtzs_free_energy():
    table = lattices.square.phases(MAGNETS, {"U": 12}, T=0.3, kpoints=12, fix={"mu": (FILLING, 0.7)})
    assert table.winner == "hartree_fock_ferro"
    for row in table:
        result = table.results[row["method"]]
        assert row["free_energy"] == pytest.approx(result.free_energy() + 0.7 * result.values["mu"], abs=1e-7)
    with pytest.raises(InputError, match="cannot be compared with this fix"):
        other = FILLING + lattices.square.observables["double"]
        lattices.square.phases(MAGNETS[:2], T=0.3, kpoints=8, fix={"mu": (other, 1.15)})


def test_a_state_that_a_weak_field_does_not_reach_is_still_found():
    model = pta.Model(abrupt_theory().arguments["H"], {"plain": ([c[i]], "full")}, values=ABRUPT)
    model.bases["magnet"] = ([c[i]], "full", {"order": abrupt_theory().arguments["order"]})
    assert [model.phases(["plain", "magnet"], T=T, kpoints=6).winner for T in (2.8, 3.0)] == ["magnet", "plain"]


def test_phases_as_a_sweep_and_from_the_command_line(tmp_path, capsys):
    out, plot = tmp_path / "phases.csv", tmp_path / "phases.png"
    flags = ["phases", "--model", "lattices:square", "--method", ",".join(MAGNETS[:2]), "--kpoints", "8", "-T", "0.5"]
    assert main(flags) == 0 and "The phase is hartree_fock_neel." in capsys.readouterr().out
    over = ["--over", "U=1,4", "--over", "mu=-1,2", "--workers", "1"]
    assert main([*flags, *over, "--out", str(out), "--plot", str(plot)]) == 0 and plot.stat().st_size
    before, axes = out.read_bytes(), {"U": [1, 4], "mu": [-1, 2]}
    rows = pta.sweep(lattices.square, None, axes, phases=MAGNETS[:2], T=0.5, kpoints=8, out=out, workers=1)
    assert [row["phase"] for row in rows] == ["hartree_fock"] * 3 + ["hartree_fock_neel"] and out.read_bytes() == before
    assert rows[3]["free_energy"] == rows[3]["free_energy_hartree_fock_neel"] < rows[3]["free_energy_hartree_fock"]
    assert pta.plot_phases(rows, "mu", "U").axes[0].collections[0].get_array().ravel().tolist() == [0, 0, 0, 1]
    with pytest.raises(InputError):
        pta.sweep(lattices.square, None, axes, phases=MAGNETS, T=0.5, kpoints=8, out=out, workers=1)
    assert main([*flags, "--plot", str(plot)]) == 1 and "--over" in capsys.readouterr().err


def test_mistakes():
    theory, bethe = lattices.chain.theory("hartree_fock_neel"), aim.Anderson(1, -0.5, pta.dmft.Bethe())
    for mistake, error, message in [
        (lambda: lattices.chain.theory("hartree_fock").critical_temperature({}), InputError, "order="),
        (lambda: theory.critical_temperature({"t": 1, "U": 1, "mu": 0}, T=1), InputError, "no option 'T'"),
        (lambda: theory.critical_temperature({"t": 1, "U": 1, "mu": -1}, lowest=0.2), pta.ConvergenceError, "no order"),
        (lambda: lattices.chain.phases("hartree_fock", T=1), InputError, "list of different names"),
        (lambda: lattices.chain.phases(["hartree_fok"], T=1), InputError, "Did you mean"),
        (lambda: pta.sweep(hubbard.model, "x", {"U": [1]}, phases=["y"]), InputError, "Give None"),
        (lambda: pta.plot_phases([{"U": 1, "phase": "a"}], "U", "mu"), InputError, "no column 'mu'"),
        (lambda: bethe.solve("hia", 0.5).free_energy(), InputError, "In DMFT"),
    ]:
        with pytest.raises(error, match=message):
            mistake()
