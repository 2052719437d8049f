"""Named access to a theory and a solution, for as long as they do not offer it themselves."""

# mypy: ignore-errors

from __future__ import annotations

import contextlib
import inspect
import itertools
import traceback
import warnings
from types import SimpleNamespace

import numpy as np

from . import errors
from .checks import bind
from .results.solution import Solution
from .solving.problem import Problem
from .theory import Theory


def _warn(text):
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda f: f.f_globals.get("__name__", "").split(".")[0] in ("pta", "models"), frames)
    warnings.warn(text, errors.AccuracyWarning, stacklevel=1 + len(list(inside)))


def _record(t):
    return SimpleNamespace(
        families=t._span.families,
        blocks=t._blocks,
        equations=t._equations,
        parameters=t._parameters,
        block_sizes=t._block_sizes,
        own_energies=t._own_energies,
        check_memory=t._check_memory,
    )


def _restore(t, values, T, averages, sizes=None, floor=1e-9):
    arrays, known = bind(t._parameters, values, sizes)
    problem = Problem(t, {name: arrays[name] for name in t._parameters.kinds}, known, T)
    return Solution(problem, problem.step(problem.start_from(averages), floor), 0, True, arrays, 8e9)


def _amplitudes(s, x):
    t = s.theory
    charges = t._symmetry.charges(s._operand(x).operator)
    return {
        b: (s._spectrum(b).energies, np.moveaxis(s._amplitudes(x, b), 0, -1))
        for b, block in enumerate(t._blocks)
        if any(charges & t._symmetry.charges(t._span.families[f].operator) for f in block)
    }


def _solve(t, values, T, *, check=True, _plain=Theory.solve, **options):
    if not check and options.get("start") is not None:
        with contextlib.suppress(errors.ConvergenceError):
            steps = min(options.get("max_steps", 30), 30)
            return _plain(t, values, T, **({"mixing": 1.0, "floor": t._floors()[0]} | options | {"max_steps": steps}))
        options["start"] = None
    return _plain(t, values, T, **options)


if not hasattr(Theory, "restore"):
    errors.warn = _warn
    Theory.H, Theory.operators = property(lambda t: t._H), property(lambda t: t._operators)
    Theory.order, Theory.replacements = None, property(lambda t: t._replacements)
    Theory.record, Theory.restore, Theory.solve = property(_record), _restore, _solve
    Solution.theory, Solution.values = property(lambda s: s._problem.theory), property(lambda s: s._given)
    Solution.gain, Solution.warnings = property(lambda s: s._state.gain), ()
    Solution.in_span, Solution.amplitudes = Solution._inside, _amplitudes
