"""Long sums and huge powers."""

import pickle

import pytest
import sympy

from opalg import LimitError, Sum, bosons, fermions, indices, tensors
from opalg.core import Polynomial

c, b, (U, V), k = fermions("c"), bosons("b"), tensors("U V"), indices("k")
n, x = c.dag() * c, sympy.Symbol("x")


def test_a_long_sum_looks_at_each_term_a_few_times(monkeypatch):
    parts, total, seen = [c[j].dag() * c[j + 1] for j in range(3000)], Polynomial.total.__func__, []

    def counted(cls, summands):
        seen.extend(len(part.term_map) for part in summands)
        return total(cls, summands)

    monkeypatch.setattr(Polynomial, "total", classmethod(counted))
    assert len(sum(parts).term_map) == 3000
    assert sum(seen) < 3 * 3000


def test_a_long_sum_can_be_used_at_any_stage():
    start = sum(c[j] for j in range(100))
    more, less = start + c[0] + V / U * c[1], c[200] - start - c[200]
    assert more.coefficient(c[0]) == 2 and (more * U).coefficient(c[1]) == U + V
    assert not start + less and start.coefficient(c[0]) == 1
    assert pickle.loads(pickle.dumps(start + c[0])) == more - V / U * c[1]
    assert hash(start + c[0] - c[0]) == hash(start)


@pytest.mark.parametrize(
    "base, right", [(n, n), (c, 0), (c + c.dag(), 1), (1 - 2 * n, 1), (1j * n, n), (x * n, x**10**9 * n)]
)
def test_huge_powers_that_stay_small(base, right):
    assert base**10**9 == right
    assert base ** (10**9 + 1) == right * base


@pytest.mark.parametrize("base", [2 * n, 0.3 * n, U, b.dag() * b, Sum(V[k], k), (x + 1) * n, n + c[0].dag() * c[0]])
def test_huge_powers_that_grow_are_refused(base):
    with pytest.raises(LimitError):
        base**10**9


def test_long_powers():
    m = c[0].dag() * c[0]
    assert (n + m) ** 2001 == n + m + (2**2001 - 2) * n * m
    assert (U**100).evaluate({"U": 2}) == 2.0**100
