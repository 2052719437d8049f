import warnings

import numpy as np
import pytest
from oracle import table
from random_points import anderson_point

import pta
from models import aim
from opalg import DOWN, UP
from pta.continuum import coarse

MODEL = aim.Anderson(2, -2, aim.Lorentzian(bias=-0.2))


def distance(a, b):
    return max(abs(a.n_up - b.n_up), abs(a.n_down - b.n_down), abs(a.double - b.double))


def test_accuracy_sets_the_bath_and_is_kept():
    limit = MODEL.solve("placroix", 0.2, levels=64)
    results = {accuracy: MODEL.solve("placroix", 0.2, accuracy=accuracy) for accuracy in (1e-3, 1e-6, 1e-8)}
    for accuracy, result in results.items():
        assert distance(result, limit) <= accuracy and result.bath_error <= accuracy
    # The three baths that every estimate needs already give 1e-6 here.
    assert results[1e-3].levels <= results[1e-6].levels < results[1e-8].levels


@pytest.mark.parametrize("options, cause", [({"max_memory": 3e6}, "max_memory"), ({"tolerance": 1e-4}, "tolerance")])
def test_an_accuracy_out_of_reach_warns_at_the_users_line(options, cause):
    with pytest.warns(pta.AccuracyWarning, match=cause) as caught:
        result = MODEL.solve("placroix", 0.1, **options)
    assert result.bath_error > 1e-6
    assert caught[0].filename == __file__


def test_no_convergence_is_an_error_with_the_last_state():
    with pytest.raises(pta.ConvergenceError) as caught:
        MODEL.solve("placroix", 0.1, max_steps=2)
    assert not caught.value.solution.converged


def test_plain_mixing_takes_over_where_anderson_mixing_is_trapped():
    model = aim.Anderson(3.157, -0.383, aim.Lorentzian(bias=-0.864))
    plain = model.solve("phia", 0.09, levels=24, depth=0, max_steps=1000)
    assert distance(model.solve("phia", 0.09), plain) < 1e-6


@pytest.mark.filterwarnings("ignore:I is indefinite")
@pytest.mark.slow
def test_an_indefinite_point_converges_with_the_bath():
    model = aim.Anderson(9.9, -10.1, aim.Lorentzian(bias=-0.77))
    result = model.solve("placroix", 0.368)
    assert result.solution.lowest_eigenvalue < 0 and distance(result, model.solve("placroix", 0.368, levels=60)) < 1e-6


@pytest.mark.filterwarnings("ignore:I is indefinite")
@pytest.mark.slow
def test_the_error_of_an_indefinite_point_allows_for_its_slow_fall():
    model = aim.Anderson(9.9, -10.1, aim.Lorentzian(bias=-0.77))
    result = model.solve("placroix", 0.368, accuracy=3e-6)
    assert distance(result, model.solve("placroix", 0.368, levels=60)) < result.bath_error <= 3e-6


@pytest.mark.slow
def test_a_small_last_change_is_not_trusted_where_I_is_nearly_singular():
    model = aim.Anderson(2, -3, aim.Lorentzian())
    result = model.solve("placroix", 0.1)
    assert 0 < result.solution.lowest_eigenvalue < 2e-3
    assert distance(result, model.solve("placroix", 0.1, levels=70)) < result.bath_error <= 1e-6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.table(1)
def test_centres_that_share_their_distant_levels_reach_the_same_limit(seed):
    rng = np.random.default_rng(seed)
    U, T = rng.uniform(1, 3), rng.uniform(0.1, 0.3)
    model = aim.Anderson(U, -U * rng.uniform(0.1, 0.4), aim.Lorentzian(bias=rng.uniform(-0.3, 0.3)))
    shared = model.solve("placroix", T)
    plain = model.solve("placroix", T, levels=shared.levels)
    assert abs(shared.solution.values["epsilon"] - plain.solution.values["epsilon"]).max() > 0.01
    assert distance(shared, model.solve("placroix", T, levels=60)) < 1e-6


@pytest.mark.slow
def test_a_nearly_free_moment_is_converged_and_marked():
    model = aim.Anderson(12.6, -2.9, aim.Lorentzian(bias=0.72))
    with pytest.warns(pta.AccuracyWarning, match="barely fix"):
        result = model.solve("placroix", 0.028)
        tight = model.solve("placroix", 0.028, levels=70, tolerance=1e-12)
    assert distance(result, tight) < 1e-6


@pytest.mark.parametrize("seed", range(1, 16))
@pytest.mark.table(0, 1, 4)
def test_random_points_converge_or_say_how_far(seed):
    model, T = anderson_point(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model.solve("placroix", T)
    assert result.solution.converged and 0 <= result.n_up <= 1
    assert result.bath_error <= 1e-6 or any("good to about" in str(warning.message) for warning in caught)
    if seed == 14:  # where the first three baths are not enough
        finer = model.solve("placroix", T, levels=56)
        assert distance(result, finer) <= result.bath_error


@pytest.mark.parametrize(("method", "gain"), [("placroix2", 1.5), ("placroix2s", 2)])
@pytest.mark.slow
def test_large_bases_beat_lacroix_at_the_papers_point(method, gain):
    row = next(row for row in table("exact_averages") if (row["U"], row["T"], row["bias"]) == (2, 0.2, -0.2))
    model, exact = aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)), np.array([row["n_up"], row["double"]])
    large, small = model.solve(method, 0.2), model.solve("placroix", 0.2)
    assert (gain * abs([large.n_up, large.double] - exact) < abs([small.n_up, small.double] - exact)).all()
    assert large.n_up + large.n_down == pytest.approx(1, abs=1e-9)
    assert 1e-6 < large.bath_error < 0.003
    assert 1e-9 < large.solution.floor <= 0.01 and 0 < large.solution.floor_change < 0.1


@pytest.mark.slow
def test_a_large_basis_is_exact_on_the_continuum_without_interaction():
    model = aim.Anderson(0, 0.2, aim.Flat(0.3, 2))
    assert distance(model.solve("placroix2", 0.05), model.solve("hia", 0.05, levels=60)) < 1e-6
    with pytest.warns(pta.AccuracyWarning, match="too few for the band"):
        model.solve("placroix2", 0.001)


def test_placroix2_is_the_grown_basis_of_any_user():
    grown = pta.grow(aim.H, aim.basis("placroix"))
    assert distance(MODEL.solve(grown[::-1], 0.2, levels=4), MODEL.solve("placroix2", 0.2, levels=4)) < 1e-8


@pytest.fixture(scope="module")
def on_few_levels():
    """A large basis on 4, 5 and 6 levels."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", pta.AccuracyWarning)
        patch.setattr(coarse, "usual_levels", lambda task: 6)
        model = aim.Anderson(2, -0.7, aim.Lorentzian(), field=0.05)
        return model, model.solve("placroix2", 0.1)


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
def test_a_large_basis_gives_the_1_2_1_mean_of_three_corrected_baths(on_few_levels):
    model, result = on_few_levels
    limit = model.solve("hia", 0.1, accuracy=1e-8).double
    own, small = ([model.solve(x, 0.1, levels=n).double for n in (4, 5, 6)] for x in ("placroix2", "hia"))
    corrected = np.subtract(own, small) + limit
    assert result.double == pytest.approx(corrected @ [0.25, 0.5, 0.25], abs=3e-6)
    assert abs(result.double - corrected[-1]) > 3e-4


def test_every_average_of_a_large_basis_is_that_mean_also_after_saving(on_few_levels, tmp_path, monkeypatch):
    result = on_few_levels[1].general
    monkeypatch.setattr(result._spectra, "record", lambda: None)  # which would take a long solve
    result.save(tmp_path / "large.h5")
    operator, expected = 2 * aim.n[UP] - 3 * aim.n[UP] * aim.n[DOWN], result.observables
    for found in (result, pta.load(tmp_path / "large.h5")):
        assert found.average(operator) == pytest.approx(2 * expected["n_up"] - 3 * expected["double"], abs=1e-12)
    monkeypatch.setattr(result, "_mean", ())  # as release 0.2.0 saved it
    result.save(tmp_path / "old.h5")
    with pytest.warns(pta.AccuracyWarning, match="last of three baths"):
        pta.load(tmp_path / "old.h5").average(operator)
