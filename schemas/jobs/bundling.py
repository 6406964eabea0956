"""Options and tables of the `bundling` job (Heo 2022)."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_validator

from .. import statuses
from ..estimates import estimates_table
from ..job import JobSpec, Reads
from ..options import Code, JobOptions
from ..table import Column, Table

MAX_GOODS = 4  # Each further good doubles the baskets, and adds a dimension to their integrals.
NO_PURCHASE = "none"
FIRM_TYPES = ("single", "multi", "bundling")
GROUP_KEYS = ("firm_id", "country", "year")
MARGIN_PARAMETERS = {
    "uniform": ("lower", "upper"),
    "normal": ("mean", "sd"),
    "lognormal": ("log_mean", "log_sd"),
}
LEVELS = {
    "firm_country_product_month": ("firm_id", "country", "product", "year", "month"),
    "firm_country_product_year": ("firm_id", "country", "product", "year"),
    "firm_country_year": ("firm_id", "country", "year"),
    "firm_year": ("firm_id", "year"),
}
"""The levels of the paper's Table 4, and their keys."""


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


class BundlingOptions(JobOptions):
    paper: ClassVar[Mapping[str, Any]] = {
        "likelihood": "two_step",
        "quantity_weights": True,
        "min_slope_t": 0.0,
        "imputation": "nearest",
        "single_product": "code",
    }

    products: dict[Code, Annotated[list[Code], BeforeValidator(_as_list)]] = Field(
        default={},
        description="Two to four goods, each a name and its product codes. A code that ends in * "
        "stands for all that begin so. Without this, the job only lists the pairs sold together",
    )
    margins: Literal["uniform", "normal", "lognormal"] = Field(
        default="uniform", description="The distribution of buyers' valuations of each good"
    )
    likelihood: Literal["joint", "two_step"] = Field(
        default="joint",
        description="joint is multinomial over the baskets; two_step is the paper's, which ignores "
        "the discount",
    )
    pool: Annotated[list[Literal["years", "countries"]], BeforeValidator(_as_list)] = Field(
        default=[],
        description="Fit one set of valuations to all of a firm's years, countries or both. Costs "
        "stay specific to the country and year",
    )
    market_size: float | str | None = Field(
        default=None,
        description="Possible purchases a month (units, with quantity_weights): a number, or a "
        "column of customs. By default, the buyers seen in the firm-country-year",
    )
    quantity_weights: bool = Field(
        default=False, description="Count q units sold as q purchases (the paper's footnote 27)"
    )
    discount_tolerance: float = Field(
        default=0.01,
        gt=0,
        lt=1,
        description="A discount counts above this share of the goods' separate prices",
    )
    imputation: Literal["relative", "nearest"] = Field(
        default="relative",
        description="For a price that a month lacks, nearest copies the nearest month's price; "
        "relative copies its discount, so that a change of price is not taken for one",
    )
    single_product: Literal["good", "code"] = Field(
        default="good",
        description="Whether a single-product firm sells one good, under any of its codes, or one "
        "code",
    )
    min_slope_t: float = Field(
        default=1.96,
        ge=0,
        description="No markup unless the slope of demand has at least this t statistic",
    )
    max_residual: float = Field(
        default=0.25,
        gt=0,
        description="No markup for a bundler whose first-order conditions miss by more than this "
        "share of demand",
    )
    trim: float = Field(
        default=0.03,
        ge=0,
        lt=0.5,
        description="Share of markups left out at each end, in regressions and summaries",
    )
    bootstrap: int = Field(
        default=200,
        ge=0,
        description="Resamples of firms for the errors of equations 14 and 16; 0 gives analytic "
        "errors clustered by firm",
    )
    tariff_industry: Code | None = Field(
        default=None,
        description="The industry of the goods in tariffs. By default the only one there, or else "
        "the goods' industries in the products table",
    )

    @property
    def n_goods(self) -> int:
        return len(self.products)

    @property
    def pool_keys(self) -> tuple[str, ...]:
        """The keys that the firm-country-years with one set of valuations have in common."""
        pooled = {{"years": "year", "countries": "country"}[name] for name in self.pool}
        return tuple(key for key in GROUP_KEYS if key not in pooled)

    @field_validator("products")
    @classmethod
    def _distinct_goods(cls, goods: dict[str, list[str]]) -> dict[str, list[str]]:
        if goods and not 2 <= len(goods) <= MAX_GOODS:
            raise ValueError(
                f"name 2 to {MAX_GOODS} goods, not {len(goods)}, as in "
                '{cpu: ["847130", "847141"], gpu: ["847180"]}'
            )
        for name, codes in goods.items():
            if name in ("", NO_PURCHASE, "all") or "+" in name:
                raise ValueError(
                    f"'{name}' cannot name a good, because the tables use '+', 'none' and 'all' "
                    "for baskets and totals. Rename it"
                )
            if not codes or not all(code.strip() for code in codes):
                raise ValueError(f"'{name}' has no code, or an empty one. List its product codes")
        for (name, codes), (other, others) in combinations(goods.items(), 2):
            if shared := [a for a in codes for b in others if _covers(a, b) or _covers(b, a)]:
                raise ValueError(
                    f"'{name}' and '{other}' both claim the code {shared[0]}. Give it to one good"
                )
        return goods

    @field_validator("market_size", mode="before")
    @classmethod
    def _positive_size(cls, size: object) -> object:
        if isinstance(size, bool) or size == "" or (isinstance(size, int | float) and size <= 0):
            raise ValueError("give a number above zero, or the name of a column of customs")
        return size

    @field_validator("bootstrap")
    @classmethod
    def _enough_resamples(cls, resamples: int) -> int:
        if resamples == 1:
            raise ValueError("one resample has no spread. Use 2 or more, or 0 for analytic errors")
        return resamples


def spellings(code: str) -> set[str]:
    """A code as given and as ingest may store it: without dots, and with a lost zero put back."""
    plain = code.replace(".", "") if re.fullmatch(r"\d{4}(\.\d\d)+\*?", code) else code
    lost_zero = re.fullmatch(r"\d{5}|\d{7}|\d{9}", plain)
    return {code, plain, f"0{plain}" if lost_zero else plain}


def _covers(pattern: str, code: str) -> bool:
    return any(
        form.startswith(wanted[:-1]) if wanted.endswith("*") else form == wanted
        for wanted in spellings(pattern)
        for form in spellings(code)
    )


FAILURES = (
    statuses.MIXED_UNITS,
    statuses.BAD_MARKET_SIZE,
    statuses.SINGLE_PRICE,
    statuses.SEPARATED,
    statuses.UPWARD_SLOPE,
    statuses.WEAK_SLOPE,
    statuses.DOMINATED_PRICE,
    statuses.AT_BOUND,
    statuses.NOT_CONVERGED,
    statuses.NOT_IDENTIFIED,
    statuses.NONPOSITIVE_COST,
    statuses.POOR_FIT,
)
"""Why a good has no markup: not by rank, but as looked for and as the stored comment lists them."""

_STATUS = Column("status", "string", f"ok, or why there is no estimate: {', '.join(FAILURES)}")
_GROUP = (
    Column("firm_id", "string", "The firm"),
    Column("country", "string", "The destination"),
    Column("year", "int", "Calendar year"),
)
_MONTH = Column("month", "int", "Month, 1 to 12")
_GOOD = Column("product", "string", "The good, by its name in the option products")
_FIRM_TYPE = Column("firm_type", "string", "single, multi or bundling, in this country and year")

ESTIMATES = estimates_table(
    "bundling",
    "Mean markups, their premia (equation_14), joint sales (equation_15) and tariffs (equation_16)",
)
MARKUPS = Table(
    "bundling_markups",
    "Price, marginal cost and markup of each good, in each month in which it was sold",
    (
        *_GROUP,
        _MONTH,
        _GOOD,
        Column("price", "double", "Price of the good on its own, before any bundle discount"),
        Column("marginal_cost", "double", "Marginal cost, constant within the year"),
        Column("marginal_cost_std_error", "double", "Its standard error, from the valuations'"),
        Column("markup", "double", "Price over marginal cost"),
        Column("value", "double", "Sales of the good, alone and in bundles"),
        Column("quantity", "double", "Quantity sold"),
        _FIRM_TYPE,
        _STATUS,
    ),
    keys=(*GROUP_KEYS, "month", "product"),
)
VALUATIONS = Table(
    "bundling_valuations",
    "Parameters of buyers' valuations. Firm-country-years that are pooled repeat them",
    (
        *_GROUP,
        _GOOD,
        Column(
            "parameter",
            "string",
            "lower and upper (uniform), mean and sd (normal), log_mean and log_sd (lognormal), or "
            "the copula's correlation",
        ),
        Column("other_product", "string", "The second good of a correlation"),
        Column("estimate", "double", "The estimate; null unless the status is ok"),
        Column("std_error", "double", "Its standard error, taking occasions as independent"),
        _STATUS,
    ),
    keys=(*GROUP_KEYS, "product", "parameter", "other_product"),
)
GROUPS = Table(
    "bundling_groups",
    "Each firm-country-year that sold one of the goods: its type, and how its fit went",
    (
        *_GROUP,
        _FIRM_TYPE,
        Column("n_goods", "int", "How many of the goods it sold"),
        Column("n_buyers", "bigint", "Buyers of any of its products; 1 without buyer ids"),
        Column("n_purchases", "bigint", "Occasions on which one of the goods was bought"),
        Column("value", "double", "Sales of the goods"),
        Column("log_likelihood", "double", "Of the valuations, over all that is pooled with it"),
        Column("residual", "double", "What is left of a bundler's system (5), relative to demand"),
        Column("status", "string", "ok if every good sold has a markup, or else the first reason"),
    ),
    keys=GROUP_KEYS,
)
OCCASIONS = Table(
    "bundling_occasions",
    "Each month's purchases and imputed prices, by basket: a good, or goods joined by +",
    (
        *_GROUP,
        _MONTH,
        Column("occasions", "map<string,double>", "Weight of each basket, and of none, in the fit"),
        Column("prices", "map<string,double>", "Observed or imputed price of each basket on offer"),
        Column("discounts", "map<string,double>", "A bundle's goods' prices less its own price"),
        Column("n_purchases", "bigint", "Occasions on which one of the goods was bought"),
        Column("n_joint", "bigint", "Those with two or more of the goods"),
        Column("n_bundled", "bigint", "Those at a discount above the tolerance"),
        _FIRM_TYPE,
    ),
    keys=(*GROUP_KEYS, "month"),
)
AGGREGATES = Table(
    "bundling_aggregates",
    "Yearly markups: means of the monthly ones, weighted by value",
    (
        Column("level", "string", ", ".join(list(LEVELS)[1:])),
        _GROUP[0],
        Column("country", "string", "The destination; null at the level firm_year"),
        _GROUP[2],
        Column("product", "string", "The good; null at the levels that span goods"),
        Column("markup", "double", "Price over marginal cost"),
        Column("value", "double", "Sales that have a markup"),
        Column("coverage", "double", "Their share of the sales of the goods"),
        Column("firm_type", "string", "For a firm-year, the last of single, multi, bundling held"),
        Column("status", "string", "ok, or not_identified if none of the sales has a markup"),
    ),
    keys=("level", *GROUP_KEYS, "product"),
)
SUMMARY = Table(
    "bundling_summary",
    "Counts of firms and purchases (the paper's Table 2), markups (its Table 3) and statuses",
    (
        Column("section", "string", "firms, purchases, markups or statuses"),
        Column("firm_type", "string", "single, multi, bundling or all"),
        Column("item", "string", "What is counted: a kind of firm or purchase, a good, a status"),
        Column("n", "bigint", "Firm-country-years; in the section purchases, occasions"),
        Column("share", "double", "Of all firm-country-years or purchases of this firm type"),
        Column("mean", "double", "Mean of the good's yearly markups, trimmed"),
        Column("std_dev", "double", "Their standard deviation"),
    ),
    keys=("section", "firm_type", "item"),
)
HISTOGRAMS = Table(
    "bundling_histograms",
    "Bundle discounts (the paper's Figure 1) and trimmed firm-year markups (its Figure 4)",
    (
        Column("variable", "string", "discount_share or markup"),
        Column("firm_type", "string", "single, multi or bundling"),
        Column("bin_low", "double", "Lower edge of the bin"),
        Column("bin_high", "double", "Upper edge of the bin"),
        Column("n", "bigint", "Bundled purchases, or firm-years"),
        Column("density", "double", "Share of the firm type's total, over the width of the bin"),
    ),
    keys=("variable", "firm_type", "bin_low"),
)
PAIRS = Table(
    "bundling_pairs",
    "The pairs of product codes most often sold on the same occasion",
    (
        Column("rank", "int", "1 for the most frequent pair"),
        Column("product", "string", "A product code"),
        Column("other_product", "string", "A later code"),
        Column("n_together", "bigint", "Occasions with both"),
        Column("n_product", "bigint", "Occasions with the first"),
        Column("n_other_product", "bigint", "Occasions with the second"),
        Column("jaccard", "double", "Occasions with both, over occasions with either"),
    ),
    keys=("rank",),
)


def fit_columns(n_goods: int) -> list[Column]:
    """What the valuation kernel returns for each firm-country-year. Goods are numbered from 0."""
    of_good = (
        Column("status", "string", "Of the cost; empty if the good is not sold"),
        Column("cost", "double", "Marginal cost"),
        Column("cost_error", "double", "Its standard error"),
        Column("margin_status", "string", "Of the valuations"),
        Column("first", "double", "The margin's first parameter"),
        Column("first_error", "double", "Its standard error"),
        Column("second", "double", "The margin's second parameter"),
        Column("second_error", "double", "Its standard error"),
    )
    of_pair = (
        Column("correlation", "double", "Of the copula"),
        Column("correlation_error", "double", "Its standard error"),
        Column("correlation_status", "string", "Empty unless both goods are sold"),
    )
    pairs = combinations(range(n_goods), 2)
    return [
        *map(GROUPS.column, (*GROUP_KEYS, "log_likelihood", "residual")),
        *(replace(c, name=f"{c.name}_{good}") for good in range(n_goods) for c in of_good),
        *(replace(c, name=f"{c.name}_{a}_{b}") for a, b in pairs for c in of_pair),
    ]


def customs_columns(options: BundlingOptions) -> list[str]:
    """The columns that the job needs beyond the keys."""
    size = [options.market_size] if isinstance(options.market_size, str) else []
    return ["month", "value", "quantity", *size]


def _reads(options: BundlingOptions) -> Reads:
    tariffs = {"tariffs": ["output_tariff"]} if options.tariff_industry else {}
    optional = [name for name in ("tariffs", "products") if name not in tariffs]
    return Reads({"customs": customs_columns(options), **tariffs}, optional)


SPEC = JobSpec(
    name="bundling",
    summary="Joint markups of firms that sell goods in bundles (Heo 2022)",
    options=BundlingOptions,
    reads=_reads,
    tables=(
        ESTIMATES,
        MARKUPS,
        VALUATIONS,
        GROUPS,
        OCCASIONS,
        AGGREGATES,
        SUMMARY,
        HISTOGRAMS,
        PAIRS,
    ),
    headline={
        "markups": (),
        "equation_14": ("multi_product", "bundling"),
        "equation_15": ("bundling", "correlation"),
    },
)
