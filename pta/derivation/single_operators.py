"""The derivation for a basis of single spins or bosons. It differs in its working basis, closure and matrices."""

from __future__ import annotations

from collections.abc import Iterator

from opalg import Expression, InputError, average, commutator
from opalg.core import Mode, Word, summed
from opalg.expression import total
from opalg.species import multipole, size_of, steps

from ..checks import brief
from .basis import row_reduced
from .closure import Closure, Equation
from .decoupling import BosonClosure, EvenClosure, SpinClosure, share, step_of
from .derivation import Derivation
from .families import Family, Indices
from .generate import Entry
from .interactions import annihilator
from .limits import Report
from .matrices import Matrices
from .record import Record
from .span import Span


def _of_spin(spin: Mode, step: int, power: int) -> Expression:
    return Expression.of(Word.single(Mode(spin.name, spin.labels, multipole(size_of(spin), step, power))))


class _Matrices(Matrices):
    """Of the linearised commutators, so M holds averages. The module calls it N."""

    singles: list[Expression]  # S⁺ of each kind of spin, or each operator of a basis of bosons

    def K(self, f: int, g: int) -> Expression:
        """Σ_a x_f(a) x_g(a)*, where a = Σ_f x_f A_f is one of the `singles`."""
        parts = []
        for a in self.singles:
            a = (family := Family.of(a)).at(own := family.scratch("single"))
            projection = self._closure.project(a)
            left = self.span.coefficient(projection, f, self.rows[f].indices)
            parts.append(summed(left * self.span.coefficient(projection, g, self.columns[g].indices).dag(), *own))
        return total(parts)


class EvenDerivation(Derivation):
    closure: EvenClosure

    def _operators_of(self, kind: Mode, typed: Span) -> list[Expression]:
        """All steps of a spin serve best, since anisotropy and fields are diagonal in them."""
        if kind.species.ladder:
            pairing = any(step_of(term.word) for term in self.H.term_map)
            return [annihilator(kind), annihilator(kind).dag()][: 1 + pairing]
        powers = [_of_spin(kind, 1, power) for power in range(int(2 * size_of(kind)))]
        powers = [x for x in powers if typed.project(x).inside]
        return list(steps(kind).values()) if len(powers) == 2 * size_of(kind) else powers

    def _with_adjoints(self, operators: list[Expression]) -> Span:
        return Span(row_reduced([y for x in operators if x for y in (x, x.dag())], self.names), self._taken)

    def _working_basis(self, report: Report) -> tuple[Span, list[list[int]]]:
        typed, kinds = self._with_adjoints(self.request.operators), self.symmetry.modes.kinds
        cell, spins = self.request.cell, self.request.species == "spin"
        for single in (annihilator(kind).dag() if spins else annihilator(kind) for kind in kinds):
            if not typed.project(single).inside:
                single = self.names.readable(cell.unfold(single) if cell else single)
                raise InputError(f"The basis lacks {single}. It needs S.plus of each spin, or each boson, on its own.")
        operators = [self.names.readable(x) for kind in kinds for x in self._operators_of(kind, typed)]
        own = self._with_adjoints(operators)
        for operator in (x for x in self.request.operators if not own.project(x).inside):
            raise InputError(
                f"The basis holds {brief(cell.unfold(operator) if cell else operator, 80)}. For spins it may hold only "
                "S.plus, its products with powers of S.z on the same site, and their adjoints, so grow only the "
                "one-site part of H. For bosons it may hold only single operators."
            )
        families = list(map(Family.of, operators))
        blocks, positions = self.symmetry.blocks(families), iter(range(len(families)))
        span = Span([families[f] for block in blocks for f in block], self._taken)
        return span, [[next(positions) for _ in block] for block in blocks]

    def _closure(self, reach: int | None = None, exempt: tuple[Word, ...] = ()) -> Closure:
        kind = SpinClosure if self.request.species == "spin" else BosonClosure
        return kind(self.span, self.blocks, self.symmetry, self.interactions, self.names, self.site, None)

    def _may_number(self) -> bool:
        return False

    def _mean_fields(self, spin: Mode, axes: Indices) -> Iterator[Entry]:
        """The energy of each step down, in the mean field of the terms of H that turn no spin."""
        diagonal = self.H.where(lambda term: not any(step_of(Word.single(x)) for x in term.word.spins))
        moved = self.closure.linearised(commutator(_of_spin(spin, 1, 0), diagonal))
        return (Entry(self.closure.as_tensors(share(step, moved)), axes) for step in steps(spin).values())

    def _generate(self, projection: str, report: Report) -> Record:
        closure, spins = self.closure, [kind for kind in self.symmetry.modes.kinds if not kind.species.ladder]
        matrices = _Matrices(lambda A: closure.linearised(self.symmetry.commutator(A)), self.span, closure, self.names)
        matrices.singles = [_of_spin(kind, 1, 0) for kind in spins] or [x.operator for x in self.span.families]
        tables = {name: self._table(matrices, name.replace("N", "M"), self.blocks, report) for name in "NIPK"}
        needed = [entry.value for table in tables.values() for entry in table.values()]
        needed += [closure.as_tensors(average(_of_spin(kind, 0, 1))) for kind in spins]
        equations: list[Equation] = closure.equations(needed, report=report)
        fields = [x for e in equations if e.moment for x in self._mean_fields(e.word.spins[0], e.indices)]
        docstring = "For each moment in turn, the energies of its spin's steps down, from the lowest step on."
        more = [self._generator.arrays("mean_fields", docstring, fields)] * bool(spins)
        return self._record(self._generator.theory(tables, equations, (), more=more), equations)
