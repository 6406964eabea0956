"""Tables of the `bundling` job (Heo 2022). Its options are in `options`."""

from dataclasses import replace
from itertools import combinations

from ... import statuses
from ...estimates import estimates_table
from ...job import JobSpec, Reads
from ...table import Column, Table
from .options import GROUP_KEYS as GROUP_KEYS
from .options import MAX_GOODS as MAX_GOODS
from .options import NO_PURCHASE as NO_PURCHASE
from .options import BundlingOptions as BundlingOptions
from .options import spellings as spellings

FIRM_TYPES = ("single", "multi", "bundling")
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
    statuses.CHANGE_OF_MIX,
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
    "Mean markups, their premia (equation_14), joint sales (equation_15), tariffs (equation_16), "
    "and the same firms' markups from production (table_7). At the firm-year level there is no "
    "country effect, tariffs are means by sales, and a firm that bundles anywhere is a bundler",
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
        Column("marginal_cost_std_error", "double", "Its standard error; see cost_errors"),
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
    "Each firm-country-year that sold one of the goods: its type, discount and fit",
    (
        *_GROUP,
        _FIRM_TYPE,
        Column("n_goods", "int", "How many of the goods it sold"),
        Column("n_buyers", "bigint", "Buyers of any of its products; 1 without buyer ids"),
        Column("n_purchases", "bigint", "Occasions on which one of the goods was bought"),
        Column("value", "double", "Sales of the goods"),
        Column("log_likelihood", "double", "Of the valuations, over all that is pooled with it"),
        Column("residual", "double", "Error in a bundler's first-order conditions, over demand"),
        Column("status", "string", "ok if every good sold has a markup, or the gravest reason"),
        Column(
            "mean_discount",
            "double",
            "A bundle's discount, as a share of its goods' prices. Of several bundles, each tested "
            "at Bonferroni's level, that whose interval begins highest",
        ),
        Column("discount_ci_low", "double", "Lower end of its 95% interval"),
        Column("discount_ci_high", "double", "Upper end of its 95% interval"),
        Column("type_status", "string", "ok, or inconclusive if the data do not settle firm_type"),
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
TARIFFS = Table(
    "bundling_tariffs",
    "The goods' tariffs where they were sold (the paper's Figures 5 and 6), and means (Figure 2)",
    (
        Column("country", "string", "The destination; null for the mean of all, weighted by sales"),
        _GROUP[2],
        Column("output_tariff", "double", "Tariff on the goods"),
        Column("input_tariff", "double", "Tariff on their inputs"),
    ),
    keys=("country", "year"),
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


NEEDS = {"tariff_industry": "tariffs", "liberalisation_year": "production_markups"}
"""Options that are of no use without a table."""


def _reads(options: BundlingOptions) -> Reads:
    required = {"customs": customs_columns(options)}
    if options.tariff_industry:
        required["tariffs"] = ["industry", "output_tariff"]
    if options.liberalisation_year is not None:
        required["production_markups"] = []
    others = ("tariffs", "products", *(["production_markups"] if options.products else []))
    return Reads(required, [name for name in others if name not in required])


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
        TARIFFS,
    ),
    headline={
        "markups": (),
        "equation_14": ("multi_product", "bundling"),
        "equation_15": ("bundling", "correlation"),
    },
)
