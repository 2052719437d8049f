"""Help in choosing a basis: the table against exact diagonalisation, and the operators to add."""

import dataclasses

import numpy as np
import pytest
from oracle import annihilators, thermal_state

import pta
from models import hubbard, impurity, superconductor
from models.hubbard import c, i, n
from opalg import DOWN, UP, InputError, Sum

VALUES = {"t": hubbard.chain(2, 0.8 + 0.3j), "U": 3.0, "mu": 1.0}
DOUBLE = {"double": n[UP] * n[DOWN]}
SINGLES = [c[i, UP], c[i, DOWN]]


def test_the_table_holds_each_basis_and_the_exact_value():
    bases = {
        "mean field": (SINGLES, "full"),
        "roth": (hubbard.hubbard_one(), "full"),
        "half": hubbard.hubbard_one()[:2],
    }
    table = pta.compare(hubbard.H, bases, VALUES, 1.0, observables=DOUBLE)
    a = annihilators(4)
    m = [x.T @ x for x in a]
    hop = sum(VALUES["t"][0, 1] * a[s].T @ a[2 + s] for s in (0, 1))
    rho = thermal_state(hop + hop.conj().T + 3 * (m[0] @ m[1] + m[2] @ m[3]) - sum(m), 1.0)
    np.testing.assert_allclose(table.exact["double"], np.trace(rho @ m[0] @ m[1]).real, atol=1e-12)
    errors = {name: abs(x["double"]).max() for name, x in table.errors.items()}
    assert errors["roth"] < errors["mean field"] / 5
    assert max(table.matrix_errors.values()) < 1e-12
    for text in (repr(table), table._repr_html_()):
        assert f"{errors['roth']:.1e}" in text and "failed" in text and "Add c[i,↓] to the basis" in text


@pytest.mark.parametrize("name", ["matrix_M", "matrix_I", "matrix_P"])
@pytest.mark.table(1)
def test_a_fault_in_the_generated_code_is_found(name):
    theory = pta.derive(hubbard.H, hubbard.hubbard_one(), "full")
    head, tail = theory.source.split(f"def {name}(")
    theory.record = dataclasses.replace(
        theory.record, source=f"{head}def {name}({tail.replace(' += ', ' += 1.01 * ', 3)}"
    )
    with pytest.warns(pta.AccuracyWarning, match="differ from Jordan-Wigner"):
        assert "WRONG" in repr(pta.compare(hubbard.H, {"broken": theory}, VALUES, 1.0))


@pytest.mark.slow
def test_pairing_sums_and_factorised_averages_pass_the_check():
    values = {"U": 2, "epsilon_d": -0.7, "epsilon": [-0.5, 0.6], "V": [0.3, 0.4j], "Delta": [0.4, 0.3 + 0.2j]}
    table = pta.compare(superconductor.H, {"hia": (superconductor.hubbard_one(), "full")}, values, 0.5)
    assert table.matrix_errors["hia"] < 1e-12
    d, bath, k = impurity.d, impurity.c, impurity.k
    summed = [Sum(impurity.V[k, s] * impurity.n[-s] * bath[k, s], k) for s in n]
    long = [bath[k, -s].dag() * bath[k, -s] * d[s] for s in n]
    values = {"U": 2, "epsilon_d": [-0.7, -0.5], "epsilon": [[0.2, -0.3], [-0.9, 0.8]], "V": [[0.4, 0.3], [0.2, 0.5]]}
    bases = {name: (impurity.hubbard_one() + x, "full") for name, x in (("summed", summed), ("long", long))}
    assert max(pta.compare(impurity.H, bases, values, 1.0).matrix_errors.values()) < 1e-12


def test_bases_need_names():
    with pytest.raises(InputError, match="names each basis"):
        pta.compare(hubbard.H, [SINGLES], VALUES, 1.0)


def test_suggestions_are_the_families_of_grow_ranked_at_the_values():
    theory = pta.derive(impurity.H, [impurity.d[s] for s in n])
    values = {"epsilon_d": [0, 0], "epsilon": np.zeros((2, 2)), "V": np.full((2, 2), 0.5)}
    for U, first in ((4, impurity.n[DOWN] * impurity.d[UP]), (0.1, impurity.c[impurity.k, UP])):
        found = theory.solve(values | {"U": U}, 1.0, check=False).suggest()
        assert first in found[:2] and len(found) == 4
        # |U (n - 1/2) d|² = U² / 4 and |Σ V c|² = 1/2, for each of two spins.
        assert found.weights[0] == pytest.approx(max(U * U / 4, 0.5) / (U * U / 2 + 1))
    assert len(theory.solve(values | {"U": 0}, 1.0, check=False).suggest()) == 2


def test_following_the_suggestions_ends_at_a_closed_basis():
    H, basis = hubbard.H.substitute({hubbard.t[i, hubbard.j]: 0}), SINGLES
    solve = lambda basis: pta.derive(H, basis).solve({"U": 2, "mu": 1}, 1.0, sizes={"sites": 2})  # noqa: E731
    larger = basis + solve(basis).suggest()
    assert len(larger) == 4 and solve(larger).suggest() == [] and "closed" in repr(solve(larger).suggest())
