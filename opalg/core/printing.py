"""Expressions as terminal text. Whatever characters a name holds, it stays text."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from .coefficients import RATIONAL, Coefficient, Formula, Rational, from_float, with_floats
from .labels import FREE, SPIN, Index, Label, Labels, Renaming, offset_text, spare_names, to_label
from .terms import Factor, Term, renamed
from .texts import split_texts
from .words import Mode, Word, sorted_word
from .written import as_written


def one_line(text: str) -> str:
    """`text` with line breaks and control characters spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def paired(word: Word) -> tuple[int, Word]:
    """The word as one would write it, d†↓ d↓ d↑, with each annihilator facing the creator most like it, and a sign."""
    creators, left, ordered = word.creators, list(word.without_spins().annihilators), []
    for name, labels, _ in reversed(creators[max(0, len(creators) - len(left)) :]):
        ordered.append(max(reversed(left), key=lambda mode: (len({*labels} & {*mode.labels}), mode.name == name)))
        left.remove(ordered[-1])
    shown = Word(creators, (*left, *reversed(ordered), *word.spins))
    return sorted_word(shown)[0] * sorted_word(word)[0], shown


def name_dummies(term: Term, hints: Sequence[Index], free: Iterable[Label]) -> Renaming:
    """Names for the summed indices: the user's own where they are not taken, then others like them."""
    taken, rename = {label.value.name for label in free}, {}
    for dummy in term.dummies():
        own = [index.name for index in hints if index.over == dummy.over]
        like = (own or sorted(label.value.name for label in free if label.over == dummy.over) or ["i"])[0]
        name = next(name for name in itertools.chain(own, spare_names(like, taken)) if name not in taken)
        taken.add(name)
        rename[dummy] = to_label(Index(name, dummy.over))
    return rename


class Text:
    """The terminal's style. LaTeX overrides the pieces."""

    spins = ("↑", "↓")
    left, right = "<", ">"

    def name(self, name: str) -> str:
        return one_line(name)

    def label(self, label: Label) -> str:
        if label.kind == FREE:
            return self.name(label.value.name) + offset_text(label.offset)
        return self.spins[label.key] if label.kind == SPIN else str(label.key)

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

    def number(self, value: Rational) -> str:
        return f"{float(value):.15g}" if from_float(value.denominator) else str(value)

    def symbolic(self, value: Formula, bracket: bool) -> str:
        import sympy

        text = one_line(sympy.sstr(value, full_prec=False))
        return f"({text})" if bracket else text

    def mode(self, mode: Mode, creates: bool) -> str:
        shown = ((self.labelled(mode.name, mode.labels, x.mark), x.power) for x in mode.species.letters(creates))
        return " ".join(text if power == 1 else self.power(text, power) for text, power in shown)

    def power(self, text: str, power: int) -> str:
        return f"({text})^{power}"

    def tensor(self, factor: Factor) -> str:
        return self.labelled(factor.name, factor.labels, "*" if factor.conjugate else "")

    def word(self, word: Word) -> str:
        return " ".join(itertools.starmap(self.mode, word.written()))

    def _term(self, term: Term, coefficient: Coefficient, rename: Renaming) -> tuple[bool, str]:
        used = set(term.indices()) if rename else set()
        parts = [self.size(dummy.over) for dummy in rename if dummy not in used]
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
        free = {label for term in terms for label in term.labels() if label.kind == FREE}
        text, terms = "", as_written(terms)
        for term in sorted(terms, key=lambda t: (t.degree, len(t.sums), sum(w.degree for w in t.averages), t)):
            negative, piece = self._term(term, terms[term], name_dummies(term, hints, free))
            text += (" - " if negative else " + ") + piece if text else "-" * bool(negative) + piece
        return text or "0"


TEXT = Text()
