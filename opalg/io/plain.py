"""Expressions as plain data that JSON can hold, and back. Reading parses no formula and evaluates no text.

Every part is a dict with named keys, and a key with its usual value is left out. So a new kind of label or factor is a
new key: older data stays valid, and an older reader refuses the key that it does not know.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ..core import HERMITIAN, PLAIN, RATIONAL, SYMMETRIC, Coefficient, Factor, Formula, Mode, Species, Term, Word
from ..core.coefficients import entry_of, to_coefficient
from ..core.labels import FREE, INTEGER, SPIN, SUMMED, Index, Label, Labels, dimension, moved, to_label
from ..core.products import check_terms
from ..errors import InputError
from ..expression import Expression, collect
from ..species import BOSON, FERMION, Multipole, check_size, multipole

# All that stored data may name in sympy.
_CONSTANTS = frozenset(["I", "pi", "E", "EulerGamma", "GoldenRatio", "Catalan", "true", "false"])
_FUNCTIONS = frozenset(
    """Add Mul Pow exp log sin cos tan cot sec csc sinc sinh cosh tanh coth sech csch asin acos atan acot atan2 asinh
    acosh atanh conjugate re im Abs arg sign floor ceiling Mod Max Min Heaviside Piecewise ExprCondPair And Or Not
    Equality Unequality LessThan GreaterThan StrictLessThan StrictGreaterThan""".split()  # noqa: SIM905
)
Data = Any  # what JSON holds
_SPINS = ("up", "down")
_SYMMETRIES = {"none": PLAIN, "symmetric": SYMMETRIC, "hermitian": HERMITIAN}


def to_data(expression: Expression) -> dict[str, Data]:
    """`expression` as dicts, lists, text and integers. Coefficients stay exact.

    >>> from opalg import UP, fermions
    >>> data = to_data(fermions("d")[UP] / 3)
    >>> data["terms"]
    [{'coefficient': {'ratio': [1, 3]}, 'annihilators': [{'fermion': 'd', 'labels': [{'spin': 'up'}]}]}]
    >>> from_data(data) == fermions("d")[UP] / 3
    True
    """
    terms = [_write_term(term, coefficient) for term, coefficient in expression.term_map.items()]
    return {"terms": terms} | _unless_empty(names=[[index.name, index.over] for index in expression.summed_names])


def from_data(data: Data) -> Expression:
    """The expression that `to_data` wrote. Anything else raises InputError."""
    try:
        terms, names = _parts(data, terms=[], names=[])
        return collect(map(_read_term, terms), tuple(Index(_text(name), _text(over)) for name, over in names))
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"An expression is malformed ({type(error).__name__}: {error}).") from None


def _unless_empty(**parts: Data) -> dict[str, Data]:
    return {key: part for key, part in parts.items() if part}


def _write_term(term: Term, coefficient: Coefficient) -> dict[str, Data]:
    return {"coefficient": _write_scalar(coefficient)} | _unless_empty(
        sums=list(term.sums),
        deltas=[_write_labels(pair) for pair in term.deltas],
        tensors=list(map(_write_tensor, term.tensors)),
        averages=list(map(_write_word, term.averages)),
        **_write_word(term.word),
    )


def _write_word(word: Word) -> dict[str, Data]:
    creators, annihilators = (list(map(_write_mode, side)) for side in word)
    return _unless_empty(creators=creators, annihilators=annihilators)


def _write_mode(mode: Mode) -> dict[str, Data]:
    data = {mode.species.name: mode.name, "labels": _write_labels(mode.labels)}
    if isinstance(kind := mode.species, Multipole):
        data |= {"size": _write_scalar(kind.size)} | _unless_empty(step=kind.step, power=kind.power)
    return data


def _write_tensor(factor: Factor) -> dict[str, Data]:
    name, _, labels, conjugate, real, symmetry = factor
    kind = next(word for word, code in _SYMMETRIES.items() if code == symmetry != PLAIN) if symmetry else None
    return _unless_empty(name=name, labels=_write_labels(labels), conjugate=conjugate, real=real, symmetry=kind)


def _write_labels(labels: Labels) -> list[Data]:
    return list(map(_write_label, labels))


def _write_label(label: Label) -> Data:
    if label.offset:
        return {"site": _write_label(label.base), "offset": list(label.offset)}
    if label.kind == FREE:
        return {"index": label.value.name, "over": label.over}
    return (
        {"spin": _SPINS[label.key]}
        if label.kind == SPIN
        else {"summed": label.key}
        if label.kind == SUMMED
        else label.key
    )


def _write_scalar(value: Coefficient) -> Data:
    if type(value) in RATIONAL or getattr(value, "is_Rational", False):
        top, bottom = int(value.numerator), int(value.denominator)
        return top if bottom == 1 else {"ratio": [top, bottom]}
    import sympy

    if isinstance(value, sympy.Symbol):
        return {"symbol": value.name, "assumptions": dict(sorted(value.assumptions0.items()))}
    if isinstance(value, sympy.Indexed):
        name, position = entry_of(value)
        return {"symbol": name, "assumptions": dict(sorted(value.assumptions0.items())), "entry": list(position)}
    for name in _CONSTANTS:
        if value is getattr(sympy, name):
            return {"constant": name}
    if (name := type(value).__name__) not in _FUNCTIONS or type(value) is not _function(name):
        raise InputError(f"The coefficient {value} cannot be stored. Use a symbol for it, and give its value.")
    return {"function": name, "arguments": list(map(_write_scalar, value.args))}


def _function(name: str) -> Formula:
    import sympy
    from sympy.functions.elementary.piecewise import ExprCondPair

    return ExprCondPair if name == "ExprCondPair" else getattr(sympy, name)


def _unknown(what: object) -> InputError:
    return InputError(f"An expression holds {what!r:.60}, which this release of opalg does not know.")


def _parts(data: Data, **usual: Data) -> list[Data]:
    """The values under these keys, or else the usual ones. An unknown key may change the meaning, so it is refused."""
    for key in data.keys() - usual.keys():
        raise _unknown(key)
    return [data.get(key, default) for key, default in usual.items()]


def _exactly(kind: type, value: Data) -> Data:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, not {value!r:.40}")
    return value


def _text(value: Data) -> str:
    return _exactly(str, value)


def _read_term(data: Data) -> tuple[Term, Coefficient]:
    scalar, ranges, deltas, tensors, averages, *word = _parts(
        data, coefficient=None, sums=[], deltas=[], tensors=[], averages=[], creators=[], annihilators=[]
    )
    sums = tuple(map(_text, ranges))
    term = Term(
        _read_word(word, sums),
        tuple(_read_tensor(tensor, sums) for tensor in tensors),
        tuple(_read_word(_parts(average, creators=[], annihilators=[]), sums) for average in averages),
        tuple((_read_label(a, sums), _read_label(b, sums)) for a, b in deltas),
        sums,
    )
    if (coefficient := to_coefficient(_read_scalar(scalar))) is None:
        raise TypeError("a coefficient is no number")
    return term, coefficient


def _read_word(sides: list[Data], sums: tuple[str, ...]) -> Word:
    word = Word(*(tuple(_read_mode(data, sums) for data in side) for side in sides))
    if not all(mode.species.ladder for mode in word.creators):
        raise ValueError("a spin is listed among the creators")
    return word


def _read_mode(data: Data, sums: tuple[str, ...]) -> Mode:
    kind: Species = BOSON if BOSON.name in data else FERMION
    if Multipole.name in data:
        name, labels, size, step, power = _parts(data, spin=None, labels=[], size=None, step=0, power=0)
        kind = multipole(check_size(_read_scalar(size)), _exactly(int, step), _exactly(int, power))
    else:
        name, labels = _parts(data, **{kind.name: None}, labels=[])
    return Mode(_text(name), tuple(_read_label(label, sums) for label in labels), kind)


def _read_tensor(data: Data, sums: tuple[str, ...]) -> Factor:
    name, labels, conjugate, real, kind = _parts(
        data, name=None, labels=[], conjugate=False, real=False, symmetry="none"
    )
    labels = tuple(_read_label(label, sums) for label in labels)
    return Factor(_text(name), (), labels, _exactly(bool, conjugate), _exactly(bool, real), _SYMMETRIES[kind])


def _read_label(data: Data, sums: tuple[str, ...]) -> Label:
    if not isinstance(data, Mapping):
        return Label(INTEGER, "", _exactly(int, data))
    if "site" in data:
        site, offset = _parts(data, site=None, offset=None)
        if len(offset) != dimension((label := _read_label(site, sums)).over):
            raise ValueError(f"the offset {offset!r:.40} does not fit its lattice")
        return moved(label, tuple(_exactly(int, x) for x in offset))
    if "spin" in data:
        return Label(SPIN, "", _SPINS.index(*_parts(data, spin=None)))
    if "summed" in data:
        number = range(len(sums)).index(_exactly(int, *_parts(data, summed=None)))
        return Label(SUMMED, sums[number], number)
    name, over = _parts(data, index=None, over=None)
    return to_label(Index(_text(name), _text(over)))


def _read_scalar(data: Data) -> Coefficient:
    if not isinstance(data, Mapping):
        return _exactly(int, data)
    if "ratio" in data:
        ((top, bottom),) = _parts(data, ratio=None)
        return Fraction(_exactly(int, top), _exactly(int, bottom))
    import sympy

    if "symbol" in data:
        name, assumptions, entry = _parts(data, symbol=None, assumptions={}, entry=[])
        symbol = sympy.Symbol(_text(name), **{fact: _exactly(bool, holds) for fact, holds in assumptions.items()})
        return sympy.IndexedBase(symbol)[tuple(_exactly(int, n) for n in entry)] if entry else symbol
    if "constant" in data:
        (name,) = _parts(data, constant=None)
        if name not in _CONSTANTS:
            raise _unknown(name)
        return getattr(sympy, name)
    name, arguments = _parts(data, function=None, arguments=[])
    if name not in _FUNCTIONS:
        raise _unknown(name)
    # Only sympy's own objects go in: its functions would parse text.
    parts = [_read_scalar(argument) for argument in arguments]
    parts = [sympy.Rational(x.numerator, x.denominator) if type(x) in RATIONAL else x for x in parts]
    if name == "Pow" and parts[1].is_Rational:  # sympy works out a power of a number at once
        bits = max((max(abs(x.p), x.q).bit_length() for x in parts[0].atoms(sympy.Rational)), default=0)
        check_terms(bits * abs(parts[1]))
    return _function(name)(*parts)
