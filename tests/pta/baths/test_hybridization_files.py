"""Every way of saving a table gives the same bath, and every doubt gives a message with the line."""

import codecs

import numpy as np
import pytest

from opalg import InputError, LimitError
from pta.baths.densities import Semicircle
from pta.baths.tabulated import Tabulated

pytestmark = pytest.mark.filterwarnings("error")

OMEGA, UP_VALUES, DOWN_VALUES = [-2.5, -0.1, 0.75, 2], [0, 0.31, 0.001, 0.5], [0.01, 0.33, 0.25, 0]
ONE, TWO = Tabulated(OMEGA, UP_VALUES), Tabulated(OMEGA, np.transpose([UP_VALUES, DOWN_VALUES]))
CLEAN = "-2.5 0 0.01\n-0.1 0.31 0.33\n0.75 0.001 0.25\n2 0.5 0\n"
ROWS = CLEAN.splitlines(keepends=True)
CSV = CLEAN.replace(" ", ",")
TITLED = "Hybridization für Fe, 25 °C\n" + CLEAN


def each_row(pattern):
    return "".join(pattern.format(*row.split(), i=i) + "\n" for i, row in enumerate(ROWS))


@pytest.fixture
def read(tmp_path):
    def read(content, convention="delta", **options):
        path = tmp_path / "bath.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Tabulated.from_file(path, convention=convention, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TITLED.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without mark": TITLED.encode("utf-16-le"),
    "utf-16 big-endian without mark": TITLED.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": TITLED.encode("cp1252"),
    "cp1251": ("Гибридизация\n" + CLEAN).encode("cp1251"),
    "shift-jis": ("# 混成関数\n" + CLEAN).encode("shift_jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "commas": CSV,
    "commas and spaces": CLEAN.replace(" ", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "tabs": CLEAN.replace(" ", "\t"),
    "aligned": each_row("  {:>8}{:>9}   {}  "),
    "aligned with tabs": CLEAN.replace(" 0 ", "\t\t0\t").replace(" ", "\t"),
    "empty columns around": each_row(",{},{},{},,"),
    "quoted": each_row('"{}","{}","{}"'),
    "decimal commas, semicolons": CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(" ", "\t").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(".", ","),
    "decimal commas, quoted": each_row('"{}","{}","{}"').replace(".", ","),
    "fortran": CLEAN.replace("0.001", "1.0D-03").replace("0.31", "+.31d0").replace("0.25", "2.5-001"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "comments": "# a\n! b\n% c\n" + ROWS[0] + "// 1 2 3\n" + "".join(ROWS[1:]).replace("\n", " # 7, 8\n") + "#end",
    "title and header": "Run 12 at U = 4.0, beta = 10\n\nomega (eV),Delta up,Delta down\n" + CSV,
    "title that starts with a number": "2024 run of the Bethe lattice\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(" ", ";"),
    "number of rows": "4\n" + CLEAN,
    "blank rows": "\n \n" + CSV.replace("\n", "\n,,\n\n"),
    "descending": "".join(ROWS[::-1]),
    "one sign after the other": "".join(ROWS[i] for i in (3, 2, 0, 1)),
    "outwards from zero": "".join(ROWS[i] for i in (1, 0, 2, 3)),
    "row given twice": "".join(ROWS[i] for i in (0, 1, 1, 2, 3)),
    "down first": "w,Delta_dn,Delta_up\n" + each_row("{0},{2},{1}"),
    "down first, in a comment": "# omega (eV)  Δ↓  Δ↑\n" + each_row("{0} {2} {1}"),
    "down first, with a remark": "# omega down up by Re\u0301my\n" + each_row("{0} {2} {1}"),
    "down first, in colour": "\x1b[32m# omega down up\x1b[0m\n" + each_row("{0} {2} {1}"),
    "omega last": "up;down;Energy [eV]\n" + each_row("{1};{2};{0}"),
    "row numbers": ",omega,up,down\n" + each_row("{i},{},{},{}"),
    "remarks": "omega,up,down,note\n" + CSV.replace("\n", ",checked\n", 2),
    "remarks on every row": "note,omega,up,down\n" + each_row("ok,{},{},{}"),
    "round-off below zero": CLEAN.replace(" 0 ", " -1e-12 "),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_forms(read, content):
    assert read(content) == TWO


def test_one_column_serves_both_spins(read):
    assert read(each_row("{} {}")) == ONE
    with pytest.warns(UserWarning, match="'Delta_up' is the only density, so both spins get it"):
        assert read("omega Delta_up\n" + each_row("{} {}")) == ONE


def semicircles(pattern, shift=0.0):
    omega = -2 * np.cos(np.linspace(0, np.pi, 101))
    up, down = (Semicircle(weight, 2).hybridization(omega) + shift for weight in (1, 0.5))
    text = "".join(pattern.format(w=w, up=a, down=b) + "\n" for w, a, b in zip(omega, up, down, strict=True))
    return text, omega, np.sqrt(4 - omega**2) / (2 * np.pi)


@pytest.mark.parametrize(
    ("header", "pattern", "down_weight"),
    [
        ("", "{w} {up.real} {up.imag}", 1),
        ("", "{w} {up.imag}", 1),
        ("", "{w} 0 {up.imag}", 1),
        ("", "{w} ({up.real:.16E},{up.imag:.16E})", 1),
        ("", "{w:23.16E}{up.real:23.16E}{up.imag:23.16E}", 1),
        ("", "{w} {up.real} {up.imag} {down.real} {down.imag}", 0.5),
        ("# w  Im Delta  Re Delta\n", "{w} {up.imag} {up.real}", 1),
        ("w ImUp ImDown\n", "{w} {up.imag} {down.imag}", 0.5),
        ("w,Re_dn,Re_up,Im_dn,Im_up\n", "{w},{down.real},{up.real},{down.imag},{up.imag}", 0.5),
    ],
)
def test_retarded(read, header, pattern, down_weight):
    text, omega, density = semicircles(pattern)
    bath = read(header + text, "retarded")
    assert bath.omega == pytest.approx(omega, abs=1e-15)
    assert bath.delta == pytest.approx(np.outer(density, [1, down_weight]), abs=1e-14)


def test_a_constant_in_the_real_part_is_reported(read):
    with pytest.warns(UserWarning, match=r"Re differs by about 0\.3 .* add it to eps_d"):
        read(semicircles("{w} {up.real} {up.imag}", shift=0.3)[0], "retarded")


def test_gamma_is_pi_times_delta(read):
    assert read(CLEAN, "gamma").delta == pytest.approx(TWO.delta / np.pi, rel=1e-15)


REFUSALS = [
    (CLEAN.replace(" 0.33", ""), "line 2: a cell is missing"),
    (CSV.replace("0.31", ""), "line 2: a cell is missing"),
    (CSV.replace("-2.5", ""), "line 1: a cell is missing"),
    ("-1\n0 0.5\n1 0.5\n", "line 1: a cell is missing"),
    ("-1\t0.5\t\n0\t\t0.5\n1\t0.5\t\n", "line 2: a cell is missing"),
    ("omega,up,down\n" + each_row("{},{},"), "line 1: the cells of the column 'down' are missing"),
    (CLEAN.replace("0.25", "0.25 7"), "line 3: there is a cell too many"),
    ("# c\r\n\r\n" + CLEAN.replace("0.31", "abc"), "line 4: 'abc' is not a number"),
    (CLEAN.replace("-2.5", "-2.5x"), "line 1: '-2.5x' is not a number"),
    (CLEAN.replace("-2.5", "abc"), "line 1: 'abc' is not a number"),
    ("-2.5 not yet computed\n" + "".join(ROWS[1:]), "line 1: 'not' is not a number"),
    ("about " + CLEAN, "line 1: 'about' is not a number"),
    (CLEAN.replace("0.31", "1_0"), "line 2: '1_0' is not a number"),
    (CLEAN.replace("0.31", "*****"), r"line 2: '\*+' is not a number"),
    (CLEAN.replace("0.33", "1.#INF"), "line 2: '1.#INF' is not a number"),
    (CLEAN.replace("0.33", "33 %"), "line 2: '%' is not a number"),
    (CSV.replace("-2.5", "#DIV/0!"), "line 1: '#DIV/0!' is not a number"),
    (CSV.replace("-0.1", "#N/A"), "line 2: '#N/A' is not a number"),
    (CSV.replace("-0.1", "#####"), "line 2: '#####' is not a number"),
    ("#REF!,#REF!,#REF!\n" + CSV, "line 1: '#REF!' is not a number"),
    (CLEAN + "end\n", "line 5: 'end' is not a number.* start the line with #"),
    (CLEAN.replace("0.31", "NaN"), "line 2: 'NaN' is NaN or infinite"),
    (CLEAN.replace("-2.5", "-inf"), "line 1: '-inf' is NaN or infinite"),
    (CLEAN.replace("0.31", "1e999"), "line 2: '1e999' is NaN or infinite"),
    (CLEAN + "2 0.4 0\n", "line 5: ω = 2 is repeated from line 4 with another value"),
    (CLEAN.replace("0.25", "-1e-5"), "line 3: -1e-05 in column 3 gives a negative density.*'retarded'"),
    ("4.0 10.0 1.0\n" + CLEAN, "line 3: ω = -0.1 is out of order after -2.5 on line 2, .* starts on line 1"),
    ("0,1,2\n" + CSV, "line 3: ω = -0.1 is out of order"),
    (CLEAN.replace("0.31", "0,31"), "line 2: '0,31' is ambiguous, since line 1 has a decimal point"),
    ("-1,250;3\n1,500;4\n", "line 1: '-1,250' is ambiguous: it could be -1.250 or -1250"),
    ("-1 250,5\t3\n1 500,5\t4\n2\t1\n3\t1\n", "line 1: '-1 250,5' is not a number.*thousands separators"),
    ("-1,0,5\n1,0,25\n", "line 1: '-1,0,5' is ambiguous: a comma could separate columns or be a decimal mark"),
    ("1 0.1 0.5\n2 0.2 0.4\n3 0.4 0.6\n4 0.8 0.1\n", "line 1: the first column is ambiguous"),
    ("w up up\n" + CLEAN, "line 1: the header is ambiguous: two columns name one spin"),
    ("w Re Im\n" + CLEAN, "line 1: 'Re' is a real part.*'retarded'"),
    ("x Delta error\n" + CLEAN, "line 1: 'error' looks like an error bar"),
    ("# iw_n a b\n" + CLEAN, "line 1: 'iw_n' is a Matsubara frequency"),
    (each_row("{} {} {} 1"), "line 1: there are 4 columns, but the convention 'delta' takes"),
    ("title\n0.5 1\n", "line 2: this is the only ω"),
    ("title\n0.5\n0.7\n", "line 2: '0.5' is not a row of numbers"),
    ("# nothing\n", "holds no data"),
    (b"PK\3\4\x14\0\0\0", "is not a text file"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=rf"bath\.dat,? {message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN, "line 1: 0.01 in column 3 gives a negative density.*never positive"),
        (each_row("{} -{} -{}"), "line 1: column 2 is ambiguous: .* could be Im rather than Re"),
        (each_row("{} 1 1 -{}"), "line 1: there are 4 columns, but the convention 'retarded' takes"),
        ("w Re\n" + each_row("{} -{}"), "line 1: the header is ambiguous. Name one column Im"),
    ],
)
def test_refusals_of_a_retarded_function(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "retarded")


def test_the_convention_is_never_guessed(read, tmp_path):
    with pytest.raises(InputError, match="never guessed.*'delta'.*'gamma'.*'retarded'"):
        Tabulated.from_file(tmp_path / "any.dat")
    with pytest.raises(InputError, match="'gama' is not a convention. Did you mean 'gamma'"):
        read(CLEAN, "gama")


def test_paths_that_cannot_be_read(tmp_path):
    for path in (tmp_path / "absent.dat", tmp_path):
        with pytest.raises(InputError, match="Cannot read .* Check the path"):
            Tabulated.from_file(path, convention="delta")
    with pytest.raises(InputError, match="Expected the path of a file, not int"):
        Tabulated.from_file(0, convention="delta")


def test_limit_on_size(read, tmp_path):
    assert read(CLEAN, max_bytes=len(CLEAN)) == TWO
    with pytest.raises(LimitError, match="larger than the limit of 20 bytes.*max_bytes"):
        read(CLEAN, max_bytes=20)
    with pytest.raises(InputError, match="max_bytes must be a positive number"):
        read(CLEAN, max_bytes=0)
    with open(tmp_path / "huge.dat", "wb") as file:
        file.truncate(10**8)
    with pytest.raises(LimitError, match="limit of 20,000,000 bytes"):
        Tabulated.from_file(tmp_path / "huge.dat", convention="delta")
