"""The generated helpers that take a lattice's tables over offsets to k, and back."""

POINTS, WEIGHTS, PHASES = "k points", "k weights", "k phases"
_MANY, _SPARSE = 200, 3  # offsets from which a box around the k-points pays, and its most entries for each of them

FOURIER_HELPERS = f'''

def phases(offsets, values):
    """exp(i k·r) for values["{POINTS}"], of shape (points, dimension). A dict values["{PHASES}"] keeps them."""
    kept, key = values.get("{PHASES}", {{}}), tuple(offsets)
    if key not in kept:
        kept[key] = np.exp(1j * (values["{POINTS}"] @ np.transpose(offsets)))
    return kept[key]


def transform(x, offsets, values, back):
    """phases @ x, or if `back` its transpose @ x. Many offsets and a grid of k are quicker one direction at a time."""
    kept, key = values.get("{PHASES}", {{}}), ("axes", *offsets)
    if len(offsets) >= {_MANY} and key not in kept:
        pair = np.array(offsets), values["{POINTS}"]
        kept[key] = [list(zip(*[np.unique(axis, return_inverse=True) for axis in y.T])) for y in pair]
    if key not in kept or np.prod([float(len(k)) for k in kept[key][1][0]]) > {_SPARSE} * len(values["{POINTS}"]):
        return (phases(offsets, values).T if back else phases(offsets, values)) @ x
    (axes, places), (new_axes, new_places) = kept[key][:: -1 if back else 1]
    box = np.zeros((*map(len, axes), x.shape[1]), complex)
    np.add.at(box, places, x)
    for old, new in zip(axes, new_axes):
        box = np.tensordot(box, np.exp(1j * np.outer(old, new)), (0, 0))
    return np.moveaxis(box, 0, -1)[new_places]


def to_k(table, offsets, values):
    """X(k) = Σ_r exp(i k·r) X(r), where r is the row's site less the column's. The first axis becomes that of k."""
    return transform(table.reshape(len(table), -1), offsets, values, False).reshape(-1, *table.shape[1:])


def from_k(matrices, offsets, values, dtype):
    """The inverse, as a mean with values["{WEIGHTS}"]. A real problem needs only one of k and -k."""
    weighted = values["{WEIGHTS}"][:, None] * matrices.reshape(len(matrices), -1).conj()
    table = transform(weighted, offsets, values, True).conj().reshape(len(offsets), *matrices.shape[1:])
    return table if dtype == complex else table.real
'''
