"""The solver returns the fixed point of the damped flow, with order= and fix= too."""

import warnings

import numpy as np
import pytest
from oracle import table
from scipy.optimize import brentq

import pta
from models import aim, hubbard, lattices
from models.hubbard import c, i, j, n
from opalg import DOWN, UP, InputError, Sum, fermions, indices, tensors

SQUARE = np.kron(hubbard.ring(4), np.eye(4)) + np.kron(np.eye(4), hubbard.ring(4))
SIGN = np.array([(-1) ** (x + y) for x in range(4) for y in range(4)])
SINGLES = [c[i, UP], c[i, DOWN]]
DOUBLE, MOMENT, sign = n[UP] * n[DOWN], n[UP] - n[DOWN], tensors("sign", real=True)
ROTH = pta.derive(hubbard.H, hubbard.hubbard_one(), "full")


def gap(U, T, energies):
    """Δ from 1 = U mean(tanh(E / 2T) / 2E) with E² = ε² + Δ², which serves Néel and BCS order alike."""

    def equation(delta):
        return U * np.mean(np.tanh((E := np.hypot(energies, delta)) / (2 * T)) / (2 * E)) - 1

    return brentq(equation, 1e-6, U, xtol=1e-14)


def test_the_half_filled_chain_is_not_the_atomic_limit():
    solution = ROTH.solve({"t": hubbard.chain(4), "U": 8, "mu": 4}, T=0.1, check=False)
    assert solution.average(DOUBLE)[0] == pytest.approx(0.023634, abs=1e-6)
    assert solution.average(c[0, UP].dag() * c[1, UP]) == pytest.approx(0.209567, abs=1e-6)


@pytest.mark.slow
def test_48_half_filled_points_end_where_damped_iteration_does_in_few_steps():
    """The table holds what depth=0 and floor=1e-9 give, in up to thousands of steps. benchmarks/damped.py writes it."""
    clusters = {"chain 4": hubbard.chain(4), "ring 6": hubbard.ring(6), "ring 10": hubbard.ring(10), "4 x 4": SQUARE}
    steps = []
    for row in table("half_filled"):
        solution = ROTH.solve({"t": clusters[row["cluster"]], "U": row["U"], "mu": row["U"] / 2}, row["T"], check=False)
        assert solution.average(DOUBLE)[0] == pytest.approx(row["double"], abs=1e-7)
        steps.append(solution.steps)
    assert len(steps) == 48 and np.median(steps) <= 40 and max(steps) <= 150


def test_a_small_field_gives_a_moment_along_it_that_outlasts_it():
    h = tensors("h", real=True)
    theory = pta.derive(hubbard.H - h * Sum(sign[i] * MOMENT, i), SINGLES, "full")
    values = {"t": SQUARE, "U": 4, "mu": 2, "sign": SIGN}
    biased = theory.solve(values | {"h": 0.01}, T=0.1)
    assert (biased.average(MOMENT) * SIGN > 0.7).all()
    free = theory.solve(values | {"h": 0}, T=0.1, start=biased)
    np.testing.assert_allclose(free.average(MOMENT) * SIGN, 0.70449, atol=5e-6)
    assert free.stability < 1 and not free.warnings


def test_a_small_pair_field_does_the_same():
    h, pair = tensors("h", real=True), c[i, DOWN] * c[i, UP]
    theory = pta.derive(hubbard.H - h * Sum(pair + pair.dag(), i), [c[i, UP], c[i, DOWN].dag()], "full")
    values = {"t": SQUARE, "U": -4, "mu": -2}
    start = theory.solve(values | {"h": 0.01}, T=0.1)
    solution = theory.solve(values | {"h": 0}, T=0.1, start=start, check=False)
    np.testing.assert_allclose(2 * solution.average(pair), 0.70449, atol=5e-6)


@pytest.mark.parametrize(("T", "scale"), [(0.1, 1), (0.6, -1e-4), (1e-4, 300)])
def test_order_gives_the_neel_gap_equation_along_the_field(T, scale):
    theory = pta.derive(hubbard.H, SINGLES, "full", order=Sum(sign[i] * MOMENT, i))
    solution = theory.solve({"t": SQUARE, "U": 4, "mu": 2, "sign": scale * SIGN}, T)
    moment = 2 * gap(4, T, np.linalg.eigvalsh(SQUARE)) / 4
    np.testing.assert_allclose(solution.average(MOMENT), np.sign(scale) * SIGN * moment, rtol=0, atol=1e-7)
    assert not solution.warnings and theory.M[0, 0] == pta.derive(hubbard.H, SINGLES).M[0, 0]


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
def test_order_gives_the_bcs_gap_equation_with_the_phase_of_the_field(phase):
    pair, g = c[i, DOWN] * c[i, UP], tensors("g")
    field = Sum(g * pair.dag(), i)
    theory = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN].dag()], "full", order=field + field.dag())
    solution = theory.solve({"t": hubbard.ring(10), "U": -3, "mu": -1.5, "g": phase}, T=0.1)
    right = phase * gap(3, 0.1, np.linalg.eigvalsh(hubbard.ring(10))) / 3
    np.testing.assert_allclose(solution.average(pair), right, rtol=0, atol=1e-7)
    assert not any("stability" in text for text in solution.warnings)


def test_order_vanishes_above_the_critical_temperature():
    theory = pta.derive(hubbard.H, SINGLES, "full", order=Sum(sign[i] * MOMENT, i))
    solution = theory.solve({"t": SQUARE, "U": 4, "mu": 2, "sign": SIGN}, T=1.5)
    assert abs(solution.average(MOMENT)).max() < 1e-8


def test_without_order_the_symmetric_solution_stays_and_is_called_unstable():
    with pytest.warns(pta.AccuracyWarning, match=r"unstable.*<c†\[i,↑\] c\[i,↑\]>.*order="):
        solution = pta.derive(hubbard.H, SINGLES, "full").solve({"t": SQUARE, "U": 4, "mu": 2}, T=0.5)
    assert abs(solution.average(MOMENT)).max() < 1e-9
    # The Jacobian of Hartree-Fock is U χ₀, which is largest at the nesting vector.
    energies = np.linalg.eigvalsh(SQUARE) + 1e-9
    assert solution.stability == pytest.approx(4 * np.mean(np.tanh(energies) / (2 * energies)), abs=0.01)


@pytest.mark.slow
def test_slow_progress_raises_no_floor():
    model = aim.Anderson(8.0, -4.0, aim.Lorentzian(bias=-0.2))
    with pytest.warns(pta.AccuracyWarning, match="barely fix"):
        slow, fast = (model.solve("placroix", 0.1, levels=6, tolerance=1e-8, depth=depth) for depth in (0, 8))
    assert slow.solution.floor == 1e-9 and slow.solution.steps > 400
    assert slow.n_up == pytest.approx(fast.n_up, abs=1e-5)


def test_a_start_beyond_a_singular_metric_comes_back():
    model = aim.Anderson(2.0, 0.5)
    right = model.solve("placroix", 0.1, levels=12).solution
    beyond = right.theory.solve(right.values, 0.1, floor=0.01, check=False)
    assert beyond.lowest_eigenvalue < 0 < right.theory.solve(right.values, 0.1, start=beyond).lowest_eigenvalue


def test_acceleration_does_not_jump_past_a_singular_metric():
    """Just beyond lies another stable fixed point, with a negative probability."""
    model = aim.Anderson(2.0, -3.0)
    fast, slow = (model.solve("placroix", 0.1, levels=12, depth=depth) for depth in (8, 0))
    assert fast.double == pytest.approx(slow.double, abs=1e-8) and fast.solution.lowest_eigenvalue > 0


@pytest.mark.parametrize("guess", [{}, {"mu": 30.0}])
def test_fix_finds_the_chemical_potential_of_free_fermions(guess):
    solution = ROTH.solve({"t": hubbard.ring(6), "U": 0} | guess, T=0.3, fix={"mu": (n[UP], 0.4)})
    energies = np.linalg.eigvalsh(hubbard.ring(6))
    right = brentq(lambda mu: np.mean(1 / (1 + np.exp((energies - mu) / 0.3))) - 0.4, -5, 5, xtol=1e-13)
    assert solution.values["mu"] == pytest.approx(right, abs=1e-7)


def test_fix_adjusts_two_parameters_and_agrees_with_a_plain_solve():
    h = tensors("h", real=True)
    theory = pta.derive(hubbard.H - h * Sum(MOMENT, i), hubbard.hubbard_one())
    fix = {hubbard.mu: (n[UP] + n[DOWN], 0.7), "h": (MOMENT, 0.1)}
    found = theory.solve({"t": hubbard.chain(4), "U": 2}, T=0.5, fix=fix)
    again = theory.solve(found.values, T=0.5)
    assert [again.average(n[s]).mean() for s in (UP, DOWN)] == pytest.approx([0.4, 0.3], abs=1e-8)


def test_fix_works_in_an_ordered_state():
    pair = Sum(c[i, DOWN] * c[i, UP], i)
    theory = pta.derive(hubbard.H, [c[i, UP], c[i, DOWN].dag()], "full", order=pair + pair.dag())
    solution = theory.solve({"t": hubbard.ring(8), "U": -4}, T=0.1, fix={"mu": (n[UP], 0.3)}, check=False)
    xi = np.linalg.eigvalsh(hubbard.ring(8)) - solution.values["mu"] - 4 * 0.3
    assert solution.average(n[UP]).mean() == pytest.approx(0.3, abs=1e-8)
    assert solution.average(pair) / 8 == pytest.approx(gap(4, 0.1, xi) / 4, abs=1e-7)


def test_an_average_out_of_reach_is_an_error_with_the_nearest_state():
    with pytest.raises(pta.ConvergenceError, match="No value of 'mu' gives .* = 1.2. The nearest is 1") as caught:
        ROTH.solve({"t": hubbard.chain(2), "U": 0}, T=0.5, fix={"mu": (n[UP], 1.2)})
    assert not caught.value.solution.converged


@pytest.mark.parametrize(
    ("fix", "message"),
    [
        ({"muu": (n[UP], 0.4)}, "no parameter of H.*'mu'"),
        ({"t": (n[UP], 0.4)}, "is an array"),
        ({"mu": 0.4}, "an operator and its average"),
        ({"mu": (c[i, UP].dag() * c[j, UP], 0.4)}, "Hermitian"),
        (("mu", n[UP], 0.4), "is a tuple"),
    ],
)
def test_mistakes_in_fix(fix, message):
    with pytest.raises(InputError, match=message):
        ROTH.solve({"t": hubbard.chain(2), "U": 1}, T=0.5, fix=fix)


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (MOMENT, "order has the free index i"),
        (1j * Sum(n[UP], i), "cancel"),
        (0.1, "holds no operator"),
        (fermions("d").dag() * fermions("d") + Sum(fermions("f")[i].dag() * fermions("f")[i], i), "modes of H"),
    ],
)
def test_mistakes_in_order(order, message):
    with pytest.raises(InputError, match=message):
        pta.derive(hubbard.H, SINGLES, "full", order=order)


def test_an_order_that_the_basis_cannot_hold_is_refused():
    pair = Sum(c[i, DOWN] * c[i, UP], i)
    with pytest.raises(InputError, match="add the adjoints"):
        pta.derive(hubbard.H, SINGLES, "full", order=pair + pair.dag()).solve({"t": SQUARE, "U": -4, "mu": -2}, 0.1)


def test_two_site_indices_solve_as_one():
    x, p = indices("x p", over="x")
    y, q = indices("y q", over="y")
    t = tensors("t", hermitian=True)
    m = {s: c[x, y, s].dag() * c[x, y, s] for s in n}
    H = sum(Sum(t[x, y, p, q] * c[x, y, s].dag() * c[p, q, s], x, y, p, q) + Sum(3.2 * m[s], x, y) for s in n)
    theory = pta.derive(H + 4 * Sum(m[UP] * m[DOWN], x, y), [A for s in n for A in (c[x, y, s], m[-s] * c[x, y, s])])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        two = theory.solve({"t": hubbard.ring(6).reshape(3, 2, 3, 2)}, T=0.2)
    one = pta.derive(hubbard.H, hubbard.hubbard_one()).solve({"t": hubbard.ring(6), "U": 4, "mu": -3.2}, T=0.2)
    np.testing.assert_allclose(two.average(m[UP]).ravel(), one.average(n[UP]), rtol=1e-6)


@pytest.mark.parametrize(("T", "guess"), [(0.1, 2.0), (0.02, 2.0), (0.02, 5.5)])
def test_a_filling_in_a_gap_gives_its_middle(T, guess):
    fix = {"mu": (lattices.chain.observables["n"], 1)}
    result = lattices.chain.solve("hubbard_one", {"U": 8, "mu": guess}, T=T, fix=fix)
    assert result.values["mu"] == pytest.approx(4, abs=1e-6)


def test_the_middle_of_a_gap_balances_electrons_and_holes():
    """One full level below three empty ones: 3 exp((μ - 3) / T) = exp(-(μ + 1) / T)."""
    a, (e, mu), T = fermions("a"), tensors("e mu", real=True), 0.02
    theory = pta.derive(Sum((e[i] - mu) * a[i].dag() * a[i], i), [a[i]])
    solution = theory.solve({"e": [-1, 3, 3, 3]}, T, fix={"mu": (Sum(a[i].dag() * a[i], i), 1)})
    assert solution.values["mu"] == pytest.approx(1 - T * np.log(3) / 2, abs=1e-5)


def test_two_parameters_are_both_centred_in_their_gaps():
    up, down = tensors("up down", real=True)
    theory = pta.derive(hubbard.H - Sum(up * n[UP] + down * n[DOWN], i), SINGLES, "full")
    fix = {"up": (n[UP], 0.5), "down": (n[DOWN], 0.5)}
    solution = theory.solve({"t": hubbard.chain(2), "U": 0, "mu": 0.3, "down": -0.6}, 0.01, fix=fix)
    assert [solution.values["up"], solution.values["down"]] == pytest.approx([-0.3, -0.3], abs=1e-6)


def test_a_full_band_does_not_fix_the_chemical_potential():
    with pytest.warns(pta.AccuracyWarning, match="mu = 9 is only one value"):
        ROTH.solve({"t": hubbard.chain(2), "U": 0, "mu": 9}, T=0.1, fix={"mu": (n[UP], 1)})


def test_acceleration_that_lands_on_a_saddle_gives_way_to_the_flow():
    """Anderson mixing alone ends at a tiny moment against the field, which the flow passes by."""
    h, filled = tensors("h", real=True), np.full(2, 0.5)
    for _ in range(3000):
        filled += 0.1 * (1 / (1 + np.exp((4 * filled[::-1] - 1 - np.array([1e-4, -1e-4])) / 0.3)) - filled)
    theory = pta.derive(hubbard.H - h * Sum(MOMENT, i), SINGLES, "full")
    solution = theory.solve({"t": np.zeros((1, 1)), "U": 4, "mu": 1, "h": 1e-4}, T=0.3)
    assert 0.9 < solution.average(MOMENT)[0] == pytest.approx(filled[0] - filled[1], abs=1e-9)


@pytest.mark.parametrize(
    ("U", "mu", "h", "T"), [(4, 0.5, 1e-3, 0.3), (8.7, 0.6, 1e-4, 0.32), (8.82, 4.37, 3e-3, 0.056)]
)
def test_a_moment_grows_along_a_weak_field(U, mu, h, T):
    """On its way the iteration passes the saddle between the two directions, which acceleration could cross."""
    a = fermions("a")
    up, down = (a[s].dag() * a[s] for s in (UP, DOWN))
    theory = pta.derive(U * up * down - (mu + h) * up - (mu - h) * down, [a[UP], a[DOWN]], "full")
    damped = theory.solve({}, T, depth=0, mixing=0.03).average(up - down)
    assert damped > 0.5 and theory.solve({}, T).average(up - down) == pytest.approx(damped, abs=1e-8)
