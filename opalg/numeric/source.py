"""The one door into generated source, and the one place that runs it.

Whatever a user or a file supplies enters as a string literal, an identifier of plain letters and digits, a comment of
one line, a number, or a formula that has been checked to call nothing but numpy. All other source is fixed text.
"""

from __future__ import annotations

import ast
import functools
import keyword
import linecache
import re
import types
import zlib
from collections.abc import Container, Mapping

from ..core import Formula, Rational, one_line
from ..core.coefficients import from_float
from ..errors import InputError


def quoted(text: str) -> str:
    literal = str.__repr__(text)  # a subclass, such as numpy's, may have another repr
    return f'"{literal[1:-1]}"' if '"' not in text and "\\" not in literal else literal


def identifier(wish: str, taken: Container[str]) -> str:
    """A new variable that resembles `wish`. It starts with a letter, so it hides no name that starts with `_`."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", wish).strip("_")
    name = name if name[:1].isalpha() else f"v{name}"
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name


def comment(text: str) -> str:
    return f"# {one_line(text)}"


def number(value: Rational) -> str:
    above, below = int(value.numerator), int(value.denominator)
    if max(abs(above), below) < 2**53 and not from_float(below):
        return str(above) if below == 1 else f"{above} / {below}"
    try:
        return repr(above / below)
    except OverflowError:
        raise InputError("A coefficient holds a number above 1e308, which no float can hold. Rescale it.") from None


def formula(value: Formula, variables: Mapping[Formula, str]) -> str:
    """Code for a sympy expression, given the code for each of its symbols."""
    import sympy

    renamed = value.xreplace({symbol: sympy.Symbol(code) for symbol, code in variables.items()})
    if (code := _printed(renamed)) is None:
        raise InputError(f"numpy cannot evaluate the coefficient {value}. Use a symbol for it, and give its value.")
    # emath.sqrt follows sympy to an imaginary root, where sqrt would give NaN.
    return f"({code.replace('numpy.sqrt(', 'np.emath.sqrt(').replace('numpy.', 'np.')})"


@functools.lru_cache(maxsize=4096)
def _printed(value: Formula) -> str | None:
    """sympy prints the names of unknown functions and of bound symbols as they are, so those are refused."""
    import sympy

    if value.atoms(sympy.core.function.AppliedUndef) or value.atoms(sympy.Symbol) - value.free_symbols:
        return None
    try:
        code = _printer()().doprint(value)
        names = {node.id for node in ast.walk(ast.parse(code, mode="eval")) if isinstance(node, ast.Name)}
    except (NotImplementedError, SyntaxError):
        return None
    known = {"numpy", "abs", *(symbol.name.partition("[")[0] for symbol in value.free_symbols)}
    return code if names <= known and "\n" not in code else None


@functools.cache
def _printer() -> type:
    import sympy
    from sympy.printing.numpy import NumPyPrinter

    class Printer(NumPyPrinter):
        def _print_conjugate(self, value: Formula) -> str:
            return f"numpy.conj({self._print(value.args[0])})"

        def _print_Rational(self, value: Formula) -> str:
            return number(value)

        _print_Integer = _print_Rational

        def _nested(self, function: str, value: Formula) -> str:
            return functools.reduce(lambda a, b: f"numpy.{function}({a}, {b})", map(self._print, value.args))

        def _print_Max(self, value: Formula) -> str:
            return self._nested("maximum", value)

        def _print_Min(self, value: Formula) -> str:
            return self._nested("minimum", value)

        def _print_Add(self, value: Formula, order: str | None = None) -> str:
            """sympy turns (x - y) / 3 into x/3 - y/3, which rounds before it subtracts."""
            groups: dict[Formula, list] = {}
            for term in value.args:
                groups.setdefault(abs(term.as_coeff_Mul()[0]), []).append(term)
            shared = {factor: terms for factor, terms in groups.items() if factor != 1 and len(terms) > 1}
            parts = [f"{number(x)}*({self._print(sympy.Add(*(t / x for t in terms)))})" for x, terms in shared.items()]
            if rest := [term for factor, terms in groups.items() if factor not in shared for term in terms]:
                parts.append(self._print(sympy.Add(*rest)) if shared else super()._print_Add(value, order))
            return " + ".join(parts)

    return Printer


class Module(types.ModuleType):
    """Generated source that has been run. Its lines show in tracebacks and profiles, and it pickles as its source."""

    def __init__(self, source: str) -> None:
        super().__init__("generated")
        self._source, filename = source, f"<generated {zlib.crc32(source.encode()):08x}>"
        linecache.cache[filename] = (len(source), None, source.splitlines(True), filename)
        exec(compile(source, filename, "exec"), vars(self))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Module, (self._source,)
