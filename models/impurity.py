"""The Anderson Hamiltonian and its named bases: Eqs. 21, 24, 32, 37 and 42 of arXiv:1812.05906."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pta
from opalg import DOWN, UP, Expression, InputError, Sum, average, fermions, indices, tensors
from opalg.errors import suggestion

SPINS = (UP, DOWN)
d, c = fermions("d c")
k, p = indices("k p", over="bath")
# The levels count from the chemical potential, and eps_d[s] holds the field.
U, eps_d, eps, V = tensors("U epsilon_d epsilon V", real=True)
n = {s: d[s].dag() * d[s] for s in SPINS}

H = U * n[UP] * n[DOWN]
for s in SPINS:
    hop = V[k, s] * c[k, s].dag() * d[s]
    H += eps_d[s] * n[s] + Sum(eps[k, s] * c[k, s].dag() * c[k, s] + hop + hop.dag(), k)


def hubbard_one() -> list[Expression]:
    return [A for s in SPINS for A in (d[s], c[k, s], n[-s] * d[s])]


def alloy_analogy() -> list[Expression]:
    return [A for s in SPINS for A in (d[s], c[k, s], n[-s] * d[s], n[-s] * c[k, s])]


def lacroix() -> list[Expression]:
    flips = {s: (d[-s].dag() * c[k, -s] * d[s], c[k, -s].dag() * d[-s] * d[s]) for s in SPINS}
    return [A for s in SPINS for A in (d[s], c[k, s], n[-s] * d[s], n[-s] * c[k, s], *flips[s])]


def beyond_lacroix() -> list[Expression]:
    return pta.grow(H, lacroix())


def with_same_spins() -> list[Expression]:
    """Rotating the spins of the grown basis brings these families, which no commutator with H does."""
    same = {s: (n[s] * c[k, s], c[k, s].dag() * c[p, s] * d[s], d[s].dag() * c[k, s] * c[p, s]) for s in SPINS}
    return [*beyond_lacroix(), *same[UP], *same[DOWN]]


def decoupled_blocks() -> dict[tuple[Expression, Expression], Any]:
    """Eq. 37: the blocks of P whose averages the alloy-analogy basis does not reach."""
    blocks: dict[tuple[Expression, Expression], Any] = {}
    for s in SPINS:
        exchange = 2 * Sum(V[k, -s] * average(c[k, -s].dag() * d[-s]), k) * average(c[p, s].dag() * d[s])
        blocks[n[-s] * d[s], n[-s] * c[p, s]] = blocks[n[-s] * c[p, s], n[-s] * d[s]] = exchange
        blocks[n[-s] * c[k, s], n[-s] * c[p, s]] = 0
    return blocks


def projected_alloy_analogy() -> tuple[list[Expression], str, dict[str, Any]]:
    return alloy_analogy(), "full", {"P": decoupled_blocks()}


METHODS: dict[str, Any] = {
    "hia": hubbard_one,
    "phia": (hubbard_one, "full"),
    "aaa": alloy_analogy,
    "paaa": projected_alloy_analogy,
    "placroix": lacroix,
    "blacroix": (lacroix, "partial", {"balance": [d[DOWN].dag() * d[UP]]}),
    "placroix2": beyond_lacroix,
    "placroix2s": with_same_spins,
}

model = pta.Model(
    H,
    bases=METHODS,
    observables={"n_up": n[UP], "n_down": n[DOWN], "double": n[UP] * n[DOWN]},
    baths={"bath": (eps, V)},
    values={"U": 2.0, "epsilon_d": -1.0, "bath": pta.baths.Lorentzian()},
)


def check_method(method: Any) -> Any:
    """`method`, unless it is a name that has no basis."""
    if isinstance(method, str) and method == "nrg":
        raise InputError(f"nrg has no basis and no equations. The projective methods are {', '.join(METHODS)}.")
    if isinstance(method, str) and method not in METHODS:
        known = [*METHODS, "nrg"]
        raise InputError(f"Unknown method {method!r}.{suggestion(method, known)} The methods are {', '.join(known)}.")
    return method


def basis(method: str) -> list[Expression]:
    """The operators of a named method.

    >>> basis("hia")[:2]
    [d[↑], c[k,↑]]
    """
    return model.basis(check_method(method))


def theory(method: str | Iterable[Expression], projection: str | None = None) -> pta.Theory:
    """`pta.derive` for the Anderson Hamiltonian and a method's name, or a basis of your own. It is derived once.

    >>> theory("phia").M[0, 1]
    V[p,↑]
    """
    return model.theory(check_method(method), projection)
