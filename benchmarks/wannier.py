"""Reading Wannier90's files, and solving the two materials of docs/materials.md.

`python benchmarks/wannier.py reading` needs no file. For the row `materials`, WANNIER names a folder with lco_hr.dat
of TRIQS/benchmarks and LaVO3-Pbnm_hr.dat of TRIQS/dft_tools, which are on GitHub.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from timing import ROOT, limit, main

import opalg
from models.materials import Material, c

sys.path.append(str(ROOT / "tests"))
from wannier_files import hr, random_matrices  # noqa: E402


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def reading():
    """Twelve orbitals with 27 lattice vectors, as LaVO3 has, and with 275."""
    with tempfile.TemporaryDirectory() as folder:
        path, i = Path(folder, "x_hr.dat"), opalg.sites("i", dimension=3)
        for kind in ("real", "complex"):
            each = []
            for reach in ((1, 1, 1), (2, 2, 5)):
                size = path.write_text(hr(random_matrices(12, reach=reach, real=kind == "real")))
                least = min(seconds(lambda: opalg.from_wannier90(path, c, i)) for _ in range(2))
                print(f"{size / 1e6:.2f} MB of {kind} hoppings: {least:.2f} s")
                each.append(least / size)
            limit(f"time per byte at ten times the size, {kind}", each[1] / each[0], 1.5)


def free_bands(path, atoms):
    """The largest distance of the poles at U = 0 from the eigenvalues of a plain Fourier sum."""
    words = path.read_text().split("\n", 1)[1].split()
    size, count = map(int, words[:2])
    numbers = np.array(words[2:], float)
    degeneracies, rows = numbers[:count], numbers[count:].reshape(count, -1, 7)
    k = np.random.default_rng(0).uniform(-np.pi, np.pi, (50, 3))
    H = np.exp(1j * k @ rows[:, 0, :3].T) / degeneracies @ (rows[..., 5] + 1j * rows[..., 6])
    model = Material(path, atoms)
    result = model.solve("hartree_fock", {"U": 0, "mu": 0}, T=1, kpoints=2)
    energies = result.poles(model.basis("hartree_fock")[0], k=k)[0]
    return abs(np.sort(energies) - np.linalg.eigvalsh(H.reshape(-1, size, size))).max()


def materials():
    if "WANNIER" not in os.environ:
        return print("materials: set WANNIER to the folder with the files.")
    warnings.simplefilter("ignore")
    cuprate, vanadate = (Path(os.environ["WANNIER"], f"{name}_hr.dat") for name in ("lco", "LaVO3-Pbnm"))
    for what, work in {
        "La2CuO4, roth": lambda: Material(cuprate).solve("roth", {"U": 3.5, "filling": 0.85}, 0.1),
        "La2CuO4, DMFT": lambda: Material(cuprate, dmft=True).solve("lacroix", {"U": 3.5, "filling": 0.85}, 0.1),
        "LaVO3": lambda: Material(vanadate, 4).solve("hartree_fock", {"U": 3.5, "J": 0.65, "filling": 8}, 0.1),
    }.items():
        limit(f"{what}: seconds", seconds(work), 60)
    for path, atoms in ((cuprate, 1), (vanadate, 4)):
        limit(f"{path.name}: error of the free bands / 1e-12", free_bands(path, atoms) / 1e-12, 100)


if __name__ == "__main__":
    main(reading, materials)
