"""The figures' files, and what arXiv:1812.05906 says that the figures show."""

import os
from pathlib import Path

import numpy as np
import pytest
from oracle import read
from scipy.signal import find_peaks

from models import aim
from models.cli import main
from models.figures import make_figures, plan
from models.figures.draw import draw
from opalg import InputError, OpalgError

pytestmark = pytest.mark.filterwarnings("ignore:.* points gave warnings")
DATA = Path(__file__).parents[1] / "data"


def curve(folder, number, method, x, y):
    return {row[x]: row[y] for row in read(folder / f"fig{number}.csv") if row["method"] == method}


def make(folder, only):
    return list(make_figures(folder, quick=True, only=only, workers=1, progress=False))


@pytest.fixture(scope="module", autouse=True)
def rough_references():
    """The claims are about the paper's three methods. NRG and the large bases have tests of their own."""
    with pytest.MonkeyPatch.context() as patch:
        large = dict.fromkeys(["placroix2", "placroix2s"], {"levels": 2})
        patch.setattr(plan, "_QUICK", {"nrg": {"kept": 24, "grids": 1, "Lambda": 8}} | large)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory, rough_references):
    folder = tmp_path_factory.mktemp("figures") / "new"
    assert main(["figures", "--quick", "--quiet", "--workers", "1", "--out", str(folder)]) == 0
    return folder


# One test for all that needs the whole run, since each process of `pytest -n` would repeat it.
@pytest.mark.slow
def test_the_figures_show_what_the_paper_says(folder):
    check_the_pictures(folder)
    check_the_polarisation(folder)
    check_the_upturn(folder)
    check_the_kondo_peak(folder)
    check_the_truncation_error(folder)
    check_the_errors_by_basis(folder)


def check_the_pictures(folder):
    colours = {}
    for number in range(1, 8):
        assert (folder / f"fig{number}.png").read_bytes().startswith(b"\x89PNG")
        rows = read(folder / f"fig{number}.csv")
        assert {(row["error"], row["format_version"]) for row in rows} == {(None, 1)}
        figure = draw(number, rows, quick=True)
        assert "quick" in figure.texts[0].get_text()
        assert any(panel.get_legend() for panel in figure.axes)
        for panel in figure.axes:
            assert panel.get_xlabel() and panel.get_ylabel()
            for line in panel.lines:
                assert colours.setdefault(line.get_label(), line.get_color()) == line.get_color()
    assert len(set(colours.values())) == len(plan.PAPER)


def check_the_polarisation(folder):
    for method, sign in (("phia", -1), ("paaa", -1), ("placroix", 1)):
        n_up = curve(folder, 4, method, "T", "n_up")
        assert all(sign * (n_up[T] - 0.5) > 0.01 for T in (0.01, 0.05, 0.15)), method


def check_the_upturn(folder):
    phia, paaa, placroix = (curve(folder, 4, method, "T", "double") for method in plan.PAPER[:3])
    assert phia[0.01] < phia[0.05] < phia[0.15] < phia[1]
    assert paaa[0.01] > paaa[0.05] < paaa[0.15] < paaa[1]
    assert placroix[0.01] > placroix[0.05] > placroix[0.15] < placroix[1]


def check_the_kondo_peak(folder):
    for method, signs in (("phia", [-1, 1]), ("paaa", [-1, 0, 1]), ("placroix", [-1, 0, 1])):
        omega, A = np.array(list(curve(folder, 5, method, "omega", "A").items())).T
        peaks = omega[find_peaks(A, prominence=0.1)[0]]
        assert np.sign(peaks.round(1)).tolist() == signs, method


def check_the_truncation_error(folder):
    e_T = curve(folder, 6, "placroix", "eps_d", "e_T")
    assert e_T[-1] == pytest.approx(1, abs=1e-6)
    assert 0 < e_T[1] < e_T[0] < e_T[-1] > e_T[-2] > e_T[-3] > 0
    symmetrised = curve(folder, 6, "phia", "eps_d", "symmetrised_double")
    assert (symmetrised[-3], symmetrised[-2]) == pytest.approx((symmetrised[1], symmetrised[0]), abs=1e-6)


def check_the_errors_by_basis(folder):
    rows = read(folder / "fig7.csv")
    nrg = [row["double"] for row in rows if row["method"] == "nrg"]
    bars = [bar.get_height() for bar in draw(7, rows, quick=True).axes[1].patches]
    errors = [np.subtract([row["double"] for row in rows if row["method"] == name], nrg) for name in plan.BY_BASIS]
    assert bars == pytest.approx(np.sqrt(np.mean(np.square(errors), axis=1)))


def test_the_errors_are_taken_at_the_points_of_the_exact_table():
    names = ("U", "eps_d", "T", "bias")
    table = {tuple(row[name] for name in names) for row in read(DATA / "exact_averages.csv") if row["T"] >= 0.05}
    ours = [tuple(point[name] for name in names) for point in plan.points("errors", False) if point["method"] == "nrg"]
    assert sorted(ours) == sorted(table)


def test_a_rerun_computes_only_what_was_interrupted_or_failed(tmp_path, monkeypatch):
    solve, solved = aim.Anderson.solve, []
    mishaps = {("paaa", 2): OpalgError("Told to fail."), ("phia", 4): KeyboardInterrupt()}

    def unreliable(model, method, T, **options):
        solved.append((method, model.U))
        if solved[-1] in mishaps:
            raise mishaps[solved[-1]]
        return solve(model, "hia", T, levels=4)

    monkeypatch.setattr(aim.Anderson, "solve", unreliable)
    with pytest.raises(KeyboardInterrupt):
        make(tmp_path, [3])
    assert os.listdir(tmp_path) == ["points"]

    del mishaps["phia", 4], solved[:]
    with pytest.raises(OpalgError, match="1 of the points failed"), pytest.warns(UserWarning, match="Told to fail"):
        make(tmp_path, [3])
    assert solved == [("paaa", 2), *((method, 4) for method in plan.PAPER)]
    assert curve(tmp_path, 3, "paaa", "U", "error") == {0: None, 2: "Told to fail.", 4: None}
    assert "failed" in draw(3, read(tmp_path / "fig3.csv"), quick=True).texts[0].get_text()

    del mishaps["paaa", 2], solved[:]
    assert make(tmp_path, [3]) == [tmp_path / "fig3.png"]
    assert solved == [("paaa", 2)]


def test_an_unknown_figure(tmp_path):
    with pytest.raises(InputError, match="1 to 7"):
        make(tmp_path, [0])
