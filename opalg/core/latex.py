"""Expressions as LaTeX for pdflatex and amsmath. Whatever characters a name holds, it stays text."""

from __future__ import annotations

import re
import unicodedata

from .coefficients import Formula, Rational
from .labels import Label, Labels
from .printing import Text, one_line

_GREEK = re.compile(
    r"\\?(alpha|beta|gamma|delta|(?:var)?epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon"
    r"|(?:var)?phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega)"
)
_ESCAPES = {c: "\\" + c for c in "#$%&_{} "} | {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}"}
_ESCAPES |= {"<": "{<}", ">": "{>}"}  # so that no tag reaches a notebook's page
_SIGNS = {"↑": "uparrow", "↓": "downarrow", "†": "dagger", "±": "pm", "∥": "parallel", "⊥": "perp", "∞": "infty"}
_SIGNS |= {"ħ": "hbar", "ℏ": "hbar", "ℓ": "ell", "′": "prime", "ε": "varepsilon", "ϵ": "epsilon", "φ": "varphi"}
_ACCENTS = {"\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_ACCENTS |= {"\u0308": "ddot", "\u030c": "check", "\u20d7": "vec"}


def latex_text(text: str) -> str:
    """`text` upright, for math mode."""
    return r"\mathrm{" + "".join(map(_latex_character, one_line(text))) + "}"


def _latex_character(character: str) -> str:
    """pdflatex reads only ASCII in a formula. A character that has no command is shown by its code."""
    if character.isascii():
        return _ESCAPES.get(character, character)
    if character in _SIGNS:
        return rf"{{\{_SIGNS[character]}}}"
    first, *rest = list(unicodedata.normalize("NFKD", character))
    if len(rest) == 1 and rest[0] in _ACCENTS:
        return rf"\{_ACCENTS[rest[0]]}{{{_latex_character(first)}}}"
    if rest or first != character:
        text = "".join(map(_latex_character, [first, *rest]))
        return f"{{}}_{{{text}}}" if unicodedata.decomposition(character).startswith("<sub>") else text
    words = unicodedata.name(character, "?").lower().replace("lamda", "lambda").split()
    if words[0] == "greek" and _GREEK.fullmatch(letter := words[-1].title() if "capital" in words else words[-1]):
        return rf"{{\{letter}}}"
    return f"[{ord(character):04X}]"


def latex_name(name: str) -> str:
    """Greek letters, one subscript and primes are typeset. Anything else is escaped."""
    parts = re.fullmatch(r"(\\?[^\W_]+)(?:_(\\?[^\W_]+))?('*)", name)
    if not parts:
        return latex_text(name)
    return _latex_word(parts[1]) + (f"_{{{_latex_word(parts[2])}}}" if parts[2] else "") + parts[3]


def _latex_word(word: str) -> str:
    greek = _GREEK.fullmatch(word)
    return "\\" + greek[1] if greek else _latex_character(word) if len(word) == 1 else latex_text(word)


class Latex(Text):
    spins = (r"\uparrow", r"\downarrow")
    left, right = r"\langle ", r" \rangle"

    def name(self, name: str) -> str:
        return latex_name(name)

    def _subscript(self, labels: Labels) -> str:
        return self._joined([self.label(label) for label in labels])

    def _joined(self, shown: list[str]) -> str:
        numbers = sum(text.lstrip("-").isdigit() for text in shown) + 2 * any(
            sign in text[1:] for text in shown for sign in "+-"
        )
        return ("," if numbers > 1 else " ").join(shown)

    def labelled(self, name: str, labels: Labels, mark: str) -> str:
        stem, shown = self._brackets(name, labels)
        if (shown or mark) and ("_" in stem or "'" in stem):
            stem = f"{{{stem}}}"
        upper = r"^{\dagger}" if mark == "†" else mark and f"^{{{mark[-1]}}}"
        return stem + upper + (f"_{{{self._joined(shown)}}}" if shown else "")

    def power(self, text: str, power: int) -> str:
        return f"({text})^{{{power}}}"

    def delta(self, a: Label, b: Label) -> str:
        return rf"\delta_{{{self._subscript((a, b))}}}"

    def sum(self, labels: Labels) -> str:
        return rf"\sum_{{{self._subscript(labels)}}}"

    def size(self, over: str) -> str:
        return f"N_{{{self.name(over)}}}"

    def number(self, value: Rational) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", super().number(value))
        return re.sub(r"(\d+)/(\d+)", r"\\frac{\1}{\2}", text)

    def symbolic(self, value: Formula, bracket: bool) -> str:
        from sympy.printing.latex import LatexPrinter

        class Printer(LatexPrinter):
            def _print_Symbol(self, symbol: Formula, style: str = "plain") -> str:
                return f"{{{name}}}" if "'" in (name := latex_name(symbol.name)) else name

            def _print_AppliedUndef(self, call: Formula, exp: str | None = None) -> str:
                name, arguments = latex_name(call.func.__name__), ",".join(map(self._print, call.args))
                return (f"{{{name}}}^{{{exp}}}" if exp else name) + rf"{{\left({arguments} \right)}}"

            _print_MatrixSymbol = _print_Symbol

        text = Printer().doprint(value)
        return rf"\left({text}\right)" if bracket else text


LATEX = Latex()
