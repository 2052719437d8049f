"""Transmission, conductance and thermopower, against scattering matrices and the symmetries that they must have."""

import mpmath
import numpy as np
import pytest
from networks import V, c, d, fermi, integral, k, network, scattering

import pta
from models import aim, single_dot, superconductor
from opalg import InputError, Sum, tensors
from pta.baths import Discrete, Flat, Semicircle

LEADS = [Semicircle(0.1, 2.0), Semicircle(0.15, 3.0), Semicircle(0.05, 1.0)]
OMEGA = np.linspace(-0.9, 0.9, 13)
SERIAL = [[0.1, 0.12], [0.12, -0.05]], [[1, 0], [0, 1]]
RING = [[0.1, 0.2, 0.2j], [0.2, 0, 0.2], [-0.2j, 0.2, -0.15]], np.eye(3).tolist()
SHARED = [[0.1, 0.05j], [-0.05j, -0.2]], [[1, 0.5j], [0.3, 1], [0.6 + 0.2j, -0.7]]
A, B, C = (f"leads[{n}]" for n in range(3))


def adjoints(singles):
    return [x.dag() for x in singles]


@pytest.mark.parametrize(("h", "contacts", "basis"), [(*SERIAL, None), (*RING, None), (*SHARED, adjoints)])
def test_free_orbitals_equal_their_scattering_matrix(h, contacts, basis):
    T, leads = 0.07, LEADS[: len(contacts)]
    result = network(h, contacts, leads, basis=basis).solve("free", T=T)
    for a, b in [(0, 1), (len(leads) - 1, 0)]:
        names = f"leads[{a}]", f"leads[{b}]"

        def through(omega, a=a, b=b):
            return scattering(h, contacts, leads, omega)[b, a]

        assert result.transmission(*names, OMEGA) == pytest.approx(list(map(through, OMEGA)), abs=1e-10)
        L = [integral(lambda x, n=n: through(x) * fermi(x, T) * fermi(-x, T) * x**n, -2, 2, [-1, 1]) for n in (0, 1)]
        assert result.conductance(*names) == pytest.approx(L[0] / T, abs=1e-9)
        assert result.thermopower(*names) == pytest.approx(-L[1] / L[0] / T, abs=1e-8)
    if len(leads) == 3:
        assert abs(result.conductance(A, B) - result.conductance(B, A)) > 0.01


@pytest.mark.parametrize(("width", "T"), [(1e-7, 0.01), (1e-3, 1e-5), (1e-4, 1e-4)])
def test_a_narrow_resonance_equals_the_trigamma_function(width, T):
    level, lead = 2.3 * T, Flat(width / np.pi * 1e3, 1e3)  # each lead gives half of the half-width
    result = network([[level]], [[1], [1]], lead).solve("free", T=T, levels=4)
    x = mpmath.psi(1, 0.5 + (width + 1j * level) / (2 * np.pi * T))
    assert result.conductance(A, B) == pytest.approx(width / (2 * np.pi * T) * float(x.real), rel=1e-5)
    assert result.thermopower(A, B) < 0


def test_a_dark_state_at_the_very_frequency_does_not_show():
    result = network([[0, 0], [0, 0]], [[1, 0.7], [1, 0.7]], LEADS[0]).solve("free", T=0.1)
    assert result.transmission(A, B, 0.0) == pytest.approx(1)


def test_magnetic_leads_and_a_field_give_each_spin_its_own_channel():
    leads = {"left": LEADS[:2], "right": [LEADS[2], LEADS[0]]}
    result = single_dot.model.solve("hubbard_one", {"U": 0, "epsilon_d": 0.1, "field": 0.2, **leads}, T=0.1)
    spins = [([[-0.1]], [LEADS[0], LEADS[2]]), ([[0.3]], [LEADS[1], LEADS[0]])]
    exact = [sum(scattering(h, [[1], [1]], own, x)[1, 0] for h, own in spins) for x in OMEGA]
    assert result.transmission("left", "right", OMEGA) == pytest.approx(exact)
    assert result.transmission("left", "right", OMEGA[:12].reshape(3, 4)).shape == (3, 4)
    assert result.transmission("left", "right", []).shape == (0,) and result.current("left") == 0


def interacting(h, contacts):
    U = 0.6 * d[0].dag() * d[0] * d[1].dag() * d[1]
    model = network(h, contacts, LEADS[: len(contacts)], U, lambda x: pta.grow(U + free, pta.grow(U + free, x)))
    return model.solve("free", T=0.2, levels=5, spectrum_levels=12)


free = network(*SERIAL, LEADS[:2]).H


def test_an_interaction_carries_nothing_across_a_broken_series():
    broken, whole = (interacting([[-0.2, t], [t, -0.3]], SERIAL[1]) for t in (1e-4, 0.2))
    assert broken.self_energy(d[0], 0.0).imag < -1e-3
    assert 0 < broken.conductance(A, B) < 1e-5 and whole.conductance(A, B) > 0.05
    assert whole.transmission(A, B, OMEGA) == pytest.approx(whole.transmission(B, A, OMEGA))


def test_what_the_interaction_scatters_is_conserved_among_three_leads():
    result = interacting(*SHARED)
    out_of = sum(result.transmission(A, x, OMEGA) for x in (B, C))
    assert out_of == pytest.approx(sum(result.transmission(x, A, OMEGA) for x in (B, C)))
    assert abs(result.transmission(A, B, OMEGA) - result.transmission(B, A, OMEGA)).max() > 0.01


@pytest.mark.filterwarnings("ignore::pta.AccuracyWarning")
def test_a_majorana_mode_and_any_other_pairing_is_refused():
    coupling = tensors("coupling", real=True)
    majorana = coupling * (d[0].dag() - d[0]) * (d[1].dag() + d[1])
    model = network([[0, 0], [0, 0.01]], [[1, 0], [1, 0]], LEADS[0], majorana, lambda x: x + adjoints(x))
    with pytest.raises(InputError, match="Andreev"):
        model.solve("free", {"coupling": 0.1}, T=0.1, levels=4).conductance(A, B)
    assert model.solve("free", {"coupling": 0}, T=0.1).transmission(A, B, 0) == pytest.approx(1)
    with pytest.raises(InputError, match="Andreev"):
        superconductor.model.solve("hubbard_one", T=0.1, levels=4).current("bath")
    pair = d[0] * d[1] + (d[0] * d[1]).dag()
    ordered = network(*SERIAL, LEADS[:2], basis=lambda x: (x + adjoints(x), "full", {"order": pair}))
    with pytest.raises(InputError, match="Andreev"):
        ordered.solve("free", T=0.1, levels=4).conductance(A, B)


def test_mistakes_name_their_cause():
    result = network(*SERIAL, LEADS[:2]).solve("free", T=0.1, levels=3)
    scattered = network(*SERIAL, LEADS[:2], Sum(V[k, 0] * c[k, 0].dag() * c[k, 0] * d[0].dag() * d[0], k))
    for ask, cause in [
        (lambda: result.conductance("lead[0]", B), r"no lead 'lead\[0\]'.*leads\[0\], leads\[1\]"),
        (lambda: result.conductance(0, 1), "no lead 0"),
        (lambda: result.conductance(A, A), "share their levels"),
        (lambda: result.conductance("leads", A), "share their levels"),
        (lambda: result.transmission(A, B, 1j), "real frequencies"),
        (lambda: result.solution.conductance(A, B), "continuous leads"),
        (lambda: network(*SERIAL, Discrete([0], [1])).solve("free", T=1).conductance(A, B), "continuous leads"),
        (lambda: network([[0, 0], [0, 0]], SERIAL[1], LEADS[0]).solve("free", T=1).thermopower(A, B), "Nothing flows"),
        (lambda: scattered.solve("free", T=1, levels=3).conductance(A, B), "neither interact nor scatter"),
        (lambda: aim.model.solve("hia", {"bath": pta.dmft.Bethe()}, T=1, levels=4).current("bath"), "DMFT"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()
