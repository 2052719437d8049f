"""A sweep that is run again sees every change, and goes on whatever its names and wherever it ran."""

import array
import collections
import errno
import functools
import itertools
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import pta
from opalg import InputError, LimitError, fermions, tensors
from pta.runs.cells import label
from pta.runs.journal import digest, open_journal
from pta.runs.points import run_points

pytestmark = pytest.mark.filterwarnings("error")
d, e = fermions("d"), tensors("e", real=True)
LEVEL = pta.Model(e * d.dag() * d, {"free": [d]}, {"n": d.dag() * d})


class Series:
    """Like that of pandas, its text leaves out the middle."""

    def __init__(self, entries):
        self.entries = entries

    def __array__(self, dtype=None, copy=None):
        return self.entries

    def __repr__(self):
        return f"{self.entries[0]} ... {self.entries[-1]}"


class Terse:
    def __init__(self, content):
        self.content, self.itself = content, self

    def __repr__(self):
        return "Terse"

    @functools.cached_property
    def total(self):
        return self.content.sum()


@dataclass
class Titled:
    content: object

    def __str__(self):
        return "Titled"


def entries(middle):
    return np.r_[np.zeros(1000), middle, np.zeros(1000)]


KINDS = {
    "series": Series,
    "object": Terse,
    "dataclass": Titled,
    "deque": lambda x: collections.deque([x]),
    "array": lambda x: array.array("d", x),
    "set": lambda x: {Terse(x)},
    "closure": lambda x: lambda: x,
    "partial": lambda x: functools.partial(np.dot, x),
    "text": lambda x: "a\nb" if x.sum() > 1 else "a\rb",
}


@pytest.fixture
def run(tmp_path):
    return functools.partial(run_points, settings={}, out=tmp_path / "scan.csv", workers=1)


def never(point):
    raise AssertionError("solved again")


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_a_change_that_the_text_hides_is_seen(run, make):
    old, same, new = (make(entries(x)) for x in (1, 1, 1 + 1e-12))
    run(lambda point: {"y": 1}, [{"x": old}], settings={"fixed": old})
    assert [row["y"] for row in run(lambda _: {"y": 2}, [{"x": same}, {"x": new}], settings={"fixed": same})] == [1, 2]
    with pytest.raises(InputError, match="other settings: fixed is"):
        run(never, [{"x": old}], settings={"fixed": new})


def test_a_cache_is_no_change():
    value = Terse(entries(1))
    before, _ = label(value), value.total
    assert label(value) == before


def test_a_file_that_knows_a_value_by_its_text_resumes_with_one_warning(run, tmp_path):
    with open_journal(tmp_path / "scan.csv", {"fixed": "0.0 ... 0.0", "over": "x"}) as journal:
        journal.add({"point": 0, "x": 1, "y": 7, "version": "0.2.0", "error": None, "warnings": None})
    again = functools.partial(run, never, [{"x": 1}], settings={"fixed": Series(entries(1))})
    with pytest.warns(UserWarning, match="knows fixed only by its text"):
        assert again()[0]["y"] == 7
    assert again()[0]["y"] == 7


def test_another_start_is_accepted_only_from_another_version(run, monkeypatch):
    run(lambda point: {"y": 7}, [{"x": 1}], settings={"start": 0.5})
    again = functools.partial(run, never, [{"x": 1}], settings={"start": 0.5 + 1e-15})
    with pytest.raises(InputError, match="other settings: start"):
        again()
    monkeypatch.setattr("pta.runs.points.__version__", "99.0")
    with pytest.warns(UserWarning, match="has another start"):
        assert again()[0]["y"] == 7


@pytest.mark.parametrize(
    "names",
    [
        [f"re_bond[{i},{j}]" for i in range(80) for j in range(80)],
        ["x" * 200_000],
        ["a\nb", "a b", "a\rb", "a\r\nb", "\n", 'a"\n"', "a\0b", "a\u2028b", "a\udcffb", "", "1", "True"],
    ],
    ids=["many", "long", "odd"],
)
def test_any_names_resume(run, names):
    points, settings = [{"x\ny": 1}, {"x\ny": 2}], dict.fromkeys(names, 1)
    rows = run(lambda point: {name: n for n, name in enumerate(names)}, points, settings=settings)
    assert [rows[1][name] for name in names] == list(range(len(names)))
    assert run(never, points, settings=settings) == rows


@pytest.mark.skipif(sys.platform == "win32", reason="needs fcntl")
def test_the_lock_of_another_host_is_named(tmp_path):
    lock = tmp_path / f".{digest('scan.csv')}.lock"
    lock.write_text("12345\nanother-host\n")
    # In a process of its own, since filelock remembers that flock is missing.
    code = f"""
import fcntl, sys
def flock(*arguments):
    raise OSError({errno.ENOSYS}, "not implemented")
fcntl.flock = flock
from pta.runs.journal import open_journal
with open_journal(sys.argv[1], {{}}):
    pass
"""
    ended = subprocess.run([sys.executable, "-c", code, tmp_path / "scan.csv"], capture_output=True, text=True)
    assert ended.returncode == 0 or f"delete its lock file {lock}" in ended.stderr


@pytest.mark.parametrize("values", [range(10**9), range(10**30), itertools.count()], ids=["long", "longer", "endless"])
def test_too_many_values_are_refused_before_they_are_listed(values):
    with pytest.raises(LimitError, match="more than 100,000 values.*max_points"):
        pta.sweep(LEVEL, "free", {"e": values}, T=1)


def test_a_file_of_version_0_2_with_a_line_break_in_a_name_resumes(tmp_path, monkeypatch):
    out = shutil.copy(Path(__file__).parents[2] / "data" / "saved" / "0.2.0" / "line-break.csv", tmp_path)
    model = pta.Model(LEVEL.H, LEVEL.bases, {"n\nup": d.dag() * d})
    monkeypatch.delattr(pta.Model, "solve")
    rows = pta.sweep(model, "free", {"e": [0, 1]}, T=1, out=out, workers=1)
    assert [row["n\nup"] for row in rows] == pytest.approx([0.5, 1 / (np.e + 1)])
