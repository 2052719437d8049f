"""Lattices on the command line."""

import json

import numpy as np
from oracle import read

from models.cli import main

FREE = "--model lattices:chain --method hubbard_one --set U=0 --set mu=0 -T 1"


def test_bands_writes_the_spectrum_along_a_path(tmp_path):
    path = tmp_path / "bands.csv"
    assert (
        main([*f"bands {FREE} --path (-0.5) 1 --omega 0,1 --broadening 0.1 --operator c_i_up --out".split(), str(path)])
        == 0
    )
    k, omega, A = np.array([[row[name] for name in ("k_x", "omega", "A")] for row in read(path)]).T
    assert (k[0], k[-1]) == (-np.pi / 2, np.pi)
    np.testing.assert_allclose(A, 0.1 / np.pi / ((omega + 2 * np.cos(k)) ** 2 + 0.01), atol=1e-9)


def test_the_other_commands_take_a_lattice(tmp_path, capsys):
    assert main(f"solve {FREE} --kpoints 12 --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["kpoints"] == 12
    assert main([*f"bands {FREE} --out".split(), str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert main([*f"spectrum {FREE} --out".split(), str(tmp_path / "a.csv")]) == 0
    centre = min(read(tmp_path / "a.csv"), key=lambda row: abs(row["omega"]))
    assert abs(centre["A_c_i_up"] - 1 / (2 * np.pi)) < 2e-3 and abs(centre["im_G_c_i_up"] + 0.5) < 6e-3
    assert main(["derive", "--model", "lattices:square", "--method", "hubbard_one"]) == 0
    assert "cos(k_x)" in capsys.readouterr().out


def test_bands_refuses_a_model_without_a_lattice_and_a_wrong_path(tmp_path, capsys):
    for line, message in (("-U 2 -T 1", "needs a model on a lattice"), (f"{FREE} --path 0,0 1,1", "of 1 numbers each")):
        assert main([*f"bands {line} --out".split(), str(tmp_path / "a.png")]) == 1
        assert message in capsys.readouterr().err
