"""Leads with their own potentials and temperatures, against Landauer's formula and a separate program."""

import csv
import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from networks import d, fermi, integral, k, network, scattering, semicircle

import pta
from models import aim, dots, single_dot
from opalg import DOWN, UP, InputError, Sum, tensors
from pta.baths import Discrete, Flat, Lorentzian, Semicircle, Tabulated
from pta.baths.densities import Shifted

DATA = Path(__file__).parents[2] / "data"
ROWS = list(csv.DictReader((DATA / "voltage.csv").read_text().splitlines()))
DOT, A, B, C = single_dot.model, "leads[0]", "leads[1]", "leads[2]"


def bands(*weights):
    return [Semicircle(weight, 2.0) for weight in weights]


def variant(more=0, bases=None, **changes):
    parts = {"observables": DOT.observables, "baths": DOT.baths, "values": DOT.values} | changes
    return pta.Model(DOT.H + more, bases or {"hubbard_one": single_dot.hubbard_one}, **parts)


@pytest.mark.parametrize("row", ROWS[::-1])
@pytest.mark.table(2)
def test_the_table_of_currents(row):
    values = {"U": float(row["U"]), "epsilon_d": float(row["eps_d"])}
    found = DOT.solve("lacroix", values, T=float(row["T"]), voltage=float(row["voltage"])).summary()
    expected = [float(row[name]) for name in ("n_up", "double", "current")]
    assert [found[name] for name in ("n_up", "double", "current_left")] == pytest.approx(expected, abs=6e-5)
    assert found["current_left"] == pytest.approx(float(row["published_current"] or row["current"]), rel=0.06)


def landauer(h, contacts, leads, potentials, temperatures, lead):
    def flow(omega):
        f = fermi(omega, np.array(temperatures), np.array(potentials))
        return scattering(h, contacts, leads, omega)[lead] @ (f[lead] - f)

    return integral(flow, -2, 2, [*potentials, *np.linalg.eigvalsh(h)])


@pytest.mark.parametrize(
    ("method", "left", "right", "potentials", "temperatures"),
    [
        ("hartree_fock", (0.02, 0.02), (0.09, 0.09), (0.3, -0.05), (0.02, 0.02)),
        ("hubbard_one", (0.08, 0.02), (0.01, 0.05), (2.5, -0.4), (0.02, 0.6)),  # beyond the band's edge
        ("hubbard_one", (0.08, 0.0), (1e-5, 0.05), (0, 0), (0.1, 0.01)),
        ("lacroix", (0.08, 0.02), (0.01, 0.05), (0.2, -0.1), (0.05, 0.1)),
    ],
)
def test_a_free_dot_equals_landauers_formula(method, left, right, potentials, temperatures):
    values = {"U": 0, "epsilon_d": 0.05, "field": 0.1, "left": bands(*left), "right": bands(*right)}
    options = {"potentials": potentials, "temperatures": temperatures}
    result = DOT.solve(method, values, T=0.3, **{x: dict(zip(DOT.baths, y, strict=True)) for x, y in options.items()})
    current = 0
    for name, level, weights in [("n_up", -0.05, (left[0], right[0])), ("n_down", 0.15, (left[1], right[1]))]:
        current += landauer([[level]], [[1], [1]], bands(*weights), potentials, temperatures, 0)

        def filled(x, level=level, weights=weights):
            own = np.array([semicircle(lead, x) for lead in bands(*weights)])
            incoming = -own.imag @ fermi(x, np.array(temperatures), np.array(potentials))
            return incoming / np.pi / abs(x - level - own.sum()) ** 2

        assert result.observables[name] == pytest.approx(integral(filled, -2, 2, [level, *potentials]), abs=1e-6)
    assert result.current("left") == pytest.approx(current, abs=1e-7)
    assert result.current("left") + result.current("right") == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("basis", [None, lambda singles: [x.dag() for x in singles]])
@pytest.mark.parametrize("levels", [None, 50])
def test_three_leads_on_one_combination_of_orbitals(basis, levels):
    h, contacts = [[0.1, 0.1j], [-0.1j, -0.2]], [[1, 0.5 + 0.5j], [1j, 0.5j - 0.5], [2, 1 + 1j]]
    leads = bands(0.05, 0.02, 0.01)
    options = {"potentials": {A: 0.3, C: -0.1}, "temperatures": {B: 0.08}, "levels": levels}
    result = network(h, contacts, leads, basis=basis).solve("free", T=0.04, **options)
    found = [result.summary()[f"current_{name}"] for name in (A, B, C)]
    exact = [landauer(h, contacts, leads, (0.3, 0, -0.1), (0.04, 0.08, 0.04), n) for n in range(3)]
    assert found == pytest.approx(exact, abs=1e-7) and result.current("leads") == pytest.approx(0, abs=1e-14)

    def filled(x):
        t, own = np.array(contacts), np.array([semicircle(lead, x) for lead in leads])
        G = np.linalg.inv(x * np.eye(2) - h - t.conj().T * own @ t)
        f = fermi(x, np.array([0.04, 0.08, 0.04]), np.array([0.3, 0, -0.1]))
        return abs(G @ t.conj().T)[0] ** 2 @ (-own.imag * f) / np.pi

    assert result.observables["n"] == pytest.approx(integral(filled, -2, 2, [-0.2, 0.1]), abs=1e-6)


def test_equal_potentials_give_the_equilibrium_of_one_lead():
    values, one = {"U": 0.8, "epsilon_d": -0.25}, Semicircle(0.1, 2.0)
    for potential, T in [(0, 0.05), (0.15, 0.08)]:
        same = {"potentials": dict.fromkeys(DOT.baths, potential), "temperatures": dict.fromkeys(DOT.baths, T)}
        result = DOT.solve("lacroix", values, T=0.05, **same)
        plain = aim.Anderson(0.8, -0.25, one, mu=potential).solve("placroix", T=T)
        assert result.observables == pytest.approx(plain.general.observables, abs=1e-6)
        assert result.summary()["current_left"] == 0


@pytest.mark.filterwarnings("ignore:This solution is unstable")
@pytest.mark.parametrize("T", [0.02, 0.002])
@pytest.mark.table(0)
def test_a_small_voltage_gives_the_conductance(T):
    conductance, small = DOT.solve("lacroix", T=T).conductance("left", "right"), T / 100
    assert DOT.solve("lacroix", T=T, voltage=small).current("left") / small == pytest.approx(conductance, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This solution is unstable")
def test_leads_that_are_barely_out_of_proportion_keep_the_kondo_peak():
    exact, values = DOT.solve("lacroix", T=0.002).conductance("left", "right"), {"left": Semicircle(0.05, 2.001)}
    assert DOT.solve("lacroix", values, T=0.002, spectrum_levels=100).conductance("left", "right") == pytest.approx(
        exact, rel=0.01
    )
    with pytest.warns(pta.AccuracyWarning, match="Smoothing moves"):
        DOT.solve("lacroix", values, T=0.002, spectrum_levels=20).conductance("left", "right")


@pytest.mark.slow
def test_a_band_edge_near_the_fermi_level_is_integrated():
    result = DOT.solve("lacroix", dict.fromkeys(DOT.baths, Flat(0.05, 1)), T=0.5, spectrum_levels=60)
    omega, weights = np.polynomial.legendre.leggauss(400)
    dense = result.transmission("left", "right", omega) * fermi(omega, 0.5) * fermi(-omega, 0.5) / 0.5 @ weights
    assert result.conductance("left", "right") == pytest.approx(dense, abs=1e-5)


def test_a_small_heating_gives_the_thermopower():
    T, small = 0.05, 1e-4
    linear = DOT.solve("hubbard_one", {"epsilon_d": 0.1}, T=T)
    stopping = {"potentials": {"left": small * linear.thermopower("left", "right")}}
    heated = [
        DOT.solve("hubbard_one", {"epsilon_d": 0.1}, T=T, temperatures={"left": T + small}, **x) for x in ({}, stopping)
    ]
    assert abs(heated[1].current("left")) < 0.003 * heated[0].current("left")


@pytest.mark.slow
def test_the_bath_error_covers_a_current_across_the_edges_of_the_bands():
    values = {"epsilon_d": -0.25, "left": Flat(0.03, 0.6), "right": Flat(0.02, 0.6)}
    solve = functools.partial(DOT.solve, "lacroix", values, T=0.03, voltage=1.3)
    with pytest.warns(pta.AccuracyWarning, match="edge or a kink"):
        results = [solve(accuracy=0.01), solve()]
    fine = solve(levels=140).current("left")
    assert all(abs(result.current("left") - fine) <= 1.3 * result.bath_error for result in results)


@pytest.mark.slow
def test_the_voltage_splits_the_kondo_peak_and_the_spectrum_carries_the_current():
    result = DOT.solve("lacroix", T=0.002, voltage=0.12, spectrum_levels=100)
    omega = np.linspace(-0.12, 0.12, 481)
    curve = result.spectral(single_dot.d[UP], omega)
    assert abs(omega[curve.argmax()]) == pytest.approx(0.06, abs=0.004) and curve[240] < 0.7 * curve.max()
    window = fermi(omega, 0.002, 0.06) - fermi(omega, 0.002, -0.06)
    through = result.transmission("left", "right", omega) @ window * (omega[1] - omega[0])
    assert through == pytest.approx(result.current("left"), rel=0.01)


def test_fix_and_start():
    total, options = single_dot.n[UP] + single_dot.n[DOWN], {"T": 0.05, "voltage": 0.3}
    result = DOT.solve("hubbard_one", fix={"epsilon_d": (total, 0.7)}, **options)
    again = DOT.solve("hubbard_one", result.values, start=DOT.solve("hubbard_one", T=0.1), **options)
    assert again.average(total) == pytest.approx(0.7, abs=1e-5)
    assert again.current("left") == pytest.approx(result.current("left"), abs=1e-6)


def test_a_sweep_over_the_voltage_resumes(tmp_path):
    options = {"T": 0.1, "workers": 1, "out": tmp_path / "scan.csv"}
    first = pta.sweep(DOT, "hubbard_one", {"voltage": [0, 0.4]}, **options)
    rows = pta.sweep(DOT, "hubbard_one", {"voltage": [-0.4, 0, 0.4]}, **options)
    assert [row["current_left"] for row in rows] == pytest.approx(np.array([-1, 0, 1]) * first[1]["current_left"])
    (row,) = pta.sweep(DOT, "hubbard_one", {"potentials.left": [0.2]}, T=0.1, workers=1, potentials={"right": -0.2})
    assert row["current_left"] == pytest.approx(first[1]["current_left"]) and row["current_left"] > 0.01
    with pytest.raises(InputError, match="no lead 'lft'"):
        pta.sweep(DOT, "hubbard_one", {"temperatures.lft": [0.2]}, T=0.1)


@pytest.mark.parametrize("name", ["voltage", "potentials"])
def test_a_parameter_with_the_name_of_such_an_option_can_still_be_swept(name):
    model = pta.Model(tensors(name, real=True) * d.dag() * d, {"free": [d]}, {"n": d.dag() * d})
    assert pta.sweep(model, "free", {name: [1]}, T=1, workers=1)[0]["n"] == pytest.approx(fermi(1, 1))


def test_a_saved_result_keeps_its_leads(tmp_path):
    values = {"epsilon_d": -0.25, "left": bands(0.07, 0.03)}
    result = DOT.solve("hubbard_one", values, T=0.1, potentials={"left": 0.3}, temperatures={"right": 0.2})
    result.save(tmp_path / "new.h5")
    result.solution.save(tmp_path / "solution.h5")
    for loaded in [
        pta.load(tmp_path / "new.h5"),
        pta.load(DATA / "saved/voltage-1.h5"),
        pickle.loads(pickle.dumps(result)),
    ]:
        assert loaded.summary()["current_left"] == pytest.approx(result.current("left"), abs=1e-7)
        assert loaded.solution.average(single_dot.n[UP]) == pytest.approx(result.observables["n_up"], abs=1e-6)
    alone = pta.load(tmp_path / "solution.h5")
    assert alone.average(single_dot.n[UP]) == pytest.approx(result.observables["n_up"])
    with pytest.raises(InputError, match="assumes equilibrium"):
        alone.derivative(single_dot.n[UP], "U")


def test_a_saved_voltage_keeps_its_sign_whatever_the_names_of_the_leads(tmp_path):
    baths = dict(zip(["source", "drain"], DOT.baths.values(), strict=True))
    values = {"U": 0.2, "epsilon_d": 0.1, "field": 0, "source": bands(0.08)[0], "drain": bands(0.02)[0]}
    result = variant(baths=baths, values=values).solve("hubbard_one", T=0.1, voltage=0.3)
    result.save(tmp_path / "run.h5")
    assert pta.load(tmp_path / "run.h5").current("source") == pytest.approx(result.current("source"))
    assert result.current("source") > 0.01


def test_whatever_assumes_equilibrium_is_refused():
    result, n = DOT.solve("hubbard_one", T=0.1, voltage=0.2), single_dot.n[UP]
    flip = single_dot.d[DOWN].dag() * single_dot.d[UP]
    balanced = variant(bases={"b": (single_dot.hubbard_one, "partial", {"balance": [flip]})})
    for x in (result, result.solution, aim.Anderson(1, -0.5).solve("hia", T=0.1, potentials={"bath": 0.1})):
        asked = {"susceptibility": (n, 1j), "derivative": (n, "U"), "uncertainty": (n,)}
        for name, arguments in (asked | dict.fromkeys(["free_energy", "entropy", "instabilities"], ())).items():
            with pytest.raises(InputError, match="assumes equilibrium"):
                getattr(x, name)(*arguments)
    for ask, cause in [
        (lambda: result.conductance("left", "right"), "conductance assumes equilibrium"),
        (lambda: result.thermopower("left", "right"), "thermopower assumes equilibrium"),
        (lambda: result.average(Sum(single_dot.c[k, 0, UP].dag() * single_dot.d[UP], k)), "operators of a lead"),
        (lambda: balanced.check("b", T=0.1, voltage=0.2), "balance= assumes equilibrium"),
        (lambda: DOT.check("hubbard_one", T=0.1, voltage=0.2, uncertainty=True), "assumes equilibrium"),
        (lambda: DOT.check((single_dot.hubbard_one, "full", {"memory": True}), T=0.1, voltage=0.2), "memory"),
        (lambda: aim.model.check("hia", {"bath": pta.dmft.Bethe()}, T=0.1, potentials={"bath": 0.1}), "DMFT"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()


def test_only_leads_that_couple_in_proportion_take_a_voltage():
    up, down = single_dot.d[UP], single_dot.d[DOWN]
    flipping, paired = (variant(0.1 * (x + x.dag())) for x in (up.dag() * down, up * down))
    omega, dent = np.linspace(-2, 2, 401), np.eye(401)[230] * 1e-3
    table = {"left": Tabulated(omega, 0.01 * (4 - omega**2)), "right": Tabulated(omega, 0.003 * (4 - omega**2))}
    for model, values in [(flipping, {}), (DOT, table), (dots.model, {"leads": [Flat(0.1, 3), Flat(0.2, 3)]})]:
        model.check("hubbard_one", values, T=0.1, voltage=0.1)
    for model, values, cause in [
        (DOT, {"left": Flat(0.05, 2)}, "band shape"),
        (DOT, {"left": Shifted(Semicircle(0.05, 2), 1e-4)}, "band shape"),
        (DOT, {"left": Lorentzian(bias=0.1), "right": Lorentzian(bias=-0.1)}, "band shape"),
        (DOT, table | {"left": Tabulated(omega, 0.01 * (4 - omega**2) + dent)}, "band shape"),
        (dots.model, {"flux": 0.01}, "combination of orbitals"),
        (flipping, {"left": bands(0.1, 0.05)}, "differ by spin"),
        (paired, {}, "pairing"),
        (DOT, {"left": Discrete([0], [0.1])}, "continuous density"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.check("hubbard_one", values, T=0.1, voltage=0.1)
    serial = network([[0, 0.1], [0.1, 0]], [[1, 0], [0, 1]], bands(0.1, 0.1))
    serial.check("free", T=0.1, voltage=0)
    third = network([[0]], [[1]] * 3, [*bands(0.1, 0.2), Flat(0.1, 2)])
    scaled = network([[0]], [[1], [tensors("x", real=True)]], bands(0.1, 0.2))
    for ask, cause in [
        (lambda: serial.check("free", T=0.1, temperatures={A: 0.2}), "combination of orbitals"),
        (lambda: third.check("free", T=0.1, potentials={A: 0.1, B: -0.1}), "band shape"),
        (lambda: third.check("free", T=0.1, voltage=0.1), "two leads"),
        (lambda: scaled.check("free", T=0.1, voltage=0.1, fix={"x": (d[0].dag() * d[0], 0.4)}), "changes the shares"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"potentials": [0.1, -0.1]}, "maps leads to numbers"),
        ({"potentials": {"left": np.nan}}, "finite"),
        ({"temperatures": {"left": 0}}, "positive"),
        ({"voltage": "1"}, "voltage must be"),
        ({"voltage": 1, "potentials": {"left": 0}}, "either voltage"),
        ({"potentials": {"lefft": 0.1}}, "left"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        DOT.check("hubbard_one", T=0.1, **options)
