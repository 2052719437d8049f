"""Lattices on the command line."""

import json
import tracemalloc

import numpy as np
import pytest
from oracle import read

import pta
from models import lattices
from models.cli import main
from opalg import LimitError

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


@pytest.mark.slow
def test_many_frequencies_need_little_more_memory_than_the_spectrum():
    result = lattices.chain.solve("hubbard_one", {"U": 0, "mu": 0}, T=1)
    omega = np.linspace(-3, 3, 100_000)
    pta.plot_bands(result, omega=omega[:9], points=2)  # the imports are not to count
    tracemalloc.start()
    try:
        figure = pta.plot_bands(result, omega=omega, broadening=0.1, points=40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * 8 * 40 * len(omega)
    gaps = omega.reshape(2000, 50, 1) + 2 * np.cos(np.linspace(0, np.pi, 40))
    expected = (2 * 0.1 / np.pi / (gaps**2 + 0.01)).mean(axis=1)
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array().reshape(2000, 40), expected, atol=1e-9)
    with pytest.raises(LimitError, match="max_memory"):
        pta.plot_bands(result, points=10**9)


def test_the_command_keeps_the_spectrum_within_max_memory(command):
    assert "raise --max-memory" in command(f"bands {FREE} --omega -3:3:100000 --max-memory 1e8 --out a.png", 1)[1]
