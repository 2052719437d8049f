import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy

import opalg
from opalg import DOWN, UP, InputError, LimitError, Sum, average, bosons, commutator, delta, fermions, indices, tensors

c, d = fermions("c d")
b = bosons("b")
k, p = indices("k p", over="bath")
V, t = tensors("V"), tensors("t", hermitian=True)
U, theta = sympy.symbols("U theta", real=True)


@pytest.mark.parametrize(
    "half", [0.5, np.float32(0.5), np.array(0.5), Fraction(1, 2), sympy.S.Half, sympy.Float(0.5), 0.5 + 0j]
)
def test_every_kind_of_number_is_a_coefficient(half):
    assert half * c == c * half == c / 2
    assert half - c == -(c - half)


def test_equality_sees_through_sympy_forms():
    assert (U + 1) ** 2 * c == (U**2 + 2 * U) * c + c
    assert sympy.cos(theta) ** 2 * c + sympy.sin(theta) ** 2 * c == c
    assert U / (U + 1) * c + c / (U + 1) - c == 0
    assert sympy.exp(sympy.I * theta) * c == (sympy.cos(theta) + sympy.I * sympy.sin(theta)) * c
    assert hash(c * c.dag() + c.dag() * c) == hash(1)


def test_addition_leaves_its_operands_alone():
    first = total = c[0]
    total += c[1]
    assert first == c[0] != total


def test_text_and_latex_keep_the_users_names():
    m = indices("m", over="bath")
    hop = (U + 1) * Sum(V[m, UP] * c[m, UP].dag() * d[UP], m)
    assert str(hop) == "(U + 1) Σ_m V[m,↑] c†[m,↑] d[↑]"
    assert hop.latex() == r"\left(U + 1\right) \sum_{m} V_{m \uparrow} c^{\dagger}_{m \uparrow} d_{\uparrow}"
    assert str(Sum(V[k] * c[k], k) * c[k].dag()) == "V[k] - Σ_p V[p] c†[k] c[p]"
    assert (sympy.Symbol("epsilon_d") * d / 2)._repr_latex_() == r"$\displaystyle \frac{\epsilon_{d}}{2} d$"
    assert str(0.1 * U * d - 0.3j * c) == "-0.3*I c + 0.1*U d"


def test_bosons_mix_with_fermions():
    assert commutator(b[k], b[p].dag()) == delta(k, p)
    assert commutator(b, c) == 0 and b * b != 0
    assert b**2 * b.dag() ** 2 == b.dag() ** 2 * b**2 + 4 * b.dag() * b + 2
    word = c * b * d.dag() * b.dag() * c.dag() * b
    lower, spin, string = np.diag(np.sqrt([1, 2, 3, 4]), 1), np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    B, C = np.kron(np.eye(2), np.kron(lower, np.eye(2))), np.kron(spin, np.eye(10))
    D = np.kron(string, np.kron(np.eye(5), spin))
    np.testing.assert_allclose(word.to_sparse(modes=[c, b, d], cutoff=4).toarray(), C @ B @ D.T @ B.T @ C.T @ B)


def test_substitution():
    H = U * Sum(t[k, p] * c[k].dag() * c[p], k, p)
    assert H.substitute({U: 2, t[k, p]: delta(k, p)}) == 2 * Sum(c[k].dag() * c[k], k)
    assert H.substitute({c[k]: V[k] * d}) == U * Sum(V[k].dag() * t[k, p] * V[p], k, p) * d.dag() * d
    assert Sum(c[k], k).substitute({c[0]: d}) == Sum(c[k], k) - c[0] + d
    assert (c.dag() * d).substitute({c: d, d: c}) == d.dag() * c
    assert (c[k].dag() * c[p]).substitute({k: p, p: k}) == c[p].dag() * c[k]
    assert t[1, 0].substitute({t[0, 1]: 1j}) == -1j
    assert average(c.dag() * c).substitute({c: d.dag()}) == 1 - average(d.dag() * d)
    pair = average(c[p] * c[1])
    assert pair.substitute({average(c[1] * c[2]): 5}) == pair * (1 - delta(p, 2)) - 5 * delta(p, 2)


def test_a_replacement_does_not_capture_a_summed_index():
    assert Sum(V[k] * d, k).substitute({d: c[k]}) == Sum(V[p], p) * c[k]


def test_coefficient():
    n = d[DOWN].dag() * d[DOWN]
    total = U * n * d[UP] + Sum(V[k] * c[k], k) + 3 + 5 * b.dag() ** 2
    assert total.coefficient(n * d[UP]) == U
    assert total.coefficient(c[p]) == V[p]
    assert (total.coefficient(1), total.coefficient(d[UP]), total.coefficient(b.dag() ** 2)) == (3, 0, 5)
    assert Sum(V[k, p] * c[k] * c[p], k, p).coefficient(c[k] * c[p]) == V[k, p] - V[p, k]


def test_an_index_can_run_over_spins():
    s = indices("s", over="spin")
    difference = Sum(d[s].dag() * d[s], s) - d[UP].dag() * d[UP]
    assert difference.to_sparse().diagonal().tolist() == [0, 1, 0, 1]


def test_openfermion_agrees():
    import openfermion

    hopping = np.array([[1, 2j, 0], [-2j, 1e-12, 3], [0, 3, 0]])
    H = Sum(t[k, p] * c[k].dag() * c[p], k, p) + U * c[0].dag() * c[0] * c[2].dag() * c[2]
    theirs = opalg.to_openfermion(H, {t: hopping, U: 2})
    assert theirs.terms[(1, 1), (1, 0)] == 1e-12
    ours = H.to_sparse({t: hopping, U: 2}).toarray()
    np.testing.assert_allclose(openfermion.get_sparse_operator(theirs).toarray(), ours, atol=1e-14)
    np.testing.assert_allclose(opalg.from_openfermion(theirs * theirs).to_sparse().toarray(), ours @ ours, atol=1e-12)
    symbolic = U * d[UP].dag() * d[DOWN]
    modes = [d[DOWN], d[UP]]
    assert opalg.to_openfermion(symbolic, modes=modes).terms == {((1, 1), (0, 0)): U}
    assert opalg.from_openfermion(opalg.to_openfermion(symbolic, modes=modes), modes) == symbolic


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: c[1.5], "not a label"),
        (lambda: float("nan") * c, "must be finite"),
        (lambda: c / d, "Cannot divide"),
        (lambda: c / 0, "Cannot divide"),
        (lambda: c**-1, "whole number"),
        (lambda: Sum(c[k], "k"), "distinct indices"),
        (lambda: c.coefficient(c + d), "one normal-ordered product"),
        (lambda: c.substitute({c * d: 1}), "Cannot replace"),
        (lambda: opalg.wick(c.dag() * c), r"wick\(average"),
        (lambda: c[k].to_sparse(sizes={"bath": 2}), "free indices"),
        (lambda: Sum(c[k], k).to_sparse(), "sizes={'bath': n}"),
        (lambda: (Sum(c[k], k) + c[2]).to_sparse(sizes={"bath": 2}), "outside the range"),
        (lambda: (c[0] + c[UP]).to_sparse(), "both spins and integers"),
        (lambda: b.to_sparse(), "cutoff="),
        (lambda: c.to_sparse(modes=[d]), "not among the modes"),
        (lambda: V.to_sympy(), "Substitute symbols"),
        (lambda: c.evaluate(), "holds operators"),
        (lambda: (V[k] + V).evaluate({V: 1}), "Two parameters are named 'V'"),
        (lambda: t[k, p].evaluate({t: [[0, 1], [2, 0]]}), "declared Hermitian"),
        (lambda: (V / U).evaluate({V: 1, U: 0}), "NaN or infinite at these values"),
        (lambda: (V * sympy.besselj(0, U)).to_source(), "numpy cannot evaluate"),
        (lambda: opalg.to_openfermion(b), "is a boson"),
    ],
)
def test_mistakes_name_their_cause(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_the_limit_on_terms_can_be_raised():
    wide = sum(c[n] for n in range(30))
    with opalg.term_limit(100), pytest.raises(LimitError, match="more than 100 terms.*term_limit"):
        wide.dag() * wide
    with opalg.term_limit(1000):
        assert (wide.dag() * wide).coefficient(c[3].dag() * c[7]) == 1


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "openfermion", None)
    with pytest.raises(opalg.MissingExtraError, match=r"\[openfermion\]"):
        opalg.to_openfermion(c)


def test_the_algebra_imports_no_heavy_library():
    code = "import sys, opalg; c = opalg.fermions('c'); print(c * c.dag() / 2, {'sympy', 'numpy'} & {*sys.modules})"
    output = subprocess.run([sys.executable, "-X", "utf8", "-c", code], capture_output=True, check=True).stdout
    assert output.decode().strip() == "1/2 - 1/2 c† c set()"


def test_fractions_of_symbols_have_one_form():
    x, y = sympy.symbols("x y", real=True)
    assert c / (x + y) + c / (x - y) == 2 * x * c / (x**2 - y**2) != c / x
    assert str((x**2 - y**2) * c / (x + y)) == "(x - y) c"
    assert str(x * sympy.cos(theta) ** 2 * c + x * sympy.sin(theta) ** 2 * c) == "x c"
    assert sympy.sin(2 * theta) * c == 2 * sympy.sin(theta) * sympy.cos(theta) * c
    assert sum(x * sympy.exp(2 * sympy.pi * sympy.I * m / 7) * c for m in range(7)) == 0
    assert (sympy.Abs(x) - x) * c != 0 != (sympy.sqrt(2) - 2**0.5) * c
    assert (sympy.cos(theta) / 10**30 + 1) * c != c


def test_a_complex_symbol_can_be_evaluated():
    w = sympy.Symbol("w")
    assert ((w * V).dag() + sympy.Abs(w) + sympy.re(w)).evaluate({w: 3 + 4j, V: 1j}) == 4 - 3j


def test_a_numpy_integer_does_not_overflow():
    assert np.int64(2**40) * (np.int64(2**40) * c) == 2**80 * c
