"""Scalar expressions as readable, vectorised numpy source. A user's name enters only as a quoted string."""

from __future__ import annotations

import builtins
import functools
import keyword
import linecache
import re
import types
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from .coefficients import RATIONAL, Coefficient, entry_of, from_float, may_be_complex, symbols_of
from .contraction import Operand, aligned, contract, view
from .errors import InputError
from .expression import Expression
from .labels import FREE, Index, to_label
from .printing import one_line
from .terms import Deltas, Factor, Labels, Term

_RESERVED = {"np", "values", "sizes", "averages", "dtype", "out", "x", "common_type", *dir(builtins)}
_RESERVED |= {"factors", "tables", "add_products"}


def quoted(text: str) -> str:
    literal = repr(text)
    return f'"{literal[1:-1]}"' if '"' not in text and "\\" not in literal else literal


def _number(value: Any) -> str:
    exact = max(abs(value.numerator), value.denominator) < 2**53 and not from_float(value.denominator)
    try:
        return str(value).replace("/", " / ") if exact else repr(float(value.numerator / value.denominator))
    except OverflowError:
        raise InputError("A coefficient holds a number above 1e308, which no float can hold. Rescale it.") from None


@functools.cache
def _printer() -> type:
    import sympy
    from sympy.printing.numpy import NumPyPrinter

    class Printer(NumPyPrinter):
        def _print_conjugate(self, value: Any) -> str:
            return f"numpy.conj({self._print(value.args[0])})"

        def _print_Rational(self, value: Any) -> str:
            return _number(value)

        _print_Integer = _print_Rational

        def _nested(self, function: str, value: Any) -> str:
            return functools.reduce(lambda a, b: f"numpy.{function}({a}, {b})", map(self._print, value.args))

        def _print_Max(self, value: Any) -> str:
            return self._nested("maximum", value)

        def _print_Min(self, value: Any) -> str:
            return self._nested("minimum", value)

        def _print_Add(self, value: Any, order: Any = None) -> str:
            """sympy turns (x - y) / 3 into x/3 - y/3, which rounds before it subtracts."""
            groups: dict[Any, list] = {}
            for term in value.args:
                groups.setdefault(abs(term.as_coeff_Mul()[0]), []).append(term)
            shared = {factor: terms for factor, terms in groups.items() if factor != 1 and len(terms) > 1}
            parts = [f"{_number(x)}*({self._print(sympy.Add(*(t / x for t in terms)))})" for x, terms in shared.items()]
            if rest := [term for factor, terms in groups.items() if factor not in shared for term in terms]:
                parts.append(self._print(sympy.Add(*rest)) if shared else super()._print_Add(value, order))
            return " + ".join(parts)

    return Printer


def _joined(parts: Sequence[str]) -> str:
    """The sum of parts that each begin with their sign."""
    total = " ".join(parts)
    return total[2:] if total[0] == "+" else "-" + total[2:]


class Function:
    """The body of one generated function, built statement by statement.

    A tensor is read from `values` by name, unless `sources` gives a variable name and other code for it.
    Those in `late` depend on the function's own results, so they are read where first used, not at the top.
    """

    def __init__(self, sources: Mapping[str, tuple[str, str]] | None = None, reserved: Sequence[str] = ()) -> None:
        self._sources = sources or {}
        self.late: dict[str, tuple[str, str]] = {}
        self._taken = _RESERVED | set(reserved)
        self._variables: dict[str, str] = {}
        self._inputs: list[str] = []
        self._lines: list[str] = []
        self._steps = 0
        self._tables: list[str] = []
        self.complex = False  # whether a coefficient is, whatever the values

    def _variable(self, wish: str, code: str, lines: list[str]) -> str:
        if code not in self._variables:
            name = re.sub(r"[^A-Za-z0-9]+", "_", wish).strip("_")
            name = name if name[:1].isalpha() else f"v{name}"
            while name in self._taken or keyword.iskeyword(name):
                name += "_"
            self._taken.add(name)
            self._variables[code] = name
            lines.append(f"{name} = {code}")
        return self._variables[code]

    def _input(self, name: str) -> str:
        if name in self.late:
            return self._variable(*self.late[name], self._lines)
        return self._variable(*self._sources.get(name, (name, f"values[{quoted(name)}]")), self._inputs)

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
        self._lines.append(f"# {one_line(text)}")

    def _coefficient(self, value: Coefficient) -> str:
        if type(value) in RATIONAL:
            return _number(value)
        import sympy

        self.complex |= may_be_complex(value)
        names = {}
        for symbol in symbols_of(value):
            name, position = entry_of(symbol)
            code = self._input(name) + (str(list(position)) if position else "")
            names[symbol] = sympy.Symbol(code)
        printer = _printer()()
        try:
            code = printer.doprint(value.xreplace(names))
        except NotImplementedError:
            code = "\n"
        if "\n" in code or set(printer.module_imports) - {"numpy"}:
            raise InputError(f"numpy cannot evaluate the coefficient {value}. Use a symbol for it, and give its value.")
        # emath.sqrt follows sympy to an imaginary root, where sqrt would give NaN.
        return f"({code.replace('numpy.sqrt(', 'np.emath.sqrt(').replace('numpy.', 'np.')})"

    def _product(self, term: Term, coefficient: Coefficient, axes: Labels) -> str:
        operands = []
        for name, labels, conjugate, _, _ in term.tensors:
            code, own = view(self._input(name), labels)
            code = code + ".conj()" * conjugate
            operands.append(Operand(self._share(code) if "einsum" in code or conjugate else code, own))
        used = {label for operand in operands for label in operand.axes}
        factors = [self.size(dummy[1]) for dummy in term.dummies() if dummy not in used]
        # Small factors first, so that few multiplications touch the full array.
        factors += [aligned(x, axes) for x in sorted(contract(operands, self._share), key=lambda x: len(x.axes))]
        negative = type(coefficient) in RATIONAL and coefficient < 0
        scalar = self._coefficient(-coefficient if negative else coefficient)
        return ("- " if negative else "+ ") + " * ".join(factors if factors and scalar == "1" else [scalar, *factors])

    def add(self, target: str, expression: Expression, indices: Sequence[Index]) -> None:
        """Add `expression` to the array `target`, whose axes are `indices`. A delta writes to a diagonal only."""
        groups: dict[Deltas, list[Term]] = {}
        for term in sorted(expression.term_map, key=lambda t: (len({x for x in t.labels() if x[0] == FREE}), t)):
            if term.degree or term.averages:
                raise InputError(
                    f"{expression} holds operators or averages, which have no numbers here. "
                    "Use to_sparse for an operator, and a solution's average for an average."
                )
            if any(len(label) > 3 for label in term.labels()):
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
        alike: dict[Any, list[Term]] = {}
        for term, coefficient in terms.items():
            alike.setdefault(abs(coefficient) if type(coefficient) in RATIONAL else term, []).append(term)
        parts = []
        for size, own in alike.items():
            if len(own) == 1 or size == 1:
                parts += [self._product(term, terms[term], axes) for term in own]
            else:
                signed = [self._product(term, -1 if terms[term] < 0 else 1, axes) for term in own]
                parts.append(f"+ {_number(size)} * ({_joined(signed)})")
        return _joined(parts)

    def tabulate(self, target: str, scalars: Mapping[int, Expression]) -> None:
        """Add scalars without any index to these places of the flat array `target`, by one table, not line by line."""
        factors, rows = {"1": 0}, []
        positions: dict[Any, str] = {}

        def position(key: Any, code: str) -> str:
            return positions.setdefault(key, str(factors.setdefault(code, len(factors))))

        for place, expression in scalars.items():
            for term, coefficient in expression.term_map.items():
                key = coefficient.as_integer_ratio() if type(coefficient) in RATIONAL else coefficient  # quick to hash
                row = [str(place), positions.get(key) or position(key, self._coefficient(coefficient))]
                for factor in term.tensors:
                    row.append(positions.get(factor) or position(factor, self._element(factor)))
                rows.append(row)
        if rows:
            width = max(map(len, rows))
            self._tables.append("\n".join([" ".join(row) + " 0" * (width - len(row)) for row in rows]))
            self._lines += ["factors = [", *(f"    {code},  # {n}" for code, n in factors.items()), "]"]
            self.line(f"add_products({target}, np.array(factors, dtype), tables[{len(self._tables) - 1}])")

    def _element(self, factor: Factor) -> str:
        name, labels, conjugate, _, _ = factor
        array = f"({self.late[name][1]})" if name in self.late else self._sources.get(name, ("", ""))[1]
        return view(array or self._input(name), labels).code + ".conj()" * conjugate

    def text(self, header: str, docstring: str, dtype_of: Sequence[str] = ("values",), prologue: str = "") -> str:
        """The whole function. `dtype` in its body is the common type of the entries of the dicts `dtype_of`."""
        entries = "".join(f", *{name}.values()" for name in dtype_of)
        kind = f"dtype = common_type({'1j' if self.complex else '1.0'}{entries})"
        tables = f"{header.split('(')[0].upper()}_TABLES"
        start = [f'"""{docstring}"""', kind, *prologue.splitlines(), *[f"tables = {tables}"] * bool(self._tables)]
        body = "".join(f"    {line}\n" if line else "\n" for line in [*start, *self._inputs, *self._lines])
        listed = ", ".join(f'read_table("""\n{table}\n""")' for table in self._tables)
        return f"def {header}:\n{body}" + (f"\n\n{tables} = [{listed}]\n" if listed else "")


PREAMBLE = """import numpy as np


def common_type(*arrays):
    return np.result_type(*{np.asarray(array).dtype for array in arrays if not isinstance(array, dict)})
"""


# What a module needs beside the preamble, if a function of it tabulates.
TABLE_HELPERS = '''

def read_table(text):
    return np.loadtxt(text.splitlines(), int, ndmin=2).T.copy()


def add_products(target, factors, table):
    """Each line of a table is one term: the place that it is added to, and the positions of its factors."""
    terms = factors[table[1:]].prod(axis=0)
    target += np.bincount(table[0], terms.real, len(target))
    if np.iscomplexobj(terms):
        target += 1j * np.bincount(table[0], terms.imag, len(target))
'''


def scalar_module(expression: Expression, axes: Sequence[Index], comment: bool = True) -> str:
    function = Function()
    if comment:
        function.comment(str(expression))
    function.line(f"out = np.zeros({function.shape(axes)}, dtype)")
    function.add("out", expression, axes)
    function.line("return out")
    return PREAMBLE + "\n\n" + function.text("evaluate(values, sizes)", "One axis for each free index.")


def load(source: str) -> Any:
    """Run generated source as a module, whose lines show in tracebacks and profiles."""
    module = types.ModuleType("generated")
    filename = f"<generated {zlib.crc32(source.encode()):08x}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(True), filename)
    exec(compile(source, filename, "exec"), module.__dict__)
    return module
