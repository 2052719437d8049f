"""The quick search for a fixed filling, against the plain one."""

import numpy as np
import pytest

import pta
from models import hubbard
from models.lattices import chain, square
from opalg import DOWN, UP, Sum, tensors
from pta import constraints


def both(monkeypatch, solve):
    quick = solve()
    monkeypatch.setattr(constraints, "QuickSearch", constraints.Search)
    return quick, solve()


@pytest.mark.parametrize(
    ("model", "method", "U", "filling", "T"),
    [(chain, "roth", 4, 0.8, 0.3), (square, "hubbard_one", 6, 1.3, 0.5)],
)
def test_it_finds_the_same_in_fewer_steps(monkeypatch, model, method, U, filling, T):
    theory, n = model.theory(method), model.observables["n"]
    quick, plain = both(monkeypatch, lambda: theory.solve({"t": 1, "U": U}, T, fix={"mu": (n, filling)}))
    assert quick.average(n) == pytest.approx(filling, abs=3e-9)
    assert quick.values["mu"] == pytest.approx(plain.values["mu"], abs=1e-7)
    np.testing.assert_allclose(*(list(x.averages.values()) for x in (quick, plain)), rtol=0, atol=1e-8)
    assert quick.residual <= 1e-10
    assert quick.steps < 0.8 * plain.steps


@pytest.mark.parametrize(("field", "guess", "filling"), [(3e-5, 1, 0.8), (3e-5, -1, 0.5), (1e-4, -1, 0.5)])
def test_a_moment_ends_along_a_weak_field(field, guess, filling):
    """Rough trials alone end at a saddle here, or slide from it to the moment against the field."""
    c, i, h = hubbard.c, hubbard.i, tensors("h", real=True)
    up, down = (c[i, s].dag() * c[i, s] for s in (UP, DOWN))
    theory = pta.derive(hubbard.H - h * Sum(up - down, i), [c[i, UP], c[i, DOWN]], "full")
    values = {"t": np.zeros((1, 1)), "U": 4, "h": field, "mu": guess}
    assert theory.solve(values, 0.3, fix={"mu": (up + down, filling)}).average(up - down) > 0.9 * filling
