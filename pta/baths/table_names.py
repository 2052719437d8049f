"""What the words in a table's header mean, and which of them name each column."""

from __future__ import annotations

import re
from collections.abc import Iterator

_UNIT = r"(?:[ _]*[(\[/].*)?"
FREQUENCY = re.compile(
    rf"(?:re[ _]?)?(?:omega|w|ω|e|ε|eps|epsilon|energy|energie|fr[eé]q\w*)(?:-(?:e_?f\w*|mu|μ))?{_UNIT}", re.I
)
MATSUBARA = re.compile(rf"(?:i[ _*]?(?:omega|w|ω|nu|ν)(?:_?n)?|(?:omega|w|ω|nu|ν)_?n|matsubara.*){_UNIT}", re.I)
TIME = re.compile(rf"(?:tau|τ)(?:_\w)?{_UNIT}", re.I)
FERMI = re.compile(
    r"\b(?:E_?F(?:ermi)?|Fermi[ _](?:energy|level))\b[^=:\d]{0,8}[=:]\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)", re.I
)
_WORDS = {
    "up": {"up", "↑", "uparrow"},
    "down": {"down", "dn", "dw", "dwn", "↓", "downarrow"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "density": {"delta", "gamma", "density", "hyb", "hybridization", "dos", "pdos", "ldos"},
    "error": {"err", "error", "std", "stderr", "uncertainty"},
    "integral": {"int", "integ", "integrated", "integral", "idos", "cumulative"},
    "total": {"tot", "total", "sum"},
    "spin": {"spin"},
}
_KNOWN = "|".join(sorted(set().union(*_WORDS.values()), key=lambda word: (-len(word), word)))
SPINS = {"up", "down"}


def tags(name: str) -> set[str]:
    """Which of _WORDS a name holds: ImDelta_up gives im, density and up, and dosdw gives density and down."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[↑↓]", name)}
    parts = {x for word in words if re.fullmatch(f"(?:{_KNOWN}){{1,4}}", word) for x in re.findall(_KNOWN, word)}
    return {tag for tag, spellings in _WORDS.items() if parts & spellings}


def is_telling(names: list[str]) -> bool:
    """Whether these names say what the axis or a spin is."""
    return any(
        tags(name) & SPINS or any(axis.fullmatch(name) for axis in (FREQUENCY, MATSUBARA, TIME)) for name in names
    )


def without_remarks(header: str) -> str:
    """A header without the numbers of its columns, as in "1:omega", and without a closing "EFermi = 6.3 eV"."""
    header = re.sub(r"[\s,;]+[^\s,;=()]+\s*=\s*[-+.]*\d[^()]*$", "", header)
    return re.sub(r"(?<!\S)(?:\d+[:)]|\[\d+\]|\(\d+\))\s*", "", header)


def groupings(header: str) -> Iterator[list[str]]:
    """The ways to read words between spaces as names. A spin may stand after its quantity, or before it."""
    # A unit belongs to the name before it, and Re, Im, Int or spin to the name after it.
    joints = r"(?<=\S) (?=[(\[])|(?<=\bre) (?!im)|(?<=\bim) (?!re)"
    joints += r"|(?:(?<=\bint)|(?<=\bint\.)|(?<=\bintegrated)|(?<=\bspin)) "
    words = re.sub(joints, "_", " ".join(header.split()), flags=re.I).split()
    yield words
    for step in (1, -1):
        names: list[str] = []
        for word in words[::step]:
            is_spin = tags(word) & SPINS and tags(word) <= {*SPINS, "spin"}
            if is_spin and names and not (FREQUENCY.fullmatch(names[-1]) or tags(names[-1]) & SPINS):
                word = " ".join([names.pop(), word][::step])
            names.append(word)
        yield names[::step]
