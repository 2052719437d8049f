"""Random expressions with sums, against the same recipe carried out on Jordan-Wigner matrices."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import annihilators, dag, thermal_state

from opalg import Expression, Sum, anticommutator, average, commutator, delta, fermions, indices, tensors, wick
from opalg.core import factorise, from_weyl, to_weyl, weyl_product

N = 3
c, d = fermions("c d")
INDICES = indices("i j l")
x, t, s, h = tensors("x"), tensors("t"), tensors("s", symmetric=True), tensors("h", hermitian=True)
square = np.random.default_rng(0).normal(size=(3, N, N, 2)) @ [1, 1j]
VALUES = {"x": square[0, 0].conj(), "t": square[0], "s": square[1] + square[1].T, "h": square[2] + dag(square[2])}
*C, D = annihilators(N + 1)
ONE = np.eye(2 ** (N + 1))
MODES = [c[0], c[1], c[2], d]

label = st.sampled_from([*INDICES, *INDICES, 0, 1])


def at(where, key):
    return where.get(key, key)


def tensor(name, symbol):
    return st.builds(lambda a, b: (symbol[a, b], lambda w: VALUES[name][at(w, a), at(w, b)] * ONE), label, label)


def combine(symbolic, numeric):
    return lambda a, b: (symbolic(a[0], b[0]), lambda w: numeric(a[1](w), b[1](w)))


def summed(a, index):
    return Sum(a[0], index), lambda w: sum(a[1]({**w, index: n}) for n in range(N))


times = combine(lambda a, b: a * b, np.matmul)
operators = st.one_of(
    label.map(lambda a: (c[a], lambda w: C[at(w, a)])),
    label.map(lambda a: (c[a].dag(), lambda w: C[at(w, a)].T)),
    st.sampled_from([(d, lambda w: D), (d.dag(), lambda w: D.T)]),
)
scalars = st.one_of(
    tensor("t", t),
    tensor("s", s),
    tensor("h", h),
    label.map(lambda a: (x[a], lambda w: VALUES["x"][at(w, a)] * ONE)),
    st.builds(lambda a, b: (delta(a, b), lambda w: (at(w, a) == at(w, b)) * ONE), label, label),
    st.sampled_from([2, -0.5, 1j]).map(lambda z: (z + 0 * d, lambda w: z * ONE)),
)
pair = st.builds(times, operators, operators)
leaves = st.one_of(operators, pair, st.builds(times, scalars, operators), st.builds(times, scalars, pair))
recipes = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.builds(times, inner, inner),
        st.builds(combine(lambda a, b: a - b, np.subtract), inner, inner),
        st.builds(combine(commutator, lambda a, b: a @ b - b @ a), inner, inner),
        st.builds(combine(anticommutator, lambda a, b: a @ b + b @ a), inner, inner),
        st.builds(summed, inner, st.sampled_from(INDICES)),
        st.builds(summed, st.builds(summed, inner, st.just(INDICES[0])), st.just(INDICES[1])),
        inner.map(lambda a: (a[0].dag(), lambda w: dag(a[1](w)))),
    ),
    max_leaves=4,
)
points = st.tuples(*[st.integers(0, N - 1)] * 3).map(lambda values: dict(zip(INDICES, values, strict=True)))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def matrix(expression, where):
    return expression.substitute(where).to_sparse(VALUES, {"range": N}, modes=MODES).toarray()


@settings(seeded, max_examples=300)
@given(recipes, points)
def test_the_algebra_equals_matrices(recipe, where):
    np.testing.assert_allclose(matrix(recipe[0], where), recipe[1](where), atol=1e-9)


@seeded
@given(recipes, leaves, leaves)
def test_equal_expressions_have_one_form(first, second, third):
    a, b, e = first[0], second[0], third[0]
    left, right = (a * b) * e, a * (b * e)
    assert left == right and hash(left) == hash(right)
    assert (a * b).dag() == b.dag() * a.dag()
    assert commutator(a, b * e) == commutator(a, b) * e + b * commutator(a, e)
    assert pickle.loads(pickle.dumps(left)) == right


@seeded
@given(recipes, recipes, st.permutations(INDICES))
def test_the_names_and_order_of_summed_indices_do_not_matter(first, second, order):
    product = first[0] * second[0]
    assert Sum(product, *INDICES) == Sum(product.substitute(dict(zip(INDICES, order, strict=True))), *INDICES)


@seeded
@given(recipes, recipes, points)
def test_the_weyl_product_is_the_trace(first, second, where):
    a, b = first[1](where), second[1](where)
    product = weyl_product(to_weyl(first[0]), to_weyl(second[0]))
    assert matrix(product, where)[0, 0] == pytest.approx(np.trace(dag(a) @ b + b @ dag(a)) / len(ONE), abs=1e-8)
    assert from_weyl(to_weyl(first[0])) == first[0]


def test_wick_is_exact_in_a_state_with_pairing():
    rng, modes = np.random.default_rng(1), [*C, D]
    a = rng.normal(size=(2, 4, 4, 2)) @ [1, 1j]
    H = sum(a[0, m, n] * modes[m].T @ modes[n] + a[1, m, n] * modes[m] @ modes[n] for m in range(4) for n in range(4))
    ground = np.linalg.eigh(H + dag(H))[1][:, 0]
    ladder = [*((m.dag(), M.T) for m, M in zip(MODES, modes, strict=True)), *zip(MODES, modes, strict=True)]
    twos = {average(m * n): ground.conj() @ M @ K @ ground for (m, M), (n, K) in itertools.combinations(ladder, 2)}
    for _ in range(4):
        chosen = [ladder[n] for n in rng.permutation(8)[:6]]
        word = math.prod(m for m, _ in chosen)
        expected = ground.conj() @ np.linalg.multi_dot([M for _, M in chosen]) @ ground
        assert wick(average(word)).substitute(twos).evaluate() == pytest.approx(expected, abs=1e-12)


def test_sums_that_only_a_global_view_tells_apart():
    i = indices("a b c e f g")
    ring = math.prod(s[i[n], i[(n + 1) % 6]] for n in range(6))
    triangles = math.prod(s[i[n], i[n // 3 * 3 + (n + 1) % 3]] for n in range(6))
    assert Sum(ring, *i) != Sum(triangles, *i)
    for term in (ring, triangles):
        assert Sum(term, *i) == Sum(term, *(i[n] for n in (3, 0, 5, 1, 4, 2)))
    assert Sum(ring, *i).evaluate(VALUES) == pytest.approx(np.trace(np.linalg.matrix_power(VALUES["s"], 6)))
    assert Sum(s[i[0], i[1]] * c[i[0]] * c[i[1]], *i[:2]) == 0


def test_factorising_is_exact_for_independent_clusters_and_keeps_particle_hole_symmetry():
    """Two correlated pairs of modes have no cumulant of more than four operators."""
    rng, ladder = np.random.default_rng(2), dict(zip(MODES, [*C, D], strict=True))
    ladder |= {mode.dag(): M.T for mode, M in ladder.items()}
    H = 0
    for a, b in (C[:2], (C[2], D)):
        for X in (a.T @ a, b.T @ b, a.T @ b, a @ b, a.T @ a @ b.T @ b):
            H = H + (rng.normal(size=2) @ [1, 1j]) * X
    rho = thermal_state(H + dag(H), 2.0)

    def value(expression):
        total = 0
        for term, coefficient in expression.term_map.items():
            words = (Expression.of(word).to_sparse(modes=MODES) for word in term.averages)
            total += coefficient * math.prod(np.trace(word @ rho) for word in words)
        return total

    for length in (6, 6, 8):
        chosen = [list(ladder)[n] for n in rng.permutation(8)[:length]]
        word = average(math.prod(chosen))
        short = factorise(word, 4, lambda _: True)
        assert max(w.degree for term in short.term_map for w in term.averages) == 4
        assert value(short) == pytest.approx(
            np.trace(rho @ np.linalg.multi_dot([ladder[m] for m in chosen])), abs=1e-12
        )
        if length == 6:
            holes = {mode: mode.dag() for mode in MODES}
            assert factorise(word.substitute(holes), 4, lambda _: True) == short.substitute(holes)
