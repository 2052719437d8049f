"""The generated functions that read the tables of a `TabledClosure`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

from opalg.core import Term
from opalg.numeric import Function, quoted, table_text

from .closure import Column
from .generate import CLOSURE, MATRICES
from .monomials import NUMBER
from .quantities import Change, Number, Products
from .tabled import Entries, TabledClosure, Tables

_HELPERS = '''\
# I, P and the closure are long sums of products, which the tables at the end of this module list. A symmetry of H turns
# one such sum into another, so only one of them is listed. It is evaluated once for each symmetry, on the averages as
# that symmetry moves them. The last axis of the arrays below runs over the symmetries. The state need not have any.


def read_numbers(text, *shape):
    return np.array(text.split(), int).reshape(shape)


def compose(generators, products):
    """The image of each average: 4 n for average n, plus 1 for the opposite sign, plus 2 for the conjugate."""
    images = [4 * np.arange(len(AVERAGES))]
    for generator, earlier in products:
        images.append(generators[generator][images[earlier] >> 2] ^ (images[earlier] & 3))
    return np.transpose(images).copy()


def moved(x):
    """The first averages, as each symmetry moves them."""
    return np.stack([x, -x, x.conj(), -x.conj()], axis=-1).take(IMAGES[: len(x)])


def spread(entries, columns):
    """The images of entries (row, column, offset): all offsets, the places in an array over those three, and signs."""
    f, g, r = FAMILIES[entries[:, 0]], FAMILIES[entries[:, 1]], entries[:, 2:]
    r = np.einsum("sab,nb->nsa", ROTATIONS, r) + f[..., 2:] - g[..., 2:]
    r = np.concatenate([np.zeros((1, r.shape[-1]), int), r.reshape(-1, r.shape[-1])])
    codes = np.ravel_multi_index((r - r.min(axis=0)).T, np.ptp(r, axis=0) + 1)
    _, first, where = np.unique(codes, return_index=True, return_inverse=True)
    places = (where[1:].reshape(f.shape[:2]) * len(FAMILIES) + f[..., 0]) * (max(columns) + 1) + columns[g[..., 0]]
    return list(map(tuple, r[first].tolist())), places, f[..., 1] * g[..., 1]


def stacked(dtype, numbers, *arrays):
    """The factors that a table counts: the arrays, then the numbers."""
    numbers = np.broadcast_to(np.array(numbers, dtype)[:, None], (len(numbers), len(ROTATIONS)))
    return np.concatenate([*arrays, numbers])


def sums(table, count, factors):
    """A negative position ~n stands for the conjugate of factor n."""
    out = np.zeros((count, len(ROTATIONS)), factors.dtype)
    add_products(out, np.concatenate([factors, factors[::-1].conj()]) if CONJUGATES else factors, table)
    return out


def blocks(layout):
    return list(slices([(len(block),) for block in layout]))


def assemble(table, entries, factors):
    """Each block of a matrix, as an array over offset, row and column."""
    offsets, places, signs = entries
    whole = np.zeros((len(offsets), len(FAMILIES), len(FAMILIES)), factors.dtype)
    whole.reshape(-1)[places] = signs * sums(table, len(places), factors)
    return [whole[:, rows, rows] for rows in blocks(shapes({}))]


def gather(entries, parts):
    """Entries of F or G, from each block as an array over offset, row and single operator."""
    offsets, places, signs = entries
    whole = np.zeros((len(offsets), len(FAMILIES), max(SINGLES) + 1), np.result_type(*parts))
    for rows, columns, part in zip(blocks(shapes({})), blocks(single_shapes({})), parts):
        whole[:, rows, columns] = part
    return signs * whole.take(places)


def store(x, listed, found):
    """Put the results for the listed averages in the places of their images."""
    images = IMAGES[listed]
    x[images >> 2] = np.where(images & 2, found.conj(), found) * (1 - 2 * (images & 1))
'''
_PER_LINE = 20  # numbers of a long list
_READ = "x = np.array([averages[name] for name in AVERAGES])\ndtype = np.result_type(dtype, x)"


def _numbers(rows: Iterable[Iterable[int]], *shape: int) -> str:
    texts = [str(n) for row in rows for n in row]
    lines = "".join(" ".join(texts[n : n + _PER_LINE]) + "\n" for n in range(0, len(texts), _PER_LINE))
    return f'read_numbers("""\n{lines}""", {", ".join(map(str, shape))})'


class TableWriter:
    """`function` starts a function of the module. The module reads the `known` averages too, but gives none of them."""

    def __init__(
        self, closure: TabledClosure, tables: Tables, singles: Sequence[bool], function: Callable[[], Function]
    ) -> None:
        self._quantities, self._group, self._tables, self._function = (
            closure.quantities,
            closure.group,
            tables,
            function,
        )
        self._singles, self._dimension = singles, closure.quantities.numbering.dimension
        self._axes = self._dimension or 1  # a finite system has the one offset (0,)
        self._data: list[str] = []
        stored, name = self._quantities.stored, self._quantities.name
        read = set[int]().union(*itertools.chain(*tables.products.values()))
        self._read = read
        averages = sorted(
            self._quantities.averages_in(read) | set(tables.images), key=lambda n: (stored[n].word.degree, name(n))
        )
        self._positions = {n: position for position, n in enumerate(averages)}

    def _offset(self, offset: Sequence[int]) -> Sequence[int]:
        return offset or (0,)

    def _symmetries(self) -> str:
        group, offset, count = self._group, self._quantities.numbering.offset, len(self._positions)
        images = [self._tables.images[n] for n in self._positions] if group.generators else []
        generators = ([4 * self._positions[x >> 2] + x % 4 for x in column] for column in zip(*images, strict=True))
        rotations = (row for action in group.actions for row in action.operation.rotation or [(1,)])
        families = (
            (f, sign, *self._offset(offset(site))) for own in zip(*group.images, strict=True) for f, sign, site in own
        )
        singles = [max(0, n - 1) for n in itertools.accumulate(map(int, self._singles))]
        names = "".join([f"    {quoted(self._quantities.name(n))},\n" for n in self._positions])
        return f"""AVERAGES = [
{names}]
CONJUGATES = {not self._quantities.real}
SINGLES = np.array({singles})  # the column of F and G that each single operator has
# Each symmetry takes the site r to ROTATIONS r, and each family to another, with a sign and at an offset.
ROTATIONS = {_numbers(rotations, len(group.actions), self._axes, self._axes)}
FAMILIES = {_numbers(families, len(self._singles), len(group.actions), 2 + self._axes)}
IMAGES = compose({_numbers(generators, len(group.generators), count)}, {group.products})
"""

    def _factors(
        self, function: Function, used: Iterable[int], positions: dict[int, int], start: int
    ) -> dict[int, str]:
        """Write the list `numbers`, whose first is factor `start`. Returns each quantity's position, as text."""
        items = self._quantities.items
        numbers = sorted(n for n in {max(n, ~n) for n in used} if type(items[n]) is Number)
        codes = [function.scalar(Term(tensors=items[n].tensors), items[n].coefficient) for n in numbers]
        for line in ["numbers = [", *(f"    {code},  # {n}" for n, code in enumerate(codes, start)), "]"]:
            function.line(line)
        positions = positions | {n: position for position, n in enumerate(numbers, start)}
        return {n: str(positions[n] if n >= 0 else ~positions[~n]) for n in used}

    def _entries(self, name: str, entries: Sequence[Sequence[int]], columns: str) -> None:
        self._data.append(f"{name}_ENTRIES = spread({_numbers(entries, len(entries), 2 + self._axes)}, {columns})")

    def _table(self, sums: Iterable[Products], texts: Mapping[int, str]) -> str:
        text = texts.__getitem__
        return table_text({n: [tuple(map(text, term)) for term in terms] for n, terms in enumerate(sums)})

    def _matrix(self, name: str, entries: Entries) -> str:
        function, offset = self._function(), self._quantities.numbering.offset
        used = {n for terms in entries.values() for n in itertools.chain.from_iterable(terms)}
        function.comment(f"Line n of {name}_TABLE is entry n of {name}_ENTRIES. Its factors are AVERAGES, then these:")
        texts = self._factors(function, used, self._positions, len(self._positions))
        self._entries(name, [(f, g, *self._offset(offset(site))) for f, g, site in entries], "np.arange(len(FAMILIES))")
        self._data.append(f"{name}_TABLE = {self._table(entries.values(), texts)}")
        function.line(f"out = assemble({name}_TABLE, {name}_ENTRIES, stacked(dtype, numbers, moved(x)))")
        matrix = f"to_k(table, {name}_ENTRIES[0], values)" if self._dimension else "table[0].copy()"
        function.line(f"out = [{matrix} for table in out]")
        function.line("return list(map(mirror, out, shapes(sizes)))" if name == "I" else "return out")
        return function.text(f"matrix_{name}(values, sizes, averages)", MATRICES[name], prologue=_READ)

    def _infinite(self) -> str:
        function = self._function()
        own = "AVERAGES" if len(self._positions) == len(self._tables.images) else "NEW"
        function.line(f"out = dict.fromkeys({own}, dtype.type(0))")
        for n in (n for n in self._positions if n in self._tables.images):
            _, sign, x = self._quantities.stored[n]
            if all(factor % 3 == NUMBER for factor in x):
                function.line(f"out[AVERAGES[{self._positions[n]}]] += {sign} / {2 ** len(x)}")
        function.line("return out")
        return function.text("infinite_temperature(values, sizes)", "The averages at infinite temperature.")

    def _closure(self) -> str:
        function, items, stored = self._function(), self._quantities.items, self._quantities.stored
        positions, plain = dict(self._positions), sorted({max(n, ~n) for n in self._read})
        longest = max((stored[n].word.degree for n in positions), default=0)
        count, short = len(positions), sum(stored[n].word.degree < longest for n in positions)
        positions |= {n: count + positions[items[n].average] for n in plain if type(items[n]) is Change}
        start = count + short
        function.comment("<X† a> = Σ_l (X|A_l) F_la, as the mean over the cuts that the theory's `closure` lists.")
        function.comment(
            f"The factors are AVERAGES, the changes of the first {short}, F_ENTRIES, G_ENTRIES, and these:"
        )
        lines = []
        for matrix in "FG":
            own = {n: items[n] for n in plain if type(items[n]) is Column and items[n].matrix == matrix}
            positions |= {n: position for position, n in enumerate(own, start)}
            start += len(own)
            self._entries(matrix, [(x.row, x.column, *self._offset(x.offset)) for x in own.values()], "SINGLES")
            part = f"from_k(part, {matrix}_ENTRIES[0], values, dtype)" if self._dimension else "part"
            lines.append(f"{matrix} = gather({matrix}_ENTRIES, [{part} for part in {matrix}])")
        texts = self._factors(function, self._read, positions, start)
        listed = sorted(self._tables.products, key=positions.__getitem__)
        self._data.append("STAGES = [")
        for _, group in itertools.groupby(listed, lambda n: stored[n].word.degree):
            stage = list(group)
            table = self._table((self._tables.products[n] for n in stage), texts)
            self._data.append(f"({_numbers([map(positions.__getitem__, stage)], len(stage))}, {table}),")
        self._data.append("]")
        lines += [
            f"factors, new = stacked(dtype, numbers, moved(x), moved(0 * x[:{short}]), F, G), x.astype(dtype)",
            "for listed, table in STAGES:  # by length, as an equation reads the changes of shorter averages",
            "    store(new, listed, sums(table, len(listed), factors))",
            f"    factors[{count}:{count + short}] = moved(new[:{short}] - x[:{short}])",
        ]
        if count == len(self._tables.images):
            lines.append("return dict(zip(AVERAGES, new))")
        else:
            new = [position for n, position in self._positions.items() if n in self._tables.images]
            self._data.append(f"NEW = {{AVERAGES[n]: n for n in {new}}}  # the others are only read")
            lines.append("return {name: new[n] for name, n in NEW.items()}")
        for line in lines:
            function.line(line)
        prologue = f"values = with_weights(values, sizes)\n{_READ}"
        return function.text("closure(values, sizes, averages, F, G)", CLOSURE, prologue=prologue)

    def functions(self, matrices: Mapping[str, Entries]) -> list[str]:
        """The matrices, `infinite_temperature` and `closure`, between their helpers and their data."""
        functions = [*itertools.starmap(self._matrix, matrices.items()), self._infinite(), self._closure()]
        return [_HELPERS, *functions, self._symmetries() + "\n".join(self._data) + "\n"]
