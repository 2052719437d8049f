"""The estimated error of an average, against its true error."""

import json
import pickle

import numpy as np
import pytest
from oracle import table

import pta
from models import aim, hubbard, lattices
from models.cli import main
from opalg import DOWN, UP, InputError

pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
chain, double = lattices.chain, lattices.chain.observables["double"]
c, i = hubbard.c, hubbard.i
VALUES = {"t": hubbard.chain(3, 1.0), "U": 4.0, "mu": 1.0}
ON_SITE = c[i, UP].dag() * c[i, UP] * c[i, DOWN].dag() * c[i, DOWN]


@pytest.fixture(scope="module")
def small():
    return pta.derive(hubbard.H, hubbard.hubbard_one()).solve(VALUES, 0.7)


def test_a_small_system_gives_its_true_error_for_each_index(small):
    found, exact = small.uncertainty(ON_SITE), pta.exact(hubbard.H, VALUES, 0.7)
    error = small.average(ON_SITE) - exact.average(ON_SITE)
    np.testing.assert_allclose(found, abs(error), atol=1e-12)
    assert found.compared_with == "exact diagonalisation" and found.shape == (3,)
    withheld = small.uncertainty(ON_SITE, against="memory")
    assert "memory" in withheld.compared_with and (abs(np.log(withheld / abs(error))) < np.log(2)).all()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(small)).uncertainty(ON_SITE), found)


def test_a_fixed_filling_is_fixed_in_the_comparison_too_also_after_saving(tmp_path):
    n = c[i, UP].dag() * c[i, UP]
    solution = pta.derive(hubbard.H, hubbard.hubbard_one()).solve(VALUES, 0.7, fix={"mu": (n, 0.35)})
    solution.save(tmp_path / "fixed.h5")
    for found in (solution, pta.load(tmp_path / "fixed.h5")):
        assert found.uncertainty((n.substitute({i: 0}) * 2 + n.substitute({i: 1})) / 3) < 1e-6
        assert found.uncertainty(ON_SITE).min() > 1e-3


@pytest.mark.parametrize("method", ["hartree_fock", "roth", "neighbours", "memory"])
def test_a_lattice_s_estimate_is_near_its_error(method):
    row = next(row for row in table("lattice") if (row["basis"], row["U"], row["mu"]) == ("exact", 4, 2))
    result = chain.solve(method, {"U": 4, "mu": 2}, T=row["T"], accuracy=1e-4)
    found = result.uncertainty(double)
    assert isinstance(found, float) and "memory" in found.compared_with
    assert 1 / 3 < found / abs(result.average(double) - row["double"]) < 3
    assert result.uncertainty(chain.observables["n"]) < 1e-6, "a symmetry fixes it"


def test_a_continuous_bath_s_estimate_is_near_its_error():
    row = next(row for row in table("exact_averages") if (row["U"], row["T"], row["bias"]) == (2, 0.2, -0.2))
    result = aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)).solve("placroix", 0.2, accuracy=1e-4)
    for name, operator in (("n_up", aim.n[UP]), ("double", aim.n[UP] * aim.n[DOWN])):
        assert 1 / 2 < result.uncertainty(operator) / abs(getattr(result, name) - row[name]) < 2
    assert "4 and 5 levels" in result.uncertainty(aim.n[UP]).compared_with


def test_dmft_gives_the_impurity_s_error():
    """The exact double occupancy is 0.053, where placroix gives 0.061."""
    result = aim.Anderson(2, -1, pta.dmft.Bethe()).solve("placroix", 0.1, accuracy=1e-3)
    assert 0.008 / 3 < result.uncertainty(aim.n[UP] * aim.n[DOWN]) < 0.008 * 3


def test_it_refuses_where_there_is_nothing_better():
    for result, options, reason in [
        (pta.exact(hubbard.H, VALUES, 1), {}, "no truncation"),
        (chain.solve("roth", T=1, kpoints=8), {"against": "exact"}, "nothing better"),
        (aim.Anderson(2, -1).solve("hia", 0.2, levels=4), {"against": "memory"}, "nothing better"),
        (chain.solve("roth", T=1, kpoints=8), {"against": "nrg"}, "against is"),
    ]:
        with pytest.raises(InputError, match=reason):
            result.uncertainty(1, **options)


def test_a_sweep_and_the_command_give_it(capsys):
    expected = chain.solve("roth", {"U": 3}, T=1).uncertainty(double)
    (row,) = pta.sweep(chain, "roth", {"U": [3]}, T=1, workers=1, uncertainty=True)
    assert row["uncertainty_double"] == pytest.approx(expected)
    flags = ["solve", "--model", "lattices:chain", "--method", "roth", "--set", "U=3", "-T", "1"]
    main(flags)
    assert f"uncertainty_double = {expected:.2g}" in capsys.readouterr().out
    main([*flags, "--json"])
    assert json.loads(capsys.readouterr().out)["uncertainty_double"] == pytest.approx(expected)
    main(["solve", "--model", "lattices:cubic", "--method", "hartree_fock", "-T", "2"])
    assert "Give --uncertainty" in capsys.readouterr().out
