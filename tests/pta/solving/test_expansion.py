"""Steps that are expanded about an earlier one, against exact steps."""

import numpy as np
import pytest
from random_models import draw, symbolic_theory

import pta
from models import aim
from opalg import Sum, fermions, indices, tensors
from pta.solving import block
from pta.solving.solver import Floor
from pta.solving.stability import Jacobian

SEEDS = [7, 18, 35, 38, 67]  # 35 ranks its operators by their losses


def solve(seed, **options):
    case = draw(seed)
    theory = symbolic_theory(case._replace(values=None, T=None, modes=None), False)
    return theory.solve(case.values, 2 * case.T, check=False, **options)._point


def apart(a, b):
    return max(abs(x - b.averages[name]).max() for name, x in a.averages.items())


def three_steps(point, floor, h):
    """The anchor, and an exact and an expanded step from a little way towards infinite temperature."""
    step, x, infinite = point.problem.step, point.state.given, point.problem.infinite
    anchor, moved = step(x, floor), {name: x[name] + h * (infinite[name] - x[name]) for name in x}
    near = step(moved, floor, anchor=anchor)
    assert not near.spectra, "no block was diagonalised"
    return anchor, step(moved, floor), near


@pytest.fixture(scope="module")
def indefinite():
    with pytest.warns(pta.AccuracyWarning):
        return aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)).solve("placroix2", 0.1, levels=5).solution._point


def test_the_seeds_cover_both_projections_and_complex_values():
    assert {x.projection for x in map(draw, SEEDS)} == {"partial", "full"}
    assert {x.is_complex for x in map(draw, SEEDS)} == {True, False}


@pytest.mark.parametrize("floor", [Floor(), Floor(0.05, 0.05)])
@pytest.mark.parametrize("seed", SEEDS)
def test_an_expanded_step_is_wrong_only_in_second_order(seed, floor, monkeypatch):
    monkeypatch.setattr(block, "_EXPANDABLE", range(1000))
    point, errors = solve(seed, tolerance=1e-3, floor=0.05), []
    for h in (1e-4, 1e-5):
        anchor, exact, near = three_steps(point, floor, h)
        errors.append(apart(exact, near))
        assert errors[-1] < 0.01 * apart(exact, anchor)
    assert errors[1] < errors[0] / 80


def test_an_expansion_follows_a_floor_that_follows_I(indefinite):
    anchor, exact, near = three_steps(indefinite, Floor(most=1.0), 1e-6)
    assert anchor.floor > 1e-4 and near.floor - anchor.floor == pytest.approx(exact.floor - anchor.floor, rel=1e-2)
    assert apart(exact, near) < 1e-3 * apart(exact, anchor)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_stability_is_that_of_exact_steps(seed, monkeypatch):
    found = []
    for rows in (range(1000), ()):
        monkeypatch.setattr(block, "_EXPANDABLE", rows)
        found.append(solve(seed).jacobian.leading.value)
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_the_driven_mode_keeps_a_symmetry_of_the_values(indefinite):
    """Here that is the exchange of particles and holes, together with the spins."""
    mode = Jacobian(indefinite.problem, indefinite.state, indefinite.floor).driven.vector
    up, down = mode["<d†[↑] d[↑]>"], mode["<d†[↓] d[↓]>"]
    assert abs(up + down) < 1e-6 * abs(up)


def test_a_large_theory_with_no_average_to_iterate():
    c, (i, j), t = fermions("c"), indices("i j", over="chain"), tensors("t", real=True, symmetric=True)
    theory = pta.derive(Sum(t[i, j] * c[i].dag() * c[j], i, j), [c[i]])
    solution = theory.solve({"t": np.eye(200, k=1) + np.eye(200, k=-1)}, 0.5)
    np.testing.assert_allclose(solution.average(c[i].dag() * c[i]), 0.5, rtol=0, atol=1e-12)
    assert solution.stability == 0
