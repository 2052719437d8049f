"""The expression as users hold it, and the functions that they apply to it."""

from __future__ import annotations

import itertools
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from .core import ONE, Coefficient, Index, Polynomial, SpinLike, Term, averaged, factorise, summed
from .core.coefficients import Formula, symbols_of, tidy, without_small
from .core.latex import LATEX
from .core.printing import paired
from .core.products import overlap
from .core.quotients import plain_formula
from .core.substitution import substitute
from .core.written import as_written, multiplied
from .errors import InputError

if TYPE_CHECKING:
    from numpy import ndarray
    from scipy.sparse import csr_array

    from .numeric import Given


class Expression(Polynomial):
    """A sum of products of coefficients, deltas, tensors, averages and operators, with sums over open ranges.

    It is immutable, hashable and always in one canonical, normal-ordered form, so `==` is mathematical equality.
    Build one from `fermions`, `bosons`, `spins`, `tensors` and `delta`, with + - * / ** and `Sum`.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> c * (c.dag() + c)
    1 - c† c
    """

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex()}$"

    def latex(self) -> str:
        r"""The expression as LaTeX, without dollar signs.

        >>> from opalg import UP, fermions
        >>> print(fermions("d")[UP].dag().latex())
        d^{\dagger}_{\uparrow}
        """
        return LATEX.expression(self.term_map, self.summed_names)

    def is_hermitian(self) -> bool:
        """Whether the expression equals its adjoint, for every value of its parameters."""
        return self == self.dag()

    def coefficient(self, operator: Operand) -> Expression:
        """The scalar that multiplies a normal-ordered product of operators. `coefficient(1)` is the scalar part.

        >>> from opalg import Sum, fermions, indices, tensors
        >>> c, V, (k, p) = fermions("c"), tensors("V"), indices("k p")
        >>> Sum(V[k] * c[k], k).coefficient(c[p])
        V[p]
        """
        terms = as_written(as_expression(operator).term_map)
        if len(terms) != 1 or next(iter(terms))._replace(word=ONE.word) != ONE:
            raise InputError(f"coefficient needs one normal-ordered product of operators, not {operator}.")
        probe = dict.fromkeys(terms, 1)
        return build(overlap(probe, as_written(self.term_map)), self.summed_names) / overlap(probe, terms)[ONE]

    def terms(self) -> list[tuple[Coefficient, Expression]]:
        """Each term as a pair: a number or sympy expression, and the product that it multiplies, with its sums.

        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> (2 * c * c.dag()).terms()
        [(2, 1), (-2, c† c)]
        """
        pairs, written = [], as_written(self.term_map)
        for term in sorted(written, key=lambda term: (term.degree, term)):
            sign = paired(term.word)[0]  # of the order in which the product prints
            pairs.append((tidy(sign * written[term]), self._product(term, sign)))
        return pairs

    def _product(self, written: Term, coefficient: Coefficient) -> Expression:
        if all(mode.species.ladder for mode in written.modes()):
            return build({written: coefficient}, self.summed_names)
        return collect(multiplied(written), self.summed_names) * coefficient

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
        kept = {term: without_small(c, float(below)) for term, c in as_written(self.term_map).items()}
        return total([Expression.wrap({}, self.summed_names), *itertools.starmap(self._product, kept.items())])

    def substitute(self, replacements: Mapping) -> Expression:
        """Replace free indices, sympy symbols, operators, spins, tensors or averages, all at once.

        The indices of an operator, tensor or average stand for every value, also inside sums. Adjoints follow.
        A name without brackets stands for all its labels. Where two rules fit, the narrower one wins. A spin is
        replaced by another spin, or by three components (x, y, z). The key `spin(c, i)` takes that orbital as singly
        occupied.

        >>> from opalg import fermions, indices
        >>> (c, d), (k, p) = fermions("c d"), indices("k p")
        >>> (c[p].dag() * c[0]).substitute({c[k]: 2 * d[k], p: 1})
        4 d†[1] d[0]
        """
        return substitute(self, replacements)

    def to_sparse(
        self,
        values: Given | None = None,
        sizes: Mapping[str, int] | None = None,
        *,
        modes: Iterable[Expression | SpinLike] | None = None,
        cutoff: int | None = None,
        sector: Mapping[Expression, float] | None = None,
        max_memory: float = 8e9,
    ) -> csr_array:
        """The Jordan-Wigner matrix, of shape (2ⁿ, 2ⁿ) for n fermion modes.

        `values` gives the parameters, and `sizes` the ranges that their shapes leave open. `modes` lists the
        annihilators of the space, the first being the leftmost Kronecker factor; by default they are those of the
        expression, sorted. Give it when matrices must share a space. A boson holds up to `cutoff` quanta. A spin
        is listed as S[0], and its states run from m = S down to -S.

        `sector` maps charges, which are sums of number operators and of Sᶻ, to their values. Only the states with those
        values are then formed, in the order that they have in the whole space.

        >>> from opalg import fermions
        >>> c = fermions("c")
        >>> (c[0].dag() * c[0]).to_sparse(modes=[c[0], c[1]]).diagonal().tolist()
        [0.0, 0.0, 1.0, 1.0]
        >>> n = [c[i].dag() * c[i] for i in range(3)]
        >>> n[0].to_sparse(sector={sum(n): 1}).diagonal().tolist()
        [0.0, 0.0, 1.0]
        """
        from .numeric import to_sparse

        return to_sparse(self, values or {}, sizes or {}, modes, cutoff, sector or {}, max_memory)

    def to_sympy(self) -> Formula:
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
        return sympy.S.One * plain_formula(self.term_map.get(ONE, 0))

    def to_source(self) -> str:
        """The text of a numpy module whose `evaluate(values, sizes)` gives this scalar over its free indices."""
        from .numeric import scalar_module

        return scalar_module(self, self.free_indices)

    def evaluate(
        self,
        values: Given | None = None,
        sizes: Mapping[str, int] | None = None,
        *,
        max_memory: float = 8e9,
    ) -> ndarray:
        """Run `to_source` with checked values. The result has one axis for each of `free_indices`.

        An entry in which terms cancel is worked out again with more digits.

        >>> from opalg import Sum, delta, indices, tensors
        >>> (A, B), (i, j) = tensors("A B"), indices("i j")
        >>> Sum(delta(i, j) * A[j] * B[j], j).evaluate({"A": [1, 2, 3], "B": [4, 5, 6]}).tolist()
        [4.0, 10.0, 18.0]
        """
        from .numeric import Cluster, Parameters, evaluate

        cluster = Cluster([self], sizes or {})
        scalar, axes = cluster.wrap(self), tuple(map(cluster.index, self.free_indices))
        return evaluate(scalar, axes, *Parameters([scalar]).bind(values or {}, cluster.sizes), max_memory)[()]


Operand = Expression | Coefficient
as_expression, build, collect, total = Expression.of, Expression.build, Expression.collect, Expression.total


def Sum(expression: Operand, *over: Index) -> Expression:
    """Σ over the whole range of each index. A summed index is anonymous, so sums never clash.

    >>> from opalg import delta, indices, tensors
    >>> x, (i, j) = tensors("x"), indices("i j")
    >>> Sum(x[i], i) == Sum(x[j], j), Sum(delta(i, j) * x[i], i)
    (True, x[j])
    """
    expression = as_expression(expression)
    if not all(isinstance(index, Index) for index in over) or len(set(over)) < len(over):
        raise InputError(f"Sum runs over distinct indices from indices(), as in Sum(x[k, p], k, p), not over {over!r}.")
    names = {index.name for index in over if not index.scratch}
    for name in names and names & {x.name for value in expression.term_map.values() for x in symbols_of(value)}:
        warnings.warn(
            f"The sympy symbol {name} is not the index {name}, so it stays outside the sum. For a function of the "
            f"index, declare a tensor, write f[{name}], and give its values as an array. Otherwise rename the symbol.",
            stacklevel=2,
        )
    return summed(expression, *over)


def commutator(a: Operand, b: Operand) -> Expression:
    """[a, b] = a b - b a.

    >>> from opalg import fermions
    >>> c, d = fermions("c d")
    >>> commutator(c.dag(), d)
    2 c† d
    """
    return as_expression(a).bracket(as_expression(b), -1)


def anticommutator(a: Operand, b: Operand) -> Expression:
    """{a, b} = a b + b a.

    >>> from opalg import fermions, indices
    >>> c, (k, p) = fermions("c"), indices("k p")
    >>> anticommutator(c[k], c[p].dag())
    δ(k,p)
    """
    return as_expression(a).bracket(as_expression(b), 1)


def average(expression: Operand) -> Expression:
    """<expression>, kept symbolic. It is linear, and zero for an odd number of fermions.

    >>> from opalg import fermions
    >>> c = fermions("c")
    >>> average(c * c.dag())
    1 - <c† c>
    """
    return averaged(as_expression(expression))


def wick(expression: Operand, *, conserve_number: bool = False) -> Expression:
    """Factorise every average into averages of one or two operators, as holds in a Gaussian state.

    A boson keeps its mean <b>. With `conserve_number`, such means and the anomalous <c c> and <c† c†> are left out.
    The theorem does not hold for spins, so they are refused.

    >>> from opalg import fermions
    >>> a, b = fermions("a b")
    >>> wick(average(a.dag() * a * b.dag() * b), conserve_number=True)
    <a† a> <b† b> - <a† b> <b† a>
    """
    expression = as_expression(expression)
    terms = expression.term_map
    if any(term.degree for term in terms) and not any(term.averages for term in terms):
        raise InputError("wick factorises averages, but this holds only operators. Write wick(average(...)).")
    return factorise(expression, 2, lambda word: not conserve_number or len(word.creators) == len(word.annihilators))
