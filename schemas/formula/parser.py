"""Reads a formula by recursive descent. Nothing in it is run as code.

    formula      term ~ sum ["|" interaction {+ interaction}] ["|" sum ~ sum]
    sum          [-] (0 | 1 | crossed) {(+ | -) (0 | 1 | crossed)}
    crossed      product {* product}
    product      factor {: factor}
    factor       "(" sum ")" | i(…) | C(…) | (name | call) [^ digits]
    call         function(expression) | lag(expression [, periods])
    expression   arithmetic and comparisons, of names, calls and constants
    interaction  name {^ name}

formulaic, which pyfixest uses, evaluates what is inside brackets as Python, and reads `x^2` as `x`.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations, product
from math import prod
from typing import TypeVar

from ..errors import ConfigError, suggest
from .terms import (
    COLUMN,
    FUNCTIONS,
    LAGS,
    NEGATIVE,
    NUMBER,
    TEXT,
    Category,
    Expression,
    Formula,
    Term,
)

_NAME, _NUMBER = r"[^\W\d][\w.]*", r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TEXT = r"""'[^']*'|"[^"]*\""""
_TOKEN = re.compile(rf"\s*(`(?:[^`]|``)+`|{_TEXT}|{_NUMBER}|{_NAME}|\*\*|[<>=!]=|\S)")
# How tightly each sign binds, as in Python, whose spacing and brackets pyfixest's names have.
_COMPARING, _NEGATING, _RAISING = 1, 4, 5
_BINDING = dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), _COMPARING)
_BINDING |= {"+": 2, "-": 2, "*": 3, "/": 3, NEGATIVE: _NEGATING, "**": _RAISING, "^": _RAISING}
# Choices, far above any real formula.
_MOST_TERMS, _MOST_PERIODS, _LONGEST_EXPRESSION = 1_000, 1_000, 100
_HELP = (
    "Write outcome ~ regressors | fixed effects | endogenous ~ instruments. A term is a column, "
    "a:b, a*b, a^2, log(a / b), I(a - b), i(category) or l(a, 1); put backticks around a name "
    "with spaces or signs."
)

Parsed = TypeVar("Parsed")


def parse_formula(text: str) -> Formula:
    return _Parser(text).whole(_Parser.formula)


def parse_term(text: str) -> Term:
    return _Parser(text).whole(_Parser.term)


def parse_interaction(text: str) -> tuple[str, ...]:
    """The columns of `country^year`."""
    return _Parser(text).whole(_Parser.interaction)


class _Parser:
    """A method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens: list[str] = _TOKEN.findall(text)
        self._intercept = True

    def whole(self, rule: Callable[["_Parser"], Parsed]) -> Parsed:
        try:
            parsed = rule(self)
        except RecursionError:
            raise self._error("it has too many brackets") from None
        if self._tokens:
            raise self._error(f"'{self._next}' is not expected there")
        return parsed

    def formula(self) -> Formula:
        outcome = self.term()
        self._expect("~")
        regressors = self._sum(constants=True)
        effects: list[tuple[str, ...]] = []
        endogenous: tuple[Term, ...] = ()
        instruments: tuple[Term, ...] = ()
        if not self._instruments_follow() and self._take("|"):
            effects.append(self.interaction())
            while self._take("+"):
                effects.append(self.interaction())
        if self._take("|"):
            endogenous = self._sum()
            self._expect("~")
            instruments = self._sum()
        distinct, intercept = tuple(dict.fromkeys(effects)), self._intercept or bool(effects)
        formula = Formula(outcome, regressors, distinct, endogenous, instruments, intercept)
        if self._tokens:
            return formula  # for `whole` to refuse
        terms = formula.terms
        if min(len({term.key for term in terms}), len(set(map(str, terms)))) < len(terms):
            raise self._error("a term has two roles")
        if len(instruments) < len(endogenous) and not any(t.categories for t in instruments):
            raise self._error("it has fewer instruments than endogenous regressors")
        if (effects or not intercept) and not regressors and not endogenous:
            raise self._error("it has no regressor")
        return formula

    def term(self) -> Term:
        """One that is a single number for each row, as an outcome is."""
        term, *more = self._product()
        if more or term.categories:
            raise self._error("the outcome, or a term to trim on, must be one number for each row")
        return term

    def interaction(self) -> tuple[str, ...]:
        columns = [self._name()]
        while self._take("^"):
            columns.append(self._name())
        return tuple(columns)

    def _instruments_follow(self) -> bool:
        """Whether the one part left is `| p ~ z`, and so there are no fixed effects."""
        return self._tokens.count("|") == 1 and "~" in self._tokens

    def _sum(self, constants: bool = False) -> tuple[Term, ...]:
        terms: dict[tuple[str, ...], Term] = {}
        sign = self._take("-") or "+"
        while sign:
            if constants and (constant := self._take("0", "1")):
                self._intercept = (constant == "1") == (sign == "+")
            else:
                for term in self._crossed():
                    if sign == "+":
                        terms.setdefault(term.key, term)
                    elif not terms.pop(term.key, None):
                        raise self._error(f"it has no {term} to take out. A difference is I(a - b)")
            sign = self._take("+", "-")
        if not terms and not constants:
            raise self._error("a part of it has no term")
        return tuple(terms.values())

    def _crossed(self) -> list[Term]:
        """`a*b` is `a`, `b` and `a:b`."""
        parts = [self._product()]
        while self._take("*"):
            parts.append(self._product())
        self._limit(len(part) + 1 for part in parts)
        sizes = range(1, len(parts) + 1)
        return [t for size in sizes for some in combinations(parts, size) for t in _products(some)]

    def _product(self) -> list[Term]:
        parts = [self._factor()]
        while self._take(":"):
            parts.append(self._factor())
        self._limit(map(len, parts))
        return _products(parts)

    def _factor(self) -> Sequence[Term]:
        if self._take("("):
            terms = self._sum()
            self._expect(")")
            return terms
        if self._tokens[:2] in (["i", "("], ["C", "("]):
            return [self._category()]
        values = [_unquoted(value) for value in self._columns_or_calls()]
        if self._take("^"):
            if not self._next.isdecimal():
                raise self._error("a power must be a whole number, or stand inside I(…)")
            if (power := self._whole_number()) != 1:
                exponent = Expression(NUMBER, str(power), value=str(power))
                values = [Expression("^", f"{v}^{power}", (v, exponent)) for v in values]
        return [Term((value,)) for value in values]

    def _category(self) -> Term:
        """`C(a)`, or `i(a, [b], [ref=…], [ref2=…])`."""
        as_in_r = self._tokens[0] == "C"
        del self._tokens[:2]
        first = _unquoted(self._value())
        second, references = None, {}
        while not as_in_r and self._take(","):
            key = self._next if self._tokens[1:2] == ["="] else None
            del self._tokens[: 2 if key else 0]
            if key in ("ref", "ref2"):
                references[key] = self._levels()
            elif key in (None, "var2") and not second:
                second = _unquoted(self._value())
            else:
                raise self._error("i(…) takes a category, a second variable, ref and ref2")
        self._expect(")")
        category = Category(first, "C" if as_in_r else "i", references.get("ref", ()), bool(second))
        if "ref2" not in references:
            return Term((category, second) if second else (category,))
        if not second:
            raise self._error("ref2 is a level of the second variable of i(…), which has none")
        return Term((category, Category(second, "i", references["ref2"], paired=True)))

    def _levels(self) -> tuple[str, ...]:
        """One level, or several in square brackets."""
        several, levels = self._take("["), list[str]()
        while not levels or (several and self._take(",")):
            sign = self._take("-")
            if self._next in ("True", "False"):
                levels.append(self._tokens.pop(0))
            elif constant := self._constant():
                levels.append(sign + constant.value)
            else:
                raise self._error("a reference level is a number, or text in quotes")
        if several:
            self._expect("]")
        return tuple(levels)

    def _columns_or_calls(self) -> list[Expression]:
        """One, but for a range of lags such as `l(x, 0:2)`."""
        if self._tokens[1:2] != ["("]:
            name = self._name()
            quoted = name if re.fullmatch(_NAME, name) else f"`{name}`"
            return [Expression(COLUMN, quoted, value=name)]
        written = self._tokens[0]
        function = written.removeprefix("np.")
        if function not in (known := (*FUNCTIONS, *LAGS)):
            raise self._error(f"{written}(…) cannot be used there. {suggest(function, known)}")
        del self._tokens[:2]
        argument = self._value()
        if function in LAGS and self._take(","):
            first = self._whole_number()
            last = self._whole_number() if self._take(":") else first
            calls = [
                Expression(function, f"{written}({argument}, {periods})", (argument,), str(periods))
                for periods in range(min(first, last), max(first, last) + 1)
            ]
        else:
            periods = "1" if function in LAGS else ""
            calls = [Expression(function, f"{written}({argument})", (argument,), periods)]
        self._expect(")")
        return calls

    def _value(self) -> Expression:
        before = len(self._tokens)
        value = self._expression()
        if before - len(self._tokens) > _LONGEST_EXPRESSION:
            raise self._error("an expression is too long")
        return self._no_text(value)

    def _expression(self, tighter_than: int = 0) -> Expression:
        left = self._operand()
        while (binding := _BINDING.get(self._next, 0)) > tighter_than:
            sign, raising = self._tokens.pop(0), binding == _RAISING
            right = self._expression(binding - raising)  # a^b^c is a^(b^c)
            if binding == _COMPARING == _BINDING.get(self._next):
                raise self._error("write a < x < b as (a < x) * (x < b)")
            on_left = _bracketed(left, binding + (raising or binding == _COMPARING))
            name = f"{on_left} {sign} {_bracketed(right, binding + (not raising))}"
            if not (sign in ("==", "!=") and left.column and right.operator == TEXT):
                left, right = self._no_text(left), self._no_text(right)
            left = Expression("^" if raising else sign, name, (left, right))
        return left

    def _operand(self) -> Expression:
        if self._take("-"):
            value = self._no_text(self._expression(_NEGATING))
            return Expression(NEGATIVE, f"-{_bracketed(value, _NEGATING)}", (value,))
        if self._take("("):
            value = self._expression()
            self._expect(")")
            return value
        if constant := self._constant():
            return constant
        value, *more = self._columns_or_calls()
        if more:
            raise self._error("a range of lags cannot stand inside an expression")
        return value

    def _constant(self) -> Expression | None:
        token = self._next
        if re.fullmatch(_TEXT, token):
            return Expression(TEXT, repr(token[1:-1]), value=self._tokens.pop(0)[1:-1])
        if re.fullmatch(_NUMBER, token):
            name = token if token.isdecimal() else repr(float(token))
            return Expression(NUMBER, name, value=self._tokens.pop(0))
        return None

    def _no_text(self, value: Expression) -> Expression:
        if value.operator == TEXT:
            raise self._error(f"text can only be compared, as in I(column == {value})")
        return value

    def _whole_number(self) -> int:
        sign = -1 if self._take("-") else 1
        if not self._next.isdecimal() or float(self._next) > _MOST_PERIODS:
            raise self._error(f"a whole number up to {_MOST_PERIODS:,} is expected at {self._here}")
        return sign * int(float(self._tokens.pop(0)))

    def _name(self) -> str:
        if len(self._next) > 2 and self._next[0] == "`":
            return self._tokens.pop(0)[1:-1].replace("``", "`")
        if not re.fullmatch(_NAME, self._next):
            raise self._error(f"a column name is expected at {self._here}")
        return self._tokens.pop(0)

    def _limit(self, sizes: Iterable[int]) -> None:
        if prod(sizes) > _MOST_TERMS:
            raise self._error(f"it has more than {_MOST_TERMS:,} terms")

    @property
    def _next(self) -> str:
        return self._tokens[0] if self._tokens else ""

    @property
    def _here(self) -> str:
        return f"'{self._next or 'the end'}'"

    def _take(self, *tokens: str) -> str:
        """The next token if it is one of these, or else nothing."""
        return self._tokens.pop(0) if self._next in tokens else ""

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self._error(f"'{token}' is missing at {self._here}")

    def _error(self, cause: str) -> ConfigError:
        ended = cause.strip() if cause.strip()[-1] in ".?" else f"{cause}."
        return ConfigError(f"The formula '{self._text}' cannot be read: {ended} {_HELP}")


def _products(parts: Sequence[Sequence[Term]]) -> list[Term]:
    """Each way to take a term from every part. `a:a` is a square, but not from `(a + b):a`."""
    merged = [[f for term in chosen for f in term.factors] for chosen in product(*parts)]
    return [Term(tuple(dict.fromkeys(each) if merged[1:] else each)) for each in merged]


def _bracketed(value: Expression, binding: int) -> str:
    return f"({value})" if _BINDING.get(value.operator, binding) < binding else str(value)


def _unquoted(value: Expression) -> Expression:
    """A column, or its log, is named without backticks."""
    if value.column:
        return replace(value, name=value.column)
    if value.name.startswith("log(") and value.operator == "log" and value.arguments[0].column:
        return replace(value, name=f"log({value.arguments[0].column})")
    return value
