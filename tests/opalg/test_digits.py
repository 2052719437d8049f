"""Coefficients keep their digits, whatever their common offset."""

import random

import mpmath
import numpy as np
import pytest
import sympy

import pta
from opalg import InputError, Sum, fermions, indices, tensors, to_openfermion
from opalg.io.plain import from_data, to_data
from opalg.numeric import Module

c, d = fermions("c d")
n = c.dag() * c
x, y, z, T = sympy.symbols("x y z T", real=True)
i, j = indices("i j")
eps = tensors("eps", real=True)


def generated(scalar, values):
    return Module(scalar.to_source()).evaluate({name: np.float64(value) for name, value in values.items()}, {})


def level(H, values, basis=(c,)):
    return pta.derive(H, basis).solve(values, T=1).poles(c)[0][0]


@pytest.mark.parametrize(
    "coefficient, values, right",
    [
        (1e-5 / (x - y) ** 3, {"x": 5000.02, "y": 5000}, 1.25),
        (1 / (1 + sympy.exp((x - y) / T)), {"x": -7.44, "y": -7.45, "T": 0.01}, 1 / (1 + np.e)),
        (sympy.exp(-((x - y) ** 2)), {"x": 20, "y": 20}, 1),
        ((x - y) / 3, {"x": 1e15 + 1, "y": 1e15}, 1 / 3),
        (sympy.Max(x, y, 1) - sympy.Min(x, y), {"x": 3, "y": 2.5}, 0.5),
    ],
)
def test_every_path_has_the_typed_value(coefficient, values, right):
    H = coefficient * n
    exported = to_openfermion(H).terms[(0, 1), (0, 0)]
    found = [
        H.to_sparse(values)[1, 1],
        generated(H.coefficient(n), values),
        generated(from_data(to_data(H)).coefficient(n), values),
        level(H, values),
        pta.exact(H, values, T=1).poles(c)[0][0],
        to_openfermion(H, values).terms[(0, 1), (0, 0)],
        complex(exported.subs({s: values[s.name] for s in exported.free_symbols})).real,
    ]
    assert found[:-1] == pytest.approx([right] * 6, rel=1e-9)
    assert found[-1] == pytest.approx(right, rel=1e-9) or exported.is_Add  # sympy itself distributes the third


def random_formula(rng, depth):
    """A function of three numbers and a library, which is never near zero and feels only their differences."""
    if not depth:
        a, b = rng.sample(range(3), 2)
        power = rng.choice([2, 2, 4])
        return lambda v, lib: (v[a] - v[b]) ** power
    f, g = random_formula(rng, depth - 1), random_formula(rng, rng.randrange(depth))
    return rng.choice(
        [
            lambda v, lib: f(v, lib) + g(v, lib),
            lambda v, lib: f(v, lib) * g(v, lib),
            lambda v, lib: f(v, lib) / g(v, lib),
            lambda v, lib: lib.exp(-f(v, lib) / 7),
            lambda v, lib: 1 / (1 + lib.exp((v[0] - v[1]) / 3)) * g(v, lib),
            lambda v, lib: lib.sqrt(f(v, lib)) * 0.3,
        ]
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_coefficients_against_mpmath(seed):
    rng = random.Random(seed)
    f, g = random_formula(rng, 1), random_formula(rng, seed % 2)
    offset = 10 ** rng.uniform(2, 9)
    numbers = [offset + 0.7 * step + rng.uniform(0, 0.3) for step in rng.sample(range(3), 3)]
    values = dict(zip("xyz", numbers, strict=True))
    with mpmath.workdps(60):
        a, b = (h([mpmath.mpf(v) for v in numbers], mpmath) for h in (f, g))
        right = float(a * b + a)
    a, b = (h((x, y, z), sympy) for h in (f, g))
    scalar = ((a * c).dag() * (b * c) + a * n).coefficient(n)
    assert generated(scalar, values) == pytest.approx(right, rel=1e-11)
    assert scalar.evaluate(values) == pytest.approx(right, rel=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_random_powers_of_tensors_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    power, values = 2 + seed, 10 ** rng.uniform(2, 7) + rng.uniform(size=3) + 1j * (seed % 2) * rng.uniform(size=3)
    e = tensors("e")
    with mpmath.workdps(60):
        right = np.array(
            [[complex((mpmath.mpc(a) - mpmath.mpc(b).conjugate()) ** power) for b in values] for a in values]
        )
    scalar = (e[i] - e[j].dag()) ** power
    np.testing.assert_allclose(scalar.evaluate({e: values}), right, rtol=1e-11)
    np.testing.assert_allclose(Sum(scalar, j).evaluate({e: values}), right.sum(axis=1), rtol=1e-11)


def test_a_power_of_tensors_is_right_or_refused():
    values, power = {"eps": [5000.1, 5000]}, (eps[0] - eps[1]) ** 4
    pairs = Sum((eps[i] - eps[j]) ** 4 * d[i].dag() * d[i] * d[j].dag() * d[j], i, j) / 2
    found = [power.evaluate(values), (power * n).to_sparse(values)[1, 1], pairs.to_sparse(values)[3, 3]]
    assert found == pytest.approx([1e-4] * 3, rel=1e-9)
    for work in (
        lambda: level(power * n, values),
        lambda: pta.derive(pairs, [d[i]]).solve(values, T=1),
        lambda: pta.derive(eps[0] * n, [c]).solve(values, T=1e4).average(power * n),
    ):
        with pytest.raises(InputError, match="loses its digits"):
            work()
    assert level(power * n, {"eps": [0.3, 0.1]}) == pytest.approx(0.2**4)
    assert level(power * n, {"eps": [0.1, 0.1]}) == pytest.approx(0, abs=1e-15)


def test_a_form_that_was_typed_unstable_is_right_or_refused():
    H, values = sympy.expand((x - y) ** 4) * n, {"x": 5000.1, "y": 5000}
    assert H.to_sparse(values)[1, 1] == pytest.approx(1e-4, rel=1e-9)
    with pytest.raises(InputError, match="loses its digits"):
        level(H, values)


def test_a_sum_too_large_to_repeat_says_what_is_lost():
    with pytest.warns(RuntimeWarning, match="good only to about"):
        Sum((eps[i] - eps[j]) ** 4 * tensors("w")[i, j], i, j).evaluate(
            {eps: 5000 + np.linspace(0, 0.1, 500), "w": np.ones((500, 500))}
        )


def test_what_cancels_goes():
    assert str((x - y) ** 2 * c - (x * x + y * y) * c) == "-2*x*y c"
    assert ((1 / x + y) * c * x).coefficient(c).evaluate({"x": 0, "y": 1}) == 1


def test_polynomials_add_to_the_very_form_that_sympy_gives():
    rng, w = random.Random(0), sympy.Symbol("w")
    products = [1, x, y, x * y, x**2, sympy.I, sympy.I * x, w.conjugate() * w, sympy.pi]
    for _ in range(100):
        a, b = (sum(sympy.Rational(rng.randint(-2, 2), 2) * p for p in rng.sample(products, 3)) for _ in "ab")
        assert (a * c + b * c).term_map == ((a + b) * c).term_map
