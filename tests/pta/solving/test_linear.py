"""Triangular factors and eigenvectors, and the use of threads."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pta.solving.linear import cholesky, dagger, eigh
from pta.solving.threads import SMALL, block_threads


def random(rng, dtype, *shape):
    return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == "D" else 0)).astype(dtype)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("shape", [(1, 1), (7, 7), (351, 351), (3, 90, 90)])
def test_a_factor_and_its_inverse_solve_their_equations(dtype, shape):
    a, unit = random(np.random.default_rng(0), dtype, *shape), np.broadcast_to(np.eye(shape[-1]), shape)
    matrix = a @ dagger(a) / shape[-1] + unit
    R = cholesky(matrix)
    pairs = [(dagger(R.matrix) @ R.matrix, matrix), (np.triu(R.matrix), R.matrix)]
    pairs += [(R.inverse.times(R.matrix), unit), (R.after(a), a @ R.matrix), (R.whiten(matrix), unit)]
    for found, expected in pairs:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, rtol=0, atol=200 * np.finfo(dtype).eps)
    assert cholesky(-matrix) is None


@pytest.mark.parametrize("allowed", [1, 2])
def test_nested_blocks_keep_within_the_threads_allowed_and_give_them_back(allowed):
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with threadpool_limits(allowed):
        before = threads()
        with block_threads():
            with block_threads(SMALL):
                assert threads() == before
            with block_threads(SMALL - 1) as each:
                assert threads() == {1} and (each is map) == (before == {1})
                assert list(each(lambda b: b * b, [1, 2, 3])) == [1, 4, 9]
        assert threads() == before


@pytest.mark.parametrize("stack", [(), (2,)])
def test_eigenvectors_are_found_where_divide_and_conquer_fails(stack, monkeypatch):
    def fail(matrix):
        raise np.linalg.LinAlgError("The eigenvalues did not converge")

    monkeypatch.setattr(np.linalg, "eigh", fail)
    a = random(np.random.default_rng(0), "D", *stack, 5, 5)
    matrix = a + dagger(a)
    w, v = eigh(np.tril(matrix))
    np.testing.assert_allclose(v * w[..., None, :] @ dagger(v), matrix, rtol=0, atol=1e-13)
    with pytest.raises(np.linalg.LinAlgError):
        eigh(matrix * np.nan)
