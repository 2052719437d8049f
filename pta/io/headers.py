"""What the words in a table's header mean, and which of them name each column."""

from __future__ import annotations

import re
from collections.abc import Iterator

_UNIT = r"(?:[ _]*[(\[/].*)?"
FREQUENCY = re.compile(
    rf"(?:re[ _]?)?(?:omega|w|ω|e|ε|eps|epsilon|energy|energie|fr[eé]q\w*)(?:-(?:e_?f\w*|mu|μ))?{_UNIT}", re.I
)
MATSUBARA = re.compile(
    rf"(?:im[ _])?(?:i[ _*]?(?:omega|w|ω|nu|ν)(?:_?n)?|(?:omega|w|ω|nu|ν)_?n|matsubara.*){_UNIT}", re.I
)
TIME = re.compile(rf"(?:tau|τ)(?:_\w)?{_UNIT}", re.I)
FERMI = re.compile(
    r"\b(?:E_?F(?:ermi)?|Fermi[ _](?:energy|level))\b[^=:\d]{0,8}[=:]\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)", re.I
)
ORBITAL = re.compile(r"(?<![a-z])(?:eg|t2g|a1g|d_?(?:xy|xz|zx|yz|z\^?2|x\^?2)|p[xyz]|orb|orbital|band)(?![a-z])", re.I)
_WORDS = {
    "up": {"up", "↑", "uparrow"},
    "down": {"down", "dn", "dw", "dwn", "↓", "downarrow"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "density": {"delta", "gamma", "density", "hyb", "hybridization", "dos", "pdos", "ldos"},
    "error": {"err", "error", "errors", "std", "stddev", "stdev", "stderr", "uncertainty"},
    "integral": {"int", "integ", "integrated", "integral", "idos", "cumulative"},
    "total": {"tot", "total", "sum"},
    "spin": {"spin"},
}
_KNOWN = "|".join(sorted(set().union(*_WORDS.values()), key=lambda word: (-len(word), word)))
_PROSE = {"and", "as", "at", "for", "from", "of", "on", "the", "versus", "vs", "vs.", "with"}
_PROSE |= {"axis", "dependence", "dependent", "part", "parts", "resolved"}
SPINS = {"up", "down"}
# These mean up and down only as a pair, in two names that are otherwise equal. Alone, d could be an orbital.
_PAIRS = {"u": "d", "+": "-", "plus": "minus", "maj": "min", "majority": "minority", "alpha": "beta", "α": "β"}
_PAIRS |= {f"spin{joint}{n}": f"spin{joint}{n + 1}" for joint in ("", "_", " ") for n in (0, 1)}


def tags(name: str) -> set[str]:
    """Which of _WORDS a name holds: ImDelta_up gives im, density and up, and dosdw gives density and down."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[↑↓]", name)}
    parts = {x for word in words if re.fullmatch(f"(?:{_KNOWN}){{1,4}}", word) for x in re.findall(_KNOWN, word)}
    return {tag for tag, spellings in _WORDS.items() if parts & spellings}


def is_spin_pair(first: str, second: str) -> bool:
    """Whether two names are those of up and down, in this order, without the words for them.

    >>> is_spin_pair("Delta_u", "Delta_d"), is_spin_pair("min", "maj"), is_spin_pair("Cu", "Cd")
    (True, False, False)
    """
    first, second = first.lower(), second.lower()
    return any(
        f"{match[1]}{down}{match[2]}" == second
        for up, down in _PAIRS.items()
        if (match := re.fullmatch(rf"(|.*[^a-z]|.*(?:{_KNOWN})){re.escape(up)}(.*)", first))
    )


def is_axis(name: str) -> bool:
    return any(axis.fullmatch(name) for axis in (FREQUENCY, MATSUBARA, TIME))


def is_prose(words: list[str]) -> bool:
    """Whether one of these words belongs in a title, and never names a column on its own."""
    return any(word.lower() in _PROSE for word in words)


def is_header(names: list[str]) -> bool:
    """Whether these words name an axis, both spins or both parts, which a title or a line of units seldom does."""
    found = set().union(*map(tags, names))
    return any(map(is_axis, names)) or found >= SPINS or found >= {"re", "im"}


def without_remarks(header: str) -> str:
    """A header without the numbers of its columns, as in "1:omega", and without a closing "EFermi = 6.3 eV"."""
    header = re.sub(r"(?:^|[\s,;]+)[^\s,;=()]+\s*=\s*[-+.]*\d[^()]*$", "", header)
    return re.sub(r"(?<!\S)(?:\d+[:)]|\[\d+\]|\(\d+\))\s*", "", header)


def groupings(header: str, count: int) -> Iterator[list[str]]:
    """The ways to read words between spaces as `count` names. A spin may stand after its quantity, or before it."""
    names, remark = header.split()[:count], header.split()[count:]
    if names and is_axis(names[0]) and all(map(tags, names[1:])) and not any(map(tags, remark)):
        yield names
    # A unit belongs to the name before it, and Re, Im, Int or spin to the name after it.
    joints = r"(?<=\S) (?=[(\[])|(?<=\bre) (?!im)|(?<=\bim) (?!re)"
    joints += r"|(?:(?<=\bint)|(?<=\bint\.)|(?<=\bintegrated)|(?<=\bspin)) "
    words = re.sub(joints, "_", " ".join(header.split()), flags=re.I).split()
    yield words
    for step in (1, -1):
        names = []
        for word in words[::step]:
            is_spin = tags(word) & SPINS and tags(word) <= {*SPINS, "spin"}
            if is_spin and names and not (FREQUENCY.fullmatch(names[-1]) or tags(names[-1]) & SPINS):
                word = " ".join([names.pop(), word][::step])
            names.append(word)
        yield names[::step]
