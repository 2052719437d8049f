"""Sites with offsets, against the same operators on a periodic cluster with numbered sites."""

import itertools

import numpy as np
import pytest
import sympy
from oracle import annihilators

import opalg
from opalg import UP, InputError, Sum, anticommutator, commutator, delta, fermions, indices, sites, tensors
from opalg.io.plain import from_data, to_data

c, (i, j), (x, y) = fermions("c"), sites("i j"), sites("x y", dimension=2)


def test_a_sum_is_the_same_after_a_translation():
    assert Sum(c[i + 3].dag() * c[i + 2], i) == Sum(c[j].dag() * c[j - 1], j) != Sum(c[i].dag() * c[i + 1], i)
    assert Sum(c[x + (1, -1)].dag() * c[x - (0, 1)], x) == Sum(c[y].dag() * c[y + np.array([-1, 0])], y)
    assert Sum(c[i + 1] * c[j - 2], i, j) == 0 and c[i + 1 - 1] == c[i] and c[1 + i] == c[i + 1]


def test_deltas_carry_offsets():
    assert anticommutator(c[i + 1], c[i].dag()) == 0
    assert anticommutator(c[i + 1], c[j - 1].dag()) == delta(i + 2, j) == delta(i, j - 2)
    assert Sum(delta(i + 2, j) * c[j + 1], j) == c[i + 3]
    assert delta(i + 1, j) * delta(j + 1, i) == 0


def test_substitution_follows_offsets():
    assert c[i + 1].substitute({i: j - 3}) == c[j - 2] and c[i + 1].substitute({i: 4}) == c[5]
    assert Sum(c[i].dag() * c[i + 1], i).substitute({c[j]: c[j].dag()}) == -Sum(c[i + 1].dag() * c[i], i)


def random_term(rng, site, labels):
    word = 1
    for creates in rng.permutation([True, False] * int(rng.integers(1, 3))):
        mode = c[(site + int(rng.integers(-1, 2)), *labels(rng))]
        word *= mode.dag() if creates else mode
    return word * int(rng.integers(1, 4))


@pytest.mark.parametrize("seed", range(8))
def test_products_and_commutators_equal_those_of_matrices(seed):
    rng, ring = np.random.default_rng(seed), {"sites": 7}
    A, B = (sum(Sum(random_term(rng, i, lambda _: ()), i) for _ in range(2)) for _ in range(2))
    a, b = (X.to_sparse(sizes=ring, modes=[c[i]]).toarray() for X in (A, B))
    for X, right in ((A * B, a @ b), (commutator(A, B), a @ b - b @ a), (A.dag(), a.T)):
        np.testing.assert_allclose(X.to_sparse(sizes=ring, modes=[c[i]]).toarray(), right, atol=1e-12)


def test_further_summed_labels_stay_canonical():
    (a, b), t = indices("a b", over="orbitals"), tensors("t")
    assert Sum(t[a, b] * c[i, a].dag() * c[i + 1, b], i, a, b) == Sum(t[b, a] * c[j - 1, b].dag() * c[j, a], a, b, j)


def test_a_cluster_numbers_its_sites_and_wraps_them():
    hop, a = Sum(c[x].dag() * c[x + (1, 0)] + 2 * c[x].dag() * c[x + (0, 1)], x), annihilators(6)
    right = sum(
        a[2 * m + n].T @ (a[2 * ((m + 1) % 3) + n] + 2 * a[2 * m + (n + 1) % 2])
        for m, n in itertools.product(range(3), range(2))
    )
    np.testing.assert_array_equal(hop.to_sparse(sizes={"sites": (3, 2)}).toarray(), right)
    e = tensors("e")
    assert (e[i + 1] - e[i]).evaluate({"e": [1, 2, 4]}, {"sites": 3}).tolist() == [1, 2, -3]


def test_sites_print_and_are_stored():
    X = Sum(c[x, UP].dag() * c[x + (1, -1), UP], x) + delta(i, j + 1) * c[i - 1]
    assert str(X) == "δ(i-1,j) c[i-1] + Σ_x c†[x,↑] c[x+(1,-1),↑]"
    assert r"c_{x+(1,-1),\uparrow}" in X.latex() and from_data(to_data(X)) == X


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: x + 1, "in 2D, so its offset is a pair"),
        (lambda: i + (1, 0), "in 1D"),
        (lambda: i + 0.5, "whole number"),
        (lambda: sites("i", 4), "1, 2 or 3"),
        (lambda: Sum(c[i].dag() * c[i + 1], i).to_sparse(), "is infinite"),
        (lambda: Sum(c[x].dag() * c[x], x).to_sparse(sizes={"sites": 4}), "in 2D"),
        (lambda: Sum(c[i].dag() * c[i + 2], i).to_sparse(sizes={"sites": 2}), "too small"),
        (lambda: tensors("e")[i + 1].to_source(), "needs a cluster"),
    ],
)
def test_mistakes_with_sites(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_a_cluster_beyond_memory_is_refused_at_once():
    with pytest.raises(opalg.LimitError):
        Sum(c[x].dag() * c[x], x).to_sparse(sizes={"sites": (1000, 1000)})


k, p = indices("k p")


def test_a_sympy_function_of_an_index_never_leaves_its_sum():
    with pytest.raises(InputError, match="tensor"):
        Sum(sympy.cos(k) * c[k].dag() * c[k], k)


def test_an_index_still_compares_with_a_symbol():
    assert sympy.Symbol("k") != k and k not in [sympy.Symbol("k")]


@pytest.mark.parametrize(
    "use",
    [
        lambda: -k,
        lambda: k + p,
        lambda: k + 1,
        lambda: 1 - k,
        lambda: i + j,
        lambda: (-1) ** k,
        lambda: 2 * k,
        lambda: k * c[k],
        lambda: c[k] * k,
        lambda: k % 2,
        lambda: np.cos(k),
        lambda: sympy.pi * k,
    ],
)
def test_arithmetic_on_an_index_shows_the_way(use):
    with pytest.raises(InputError, match="is a label, not a number.*tensor.*sites"):
        use()
