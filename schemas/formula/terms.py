"""What a formula is made of. Each part prints as the name that its coefficient gets."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ..errors import ConfigError

COLUMN, NUMBER, TEXT, NEGATIVE = "column", "number", "text", "unary -"
FUNCTIONS = ("I", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "arcsinh")
LAGS = ("l", "f", "d")


@dataclass(frozen=True)
class Expression:
    """A value for each row."""

    operator: str
    """A sign or a function, or for a leaf `COLUMN`, `NUMBER` or `TEXT`."""
    name: str
    arguments: tuple["Expression", ...] = ()
    value: str = ""
    """A leaf's column or constant, or a lag's number of periods."""

    def __str__(self) -> str:
        return self.name

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing more."""
        return self.value if self.operator == COLUMN else None

    def parts(self) -> Iterator["Expression"]:
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    @property
    def compares_text(self) -> bool:
        """If so, the arguments are a column and then a text."""
        return any(argument.operator == TEXT for argument in self.arguments)

    def numbers(self) -> Iterator[str]:
        """The columns that are read as numbers."""
        if self.column:
            yield self.column
        elif not self.compares_text:
            for argument in self.arguments:
                yield from argument.numbers()


@dataclass(frozen=True)
class Category:
    """A dummy for each value of an expression."""

    of: Expression
    written: Literal["i", "C", "bare"]
    references: tuple[str, ...] = ()
    paired: bool = False
    """Whether it is one of the two in `i(a, b)`, which lose no level but their references."""

    def __str__(self) -> str:
        if self.written == "bare":
            return str(self.of)
        references = f", ref={', '.join(self.references)}" if self.references else ""
        return f"{self.written}({self.of}{references})"

    def name(self, level: object, contrast: bool) -> str:
        """Of one level's dummy, as in pyfixest. A contrast is with a level that is left out."""
        if self.written == "i":
            return f"{self.of}::{level}"
        return f"{self}[{'T.' if contrast else ''}{level}]"


Factor = Expression | Category


@dataclass(frozen=True)
class Term:
    """A product of factors."""

    factors: tuple[Factor, ...]

    def __str__(self) -> str:
        return ":".join(map(str, self.factors))

    @property
    def key(self) -> tuple[str, ...]:
        """The same for `a:b` and `b:a`."""
        return tuple(sorted(map(str, self.factors)))

    @property
    def categories(self) -> list[Category]:
        return [factor for factor in self.factors if isinstance(factor, Category)]

    def with_text(self, columns: Collection[str]) -> "Term":
        """The term with these columns as categories, where they stand by themselves."""
        factors: list[Factor] = []
        for factor in self.factors:
            if isinstance(factor, Expression) and factor.column in columns:
                first = factors[-1] if factors else None
                paired = isinstance(first, Category) and first.paired
                factor = Category(factor, "i" if paired else "bare", paired=paired)
            factors.append(factor)
        return Term(tuple(factors))


@dataclass(frozen=True)
class Formula:
    """A fixed effect is the columns whose combinations are its levels."""

    outcome: Term
    regressors: tuple[Term, ...] = ()
    fixed_effects: tuple[tuple[str, ...], ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    intercept: bool = True
    """Whether the model has a constant, of its own or among the fixed effects."""

    @property
    def terms(self) -> list[Term]:
        return [self.outcome, *self.endogenous, *self.regressors, *self.instruments]

    @property
    def term_columns(self) -> list[str]:
        return list(dict.fromkeys(part.column for part in self._parts if part.column))

    @property
    def columns(self) -> list[str]:
        effects = [column for effect in self.fixed_effects for column in effect]
        return list(dict.fromkeys([*self.term_columns, *effects]))

    @property
    def categories(self) -> list[Expression]:
        """What the terms' categories are of."""
        return list(dict.fromkeys(each.of for term in self.terms for each in term.categories))

    @property
    def numbers(self) -> list[str]:
        """The columns that terms read as numbers."""
        computed = [each for each in self.categories if not each.column]
        computed += [f for term in self.terms for f in term.factors if isinstance(f, Expression)]
        return list(dict.fromkeys(name for each in computed for name in each.numbers()))

    @property
    def labels(self) -> list[str]:
        """The columns that terms read as they are."""
        compared = [part.arguments[0] for part in self._parts if part.compares_text]
        return list(dict.fromkeys(e.column for e in (*self.categories, *compared) if e.column))

    @property
    def has_lags(self) -> bool:
        return any(part.operator in LAGS for part in self._parts)

    def check_panel(self, panel: Sequence[str]) -> None:
        if self.has_lags and not panel:
            raise ConfigError(
                "l(), f() and d() need to know the unit and the period. Give their columns, as in "
                "`panel: [firm_id, year]`."
            )

    def with_text(self, columns: Collection[str]) -> "Formula":
        """The formula with these columns as categories, where they stand by themselves."""
        regressors, endogenous, instruments = (
            tuple(term.with_text(columns) for term in terms)
            for terms in (self.regressors, self.endogenous, self.instruments)
        )
        return replace(self, regressors=regressors, endogenous=endogenous, instruments=instruments)

    @property
    def _parts(self) -> Iterator[Expression]:
        for term in self.terms:
            for factor in term.factors:
                yield from (factor.of if isinstance(factor, Category) else factor).parts()
