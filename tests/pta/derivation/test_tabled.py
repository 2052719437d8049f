"""Tables that are derived once for each symmetry, against the formulas that the general rules spell out one by one."""

import itertools
import pickle

import numpy as np
import pytest
import sympy
from oracle import annihilators

import pta
from opalg import DOWN, UP, Sum, fermions, sites, tensors
from pta.derivation import derivation
from pta.derivation.numbering import anticommutator_of
from pta.lattice.grid import grid

c, d = fermions("c d")
(t, U, V), z, J = tensors("t U V", real=True), tensors("z"), sympy.Symbol("J", real=True)
SPINS, VALUES = (UP, DOWN), {"t": 0.9, "U": 2.1, "V": 0.4, "J": 0.3, "z": 0.3 + 0.7j}


def n(*labels, of=c):
    return of[labels].dag() * of[labels]


def hermitian(x):
    return x + x.dag()


def grown(H, basis, times=1):
    return grown(H, pta.grow(H, basis), times - 1) if times else (H, basis)


def hubbard(steps, times=1, hop=t, more=lambda i: 0 * n(i, UP)):
    i = sites("i", len(steps[0]))
    H = sum(hermitian(hop * c[i, s].dag() * c[i + step, s]) for step in steps for s in SPINS)
    return grown(Sum(H + U * n(i, UP) * n(i, DOWN) + more(i), i), [c[i, s] for s in SPINS], times)


def spinless(steps, hop=t):
    i = sites("i", len(steps[0]))
    return grown(Sum(sum(hermitian(hop * c[i].dag() * c[i + r]) + V * n(i) * n(i + r) for r in steps), i), [c[i]])


def ordered(order, **options):
    H, basis = hubbard([(1, 0), (0, 1)])
    (i,) = basis[0].free_indices
    return H, basis + [x.dag() for x in basis if not options], {"order": Sum(order(i), i), **options}


def two_bands():
    """One band is free, and the site is the last label."""
    i = sites("i")
    H = sum(hermitian(t * c[s, i].dag() * c[s, i + 1] + z * c[s, i].dag() * d[s, i]) for s in SPINS)
    return grown(Sum(H + U * n(UP, i, of=d) * n(DOWN, i, of=d), i), [x[s, i] for x in (c, d) for s in SPINS], 2)


def triangle():
    H = sum(hermitian(t * c[a, s].dag() * c[b, s]) for a, b in itertools.combinations(range(3), 2) for s in SPINS)
    return grown(H + sum(U * n(a, UP) * n(a, DOWN) for a in range(3)), [c[a, s] for a in range(3) for s in SPINS])


def unequal():
    """Coefficients of each kind, cuts with weights, and a mixture in the basis."""
    H = hermitian(z * c[0].dag() * c[1] + 0.37 * c[1].dag() * c[2] + 0.5j * c[0].dag() * c[2] + t * c[2].dag() * c[3])
    H += (J - 0.2) * n(0) * n(1) + U * n(1) * n(2) / 3
    return H, [c[0], c[1], c[2], c[3], n(0) * c[1], n(1) * (c[2] + 0.3 * c[0]), (t * n(2) + U * n(3)) * c[1]]


def bond_sums():
    """Under a reflection one family changes its sign, and each lies about another origin."""
    H, basis = hubbard([(1,)])
    (i,) = basis[0].free_indices
    return H, basis + [n(i + 2, -s) * (c[i + 3, s] - c[i + 1, s]) for s in SPINS]


# Each with the number of its symmetries.
PROBLEMS = {
    "chain": (lambda: hubbard([(1,)], 2), 4),
    "field": (lambda: hubbard([(1,)], 2, more=lambda i: V * n(i, UP)), 2),
    "complex chain": (lambda: hubbard([(1,)], 2, z), 2),
    "cubic": (lambda: hubbard([(1, 0, 0), (0, 1, 0), (0, 0, 1)]), 96),
    "triangular": (lambda: hubbard([(1, 0), (0, 1), (1, 1)]), 24),
    "complex triangular": (lambda: hubbard([(1, 0), (0, 1), (-1, -1)], 1, z), 12),
    "unlike spins": (lambda: hubbard([(1,)], more=lambda i: V * n(i, UP) * n(i + 1, UP)), 2),
    "rectangular": (
        lambda: hubbard([(1, 0), (0, 1)], more=lambda i: V * hermitian(c[i, UP].dag() * c[i + (1, 0), UP])),
        4,
    ),
    "spinless": (lambda: spinless([(1, 0), (0, 1)]), 8),
    "neel": (lambda: ordered(lambda i: n(i, UP) - n(i, DOWN), wave_vector=(np.pi, np.pi)), 8),
    "pairing": (lambda: ordered(lambda i: hermitian(c[i, UP] * c[i, DOWN])), 8),
    "two bands": (two_bands, 4),
    "triangle": (triangle, 12),
    "unequal": (unequal, 1),
    "bond sums": (bond_sums, 4),
}


def both(monkeypatch, H, basis, options=None, *, projection):
    theories = []
    for few in (0, np.inf):
        monkeypatch.setattr(derivation, "_FEW_ENTRIES", few)
        theories.append(pta.derive(H, basis, projection, **options or {}))
        assert ("STAGES" in theories[-1].source) == (few == 0)
    return theories


def one_step(theory):
    """The module's results for averages, F and G that have no symmetry."""
    record, rng = theory.record, np.random.default_rng(0)
    sizes = {index.over: 1 for index in record.families[0].indices}
    real = theory.derivation.symmetry.real
    values = record.with_metrics({name: np.asarray(VALUES[name]) for name in record.parameters.kinds}, {})
    values |= grid(3, record.dimension, False) if record.dimension else {}

    def random(shape, real):
        return rng.normal(size=(*shape, 2)) @ [1, 0 if real else 1j]

    module, hermitian = record.module, {x.name for x in record.equations if x.word.creators == x.word.annihilators}
    start = module.infinite_temperature(values, sizes)
    averages = {name: random((), real or name in hermitian) for name in start}
    matrices = Is = module.matrix_I(values, sizes, averages)
    matrices = matrices + (module.matrix_P(values, sizes, averages) if record.projection == "full" else [])
    shapes = [(*I.shape[:-1], len(x)) for I, x in zip(Is, module.single_shapes({}), strict=True)]
    F, G = ([random(shape, real and not record.dimension) for shape in shapes] for _ in "FG")
    step = module.closure(values, sizes, averages, F, G)
    assert list(step) == list(start) == [x.name for x in record.equations]
    return np.concatenate([np.ravel(x) for x in (*start.values(), *matrices, *step.values())])


def assert_alike(tabled, plain):
    assert [x[:3] for x in tabled.record.equations] == [x[:3] for x in plain.record.equations]
    assert tabled.reach == plain.reach
    np.testing.assert_allclose(one_step(tabled), one_step(plain), rtol=0, atol=1e-11)


@pytest.mark.table(0, 1, 2, 4, 6, 8)
@pytest.mark.parametrize("projection", ["partial", "full"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_tables_give_what_formulas_give(name, projection, monkeypatch):
    problem, symmetries = PROBLEMS[name]
    tabled, plain = both(monkeypatch, *problem(), projection=projection)
    assert_alike(tabled, plain)
    assert len(tabled.record.module.ROTATIONS) == symmetries


@pytest.mark.slow
def test_the_square_lattice_grown_twice(monkeypatch):
    tabled, plain = both(monkeypatch, *hubbard([(1, 0), (0, 1)], 2), projection="full")
    assert_alike(tabled, plain)
    assert len(tabled.source.encode()) < 1e6


@pytest.mark.table(1)
@pytest.mark.parametrize("hop", [t, z])
def test_rules_and_observables_are_the_same(hop, monkeypatch):
    H, basis = hubbard([(1,)], 2, hop)
    (i,) = basis[0].free_indices
    tabled, plain = both(monkeypatch, H, basis, projection="full")
    tabled = pickle.loads(pickle.dumps(tabled))
    assert set(tabled.closure) == set(plain.closure)
    far = [
        n(i, UP) * n(i + 6, DOWN),
        c[i, UP].dag() * c[i + 20, UP],
        c[i, UP].dag() * c[i + 10**6, UP],
        n(i, UP) * n(i + 1, UP) * n(i + 4, DOWN),
        H,
    ]
    values = {name: VALUES[name] for name in plain.record.parameters.kinds}
    solutions = [x.solve(values, T=2, kpoints=48, check=False) for x in (tabled, plain)]
    np.testing.assert_allclose(*([x.average(y) for y in far] for x in solutions), rtol=0, atol=1e-9)


def test_the_anticommutator_of_monomials_equals_that_of_matrices():
    kinds = [[a, a.T, a.T @ a] for a in annihilators(4)]

    def matrix(x):
        return np.linalg.multi_dot([np.eye(16), np.eye(16), *(kinds[factor // 3][factor % 3] for factor in x)])

    choices = itertools.product(*([(), (3 * m,), (3 * m + 1,), (3 * m + 2,)] for m in range(4)))
    odd = {x: matrix(x) for x in (sum(parts, ()) for parts in choices) if sum(f % 3 != 2 for f in x) % 2}
    for (x, X), (y, Y) in itertools.product(odd.items(), list(odd.items())[::3]):
        assert np.array_equal(sum((count * matrix(w) for count, w in anticommutator_of(x, y)), 0 * X), X @ Y + Y @ X)
