import itertools
import subprocess
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from wannier_files import bloch, hr, random_matrices, square, tb, wsvec

import pta
from opalg import DOWN, UP, InputError, LimitError, Spin, Sum, bosons, fermions, from_wannier90, indices, sites

c, i = fermions("c"), sites("i", dimension=3)
K = np.random.default_rng(1).uniform(-4, 4, (7, 3))
TWO = random_matrices(2, reach=(1, 1, 0))
TEXT = hr(TWO)


def degeneracy(R):
    return 1 + abs(R[0]) + 2 * abs(R[1])


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, site=i, name="x_hr.dat", **options):
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return from_wannier90(name, c, site, **options)

    return run


def matrix(H, k, labels):
    """H(k) between the orbitals with these labels, from the terms of H."""
    found = np.zeros((len(k), len(labels), len(labels)), complex)
    for term, x in H.term_map.items():
        row, column = ((mode.labels[1].value, mode.labels[2].value) for mode in term.word.modes)
        here, there = (np.array(mode.labels[0].offset or [0] * k.shape[1]) for mode in term.word.modes)
        if row in labels and column in labels:
            found[:, labels.index(row), labels.index(column)] += complex(x) * np.exp(1j * k @ (there - here))
    return found


def of_spin(H, s, size=2, k=K):
    return matrix(H, k, [(m, s) for m in range(size)])


@pytest.mark.parametrize("form, name", [(hr, "x_hr.dat"), (tb, "x_tb.dat")])
def test_green_functions_have_the_phases_of_a_plain_fourier_sum(read, form, name):
    H = read(form(TWO, degeneracy), name=name)
    solution = pta.derive(H, [c[i, m, s] for m in (0, 1) for s in Spin], "full").solve({}, T=1, kpoints=2)
    G = np.linalg.inv((0.2 + 0.3j) * np.eye(2) - bloch(TWO, K, degeneracy))
    for m, n, s in itertools.product((0, 1), (0, 1), Spin):
        assert abs(solution.green(c[i, m, s], 0.2 + 0.3j, other=c[i, n, s], k=K) - G[:, m, n]).max() < 1e-10


def test_numbers_stay_exact_and_a_row_is_the_creator(read):
    H = read("0 0 0\n2\n2\n3 3\n1 0 0 1 1 0 0\n1 0 0 2 1 0.1 0\n1 0 0 1 2 0 0\n1 0 0 2 2 0 0\n"
             "-1 0 0 1 1 0 0\n-1 0 0 2 1 0 0\n-1 0 0 1 2 0.1 0\n-1 0 0 2 2 0 0")  # fmt: skip
    hop = Sum(sum(c[i, 1, s].dag() * c[i + (1, 0, 0), 0, s] for s in Spin), i)
    assert Fraction(1, 30) * (hop + hop.dag()) == H


def test_spinors_and_a_file_for_each_spin(read):
    four, other = random_matrices(4, reach=(1, 0, 0)), random_matrices(2, seed=5)
    orders = {True: [(0, UP), (0, DOWN), (1, UP), (1, DOWN)], "up_first": [(0, UP), (1, UP), (0, DOWN), (1, DOWN)]}
    for spinors, labels in orders.items():
        assert abs(matrix(read(hr(four), spinors=spinors), K, labels) - bloch(four, K)).max() < 1e-12
    read(TEXT, name="up_hr.dat"), read(hr(other), name="down_hr.dat")
    H = from_wannier90(("up_hr.dat", Path("down_hr.dat")), c, i)
    assert abs(of_spin(H, UP) - bloch(TWO, K)).max() + abs(of_spin(H, DOWN) - bloch(other, K)).max() < 1e-12
    with pytest.raises(InputError, match="up_hr.dat has 2 functions, but x_hr.dat has 4"):
        from_wannier90(["up_hr.dat", "x_hr.dat"], c, i)
    with pytest.raises(InputError, match="spinors come in pairs"):
        read(hr(square()), spinors=True)


def shifts(R, m, n):
    """Function 2 lies so that its image across the supercell is as near, or nearer."""
    return [(0, 0, 0)] if R[0] != n - m or m == n else [(-2 * R[0], 0, 0), *[(0, 0, 0)] * (R[1] == 0)]


def test_shifts_beside_the_file(read):
    Path("x_wsvec.dat").write_text(text := wsvec(TWO, shifts))
    expected = np.zeros((len(K), 2, 2), complex)
    for (R, H), m, n in itertools.product(TWO.items(), (0, 1), (0, 1)):
        phases = [np.exp(1j * K @ np.add(R, T)) for T in shifts(R, m + 1, n + 1)]
        expected[:, m, n] += H[m, n] * np.mean(phases, axis=0) / degeneracy(R)
    assert abs(expected - bloch(TWO, K, degeneracy)).max() > 0.01
    for form, name in ((hr, "x_hr.dat"), (tb, "x_tb.dat")):
        assert abs(of_spin(read(form(TWO, degeneracy), name=name), UP) - expected).max() < 1e-12
    lines = text.splitlines(True)
    for wrong, cause in {
        "".join(lines[:-3]): r"no shifts for R, m, n = \(\(1, 1, 0\), 2, 2\)",
        "".join(lines[:-1]): "x_wsvec.dat, line .*ends here",
        text + "".join(lines[1:4]): "is given twice",
        wsvec(random_matrices(3), shifts): "line 2: .* is not in the Hamiltonian's file",
        wsvec(TWO, lambda R, m, n: [(2 * (m < n), 0, 0)]): "not Hermitian.*x_wsvec.dat",
    }.items():
        Path("x_wsvec.dat").write_text(wrong)
        with pytest.raises(InputError, match=cause):
            read(TEXT)
    Path("x_wsvec.dat").write_text(text.replace("\n", " write_ndegen_applied=.true.\n", 1))
    assert read(TEXT) == read(TEXT, name="alone_hr.dat")


@pytest.mark.parametrize("form, digit", [(hr, 1e-6), (tb, 1e-8)])
def test_hermitian_within_the_digits_only(read, form, digit):
    def changed(by):
        return form(square(0.412345) | {(1, 0, 0): np.array([[-0.412345 + by]])})

    H = read(changed(digit))
    assert H.dag() == H
    assert float(H.coefficient(c[i, 0, UP].dag() * c[i + (1, 0, 0), 0, UP]).evaluate({})) == pytest.approx(
        -0.412345 + digit / 2, abs=1e-14
    )
    with pytest.raises(InputError, match=r"lines \d+ and \d+: H is not Hermitian"):
        read(changed(2 * digit))


def test_typed_numbers_are_not_rounded_ones(read):
    with pytest.raises(InputError, match="differs by 0.1 "):
        read("typed\n1\n2\n1 1\n-1 0 0 1 1 0.5 0\n1 0 0 1 1 0.4 0\n")


def bound(record):
    (warning,) = record
    assert warning.filename == __file__
    return float(str(warning.message).split()[-1].rstrip("."))


def test_cutoff_and_its_bound(read):
    with pytest.warns(UserWarning, match="hoppings below the cutoff") as record:
        H = read(hr(matrices := random_matrices(3)), cutoff=0.1)
    kept = {R: np.where((abs(x) >= 0.1) | (np.eye(3) * (not any(R)) > 0), x, 0) for R, x in matrices.items()}
    assert H.dag() == H and abs(of_spin(H, UP, 3) - bloch(kept, K)).max() < 1e-12
    assert 0 < abs(np.linalg.eigvalsh(bloch(kept, K)) - np.linalg.eigvalsh(bloch(matrices, K))).max() <= bound(record)
    with pytest.warns(UserWarning) as record:  # at k = 0 the band moves by the whole bound, and the level stays
        assert read(hr(square(0.012345, 0.01)), cutoff=0.02) == read(hr({(0, 0, 0): np.array([[0.01]])}))
    assert bound(record) == 0.0494


def test_layers_and_chains(read):
    matrices = random_matrices(2)
    for count, layer in [(2, None), (1, None), (2, [(1, 0, 1), (0, 1, -1)]), (1, [(0, -1, 1)])]:
        vectors, k = np.array(layer or np.eye(3, dtype=int)[:count]), K[:, :count]
        with pytest.warns(UserWarning, match="leave the layer") as record:
            H = read(hr(matrices), sites("r", count), layer=layer)
        inside = {x: R for x in itertools.product((-1, 0, 1), repeat=count) if (R := tuple(x @ vectors)) in matrices}
        assert abs(of_spin(H, DOWN, k=k) - bloch({x: matrices[R] for x, R in inside.items()}, k)).max() < 1e-12
        assert bound(record) >= sum(abs(x) for R, x in matrices.items() if R not in inside.values()).sum(axis=1).max()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read(TEXT, sites("r", 2))


def test_noise_in_imaginary_parts_needs_no_sympy(read):
    noisy = {R: x + 1e-6j * sum(R) for R, x in square().items()}
    with pytest.warns(UserWarning, match="imaginary parts, of at most 1e-06. No band moves by more than 4e-06"):
        assert read(hr(square()), name="y_hr.dat") == read(hr(noisy))
    code = "import opalg as o, sys; o.from_wannier90('x_hr.dat', o.fermions('c'), o.sites('i', 3)); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "sympy" not in modules and "numpy" not in modules
    assert read(hr({R: x + 3e-6j * sum(R) for R, x in square().items()})) != read(hr(square()))


def with_rows(change):
    lines = TEXT.splitlines()
    return "\n".join([*lines[:4], *(change(line.split()) for line in lines[4:])])


SPELLINGS = {
    "windows": TEXT.replace("\n", "\r\n"),
    "mac": TEXT.replace("\n", "\r"),
    "bom": "\ufeff" + TEXT,
    "utf-16": TEXT.encode("utf-16"),
    "comment in a code page": TEXT.replace("test", "tést {0} $x").encode("cp1252"),
    "comment with a separator": TEXT.replace("test", "3\u20284\x855\f6"),
    "no comment": TEXT[TEXT.index("\n") :],
    "blank lines": TEXT.replace("\n", "\n\n"),
    "D": with_rows(lambda x: " ".join([*x[:5], *(f"{float(y):.8E}".replace("E", "D") for y in x[5:])])),
    "signs": with_rows(lambda x: " ".join(x).replace(" -", "-")),
    "signs and exponents": with_rows(lambda x: " ".join([*x[:5], *(f"{y}d+00" for y in x[5:])]).replace(" -", "-")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings(read, name):
    assert read(SPELLINGS[name]) == read(TEXT)


def test_full_columns(read):
    far = {(-10, -10, 0): np.array([[-1234.5 - 100.25j]]), (0, 0, 0): np.array([[12345.678901]])}
    far[10, 10, 0] = far[-10, -10, 0].conj()
    assert "    112345.678901" in (text := hr(far))
    for spelt in (text, text.replace("  -10", "-10").replace(" -100.", "-100.")):
        assert abs(of_spin(read(spelt), UP, 1) - bloch(far, K)).max() < 1e-9
    assert read(tb(square()).replace("0.0000000E+00", "0.1234567-100")) == read(hr(square()))


def with_line(number, *new):
    lines = TEXT.splitlines()
    return "\n".join([*lines[: number - 1], *new, *lines[number:]]) + "\n"


LINES = TEXT.splitlines()
MISTAKES = {
    "line 39: the file ends here": with_line(40),
    "line 40: expected an entry .* cut short": TEXT[:-14],
    "lines 8 and 40: H is not Hermitian": TEXT[:-5],
    r"line 8: another R begins, but R = \(-1, -1, 0\) lacks the entry m, n = \(2, 1\)": with_line(6),
    "line 6: .* on line 5 already": with_line(6, LINES[4]),
    "line 9: this entry .* on line 5 already": "\n".join(LINES[:8] + LINES[4:8] + LINES[12:]),
    "line 41: the header's 9 matrices of size 2 end": TEXT + LINES[-1],
    "line 4: the header has 8 lattice vectors, but there are 9": with_line(3, "8"),
    "line 5: each of the 10 degeneracies": with_line(3, "10"),
    "line 5: each of the 999999999 degeneracies": with_line(3, "999999999"),
    "line 9: .* header's 999999999 functions": with_line(2, "999999999"),
    "line 6: m, n = .2, 1., but the header has only 1": with_line(2, "1"),
    "line 2: the number of Wannier functions must be": with_line(2, "0"),
    "line 4: each of the 9 degeneracies must be a whole number of at least 1": with_line(4, "0 " * 9),
    "line 5: m, n = .3, 1., but": with_line(5, "-1 -1 0 3 1 0.0 0.0"),
    "line 5: 'NaN' is no finite energy": with_line(5, "-1 -1 0 1 1 NaN 0.0"),
    "line 5: '1e999' is no finite energy": with_line(5, "-1 -1 0 1 1 1e999 0.0"),
    "line 5: .* asterisks": with_line(5, LINES[4][:25] + "*" * 24),
    r"line 5: R = \(-1, 0, 0\) has no -R": hr({R: x for R, x in square().items() if R != (1, 0, 0)}),
    "ends within the matrices of the position": tb(TWO)[:-200],
    "is empty": "",
    "is not a text file": b"\x1f\x8b\x08\0\0",
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_damaged_files(read, cause):
    with pytest.raises(InputError, match=cause):
        read(MISTAKES[cause])


def test_bad_arguments(read):
    with pytest.raises(LimitError, match="raise max_bytes"):
        read(TEXT, max_bytes=100)
    plane = sites("r", 2)
    for arguments, options, cause in [
        ((".", c, i), {}, "Cannot read"),
        ((3, c, i), {}, "Expected the path"),
        (("x_hr.dat", c[0], i), {}, "without labels"),
        (("x_hr.dat", bosons("b"), i), {}, "must be fermions"),
        (("x_hr.dat", c, indices("k")), {}, "index of a lattice"),
        (("x_hr.dat", c, i), {"cutoff": float("nan")}, "cutoff must"),
        (("x_hr.dat", c, i), {"spinors": "yes"}, "spinors is"),
        (("x_hr.dat", c, i), {"layer": [(1, 0, 0)]}, "has the dimension 3"),
        (("x_hr.dat", c, plane), {"layer": [(1, 1, 0), (1, -1, 0)]}, "skip no cell"),
    ]:
        with pytest.raises(InputError, match=cause):
            from_wannier90(*arguments, **options)


@pytest.mark.parametrize("real", [True, False])
def test_many_hoppings_on_a_grid(read, real):
    """From 200 offsets on, the Fourier sums take one direction at a time."""
    matrices = random_matrices(1, reach=(3, 3, 2), real=real)
    H = read(hr(matrices))
    solution = pta.derive(H, [c[i, 0, s] for s in Spin], "full").solve({}, T=1, kpoints=6)
    energies = bloch(matrices, np.indices((6, 6, 6)).reshape(3, -1).T * np.pi / 3).real
    assert solution.average(H) == pytest.approx(2 * np.mean(energies / (np.exp(energies) + 1)), abs=1e-10)
