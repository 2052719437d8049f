"""Scalar expressions as readable, vectorised numpy source. Every name and number passes through `source`."""

from __future__ import annotations

import builtins
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..core import FREE, RATIONAL, Coefficient, Deltas, Factor, Index, Labels, Polynomial, Term, to_label
from ..core.coefficients import entry_of, may_be_complex, symbols_of
from ..errors import InputError
from .contraction import Operand, aligned, contract, view
from .source import comment, formula, identifier, number, quoted

_RESERVED = {"np", "values", "sizes", "averages", "dtype", "out", "x", "common_type", *dir(builtins)}
_RESERVED |= {"factors", "tables", "add_products"}


def _joined(parts: Sequence[str]) -> str:
    """The sum of parts that each begin with their sign."""
    total = " ".join(parts)
    return total[2:] if total[0] == "+" else "-" + total[2:]


class Array(NamedTuple):
    """The code that reads an array, and a wish for the name of its variable.

    A `late` one depends on the function's own results, so it is read where it is first used, not at the top.
    """

    wish: str
    code: str
    late: bool = False


class Function:
    """The body of one generated function, built statement by statement.

    A user's tensor is read from `values` by name, and `arrays` says where to read an internal one.
    """

    def __init__(self, reserved: Sequence[str] = (), arrays: Callable[..., Array] = Array) -> None:
        self._arrays = arrays
        self._taken = _RESERVED | set(reserved)
        self._variables: dict[str, str] = {}
        self._inputs: list[str] = []
        self._lines: list[str] = []
        self._steps = 0
        self._tables: list[str] = []
        self.complex = False  # whether a coefficient is, whatever the values

    def _variable(self, wish: str, code: str, lines: list[str]) -> str:
        if code not in self._variables:
            name = identifier(wish, self._taken)
            self._taken.add(name)
            self._variables[code] = name
            lines.append(f"{name} = {code}")
        return self._variables[code]

    def _parameter(self, name: str) -> str:
        return self._variable(name, f"values[{quoted(name)}]", self._inputs)

    def _input(self, factor: Factor) -> str:
        if not factor.internal:
            return self._parameter(factor.name)
        wish, code, late = self._arrays(factor.internal)
        return self._variable(wish, code, self._lines if late else self._inputs)

    def size(self, over: str) -> str:
        return self._variable(f"N_{over}", f"sizes[{quoted(over)}]", self._inputs)

    def shape(self, axes: Sequence[Index]) -> str:
        return f"({', '.join(self.size(index.over) for index in axes)}{',' * (len(axes) == 1)})"

    def _share(self, code: str) -> str:
        self._steps += code not in self._variables
        return self._variable(f"t{self._steps}", code, self._lines)

    def line(self, code: str = "") -> None:
        self._lines.append(code)

    def comment(self, text: str) -> None:
        self._lines.append(comment(text))

    def _coefficient(self, value: Coefficient) -> str:
        if type(value) in RATIONAL:
            return number(value)
        self.complex |= may_be_complex(value)
        entries = {symbol: entry_of(symbol) for symbol in symbols_of(value)}
        return formula(value, {x: self._parameter(name) + str(list(at) or "") for x, (name, at) in entries.items()})

    def _product(self, term: Term, coefficient: Coefficient, axes: Labels) -> str:
        operands = []
        for factor in term.tensors:
            code, own = view(self._input(factor), factor.labels)
            code += ".conj()" * factor.conjugate
            operands.append(Operand(self._share(code) if code.endswith(")") else code, own))
        used = {label for operand in operands for label in operand.axes}
        factors = [self.size(dummy.over) for dummy in term.dummies() if dummy not in used]
        # Small factors first, so that few multiplications touch the full array.
        factors += [aligned(x, axes) for x in sorted(contract(operands, self._share), key=lambda x: len(x.axes))]
        negative = type(coefficient) in RATIONAL and coefficient < 0
        scalar = self._coefficient(-coefficient if negative else coefficient)
        return ("- " if negative else "+ ") + " * ".join(factors if factors and scalar == "1" else [scalar, *factors])

    def scalar(self, term: Term, coefficient: Coefficient) -> str:
        """Code for a term without a free index."""
        return _joined([self._product(term, coefficient, ())])

    def add(self, target: str, expression: Polynomial, indices: Sequence[Index]) -> None:
        """Add `expression` to the array `target`, whose axes are `indices`. A delta writes to a diagonal only."""
        groups: dict[Deltas, list[Term]] = {}
        for term in sorted(expression.term_map, key=lambda t: (len({x for x in t.labels() if x.kind == FREE}), t)):
            if term.degree or term.averages:
                raise InputError(
                    f"{expression} holds operators or averages, which have no numbers here. "
                    "Use to_sparse for an operator, and a solution's average for an average."
                )
            if any(label.offset for label in term.labels()):
                raise InputError(
                    f"{expression} holds a site with an offset, so it needs a cluster. Use evaluate with sizes."
                )
            groups.setdefault(term.deltas, []).append(term)
        for deltas, terms in groups.items():
            equal = {old: new for new, old in deltas}
            labels = tuple(equal.get(label, label) for label in map(to_label, indices))
            place, axes = view(target, labels)
            if place.endswith(")"):
                place += "[...]"
            for start in range(0, len(terms), 8):  # short lines stay readable, and within the parser's depth
                line = {term: expression.term_map[term] for term in terms[start : start + 8]}
                self.line(f"{place} += {self._sum(line, axes)}")

    def _sum(self, terms: Mapping[Term, Coefficient], axes: Labels) -> str:
        """A number that several terms share is taken out, which spares a pass over the array for each."""
        alike: dict[Coefficient, list[Term]] = {}
        for term, coefficient in terms.items():
            alike.setdefault(abs(coefficient) if type(coefficient) in RATIONAL else term, []).append(term)
        parts = []
        for size, own in alike.items():
            if len(own) == 1 or size == 1:
                parts += [self._product(term, terms[term], axes) for term in own]
            else:
                signed = [self._product(term, -1 if terms[term] < 0 else 1, axes) for term in own]
                parts.append(f"+ {number(size)} * ({_joined(signed)})")
        return _joined(parts)

    def tabulate(self, target: str, scalars: Mapping[int, Polynomial]) -> None:
        """Add scalars without a free index to these places of the flat array `target`, all by one table."""
        factors, sums = dict[str, int](), dict[int, list[list[str]]]()
        positions: dict[Hashable, str] = {}

        def position(key: Hashable, code: str) -> str:
            return positions.setdefault(key, str(factors.setdefault(code, len(factors))))

        for place, expression in scalars.items():
            for term, coefficient in expression.term_map.items():
                key = coefficient.as_integer_ratio() if type(coefficient) in RATIONAL else coefficient  # quick to hash
                row = [positions.get(key) or position(key, self._coefficient(coefficient))]
                summed = []
                for factor in term.tensors:
                    if known := positions.get(factor):
                        row.append(known)
                    elif term.sums and any(label.kind >= FREE for label in factor.labels):
                        summed.append(factor)
                    else:
                        row.append(position(factor, self._element(factor)))
                if term.sums:
                    whole = Term(tensors=tuple(summed), sums=term.sums)
                    row.append(positions.get(whole) or position(whole, self.scalar(whole, 1)))
                sums.setdefault(place, []).append(row)
        if sums:
            self._tables.append(table_text(sums))
            self._lines += ["factors = [", *(f"    {code},  # {n}" for code, n in factors.items()), "]"]
            self.line(f"add_products({target}, np.array(factors, dtype), tables[{len(self._tables) - 1}])")

    def _element(self, factor: Factor) -> str:
        array = self._arrays(factor.internal) if factor.internal else Array("", self._input(factor))
        return view(f"({array.code})" if array.late else array.code, factor.labels).code + ".conj()" * factor.conjugate

    def text(self, header: str, docstring: str, dtype_of: Sequence[str] = ("values",), prologue: str = "") -> str:
        """The whole function. `dtype` in its body is the common type of the entries of the dicts `dtype_of`."""
        entries = "".join(f", *{name}.values()" for name in dtype_of)
        kind = f"dtype = common_type({'1j' if self.complex else '1.0'}{entries})"
        tables = f"_{header.split('(')[0].upper()}_TABLES"
        start = [f'"""{docstring}"""', kind, *prologue.splitlines(), *[f"tables = {tables}"] * bool(self._tables)]
        body = "".join(f"    {line}\n" if line else "\n" for line in [*start, *self._inputs, *self._lines])
        listed = ", ".join(self._tables)
        return f"def {header}:\n{body}" + (f"\n\n{tables} = [{listed}]\n" if listed else "")


PREAMBLE = """import numpy as np


def common_type(*arrays):
    return np.result_type(*{np.asarray(array).dtype for array in arrays if not isinstance(array, dict)})
"""


# What a module needs beside the preamble, if a function of it tabulates.
TABLE_HELPERS = '''

def read_table(text):
    """The line `5: 1 2, 3 4` adds factors[1] * factors[2] + factors[3] * factors[4] to place 5."""
    lengths = {}
    for line in text.strip().splitlines():
        place, terms = line.split(":")
        terms = np.array(terms.replace(",", "").split(), int).reshape(terms.count(",") + 1, -1)
        lengths.setdefault(terms.shape[1], {})[int(place)] = terms
    return [
        (np.array(list(own)), np.cumsum([0, *map(len, own.values())])[:-1], np.concatenate(list(own.values())).T.copy())
        for own in lengths.values()
    ]


def add_products(target, factors, table):
    for places, starts, positions in table:
        terms = factors.take(positions[0], axis=0)
        for more in positions[1:]:
            terms *= factors.take(more, axis=0)
        target[places] += np.add.reduceat(terms, starts)
'''


def table_text(sums: Mapping[int, Iterable[Sequence[str]]]) -> str:
    """Code for the table of `add_products`, from the terms of each place as the positions of their factors."""
    lines = []
    for place, terms in sums.items():
        for _, alike in itertools.groupby(sorted(terms, key=len), len):
            lines.append(f"{place}: {', '.join(map(' '.join, alike))}\n")
    return f'read_table("""\n{"".join(lines)}""")'


def scalar_module(expression: Polynomial, axes: Sequence[Index], explain: bool = True) -> str:
    function = Function()
    if explain:
        function.comment(str(expression))
    function.line(f"out = np.zeros({function.shape(axes)}, dtype)")
    function.add("out", expression, axes)
    function.line("return out")
    return PREAMBLE + "\n\n" + function.text("evaluate(values, sizes)", "One axis for each free index.")
