"""The leading modes of the Jacobian."""

import numpy as np
import pytest

import pta
from models import aim
from opalg import Sum, fermions, indices, tensors
from pta.solving.stability import Jacobian


@pytest.fixture(scope="module")
def indefinite():
    with pytest.warns(pta.AccuracyWarning):
        return aim.Anderson(2, -1, aim.Lorentzian(bias=-0.2)).solve("placroix2", 0.1, levels=5).solution._point


def test_the_driven_mode_keeps_a_symmetry_of_the_values(indefinite):
    """Here that is the exchange of particles and holes, together with the spins."""
    mode = Jacobian(indefinite.problem, indefinite.state, indefinite.floor).driven.vector
    up, down = mode["<d†[↑] d[↑]>"], mode["<d†[↓] d[↓]>"]
    assert abs(up + down) < 1e-6 * abs(up)


def test_a_large_theory_with_no_average_to_iterate():
    c, (i, j), t = fermions("c"), indices("i j", over="chain"), tensors("t", real=True, symmetric=True)
    theory = pta.derive(Sum(t[i, j] * c[i].dag() * c[j], i, j), [c[i]])
    solution = theory.solve({"t": np.eye(200, k=1) + np.eye(200, k=-1)}, 0.5)
    np.testing.assert_allclose(solution.average(c[i].dag() * c[i]), 0.5, rtol=0, atol=1e-12)
    assert solution.stability == 0
