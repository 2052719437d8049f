"""The expression: a sum of canonical terms with exact coefficients."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from . import printing
from .coefficients import (
    RATIONAL,
    Coefficient,
    conjugate,
    plus,
    reciprocal,
    symbols_of,
    tidy,
    times,
    to_coefficient,
    without_small,
)
from .errors import InputError
from .labels import FREE, SUMMED, Index, to_label
from .products import Terms, accumulate, multiply, overlap
from .quotients import absorbed, marked_in, settled, unmarked
from .terms import ONE, Renaming, Term, Word, conjugated, renamed

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Names = tuple[Index, ...]
_SCALAR = frozenset([ONE])


class Expression:
    """A sum of products of coefficients, deltas, tensors, averages and operators, with sums over open ranges.

    It is immutable, hashable and always in one canonical, normal-ordered form, so `==` is mathematical equality.
    Build one from `fermions`, `bosons`, `tensors` and `delta`, with + - * / ** and `Sum`.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> c * (c.dag() + c)
    1 - c† c
    """

    __slots__ = ("summed_names", "term_map")
    __array_ufunc__ = None  # a numpy scalar on the left defers to us
    term_map: Terms
    summed_names: Names  # what the user called the summed indices; for display only

    def __init__(self) -> None:
        self.term_map, self.summed_names = {}, ()

    def __reduce__(self) -> tuple[Any, ...]:
        return build, (self.term_map, self.summed_names)

    def __add__(self, other: Any) -> Expression:
        other = _operand(other)
        if other is None:
            return NotImplemented
        terms = self.term_map.copy()
        for term, coefficient in other.term_map.items():
            if term in terms:
                coefficient = tidy(plus(terms.pop(term), coefficient))
            if coefficient != 0:
                terms[term] = coefficient
        return _wrap(settled(terms), merged(self.summed_names, other.summed_names))

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return _wrap({term: -coefficient for term, coefficient in self.term_map.items()}, self.summed_names)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        other = _operand(other)
        return NotImplemented if other is None else self + -other

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            return build(multiply(self.term_map, other.term_map), merged(self.summed_names, other.summed_names))
        factor = to_coefficient(other)
        if factor is None:
            return NotImplemented
        return build({term: times(factor, c) for term, c in self.term_map.items()}, self.summed_names)

    __rmul__ = __mul__  # only scalars arrive from the left

    def __truediv__(self, other: Any) -> Expression:
        if type(other) is int and other:
            return self * Fraction(1, other)
        divisor = _operand(other)
        if divisor is None:
            return NotImplemented
        if (scalar := absorbed(divisor.term_map)).keys() != {ONE}:
            raise InputError(
                f"Cannot divide by {divisor}. Divide by a nonzero number, a sympy expression, or tensors that have no "
                "label. For an array, declare a tensor for its inverse."
            )
        # Powers of tensors were expanded as they were typed, and would cancel.
        return self * reciprocal(scalar[ONE].factor() if marked_in(scalar[ONE]) else scalar[ONE])

    def __rtruediv__(self, other: Any) -> Expression:
        numerator = _operand(other)
        return NotImplemented if numerator is None else numerator / self

    def __pow__(self, power: int) -> Expression:
        if isinstance(power, numbers.Integral) and power < 0 and absorbed(self.term_map).keys() == {ONE}:
            return (1 / self) ** -power
        if not isinstance(power, numbers.Integral) or power < 0:
            raise InputError(f"A power of an expression must be a whole number, at least 0, not {power!r}.")
        result = as_expression(1)
        for _ in range(power):
            result = result * self
        return result

    def __eq__(self, other: object) -> bool:
        try:
            operand = _operand(other)
        except InputError:  # NaN equals nothing
            return False
        if operand is None:
            return NotImplemented
        theirs = operand.term_map
        if self.term_map == theirs:
            return True
        return self.term_map.keys() == theirs.keys() and all(
            value == theirs[term] or tidy(value - theirs[term]) == 0 for term, value in self.term_map.items()
        )

    def __hash__(self) -> int:
        terms = frozenset(self.term_map)  # a sympy coefficient has no unique form, so it stays out of the hash
        if terms <= _SCALAR:  # a scalar hashes as the number or symbol that it equals
            value = self.term_map.get(ONE, 0)
            if type(value) in RATIONAL or value.is_Symbol:
                return hash(value)
        return hash(terms)

    def __bool__(self) -> bool:
        return bool(self.term_map)

    def __repr__(self) -> str:
        return printing.TEXT.expression(self.term_map, self.summed_names)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex()}$"

    def latex(self) -> str:
        r"""The expression as LaTeX, without dollar signs.

        >>> from opalg import UP, fermions
        >>> print(fermions("d")[UP].dag().latex())
        d^{\dagger}_{\uparrow}
        """
        return printing.LATEX.expression(self.term_map, self.summed_names)

    @property
    def free_indices(self) -> tuple[Index, ...]:
        """The indices that are not summed, sorted by name. Arrays over them have their axes in this order."""
        found = {label for term in self.term_map for label in term.indices() if label[0] == FREE}
        return tuple(sorted(Index(name, over) for _, over, name in found))

    def dag(self) -> Expression:
        """The adjoint, which also conjugates coefficients, tensors and averages.

        >>> from opalg import fermions, tensors
        >>> (c, d), V = fermions("c d"), tensors("V")
        >>> (V * c.dag() * d).dag()
        V* d† c
        """
        terms: Terms = {}
        for term, coefficient in self.term_map.items():
            accumulate(terms, _conjugated(term, term.word[::-1]), conjugate(coefficient))
        return build(terms, self.summed_names)

    def is_hermitian(self) -> bool:
        """Whether the expression equals its adjoint, for every value of its parameters."""
        return self == self.dag()

    def coefficient(self, operator: Any) -> Expression:
        """The scalar that multiplies a normal-ordered product of operators. `coefficient(1)` is the scalar part.

        >>> from opalg import Sum, fermions, indices, tensors
        >>> c, V, (k, p) = fermions("c"), tensors("V"), indices("k p")
        >>> Sum(V[k] * c[k], k).coefficient(c[p])
        V[p]
        """
        terms = as_expression(operator).term_map
        if len(terms) != 1 or next(iter(terms))._replace(word=ONE.word) != ONE:
            raise InputError(f"coefficient needs one normal-ordered product of operators, not {operator}.")
        probe = dict.fromkeys(terms, 1)
        return build(overlap(probe, self.term_map), self.summed_names) / overlap(probe, terms)[ONE]

    def terms(self) -> list[tuple[Any, Expression]]:
        """Each term as a pair: a number or sympy expression, and the product that it multiplies, with its sums.

        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> (2 * c * c.dag()).terms()
        [(2, 1), (-2, c† c)]
        """
        pairs = []
        for term in sorted(self.term_map, key=lambda term: (term.degree, term)):
            sign = printing.paired(term.word)[0]  # of the order in which the product prints
            pairs.append((tidy(sign * self.term_map[term]), _wrap({term: sign}, self.summed_names)))
        return pairs

    def drop_small(self, below: float) -> Expression:
        """The expression without the terms whose numerical factor is smaller than `below`, in absolute value.

        Symbols and tensors count as 1. Real and imaginary parts count apart, and so do the summands of a coefficient.

        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> (0.1 * c + 0.2 * c - 0.3 * c + c.dag()).drop_small(1e-12)
        c†
        """
        if not (isinstance(below, numbers.Real) and not below < 0 and below == below):
            raise InputError(f"drop_small takes a size that is at least 0, such as 1e-12, not {below!r}.")
        return build({term: without_small(c, float(below)) for term, c in self.term_map.items()}, self.summed_names)

    def substitute(self, replacements: Mapping[Any, Any]) -> Expression:
        """Replace free indices, sympy symbols, operators, tensors or averages, all at once.

        The indices of an operator, tensor or average stand for every value, also inside sums. Adjoints follow.
        A name without brackets stands for all its labels. Where two rules fit, the narrower one wins.

        >>> from opalg import fermions, indices
        >>> (c, d), (k, p) = fermions("c d"), indices("k p")
        >>> (c[p].dag() * c[0]).substitute({c[k]: 2 * d[k], p: 1})
        4 d†[1] d[0]
        """
        from .substitution import substitute

        return substitute(self, replacements)

    def to_sparse(
        self,
        values: Mapping[Any, Any] | None = None,
        sizes: Mapping[str, int] | None = None,
        *,
        modes: Iterable[Expression] | None = None,
        cutoff: int | None = None,
        sector: Mapping[Expression, float] | None = None,
        max_memory: float = 8e9,
    ) -> csr_array:
        """The Jordan-Wigner matrix, of shape (2ⁿ, 2ⁿ) for n fermion modes.

        `values` gives the parameters, and `sizes` the ranges that their shapes leave open. `modes` lists the
        annihilators of the space, the first being the leftmost Kronecker factor; by default they are those of the
        expression, sorted. Give it when matrices must share a space. A boson holds up to `cutoff` quanta.

        `sector` maps charges, which are sums of number operators, to their values. Only the states with those values
        are then formed, in the order that they have in the whole space.

        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> (c[0].dag() * c[0]).to_sparse(modes=[c[0], c[1]]).diagonal().tolist()
        [0.0, 0.0, 1.0, 1.0]
        >>> n = [c[i].dag() * c[i] for i in range(3)]
        >>> n[0].to_sparse(sector={sum(n): 1}).diagonal().tolist()
        [0.0, 0.0, 1.0]
        """
        from .sparse import to_sparse

        return to_sparse(self, values or {}, sizes or {}, modes, cutoff, sector or {}, max_memory)

    def to_sympy(self) -> Any:
        """A scalar without tensors, deltas or averages as a sympy expression. `substitute` puts symbols in their place.

        >>> import sympy
        >>> from opalg import average, fermions
        >>> c = fermions("c")
        >>> average(c * c.dag()).substitute({average(c.dag() * c): sympy.Symbol("n")}).to_sympy()
        1 - n
        """
        import sympy

        if not self.term_map.keys() <= {ONE}:
            raise InputError(f"{self} holds operators, tensors, deltas, sums or averages. Substitute symbols for them.")
        value = self.term_map.get(ONE, 0)
        return sympy.sympify(value).xreplace({symbol: unmarked(symbol) for symbol in marked_in(value)})

    def to_source(self) -> str:
        """The text of a numpy module whose `evaluate(values, sizes)` gives this scalar over its free indices."""
        from .codegen import scalar_module

        return scalar_module(self, self.free_indices)

    def evaluate(
        self,
        values: Mapping[Any, Any] | None = None,
        sizes: Mapping[str, int] | None = None,
        *,
        max_memory: float = 8e9,
    ) -> Any:
        """Run `to_source` with checked values. The result has one axis for each of `free_indices`.

        An entry in which terms cancel is worked out again with more digits.

        >>> from opalg import Sum, delta, indices, tensors
        >>> (A, B), (i, j) = tensors("A B"), indices("i j")
        >>> Sum(delta(i, j) * A[j] * B[j], j).evaluate({"A": [1, 2, 3], "B": [4, 5, 6]}).tolist()
        [4.0, 10.0, 18.0]
        """
        from .cluster import Cluster
        from .precision import evaluate
        from .values import Parameters

        cluster = Cluster([self], sizes or {})
        scalar, axes = cluster.wrap(self), tuple(map(cluster.index, self.free_indices))
        return evaluate(scalar, axes, *Parameters([scalar]).bind(values or {}, cluster.sizes), max_memory)[()]


def _wrap(terms: Terms, names: Names) -> Expression:
    expression = Expression.__new__(Expression)
    expression.term_map, expression.summed_names = terms, names
    return expression


def build(terms: Terms, names: Names = ()) -> Expression:
    """The expression with these canonical terms, whose coefficients need not be tidy."""
    kept, symbolic = terms.copy(), False  # a copy need not hash the terms again
    for term, coefficient in terms.items():
        if type(coefficient) is int:
            if not coefficient:
                del kept[term]
        elif type(coefficient) is not Fraction or coefficient.denominator == 1:
            kept[term] = coefficient = tidy(coefficient)
            if type(coefficient) not in RATIONAL:
                symbolic = True
            elif not coefficient:
                del kept[term]
    return _wrap(settled(kept) if symbolic else kept, names)


def collect(raw: Iterable[tuple[Term, Coefficient]], names: Names = ()) -> Expression:
    """The sum of terms that need not be canonical."""
    terms: Terms = {}
    for term, coefficient in raw:
        accumulate(terms, term, coefficient)
    return build(terms, names)


def total(parts: Iterable[Expression]) -> Expression:
    """The sum of many expressions, in a time that is linear in their terms."""
    terms: Terms = {}
    names: Names = ()
    for part in parts:
        names = merged(names, part.summed_names)
        if not terms:
            terms = part.term_map.copy()
            continue
        for term, coefficient in part.term_map.items():
            terms[term] = plus(terms[term], coefficient) if term in terms else coefficient
    return build(terms, names)


def merged(first: Names, second: Names) -> Names:
    return first if not second or first == second else tuple(dict.fromkeys(first + second))


def _operand(value: Any) -> Expression | None:
    if isinstance(value, Expression):
        return value
    coefficient = to_coefficient(value)
    return None if coefficient is None else build({ONE: coefficient})


def as_expression(value: Any) -> Expression:
    expression = _operand(value)
    if expression is None:
        raise InputError(f"Expected an opalg expression or a scalar, but got the {type(value).__name__} {value!r}.")
    return expression


def _conjugated(term: Term, word: Word) -> Term:
    _, tensors, averages, deltas, sums = term
    return Term(word, tuple(map(conjugated, tensors)), averages and tuple([w[::-1] for w in averages]), deltas, sums)


def conjugate_scalars(expression: Expression) -> Terms:
    """The terms with all but their words conjugated, as the left side of an inner product needs them."""
    return {_conjugated(term, term.word): conjugate(c) for term, c in expression.term_map.items()}


def relabel(expression: Expression, rename: Renaming) -> Expression:
    """Replace free or constant labels, all at once."""
    if all(old == new for old, new in rename.items()):
        return expression
    return collect(((renamed(term, rename), c) for term, c in expression.term_map.items()), expression.summed_names)


def Sum(expression: Any, *over: Index) -> Expression:
    """Σ over the whole range of each index. A summed index is anonymous, so sums never clash.

    >>> from opalg import delta, indices, tensors
    >>> x, (i, j) = tensors("x"), indices("i j")
    >>> Sum(x[i], i) == Sum(x[j], j), Sum(delta(i, j) * x[i], i)
    (True, x[j])
    """
    expression = as_expression(expression)
    if not all(isinstance(index, Index) for index in over) or len(set(over)) < len(over):
        raise InputError(f"Sum runs over distinct indices from indices(), as in Sum(x[k, p], k, p), not over {over!r}.")
    if names := {index.name for index in over if index.name[0] != "\0"}:
        for symbol in (x for value in expression.term_map.values() for x in symbols_of(value) if x.name in names):
            raise InputError(
                f"The sympy symbol {symbol} is not the index {symbol}, so it would stay outside the sum. For a "
                f"function of the index, declare a tensor, write f[{symbol}], and give its values as an array. "
                "Otherwise rename the symbol."
            )
    return summed(expression, *over)


def summed(expression: Expression, *over: Index) -> Expression:
    """`Sum` without its checks."""
    if not over:
        return expression
    labels, ranges = [to_label(index) for index in over], tuple(index.over for index in over)
    terms: Terms = {}
    for term, coefficient in expression.term_map.items():
        rename = {label: (SUMMED, label[1], n) for n, label in enumerate(labels, len(term.sums))}
        accumulate(terms, renamed(term, rename)._replace(sums=term.sums + ranges), coefficient)
    return build(terms, merged(expression.summed_names, tuple(index for index in over if index.name[0] != "\0")))


def _bracket(a: Any, b: Any, sign: int) -> Expression:
    a, b = as_expression(a), as_expression(b)
    return build(multiply(a.term_map, b.term_map, sign), merged(a.summed_names, b.summed_names))


def commutator(a: Any, b: Any) -> Expression:
    """[a, b] = a b - b a.

    >>> from opalg import fermions
    >>> c, d = fermions("c d")
    >>> commutator(c.dag(), d)
    2 c† d
    """
    return _bracket(a, b, -1)


def anticommutator(a: Any, b: Any) -> Expression:
    """{a, b} = a b + b a.

    >>> from opalg import fermions, indices
    >>> c, (k, p) = fermions("c"), indices("k p")
    >>> anticommutator(c[k], c[p].dag())
    δ(k,p)
    """
    return _bracket(a, b, 1)
