"""The static susceptibility, the search for instabilities and spirals, against the RPA and against clusters."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

import pta
from models import hubbard, lattices
from models.lattices import c, i, r
from opalg import DOWN, UP, InputError, Sum, fermions, indices, sites, spin, tensors

pytestmark = pytest.mark.filterwarnings("error::pta.AccuracyWarning")
PI, FLIP = np.pi, c[r, UP].dag() * c[r, DOWN]
FILLING = lattices.square.observables["n"]


def lindhard(here, there, T):
    gap = there - here
    tangent = 1 / (4 * T * np.cosh(here / (2 * T)) ** 2)
    return np.mean(np.divide(expit(-here / T) - expit(-there / T), gap, out=tangent, where=abs(gap) > 1e-7))


def band(size, q=(0, 0)):
    k = 2 * PI * np.arange(size) / size
    return -2 * (np.cos(k + q[0])[:, None] + np.cos(k + q[1]))


def metal(U, T, level=0.0, size=96, **options):
    """The square lattice with its Fermi level at `level` in the free band."""
    mu = level + U * expit((level - band(size)) / T).mean()
    return lattices.square.solve("hartree_fock", {"U": U, "mu": mu}, T=T, **options)


@pytest.mark.parametrize("kpoints", [None, 32, 15])
def test_the_static_susceptibility_is_the_rpa_on_any_grid(kpoints):
    vectors, size = np.array([[PI, PI], [PI, 0], [0.3, 2.2], [1e-7, 0]]), kpoints or 96
    free = np.array([lindhard(band(size), band(size, q), 0.5) for q in vectors])
    result = metal(1, 0.5, kpoints=kpoints)
    found = result.susceptibility(FLIP, 0, k=vectors)
    np.testing.assert_allclose(found, free / (1 - free), rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.susceptibility(FILLING, 0, k=vectors), 2 * free / (1 + free), rtol=0, atol=1e-6)
    assert kpoints == 15 or found[0] == pytest.approx(0.465863, abs=1e-6)


def test_an_unstable_paramagnet_warns_at_any_frequency():
    with pytest.warns(pta.AccuracyWarning, match="unstable"):
        assert metal(3.2, 0.5, kpoints=16).susceptibility(FLIP, 0, k=[PI, PI]) == pytest.approx(-18.7, abs=0.05)
    with pytest.warns(pta.AccuracyWarning, match="unstable"):
        metal(2.5, 0.3).susceptibility(FLIP, 0.6j * PI, k=[PI, PI])


def test_long_waves_have_a_limit_and_a_whole_turn_is_none():
    n = lattices.chain.observables["n"]
    result = lattices.chain.solve("hartree_fock", {"U": 1, "mu": 0.5}, T=0.3)
    assert result.susceptibility(n, 0, k=0.01) == pytest.approx(0.28613, abs=5e-6)
    assert result.susceptibility(n, 0, k=1e-9) == pytest.approx(result.derivative(n, "mu"), abs=1e-5)
    roth = lattices.chain.solve("roth", {"U": 1, "mu": 0.5}, T=0.3, kpoints=40)
    assert roth.susceptibility(n, 0, k=1e-6) == pytest.approx(roth.susceptibility(n, 0, k=3e-3), abs=1e-3)
    for state in (result, roth):
        np.testing.assert_allclose(state.susceptibility(n, [0, 1e-6j], k=[0, 2 * PI, -4 * PI]), 0, atol=1e-8)


def test_any_interaction_answers_as_a_finite_field_does():
    """A sawtooth chain with complex hopping, a bond interaction and a three-body term, against a modulated ring."""
    a, (V, h), size = fermions("a"), tensors("V h", real=True), 6

    def terms(A, B, next_A, next_B):
        hop = np.sqrt(2) * (A.dag() * B + B.dag() * next_A) + A.dag() * next_A + 0.2j * B.dag() * next_B
        n = [x.dag() * x for x in (A, B, next_A)]
        bond = 0.3 * n[1] * A.dag() * next_A
        return hop + hop.dag() + V * n[0] * (n[1] + n[2]) + bond + bond.dag() + 0.5 * n[0] * n[1] * n[2] + n[0] + n[1]

    H = Sum(terms(a[i, 0], a[i, 1], a[i + 1, 0], a[i + 1, 1]), i)
    lattice = pta.derive(H, [a[i, 0], a[i, 1]], "full").solve({"V": 0.4}, 0.4, kpoints=size)
    ring = sum(terms(a[x, 0], a[x, 1], a[(x + 1) % size, 0], a[(x + 1) % size, 1]) for x in range(size))
    wave = sum(np.cos(2 * PI * x / 3) * a[x, 0].dag() * a[x, 0] * a[x, 1].dag() * a[x, 1] for x in range(size))
    modes = [a[x, m] for x in range(size) for m in (0, 1)]
    slope = pta.derive(ring - h * wave, modes, "full").solve({"V": 0.4, "h": 0}, 0.4).derivative(wave, "h")
    double = a[i, 0].dag() * a[i, 0] * a[i, 1].dag() * a[i, 1]
    assert lattice.susceptibility(double, 0, k=2 * PI / 3) == pytest.approx(2 * slope / size, rel=1e-5)


def test_a_basis_of_all_pairs_is_the_default_and_a_smaller_one_warns():
    x, y = sites("x y")
    result, n = lattices.chain.solve("hartree_fock", {"U": 1, "mu": 0.5}, T=0.5, kpoints=16), c[x, UP].dag() * c[x, UP]
    pairs = [c[x, s].dag() * c[y, s] for s in (UP, DOWN)]
    assert result.susceptibility(n, 0, basis=pairs, k=PI) == pytest.approx(result.susceptibility(n, 0, k=PI))
    longer = [*pairs, n]
    assert result.susceptibility(n, 1j, basis=longer, k=1.0) == pytest.approx(result.susceptibility(n, 1j, k=1.0))
    with pytest.warns(pta.AccuracyWarning, match="leaves out the pairs"):
        result.susceptibility(n, 0, basis=pairs[:1], k=PI)


def test_a_sum_that_converges_slowly_reports_its_true_error():
    from pta.lattice.grid import sum_over_k

    with pytest.warns(pta.AccuracyWarning, match="good to only") as caught:
        (found,) = sum_over_k([lambda size: np.array(1 / size)], 2, 8, 2**10, 1e-6)
    assert float(str(caught[0].message).split("about ")[1].split(",")[0]) == pytest.approx(found, rel=0.4)


def stoner(level, T):
    """The interaction at which the spins order, and the wave vector (π, x) at which they do."""
    free = lambda x: -lindhard(band(96) - level, band(96, (PI, x)) - level, T)  # noqa: E731
    peak = minimize_scalar(free, bounds=(2, PI + 1e-6), method="bounded")
    return -1 / peak.fun, peak.x


@pytest.mark.parametrize(("level", "T"), [(0, 0.3), (-0.6, 0.12)])
def test_magnetic_order_is_found_above_the_stoner_point_and_can_be_solved_for(level, T):
    U, x = stoner(level, T)
    assert (x < 2.8) == bool(level)
    assert metal(0.97 * U, T, level).instabilities() == []
    state = metal(1.03 * U, T, level)
    modes = state.instabilities()
    assert len(modes) == 2 and modes[0].strength == pytest.approx(1.03, abs=1e-4)
    np.testing.assert_allclose(sorted(np.abs(modes[0].wave_vector)), [x, PI], atol=2e-3)
    assert {mode.operator for mode in modes} == {Sum(FLIP, r), Sum(2 * spin(c, r).z, r)}
    for mode in modes[: 1 if level else 2]:
        order = {"order": mode.operator, "wave_vector": mode.wave_vector}
        theory = pta.derive(state.model.H, state.model.basis("hartree_fock"), "full", **order)
        ordered = theory.solve(state.values, T, kpoints=48, start=state, check=False)
        assert ordered.ordered and ordered.free_energy() < metal(1.03 * U, T, level, kpoints=48).free_energy()


def test_pairing_is_found_above_the_thouless_point():
    level, T = -1.01, 0.2
    U = -1 / np.mean(np.tanh((band(96) - level) / (2 * T)) / (2 * (band(96) - level)))
    assert metal(0.97 * U, T, level).instabilities() == []
    state = metal(1.03 * U, T, level)
    (mode,) = state.instabilities()
    assert mode.wave_vector == (0, 0) and mode.strength == pytest.approx(1.03, abs=1e-4)
    theory = pta.derive(state.model.H, state.model.basis("bcs"), "full", order=mode.operator, wave_vector=(0, 0))
    ordered = theory.solve(state.values, T, kpoints=32, check=False)
    assert ordered.ordered and ordered.instabilities() == []


def test_an_attraction_between_neighbours_pairs_in_a_d_wave():
    steps = [(1, 0), (0, 1)]
    exchange = sum(spin(c, r).dot(spin(c, r + step)) for step in steps)
    H = lattices.square.H + 2 * Sum(exchange, r)
    values = {"t": 1, "U": 0, "mu": -1.2}
    modes = pta.derive(H, [c[r, UP], c[r, DOWN]], "full").solve(values, 0.04, kpoints=48).instabilities()
    x, y = (c[r, UP] * c[r + step, DOWN] - c[r, DOWN] * c[r + step, UP] for step in steps)
    assert [mode.operator in (Sum(x - y, r), Sum(y - x, r)) for mode in modes if mode.wave_vector == (0, 0)] == [True]


def test_a_wave_that_needs_a_cell_gets_a_wave_vector_that_fits_one():
    state = lattices.spinless.solve("hartree_fock", {"V": 2, "mu": 1.2}, T=0.08)
    mode = state.instabilities()[0]
    assert mode.wave_vector[0] == pytest.approx(2 * PI * state.observables["n"], abs=0.1)
    theory = pta.derive(state.model.H, [c[i]], "full", order=mode.operator, wave_vector=mode.wave_vector)
    assert theory.solve(state.values, 0.08, kpoints=60, check=False).ordered


def test_on_a_cluster_the_strength_is_the_stability_and_the_operator_orders():
    basis, values = [hubbard.c[hubbard.i, s] for s in (UP, DOWN)], {"t": hubbard.ring(6), "U": 4, "mu": 2}
    state = pta.derive(hubbard.H, basis, "full").solve(values, 0.3, check=False)
    mode = state.instabilities()[0]
    assert mode.wave_vector is None and mode.strength == pytest.approx(state.stability, abs=0.01)
    found = pta.derive(hubbard.H, basis, "full", order=mode.operator).solve(values, 0.3)
    moments = found.average(hubbard.n[UP] - hubbard.n[DOWN])
    np.testing.assert_allclose(moments, moments[0] * np.array([1, -1] * 3), atol=1e-8)
    assert abs(moments[0]) > 0.5 and found.instabilities() == []


def test_an_ordered_state_names_its_own_instabilities():
    """The triangular lattice's collinear state would tilt, and the 120° state has only Goldstone modes."""
    options = {"values": {"U": 8, "mu": 4.5}, "T": 0.2, "kpoints": 12}
    assert lattices.triangular.solve("hartree_fock_spiral", **options).instabilities() == []
    modes = lattices.triangular.solve("hartree_fock_neel", **options).instabilities()
    assert modes[0].operator == Sum(FLIP, r)


def test_a_correlated_basis_says_where_hartree_fock_disagrees():
    with pytest.warns(pta.AccuracyWarning, match="Hartree-Fock is unstable"):
        assert lattices.square.solve("roth", {"U": 8, "mu": 4}, T=0.3, kpoints=12).instabilities() == []


def test_the_triangular_lattice_has_its_120_degree_state():
    S, Q = spin(c, r), (2 * PI / 3, 2 * PI / 3)
    theory = pta.derive(lattices.triangular.H, [c[r, UP], c[r, DOWN]], "full", order=Sum(S.plus, r), wave_vector=Q)
    state = theory.solve({"t": 1, "U": 8}, 0.2, fix={"mu": (FILLING, 1)}, kpoints=12)
    moments = np.array([state.average(spin(c, r + step).plus) for step in [(0, 0), (1, 0), (0, 1), (1, 1)]])
    np.testing.assert_allclose(moments, 0.443 * np.exp(2j * PI / 3 * np.array([0, 1, 1, 2])), atol=5e-4)
    assert state.average(Sum(S.plus, r)) == 0 and state.average(S.z) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("longer", [False, True])
def test_a_spiral_equals_the_same_order_in_a_larger_cell(longer):
    """A term whose value is zero takes away the charge that makes the spiral uniform."""
    S, s, k, z = spin(c, i), indices("s", over="spin"), np.array([0.3, 2.0]), np.array([0.4 + 0.5j])
    H = lattices.chain.H + 0.5 * Sum(c[i, s].dag() * c[i + 2, s] + c[i + 2, s].dag() * c[i, s], i, s)
    basis, values = lattices.chain.basis("roth" if longer else "hartree_fock"), {"t": 1, "U": 6, "mu": 2.6}
    h, order = tensors("h", real=True), {"order": Sum(S.plus, i), "wave_vector": 2 * PI / 3}
    theories = (pta.derive(own, basis, "full", **order) for own in (H, H + h * Sum(S.x, i)))
    theories = (theory.held(0.4) if longer else theory for theory in theories)  # Roth's basis has no order of its own
    pairs = zip(theories, [values, values | {"h": 0}], strict=True)
    spiral, cell = (theory.solve(own, 0.3, kpoints=12, check=False) for theory, own in pairs)
    assert abs(spiral.average(S.plus)) > 0.05
    mixed, other = c[i, UP] + 2j * c[i + 1, DOWN], indices("other", over="another name for the spin")
    questions = [
        lambda x: x.average(c[i + 1, UP].dag() * c[i + 3, DOWN]),
        lambda x: x.average(Sum(c[i, s].dag() * c[i + 1, s], i, s)),
        lambda x: x.average(c[i, other].dag() * c[i + 1, other]),
        lambda x: x.green(c[i, other], z, k=k),
        lambda x: x.green(c[i, UP], z, c[i, DOWN], k=k),
        lambda x: x.green(mixed, z, k=k),
        lambda x: x.green(c[i, UP], z, c[i + 1, DOWN]),
        lambda x: x.spectral(c[i, DOWN], [0.5], k=k, broadening=0.3),
        lambda x: x.self_energy([c[i, UP], c[i, DOWN]], z, k=k),
        lambda x: (lambda e, w: (w / (z - e)).sum(axis=-1))(*x.poles(mixed, k=k)),
    ]
    if not longer:
        questions += [lambda x: x.susceptibility(S.x + S.z, z, k=[PI / 6, PI]), lambda x: x.free_energy()]
    warnings.filterwarnings("ignore", "L has the negative")  # this spiral would rather have another pitch
    for question in questions:
        np.testing.assert_allclose(question(spiral), question(cell), atol=1e-7)


def test_a_spiral_at_any_wave_vector_solves_its_gap_equation(tmp_path):
    Q, U, T, k = 2.5, 5, 0.2, 2 * PI * np.arange(200) / 200

    def filled(gap, level):
        mean, half = -np.cos(k) - np.cos(k + Q) - level, np.cos(k) - np.cos(k + Q)
        low, high = (expit(-(mean + sign * np.hypot(half, gap)) / T) for sign in (-1, 1))
        return np.mean(low + high), np.mean((low - high) / (2 * np.hypot(half, gap)))

    gap = brentq(lambda x: U * filled(x, -1.2)[1] - 1, 0.01, U)
    order = {"order": Sum(spin(c, i).plus, i), "wave_vector": Q}
    theory = pta.derive(lattices.chain.H, [c[i, UP], c[i, DOWN]], "full", **order)
    state = theory.solve({"t": 1, "U": U}, T, fix={"mu": (lattices.chain.observables["n"], filled(gap, -1.2)[0])})
    state.save(tmp_path / "spiral.h5")
    stored = Path(__file__).parents[2] / "data" / "saved" / "spiral-1.h5"  # the same, from version 0.3.0
    for found in (state, pta.load(tmp_path / "spiral.h5"), pta.load(stored)):
        assert found.average(spin(c, i + 2).plus) == pytest.approx(gap / U * np.exp(2j * Q), abs=1e-6)


def test_mistakes():
    basis, H = [c[i, UP], c[i, DOWN]], lattices.chain.H
    for mistake, message in [
        (lambda: pta.derive(H, basis, order=Sum(spin(c, i).z, i), wave_vector=2.5), "as S.plus does"),
        (lambda: pta.derive(H, basis, order=Sum(spin(c, i).plus, i), wave_vector=np.nan), "real numbers"),
        (lambda: pta.derive(H, basis, order=1j * Sum(spin(c, i).z, i)), "cancel"),
        (lambda: pta.derive(H, basis, order=1j * Sum(spin(c, i).z, i), wave_vector=PI), "cancel"),
        (lambda: pta.exact(c[0].dag() * c[0], {}, 1).instabilities(), "no mean field"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
