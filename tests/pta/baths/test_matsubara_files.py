"""Matsubara tables as DMFT codes write them."""

import tracemalloc

import numpy as np
import pytest

from models.cli import main
from opalg import InputError
from pta.baths import Matsubara, Semicircle

pytestmark = pytest.mark.filterwarnings("error")
N = np.arange(24)
WN = (2 * N + 1) * np.pi * 0.1
A, B = 0.3 / (1j * WN - 0.4), 0.2 / (1j * WN + 0.1)
BAR = np.full(len(N), 1e-4)
BLOCKS = [np.repeat([1, 2], len(N)), np.tile(WN, 2), np.r_[A, B].real, np.r_[A, B].imag, *[np.tile(BAR, 2)] * 2]


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "delta.dat", np.column_stack(columns), header=header)
        return tmp_path / "delta.dat"

    return write


@pytest.fixture
def unfitted(monkeypatch):
    """Keep what the reader hands over, and spare the fit."""
    monkeypatch.setattr(Matsubara, "__init__", lambda bath, x, y: bath._store(frequencies=x, values=y, T=x[0] / np.pi))


@pytest.mark.parametrize(
    "header, columns, options, values",
    [
        ("wn Re Im err_Re err_Im", (WN, A.real, A.imag, BAR, BAR), {}, A),
        ("wn Re error Im error", (WN, A.real, BAR, A.imag, BAR), {}, A),
        ("wn Re↓ Im↓ Re↑ Im↑", (WN, B.real, B.imag, A.real, A.imag), {}, (A, B)),
        ("wn Re_down Im_down Re Im", (WN, B.real, B.imag, A.real, A.imag), {}, (A, B)),
        ("wn Im Re", (WN, A.imag, A.real), {}, A),
        ("wn Re_up Re_dn Im_up Im_dn", (WN, A.real, B.real, A.imag, B.imag), {}, (A, B)),
        ("Hybridization vs frequency", (WN, A.real, A.imag), {}, A),
        ("Imaginary frequency hybridization", (WN, A.real, A.imag), {}, A),
        ("Delta on the Matsubara axis", (WN, A.real, A.imag, B.real, B.imag), {}, (A, B)),
        ("wn Im Re err_Im err_Re 混成", (WN, A.imag, A.real, BAR, BAR), {}, A),
        ("n wn Re Im", (N, WN, A.real, A.imag), {}, A),
        ("", (1j * WN, A, B), {}, (A, B)),
        ("wn Re_eg Im_eg Re_t2g Im_t2g", (WN, A.real, A.imag, B.real, B.imag), {"columns": [1, 4, 5]}, B),
        ("", BLOCKS, {"columns": [2, 3, 4], "block": 2}, B),
        ("", BLOCKS, {"columns": [2, 3, 4], "block": [1, 2]}, (A, B)),
        ("", (N, A.real, A.imag, B.real, B.imag), {"T": 0.1}, (A, B)),
    ],
)
def test_read(write, unfitted, header, columns, options, values):
    bath = Matsubara.from_file(write(header, *columns), **options)
    assert bath.frequencies == pytest.approx(WN)
    assert bath.values == pytest.approx(np.transpose(values))


@pytest.mark.parametrize("header", ["", "wn Re Im dRe dIm"])
def test_error_bars_are_known_by_their_sign(write, unfitted, header):
    with pytest.warns(UserWarning, match="skipped as error bars"):
        assert Matsubara.from_file(write(header, WN, A.real, A.imag, BAR, BAR)).values == pytest.approx(A)


@pytest.mark.parametrize(
    "header, columns, options, cause",
    [
        ("wn Re_eg Im_eg Re_t2g Im_t2g", (WN, A.real, A.imag, B.real, B.imag), {}, "do not name the two spins"),
        ("", BLOCKS, {"columns": [2, 3, 4]}, "has 2 blocks"),
        ("", BLOCKS, {"columns": [2, 3, 4], "block": 3}, "no block 3"),
        ("", (N, A.real, A.imag), {}, "they count n. Give the table's temperature"),
        ("", (WN, A.real, A.imag), {"T": 0.2}, "gives its frequencies, for T = 0.1"),
        ("tau Re Im", (WN, A.real, A.imag), {}, "imaginary time"),
    ],
)
def test_refused(write, header, columns, options, cause):
    with pytest.raises(InputError, match=cause):
        Matsubara.from_file(write(header, *columns), **options)


@pytest.mark.parametrize(
    "columns, some, hint, rest",
    [
        (BLOCKS, "--columns 2,3,4", "--block 1,2", "--block 1,2"),
        ((N, A.real, A.imag, B.real, B.imag), "", "--table-T 0.1", "--table-T 0.1"),
    ],
    ids=["iQIST", "ALPS"],
)
def test_the_command_reads_other_layouts(write, capsys, columns, some, hint, rest):
    def solve(path, flags=""):
        line = f"solve --method hia -U 2 -T 0.1 --levels 6 --convention matsubara {flags} --hybridization"
        return main([*line.split(), str(path)]), *capsys.readouterr()

    plain = solve(write("", WN, A.real, A.imag, B.real, B.imag))
    status, _, said = solve(write("", *columns), some)
    assert (plain[0], status) == (0, 1) and hint in said
    assert solve(write("", *columns), f"{some} {rest}")[1].split("\n\n")[1] == plain[1].split("\n\n")[1]


def test_a_long_table_needs_little_memory():
    omega = np.pi * 0.1 * np.arange(1, 200_000, 2)
    values = Semicircle(0.25, 1.0).hybridization(1j * omega)
    tracemalloc.start()
    try:
        bath = Matsubara(omega, values)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e8
    assert bath.hybridization(1j * omega[:50]) == pytest.approx(values[:50], abs=1e-5)
