"""The spin of an orbital."""

import numpy as np
import pytest

from opalg import DOWN, UP, InputError, Sum, bosons, commutator, delta, fermions, indices, sites, spin, tensors

c = fermions("c")
i, j = indices("i j")


@pytest.mark.parametrize("labels", [(), (1,), (i,), ("L", 2, i), (sites("r", dimension=2) + (1, 0),)])
def test_a_spin_has_the_algebra_of_su2(labels):
    S = spin(c, *labels)
    assert [commutator(a, b) for a, b in ((S.x, S.y), (S.y, S.z), (S.z, S.x))] == [1j * S.z, 1j * S.x, 1j * S.y]
    assert (S.plus, S.minus) == (S.x + 1j * S.y, S.plus.dag())
    up, down = (c[(*labels, s)].dag() * c[(*labels, s)] for s in (UP, DOWN))
    assert 2 * S.z == up - down
    assert S.dot(S) == S.x**2 + S.y**2 + S.z**2 == 3 * (up - down) ** 2 / 4


def test_two_spins_make_a_singlet_and_a_triplet():
    energies = np.linalg.eigvalsh(spin(c, 0).dot(spin(c, 1)).to_sparse().toarray())
    np.testing.assert_allclose(energies, [-0.75] + [0] * 12 + [0.25] * 3, atol=1e-14)
    assert commutator(spin(c, i).plus, spin(c, j).minus) == 2 * delta(i, j) * spin(c, i).z


def test_heisenbergs_chain_keeps_the_total_spin():
    r = sites("r")
    assert commutator(Sum(spin(c, r).dot(spin(c, r + 1)), r), Sum(spin(c, r).x, r)) == 0


@pytest.mark.parametrize("arguments", [(c[1],), (bosons("b"),), (tensors("t"),), ("c",), (c, 1, UP)])
def test_what_is_no_orbital_is_refused(arguments):
    with pytest.raises(InputError, match=r"as in spin\(c, i\)"):
        spin(*arguments)
    with pytest.raises(InputError, match="another spin"):
        spin(c).dot([0, 0, 1])
