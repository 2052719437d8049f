"""Spins in the decoupled projection, against a separate program, closed forms and diagonalisation."""

import csv
import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipk

import pta
from models import magnets
from opalg import InputError, OpalgError, Sum, average, bosons, fermions, indices, sites, spins, tensors
from pta.errors import StateError
from pta.lattice.grid import StrictLadder
from pta.solving.refinement import refine

DATA = Path(__file__).parents[1] / "data"
ROWS = list(csv.DictReader((DATA / "magnets.csv").read_text().splitlines()))
WATSON = 1.516386
J, D, h = tensors("J D h", real=True)
r, R = sites("r", dimension=2), sites("R", dimension=3)
half, one = spins("S"), spins("S", s=1)


def theory(lattice, s=0.5, antiferro=False, basis="tyablikov"):
    return magnets.magnet(lattice, s, antiferro).theory(basis)


def solve(lattice, s, T, antiferro=False, basis="tyablikov", options=None, **values):
    values = {"J": 1, "Delta": 1, "h": 0} | ({"D": 0} if s > 0.5 else {}) | values
    return theory(lattice, s, antiferro, basis).solve(values, T, **options or {})


def callen(s, phi):
    a, b = phi ** (2 * s + 1), (1 + phi) ** (2 * s + 1)
    return ((s - phi) * b + (s + 1 + phi) * a) / (b - a)


@functools.cache
def cluster(s, steps=False):
    S, (i, j), K = spins("S", s=s), indices("i j"), tensors("K", real=True, symmetric=True)
    H = -Sum(K[i, j] * S[i].dot(S[j]), i, j) / 2 - Sum(h * S[i].z + steps * D * S[i].z ** 2, i)
    return S, i, j, H, pta.derive(H, [S[i].plus * S[i].z ** p for p in range(int(2 * s) if steps else 1)], "decoupled")


RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:6]))
def test_the_table(row):
    s, lattice = float(row["S"]), {"2": "square", "3": "cubic"}[row["dimension"]]
    more = {"D": float(row["D"]), "basis": "steps"} if float(row["D"]) else {}
    found = solve(lattice, s, float(row["T"]), row["order"] == "antiferro", h=float(row["h"]), **more)
    Sz = spins("S", s=s)[r if lattice == "square" else R].z
    assert found.average(Sz) == pytest.approx(float(row["Sz"]), abs=2e-5)
    assert found.average(Sz**2) == pytest.approx(float(row["Sz2"] or 0.25), abs=2e-5)
    assert found.ordered and found.grid_error < 1e-6


@pytest.mark.parametrize("s", [0.5, 1, 2.5])
@pytest.mark.parametrize("antiferro", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_cubic_critical_temperature(s, antiferro):
    values = {"J": 1, "Delta": 1, "h": 0} | ({"D": 0} if s > 0.5 else {})
    found = theory("cubic", s, antiferro).critical_temperature(values)
    assert found == pytest.approx(2 * s * (s + 1) / WATSON, rel=1e-5)


@pytest.mark.parametrize("Delta", [1.00001, 1.3])
def test_a_layer_orders_as_the_elliptic_integral_says(Delta):
    found = theory("square").critical_temperature({"J": 1, "Delta": Delta, "h": 0})
    assert found == pytest.approx(Delta * np.pi / 2 / ellipk(Delta**-2), rel=1e-5)


def test_a_coarse_grid_does_not_decide_that_weakly_coupled_layers_have_no_order():
    bonds = {(1, 0, 0): 1, (0, 1, 0): 1, (0, 0, 1): 0.001}
    H = -Sum(sum(x * half[R].dot(half[R + step]) for step, x in bonds.items()), R)
    gaps = 1 + 0.0005 * (1 - np.cos(np.pi * (np.arange(100_000) + 0.5) / 100_000))
    critical = 1 / (2 / np.pi / gaps * ellipk(gaps**-2)).mean()
    layers = pta.derive(H, [half[R].plus], "decoupled", order=Sum(half[R].z, R))
    assert layers.solve({}, 0.997 * critical, accuracy=0.01, check=False).ordered


@pytest.mark.parametrize(("probes", "tried"), [([1, 1, 1], 2), ([1, 2, 2, 2], 3)])
def test_refining_stops_once_two_grids_agree_that_there_is_no_state(probes, tried):
    sizes = []

    def fail(size):
        failure = StateError("no order")
        failure.probe = probes[len(sizes)]
        sizes.append(size)
        raise failure

    with pytest.raises(StateError):
        refine(StrictLadder(1, 1, 1e-6), fail)
    assert len(sizes) == tried


def test_the_grid_error_is_a_bound():
    rough, fine = (solve("cubic", 0.5, 0.9, options={"accuracy": x}) for x in (1e-3, 1e-8))
    assert 0 < abs(rough.average(half[R].z) - fine.average(half[R].z)) < rough.grid_error < 1e-3


@pytest.mark.parametrize("s", [1, 1.5, 2.5])
def test_cold_magnons_are_exact(s):
    k = np.array([[0, 0], [0.4, 1.1], [np.pi, np.pi]])
    energies, weights = solve("square", s, 1e-5, basis="steps", D=0.3, h=0.1).poles(spins("S", s=s)[r].plus, k=k)
    exact = (2 * s - 1) * 0.3 + 0.1 + 2 * s * (2 - np.cos(k).sum(axis=1))
    assert energies[range(3), weights.argmax(axis=1)] == pytest.approx(exact, abs=1e-9)
    assert weights.max(axis=1) == pytest.approx(2 * s, abs=1e-9)


def test_a_goldstone_mode_lies_at_zero():
    assert solve("cubic", 0.5, 0.5).poles(half[R].plus, k=[0, 0, 0])[0] == pytest.approx(0, abs=1e-14)
    neel = solve("cubic", 0.5, 0.5, antiferro=True, options={"kpoints": 12})
    for k in ([0, 0, 0], [np.pi] * 3):
        assert neel.poles(half[R].plus, k=k)[0].tolist() == [0, 0]
    # Its double pole still gives the right Green's function, and the other bands are spin waves.
    m, z, k = neel.average(half[R].z), 0.3 + 0.2j, np.array([[np.pi] * 3, [0.3, 1, 2]])
    gamma = np.cos(k).mean(axis=1)
    assert neel.green(half[R].plus, z, k=k) == pytest.approx(
        12 * m**2 * (1 - gamma) / (z**2 - 36 * m**2 * (1 - gamma**2))
    )


def test_both_branches_and_the_x_component():
    found, z, k = solve("square", 0.5, 0.5, h=0.2), 0.7 + 0.1j, [0.3, 1.0]
    m = found.average(half[r].z)
    energy = 0.2 + 2 * m * (2 - np.cos(k).sum())
    up, down = 2 * m / (z - energy), -2 * m / (z + energy)
    assert found.green(half[r].minus, z, k=k) == pytest.approx(down)
    assert found.susceptibility(half[r].x, z, k=k) == pytest.approx(-(up + down) / 4)
    assert found.green(half[r].x, z, half[r].y, k=k) == pytest.approx(1j * (up - down) / 4)
    assert np.ravel(found.poles(half[r].x, k=k)) == pytest.approx([-energy, energy, -m / 2, m / 2])
    omega = np.linspace(-30, 30, 1201)
    assert found.spectral(half[r].plus, omega, broadening=0.2).sum() * 0.05 == pytest.approx(2 * m, rel=0.01)


def test_correlations_follow_from_the_spectral_theorem():
    found, S = solve("square", 0.5, 0.6, h=0.1), half
    m, k = found.average(S[r].z), 2 * np.pi * (np.arange(200) + 0.5) / 200
    n = 1 / np.expm1((0.1 + 2 * m * (2 - np.cos(k) - np.cos(k)[:, None])) / 0.6)
    near, far = (2 * m * (n * np.cos(x * k)).mean() for x in (1, 7))
    assert found.average(S[r].minus * S[r + (1, 0)].plus) == pytest.approx(near, abs=1e-6)
    assert found.average(S[r].minus * S[r + (7, 0)].plus) == pytest.approx(far, abs=1e-6)
    assert found.average(magnets.square.H) == pytest.approx(-2 * (near + m**2) - 0.1 * m, abs=1e-6)
    assert found.average(S[r].x) == 0


def test_derivatives():
    found, Sz, options = solve("square", 1, 1.0, basis="steps", D=0.2), one[r].z, {"accuracy": 1e-9}
    up, down = (solve("square", 1, 1.0 + x, basis="steps", D=0.2, options=options).average(Sz) for x in (1e-4, -1e-4))
    assert found.derivative(Sz, "T") == pytest.approx((up - down) / 2e-4, rel=1e-5)
    with pytest.raises(InputError, match="no derivative"):
        solve("cubic", 0.5, 0.5, options={"kpoints": 8}).derivative(half[R].z, "h")


@pytest.mark.parametrize("s", [0.5, 2])
def test_a_cluster_follows_callens_formula(s):
    S, i, j, _, ring = cluster(s)
    found = ring.solve({"K": RING, "h": 0.4}, T=0.8)

    def n(m):
        return 1 / np.expm1((0.4 + m * (2 - 2 * np.cos(np.pi / 2 * np.arange(4)))) / 0.8)

    m = brentq(lambda m: callen(s, n(m).mean()) - m, 0.01, s)
    assert found.average(S[i].z) == pytest.approx(np.full(4, m))
    row = [s * (s + 1) - m - found.average(S[0].z ** 2), *(2 * m * np.fft.ifft(n(m)).real[1:])]
    assert found.average(S[i].minus * S[j].plus)[0] == pytest.approx(row)
    assert ring.solve({"K": RING, "h": -0.4}, T=0.8).average(S[0].z) == pytest.approx(-m)


def test_integer_labels_and_the_lowering_operator_give_the_same():
    S, i, _, _, ring = cluster(1)
    H = -sum(S[n].dot(S[(n + 1) % 4]) + h * S[n].z for n in range(4))
    found = pta.derive(H, [S[n].minus for n in range(4)], "decoupled").solve({"h": 0.4}, T=0.8)
    plain = ring.solve({"K": RING, "h": 0.4}, T=0.8)
    for x in (S[1].z, S[0].dot(S[1]), S[0].plus * S[2].minus * S[1].z):
        assert found.average(x) == pytest.approx(plain.average(x))
    assert found.green(S[0].minus, 1j, S[1].minus) == pytest.approx(plain.green(S[0].minus, 1j, S[1].minus))


@pytest.mark.parametrize(("s", "D", "T"), [(1, -0.7, 0.3), (1.5, 0.4, 1), (2, 3, 0.1), (2.5, -1, 1e-4)])
def test_the_steps_are_exact_for_one_spin(s, D, T):
    S = spins("S", s=s)
    H, basis = -D * S.z**2 - 0.02 * S.z, [S.plus]
    for _ in range(int(2 * s)):
        basis = pta.grow(H, basis)
    found, exact = pta.derive(H, basis, "decoupled").solve({}, T), pta.exact(H, {}, T)
    for x in (S.z, S.z**2, S.z**3):
        assert found.average(x) == pytest.approx(exact.average(x), abs=1e-9)
    assert found.green(S.x, 0.3j) == pytest.approx(exact.green(S.x, 0.3j), abs=1e-8)


def test_missing_steps_get_a_warning():
    with pytest.warns(pta.AccuracyWarning, match="lacks some of a spin's steps"):
        found = solve("square", 1, 1.0, D=0.2)
    m, square = found.average(one[r].z), found.average(one[r].z ** 2)
    assert found.poles(one[r].plus, k=[0, 0])[0] == pytest.approx(0.2 * (3 * square - 2) / m)


def test_the_iteration_passes_a_crossing_of_levels():
    """The levels m = -1 and 0 cross where 4 <Sᶻ> = D."""
    options = {"kpoints": 16, "check": False}
    found = [solve("square", 1, T, basis="steps", D=1, options=options).average(one[r].z) for T in (2.11, 2.114, 2.118)]
    assert found[1] == pytest.approx(0.25, abs=1e-3) and found[1] == pytest.approx((found[0] + found[2]) / 2, abs=3e-4)


def test_a_ferrimagnet():
    A, B, i = spins("A", s=1), spins("B"), sites("i")
    H = Sum(A[i].dot(B[i]) + A[i + 1].dot(B[i]) - h * A[i].z - h * B[i].z, i)
    found = pta.derive(H, [A[i].plus, B[i].plus], "decoupled", order=Sum(A[i].z, i)).solve({"h": 0.1}, T=0.2)
    k = 2 * np.pi * np.arange(400) / 400

    def image(a, b):
        root = np.sqrt((a - b) ** 2 + 4 * a * b * np.cos(k / 2) ** 2)
        up, down = (1 / np.expm1((0.1 - a - b + sign * root) / 0.2) for sign in (1, -1))
        shift = ((a - b) / root * (up - down)).mean() / 2
        return callen(1, (up + down).mean() / 2 + shift), callen(0.5, (up + down).mean() / 2 - shift)

    a, b = found.average(A[i].z), found.average(B[i].z)
    assert a > 0.3 and b < 0 and image(a, b) == pytest.approx((a, b), abs=1e-6)


def test_a_chiral_exchange_makes_the_magnons_run_one_way():
    S, i = half, sites("i")
    twist = S[i].x * S[i + 1].y - S[i].y * S[i + 1].x
    H = Sum(-S[i].dot(S[i + 1]) + 0.3 * twist - S[i].z, i)
    found, exact = pta.derive(H, [S[i].plus], "decoupled").solve({}, 0.2), pta.exact(H, {}, 0.2, sizes={"sites": 10})
    assert found.average(twist) == pytest.approx(exact.average(twist).mean(), rel=0.02)
    assert found.average(twist) < 0


def test_the_honeycomb_antiferromagnet():
    found = magnets.honeycomb_antiferro.solve("tyablikov", T=0.3)
    m, k = found.observables["Sz"], 2 * np.pi * np.arange(120) / 120
    energy = m * np.sqrt(3.3**2 - abs(1 + np.exp(1j * k) + np.exp(1j * k)[:, None]) ** 2)
    assert 2 * m * (3.3 * m / energy / np.tanh(energy / 0.6)).mean() == pytest.approx(1, abs=1e-6)
    assert found.average(half[r, 1].z) == pytest.approx(-m)


def test_fix_and_start():
    S, i, _, _, ring = cluster(0.5)
    for target in (0.02, 0.45, -0.3):
        found = ring.solve({"K": RING}, T=0.5, fix={"h": (S[i].z, target)})
        again = ring.solve(found.values, T=0.5, start=found)
        assert again.average(S[0].z) == pytest.approx(target, abs=1e-8) and again.steps == 1


def test_compare_and_uncertainty():
    S, i, _, H, ring = cluster(1, steps=True)
    values = {"K": RING, "h": 1.0, "D": 0.3}
    table = pta.compare(H, {"steps": ring, "full": ([S[i].plus], "full")}, values, 1.0, observables={"m": S[i].z})
    error = abs(table.errors["steps"]["m"]).max()
    assert 0 < error < 0.01 and "decoupled" in table.failures["full"] and "steps" in str(table)
    assert table.solutions["steps"].uncertainty(S[0].z) == pytest.approx(error)


def test_the_matrices():
    square = theory("square")
    assert square.M[0, 0] == h and square.I[0, 0] == 2 * average(half[r].z)
    assert "cos(k_x)" in str(square.P) and "S^{z}" in square.closure.latex()


def test_saving_and_bands(tmp_path):
    found = magnets.square_antiferro.solve("tyablikov", T=0.3)
    found.save(tmp_path / "x.h5")
    for other in (
        pta.load(tmp_path / "x.h5"),
        pta.load(DATA / "saved" / "magnet-1.h5"),
        pickle.loads(pickle.dumps(found)),
    ):
        assert other.average(half[r].z) == pytest.approx(found.observables["Sz"], abs=1e-6)
        assert other.green(half[r].plus, 1j, k=[1, 2]) == pytest.approx(
            found.green(half[r].plus, 1j, k=[1, 2]), abs=1e-5
        )
    assert pta.plot_bands(found).axes


def test_a_sweep_marks_the_paramagnet_as_failed(tmp_path):
    with pytest.warns(UserWarning):
        rows = pta.sweep(magnets.cubic, "tyablikov", {"T": [0.5, 0.8, 1.1]}, out=tmp_path / "m.csv", workers=1)
    assert [row["Sz"] for row in rows[:2]] == pytest.approx([0.42492, 0.29123], abs=2e-5)
    assert "paramagnet" in rows[2]["error"]


REFUSED = [
    ("paramagnet with no field", lambda: solve("cubic", 0.5, 1.0)),
    ("paramagnet with no field.*order=", lambda: cluster(0.5)[4].solve({"K": RING, "h": 0}, T=1)),
    ("no order at any T", lambda: solve("square", 0.5, 0.01)),
    ("no order at any T", lambda: solve("honeycomb", 1, 0.01, antiferro=True)),
    ("no order at any T", lambda: theory("square").critical_temperature({"J": 1, "Delta": 1, "h": 0})),
    ("would cant", lambda: solve("cubic", 0.5, 0.1, Delta=0.9999)),
    ("would cant", lambda: solve("cubic", 1, 0.1, basis="steps", D=-0.1)),
    ("would cant", lambda: solve("cubic", 0.5, 0.1, antiferro=True, Delta=1.1, h=2, options={"kpoints": 9})),
    ("canted", lambda: pta.derive(half.x, [half.plus], "decoupled")),
    ("canted", lambda: pta.derive(magnets.cubic.H, [half[R].plus], "decoupled", order=Sum(half[R].plus, R))),
    ("Curie", lambda: pta.derive(half.z, [half.plus])),
    ("Curie", lambda: pta.derive(half.z, [half.plus], "full")),
    ("for opalg.spins", lambda: pta.derive(0, [fermions("c")], "decoupled")),
    ("pta.exact takes any", lambda: pta.derive(half.z * (c := fermions("c")).dag() * c, [c])),
    ("pta.exact takes any", lambda: pta.derive(half.z + (b := bosons("b")).dag() * b, [b], "full")),
    ("lacks S", lambda: pta.derive(half[0].dot(half[1]), [half[0].plus], "decoupled")),
    ("one-site part", lambda: pta.derive(H := magnets.cubic.H, pta.grow(H, [half[R].plus]), "decoupled")),
    ("for fermions", lambda: pta.derive(half.z, [half.plus], "decoupled", balance=[half.plus])),
    (
        "two wells",
        lambda: pta.derive(-(one.z**2) - one.z / 9, [one.plus, one.plus * one.z], "decoupled").solve({}, 1e-4),
    ),
]


@pytest.mark.parametrize(("text", "work"), REFUSED)
def test_refusals(text, work):
    with pytest.raises(InputError, match=text):
        work()


@pytest.mark.parametrize("lattice", [False, True])
def test_what_a_result_cannot_answer(lattice):
    found = magnets.square.solve("tyablikov", T=0.3) if lattice else cluster(0.5)[4].solve({"K": RING, "h": 1}, T=1)
    S, solution, k = half[r if lattice else 0], getattr(found, "solution", found), {"k": [1, 2]} if lattice else {}
    questions = [found.free_energy, found.entropy, found.instabilities, solution.suggest]
    questions += [lambda: solution.truncation_error([S.plus]), lambda: found.self_energy(S.plus, 1j, **k)]
    questions += [lambda: found.susceptibility(S.z, 1j, **k), lambda: found.susceptibility(S.x, 1j, basis=[S.x], **k)]
    questions += [lambda: found.hybridization(S.plus, 1j), lambda: found.conductance("left", "right")]
    questions += [lambda: found.green(fermions("c"), 1j), lambda: found.average(one[r if lattice else 0].z)]
    for question in questions + [lambda: found.uncertainty(S.z)] * lattice:
        with pytest.raises(OpalgError):
            question()
