"""A species that opalg does not ship works through `Species` alone. Here it is one spin 1, mixed with a fermion."""

import math
import random

import numpy as np

from opalg import Expression, commutator, fermions
from opalg.core import Mode, Species, Word, to_label


class SpinOne(Species):
    """A word is (S⁺)ᵃ (Sᶻ)ᵇ (S⁻)ᶜ. S⁺ is a creator, and the two others count as annihilators."""

    name = "spin"

    def product(self, left, right):
        letters = [
            {(MINUS, True): 0, (Z, False): 1, (MINUS, False): 2}[x] for x in left.operators() + right.operators()
        ]
        return [(number, (), word_of(ordered)) for number, ordered in in_order(tuple(letters))]

    def adjoint(self, word):
        removed = word.annihilators
        return word_of([0] * removed.count(MINUS) + [1] * removed.count(Z) + [2] * len(word.creators))

    def weyl(self, word, sign=1):
        raise NotImplementedError

    norm = weyl

    def home(self, mode):
        return MINUS

    def levels(self, cutoff):
        return 3

    def act(self, mode, creates, level):
        m = level - 1.0
        return (0, m) if mode == Z else (step := 1 if creates else -1, np.sqrt(2 - m * (m + step)))


SPIN = SpinOne()
MINUS, Z = (Mode("S", (to_label(n),), SPIN) for n in range(2))
COMMUTATORS = {(1, 0): (1, 0), (2, 0): (-2, 1), (2, 1): (1, 2)}  # [Sᶻ, S⁺] = S⁺, [S⁻, S⁺] = -2 Sᶻ, [S⁻, Sᶻ] = S⁻


def word_of(letters):
    return Word((MINUS,) * letters.count(0), (MINUS,) * letters.count(2) + (Z,) * letters.count(1))


def in_order(letters):
    for n, pair in enumerate(zip(letters, letters[1:], strict=False)):
        if pair in COMMUTATORS:
            (factor, letter), before, after = COMMUTATORS[pair], letters[:n], letters[n + 2 :]
            shorter = [(factor * x, rest) for x, rest in in_order((*before, letter, *after))]
            return in_order((*before, *pair[::-1], *after)) + shorter
    return [(1, letters)]


def matrix(expression):
    total = np.zeros((6, 6))
    for term, coefficient in expression.term_map.items():
        factors = [MATRICES[mode].T if creates else MATRICES[mode] for mode, creates in term.word.operators()]
        total += coefficient * np.linalg.multi_dot([np.eye(6), np.eye(6), *factors])
    return total


(C,) = fermions("c").modes()
MATRICES = {
    MINUS: np.kron(np.diag([2**0.5] * 2, 1), np.eye(2)),
    Z: np.kron(np.diag([-1.0, 0.0, 1.0]), np.eye(2)),
    C: np.kron(np.eye(3), np.diag([1.0], 1)),
}


def test_products_commutators_and_adjoints_equal_those_of_matrices():
    rng, singles = random.Random(0), [Expression.of(Word.single(mode)) for mode in MATRICES]
    letters = singles + [x.dag() for x in singles]
    for _ in range(60):
        x, y = (math.prod(rng.choices(letters, k=rng.randint(1, 3))) for _ in range(2))
        X, Y = matrix(x), matrix(y)
        for found, right in [(x * y, X @ Y), (commutator(x, y), X @ Y - Y @ X), (x.dag(), X.T)]:
            np.testing.assert_allclose(matrix(found), right, atol=1e-12)


def test_sparse_matrices_use_the_species_own_levels():
    minus, z, c = (Expression.of(Word.single(mode)) for mode in MATRICES)
    x = minus.dag() * minus.dag() * c + minus * z * c.dag() + z * z
    np.testing.assert_allclose(x.to_sparse().toarray(), matrix(x))
