"""Random small Hamiltonians with incomplete bases, each solved in four ways that must agree."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

import pta
from opalg import Sum, fermions, indices, tensors

c = fermions("c")
i, j = indices("i j", over="modes")
BASES = ("singles", "densities", "one density", "summed")


def number(x):
    return c[x].dag() * c[x]


class Case(NamedTuple):
    modes: int
    is_complex: bool
    pairing: bool
    basis: str
    projection: str
    values: dict
    T: float


def draw(seed, most_modes=6):
    rng = np.random.default_rng(seed)
    modes, is_complex, pairing = int(rng.integers(3, most_modes + 1)), rng.random() < 0.3, rng.random() < 0.25

    def matrix(scale, phases, present):
        x = scale * rng.normal(size=(modes, modes)) * (rng.random((modes, modes)) < present)
        return np.triu(x * np.exp(2j * np.pi * rng.random(x.shape)) if phases else x, 1)

    t, W = matrix(0.6, is_complex, 0.8) + np.diag(rng.uniform(0.2, 0.8, modes - 1), 1), matrix(2.0, False, 0.7)
    W = np.where(rng.random() < 0.7, abs(W), W)
    values = {"t": t + t.conj().T + np.diag(rng.normal(0, 1, modes) - (W + W.T).sum(axis=0) / 2), "W": W + W.T}
    values |= {"D": matrix(0.3, is_complex, 0.8)} if pairing else {}
    values = {name: x.round(2) for name, x in values.items()}
    # Summed operators with integer labels take long to derive, so they come only in the smallest models.
    choices = BASES if modes + pairing <= 4 else BASES[:-1]
    basis, projection = str(rng.choice(choices)), str(rng.choice(["partial", "full"]))
    return Case(modes, is_complex, pairing, basis, projection, values, float(10 ** rng.uniform(-1, 0)))


def typed(case, t, W, D, total, each):
    """H and the basis, where `total` sums over labels and `each` lists a family's members."""
    H = total(lambda a, b: t(a, b) * c[a].dag() * c[b] + W(a, b) * number(a) * number(b) / 2)
    basis = each(lambda a, b: c[a])
    if case.basis != "singles":
        longer = {
            "densities": lambda a, b: number(b) * c[a],
            "one density": lambda a, b: number(0) * c[a],
            "summed": lambda a, b: total(lambda x, _: W(a, x) * number(x), once=True) * c[a],
        }
        basis += each(longer[case.basis])
    if case.pairing:
        pairs = total(lambda a, b: D(a, b) * c[a].dag() * c[b].dag())
        H, basis = H + pairs + pairs.dag(), basis + [x.dag() for x in basis]
    return H, basis


def holes(x):
    return x.substitute({c[i]: c[i].dag()})


def parameters(case):
    real = not case.is_complex
    named = tensors("t", hermitian=True, real=real), tensors("W", real=True, symmetric=True), tensors("D", real=real)
    return [lambda a, b, x=x: x[a, b] for x in named]


@functools.cache
def symbolic_theory(case, for_holes):
    def total(f, once=False):
        return Sum(f(j, None), j) if once else Sum(f(i, j), i, j)

    H, basis = typed(case, *parameters(case), total, lambda f: [f(i, j)])
    return pta.derive(*((holes(H), map(holes, basis)) if for_holes else (H, basis)), case.projection)


def integer_theory(case, coefficients):
    pairs = list(itertools.product(range(case.modes), repeat=2))

    def total(f, once=False):
        return sum(f(a, b) for a, b in pairs if not (once and b))

    H, basis = typed(case, *coefficients, total, lambda f: list(dict.fromkeys(f(a, b) for a, b in pairs)))
    return pta.derive(H, basis, case.projection)


@functools.cache
def cached_integer_theory(case):
    return integer_theory(case, parameters(case))


def solve(theory, values, T, change=lambda x: x, **options):
    """The solution and <c†_a c_b>, <n_a n_b>, or None if it does not converge."""
    try:
        solution = theory.solve(values, T, check=False, **options)
        return solution, np.array([solution.average(change(x)) for x in (c[i].dag() * c[j], number(i) * number(j))])
    except pta.ConvergenceError:
        return None


def examine(case):
    """Whether it converged, how far each other way is from it, and whether a negative probability went unwarned."""
    shape = case._replace(values=None, T=None)
    theory = symbolic_theory(shape._replace(modes=None), False)
    if (first := solve(theory, case.values, case.T)) is None:
        return {"converged": False}
    if case.modes <= 4:  # with the numbers typed in, so that a term whose value is zero is absent
        numbers = [lambda a, b, x=x: case.values[x][a, b].item() for x in "tWD"]
        integers = solve(integer_theory(case, numbers), {}, case.T)
    else:
        integers = solve(cached_integer_theory(shape), case.values, case.T)
    others = {
        "integer labels": integers,
        "holes": solve(symbolic_theory(shape._replace(modes=None), True), case.values, case.T, holes),
        "damped": solve(theory, case.values, case.T, depth=0, mixing=0.25, tolerance=1e-9, max_steps=6000),
    }
    solution, (_, both) = first[0], first[1].real
    n = both.diagonal()
    lowest = min(both.min(), (n[:, None] - both).min(), (1 - n - n[:, None] + both).min())
    warned = any("probability" in text for text in solution.warnings)
    apart = {name: np.inf if other is None else abs(other[1] - first[1]).max() for name, other in others.items()}
    return {"converged": True, "negative": lowest < -1e-3, "unwarned": lowest < -1e-3 and not warned} | apart
