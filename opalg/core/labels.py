"""What labels a mode or a tensor: an index over an open range, a spin, or an integer."""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from ..errors import InputError

Offset = tuple[int, ...]
# Constants sort first, so the smallest of several equal labels is the most definite one.
SPIN, INTEGER, FREE, SUMMED = range(4)
LATTICE_MARKS = (" (1D)", " (2D)", " (3D)")  # the endings of the names of lattices' ranges


class Label(NamedTuple):
    """A label inside a term. `key` is a constant's value, a free index's name, or a summed index's number."""

    kind: int
    over: str
    key: Any
    offset: Offset = ()  # of a lattice's site, with () for zero

    @property
    def base(self) -> Label:
        """The label without its offset."""
        return tuple.__new__(Label, (self.kind, self.over, self.key, ())) if self.offset else self

    @property
    def value(self) -> Any:
        """The spin, the integer or the free index: the inverse of `to_label`."""
        if self.kind != FREE:
            return Spin(self.key) if self.kind == SPIN else self.key
        name = self.key.removeprefix(_ESCAPE)
        return Index(name, self.over, scratch=name != self.key and not name.startswith(_ESCAPE))


Labels = tuple[Label, ...]
Deltas = tuple[tuple[Label, Label], ...]
Renaming = dict[Label, Label]
_ESCAPE = "\0"  # A scratch index's key starts with one. A user's name that starts with one gets a second.


class Spin(enum.Enum):
    """A spin label. On an array's axis UP comes first.

    >>> -UP is DOWN, UP.sign, ["first", "second"][DOWN]
    (True, 1, 'second')
    """

    UP = 0
    DOWN = 1

    def __neg__(self) -> Spin:
        return Spin(1 - self.value)

    def __index__(self) -> int:
        return self.value

    def __repr__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return "↑↓"[self.value]

    @property
    def sign(self) -> int:
        """σ: +1 for UP and -1 for DOWN."""
        return 1 - 2 * self.value


UP, DOWN = Spin.UP, Spin.DOWN


@dataclass(frozen=True, order=True)
class Index:
    """An index that runs over 0 ... N - 1, where N, the size of the range `over`, stays open."""

    name: str
    over: str
    scratch: bool = False  # whether it is opalg's own, and so differs from every user's

    def __repr__(self) -> str:
        return self.name

    def __add__(self, step: object) -> Site:
        return Site(self, ()) + step

    __radd__ = __add__

    def __sub__(self, step: object) -> Site:
        return Site(self, ()) - step

    def _no_number(self, *_: object) -> NoReturn:
        raise InputError(
            f"The index {self} is a label, not a number. For a function of it, such as (-1)**i or cos(k), declare a "
            "tensor, write sign[i], and give it the values. For c[-k] or c[k + p], sum with a tensor that picks the "
            "partner, as in Sum(minus[k, p] * c[p], p). For the opposite spin, loop over (UP, DOWN) and write -s. "
            "For a neighbour on a lattice, declare i = opalg.sites('i') and write c[i + 1]."
        )

    __neg__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __mod__ = __rsub__ = _no_number
    __floordiv__ = __float__ = __complex__ = __abs__ = cos = sin = exp = _no_number


@dataclass(frozen=True)
class Site:
    """A site index plus a constant offset, as `i + (1, 0)` makes it."""

    index: Index
    offset: Offset

    def __repr__(self) -> str:
        return self.index.name + offset_text(self.offset)

    def _step(self, step: Any) -> Offset:
        if isinstance(step, Index | Site) or not (count := dimension(self.index.over)):
            return -self.index  # an index is no number, and the error says what to do
        try:
            offset = tuple(map(operator.index, step if isinstance(step, Iterable) else (step,)))
        except TypeError:
            offset = ()
        if len(offset) != count:
            wanted = ("a whole number", "a pair of whole numbers", "three whole numbers")[count - 1]
            raise InputError(f"{self.index} is a site in {count}D, so its offset is {wanted}, not {step!r}.")
        return offset

    def __add__(self, step: object) -> Site:
        return Site(self.index, add(self.offset, self._step(step)))

    __radd__ = __add__

    def __sub__(self, step: object) -> Site:
        return self + negative(self._step(step))


@functools.cache
def dimension(over: str) -> int:
    """That of a lattice's range, which is in its name, and 0 for any other range."""
    return int(over[-3]) if over.endswith(LATTICE_MARKS) else 0


def add(a: Offset, b: Offset) -> Offset:
    """The sum of two offsets, where () stands for zero."""
    offset = tuple(map(operator.add, a, b)) if a and b else a or b
    return offset if any(offset) else ()


def negative(offset: Offset) -> Offset:
    return tuple(-x for x in offset)


def offset_of(label: Label) -> Offset:
    """A label's offset, with zeros written out."""
    return label.offset or (0,) * dimension(label.over)


def offset_text(offset: Offset) -> str:
    return "" if not offset else f"{offset[0]:+d}" if len(offset) == 1 else f"+({','.join(map(str, offset))})"


@functools.lru_cache(maxsize=2**14)
def moved(label: Label, offset: Offset) -> Label:
    """The label of the site that lies `offset` further."""
    if not any(offset):
        return label
    if label.kind >= FREE:
        return label._replace(offset=add(label.offset, offset))
    if label.kind != INTEGER or len(offset) > 1:
        raise InputError("A site with an offset cannot become this constant. Keep it an index, and give sizes.")
    return Label(INTEGER, "", label.key + offset[0])


def split_names(names: str | Iterable[str]) -> list[str]:
    """Split "a b" or "a, b" into names. A list gives names that may hold any character."""
    found = names.replace(",", " ").split() if isinstance(names, str) else list(names)
    if not found or not all(isinstance(name, str) and name for name in found):
        raise InputError(f'Expected one or more names, such as "c d", but got {names!r}.')
    return found


def one_or_all(items: list) -> Any:
    """Unpack a single declaration, as sympy.symbols does."""
    return items[0] if len(items) == 1 else tuple(items)


def indices(names: str | Iterable[str], over: str = "range") -> Any:
    """Declare indices over one range. Different ranges share no value.

    >>> k, p = indices("k p", over="bath")
    >>> k.over
    'bath'
    """
    if not isinstance(over, str) or not over:
        raise InputError(f'over must be the name of a range, such as "bath", not {over!r}. Its size is given later.')
    return one_or_all([Index(name, over) for name in split_names(names)])


def sites(names: str | Iterable[str], dimension: int = 1, over: str = "sites") -> Any:
    """Declare indices over the sites of a lattice in 1, 2 or 3 dimensions. Constant offsets can be added to them.

    The lattice is infinite. `sizes={"sites": (3, 2)}` makes it a periodic cluster, for `to_sparse` and `pta.exact`.

    >>> from opalg import Sum, fermions
    >>> c, i = fermions("c"), sites("i", dimension=2)
    >>> Sum(c[i].dag() * c[i - (1, 0)], i)
    Σ_i c†[i+(1,0)] c[i]
    """
    if isinstance(dimension, bool) or dimension not in (1, 2, 3):
        raise InputError(f"A lattice has the dimension 1, 2 or 3, not {dimension!r}.")
    return indices(names, over + LATTICE_MARKS[dimension - 1] if isinstance(over, str) and over else over)


def scratch(tag: str, ranges: Iterable[str]) -> tuple[Index, ...]:
    """Indices for intermediate steps, whose names clash with no user's and are never shown."""
    return tuple(Index(f"{tag}{n}", over, scratch=True) for n, over in enumerate(ranges))


def to_label(value: object) -> Label:
    """The internal form of an index, a spin or an integer."""
    if isinstance(value, Index):
        escaped = value.scratch or value.name.startswith(_ESCAPE)
        return Label(FREE, value.over, _ESCAPE * escaped + value.name)
    if isinstance(value, Site):
        return moved(to_label(value.index), value.offset)
    if isinstance(value, Spin):
        return Label(SPIN, "", value.value)
    try:
        return Label(INTEGER, "", operator.index(value))  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"{value!r} is not a label. Use an index from indices(), UP, DOWN or an integer.") from None


def may_equal(a: Label, b: Label) -> bool:
    """Whether δ(a, b) can be nonzero."""
    if a.kind < FREE:
        return b.kind >= FREE or a == b
    return b.kind < FREE or (a.over == b.over and (a.key != b.key or a.kind != b.kind or a == b))


def spare_names(like: str, taken: Container[str]) -> Iterator[str]:
    """Names for further indices, in the style of `like`: k gives p and q, i gives j and l, then primes."""
    custom = next((letters for letters in ("kpqr", "ijlm", "abce") if like in letters), "")
    yield from (name for name in custom if name not in taken)
    while True:
        like += "'"
        if like not in taken:
            yield like
