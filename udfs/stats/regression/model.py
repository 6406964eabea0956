"""What to estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ....schemas.errors import ConfigError
from ....schemas.formula import Formula, Term, parse_formula, parse_interaction, parse_term

INTERCEPT = "intercept"

Errors = Literal["iid", "robust", "cluster"]


@dataclass(frozen=True)
class Equation:
    """One linear equation, in the names of the variables."""

    outcome: str
    exogenous: tuple[str, ...]
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return (*self.endogenous, *self.exogenous)

    def first_stages(self) -> list["Equation"]:
        return [Equation(name, (*self.instruments, *self.exogenous)) for name in self.endogenous]


@dataclass(frozen=True)
class Regression:
    formula: Formula
    errors: Errors = "robust"
    cluster: tuple[tuple[str, ...], ...] = ()
    weight: str | None = None
    trim: float = 0.0
    trim_on: tuple[Term, ...] = ()
    drop_singletons: bool = True

    @classmethod
    def parse(
        cls,
        formula: str,
        *,
        errors: Literal["iid", "robust"] = "robust",
        cluster: Sequence[str] = (),
        weight: str | None = None,
        trim: float = 0.0,
        trim_on: Sequence[str] = (),
        drop_singletons: bool = True,
    ) -> "Regression":
        """A regression from its formula.

        `cluster` has one or two entries, each a column or an interaction (`country^year`), and
        overrides `errors`. `trim` drops that share at each end of every term in `trim_on`, which
        is the outcome by default.
        """
        parsed = parse_formula(formula)
        trimmed = tuple(map(parse_term, trim_on)) or (parsed.outcome,)
        if len(cluster) > 2:
            raise ConfigError(f"Errors can be clustered in one or two ways, not {len(cluster)}.")
        if not 0 <= trim < 0.5:
            raise ConfigError(
                f"trim is the share cut at each end, from 0 to under 0.5, not {trim}."
            )
        if stray := [str(term) for term in trimmed if term not in parsed.terms]:
            raise ConfigError(f"trim_on names {stray[0]}, which is not a term of '{formula}'.")
        if INTERCEPT in map(str, parsed.terms):
            raise ConfigError(f"'{INTERCEPT}' is the name of the constant. Rename that column.")
        clusters = tuple(map(parse_interaction, cluster))
        kind: Errors = "cluster" if clusters else errors
        return cls(parsed, kind, clusters, weight, trim, trimmed if trim else (), drop_singletons)

    @property
    def columns(self) -> list[str]:
        clusters = [name for interaction in self.cluster for name in interaction]
        weight = [self.weight] if self.weight else []
        return list(dict.fromkeys([*self.formula.columns, *clusters, *weight]))

    @property
    def variables(self) -> list[str]:
        """The terms, then the constant if there is no fixed effect to absorb it."""
        return [*map(str, self.formula.terms), *self._constant]

    @property
    def equation(self) -> Equation:
        formula = self.formula
        return Equation(
            str(formula.outcome),
            (*map(str, formula.regressors), *self._constant),
            tuple(map(str, formula.endogenous)),
            tuple(map(str, formula.instruments)),
        )

    @property
    def _constant(self) -> tuple[str, ...]:
        return () if self.formula.fixed_effects else (INTERCEPT,)
