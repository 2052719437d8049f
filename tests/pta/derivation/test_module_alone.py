"""The loop that the manual runs on a generated module, against Jordan-Wigner matrices."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import annihilators, dag, thermal_state

PAGE = (Path(__file__).parents[3] / "docs" / "generated-code.md").read_text(encoding="utf-8")
WRITE, LOOP = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
ONLY_NUMPY = "import sys; sys.modules.update(dict.fromkeys(['opalg', 'pta', 'models', 'scipy', 'sympy']))\n"
C = dict(zip(["0,↑", "0,↓", "1,↑", "1,↓"], annihilators(4), strict=True))


def matrix(text):
    factors = [dag(C[mode]) if creates else C[mode] for creates, mode in re.findall(r"c(†?)\[(.*?)\]", text)]
    return np.linalg.multi_dot([np.eye(16), *factors])


def hamiltonian(t, U, mu):
    hop, n = sum(matrix(f"c†[0,{s}] c[1,{s}]") for s in "↑↓"), {mode: dag(x) @ x for mode, x in C.items()}
    return -t * (hop + dag(hop)) + U * (n["0,↑"] @ n["0,↓"] + n["1,↑"] @ n["1,↓"]) - mu * sum(n.values())


def run(write, folder, monkeypatch):
    """The theory, and the averages that the loop finds in an interpreter that has only numpy."""
    monkeypatch.chdir(folder)
    exec(write, names := {})
    end = "import json; print(json.dumps({name: float(x) for name, x in averages.items()}))"
    Path("loop.py").write_text(ONLY_NUMPY + LOOP + end, encoding="utf-8")
    output = subprocess.check_output([sys.executable, "loop.py"], text=True)
    return names["theory"], json.loads(output.splitlines()[-1])


def test_the_loop_gives_what_the_solver_gives(tmp_path, monkeypatch):
    theory, averages = run(WRITE, tmp_path, monkeypatch)
    solution = theory.solve({"t": 1, "U": 2, "mu": 0.4}, 1.0)
    assert averages == pytest.approx({name: float(x) for name, x in solution.averages.items()}, abs=1e-8)


def test_with_a_closed_basis_the_loop_gives_the_exact_averages(tmp_path, monkeypatch):
    closed = WRITE.replace(
        "pta.grow(H, [c[x] for x in n])", "pta.grow(H, pta.grow(H, pta.grow(H, pta.grow(H, [c[x] for x in n]))))"
    )
    assert closed != WRITE
    _, averages = run(closed, tmp_path, monkeypatch)
    state = thermal_state(hamiltonian(1, 2, 0.4), 1.0)
    assert len(averages) > 20
    assert averages == pytest.approx({name: np.trace(state @ matrix(name)) for name in averages}, abs=1e-8)
