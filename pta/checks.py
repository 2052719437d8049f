"""Checks of a Hamiltonian, a basis, numbers and arrays, made before any long work."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from opalg import DOWN, UP, Expression, InputError, Spin
from opalg.core import TEXT, Coefficient, Term, to_label, unroll
from opalg.core.coefficients import holds_float, is_round_off
from opalg.errors import suggestion
from opalg.expression import as_expression, build
from opalg.numeric import Parameters, Sizes, Values, by_name
from opalg.species import FERMION

from .arrays import Complex, Real
from .errors import SpeciesError, warn

Operator = Expression | complex  # a number stands for that multiple of the identity
Sign = Literal["real", "positive", "non-negative"]
Fix = Mapping[Any, tuple[Expression, float]]  # by a parameter or its name, an operator and its average


def brief(expression: object, width: int = 160) -> str:
    text = str(expression)
    return text if len(text) <= width else text[:width] + " ..."


def check_fermions(value: object, what: str) -> Expression:
    expression = as_expression(value)
    for term in expression.term_map:
        for mode in term.modes():
            if mode.species is not FERMION:
                raise SpeciesError(
                    f"{what} holds the {mode.species.name} {TEXT.name(mode.name)}, but this is for fermions only. "
                    "pta.exact and opalg's algebra take any mixture with spins and bosons."
                )
    return expression


def check_species(*expressions: Expression) -> str:
    """Which of "fermion", "spin" and "boson" a theory is for."""
    found = {mode.species.name: mode.name for x in expressions for mode in x.modes()}
    if len(found) > 1:
        listed = " and ".join(f"the {species} {TEXT.name(name)}" for species, name in sorted(found.items()))
        raise SpeciesError(
            f"There are {listed}, but a theory is for fermions only, spins only or bosons only. pta.exact takes any "
            "mixture. Beside fermions, a spin ½ can be the opalg.spin of an orbital that a large U keeps singly filled."
        )
    return min(found, default=FERMION.name)


def _without_averages(value: object, what: str) -> Expression:
    expression = as_expression(value)
    if any(term.averages for term in expression.term_map):
        raise InputError(f"{what} holds an average. Put a parameter in its place, and give that a value.")
    return expression


def check_hamiltonian(value: object, name: str = "H") -> Expression:
    H = _without_averages(value, name)
    if free := H.free_indices:
        raise InputError(f"{name} has the free index {free[0]} left over. Sum over it, as in Sum(..., {free[0]}).")
    if odd := {term: c for term, c in H.term_map.items() if term.word.odd}:
        raise InputError(
            f"{name} has an odd number of fermions in {brief(build(odd, H.summed_names))}. Each term must be even."
        )
    (H,) = with_spins_written_out([H])
    if (adjoint := H.dag()) == H:
        return H
    defect = H - adjoint
    # A matrix of floats, as from Q D Q†, is Hermitian only to its last digit.
    if not all(_is_round_off(term, c, H) for term, c in defect.term_map.items()):
        raise InputError(
            f"{name} is not Hermitian: {name} - {name}† = {brief(defect)}. Add the missing conjugate terms, "
            "or declare the parameters with real=True or hermitian=True."
        )
    return H - defect / 2


def _is_round_off(term: Term, defect: Coefficient, H: Expression) -> bool:
    alike = (c for other, c in H.term_map.items() if [f.name for f in other.tensors] == [f.name for f in term.tensors])
    return term in H.term_map and any(map(holds_float, H.term_map.values())) and is_round_off(defect, alike, 1e-14)


def holds_odd(value: object) -> bool:
    """Whether a term has an odd number of fermions."""
    return any(term.word.odd for term in as_expression(value).term_map)


def check_odd(value: object, what: str) -> Expression:
    operator = _without_averages(value, what)
    if not all(term.word.odd for term in operator.term_map):
        raise InputError(
            f"{what}, {brief(operator)}, has an even term. Fermionic Green's functions need an odd number of "
            "fermions in every term, as in d or n d. Remove that term, or multiply it by a fermion. For an even "
            "operator, use susceptibility."
        )
    return operator


def check_even(value: object, what: str) -> Expression:
    operator = _without_averages(value, what)
    if holds_odd(operator):
        raise InputError(
            f"{what}, {brief(operator)}, has an odd term. A susceptibility needs an even number of fermions in every "
            "term, as in d† d. For odd operators, use green."
        )
    return operator


def check_basis(basis: object) -> list[Expression]:
    if isinstance(basis, Expression | str) or not isinstance(basis, Iterable):
        raise InputError(f"A basis is a list of operators, such as [d[UP], d[DOWN]], not {brief(repr(basis))}.")
    operators = list(map(as_expression, basis))
    check = check_odd if check_species(*operators) == FERMION.name else _without_averages
    operators = [check(operator, f"Basis operator {n}") for n, operator in enumerate(operators)]
    if not any(operators):
        raise InputError("The basis is empty. Start with the single operators, such as [d[UP], d[DOWN]].")
    return operators


def with_spins_written_out(expressions: list[Expression], ranges: Collection[str] | None = None) -> list[Expression]:
    """A range that shares a position with UP or DOWN has just those two values, which the algebra cannot know."""
    for over in sorted(Parameters(expressions).spin_ranges if ranges is None else ranges):
        expressions = [unroll(x, over, [to_label(UP), to_label(DOWN)]) for x in expressions]
    return expressions


def _check_labels(H: Expression, operators: list[Expression]) -> None:
    """c[k] for c[k, UP] would be a new mode, which H never touches."""
    known = {(mode.name, len(mode.labels)) for mode in H.modes()}
    for mode in (mode for operator in operators for mode in operator.modes()):
        counts = sorted(count for name, count in known if name == mode.name)
        if counts and len(mode.labels) not in counts:
            raise InputError(
                f"The basis holds {TEXT.mode(mode, False)}, but in H the number of labels of {TEXT.name(mode.name)} "
                f"is {counts[0]}. Give it the same labels as in H."
            )


def check_problem(H: object, basis: object, *others: Expression) -> tuple[Expression, list[Expression], set[str]]:
    """H and the basis, with an index over spins replaced by each spin, and the ranges of such indices."""
    operators = check_basis(basis)
    check_species(*(inputs := [as_expression(H), *operators, *others]))
    ranges = Parameters(inputs).spin_ranges
    _check_labels(as_expression(H), operators)
    H, *operators = with_spins_written_out([as_expression(H), *operators], ranges)
    members = []
    for operator in operators:
        free = [index for index in operator.free_indices if index.over in ranges]
        for spins in itertools.product((UP, DOWN), repeat=len(free)):
            members.append(operator.substitute(dict(zip(free, spins, strict=True))) if free else operator)
    return check_hamiltonian(H), members, ranges


def check_number(name: str, value: Any, high: float = math.inf, whole: bool = False) -> Any:
    """`value` if it lies above 0 and not above `high`."""
    kind: Any = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not (isinstance(value, kind) and 0 < value <= high and value < math.inf):
        wanted = "a positive whole number" if whole else "a positive, finite number"
        raise InputError(f"{name} must be {wanted}{f', at most {high}' * (high < math.inf)}, not {value!r}.")
    return int(value) if whole else float(value)


def check_temperature(T: object) -> float:
    if isinstance(T, numbers.Real) and T == 0:
        raise InputError(
            "T = 0 is not supported: the Fermi function is then a step, which leaves the weight of a pole at zero "
            "undefined. Use a small temperature, such as T = 1e-6."
        )
    return check_number("The temperature T", T)


def check_frequencies(z: ArrayLike) -> Complex:
    try:
        z = np.asarray(z, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"z must be a complex frequency or an array of them, not {brief(repr(z))}.") from None
    if not np.isfinite(z).all():
        raise InputError("A frequency is NaN or infinite. Give finite frequencies.")
    return z


def bind(
    parameters: Parameters,
    values: Mapping[Any, Any],
    sizes: Mapping[str, int] | None,
    others: Iterable[Expression] = (),
) -> tuple[Values, Sizes]:
    """Checked values and sizes. A value that nothing uses may be a slip, so it draws a warning, and is kept."""
    arrays, known = parameters.bind(values, {} if sizes is None else sizes)
    spare = {name: value for name, value in by_name(values).items() if name not in arrays}
    for name in sorted(spare.keys() - Parameters(others).kinds.keys()):
        message = f"The value of {name!r} has no effect: no parameter has that name.{suggestion(name, arrays)}"
        warn(message, UserWarning)
    return spare | arrays, known


def check_spin(spin: object) -> Spin:
    """`spin` if it is one. An integer is refused: 1 could mean σ = +1 or the second column."""
    if not isinstance(spin, Spin):
        raise InputError(f"spin must be UP or DOWN, from opalg, not {spin!r}.")
    return spin


def real_number(name: str, value: object, kind: Sign = "real") -> float:
    """`value` as a finite float of the given kind."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and {"real": True, "positive": number > 0, "non-negative": number >= 0}[kind]):
        raise InputError(f"{name} must be a finite, {kind} number, not {value!r}.")
    return number


def real_array(name: str, values: ArrayLike, if_complex: str = "Give real numbers.") -> Real:
    """A copy of `values` as finite floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            array = array.astype(complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give numbers, in rows of equal length.") from None
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0].tolist() if array.ndim else ""
        raise InputError(f"{name}{where} is NaN or infinite. Give finite numbers.")
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} must be real, but a value is complex. {if_complex}")
    return np.array(array.real, dtype=float)
