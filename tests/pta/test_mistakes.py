"""Each mistake and limit gets one of the package's errors, which names the cause and the fix."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sympy

import pta
from models import impurity
from models.impurity import H, V, c, d, k, n, p
from opalg import DOWN, UP, InputError, LimitError, Sum, average, bosons, fermions, indices, tensors

HIA = impurity.hubbard_one()
VALUES = {"U": 2.0, "epsilon_d": [-0.7, -0.6], "epsilon": np.ones((3, 2)), "V": np.ones((3, 2)) / 4}
b, f, j = bosons("b"), fermions("f"), indices("j", over="sites")
SOLVERS = {"derive": lambda H: pta.derive(H, HIA), "grow": lambda H: pta.grow(H, HIA)}
SOLVERS["exact"] = lambda H: pta.exact(H, VALUES, 1)


@pytest.mark.parametrize("entry", SOLVERS)
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (d[UP].dag() * d[DOWN], r"not Hermitian: H - H† = .*d†\[↑\] d\[↓\].*missing conjugate"),
        (1e-20 * d[UP].dag() * d[DOWN], "not Hermitian"),
        (sympy.Symbol("B") * n[UP], "not Hermitian.*real=True"),
        (c[k, UP].dag() * c[k, UP], r"free index k left over.*Sum\(\.\.\., k\)"),
        (d[UP] + d[UP].dag(), "odd number of fermions"),
        (n[UP] * (b + b.dag()), "boson b and the fermion d, but a theory is for|Give cutoff"),
        (average(n[UP]) * n[DOWN], "holds an average"),
        (d[0].dag() * d[0], "both spins and integers"),
        (Sum(c[j, UP].dag() * c[j, UP], j), "different ranges"),
    ],
)
def test_a_bad_hamiltonian(entry, extra, message):
    with pytest.raises(InputError, match=message):
        SOLVERS[entry](H + extra)


def test_a_matrix_that_is_hermitian_to_its_last_digit_passes():
    rng, w = np.random.default_rng(0), sympy.Symbol("w", real=True)
    Q = np.linalg.qr(rng.normal(size=(3, 3, 2)) @ [1, 1j])[0]
    h = Q * [-1, 0.5, 2] @ Q.conj().T
    h[0, 1] *= 1 + 2e-16
    H = w * sum(h[x, y] * f[x].dag() * f[y] for x, y in np.ndindex(3, 3))
    assert not H.is_hermitian()
    energies = pta.derive(H, [f[0], f[1], f[2]]).solve({w: 2}, 1).poles(f[0])[0]
    np.testing.assert_allclose(energies, [-2, 1, 4], atol=1e-13)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ([], "basis is empty.*Start with"),
        ([0 * d[UP]], "basis is empty"),
        (d[UP], "A basis is a list"),
        ([d[UP], "c"], "Expected an opalg expression"),
        ([*HIA, n[UP]], "Basis operator 6.*even term"),
        ([*HIA, d[UP] + 1], "even term"),
        ([*HIA, b * d[UP]], "boson b"),
        ([*HIA, average(n[UP]) * d[UP]], "holds an average.*parameter"),
        ([d[UP], c[k]], r"holds c\[k\], but in H the number of labels of c is 2"),
        (HIA[:3], r"average <d†\[↓\] d\[↓\]> is needed.*Add d\[↓\] to the basis"),
        ([A for A in HIA if A not in (d[UP], d[DOWN])], r"do not close.*Add d\[.\] to the basis"),
    ],
)
def test_a_bad_basis(basis, message):
    with pytest.raises(InputError, match=message) as caught:
        pta.derive(H, basis)
    assert isinstance(caught.value, pta.ClosureError) == ("Add d" in message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": "ful"}, "Did you mean 'full'"),
        ({"P": {(d[UP], d[UP]): 1}}, 'needs projection="full"'),
        ({"projection": "full", "P": {d[UP]: 1}}, "pair of basis operators"),
        ({"projection": "full", "P": {(d[UP], n[DOWN] * c[k, UP]): 1}}, "not one of the basis operators"),
        ({"projection": "full", "P": {(c[k, UP], c[k, UP]): 1}}, "share an index"),
        ({"projection": "full", "P": {(d[UP], d[UP]): n[UP]}}, r"Wrap operators in average\(\)"),
        ({"projection": "full", "P": {(d[UP], d[DOWN]): 1}}, "different conserved charge"),
        ({"max_terms": 0}, "limit on terms must be"),
    ],
)
def test_bad_options_of_derive(options, message):
    with pytest.raises(InputError, match=message):
        pta.derive(H, HIA, **options)


def solve(values=VALUES, T=1.0, **options):
    return impurity.theory("hia").solve(values, T, **options)


def exact(values=VALUES, T=1.0):
    return pta.exact(H, values, T)


def without(name):
    return {key: value for key, value in VALUES.items() if key != name}


@pytest.mark.parametrize("entry", [solve, exact])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": without("U")}, "No value is given for 'U'.*The parameters are"),
        ({"values": without("epsilon_d") | {"eps_d": [0, 0]}}, "given for 'eps_d'. Did you mean 'epsilon_d'"),
        ({"values": VALUES | {"U": np.nan}}, "'U' holds NaN"),
        ({"values": VALUES | {"U": "2"}}, "'U' is not a number"),
        ({"values": VALUES | {"U": None}}, "'U' is not a number"),
        ({"values": VALUES | {"U": 2j}}, "'U' was declared real.*without real=True"),
        ({"values": VALUES | {"U": [2.0]}}, r"'U' must be one number, but has shape \(1,\)"),
        ({"values": VALUES | {"V": np.ones(3)}}, r"'V' has shape \(3,\), but must have shape \(N_bath, 2\)"),
        ({"values": VALUES | {"V": np.ones((2, 3))}}, "spin axis has two entries"),
        ({"values": VALUES | {"V": np.ones((4, 2))}}, r"N_bath is 4, because 'V' has shape \(4, 2\)"),
        ({"values": [2.0]}, "values maps parameters to numbers"),
        ({"T": -1}, "T must be a positive, finite number, not -1"),
        ({"T": np.nan}, "T must be a positive, finite number, not nan"),
        ({"T": 0}, "T = 0 is not supported: the Fermi function is then a step.*1e-6"),
    ],
)
def test_bad_values(entry, arguments, message):
    with pytest.raises(InputError, match=message):
        entry(**arguments)


@pytest.mark.parametrize("entry", [solve, exact])
def test_a_value_that_nothing_uses_draws_a_warning(entry):
    with pytest.warns(UserWarning, match="'u' has no effect.*Did you mean 'U'"):
        entry(VALUES | {"u": 3})


def test_a_value_must_obey_the_assumptions_of_its_symbol():
    x = sympy.Symbol("x", positive=True)
    with pytest.raises(InputError, match="'x' was declared positive, but its value is -1"):
        pta.derive(sympy.sqrt(x**2) * n[UP], [d[UP]]).solve({x: -1}, 1)
    with pytest.raises(InputError, match="Two sympy symbols are named 'x'"):
        pta.derive(x * n[UP] + sympy.Symbol("x", real=True) * n[DOWN], [d[UP]])
    with pytest.raises(InputError, match="NaN or infinite at these values"):
        pta.derive(n[UP] / (x - 1), [d[UP]]).solve({x: 1}, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"mixing": 2}, "mixing must be .* at most 1"),
        ({"depth": -1}, "depth must be a positive whole number"),
        ({"max_steps": 1.5}, "max_steps must be a positive whole number"),
        ({"floor": -1}, "floor must be a positive"),
        ({"max_memory": "8 GB"}, "max_memory must be a positive number of bytes"),
        ({"sizes": {"bath": 4}}, "N_bath is 4, because sizes says so"),
        ({"start": 0.5}, "start must be a solution"),
        ({"start": {"n": 0.5}}, "none of this theory's averages"),
        ({"start": {str(average(n[UP])): [0.5, 0.5]}}, "same sizes"),
    ],
)
def test_bad_options_of_solve(options, message):
    with pytest.raises(InputError, match=message):
        solve(**options)


@pytest.fixture(scope="module", params=[solve, exact])
def state(request):
    return request.param()


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (f, "f is not a mode of H"),
        (c[k], r"c\[k\] is not a mode of H"),
        (c[UP, k], "not a mode of H"),
        (c[UP, UP], "not a mode of H"),
        (d[0], r"d\[0\] is not a mode of H.*d\[↑\]"),
        (d[k], "not a mode of H"),
        (c[-1, UP], "label -1 lies outside the range 'bath', which is 0 to 2"),
        (c[3, UP], "label 3 lies outside"),
        (c[j, UP], "index over 'sites' where H has one over 'bath'"),
        (tensors("W") * d[UP], "No value is given for 'W'"),
        (b * d[UP], "boson b|b is not a mode of H"),
    ],
)
def test_a_bad_operator_never_gives_a_number(state, operator, message):
    with pytest.raises(InputError, match=message):
        state.average(d[UP].dag() * operator)
    with pytest.raises(InputError, match=message):
        state.green(d[UP], 1j, other=operator)


def test_bad_arguments_of_green(state):
    with pytest.raises(InputError, match="even term"):
        state.green(n[UP], 1j, d[UP])
    with pytest.raises(InputError, match="frequency is NaN"):
        state.green(d[UP], [1j, np.nan])
    energies, weights = state.poles(d[UP])
    with pytest.raises(InputError, match="exactly on a pole"):
        state.green(d[UP], energies[weights.argmax()])


def test_what_a_basis_cannot_answer():
    with pytest.raises(pta.ClosureError, match="outside the span.*Add it to the basis"):
        solve().green(n[DOWN] * c[k, UP], 1j)
    with pytest.raises(pta.ClosureError, match=r"<c†\[k,↑\] c\[p,↑\]> is needed.*Add c\[k,↑\] to the basis"):
        pta.derive(H, [d[UP], d[DOWN]]).solve(VALUES, 1).average(c[k, UP].dag() * c[p, UP])
    with pytest.raises(InputError, match="6 basis operators"):
        impurity.theory("hia").M[0, 6]
    with pytest.raises(InputError, match="Give a row and a column"):
        impurity.theory("hia").M[0]


def test_arguments_move_the_limits():
    with pytest.raises(LimitError, match="above the limit of 1e-06 GB.*max_memory"):
        solve(max_memory=1000)
    with pytest.raises(LimitError, match="more than 5 terms.*max_terms=n"):
        pta.derive(H, HIA, max_terms=5)
    summed = HIA + [Sum(V[k, s] * n[-s] * c[k, s], k) for s in (UP, DOWN)]
    with pytest.raises(LimitError, match="closure has grown too large.* terms.*max_terms=n"):
        pta.derive(H, summed, "full", max_terms=300)
    assert len(pta.derive(H, summed, "full", max_terms=10**6).basis) == 8


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np, opalg, pta
from models import hubbard, impurity

c, levels = opalg.fermions("c"), np.ones((200_000, 2))
big = {"U": 2, "epsilon_d": [-1, -1], "epsilon": levels, "V": levels}
wide = sum(c[n] for n in range(800))
i = opalg.indices("a b c e f g", over="sites")
six = hubbard.c[i[0], opalg.UP].dag() * hubbard.c[i[1], opalg.UP]
for index in i[2:]:
    six *= hubbard.t[index, index]
free = pta.derive(hubbard.H, hubbard.hubbard_one()).solve({"t": hubbard.ring(60), "U": 0, "mu": 0}, 1)
for work in [
    lambda: impurity.theory("placroix").solve(big, 0.1),
    lambda: pta.exact(hubbard.H, {"t": hubbard.ring(20), "U": 4, "mu": 2}, 1),
    lambda: pta.exact(sum(c[n].dag() * c[n] for n in range(40)), {}, 1),
    lambda: pta.exact(impurity.H, big, 1),
    lambda: impurity.H.to_sparse(big),
    lambda: free.average(six),
    lambda: six.coefficient(hubbard.c[0, opalg.UP].dag() * hubbard.c[1, opalg.UP]).evaluate({"t": hubbard.ring(60)}),
    lambda: wide.dag() * wide,
]:
    try:
        work()
    except opalg.LimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_work_beyond_the_limits_is_refused_before_it_starts():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=300, env=environment)
    assert run.returncode == 0, run.stderr
    *memory, terms = run.stdout.splitlines()
    causes = ["800,002 operators", *["Exact diagonalisation"] * 3, "sparse matrix", "observable", "array"]
    for line, cause in zip(memory, causes, strict=True):
        assert cause in line and "above the limit of 8 GB" in line and "raise max_memory" in line
    assert "more than 500,000 terms" in terms and "term_limit" in terms
