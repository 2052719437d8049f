"""A derivation that will pass the limit on terms says so after a small part of its work."""

import contextlib

import numpy as np
import pytest

import pta
from opalg import DOWN, UP, LimitError, Sum, fermions, sites, tensors
from pta import progress
from pta.derivation import basis, derivation


def hubbard(dimension, grown):
    c, i, (t, U) = fermions("c"), sites("i", dimension), tensors("t U", real=True)
    n = {s: c[i, s].dag() * c[i, s] for s in (UP, DOWN)}
    hop = Sum(sum(c[i + step, s].dag() * c[i, s] for s in n for step in np.eye(dimension, dtype=int)), i)
    H, basis = U * Sum(n[UP] * n[DOWN], i) - t * (hop + hop.dag()), [c[i, UP], c[i, DOWN]]
    for _ in range(grown):
        basis = pta.grow(H, basis)
    return H, basis


@pytest.fixture
def steps(monkeypatch):
    """The status of each step of the progress bar."""
    seen = []
    monkeypatch.setattr(derivation, "step_counter", lambda *_: contextlib.nullcontext(seen.append))
    return seen


@pytest.mark.parametrize(
    "dimension, grown, options, most_steps",
    [
        (1, 3, {"max_terms": 500}, 200),  # of the entries of I
        (2, 3, {"max_terms": 500, "projection": "full"}, 200),  # of 647
        (1, 2, {"max_terms": 5000, "reach": 50}, 250),
        pytest.param(1, 3, {}, 750, marks=pytest.mark.slow),  # and then of over 2,000 averages
        pytest.param(2, 3, {"projection": "full"}, 7550, marks=pytest.mark.slow),
        pytest.param(2, 2, {"reach": 50}, 6500, marks=pytest.mark.slow),
    ],
)
def test_too_much_is_refused_early(steps, dimension, grown, options, most_steps):
    with pytest.raises(LimitError, match="too large.*max_terms=n"):
        pta.derive(*hubbard(dimension, grown), **options)
    assert 0 < sum(not step.startswith("commutators") for step in steps) < most_steps


@pytest.mark.parametrize("few", [0, np.inf], ids=["tables", "formulas"])
def test_the_forecast_refuses_nothing_that_fits(few, monkeypatch):
    monkeypatch.setattr(derivation, "_FEW_ENTRIES", few)
    H, basis = hubbard(1, 2)
    record = pta.derive(H, basis).record
    size = sum(len(equation.value.term_map) for equation in record.equations)
    size += sum(rows.shape[1] for _, table in getattr(record.module, "STAGES", ()) for *_, rows in table)
    assert pta.derive(H, basis, max_terms=size).record.equations
    with pytest.raises(LimitError):
        pta.derive(H, basis, max_terms=size - 1)


def test_a_wide_reach_changes_nothing_where_the_closure_ends():
    assert pta.derive(*hubbard(2, 1), "full", reach=50).source == pta.derive(*hubbard(2, 1), "full", reach=12).source


def test_the_bar_counts_the_averages(monkeypatch, capsys):
    monkeypatch.setattr(derivation, "step_counter", lambda name, _: progress.step_counter(name, True))
    pta.derive(*hubbard(1, 1))
    assert "deriving" in capsys.readouterr().err


def test_growing_shows_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(basis, "step_counter", lambda name, _: progress.step_counter(name, True))
    hubbard(1, 1)
    assert "growing" in capsys.readouterr().err
