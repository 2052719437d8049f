"""From a Hamiltonian and a basis to the source text of M, I, P and the closure."""
