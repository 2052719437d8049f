"""The continuous baths of a task as leads: their names, and how they couple to the orbitals."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from opalg import Expression, InputError, Spin
from opalg.core import SPIN, Mode
from opalg.errors import suggestion
from opalg.numeric import Parameters, written_out

from ..arrays import Array, Complex, Real
from ..checks import brief
from ..continuum.hybridization import Hybridization, is_free
from ..continuum.spectra import Spectra
from ..continuum.task import Task
from ..dmft.sites import is_dmft
from ..results.green import in_nambu_form
from ..results.peaks import mesh
from ..results.solution import Solution
from ..solving.distribution import Distribution, spin_of
from ..solving.linear import dagger

Channels = frozenset[int]

UNLIKE = 1e-8  # a difference between couplings, relative to the largest, that no round-off explains
_DARK = 1e-14  # the relative coupling of a combination of orbitals, below which it is round-off
_SAMPLES = 100  # even steps over the bands at which couplings are compared. Near zero there are more
_KINK = 1e-3  # a fourth difference of Γ at steps of T / 2, relative to Γ
_REACH, _MOST_STEPS = 12, 2000  # how many T beyond the potentials a kink counts, and the most steps in search of one


def width(matrices: Array) -> Array:
    """i (X - X†): Γ for a retarded self-energy, and 2π A for a Green's function."""
    return 1j * (matrices - dagger(matrices))


def _changing(task: Task, charge: Callable[[Mode], int]) -> Expression | None:
    """The terms of H, or of its ordering field, that change this charge. None if they vanish at the task's values."""
    values, sizes = task.fill([(np.ones(1), np.ones(1))] * len(task.layout.channels))
    for operator in filter(None, (task.theory.H, task.theory.order)):
        terms = operator.where(lambda x: sum(map(charge, x.word.creators)) != sum(map(charge, x.word.annihilators)))
        if terms and any(written_out(terms, *Parameters([terms]).bind(values, sizes), ()).values()):
            return terms
    return None


class Leads:
    """`named` has the channels of each bath, and of each part of one, as in "leads[0]".

    `ends` are the orthonormal combinations of orbitals that the leads couple to, and `spins` numbers their spins.
    Those with the same number in `groups` are joined by a lead.
    """

    def __init__(self, task: Task) -> None:
        _check(task)
        self.named, self._gamma = _names(task), Hybridization(task)
        self._orbitals = self._gamma.operators[: len(self._gamma.operators) // 2]
        self.task, self.edges, self.everything = task, task.edges, frozenset(task.continuous)
        omega = mesh(min(*self.edges, 0), max(*self.edges, 0), task.T, _SAMPLES)
        samples = np.array([self._on_orbitals([c], omega + 1j * np.gradient(omega)) for c in task.continuous])
        self._frame, self.groups = _coupled(samples)
        self._samples = dict(zip(task.continuous, dagger(self._frame) @ samples @ self._frame, strict=True))
        self.ends = [self._combined(column.conj()) for column in self._frame.T]
        self.spins = np.array([spin_of(min(end.modes())).value for end in self.ends])

    def _combined(self, amplitudes: Complex) -> Expression:
        terms = zip(np.real_if_close(amplitudes).tolist(), self._orbitals, strict=True)
        return sum((x * orbital for x, orbital in terms if x), 0 * self._orbitals[0])

    def _on_orbitals(self, channels: Collection[int], z: Complex) -> Complex:
        return width(self._gamma(z, range(len(self._orbitals)), channels))

    def coupling(self, channels: Collection[int], omega: Real) -> Complex:
        """Γ of these channels between the ends, which is 2π times their density, of the shape (len(omega), n, n)."""
        return dagger(self._frame) @ self._on_orbitals(channels, omega.astype(complex)) @ self._frame

    def green(self, spectra: Spectra, omega: Real) -> Complex:
        """G between the ends, of the same shape."""

        def in_span(ends: list[Expression], z: Complex, _: int) -> Complex:
            return np.moveaxis(spectra.matrix(ends, z, None, level=False), 0, -1)

        if spectra.gamma is None:
            raise InputError("Transport needs a basis that holds each orbital that the leads couple to. Add those.")
        return np.moveaxis(in_nambu_form(in_span, spectra.in_span, self.ends, omega.astype(complex)), -1, 0)

    def smooth(self, f: Distribution) -> bool:
        """Whether Γ has no edge or kink where the leads are partly filled. A sum over poles converges slowly there."""
        lo, hi = min(f.potentials) - _REACH * max(f.temperatures), max(f.potentials) + _REACH * max(f.temperatures)
        steps = min(round(2 * (hi - lo) / min(f.temperatures)), _MOST_STEPS)
        coupling = self.coupling(self.everything, np.linspace(lo, hi, steps + 1))
        return bool(abs(np.diff(coupling, 4, axis=0)).max() < _KINK * abs(coupling).max())

    def over_poles(self, solution: Solution, kernel: Callable[[Real], Array]) -> Real:
        """∫ Tr[kernel(ω) 2π A(ω)] dω, for kernels of the shape (m, len(ω), n, n) that keep the groups apart."""
        pairs = np.argwhere(self.groups[:, None] == self.groups)
        poles = ((i, j, *solution.poles(self.ends[i], self.ends[j])) for i, j in pairs)
        return 2 * np.pi * np.sum([kernel(energies)[..., j, i] @ weights for i, j, energies, weights in poles], 0).real

    def shares(self, named: Mapping[str, Channels]) -> Real:
        """w in Γ_α(ω) = w_σα Γ(ω), for each spin and each of these leads. If there are none, the error says why."""
        total = np.sum(list(self._samples.values()), axis=0)
        # A spin that couples to no lead takes the shares of the other.
        masks = np.array([(self.spins == spin.value) | (spin.value not in self.spins) for spin in Spin])
        densities, shares = np.einsum("wii,si->sw", total, masks).real, np.empty((len(Spin), len(named)))
        for n, (name, channels) in enumerate(named.items()):
            coupling = np.sum([self._samples[c] for c in channels], axis=0)
            own = np.einsum("wii,si->sw", coupling, masks).real
            shares[:, n] = own.sum(axis=1) / densities.sum(axis=1)
            if abs(coupling - shares[self.spins, n] * total).max() > UNLIKE * abs(total).max():
                shaped = abs(own - shares[:, n, None] * densities).max() > UNLIKE * densities.max()
                cause = "has another band shape" if shaped else "couples to another combination of orbitals or spins"
                raise InputError(
                    f"A voltage or a difference of temperatures needs leads that couple in proportion, but {name} "
                    f"{cause} than the rest. For such leads, conductance and thermopower give the linear response."
                )
        if abs(shares[0] - shares[1]).max() <= UNLIKE:
            shares[1] = shares[0]
        elif flips := _changing(self.task, lambda mode: spin_of(mode).sign):
            raise InputError(
                f"The shares of the leads differ by spin, so each spin has its own distribution, but {brief(flips)} in "
                "H or in order= turns one into the other. Leave it out, or give all leads the same polarisation."
            )
        return shares

    def separate(self, names: Iterable[str]) -> dict[str, Channels]:
        """The channels of these leads, which must have none in common."""
        found: dict[str, Channels] = {}
        for name in names:
            if not isinstance(name, str) or name not in self.named:
                raise InputError(
                    f"There is no lead {name!r} with a continuous density.{suggestion(str(name), self.named)} "
                    f"The leads are {', '.join(self.named)}. Each has its own energies in H, as in eps[k, lead]."
                )
            for other in (other for other, channels in found.items() if channels & self.named[name]):
                raise InputError(f"{other} and {name} share their levels. Name leads that each have their own.")
            found[name] = self.named[name]
        return found

    def all_with(self, names: Iterable[str]) -> dict[str, Channels]:
        """These leads and all others, in the model's order. A bath is split if a part is named, or it is alone."""
        given, found = self.separate(names), dict[str, Channels]()
        for name, channels in self.named.items():
            whole = channels == self.everything or any(channels & x for x in given.values())
            has_parts = any(x < channels for x in self.named.values())
            if name in given or not (whole and has_parts or any(channels & x for x in (given | found).values())):
                found[name] = channels
        return found


def _check(task: Task) -> None:
    if is_dmft(task):
        raise InputError("In DMFT a bath stands for the lattice, in equilibrium, and is no lead. Give it a density.")
    if not task.continuous:
        raise InputError("Transport needs continuous leads, such as pta.baths.Flat(0.2, 4). Give the baths densities.")
    if not is_free(task.layout):
        raise InputError(
            "Transport needs leads whose levels neither interact nor scatter into each other. Put such terms on an "
            "orbital between the lead and the dot."
        )
    if pairing := _changing(task, lambda _: 1):
        raise InputError(
            f"Transport leaves out Andreev reflection, so it needs a fixed number of particles. The pairing "
            f"{brief(pairing)} in H or in order= changes that number. Leave it out, or set it to zero."
        )


def _names(task: Task) -> dict[str, Channels]:
    found: dict[str, Channels] = {}
    for bath, port in task.layout.ports.items():
        keys = [(c, key) for c in task.continuous for key in task.layout.channels[c].energies]
        own = [(key.labels, c) for c, key in keys if key.name == port.energies]
        for place, c in sorted(([x.key for x in labels if x and x.kind != SPIN], c) for labels, c in own):
            for name in [bath, *(f"{bath}[{','.join(map(str, place[: n + 1]))}]" for n in range(len(place)))]:
                found[name] = found.get(name, frozenset()) | {c}
    return found


def _coupled(samples: Complex) -> tuple[Complex, Real]:
    """The ends as columns, and their groups. A dark combination is left out, since its G can have a real pole."""
    total = samples.sum(axis=(0, 1))
    count, group_of = connected_components(abs(samples).sum(axis=(0, 1)) > 0, directed=False)
    columns, groups = [np.empty((len(total), 0))], list[int]()
    for group in range(count):
        members = np.eye(len(total))[:, group_of == group]
        strengths, vectors = np.linalg.eigh(members.T @ total @ members)
        bright = strengths > _DARK * abs(strengths).max()
        columns.append(members if bright.all() else members @ vectors[:, bright])
        groups += [group] * bright.sum()
    return np.hstack(columns), np.array(groups)
