"""Sweeps of a user's own model."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pta
from opalg import InputError, fermions, tensors
from pta.runs.sweep import with_parts

FILE = Path(__file__).parents[2] / "data" / "dot_model.py"
mine = runpy.run_path(str(FILE))
DOT, CHAIN = mine["model"], mine["chain"]
QUICK = {"T": 0.1, "levels": 4, "workers": 1}
pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning", "ignore:.* points gave warnings")


def test_each_row_is_the_solve_at_its_point():
    over = {"method": ["small", "large"], "W": [1, 3], "lead.weight": [0.1, 0.3]}
    rows = pta.sweep(DOT, None, over, {"level": -0.4}, **QUICK)
    assert [(row["method"], row["W"], row["lead.weight"]) for row in rows[:3]] == [
        ("small", 1, 0.1),
        ("small", 1, 0.3),
        ("small", 3, 0.1),
    ]
    for row in rows:
        values = {"W": row["W"], "level": -0.4, "lead": pta.baths.Flat(row["lead.weight"], 2.0)}
        assert row["double"] == pytest.approx(DOT.solve(row["method"], values, 0.1, levels=4).observables["double"])
    assert len({row["double"] for row in rows}) == 8


def test_arrays_and_complex_numbers_get_a_column_for_each_number():
    hoppings = [np.array([[0.5, x], [np.conj(x), 0]]) for x in (1j, 0.3 + 0.4j)]
    for t, row in zip(hoppings, pta.sweep(CHAIN, "free", {"t": hoppings}, T=0.5, workers=1), strict=True):
        energies, vectors = np.linalg.eigh(t)
        density = vectors / (np.exp(energies / 0.5) + 1) @ vectors.conj().T
        assert [row["n[0]"], row["n[1]"]] == pytest.approx(density.diagonal().real)
        assert row["re_bond"] + 1j * row["im_bond"] == pytest.approx(density[1, 0])


def test_one_entry_of_an_array_can_be_swept():
    rows = pta.sweep(CHAIN, "free", {"t[1, 1]": [2], "t[0,0]": [-1]}, {"t": np.zeros((2, 2))}, T=1, workers=1)
    assert [rows[0]["n[0]"], rows[0]["n[1]"]] == pytest.approx(1 / (np.exp([-1, 2]) + 1))


def test_a_part_changes_a_copy_and_the_narrower_name_holds():
    flat = pta.baths.Flat
    model = changed(values={"lead": [flat(0.1, 1), flat(0.1, 2)], "level": [0, 1]})
    found = with_parts(model, {"lead[1].weight": 0.3, "lead.weight": 0.2, "level[DOWN]": 5})
    assert found == {"lead": [flat(0.2, 1), flat(0.3, 2)], "level": [0, 5]}
    assert model.values == {"lead": [flat(0.1, 1), flat(0.1, 2)], "level": [0, 1]}
    with pytest.raises(InputError, match="from 0 to 1"):
        with_parts(model, {"level[2]": 5})


def test_the_target_of_fix_can_be_swept():
    d, e = fermions("d"), tensors("e", real=True)
    level = pta.Model(e * d.dag() * d, {"free": [d]})
    rows = pta.sweep(level, "free", {"fix.e": [0.2, 0.6]}, T=0.5, fix={"e": (d.dag() * d, 0.5)}, workers=1)
    assert [row["e"] for row in rows] == pytest.approx([0.5 * np.log(1 / n - 1) for n in (0.2, 0.6)], abs=1e-6)


def test_each_row_holds_its_own_warnings():
    with pytest.warns(pta.AccuracyWarning):
        expected = DOT.solve("small", {"W": 2}, 0.1, levels=4).warnings
    with pytest.warns(UserWarning, match="1 of 2 points gave warnings"):
        rows = pta.sweep(DOT, "small", {"W": [0, 2]}, **QUICK)
    assert [row["warnings"] for row in rows] == [None, " | ".join(expected)]


def changed(**parts):
    return pta.Model(**{name: getattr(DOT, name) for name in ("H", "bases", "observables", "baths", "values")} | parts)


@pytest.mark.parametrize(
    "other, name",
    [
        (changed(H=DOT.H + 1e-9 * DOT.observables["n"]), "H"),
        (changed(bases={"small": DOT.bases["large"]}), "basis"),
        (changed(bases={"small": (DOT.bases["small"], "full")}), "basis"),
        (changed(observables=DOT.observables | {"n": DOT.observables["n"] / 2}), "observable n"),
        (changed(values=DOT.values | {"lead": pta.baths.Semicircle(0.2, 2.0)}), "value lead"),
    ],
)
def test_a_file_is_reused_only_for_the_same_model(tmp_path, monkeypatch, other, name):
    out = tmp_path / "scan.csv"
    rows = pta.sweep(DOT, "small", {"W": [1]}, out=out, **QUICK)
    before = out.read_bytes()
    monkeypatch.delattr(pta.Model, "solve")
    same = changed(bases={"small": lambda: DOT.bases["small"]})
    assert pta.sweep(same, "small", {"W": [1]}, out=out, **QUICK) == rows
    with pytest.raises(InputError, match=f"other settings: {name}"):
        pta.sweep(other, "small", {"W": [1]}, out=out, **QUICK)
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    "over, options, message",
    [
        ({"levle": [1]}, {}, "Did you mean 'level"),
        ({"lead.wieght": [1]}, {}, "Did you mean 'weight'"),
        ({"lead.weight": [0.1, -1]}, {}, "weight must be"),
        ({"W[0]": [1]}, {}, "more labels than its value has axes"),
        ({"W": [1, "two"]}, {}, "W"),
        ({"W": [1]}, {"values": {"W": 2}}, "both swept and fixed"),
        ({"W": [1]}, {"level": 2}, "Give it as values="),
        ({"method": ["small"]}, {}, "Give None as the method"),
        ({"fix.level": [1]}, {}, "Cannot sweep 'fix.level'"),
    ],
)
def test_mistakes_are_found_before_the_first_point(tmp_path, over, options, message):
    with pytest.raises(InputError, match=message):
        pta.sweep(DOT, "small", over, out=tmp_path / "scan.csv", **QUICK, **options)
    assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_a_model_that_no_worker_can_import_runs_in_processes(tmp_path):
    # As in a notebook, the model and its class of bath live in a __main__ that has no file.
    call = 'pta.sweep(with_own_class, "small", {"W": [1, 2]}, T=0.1, levels=4, workers=2)'
    code = f"{FILE.read_text(encoding='utf-8')}\nimport json; print(json.dumps({call}))"
    rows = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    expected = pta.sweep(DOT, "small", {"W": [1, 2]}, **QUICK)
    assert [row["double"] for row in rows] == pytest.approx([row["double"] for row in expected], abs=1e-12)


def test_a_kept_file_is_still_recognised(tmp_path, monkeypatch):
    # It was written once. It fails if the hashes of H, the basis or the values ever change.
    out = shutil.copy(FILE.parent / "saved" / "sweep-1.csv", tmp_path)
    expected = DOT.solve("small", {"W": 2}, 0.1, levels=4).observables["double"]
    monkeypatch.delattr(pta.Model, "solve")
    assert pta.sweep(DOT, "small", {"W": [2]}, out=out, **QUICK)[0]["double"] == pytest.approx(expected, abs=1e-8)
