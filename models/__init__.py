"""Models to start from, each a Hamiltonian and lists of operators, with NRG and the command line."""

import pkgutil

# "models" is a common name. A user's own folder of that name stays importable, after the modules here.
__path__ = pkgutil.extend_path(__path__, __name__)
