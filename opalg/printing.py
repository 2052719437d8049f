"""Expressions as terminal text and as LaTeX. Whatever characters a name holds, it stays text."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from .coefficients import RATIONAL, Coefficient, from_float, with_floats
from .labels import FREE, SPIN, Index, Label, offset_text, spare_names
from .terms import Factor, Labels, Mode, Renaming, Term, Word, renamed, sorted_word
from .texts import split_texts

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


def one_line(text: str) -> str:
    """`text` with line breaks and control characters spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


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


def paired(word: Word) -> tuple[int, Word]:
    """The word as one would write it, d†↓ d↓ d↑, with each annihilator facing the creator most like it, and a sign."""
    creators, left, ordered = word[0], list(word[1]), []
    for name, labels, _ in reversed(creators[max(0, len(creators) - len(left)) :]):
        ordered.append(max(reversed(left), key=lambda mode: (len({*labels} & {*mode[1]}), mode[0] == name)))
        left.remove(ordered[-1])
    shown = (creators, (*left, *reversed(ordered)))
    return sorted_word(shown)[0] * sorted_word(word)[0], shown


def name_dummies(term: Term, hints: Sequence[Index], free: Iterable[Label]) -> Renaming:
    """Names for the summed indices: the user's own where they are not taken, then others like them."""
    taken, rename = {label[2] for label in free}, {}
    for dummy in term.dummies():
        own = [index.name for index in hints if index.over == dummy[1]]
        like = (own or sorted(label[2] for label in free if label[1] == dummy[1]) or ["i"])[0]
        name = next(name for name in itertools.chain(own, spare_names(like, taken)) if name not in taken)
        taken.add(name)
        rename[dummy] = (FREE, dummy[1], name)
    return rename


class Text:
    """The terminal's style. LaTeX overrides the pieces."""

    spins = ("↑", "↓")
    left, right = "<", ">"

    def name(self, name: str) -> str:
        return one_line(name)

    def label(self, label: Label) -> str:
        kind, _, key, *offset = label
        name = self.spins[key] if kind == SPIN else self.name(key) if kind == FREE else str(key)
        return name + "".join(map(offset_text, offset))

    def labelled(self, name: str, labels: Labels, mark: str) -> str:
        stem, shown = self._brackets(name, labels)
        return stem + mark + (f"[{','.join(shown)}]" if shown else "")

    def _brackets(self, name: str, labels: Labels) -> tuple[str, list[str]]:
        """The declared name, and all that stands in its brackets."""
        (stem, texts), others = split_texts(name, len(labels)), map(self.label, labels)
        return self.name(stem), [self.name(text) if text else next(others) for text in texts]

    def delta(self, a: Label, b: Label) -> str:
        return f"δ({self.label(a)},{self.label(b)})"

    def sum(self, labels: Labels) -> str:
        names = ",".join(map(self.label, labels))
        return f"Σ_{names}" if len(labels) == 1 else f"Σ_({names})"

    def size(self, over: str) -> str:
        return f"N_{self.name(over)}"

    def number(self, value: Any) -> str:
        return f"{float(value):.15g}" if from_float(value.denominator) else str(value)

    def symbolic(self, value: Any, bracket: bool) -> str:
        import sympy

        text = one_line(sympy.sstr(value, full_prec=False))
        return f"({text})" if bracket else text

    def mode(self, mode: Mode, creates: bool) -> str:
        return self.labelled(mode[0], mode[1], "†" if creates else "")

    def tensor(self, factor: Factor) -> str:
        return self.labelled(factor[0], factor[1], "*" if factor[2] else "")

    def word(self, word: Word) -> str:
        return " ".join([self.mode(m, True) for m in word[0]] + [self.mode(m, False) for m in reversed(word[1])])

    def _term(self, term: Term, coefficient: Coefficient, rename: Renaming) -> tuple[bool, str]:
        used = set(term.indices()) if rename else set()
        parts = [self.size(dummy[1]) for dummy in rename if dummy not in used]
        if summed := tuple(name for dummy, name in rename.items() if dummy in used):
            parts.append(self.sum(summed))
            term = renamed(term, rename)
        parts += [self.tensor(factor) for factor in term.tensors]
        parts += [self.delta(a, b) for a, b in term.deltas]
        parts += [self.left + self.word(word) + self.right for word in term.averages]
        if term.degree:
            sign, word = paired(term.word)
            parts.append(self.word(word))
            coefficient = coefficient if sign > 0 else -coefficient
        if type(coefficient) in RATIONAL:
            negative = coefficient < 0
            scalar = self.number(abs(coefficient))
        else:
            negative = coefficient.could_extract_minus_sign()
            value = with_floats(-coefficient if negative else coefficient)
            scalar = self.symbolic(value, value.is_Add and bool(parts or negative))
        return negative, " ".join(parts if scalar == "1" and parts else [scalar, *parts])

    def expression(self, terms: dict[Term, Coefficient], hints: Sequence[Index] = ()) -> str:
        free = {label for term in terms for label in term.labels() if label[0] == FREE}
        text = ""
        for term in sorted(terms, key=lambda t: (t.degree, len(t.sums), sum(len(w[0] + w[1]) for w in t.averages), t)):
            negative, piece = self._term(term, terms[term], name_dummies(term, hints, free))
            text += (" - " if negative else " + ") + piece if text else "-" * bool(negative) + piece
        return text or "0"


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
        upper = {"†": r"^{\dagger}", "*": "^{*}", "": ""}[mark]
        return stem + upper + (f"_{{{self._joined(shown)}}}" if shown else "")

    def delta(self, a: Label, b: Label) -> str:
        return rf"\delta_{{{self._subscript((a, b))}}}"

    def sum(self, labels: Labels) -> str:
        return rf"\sum_{{{self._subscript(labels)}}}"

    def size(self, over: str) -> str:
        return f"N_{{{self.name(over)}}}"

    def number(self, value: Any) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", super().number(value))
        return re.sub(r"(\d+)/(\d+)", r"\\frac{\1}{\2}", text)

    def symbolic(self, value: Any, bracket: bool) -> str:
        import sympy

        names = {symbol: latex_name(symbol.name) for symbol in value.free_symbols if symbol.is_Symbol}
        text = sympy.latex(value, symbol_names={s: f"{{{n}}}" if "'" in n else n for s, n in names.items()})
        return rf"\left({text}\right)" if bracket else text


TEXT, LATEX = Text(), Latex()
