"""Kinds of fault that users of similar tools have reported, each on a small input."""

import itertools
import math

import numpy as np
import pytest
import sympy

from opalg import DOWN, UP, Sum, average, commutator, delta, fermions, indices, tensors, wick
from opalg.core import factorise

c, d = fermions("c d")
i, j, k, p, q, r, s = indices("i j k p q r s")
AWKWARD = ["\\alpha", "lambda", "t'", "np", "I", "values", "dtype", "t1", "2x", "ε", 'a"\nimport os\n#', "ﬁ", "a b"]


def n(*labels):
    return c[labels].dag() * c[labels]


def test_lost_sign():
    assert c[2] * c[1] + c[1] * c[2] == 0
    assert c[2] * c[1] != 0


def test_species_anticommute():
    assert commutator(c.dag(), d) == 2 * c.dag() * d
    assert c.dag() * d == -(d * c.dag())


def test_brackets_do_not_matter():
    assert c * (c.dag() + c) == 1 - c.dag() * c


def test_canonical_form():
    assert n(1) * n(2) == n(2) * n(1)
    assert len({n(1) * n(2), n(2) * n(1)}) == 1


def test_hermitian_is_not_falsely_rejected():
    assert (c[UP].dag() * c[DOWN] - c[UP] * c[DOWN].dag()).is_hermitian()
    assert not (c[UP].dag() * c[DOWN] + c[UP] * c[DOWN].dag()).is_hermitian()


def test_a_free_index_is_not_summed():
    assert c[p] * c[q].dag() * c[p] == delta(p, q) * c[p]


def test_a_summed_index_does_not_escape():
    x = tensors("x")
    assert Sum(delta(i, j) * x[i], i) == x[j]


def test_an_unused_summed_index_counts_the_range():
    result = commutator(c[k].dag(), -Sum(n(j), i, j))
    assert result == Sum(1, i) * c[k].dag()
    assert str(result) == "N_range c†[k]"
    assert result.coefficient(c[0].dag()).evaluate(sizes={"range": 3}).tolist() == [3, 0, 0]


def test_summed_indices_do_not_clash():
    assert Sum(n(i), i) ** 2 == Sum(n(i), i) + Sum(c[i].dag() * c[j].dag() * c[j] * c[i], i, j)


def test_renamed_double_sum():
    t = tensors("t")
    assert Sum(t[i, j] * c[i].dag() * c[j], i, j) == Sum(t[j, i] * c[j].dag() * c[i], i, j)
    assert Sum(t[i, j] * c[i].dag() * c[j], i, j) != Sum(t[j, i] * c[i].dag() * c[j], i, j)


def test_wick_names_and_signs():
    def two(a, b):
        return average(c[a].dag() * c[b])

    four = average(c[p].dag() * c[q].dag() * c[s] * c[r])
    normal = two(p, r) * two(q, s) - two(p, s) * two(q, r)
    assert wick(four, conserve_number=True) == normal
    assert wick(four) == normal + average(c[p].dag() * c[q].dag()) * average(c[s] * c[r])


@pytest.mark.parametrize("small", [1e-9, 1e-300])
def test_a_small_term_is_kept_and_shown(small):
    total = n(1) + small * n(2)
    assert total != n(1)
    assert str(total) == f"c†[1] c[1] + {small} c†[2] c[2]"
    assert total.to_sparse()[1, 1] == small


def test_coefficients_stay_exact():
    assert str(n(1) / 2 + n(2) / 2) == "1/2 c†[1] c[1] + 1/2 c†[2] c[2]"
    assert sum([n(1) / 10] * 10) == n(1)


def test_the_adjoint_conjugates_scalars():
    V, W = sympy.Symbol("V"), tensors("W")
    assert (V * c.dag() * d).dag() == sympy.conjugate(V) * d.dag() * c
    assert (W[k] * c.dag() * d).dag() == W[k].dag() * d.dag() * c != W[k] * d.dag() * c
    assert (1j * average(c.dag() * d)).dag() == -1j * average(d.dag() * c)


def test_generated_code_keeps_an_index():
    A, B = tensors("A B")
    assert Sum(delta(i, j) * A[j] * B[j], j).evaluate({A: (1, 2, 3), B: (4, 5, 6)}).tolist() == [4, 10, 18]


@pytest.mark.parametrize("name", AWKWARD)
def test_any_name_works_in_generated_code(name):
    index, other = indices([name], over=name), tensors("fi")
    x = tensors([name])
    assert Sum(x[index] * other[index], index).evaluate({name: [1, 2], "fi": [3, 4]}) == 11
    assert (sympy.sqrt(sympy.Symbol(name)) * sympy.I * other).evaluate({name: 4, "fi": 3}) == 6j
    assert "\nimport os" not in x[index].to_source()
    assert "\n" not in str(x[index]) + x[index].latex()


def test_latex_escapes_what_is_not_mathematics():
    assert tensors(["$}%\\input{x"]).latex() == r"\mathrm{\$\}\%\backslash{}input\{x}"
    assert (sympy.Symbol("a$b") * c).latex() == r"\mathrm{a\$b} c"
    assert tensors(["\\input"]).latex() == r"\mathrm{\backslash{}input}"


def test_the_imaginary_part_reaches_the_matrix():
    matrix = (1j * (c[1].dag() * c[2] - c[2].dag() * c[1])).to_sparse().toarray()
    np.testing.assert_array_equal(matrix[1:3, 1:3], [[0, -1j], [1j, 0]])


@pytest.mark.parametrize("reach", [4, 6])
def test_dropping_cumulants_is_exact_where_they_vanish(reach):
    """In a product of two states, a cumulant that joins their modes is zero."""
    rng, count = np.random.default_rng(0), reach // 2
    weights = np.multiply.outer(*(rng.dirichlet(np.ones(2**m)).reshape([2] * m) for m in (count, 1)))
    moments = {}
    for full in itertools.product((False, True), repeat=count + 1):
        if any(full):
            product = math.prod(n(m) for m in itertools.compress(range(count + 1), full))
            moments[average(product)] = weights[tuple(1 if x else slice(None) for x in full)].sum()
    whole, right = moments.popitem()
    shorter = factorise(whole, reach, lambda word: word[0] == word[1])
    assert shorter.substitute(moments).evaluate() == pytest.approx(right)
