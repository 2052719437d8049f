"""What the commutators of a basis leave outside its span, measured at infinite temperature."""

from __future__ import annotations

from opalg import Expression, commutator
from opalg.core import summed, to_weyl, weyl_product
from opalg.numeric import Module, Sizes, Values, scalar_module

from .remembered import remembered
from .span import Span

ROUND_OFF = 1e-12  # of a squared norm, relative to the whole of which it is a part


class Leaks:
    """A nonzero formula for B can vanish at given values, or in a small system."""

    def __init__(self, H: Expression, span: Span) -> None:
        self._H, self._span = H, span

    @remembered
    def parts(self, f: int) -> tuple[Expression, Expression]:
        """[A_f, H] and B_f, in Weyl order."""
        moved = commutator(self._span.families[f].operator, self._H)
        return to_weyl(moved), to_weyl(self._span.outside(moved))

    @remembered
    def _module(self, x: Expression, y: Expression) -> Module:
        return Module(scalar_module(summed(weyl_product(x, y), *{*x.free_indices, *y.free_indices}), ()))

    def overlap(self, x: Expression, y: Expression, values: Values, sizes: Sizes) -> float:
        """|Σ (x|y)| over the free indices, for operators in Weyl order. The values include the metrics."""
        return float(abs(self._module(x, y).evaluate(values, sizes)))

    def norm(self, f: int, values: Values, sizes: Sizes) -> float:
        """Σ |A_f|² over the family's members."""
        operator = to_weyl(self._span.families[f].operator)
        return self.overlap(operator, operator, values, sizes)

    def matters(self, whole: Expression, part: Expression, values: Values, sizes: Sizes) -> bool:
        """Whether `part`, an orthogonal projection of `whole`, is more than round-off."""
        return self.overlap(whole, part, values, sizes) > ROUND_OFF * self.overlap(whole, whole, values, sizes)

    def vanish(self, values: Values, sizes: Sizes) -> bool:
        """Whether the basis is closed at these values, and so exact."""
        families = enumerate(self._span.families)
        return not any(self.matters(*self.parts(f), values, sizes) for f, family in families if not family.closed)
