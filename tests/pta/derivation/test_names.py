"""Whatever a name holds, it stays text."""

import pytest

import pta
from opalg import DOWN, UP, Sum, fermions, sites, tensors


def chain(name):
    c, i, (t, U) = fermions("c"), sites("i"), tensors([name, "U"], real=True)
    n = {s: c[i, s].dag() * c[i, s] for s in (UP, DOWN)}
    hop = Sum(sum(c[i + 1, s].dag() * c[i, s] for s in n), i)
    basis = [A for s in n for A in (c[i, s], n[-s] * c[i, s] + t * c[i + 1, s] * n[-s])]
    theory = pta.derive(U * Sum(n[UP] * n[DOWN], i) - t * (hop + hop.dag()), basis)
    return theory.solve({name: 0.3, "U": 1}, T=1, kpoints=4, check=False), n[UP]


def test_a_name_in_a_saved_file_is_never_run(tmp_path):
    marker = tmp_path / "marker"
    solution, n = chain(f"\0F 0 0@open({str(marker)!r}, 'w').close() or (0,)")
    solution.save(tmp_path / "run.h5")
    loaded = pta.load(tmp_path / "run.h5")
    assert not marker.exists()
    assert loaded.average(n) == pytest.approx(chain("t")[0].average(n), abs=1e-9)
