"""The generated helpers that take a lattice's tables over offsets to k, and back."""

POINTS, WEIGHTS, PHASES = "k points", "k weights", "k phases"

FOURIER_HELPERS = f'''

def phases(offsets, values):
    """exp(i k·r) for values["{POINTS}"], of shape (points, dimension). A dict values["{PHASES}"] keeps them."""
    kept, key = values.get("{PHASES}", {{}}), tuple(offsets)
    if key not in kept:
        kept[key] = np.exp(1j * (values["{POINTS}"] @ np.transpose(offsets)))
    return kept[key]


def to_k(table, offsets, values):
    """X(k) = Σ_r exp(i k·r) X(r), where r is the row's site less the column's. The first axis becomes that of k."""
    return (phases(offsets, values) @ table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])


def from_k(matrices, offsets, values, dtype):
    """The inverse, as a mean with values["{WEIGHTS}"]. A real problem needs only one of k and -k."""
    weighted = values["{WEIGHTS}"][:, None] * matrices.reshape(len(matrices), -1).conj()
    table = (phases(offsets, values).T @ weighted).conj().reshape(len(offsets), *matrices.shape[1:])
    return table if dtype == complex else table.real
'''
