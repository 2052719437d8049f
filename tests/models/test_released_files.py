"""Files that the release 2f64923 wrote, in tests/data/released. They are never written again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from models import aim
from models.cli import main
from models.figures import make_figures
from opalg import InputError

DATA = Path(__file__).parents[1] / "data" / "released"
pytestmark = pytest.mark.filterwarnings("ignore:.* points (gave warnings|failed)", "ignore:The rows come from")


def read(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def holds(rows, name):
    """Whether every solved row of the released file is among `rows`, with each of its figures."""
    old = [row for row in read(DATA / name) if not row["error"]]
    kept = [key for key in old[0] if key not in ("point", "settings", "checksum")]
    return {tuple(map(row.get, kept)) for row in old} <= {tuple(map(row.get, kept)) for row in rows}


@pytest.fixture
def solved(tmp_path, monkeypatch):
    """Copies of the files in the current folder, and the list of the (U, T) that get solved."""
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    solve, calls = aim.Anderson.solve, []

    def counted(model, method, T, **options):
        calls.append((model.U, T))
        return solve(model, method, T, **options)

    monkeypatch.setattr(aim.Anderson, "solve", counted)
    return calls


def test_an_interrupted_sweep_resumes(solved):
    def run(values):
        over = {"U": values, "max_steps": [1, 200]}
        return aim.sweep(aim.Anderson(2.0, -0.7), "phia", over, T=0.1, levels=6, out="sweep-interrupted.csv", workers=1)

    with pytest.raises(InputError, match="finish the sweep as it was begun"):
        run([1, 2, 4])
    with pytest.warns(UserWarning, match="different versions"):
        rows = run([1, 2, 3])
    assert [U for U, _ in solved] == [1, 2, 3, 3]  # the two that failed, and the two that were missing
    assert rows[5]["n_up"] == pytest.approx(aim.Anderson(3, -0.7).solve("phia", 0.1, levels=6).n_up, abs=1e-12)
    assert holds(read("sweep-interrupted.csv"), "sweep-interrupted.csv")


@pytest.mark.parametrize("values, new", [("1,2", []), ("0.5,1,2", [(0.5, 0.1)] * 2)])
def test_a_finished_sweep_of_the_command_is_reused(solved, values, new):
    line = f"sweep --method phia --levels 6 -T 0.1 --over U={values} --workers 1 --out sweep-command.csv".split()
    assert main([*line, "--over", "bias=0,-0.2"]) == 0
    assert solved == new
    assert holds(read("sweep-command.csv"), "sweep-command.csv")


def test_a_released_sweep_with_other_axes_is_refused(solved):
    line = ["sweep", "--method", "phia", "--levels", "6", "-T", "0.1", "--out", "sweep-command.csv"]
    assert main([*line, "--over", "U=1,2", "--over", "bias=0,-0.2", "--over", "floor=1e-9"]) == 1
    assert Path("sweep-command.csv").read_bytes() == (DATA / "sweep-command.csv").read_bytes()


def test_a_sweep_with_a_table_and_a_basis_of_ones_own_is_reused(solved):
    model = aim.Anderson(2.0, -0.7, aim.Tabulated([-2, 0, 2], [[0, 0], [0.1, 0.2], [0, 0]]))
    mine = [A for s in aim.n for A in (aim.d[s], aim.c[aim.k, s], aim.n[-s] * aim.d[s])]
    aim.sweep(model, mine, {"T": [0.1, 0.15, 0.2]}, levels=6, out="sweep-own-basis.csv", workers=1)
    assert solved == [(2, 0.15)]
    assert holds(read("sweep-own-basis.csv"), "sweep-own-basis.csv")


def test_a_figure_is_drawn_from_its_saved_points(solved):
    Path("new/points").mkdir(parents=True)
    shutil.copy("figure-points.csv", "new/points/U-quick.csv")
    list(make_figures("new", quick=True, only=[3], workers=1))
    assert solved == []
    assert read("new/fig3.csv") == read("fig3.csv")
    assert {row["version"] for row in read("new/points/U-quick.csv")} == {"0.1.0"}


LINE = ["--method", "phia", "--levels", "6", "-U", "2", "-T", "0.1", "--bias", "-0.2"]


def test_the_json_keeps_its_keys_and_values(capsys):
    old = json.loads((DATA / "solve.json").read_text())
    assert main(["solve", "--json", *LINE]) == 0
    new = json.loads(capsys.readouterr().out)
    assert old.keys() <= new.keys()
    assert isinstance(new["warnings"], list)  # a later release may see more reasons for doubt
    same = old.keys() - {"warnings", "steps", "residual", "floor"}  # these tell how the solver got there
    assert {key: new[key] for key in same} == pytest.approx({key: old[key] for key in same}, abs=1e-8)


def test_the_spectrum_keeps_its_columns_and_values(capsys):
    assert main(["spectrum", *LINE, "--spectrum-levels", "30", "--axis", "matsubara", "--frequencies", "3"]) == 0
    new, old = capsys.readouterr().out.splitlines(), (DATA / "spectrum.csv").read_text().splitlines()
    assert new[0] == old[0]
    assert np.loadtxt(new[2:], delimiter=",") == pytest.approx(np.loadtxt(old[2:], delimiter=","), abs=1e-6)
    # The release extrapolated to the lowest frequency, and missed G by 2%. This is its own value on 200 levels.
    assert np.loadtxt(new[1:2], delimiter=",")[1:3] == pytest.approx([-0.040429, -0.269355], abs=5e-5)
