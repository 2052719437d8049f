"""Small files in Wannier90's formats, and the plain Fourier sum that they stand for."""

import itertools

import numpy as np


def random_matrices(size, seed=0, reach=(1, 1, 1), real=False):
    """H(R) with six decimals, where H(-R) is the adjoint."""
    rng, found = np.random.default_rng(seed), {}
    for R in itertools.product(*(range(-n, n + 1) for n in reach)):
        x = (rng.normal(size=(size, size)) + (0 if real else 1j) * rng.normal(size=(size, size))) / 4
        x = x if any(R) else x + x.conj().T
        found[R] = found[minus].conj().T if (minus := tuple(-n for n in R)) in found else x.round(6)
    return found


def square(t=0.4, level=2.0):
    steps = {(-1, 0, 0): -t, (0, -1, 0): -t, (0, 0, 0): level, (0, 1, 0): -t, (1, 0, 0): -t}
    return {R: np.array([[x]]) for R, x in steps.items()}


def entries(matrices):
    """m runs fastest."""
    size = len(next(iter(matrices.values())))
    return [(m, n) for n in range(1, size + 1) for m in range(1, size + 1)]


def _counts(matrices, degeneracy):
    listed = [f"{degeneracy(R):5d}" for R in matrices]
    rows = ["".join(listed[n : n + 15]) for n in range(0, len(listed), 15)]
    return [f"{entries(matrices)[-1][0]:12d}", f"{len(matrices):12d}", *rows]


def hr(matrices, degeneracy=lambda R: 1):
    lines = [" written by a test", *_counts(matrices, degeneracy)]
    for (R, H), (m, n) in itertools.product(matrices.items(), entries(matrices)):
        x = complex(H[m - 1, n - 1])
        lines.append("".join(f"{a:5d}" for a in (*R, m, n)) + f"{x.real:12.6f}{x.imag:12.6f}")
    return "\n".join(lines) + "\n"


def tb(matrices, degeneracy=lambda R: 1):
    lines = [" written by a test", "3.9 0.0 0.0", "0.0 3.9 0.0", "0.0 0.0 3.9", *_counts(matrices, degeneracy)]
    for positions, (R, H) in itertools.product((False, True), matrices.items()):
        lines += ["", "".join(f"{a:5d}" for a in R)]
        for m, n in entries(matrices):
            numbers = [0.7] * 6 if positions else [H[m - 1, n - 1].real, H[m - 1, n - 1].imag]
            lines.append(f"{m:5d}{n:5d}   " + " ".join(f"{x:15.7E}" for x in numbers))
    return "\n".join(lines) + "\n"


def wsvec(matrices, shifts):
    lines = ["## written by a test with use_ws_distance=.true."]
    for R, (m, n) in itertools.product(matrices, sorted(entries(matrices))):
        rows = [(*R, m, n), [len(shifts(R, m, n))], *shifts(R, m, n)]
        lines += ["".join(f"{a:5d}" for a in row) for row in rows]
    return "\n".join(lines) + "\n"


def bloch(matrices, k, degeneracy=lambda R: 1):
    """H(k) = Σ_R exp(i k·R) H(R) / degeneracy, for k of shape (..., 3)."""
    return sum(np.exp(1j * np.dot(k, R))[..., None, None] * H / degeneracy(R) for R, H in matrices.items())
