"""What the memory gains and costs, and how good `uncertainty` is: the figures of docs/memory.md.

Arguments name the parts to run: published, without, lifetimes, clusters, impurity, overall, cost and scaling.
Exits with 1 if a figure misses its limit.
"""

import csv
import functools
import itertools
import time
import tracemalloc
import warnings

import numpy as np
import tables
from scipy.special import expit
from timing import ROOT, best, limit, main

import pta
from models import aim, lattices
from opalg import DOWN, UP, InputError, fermions

judged = []  # pairs of a true error and its estimate


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def judge(title, pairs):
    """A symmetry makes some errors zero, which no estimate can miss. They are left out."""
    error, estimate = np.transpose([pair for pair in pairs if abs(pair[0]) > 1e-7])
    covered, median = np.mean(abs(error) <= 3 * estimate), np.median(estimate / abs(error))
    print(f"{title}: {covered:.0%} of {len(error)} errors are within 3 estimates; median estimate / error {median:.2f}")
    judged.extend(pairs)
    return covered, median


def published_points(method):
    """For each published number: its name and place, the result and the operator, and the error."""
    with open(ROOT / "tests" / "data" / "published.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        model, (U, T, n) = getattr(lattices, row["lattice"]), (float(row[x]) for x in ("U", "T", "n"))
        options = {"fix": {"mu": (model.observables["n"], n)}, "accuracy": 1e-4, "tolerance": 1e-7}
        result = model.solve(method, {"U": U, "mu": U * n / 2 - 2 * (1 - n)}, T, **options)
        operators = {"double": model.observables["double"], "energy": model.H.substitute({lattices.mu: 0})}
        for name, x in ((name, x) for name, x in operators.items() if row[name]):
            yield name, f"{row['lattice']}, U = {U}, T = {T}, n = {n}", result, x, result.average(x) - float(row[name])


def published():
    found = {"double": [], "energy": []}
    for name, place, result, operator, error in published_points("memory"):
        found[name].append((error, estimate := result.uncertainty(operator)))
        print(f"  {place}: {name} is off by {error:.4f}, estimated {estimate:.4f}", flush=True)
    for name, most in (("double", 3), ("energy", 8)):
        limit(f"1000 times the rms error of {name}", 1000 * rms([error for error, _ in found[name]]), most)
    judge("uncertainty of the published points", found["double"] + found["energy"])


def without():
    for method in ("hartree_fock", "roth", "neighbours"):
        found = [(name, error) for name, *_, error in published_points(method)]
        print(method, *(f"{x} {rms([error for name, error in found if name == x]):.4f}" for x in ("double", "energy")))


def second_order(dimension, U, level, T, z, points):
    """Σ(k, z) to order U², less the Hartree term, from the product of three propagators in time. Also the k-points."""
    k = 2 * np.pi * np.indices((points,) * dimension) / points
    energies = level - 2 * np.cos(k).sum(axis=0)
    fermi, sigma, step = expit(-energies / T), 0, 0.02
    for t in step * np.arange(3001):
        particle, hole = (np.fft.ifftn(x * np.exp(-1j * energies * t)) for x in (1 - fermi, fermi))
        weight = -1j * step * (1 if t else 0.5) * np.exp(1j * z * t)
        sigma = sigma + weight * (particle**2 * hole.conj() + hole**2 * particle.conj())
    return U**2 * np.fft.fftn(sigma).ravel(), k.reshape(dimension, -1).T


def lifetimes():
    cases = [("chain", 1, lattices.i, 64, 64), ("square", 2, lattices.r, 16, 24)]
    for (name, dimension, site, kpoints, points), mu in itertools.product(cases, (0.25, -0.5, -1.5)):
        result = getattr(lattices, name).solve("memory", {"U": 0.5, "mu": mu}, 0.5, kpoints=kpoints)
        hartree = 0.25 * result.observables["n"]
        expected, k = second_order(dimension, 0.5, hartree - mu, 0.5, 0.3j, points)
        sigma = result.self_energy(lattices.c[site, UP], 0.3j, k=k) - hartree
        print(f"{name}, mu = {mu}: the self-energy is off by {np.mean(abs(sigma / expected - 1)):.0%}")


def cluster(seed):
    """H, a basis, three observables and T.

    An even seed gives three to five Hubbard sites, with a basis grown once or twice. An odd one gives three to six
    spinless modes, some with complex hoppings or pairing, with the single operators or those times a density.
    """
    rng, c = np.random.default_rng(seed), fermions("c")
    spins = [0] if seed % 2 else [UP, DOWN]
    sites = int(rng.integers(3, 7 if seed % 2 else 6))
    n = {(i, s): c[i, s].dag() * c[i, s] for i in range(sites) for s in spins}
    bonds = [(i, j) for i, j in itertools.combinations(range(sites), 2) if j == i + 1 or rng.random() < 0.3]
    twist, pairing = seed % 2 and rng.random() < 0.3, seed % 2 and rng.random() < 0.25
    half, U, doping = 0, rng.uniform(1, 6) / (2 if seed % 2 else 1), rng.uniform(0.1, 0.5)
    for i, j in bonds:
        t = rng.uniform(0.4, 1.2) * (np.exp(2j * np.pi * rng.random()) if twist else rng.choice([-1, 1]))
        half += sum(np.round(t, 2).item() * c[i, s].dag() * c[j, s] for s in spins)
        half += round(rng.normal(0, 0.3), 2) * c[i, 0] * c[j, 0] if pairing else 0
    pairs = [(n[i, 0], n[j, 0]) for i, j in bonds] if seed % 2 else [(n[i, UP], n[i, DOWN]) for i in range(sites)]
    H = half + half.dag() + sum(round(U * rng.uniform(0.7, 1.3), 2) * (a - doping) * (b - doping) for a, b in pairs)
    H += sum(round(level, 2) * n[i, s] for i, level in enumerate(rng.normal(0, 0.5, sites)) for s in spins)
    basis = [c[key] for key in n] + [c[key].dag() for key in n if pairing]
    for _ in range(seed // 2 % 2 + (0 if seed % 2 else 1)):
        basis = pta.grow(H, basis)
    s = spins[0]
    return H, basis, [n[0, s], pairs[0][0] * pairs[0][1], c[0, s].dag() * c[1, s]], 10 ** rng.uniform(-0.6, 0.2)


def clusters(seeds=range(5000, 5100)):
    gains, pairs, failures = [], ([], []), [0, 0]
    for seed in seeds:
        H, basis, observables, T = cluster(seed)
        theories = [pta.derive(H, basis, "full", memory=memory) for memory in (False, True)]
        exact, sizes = pta.exact(H, {}, T), []
        for n, theory in enumerate(theories):
            try:
                solution = theory.solve({}, T, check=False, tolerance=1e-8)
            except pta.ConvergenceError:
                failures[n] += 1
                continue
            errors = [abs(solution.average(x) - exact.average(x)) for x in observables]
            sizes.append(rms(errors))
            try:
                estimates = [solution.uncertainty(x, against="memory") for x in observables]
                pairs[n].extend(zip(errors, estimates, strict=True))
            except InputError:
                print(f"seed {seed} has no uncertainty")
        if len(sizes) == 2 and sizes[0] > 1e-7:
            gains.append((seed % 2, sizes[0] / sizes[1]))
    print(f"{failures[0]} solves fail without the memory, and {failures[1]} with it")
    for title, kinds in (("all", (0, 1)), ("Hubbard", (0,)), ("spinless", (1,))):
        own = np.array([gain for kind, gain in gains if kind in kinds])
        print(f"{title}: median gain {np.median(own):.2f}; the memory loses on {np.sum(own < 1)} of {len(own)}")
    judge("uncertainty of clusters without the memory", pairs[0])
    judge("uncertainty of clusters with the memory", pairs[1])


def impurity():
    operators = [aim.n[UP], aim.n[DOWN], aim.n[UP] * aim.n[DOWN]]
    points = {(model, T): exact for model, T, exact, _ in tables.rows("exact_averages")}
    for method in ("hia", "placroix"):
        pairs = []
        for (model, T), exact in points.items():
            result = model.solve(method, T, accuracy=1e-4)
            pairs += zip(tables.averages(result) - exact, map(result.uncertainty, operators), strict=True)
        judge(f"uncertainty of {method}", pairs)


def cost():
    def seconds(theory, values, **options):
        start = time.process_time()
        theory.solve(values, 1.0 if theory.record.dimension == 3 else 0.5, **options)
        return time.process_time() - start

    for name, (title, fixed) in itertools.product(("chain", "square", "cubic"), (("mu", False), ("n", True))):
        model, values = getattr(lattices, name), {"t": 1, "U": 4, "mu": 0.7}
        options = {"fix": {"mu": (model.observables["n"], 0.8)}} if fixed else {}
        theories = pta.derive(model.H, model.basis("memory"), "full"), model.theory("memory")
        plain, ours = (min(seconds(x, values, **options) for _ in range(2)) for x in theories)
        limit(f"{name} at a fixed {title}, {ours:.2f} s: times as long", ours / plain, 5)


def scaling():
    theory, found = lattices.chain.theory("memory"), []
    for kpoints in (2000, 8000):
        work = functools.partial(theory.solve, {"t": 1, "U": 4, "mu": 2}, 0.5, kpoints=kpoints)
        seconds = best(work, 2)
        tracemalloc.start()
        work()
        found.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    for what, ratio in zip(("time", "memory"), np.divide(found[1], found[0]), strict=True):
        limit(f"power of the k-points in {what}", np.log(ratio) / np.log(4), 1.15)


def overall():
    if judged:
        covered, median = judge("all of these", list(judged))
        limit("percent of errors beyond 3 estimates", 100 * (1 - covered), 10)
        limit("median estimate / error", median, 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pta.AccuracyWarning)
    main(published, without, lifetimes, clusters, impurity, overall, cost, scaling)
