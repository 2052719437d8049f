"""The same H and span give the same numbers, however they were typed."""

import itertools

import numpy as np
import pytest
from random_models import c, draw, examine, i, j, number, symbolic_theory

import pta
from models import impurity
from opalg import DOWN, UP, Sum, fermions, indices, tensors

HOPPING = np.array([[-1.82, 0.2, 0.5], [0.2, -3.12, 0.1], [0.5, 0.1, -2.8]])
REPULSION = np.array([[0, 1.8, 1], [1.8, 0, 2], [1, 2, 0]])
PAIRS = list(itertools.product(range(3), repeat=2))
t, W = tensors("t", hermitian=True), tensors("W", real=True, symmetric=True)
H = Sum(t[i, j] * c[i].dag() * c[j] + W[i, j] * number(i) * number(j) / 2, i, j)


@pytest.fixture(scope="module", params=["full", "partial"])
def both(request):
    written = sum(HOPPING[a, b] * c[a].dag() * c[b] + REPULSION[a, b] * number(a) * number(b) / 2 for a, b in PAIRS)
    basis = [c[a] for a in range(3)] + [number(b) * c[a] for a, b in PAIRS if a != b]
    symbolic = pta.derive(H, [c[i], number(j) * c[i]], request.param)
    return (
        symbolic.solve({"t": HOPPING, "W": REPULSION}, 0.3, check=False),
        pta.derive(written, basis, request.param).solve({}, 0.3, check=False),
    )


def test_symbolic_sums_equal_integer_labels(both):
    symbolic, integers = both
    np.testing.assert_allclose(symbolic.average(number(i)), [integers.average(number(a)) for a in range(3)], atol=1e-8)


def test_one_operator_has_one_average(both):
    symbolic, integers = both
    table = symbolic.average(number(i) * c[j].dag() * c[indices("l", over="modes")])
    found = [table[0, 1, 1], table[1, 0, 0], symbolic.average(number(i) * number(j))[0, 1]]
    found.append(symbolic.average(number(0) * number(1)))
    np.testing.assert_allclose(found, integers.average(number(0) * number(1)), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_an_interaction_in_the_bath_changes_nothing_at_zero_and_little_near_it():
    bath, k, w = impurity.c, impurity.k, tensors("w", real=True)
    values = {"U": 2, "epsilon_d": [-0.7] * 2, "epsilon": [[-1, -1], [0, 0], [1, 1]], "V": np.full((3, 2), 0.3)}
    more = w * Sum(bath[k, UP].dag() * bath[k, UP] * bath[k, DOWN].dag() * bath[k, DOWN], k)
    theory, double = pta.derive(impurity.H + more, impurity.lacroix()), impurity.n[UP] * impurity.n[DOWN]
    plain = impurity.theory("placroix").solve(values, 0.01, check=False).average(double)
    assert plain == pytest.approx(0.0611, abs=5e-5)
    for size, change in ((0, 1e-9), (1e-8, 1e-7), (1e-4, 1e-3)):
        assert theory.solve(values | {"w": size}, 0.01, check=False).average(double) == pytest.approx(plain, abs=change)


def test_a_mode_whose_interaction_is_zero_counts_as_free():
    a, U = fermions("a"), tensors("U", real=True)
    m = [a[x].dag() * a[x] for x in range(4)]
    hops = sum((0.3 + 0.1 * x + 0.2 * y) * a[x].dag() * a[y] for x, y in itertools.combinations(range(4), 2))
    plain = hops + hops.dag() + 2 * m[0] * m[1] - m[0] - 0.7 * m[1]
    basis = [a[x] for x in range(4)] + [m[0] * a[1], m[1] * a[0]]
    typed = pta.derive(plain + U * m[1] * m[2], basis, "full").solve({"U": 0}, 0.3, check=False)
    untyped = pta.derive(plain, basis, "full").solve({}, 0.3, check=False)
    for x in (m[0], m[2] * m[3], m[0] * a[2].dag() * a[3]):
        assert typed.average(x) == pytest.approx(untyped.average(x), abs=1e-9)


@pytest.mark.slow
def test_round_off_where_a_mode_is_removed_twice_does_not_grow_under_damped_iteration():
    case = draw(417)
    theory = symbolic_theory(case._replace(values=None, T=None, modes=None), False)
    fast, slow = (theory.solve(case.values, case.T, depth=depth, tolerance=1e-13) for depth in (8, 0))
    np.testing.assert_allclose(slow.average(number(i)), fast.average(number(i)), atol=1e-10)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.table(5, 9)
def test_random_models_agree_between_typings_holes_and_damped_iteration(seed):
    found = examine(draw(seed, most_modes=3))
    assert found["converged"] and not found["unwarned"]
    assert max(found[way] for way in ("integer labels", "holes", "damped")) < 1e-6
