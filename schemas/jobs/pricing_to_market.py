"""Pricing to market (Corsetti, Crowley, Han and Song): options, tables and declaration."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..estimates import estimates_table
from ..job import JobSpec, Reads
from ..options import Code, JobOptions
from ..table import Column, Table

JOB = "pricing_to_market"
VARIETY = ("firm_id", "product", "general_trade", "unit")
"""What the paper calls a firm-product."""
CLASSES = ("differentiation", "rauch", "bec", "ownership", "size")
"""The paper's splits (Tables 5 to 8 and 10), which the panel has columns for even if unknown."""
PANEL_DIMENSIONS = ("product", "country", "general_trade", "unit")
"""Columns of the panel that it always has, and that can split it."""
COMPARISONS_UP_TO_ROWS = 500_000
"""Up to this size the shared regression fits a sample inside one task, which is quick."""
PERIODS_A_YEAR = {"year": 1, "quarter": 4, "month": 12}
SHOCK = "shock"
CUMULATIVE = "log_rate_cumulative"
DIFFERENCE = "_difference"
"""Ends the model of a row that subtracts one sample's estimate from another's."""
MINUS = " minus "
"""Joins the names of those samples."""


def rate_terms(lags: int) -> list[str]:
    return ["log_rate", *(f"log_rate_lag{lag}" for lag in range(1, lags + 1))]


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_range(value: object) -> object:
    if isinstance(value, list | tuple):
        return value
    if years := re.fullmatch(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?", str(value)):
        return years[1], years[2] or years[1]
    raise ValueError(f"should be a range of years such as 2006-2014, but is {value!r}")


Split = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
YearRange = Annotated[tuple[int, int], BeforeValidator(_as_range)]


class PricingToMarketOptions(JobOptions):
    # Footnotes 5 and 29 give the destinations, 28 the filter, and 14 the controls.
    paper: ClassVar[Mapping[str, Any]] = {
        "exclude_countries": ["US", "HK"],
        "eurozone": "fixed_17",
        "price_change_filter": 0.05,
        "macro_demand_controls": True,
        "cluster": "none",
        "gross_error_factor": 0,
        "joint_slopes": False,
        "tariff_column": None,
    }

    controls: list[str] = Field(
        [], description="Columns of `exchange_rates` to control for; cpi and real_gdp enter in logs"
    )
    macro_demand_controls: bool = Field(
        False,
        description="With no `controls`, put whichever of cpi, real_gdp and import_share "
        "`exchange_rates` has into the models of quantity on price only: `cmde` and `naive`",
    )
    exclude_countries: list[Code] = Field([], description="Destinations to leave out")
    missing_rates: Literal["error", "drop"] = Field(
        "error", description="What to do about a destination that has no rate in any of its years"
    )
    eurozone: Literal["separate", "by_entry_year", "fixed_17"] = Field(
        "separate",
        description="Merge the euro's users into the destination `eurozone`: each from the year "
        "it joined, or the 17 members of 2011 from 1999",
    )
    currency_unions: dict[Code, list[Code]] = Field(
        {}, description="Further destinations to merge: each union's name, and its members"
    )
    rate_direction: Literal["exporter_per_destination", "destination_per_exporter"] = Field(
        "exporter_per_destination", description="How `exchange_rates.rate` is quoted"
    )
    home_country: Code | None = Field(
        None,
        description="The exporting country, if rates are quoted against a third currency such as "
        "the dollar. Its own row of `exchange_rates` then gives the cross rates",
    )
    value_currency: Code | None = Field(
        None,
        description="The country whose currency `customs.value` is in, such as US; the "
        "exporter's if unset",
    )
    general_trade_flag: bool = Field(
        True,
        description="Where `customs` has `trade_mode`, treat a product sold in general trade and "
        "otherwise as two",
    )
    general_trade_modes: list[Code] = Field(
        ["一般贸易", "general", "general trade"],
        description="The values of `trade_mode` that mean general trade",
    )
    price_change_filter: float = Field(
        0.0,
        ge=0,
        description="Keep a price only if its log differs by this much from the last one kept; "
        "0 keeps all",
    )
    unit_classes: dict[Code, Literal["high", "low"]] = Field(
        {}, description="The differentiation of units, beyond or against the built-in ones"
    )
    splits: list[Split] = Field(
        [],
        description="Subsamples: period, differentiation, ownership, size, bec, rauch, country, "
        "invoicing, or any column of `customs` or `products`. A list, such as `[period, size]`, "
        "crosses them",
    )
    periods: list[YearRange] = Field(
        [], description="The ranges of the split `period`, such as `[2000-2005, 2006-2014]`"
    )
    cluster: Literal["shock", "none", "destination_year", "destination", "firm"] | None = Field(
        "shock",
        description="`shock` allows for shocks that a destination's rows share and that persist. "
        "`none` or null gives robust errors, and the others the usual clustered ones",
    )
    comparisons: bool | None = Field(
        None,
        description="Also estimate with simpler fixed effects, or in differences. If unset, on "
        f"panels of up to {COMPARISONS_UP_TO_ROWS:,} rows",
    )
    descriptives: bool = Field(
        True,
        description="Also write the tables that describe exporters, their products and their "
        "trade patterns, and that compare the identifying sample with the panel",
    )
    frequency: Literal["year", "quarter", "month"] = Field(
        "year", description="The panel's period. Rates that are finer are averaged in logs"
    )
    lags: int = Field(
        0, ge=0, le=60, description="Lags of the rate to add, in periods of `frequency`"
    )
    flow: Literal["export", "import"] = Field("export", description="The records to use")
    home_currency: str | None = Field(
        None,
        min_length=1,
        description="For the split `invoicing`, the reporting country's currency, such as GBP. If "
        "unset, it follows from `home_country` or else from the rates and invoices",
    )
    tariff_column: str | None = Field(
        "output_tariff",
        description="The column of `tariffs` behind the regressor `log_tariff`, which is added "
        "where that table has rates for the destinations; null leaves it out",
    )
    gross_error_factor: float = Field(
        5.0,
        ge=0,
        description="Drop a unit value that is this many times above or below the firm-product's "
        "nearest ones in the destination, or further where prices are noisy; 0 keeps all",
    )
    joint_slopes: bool = Field(
        True,
        description="Where a split cuts across a pattern's destinations, as `country` does, take "
        "its slopes from one regression. If false, each sample has only its own rows",
    )
    separate_redenominations: bool = Field(
        True,
        description="Treat a destination as two, before and after its rate or all of its prices "
        "jump as in a change of currency",
    )
    panel: bool = Field(
        True,
        description="Write the table `pricing_to_market_panel`, which has a row for each "
        "observation. Without it a large run is quicker, but the report has only pooled estimates",
    )

    @property
    def per_year(self) -> int:
        return PERIODS_A_YEAR[self.frequency]

    @property
    def clustering(self) -> str | None:
        """`cluster`, with None for robust errors."""
        return None if self.cluster == "none" else self.cluster

    @property
    def all_splits(self) -> list[tuple[str, ...]]:
        """The splits without repeats. Giving `periods` is asking for that split."""
        splits = [tuple(dict.fromkeys(split)) for split in self.splits]
        if self.periods and not any("period" in split for split in splits):
            splits.append(("period",))
        return list(dict.fromkeys(splits))

    @property
    def dimensions(self) -> list[str]:
        return list(dict.fromkeys(name for split in self.all_splits for name in split))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "period" in self.dimensions and not self.periods:
            raise ValueError("splits names period, so add periods, such as [2000-2005, 2006-2014]")
        # The half lets a period be one year long, but not share its last year with the next.
        years = [year for start, end in sorted(self.periods) for year in (start, end + 0.5)]
        if any(earlier >= later for earlier, later in pairwise(years)):
            raise ValueError("periods should each run forwards, and should not overlap")
        if 0 < self.gross_error_factor <= 1:
            raise ValueError("gross_error_factor should be above 1, or 0 to keep every unit value")
        if self.home_currency and "invoicing" not in self.dimensions:
            raise ValueError("home_currency is used only by the split invoicing. Add it to splits")
        for name in self.dimensions:
            if name in PANEL.names and name not in (*PANEL_DIMENSIONS, *CLASSES):
                raise ValueError(f"splits names {name}, which cannot define a subsample")
        for name in self.controls:
            taken = (*PANEL.names, *self.dimensions, *rate_terms(self.lags), "rate")
            if name in taken or self.controls.count(name) > 1:
                raise ValueError(f"controls names {name}, which is in use. Remove or rename it")
        return self


_DIFFERENTIATION = Column("differentiation", "string", "high or low; null if unclassified")
_RAUCH = Column("rauch", "string", "Rauch's class; null if unclassified")
_VALUE = Column("value", "double", "Value, in the currency of customs")
_VALUE_SHARE = Column("value_share", "double", "Share of value")
_OBSERVATIONS = Column("n_obs", "bigint", "Firm-product-country-years")


def with_demeanings(name: str, comment: str = "") -> tuple[Column, ...]:
    """The panel's three columns for one variable."""
    return (
        Column(name, "double", comment),
        Column(f"{name}_within", "double", "Less its mean over the year's destinations"),
        Column(f"{name}_demeaned", "double", "Then less its mean over the pattern's years"),
    )


ESTIMATES = estimates_table(JOB, "Elasticities of markups to exchange rates, and of demand")
PANEL = Table(
    f"{JOB}_panel",
    "The estimation sample: trade by firm, product, destination and year, quarter or month",
    (
        Column("firm_id", "string", "The exporter"),
        Column("product", "string", "The product code"),
        Column("general_trade", "boolean", "Whether sold in general trade; null if not told apart"),
        Column("unit", "string", "Unit of quantity; a change of unit starts a new firm-product"),
        Column("country", "string", "The destination, or its currency union"),
        Column("year", "int", "Calendar year"),
        Column("value", "double", "Value, in the exporter's currency"),
        Column("quantity", "double", "Quantity"),
        *with_demeanings("log_price", "Log unit value, in the exporter's currency"),
        *with_demeanings("log_quantity", "Log quantity"),
        *with_demeanings(
            "log_rate", "Log of the exporter's currency per unit of the destination's"
        ),
        Column("pattern", "string", "The firm-product's destinations in the year, as in DE-FR-IT"),
        Column("n_destinations", "int", "Destinations in the pattern"),
        Column(
            "n_years", "int", "Years, or other periods, in which the firm-product has this pattern"
        ),
        Column("identifying", "boolean", "Whether the pattern has two destinations and two years"),
        Column("destination_share", "double", "Share of the value of the year's pattern"),
        Column("weight", "double", "The firm-product's value over all destinations and years"),
        _DIFFERENTIATION,
        _RAUCH,
        Column("bec", "string", "End use by the Broad Economic Categories"),
        Column("ownership", "string", "state, foreign_invested, private, other, or as given"),
        Column("size", "string", "small, medium or large; null unless a split uses it"),
        Column("first_month", "int", "The month in which the period starts; 1 in a yearly panel"),
    ),
    keys=(*VARIETY, "country", "year", "first_month"),
    extra_columns="A lag, control or tariff, with its two demeanings, or a split's column",
)
CLASSIFICATION = Table(
    f"{JOB}_classification",
    "Each product's degree of differentiation",
    (
        Column("product", "string", "The product code"),
        Column("units", "array<string>", "The units in which it is reported"),
        Column(
            "differentiation", "string", "high or low; null if a unit is unknown or they differ"
        ),
        Column("hs6", "string", "Its first six digits"),
        Column(
            "hs6_differentiation", "string", "The class of all products under hs6, if they agree"
        ),
        _RAUCH,
        _OBSERVATIONS,
        _VALUE,
    ),
    keys=("product",),
)
RAUCH = Table(
    f"{JOB}_rauch",
    "Exports by Rauch's class and degree of differentiation (the paper's Table 3)",
    (
        _RAUCH,
        _DIFFERENTIATION,
        Column("n_firms", "bigint", "Exporters"),
        _OBSERVATIONS,
        Column("obs_share", "double", "Share of firm-product-country-years"),
        _VALUE,
        _VALUE_SHARE,
    ),
    keys=("rauch", "differentiation"),
)
PATTERNS = Table(
    f"{JOB}_patterns",
    "Firm-products by years of exporting and distinct trade patterns (the paper's Table 1)",
    (
        Column("years_exported", "int", "Years with exports; at least two"),
        Column("unique_patterns", "int", "Distinct sets of destinations in those years"),
        Column("n_firms", "bigint", "Exporters"),
        Column("firm_products", "bigint", "Firm-products"),
        Column("share", "double", "Share of the firm-products with that many years"),
    ),
    keys=("years_exported", "unique_patterns"),
)
DESTINATIONS = Table(
    f"{JOB}_destinations",
    "Exporters by number of destinations (the paper's Table 4)",
    (
        Column("year", "int", "Calendar year"),
        Column("destinations", "string", "1, 2-5, 6-10 or 11+"),
        Column("n_firms", "bigint", "Exporters"),
        Column("firm_share", "double", "Share of the year's exporters"),
        _VALUE,
        Column("value_share", "double", "Share of the year's value"),
        _OBSERVATIONS,
        Column("obs_share", "double", "Share of the year's firm-product-countries"),
    ),
    keys=("year", "destinations"),
)
UNITS = Table(
    f"{JOB}_units",
    "Exports by unit of quantity, over all years (the paper's Table 2)",
    (
        Column("unit", "string", "The unit, or measure word; null if not given"),
        _DIFFERENTIATION,
        Column("n_firms", "bigint", "Exporters"),
        _OBSERVATIONS,
        Column("obs_share", "double", "Share of firm-product-country-years"),
        _VALUE,
        _VALUE_SHARE,
    ),
    keys=("unit", "differentiation"),
)
IDENTIFYING_SAMPLE = Table(
    f"{JOB}_identifying_sample",
    "How the rows that identify TPSFE compare with the whole panel",
    (
        Column("sample", "string", "all, or identifying"),
        Column("n_obs", "bigint", "Rows of the panel"),
        Column("obs_share", "double", "Share of all rows"),
        Column("n_firms", "bigint", "Firms with such rows"),
        Column("firm_share", "double", "Share of all firms"),
        Column("value", "double", "Value, in the exporter's currency"),
        _VALUE_SHARE,
        Column("mean_firm_value", "double", "Those firms' mean size: their value in the panel"),
        Column("mean_destinations", "double", "Mean destinations of a firm-product in a period"),
    ),
    keys=("sample",),
)


def _reads(options: PricingToMarketOptions) -> Reads:
    ownership = ["ownership"] if "ownership" in options.dimensions else []
    flow = ["flow"] if options.flow == "import" else []
    required = {
        "customs": ["value", "quantity", *ownership, *flow],
        "exchange_rates": ["rate", *options.controls],
    }
    return Reads(required, optional=["products", "tariffs"])


SPEC = JobSpec(
    name=JOB,
    summary="Markup elasticities to exchange rates",
    options=PricingToMarketOptions,
    reads=_reads,
    tables=(
        ESTIMATES,
        PANEL,
        CLASSIFICATION,
        RAUCH,
        PATTERNS,
        DESTINATIONS,
        UNITS,
        IDENTIFYING_SAMPLE,
    ),
    headline={
        "tpsfe": ["log_rate", CUMULATIVE, "log_tariff"],
        f"tpsfe{DIFFERENCE}": ["log_rate", CUMULATIVE],
        "pass_through": ["log_rate", CUMULATIVE, "log_tariff"],
        "cmde": ["log_price"],
        "naive": ["log_price"],
    },
)
