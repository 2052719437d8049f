"""Each short cut of the algebra, against the plain way on seeded random input."""

import gc
import math
import random
from fractions import Fraction

import pytest
import sympy
from openfermion import FermionOperator

from opalg import (
    DOWN,
    UP,
    LimitError,
    anticommutator,
    bosons,
    commutator,
    fermions,
    from_openfermion,
    term_limit,
)
from opalg.core import collector_paused, products, tidy
from opalg.core.coefficients import exact_sum, times
from opalg.expression import as_expression, total

(c, d), b = fermions("c d"), bosons("b")


def test_words_without_an_index_multiply_as_any_others(monkeypatch):
    rng, modes = random.Random(0), [c[0], c[1], c[2], d[UP], d[DOWN], b[0], b[1]]
    letters = modes + [mode.dag() for mode in modes]

    def draw():
        words = (rng.choices(letters, k=rng.randint(0, 4)) for _ in range(3))
        return total(math.prod(word, start=as_expression(Fraction(rng.randint(1, 5), 2))) for word in words)

    def results():
        return [(x * y, commutator(x, y), anticommutator(x, y)) for x, y in pairs]

    pairs = [(draw(), draw()) for _ in range(100)]
    fast, outline = results(), products._outline
    monkeypatch.setattr(products, "_outline", lambda word: outline(word)._replace(numbered=False))
    assert results() == fast


def test_remembered_products_of_fractions():
    rng = random.Random(0)
    numbers = [tidy(Fraction(rng.randint(-6, 6), rng.randint(1, 4))) for _ in range(30)] + [sympy.Symbol("x")]
    assert all(times(x, y) == x * y for x in numbers for y in numbers)


def test_floats_add_to_the_very_form_that_sympy_gives():
    rng = random.Random(0)

    def part():
        return rng.choice([0.0, 0.5, -0.5, 1.0, -1.0, rng.gauss(0, 1), 1e-300 * rng.random(), 1e20 * rng.random()])

    for _ in range(300):
        numbers = [rng.choice([complex(part(), part()), part(), 3]) for _ in range(rng.randint(1, 3))]
        plain = tidy(sum(sympy.Rational(x.real) + sympy.I * sympy.Rational(x.imag) for x in numbers))
        found = exact_sum(numbers)
        assert (found, type(found), hash(found)) == (plain, type(plain), hash(plain))


@pytest.mark.parametrize(
    "modes",
    [[c[0], c[1], c[2], c[3]], [d[DOWN], c[1], d[UP], c[1]], [c[1], c[0].dag(), c[0] + d[UP] / 2, b[0]]],
    ids=["sorted", "shuffled and repeated", "mixed"],
)
def test_from_openfermion_equals_the_products_one_by_one(modes):
    rng, operator = random.Random(0), FermionOperator()
    for _ in range(150):
        word = tuple((rng.randrange(4), rng.randrange(2)) for _ in range(rng.randint(0, 6)))
        operator.terms[word] = rng.choice([rng.random(), complex(rng.random(), rng.random()), 1j, -1j, 0.5, 2])
    plain = total(
        math.prod((modes[n].dag() if creates else modes[n] for n, creates in word), start=as_expression(number))
        for word, number in operator.terms.items()
    )
    assert from_openfermion(operator, modes).term_map == plain.term_map


def test_from_openfermion_drops_what_cancels_and_keeps_to_the_limit():
    assert not from_openfermion(FermionOperator("0^ 1^", 0.1 + 0.3j) + FermionOperator("1^ 0^", 0.1 + 0.3j)).term_map
    with term_limit(100), pytest.raises(LimitError):
        from_openfermion(FermionOperator([(n, creates) for creates in (0, 1) for n in range(8)]))
    assert gc.isenabled()


def test_a_pause_leaves_the_collector_as_it_was():
    with collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()
