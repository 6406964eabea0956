"""Users' own regressions, on any table of the lake."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ..errors import ConfigError
from ..estimates import estimates_table
from ..formula import parse_formula
from ..job import JobSpec, Reads
from ..options import JobOptions, Section
from ..sql import columns_in

ESTIMATES = estimates_table("regressions", "The regressions that the config defines")

N_FIRMS = "n_firms"
TOP_SHARES = tuple(f"top_{count}_share" for count in range(1, 6))
"""With `N_FIRMS`, the diagnostics by which the report decides whether to show a coefficient."""


@contextmanager
def _as_invalid(heading: str = "") -> Iterator[None]:
    """So that pydantic lists the mistake with any others, under its key."""
    try:
        yield
    except ConfigError as error:
        raise ValueError(f"{heading}{error}") from None


class RegressionOptions(Section):
    formula: str = Field(
        description="`y ~ x + log(z) | firm_id^product + year | p ~ instrument`. The functions "
        "are `log`, `log1p`, `log2`, `log10`, `exp`, `sqrt`, `abs` and `arcsinh`, with or without "
        "`np.`. `C(year)` is a category, `ref=[-1, -2]` leaves out several levels, and `i(year, "
        "owner, ref=2010, ref2='state')` gives a dummy for each pair. Each sample has the levels "
        "of its own complete rows",
    )
    where: str | None = Field(None, description="A SQL condition on a row's own columns")
    by: list[str] = Field([], description="Columns whose values each get a regression")
    errors: Literal["robust", "iid"] = Field("robust", description="The errors, unless clustered")
    cluster: list[str] = Field(
        [], max_length=2, description="One or two columns, or interactions such as `country^year`"
    )
    weight: str | None = Field(None, description="A column of weights")
    trim: float = Field(0.0, ge=0, lt=0.5, description="The share of rows cut at each end")
    trim_on: list[str] = Field([], description="The terms to trim on; the outcome if empty")
    drop_singletons: bool = Field(True, description="Drop rows that a fixed effect fits exactly")
    panel: list[str] = Field(
        [],
        description="For lags, the columns of the unit and then the period: `[firm_id, year]`. A "
        "period is a whole number, a quarter (`2004Q1`), a month (`2004-01`), or the two columns "
        "`year, month` or `year, quarter`. Lags go by the calendar and are taken before `where` "
        "and `by`, so a unit may have one row a period in the whole table",
    )

    @field_validator("cluster", "by", "trim_on", "panel", mode="before")
    @classmethod
    def _one_or_many(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    @field_validator("formula")
    @classmethod
    def _readable(cls, formula: str) -> str:
        with _as_invalid():
            parse_formula(formula)
        return formula

    @field_validator("where")
    @classmethod
    def _of_one_row(cls, where: str | None) -> str | None:
        if where:
            with _as_invalid("The condition cannot be used: "):
                columns_in(where, "it")
        return where

    @model_validator(mode="after")
    def _lags_have_a_panel(self) -> Self:
        with _as_invalid():
            parse_formula(self.formula).check_panel(self.panel)
        return self


class TableRegression(RegressionOptions):
    table: str = Field(description="An input, or a table that another job writes")


class RegressionsOptions(JobOptions):
    models: dict[str, TableRegression] = Field(
        min_length=1, description="The regressions, each under the name that `model` will have"
    )


def _reads(options: RegressionsOptions) -> Reads:
    columns: dict[str, list[str]] = {}
    for model in options.models.values():
        read = [*parse_formula(model.formula).columns, *model.by, *model.panel]
        columns.setdefault(model.table, []).extend(read)
    return Reads(columns)


SPEC = JobSpec("regressions", "Your own regressions", RegressionsOptions, _reads, (ESTIMATES,))
