"""Long closures: tables against code line by line, and cuts that are remembered against those found afresh."""

import itertools

import numpy as np
import pytest
import sympy

import pta
from opalg import DOWN, UP, Sum, fermions, indices, sites, tensors
from pta.derivation import derivation, generate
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


def impurity(V, levels=(0, 1)):
    """Orbitals with Hund's coupling and a bath, whose parameters have the orbital or the spin as a label."""
    d, k, (J, e) = fermions("d"), indices("k"), tensors("J e", real=True)
    modes = list(itertools.product((0, 1), (UP, DOWN)))
    x = J * d[0, UP].dag() * (d[1, DOWN].dag() * d[0, DOWN] + d[0, DOWN].dag() * d[1, DOWN]) * d[1, UP]
    x += sum(Sum(V[k, m, s] * c[k, m, s].dag() * d[m, s], k) + e[levels[m]] * d[m, s].dag() * d[m, s] for m, s in modes)
    H = x + x.dag() + sum(U * d[m, UP].dag() * d[m, UP] * d[m, DOWN].dag() * d[m, DOWN] for m in (0, 1))
    return H, pta.grow(H, [A for m, s in modes for A in (d[m, s], c[k, m, s])])


@pytest.mark.parametrize(("real", "levels", "swaps"), [(True, (0, 1), 2), (False, (0, 1), 2), (False, (0, 2), 1)])
def test_swapped_entries_in_a_table_beside_formulas_are_those_derived_one_by_one(real, levels, swaps, monkeypatch):
    problem = impurity(tensors("V", real=real), levels)

    def results(least):
        monkeypatch.setattr(generate, "_MOST_LINES", least)
        monkeypatch.setattr(derivation, "_FEW_ENTRIES", least)
        theory, rng, sizes = pta.derive(*problem, "full"), np.random.default_rng(1), {"range": 2}
        assert ("= insert(" in theory.source) == (least == 0)
        assert len(theory.derivation._swaps._swaps) == swaps * (least == 0)

        def random(*shape):
            return rng.normal(size=(*shape, 2)) @ [1, 0 if real else 1j]

        module, values = theory.record.module, {"V": random(2, 2, 2), "e": rng.normal(size=3), "U": 2.0, "J": 0.3}
        averages = {x.name: random(*[2] * len(x.indices)) for x in theory.record.equations}
        averages |= {x.name: averages[x.name].real for x in theory.record.equations if x.word[0] == x.word[1]}
        matrices = module.matrix_I(values, sizes, averages) + module.matrix_P(values, sizes, averages)
        return list(averages), set(theory.closure), np.concatenate([np.ravel(x) for x in matrices])

    (*shared, ours), (*plain, theirs) = results(0), results(np.inf)
    assert shared == plain
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)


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
