"""A material's bands from Wannier90, with Kanamori's interaction on each atom. Energies are in the file's unit.

H = Σ_i Σ_R Σ_mns t_mn(R) c†_ims c_i+R,ns + Σ_i Σ_atoms H_Kanamori(U, J) - μ Σ_ims n_ims

The operators are `c[i, m, s]`, where `i` is `sites("i", dimension)`, and in DMFT `d[m, s]`.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from math import ceil, floor
from typing import Any

import pta
from opalg import DOWN, UP, Expression, InputError, Spin, Sum, fermions, indices, sites, tensors
from opalg.io.text import MAX_BYTES
from opalg.io.wannier import Bands, Paths, Spinors, Vectors, hamiltonian, read_bands
from opalg.numeric import Given, by_name
from pta.checks import real_number
from pta.errors import warn
from pta.model import Basis, Method
from pta.model_result import ModelResult
from pta.phases.ranking import Phases

from .interactions import kanamori

__all__ = ["Material", "c", "d"]

c, d, b = fermions("c d b")
k = indices("k", over="bath")
U, J, mu, eps, V = tensors("U J mu epsilon V", real=True)
_ACCURACY = 1e-5  # of the k-grid, as of DMFT. A further digit takes three times as long in three dimensions
_TOLERANCE = 1e-8  # with a filling, whose search would otherwise spend half its steps on digits far beyond that
Atoms = int | Iterable[Iterable[int]] | None
Orbital = Callable[[int, Spin], Expression]


def _shells(atoms: Atoms, count: int) -> list[list[int]]:
    if atoms is None and count > 1:
        raise InputError(
            f"The interaction acts within an atom, and the file does not say which of its {count} orbitals share one. "
            "Give atoms: their number, if each has equally many orbitals in a row, or the orbitals of each."
        )
    if atoms is None or isinstance(atoms, numbers.Integral):
        if (number := 1 if atoms is None else int(atoms)) < 1 or count % number:
            raise InputError(f"{count} orbitals do not make {atoms} equal atoms. List the orbitals of each atom.")
        return [list(range(first, first + count // number)) for first in range(0, count, count // number)]
    shells = [list(x) if isinstance(x, Iterable) else [] for x in atoms] if isinstance(atoms, Iterable) else []
    taken = [m for shell in shells for m in shell]
    if not (shells and all(shells) and all(m in range(count) and taken.count(m) == 1 for m in taken)):
        raise InputError(f"atoms must list each atom's orbitals, from 0 to {count - 1} and none twice, not {atoms!r}.")
    return shells


def _local(a: Orbital, count: int, shells: list[list[int]]) -> tuple[Expression, dict[str, Expression]]:
    """The terms of H within one cell that are not in the file, and the observables."""
    n = {(m, s): a(m, s).dag() * a(m, s) for m in range(count) for s in Spin}
    observables = {"n": Expression.total(n.values()), "moment": Expression.total(s.sign * n[m, s] for m, s in n)}
    observables |= {f"n_{m}": n[m, UP] + n[m, DOWN] for m in range(count)}
    observables |= {f"double_{m}": n[m, UP] * n[m, DOWN] for m in range(count)}
    return Expression.total(kanamori(a, shell, U, J) for shell in shells) - mu * observables["n"], observables


def _bases(H: Expression, singles: list[Expression]) -> dict[str, Basis]:
    return {"hartree_fock": (singles, "full"), "hubbard_one": functools.partial(pta.grow, H, singles)}


def _on_lattice(H0: Expression, count: int, shells: list[list[int]]) -> dict[str, Any]:
    (i,) = H0.summed_names
    local, observables = _local(lambda m, s: c[i, m, s], count, shells)
    H, singles = H0 + Sum(local, i), [c[i, m, s] for m in range(count) for s in Spin]
    bases = _bases(H, singles)
    bases["roth"] = (bases["hubbard_one"], "full")
    bases["hartree_fock_ferro"] = (singles, "full", {"order": Sum(observables["moment"], i)})
    return {"H": H, "bases": bases, "observables": observables}


def _in_dmft(H0: Expression, count: int, shells: list[list[int]]) -> dict[str, Any]:
    (i,) = H0.summed_names
    lattices = [pta.dmft.Lattice.from_bands(H0, c[i, m, UP]) for m in range(count)]
    H, observables = _local(lambda m, s: d[m, s], count, shells)
    # Orbitals with one density share their levels, so that the solver checks that they stay alike.
    kinds, singles = list(dict.fromkeys(lattices)), []
    for m, s in ((m, s) for m in range(count) for s in Spin):
        labels = (k, kinds.index(lattices[m]), *[s] * any(x.polarised for x in kinds))
        hop = V[labels] * b[k, m, s].dag() * d[m, s]
        H += Sum(eps[labels] * b[k, m, s].dag() * b[k, m, s] + hop + hop.dag(), k)
        singles += [d[m, s], b[k, m, s]]
    bases = _bases(H, singles)
    if count == 1:
        pairs = [(d[0, s], b[k, 0, s], d[0, -s], b[k, 0, -s]) for s in Spin]
        products = [(x.dag() * x * a, x.dag() * x * p, x.dag() * q * a, q.dag() * x * a) for a, p, x, q in pairs]
        bases["lacroix"] = [*singles, *products[0], *products[1]]
    baths = {"baths": {"bands": (eps, V)}, "values": {"bands": kinds}}
    return {"H": H, "bases": bases, "observables": observables, **baths}


def _dimension(bands: Bands) -> int:
    """The number of lattice vectors up to the last one along which anything hops."""
    return max((n for hoppings, _ in bands.parts for R, _, _ in hoppings for n, x in enumerate(R, 1) if x), default=1)


class Material(pta.Model):
    """The model of a Wannier90 file, which is read as `opalg.from_wannier90` does with the same arguments.

    Its values are `U`, `J` if an atom has several orbitals (by default 0), and either `mu` or the `filling`: the
    electrons in a cell. Its observables are those electrons `n`, their `moment`, and `n_m` and `double_m` of each
    orbital m. Its bases are `hartree_fock`, `hartree_fock_ferro`, `hubbard_one` and `roth`. The default
    `accuracy` is 1e-5.

    :param atoms: The number of atoms, if each has equally many orbitals in a row, or a list of each atom's orbitals.
        An orbital that is not listed has no interaction. A file with one orbital needs none.
    :param dmft: Whether to solve the cell as an impurity in DMFT, with `pta.dmft.Lattice.from_bands`. The bases are
        then `hartree_fock`, `hubbard_one`, and for one orbital `lacroix`.
    :param layer: The one or two lattice vectors of a chain or a plane. Without them the lattice has three dimensions,
        unless nothing hops along the file's last vectors.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "chain_hr.dat")
    ...     _ = path.write_text("a chain\\n1\\n2\\n1 1\\n-1 0 0 1 1 -1.0 0.0\\n1 0 0 1 1 -1.0 0.0\\n")
    ...     chain = Material(path)
    >>> print(round(chain.solve("roth", {"U": 4, "filling": 1}, T=1).values["mu"], 4))
    2.0
    """

    def __init__(
        self,
        path: Paths,
        atoms: Atoms = None,
        *,
        dmft: bool = False,
        spinors: Spinors = False,
        cutoff: float = 0.0,
        layer: Vectors | None = None,
        max_bytes: float = MAX_BYTES,
    ) -> None:
        bands = read_bands(path, spinors, cutoff, layer, max_bytes)
        self.orbitals, self.atoms = bands.orbitals, _shells(atoms, bands.orbitals)
        self.dimension = _dimension(bands) if layer is None else len(layer)
        for remark in bands.remarks:
            warn(remark, UserWarning)
        H0 = hamiltonian(bands, c, sites("i", self.dimension))
        super().__init__(**(_in_dmft if dmft else _on_lattice)(H0, self.orbitals, self.atoms))
        self.values |= {"J": 0.0} if "J" in self.names else {}
        levels = (x for hoppings, _ in bands.parts for (R, m, n), x in hoppings.items() if m == n and not any(R))
        self._level = float(sum(x.real for x in levels)) / (2 * self.orbitals)

    @property
    def names(self) -> list[str]:
        return sorted([*super().names, "filling"])

    def _guess(self, values: Given, filling: float, mean_field: bool) -> float:
        """Where the search for μ begins: the energy of one more electron, with the electrons evenly spread."""
        U, J = (real_number(name, values.get(name, 0)) for name in "UJ")
        shift = 0.0
        for size in map(len, self.atoms):
            electrons, pair = filling * size / self.orbitals, (U + (size - 1) * (2 * U - 5 * J)) / (2 * size - 1)
            # In a correlated state it meets a whole number of others, and a whole filling lies between two.
            others = electrons * (1 - 1 / (2 * size)) if mean_field else (floor(electrons) + ceil(electrons) - 1) / 2
            shift += size * pair * others
        return self._level + shift / self.orbitals

    def _arguments(self, method: Method, given: Given | None, options: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `pta.Model` that hold a filling."""
        values, fix = by_name(given or {}), by_name(options.get("fix") or {})
        if ("filling" in values) == ("mu" in values or "mu" in fix):
            raise InputError("Give either the filling, which is the number of electrons in a cell, or mu.")
        if not self.baths and options.get("kpoints") is None:
            options = {"accuracy": _ACCURACY, **options}
        if "filling" not in values:
            return {"values": values, **options}
        if not 0 < (filling := real_number("filling", values.pop("filling"))) < 2 * self.orbitals:
            raise InputError(f"filling counts a cell's electrons. Give one between 0 and {2 * self.orbitals}.")
        if self.baths:
            lattices = [replace(x, filling=filling) for x in (self.values | values)["bands"]]
            return {"values": values | {"bands": lattices, "mu": 0.0}, **options}
        fix["mu"] = self.observables["n"], filling
        values["mu"] = self._guess(values, filling, isinstance(method, str) and method.startswith("hartree_fock"))
        return {"values": values, "tolerance": _TOLERANCE, **options, "fix": fix}

    def check(self, method: Method, values: Given | None = None, T: float | None = None, **options: Any) -> None:
        super().check(method, T=T, **self._arguments(method, values, options))

    def solve(self, method: Method, values: Given | None = None, T: float | None = None, **options: Any) -> ModelResult:
        return super().solve(method, T=T, **self._arguments(method, values, options))

    def phases(
        self, methods: Iterable[str], values: Given | None = None, T: float | None = None, **options: Any
    ) -> Phases:
        return super().phases(methods, T=T, **self._arguments("hartree_fock", values, options))
