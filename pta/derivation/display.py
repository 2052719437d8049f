"""The symbolic matrices and the closure, as a terminal or a notebook shows them."""

from __future__ import annotations

import itertools
import numbers
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from opalg import Expression, InputError
from opalg.numeric import Parameters

from ..tables import as_text
from .averages import Rule
from .families import Family, Indices, rename

_LONGEST, _LINES = 50_000, 30  # characters of a matrix, and rules of a closure, in one display of LaTeX
Legend = Sequence[tuple[Expression, Expression]]  # each inverse norm that may occur, and what it inverts


def locate(families: Sequence[Family], operator: object) -> tuple[int, Indices]:
    """Which family `operator` is, and the names that it gives to that family's indices."""
    if isinstance(operator, Expression):
        given = Family.of(operator)
        standard = given.standard_indices()
        for n, family in enumerate(families):
            for order in family.orders() if sorted(family.ranges) == sorted(given.ranges) else ():
                if family.at(order) == given.at(standard):
                    return n, tuple(given.indices[standard.index(index)] for index in order)
    raise InputError(f"{operator} is not one of the basis operators, or it is redundant. See theory.basis.")


def _position(families: Sequence[Family], key: object) -> tuple[int, Indices]:
    if not isinstance(key, numbers.Integral):
        return locate(families, key)
    if not -len(families) <= int(key) < len(families):
        raise InputError(f"There is no position {key} among the {len(families)} basis operators. See theory.basis.")
    return int(key), families[int(key)].indices


def _aligned(lines: Sequence[str]) -> str:
    # TeX limits the length of a line.
    lines = ["\n".join(textwrap.wrap(x, 2000, break_long_words=False, break_on_hyphens=False)) for x in lines]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


class _Shown:
    _legend: Legend

    def _used(self, entries: Iterable[Expression]) -> Legend:
        names = Parameters(entries).kinds.keys() if self._legend else set()
        used = [n for n, (inverse, _) in enumerate(self._legend) if Parameters([inverse]).kinds.keys() <= names]
        return self._legend[: max(used, default=-1) + 1]  # a norm may hold the earlier ones

    def _notes(self, entries: Iterable[Expression], latex: bool = False) -> list[str]:
        if latex:
            return [rf"{g.latex()} &\text{{ is the inverse of }} {x.latex()}" for g, x in self._used(entries)]
        return [f"{g} is the inverse of {x}" for g, x in self._used(entries)]

    def latex(self) -> str:
        raise NotImplementedError

    def displays(self) -> list[str]:
        """`latex()`, in pieces if it is too long: TeX holds a whole display in memory, and on one page."""
        return [self.latex()]

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"


class BlockMatrix(_Shown):
    """A matrix with one entry for each pair of families: a formula in the indices of `rows` and of `columns`.

    `matrix[i, j]` takes positions in `theory.basis`, or the operators themselves, whose index names it then uses.
    """

    def __init__(
        self,
        name: str,
        rows: Sequence[Family],
        columns: Sequence[Family],
        blocks: Sequence[Sequence[int]],
        entry: Callable[[int, int], Expression],
        legend: Legend,
    ) -> None:
        self._name, self._rows, self._columns, self._blocks, self._legend = name, rows, columns, blocks, legend
        self.rows, self.columns = (tuple(family.operator for family in side) for side in (rows, columns))
        self.shape = (len(rows), len(columns))
        self._entries = [[entry(i, j) for j in range(len(columns))] for i in range(len(rows))]

    def __getitem__(self, key: tuple[int | Expression, int | Expression]) -> Expression:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"Give a row and a column, as in {self._name}[0, 2] or {self._name}[d[UP], c[k, UP]].")
        (i, row), (j, column) = (
            _position(side, part) for part, side in zip(key, (self._rows, self._columns), strict=True)
        )
        return rename(self._entries[i][j], self._rows[i].indices + self._columns[j].indices, row + column)

    def __repr__(self) -> str:
        parts = []
        for block in self._blocks:
            table = [[self._name, *(str(self.columns[j]) for j in block)]]
            table += [[str(self.rows[i]), *(str(self._entries[i][j]) for j in block)] for i in block]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            if sum(widths) + 3 * len(block) <= 120:
                lines = [as_text(table)]
            else:
                pairs = [(i, j) for i in block for j in block if self._entries[i][j]]
                lines = [f"{self._name}({self.rows[i]} | {self.columns[j]}) = {self._entries[i][j]}" for i, j in pairs]
            parts.append("\n".join(lines) or f"{self._name} = 0")
        return "\n\n".join(parts + self._notes(itertools.chain(*self._entries)))

    def latex(self) -> str:
        """One matrix for each independent block, after the operators of its rows."""
        lines = []
        for block in self._blocks:
            rows = " \\\\ ".join(" & ".join(self._entries[i][j].latex() for j in block) for i in block)
            basis = " \\\\ ".join(self.rows[i].latex() for i in block)
            lines.append(
                rf"A &= \begin{{pmatrix}} {basis} \end{{pmatrix}} & "
                # A pmatrix has at most ten columns.
                rf"\mathbf{{{self._name}}} &= \left(\begin{{array}}{{{'c' * len(block)}}} {rows} \end{{array}}\right)"
            )
        return _aligned(lines + self._notes(itertools.chain(*self._entries), latex=True))

    def displays(self) -> list[str]:
        if len(whole := self.latex()) <= _LONGEST:
            return [whole]
        pairs = [(i, j) for block in self._blocks for i in block for j in block if self._entries[i][j]]
        heads = (rf"{self._name}({self.rows[i].latex()} \mid {self.columns[j].latex()})" for i, j in pairs)
        lines = [f"{head} &= {self._entries[i][j].latex()}" for head, (i, j) in zip(heads, pairs, strict=True)]
        return [_aligned([line]) for line in lines + self._notes(itertools.chain(*self._entries), latex=True)]


class Remainders(_Shown, Sequence[Expression]):
    """The operators B_j: `B[j]` takes a position in `theory.basis`, or the operator itself."""

    def __init__(self, families: Sequence[Family], entries: Sequence[Expression], legend: Legend) -> None:
        self._families, self._entries, self._legend = families, entries, legend

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, numbers.Integral | slice):
            return self._entries[key]  # type: ignore[index]
        n, indices = locate(self._families, key)
        return rename(self._entries[n], self._families[n].indices, indices)

    def __repr__(self) -> str:
        lines = [f"B({A.operator}) = {B}" for A, B in zip(self._families, self, strict=True)]
        return "\n".join(lines + self._notes(self))

    def latex(self) -> str:
        pairs = zip(self._families, self, strict=True)
        return _aligned([rf"B({A.operator.latex()}) &= {B.latex()}" for A, B in pairs] + self._notes(self, latex=True))


class Rules(_Shown, tuple[Rule, ...]):
    """Each average of a theory, and the rule that gives it."""

    def __repr__(self) -> str:
        lines = []
        for rule in self:
            if rule.factorised is not None:
                lines.append(f"{rule.average} ≈ {rule.factorised}   (factorised)")
            else:
                splits = "; ".join(f"X = {X}, a = {a}" for X, a in rule.splits)
                lines.append(f"{rule.average} from {splits}   (X {'in' if rule.inside else 'outside'} the span)")
        return "\n".join(lines) or "No average is needed."

    def latex(self) -> str:
        lines = []
        for rule in self:
            if rule.factorised is not None:
                lines.append(rf"&{rule.average.latex()} && \approx {rule.factorised.latex()} && \text{{factorised}}")
            else:
                splits = r",\ ".join(f"({X.latex()};\\ {a.latex()})" for X, a in rule.splits)
                where = rf"X \text{{ {'in' if rule.inside else 'outside'} the span}}"
                lines.append(rf"&{rule.average.latex()} && (X; a) = {splits} && {where}")
        return _aligned(lines or [r"\text{No average is needed.}"])

    def displays(self) -> list[str]:
        return [Rules(self[n : n + _LINES]).latex() for n in range(0, len(self) or 1, _LINES)]
