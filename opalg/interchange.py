"""Conversion to and from OpenFermion's FermionOperator."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .coefficients import RATIONAL, symbols_of
from .declarations import fermions
from .errors import InputError, import_extra
from .expression import Expression, as_expression
from .labels import INTEGER
from .printing import TEXT
from .terms import Term


def to_openfermion(
    expression: Expression,
    values: Mapping[Any, Any] | None = None,
    sizes: Mapping[str, int] | None = None,
    *,
    modes: Iterable[Expression] | None = None,
) -> Any:
    """The same operator as a `FermionOperator`, with sums written out and no small term dropped.

    Mode n is the n-th annihilator of `modes`. By default c[n] is mode n if all operators have that form, and
    otherwise the modes are sorted, as in `to_sparse`. Without `values` and sums, sympy symbols stay symbolic.

    >>> c = fermions("c")
    >>> to_openfermion(c[3].dag() * c[1] / 2)
    0.5 [3^ 1]
    """
    from .sparse import listed_modes, modes_of, written_out
    from .values import Parameters

    result = import_extra("openfermion", "openfermion").FermionOperator()
    expression, given = as_expression(expression), [as_expression(mode) for mode in modes or ()]
    symbolic = not values and not any(t != Term(t.word) for t in expression.term_map) and not expression.free_indices
    parameters = Parameters(given if symbolic else [expression, *given])
    arrays, known = parameters.bind(values or {}, sizes or {})
    if symbolic:
        words = {term.word: _plain(coefficient) for term, coefficient in expression.term_map.items()}
    else:
        words = {w: x.item() for w, x in written_out(expression, arrays, known, parameters.spin_ranges).items()}
    found = modes_of(words)
    numbers = {mode: n for n, mode in enumerate(listed_modes(given, known, parameters.spin_ranges) if given else found)}
    one_row = len({name for name, _, _ in found}) == 1 and all(len(labels) == 1 for _, labels, _ in found)
    if not given and one_row and all(x[0][0] == INTEGER and x[0][2] >= 0 for _, x, _ in found):
        numbers = {mode: mode[1][0][2] for mode in found}
    for mode in found:
        if not mode[2]:
            raise InputError(f"{TEXT.mode(mode, False)} is a boson, which a FermionOperator cannot hold.")
        if mode not in numbers:
            raise InputError(f"The mode {TEXT.mode(mode, False)} is not in modes. Add it.")
    # Set directly: OpenFermion's own addition drops coefficients below 1e-8.
    result.terms = {
        (*((numbers[mode], 1) for mode in creators), *((numbers[mode], 0) for mode in reversed(annihilators))): number
        for (creators, annihilators), number in words.items()
        if number != 0
    }
    return result


def _plain(coefficient: Any) -> Any:
    if symbols_of(coefficient):
        return coefficient
    return float(coefficient) if type(coefficient) in RATIONAL else complex(coefficient)


def from_openfermion(operator: Any, modes: Sequence[Expression] | None = None) -> Expression:
    """The expression of a `FermionOperator`. Mode n becomes `modes[n]`, or c[n] by default.

    >>> from openfermion import FermionOperator
    >>> from_openfermion(FermionOperator("1 1^"))
    1 - c†[1] c[1]
    """
    if not isinstance(operator, import_extra("openfermion", "openfermion").FermionOperator):
        raise InputError(
            f"Expected a FermionOperator, not a {type(operator).__name__}. Use get_fermion_operator first."
        )
    annihilators = fermions("c") if modes is None else modes
    result = as_expression(0)
    for word, coefficient in operator.terms.items():
        product = as_expression(coefficient)
        for n, creates in word:
            try:
                mode = annihilators[n]
            except IndexError:
                raise InputError(f"The operator acts on mode {n}, but modes is shorter. List every mode.") from None
            product *= mode.dag() if creates else mode
        result += product
    return result
