"""Planning one product of arrays as pairwise numpy operations."""

from __future__ import annotations

import itertools
import math
import string
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core import FREE, SUMMED, Label, Labels


class Operand(NamedTuple):
    """Code for an array, safe to index or to multiply, and the distinct labels of its axes."""

    code: str
    axes: Labels


def subscripts(inputs: Sequence[Labels], output: Labels) -> str:
    letters = dict(zip(dict.fromkeys(itertools.chain(*inputs)), string.ascii_letters, strict=False))
    *left, right = ("".join(letters[label] for label in labels) for labels in (*inputs, output))
    return f'"{",".join(left)}->{right}"'


def view(code: str, labels: Labels) -> Operand:
    """The part of an array that `labels` pick: constants index it, and a repeated index takes a diagonal."""
    axes = tuple(label for label in labels if label.kind >= FREE)
    if len(axes) < len(labels):
        code += f"[{', '.join(':' if label.kind >= FREE else str(label.key) for label in labels)}]"
    distinct = tuple(dict.fromkeys(axes))
    if distinct != axes:
        code = f"np.einsum({subscripts([axes], distinct)}, {code})"
    return Operand(code, distinct)


def aligned(operand: Operand, axes: Labels) -> str:
    """Code for `operand` that broadcasts against an array with these axes."""
    code, own = operand
    order = tuple(own.index(label) for label in axes if label in own)
    if order != tuple(range(len(own))):
        code += ".T" if order == tuple(reversed(range(len(own)))) else f".transpose{order}"
    places = list(itertools.dropwhile("None".__eq__, (":" if label in own else "None" for label in axes)))
    return code + (f"[{', '.join(places)}]" if "None" in places else "")


def _pair(a: Operand, b: Operand, summed: Sequence[Label]) -> Operand:
    axes = tuple(label for label in dict.fromkeys(a.axes + b.axes) if label not in summed)
    if not summed:
        axes = b.axes if len(b.axes) == len(axes) > len(a.axes) else axes
        return Operand(f"{aligned(a, axes)} * {aligned(b, axes)}", axes)
    if len(summed) < len(set(a.axes) & set(b.axes)):  # a shared index survives, which is no matrix product
        return Operand(f"np.einsum({subscripts([a.axes, b.axes], axes)}, {a.code}, {b.code})", axes)
    if len(summed) == 1 and len(a.axes) <= 2 and len(b.axes) <= 2:
        left = a.code if a.axes[-1] == summed[0] else f"{a.code}.T"
        return Operand(f"{left} @ {b.code if b.axes[0] == summed[0] else f'{b.code}.T'}", axes)
    positions = ([a.axes.index(x) for x in summed], [b.axes.index(x) for x in summed])
    return Operand(f"np.tensordot({a.code}, {b.code}, {positions})", axes)


def _free(inputs: Sequence[Labels]) -> Labels:
    return tuple(label for label in dict.fromkeys(itertools.chain(*inputs)) if label.kind != SUMMED)


def _needs_sizes(inputs: Sequence[Labels]) -> bool:
    """Whether a step of the fixed order could be larger than every input and the result, as A_ia B_aj is for a = 2."""
    if len(inputs) < 3:
        return False
    bounds = [Counter(label.over for label in axes) for axes in (*inputs, _free(inputs))]
    steps: list[Labels] = []
    _in_fixed_order([Operand("", axes) for axes in inputs], str, steps)
    return any(all(Counter(label.over for label in axes) - bound for bound in bounds) for axes in steps)


def _strategy(inputs: Sequence[Labels]) -> tuple[str, int]:
    """For numpy's planner. Its own limit on memory would make it give up pairs, and loop over all indices at once."""
    return "optimal" if len(inputs) <= 5 else "greedy", 10**18


def contract(operands: Sequence[Operand], share: Callable[[str], str]) -> list[Operand]:
    """Sum out the summed indices. What is left are factors with free axes only.

    `share` names a piece of code, so that a step that two terms have in common is computed once. Where the best order
    depends on the sizes, numpy finds it when the code runs.
    """
    inputs = [operand.axes for operand in operands]
    if not _needs_sizes(inputs):
        return _in_fixed_order(operands, share, [])
    arrays, axes = ", ".join(operand.code for operand in operands), _free(inputs)
    return [Operand(share(f"np.einsum({subscripts(inputs, axes)}, {arrays}, optimize={_strategy(inputs)})"), axes)]


def intermediate_entries(inputs: Sequence[Labels], sizes: Mapping[str, int]) -> int:
    """The number of entries in all the arrays that the code of `contract` makes."""
    steps: list[Labels] = []
    if _needs_sizes(inputs):
        empty = [np.broadcast_to(0.0, [sizes[label.over] for label in axes]) for axes in inputs]
        path, _ = np.einsum_path(subscripts(inputs, _free(inputs)).strip('"'), *empty, optimize=_strategy(inputs))
        work = list(inputs)
        for chosen in path[1:]:
            joined = {label for n in sorted(chosen, reverse=True) for label in work.pop(n)}
            work.append(tuple(x for x in joined if x.kind != SUMMED or any(x in axes for axes in work)))
            steps.append(work[-1])
    else:
        _in_fixed_order([Operand("", axes) for axes in inputs], str, steps)
    return sum(math.prod(sizes[label.over] for label in axes) for axes in steps)


def _in_fixed_order(operands: Sequence[Operand], share: Callable[[str], str], steps: list[Labels]) -> list[Operand]:
    """The pair with the fewest axes comes first. `steps` receives the axes of each result."""
    work = list(operands)

    def local(chosen: Sequence[int]) -> list[Label]:
        """The summed indices that occur in the chosen operands and in no other."""
        outside = {label for n, operand in enumerate(work) if n not in chosen for label in operand.axes}
        inside = dict.fromkeys(label for n in chosen for label in work[n].axes)
        return [label for label in inside if label.kind == SUMMED and label not in outside]

    def cost(pair: tuple[int, int]) -> tuple[int, int]:
        size = len({*work[pair[0]].axes, *work[pair[1]].axes})
        return size - len(local(pair)), size

    for n, (code, axes) in enumerate(work):
        if alone := local([n]):
            code = share(f"{code}.sum(axis={tuple(axes.index(label) for label in alone)})")
            work[n] = Operand(code, tuple(label for label in axes if label not in alone))
    while linked := [
        (i, j)
        for i, j in itertools.combinations(range(len(work)), 2)
        if any(label.kind == SUMMED and label in work[j].axes for label in work[i].axes)
    ]:
        i, j = min(linked, key=cost)
        code, axes = _pair(work[i], work[j], local((i, j)))
        work[i] = Operand(share(code), axes)
        steps.append(axes)
        del work[j]
    return work
