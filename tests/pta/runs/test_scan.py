"""A sweep's rows, its file and its checks, all in one process."""

import csv
import math
import os
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from sweep_model import Scripted

import opalg
from models.aim import sweep
from opalg import InputError, LimitError
from pta.baths.densities import Flat, Lorentzian
from pta.baths.tabulated import Tabulated
from pta.runs.points import run_points

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


OUT = Path("scan.csv")


def run(model=None, method="m", over=None, **options):
    defaults = {"out": OUT, "workers": 1, "progress": False, "T": 0.1, "folder": "."}
    options = {name: value for name, value in (defaults | options).items() if value is not ...}
    return sweep(model or Scripted(), method, {"U": [0, 1, 2, 3]} if over is None else over, **options)


def stored():
    with open(OUT, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def calls():
    """The values of U solved since the last look."""
    log = Path("calls")
    found = [float(line.split()[0]) for line in log.read_text().splitlines()] if log.exists() else []
    log.unlink(missing_ok=True)
    return found


def test_rows_follow_the_product_of_model_bath_and_options(capsys):
    over = {"U": np.array([0.0, 3.0]), "bias": (0, -0.5), "T": iter([0.1, 0.2]), "levels": [8]}
    rows = run(over=over, T=..., progress=True)
    points = [(U, bias, T) for U in (0, 3) for bias in (0, -0.5) for T in (0.1, 0.2)]
    assert [(row["U"], row["bias"], row["T"]) for row in rows] == points
    assert [row["value"] for row in rows] == pytest.approx(
        [U / 3 + T + 0.1 / (1 + (0.5 + b) ** 2) for U, b, T in points]
    )
    assert " ".join(rows[0]) == "point U bias T levels method value floor threads version error warnings"
    assert [float(row["value"]) for row in stored()] == [row["value"] for row in rows]
    assert {row["format"] for row in stored()} == {"opalg-journal 1"}
    assert sorted(os.listdir()) == ["calls", "scan.csv"]
    assert "8/8" in capsys.readouterr().err


def test_baths_can_be_swept_and_a_result_never_hides_an_input():
    rows = run(over={"bath": [Flat(1, 1), Flat(2, 1)], "levels": [None]})
    assert [row["bath"] for row in rows] == ["Flat(weight=1, half_width=1)", "Flat(weight=2, half_width=1)"]
    assert rows[1]["value"] - rows[0]["value"] == pytest.approx(0.5)
    assert (rows[0]["levels"], rows[0]["result_levels"]) == (None, 24)


def test_a_failed_point_is_marked_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="1 of 3 points") as caught:
        rows = run(over={"act": ["fail", "warn", ""]})
    assert [str(warning.message).split(":")[0] for warning in caught] == [
        "1 of 3 points failed",
        "1 of 3 points gave warnings",
    ]
    assert [row["error"] for row in stored()] == ["ZeroDivisionError: two lines", "", ""]
    assert [row["warnings"] for row in rows] == [None, "Slow at U = 1.0.", None]
    assert [row["value"] is None for row in rows] == [True, False, False]


def test_threads_keep_their_warnings_apart():
    with ThreadPoolExecutor(4) as pool, pytest.warns(UserWarning, match="12 of 12 points gave warnings"):
        rows = run(over={"U": range(12)}, act="warn", executor=pool, workers=None)
    assert [row["warnings"] for row in rows] == [f"Slow at U = {U}." for U in range(12)]


def test_a_cancelled_point_is_marked():
    class Lost(Executor):
        def submit(self, fn):
            future = Future()
            future.cancel()
            return future

    with pytest.warns(UserWarning, match="4 of 4 points failed.*lost its scheduler"):
        run(executor=Lost(), workers=None)


def test_a_rerun_tries_only_the_failed_points():
    Path("fail").touch()
    with pytest.warns(UserWarning, match="Point 2: Told to fail."):
        run()
    Path("fail").unlink()
    assert calls() == [0, 1, 2, 3]
    rows = run(over={"U": np.arange(4.0)})
    assert calls() == [2]
    assert rows == run(out=None)
    assert [(row["point"], row["error"]) for row in stored()] == [(str(i), "") for i in range(4)]


@pytest.mark.slow
def test_a_file_torn_anywhere_is_completed():
    rows, whole = run(method="Δ"), OUT.read_bytes()
    ends = [i + 1 for i, byte in enumerate(whole) if byte == 10]
    in_a_character = whole.rindex("Δ".encode()) + 1
    for size in [0, ends[0], ends[0] + 9, in_a_character, *range(ends[2] - 2, ends[3] + 2, 5), len(whole) - 1]:
        calls()
        OUT.write_bytes(whole[:size])
        assert run(method="Δ") == rows
        assert calls() == [U for U in range(4) if ends[U + 1] - 1 > size]
        assert OUT.read_bytes() == whole


def table(middle):
    return Scripted(bath=Tabulated(np.arange(3001), [1] * 1500 + [middle] + [1] * 1500))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"T": 0.2}, "T is 0.1 there and 0.2 here"),
        ({}, {"levels": 8}, "levels is not set there and 8 here"),
        ({}, {"method": "n"}, "method is m there and n here"),
        ({"method": ["a" * 99, "b"]}, {"method": ["a" * 99, "c"]}, "method is"),
        ({}, {"model": Scripted(eps_d=1e-17)}, "eps_d is 0 there and 1e-17 here"),
        ({}, {"model": Scripted(bath=Lorentzian(bias=0.2))}, "bias is 0 there and 0.2 here"),
        ({"model": table(1)}, {"model": table(1 + 1e-12)}, "delta is"),
        ({}, {"over": {"U": [0], "levels": [24]}}, "over is U there and U, levels here"),
        ({"over": {"U": [0], "levels": [8]}}, {}, "over is U, levels there and U here"),
    ],
)
def test_other_settings_never_touch_the_file(first, second, message):
    run(**first)
    before, _ = OUT.read_bytes(), calls()
    with pytest.raises(InputError, match=f"holds a run with other settings: {message}.*Choose another output file"):
        run(**second)
    assert (OUT.read_bytes(), calls()) == (before, [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _: b"my notes", "is not a file that this program keeps"),
        (lambda _: b"point,format\n1,a4\n", "is not a file that this program keeps"),
        (lambda _: bytes(range(256)), "is not a file that this program keeps"),
        (lambda old: old.replace(b"journal 1", b"journal 2"), "format 'opalg-journal 2', but this release reads"),
        (lambda old: old.replace(b"0.5133333333333333", b"0.513"), "line 3: the row .* was changed since"),
        (lambda old: old.replace(b"value", b"other"), "line 2: the row .* was changed since"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(change, message):
    run()
    OUT.write_bytes(content := change(OUT.read_bytes()))
    with pytest.raises(InputError, match=message):
        run()
    assert OUT.read_bytes() == content


def test_text_stays_text_and_numbers_stay_numbers():
    texts = ["=1+1", "+a", "-a", "@a", "\t=a", "'a", 'a,"b"', "1", "1.5", "nan", "True", "", "Δ"]
    values = [*texts, -1, -0.1, 1e-300, -math.inf, True, None]
    points = [{"=x": value} for value in values]
    options = {"settings": {}, "out": OUT, "workers": 1, "progress": False}
    run_points(lambda point: {"y": math.nan}, points, **options)
    assert [row["'=x"] for row in stored()][:5] == ["'" + text for text in texts[:5]]
    rows = run_points(lambda point: 1 / 0, points, **options)
    assert [(type(row["=x"]), row["=x"]) for row in rows] == [(type(value), value) for value in values]
    assert all(math.isnan(row["y"]) for row in rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"biass": [0]}}, "no option 'biass'.* Did you mean 'bias'"),
        ({"over": {"u": [0]}}, "Did you mean 'U'"),
        ({"level": 8}, "Did you mean 'levels'"),
        ({"over": {"T": [1]}}, "T is both swept and fixed"),
        ({"eps_d": 1}, "eps_d is not an option of solve. Set it in the model"),
        ({"T": ...}, "T is missing"),
        ({"over": {"T": [0.1, -1]}, "T": ...}, "Bad method or T"),
        ({"method": "unknown"}, "Bad method or T"),
        ({"over": {"width": [1, -1]}}, "width must be a finite, positive"),
        ({"over": {"U": 2}}, "must be a list of values"),
        ({"over": {"U": "12"}}, "must be a list of values"),
        ({"over": {"U": []}}, "is empty"),
        ({"over": [1]}, "over must map names to lists"),
        ({"model": Lorentzian()}, "sweep needs a model"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"executor": "tcp://host", "workers": None}, "must be a concurrent.futures.Executor"),
        ({"executor": ThreadPoolExecutor(1)}, "not both"),
        ({"out": "absent/scan.csv"}, "there is no folder"),
    ],
)
def test_mistakes_are_found_before_any_work(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)
    assert not os.listdir()


def test_more_points_reuse_the_solved_ones_and_fewer_lose_none():
    run(over={"U": [1, 3], "T": [0.1]}, T=...)
    calls()
    rows = run(over={"T": [0.05, 0.1], "U": [1.0, 3.0]}, T=...)
    assert calls() == [1, 3]
    assert rows == run(over={"T": [0.05, 0.1], "U": [1, 3]}, T=..., out=None)
    calls()
    assert run(over={"T": [0.1], "U": [3]}, T=...) == [rows[3] | {"point": 0}]
    assert calls() == []
    assert [row["point"] for row in stored()] == ["0", "1", "2", "3"]
    assert sorted(float(row["value"]) for row in stored()) == sorted(row["value"] for row in rows)


def test_a_bath_that_differs_in_one_digit_is_another_point():
    run(over={"bath": [table(1).bath]})
    calls()
    run(over={"bath": [table(1).bath, table(1 + 1e-12).bath]})
    assert len(calls()) == 1


def test_each_row_holds_the_version_that_solved_it(monkeypatch):
    run(over={"U": [0]})
    monkeypatch.setattr("pta.runs.points.__version__", "99.0")
    with pytest.warns(UserWarning, match=f"different versions of opalg, {opalg.__version__} and 99.0"):
        rows = run(over={"U": [0, 1]})
    assert [row["version"] for row in rows] == [opalg.__version__, "99.0"]


def test_the_method_can_be_swept():
    assert [row["method"] for row in run(method=None, over={"method": ["a", "b"]})] == ["a", "b"]
    with pytest.raises(InputError, match="Give None as the method"):
        run(over={"method": ["a"]})


def test_no_bar_goes_into_a_file(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    run(progress=...)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("options, workers, allowed", [({"needs": 1}, 4, 1e9), ({"needs": 1.5e9}, 2, 2e9)])
def test_the_workers_share_the_memory_of_the_job(monkeypatch, options, workers, allowed):
    counts = []
    monkeypatch.setattr("pta.runs.scan.memory", lambda: 4e9)
    monkeypatch.setattr("pta.runs.scan.cores", lambda: 4)
    monkeypatch.setattr("pta.runs.points.Processes", lambda count: counts.append(count) or ThreadPoolExecutor(1))
    assert {row["allowed"] for row in run(workers=None, out=None, **options)} == {allowed}
    run(workers=None, out=None, max_memory=2e9)
    assert counts == [workers, 2]
    with pytest.raises(LimitError, match="share of the 4 GB that this job may use. Use fewer workers"):
        run(workers=4, needs=1.5e9)


def test_limit_on_points():
    with pytest.raises(LimitError, match="1,000,000,000 points.*max_points"):
        run(over=dict.fromkeys(["U", "eps_d", "bias"], range(1000)))
