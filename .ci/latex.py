"""Compile with pdflatex what `pta derive --latex` writes for every named basis, and names of every kind."""

import subprocess
import sys
import tempfile
from pathlib import Path

import sympy

from models.cli import flags, general, main
from models.impurity import METHODS
from opalg import Sum, fermions, indices, tensors

NAMES = ["ε", "Δ_σ", "λ₁", "Α", "é", "ħω", "t↑", "能", "ﬁ", "t'", "a b", "$}%\\input{x", "x_y_z", "\\alpha", "~^#&<"]


def awkward():
    for name in NAMES:
        c, t, k = fermions([name]), tensors([name]), indices([name], over=name)
        yield Sum(sympy.Symbol(name + "2") ** 2 * t[k].dag() * c[k, name].dag() * c, k) + Sum(1, k) / t


def compiles(what, text, folder):
    if r"\documentclass" not in text:
        text = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{text}\end{{document}}"
    (folder / "check.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "check.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    print(f"FAILED {what}\n{run.stdout[-600:]}" if run.returncode else f"ok {what}")
    return not run.returncode


if __name__ == "__main__":
    cases = [["--method", name] for name in METHODS]
    cases += [["--model", m, "--method", name] for m in flags.CATALOGUE for name in general.find_model(m).bases]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = [compiles("names", "\n".join(rf"\[{x.latex()}\]" for x in awkward()), folder)]
        for case in cases:
            written = main(["derive", *case, "--out", str(folder / "derived.tex")]) == 0
            results.append(written and compiles(" ".join(case), (folder / "derived.tex").read_text("utf-8"), folder))
    sys.exit(not all(results))
