"""One sample's variables: the formula's terms, with a dummy for each level of a category.

Rows hold only their levels' keys. The dummies are made when a pass needs them, and never stored.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product
from typing import Any

import numpy as np

from ....schemas.errors import InputError, LimitError, listing
from ....schemas.formula import Category, Formula, Term
from ...shared.grouping import Floats, Ints
from .evaluate import Labels
from .least_squares import INTERCEPT, Equation

MAX_VARIABLES = 1_000
"""A choice: every pass takes the cross-products of all of them."""

Cell = tuple[tuple[int, int], ...]
"""Categories by their positions, each with the key of a level."""
Coding = dict[Category, bool]
"""Categories, each with whether it leaves out a level."""


@dataclass(frozen=True)
class Design:
    equation: Equation
    sources: Mapping[str, tuple[int, Cell] | None]
    """Each variable is a term's number in a cell, and zero elsewhere. The constant has None."""
    shift: Floats
    """Subtracted from the variables first, so that no precision is lost to their means."""

    @classmethod
    def of(cls, formula: Formula, means: Floats, levels: Sequence[Labels]) -> "Design":
        """From the means of the terms' numbers, and the levels that the sample has."""
        constant = constant_of(formula)
        sources: dict[str, tuple[int, Cell] | None] = dict.fromkeys(constant)
        sources[str(formula.outcome)] = (0, ())
        ordered = [_in_order(each) for each in levels]
        terms, categories = formula.terms, formula.categories

        def names(role: Sequence[Term], beside: Sequence[Term] = ()) -> tuple[str, ...]:
            codings = _codings([*beside, *role], formula.intercept)
            found: dict[str, tuple[int, Cell]] = {}
            for term in role:
                dummies = (
                    (name, (terms.index(term), cell))
                    for coding in codings[term]
                    for name, cell in _dummies(term, coding, categories, ordered)
                )
                # A category with nothing but its reference level is a variable of zeros.
                nothing = {str(term): (terms.index(term), ((0, 0), (0, 1)))}
                found |= dict(islice(dummies, MAX_VARIABLES + 1)) or nothing
                if len(sources) + len(found) > MAX_VARIABLES:
                    raise LimitError(
                        f"With {term} the regression has more than {MAX_VARIABLES:,} variables, "
                        "which is the limit. Put the category among the fixed effects, after `|`."
                    )
            sources.update(found)
            return tuple(found)

        equation = Equation(
            str(formula.outcome),
            (*names(formula.regressors), *constant),
            names(formula.endogenous, formula.regressors),
            names(formula.instruments, formula.regressors),
        )
        shift = [means[s[0]] if s and not s[1] else 0.0 for s in sources.values()]
        return cls(equation, sources, np.array(shift) * formula.intercept)

    @property
    def variables(self) -> list[str]:
        return list(self.sources)

    def values(self, numbers: Floats, keys: Ints) -> Floats:
        """The variables, one a row, from the terms' numbers and the categories' keys."""
        if list(self.sources.values()) == [(term, ()) for term in range(len(numbers))]:
            return numbers
        values = np.ones((len(self.sources), numbers.shape[1]))
        for row, source in zip(values, self.sources.values(), strict=True):
            if source:
                row[:] = numbers[source[0]]
                for category, key in source[1]:
                    row *= keys[category] == key
        return values


def constant_of(formula: Formula) -> tuple[str, ...]:
    """The intercept, if the model has one and no fixed effect absorbs it."""
    return (INTERCEPT,) if formula.intercept and not formula.fixed_effects else ()


def check_references(formula: Formula, labels: Sequence[Labels]) -> None:
    for category in (each for term in formula.terms for each in term.categories):
        levels = _in_order(labels[formula.categories.index(category.of)]).values()
        for reference in category.references:
            if levels and not any(_is(level, reference) for level in levels):
                raise InputError(
                    f"{category.of} is never {reference} in the rows that can be used, so that "
                    f"cannot be its reference. Choose one of {listing(map(str, levels))}."
                )


def _codings(terms: Sequence[Term], intercept: bool) -> dict[Term, list[Coding]]:
    """Each term as products of dummies that add nothing which simpler terms already span.

    This is the rule of R, patsy and formulaic. All the dummies of a category span its contrasts and
    the constant, so a term spans a product of contrasts for each subset of its categories.
    """
    spanned: set[tuple[Any, ...]] = {((), frozenset())} if intercept else set()
    codings = {}
    for term in sorted(terms, key=lambda term: len(term.factors)):
        free = [each for each in dict.fromkeys(term.categories) if not each.paired]
        rest = Term(tuple(factor for factor in term.factors if factor not in free)).key
        parts: list[Coding] = []
        for subset in (s for size in range(len(free) + 1) for s in combinations(free, size)):
            if (key := (rest, frozenset(each.of for each in subset))) not in spanned:
                spanned.add(key)
                _merge(parts, dict.fromkeys(subset, True))
        paired = {each: False for each in term.categories if each.paired}
        codings[term] = [part | paired for part in parts]
    return codings


def _merge(parts: list[Coding], new: Coding) -> None:
    """Adds a product. With the one that lacks a category's contrasts, it makes all its dummies."""
    for part in parts:
        extra = [each for each in new if each not in part]
        if len(extra) == 1 and new[extra[0]] and part.items() <= new.items():
            parts.remove(part)
            return _merge(parts, new | {extra[0]: False})
    return parts.append(new)


def _dummies(
    term: Term, coding: Coding, categories: Sequence[Any], levels: Sequence[Labels]
) -> Iterator[tuple[str, Cell]]:
    choices: list[list[tuple[str, Cell]]] = []
    for factor in term.factors:
        if not isinstance(factor, Category):
            choices.append([(str(factor), ())])
        elif factor in coding:
            position, contrast = categories.index(factor.of), coding[factor]
            kept: list[tuple[str, Cell]] = [
                (factor.name(level, contrast), ((position, key),))
                for key, level in levels[position].items()
                if not any(_is(level, reference) for reference in factor.references)
            ]
            choices.append(kept[1:] if contrast and not factor.references else kept)
    # Of two categories in i(a, b) with no reference, the first cell is left out.
    skipped = [each.references for each in term.categories if each.paired] == [(), ()]
    for chosen in islice(product(*choices), int(skipped), None):
        yield ":".join(name for name, _ in chosen), sum((cell for _, cell in chosen), ())


def _in_order(levels: Labels) -> Labels:
    """Codes that are all digits go by their numbers, although they are stored as text."""
    digits = all(isinstance(level, str) and level.isdecimal() for level in levels.values())
    rank = (lambda pair: (float(pair[1]), pair[1])) if digits else (lambda pair: pair[1])
    return Labels(sorted(levels.items(), key=rank))


def _is(level: object, reference: str) -> bool:
    if str(level) == reference or isinstance(level, str):
        return str(level) == reference
    try:
        return level == float(reference)
    except ValueError:
        return False
