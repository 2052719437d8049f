import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from wannier_files import bloch, hr, random_matrices, square

import pta

ONE = "--wannier x_hr.dat --method roth -T 0.3 --kpoints 6"


@pytest.fixture(autouse=True)
def files(command):
    Path("x_hr.dat").write_text(hr(square()))
    Path("four_hr.dat").write_text(hr(random_matrices(4, reach=(1, 1, 0), real=True)))


def test_solve_save_and_start(command):
    out, _ = command(f"solve {ONE} -U 2 --filling 0.8 --save run.h5")
    assert "x_hr.dat in 2D with roth at U = 2, filling = 0.8" in out and "file's unit" in out and "n = 0.80000" in out
    found = json.loads(command(f"solve {ONE} -U 2 --filling 0.8 --start run.h5 --json")[0])
    assert found["mu"] == pytest.approx(pta.load("run.h5").values["mu"], abs=1e-6) and "file's unit" in found["unit"]
    again = json.loads(command(f"solve {ONE} -U 2 --mu {found['mu']} --json")[0])
    assert again["n"] == pytest.approx(0.8, abs=1e-6)


def test_spinors_in_a_chain(command):
    flags = "--wannier four_hr.dat --spinors --up-first --atoms 0-1 --layer 0,1,0 --cutoff 1e-5"
    out, err = command(f"solve {flags} --method hartree_fock -U 0 -J 0 --mu 0.1 -T 0.3 --kpoints 8 --json")
    chain = {R: x for R, x in random_matrices(4, reach=(1, 1, 0), real=True).items() if not R[0]}
    energies, vectors = np.linalg.eigh(bloch(chain, np.outer(np.arange(8) * np.pi / 4, [0, 1, 0])))
    n = np.einsum("kab,kb->a", abs(vectors) ** 2, expit((0.1 - energies) / 0.3)) / 8
    assert json.loads(out)["n_0"] == pytest.approx(n[0] + n[2], abs=1e-9) and "leave the layer" in err


def test_bands(command):
    out, _ = command(f"bands {ONE} -U 0 --mu 1 --path 0,0 1,0 --omega -2:2:81 --broadening 0.05 --out A.csv")
    k_x, _, omega, A = np.loadtxt("A.csv", delimiter=",", skiprows=1, usecols=range(4)).T
    assert np.allclose(A, -2 / np.pi * (1 / (omega + 0.05j - 0.2 + 0.8 * np.cos(k_x))).imag) and "file's unit" in out


def test_a_sweep_notices_a_changed_file(command):
    line = f"sweep {ONE} --over U=0,2 --over filling=0.6,0.8 --out scan.csv --workers 1"
    assert "4 points. Energies and T are in the file's unit" in command(line)[0]
    with open("scan.csv", encoding="utf-8") as file:
        assert [float(row["n"]) for row in csv.DictReader(file)] == pytest.approx([0.6, 0.8] * 2, abs=1e-6)
    Path("x_hr.dat").write_text(hr(square(0.400001)))
    assert "other settings" in command(line, 1)[1]


def test_dmft(command):
    line = "sweep --wannier x_hr.dat --dmft --method hubbard_one -U 1 -T 0.3 --over filling=0.7 --out d.csv --workers 1"
    command(line)
    with open("d.csv", encoding="utf-8") as file:
        assert [float(row["n"]) for row in csv.DictReader(file)] == pytest.approx([0.7], abs=1e-5)
    Path("x_hr.dat").write_text(hr(square(0.400001)))
    assert "other settings" in command(line, 1)[1]


@pytest.mark.parametrize(
    "line, cause",
    [
        (f"solve {ONE} -U 2", "either --filling"),
        (f"solve {ONE} --filling 1", "needs -U"),
        (f"solve {ONE} -U 2 --filling 1 -J 0.5", "-J acts between the orbitals"),
        (f"solve {ONE} -U 2 --filling 2", "between 0 and 2"),
        (f"solve {ONE} -U 2 --filling 1 --eps-d 1", "--eps-d does not apply"),
        (f"solve {ONE} -U 2 --filling 1 --model hund", "--model does not apply"),
        (f"solve {ONE} -U 2 --filling 1 --levels 8", "levels"),
        (f"solve {ONE} -U 2 --filling 1 --up-first", "Give --spinors too"),
        (f"solve {ONE} -U 2 --filling 1 --atoms x", "--atoms takes"),
        (f"solve {ONE} -U 2 --filling 1 --layer 1,0", "three whole numbers"),
        (f"solve {ONE} -U 2 --filling 1 --max-bytes 10", "raise --max-bytes"),
        (f"solve {ONE} -U 2 --filling 1 --save x_hr.dat", "would overwrite"),
        (f"sweep {ONE} -U 2 --filling 1 --over cutoff=1,2 --out a.csv", "Cannot sweep 'cutoff'"),
        ("solve --wannier four_hr.dat -U 2 --filling 1 -T 1", "Give --atoms"),
        ("solve --wannier four_hr.dat --atoms 2 --dmft -U 2 --filling 1 -T 1", "not diagonal"),
        ("bands --wannier x_hr.dat --dmft --method lacroix -U 2 --mu 1 -T 1 --out a.csv", "--dmft has no wave"),
        ("solve -U 2 -T 1 -J 0.5", "-J is for a material"),
    ],
)
def test_mistakes(command, line, cause):
    assert cause in command(line, 1)[1]
