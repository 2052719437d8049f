"""Spins of any size, against matrices that are built here."""

import functools
import itertools
import json
import math
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy
from oracle import annihilators, spin_matrices

import opalg
from opalg import (
    DOWN,
    UP,
    InputError,
    Sum,
    anticommutator,
    average,
    bosons,
    commutator,
    delta,
    fermions,
    indices,
    sites,
    spin,
    spins,
    tensors,
    to_openfermion,
    wick,
)
from opalg.core import between_sites, from_weyl, to_weyl, trace, weyl_product
from opalg.io.plain import from_data, to_data
from opalg.species import projectors, size_of, steps

SIZES = [Fraction(n, 2) for n in range(1, 6)]
c, b = fermions("c"), bosons("b")
i, j, k = indices("i j k")
J = tensors("J", real=True)
S = spins("S", s=1)
BOSON_LEVELS, BOSON_KEPT = 5, 2  # no product below climbs from the kept levels to the highest


class System:
    """Spins on a few sites, and maybe a fermion on each and one boson. An operator is drawn with its matrix.

    That matrix is a function of the values of the free indices.
    """

    def __init__(self, size, count, seed, mixed=False):
        self.S, self.count, self.rng, self.mixed = spins("S", s=size), count, random.Random(seed), mixed
        self.sizes, own = {"range": count}, spin_matrices(size)
        self.shape = [len(own["z"])] * count + [2**count, BOSON_LEVELS] * mixed
        self.values = {"J": np.random.default_rng(seed).normal(size=(count, count))}
        self.on = {(name, n): self.placed(n, own[name]) for name in own for n in range(count)}
        self.modes = [self.S[i], *[c[i], b] * mixed]
        if mixed:
            self.on |= {("c", n): self.placed(count, x) for n, x in enumerate(annihilators(count))}
            self.b = self.placed(count + 1, np.diag(np.sqrt(np.arange(1, BOSON_LEVELS)), 1))

    def placed(self, position, matrix):
        return functools.reduce(np.kron, [matrix if n == position else np.eye(d) for n, d in enumerate(self.shape)])

    def letter(self):
        label = self.rng.choice([i, j, k, i, j, 0, 1])
        name = self.rng.choice(["plus", "minus", "z", "plus", "minus", "z", "x", "y", *["c", "c"] * self.mixed])
        x = c[label] if name == "c" else getattr(self.S[label], name)
        if self.rng.random() < 0.5:
            return x.dag(), lambda at: self.on[name, at.get(label, label)].conj().T
        return x, lambda at: self.on[name, at.get(label, label)]

    def operator(self, longest=3):
        letters = [self.letter() for _ in range(self.rng.randint(1, longest))]
        if self.mixed and self.rng.random() < 0.5:
            letters.append((b + 2 * b.dag(), lambda at: self.b + 2 * self.b.T))
        x = math.prod(x for x, _ in letters)

        def product(at):
            return functools.reduce(np.matmul, [matrix(at) for _, matrix in letters])

        way, every = self.rng.randrange(4), range(self.count)
        if way == 0:
            return Sum(x, i), lambda at: sum(product(at | {i: n}) for n in every)
        if way == 1:
            pairs = list(np.ndenumerate(self.values["J"]))
            return Sum(J[i, j] * x, i, j), lambda at: sum(x * product(at | {i: m, j: n}) for (m, n), x in pairs)
        return x, product

    def point(self):
        return {index: self.rng.randrange(self.count) for index in (i, j, k)}

    def matrix(self, x, at):
        return x.substitute(at).to_sparse(self.values, self.sizes, modes=self.modes, cutoff=BOSON_LEVELS - 1).toarray()

    def check(self, x, right, at):
        low = np.arange(len(right)) % BOSON_LEVELS < BOSON_KEPT if self.mixed else slice(None)
        np.testing.assert_allclose(self.matrix(x, at)[:, low], right[:, low], atol=1e-10 * max(1, abs(right).max()))


@pytest.mark.parametrize(("size", "mixed"), [*((s, False) for s in SIZES), (SIZES[0], True), (SIZES[1], True)])
def test_products_brackets_and_adjoints_equal_those_of_matrices(size, mixed):
    system = System(size, 3 if size < 2 and not mixed else 2, int(2 * size), mixed)
    for _ in range(10 if size < 2 else 6):
        (x, left), (y, right) = system.operator(), system.operator()
        found = [x * y, commutator(x, y), anticommutator(x, y), x.dag()]
        assert found[1] == found[0] - y * x
        assert found[0].dag() == y.dag() * x.dag()
        for at in (system.point(), dict.fromkeys((i, j, k), 0)):
            X, Y = left(at), right(at)
            for operator, matrix in zip(found, [X @ Y, X @ Y - Y @ X, X @ Y + Y @ X, X.conj().T], strict=True):
                system.check(operator, matrix, at)


@pytest.mark.parametrize("size", SIZES)
def test_equal_operators_have_one_form(size):
    system, r = System(size, 2, 0), sites("r", dimension=2)
    S, top = system.S, int(2 * size) + 1
    for one in (S, S[0], S[i], S["L", i, 2], S[r + (1, 0)]):
        assert one.dot(one) == one.x**2 + one.y**2 + one.z**2 == size * (size + 1)
        assert one.plus**top == 0 != one.plus ** (top - 1)
        assert math.prod(one.z - size + n for n in range(top)) == 0
        assert commutator(one.x, one.y) == 1j * one.z
    assert Sum(delta(i, j) * S[i].dot(S[j]), i, j) == size * (size + 1) * Sum(1, i)
    assert delta(i, j) * S[i].plus ** (top - 1) * S[j].plus == 0
    assert S[i].dot(S[j]).substitute({j: i}) == size * (size + 1)
    H = Sum(S[r].dot(S[r + (1, 0)]) + S[r].dot(S[r + (0, 1)]), r)
    assert commutator(H, Sum(S[r].x, r)) == 0 != commutator(H, S[r].x)
    for _ in range(8):
        x, y, z = (system.operator(2)[0] for _ in range(3))
        assert (x * y) * z == x * (y * z)


@pytest.mark.parametrize("size", SIZES)
def test_the_trace_is_that_of_the_matrices(size):
    system = System(size, 2, 1)
    for _ in range(12):
        (x, left), (y, right), at = system.operator(), system.operator(), system.point()
        X = left(at) @ right(at)
        found = trace(x * y).substitute(at).evaluate(system.values, system.sizes)
        assert found == pytest.approx(np.trace(X) / len(X), abs=1e-10)
        assert from_weyl(to_weyl(x)) == x
        assert weyl_product(to_weyl(x), to_weyl(y)) == 2 * trace(x.dag() * y)
    pairs = Sum(J[i, j] * system.S[i].plus * system.S[j].z, i, j)
    assert weyl_product(to_weyl(pairs), to_weyl(pairs)) == 2 * trace(pairs.dag() * pairs)


@pytest.mark.parametrize("size", SIZES[:3])
def test_averages_between_sites_are_those_of_a_product_state(size):
    system, rng = System(size, 3, 2), np.random.default_rng(0)
    roots = rng.normal(size=(3, system.shape[0], system.shape[0]))
    state = functools.reduce(np.kron, [x @ x.T / np.trace(x @ x.T) for x in roots])
    rules, values, one = {}, dict(system.values), system.S[i]
    for q, p in itertools.product(range(system.shape[0]), repeat=2):
        if 0 < q + p < system.shape[0]:
            rules[average(one.plus**q * one.z**p)] = tensors(name := f"mean{q}{p}", real=True)[i]
            factors = ([state, *[system.on["plus", n]] * q, *[system.on["z", n]] * p] for n in range(3))
            values[name] = [np.trace(np.linalg.multi_dot(x)) for x in factors]
    for _ in range(10):
        x, matrix = system.operator(4)
        numbers = between_sites(average(x)).substitute(rules)
        for at in (system.point(), dict.fromkeys((i, j, k), 1)):
            found = numbers.evaluate(values, system.sizes)[tuple(at[index] for index in numbers.free_indices)]
            assert found == pytest.approx(np.trace(state @ matrix(at)), abs=1e-10)
    assert between_sites(average(S.z * c.dag() * c * b)) == average(S.z) * average(c.dag() * c * b)


@pytest.mark.parametrize("size", SIZES)
def test_projectors_and_steps_are_single_entries(size):
    one = spins("S", s=size)[0]
    (mode,), right = one.z.modes(), spin_matrices(size)
    assert size_of(mode) == size and sum(projectors(mode).values()) == 1 and sum(steps(mode).values()) == one.plus
    for m, projector in projectors(mode).items():
        np.testing.assert_allclose(projector.to_sparse().toarray(), np.diag(np.diag(right["z"]) == m), atol=1e-12)
        assert steps(mode).get(m, 0) == one.plus * projector


@pytest.mark.parametrize(
    ("x", "text"),
    [
        (S[i].dot(S[j]), "-δ(i,j) S^z[i] + 1/2 S^+[i] S^-[j] + 1/2 S^+[j] S^-[i] + S^z[i] S^z[j]"),
        (Sum(J[i, j] * S[i].z * S[j].z, i, j), "Σ_(i,j) J[i,j] S^z[i] S^z[j]"),
        (S.plus * S.minus, "2 + S^z - (S^z)^2"),
        (S.z * S.minus * c.dag() * b, "c† b S^z S^-"),
        (average(S[i].plus * S["L"].z * S[j].minus), "<S^+[i] S^z[L] S^-[j]>"),
    ],
)
def test_spins_print_as_they_are_written(x, text):
    assert sorted(str(x).split(" + ")) == sorted(text.split(" + "))


def test_latex_terms_and_coefficients_use_the_written_products():
    assert (S[i].plus * S[j].z ** 2).latex() == "S^{+}_{i} (S^{z}_{j})^{2}"
    H = Sum(J[i, j] * S[i].z * S[j].z, i, j) + Sum(S[i].z ** 2, i) / 10**6
    assert [number for number, _ in H.terms()] == [Fraction(1, 10**6), 1]
    assert H.drop_small(1e-3) == H.terms()[1][1] == Sum(J[i, j] * S[i].z * S[j].z, i, j)
    assert H.coefficient(S[i].z * S[j].z) == J[i, j] + J[j, i]
    system = System(1, 2, 3, mixed=True)
    for _ in range(15):
        x = system.operator(4)[0] * average(system.operator(2)[0] + 1)
        assert sum(number * product for number, product in x.terms()) == x


@pytest.mark.parametrize("size", SIZES[:3])
def test_substitution_respects_products(size):
    system, T = System(size, 2, 4), spins("T", s=size)
    S = system.S
    turn, rename = {S[i]: (S[i].z, S[i].x, S[i].y)}, {S: T}
    for _ in range(6):
        x, y = system.operator(2)[0], system.operator(2)[0]
        for rule in (turn, rename, {S[0]: T[1]}, {S[i].plus: 1j * S[i].plus}):
            assert (x * y).substitute(rule) == x.substitute(rule) * y.substitute(rule)
        assert (x * y).substitute(rename).substitute({T[k]: S[k]}) == x * y
        assert average(x).substitute(turn) == average(x.substitute(turn))
    assert S[i].plus.substitute(rename) == T[i].plus and S[0].x.substitute(turn) == S[0].z


def test_spins_are_replaced_by_fermions_and_numbers_and_replace_them():
    half, m = spins("S"), sympy.Symbol("m", real=True)
    exchange = Sum(half.dot(spin(c, i)), i) + half[0].dot(half[1])
    d = fermions("d")
    assert exchange.substitute({half: spin(d), half[i]: spin(d, i)}) == (
        Sum(spin(d).dot(spin(c, i)), i) + spin(d, 0).dot(spin(d, 1))
    )
    assert Sum(J[i, j] * S[i].z * S[j].z, i, j).substitute({S[i]: (0, 0, m)}) == m**2 * Sum(J[i, j], i, j)
    assert S[0].dot(S[1]).substitute({S: (m, 1, 2)}) == m**2 + 5
    assert (b[i].dag() * b[i]).substitute({b: half.minus}) == half[i].z + Fraction(1, 2)
    rules = {average(S[k].plus * S[i].z): J[k, i], average(S[i].plus): m}
    assert average(S[i].z * S[j].plus).substitute(rules) == J[j, i] + m * delta(i, j)
    for key in (S.x, S.z**2):
        with pytest.raises(InputError, match="key"):
            S.z.substitute({key: 1})
    with pytest.raises(InputError, match="three components"):
        S.z.substitute({S: 1})


def test_singly_occupied_orbitals_become_spins():
    system, d = System(Fraction(1, 2), 2, 6, mixed=True), fermions("d")
    half = system.S
    there, back = {half[i]: spin(d, i)}, {spin(d, k): half[k]}
    for _ in range(10):
        x, y, z = (system.operator(2)[0] for _ in range(3))
        assert (x.substitute(there) * y.substitute(there)).substitute(back) == x * y
        assert average(z.substitute(there)).substitute(back) == average(z)
    hop = sum(d[0, s].dag() * d[1, s] for s in (UP, DOWN))
    assert (hop.dag() * hop).substitute(back) == Fraction(1, 2) - 2 * half[0].dot(half[1])
    assert spin(d, i).z.substitute({spin(d, 0): half}) == spin(d, i).z + delta(i, 0) * (half.z - spin(d, 0).z)
    assert (spin(d, "L").plus * spin(d).z).substitute({spin(d, "L"): half, spin(d): (0, 0, 3)}) == 3 * half.plus
    with pytest.raises(InputError, match="changes the number"):
        hop.substitute(back)


def test_a_sector_of_a_cluster_is_a_block_of_its_matrix():
    r, system = sites("r"), System(1, 4, 0)
    H = Sum(S[r].dot(S[r + 1]) + S[r].z ** 2, r)
    whole = sum(system.on[x, n] @ system.on[x, (n + 1) % 4] for x in "xyz" for n in range(4))
    whole += sum(system.on["z", n] ** 2 for n in range(4))
    total = np.diag(sum(system.on["z", n] for n in range(4)))
    for M in (-4, 0, 1):
        found = H.to_sparse(sizes={"sites": 4}, sector={Sum(S[r].z, r): M}).toarray()
        np.testing.assert_allclose(found, whole[np.ix_(total == M, total == M)], atol=1e-12)
    assert (S.plus * b + S.minus * b.dag()).to_sparse(cutoff=5, sector={S.z + b.dag() * b: 2}).shape == (3, 3)
    with pytest.raises(InputError, match="out of the sector"):
        S.x.to_sparse(sector={S.z: 0})
    with pytest.raises(InputError, match="A charge"):
        S.z.to_sparse(sector={S.x: 0})


def test_spins_survive_pickling_and_plain_data():
    system = System(Fraction(3, 2), 2, 5, mixed=True)
    for _ in range(8):
        x = system.operator(4)[0] * average(system.operator(2)[0] + 1)
        assert pickle.loads(pickle.dumps(x)) == x == from_data(json.loads(json.dumps(to_data(x))))
    assert pickle.loads(pickle.dumps(S))[i] == S[i]
    (stored,) = to_data(S.z)["terms"][0]["annihilators"]
    assert stored == {"spin": "S", "labels": [], "size": 1, "power": 1}
    for wrong in ({"power": 3}, {"power": 0}, {"size": 0}, {"step": 0.5}, {"size": {"ratio": [1, 3]}}):
        with pytest.raises(InputError):
            from_data({"terms": [{"coefficient": 1, "annihilators": [stored | wrong]}]})
    with pytest.raises(InputError, match="creators"):
        from_data({"terms": [{"coefficient": 1, "creators": [stored]}]})


@pytest.mark.parametrize("size", [0, -1, 0.3, "1", None, True, math.nan, math.inf, 1j, [1]])
def test_a_bad_size_is_refused(size):
    with pytest.raises(InputError, match="multiple of 1/2"):
        spins("S", s=size)


def test_sizes_and_names():
    for size in (1.5, np.float64(1.5), sympy.Rational(3, 2)):
        assert spins("A B", s=size)[1] == spins("B", s=Fraction(3, 2))
    large = spins("S", s=10**6)
    assert large.dot(large) == 10**6 * (10**6 + 1)
    assert large.z != S.z and commutator(large.plus, S.minus) == 0
    with pytest.raises(InputError, match="different sizes"):
        (spins("S").z + S.z).to_sparse()


def test_what_cannot_take_spins_says_so():
    with pytest.raises(InputError, match="not hold for spins"):
        wick(average(S.z * c.dag() * c))
    with pytest.raises(InputError, match="whole spin"):
        Sum(S[i], i)
    pytest.importorskip("openfermion")
    with pytest.raises(InputError, match="is a spin"):
        to_openfermion(S[0].z)


def test_the_released_module_path_still_works():
    from opalg.spins import SpinOperator

    assert isinstance(S[0], SpinOperator) and opalg.spins.SpinOperator is SpinOperator and opalg.spins.spin is spin
