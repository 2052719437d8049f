"""Tables as DMFT and DFT codes write them."""

import numpy as np
import pytest

from models.cli import main
from opalg import InputError
from pta.baths import Tabulated

pytestmark = pytest.mark.filterwarnings("error")
W = np.linspace(-2, 2, 41)
A, B = 0.1 * (4 - W**2), 0.2 * (2 - abs(W))
INTEGRAL = np.cumsum(A) * 0.1
GAMMA = Tabulated(W, A).hybridization(W + 1e-30j)
WN = (2 * np.arange(30) + 1) * np.pi / 10
MATSUBARA = 0.3 / (1j * WN - 0.4)
BOTH = np.concatenate([-WN[::-1], WN])


@pytest.fixture
def write(tmp_path):
    def write(header, *columns, **options):
        np.savetxt(tmp_path / "bath.dat", np.column_stack(columns), header=header, **options)
        return tmp_path / "bath.dat"

    return write


@pytest.mark.parametrize(
    "header, columns, convention, options, up, down",
    [
        ("E (eV) dos(E) Int dos(E) EFermi = 0.000 eV", (W, A, INTEGRAL), "delta", {}, A, A),
        ("E (eV) dos(E) Int dos(E) EFermi = 6.3 eV", (W + 6.3, A, INTEGRAL), "delta", {"zero": 6.3}, A, A),
        ("", (W, A, INTEGRAL), "delta", {}, A, A),
        ("energy DOS IDOS", (W, A, 2 * INTEGRAL), "delta", {}, A, A),
        ("E dosup(E) dosdw(E) Int dos(E)", (W, A, B, INTEGRAL), "delta", {}, A, B),
        ("omega Delta down Delta up", (W, B, A), "delta", {}, A, B),
        ("omega spin down spin up", (W, B, A), "delta", {}, A, B),
        ("omega down Delta up Delta", (W, B, A), "delta", {}, A, B),
        ("1:omega 2:Deltadn 3:Deltaup", (W, B, A), "delta", {}, A, B),
        ("E-EF total down up", (W, A + B, B, A), "delta", {}, A, B),
        ("w Im Delta down Im Delta up", (W, -np.pi * B, -np.pi * A), "retarded", {}, A, B),
        ("omega down up\neV 1/eV 1/eV", (W, B, A), "delta", {}, A, B),
        ("w Delta error", (W, A, B), "delta", {}, A, A),
        ("w Delta_u Delta_d", (W, A, B), "delta", {}, A, B),
        ("w Delta+ Delta-", (W, A, B), "delta", {}, A, B),
        ("w maj min", (W, A, B), "delta", {}, A, B),
        ("E alpha beta", (W, A, B), "delta", {}, A, B),
        ("omega spin1 spin2", (W, A, B), "delta", {}, A, B),
        ("Energy dependent hybridization", (W, A, B), "delta", {}, A, B),
        ("", (np.tile(W, 2), np.r_[B, A]), "delta", {"block": [2, 1]}, A, B),
        ("my bath file", (W, A, B), "delta", {}, A, B),
        ("omega eg t2g", (W, B, A), "delta", {"columns": ["omega", "t2g"]}, A, A),
        ("", (W, B, B, A), "delta", {"columns": [1, 4, 2]}, A, B),
        ("", (W, GAMMA.imag, GAMMA.real), "retarded", {"columns": [1, 3, 2]}, A, A),
        ("", (W, GAMMA), "retarded", {}, A, A),
        ("omega Delta", (W + 0.01j, GAMMA), "retarded", {}, A, A),
        ("omega down up", (W, GAMMA / 2, GAMMA), "retarded", {}, A, A / 2),
        ("", (W * 1000 + 50, GAMMA * 1000), "retarded", {"zero": 50, "scale": 1e-3}, A, A),
    ],
)
def test_read(write, header, columns, convention, options, up, down):
    bath = Tabulated.from_file(write(header, *columns), convention, **options)
    np.testing.assert_allclose(np.column_stack([bath.omega, bath.delta]), np.column_stack([W, up, down]), atol=1e-12)


@pytest.mark.parametrize(
    "header, columns, convention, cause",
    [
        ("", (WN, MATSUBARA.real, MATSUBARA.imag), "retarded", "matsubara"),
        ("omega Re Im", (WN.round(4), MATSUBARA.real, MATSUBARA.imag), "retarded", "T = 0.1.*matsubara"),
        ("", (WN, 0 * WN, -0.3 / WN), "retarded", "matsubara"),
        ("", (BOTH, 0 * BOTH, -0.3 / BOTH), "retarded", "matsubara"),
        ("", (1j * WN, MATSUBARA), "retarded", "matsubara"),
        ("n w_n Re Im", (np.arange(30), WN, MATSUBARA.real, MATSUBARA.imag), "retarded", "matsubara"),
        ("tau Delta(tau)", (W + 2, -A), "retarded", "imaginary time"),
        ("x G(τ) for beta 4", (W + 2, A), "delta", "imaginary time"),
        ("omega eg t2g", (W, A, B), "delta", r"do not name the two spins.*columns=\[1, 2, 3\]"),
        ("omega orbital a orbital b", (W, A, B), "delta", "which spin"),
        ("E total up", (W, A + B, A), "delta", "do not name the two spins"),
        ("", (W, A, B, B), "delta", r"columns=\[1, 2\]"),
        ("", (W, GAMMA.imag, GAMMA.real), "retarded", r"columns=\[1, 3, 2\]"),
        ("", (W, GAMMA.imag, GAMMA.real), "delta", r"'retarded' and columns=\[1, 3, 2\]"),
        ("", (W, A + 1j * B), "delta", "is a real part"),
    ],
)
def test_refused(write, header, columns, convention, cause):
    with pytest.raises(InputError, match=cause):
        Tabulated.from_file(write(header, *columns), convention)


@pytest.mark.parametrize("header, doubt", [("", "only ω ≥ 0"), ("E dos(E) EFermi = 6.3 eV", "Give zero=6.3")])
def test_a_doubtful_zero_warns_until_it_is_given(write, header, doubt):
    with pytest.warns(UserWarning, match=doubt):
        bath = Tabulated.from_file(write(header, W + 6.3, A), "delta")
    assert bath == Tabulated.from_file(write(header, W + 6.3, A), "delta", zero=0)


@pytest.mark.parametrize(
    "header, columns, convention",
    [
        ("omega Delta1 Delta2", (A, B), "delta"),
        ("w Re1 Im1 Re2 Im2", (0 * W, -np.pi * A, 0 * W, -np.pi * B), "retarded"),
    ],
)
def test_numbered_columns_are_up_and_down_with_a_warning(write, header, columns, convention):
    with pytest.warns(UserWarning, match="They are taken as up and down"):
        bath = Tabulated.from_file(write(header, W, *columns), convention)
    assert bath.delta == pytest.approx(np.column_stack([A, B]))


@pytest.mark.parametrize("shape", [lambda w: 0.1 + 0 * w, lambda w: 1 / (1 + w**2), lambda w: 1 / w, lambda w: w])
def test_a_real_grid_with_the_spacing_of_matsubara_frequencies_is_read(write, shape):
    omega = 0.05 + 0.1 * np.arange(40)
    with pytest.warns(UserWarning, match="only ω ≥ 0"):
        bath = Tabulated.from_file(write("continued from Matsubara data", omega, shape(omega)), "delta")
    assert bath == Tabulated(omega, shape(omega))


def test_the_command_says_what_it_read(write, capsys):
    path = write("omega eg t2g", 2 * W + 1, A, 2 * B)
    command = ["solve", "--method", "hia", "-U", "1", "-T", "1", "--hybridization", str(path), "--convention", "delta"]
    assert main(command) != 0
    assert "--columns 1,2,3 if they" in capsys.readouterr().err
    assert main([*command, "--columns", "1,t2g", "--zero", "1", "--scale", "0.5"]) == 0
    said = "column 1 (omega): ω, column 2 (eg): skipped, column 3 (t2g): the density of both spins. Σ V² = 0.8\n"
    assert said in capsys.readouterr().err
