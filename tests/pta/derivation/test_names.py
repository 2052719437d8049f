"""Whatever a name holds, it stays text: in generated code, in a saved file, in a sweep and in LaTeX."""

import ast
import collections
import random
import re

import numpy as np
import pytest
import sympy

import pta
from models.cli import main
from opalg import DOWN, UP, InputError, LimitError, Sum, fermions, indices, sites, tensors
from opalg.io.plain import from_data

pytestmark = pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")

KINDS = "orbital level label index range site energy coupling symbol function bath method observable".split()  # noqa: SIM905
PLAIN = {kind: f"my{kind}" for kind in KINDS}
# What the generator, Python, sympy or TeX gives a meaning.
PIECES = ["\0", "\0F 0 0@", "\0average ", "\0x0", "\0own0", '"""', "'''", "\\", "\n", "\r", "\x0c", "\x1a", "\x85"]
PIECES += ["\u2028", "\u202e", "\ud800", "#", "%", "$", "{", "}", "^", "_", "&", "(", ")", "@", ";", " ", "'", '"', "ε"]
WORDS = ["np", "numpy", "einsum", "add_products(", "phases", "_CLOSURE_TABLES", "lambda", "None", "order_field", "g_1"]
WORDS += ["values", "abs", "x", "t1", "matrix_M", "weights of <", "import os", "\\end{aligned}", "1", "\0slot0"]


def arbitrary_names(seed):
    rng, names = random.Random(seed), {}
    while len(names) < len(KINDS):
        parts = [rng.choice(PIECES + WORDS) if rng.random() < 0.8 else chr(rng.randrange(0x3000)) for _ in range(4)]
        name = "".join(parts[: rng.choice([1, 1, 2, 4])])
        kind = KINDS[len(names)]
        if name not in (*names.values(), "T") and not (kind == "label" and re.search(r"[][,:]", name)):
            names[kind] = name
    return names


def plain_names(names):
    """Names in the same alphabetical order, also beside the metric g_1, since that order fixes the form of a term."""
    ranked = sorted(names.values())
    return {kind: f"{'a' if name <= 'g_1' else 'n'}{ranked.index(name):02}" for kind, name in names.items()}


def impurity(names):
    (d, c), k = fermions([names["orbital"], names["level"]]), indices([names["index"]], over=names["range"])
    eps, V = tensors([names["energy"], names["coupling"]], real=True)
    U, n = sympy.Symbol(names["symbol"], real=True), {s: d[s].dag() * d[s] for s in (UP, DOWN)}
    level = {s: c[names["label"], k, s] for s in n}
    hop = sum(V[k] * level[s].dag() * d[s] for s in n)
    H = sympy.exp(U) * n[UP] * n[DOWN] - n[UP] - n[DOWN]
    H += Sum(hop + hop.dag() + sum(eps[k] * level[s].dag() * level[s] for s in n), k)
    basis = [A for s in n for A in (d[s], level[s], n[-s] * d[s], Sum(V[k] * n[-s] * level[s], k))]
    return pta.Model(
        H,
        bases={names["method"]: (basis, "full")},
        observables={names["observable"]: n[UP] * n[DOWN]},
        baths={names["bath"]: (eps, V)},
        values={names["symbol"]: 0.5, names["bath"]: pta.baths.Discrete([-0.4, 0.6], [0.3, 0.2])},
    )


def chain(names):
    c, i = fermions([names["orbital"]]), sites([names["site"]], over=names["range"])
    t, U = tensors([names["coupling"], names["energy"]], real=True)
    n = {s: c[i, s].dag() * c[i, s] for s in (UP, DOWN)}
    hop = Sum(sum(c[i + 1, s].dag() * c[i, s] for s in n), i)
    basis = [A for s in n for A in (c[i, s], n[-s] * c[i, s] + t * c[i + 1, s] * n[-s])]
    theory = pta.derive(U * Sum(n[UP] * n[DOWN], i) - t * (hop + hop.dag()), basis)
    return theory.solve({names["coupling"]: 0.3, names["energy"]: 1}, T=1, kpoints=4, check=False), n[UP]


def skeleton(source):
    """The nodes of the syntax tree without its strings and its own variables.

    The averages in a sum are sorted by their printed names, and b - a may become -a + b. So signs are left out too.
    """
    tree = ast.parse(source)
    own = {x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    assert all(re.fullmatch(r"[A-Za-z]\w*|_|_[A-Z_]+TABLES", name, re.ASCII) for name in own)
    called = [x.func.id for x in ast.walk(tree) if isinstance(x, ast.Call) and isinstance(x.func, ast.Name)]
    assert not own.intersection(called)
    nodes = (x for x in ast.walk(tree) if not isinstance(x, ast.Add | ast.Sub | ast.UnaryOp | ast.USub))
    kinds = [(type(x).__name__, getattr(x, "attr", getattr(x, "name", None))) for x in nodes]
    foreign = [x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and x.id not in own]
    numbers = [x.value for x in ast.walk(tree) if isinstance(x, ast.Constant) and not isinstance(x.value, str)]
    return collections.Counter(kinds + foreign + numbers)


def check_latex(text):
    assert text.isascii() and all(x.isprintable() or x == "\n" for x in text)
    bare = re.sub(r"\\[\\{}$%#&]", "", text)
    assert bare.count("{") == bare.count("}") and not set(bare) & set("$%#")
    assert bare.count("\\begin{") == bare.count("\\end{")


def outcome(names, folder):
    model, method, symbol = impurity(names), names["method"], names["symbol"]
    model.solve(method, T=0.5).save(folder / "impurity.h5")
    lattice, n = chain(names)
    lattice.save(folder / "chain.h5")
    result, lattice = pta.load(folder / "impurity.h5"), pta.load(folder / "chain.h5")
    theories = [result.solution.theory, lattice.theory]
    for theory in theories:
        for shown in (theory.H, theory.M, theory.I, theory.B, theory.closure):
            check_latex(shown.latex())
    function = sympy.Function(re.sub("[\0\ud800]", "%", names["function"]))  # sympy refuses these two
    check_latex((function(sympy.IndexedBase(symbol)[0]) ** 2 * n).latex())
    tables = [
        pta.sweep(model, method, {symbol: [0.2, 0.5]}, T=0.5, out=folder / "scan.csv", workers=1) for _ in range(2)
    ]
    found = [row[names["observable"]] for table in tables for row in table]  # the second is read from the file
    numbers = [result.observables[names["observable"]], lattice.average(n), *found]
    return np.hstack(numbers), [skeleton(theory.source) for theory in theories]


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 24))])
def test_any_text_serves_as_any_name(seed, tmp_path_factory):
    names = arbitrary_names(seed)
    numbers, skeletons = outcome(names, tmp_path_factory.mktemp("any"))
    plain = outcome(plain_names(names), tmp_path_factory.mktemp("plain"))
    np.testing.assert_allclose(numbers, plain[0], rtol=0, atol=1e-8)
    for ours, theirs in zip(skeletons, plain[1], strict=True):
        assert ({**ours - theirs}, {**theirs - ours}) == ({}, {})


@pytest.mark.parametrize("seed", range(3))
def test_any_text_serves_as_the_name_of_a_model_and_its_method(seed, tmp_path, capsys):
    names = arbitrary_names(seed)
    method = "a\n" + names["method"]
    path = tmp_path / (re.sub("[\0/:\ud800]", "", f"a\n%{names['bath']}") + ".py")
    lines = ["import opalg, pta", "d = opalg.fermions('d')", f"model = pta.Model(d.dag() * d, {{{method!a}: [d]}})"]
    path.write_text("\n".join(lines))
    assert main(["derive", "--model", str(path), "--method", method, "--latex"]) == 0
    first, second, *rest = capsys.readouterr().out.splitlines()
    assert first.startswith("% a") and first.endswith("projection") and not second
    check_latex("\n".join(line for line in rest if not line.startswith("% ")))


def test_a_name_in_a_saved_file_is_never_run(tmp_path):
    marker = tmp_path / "marker"
    solution, n = chain(PLAIN | {"coupling": f"\0F 0 0@open({str(marker)!r}, 'w').close() or (0,)"})
    solution.save(tmp_path / "run.h5")
    loaded = pta.load(tmp_path / "run.h5")
    assert not marker.exists()
    assert loaded.average(n) == pytest.approx(chain(PLAIN)[0].average(n), abs=1e-9)


@pytest.mark.parametrize("place", ["function", "bound symbol"])
def test_a_name_inside_a_formula_is_never_run(place, tmp_path):
    name, x = f"open({str(tmp_path / 'marker')!r}, 'w').close() or abs", sympy.Symbol("x")
    bound = sympy.Symbol(name)
    formula = sympy.Function(name)(x) if place == "function" else sympy.Sum(x**bound, (bound, 0, 2))
    with pytest.raises(InputError, match="numpy cannot evaluate"):
        pta.derive(sympy.re(formula) * fermions("d").dag() * fermions("d"), [fermions("d")])
    assert not list(tmp_path.iterdir())


def test_numpy_strings_are_names_too():
    x, y = tensors(np.array(["x", "y"]))
    assert (x * y).evaluate({"x": 2, "y": 3}) == 6


def test_a_parameter_cannot_take_the_place_of_the_grid():
    with pytest.raises(InputError, match="'k points' is that of the grid"):
        chain(PLAIN | {"coupling": "k points"})


def test_a_file_cannot_ask_for_a_huge_power():
    with pytest.raises(LimitError):
        from_data({"terms": [{"coefficient": {"function": "Pow", "arguments": [3, 10**10]}}]})
