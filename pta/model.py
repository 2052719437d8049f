"""A Hamiltonian with its bases, observables, baths and default values."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from opalg import Expression, InputError
from opalg.errors import suggestion
from opalg.expression import as_expression
from opalg.numeric import Given, Parameters, by_name

from .checks import Operator, check_basis, check_fermions, check_hamiltonian, check_species, check_temperature
from .constraints import check_constraints
from .continuum.estimate import check_task, estimate
from .continuum.layout import Layout, find_port
from .continuum.options import OPTIONS, Options
from .continuum.task import Estimate, Mean, Task
from .dmft.loop import check_loop, solve_dmft
from .dmft.sites import find_sites, is_dmft, lattice_terms
from .errors import warn
from .model_lattice import GRID_FIGURES, LatticeResult
from .model_result import FIGURES, ContinuumResult, ModelResult
from .phases.ranking import Phases, check_methods, rank
from .results.doubts import BALANCE_HINT
from .results.solution import Solution
from .theory import Theory, derive
from .transport.reservoirs import with_reservoirs

_RESERVED = ("method", "levels", "bath_error", "rounds", *FIGURES, *GRID_FIGURES)  # the other keys of a summary
Basis: TypeAlias = "Iterable[Expression] | tuple[Basis, str] | tuple[Basis, str, Given] | Callable[[], Basis]"
Method: TypeAlias = "str | Basis"
_Basis = tuple[tuple[Expression, ...], str | None, dict[str, Any]]


class Model:
    """A Hamiltonian `H` and what is needed to solve it by name. All else is optional.

    - `bases` maps names to a list of operators, to `(list, projection)`, or to `(list, projection, arguments)` with a
      dict of further arguments of `derive`. A function that returns one of these, or the list, is called when needed.
    - `observables` maps names to operators, whose averages every result holds.
    - `baths` maps names to `(energies, couplings)`, the two tensors of H that a bath fills.
    - `values` holds defaults: numbers or arrays for the parameters, and densities from `pta.baths` for the baths.

    >>> import pta
    >>> from opalg import Sum, fermions, indices, tensors
    >>> (d, c), k, (e, eps, V) = fermions("d c"), indices("k"), tensors("e eps V", real=True)
    >>> H = e * d.dag() * d + Sum(eps[k] * c[k].dag() * c[k] + V[k] * (c[k].dag() * d + d.dag() * c[k]), k)
    >>> model = Model(H, {"free": [d, c[k]]}, {"n": d.dag() * d}, {"lead": (eps, V)}, {"lead": pta.baths.Flat(0.2, 2)})
    >>> result = model.solve("free", {"e": 0.0}, T=0.1)
    >>> print(f"{result.observables['n']:.6f} {result.spectral(d, 0.0):.4f}")
    0.500000 2.0264
    """

    def __init__(
        self,
        H: Expression,
        bases: Mapping[str, Basis] | None = None,
        observables: Mapping[str, Operator] | None = None,
        baths: Mapping[str, tuple[Expression, Expression]] | None = None,
        values: Given | None = None,
    ) -> None:
        self.H = check_fermions(H, "An H with baths") if baths else as_expression(H)
        check_hamiltonian(self.H)
        self.bases = _named("bases", bases, '{"small": [d, c[k]]}')
        observables = _named("observables", observables, '{"n": d.dag() * d}')
        self.observables = {name: as_expression(x) for name, x in observables.items()}
        check_species(self.H, *self.observables.values())
        for name in self.observables.keys() & _RESERVED:
            raise InputError(f"A result uses the name {name!r} itself. Give the observable another.")
        self.baths = _named("baths", baths, '{"lead": (eps, V)}')
        self._ports = {name: find_port(self.H, name, *_tensor_names(name, pair)) for name, pair in self.baths.items()}
        self._parameters = Parameters([self.H, *self.observables.values()])
        filled = [tensor for port in self._ports.values() for tensor in port[:2]]
        for name in [*filled, *self.baths]:
            if filled.count(name) > 1 or (name in self.baths and name in self._parameters.kinds):
                raise InputError(f"{name!r} has two uses. Give each bath its own name, energies and couplings.")
        self.values = by_name(values or {})
        self._resolved: dict[str, _Basis] = {}

    def __repr__(self) -> str:
        return f"Model(bases={list(self.bases)}, observables={list(self.observables)}, baths={list(self.baths)})"

    @property
    def names(self) -> list[str]:
        """The names that take values: the parameters of H and of the observables, the baths, and the other defaults."""
        return sorted({*self._parameters.kinds, *self.baths, *self.values})

    def _basis(self, method: Method) -> _Basis:
        if not isinstance(method, str):
            return _resolve(method)
        if method not in self.bases:
            known = f"The methods are {', '.join(self.bases)}." if self.bases else "Give a list of operators."
            raise InputError(f"Unknown method {method!r}.{suggestion(method, self.bases)} {known}")
        if method not in self._resolved:
            operators, projection, arguments = _resolve(self.bases[method])
            self._resolved[method] = operators, projection or "partial", arguments
        return self._resolved[method]

    def basis(self, method: str) -> list[Expression]:
        """The operators of a named basis."""
        return list(self._basis(method)[0])

    def theory(self, method: Method, projection: str | None = None) -> Theory:
        """`pta.derive` for H and a named basis, or one in any form that `bases` takes. Each is derived once."""
        operators, own, arguments = self._basis(method)
        if projection and own and projection != own:
            name = method if isinstance(method, str) else "This basis"
            raise InputError(f"{name} fixes its projection. For another one, pass its list of operators as the method.")
        return _derive(self.H, operators, own or projection or "partial", _Arguments(arguments))

    def _merged(self, given: Given | None, parameters: Parameters) -> dict[str, Any]:
        """The given values over the defaults. A bath and arrays for its two tensors replace each other."""
        given, defaults = by_name(given or {}), dict(self.values)
        known = sorted({*parameters.kinds, *self.names})
        for name in given.keys() - set(known):
            raise InputError(
                f"The model has no parameter {name!r}.{suggestion(name, known)} It has {', '.join(known)}."
            )
        for name, port in self._ports.items():
            for other in port[:2] if name in given else [name] if given.keys() & port[:2] else []:
                defaults.pop(other, None)
        values = defaults | given
        for name, port in self._ports.items():
            if [x in values for x in port[:2]] != [name not in values] * 2:
                raise InputError(
                    f"Give either {name!r} a bath, such as pta.baths.Flat(0.2, 2.0), or both {port.energies!r} and "
                    f"{port.couplings!r} an array of levels."
                )
        return values

    def _prepare(
        self, method: Method, given: Given | None, T: float | None, options: Mapping[str, Any]
    ) -> tuple[dict[str, Any], Task]:
        if T is None:
            raise InputError("The temperature is missing. Give it by name, as in T=0.1.")
        for name in options.keys() & set(self.names) - (set(OPTIONS) - {"voltage"}):
            raise InputError(f"{name} is a parameter, not an option. Give it in values, as in {{{name!r}: ...}}.")
        T, settings = check_temperature(T), Options.of(options, method if isinstance(method, str) else "A basis")
        theory = self.theory(method, settings.projection)
        values, task = self._task(theory, given, T, settings)
        check_loop(task, sites := find_sites(task))
        terms, fix = lattice_terms(sites)
        for name in fix.keys() & theory.record.parameters.kinds.keys():
            raise InputError(f"A lattice with a filling adds {name!r} to H itself. Leave out filling, and use fix.")
        if terms:
            further = {name: x for name, x in theory.arguments.items() if name not in ("H", "basis", "projection")}
            theory = _derive(self.H + terms, self._basis(method)[0], theory.projection, _Arguments(further))
            settings = replace(settings, fix=by_name(settings.fix or {}) | fix or None)
            values, task = self._task(theory, given, T, settings)
        return values, task

    def _task(self, theory: Theory, given: Given | None, T: float, settings: Options) -> tuple[dict[str, Any], Task]:
        constraints = check_constraints(settings.fix, theory.record.parameters) if settings.fix is not None else []
        further = [theory.arguments["order"] or 0, *(theory.arguments["P"] or {}).values()]
        further += [*self.observables.values(), *(constraint.operator for constraint in constraints)]
        parameters = Parameters([theory.H, *theory.operators, *map(as_expression, further)])
        values = self._merged(given, parameters)
        # A parameter that is sought needs no first guess.
        guesses = {constraint.name: theory.first_guess(T) for constraint in constraints}
        layout = Layout(theory.H, parameters, self._ports, guesses | values, settings.sizes or {})
        task = Task(theory, layout, T, settings, self.observables)
        check_task(task)
        parameters.bind(*task.fill(task.placeholders))
        return values, with_reservoirs(task)

    def check(self, method: Method, values: Given | None = None, T: float | None = None, **options: Any) -> None:
        """Raise the error that `solve` would raise for a bad argument or a size over the limit, without solving."""
        self._prepare(method, values, T, options)

    def solve(self, method: Method, values: Given | None = None, T: float | None = None, **options: Any) -> ModelResult:
        """Solve with a named basis or one of your own, refining each continuous bath until the averages settle.

        A bath from `pta.dmft` is found by a loop. If that does not converge, the `ConvergenceError` has the last
        `solution` and the `history`.

        :param method: The name of a basis, or one in any form that `bases` takes.
        :param values: Override the model's defaults.
        :param T: The temperature, above zero.
        :param potentials: Maps leads to their chemical potentials, by default 0. Only their distributions shift, not
            their bands. A lead is a bath's name, or "leads[0]" for one of a list. All must couple in proportion.
        :param temperatures: Maps leads to their temperatures, by default T.
        :param voltage: Short for the potentials +voltage / 2 on the first of two leads, and -voltage / 2 on the second.
        :param accuracy: How good the averages must be: by default 1e-6, or 1e-5 in DMFT. A basis with two bath
            indices in one operator affords about a dozen levels. Its default is 0.02, and only if you set another
            are more levels tried.
        :param levels: Fixes the number of levels instead.
        :param grid: "gauss", or "linear" for evenly spaced levels, which need `levels`.
        :param spectrum_levels: The number of levels for spectra.
        :param projection: That of a plain list of operators.
        :param max_rounds: Limits the loop of DMFT, by default to 200 rounds.
        :param uncertainty: Whether `summary()`, and so a sweep's row, has the `uncertainty` of each observable.
        :param start: An earlier result, also on other levels or with another basis.
        :param options: `fix`, `sizes`, `kpoints`, `tolerance`, `mixing`, `depth`, `max_steps`, `floor`, `max_memory`
            and `progress` are those of `Theory.solve`.
        """
        result = self._solved(method, values, T, options)
        for text in result.warnings:
            warn(text)
        return result

    def _solved(self, method: Method, values: Given | None, T: float | None, options: Mapping[str, Any]) -> ModelResult:
        values, task = self._prepare(method, values, T, options)
        found = solve_dmft(task) if is_dmft(task) else estimate(task)
        found = found._replace(warnings=tuple(map(self._with_own_hint, found.warnings)))
        return self._result(method, values, options, task, found)

    def phases(
        self, methods: Iterable[str], values: Given | None = None, T: float | None = None, **options: Any
    ) -> Phases:
        """Solve with each of these named bases, and rank the states by their free energy, the lowest first.

        The arguments are those of `solve`. With `fix`, the free energy is that at the fixed averages: Ω + μ n for a
        filling. Only the winner's warnings are raised, since a phase that loses is often unstable.

        >>> from models import lattices
        >>> table = lattices.square.phases(["hartree_fock", "hartree_fock_neel"], {"U": 4, "mu": 2}, T=0.5)
        >>> table.winner, round(table[1]["free_energy"] - table[0]["free_energy"], 4)
        ('hartree_fock_neel', 0.0416)
        """
        for method in (methods := check_methods(methods)):
            self.check(method, values, T, **options)
        fixed = list(by_name(options.get("fix") or {}))
        return rank(methods, lambda method: self._solved(method, values, T, options), fixed)

    def _with_own_hint(self, warning: str) -> str:
        """A warning that suggests balance= names the bases that have it, as far as is known without building any."""
        forms = (self.bases | self._resolved).items()
        listed = {name: x[-1] for name, x in forms if isinstance(x, tuple | list) and x and isinstance(x[-1], Mapping)}
        names = " or ".join(name for name, arguments in listed.items() if arguments.get("balance"))
        hint = f"For a moment, use the method {names}, which adds the balance of its spin flip."
        return warning.replace(BALANCE_HINT, hint) if names else warning

    def restore(
        self,
        method: Method,
        values: Given | None,
        T: float,
        options: Mapping[str, Any],
        *,
        solution: Solution,
        levels: int | None,
        bath_error: float | None,
        observables: Mapping[str, Any],
        warnings: Iterable[str] = (),
        spectrum: Mapping[str, Any] | None = None,
        history: Sequence[Mapping[str, Any]] | None = None,
        mean: Mean = (),
    ) -> ModelResult:
        """The result with these attributes, for the arguments that `solve` was given. Nothing is iterated."""
        values, task = self._prepare(method, values, T, options)
        found = Estimate(dict(observables), solution, levels, bath_error, (*warnings,), spectrum, history or (), mean)
        return self._result(method, values, options, task, found)

    def _result(
        self, method: Method, values: Given, options: Mapping[str, Any], task: Task, found: Estimate
    ) -> ModelResult:
        # Without its start, a result does not keep every earlier one of a scan alive.
        options = {name: value for name, value in options.items() if name != "start"}
        task = replace(task, settings=replace(task.settings, start=None))
        finite = ContinuumResult if task.layout.channels else ModelResult
        kind = LatticeResult if task.theory.record.dimension else finite
        return kind(self, method if isinstance(method, str) else "custom", values, options, task, found)


def _named(what: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"{what} must be a dict with names as its keys, such as {example}.")
    return dict(given or {})


def _tensor_names(name: str, pair: Any) -> list[str]:
    parts = pair if isinstance(pair, tuple | list) and len(pair) == 2 else ()
    terms = [list(x.term_map) if isinstance(x, Expression) else [] for x in parts]
    if not terms or any(len(x) != 1 or len(x[0].tensors) != 1 or x[0].degree for x in terms):
        raise InputError(f"The bath {name!r} must be a pair of tensors, (energies, couplings). Its density is a value.")
    return [x[0].tensors[0].name for x in terms]


def _resolve(basis: Any) -> _Basis:
    if callable(basis):
        return _resolve(basis())
    if isinstance(basis, tuple | list) and len(basis) in (2, 3) and isinstance(basis[1], str):
        operators, _, arguments = _resolve(basis[0])
        return operators, basis[1], arguments | _named("The arguments of a basis", (*basis, None)[2], '{"order": m}')
    return tuple(check_basis(basis)), None, {}


class _Arguments(dict):
    """Further arguments of `derive`, which a cache can tell apart by their values."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))


@functools.lru_cache(maxsize=32)
def _derive(H: Expression, operators: tuple[Expression, ...], projection: str, arguments: _Arguments) -> Theory:
    return derive(H, operators, projection, **arguments)
