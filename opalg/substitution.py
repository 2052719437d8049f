"""Replacing indices, symbols, operators, tensors and averages in an expression."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from typing import Any

from .averages import average
from .coefficients import RATIONAL, Coefficient, is_sympy, reciprocal
from .errors import InputError
from .expression import Expression, Sum, as_expression, build, collect, relabel
from .labels import FREE, SUMMED, Index, Label, scratch, to_label
from .terms import HERMITIAN, NO_WORD, ONE, SYMMETRIC, Labels, Renaming, Term, Word, renamed, sorted_word, transposed

Rule = tuple[Term, Expression]


def substitute(expression: Expression, replacements: Mapping[Any, Any]) -> Expression:
    rename: Renaming = {}
    symbols, rules = {}, []
    for key, value in replacements.items():
        if isinstance(key, Index):
            if isinstance(value, Index) and value.over != key.over:
                raise InputError(f"{key} runs over {key.over!r} and {value} over {value.over!r}. Use the same range.")
            rename[to_label(key)] = to_label(value)
        elif is_sympy(key) and key.is_Symbol:
            scalar = as_expression(value).term_map
            if not scalar.keys() <= {ONE}:
                raise InputError(f"The symbol {key} can be replaced by a number or a sympy expression, not by {value}.")
            symbols[key] = scalar.get(ONE, 0)
        else:
            rules += _rules(key, as_expression(value))
    result = build({}, expression.summed_names)
    for term, coefficient in relabel(expression, rename).term_map.items():
        if symbols and type(coefficient) not in RATIONAL:
            coefficient = coefficient.subs(symbols, simultaneous=True)
        result += _replace_in(term, rules) * coefficient
    return result


def _rules(key: Any, value: Expression) -> list[Rule]:
    """The rule for `key`, then those that its adjoint and its symmetry imply."""
    terms = key.term_map if isinstance(key, Expression) else {}
    term = next(iter(terms), ONE)
    if len(terms) != 1 or term.degree + len(term.tensors) + len(term.averages) != 1 or term.deltas or term.sums:
        raise InputError(f"Cannot replace {key!r}. A key is one index, sympy symbol, operator, tensor or average.")
    value = value * reciprocal(terms[term])
    ((adjoint, sign),) = build({term: 1}).dag().term_map.items()
    rules = [(term, value), (adjoint, value.dag() * sign)]
    for pattern, image in rules[:]:
        if pattern.tensors and (factor := pattern.tensors[0])[4] in (SYMMETRIC, HERMITIAN):
            mirror = Term(tensors=((factor[0], transposed(factor[1]), *factor[2:]),))
            rules.append((mirror, image if factor[4] == SYMMETRIC else image.dag()))
    return rules


def _shape(term: Term) -> tuple[Any, Labels]:
    """What a single factor is, apart from its labels, and those labels."""
    words = [[[(name, len(x), kind) for name, x, kind in side] for side in w] for w in (term.word, *term.averages)]
    return (words, [(f[0], len(f[1]), f[2]) for f in term.tensors]), tuple(term.labels())


def _apply(factor: Term, rules: Sequence[Rule], otherwise: Expression) -> Expression:
    """A rule for c[0] applies to c[k] only where k = 0, so each rule comes with the deltas under which it holds."""
    shape, labels = _shape(factor)
    result, unmatched = build({}), as_expression(1)
    for pattern, image in rules:
        for sign, wanted in _orders(pattern, shape):
            bound: Renaming = {}
            deltas = []
            for slot, label in zip(wanted, labels, strict=True):
                if slot[0] == FREE and slot not in bound and (label[0] < FREE or label[1] == slot[1]):
                    bound[slot] = label
                else:
                    deltas.append((bound.get(slot, slot), label))
            where = unmatched * collect([(Term(deltas=tuple(deltas)), 1)])
            result += where * relabel(image, bound) * sign
            unmatched -= where
    return result + unmatched * otherwise


def _orders(pattern: Term, shape: Any) -> Iterator[tuple[int, Labels]]:
    """The labels of `pattern` in each order of its operators that has this shape, with the order's sign."""
    words = product(*map(permutations, pattern.averages[0])) if pattern.averages else [NO_WORD]
    for word in words:
        order = pattern._replace(averages=(word,)) if pattern.averages else pattern  # type: ignore[arg-type]
        found, labels = _shape(order)
        if found == shape:
            yield sorted_word(word)[0], labels  # type: ignore[arg-type]


def _replace_word(word: Word, rules: Sequence[Rule]) -> Expression:
    result = as_expression(1)
    for single in [Term(((mode,), ())) for mode in word[0]] + [Term(((), (mode,))) for mode in reversed(word[1])]:
        result *= _apply(single, rules, build({single: 1}))
    return result


def _replace_in(term: Term, rules: Sequence[Rule]) -> Expression:
    if not rules:
        return build({term: 1})
    opened = scratch("open", term.sums)
    term = renamed(term, dict(zip(term.dummies(), map(to_label, opened), strict=True)))
    result = collect([(Term(deltas=term.deltas), 1)]) * _replace_word(term.word, rules)
    for factor in term.tensors:
        single = Term(tensors=(factor,))
        result *= _apply(single, rules, collect([(single, 1)]))
    for word in term.averages:
        result *= _apply(Term(averages=(word,)), rules, average(_replace_word(word, rules)))
    return Sum(result, *opened)


def unroll(expression: Expression, over: str, labels: Sequence[Label]) -> Expression:
    """Write out a range whose values are known: sums term by term, and x[s] as Σ_v δ(s, v) x[v]."""
    raw: list[tuple[Term, Coefficient]] = []
    for term, coefficient in expression.term_map.items():
        open_labels = sorted({x for x in (*term.labels(), *term.dummies()) if x[0] in (FREE, SUMMED) and x[1] == over})
        ways = [term.deltas]
        for label in open_labels:
            ways = [(*deltas, (label, value)) for deltas in ways for value in labels]
        raw += [(term._replace(deltas=deltas), coefficient) for deltas in ways]
    return collect(raw, expression.summed_names)
