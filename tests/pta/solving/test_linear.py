"""The direct calls of BLAS and LAPACK, and the use of threads."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pta.solving import lapack
from pta.solving.linear import Scaling, Triangle, cholesky, dagger, eigh, lowest_pair, simplest
from pta.solving.threads import SMALL, block_threads


def random(rng, dtype, *shape):
    return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == "D" else 0)).astype(dtype)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_each_routine_solves_its_equation_and_spares_its_input(dtype, n):
    rng = np.random.default_rng(n)
    a, b = random(rng, dtype, n, n), random(rng, dtype, n, 3)
    matrix = np.asfortranarray(a @ a.conj().T / n + np.eye(n, dtype=dtype))
    before = matrix.copy()
    matrix.flags.writeable = b.flags.writeable = False
    R, (w, v) = cholesky(matrix), eigh(matrix)
    R.matrix.flags.writeable = False
    U = R.matrix
    pairs = [(U.conj().T @ U, before), (v * w @ v.conj().T, before), (matrix, before), (np.triu(U), U)]
    pairs += [(R.times(b), U @ b), (R.times(b, adjoint=True), U.conj().T @ b), (U @ R.solve(b), b)]
    pairs += [(U.conj().T @ R.solve(b, adjoint=True), b), (R.solve(b.T, right=True) @ U, b.T)]
    for found, expected in pairs:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, rtol=0, atol=200 * np.finfo(dtype).eps)
    assert cholesky(-matrix) is None


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("shape", [(1, 1), (60, 60), (3, 4, 4)])
def test_the_lowest_pair_is_that_of_the_whole_spectrum(dtype, shape):
    a = random(np.random.default_rng(0), dtype, *shape)
    matrix = a + dagger(a)
    w, v = lowest_pair(matrix)
    np.testing.assert_allclose(w, np.linalg.eigvalsh(matrix)[..., 0], rtol=1e-13)
    np.testing.assert_allclose(dagger(v) @ matrix @ v, w[..., None, None], rtol=1e-13)


def test_shapes_that_do_not_fit_never_reach_the_library():
    with pytest.raises(ValueError, match="do not fit"):
        Triangle(np.eye(3)).solve(np.ones((4, 2)))
    reduced = lapack.Reduction(np.eye(3))
    for call in (reduced.rotate, lambda b: reduced.resolve(1j, b)):
        with pytest.raises(ValueError, match="do not fit"):
            call(np.ones((4, 2)))
    with pytest.raises(ValueError, match="square"):
        eigh(np.ones((4, 2)))


@pytest.mark.parametrize("stack", [(), (3,)])
def test_a_diagonal_factor_acts_as_any_other(stack):
    rng = np.random.default_rng(0)
    R, b = np.eye(4) * rng.uniform(1, 2, (*stack, 1, 4)), random(rng, "D", *stack, 4, 4)
    quick, plain = simplest(R), Triangle(R)
    assert isinstance(quick, Scaling) and not isinstance(simplest(R + np.eye(4, k=2)), Scaling)
    np.testing.assert_allclose([quick.whiten(b), quick.times(b)], [plain.whiten(b), plain.times(b)])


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

    monkeypatch.setattr(lapack, "eigh", fail)
    monkeypatch.setattr(np.linalg, "eigh", fail)
    a = random(np.random.default_rng(0), "D", *stack, 5, 5)
    matrix = a + dagger(a)
    w, v = eigh(np.tril(matrix))
    np.testing.assert_allclose(v * w[..., None, :] @ dagger(v), matrix, rtol=0, atol=1e-13)
    with pytest.raises(np.linalg.LinAlgError):
        eigh(matrix * np.nan)
