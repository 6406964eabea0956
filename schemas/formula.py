"""Formulas in the style of fixest: `y ~ x + log(z) | firm_id^product + year | p ~ instrument`."""

import re
from dataclasses import dataclass
from itertools import combinations

from .errors import ConfigError

# A name in backticks, a plain name or number, or any other single character.
_TOKEN = re.compile(r"\s*(`(?:[^`]|``)+`|[\w.]+|\S)")
_HELP = (
    "Write outcome ~ regressors | fixed effects | endogenous ~ instruments. A term is a column, "
    "log(column), a:b, a*b or a^2; put backticks around a name with spaces or signs."
)


@dataclass(frozen=True)
class Factor:
    """A column or its log, to a whole power."""

    column: str
    log: bool = False
    power: int = 1

    def __str__(self) -> str:
        base = f"log({self.column})" if self.log else self.column
        return base if self.power == 1 else f"{base}^{self.power}"


@dataclass(frozen=True)
class Term:
    """A product of factors."""

    factors: tuple[Factor, ...]

    def __str__(self) -> str:
        return ":".join(map(str, self.factors))


@dataclass(frozen=True)
class Formula:
    """A fixed effect is the columns whose combinations are its levels."""

    outcome: Term
    regressors: tuple[Term, ...] = ()
    fixed_effects: tuple[tuple[str, ...], ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    @property
    def terms(self) -> list[Term]:
        return [self.outcome, *self.endogenous, *self.regressors, *self.instruments]

    @property
    def columns(self) -> list[str]:
        used = [factor.column for term in self.terms for factor in term.factors]
        return list(dict.fromkeys([*used, *(c for effect in self.fixed_effects for c in effect)]))


def parse_formula(text: str) -> Formula:
    return _Parser(text).formula()


def parse_term(text: str) -> Term:
    parser = _Parser(text)
    term = parser.term()
    parser.end()
    return term


def parse_interaction(text: str) -> tuple[str, ...]:
    """The columns of `country^year`."""
    parser = _Parser(text)
    columns = parser.interaction()
    parser.end()
    return columns


class _Parser:
    """Recursive descent, with a method for each rule. Nothing in a formula is run as code.

    formula      term ~ (1 | [1 +] sum) ["|" interaction {+ interaction}] ["|" sum ~ sum]
    sum          crossed {+ crossed}
    crossed      term {* term}
    term         factor {: factor}
    factor       (name | log(name)) [^ digits]
    interaction  name {^ name}
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens: list[str] = _TOKEN.findall(text)

    def formula(self) -> Formula:
        outcome = self.term()
        self._expect("~")
        regressors = () if self._take("1") and not self._take("+") else self._sum()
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
        self.end()
        formula = Formula(
            outcome, regressors, tuple(dict.fromkeys(effects)), endogenous, instruments
        )
        if len(set(map(str, formula.terms))) < len(formula.terms):
            raise self._error("a term has two roles")
        if len(instruments) < len(endogenous):
            raise self._error("it has fewer instruments than endogenous regressors")
        if effects and not regressors and not endogenous:
            raise self._error("it has no regressor")
        return formula

    def term(self) -> Term:
        factors = [self._factor()]
        while self._take(":"):
            factors.append(self._factor())
        return Term(tuple(factors))

    def interaction(self) -> tuple[str, ...]:
        columns = [self._name()]
        while self._take("^"):
            columns.append(self._name())
        return tuple(columns)

    def end(self) -> None:
        if self._tokens:
            raise self._error(f"'{self._tokens[0]}' is not expected there")

    def _instruments_follow(self) -> bool:
        """Whether the one part left is `| p ~ z`, and so there are no fixed effects."""
        return self._tokens.count("|") == 1 and "~" in self._tokens

    def _sum(self) -> tuple[Term, ...]:
        terms = self._crossed()
        while self._take("+"):
            terms += self._crossed()
        return tuple(dict.fromkeys(terms))

    def _crossed(self) -> list[Term]:
        """`a*b` is `a`, `b` and `a:b`."""
        parts = [self.term()]
        while self._take("*"):
            parts.append(self.term())
        return [
            Term(tuple(factor for part in chosen for factor in part.factors))
            for size in range(1, len(parts) + 1)
            for chosen in combinations(parts, size)
        ]

    def _factor(self) -> Factor:
        log = self._tokens[:2] == ["log", "("]
        if log:
            del self._tokens[:2]
        column = self._name()
        if log:
            self._expect(")")
        if not self._take("^"):
            return Factor(column, log)
        if not self._tokens or not self._tokens[0].isdecimal():
            raise self._error("a power must be a whole number")
        return Factor(column, log, int(self._tokens.pop(0)))

    def _name(self) -> str:
        token = self._tokens.pop(0) if self._tokens else ""
        if len(token) > 2 and token[0] == "`":
            return token[1:-1].replace("``", "`")
        if not re.fullmatch(r"[^\W\d][\w.]*", token):
            raise self._error(f"a column name is expected at '{token or 'the end'}'")
        return token

    def _take(self, token: str) -> bool:
        found = self._tokens[:1] == [token]
        if found:
            del self._tokens[0]
        return found

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self._error(f"'{token}' is missing")

    def _error(self, cause: str) -> ConfigError:
        return ConfigError(f"The formula '{self._text}' cannot be read: {cause}. {_HELP}")
