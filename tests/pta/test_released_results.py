"""Results that release 0.2.0 saved open whole: each answer is the one that the release printed for that file."""

import json
import shutil
from pathlib import Path

import pytest
from released_results import CASES, parts, plain, questions

import pta
from models import lattices

DATA = Path(__file__).parents[1] / "data" / "saved" / "0.2.0"
pytestmark = pytest.mark.filterwarnings("ignore:The curve holds")
# These are documented to less: λ to 0.01, the sum over k of a spectrum to 1e-3, and a derivative to 1e-5. For the
# balanced cluster the release printed -0.2563375, where differences of whole solves give -0.2563406.
TOLERANCES = {"stability": 0.01, "spectral": 1e-3, "derivative": 1e-5}


def differences(found, printed, tolerance):
    """A later release may add keys to a dict, but keeps those that were there."""
    if isinstance(printed, dict):
        return [x for name in printed for x in differences(found[name], printed[name], tolerance)]
    if isinstance(printed, list):
        return [x for pair in zip(found, printed, strict=True) for x in differences(*pair, tolerance)]
    expected = pytest.approx(printed, rel=tolerance, abs=tolerance) if isinstance(printed, float) else printed
    return [] if found == expected else [(found, printed)]


@pytest.mark.parametrize("name", CASES)
def test_a_saved_result_opens_whole(name):
    printed = json.loads((DATA / f"{name}.json").read_text())
    loaded = pta.load(DATA / f"{name}.h5")
    asked = {
        f"{part}: {question}": ask
        for part, result in parts(loaded).items()
        for question, ask in questions(result, CASES[name][1]).items()
    }
    wrong = {}
    for question, answer in printed.items():
        what = question.split(": ")[1]
        tolerance = 1e-6 if what == "spectral" and "lattice" not in name else TOLERANCES.get(what, 1e-6)
        tolerance = 1e-6 if what == "derivative" and "balanced" not in name else tolerance
        if found := differences(plain(asked[question]()), answer, tolerance):
            wrong[question] = found[:3]
    assert not wrong


@pytest.mark.parametrize("name", ["dmft-filling", "neel-lattice"])
def test_a_saved_result_is_a_start_and_is_saved_again(name, tmp_path):
    loaded = pta.load(DATA / f"{name}.h5")
    values = {name: x for name, x in loaded.values.items() if name in loaded.model.names}
    again = loaded.model.solve(loaded.method, values, loaded.T, start=loaded, **loaded.options)
    assert again.observables == pytest.approx(loaded.observables, abs=1e-5)
    loaded.save(tmp_path / "again.h5")
    assert pta.load(tmp_path / "again.h5").summary() == pytest.approx(loaded.summary(), abs=1e-9)


def test_a_balanced_solution_is_restored_with_its_flips_held():
    loaded = pta.load(DATA / "balanced-cluster.h5")
    held = loaded.theory.restore(loaded.values, loaded.T, loaded.given, floor=loaded.floor, hold=True)
    assert held.residual < 1e-8 and held.largest_loss == loaded.largest_loss


def test_a_sweep_over_methods_resumes_although_the_model_has_gained_bases(tmp_path):
    out = shutil.copy(DATA / "methods.csv", tmp_path)
    over = {"method": ["hartree_fock_neel", "roth", "hartree_fock_ferro"], "U": [2, 4]}
    with pytest.warns(UserWarning, match="different versions"):
        rows = pta.sweep(lattices.chain, None, over, T=0.5, out=out, workers=1)
    assert [row["version"] for row in rows] == ["0.2.0"] * 4 + [pta.__version__] * 2
