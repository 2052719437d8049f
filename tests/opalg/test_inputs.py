"""What users hand to the algebra is applied, or refused. It is never ignored or misread."""

import builtins
import itertools
import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import sympy
from openfermion import FermionOperator, get_sparse_operator, normal_ordered

import pta
from opalg import (
    DOWN,
    UP,
    InputError,
    LimitError,
    Sum,
    average,
    bosons,
    delta,
    fermions,
    from_openfermion,
    indices,
    sites,
    tensors,
    to_openfermion,
    wick,
)
from opalg.io.plain import from_data, to_data

a, b, c = fermions("a b c")
i, j, k, p = indices("i j k p")
q = indices("q", over="other")
U, V, t = tensors("U V t", real=True)
x = sympy.Symbol("x", real=True)
n = c.dag() * c


@pytest.mark.parametrize(
    "expression, rules, right",
    [
        (Sum(a[k].dag() * a[k], k), {a: b}, Sum(b[k].dag() * b[k], k)),
        (a[k, UP] + a[0] + a["L", q], {a: 2 * b.dag()}, 2 * (b[k, UP] + b[0] + b["L", q]).dag()),
        (V[k] * a[k] + c, {V: 0}, c),
        (V[k] * a[k], {V: U, a: t * a + b}, U[k] * (t * a[k] + b[k])),
        (a[0] + a[1], {a[k]: b[k], a[0]: 0}, b[1]),
        (a[0] + a[1], {a[0]: 0, a[k]: b[k]}, b[1]),
        (a[p].dag(), {a[k]: b[k], a[0]: 0}, (1 - delta(p, 0)) * b[p].dag()),
        (a + a.dag(), {a: b, a.dag(): c.dag()}, b + c.dag()),
        (t[0, 1], {t[0, k]: 1, t[k, 1]: 2, t[0, 1]: 3}, 3),
        (V**2 / U, {U: 2}, V**2 / 2),
        (V**2 / U, {U: V}, V),
        (x * c, {x: U}, U * c),
        (c[sites("r") + 1], {c: a}, a[sites("r") + 1]),
    ],
)
def test_rules_are_applied(expression, rules, right):
    assert expression.substitute(rules) == right


@pytest.mark.parametrize(
    "expression, rules, released, cause",
    [
        (Sum(a[k], k), {a[q]: b[q]}, Sum(a[k], k), "another range"),
        (a[k], {indices("k", over="other"): 0}, a[k], "another range"),
        (x * c, {sympy.Symbol("x"): 1}, x * c, "declared differently"),
        (U * c, {sympy.Symbol("U", real=True): 1}, U * c, "declared differently"),
        (x * c, {tensors("x"): 1}, x * c, "declared differently"),
        (a[k, UP], {a[k]: b[k]}, a[k, UP], "number of labels"),
        (V[k], {tensors("V")[k]: 2}, 2, "declared differently"),
        (a, {bosons("a"): 0}, a, "declared differently"),
        (t[0, 1], {t[0, k]: 1, t[k, 1]: 2}, 1, "neither is narrower"),
        (a[0], {a[k]: b[k], a[p]: c[p]}, b[0], "neither is narrower"),
        (a[k], {a: n * b}, a[k], "where the labels go"),
    ],
)
def test_doubtful_rules_give_the_first_release_s_result_and_a_warning(expression, rules, released, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        assert expression.substitute(rules) == released
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_one_dict_of_rules_serves_several_expressions():
    modes, arrays = {c[k]: -c[k], c[q]: c[q].dag()}, {V[k]: 2, V[k, p]: 3}
    assert [y.substitute(modes) for y in (c[p], c[q], a)] == [-c[p], c[q].dag(), a]
    assert [y.substitute(arrays) for y in (V[0], V[0, 1])] == [2, 3]


def test_a_key_with_an_offset_is_refused():
    with pytest.raises(InputError, match="has an offset"):
        c[sites("r")].substitute({c[sites("r") + 1]: 0})


@pytest.mark.parametrize("creators, annihilators", [(0, 1), (1, 1), (1, 2), (2, 2), (1, 4)])
def test_wick_holds_in_a_displaced_thermal_state(creators, annihilators):
    B, mean, quanta = bosons("B"), 0.4 + 0.3j, 0.2
    lower = np.diag(np.sqrt(np.arange(1, 60)), 1) + mean * np.eye(60)
    weights = (quanta / (1 + quanta)) ** np.arange(60) / (1 + quanta)
    power = np.linalg.matrix_power
    right = (power(lower.conj().T, creators) @ power(lower, annihilators)).diagonal() @ weights
    known = {average(B): mean, average(B * B): mean**2, average(B.dag() * B): quanta + abs(mean) ** 2}
    factorised = wick(average(B.dag() ** creators * B**annihilators))
    assert factorised.substitute(known).evaluate() == pytest.approx(right)
    assert wick(average(B * n)) == average(B) * average(n)
    assert wick(average(B + B.dag()), conserve_number=True) == 0


def test_openfermion_with_families_of_modes():
    modes, hop = [c[k, UP], c[k, DOWN]], c[0, UP].dag() * c[1, UP]
    exported = to_openfermion(hop, sizes={"range": 2}, modes=modes)
    assert from_openfermion(exported, modes) == hop == from_openfermion(normal_ordered(exported), modes, {"range": 2})
    with pytest.raises(InputError, match="Give sizes"):
        from_openfermion(FermionOperator("0^ 1"), modes)
    with pytest.raises(InputError, match="not in modes"):
        to_openfermion(hop, modes=[])


def test_openfermion_on_a_cluster():
    r = sites("r")
    exported = to_openfermion(Sum(c[r].dag() * c[r + 1], r), sizes={"sites": 3}, modes=[c[r]])
    assert exported == FermionOperator("[0^ 1] + [1^ 2] + [2^ 0]")
    assert from_openfermion(FermionOperator("2"), [a[r], c[r]], {"sites": 2}) == c[0]


def test_any_order_of_operators_comes_from_openfermion():
    rng, operator = np.random.default_rng(0), FermionOperator()
    for length in rng.integers(0, 6, 200):
        word = tuple((int(rng.integers(4)), int(rng.integers(2))) for _ in range(length))
        operator += FermionOperator(word, [rng.normal(), complex(*rng.normal(size=2)), 1j, 2][rng.integers(4)])
    found = from_openfermion(operator).to_sparse(modes=[c[m] for m in range(4)])
    assert abs(found - get_sparse_operator(operator, 4)).max() < 1e-13
    assert from_openfermion(FermionOperator("0", 0.5 + 1j)).term_map == ((sympy.S.Half + sympy.I) * c[0]).term_map


def test_round_off_in_a_real_value():
    assert U.evaluate({U: 1 + 1e-17j}) == 1
    with pytest.raises(InputError, match="declared real"):
        U.evaluate({U: 1 + 1e-9j})


def test_sympy_arrays_get_values():
    g = sympy.IndexedBase("g", real=True)
    H = from_data(to_data(g[0] * sympy.exp(g[1]) * n))
    assert g[0] * sympy.exp(g[1]) * n == H
    assert (g[0] * n).to_sparse({"g": [2]})[1, 1] == 2 == H.to_sparse({g: [2, 0]})[1, 1]
    assert pta.derive(H, [c]).solve({"g": [2, 0]}, T=1).poles(c)[0] == pytest.approx([2])
    assert (sympy.MatrixSymbol("h", 1, 2)[0, 1] * n).to_sparse({"h": [[1, 3]]})[1, 1] == 3
    with pytest.raises(InputError, match="has a sympy index"):
        (g[sympy.Symbol("m")] * n).to_sparse({"g": [2]})


def test_a_symbol_is_not_an_index():
    with pytest.warns(UserWarning, match="is not the index k"):
        springs = Sum(sympy.Symbol("k") * V[k] ** 2 / 2, k)
    assert springs.evaluate({"k": 3, "V": [1, 2]}) == 7.5
    H = sympy.Symbol("p", real=True) * Sum(c[k].dag() * c[k], k) ** 2  # the derivation has indices of its own
    assert pta.derive(H, [c[p]]).solve({"p": 0}, T=1, sizes={"range": 2}).average(c[0].dag() * c[0]) == 0.5


def test_quotients_of_tensors():
    J, W = 4 * V**2 / U, tensors("W")
    assert J.evaluate({V: 3, U: 2}) == 18 and str(1 / (U - V) ** 3) == "(U - V)**(-3)"
    assert J * U == 4 * V**2 and U**-2 * U == 1 / U and U / (U + V) + V / (U + V) == 1
    assert (U * U + U * V) / (U + V) == U and from_data(to_data(J)) * U == 4 * V**2
    assert (1 / W).dag() * W.dag() == 1 and (W * W.dag() / U).is_hermitian()
    assert (1 / U).to_sympy() == 1 / sympy.Symbol("U", real=True)
    H = J * n + U * a.dag() * a * n + V * (a.dag() * c + c.dag() * a)
    solution = pta.derive(H, pta.grow(H, [a, c])).solve({V: 0.5, U: 2}, T=1)
    assert solution.average(J * n) == pytest.approx(pta.exact(H, {V: 0.5, U: 2}, T=1).average(n) / 2)
    with pytest.raises(InputError, match="declare a tensor for its inverse"):
        1 / V[k]


def test_a_sparse_value():
    assert t[i, j].evaluate({t: scipy.sparse.eye(2, k=1, format="csr")}).tolist() == [[0, 1], [0, 0]]
    model = pta.Model(Sum(t[i, i] * c[i].dag() * c[i], i), bases={"single": [c[i]]})
    assert model.solve("single", {t: 2 * scipy.sparse.eye(2)}, T=1).solution.poles(c[0])[0] == pytest.approx([2, 2])


def test_text_labels():
    h = tensors("h", hermitian=True)
    assert c["L"] * c["R"].dag() + c["R"].dag() * c["L"] == 0 == delta("L", "R") and c["L", 0] != c[0, "L"]
    assert (str(c[k, "L"].dag()), c["L", 1].latex()) == ("c†[k,L]", "c_{L 1}")
    H = sum(h[m, r] * c[m].dag() * c[r] for m in "LR" for r in "LR")
    values = {h["L", "L"]: 1, h["R", "R"]: -1, "h[L,R]": 1j}
    assert pta.derive(H, [c["L"], c["R"]]).solve(values, T=1).poles(c["L"])[0] == pytest.approx([-(2**0.5), 2**0.5])


@pytest.mark.parametrize("tiny", [Fraction(1, 10**15), Fraction(1, 3**40), sympy.Rational(1, 10**30)])
def test_exact_is_exact(tiny):
    H = a.dag() * b + b.dag() * a
    theory = pta.derive(H, [a + b, a + (1 + tiny) * b])
    assert not theory.redundant
    assert theory.solve({}, T=1).poles(a)[0] == pytest.approx([-1, 1])
    assert len(pta.derive(H, [a + 0.1 * b / 0.3, 3 * a + b, c]).redundant) == 1
    with pytest.raises(InputError, match="not Hermitian"):
        pta.derive(H + tiny * a.dag() * b, [a, b])


def test_a_tensor_may_have_any_name_that_the_generated_code_uses():
    def theory(energies):
        H = Sum(energies * c[k].dag() * c[k] + V[k] * (c[k].dag() * a + a.dag() * c[k]), k) + U * a.dag() * a * n
        return pta.derive(H, [a, c, c[k], n * a, n * Sum(V[k] * c[k], k)])

    source = theory(t).source
    called = {*re.findall(r"(?<![.\w])([a-z]\w*)\(", source)}
    names = sorted(called & {*dir(builtins), *re.findall(r"def (\w+)", source)} | {"list", "zip"})
    values, observable = {U: 1, V: [0.3, 0.4]}, a.dag() * a
    found = theory(sum(tensors(names, real=True))).solve(dict.fromkeys(names, 1 / len(names)) | values, T=1)
    assert found.average(observable) == pytest.approx(theory(t).solve({t: 1} | values, T=1).average(observable))


@pytest.mark.parametrize("large, small", ["az", "za"])
def test_sums_are_ordered_by_size(large, small):
    (m, r), (u, v), rng = indices("i j", over=large), indices("a b", over=small), np.random.default_rng(0)
    A, B, C, D = tensors("A B C D", real=True)
    values = dict(zip("ABCD", (rng.normal(size=s) for s in [(4000, 2), (2, 4000)] * 2), strict=True))
    ring = Sum(A[m, u] * B[u, r] * C[r, v] * D[v, m], m, r, u, v)
    tracemalloc.start()
    found = ring.evaluate(values, max_memory=1e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    assert found == pytest.approx(np.trace((values["B"] @ values["C"]) @ (values["D"] @ values["A"])))
    with pytest.raises(LimitError):
        ring.evaluate(dict.fromkeys("ABCD", np.ones((400, 400))), max_memory=1e6)


def test_terms_add_up_and_small_ones_go():
    H = Sum(V[k] * c[k], k) / 2 + (x + 1e-15 + 1e-16j) * a * a.dag() * b.dag() * b + 1e-13 * c
    assert sum(number * product for number, product in H.terms()) == H
    assert not any(str(product).startswith("-") for _, product in H.terms())
    assert H.drop_small(1e-12) == Sum(V[k] * c[k], k) / 2 + x * a * a.dag() * b.dag() * b


def test_a_sector_is_a_block_of_the_whole_matrix():
    B, h = bosons("B"), tensors("h", hermitian=True)
    N = {s: Sum(c[i, s].dag() * c[i, s], i) for s in (UP, DOWN)}
    H = sum(Sum(h[i, j] * c[i, s].dag() * c[j, s], i, j) for s in N) + N[UP] * N[DOWN] * (B + B.dag())
    values, modes = {h: [[1, 2j, 1], [-2j, 0, 3], [1, 3, 2]]}, [c[i, UP], B, c[i, DOWN]]
    up, down = (N[s].to_sparse(sizes={"range": 3}, modes=modes, cutoff=2).diagonal() for s in N)
    whole = H.to_sparse(values, modes=modes, cutoff=2).toarray()
    for ups, downs in itertools.product(range(4), (0, 2)):
        sector = {N[UP] + N[DOWN]: ups + downs, (N[UP] - N[DOWN]) / 2: (ups - downs) / 2}
        kept = (up == ups) & (down == downs)
        block = H.to_sparse(values, modes=modes, cutoff=2, sector=sector).toarray()
        np.testing.assert_array_equal(block, whole[kept][:, kept])
    assert N[UP].to_sparse(sizes={"range": 60}, sector={N[UP]: 2}).shape == (1770, 1770)
    for operator, sector, cause in [(c, {n: 1}, "leads out"), (n, {n: 2}, "No state"), (n, {c: 1}, "number operators")]:
        with pytest.raises(InputError, match=cause):
            operator.to_sparse(sector=sector)
