"""The steps of the nested_ces job. Sections and numbers in brackets are the paper's."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.errors import LimitError, listing
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.nested_ces import (
    COUNTERFACTUALS,
    DECOMPOSITION,
    MARKETS,
    MARKUPS,
    PRICE_INDICES,
    PRODUCTS,
    SENSITIVITY,
    SPEC,
    SUMMARY,
    NestedCesOptions,
)
from ...schemas.statuses import NO_OK_GROUPS, OK
from ...schemas.table import Table
from ...udfs.nested_ces import panel_passes as passes
from ...udfs.nested_ces import price_indices, price_response
from ...udfs.nested_ces.product_moments import Differencing
from ...udfs.nested_ces.size_decomposition import decomposition_rows, sensitivity_rows
from ...udfs.nested_ces.structural_residuals import Model, markup_rows, product_rows, with_time
from ...udfs.nested_ces.summary_tables import PERCENTILES, summary_rows
from ...udfs.shared.blocks import MAX_GROUP_ROWS, ROWS, Kernel
from ...udfs.shared.sample_flow import PASSED
from ...udfs.stats.regression import Regression
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import conform, divide, estimates_frame, from_rows
from ..shared.quantiles import block_quantiles
from ..shared.regression import regress_blocks
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow, Size, sizes_of
from .estimation import Estimates, estimate_elasticities, warn
from .periods import Calendar
from .sales_records import FIXES, NETTED, SUMMED, Sample, clean_sample, sum_records

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class NestedCesResult(Result):
    """The tables of `nested_ces`. In a lake, all but `sample_flow` begin with `nested_ces_`.

    Attributes:
        estimates: The model `elasticities`, with sigma_product, sigma_firm and delta for each
            product group; `nesting`, the test that the first two are equal; `price_response`, if
            the sales have ids; and `real_output`, conventional against CES real output.
        markups: By group, firm and period: markups, appeal, price index, cost and real output.
        products: By product and period: price, share, appeal, marginal cost and cost shifter.
        markets: By group and period: the price index, and upper bounds on fixed costs.
        decomposition: The shares of the variance of firm size and growth that are due to appeal,
            scope, cost, cost dispersion and the markup.
        sensitivity: Such shares for all groups together, on a grid of assumed elasticities.
        counterfactuals: Consumer prices and the dispersion of firm size under monopolistic
            competition, or with one product a firm, over their observed values.
        summary: Tables of firms' size, scope, elasticities and markups, one row a cell.
        sample_flow: The rows, firms and value before and after each step of cleaning.
        price_indices: By group and period: Sato-Vartia with and without Feenstra's adjustment for
            variety, the model's own index, chained Törnqvist and GEKS.
    """

    job = "nested_ces"

    estimates: DataFrame
    markups: DataFrame
    products: DataFrame
    markets: DataFrame
    decomposition: DataFrame
    sensitivity: DataFrame
    counterfactuals: DataFrame
    summary: DataFrame = field()  # type: ignore[assignment]
    sample_flow: DataFrame
    price_indices: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: NestedCesOptions, context: Context
) -> NestedCesResult:
    # III. Prices and shares, their changes over time, and each market's totals.
    context.progress("Cleaning sales and computing shares")
    sample = clean_sample(tables, options, context)
    by_firm = difference_firms(sample, options, context)
    by_market = total_markets(by_firm, sample, options.reference_firm)
    flow = count_sample(by_firm, by_market, sample, options.source)
    markets = pd.concat(by_market.sums["markets"])

    # V.B and V.C. sigma_product and delta by GMM (29), then sigma_firm by IV (30, 33).
    context.progress(f"Estimating elasticities in {len(sample.groups):,} product groups")
    found = estimate_elasticities(by_firm, markets, sample, options)
    warn(found, options.markups_from)
    estimates = found.used(options.markups_from)

    # V.A and VIII.B. Appeal (4), markups (7) and costs (9), and other equilibria given those.
    context.progress("Recovering appeal, markups and costs, and solving the counterfactuals")
    model = Model.of(estimates, markets, options.conduct, options.large_share)
    model, solved = solve_markets(by_market, model)

    # IV.F, IV.G and VII.B. The sources of firm size (17 to 22) and of growth (25).
    context.progress("Decomposing firm size and growth")
    compare = partial(passes.compare_firms, model=model, lag=options.lag)
    compared = by_firm["firms"].cache(compare, ROWS)
    decomposition, sensitivity = decompose(compared, estimates, context.spark)

    # VIII.A, the descriptive tables, and the cost of living.
    context.progress("Summarising")
    by_group, indices = index_prices(by_firm, sample, estimates)
    real_output = regress_real_output(compared)
    summary = summarise(by_market, solved, estimates, context.spark)

    # These rows are computed only when a table is read or written.
    table = partial(_by_period, calendar=sample.calendar)
    return NestedCesResult(
        estimates=estimates_frame(context.spark, [*found.rows, *real_output]),
        markups=table(MARKUPS, by_firm["firms"], partial(markup_rows, model=model)),
        products=table(PRODUCTS, by_firm["firms", "sales"], partial(product_rows, model=model)),
        markets=table(MARKETS, solved["markets"]),
        decomposition=decomposition,
        sensitivity=sensitivity,
        counterfactuals=pool_counterfactuals(table(COUNTERFACTUALS, solved["counterfactuals"])),
        summary=summary,
        sample_flow=flow.frame(context.spark),
        price_indices=table(PRICE_INDICES, by_group, indices),
    )


def difference_firms(sample: Sample, options: NestedCesOptions, context: Context) -> Blocks:
    """Blocks that hold all periods of some firms, in each of their product groups."""
    how = Differencing(*(getattr(options, each.name) for each in fields(Differencing)))
    rules = len(sample.rules)
    kernel = partial(
        passes.difference_firms,
        groups=sample.groups,
        rules=rules,
        how=how,
        sampling=sample.sampling,
        frequency=sample.calendar.frequency,
    )
    # Records that are dropped could be many, and need not stay together: their value spreads them.
    dropped = F.when(F.col(PASSED) < rules, F.col("value"))

    def blocks_of(records: DataFrame) -> Blocks:
        keys: list[str | Column] = ["product_group", "firm_id", dropped]
        firms = context.group(records, keys, rows=sample.rows, what="One firm's product group")
        return firms.cache(kernel, "firms", "sales", "moments", "readings", "for_markets")

    try:
        return blocks_of(sample.records)
    except LimitError:
        if sample.is_lines:
            raise
        # Records by shop or by week can be too many for a task where their sums are not.
        context.progress("Summing a large firm's records first")
        return blocks_of(sum_records(sample.records))


def total_markets(by_firm: Blocks, sample: Sample, reference_firm: str) -> Blocks:
    """Blocks that hold all firms of some markets. A market is a product group in one period."""
    kernel = partial(
        passes.total_markets,
        groups=sample.groups,
        rules=len(sample.rules),
        reference_firm=reference_firm,
    )
    markets = by_firm["for_markets"].regroup(passes.key_by_market, rows=sample.rows)
    return markets.cache(kernel, "firms")


def count_sample(by_firm: Blocks, by_market: Blocks, sample: Sample, source: str) -> SampleFlow:
    """The steps of cleaning, from the counts of those two passes. Fails if no rows are left."""
    steps = [*sample.rules, SUMMED, NETTED]
    nothing = np.zeros(len(steps) + 1)
    rows, value = (by_firm.sums.get(name, nothing) for name in ("rows", "value"))
    firms = by_market.sums.get("firms", nothing[1:])
    firms = np.insert(firms, -1, firms[-2])  # summing drops no firm
    flow = SampleFlow(SPEC.name)
    flow.record_each(source, steps, sizes_of(rows, firms, value))
    flow.require_rows(source, FIXES)
    if "readings" in by_firm.sums:
        counted = [Size(int(rows), value=value) for rows, value in by_firm.sums["readings"].T]
        flow.record_each(price_response.MODEL, price_response.STEPS, counted)
    return flow


def solve_markets(by_market: Blocks, model: Model) -> tuple[Model, Blocks]:
    """The model with every market's price index and means, and blocks of the markets' results."""
    kernel = partial(passes.solve_markets, model=model)
    solved = by_market.cache(kernel, "markets", "counterfactuals", "markups")
    return model.with_columns(pd.concat(solved.sums["markets"])), solved


def decompose(
    compared: Blocks, estimates: Estimates, spark: SparkSession
) -> tuple[DataFrame, DataFrame]:
    """The tables `decomposition` and `sensitivity`."""
    totals = {cell: sums for (kind, cell), sums in compared.sums.items() if kind == "decomposition"}
    statuses = {group: each.status for group, each in estimates.items()}
    return (
        from_rows(spark, DECOMPOSITION, decomposition_rows(totals, statuses)),
        from_rows(spark, SENSITIVITY, sensitivity_rows(totals)),
    )


def regress_real_output(compared: Blocks) -> list[Estimate]:
    """A firm's share of summed quantities, on its share of CES real output."""
    regression = Regression.parse(
        "conventional_output_share ~ real_output_share", cluster=["product_group^firm_id"]
    )
    return regress_blocks(compared, regression)[POOLED].estimates("real_output")


def summarise(
    observed: Blocks, solved: Blocks, estimates: Estimates, spark: SparkSession
) -> DataFrame:
    """From the blocks of markets before and after the elasticities were known."""
    percentiles = block_quantiles(solved["markups"], dict.items, [p / 100 for p in PERCENTILES])
    rows = summary_rows(observed.sums | solved.sums, estimates.values(), percentiles)
    return from_rows(spark, SUMMARY, rows)


def index_prices(by_firm: Blocks, sample: Sample, estimates: Estimates) -> tuple[Blocks, Kernel]:
    """Blocks that hold all products and periods of some groups, and the kernel of their indices."""
    rows = by_firm.sums["rows_by_group"]
    if len(skipped := np.flatnonzero(rows > MAX_GROUP_ROWS)):
        log.warning(
            "No price indices for %s, with over %s products and periods. Use finer groups or "
            "longer periods.",
            listing(sample.groups[at] for at in skipped),
            f"{MAX_GROUP_ROWS:,}",
        )
    keyed = partial(price_indices.key_by_group, skipped=skipped)
    missable, sales = by_firm.sums.get("missable", np.zeros((2, len(rows))))
    thin = missable > price_indices.MOST_MISSABLE * sales
    return (
        by_firm["firms", "sales"].regroup(keyed, rows=int(rows.sum())),
        partial(price_indices.index_rows, estimates=estimates, thin=thin),
    )


def pool_counterfactuals(markets: DataFrame) -> DataFrame:
    """The markets' rows, and means over the `ok` ones by period and for all periods."""
    weight = F.when(F.col("status") == OK, F.col("revenue"))

    def mean(value: Column) -> Column:
        return divide(F.sum(weight * value), F.sum(F.when(value.isNotNull(), weight)))

    pooled = (
        markets.withColumn("period", F.explode(F.array("period", F.lit(POOLED))))
        .groupBy("scenario", "period")
        .agg(
            # Spending across groups is Cobb-Douglas, so the aggregate index is a geometric mean.
            F.exp(mean(F.log("price_index"))).alias("price_index"),
            mean(F.col("sales_dispersion")).alias("sales_dispersion"),
            F.sum(weight).alias("revenue"),
            F.when(F.count(weight) > 0, OK).otherwise(NO_OK_GROUPS).alias("status"),
        )
        .withColumns({"product_group": F.lit(POOLED), "pooled": F.lit(True)})
    )
    return markets.unionByName(conform(pooled, COUNTERFACTUALS))


def _by_period(
    table: Table, blocks: Blocks, kernel: Kernel = lambda rows: rows, *, calendar: Calendar
) -> DataFrame:
    """The kernel's rows, or the blocks' own, with `time` written as a period and a year."""
    rows = blocks.map(kernel, with_time(table).ddl)
    return conform(rows.withColumns({"period": calendar.period, "year": calendar.year}), table)
