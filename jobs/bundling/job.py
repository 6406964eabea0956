"""The steps of the `bundling` job, in the paper's order."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame

from ...schemas.errors import InputError
from ...schemas.jobs import bundling as declared
from ...schemas.jobs.bundling import NEEDS, BundlingOptions
from ..shared.context import Context
from ..shared.frames import conform, estimates_frame, from_rows, require_columns
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow
from .firm_type_regressions import joint_sales_probits, markup_regressions
from .joint_markups import aggregate, fit_costs, monthly_markups, trim_tails, valuations_table
from .occasions import clean_lines, monthly_offers, require_goods
from .production_side import PRODUCTION_COLUMNS, production_regressions
from .tables_and_figures import (
    count_groups,
    describe_markups,
    frequent_pairs,
    headline,
    histograms,
    occasions_table,
)
from .tariffs import goods_tariffs, market_tariffs, tariffs_table


@dataclass(frozen=True, kw_only=True)
class BundlingResult(Result):
    """The job's tables. Without the option `products`, those that may be None are.

    Attributes:
        estimates: Mean markups and the share identified by firm type, and the regressions on
            firm types and tariffs.
        pairs: The pairs of product codes most often sold on the same occasion.
        sample_flow: The rows that each step dropped.
        markups: Each good's price, marginal cost and markup, in each month in which it was sold.
        valuations: The margins' parameters and the copula's correlations, with standard errors.
        groups: Each firm-country-year's type, status and residual.
        occasions: Each month's purchases, non-purchases and imputed prices, by basket.
        aggregates: Yearly means of the markups, weighted by value, at three levels.
        summary: Counts of firms, purchases and statuses, and the markups' distribution.
        histograms: Bins of the discounts and of the markups.
        tariffs: The goods' rates in each country and year, and their mean by sales.
    """

    job = "bundling"

    estimates: DataFrame
    pairs: DataFrame
    sample_flow: DataFrame
    markups: DataFrame | None = None
    valuations: DataFrame | None = None
    groups: DataFrame | None = None
    occasions: DataFrame | None = None
    aggregates: DataFrame | None = None
    summary: DataFrame | None = None  # type: ignore[assignment]
    histograms: DataFrame | None = None
    tariffs: DataFrame | None = None


def run(
    tables: Mapping[str, DataFrame], options: BundlingOptions, context: Context
) -> BundlingResult:
    """From `customs`, and optionally `tariffs`, `products` and `production_markups`."""
    spark, flow = context.spark, SampleFlow("bundling")
    for option, table in NEEDS.items():
        if getattr(options, option) is not None and table not in tables:
            raise InputError(f"The option {option} needs the table {table}. Give both or neither.")
    if (production := tables.get("production_markups")) is not None:
        require_columns(production, "production_markups", PRODUCTION_COLUMNS)

    # Section 2.1: monthly exports, and the goods among them.
    context.progress("Cleaning the customs lines")
    lines = clean_lines(tables["customs"], options, flow)
    n_lines = flow.size("customs").rows
    if not options.products:
        context.progress("Counting the pairs sold together")
        return BundlingResult(
            estimates=estimates_frame(spark, []),
            pairs=frequent_pairs(lines, n_lines, context),
            sample_flow=flow.frame(spark),
        )
    span = require_goods(lines, options, flow)
    tariffs = None
    if "tariffs" in tables:  # Read now, so that a mistake in them shows before the long fit.
        tariffs = goods_tariffs(tables["tariffs"], tables.get("products"), options)

    # Sections 2.1.1 and 2.1.2: the prices that buyers faced, and who gives a discount.
    context.progress("Imputing prices and classifying firms")
    months = context.materialise(monthly_offers(lines, span, options, context))

    # Section 3: valuations by (7) to (13), then marginal costs by (2) or system (5).
    context.progress("Fitting valuations and recovering costs")
    groups = context.materialise(fit_costs(months, options, context))

    # Section 4.1: markups by month, their means weighted by value (footnote 32), and trimming.
    context.progress("Aggregating markups")
    markups = context.materialise(monthly_markups(months, groups, options))
    aggregates = context.materialise(aggregate(markups))
    trimmed, cuts = trim_tails(markups, aggregates, options.trim, context, flow)

    # Sections 4.2.1 and 4.2.3: equations (14) and (16).
    context.progress("Regressing markups on firm types and tariffs")
    rates = None if tariffs is None else context.materialise(market_tariffs(tariffs, aggregates))
    estimates = markup_regressions(trimmed, rates, options, context)

    # Section 4.2.2: equation (15).
    context.progress("Fitting the probit of joint sales")
    estimates += joint_sales_probits(months, groups, options, context)

    # Appendix B.2: Table 7, with the same firms' markups from the production side.
    if production is not None:
        estimates += production_regressions(production, aggregates, rates, options, context, flow)

    # Tables 2 and 3, and Figures 1 and 4.
    context.progress("Summarising")
    summary = [*count_groups(groups), *describe_markups(trimmed)]
    bins = list(histograms(months, trimmed, cuts, options))

    context.progress("Counting the pairs sold together")
    return BundlingResult(
        estimates=estimates_frame(spark, [*headline(summary), *estimates]),
        pairs=frequent_pairs(lines, n_lines, context),
        sample_flow=flow.frame(spark),
        markups=conform(markups, declared.MARKUPS),
        valuations=conform(valuations_table(groups, options), declared.VALUATIONS),
        groups=conform(groups, declared.GROUPS),
        occasions=conform(occasions_table(months, options), declared.OCCASIONS),
        aggregates=conform(aggregates, declared.AGGREGATES),
        summary=from_rows(spark, declared.SUMMARY, summary),
        histograms=from_rows(spark, declared.HISTOGRAMS, bins),
        tariffs=None if rates is None else conform(tariffs_table(rates), declared.TARIFFS),
    )
