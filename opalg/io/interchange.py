"""Conversion to and from OpenFermion's FermionOperator."""

from __future__ import annotations

import cmath
import warnings
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..core import INTEGER, RATIONAL, TEXT, Coefficient, Mode, Term, Word, check_terms, collector_paused
from ..core.coefficients import exact_sum, symbols_of
from ..core.quotients import plain_formula
from ..declarations import Symbol
from ..errors import InputError, import_extra
from ..expression import Expression, as_expression, total
from ..species import FERMION, fermions

if TYPE_CHECKING:
    from openfermion import FermionOperator

# A list such as [c[k, UP], c[k, DOWN]] does not say how many modes it holds, so an exported operator remembers that.
_WRITTEN_OUT = "opalg_modes"
_Ranks = tuple[int, ...]  # modes by their places in the sorted list of all, rising


def to_openfermion(
    expression: Expression,
    values: Mapping | None = None,
    sizes: Mapping[str, int] | None = None,
    *,
    modes: Iterable[Expression] | None = None,
) -> FermionOperator:
    """The same operator as a `FermionOperator`, with sums written out and no small term dropped.

    Mode n is the n-th annihilator of `modes`. By default c[n] is mode n if all operators have that form, and
    otherwise the modes are sorted, as in `to_sparse`. Without `values` and sums, sympy symbols stay symbolic.

    >>> c = fermions("c")
    >>> to_openfermion(c[3].dag() * c[1] / 2)
    0.5 [3^ 1]
    """
    from ..numeric import Cluster, Parameters, listed_modes, modes_of, written_out

    result = import_extra("openfermion", "openfermion").FermionOperator()
    expression, families = as_expression(expression), [] if modes is None else _listed(modes)
    cluster = Cluster([expression, *families], sizes or {})
    expression, given, sizes = cluster.wrap(expression), cluster.members(families), cluster.sizes
    symbolic = not values and not any(t != Term(t.word) for t in expression.term_map) and not expression.free_indices
    parameters = Parameters(given if symbolic else [expression, *given])
    arrays, known = parameters.bind(values or {}, sizes or {})
    if symbolic:
        words = {term.word: _plain(coefficient) for term, coefficient in expression.term_map.items()}
    else:
        words = {
            w: complex(x) if isinstance(x, complex) else float(x)
            for w, x in written_out(expression, arrays, known, parameters.spin_ranges).items()
        }
    found = modes_of(words)
    listed = found if modes is None else listed_modes(given, known, parameters.spin_ranges)
    numbers = {mode: n for n, mode in enumerate(listed)}
    if any(mode.free_indices for mode in families):
        setattr(result, _WRITTEN_OUT, (families, listed))
    one_row = len({mode.name for mode in found}) == 1 and all(len(mode.labels) == 1 for mode in found)
    if modes is None and one_row and all(x.kind == INTEGER and x.key >= 0 for mode in found for x in mode.labels):
        numbers = {mode: mode.labels[0].key for mode in found}
    for mode in found:
        if mode.species is not FERMION:
            raise InputError(f"{TEXT.mode(mode, False)} is a {mode.species.name}, which a FermionOperator cannot hold.")
        if mode not in numbers:
            raise InputError(f"The mode {TEXT.mode(mode, False)} is not in modes. Add it.")
    # Set directly: OpenFermion's own addition drops coefficients below 1e-8.
    result.terms = {
        tuple((numbers[mode], int(creates)) for mode, creates in word.operators()): number
        for word, number in words.items()
        if number != 0
    }
    return result


def _plain(coefficient: Coefficient) -> Coefficient:
    if symbols_of(coefficient):
        return plain_formula(coefficient)
    return float(coefficient) if type(coefficient) in RATIONAL else complex(coefficient)


def _listed(modes: object) -> list[Expression]:
    if isinstance(modes, Expression) or not isinstance(modes, Iterable):
        raise InputError(f"modes is a list of annihilators in their order, such as [c[0], c[1]], not {modes!r}.")
    if isinstance(modes, set | frozenset):
        warnings.warn("modes is a set, whose order changes from run to run. Give a list.", stacklevel=3)
    return [as_expression(mode) for mode in modes]


def _annihilators(operator: FermionOperator, modes: object, sizes: Mapping[str, int] | None) -> Any:
    """What mode n becomes, with the families in `modes` written out as `to_openfermion` does."""
    from ..numeric import Cluster, Parameters, listed_modes

    if modes is None or isinstance(modes, Symbol | Mapping):
        return fermions("c") if modes is None else modes
    given = _listed(modes)
    if not any(mode.free_indices for mode in given):
        return given
    exported, listed = getattr(operator, _WRITTEN_OUT, ([], []))
    if sizes is not None or exported != given:
        cluster = Cluster(given, sizes or {})
        parameters = Parameters(given := cluster.members(given))
        listed = listed_modes(given, parameters.bind({}, cluster.sizes)[1], parameters.spin_ranges)
    return [Expression.of(Word.single(mode)) for mode in listed]


def _single_mode(operator: Expression) -> Mode | None:
    modes = next(iter(operator.term_map), Term()).word.annihilators
    plain = len(modes) == 1 and operator.term_map == {Term(Word((), modes)): 1} and not operator.free_indices
    return modes[0] if plain else None


def from_openfermion(
    operator: FermionOperator, modes: Sequence[Expression] | None = None, sizes: Mapping[str, int] | None = None
) -> Expression:
    """The expression of a `FermionOperator`. Mode n becomes the n-th annihilator of `modes`, or c[n] by default.

    An entry of `modes` with free indices stands for all their values, as in `to_openfermion`. `sizes` gives their
    ranges, unless the operator comes straight from there.

    >>> from openfermion import FermionOperator
    >>> from_openfermion(FermionOperator("1 1^"))
    1 - c†[1] c[1]
    """
    if not isinstance(operator, import_extra("openfermion", "openfermion").FermionOperator):
        raise InputError(
            f"Expected a FermionOperator, not a {type(operator).__name__}. Use get_fermion_operator first."
        )
    annihilators, images = _annihilators(operator, modes, sizes), {}
    for n in {n for word in operator.terms for n, _ in word}:
        try:
            images[n] = as_expression(annihilators[n])
        except LookupError:
            raise InputError(f"The operator acts on mode {n}, but modes is shorter. List every mode.") from None
    singles = {n: mode for n, image in images.items() if (mode := _single_mode(image)) and mode.species is FERMION}
    ranked = sorted(set(singles.values()))
    place = {mode: rank for rank, mode in enumerate(ranked)}
    ranks = {n: place[mode] for n, mode in singles.items()}
    # Products of plain fermions are ordered as integers, and their numbers are kept as they are until the end.
    numbers: dict[tuple[_Ranks, _Ranks], list[complex]] = {}
    products, result = [], Expression()
    with collector_paused():
        for word, number in operator.terms.items():
            plain = type(number) is int or (isinstance(number, float | complex) and cmath.isfinite(number))
            if plain and (len(ranks) == len(images) or all(n in ranks for n, _ in word)):
                for swaps, creators, removed in _normal_ordered(word, ranks):
                    numbers.setdefault((creators, removed), []).append(-number if swaps % 2 else number)
                continue
            product = as_expression(number)
            for n, creates in word:
                product *= images[n].dag() if creates else images[n]
            products.append(product)
        for (creators, removed), summands in numbers.items():
            # The sum is tidy already, and `build` would take longer to find that out than all the rest.
            if type(coefficient := exact_sum(summands)) is not int or coefficient:
                sides = tuple([ranked[rank] for rank in creators]), tuple([ranked[rank] for rank in removed])
                result.term_map[Term(Word(*sides))] = coefficient
    return result + total(products) if products else result


def _normal_ordered(word: Sequence[tuple[int, int]], ranks: Mapping[int, int]) -> list[tuple[int, _Ranks, _Ranks]]:
    """Each term of a product of fermions: the swaps that give its sign, its creators and its annihilators."""
    terms: list[tuple[int, _Ranks, _Ranks]] = [(0, (), ())]
    for n, creates in word:
        rank, longer = ranks[n], []
        for swaps, creators, annihilators in terms:
            # The annihilators stand in falling order, so those below `rank` are the ones to its right.
            if not creates:
                if rank not in annihilators:
                    at = bisect_left(annihilators, rank)
                    longer.append((swaps + at, creators, (*annihilators[:at], rank, *annihilators[at:])))
                continue
            if rank in annihilators:
                at = annihilators.index(rank)
                longer.append((swaps + at, creators, annihilators[:at] + annihilators[at + 1 :]))
            if rank not in creators:
                at = bisect_left(creators, rank)
                passed = len(annihilators) + len(creators) - at
                longer.append((swaps + passed, (*creators[:at], rank, *creators[at:]), annihilators))
        terms = longer
        if len(terms) > 64:
            check_terms(len(terms))
    return terms
