"""A model whose points warn, fail, crash or hang on request. Worker processes import it from here."""

import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from threadpoolctl import threadpool_info

from opalg import InputError
from pta.baths.densities import Bath, Lorentzian


@dataclass(frozen=True)
class Scripted:
    U: float = 1.0
    eps_d: float = 0.0
    bath: Bath = Lorentzian()

    def check(self, method, *, T, levels=None, act="", folder=None):
        if method == "unknown" or T < 0:
            raise InputError("Bad method or T.")

    def solve(self, method, *, T, levels=None, act="", folder=None, progress=True):
        if folder:
            with open(Path(folder, "calls"), "a") as log:
                print(self.U, os.getpid(), file=log)
            while self.U >= 2 and Path(folder, "hang").exists():
                time.sleep(0.02)
            if self.U == 2 and Path(folder, "fail").exists():
                raise InputError("Told to fail.")
        if act == "warn":
            time.sleep(0.01)  # so that threads overlap
            warnings.warn(f"Slow at U = {self.U}.", stacklevel=1)
            print("A print must not disturb the worker.")
        if act == "fail":
            raise ZeroDivisionError("two\nlines")
        if act == "crash":
            os._exit(7)
        summary = {
            "method": str(method),
            "value": self.U / 3 + self.eps_d + T + float(self.bath.density(0.5)),
            "levels": levels or 24,
            "floor": None,
            "threads": max((pool["num_threads"] for pool in threadpool_info()), default=1),
        }
        return SimpleNamespace(summary=lambda: summary)
