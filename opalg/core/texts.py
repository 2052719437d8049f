"""Square brackets after a name, and labels that are text, as in c["L", k].

An index runs over numbers and never takes such a value. So the text is kept in the name: this mode is named "c[L,:]",
and has the one label k.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..errors import InputError
from .labels import to_label
from .terms import HERMITIAN, PLAIN, Factor, Term, transposed

_GAP = ":"


def labelled(term: Term, key: tuple) -> Term:
    """A term that is one operator or one tensor, with these brackets."""
    labels = tuple(to_label(x) for x in key if not isinstance(x, str))
    if not term.tensors:
        return term.with_modes(lambda mode: mode._replace(name=_with_texts(mode.name, key), labels=labels))
    (factor,) = term.tensors
    return Term(tensors=(factor.at(labels) if len(labels) == len(key) else _tensor_with_texts(factor, key),))


def _tensor_with_texts(factor: Factor, key: tuple) -> Factor:
    own, mirror = _with_texts(factor.name, key), _with_texts(factor.name, transposed(key))
    hermitian = factor.symmetry == HERMITIAN
    if factor.symmetry != PLAIN and mirror < own:  # t["R", "L"] is t["L", "R"], or its conjugate
        return _tensor_with_texts(factor._replace(conjugate=hermitian), transposed(key))
    labels = tuple(to_label(x) for x in key if not isinstance(x, str))
    if own != mirror or not labels:
        factor = factor._replace(real=factor.real or (hermitian and own == mirror), symmetry=PLAIN)
    return factor._replace(name=own, labels=labels)


def _with_texts(name: str, key: Sequence[object]) -> str:
    """The name under which any text in these brackets is kept."""
    if not any(isinstance(x, str) for x in key):
        return name
    for text in key:
        if isinstance(text, str) and not re.fullmatch(r"[^][,:]+", text):
            raise InputError(f"The label {text!r} is empty, or holds a bracket, a comma or a colon. Rename it.")
    return f"{name}[{','.join(x if isinstance(x, str) else _GAP for x in key)}]"


def split_texts(name: str, labels: int) -> tuple[str, list[str | None]]:
    """The declared name, and what stands at each position of its brackets: a text, or None for one of the labels."""
    if (match := re.fullmatch(r"(?s)(.+)\[([^][]+)\]", name)) and match[2].split(",").count(_GAP) == labels:
        return match[1], [None if slot == _GAP else slot for slot in match[2].split(",")]
    return name, [None] * labels
