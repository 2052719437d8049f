"""The detailed balance in numbers: a flip O of energy E has <[O†, O]> = -<{O†, O}> tanh(E / 2T)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opalg.numeric import Sizes, Values

from ..arrays import Array, Averages
from ..derivation.balance import Balance
from .block import Block
from .linear import dagger, eigh
from .projection import largest_loss

_FLOOR = 0.003  # the even I holds factorised averages, and is rarely positive
# E is read at z = i _HEIGHT √ν, with √ν = U / 2 for one orbital. Nearer the real axis it would see single bath levels.
_HEIGHT = 0.4
_LOST = 0.03  # the share of a flip's weight outside its pole at which the two equations count equally. Fitted to NRG.
_DEPENDENT = 1e-8  # a singular value below this share of the largest belongs to a flip that repeats the others


class Polarisation(NamedTuple):
    """For each flip, the value that <[O†, O]> should have, and the share of that in its equation."""

    targets: Array
    shares: Array


def _rows(arrays: list[Array], counts: list[int]) -> Array:
    """One array for each flip as one matrix, with a row for each value of each flip's indices."""
    return np.concatenate([x.reshape(count, -1) for x, count in zip(arrays, counts, strict=True)])


class _Poles(NamedTuple):
    """The eigenvalues of E, their amplitudes in each flip as columns, and each flip's Z."""

    energies: Array
    amplitudes: Array
    Z: Array


def _one_pole(energies: Array, amplitudes: Array, height: float) -> _Poles:
    """From G⁻¹(z) = z / Z - E at z = i `height`, where E is a matrix over the flips."""
    left, sizes, right = np.linalg.svd(amplitudes, full_matrices=False)
    kept = sizes > _DEPENDENT * sizes[0]
    frame, flips = left[:, kept], sizes[kept, None] * right[kept]
    inverse = np.linalg.inv(dagger(frame) @ (frame / (1j * height - energies)[:, None]))
    E, vectors = eigh(-(inverse + dagger(inverse)) / 2)
    Z = height * (abs(flips) ** 2).sum(axis=0) / (dagger(flips) @ inverse @ flips).diagonal().imag
    return _Poles(E, dagger(vectors) @ flips, Z)


class Balancer:
    """The flips of a theory at given values. `infinite` holds the averages at infinite temperature."""

    def __init__(self, record: Balance, values: Values, sizes: Sizes, infinite: Averages) -> None:
        self._record, self._sizes, self._infinite = record, sizes, infinite
        module, counts = record.module, [flip.size(sizes) for flip in record.flips]
        self._values = values = module.with_metrics(values, sizes) if hasattr(module, "with_metrics") else values
        self._counts, motion = counts, module.motion(values, sizes, infinite)
        self._interacting, moving = (_rows(motion[n::2], counts).real.ravel() for n in (0, 1))
        # The odd basis is exact for modes that do not interact, so the balance fades with the interaction.
        self._correlated = self._interacting / np.where(moving > 0, moving, np.inf)
        found, step = module.directions(values, sizes, infinite), len(counts)
        self._directions = {x: _rows(found[n * step : (n + 1) * step], counts) for n, x in enumerate(record.moved)}
        origin = self._charges(infinite)
        gram = [self._charges(self._moved(infinite, unit)) - origin for unit in np.eye(len(origin))]
        self._inverse = np.linalg.pinv(np.array(gram), _DEPENDENT, hermitian=True)
        # The cavity is the state in which no flip is polarised.
        self.cavity = Polarisation(0 * origin, 1.0 * (self._correlated > 0))

    def _charges(self, pairs: Averages) -> Array:
        found = self._record.module.charges(self._values, self._sizes, self._infinite | pairs)
        return np.concatenate([x.real.ravel() for x in found])

    def _moved(self, pairs: Averages, amounts: Array) -> Averages:
        directions = self._directions.items()
        return {name: np.asarray(pairs[name] + (amounts @ x).reshape(pairs[name].shape)) for name, x in directions}

    def adjust(self, wanted: Polarisation, pairs: Averages) -> Averages:
        """The new averages of pairs, with each <[O†, O]> moved by its share of the way to its target."""
        return self._moved(pairs, self._inverse @ (wanted.shares * (wanted.targets - self._charges(pairs))))

    def _blocks(self) -> list[tuple[Block, Array]]:
        """Each block of the even basis, and the components of the flips in it as columns."""
        record, module, arguments = self._record, self._record.module, (self._values, self._sizes)
        found, step = module.components(*arguments, self._infinite), len(record.families)
        components, blocks = [_rows(found[f::step], self._counts) for f in range(step)], []
        Ms, Is = module.matrix_M(*arguments), module.matrix_I(*arguments, self._infinite)
        for members, M, I in zip(record.blocks, Ms, Is, strict=True):
            x = np.concatenate([components[f] for f in members], axis=1).T
            closed = np.concatenate([[record.families[f].closed] * components[f].shape[1] for f in members])
            # The flips stand in for the single operators, which the floor leaves alone.
            blocks.append((Block(M, I, closed, np.asarray(x.any(axis=1))), x))
        losses = [block.losses(K) for (block, _), K in zip(blocks, module.matrix_K(*arguments), strict=True)]
        largest = largest_loss(losses)
        for (block, _), loss in zip(blocks, losses, strict=True):
            if largest and not loss.alike(largest):
                block.ranking = loss.ranking(largest)
        return blocks

    def _poles(self, averages: Averages) -> Iterator[tuple[Array, _Poles]]:
        """For each block, which of the flips it holds, and their poles."""
        Is = self._record.module.matrix_I(self._values, self._sizes, averages)
        for (block, x), I in zip(self._blocks(), Is, strict=True):
            if (own := x.any(axis=0) & (self._correlated > 0)).any():
                spectrum, x = block.spectrum(block.overlaps(I), None, _FLOOR), x[:, own]
                height = _HEIGHT * np.sqrt(self._interacting[own].max())
                yield own, _one_pole(spectrum.energies, block.amplitudes(spectrum, x, 0 * x), height)

    def polarisation(self, cavity: Averages, T: float) -> Polarisation:
        """What the flips' poles ask for, given the averages of the cavity."""
        targets, shares = np.zeros((2, len(self._interacting)))
        for own, (energies, amplitudes, Z) in self._poles(cavity):
            targets[own] = -np.tanh(energies / (2 * T)) @ abs(amplitudes) ** 2
            shares[own] = self._correlated[own] / (1 + ((1 - Z) / _LOST) ** 2)
        return Polarisation(targets, shares)

    def holding(self, averages: Averages) -> Polarisation:
        """The polarisation that keeps each flip as it is in these averages."""
        return self.cavity._replace(targets=self._charges(averages))

    def exchange(self, averages: Averages) -> Array:
        """The field that each flip feels from the others' polarisation, which the cavity lacks.

        The same exchange hands a flip on to its neighbours, so it shows in the elements of E between two flips.
        """
        fields = np.zeros(len(self._interacting))
        for own, (energies, amplitudes, _) in self._poles(averages) if len(fields) > 1 else ():
            units = amplitudes / np.linalg.norm(amplitudes, axis=0)
            E, overlaps = dagger(units) @ (energies[:, None] * units), dagger(units) @ units
            fields[own] = abs(E - overlaps * np.add.outer(E.diagonal(), E.diagonal()) / 2).sum(axis=0)
        return fields
