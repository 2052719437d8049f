"""Green's functions and self-energies from poles."""

from __future__ import annotations

import string
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opalg import Expression, Index, InputError, anticommutator, commutator
from opalg.core import Term

from ..arrays import Array, Complex, Real
from ..checks import brief
from ..derivation.decoupling import step_of
from ..derivation.record import Record
from ..errors import ClosureError
from ..solving.block import Spectrum
from ..solving.linear import dagger, eigh

_CHUNK = 2**18  # entries of the table of frequencies against poles that are held at once
_LIFT = 1e-15  # the relative height above the real axis that stands for + i0


def away_from_axis(z: Complex, broadening: float | None) -> Complex:
    return z + 1j * np.where(z.imag < 0, -1, 1) * (broadening or 0)


def lifted(z: Complex) -> Complex:
    """A real z as z + i0."""
    return z + 1j * (z.imag == 0) * (_LIFT * abs(z) + 1e-25)


def sum_poles(energies: Real, weights: Array, z: Complex, finite: bool = False) -> Complex:
    """Σ_ν weights[..., ν] / (z - energies[..., ν]), with the axes of `z` last. The weights may have more in front.

    A z on a pole is refused, or with `finite` gives a large number. A pole that is only round-off then stays unseen.
    """
    present = weights.any(axis=tuple(range(weights.ndim - 1)))
    energies, weights, flat = energies[..., present], weights[..., present], z.ravel()
    if finite:
        flat = lifted(flat)
    if np.isin(flat[flat.imag == 0].real, energies).any():
        raise InputError("A frequency lies exactly on a pole. Add a small imaginary part, or use poles().")
    result = np.empty((*weights.shape[:-1], len(flat)), complex)
    chunk = max(1, _CHUNK // max(energies.size, 1))
    for start in range(0, len(flat), chunk):
        table = 1 / (flat[start : start + chunk] - energies[..., None])
        result[..., start : start + chunk] = (
            weights @ table if energies.ndim == 1 else (weights[..., None, :] @ table)[..., 0, :]
        )
    return result.reshape(weights.shape[:-1] + z.shape)[()]


def letters(indices: Sequence[Index], axes: Sequence[Index]) -> str:
    """Subscripts for `np.einsum`: each index gets the letter of its place among the `axes`."""
    return "".join(string.ascii_letters[axes.index(index)] for index in indices)


def needs_adjoints(in_span: Callable[[Expression], bool], A: Expression, B: Expression) -> bool:
    """Whether <<A; B†>>(z) must be taken as -<<A†; B>>(-z*)*, since the basis spans only an adjoint."""
    if in_span(A) or in_span(B):
        return False
    if in_span(A.dag()) or in_span(B.dag()):
        return True
    raise ClosureError(f"{brief(A)} is outside the span, so its poles are not known. Add it to the basis.")


class Part(NamedTuple):
    """A term <<A; B†>> of a Green's function. With a `sign`, its poles are mirrored, and its weights get that sign."""

    A: Expression
    B: Expression
    sign: int


def even_parts(in_span: Callable[[Expression], bool], record: Record, A: Expression, B: Expression) -> list[Part]:
    """The basis has the terms that raise Sᶻ or remove a boson. Their adjoints are found from those."""
    in_span(A), in_span(B)  # which refuses a mode that H lacks
    paired = any(step_of(term.word) < 0 for family in record.families for term in family.operator.term_map)

    def side(term: Term) -> int:
        return term.degree % 2 if paired else step_of(term.word)

    sides = [{side(term) for term in X.term_map if term.degree} for X in (A, B)]
    parts = []
    for own in sorted(sides[0] & sides[1]):
        a, b = (X.where(lambda term, own=own: term.degree and side(term) == own) for X in (A, B))  # type: ignore[misc]
        parts.append(part := Part(a.dag(), b.dag(), -1) if own < 0 else Part(a, b, 0))
        if abs(own) != 1 or not (in_span(part.A) or in_span(part.B)):
            raise ClosureError(
                f"{brief(a)} is outside the span, so its poles are not known. A theory has those of transverse spins "
                "and of single bosons. For a static response use derivative, and for others pta.exact."
            )
    return parts or [Part(A, B, 0)]


def _complement(rows: Array) -> Array:
    return np.linalg.qr(dagger(rows), mode="complete")[0][..., rows.shape[-2] :]


def eliminate(energies: Real, kept: Array, rows: Array) -> tuple[Array, Real, Array]:
    """What acts on `rows` if all but the `kept` operators is eliminated: N + Σ_ν r_ν r_ν† / (z - ε_ν), as N, ε and r.

    Each operator is a row of amplitudes along the eigenoperators, whose eigenvalues are `energies`.
    """
    rest = _complement(kept)
    poles, vectors = eigh(dagger(rest) * energies[..., None, :] @ rest)
    moved = rows * energies[..., None, :]
    return moved @ dagger(rows), poles, moved @ rest @ vectors


def sharp_level(spectrum: Spectrum, kept: Array, rows: Array, z: Complex) -> Complex:
    """The function of `eliminate`, of the shape (n, n, *k, z)."""
    level, poles, couplings = eliminate(spectrum.energies, kept, rows)
    weights = np.einsum("...an,...bn->ab...n", couplings, couplings.conj())
    return np.einsum("...ab->ab...", level)[..., None] + sum_poles(poles, weights, z, finite=True)


def damped_level(spectrum: Spectrum, kept: Array, rows: Array, z: Complex) -> Complex:
    """The same with a memory, which makes the matrix that is eliminated from depend on z."""
    frame, n = np.concatenate([rows, dagger(_complement(kept))], axis=-2), rows.shape[-2]
    levels = np.empty((n, n, *rows.shape[:-2], len(z)), complex)
    for m, x in enumerate(lifted(z)):
        N = frame @ spectrum.matrix(x).swapaxes(-1, -2) @ dagger(frame)
        rest = np.linalg.solve(x * np.eye(N.shape[-1] - n) - N[..., n:, n:], N[..., n:, :n])
        levels[..., m] = np.einsum("...ab->ab...", N[..., :n, :n] + N[..., :n, n:] @ rest)
    return levels


def one_body(H: Expression) -> Expression:
    """The terms of H with two operators."""
    return H.where(lambda term: term.degree == 2)


def one_body_matrix(average: Callable[[Expression], Array], H: Expression, singles: Sequence[Expression]) -> Array:
    """h in G₀ = (z - h)⁻¹."""
    moved = [commutator(x, one_body(H)) for x in singles]
    return np.array([[average(anticommutator(x, y.dag())) for y in singles] for x in moved])


def in_nambu_form(
    self_energy: Callable[[list[Expression], Complex, int], Complex],
    in_span: Callable[[Expression], bool],
    singles: Sequence[Expression],
    z: Complex,
    shape: tuple[int, ...] = (),
) -> Complex:
    """Σ between `singles`, from `self_energy(operators, z, sign of k)` for those in the span. k has this `shape`."""
    sigma = np.zeros((len(singles), len(singles), *shape, z.size), complex)
    adjoint = [needs_adjoints(in_span, x, x) for x in singles]
    if rows := [n for n, needed in enumerate(adjoint) if not needed]:
        sigma[np.ix_(rows, rows)] = self_energy([singles[n] for n in rows], z.ravel(), 1)
    if rows := [n for n, needed in enumerate(adjoint) if needed]:
        sigma[np.ix_(rows, rows)] = -self_energy([singles[n].dag() for n in rows], -z.ravel().conj(), -1).conj()
    return sigma.reshape(sigma.shape[:-1] + z.shape)
