"""The linear algebra of one block."""

import numpy as np

from pta.solving.block import Block


def test_the_floor_lifts_each_eigenvalue_smoothly():
    w, floor = np.array([-0.02, 0.004, 0.5]), 0.01
    Q, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))
    I, single = np.eye(4), np.arange(4) == 0
    I[1:, 1:] = Q * w @ Q.T
    R, _ = Block(np.eye(4), np.eye(4), single, single).overlaps(I).repaired(floor)
    np.testing.assert_allclose(np.linalg.eigvalsh(R.matrix.T @ R.matrix), sorted([1, *np.sqrt(w**2 + floor**2)]))
