"""scipy's BLAS and LAPACK, called so that other threads run meanwhile.

scipy.linalg's own wrappers hold the interpreter's lock, so two blocks would take turns. These calls go through the
function pointers that scipy exports for compiled code. Each works on a copy, and leaves its arguments as they are.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# With the low bytes first, a wide integer serves a library of either width.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int
_PREFIX = {"d": "d", "D": "z"}
_ONE = {kind: np.ones(1, kind).tobytes() for kind in _PREFIX}


@functools.cache
def _routine(name: str) -> Any:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ctypes.CFUNCTYPE(None)(_address(capsule, _name(capsule)))


@functools.lru_cache(maxsize=256)
def _integer(n: int) -> Any:
    return ctypes.byref(_Integer(n))


def _array(array: Any) -> Any:
    return ctypes.byref(ctypes.c_char.from_buffer(array.T))  # refuses any order but Fortran's


_POINTER: dict[type, Any] = {bytes: bytes, int: _integer, np.ndarray: _array, _Integer: ctypes.byref}


def _call(name: str, dtype: np.dtype, *arguments: Any) -> None:
    _routine(_PREFIX[dtype.char] + name)(*[_POINTER[type(x)](x) for x in arguments])


def _square(matrix: Any) -> int:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The matrix must be square, not of shape {matrix.shape}.")
    return len(matrix)


def _readable(matrix: Any, dtype: np.dtype) -> Any:
    """In Fortran's order. ctypes gives no pointer to a read-only array."""
    return np.asfortranarray(matrix, dtype) if matrix.flags.writeable else np.array(matrix, dtype, order="F")


def triangular(name: str, R: Any, b: Any, adjoint: bool, right: bool) -> Any:
    """trmm or trsm, for an upper triangle R."""
    dtype = np.result_type(R, b)
    R, b = _readable(R, dtype), np.array(b, dtype, order="F")
    if (n := _square(R)) != b.shape[right]:
        raise ValueError(f"The shapes {R.shape} and {b.shape} do not fit.")
    flags = b"R" if right else b"L", b"U", b"C" if adjoint else b"N", b"N"
    _call(name, dtype, *flags, *b.shape, _ONE[dtype.char], R, n, b, len(b))
    return b


def cholesky(matrix: Any) -> Any:
    """The upper triangle R with R† R = matrix, which is Hermitian, or None if that is not positive."""
    n, R, failed = _square(matrix), np.zeros(matrix.shape, matrix.dtype, "F"), _Integer()
    # In C's order a Hermitian matrix is its own conjugate in Fortran's, which spares a transposition.
    source = matrix.T.conj() if matrix.flags.c_contiguous else matrix
    _call("lacpy", R.dtype, b"U", n, n, _readable(source, R.dtype), n, R, n)
    _call("potrf", R.dtype, b"U", n, R, n, failed)
    return None if failed.value else R


def eigh(matrix: Any) -> tuple[Any, Any]:
    """From the lower triangle, by divide and conquer."""
    n, dtype, failed = _square(matrix), np.result_type(matrix, float), _Integer()
    values, vectors, is_complex = np.empty(n), np.array(matrix, dtype, order="F"), dtype.char == "D"
    # LAPACK's documented needs, and room for it to work in panels.
    work = [np.empty((n + 80) * n + 4200, dtype)] if is_complex else []
    work += [np.empty((2 * n + 80) * n + 4200), np.empty(5 * n + 3, np.int64)]
    spaces = (x for space in work for x in (space, len(space)))
    _call("heevd" if is_complex else "syevd", dtype, b"V", b"L", n, vectors, n, values, *spaces, failed)
    if failed.value:
        raise np.linalg.LinAlgError("The eigenvalues did not converge")
    return values, vectors


class Reduction:
    """A Hermitian matrix as Q T Q†, where T is real and tridiagonal. Q stays a product of reflections."""

    def __init__(self, matrix: Any) -> None:
        n, self._Q = _square(matrix), np.array(matrix, order="F")
        dtype, self._scales = matrix.dtype, np.empty(n, matrix.dtype)
        self.diagonal, beside, work = np.empty(n), np.zeros(n), np.empty(16 * n, dtype)
        arguments = b"L", n, self._Q, n, self.diagonal, beside, self._scales, work, len(work), _Integer()
        _call("sytrd" if dtype.char == "d" else "hetrd", dtype, *arguments)
        self.beside = beside[:-1]

    def rotate(self, b: Any, adjoint: bool = False) -> Any:
        """Q b, or Q† b."""
        Q, b = self._Q, np.array(b, order="F").astype(self._Q.dtype, casting="safe", copy=False)
        if len(b) != (n := len(Q)):
            raise ValueError(f"The shapes {Q.shape} and {b.shape} do not fit.")
        name, flag = ("ormtr", b"T") if Q.dtype.char == "d" else ("unmtr", b"C")
        work = np.empty(64 * b.shape[1] + 4200, Q.dtype)
        flags = b"L", b"L", flag if adjoint else b"N"
        _call(name, Q.dtype, *flags, *b.shape, Q, n, self._scales, b, n, work, len(work), _Integer())
        return b

    def resolve(self, z: complex, b: Any) -> Any:
        """(T - z)⁻¹ b, for a z off the real axis."""
        n, b = len(self.diagonal), np.array(b, complex, order="F")
        if len(b) != n:
            raise ValueError(f"The shapes {self._Q.shape} and {b.shape} do not fit.")
        below, above = self.beside.astype(complex), self.beside.astype(complex)
        _call("gtsv", b.dtype, n, b.shape[1], below, self.diagonal - z, above, b, n, _Integer())
        return b
