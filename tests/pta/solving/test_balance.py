"""The detailed balance of spin flips, against NRG and exact diagonalisation."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest

import pta
from models import aim, dots, hubbard, lattices
from opalg import DOWN, UP, InputError, Sum, fermions, spin, tensors

DATA = Path(__file__).parents[2] / "data"
FLIP, MOMENT = spin(aim.d).minus, spin(aim.d).z
LEVELS = {"U": 6.0, "epsilon_d": [-2.53, -2.47], "epsilon": [[-0.5] * 2, [0.6] * 2], "V": [[0.3] * 2, [0.25] * 2]}
quietly = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")


def errors(name, rows=slice(None)):
    with (DATA / name).open() as file:
        table = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)][rows]
    found = []
    for row in table:
        model = aim.Anderson(row["U"], row["eps_d"], aim.Lorentzian(bias=row["bias"]), field=row.get("field", 0))
        found.append(model.solve("blacroix", row["T"], levels=16).n_up - row["n_up"])
    return table, np.array(found)


@quietly
def test_blacroix_polarises_a_free_moment():
    table, found = errors("free_moment.csv")
    assert np.linalg.norm(found) < np.linalg.norm([row["placroix_error"] for row in table]) / 6
    assert abs(found[[row["T"] >= 0.05 for row in table]]).max() <= 0.02
    assert abs(errors("free_moment_random.csv", slice(0, 30, 5))[1]).max() < 0.05


@quietly
def test_without_bias_or_field_it_is_placroix_and_a_tiny_bias_does_little():
    plain, balanced = (
        aim.Anderson(8, -3, aim.Lorentzian()).solve(x, 0.003, levels=12) for x in ("placroix", "blacroix")
    )
    for name, array in plain.solution.averages.items():
        np.testing.assert_allclose(balanced.solution.averages[name], array, atol=1e-8)
    # The field that the moment itself induces in the bath would polarise it fully.
    assert 0 < aim.Anderson(8, -4, aim.Lorentzian(bias=-1e-3)).solve("blacroix", 0.003, levels=12).n_up - 0.5 < 0.01


def test_the_warning_of_a_free_moment_points_to_the_balance():
    with pytest.warns(pta.AccuracyWarning, match="barely fix.*use the method blacroix"):
        aim.Anderson(4, -2, aim.Lorentzian(bias=-0.2)).solve("placroix", 0.01, levels=12)
    with pytest.warns(pta.AccuracyWarning, match="barely fix.*as balance="):
        aim.theory("placroix").solve(LEVELS, 0.05)
    solution = aim.theory("blacroix").solve(LEVELS, 0.05)
    assert solution.stability < 0.9 and not solution.warnings


def test_the_flip_may_be_typed_in_any_way():
    expected = aim.theory("blacroix").solve(LEVELS, 0.05).average(MOMENT)
    assert expected == pytest.approx(pta.exact(aim.H, LEVELS, 0.05).average(MOMENT), abs=0.015)
    for flips in ([3j * FLIP.dag()], [FLIP, 2 * FLIP], iter([FLIP, FLIP.dag()])):
        theory = pta.derive(aim.H, aim.basis("placroix"), balance=flips)
        assert theory.solve(LEVELS, 0.05).average(MOMENT) == pytest.approx(expected, abs=1e-8)


@quietly
@pytest.mark.slow
def test_each_site_of_a_cluster_gets_its_own_moment():
    S, h = spin(hubbard.c, hubbard.i), tensors("h", real=True)
    H = hubbard.H - 2 * Sum(h[hubbard.i] * S.z, hubbard.i)
    values = {"t": hubbard.chain(3, 0.2), "U": 6, "mu": 2.6, "h": [0.05, -0.02, 0.04]}
    exact = pta.exact(H, values, 0.2).average(S.z)
    plain, balanced = (pta.derive(H, hubbard.hubbard_one(), balance=x).solve(values, 0.2) for x in ([], [S.minus]))
    assert abs(balanced.average(S.z) - exact).max() < min(0.015, abs(plain.average(S.z) - exact).max() / 4)


@quietly
@pytest.mark.parametrize(("t", "coupled"), [(0.05, False), (0.5, True)])
@pytest.mark.slow
def test_two_dots_are_right_or_warn_of_their_exchange(t, coupled):
    spins = [spin(dots.d, m) for m in (0, 1)]
    H = dots.H - (spins[0].z + spins[1].z) / 16
    values = {"U": 6, "epsilon_d": [-2.5, -3.2], "t": t, "flux": 1, "epsilon": [[-0.5, 0.4]], "V": [[0.25, 0.2]]}
    solution = pta.derive(H, dots.hubbard_one(), balance=[S.minus for S in spins]).solve(values, 0.05)
    error = abs(solution.average(spins[0].z) - pta.exact(H, values, 0.05).average(spins[0].z))
    assert any("exchange field" in text for text in solution.warnings) == (error > 0.01) == coupled


def test_a_spectrum_holds_the_balanced_moment_without_iterating(monkeypatch):
    result = aim.Anderson(4, -2, aim.Lorentzian(bias=-0.2)).solve("blacroix", 0.05, accuracy=1e-3, spectrum_levels=60)
    monkeypatch.setattr("pta.solving.solver.Solver.solve", None)
    omega = np.linspace(-8, 8, 801)
    assert result.spectral(omega) @ (0.01 - 0.01 * np.tanh(omega / 0.1)) == pytest.approx(result.n_up, abs=0.005)


@pytest.mark.slow
def test_fix_derivatives_and_saving_see_the_balance(tmp_path):
    h = tensors("h", real=True)
    theory = pta.derive(aim.H - 2 * h * MOMENT, aim.basis("placroix"), balance=[FLIP])
    solution = theory.solve(LEVELS, 0.05, fix={"h": (MOMENT, 0.1)})
    field = solution.values["h"]
    assert pta.exact(theory.H, LEVELS | {"h": field}, 0.05).average(MOMENT) == pytest.approx(0.1, abs=0.01)
    up, down = (theory.solve(LEVELS | {"h": field + x}, 0.05, tolerance=1e-13).average(MOMENT) for x in (1e-5, -1e-5))
    assert solution.derivative(MOMENT, "h") == pytest.approx((up - down) / 2e-5, rel=1e-5)
    solution.save(tmp_path / "run.h5")
    for copy in (pta.load(tmp_path / "run.h5"), pickle.loads(pickle.dumps(solution))):
        assert copy.theory.arguments["balance"] == [FLIP]
        assert copy.average(MOMENT) == pytest.approx(0.1, abs=1e-8) and not copy.warnings


@pytest.mark.parametrize(
    ("balance", "message"),
    [
        (FLIP, "is a list"),
        ([aim.d[UP]], "two single operators"),
        ([Sum(spin(aim.c, aim.k).minus, aim.k)], "no Sum"),
        ([spin(fermions("x")).minus], "H lacks"),
        ([MOMENT], "commutes with its adjoint"),
        ([aim.d[UP].dag() * aim.c[aim.k, UP]], "conserved charge"),
        ([FLIP + aim.d[UP] * aim.d[DOWN]], "conserved charge"),
    ],
)
def test_what_is_no_flip_is_refused(balance, message):
    with pytest.raises(InputError, match=message):
        pta.derive(aim.H, aim.basis("hia"), balance=balance)


def test_an_infinite_lattice_is_refused():
    model = next(x for x in vars(lattices).values() if isinstance(x, pta.Model))
    basis = model.basis("hubbard_one")
    with pytest.raises(InputError, match="infinite lattice"):
        pta.derive(model.H, basis, balance=[spin(lattices.c, *basis[0].free_indices).minus])
