"""What each command of `pta` computes, and what it refuses. All of it runs in this process."""

import csv
import json
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from models import aim
from models.cli import flags
from models.cli.parser import parse
from models.impurity import METHODS
from opalg import DOWN

TABLE = "-2 0 0\n0 0.1 0.2\n2 0 0\n"


@pytest.fixture
def pta(command):
    Path("bath.csv").write_text(TABLE)
    return command


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_main_job(pta):
    out, err = pta("solve --method placroix -U 2 --eps-d -1 -T 0.1 --bias -0.2")
    assert "n_up = 0.55398\n" in out
    assert "double = 0.07007\n" in out
    assert not err


@pytest.mark.parametrize(
    "line, model, options",
    [
        ("--eps-d -1e-3 --mu -.2 --field -2E-1", aim.Anderson(2, -0.001, mu=-0.2, field=-0.2), {}),
        ("--strength 0.2 --width 2 --cutoff 4 --bias=-0.1", aim.Anderson(2, -1, aim.Lorentzian(0.2, 2, 4, -0.1)), {}),
        ("--bath flat --weight 0.3 --half-width 2", aim.Anderson(2, -1, aim.Flat(0.3, 2)), {}),
        ("--bath semicircle --weight 0.3 --half-width 2", aim.Anderson(2, -1, aim.Semicircle(0.3, 2)), {}),
        (
            "--hybridization bath.csv --convention gamma",
            aim.Anderson(2, -1, aim.Tabulated([-2, 0, 2], np.array([[0, 0], [0.1, 0.2], [0, 0]]) / np.pi)),
            {},
        ),
        ("--accuracy 1e-3 --floor 0.1", aim.Anderson(2, -1), {"accuracy": 1e-3, "floor": 0.1}),
        (
            "--levels 9 --grid linear --tolerance 1e-4 --mixing 0.3 --depth 0",
            aim.Anderson(2, -1),
            {"levels": 9, "grid": "linear", "tolerance": 1e-4, "mixing": 0.3, "depth": 0},
        ),
        ("--Lambda 6 --kept 30 --grids 1", aim.Anderson(2, -1), {"Lambda": 6, "kept": 30, "grids": 1}),
    ],
)
def test_flags_reach_the_solver(pta, line, model, options):
    method = "nrg" if "kept" in options else "phia"
    record = json.loads(pta(f"solve --json --method {method} -U 2 -T 0.1 {line}")[0])
    expected = model.solve(method, 0.1, **options).summary()
    assert {name: record[name] for name in expected} == pytest.approx(expected, abs=1e-12)
    assert (record["eps_d"], record["T"], record["format"]) == (model.eps_d, 0.1, "opalg-result 1")


def test_a_warning_is_one_line_and_is_in_the_json(pta):
    out, err = pta("solve --json --method paaa -U 2 --eps-d -3 -T 0.1 --levels 12")
    (warning,) = json.loads(out)["warnings"]
    assert "probability" in warning
    assert err == f"pta: warning: {warning}\n"


SOLVE, SPECTRUM, SWEEP = "solve -U 2 -T 0.1", "spectrum --method hia -U 2 -T 0.1", "sweep -T 0.1 --out scan.csv"
FILE = "--hybridization bath.csv --convention delta"


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("", 2, "required: COMMAND"),
        ("solve -U 2", 1, "needs -T"),
        ("solve -U two -T 1", 2, "-U: invalid float value"),
        ("solve -U nan -T 1", 1, "U must be .*nan"),
        ("solve -U 2 -T -1e-3", 1, "T .*-0.001"),
        (f"{SOLVE} -U 3", 2, "-U is given twice"),
        (f"{SOLVE} --eps_d 1", 2, "did you mean --eps-d"),
        (f"{SOLVE} --spectrum-levels 50", 2, "solve does not take --spectrum-levels"),
        (f"{SOLVE} --method lacroix", 1, "Did you mean 'placroix'"),
        (f"{SOLVE} --kept 100", 1, "--kept does not apply to placroix"),
        (f"{SOLVE} --method nrg --levels 8", 1, "--levels does not apply to nrg"),
        (f"{SOLVE} --levels 8 --accuracy 1e-3", 1, "one of the two"),
        (f"{SOLVE} --levels 200000", 1, "GB.*raise --max-memory"),
        (f"{SOLVE} --levels 8 --max-memory 100", 1, "above the limit of 1e-07 GB"),
        (f"{SOLVE} --levels 8 --max-steps 1", 1, "did not converge.*--max-steps"),
        (f"{SOLVE} --weight 1", 1, "--weight does not apply to --bath lorentzian"),
        (f"{SOLVE} --bath flat --bias 0", 1, "--bias does not apply to --bath flat"),
        (f"{SOLVE} --bath flat --weight 1", 1, "needs --half-width"),
        (f"{SOLVE} --convention delta", 1, "Give --hybridization"),
        (f"{SOLVE} --hybridization bath.csv", 1, "needs --convention"),
        (f"{SOLVE} --hybridization absent --convention delta", 1, "absent"),
        (f"{SOLVE} {FILE} --bias 0.1", 1, "--bias does not apply"),
        (f"{SOLVE} {FILE} --max-bytes 1e1", 1, "limit of 10 bytes.*--max-bytes"),
        ("derive --method nrg", 1, "nrg has no basis"),
        ("derive --latex --python", 2, "not allowed with"),
        (f"{SPECTRUM} --out A.xls", 1, "must end in .csv"),
        (f"{SPECTRUM} --out absent/A.csv", 1, "no folder"),
        (f"{SPECTRUM} {FILE} --out ./bath.csv", 1, "would overwrite the bath"),
        (f"{SPECTRUM} --broadening -1e-2", 1, "--broadening must be a positive"),
        (f"{SPECTRUM} --frequencies 4", 1, "is for --axis matsubara"),
        (f"{SPECTRUM} --axis matsubara --broadening 0.1", 1, "is for the real axis"),
        (f"{SPECTRUM} --omega -1:1:1e12", 1, "raise --max-points"),
        (f"{SWEEP} --over U", 1, "NAME=VALUES"),
        (f"{SWEEP} --over bais=0,1", 1, "Did you mean 'bias'"),
        (f"{SWEEP} --over U=0:4", 1, "cannot read '0:4'"),
        (f"{SWEEP} --over U=1,,2", 1, "cannot read"),
        (f"{SWEEP} --over U=0:4:0.5", 1, "not a step"),
        (f"{SWEEP} --over U=0:4:3:log", 1, "positive START"),
        (f"{SWEEP} --over U=1 --over U=2", 1, "given twice"),
        (f"{SWEEP} --over U=1,2 -U 2", 1, "-U is also swept"),
        (f"{SWEEP} -U 2 --over levels=8:9:3", 1, "whole numbers"),
        (f"{SWEEP} -U 2 --over kept=50,100", 1, "does not apply to placroix"),
        (f"{SWEEP} -U 2 --over width=1,-1", 1, "width must be .*positive"),
        (f"{SWEEP} --over U=0:1:999 --over mu=0:1:999", 1, "998,001 points.*--max-points"),
        (f"{SWEEP} --over U=1 --workers 0", 1, "at least 1"),
        (f"{SWEEP} --over U=1 --workers 1 --scheduler ''", 2, "not allowed with"),
        ("figures --out bath.csv", 1, "Cannot write bath.csv"),
        ("figures --out figures --only 8", 2, "invalid choice"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(pta, line, status, message):
    out, err = pta(line, status)
    assert re.fullmatch(f"pta: error: .*{message}.*\n", err)
    assert not out
    assert os.listdir() == ["bath.csv"]
    assert Path("bath.csv").read_text() == TABLE


@pytest.mark.parametrize(
    "module, line, extra",
    [
        ("matplotlib.figure", f"{SPECTRUM} --out A.png", "plot"),
        ("matplotlib.figure", "figures --out figures", "plot"),
        ("distributed", f"{SWEEP} --over U=1 --scheduler unused", "cluster"),
    ],
)
def test_a_missing_extra_is_named_before_any_work(pta, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delattr(aim.Anderson, "solve")
    assert f'pip install ".[{extra}]"' in pta(line, 1)[1]
    assert os.listdir() == ["bath.csv"]


def test_the_help_has_examples_that_parse(pta):
    assert flags.METHODS.split(", ") == list(METHODS)
    for command in ("", "solve", "derive", "spectrum", "sweep", "figures"):
        examples = re.findall(r"^  pta (.*)", pta(f"{command} --help")[0], re.M)
        assert examples
        assert all(parse(shlex.split(example)).command.startswith(command) for example in examples)


def test_derive_in_three_forms(pta):
    theory = aim.theory("phia")
    text, latex = (pta(f"derive --method phia {form}")[0] for form in ("", "--latex"))
    for part in (aim.H, theory.M, theory.I, theory.P, theory.B, theory.closure):
        assert str(part) in text
        assert part.latex() in latex
    assert pta("derive --method phia --python --out phia.py") == ("", "")
    assert Path("phia.py").read_text(encoding="utf-8") == theory.source == pta("derive --method phia --python")[0]


FREE = "spectrum --method hia -U 0 --eps-d 0.3 -T 0.1 --bias -0.2 --spectrum-levels 30"


def free_green(z, spin):
    return 1 / (z - 0.3 - aim.Lorentzian(bias=-0.2).hybridization(z, spin))


def test_the_spectrum_at_U_0_is_the_closed_form(pta):
    pta(f"{FREE} --out A.csv")
    data = np.genfromtxt("A.csv", delimiter=",", names=True)
    assert data["A_down"] == pytest.approx(-free_green(data["omega"], DOWN).imag / np.pi, abs=1e-12)
    assert np.all(np.diff(data["omega"]) > 0)
    assert np.diff(data["omega"]) @ data["A_up"][1:] == pytest.approx(1, abs=0.02)
    assert set(data["format_version"]) == {1}

    data = np.genfromtxt(pta(f"{FREE} --omega -1:1:3 --broadening 0.5")[0].splitlines(), delimiter=",", names=True)
    assert data["re_G_up"] + 1j * data["im_G_up"] == pytest.approx(free_green(np.array([-1, 0, 1]) + 0.5j, aim.UP))


def test_the_matsubara_axis(pta):
    pta(f"{SPECTRUM} --bias -0.2 --spectrum-levels 30 --axis matsubara --frequencies 3 --out G.csv")
    data = np.genfromtxt("G.csv", delimiter=",", names=True)
    z = 0.1j * np.pi * np.array([1, 3, 5])
    result = aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)).solve("hia", 0.1, spectrum_levels=30)
    assert data["omega_n"] == pytest.approx(z.imag)
    assert data["re_G_up"] + 1j * data["im_G_up"] == pytest.approx(result.green(z))
    assert data["re_Sigma_down"] + 1j * data["im_Sigma_down"] == pytest.approx(result.self_energy(z, DOWN))


def test_a_peak_that_the_frequencies_miss_is_reported(pta):
    assert "Give --broadening" in pta(f"{FREE} --strength 1e-7 --out A.csv")[1]


@pytest.mark.parametrize("ending, start", [("A.PNG", b"\x89PNG"), ("G.pdf --axis matsubara", b"%PDF")])
def test_the_extension_chooses_a_plot(pta, ending, start):
    pta(f"{FREE} --out {ending}")
    assert Path(ending.split()[0]).read_bytes().startswith(start)


def test_a_sweep_keeps_the_level_centred_and_guards_its_file(pta):
    line = "sweep --method placroix --levels 6 -T 0.1 --over U=0:4:3 --over bias=-0.2,0 --out scan.csv --workers 1"
    out, err = pta(line)
    assert out == "scan.csv: 6 points\n"
    assert all(x.startswith("pta: warning") for x in err.splitlines())  # no bar goes into a file
    rows = read("scan.csv")
    assert [(float(row["U"]), float(row["eps_d"])) for row in rows[::2]] == [(0, 0), (2, -1), (4, -2)]
    result = aim.Anderson(4, -2, aim.Lorentzian(bias=-0.2)).solve("placroix", 0.1, levels=6)
    assert float(rows[4]["n_up"]) == pytest.approx(result.n_up, abs=1e-12)
    assert pta(f"{line} --quiet") == (out, err)
    assert "other settings" in pta(f"{line} --eps-d -1", 1)[1]
    assert read("scan.csv") == rows


def test_a_sweep_with_a_failed_point_says_so(pta):
    err = pta("sweep --method phia -U 2 -T 0.1 --over max-steps=1,200 --out scan.csv --workers 1 --quiet", 1)[1]
    assert "1 of the points have no result" in err
    failed, solved = read("scan.csv")
    assert "did not converge" in failed["error"]
    assert (failed["n_up"], float(solved["n_up"])) == ("", pytest.approx(0.5))
