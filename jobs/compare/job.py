"""The steps of the job `compare`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.compare import AGGREGATES, MARKUPS, CompareOptions
from ...schemas.statuses import OK
from ..shared.context import Context
from ..shared.frames import conform, divide, estimates_frame, percentiles
from ..shared.sample_flow import SampleFlow
from .correlations import rank_correlations
from .markups import firm_markups


@dataclass(frozen=True)
class CompareResult:
    """`markups` has the columns of that table, and the others those of `compare_<attribute>`."""

    estimates: DataFrame
    markups: DataFrame
    aggregates: DataFrame
    sample_flow: DataFrame


def compare(
    *,
    firm_accounts: DataFrame | None = None,
    production_markups: DataFrame | None = None,
    nested_ces_markups: DataFrame | None = None,
    network_firms: DataFrame | None = None,
    bundling_markups: DataFrame | None = None,
    pricing_to_market_estimates: DataFrame | None = None,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> CompareResult:
    """Gives one markup for each method, firm and year, their aggregates and rank correlations.

    Pass any of the tables, such as `production_markups=production(...).markups`. `options` are
    those of the config's `jobs.compare`.
    """
    given = {
        "firm_accounts": firm_accounts,
        "production_markups": production_markups,
        "nested_ces_markups": nested_ces_markups,
        "network_firms": network_firms,
        "bundling_markups": bundling_markups,
        "pricing_to_market_estimates": pricing_to_market_estimates,
    }
    tables = {name: frame for name, frame in given.items() if frame is not None}
    _require_any(tables)
    context = Context.of(next(iter(tables.values())).sparkSession, seed)
    return run(tables, CompareOptions.resolve(options, preset), context)


def run(
    tables: Mapping[str, DataFrame], options: CompareOptions, context: Context
) -> CompareResult:
    _require_any(tables)
    flow = SampleFlow("compare")
    context.progress("Taking each method's markups to firms and years")
    markups = firm_markups(tables, options, flow, context)
    reliable = markups.where(F.col("status") == OK)

    context.progress("Comparing the methods")
    estimates = [*_levels(markups), *rank_correlations(reliable, context)]
    result = estimates_frame(context.spark, estimates)
    if "pricing_to_market_estimates" in tables:
        result = result.unionByName(_elasticity(tables["pricing_to_market_estimates"], result))
    return CompareResult(
        estimates=result,
        markups=conform(markups, MARKUPS),
        aggregates=conform(_aggregates(reliable), AGGREGATES),
        sample_flow=flow.frame(context.spark),
    )


def _require_any(tables: Mapping[str, DataFrame]) -> None:
    if not tables:
        raise InputError(
            "There is nothing to compare. Run one of the methods first, or give firm_accounts."
        )


def _levels(markups: DataFrame) -> Iterator[Estimate]:
    """Each method's cost-weighted markup over all years."""
    revenue = F.when(F.col("status") == OK, F.col("revenue"))
    for row in (
        markups.groupBy("method")
        .agg(
            divide(F.sum(revenue), F.sum(revenue / F.col("markup"))).alias("level"),
            F.count("*").alias("n_obs"),
            F.count(revenue).alias("reliable"),
            F.min("status").alias("doubt"),
        )
        .collect()
    ):
        yield Estimate(
            model="cost_weighted_markup",
            term=row["method"],
            estimate=row["level"],
            n_obs=row["n_obs"],
            n_identifying=row["reliable"],
            status=OK if row["reliable"] else row["doubt"],
        )


def _elasticity(estimates: DataFrame, like: DataFrame) -> DataFrame:
    headline = estimates.where("model = 'tpsfe' AND term = 'log_rate'").where(
        F.col("sample") == POOLED
    )
    names = {"model": F.lit("markup_elasticity"), "term": F.lit("pricing_to_market")}
    return headline.withColumns(names).select(like.columns)


def _aggregates(markups: DataFrame) -> DataFrame:
    revenue, markup = F.col("revenue"), F.col("markup")
    sectors = F.explode(F.array_distinct(F.array(F.lit(POOLED), "sector")))
    cells = markups.withColumn("sector", sectors).dropna(subset="sector")
    quantiles = zip(("p10", "median", "p90"), percentiles(markup, [0.1, 0.5, 0.9]), strict=True)
    return cells.groupBy("method", "sector", "year").agg(
        F.count("*").alias("n_firms"),
        F.sum(revenue).alias("revenue"),
        (F.sum(revenue * markup) / F.sum(revenue)).alias("sales_weighted"),
        (F.sum(revenue) / F.sum(revenue / markup)).alias("cost_weighted"),
        *(quantile.alias(name) for name, quantile in quantiles),
        F.stddev(F.log(markup)).alias("log_std_dev"),
    )
