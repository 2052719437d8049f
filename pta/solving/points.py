"""The k-points at which a problem's blocks are solved."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from opalg.numeric import Values

from ..arrays import Array, Real

Matrices = Callable[[Values], list[Array]]  # from values with some k-points to an array for each block, with k first


class BrokenSymmetry(Exception):
    """The `matrices` at these `values` lack a symmetry that the choice of points rests on."""

    def __init__(self, matrices: Matrices, values: Values) -> None:
        self.matrices, self.values = matrices, values


class Points:
    """The plain version: all those of the values, or for a finite system none. `pta.lattice` has a shortcut."""

    counts: Real | None = None  # how many points of the values each solved one stands for, unless that is one

    def solved(self, values: Values) -> Values:
        """The values with the points that are solved."""
        return values

    def matrices(self, matrices: Matrices, values: Values) -> list[Array]:
        """At the points that are solved."""
        return matrices(values)

    def require(self, matrices: Matrices, values: Values) -> None:
        """Say that the blocks depend on these matrices too."""

    def unfolded(self, columns: list[Array]) -> list[Array]:
        """F or G at all points of the values."""
        return columns

    def coarser(self) -> Iterator[Values]:
        """Grids with far fewer points, the coarsest first."""
        return iter(())
