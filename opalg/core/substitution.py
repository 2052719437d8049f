"""Replacing indices, symbols, operators, tensors and averages in an expression."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence, Set
from itertools import permutations, product, starmap
from typing import Any, NamedTuple, Protocol, runtime_checkable

from ..errors import InputError
from .averages import averaged
from .coefficients import RATIONAL, Coefficient, Formula, is_sympy, reciprocal, symbols_of
from .labels import FREE, Index, Label, Labels, Renaming, scratch, to_label
from .orbitals import Orbital
from .polynomial import P, Polynomial, relabel, summed
from .quotients import absorbed, factor_of, marked_in
from .terms import ONE, PLAIN, SYMMETRIC, Term, renamed, transposed
from .texts import labelled, split_texts
from .words import NO_WORD, Word, sorted_word
from .written import as_written

Rule = tuple[Term, Polynomial]


@runtime_checkable
class SpinLike(Protocol):
    """A whole spin, such as S[i]."""

    @property
    def minus(self) -> Polynomial: ...

    @property
    def z(self) -> Polynomial: ...


class _Named(NamedTuple):
    """An operator or a tensor, and how it was declared."""

    name: str
    labels: Labels
    declared: Hashable


def substitute(expression: P, replacements: Mapping) -> P:
    if not hasattr(replacements, "items"):
        raise InputError(f"substitute takes a dict, as in {{old: new}}, not a {type(replacements).__name__}.")
    rename: Renaming = {}
    symbols, groups, present = {}, [], _names_in(expression)
    pairs, orbitals = _by_component(replacements)
    for key, value in pairs:
        if isinstance(key, Index):
            if isinstance(value, Index) and value.over != key.over:
                raise InputError(f"{key} runs over {key.over!r} and {value} over {value.over!r}. Use the same range.")
            rename[to_label(key)] = to_label(value)
        elif is_sympy(key) and (key.is_Symbol or key.is_Indexed):
            symbols[key] = _scalar(key, value)
        else:
            groups += [_rules(*pair) for pair in _with_labels(key, Polynomial.of(value), present)]
    _check_fit([key for key, _ in pairs], expression, present)
    relabelled = relabel(expression, rename)
    result = _replaced(relabelled, symbols, _ranked(groups))
    shapes = [str(_shape(pattern)[0]) for group in groups for pattern in dict(group[:2]) if _width(pattern)]
    if len(set(shapes)) < len(shapes) and _replaced(relabelled, symbols, _ranked(groups[::-1])) != result:
        warnings.warn(
            "Two rules fit the same factor, and neither is narrower than the other, so the first one is used. Add a "
            "rule for the labels at which both fit, or substitute in two steps.",
            stacklevel=3,
        )
    for orbital in orbitals:
        result = orbital.resolve(result)
    return expression.wrap(result.term_map, result.summed_names)


def _by_component(replacements: Mapping) -> tuple[list[tuple[Any, Any]], list[Orbital]]:
    """The rule for a whole spin is one for S⁻ and one for Sᶻ, or those of an orbital. Any other rule stays."""
    pairs, orbitals = [], list[Orbital]()
    for key, value in replacements.items():
        if not isinstance(key, SpinLike):
            pairs.append((key, value))
        elif any(mode.species.ladder for mode in key.minus.modes()):
            orbitals.append(Orbital(f"\0orbital {len(orbitals)}", key.minus, *_components(value)))
            pairs += orbitals[-1].rules
        else:
            pairs += zip((key.minus, key.z), _components(value), strict=True)
    return pairs, orbitals


def _components(spin: object) -> tuple[Polynomial, Polynomial]:
    """S⁻ and Sᶻ."""
    if isinstance(spin, SpinLike):
        return spin.minus, spin.z
    if isinstance(spin, Set | Mapping) or not (isinstance(spin, Collection) and len(spin) == 3):
        raise InputError(f"A spin is replaced by another spin, or by its three components (x, y, z), not by {spin}.")
    x, y, z = map(Polynomial.of, spin)
    return x - 1j * y if y else x, z


def _ranked(groups: Sequence[Sequence[Rule]]) -> list[Rule]:
    """Of two rules that fit, the one with fewer indices wins, then a written one over an implied, then the first."""
    rules = [group[0] for group in groups] + [rule for group in groups for rule in group[1:]]
    return sorted(rules, key=lambda rule: _width(rule[0]))


def _replaced(expression: Polynomial, symbols: Mapping[Formula, Coefficient], rules: Sequence[Rule]) -> Polynomial:
    parts = [Polynomial.wrap({}, expression.summed_names)]
    for term, coefficient in (as_written(expression.term_map) if rules else expression.term_map).items():
        own = dict(symbols)
        for symbol in marked_in(coefficient):
            tensor = Term(tensors=(factor_of(symbol),))
            own[symbol] = _scalar(symbol, _apply(tensor, rules, Polynomial.of(tensor)))
        if own and type(coefficient) not in RATIONAL:
            coefficient = coefficient.subs(own, simultaneous=True)
        parts.append(_replace_in(term, rules) * coefficient)
    return Polynomial.total(parts)


def _scalar(symbol: Formula, value: object) -> Coefficient:
    if not (terms := absorbed(Polynomial.of(value).term_map)).keys() <= {ONE}:
        raise InputError(f"The symbol {symbol} can be replaced by a number or a sympy expression, not by {value}.")
    return terms.get(ONE, 0)


def _width(pattern: Term) -> int:
    return len({label for label in pattern.labels() if label.kind == FREE})


def _singles(term: Term) -> list[_Named]:
    tensors = [_Named(factor.name, factor.labels, (factor.real, factor.symmetry)) for factor in term.tensors]
    return [_Named(mode.name, mode.labels, mode.species.family) for mode in term.modes()] + tensors


def _names_in(expression: Polynomial) -> set[_Named]:
    divisors = [Term(tensors=tuple(map(factor_of, marked_in(c)))) for c in expression.term_map.values()]
    return {single for term in (*expression.term_map, *divisors) for single in _singles(term)}


def _with_labels(key: object, value: Polynomial, present: set[_Named]) -> list[tuple[object, Polynomial]]:
    """{a: b} where the expression holds a[k] and no bare a: the same rule for each form of its brackets."""
    if not (isinstance(key, Polynomial) and len(key.term_map) == 1):
        return [(key, value)]
    ((term, _),) = key.term_map.items()
    if len(singles := _singles(term)) != 1 or singles[0].labels or term.averages or singles[0] in present:
        return [(key, value)]
    forms = set()
    for name, labels, _ in present:
        stem, texts = split_texts(name, len(labels))
        if stem == singles[0].name and texts:
            indices = scratch("slot", (x.over for x in labels))
            slots = (index if x.kind >= FREE else x.value for x, index in zip(labels, indices, strict=True))
            forms.add(tuple(text or next(slots) for text in texts))
    operators = term.degree > 0
    constants = not operators or bool(term.word.spins)  # a number can stand for every entry, or for every spin
    if forms and not all(_takes_labels(x, operators) or (constants and x == ONE) for x in value.term_map):
        message = f"The rule for {key} does nothing: it is not clear where the labels go in {value}."
        warnings.warn(f"{message} Write them, as in {{a[k]: b[k]}}.", stacklevel=4)
        return []
    pairs = [[_bracketed(x, form, operators) for x in (key, value)] for form in sorted(forms, key=str)]
    return [(a, b) for a, b in pairs] or [(key, value)]


def _takes_labels(term: Term, operators: bool) -> bool:
    singles = _singles(Term(term.word) if operators else Term(tensors=term.tensors))
    return len(singles) == 1 and not singles[0].labels


def _bracketed(expression: Polynomial, form: tuple, operators: bool) -> Polynomial:
    """`expression` with these brackets after the one operator, or the one tensor, of each term."""

    def change(term: Term) -> Term:
        if operators:
            return term._replace(word=labelled(Term(term.word), form).word)
        return term._replace(tensors=term.tensors and labelled(Term(tensors=term.tensors), form).tensors)

    return expression.with_terms(change)


def _check_fit(keys: Sequence, expression: Polynomial, present: set[_Named]) -> None:
    """Warn of a name that the expression has in one sense, and the keys only in others."""
    symbols = {x for c in expression.term_map.values() for x in set(symbols_of(c)) - marked_in(c)}
    own = {x.name for x in (*symbols, *present)}
    fits: dict[tuple[str, bool], list[bool]] = {}  # by name, and by whether that is an index's
    for key in keys:
        if isinstance(key, Index):
            if key.name in {index.name for index in expression.free_indices}:
                fits.setdefault((key.name, True), []).append(key in expression.free_indices)
        elif is_sympy(key) and key.name in own:
            fits.setdefault((key.name, False), []).append(key in symbols or key.is_Indexed)
        for single in (x for term in getattr(key, "term_map", ()) for x in _singles(term) if x.name in own):
            fits.setdefault((single.name, False), []).append(any(_fits(single, x) for x in present))
    for name in (name for (name, _), found in fits.items() if not any(found)):
        warnings.warn(
            f"The rule for {name} may not do what is meant: what has that name in the expression is declared "
            "differently, or has another range or number of labels. Write the key with the expression's declarations.",
            stacklevel=4,
        )


def _fits(key: _Named, other: _Named) -> bool:
    if (key.name, key.declared) != (other.name, other.declared) or len(key.labels) not in (0, len(other.labels)):
        return False
    return all(min(a.kind, b.kind) < FREE or a.over == b.over for a, b in zip(key.labels, other.labels, strict=False))


def _rules(key: object, value: Polynomial) -> list[Rule]:
    """The rule for `key`, then those that its adjoint and its symmetry imply."""
    terms = as_written(key.term_map) if isinstance(key, Polynomial) else {}
    term = next(iter(terms), ONE)
    factors = len(_letters(term.word)) + len(term.tensors) + len(term.averages)
    if len(terms) != 1 or factors != 1 or term.deltas or term.sums:
        raise InputError(
            f"Cannot replace {key!r}. A key is one index, sympy symbol, operator, tensor or average, or a spin or its "
            "plus, minus or z."
        )
    if any(label.offset for label in term.labels()):
        raise InputError(f"The key {key} has an offset. Write the rule for a plain site, as in {{c[i]: c[i - 1]}}.")
    value = value * reciprocal(terms[term])
    ((adjoint, sign),) = Polynomial.of(term).dag().term_map.items()
    rules = [(term, value), (adjoint, value.dag() * sign)]
    for pattern, image in rules[:]:
        if pattern.tensors and (factor := pattern.tensors[0]).symmetry != PLAIN:
            mirror = Term(tensors=(factor.at(transposed(factor.labels)),))
            rules.append((mirror, image if factor.symmetry == SYMMETRIC else image.dag()))
    return rules


def _shape(term: Term) -> tuple[tuple, Labels]:
    """What a single factor is, apart from its labels, and those labels."""
    words = [[[(name, len(x), kind) for name, x, kind in side] for side in w] for w in (term.word, *term.averages)]
    return (words, [(f.name, len(f.labels), f.conjugate, f.internal) for f in term.tensors]), tuple(term.labels())


def _apply(factor: Term, rules: Sequence[Rule], otherwise: Polynomial) -> Polynomial:
    """A rule for c[0] applies to c[k] only where k = 0, so each rule comes with the deltas under which it holds."""
    shape, labels = _shape(factor)
    result, unmatched = Polynomial(), Polynomial.of(1)
    for pattern, image in rules:
        for sign, wanted in _orders(pattern, shape):
            bound: Renaming = {}
            deltas = []
            for slot, label in zip(wanted, labels, strict=True):
                if slot.kind == FREE and slot not in bound and (label.kind < FREE or label.over == slot.over):
                    bound[slot] = label
                else:
                    deltas.append((bound.get(slot, slot), label))
            where = unmatched * Polynomial.of(Term(deltas=tuple(deltas)))
            result += where * relabel(image, bound) * sign
            unmatched -= where
    return result + unmatched * otherwise


def _orders(pattern: Term, shape: tuple) -> Iterator[tuple[int, Labels]]:
    """The labels of `pattern` in each order of its operators that has this shape, with the order's sign."""
    words = starmap(Word, product(*map(permutations, pattern.averages[0]))) if pattern.averages else [NO_WORD]
    for word in words:
        order = pattern._replace(averages=(word,)) if pattern.averages else pattern
        found, labels = _shape(order)
        if found == shape:
            yield sorted_word(word)[0], labels


def _letters(word: Word) -> list[Word]:
    """The single operators whose product is a written word."""
    return [
        Word.single(mode._replace(species=letter.species), creates)
        for mode, creates in word.written()
        for letter in mode.species.letters(creates)
        for _ in range(letter.power)
    ]


def _replace_word(word: Word, rules: Sequence[Rule]) -> Polynomial:
    result = Polynomial.of(1)
    for single in map(Term, _letters(word)):
        result *= _apply(single, rules, Polynomial.of(single))
    return result


def _replace_in(term: Term, rules: Sequence[Rule]) -> Polynomial:
    if not rules:
        return Polynomial.of(term)
    opened = scratch("open", term.sums)
    term = renamed(term, dict(zip(term.dummies(), map(to_label, opened), strict=True)))
    result = Polynomial.of(Term(deltas=term.deltas)) * _replace_word(term.word, rules)
    for factor in term.tensors:
        single = Term(tensors=(factor,))
        result *= _apply(single, rules, Polynomial.of(single))
    for word in term.averages:
        result *= _apply(Term(averages=(word,)), rules, averaged(_replace_word(word, rules)))
    return summed(result, *opened)


def unroll(expression: P, over: str, labels: Sequence[Label]) -> P:
    """Write out a range whose values are known: sums term by term, and x[s] as Σ_v δ(s, v) x[v]."""
    raw: list[tuple[Term, Coefficient]] = []
    for term, coefficient in expression.term_map.items():
        open_labels = sorted({x for x in (*term.labels(), *term.dummies()) if x.kind >= FREE and x.over == over})
        ways = [term.deltas]
        for label in open_labels:
            ways = [(*deltas, (label, value)) for deltas in ways for value in labels]
        raw += [(term._replace(deltas=deltas), coefficient) for deltas in ways]
    return expression.collect(raw, expression.summed_names)
