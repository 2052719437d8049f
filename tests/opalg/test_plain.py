"""Expressions through JSON and back, and data that is no expression."""

import json
from fractions import Fraction

import pytest
import sympy

from opalg import DOWN, UP, InputError, Sum, average, bosons, delta, fermions, indices, tensors
from opalg.io.plain import from_data, to_data

c, b = fermions("c"), bosons("b")
k, p = indices("k p", over="bath")
V, t, W = tensors("V"), tensors("t", hermitian=True), tensors("W", real=True, symmetric=True)
x, y, z = sympy.Symbol("x", real=True), sympy.Symbol("y", positive=True), sympy.Symbol("z")
SCALARS = [
    0.1,
    1e-300,
    Fraction(-2, 7),
    0.3 - 2j,
    sympy.exp(sympy.I * sympy.pi * x / 3) * sympy.sqrt(y),
    z.conjugate() / (x - y) ** 3,
    sympy.Max(x, y) + sympy.tanh(x) + sympy.E,
    sympy.Piecewise((x, x > 1), (2, True)),
]


@pytest.mark.parametrize(
    "expression",
    [
        0 * c,
        Sum(t[k, p] * c[k, UP].dag() * c[p, UP] + W[k, p] * c[k, DOWN].dag() * c[p, 3].dag() * c[p, UP] * c[k], k, p),
        (V[k] * b[-1] * b[-1] * c[k]).dag() + delta(k, p) * average(c[k].dag() * c[0]) * c[p],
        *(scalar * c for scalar in SCALARS),
    ],
)
def test_an_expression_comes_back(expression):
    back = from_data(json.loads(json.dumps(to_data(expression))))
    assert (back, str(back)) == (expression, str(expression))


def test_a_name_is_never_code():
    name = "\"]; raise SystemExit #\n'\\"
    index = indices([name], over=name)
    expression = from_data(to_data(Sum(tensors([name])[index], index) * sympy.Symbol(name + "2")))
    assert expression.evaluate({name: [1, 2], name + "2": 5}) == 15


@pytest.mark.parametrize(
    "term, message",
    [
        ({"coefficient": "1 + 1"}, "malformed"),
        ({"coefficient": {"function": "sin", "arguments": ["1 + 1"]}}, "malformed"),
        ({"coefficient": {"function": "sympify", "arguments": [1]}}, "'sympify', which this release"),
        ({"coefficient": {"constant": "oo"}}, "'oo', which this release"),
        ({"coefficient": {"ratio": [1, 0]}}, "malformed"),
        ({"coefficient": 1, "tensors": [{"name": "t", "labels": ["0"]}]}, "malformed"),
        ({"coefficient": 1, "tensors": [{"name": "t", "labels": [{"summed": 0}]}]}, "malformed"),
        ({"coefficient": 1, "tensors": [{"name": "t", "labels": [{"spin": "up", "tilt": 1}]}]}, "'tilt', which"),
    ],
)
def test_other_data_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        from_data({"terms": [term]})


def test_a_function_that_could_not_be_read_is_not_written():
    with pytest.raises(InputError, match="cannot be stored"):
        to_data(sympy.Function("sin")(x) * c)
