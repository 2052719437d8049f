"""Inverse norms that have no closed form, as that of Σ_k V_k n c_k. Generated code computes them from the values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opalg import Expression
from opalg.core import HERMITIAN, PLAIN, summed, transposed, weyl_product
from opalg.numeric import PREAMBLE, Function, Module, Parameters, evaluate, quoted

from .families import IndexNames, Indices, rename


class Metric(NamedTuple):
    """The tensor `name`[rows, columns] is a generalised inverse of `gram`. `norm` is the scale of its round-off."""

    name: str
    gram: Expression
    norm: Expression
    rows: Indices
    columns: Indices


_INVERSE = '''
def inverse(gram, norm):
    """A generalised inverse. Directions of no length, compared with `norm`, are redundant operators."""
    scale = np.sqrt(np.where(norm.real > 0, norm.real, np.inf)).reshape(-1, 1)
    w, v = np.linalg.eigh(gram.reshape(len(scale), -1) / scale / scale.T)
    v = v[:, w > 1e-12] / scale
    return (v / w[w > 1e-12] @ v.conj().T).reshape(gram.shape)
'''


def metric_source(metrics: Sequence[Metric], names: IndexNames) -> str:
    """Source of `with_metrics(values, sizes)`, which returns the values and the metrics together."""
    text, calls = _INVERSE, ""
    for n, (name, gram, norm, rows, columns) in enumerate(metrics):
        function = Function(reserved=["gram", "norm", "inverse"])
        shown = names.fresh(index.over for index in rows + columns)
        function.comment(f"{name} is the inverse of {rename(gram, rows + columns, shown)}")
        for target, expression, axes in (("gram", gram, rows + columns), ("norm", norm, columns)):
            function.line(f"{target} = np.zeros({function.shape(axes)}, dtype)")
            function.add(target, expression, axes)
        function.line("return inverse(gram, norm)")
        text += "\n\n" + function.text(f"metric_{n}(values, sizes)", "An inverse norm at infinite temperature.")
        calls += f"    values = {{**values, {quoted(name)}: metric_{n}(values, sizes)}}\n"
    return f'{text}\n\ndef with_metrics(values, sizes):\n    """Call this first."""\n{calls}    return values\n'


def vanishes_generically(rest: Expression, whole: Expression, metrics: Sequence[Metric]) -> bool:
    """Whether `rest`, the part of `whole` outside a span, is zero. Algebra cannot cancel a metric, but numbers can."""
    # (whole|rest) equals (rest|rest), and has far fewer terms.
    norms = [summed(weyl_product(whole, x), *whole.free_indices) for x in (rest, whole)]
    parameters = Parameters([*norms, *(m.gram for m in metrics), *(m.norm for m in metrics)])
    slots = [*parameters.tensor_slots.values(), *Parameters([rest]).mode_slots.values()]
    size = 4 + len(metrics) + max((n for slot in slots for n in slot.integers), default=0)
    sizes = dict.fromkeys(parameters.ranges | {index.over for m in metrics for index in m.rows}, size)
    rng, values = np.random.default_rng(0), {}
    for name, (rank, real, symmetry) in sorted(parameters.kinds.items()):
        value = rng.uniform(0.2, 1.8, [size] * rank + [2]) @ [1, 0 if real else 1j]
        mirror = np.transpose(value, transposed(tuple(range(rank))))
        values[name] = value if symmetry == PLAIN else value + (mirror.conj() if symmetry == HERMITIAN else mirror)
    values = Module(PREAMBLE + metric_source(metrics, IndexNames([]))).with_metrics(values, sizes)
    left, total = (abs(evaluate(norm, (), values, sizes)) for norm in norms)
    return bool(left < 1e-11 * total)
