"""A model whose points warn, fail, crash or hang on request. Worker processes import it from here."""

import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from threadpoolctl import threadpool_info

from opalg import InputError
from opalg.errors import suggestion
from opalg.numeric import check_memory
from pta.baths.densities import Bath, Lorentzian


@dataclass(frozen=True)
class Scripted:
    U: float = 1.0
    eps_d: float = 0.0
    bath: Bath = Lorentzian()

    def check(self, method, *, T, levels=None, act="", folder=None, needs=0, max_memory=8e9, **unknown):
        for name in unknown:
            raise InputError(f"There is no option {name!r}.{suggestion(name, ['levels'])}")
        check_memory(needs, max_memory, "The script", "Ask for less")
        if method == "unknown" or T < 0:
            raise InputError("Bad method or T.")

    def solve(self, method, *, T, levels=None, act="", folder=None, needs=0, max_memory=8e9, progress=True):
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
        if needs:
            summary["allowed"] = max_memory
        return SimpleNamespace(summary=lambda: summary)
