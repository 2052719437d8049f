"""pta.Model on Hamiltonians as a user would type them."""

import warnings

import cloudpickle
import numpy as np
import pytest
import scipy.integrate

import pta
from models import aim
from opalg import DOWN, UP, InputError, Sum, fermions, indices, tensors
from pta.baths import Discrete, Flat, Lorentzian, Semicircle

SPINS = (UP, DOWN)
f, left, right, b = fermions("f left right b")
q, r, m = indices("q", over="L"), indices("r", over="R"), indices("m", over="orbitals")
u, e, xi, g, zeta, h, w = tensors("u e xi g zeta h w", real=True)
OMEGA = np.linspace(-3, 3, 121)
Z = np.array([0.3 + 0.5j, -1 - 0.2j, 2j])


def number(x):
    return x.dag() * x


def lead(energy, coupling, level, orbital, index):
    hop = coupling * level.dag() * orbital
    return Sum(energy * number(level) + hop + hop.dag(), index)


def hubbard_one(orbitals, levels):
    return [A for s in SPINS for A in (orbitals(s), *levels(s), number(orbitals(-s)) * orbitals(s))]


DOUBLE = number(f[UP]) * number(f[DOWN])
ATOM = u * DOUBLE + e * (number(f[UP]) + number(f[DOWN]))
H = ATOM + sum(lead(xi[q], g[q], left[q, s], f[s], q) for s in SPINS)
SMALL = hubbard_one(lambda s: f[s], lambda s: [left[q, s]])
MODEL = pta.Model(
    H,
    bases={"small": SMALL, "roth": (SMALL, "full"), "grown": lambda: pta.grow(H, SMALL)},
    observables={"double": DOUBLE, "n": number(f[UP])},
    baths={"lead": (xi, g)},
    values={"u": 2.0, "e": -0.7, "lead": Flat(0.4, 3.0)},
)


@pytest.mark.slow
def test_a_bath_split_into_two_leads_is_the_anderson_model():
    H = ATOM + sum(
        lead(xi[q, s], g[q, s], left[q, s], f[s], q) + lead(zeta[r, s], h[r, s], right[r, s], f[s], r) for s in SPINS
    )
    basis = pta.grow(H, hubbard_one(lambda s: f[s], lambda s: [left[q, s], right[r, s]]))
    model = pta.Model(H, {"mine": basis}, MODEL.observables, {"L": (xi, g), "R": (zeta, h)})
    values = {"u": 2, "e": -0.7, "L": Lorentzian(0.07, bias=-0.2), "R": Lorentzian(0.03, bias=-0.2)}
    mine = model.solve("mine", values, T=0.1, accuracy=1e-5, spectrum_levels=80)
    theirs = aim.Anderson(2, -0.7, Lorentzian(bias=-0.2)).solve("placroix", 0.1)
    assert mine.observables == pytest.approx({"double": theirs.double, "n": theirs.n_up}, abs=1e-5)
    assert mine.spectral(f[DOWN], OMEGA) == pytest.approx(theirs.spectral(OMEGA, DOWN), abs=0.01)


def test_two_uncoupled_impurities_equal_two_separate_solves():
    def alone(x):
        atom = u[x] * number(f[x, UP]) * number(f[x, DOWN]) + e[x] * (number(f[x, UP]) + number(f[x, DOWN]))
        return atom + sum(lead(xi[q, x], g[q, x], b[q, x, s], f[x, s], q) for s in SPINS)

    H = alone(0) + alone(1)
    basis = pta.grow(H, [A for x in (0, 1) for A in hubbard_one(lambda s, x=x: f[x, s], lambda s, x=x: [b[q, x, s]])])
    values = {"u": [2.0, 1.0], "e": [-0.7, -0.2], "lead": [Flat(0.4, 3), Semicircle(0.3, 2.5)]}
    both = pta.Model(H, baths={"lead": (xi, g)}).solve(basis, values, T=0.2, spectrum_levels=100)
    for x in (0, 1):
        one = MODEL.solve("grown", {name: value[x] for name, value in values.items()}, T=0.2, spectrum_levels=100)
        assert both.average(number(f[x, UP]) * number(f[x, DOWN])) == pytest.approx(one.observables["double"], abs=2e-6)
        assert both.spectral(f[x, UP], OMEGA / 2) == pytest.approx(one.spectral(f[UP], OMEGA / 2), abs=2e-3)


def test_orbitals_may_be_an_index_with_a_list_of_baths():
    H = Sum(
        u * number(f[m, UP]) * number(f[m, DOWN])
        + sum(e[m] * number(f[m, s]) + lead(xi[q, m], g[q, m], b[q, m, s], f[m, s], q) for s in SPINS),
        m,
    )
    basis = hubbard_one(lambda s: f[m, s], lambda s: [b[q, m, s]])
    baths = [Flat(0.4, 3), Semicircle(0.3, 2.5), Discrete([-0.3, 0.4], [0.2, 0.3])]
    model = pta.Model(H, {"roth": (basis, "full")}, {"n": number(f[m, UP])}, {"lead": (xi, g)})
    result = model.solve("roth", {"u": 2, "e": -0.7, "lead": baths}, T=0.2)
    alone = [MODEL.solve("roth", {"lead": bath}, T=0.2) for bath in baths]
    assert result.observables["n"] == pytest.approx([x.observables["n"] for x in alone], abs=2e-6)
    assert result.green(f[m, UP], Z) == pytest.approx(np.array([x.green(f[UP], Z) for x in alone]), abs=1e-5)
    assert result.summary()["n"] == result.observables["n"].tolist()


def test_a_junction_of_two_superconductors_is_one_with_a_smaller_coupling_to_the_gap():
    gap = tensors("gap")
    H = e * (number(f[UP]) + number(f[DOWN]))
    for x in (0, 1):
        pair = gap[x] * b[q, x, UP].dag() * b[q, x, DOWN].dag()
        H += sum(lead(xi[q, x], g[q, x], b[q, x, s], f[s], q) for s in SPINS) - Sum(pair + pair.dag(), q)
    basis = [X for s in SPINS for A in (f[s], b[q, 0, s], b[q, 1, s]) for X in (A, A.dag())]
    values = {"e": 0.1, "gap": 0.3 * np.exp([0.6j, -0.6j]), "leads": Flat(0.2, 2)}
    result = pta.Model(H, baths={"leads": (xi, g)}).solve(basis, values, T=0.1)
    for z in (0.1, 0.5 + 1e-13j, 1j):
        root, pairing = np.sqrt(0.09 - z * z + 0j), 0.3 * np.cos(0.6)
        sigma = -0.2 * np.arctan(2 / root) / root * np.array([[z, pairing], [pairing, z]])
        G = np.linalg.inv(np.diag([z - 0.1, z + 0.1]) - sigma)
        assert result.green(f[UP], z, f[DOWN].dag()) == pytest.approx(G[0, 1], abs=1e-8)


@pytest.fixture(scope="module")
def grown():
    return MODEL.solve("grown", {"lead": Semicircle(0.5, 4)}, T=0.1, spectrum_levels=120)


def test_green_and_self_energy_obey_dyson_and_are_causal(grown):
    z = np.r_[np.linspace(-6, 6, 601), Z, 0.1j * np.pi]
    G, sigma = grown.green(f[UP], z), grown.self_energy(f[UP], z)
    assert pytest.approx(z + 0.7 - Semicircle(0.5, 4).hybridization(z) - sigma, abs=1e-8) == 1 / G
    assert G[:601].imag.max() <= 1e-12 and sigma[:601].imag.max() <= 1e-12 < -sigma[:601].imag.min()
    assert grown.green(number(f[DOWN]) * f[UP], z, f[UP]) == pytest.approx(sigma * G / 2, abs=1e-8)
    assert not grown.green(0 * f[UP], Z).any() and not grown.green(f[UP], Z, f[DOWN]).any()
    assert grown.green(f[UP].dag(), Z) == pytest.approx(-grown.green(f[UP], -Z))


def test_a_spectrum_holds_the_averages(grown):
    omega = np.linspace(-5, 5, 2001)
    for A in (f[UP], number(f[DOWN]) * f[UP]):
        energies, weights = grown.solution.poles(A)
        weight = weights @ (1 / (np.exp(energies / 0.1) + 1))
        filled = grown.spectral(A, omega) / (np.exp(omega / 0.1) + 1)
        assert scipy.integrate.trapezoid(filled, omega) == pytest.approx(weight, abs=2e-3)


def test_a_sum_over_levels_has_the_green_function_of_its_equation_of_motion(grown):
    z = np.r_[Z, 0.4, -1.0]
    expected = Semicircle(0.5, 4).hybridization(z) * grown.green(f[UP], z)
    assert grown.green(Sum(g[q] * left[q, UP], q), z, f[UP]) == pytest.approx(expected, abs=2e-3)


def test_the_estimated_error_is_near_the_true_one():
    limit = MODEL.solve("grown", T=0.05, levels=80, tolerance=1e-12).observables
    with pytest.warns(pta.AccuracyWarning, match="max_memory"):
        rough = MODEL.solve("grown", T=0.05, max_memory=3e6)
    error = max(abs(rough.observables[name] - limit[name]) for name in limit)
    assert 1e-7 < error < rough.bath_error < 1e-3 and len(rough.warnings) == 1
    # Here the three baths that every estimate needs are not enough.
    fine = MODEL.solve("grown", T=0.05, accuracy=1e-10)
    assert max(abs(fine.observables[name] - limit[name]) for name in limit) < fine.bath_error <= 1e-10


def test_a_start_from_another_result_saves_steps_on_other_levels():
    start = MODEL.solve("grown", T=0.1, levels=26)
    cold, warm = (MODEL.solve("grown", T=0.1, levels=36, tolerance=1e-6, start=x) for x in (None, start))
    assert warm.solution.steps < 0.7 * cold.solution.steps
    assert warm.observables == pytest.approx(cold.observables, abs=1e-5)


def test_arrays_of_levels_replace_the_bath():
    arrays = MODEL.solve("roth", {"xi": [-0.3, 0.4], "g": [0.2, 0.3]}, T=0.2)
    bath = MODEL.solve("roth", {"lead": Discrete([-0.3, 0.4], [0.2, 0.3])}, T=0.2)
    assert arrays.observables == pytest.approx(bath.observables, abs=1e-12)
    assert arrays.self_energy(f[UP], Z) == pytest.approx(bath.self_energy(f[UP], Z), abs=1e-12)


def test_an_observable_may_have_a_parameter_of_its_own():
    model = pta.Model(H, MODEL.bases, {"scaled": w * DOUBLE}, MODEL.baths, MODEL.values | {"w": 3.0})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = model.solve("small", T=0.2)
    assert result.observables["scaled"] == pytest.approx(
        3 * MODEL.solve("small", T=0.2).observables["double"], abs=1e-5
    )


def test_fix_holds_a_filling_on_the_continuum():
    result = MODEL.solve("grown", T=0.2, fix={"e": (number(f[UP]) + number(f[DOWN]), 0.8)})
    again = MODEL.solve("grown", {"e": result.values["e"]}, T=0.2)
    assert again.observables == pytest.approx({"n": 0.4, "double": result.observables["double"]}, abs=3e-6)
    assert result.summary()["e"] == result.values["e"]


def test_bases_are_made_when_needed_and_a_model_travels():
    calls = []
    model = pta.Model(H, {"late": lambda: calls.append(1) or SMALL}, MODEL.observables, MODEL.baths, MODEL.values)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert not calls
    assert model.theory("late") is model.theory("late") and calls == [1]
    assert copy.solve("late", T=0.2).summary() == model.solve("late", T=0.2).summary()


@pytest.mark.parametrize(
    ("method", "values", "options", "message"),
    [
        ("smal", {}, {}, "Unknown method 'smal'.*small"),
        ("small", {"leed": 1}, {}, "no parameter 'leed'.*lead"),
        ("small", {"lead": 0.2}, {}, "must be a bath"),
        ("small", {"lead": [Flat(1, 1)] * 2}, {}, "Give one bath"),
        ("small", {"lead": Lorentzian(bias=0.2)}, {}, "differs by spin"),
        ("small", {"xi": [0.1]}, {}, "both 'xi' and 'g'"),
        ("small", {"u": [1, 2]}, {}, "one number"),
        ("small", {"u": Flat(1, 1)}, {}, "not a number"),
        ("small", {}, {"T": None}, "temperature is missing"),
        ("small", {}, {"u": 3}, "values"),
        ("small", {}, {"start": 3}, "start must be"),
        ("small", {}, {"start": {}}, "the result itself"),
        ("small", {}, {"sizes": {"L": 3}}, "levels="),
        ("small", {"lead": Discrete([0], [1])}, {"levels": 3}, "its own levels"),
        ("roth", {}, {"projection": "partial"}, "fixes its projection"),
    ],
)
def test_mistakes_are_found_without_solving(method, values, options, message):
    with pytest.raises(InputError, match=message):
        MODEL.check(method, values, **({"T": 0.1} | options))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bases": SMALL}, "bases must be a dict"),
        ({"baths": {"lead": Flat(1, 1)}}, "pair of tensors"),
        ({"baths": {"lead": (g, xi)}}, "in the order"),
        ({"baths": {"lead": (zeta, g)}}, "not in H"),
        ({"baths": {"u": (xi, g)}}, "two uses"),
        ({"observables": {"levels": DOUBLE}}, "uses the name"),
    ],
)
def test_mistakes_in_a_model(arguments, message):
    with pytest.raises(InputError, match=message):
        pta.Model(H, **arguments)


def test_mistakes_with_a_result(grown):
    with pytest.raises(InputError, match="names single levels"):
        grown.green(left[q, UP], 1j)
    with pytest.raises(InputError, match="names single levels"):
        grown.green(left[0, UP], 1j)
    with pytest.raises(InputError, match="single operators"):
        grown.self_energy([number(f[DOWN]) * f[UP]], 1j)
    with pytest.raises(pta.ClosureError, match="outside the span"):
        grown.green(f[UP] * f[DOWN] * Sum(g[q] * left[q, UP], q), 1j)
