"""The job `compare`, which puts the methods' markups side by side."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import Field, field_validator

from ..estimates import estimates_table
from ..job import JobSpec, Reads
from ..options import JobOptions
from ..table import Column, Table
from .production import STAND_IN_COLUMNS
from .production.options import SCREEN, STAND_INS, ProductionOptions

METHOD_TABLES = {
    "production": "production_markups",
    "nested_ces": "nested_ces_markups",
    "network": "network_firms",
    "bundling": "bundling_markups",
}

_METHOD = Column("method", "string", f"accounting, {', '.join(METHOD_TABLES)}")
_YEAR = Column("year", "int", "Calendar year")

ESTIMATES = estimates_table(
    "compare",
    "Each method's aggregate markup, rank correlations, and from pricing to market the model "
    "markup_elasticity for exports or import_price_elasticity for imports",
)
MARKUPS = Table(
    "markups",
    "One markup for each method, firm and year",
    (
        _METHOD,
        Column("firm_id", "string", "The firm"),
        _YEAR,
        Column("markup", "double", "Revenue over its marginal cost: a cost-weighted mean"),
        Column("revenue", "double", "The sales that the markup covers, in the method's own data"),
        Column("sector", "string", "From firm_accounts, or else the method's largest for the firm"),
        Column("status", "string", "ok, gross_error, or the method's reason not to rely on it"),
        *STAND_IN_COLUMNS,
    ),
    keys=("method", "firm_id", "year"),
)
AGGREGATES = Table(
    "compare_aggregates",
    "Level and dispersion of the markups that are ok or stand in, by method, sector and year",
    (
        _METHOD,
        Column("sector", "string", "The sector; all for every sector together"),
        _YEAR,
        Column("n_firms", "bigint", "Firms"),
        Column("revenue", "double", "Their revenue"),
        Column("sales_weighted", "double", "Mean markup, weighted by revenue"),
        Column("cost_weighted", "double", "Mean markup, weighted by revenue over markup"),
        Column("p10", "double", "Tenth percentile across firms"),
        Column("median", "double", "Median across firms"),
        Column("p90", "double", "Ninetieth percentile across firms"),
        Column("log_std_dev", "double", "Standard deviation of the log markup"),
        Column(
            "hhi",
            "double",
            "Herfindahl index of revenue, 0 to 10,000, of all firms whatever their status. Sales "
            "that look mistyped are replaced by those of the firm's nearest sound year",
        ),
        Column("top_10_share", "double", "The ten largest firms' share of it, before any trim"),
        *(
            Column(
                f"{mean}_{end}", "double", f"The {end} end of {mean}'s 95% band, if bootstrapped"
            )
            for mean in ("sales_weighted", "cost_weighted")
            for end in ("low", "high")
        ),
    ),
    keys=("method", "sector", "year"),
)
DECOMPOSITION = Table(
    "compare_decomposition",
    "The yearly change in the sales-weighted markup, in five parts that sum to it. A firm that "
    "changes sector, or lacks an ok markup for a year, counts as leaving and entering",
    (
        *AGGREGATES.columns[:3],
        Column("change", "double", "compare_aggregates.sales_weighted, less last year's"),
        Column("within", "double", "Continuing firms' changes in markup, at last year's shares"),
        Column("between", "double", "Their changes in share, at last year's markups less the mean"),
        Column("cross", "double", "Their changes in markup times their changes in share"),
        Column("entry", "double", "Entrants' shares times their markups less last year's mean"),
        Column("exit", "double", "Minus the same for last year's firms that have gone"),
        Column(
            "status",
            "string",
            "ok; too_few_firms if no firm is in both years; no_markups if last year has none",
        ),
    ),
    keys=("method", "sector", "year"),
)


class CompareOptions(JobOptions):
    paper: ClassVar[Mapping[str, Any]] = {
        name: ProductionOptions.paper[name] for name in ("screen", "trim")
    }

    accounting_costs: list[str] = Field(
        ["labor_cost", "materials"],
        description="The columns of `firm_accounts` that sales are divided by for the accounting "
        "markup, which is left out if one is absent or the list is empty",
    )
    screen: float = Field(
        SCREEN,
        ge=0,
        description="How many times out of line an amount has to be to count as a gross error; 0 "
        "for no screen",
    )
    trim: float = Field(
        0.0, ge=0, lt=0.5, description="Share cut from each tail of a sector's markups"
    )
    stand_ins: bool = Field(True, description=STAND_INS)

    @field_validator("screen")
    @classmethod
    def _a_factor(cls, screen: float) -> float:
        if 0 < screen < 2:
            raise ValueError("is a factor. Set it to 2 or more, or to 0 for no screen")
        return screen


def _reads(_: CompareOptions) -> Reads:
    others = ["pricing_to_market_estimates", "production_aggregates"]
    return Reads({}, ["firm_accounts", *METHOD_TABLES.values(), *others])


SPEC = JobSpec(
    "compare",
    "The methods side by side",
    CompareOptions,
    _reads,
    (ESTIMATES, MARKUPS, AGGREGATES, DECOMPOSITION),
)
