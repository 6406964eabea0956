"""The steps of `compare`: one markup a firm and year from each method, then their comparison."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.compare import AGGREGATES, DECOMPOSITION, MARKUPS, CompareOptions
from ...schemas.statuses import OK
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from ..shared.frames import conform, divide, estimates_frame, gravest_status
from ..shared.regression import regress
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow
from .cells import aggregates, decomposition
from .firm_markups import firm_markups, in_aggregates


@dataclass(frozen=True)
class CompareResult(Result):
    """The tables of `compare`.

    Attributes:
        estimates: Each method's cost-weighted markup, and the rank correlation of each two.
        markups: One markup for each method, firm and year.
        aggregates: Level, dispersion and concentration by method, sector and year.
        sample_flow: The rows that had no markup or no revenue, or are in no aggregate.
        decomposition: The yearly change in the sales-weighted markup, within and between firms.
    """

    job = "compare"

    estimates: DataFrame
    markups: DataFrame
    aggregates: DataFrame
    sample_flow: DataFrame
    decomposition: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: CompareOptions, context: Context
) -> CompareResult:
    require_any(tables)
    flow = SampleFlow("compare")
    context.progress("Taking each method's markups to firms and years")
    firms = firm_markups(tables, options, flow, context)
    markups = firms.where(F.col("markup").isNotNull())

    context.progress("Comparing the methods")
    firms = in_aggregates(firms)
    levels = _levels(firms.where(F.col("markup").isNotNull()))
    estimates = [*levels, *_rank_correlations(markups.where("counted"), context)]
    result = estimates_frame(context.spark, estimates)
    if "pricing_to_market_estimates" in tables:
        result = result.unionByName(_elasticity(tables["pricing_to_market_estimates"], result))
    return CompareResult(
        estimates=result,
        markups=conform(markups, MARKUPS),
        aggregates=conform(aggregates(firms, tables.get("production_aggregates")), AGGREGATES),
        sample_flow=flow.frame(context.spark),
        decomposition=conform(decomposition(firms), DECOMPOSITION),
    )


def require_any(tables: Collection[str]) -> None:
    if not tables:
        raise InputError(
            "There is nothing to compare. Run one of the methods first, or give firm_accounts."
        )


def _levels(markups: DataFrame) -> Iterator[Estimate]:
    """Each method's cost-weighted markup over all years: total revenue over total marginal cost."""
    revenue = F.when(F.col("counted"), F.col("revenue"))
    for row in (
        markups.groupBy("method")
        .agg(
            divide(F.sum(revenue), F.sum(revenue / F.col("markup"))).alias("level"),
            F.count("*").alias("n_obs"),
            F.count(revenue).alias("reliable"),
            gravest_status().alias("reason"),
        )
        .collect()
    ):
        yield Estimate(
            model="cost_weighted_markup",
            term=row["method"],
            estimate=row["level"],
            n_obs=row["n_obs"],
            n_identifying=row["reliable"],
            status=OK if row["reliable"] else row["reason"],
        )


def _rank_correlations(markups: DataFrame, context: Context) -> list[Estimate]:
    """Spearman's correlation of each two methods, on the firm-years that both have.

    It is the slope of one standardised rank on the other, which gives errors clustered by firm.
    """
    first, second = (
        markups.select(
            "firm_id", "year", F.col("method").alias(f"{s}_method"), F.col("markup").alias(s)
        )
        for s in ("first", "second")
    )
    pairs = first.join(second, ["firm_id", "year"]).where("first_method < second_method")
    pairs = pairs.withColumn("pair", F.concat_ws(" and ", "first_method", "second_method"))
    ranked = pairs.withColumns({side: _mid_rank(side) for side in ("first", "second")})
    scaled = ranked.withColumns({side: _standardised(side) for side in ("first", "second")})
    regression = Regression.parse("first ~ second", cluster=["firm_id"])
    return [
        _bounded(replace(row, term=pair))
        for pair, fit in regress(scaled, regression, context, F.col("pair")).items()
        for row in fit.estimates("rank_correlation")
        if row.term == "second"
    ]


def _mid_rank(name: str) -> Column:
    """Ties share the mean of their ranks."""
    ordered = Window.partitionBy("pair").orderBy(name)
    return (F.rank().over(ordered) + F.count("*").over(ordered)) / 2


def _standardised(name: str) -> Column:
    return divide(F.col(name), F.stddev(name).over(Window.partitionBy("pair")))


def _bounded(row: Estimate) -> Estimate:
    if row.ci_low is None or row.ci_high is None:
        return row
    return replace(row, ci_low=max(row.ci_low, -1), ci_high=min(row.ci_high, 1))


def _elasticity(estimates: DataFrame, like: DataFrame) -> DataFrame:
    """Pricing to market gives no level of markups, so its elasticity stands beside the others.

    An importer's suppliers share no marginal cost, so for imports it is not that of a markup.
    """
    headline = estimates.where("model = 'tpsfe' AND term = 'log_rate'").where(
        F.col("sample") == POOLED
    )
    imports = F.array_contains(F.map_keys("diagnostics"), "imports")
    model = F.when(imports, "import_price_elasticity").otherwise("markup_elasticity")
    names = {"model": model, "term": F.lit("pricing_to_market")}
    return headline.withColumns(names).select(like.columns)
