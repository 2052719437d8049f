"""Sweeps of the Anderson model itself: in processes, on a Dask cluster, and across an interruption."""

import csv
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from distributed import LocalCluster

import pta
from models import aim
from models.cli import main
from models.workers import dask_executor
from opalg import InputError, LimitError

MODEL = aim.Anderson(U=2.0, eps_d=-0.7, bath=aim.Lorentzian(bias=-0.2))
TABULATED = aim.Tabulated([-2, 0, 2], [[0, 0], [0.1, 0.2], [0, 0]])
MINE = [A for s in aim.n for A in (aim.d[s], aim.c[aim.k, s], aim.n[-s] * aim.d[s], aim.n[-s] * aim.c[aim.k, s])]


def averages(rows):
    return [float(row[name]) for row in rows for name in ("n_up", "n_down", "double")]


def read(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines())) if path.exists() else []


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(scheduler, tmp_path):
    cases = [
        ("placroix", {"U": [1, 2], "bias": [0, -0.2]}, {"levels": 8}),
        (MINE, {"bath": [TABULATED, aim.Flat(0.2, 2), aim.Discrete([-1, 1], [0.3, 0.2])]}, {}),
        ("nrg", {"kept": [20, 30]}, {"grids": 1}),
    ]
    with dask_executor(scheduler) as executor:
        assert executor.submit(os.getpid).result() != os.getpid()
        for method, over, options in cases:
            rows = aim.sweep(MODEL, method, over, T=0.1, executor=executor, progress=False, **options)
            assert rows == aim.sweep(MODEL, method, over, T=0.1, workers=1, progress=False, **options)
            assert len(set(averages(rows)[2::3])) == len(rows)

    line = ["sweep", "--method", "phia", "-T", "0.1", "--over", "U=1,2", "--quiet", "--out"]
    assert main([*line, str(tmp_path / "dask.csv"), "--scheduler", scheduler]) == 0
    assert main([*line, str(tmp_path / "serial.csv"), "--workers", "1"]) == 0
    assert read(tmp_path / "dask.csv") == read(tmp_path / "serial.csv") != []


def test_a_model_that_no_worker_can_import_runs_on_dask(scheduler):
    model = runpy.run_path(str(Path(__file__).parents[1] / "data" / "dot_model.py"))["with_own_class"]
    arguments = {"over": {"W": [1, 2], "lead.weight": [0.1]}, "T": 0.1, "levels": 4}
    with pta.dask_executor(scheduler) as executor:
        rows = pta.sweep(model, "small", executor=executor, **arguments)
    assert rows == pta.sweep(model, "small", workers=1, **arguments)
    assert rows[0]["double"] > rows[1]["double"]


@pytest.mark.slow
def test_a_basis_of_ones_own_is_part_of_the_files_settings(tmp_path):
    arguments = {"over": {"U": [2]}, "T": 0.1, "levels": 6, "out": tmp_path / "scan.csv", "progress": False}
    rows = aim.sweep(MODEL, iter(MINE), workers=2, **arguments)
    assert averages(rows) == pytest.approx(averages([MODEL.solve("aaa", 0.1, levels=6).summary()]), abs=1e-12)
    assert aim.sweep(MODEL, MINE, **arguments) == rows
    with pytest.raises(InputError, match="other settings: method"):
        aim.sweep(MODEL, aim.basis("placroix"), **arguments)


@pytest.mark.parametrize(
    "method, over, error, message",
    [
        ("placroix", {"T": [0.1, -1]}, InputError, "T .*-1"),
        ("placroix", {"T": [0.1], "levls": [8]}, InputError, "Did you mean 'levels'"),
        ("placroix", {"T": [0.1], "bais": [0]}, InputError, "Did you mean 'bias'"),
        ("placroix", {"T": [0.1], "levels": [8, 200_000]}, LimitError, "max_memory"),
        ("placroix", {"levels": [8]}, InputError, "T is missing"),
        ("nrg", {"T": [0.1], "levels": [8]}, InputError, "nrg has no option 'levels'"),
        ("nrg", {"T": [1e-9], "U": [1, 1e6]}, InputError, "lost in the round-off"),
        ("lacroix", {"T": [0.1]}, InputError, "Did you mean 'placroix'"),
    ],
)
def test_mistakes_are_found_before_the_first_point(tmp_path, method, over, error, message):
    with pytest.raises(error, match=message):
        aim.sweep(MODEL, method, over, out=tmp_path / "scan.csv", workers=1, progress=False)
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
@pytest.mark.table(1)
def test_the_command_resumes_with_no_row_lost_or_doubled(tmp_path, monkeypatch, how):
    out = tmp_path / "scan.csv"
    line = ["sweep", "--levels", "6", "-T", "0.1", "--over", "U=1:2:4", "--workers", "1", "--quiet", "--out", str(out)]
    # The third point waits, so that the signal comes midway on a machine of any speed.
    code = f"""
import signal, time
from models import aim, cli
signal.signal(signal.SIGINT, signal.default_int_handler)
solve = aim.Anderson.solve
aim.Anderson.solve = lambda model, *a, **k: time.sleep(120) if model.U > 1.5 else solve(model, *a, **k)
raise SystemExit(cli.main({line}))
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as process:
        while len(read(out)) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(getattr(signal, how))
        said = process.communicate()[1]
    interrupted = (130, f"pta: interrupted. The same command goes on from {out}.\n")
    assert (process.returncode, said) == (interrupted if how == "SIGINT" else (-9, ""))

    solve, solved = aim.Anderson.solve, []
    monkeypatch.setattr(aim.Anderson, "solve", lambda model, *a, **k: solved.append(model.U) or solve(model, *a, **k))
    assert main(line) == 0
    assert solved == [5 / 3, 2]
    expected = [solve(aim.Anderson(U, -U / 2), "placroix", 0.1, levels=6).summary() for U in (1, 4 / 3, 5 / 3, 2)]
    assert averages(read(out)) == pytest.approx(averages(expected), abs=1e-12)
    assert os.listdir(tmp_path) == ["scan.csv"]
