"""The symbolic algebra. These names are what the rest of opalg, and pta, build on. They are not for users' programs."""

from .averages import averaged, between_sites, factorise, from_weyl, to_weyl, trace, weyl_product
from .coefficients import RATIONAL, Coefficient, Formula, Rational, is_sympy, reciprocal, tidy
from .collector import collector_paused
from .labels import DOWN, FREE, INTEGER, SPIN, SUMMED, UP, Deltas, Index, Label, Labels, Offset, Renaming, Spin
from .labels import dimension, indices, moved, negative, offset_of, scratch, sites, spare_names, to_label
from .polynomial import P, Polynomial, relabel, summed
from .printing import TEXT, one_line, paired
from .products import Terms, check_terms, names_in, signature, term_limit
from .substitution import SpinLike, unroll
from .terms import HERMITIAN, ONE, PLAIN, SYMMETRIC, Factor, Term
from .terms import canonical, rename_word, renamed, resorted, transposed
from .words import NO_WORD, Letter, Mode, Modes, Species, Summand, Word, adjoint, apart, match, sorted_word
