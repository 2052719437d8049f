"""Models to start from, each a Hamiltonian and lists of operators, with NRG and the command line."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .interactions import kanamori

__all__ = ["kanamori"]

# "models" is a common name. A user's own folder of that name stays importable, after the modules here.
__path__ = pkgutil.extend_path(__path__, __name__)


def __getattr__(name: str) -> object:
    # Imported when it is asked for, so that `pta --help` does not wait for the algebra.
    if name != "kanamori":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .interactions import kanamori

    return kanamori
