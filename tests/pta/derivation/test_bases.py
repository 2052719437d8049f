"""Any basis: results depend on the span alone, and a complete one is exact."""

import itertools
import math

import numpy as np
import pytest
import sympy
from oracle import table, thermal_state

import pta
from models import aim, hubbard, impurity
from models.impurity import H, V, c, d, eps, k, n, p
from opalg import DOWN, UP, Sum, average, commutator, delta, indices

SPINS = (UP, DOWN)
BATH = {"epsilon": [[-0.9, -1.1], [0.1, -0.2], [1.2, 0.8]], "V": [[0.3, 0.2], [0.25, 0.4], [0.35, 0.3]]}
VALUES = {"U": 2.0, "epsilon_d": [-0.7, -0.7], **BATH}
TWO_LEVELS = VALUES | {name: array[:2] for name, array in BATH.items()}
ONE_LEVEL = VALUES | {name: array[1:2] for name, array in BATH.items()}
REFERENCE = {
    row["method"]: [row["n_up"], row["n_down"], row["double"]]
    for row in table("pta_small_bath")
    if (row["U"], row["eps_d"], row["T"]) == (2.0, -0.7, 0.2)
}
Z = np.array([0.3 + 0.5j, -1 + 0.2j, 2j])
MODES = [d[UP], d[DOWN], c[k, UP], c[k, DOWN]]
HIA = impurity.hubbard_one()
x, y, angle = sympy.symbols("x y theta", real=True)


def occupations(theory, values=VALUES):
    solution = theory.solve(values, 0.2)
    return [solution.average(operator) for operator in (n[UP], n[DOWN], n[UP] * n[DOWN])]


def complete(modes):
    """Every product of these modes that removes one particle."""
    choices = [[(1, 0), (a, 1), (a.dag(), -1), (a.dag() * a, 0)] for a in modes]
    return [math.prod(a for a, _ in word) for word in itertools.product(*choices) if sum(q for _, q in word) == 1]


def assert_equations_of_motion(theory, H):
    """[A_j, H] = Σ_i M_ij A_i + B_j must hold for the operators as they were typed."""
    for j, column in enumerate(theory.M.columns):
        total = sum(Sum(theory.M[i, j] * row, *row.free_indices) for i, row in enumerate(theory.M.rows))
        assert total + theory.B[column] == commutator(column, H)


@pytest.fixture(scope="module")
def complete_anderson():
    return pta.derive(H, complete([d[UP], d[DOWN], c[0, UP], c[0, DOWN]]))


@pytest.fixture(scope="module")
def complete_dimer():
    a = hubbard.c
    sites = [a[site, s] for site in (0, 1) for s in SPINS]
    return pta.derive(hubbard.H, [a[hubbard.i, UP], a[hubbard.i, DOWN], *complete(sites)])


@pytest.mark.parametrize("T", [1.0, 0.1, 0.02])
def test_the_complete_basis_is_exact_for_one_bath_level(T, complete_anderson):
    ours, exact = complete_anderson.solve(ONE_LEVEL, T), pta.exact(H, ONE_LEVEL, T)
    for operator in (n[UP], n[UP] * n[DOWN], c[0, UP].dag() * d[UP], n[UP] * n[DOWN] * c[0, UP].dag() * c[0, UP]):
        assert ours.average(operator) == pytest.approx(exact.average(operator), abs=1e-8)
    for A, B in [(d[UP], None), (n[UP] * d[DOWN], c[0, DOWN])]:
        np.testing.assert_allclose(ours.green(A, Z, B), exact.green(A, Z, B), rtol=0, atol=1e-8)


@pytest.mark.parametrize("T", [1.0, 0.3, 0.05])
@pytest.mark.slow
def test_the_complete_basis_is_exact_for_the_hubbard_dimer(T, complete_dimer):
    a, i, j = hubbard.c, hubbard.i, hubbard.j
    values = {"t": hubbard.chain(2, 0.8 + 0.6j) + np.diag([0.2, -0.1]), "U": 3.0, "mu": 0.7}
    ours, exact = complete_dimer.solve(values, T), pta.exact(hubbard.H, values, T)
    for operator in (a[i, UP].dag() * a[j, UP], hubbard.n[UP] * hubbard.n[DOWN], hubbard.H):
        np.testing.assert_allclose(ours.average(operator), exact.average(operator), rtol=0, atol=1e-8)
    G, expected = (state.green(a[i, UP], Z, a[j, UP]) for state in (ours, exact))
    np.testing.assert_allclose(G, expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_weights_that_the_equations_do_not_fix_are_an_error(complete_dimer):
    """No single fermion leads from the singlet to the triplet, and the states between are frozen out."""
    with pytest.raises(pta.ConvergenceError, match="two starts.*higher T") as caught:
        complete_dimer.solve({"t": hubbard.chain(2), "U": 8, "mu": 4}, 0.02)
    assert not caught.value.solution.converged


@pytest.mark.parametrize(("seed", "unit"), [(0, 0), (1, 0), (2, 1j)])
@pytest.mark.table(0, 1)
def test_mixtures_of_the_lacroix_families_give_placroix(seed, unit):
    rng, lacroix = np.random.default_rng(seed), impurity.lacroix()
    mixtures = []
    for part in [lacroix[:6], lacroix[6:]] if unit else [lacroix]:
        weights = rng.normal(size=(len(part), len(part), 2)) @ [1, unit]
        mixtures += [sum(w * A for w, A in zip(row, part, strict=True)) for row in weights]
    theory = pta.derive(H, [*mixtures, 0.3 * mixtures[3]])
    assert occupations(theory) == pytest.approx(REFERENCE["placroix"], abs=1e-8)
    assert theory.redundant == [0.3 * mixtures[3]] and theory.basis == mixtures


spin = indices("s", over="spin")
SAME_SPAN = {
    "reversed": HIA[::-1],
    "Hubbard operators": [A for s in SPINS for A in ((1 - n[-s]) * d[s], c[k, s], n[-s] * d[s])],
    "mixed spins": [HIA[0] + HIA[3], HIA[0] - HIA[3], HIA[1] + 1j * HIA[4], HIA[4], HIA[2], HIA[5] + HIA[0]],
    "mixed indices": [A for s in SPINS for A in (c[k, s] + d[s], c[k, s] - d[s], n[-s] * d[s] + c[k, s])],
    "symbols": [A for s in SPINS for A in (d[s] + x * n[-s] * d[s], c[k, s], n[-s] * d[s] + y * d[s])],
    "rotated": [
        *(sympy.cos(angle) * A + sympy.sin(angle) * B for A, B in zip(HIA[:3], HIA[3:], strict=True)),
        *(sympy.cos(angle) * B - sympy.sin(angle) * A for A, B in zip(HIA[:3], HIA[3:], strict=True)),
    ],
    "an index over spins": [d[spin], c[k, spin], (n[UP] + n[DOWN]) * d[spin]],
    "with adjoints": HIA + [A.dag() for A in HIA],
    "adjoints": [A.dag() for A in HIA],
}


@pytest.mark.filterwarnings("ignore:The value of")
@pytest.mark.parametrize("name", SAME_SPAN)
@pytest.mark.table(0, 1, 2)
def test_only_the_span_matters(name):
    values = VALUES | {"x": 0.5, "y": 0.25, "theta": 0.3}
    for method, projection in (("hia", "partial"), ("phia", "full")):
        theory = pta.derive(H, SAME_SPAN[name], projection)
        assert occupations(theory, values) == pytest.approx(REFERENCE[method], abs=1e-8)
    expected = impurity.theory("phia").solve(VALUES, 0.2).green(d[UP], Z)
    np.testing.assert_allclose(theory.solve(values, 0.2).green(d[UP], Z), expected, rtol=0, atol=1e-8)
    assert_equations_of_motion(theory, H)


@pytest.mark.slow
def test_a_symbol_in_the_basis_acts_as_its_value_even_at_zero():
    def basis(x, y):
        return [*HIA[:5], n[UP] * (x * d[DOWN] + y * c[0, DOWN])]

    theory = pta.derive(H, basis(x, y))
    assert occupations(theory, VALUES | {x: 2, y: 0.6}) == pytest.approx(occupations(pta.derive(H, basis(1, 0.3))))
    # The splits are chosen for generic values, so only the averages in I are those of the special span.
    for point in ({x: 1, y: 0}, {x: 0, y: 1}):
        expected = occupations(pta.derive(H, basis(point[x], point[y])))
        assert occupations(theory, VALUES | point)[:2] == pytest.approx(expected[:2], abs=1e-8)


def test_redundant_operators_are_listed():
    extra = [0 * d[UP], c[p, UP], c[0, DOWN], Sum(V[k, UP] * c[k, UP], k), (1 - n[UP]) * d[DOWN]]
    theory = pta.derive(H, HIA + extra)
    assert (theory.basis, theory.redundant) == (HIA, extra)
    assert occupations(theory) == pytest.approx(REFERENCE["hia"], abs=1e-8)


def test_floats_that_cancel_only_to_their_last_digit_are_redundant():
    a, b = (0.1 * n[DOWN] * c[0, UP] + 0.7 * n[DOWN] * c[1, UP]), (0.3 * n[DOWN] * c[0, UP] + 2.1 * n[DOWN] * c[1, UP])
    assert b != 3 * a
    theory = pta.derive(H, [*HIA, a, b])
    assert theory.redundant == [b]
    solution = theory.solve(VALUES, 0.2)
    np.testing.assert_allclose(solution.green(b, Z), 9 * solution.green(a, Z), rtol=1e-12)
    assert pta.derive(H, [*HIA, a, a + 1e-9 * n[DOWN] * c[0, UP]]).redundant == []


@pytest.mark.parametrize("projection", ["partial", "full"])
@pytest.mark.parametrize(
    "more",
    [
        [Sum(V[k, s] * weight * n[-s] * c[k, s], k) for s in SPINS for weight in (1, eps[k, s])],
        [V[k, s] * n[-s] * c[k, s] for s in SPINS],
        [delta(k, p) * n[-s] * c[k, s] for s in SPINS],
    ],
    ids=["two sums", "scaled by a tensor", "a diagonal"],
)
@pytest.mark.table(2, 4)
def test_other_ways_to_span_the_alloy_analogy_on_two_levels(more, projection):
    expected = occupations(pta.derive(H, impurity.alloy_analogy(), projection), TWO_LEVELS)
    assert occupations(pta.derive(H, HIA + more, projection), TWO_LEVELS) == pytest.approx(expected, abs=1e-8)


def test_an_inverse_norm_is_explained_where_it_is_shown():
    theory = pta.derive(H, [*HIA, Sum(V[k, UP] * n[DOWN] * c[k, UP], k)])
    for shown in (theory.M, theory.B):
        assert repr(shown).endswith("g_1 is the inverse of 1/4 Σ_k V[k,↑] V[k,↑]") and "inverse of" in shown.latex()
    assert "g_1" not in repr(theory.I)


def test_a_summed_operator_of_no_length_drops_out():
    theory = pta.derive(H, HIA + [Sum(V[k, s] * n[-s] * c[k, s], k) for s in SPINS])
    values = ONE_LEVEL | {"V": [[0, 0]]}
    assert occupations(theory, values)[2] == pytest.approx(pta.exact(H, values, 0.2).average(n[UP] * n[DOWN]), abs=1e-9)


def test_grown_bases_solve_to_hia_and_placroix():
    first = pta.grow(H, [d[UP], d[DOWN]])
    assert occupations(pta.derive(H, first)) == pytest.approx(REFERENCE["hia"], abs=1e-8)
    assert occupations(pta.derive(H, pta.grow(H, first))) == pytest.approx(REFERENCE["placroix"], abs=1e-8)


def test_replaced_blocks_follow_a_change_of_basis():
    def doubled(A):
        return 2 * A if A in (n[UP] * d[DOWN], n[DOWN] * d[UP]) else A

    blocks = impurity.decoupled_blocks()
    P = {(doubled(A), doubled(B)): entry * 2 for (A, B), entry in blocks.items()}
    theory = pta.derive(H, [doubled(A) for A in impurity.alloy_analogy()][::-1], "full", P=P)
    assert occupations(theory) == pytest.approx(REFERENCE["paaa"], abs=1e-8)
    assert all(theory.P[key] == entry for key, entry in P.items())


def test_single_operators_give_hartree_fock_and_say_what_was_factorised():
    theory = pta.derive(H, [d[UP], d[DOWN], c[k, UP], c[k, DOWN]], "full")
    up, down, double = occupations(theory)
    assert double == pytest.approx(up * down, abs=1e-12)
    shifted = VALUES | {"U": 0, "epsilon_d": [-0.7 + 2 * down, -0.7 + 2 * up]}
    assert up == pytest.approx(pta.exact(H, shifted, 0.2).average(n[UP]), abs=1e-8)

    m = c[0, UP].dag() * c[0, UP]
    closure = pta.derive(H + m * n[UP] * n[DOWN], [*HIA[:2], *HIA[3:5]], "full").closure
    factorised = {rule.average: rule.factorised for rule in closure}
    assert factorised[average(n[UP] * n[DOWN])] == average(n[UP]) * average(n[DOWN])
    assert "(factorised)" in repr(closure) and r"\approx" in closure.latex()


ROWS = [row for row in table("pta_continuum") if row["e_T"] is not None]


@pytest.mark.parametrize("row", ROWS[:: len(ROWS) // 3], ids=lambda row: f"{row['eps_d']}-{row['T']}-{row['bias']}")
def test_the_truncation_error_matches_the_table(row):
    model = aim.Anderson(U=row["U"], eps_d=row["eps_d"], bath=aim.Lorentzian(bias=row["bias"]))
    errors = model.solve("placroix", row["T"]).solution.truncation_error(aim.basis("hia"))
    assert list(errors) == [n[DOWN] * d[UP], n[UP] * d[DOWN]]
    assert errors[n[DOWN] * d[UP]] == pytest.approx(row["e_T"], abs=1e-4)


def test_the_truncation_error_of_any_basis_equals_that_from_exact_averages():
    """Without interaction the solution's averages are exact."""
    values = TWO_LEVELS | {"U": 0}
    rho = thermal_state(H.to_sparse(values, modes=MODES).toarray(), 0.5)
    solution = impurity.theory("placroix").solve(values, 0.5)

    def matrices(operators):
        members = dict.fromkeys(A.substitute({k: level}) for A in operators for level in (0, 1))
        return np.array([A.to_sparse(values, {"bath": 2}, modes=MODES).toarray() for A in members])

    def inner(left, right, rho):
        return np.einsum("iab,jab->ij", left, right @ rho + rho @ right)

    def outside(X, A, rho):
        return X - np.einsum("ij,iab->jab", np.linalg.solve(inner(A, A, rho), inner(A, X, rho)), A)

    for last in (Sum(V[k, UP] * n[DOWN] * c[k, UP], k), n[DOWN] * c[k, UP]):
        smaller = [*HIA[:3], last]
        errors, A = solution.truncation_error(smaller), matrices(smaller)
        assert list(errors) == smaller[2:]
        for operator, error in errors.items():
            B = outside(matrices([commutator(operator, H)]), A, np.eye(64))
            lost = outside(B, A, rho)
            expected = np.sqrt(inner(lost, lost, rho).diagonal() / inner(B, B, rho).diagonal())
            np.testing.assert_allclose(np.ravel(error), expected, rtol=0, atol=1e-8)
