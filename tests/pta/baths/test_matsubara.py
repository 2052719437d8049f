import numpy as np
import pytest

import pta
from models import aim
from models.cli import main
from opalg import DOWN, InputError
from pta.baths import Lorentzian, Matsubara, Semicircle

OMEGA = np.pi * 0.1 * np.arange(1, 400, 2)
TRUE = Semicircle(0.25, 1.0)
VALUES = TRUE.hybridization(1j * OMEGA)


@pytest.mark.parametrize("eps_d", [-1.0, -0.6])
def test_a_semicircle_gives_its_real_axis_averages(eps_d):
    fitted, true = (aim.Anderson(2, eps_d, x).solve("placroix", 0.1) for x in (Matsubara(OMEGA, VALUES), TRUE))
    assert [fitted.n_up, fitted.double] == pytest.approx([true.n_up, true.double], abs=1e-4)


def test_a_constant_is_found_and_named():
    with pytest.warns(pta.AccuracyWarning, match="constant, 0.3"):
        bath = Matsubara(OMEGA, VALUES + 0.3)
    assert bath.hybridization(1j * OMEGA) == pytest.approx(VALUES, abs=1e-5)


def test_noise_is_measured():
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [1, 1j]
    with pytest.warns(pta.AccuracyWarning, match="noise"):
        bath = Matsubara(OMEGA, VALUES + noise)
    assert bath.noise == pytest.approx(1e-3, rel=0.2)
    assert bath.hybridization(1j * OMEGA) == pytest.approx(VALUES, abs=3e-3)


def test_a_lower_temperature_warns_and_the_bath_is_saved(tmp_path):
    with pytest.warns(pta.AccuracyWarning, match="data are for T = 0.1"):
        result = aim.Anderson(2, -1, Matsubara(OMEGA, VALUES)).solve("hia", 0.05)
    result.save(tmp_path / "run.h5")
    assert pta.load(tmp_path / "run.h5").values["bath"] == result.model.bath


def test_bad_data_are_refused():
    with pytest.raises(InputError, match="No causal bath"):
        Matsubara(OMEGA, VALUES.conj())
    with pytest.raises(InputError, match="not their numbers"):
        Matsubara(np.arange(len(OMEGA)), VALUES)


def test_a_file_with_two_spins(tmp_path, capsys):
    true, path = Lorentzian(bias=-0.2), tmp_path / "delta.dat"
    up, down = (true.hybridization(1j * OMEGA, spin) for spin in (-DOWN, DOWN))
    np.savetxt(path, np.column_stack([OMEGA, up.real, up.imag, down.real, down.imag]))
    assert not main(["solve", "-U", "2", "-T", "0.1", "--hybridization", str(path), "--convention", "matsubara"])
    assert float(capsys.readouterr().out.split("n_up = ")[1].split()[0]) == pytest.approx(0.55398, abs=2e-4)
