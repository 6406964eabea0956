"""The steps of the `bundling` job, in the paper's order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling import tables as declared
from ..shared.context import Context
from ..shared.frames import conform, estimates_frame, from_rows
from ..shared.quantiles import quantiles
from ..shared.sample_flow import SampleFlow
from . import describe, outputs
from .fits import fit_groups
from .joint_sales import joint_sales
from .levels import BY_GOOD, Cuts, aggregate, all_levels, is_kept
from .lines import Span, clean_lines, survey
from .occasions import group_facts, monthly_purchases, with_empty_months, with_weights
from .pairs import frequent_pairs
from .premia import markup_regressions
from .prices import classify_firms, impute_prices
from .tariffs import goods_tariffs, market_tariffs

_SCRATCH = ("paid_", "within_", "alone_", "inside_", "ratio_", "bundle_", "units_")


@dataclass(frozen=True, kw_only=True)
class BundlingResult:
    """The job's tables. Without the option `products`, only the pairs are counted."""

    estimates: DataFrame
    pairs: DataFrame
    sample_flow: DataFrame
    markups: DataFrame | None = None
    valuations: DataFrame | None = None
    groups: DataFrame | None = None
    occasions: DataFrame | None = None
    aggregates: DataFrame | None = None
    summary: DataFrame | None = None
    histograms: DataFrame | None = None


def bundling(
    customs: DataFrame,
    tariffs: DataFrame | None = None,
    product_table: DataFrame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> BundlingResult:
    """Buyers' valuations, marginal costs and markups for every firm, country and year (Heo 2022).

    Args:
        customs: firm_id, product, country, year, month, value and quantity; optionally buyer_id,
            flow, unit and ownership.
        tariffs: industry, year and output_tariff; optionally input_tariff and country. With it,
            equation (16) is estimated.
        product_table: product and industry, to find the goods' tariffs. In a config file this is
            the input `products`.
        preset: recommended or paper.
        seed: Of the bootstrap.
        options: As in a config file, above all `products={"cpu": ["847130"], "gpu": ["847180"]}`.

    Returns:
        `markups` (a row for each firm, country, month and good), their yearly `aggregates`,
        `valuations`, `groups` (types and statuses), `occasions` (imputed prices), `estimates`
        (equations 14 to 16), `summary`, `histograms`, `pairs` and `sample_flow`.
    """
    given = {"customs": customs, "tariffs": tariffs, "products": product_table}
    tables = {name: frame for name, frame in given.items() if frame is not None}
    return run(
        tables, BundlingOptions.resolve(options, preset), Context.of(customs.sparkSession, seed)
    )


def run(
    tables: Mapping[str, DataFrame], options: BundlingOptions, context: Context
) -> BundlingResult:
    spark, flow = context.spark, SampleFlow("bundling")
    if options.tariff_industry and "tariffs" not in tables:
        raise InputError(
            "The option tariff_industry needs the table tariffs. Give both or neither."
        )
    context.progress("Cleaning the customs lines")
    lines = clean_lines(tables["customs"], options, flow)
    if not options.products:
        context.progress("Counting the pairs sold together")
        return BundlingResult(
            estimates=estimates_frame(spark, []),
            pairs=frequent_pairs(lines, context),
            sample_flow=flow.frame(spark),
        )
    span = survey(lines, options, flow)
    tariffs = None
    if "tariffs" in tables:
        tariffs = goods_tariffs(tables["tariffs"], tables.get("products"), options)

    context.progress("Imputing prices and classifying firms")
    months = context.materialise(monthly_offers(lines, span, options))

    context.progress("Fitting valuations and recovering costs")
    groups = context.materialise(fit_groups(months, options, context))

    context.progress("Aggregating markups")
    markups = context.materialise(outputs.monthly_markups(months, groups, options))
    aggregates = context.materialise(aggregate(markups))
    levels = all_levels(markups, aggregates)
    cuts = quantiles(
        levels, F.col("markup"), [options.trim, 1 - options.trim], context, F.col("level")
    )
    trimmed = levels.where(is_kept(cuts))
    _record_losses(aggregates, cuts, flow)

    context.progress("Regressing markups on firm types and tariffs")
    rates = market_tariffs(tariffs, aggregates) if tariffs else None
    estimates = markup_regressions(trimmed, rates, options.bootstrap, context)

    context.progress("Fitting the probit of joint sales")
    estimates += joint_sales(months, groups, options, context)

    context.progress("Summarising")
    summary = [*describe.count_groups(groups), *describe.describe_markups(trimmed)]
    histograms = list(describe.histograms(months, trimmed, cuts, options))

    context.progress("Counting the pairs sold together")
    return BundlingResult(
        estimates=estimates_frame(spark, [*describe.headline(summary), *estimates]),
        pairs=frequent_pairs(lines, context),
        sample_flow=flow.frame(spark),
        markups=conform(markups, declared.MARKUPS),
        valuations=conform(outputs.valuations(groups, options), declared.VALUATIONS),
        groups=conform(groups, declared.GROUPS),
        occasions=conform(outputs.occasions(months, options), declared.OCCASIONS),
        aggregates=conform(aggregates, declared.AGGREGATES),
        summary=from_rows(spark, declared.SUMMARY, summary),
        histograms=from_rows(spark, declared.HISTOGRAMS, histograms),
    )


def monthly_offers(lines: DataFrame, span: Span, options: BundlingOptions) -> DataFrame:
    """Section 2.1: a row for each firm, country and month, with its purchases and prices."""
    purchases = monthly_purchases(lines, len(options.products))
    purchases = purchases.join(group_facts(lines, options), list(declared.GROUP_KEYS))
    months = impute_prices(with_empty_months(purchases, span), options)
    months = with_weights(classify_firms(months, options), options)
    return months.select(*(name for name in months.columns if not name.startswith(_SCRATCH)))


def _record_losses(aggregates: DataFrame, cuts: Cuts, flow: SampleFlow) -> None:
    """Accounts for the firms' yearly sales of each good that do not reach the regressions."""
    rules = {
        "has a markup": F.col("markup").isNotNull(),
        "not trimmed": is_kept(cuts),
        "markup above one, for its log": F.col("markup") > 1,
    }
    by_good = aggregates.where(F.col("level") == BY_GOOD)
    flow.keep(by_good, declared.AGGREGATES.name, rules, value="sales")
