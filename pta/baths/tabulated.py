"""A bath whose density is given at points, from arrays or from a file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from opalg import UP, InputError, Spin
from opalg.io.text import MAX_BYTES

from ..arrays import Complex, Real
from ..checks import check_spin, real_array, real_number
from ..errors import warn
from ..files import PathLike
from ..io.columns import Columns
from ..io.functions import ROUND_OFF, Block, check_convention, real_axis
from ..io.text import read_table
from .densities import ArrayBath, ContinuousBath, spin_columns
from .quadrature import hat_transforms, row_blocks


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Tabulated(ArrayBath, ContinuousBath):
    """Δ_σ(ω) = Σ_k V²_kσ δ(ω - ε_kσ), linear between the points (`omega`, `delta`) and zero outside them.

    `omega` has shape (n,), ascends or descends, and may be uneven. `delta` has shape (n,), for both spins, or
    (n, 2) with UP first. The attributes ascend and are (n,) and (n, 2). Γ is the exact transform of this Δ.
    A negative value within 1e-7 of the largest is round-off and counts as zero.

    >>> bath = Tabulated([-1, 0, 2], [0, 0.3, 0])
    >>> print(bath.density(1), bath.hybridization(0).round(5))
    0.15 (-0.20794-0.94248j)
    """

    omega: Real
    delta: Real
    reading = ""  # no field: equal tables are one bath, wherever they came from

    def __init__(self, omega: ArrayLike, delta: ArrayLike) -> None:
        x = real_array("omega", omega)
        y = spin_columns("delta", real_array("delta", delta, if_complex="For a retarded function give -Im / π."))
        if x.shape != y.shape[:1] or len(x) < 2:
            raise InputError(
                f"omega has shape {x.shape} and delta has {len(y)} rows. Give two or more ω, and a row for each."
            )
        direction = 1 if x[1] > x[0] else -1
        for i in np.flatnonzero(direction * np.diff(x) <= 0)[:1] + 1:
            raise InputError(f"omega[{i}] = {x[i]:g} is repeated or out of order. Give each ω once, sorted.")
        for i, j in np.argwhere(y < -ROUND_OFF * abs(y).max())[:1]:
            raise InputError(f"delta[{i}] = {y[i, j]:g} is a negative density, beyond round-off. Give Δ ≥ 0.")
        x = x[::direction].copy()
        x.flags.writeable = False
        self._store(omega=x, delta=spin_columns("delta", np.maximum(y[::direction], 0.0)))

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        convention: str | None = None,
        *,
        columns: Columns | None = None,
        block: Block | None = None,
        scale: float = 1.0,
        zero: float | None = None,
        max_bytes: int = MAX_BYTES,
    ) -> Tabulated:
        """Read a text table of at most `max_bytes` bytes. The `convention` must be given:

        - "delta": ω and Σ V² δ(ω - ε), in one column or one for each spin;
        - "gamma": the same, times π;
        - "retarded": ω, Re, Im, or ω, Re↑, Im↑, Re↓, Im↓, with Im = -π delta. Re is only checked against Im.

        `columns` picks those columns, in that order, by name or by number from 1. If the table runs through its
        frequencies several times, `block` picks one run by its number from 1, or two for up and down. `zero` is the
        Fermi level in the file's unit, and is taken from ω. Then ω and the values, which are energies too, are
        multiplied by `scale`. The bath's `reading` says which column was taken as what.

        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bath.csv")
        ...     _ = path.write_text("omega;Delta\\n-1;0\\n0;0,25\\n1;0\\n")
        ...     print(Tabulated.from_file(path, convention="delta").density(0.5))
        0.125
        """
        convention = check_convention(convention)
        scale = real_number("scale", scale, "positive")
        table = read_table(path, max_bytes)
        omega, delta, real, reading = real_axis(table, convention, columns, block, has_zero=zero is not None)
        omega, delta = (omega - real_number("zero", zero or 0)) * scale, delta * scale
        bath = cls(omega, delta if delta.shape[1] == 2 else delta[:, 0])
        weights = " and ".join(f"{x:.6g}" for x in np.diff(omega) @ (delta[1:] + delta[:-1]) / 2)
        object.__setattr__(bath, "reading", f"{reading}. Σ V² = {weights}")
        if real.any() and (offset := bath._real_part_offset(real * scale)):
            warn(
                f"{table.path}: Re differs by about {offset:.3g} from the transform of Im, which is used instead. "
                "If Re holds a constant, add it to eps_d. If the table stops inside the band, extend it.",
                UserWarning,
            )
        return bath

    def __repr__(self) -> str:
        return f"Tabulated({len(self.omega)} points from {self.omega[0]:g} to {self.omega[-1]:g})"

    def support(self, spin: Spin = UP) -> tuple[float, float]:
        omega, _ = self._trimmed(check_spin(spin))
        return float(omega[0]), float(omega[-1])

    def _trimmed(self, spin: Spin) -> tuple[Real, Real]:
        """The table without the zeros that pad it, on which a grid would waste its levels."""
        delta = self.delta[:, spin.value]
        filled = np.flatnonzero(delta)
        band = slice(max(filled[0] - 1, 0), filled[-1] + 2) if len(filled) else slice(None)
        return self.omega[band], delta[band]

    def _density(self, omega: Real, spin: Spin) -> Real:
        return np.maximum(np.interp(omega, self.omega, self.delta[:, spin.value]), 0.0)

    def _features(self, spin: Spin) -> Real:
        return self.omega

    def _hybridization(self, z: Complex, spin: Spin) -> Complex:
        omega, delta = self._trimmed(spin)
        return np.concatenate([hat_transforms(block, omega) @ delta for block in row_blocks(z, len(omega))])

    def _real_part_offset(self, real: Real) -> float:
        """The typical difference between `real` and Re Γ, or 0 if a coarse grid could explain it."""
        rows = np.unique(np.linspace(0, len(self.omega) - 1, 33).astype(int))[1:-1]
        for spin, column in zip(Spin, real.T if len(rows) else (), strict=False):
            gamma = self.hybridization(self.omega[rows], spin)
            typical = sorted(column[rows] - gamma.real, key=abs)[len(rows) // 2]
            if abs(typical) > 0.05 * abs(gamma).max():
                return float(typical)
        return 0.0
