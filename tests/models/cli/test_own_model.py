"""The commands with --model, --save and --start."""

import csv
import json
import os
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import pta as library
from models import aim
from models.cli import flags, reports
from models.cli.general import find_model
from opalg import UP

FILE = Path(__file__).parents[2] / "data" / "dot_model.py"
mine = runpy.run_path(str(FILE))
DOT = mine["model"]
SMALL = "--model models.py --method small -T 0.1 --levels 4"
pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")


@pytest.fixture
def pta(command):
    shutil.copy(FILE, "models.py")
    return command


def read(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_values_reach_the_model(pta):
    line = f"solve {SMALL} --set W=3 --set lead.weight=0.1"
    expected = DOT.solve("small", {"W": 3, "lead": library.baths.Flat(0.1, 2.0)}, 0.1, levels=4).summary()
    record = json.loads(pta(f"{line} --json")[0])
    assert {name: record[name] for name in expected} == pytest.approx(expected, abs=1e-12)
    assert (record["model"], record["values"]["W"], record["format"]) == ("models.py", 3, "opalg-result 1")
    assert f"double = {expected['double']:.5f}\n" in pta(line)[0]


@pytest.mark.parametrize("line", ["--model models.py --method small", "-U 2 --method nrg --kept 20 --grids 1"])
def test_each_figure_of_a_solver_is_explained(pta, line):
    figures = pta(f"solve -T 0.1 {line}")[0].split("\n\n")[2].splitlines()
    assert len(figures) >= 3
    assert all(x.endswith(reports.MEANINGS[x.split()[0]]) for x in figures)


def test_arrays_and_complex_numbers(pta):
    line = "solve --model models.py:chain -T 0.5 --set 't=[[0, 1j], [-1j, 0]]'"
    record = json.loads(pta(f"{line} --json")[0])
    assert [*record["n"], record["re_bond"], record["im_bond"]] == pytest.approx([0.5, 0.5, 0, np.tanh(1) / 2])
    assert record["values"]["im_t"] == [[0, 1], [-1, 0]]
    assert f"im_bond = {np.tanh(1) / 2:.5f}\n" in pta(line)[0]


def test_a_file_that_prints_imports_its_neighbour_and_has_exact_values(pta):
    Path("sub").mkdir()
    Path("sub/neighbour_of_level.py").write_text("from sympy import pi")
    Path("sub/level.py").write_text(
        "import opalg, pta; from neighbour_of_level import pi; print('hello')\n"
        "d, e = opalg.fermions('d'), opalg.tensors('e', real=True)\n"
        "model = pta.Model(e * d.dag() * d, {'free': [d]}, {'T': d.dag() * d}, values={'e': pi / 3})"
    )
    out, err = pta("solve --model sub/level.py -T 1 --json --save run.h5")
    record = json.loads(out)
    assert (record["values"]["e"], record["T"], err) == (pytest.approx(np.pi / 3), 1, "hello\n")
    assert record["result_T"] == library.load("run.h5").observables["T"] == pytest.approx(1 / (np.exp(np.pi / 3) + 1))


@pytest.mark.slow
def test_a_fixed_filling(pta):
    level = json.loads(pta(f"solve {SMALL} --fix level:n=0.8 --json")[0])["level"]
    assert DOT.solve("small", {"level": level}, 0.1, levels=4).observables["n"] == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize("problem", [SMALL, "--method phia -U 2 --eps-d -0.7 -T 0.1 --levels 4"])
def test_a_saved_result_is_a_start(pta, problem):
    first = json.loads(pta(f"solve {problem} --json --save run.h5")[0])
    again = json.loads(pta(f"solve {problem} --json --start run.h5")[0])
    assert library.load("run.h5").observables["double"] == first["double"] == pytest.approx(again["double"], abs=1e-9)
    assert again["steps"] <= 2 < first["steps"]


@pytest.mark.parametrize("name", flags.CATALOGUE)
def test_a_name_from_the_catalogue(name):
    assert find_model(name).bases


def test_the_suffix_decides_what_derive_writes(pta):
    theories = {"--model models.py --method small": DOT.theory("small"), "--method hia": aim.theory("hia")}
    for line, theory in theories.items():
        for name, part in [("x.py", theory.source), ("x.tex", theory.I.latex()), ("x.txt", str(theory.I))]:
            pta(f"derive {line} --out {name}")
            assert part in Path(name).read_text(encoding="utf-8")


def test_the_spectrum_without_interaction_is_the_closed_form(pta):
    pta("spectrum --model models.py --method small -T 0.1 --set W=0 --spectrum-levels 20 --out A.dat")
    data = np.genfromtxt("A.dat", names=True)
    green = 1 / (data["omega"] + 0.7 - library.baths.Flat(0.2, 2.0).hybridization(data["omega"]))
    assert data["A_f_down"] == pytest.approx(-green.imag / np.pi, abs=1e-6)
    assert np.diff(data["omega"]) @ data["A_f_up"][1:] == pytest.approx(1, abs=0.02)
    assert np.loadtxt("A.dat")[:, 0] == pytest.approx(data["omega"])


def test_the_self_energy_of_one_operator(pta):
    out = pta(f"spectrum {SMALL} --spectrum-levels 20 --axis matsubara --frequencies 2 --operator 'f[UP]'")[0]
    data = np.genfromtxt(out.splitlines(), delimiter=",", names=True)
    result = DOT.solve("small", T=0.1, levels=4, spectrum_levels=20)
    expected = result.self_energy(mine["f"][UP], 1j * data["omega_n"])
    assert data["re_Sigma_f_up"] + 1j * data["im_Sigma_f_up"] == pytest.approx(expected)
    assert not [name for name in data.dtype.names if "down" in name]


def test_the_spectrum_of_each_site_of_a_cluster(pta):
    out = pta("spectrum --model models.py:chain -T 0.5 --broadening 0.1 --omega 0.2")[0]
    data = np.genfromtxt(out.splitlines(), delimiter=",", names=True)
    green = np.linalg.inv((0.2 + 0.1j) * np.eye(2) - np.array([[0.5, 1j], [-1j, 0]]))
    assert [data["A_f_0"], data["A_f_1"]] == pytest.approx(-green.diagonal().imag / np.pi)


@pytest.mark.slow
def test_a_sweep_in_processes_and_one_more_point(pta, monkeypatch):
    line = "sweep --model models.py:with_own_class --set level=-0.5 --levels 4 --out scan.csv --over W=1,2"
    assert pta(f"{line} --over T=0.1 --workers 2")[0] == "scan.csv: 2 points\n"
    solve, solved = library.Model.solve, []
    monkeypatch.setattr(library.Model, "solve", lambda *a, **k: solved.append(k["T"]) or solve(*a, **k))
    pta(f"{line} --over T=0.1,0.2 --workers 1")
    assert solved == [0.2, 0.2]
    for row in read("scan.csv"):
        result = solve(DOT, "small", {"W": float(row["W"]), "level": -0.5}, float(row["T"]), levels=4)
        assert float(row["double"]) == pytest.approx(result.observables["double"], abs=1e-12)


def test_the_andersons_methods_can_be_swept(pta):
    pta("sweep --U 2 --T 0.1 --levels 4 --over method=phia,placroix --out scan.csv --workers 1")
    expected = [aim.Anderson(2, -1).solve(method, 0.1, levels=4).double for method in ("phia", "placroix")]
    assert [float(row["double"]) for row in read("scan.csv")] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "line, message",
    [
        ("solve -T 1 --model models", "Did you mean models.py"),
        ("solve -T 1 --model hubard", "Did you mean 'hubbard'"),
        ("solve -T 1 --model models.py:H", "is an? Expression, not a pta.Model. Give --model models.py:model or"),
        ("solve -T 1 --model broken.py", "broken.py, line 2: ZeroDivisionError"),
        ("solve -T 1 --model models.py", "Choose one with --method: small, large"),
        ("solve --model models.py:chain", "needs -T"),
        (f"solve {SMALL} -U 2", "With --model, use --set U=X"),
        (f"solve {SMALL} --set w=2", "no parameter 'w'"),
        (f"solve {SMALL} --set W=level", "cannot read 'W=level'"),
        (f"solve {SMALL} --set W=1 --set W=2", "given twice"),
        (f"solve {SMALL} --set T=2", "Give it as -T"),
        (f"solve {SMALL} --set led.weight=2", "Did you mean 'lead'"),
        (f"solve {SMALL} --fix level:m=1", "The observables are n, double"),
        (f"solve {SMALL} --save models.py", "would overwrite the model's own file"),
        ("solve -T 1 --model models.py:with_own_class --save run.h5", "'lead' is a Mine, which cannot be saved"),
        (f"solve {SMALL} --start models.py", "is not a saved result"),
        (f"spectrum {SMALL} --save A.csv --out A.csv", "would overwrite the saved result"),
        (f"spectrum {SMALL} --set W=0 --operator f_upp", "Did you mean 'f_up'"),
        ("spectrum --model models.py:chain -T 1", "Give a broadening"),
        (f"sweep {SMALL} --over W=1 --set W=2 --out scan.csv", "both swept and fixed"),
        ("derive --model models.py:chain --out models.py", "would overwrite the model's own file"),
        ("solve -U 2 -T 1 --set U=2", "--set is for --model"),
        ("solve -U 2 -T 1 --method nrg --save run.h5", "--save does not apply to nrg"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(pta, line, message):
    Path("broken.py").write_text("import pta\nmodel = 1 / 0\n")
    out, err = pta(line, 1)
    assert re.fullmatch(f"pta: error: .*{message}.*\n", err)
    assert not out
    assert sorted(os.listdir()) == ["broken.py", "models.py"]
    assert Path("models.py").read_bytes() == FILE.read_bytes()


ODD_NAMES = """
import pta
from opalg import Sum, fermions, sites
d, c, i = fermions("_$_$"), fermions("c"), sites("i")
model = pta.Model(d.dag() * d, {"a\\n\\\\b$^$": [d]})
chain = pta.Model(Sum(c[i].dag() * c[i + 1] + c[i + 1].dag() * c[i], i), {"free": [c[i]]})
"""


@pytest.mark.parametrize(
    "line, texts",
    [
        ("spectrum --broadening 0.1 --model a$_$.py", ["a$_$.py with a", "\\b$^$ at", "_$_$ -->"]),
        ("bands --omega 0,1 --model a$_$.py:chain", ["a$_$.py:chain with free"]),
    ],
)
def test_a_plot_shows_names_as_they_are(pta, line, texts):
    Path("a$_$.py").write_text(ODD_NAMES)
    pta(f"{line} -T 1 --out plot.svg")
    shown = Path("plot.svg").read_text(encoding="utf-8").replace("\\$", "$")
    assert [text for text in texts if text not in shown] == []


def test_a_line_break_in_the_name_of_a_method_stays_in_its_comment(pta):
    Path("odd.py").write_text(ODD_NAMES)
    assert pta("derive --model odd.py --latex")[0].startswith("% a \\b$^$: 1 families")


def test_potentials_and_temperatures_reach_the_leads(pta):
    dot, line = find_model("single_dot"), "--model single_dot --method hubbard_one -T 0.1"
    options = {"potentials": {"left": 0.2, "right": -0.2}, "temperatures": {"right": 0.2}}
    expected = dot.solve("hubbard_one", T=0.1, **options).current("left")
    given = "--potentials left=0.2 --potentials right=-0.2 --temperatures right=0.2"
    record = json.loads(pta(f"solve {line} {given} --json")[0])
    assert record["current_left"] == pytest.approx(expected) and record["potentials"] == options["potentials"]
    shown = pta(f"solve {line} --voltage 0.4 --temperatures right=0.2 --save run.h5")[0]
    assert f"current_left = {expected:.6g}" in shown and library.load("run.h5").options["voltage"] == 0.4
    pta(f"sweep {line} --over voltage=0,0.4 --over temperatures.right=0.2 --out scan.csv --workers 1")
    assert float(read("scan.csv")[1]["current_left"]) == pytest.approx(expected)
    assert "is for --model" in pta("solve -U 1 -T 0.1 --voltage 0.1", 1)[1]


def test_the_spectrum_of_a_cluster_of_spins(command, tmp_path):
    (tmp_path / "ion.py").write_text(
        "import opalg, pta\nS = opalg.spins('S', s=1)\n"
        "model = pta.Model(-S.z - S.z**2 / 4, {'steps': ([S.plus, S.plus * S.z], 'decoupled')}, {'m': S.z})"
    )
    out, err = command("spectrum --model ion.py -T 0.01 --broadening 0.05")
    omega, A = np.loadtxt(out.splitlines(), delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert omega[A.argmax()] == pytest.approx(1.25, abs=0.02) and "integrates to" not in err and "floor" not in err
