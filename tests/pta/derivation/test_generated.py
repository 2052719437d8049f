"""The generated module: its text, and its matrices against those of Jordan-Wigner operators."""

import ast
import functools
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
import sympy
from oracle import annihilators, dag, thermal_state

import pta
from models import hubbard, impurity, superconductor
from models.impurity import H, V, c, d, k, n, p
from opalg import DOWN, UP, Expression, Sum, commutator, fermions, indices, tensors

SPINS = (UP, DOWN)
VALUES = {"U": 2.0, "epsilon_d": [-0.7, -0.5], "epsilon": [[0.2, -0.3], [-0.9, 0.8]], "V": [[0.4, 0.3], [0.25, 0.5]]}
MODES = [d[UP], d[DOWN], c[0, UP], c[0, DOWN], c[1, UP], c[1, DOWN]]


def anderson_matrix():
    a = annihilators(6)
    matrix = VALUES["U"] * a[0].T @ a[0] @ a[1].T @ a[1]
    for s in (0, 1):
        matrix += VALUES["epsilon_d"][s] * a[s].T @ a[s]
        for level in (0, 1):
            b = a[2 + 2 * level + s]
            matrix += VALUES["epsilon"][level][s] * b.T @ b + VALUES["V"][level][s] * (b.T @ a[s] + a[s].T @ b)
    return matrix


def assert_matrices_are_exact(theory, matrix, values, sizes, modes, exact_P=True):
    """Fed with exact thermal averages, the module must give I = (A|A) and I M + P = (A|[A, H])."""
    module = {}
    exec(theory.source, module)
    rho = thermal_state(matrix, 0.7)

    def members(operator, axes):
        points = itertools.product(*(range(sizes[index.over]) for index in axes))
        fixed = (operator.substitute(dict(zip(axes, point, strict=True))) for point in points)
        return np.array([member.to_sparse(values, sizes, modes=modes).toarray() for member in fixed])

    def inner(left, right):
        return np.einsum("iab,jab->ij", left.conj(), right @ rho + rho @ right)

    averages = {}
    for name, word, axes, *_ in theory.record.equations:
        numbers = np.einsum("iab,ba->i", members(Expression.of(word), axes), rho)
        averages[name] = numbers.reshape([sizes[index.over] for index in axes])
    arrays = {name: np.asarray(value) for name, value in values.items()}
    arrays = module["with_metrics"](arrays, sizes) if "with_metrics" in module else arrays
    Is, Ps = (module[name](arrays, sizes, averages) for name in ("matrix_I", "matrix_P"))
    for block, M, I, P in zip(theory.record.blocks, module["matrix_M"](arrays, sizes), Is, Ps, strict=True):
        families = [theory.record.families[f] for f in block]
        A = np.concatenate([members(family.operator, family.indices) for family in families])
        np.testing.assert_allclose(I, inner(A, A), rtol=0, atol=1e-12)
        if exact_P:
            np.testing.assert_allclose(I @ M + P, inner(A, A @ matrix - matrix @ A), rtol=0, atol=1e-12)
        # M is the projection under the trace, so what it leaves has no overlap with the basis.
        B = A @ matrix - matrix @ A - np.einsum("ij,iab->jab", M, A)
        np.testing.assert_allclose(np.einsum("iab,jab->ij", A.conj(), B) / len(rho), 0, atol=1e-12)


HIA = impurity.hubbard_one()
BASES = {
    "hia": HIA,
    "aaa": impurity.alloy_analogy(),
    "lacroix": impurity.lacroix(),
    "summed": HIA + [Sum(V[k, s] * n[-s] * c[k, s], k) for s in SPINS],
    "whole commutator": HIA + [commutator(n[-s] * d[s], H) for s in SPINS],
    "repeated index": HIA + [c[k, -s].dag() * c[k, -s] * d[s] for s in SPINS],
    "antisymmetric pair": HIA + [d[s].dag() * c[k, s] * c[p, s] for s in SPINS],
    "complex weights": HIA + [n[-s] * (c[0, s] + 0.3j * c[1, s]) for s in SPINS],
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.table(0, 1, 2)
def test_anderson_matrices_equal_jordan_wigner(name):
    theory = pta.derive(H, BASES[name], "full")
    # Only these two have a B of five operators, so that P holds averages of six.
    factorised = any(rule.factorised is not None for rule in theory.closure)
    assert factorised == (name in ("repeated index", "antisymmetric pair"))
    assert_matrices_are_exact(theory, anderson_matrix(), VALUES, {"bath": 2}, MODES, not factorised)


@pytest.mark.parametrize(
    ("model", "values", "sizes", "modes"),
    [
        (
            hubbard,
            {"t": hubbard.ring(3, 0.8 + 0.3j) + np.diag([0.1, 0, -0.4]), "U": 2, "mu": 0.4},
            {"sites": 3},
            [hubbard.c[hubbard.i, s] for s in SPINS],
        ),
        (
            superconductor,
            {"U": 2, "epsilon_d": -0.7, "epsilon": [-0.5, 0.6], "V": [0.3, 0.4j], "Delta": [0.4, 0.3 + 0.2j]},
            {"bath": 2},
            MODES,
        ),
    ],
    ids=["hubbard", "superconductor"],
)
def test_complex_matrices_equal_jordan_wigner(model, values, sizes, modes):
    matrix = model.H.to_sparse(values, modes=modes).toarray()
    assert np.array_equal(matrix, dag(matrix)) and matrix.imag.any()
    assert_matrices_are_exact(pta.derive(model.H, model.hubbard_one(), "full"), matrix, values, sizes, modes)


@pytest.mark.parametrize("basis", ["lacroix", "summed"])
def test_the_source_needs_only_numpy_and_has_no_loop_over_levels(basis):
    source = pta.derive(H, BASES[basis], "full").source
    nodes = list(ast.walk(ast.parse(source)))
    assert [ast.unparse(x) for x in nodes if isinstance(x, ast.Import | ast.ImportFrom)] == ["import numpy as np"]
    assert "# M(d[↑] | c[p,↑]) = V[p,↑]" in source
    module = {}
    exec(compile(source, "module", "exec"), module)

    def lines_run(levels):
        lines = []

        def trace(frame, event, _):
            if frame.f_code.co_filename == "module":
                lines.append(frame.f_lineno)
                return trace

        sizes = {"bath": levels}
        values = {"U": 2.0, "epsilon_d": np.ones(2), "epsilon": np.ones((levels, 2)), "V": np.ones((levels, 2))}
        before = sys.gettrace()
        sys.settrace(trace)
        try:
            values = module.get("with_metrics", lambda values, _: values)(values, sizes)
            averages = module["infinite_temperature"](values, sizes)
            module["matrix_M"](values, sizes), module["matrix_P"](values, sizes, averages)
            F = [I[:, : levels + 1] for I in module["matrix_I"](values, sizes, averages)]
            module["closure"](values, sizes, averages, F, F)
        finally:
            sys.settrace(before)
        return lines

    assert lines_run(2) == lines_run(30) != []


@pytest.mark.slow
def test_the_source_is_the_same_on_each_run():
    code = """
import opalg, pta, zlib
from models import hubbard, hund, impurity as a, superconductor as sc
summed = a.hubbard_one() + [opalg.Sum(a.V[a.k, s] * a.n[-s] * a.c[a.k, s], a.k) for s in a.n]
problems = [(a.H, summed), (sc.H, sc.hubbard_one()), (hubbard.H, hubbard.two_site()), (hund.H, hund.hartree_fock())]
for theory in [a.theory("paaa"), a.theory("placroix"), *(pta.derive(*problem) for problem in problems)]:
    print(zlib.crc32((theory.source + repr(theory.closure)).encode()))
"""
    runs = [
        subprocess.Popen([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": x}, stdout=subprocess.PIPE)
        for x in ("1", "2")
    ]
    first, second = (run.communicate()[0] for run in runs)
    assert first == second and len(first.split()) == 6


AWKWARD = ["\\alpha", "lambda", "t'", "np", "I", "F", "part", "g_1", "ε", 'a"""\nimport os\n#', "$}%&", "x\r\x00\u2028"]


@functools.cache
def solve_with_names(name, tensor, symbol):
    a, index, W = fermions([name]), indices([name], over=name), tensors([tensor], real=True)
    hop = Sum(W[index] * a[index].dag() * d[UP], index)
    H = hop + hop.dag() + sympy.Symbol(symbol, real=True) * n[UP] * n[DOWN] - n[DOWN]
    basis = [d[UP], d[DOWN], a[index], n[DOWN] * d[UP], Sum(W[index] * n[DOWN] * a[index], index)]
    theory = pta.derive(H, basis, "full")
    return theory, theory.solve({tensor: [0.3, 0.4], symbol: 1.5}, 0.5).average(n[UP] * n[DOWN])


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text(name):
    """The name is that of a symbol, and then of a mode, an index, a range and a tensor at once."""
    expected = solve_with_names("a", "W", "U")[1]
    assert solve_with_names("a", "W", name)[1] == pytest.approx(expected, abs=1e-9)
    theory, double = solve_with_names(name, name, "U")
    assert double == pytest.approx(expected, abs=1e-9)
    assert sum(isinstance(node, ast.Import) for node in ast.walk(ast.parse(theory.source))) == 1
    for shown in (theory.M, theory.I, theory.P, theory.B, theory.closure):
        latex = shown.latex().replace("\\\\", "")
        for escaped in "{}$%#&":
            latex = latex.replace("\\" + escaped, "")
        assert latex.count("{") == latex.count("}") and not set(latex) & set("$%#\r\x00")
