"""Long closures: tables against code line by line, and cuts that are remembered against those found afresh."""

import itertools

import numpy as np
import pytest
import sympy

import pta
from opalg import Sum, fermions, sites, tensors
from pta.derivation import generate
from pta.derivation.cuts import Cuts
from pta.lattice.grid import grid

c, t, U = fermions("c"), tensors("t"), sympy.Symbol("U", real=True)


def number(x):
    return c[x].dag() * c[x]


def cluster(rng):
    """Coefficients of each kind, and modes that interact unequally, so that the cuts have weights."""
    pairs = list(itertools.combinations(range(3), 2))
    hop = sum(x * c[a].dag() * c[b] for x, (a, b) in zip([t[0, 1], rng.normal(), 0.5j], pairs, strict=True))
    H = hop + hop.dag() + U * number(0) * number(1) + rng.normal() * number(1) * number(2)
    basis = [c[0], c[1], c[2], number(0) * c[1], number(1) * c[2]]
    return H, basis, {"t": rng.normal(size=(2, 2, 2)) @ [1, 1j], "U": rng.normal(size=())}


def chain(rng):
    i = sites("i")
    hop = Sum(t * c[i].dag() * c[i + 1], i)
    H = hop + hop.dag() + rng.normal() * Sum(number(i) * number(i + 1), i)
    return H, [c[i], number(i + 1) * c[i]], {"t": rng.normal(size=2) @ [1, 1j]} | grid(4, 1, False)


@pytest.mark.parametrize(("problem", "projection"), [(cluster, "full"), (cluster, "partial"), (chain, "full")])
def test_tables_give_what_single_lines_give(problem, projection, monkeypatch):
    H, basis, values = problem(np.random.default_rng(0))

    def results(most_lines):
        monkeypatch.setattr(generate, "_MOST_LINES", most_lines)
        theory, rng = pta.derive(H, basis, projection), np.random.default_rng(1)
        assert ("add_products" in theory.source) == (most_lines == 0)
        module = theory.record.module
        start = module.infinite_temperature(values, {})
        averages = {name: x + rng.normal(size=2) @ [1, 1j] for name, x in start.items()}
        matrices = module.matrix_M(values, {}) + (Is := module.matrix_I(values, {}, averages))
        matrices += module.matrix_P(values, {}, averages) if projection == "full" else module.matrix_K(values, {})
        shapes = [(*I.shape[:-1], len(x), 2) for I, x in zip(Is, module.single_shapes({}), strict=True)]
        F, G = ([rng.normal(size=shape) @ [1, 1j] for shape in shapes] for _ in "FG")
        step = module.closure(values, {}, averages, F, G)
        return np.concatenate([np.ravel(x) for x in (*start.values(), *matrices, *step.values())])

    np.testing.assert_allclose(results(0), results(np.inf), rtol=0, atol=1e-12)


@pytest.mark.parametrize("problem", [cluster, chain])
def test_the_cuts_of_a_product_do_not_depend_on_earlier_ones(problem, monkeypatch):
    H, basis, _ = problem(np.random.default_rng(0))
    source, best = pta.derive(H, basis, "full").source, Cuts.best
    monkeypatch.setattr(Cuts, "best", lambda x, word: best(Cuts(x._span, x._interactions, x._bonds), word))
    assert pta.derive(H, basis, "full").source == source
