"""The speed of the algebra and of solves, as ratios to peers and to the last release. Needs the extra `benchmark`.

Exits with 1 if a ratio is below its limit. Run it on an idle machine. Arguments name the rows to run, by default all.
"""

import functools
import sys
import tracemalloc

import brackets
import numpy as np
import scipy.linalg
from timing import against_release, best, fresh, limit, main, report

import pta
from models import aim
from opalg import from_openfermion

BATH = aim.Lorentzian(bias=-0.2)  # the spins differ, so neither block is a copy of the other
CONTINUUM = [(2, -1, 0.1), (2, -2, 0.1), (2, -1, 0.03), (2, -0.7, 0.03), (4, -1, 0.03)]  # U, eps_d and T
PAPER_STEPS = 17
LEVEL = 1 / 1.4  # no solve may take more than 1.4 times as long as in the release
ANDERSON = "import numpy; from models import aim; model = aim.Anderson(2.0, -1.0, aim.Lorentzian(bias=-0.2))"
RING = """import pta; from opalg import DOWN, UP, fermions
c, modes = fermions("c"), [(i, s) for i in range(7) for s in (UP, DOWN)]
n, hop = {x: c[x].dag() * c[x] for x in modes}, sum(c[i, s].dag() * c[(i + 1) % 7, s] for i, s in modes)
H = 4 * sum(n[i, UP] * n[i, DOWN] for i in range(7)) - 1.5 * sum(n.values()) - hop - hop.dag()
basis = pta.grow(H, pta.grow(H, [c[x] for x in modes]))"""


def ring():
    against_release("a ring of 112 operators", RING, "pta.derive(H, basis, 'full').solve({}, T=1.0)", LEVEL, 2)


def spectrum():
    setup = f"{ANDERSON}; result = model.solve('placroix', 0.1)"
    against_release("a smooth placroix spectrum", setup, "result.spectral(numpy.linspace(-4, 4, 801))", LEVEL)


def placroix2():
    setup, work = f"{ANDERSON}; aim.theory('placroix2')", "model.solve('placroix2', 0.1)"
    against_release("placroix2", setup, work, LEVEL, repeat=2)
    against_release("placroix2 with equal spins", setup.replace("bias=-0.2", ""), work, LEVEL, repeat=2)


def dots():
    setup = "import numpy; from models import dots; from opalg import UP, fermions"
    work = "result = dots.model.solve('lacroix', {'t': 0.1, 'flux': 1.0}, T=0.1, accuracy=1e-4)\n"
    work += "result.spectral(fermions('d')[0, UP], numpy.linspace(-4, 4, 801))"
    against_release("the double dot and its spectrum", setup, work, LEVEL, 2)


def algebra():
    ours = best(brackets.in_opalg(), 20)
    theirs = best(brackets.in_openfermion(64), 1)
    report("42 brackets of the Lacroix basis", ours, "openfermion, 64 levels", theirs, 200)
    report("the same", ours, "wickd", best(brackets.in_wickd(), 20), 1 / 2)
    setup = f"sys.path.insert(0, {sys.path[0]!r}); import brackets; work = brackets.with_sympy_symbols()"
    ours = min(fresh(setup, "work()")[0] for _ in range(3))
    report("with sympy symbols, first call of a process", ours, "openfermion, 64 levels", theirs, 500)


def conversion():
    from openfermion import FermionOperator, normal_ordered

    def seconds(terms, phase):
        rng, operator = np.random.default_rng(0), FermionOperator()
        modes = rng.choice(24**4, terms, replace=False)[:, None] // 24 ** np.arange(4) % 24
        operator.terms = {tuple(zip(row, (1, 1, 0, 0), strict=True)): phase * rng.normal() for row in modes.tolist()}
        return best(lambda: from_openfermion(operator), 3), best(lambda: normal_ordered(operator), 3)

    for kind, phase in (("complex", 0.6 + 0.8j), ("real", 1.0)):
        ours, theirs = seconds(36_000, phase)
        report(f"from_openfermion, 36,000 {kind} terms", ours, "normal_ordered", theirs, 1 / 3)
    limit("its power of the terms, from 3,600", np.log10(ours / seconds(3_600, 1.0)[0]), 1.15)


def derivation():
    ours = min(fresh("from models import aim", "aim.theory('placroix').source")[0] for _ in range(5))
    report("derive and generate placroix", ours, "import sympy", min(fresh("", "import sympy")[0] for _ in range(5)), 1)


def linear_values(levels):
    energies, step = np.linspace(-5, 5, levels, retstep=True)
    couplings = np.sqrt(step * np.column_stack([BATH.density(energies, spin) for spin in (aim.UP, aim.DOWN)]))
    return {"U": 2.0, "epsilon_d": [-1.0, -1.0], "epsilon": np.column_stack([energies] * 2), "V": couplings}


def steps(values, count):
    try:
        return aim.theory("placroix").solve(values, 0.1, max_steps=count, floor=1e-9, progress=False)
    except pta.ConvergenceError as unfinished:
        return unfinished.solution


@functools.cache
def bare_step():
    """scipy's eigensolver alone, on the matrices of both spins at 401 levels."""
    module, values, sizes = {}, {name: np.asarray(x) for name, x in linear_values(401).items()}, {"bath": 401}
    exec(aim.theory("placroix").source, module)
    solved = aim.Anderson(U=2.0, eps_d=-1.0, bath=BATH).solve("placroix", 0.1, levels=401, grid="linear").solution
    Is, Ms = module["matrix_I"](values, sizes, solved.averages), module["matrix_M"](values, sizes)
    pairs = [((I @ M + M.T @ I) / 2, I) for I, M in zip(Is, Ms, strict=True)]
    return best(lambda: [scipy.linalg.eigh(L, I) for L, I in pairs], 5)


def given():
    setup = f"{ANDERSON}; aim.theory('placroix')"
    work = "model.solve('placroix', 0.1, levels=401, grid='linear', progress=False)"
    limit("peak gigabytes on 401 levels", fresh(setup, work)[1], 1)
    seconds, _ = against_release("a whole solve on 401 levels", setup, work, LEVEL)
    report("the same", seconds, "17 pairs of eigh(L, I)", PAPER_STEPS * bare_step(), 3)


def continuum():
    for U, eps_d, T in CONTINUUM:
        setup, work = ANDERSON.replace("2.0, -1.0", f"{U}, {eps_d}"), f"model.solve('placroix', {T})"
        seconds, _ = against_release(f"continuum, U = {U}, eps_d = {eps_d}, T = {T}", setup, work, LEVEL, 2, 10)
        report("the same", seconds, "17 pairs", PAPER_STEPS * bare_step())


def scaling():
    costs = []
    for levels in (40, 400):
        values = linear_values(levels)
        seconds = best(lambda: steps(values, 3), 3)  # noqa: B023
        tracemalloc.start()
        steps(values, 3)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    time, memory = np.log10(np.divide(costs[1], costs[0]))
    limit("power of the size in time, 40 to 400 levels", time, 3)
    limit("power of the size in memory", memory, 2)


if __name__ == "__main__":
    # `given` comes first, since a child's peak memory counts that of its parent.
    main(given, continuum, algebra, conversion, derivation, spectrum, dots, placroix2, ring, scaling)
