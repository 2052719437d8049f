"""Replacing indices, symbols, operators, tensors and averages in an expression."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from typing import Any

from .averages import average
from .coefficients import RATIONAL, Coefficient, is_sympy, reciprocal, symbols_of
from .declarations import Symbol
from .errors import InputError
from .expression import Expression, Sum, as_expression, build, collect, relabel, total
from .labels import FREE, SPIN, SUMMED, Index, Label, Spin, scratch, to_label
from .quotients import absorbed, factor_of, marked_in
from .terms import HERMITIAN, NO_WORD, ONE, SYMMETRIC, Labels, Renaming, Term, Word, renamed, sorted_word, transposed
from .texts import split_texts

Rule = tuple[Term, Expression]


def substitute(expression: Expression, replacements: Mapping[Any, Any]) -> Expression:
    if not isinstance(replacements, Mapping):
        raise InputError(f"substitute takes a dict, as in {{old: new}}, not a {type(replacements).__name__}.")
    rename: Renaming = {}
    symbols, groups, present = {}, [], _names_in(expression)
    for key, value in replacements.items():
        if isinstance(key, Index):
            if isinstance(value, Index) and value.over != key.over:
                raise InputError(f"{key} runs over {key.over!r} and {value} over {value.over!r}. Use the same range.")
            rename[to_label(key)] = to_label(value)
        elif is_sympy(key) and (key.is_Symbol or key.is_Indexed):
            symbols[key] = _scalar(key, value)
        else:
            groups += [_rules(*pair) for pair in _with_labels(key, as_expression(value), present)]
    for key in replacements:
        _check_fit(key, expression, present)
    # Of two rules that fit, the one with fewer indices wins, and then the one that was written and not implied.
    ranked = [(_width(rule[0]), m > 0, n, m, rule) for n, group in enumerate(groups) for m, rule in enumerate(group)]
    rules = [entry[-1] for entry in sorted(ranked, key=lambda entry: entry[:4])]
    relabelled = relabel(expression, rename)
    result = _replaced(relabelled, symbols, rules)
    shapes = [str(_shape(pattern)[0]) for group in groups for pattern in dict(group[:2]) if _width(pattern)]
    if len(set(shapes)) < len(shapes):
        others = [entry[-1] for entry in sorted(ranked, key=lambda entry: (*entry[:2], -entry[2], entry[3]))]
        if _replaced(relabelled, symbols, others) != result:
            raise InputError(
                "Two rules fit the same factor, and neither is narrower than the other. Add a rule for the labels at "
                "which both fit, or substitute in two steps."
            )
    return result


def _replaced(expression: Expression, symbols: Mapping[Any, Any], rules: Sequence[Rule]) -> Expression:
    parts = [build({}, expression.summed_names)]
    for term, coefficient in expression.term_map.items():
        own = dict(symbols)
        for symbol in marked_in(coefficient):
            tensor = Term(tensors=(factor_of(symbol),))
            own[symbol] = _scalar(symbol, _apply(tensor, rules, build({tensor: 1})))
        if own and type(coefficient) not in RATIONAL:
            coefficient = coefficient.subs(own, simultaneous=True)
        parts.append(_replace_in(term, rules) * coefficient)
    return total(parts)


def _scalar(symbol: Any, value: Any) -> Coefficient:
    if not (terms := absorbed(as_expression(value).term_map)).keys() <= {ONE}:
        raise InputError(f"The symbol {symbol} can be replaced by a number or a sympy expression, not by {value}.")
    return terms.get(ONE, 0)


def _width(pattern: Term) -> int:
    return len({label for label in pattern.labels() if label[0] == FREE})


def _singles(term: Term) -> Iterator[tuple[str, Labels, Any]]:
    """The name, labels and declaration of each operator and tensor."""
    yield from term.modes()
    yield from ((name, labels, (real, symmetry)) for name, labels, _, real, symmetry, _ in term.tensors)


def _names_in(expression: Expression) -> set[tuple[str, Labels, Any]]:
    divisors = [Term(tensors=tuple(map(factor_of, marked_in(c)))) for c in expression.term_map.values()]
    return {single for term in (*expression.term_map, *divisors) for single in _singles(term)}


def _with_labels(key: Any, value: Expression, present: set) -> list[tuple[Any, Expression]]:
    """{a: b} where the expression holds a[k] and no bare a: the same rule for each form of its brackets."""
    term = next(iter(key.term_map), ONE) if isinstance(key, Expression) and len(key.term_map) == 1 else ONE
    singles = list(_singles(term))
    if len(singles) != 1 or singles[0][1] or term.averages or singles[0] in present:
        return [(key, value)]
    forms = set()
    for name, labels, _ in present:
        stem, texts = split_texts(name, len(labels))
        if stem == singles[0][0] and texts:
            slots = iter(Index(f"\0slot{n}", x[1]) if x[0] >= FREE else _constant(x) for n, x in enumerate(labels))
            forms.add(tuple(text or next(slots) for text in texts))
    pairs = [tuple(_bracketed(x, form, bool(term.degree)) for x in (key, value)) for form in sorted(forms, key=str)]
    return [(a, b) for a, b in pairs] or [(key, value)]


def _constant(label: Label) -> Any:
    return Spin(label[2]) if label[0] == SPIN else label[2]


def _bracketed(expression: Expression, form: tuple, operators: bool) -> Expression:
    """`expression` with these brackets after the one operator, or the one tensor, of each term."""
    parts = []
    for term, coefficient in expression.term_map.items():
        bare = Term(term.word) if operators else Term(tensors=term.tensors)
        if term == ONE and not operators:
            parts.append(build({term: coefficient}))
            continue
        if len(list(_singles(bare))) != 1 or any(bare.labels()):
            raise InputError(f"It is not clear where the labels go in {expression}. Write them, as in {{a[k]: b[k]}}.")
        rest = build({term._replace(word=NO_WORD) if operators else term._replace(tensors=()): coefficient})
        labelled = Symbol(Term(bare.word[::-1]))[form].dag() if bare.word[0] else Symbol(bare)[form]
        parts.append(rest * labelled)
    return total(parts)


def _check_fit(key: Any, expression: Expression, present: set) -> None:
    """Refuse a key that fits nothing, if the expression has something else of its name."""
    symbols = {x for c in expression.term_map.values() for x in set(symbols_of(c)) - marked_in(c)}
    problem = None
    if isinstance(key, Index):
        if key not in expression.free_indices and key.name in {index.name for index in expression.free_indices}:
            problem = "an index over another range"
    elif is_sympy(key) and key not in symbols and key.name in {x.name for x in symbols} | {x[0] for x in present}:
        problem = "a tensor, or a symbol with other assumptions"
    for name, labels, declared in (x for term in getattr(key, "term_map", ()) for x in _singles(term)):
        alike = [(x, kind) for other, x, kind in present if other == name]
        same = [x for x, kind in alike if kind == declared and (len(x) == len(labels) or not labels)]
        if not alike and name in {x.name for x in symbols}:
            problem = "a sympy symbol"
        elif alike and not same:
            problem = "declared differently, or has another number of labels"
        elif same and all(any(map(_other_range, labels, x)) for x in same):
            problem = "indexed over another range"
    if problem:
        raise InputError(
            f"The rule for {key} would do nothing: what has that name in the expression is {problem}. "
            "Write the key with the expression's own declarations."
        )


def _other_range(a: Label, b: Label) -> bool:
    return min(a[0], b[0]) >= FREE and a[1] != b[1]


def _rules(key: Any, value: Expression) -> list[Rule]:
    """The rule for `key`, then those that its adjoint and its symmetry imply."""
    terms = key.term_map if isinstance(key, Expression) else {}
    term = next(iter(terms), ONE)
    if len(terms) != 1 or term.degree + len(term.tensors) + len(term.averages) != 1 or term.deltas or term.sums:
        raise InputError(f"Cannot replace {key!r}. A key is one index, sympy symbol, operator, tensor or average.")
    if any(len(label) > 3 for label in term.labels()):
        raise InputError(f"The key {key} has an offset. Write the rule for a plain site, as in {{c[i]: c[i - 1]}}.")
    value = value * reciprocal(terms[term])
    ((adjoint, sign),) = build({term: 1}).dag().term_map.items()
    rules = [(term, value), (adjoint, value.dag() * sign)]
    for pattern, image in rules[:]:
        if pattern.tensors and (factor := pattern.tensors[0])[4] in (SYMMETRIC, HERMITIAN):
            mirror = Term(tensors=(factor.at(transposed(factor.labels)),))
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
