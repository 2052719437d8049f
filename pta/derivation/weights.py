"""The generated code that weighs the cuts of each average, for each value of its indices."""

from __future__ import annotations

from collections.abc import Container, Sequence

from opalg import Expression
from opalg.numeric import Function, quoted

from .closure import Equation
from .families import Indices, unused
from .interactions import NEGLIGIBLE, Interactions, axes_of

_WEIGH = f'''def weigh(cuts, strongest):
    """Cuts with X in the span win, if there are any. They share the weight as 1 / ν(a), so a free mode takes it all."""
    count, whole, strength, leak, absent = (np.array(x).real for x in zip(*cuts))
    count, whole = (x.reshape(-1, *[1] * (leak.ndim - 1)) for x in (count, whole))
    inside = (abs(absent) < 1e-11) & (abs(leak) < 1e-11)
    allowed = np.where(inside.any(axis=0), inside, (abs(absent) < 1e-11) & whole)
    strength = np.where(strength > {NEGLIGIBLE} * strongest, strength / (strongest or 1), 1e-100)
    weights = allowed * count / strength
    return weights / weights.sum(axis=0)


'''


def weights_key(name: str, taken: Container[str]) -> str:
    return quoted(unused(f"weights of {name}", taken))


def weights_source(equations: Sequence[Equation], interactions: Interactions, taken: Container[str]) -> str:
    """Source of `with_weights(values, sizes)`, which adds the weights to the values, unless they are there already."""
    weighed = [equation for equation in equations if equation.merits]
    if not weighed:
        return 'def with_weights(values, sizes):\n    """All cuts of an average count equally."""\n    return values\n'
    function = Function(reserved=["weigh", "strongest", "max"])
    arrays: dict[tuple[Expression, Indices], str] = {}

    def array(scalar: Expression, axes: Indices) -> str:
        if (scalar, axes) not in arrays:
            arrays[scalar, axes] = f"x[{len(arrays)}]"
            function.line(f"x.append(np.zeros({function.shape(axes)}, dtype))")
            function.add(arrays[scalar, axes], scalar, axes)
        return arrays[scalar, axes]

    function.line("x, out = [], dict(values)")
    strengths = [array(nu, axes_of(kind)) for kind, nu in interactions.strengths.items()]
    function.line(f"strongest = max((abs(nu).max() for nu in [{', '.join(strengths)}]), default=0)")
    for equation in weighed:
        rows = [
            f"({count}, {whole}, {', '.join(array(x, equation.indices) for x in scalars)})"
            for (*scalars, whole), count in equation.merits
        ]
        function.line(f"out[{weights_key(equation.name, taken)}] = weigh([{', '.join(rows)}], strongest)")
    function.line("return out")
    done = f"if {weights_key(weighed[-1].name, taken)} in values:\n    return values"
    docstring = "The values, and the weights of the cuts. Calling this first saves `closure` from doing so each time."
    return _WEIGH + function.text("with_weights(values, sizes)", docstring, prologue=done)
