"""Infinite lattices, against reference tables, dense clusters and closed forms."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy
from oracle import table
from scipy.optimize import brentq

import pta
from models import hubbard, lattices
from models.lattices import c, chain, i, r, square
from opalg import DOWN, UP, InputError, LimitError, Sum, fermions, indices, sites, tensors

METHODS = {("hubbard_one", "partial"): "hubbard_one", ("hubbard_one", "full"): "roth"}
METHODS["neighbours", "partial"] = "neighbours"
ROWS = [row for row in table("lattice") if row["basis"] != "exact"]
K = 2 * np.pi * np.arange(400) / 400
SQUARE = -2 * (np.cos(K)[:, None] + np.cos(K))
Z = np.array([0.3 + 0.5j, -2 + 1j])


def n(site, s=UP):
    return c[site, s].dag() * c[site, s]


@pytest.mark.parametrize(
    "row", ROWS, ids=lambda x: f"{x['dimension']}-{x['basis']}-{x['projection']}-{x['U']}-{x['mu']}"
)
@pytest.mark.table(*range(10), *range(11, 25))
def test_the_reference_table(row):
    model, method = (chain, square)[row["dimension"] == 2], METHODS[row["basis"], row["projection"]]
    solution = model.theory(method).solve({"t": 1, "U": row["U"], "mu": row["mu"]}, row["T"], check=False)
    found = [solution.average(model.observables[name]) for name in ("n", "double", "hop")] / np.array([2, 1, 1])
    # The table has a reach of 3, and the default of 2 moves the larger basis a little.
    tolerance = 1e-4 if method == "neighbours" else 1e-7
    np.testing.assert_allclose(found, [row["n_up"], row["double"], row["hop"]], rtol=0, atol=tolerance)
    assert solution.grid_error < 1e-6


@pytest.mark.parametrize("method", ["hubbard_one", "roth"])
def test_hubbard_one_equals_the_dense_ring(method):
    theory, values = chain.theory(method), {"U": 4, "mu": 0.7}
    ring = pta.derive(hubbard.H, hubbard.hubbard_one(), theory.projection).solve(values | {"t": hubbard.ring(32)}, 0.5)
    solution = theory.solve(values | {"t": 1}, 0.5, kpoints=32)
    for x in (n, lambda a: n(a) * n(a + 1, DOWN), lambda a: n(a) * n(a + 5), lambda a: c[a, UP].dag() * c[a + 7, UP]):
        assert solution.average(x(i)) == pytest.approx(ring.average(x(0)), abs=1e-8)
    for A in (lambda a: c[a + 1, UP], lambda a: n(a + 2, DOWN) * c[a, UP]):
        np.testing.assert_allclose(solution.green(A(i), Z, c[i, UP]), ring.green(A(0), Z, c[0, UP]), atol=1e-8)


@pytest.mark.slow
def test_the_point_where_the_neighbours_basis_fails_warns():
    with pytest.warns(pta.AccuracyWarning, match=r"barely fix <c†\[i,↑\] c\[i\+1,↑\]>"):
        chain.solve("neighbours", {"U": 8, "mu": 4}, T=0.5)


@pytest.mark.parametrize("method", ["hartree_fock", "hubbard_one", "roth", "neighbours"])
def test_free_bands_are_exact(method):
    result, k = square.solve(method, {"U": 0, "mu": 0.5}, T=1, kpoints=20), np.array([[0.4, 1.3], [0, np.pi]])
    energy = -2 * np.cos(k).sum(axis=1) - 0.5
    np.testing.assert_allclose(result.green(c[r, UP], Z, k=k), 1 / (Z - energy[:, None]), atol=1e-9)
    assert result.observables["n"] == pytest.approx(2 * np.mean(1 / (1 + np.exp(SQUARE - 0.5))), abs=1e-7)


def test_the_honeycomb_and_the_periodic_anderson_model_have_their_free_bands():
    k = np.array([0.4, 1.3])
    energies, _ = lattices.honeycomb.solve("hartree_fock", {"U": 0, "mu": 0}, T=1).poles(c[r, UP, 0], k=k)
    np.testing.assert_allclose(energies, np.array([-1, 1]) * abs(1 + np.exp(1j * k).sum()))
    result = lattices.periodic_anderson.solve("roth", {"U": 0}, T=1)
    np.testing.assert_allclose(result.green(c[i, UP], Z, k=0.4), 1 / (Z + 2 * np.cos(0.4) - 0.25 / (Z + 1)), atol=1e-9)


def test_the_honeycombs_three_bonds_stay_alike():
    result = lattices.honeycomb.solve("roth", {"mu": 1}, T=1)
    hops = [result.average(c[r, UP, 0].dag() * c[r - step, UP, 1]) for step in ((0, 0), (1, 0), (0, 1))]
    assert np.ptp(hops) < 1e-8 < 0.1 < hops[0]


def gap(U, T):
    return brentq(
        lambda x: U * np.mean(np.tanh((E := np.hypot(SQUARE, x)) / (2 * T)) / (2 * E)) - 1, 1e-3, U, xtol=1e-13
    )


def test_neel_order_needs_only_its_wave_vector():
    result, delta = square.solve("hartree_fock_neel", T=0.2), gap(4, 0.2)
    assert result.observables["moment"] == pytest.approx(delta / 2, abs=1e-6) and not result.warnings
    assert result.average(n(r + (0, 1)) - n(r + (0, 1), DOWN)) == pytest.approx(-delta / 2, abs=1e-6)
    assert result.average(Sum(n(r), r)) == pytest.approx(0.5, abs=1e-9)
    e = -2 * (np.cos(0.4) + np.cos(1.3))
    np.testing.assert_allclose(result.green(c[r, UP], Z, k=[0.4, 1.3]), (Z + e) / (Z**2 - e**2 - delta**2), atol=1e-6)
    local = [np.mean((z - delta) / (z**2 - SQUARE**2 - delta**2)) for z in Z]
    np.testing.assert_allclose(result.green(c[r, UP], Z), local, atol=1e-6)


def test_the_bcs_gap_equation():
    result = square.solve("bcs", {"U": -4, "mu": -2}, T=0.2)
    assert result.observables["pair"] == pytest.approx(gap(4, 0.2) / 4, abs=1e-6)


def test_the_kitaev_chain_is_exact_with_a_complex_gap():
    a, D = fermions("a"), tensors("D")
    half = Sum(-a[i].dag() * a[i + 1] + D * a[i] * a[i + 1] - 0.15 * a[i].dag() * a[i], i)
    H, values = half + half.dag(), {"D": 0.6 * np.exp(0.5j)}
    solution, xi = pta.derive(H, [a[i], a[i].dag()]).solve(values, 0.3), -2 * np.cos(K) - 0.3
    E = np.hypot(xi, 1.2 * np.sin(K))
    np.testing.assert_allclose(solution.poles(a[i], k=K[:, None])[0], np.stack([-E, E], -1), atol=1e-12)
    assert solution.average(a[i].dag() * a[i]) == pytest.approx(np.mean(1 - xi / E * np.tanh(E / 0.6)) / 2, abs=1e-7)
    ring, exact = (
        pta.derive(H, [a[i], a[i].dag()]).solve(values, 0.3, kpoints=5),
        pta.exact(H, values, 0.3, sizes={"sites": 5}),
    )
    for x in (a[i] * a[i + 1], a[i].dag() * a[i] * a[i + 2].dag() * a[i + 1]):
        np.testing.assert_allclose(exact.average(x), ring.average(x), atol=1e-12)
    np.testing.assert_allclose(exact.green(a[i + 1], Z, a[i].dag())[0], ring.green(a[i + 1], Z, a[i].dag()), atol=1e-12)
    with pytest.warns(pta.AccuracyWarning, match=r"lacks a\[i\].dag\(\)"):
        pta.derive(H, [a[i]]).solve(values, 0.3)


def test_a_flux_shifts_the_band_the_right_way_also_for_holes():
    a = fermions("a")
    hop = np.exp(0.3j) * Sum(a[i].dag() * a[i + 1], i)
    solution = pta.derive(hop + hop.dag(), [a[i]]).solve({}, 0.5)
    assert solution.poles(a[i], k=0.7)[0] == pytest.approx([2 * np.cos(1.0)])
    assert solution.poles(a[i].dag(), k=-0.7)[0] == pytest.approx([-2 * np.cos(1.0)])
    far = np.mean(np.exp(40j * K) / (1 + np.exp(4 * np.cos(K + 0.3))))
    assert solution.average(a[i].dag() * a[i + 40]) == pytest.approx(far, abs=1e-9)


@pytest.mark.slow
def test_open_orbital_indices_and_summed_families_equal_numbered_orbitals():
    a, (m, p), h, W = fermions("a"), indices("m p", over="orbitals"), tensors("h", real=True), tensors("W", real=True)

    def number(x):
        return a[i, x].dag() * a[i, x]

    hop = Sum(h[m, p] * a[i, m].dag() * a[i + 1, p], i, m, p)
    H = hop + hop.dag() + Sum(W[m, p] * number(m) * number(p) - number(m) / 4, i, m, p)
    values = {"h": np.array([[1, 0.3], [0.1, 0.6]]), "W": np.array([[0, 0.8], [0.8, 0]])}
    pairs = list(itertools.product(range(2), repeat=2))
    hop = sum(values["h"][x, y] * a[i, x].dag() * a[i + 1, y] for x, y in pairs)
    written = Sum(hop + hop.dag() + 1.6 * number(0) * number(1) - (number(0) + number(1)) / 2, i)
    right = pta.derive(written, [a[i, 0], a[i, 1], number(0) * a[i, 1], number(1) * a[i, 0]], "full").solve({}, 1.0)
    for longer in (number(p) * a[i, m], Sum(W[m, p] * number(p), p) * a[i, m]):
        solution = pta.derive(H, [a[i, m], longer], "full").solve(values, 1.0)
        np.testing.assert_allclose(solution.average(number(m)), [right.average(number(x)) for x in (0, 1)], atol=1e-8)
        np.testing.assert_allclose(solution.green(a[i, m], Z, k=0.3)[1], right.green(a[i, 1], Z, k=0.3), atol=1e-7)


def test_the_cubic_lattice():
    a, x = fermions("a"), sites("x", dimension=3)
    hop = sum(Sum(a[x].dag() * a[x + step], x) for step in np.eye(3, dtype=int))
    energies = SQUARE[::10, ::10, None] - 2 * np.cos(K[::10])
    energy = pta.derive(H := -hop - hop.dag(), [a[x]]).solve({}, 1.0).average(H)
    assert energy == pytest.approx(np.mean(energies / (1 + np.exp(energies))), abs=1e-7)


def test_the_matrices_show_as_functions_of_k():
    theory, k = chain.theory("roth"), sympy.Symbol("k", real=True)
    assert theory.M[0, 0] == -2 * sympy.cos(k) * lattices.t - lattices.mu and r"\cos" in theory.P.latex()
    assert [len(model.basis("neighbours")) for model in (chain, square)] == [16, 28]


def test_fix_saving_sweeps_and_pickles(tmp_path):
    filling = {"mu": (chain.observables["n"], 0.8)}
    result = chain.solve("roth", T=0.5, fix=filling)
    assert chain.solve("roth", {"mu": result.values["mu"]}, T=0.5).observables["n"] == pytest.approx(0.8, abs=1e-7)
    for n_, saved in enumerate([result, square.solve("roth_neel", {"U": 6, "mu": 3}, T=0.5, kpoints=6)]):
        saved.save(tmp_path / f"{n_}.h5")
        A = c[(i, r)[n_], UP]
        for again in (pta.load(tmp_path / f"{n_}.h5"), pickle.loads(pickle.dumps(saved.solution))):
            assert (again.kpoints, again.grid_error) == (saved.kpoints, saved.grid_error)
            np.testing.assert_allclose(again.green(A, Z), saved.green(A, Z), atol=1e-12)
    rows = pta.sweep(chain, "roth", {"U": [4, 2]}, T=0.5, fix=filling, out=tmp_path / "scan.csv", workers=1)
    assert rows[0]["double"] == pytest.approx(result.observables["double"]) and rows[0]["grid_error"] < 1e-6


def test_a_kept_file_opens():
    result = pta.load(Path(__file__).parents[2] / "data" / "saved" / "lattice-1.h5")
    assert result.average(n(i) - n(i, DOWN)) == pytest.approx(result.observables["moment"]) and not result.warnings
    assert result.observables["moment"] == pytest.approx(chain.solve("hartree_fock_neel", T=0.3).observables["moment"])


def test_a_charge_density_wave_at_fixed_filling():
    result = lattices.spinless.solve("hartree_fock_wave", {"V": 3}, T=0.3, fix={"mu": (c[i].dag() * c[i], 0.5)})
    here, there = (result.average(c[x].dag() * c[x]) for x in (i, i + 1))
    assert here > 0.8 and here + there == pytest.approx(1, abs=1e-7)


def test_the_local_spectrum_is_the_broadened_density_of_states():
    omega = np.linspace(-3, 3, 31)
    z = omega + 0.05j
    found = chain.solve("hubbard_one", {"U": 0, "mu": 0}, T=1).spectral(c[i, UP], omega, broadening=0.05)
    np.testing.assert_allclose(found, -(1 / (np.sqrt(z - 2) * np.sqrt(z + 2))).imag / np.pi, atol=1e-3)


def test_a_grid_that_cannot_be_refined_enough_warns():
    with pytest.warns(pta.AccuracyWarning, match="good to about .* k-points"):
        square.solve("hartree_fock", {"U": 0, "mu": 0.7}, T=0.01, max_memory=3e6)


def test_suggestions_and_comparisons_work_on_a_lattice():
    singles = chain.basis("hartree_fock")
    for method in ("hartree_fock", "hartree_fock_neel"):
        assert set(singles + chain.solve(method, T=2).solution.suggest()) == set(chain.basis("roth"))
    bases = {"roth": (chain.basis("roth"), "full")}
    found = pta.compare(chain.H, bases, chain.values, 1.0, observables=chain.observables, sizes={"sites": 3})
    dense = pta.derive(hubbard.H, hubbard.hubbard_one(), "full").solve({"t": hubbard.ring(3), "U": 4, "mu": 2}, 1.0)
    np.testing.assert_allclose(found.averages["roth"]["double"], dense.average(n(0) * n(0, DOWN)), atol=1e-8)


def test_the_picture_of_the_bands_follows_the_dispersion():
    result, omega = square.solve("hartree_fock", {"U": 0, "mu": 0}, T=1), np.linspace(-5, 5, 201)
    figure = pta.plot_bands(result, c[r, UP], [(0, 0), (np.pi, np.pi)], omega, points=9)
    peaks = omega[figure.axes[0].collections[0].get_array().reshape(201, 9).argmax(axis=0)]
    np.testing.assert_allclose(peaks, -4 * np.cos(np.linspace(0, np.pi, 9)), atol=0.026)


HOP, j = Sum(c[i, UP].dag() * c[i + 1, UP] + c[i + 1, UP].dag() * c[i, UP], i), sites("j")


def solved(**options):
    return pta.derive(HOP, [c[i, UP]]).solve({}, 1.0, **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: pta.derive(HOP + n(i), [c[i, UP]]), "free index i left over"),
        (lambda: pta.derive(HOP + Sum(tensors("e", real=True)[i] * n(i), i), [c[i, UP]]), "breaks translation"),
        (lambda: pta.derive(HOP + n(0), [c[i, UP]]), "breaks translation"),
        (lambda: pta.derive(HOP + Sum(n(i) * n(j), i, j), [c[i, UP]]), "one sum over sites"),
        (lambda: pta.derive(HOP, [c[i, UP], n(j) * c[i, UP]]), "one free site index"),
        (lambda: pta.derive(HOP, [c[i, UP] + c[i + 1, UP]]), "overlaps its own translates"),
        (lambda: pta.derive(HOP, [c[r, UP]]), "range|lattices"),
        (lambda: pta.derive(HOP, [c[i, UP]], wave_vector=np.pi), "Give order="),
        (lambda: pta.derive(HOP, [c[i, UP]], order=Sum(n(i), i), wave_vector=3.14), "must fit a cell"),
        (lambda: pta.derive(HOP, [c[i, UP]], order=Sum(n(i), i), wave_vector=(np.pi, 0)), "needs 1 real"),
        (lambda: pta.derive(hubbard.H, hubbard.hubbard_one(), reach=2), "no opalg.sites"),
        (lambda: solved(sizes={"sites": 4}), "kpoints=n"),
        (lambda: solved(kpoints=0), "kpoints must be"),
        (lambda: solved().average(n(i) * n(j)), "one and offsets|with offsets"),
        (lambda: solved().green(c[i, UP], 0.0), "lies in a band"),
        (lambda: solved().green(c[i, UP], 1j, c[j, UP]), "same site index"),
        (lambda: square.solve("hartree_fock", T=2).green(c[r, UP], 1j, k=0.3), r"shape \(..., 2\)"),
        (lambda: pta.exact(HOP, {}, 1.0), "is infinite"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_a_grid_above_the_memory_limit_is_refused_at_once():
    with pytest.raises(LimitError, match="k-points.*fewer kpoints"):
        square.solve("roth", T=1, kpoints=100_000)
