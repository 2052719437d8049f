"""Saved results: what comes back, and what is refused."""

import errno
import os
import pickle
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import sympy

import pta
from models import aim
from opalg import DOWN, UP, InputError, LimitError, Sum, fermions, indices, tensors
from pta.io import archive
from pta.model_result import CLASSES

DATA = Path(__file__).parents[1] / "data"
mine = runpy.run_path(str(DATA / "dot_model.py"))
DOT, CHAIN, f, n = (mine[name] for name in ("model", "chain", "f", "n"))
Z = np.array([0.3 + 0.2j, -1j])
pytestmark = pytest.mark.filterwarnings("ignore:The probability")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def saved(path):
    return shutil.copy(DATA / "saved" / "result-1.h5", path)


def reloaded(result, path, monkeypatch):
    """Saved and loaded, with every way of iterating, unpickling or parsing a formula taken away."""
    result.save(path)
    with monkeypatch.context() as patch:
        for owner, name in [(pta.Theory, "solve"), (pickle, "load"), (pickle, "loads")]:
            patch.delattr(owner, name)
        patch.delattr("sympy.parsing.sympy_parser.eval_expr")
        return pta.load(path)


def hubbard():
    c, (i, j), s = fermions("c"), indices("i j", over="sites"), indices("s", over="spin")
    t, U = tensors("t", hermitian=True), sympy.Symbol("U", positive=True)
    number = {x: c[i, x].dag() * c[i, x] for x in (UP, DOWN)}
    H = Sum(t[i, j] * c[i, s].dag() * c[j, s], i, j, s) + sympy.sqrt(U) * Sum(number[UP] * number[DOWN], i)
    basis = [A for x in number for A in (c[i, x], number[-x] * c[i, x])]
    hopping = np.array([[-0.7, 0.3j, 0.1], [-0.3j, -0.4, 0.2], [0.1, 0.2, -1]])
    return H, basis, {"t": hopping, U: 4}, c[i, UP], c[i, s].dag() * c[j, s]


@pytest.mark.parametrize("case", ["partial", "full", "P", "order", "fix"])
def test_a_solution_comes_back(path, monkeypatch, case):
    H, basis, values, A, x = hubbard()
    options = {}
    if case == "fix":
        H, values = H - tensors("mu", real=True) * (N := Sum(A.dag() * A, *A.free_indices)), values | {"mu": 0}
        options = {"fix": {"mu": (N, 1.2)}}
    column = basis[1].substitute({A.free_indices[0]: x.free_indices[1]})
    further = {"P": {"P": {(basis[1], column): 0}}, "order": {"order": Sum(A.dag() * A, *A.free_indices)}}
    theory = pta.derive(H, basis, "full" if case in ("full", "P") else "partial", **further.get(case, {}))
    solution = theory.solve(values, 0.5, **options)
    loaded = reloaded(solution, path, monkeypatch)
    assert loaded.theory.source == theory.source
    assert loaded.average(x) == pytest.approx(solution.average(x), abs=1e-12)
    assert loaded.green(A, Z) == pytest.approx(solution.green(A, Z), abs=1e-12)
    for name in ("T", "steps", "residual", "converged", "floor", "warnings"):
        assert getattr(loaded, name) == getattr(solution, name), name
    assert loaded.stability == pytest.approx(solution.stability, abs=0.02)


@pytest.mark.parametrize(
    "method, values, options",
    [
        ("large", {"lead": pta.baths.Semicircle(0.2, 2)}, {"accuracy": 1e-4, "spectrum_levels": 20}),
        ("small", {"lead": pta.baths.Tabulated([-2, 0, 2], [0, 0.1, 0])}, {"levels": 6, "spectrum_levels": 20}),
        ("small", {}, {"levels": 4, "spectrum_levels": 20, "fix": {"level": (n[UP], 0.4)}}),
        (mine["small"], {"lead": pta.baths.Discrete([-1, 1], [0.3, 0.2])}, {"projection": "full"}),
        ("small", {"energy": [-1, 1], "hop": np.array([0.3, 0.2])}, {}),
    ],
)
def test_a_models_result_comes_back(path, monkeypatch, method, values, options):
    result = DOT.solve(method, values, 0.2, **options)
    loaded = reloaded(result, path, monkeypatch)
    assert loaded.summary() == pytest.approx(result.summary(), abs=1e-9)
    assert loaded.average(n[UP]) == pytest.approx(result.average(n[UP]), abs=1e-12)
    assert loaded.green(f[UP], Z) == pytest.approx(result.green(f[UP], Z), abs=1e-9)
    spectra = [x.spectral(f[UP], [-0.5, 0.1], broadening=0.05) for x in (loaded, result)]
    assert spectra[0] == pytest.approx(spectra[1], abs=1e-8)
    again = loaded.model.solve(loaded.method, T=0.2, start=loaded, **options)
    assert again.observables == pytest.approx(result.observables, abs=options.get("accuracy", 1e-7))
    assert reloaded(loaded, path, monkeypatch).summary() == loaded.summary()


def test_the_anderson_model_keeps_its_warnings(path, monkeypatch):
    model = aim.Anderson(2, -2.8, mu=0.2)
    with pytest.warns(pta.AccuracyWarning):
        result = model.solve("paaa", 0.1, levels=12)
    loaded = reloaded(result, path, monkeypatch)
    assert (loaded.observables["n_up"], loaded.warnings) == (result.n_up, result.warnings)


def test_an_unconverged_solution_stays_marked(path, monkeypatch):
    H, basis, values, *_ = hubbard()
    with pytest.raises(pta.ConvergenceError) as caught:
        pta.derive(H, basis).solve(values, 0.5, max_steps=2)
    assert not reloaded(caught.value.solution, path, monkeypatch).converged


def test_names_are_only_names(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    name = "x/%\"]+open('made','w')#"
    d, x = fermions("d"), sympy.Symbol(name, real=True)
    model = pta.Model(x * d.dag() * d, {"a/b": [d]}, {"../n": d.dag() * d})
    loaded = reloaded(model.solve("a/b", {name: np.array(1.0)}, 1), path, monkeypatch)
    assert loaded.observables == {"../n": pytest.approx(1 / (np.e + 1))}
    assert os.listdir() == ["run.h5"]


def test_the_files_of_version_1_open():
    # These two were written once, and are never written again.
    result = pta.load(DATA / "saved" / "result-1.h5")
    fresh = DOT.solve("large", T=0.2, levels=3, spectrum_levels=20)
    assert result.observables == pytest.approx(fresh.observables, abs=1e-8)
    assert result.average(n[UP]) == pytest.approx(fresh.average(n[UP]), abs=1e-8)
    assert result.green(f[UP], Z) == pytest.approx(fresh.green(f[UP], Z), abs=1e-6)
    assert result.warnings == []
    solution = pta.load(DATA / "saved" / "solution-1.h5")
    green = np.linalg.inv(Z[0] * np.eye(2) - np.array(CHAIN.values["t"]))
    assert solution.green(f[0], Z[0], f[1]) == pytest.approx(green[0, 1])


def problem_of(path):
    with pytest.raises(pta.SavedFileError, match=path.name) as caught:
        pta.load(path)
    return caught.value.problem


def test_a_torn_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in [0, 4, *np.linspace(8, len(whole) - 1, 20, dtype=int)]:
        saved.write_bytes(whole[:length])
        assert problem_of(saved) == "damaged"


def test_a_changed_byte_never_changes_a_number(saved):
    def numbers():
        return repr(archive.read_archive(saved, CLASSES, 1e8))

    whole, expected, refused = saved.read_bytes(), numbers(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert numbers() == expected
        except pta.SavedFileError:
            refused += 1
    assert refused > 30


def test_other_files_are_refused(path):
    assert problem_of(path) == "unreadable"
    path.write_bytes(pickle.dumps({"T": 1}))
    assert problem_of(path) == "foreign"
    with h5py.File(path, "w") as file:
        file["T"] = 1
    assert problem_of(path) == "foreign"
    with h5py.File(path, "a") as file:
        file.attrs["format"] = "opalg-saved 2"
    assert problem_of(path) == "newer"


def edit(path, change, classes=CLASSES):
    change(tree := archive.read_archive(path, CLASSES, 1e8))
    archive.write_archive(path, tree, classes)


@pytest.mark.parametrize("place", ["", "solution", "solution theory", "result", "result model", "result options"])
def test_a_key_of_a_later_release_is_never_ignored(saved, place):
    def add(tree):
        for key in place.split():
            tree = tree[key]
        tree["novelty"] = 1

    edit(saved, add)
    assert problem_of(saved) == "newer"


def test_a_bath_of_a_later_release(saved):
    edit(saved, lambda tree: None, {"Novelty": pta.baths.Flat})
    assert problem_of(saved) == "newer"


def test_averages_that_do_not_solve_the_equations_are_marked(saved):
    edit(saved, lambda tree: tree["solution"]["values"].update(W=np.array(2.1)))
    with pytest.warns(pta.AccuracyWarning, match="no longer solve"):
        assert "no longer solve" in pta.load(saved).warnings[-1]


def test_the_limit_on_memory(saved):
    with pytest.raises(LimitError):
        pta.load(saved, max_memory=100)


def test_a_save_that_fails_leaves_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    result = mine["with_own_class"].solve("small", T=0.5, levels=2)
    with pytest.raises(InputError, match="'lead' is a Mine, which cannot be saved"):
        result.save(saved)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        result.solution.save(saved)
    assert (os.listdir(saved.parent), saved.read_bytes()) == (["run.h5"], before)


@pytest.mark.parametrize(
    ("method", "options"),
    [("paaa", {"accuracy": 1e-3}), ("paaa", {"levels": 6}), ("placroix2", {"levels": 3, "spectrum_levels": 4})],
)
def test_a_loaded_result_answers_without_iterating(method, options, tmp_path, monkeypatch):
    result, d, omega = aim.model.solve(method, T=0.3, **options), aim.d[UP], np.linspace(-2, 2, 7)
    result.save(tmp_path / "first.h5")
    monkeypatch.setattr(pta.Theory, "solve", None)
    pta.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = pta.load(tmp_path / "second.h5")
    assert loaded.average(d.dag() * d) == result.observables["n_up"]
    assert loaded.green(d, 0.3 + 0.1j) == pytest.approx(result.green(d, 0.3 + 0.1j), abs=1e-9)
    assert loaded.spectral(d, omega) == pytest.approx(result.spectral(d, omega), abs=1e-9)
