"""Marginal costs from the executors, and markups at each level of Table 4 (sections 3 and 4.1)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import combinations
from math import ceil

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.bundling import (
    AGGREGATES,
    FAILURES,
    FIRM_TYPES,
    GROUP_KEYS,
    LEVELS,
    MARGIN_PARAMETERS,
    BundlingOptions,
    fit_columns,
)
from ...schemas.statuses import NOT_IDENTIFIED, OK, STATUSES
from ...schemas.table import ddl
from ...udfs.bundling.baskets import bundles
from ...udfs.bundling.marginal_costs import FitSettings, fit_bucket
from ..shared.context import Context
from ..shared.frames import divide
from ..shared.quantiles import quantiles
from ..shared.sample_flow import SampleFlow
from .occasions import total

MONTHS_IN_A_BUCKET = {2: 30_000, 3: 1_200, 4: 240}
"""By number of goods: enough to spread NumPy's overhead, in well under 1 GB."""

_OF_THE_YEAR = (
    *("firm_type", "type_status", "problem"),
    *("mean_discount", "discount_ci_low", "discount_ci_high"),
)
"""Columns that a group's months all repeat."""

MONTHLY, BY_GOOD, BY_COUNTRY, BY_FIRM = LEVELS

Cuts = Mapping[str, Sequence[float]]
"""For each level, the lowest and highest markup that is kept."""


def fit_costs(months: DataFrame, options: BundlingOptions, context: Context) -> DataFrame:
    """A row for each firm-country-year: its totals, and the kernel's `fit_columns`."""
    n_goods = options.n_goods
    n_buckets = max(1, ceil(months.count() / MONTHS_IN_A_BUCKET[n_goods]))
    # One group is too little work for a call, so each gets a bucket of them, with whole pools.
    rows = months.where(F.isnull("problem")).select(
        F.pmod(F.xxhash64(*options.pool_keys), F.lit(n_buckets)).alias("bucket"),
        *GROUP_KEYS,
        "month",
        *(f"{name}_{j}" for name in ("price", "mix") for j in range(n_goods)),
        *(f"discount_{s}" for s in bundles(n_goods)),
        *(f"weight_{s}" for s in range(2**n_goods)),
    )
    buckets = context.group(rows, ["bucket"], separately=n_buckets)
    kernel = partial(fit_bucket, settings=FitSettings.of(options))
    fitted = buckets.as_pandas().map(kernel, ddl(fit_columns(n_goods)))
    return _with_statuses(_totals(months, n_goods).join(fitted, list(GROUP_KEYS), "left"), n_goods)


def _totals(months: DataFrame, n_goods: int) -> DataFrame:
    sold = {j: F.sum(f"value_{j}") > 0 for j in range(n_goods)}
    return months.groupBy(*GROUP_KEYS).agg(
        *(F.max(name).alias(name) for name in _OF_THE_YEAR),
        F.max("buyers").alias("n_buyers"),
        *(F.sum(name).alias(name) for name in ("n_purchases", "n_joint", "n_bundled")),
        *(is_sold.alias(f"sold_{j}") for j, is_sold in sold.items()),
        total(is_sold.cast("int") for is_sold in sold.values()).alias("n_goods"),
        total(F.sum(f"value_{j}") for j in sold).alias("value"),
    )


def _with_statuses(groups: DataFrame, n_goods: int) -> DataFrame:
    """Gives groups that were not fitted their reason. A good that was not sold has no status."""
    statuses = {}
    for column in fit_columns(n_goods):
        if "status" in column.name:
            # The name ends in the number of one good, or in those of a pair.
            sold = [F.col(f"sold_{part}") for part in column.name.split("_") if part.isdigit()]
            statuses[column.name] = F.when(sold[0] & sold[-1], F.coalesce("problem", column.name))
    own = F.array(*(f"status_{j}" for j in range(n_goods)))
    ranked = sorted(FAILURES, key=lambda word: STATUSES[word].rank)
    gravest = F.coalesce(*(F.when(F.array_contains(own, w), w) for w in ranked), F.lit(OK))
    return groups.withColumns(statuses).withColumn("status", gravest)


def valuations_table(groups: DataFrame, options: BundlingOptions) -> DataFrame:
    """The groups' columns of parameters, as a row for each parameter of the goods sold."""
    goods = list(enumerate(options.products))
    parameters = list(zip(("first", "second"), MARGIN_PARAMETERS[options.margins], strict=True))

    def row(good: str, parameter: str, other: str | None, *columns: str) -> dict[str, Column]:
        labels = {"product": good, "parameter": parameter, "other_product": other}
        return {name: F.lit(label).cast("string") for name, label in labels.items()} | dict(
            zip(("estimate", "std_error", "status"), map(F.col, columns), strict=True)
        )

    margins = (
        row(name, parameter, None, f"{place}_{j}", f"{place}_error_{j}", f"margin_status_{j}")
        for j, name in goods
        for place, parameter in parameters
    )
    parts = ("correlation", "correlation_error", "correlation_status")
    copula = (
        row(name, "correlation", other, *(f"{part}_{a}_{b}" for part in parts))
        for (a, name), (b, other) in combinations(goods, 2)
    )
    return groups.select(*GROUP_KEYS, inline_rows([*margins, *copula])).dropna(subset="status")


def monthly_markups(months: DataFrame, groups: DataFrame, options: BundlingOptions) -> DataFrame:
    """Each month's price over the year's marginal cost, for each good sold in that month."""
    goods = list(enumerate(options.products))
    needed = (f"{name}_{j}" for name in ("cost", "cost_error", "status") for j, _ in goods)
    rows = (
        {
            "product": F.lit(name),
            "marginal_cost": F.col(f"cost_{j}"),
            "marginal_cost_std_error": F.col(f"cost_error_{j}"),
            **{c: F.col(f"{c}_{j}") for c in ("price", "value", "quantity", "status")},
        }
        for j, name in goods
    )
    return (
        months.join(groups.select(*GROUP_KEYS, *needed), list(GROUP_KEYS))
        .select(*GROUP_KEYS, "month", "firm_type", "ownership", inline_rows(rows))
        .where("quantity > 0")
        .withColumn("markup", divide(F.col("price"), F.col("marginal_cost")))
    )


def aggregate(markups: DataFrame) -> DataFrame:
    """Yearly means weighted by value, with a column `level`. Keys that a level lacks are null."""
    known = F.when(F.col("markup").isNotNull(), F.col("value"))
    types = F.array(*map(F.lit, FIRM_TYPES))
    # Across countries a firm takes its last type in FIRM_TYPES, so one discount makes a bundler.
    rank = F.coalesce(*(F.when(F.col("firm_type") == t, i) for i, t in enumerate(FIRM_TYPES)))
    level = (
        F.when(F.grouping("country") == 1, BY_FIRM)
        .when(F.grouping("product") == 1, BY_COUNTRY)
        .otherwise(BY_GOOD)
    )
    by_good = markups.groupBy(*LEVELS[BY_GOOD]).agg(
        F.sum(F.col("markup") * known).alias("weighted"),
        F.sum(known).alias("known"),
        F.sum("value").alias("sales"),
        F.max(rank).alias("rank"),
        F.max("ownership").alias("ownership"),
    )
    return (
        by_good.rollup("firm_id", "year", "country", "product")
        .agg(
            level.alias("level"),
            divide(F.sum("weighted"), F.sum("known")).alias("markup"),
            F.coalesce(F.sum("known"), F.lit(0.0)).alias("value"),
            F.sum("sales").alias("sales"),
            F.get(types, F.max("rank")).alias("firm_type"),
            F.max("ownership").alias("ownership"),
        )
        # The rollup's totals over years are not levels of the paper.
        .where(F.col("year").isNotNull())
        .withColumn("coverage", F.col("value") / F.col("sales"))
        .withColumn("status", F.when(F.isnull("markup"), NOT_IDENTIFIED).otherwise(OK))
    )


def trim_tails(
    markups: DataFrame, aggregates: DataFrame, share: float, context: Context, flow: SampleFlow
) -> tuple[DataFrame, Cuts]:
    """The markups of every level, without this share at each end (the paper's is 3%)."""
    columns = ["level", *LEVELS[BY_GOOD], "firm_type", "ownership", "markup", "value"]
    monthly = markups.withColumn("level", F.lit(MONTHLY)).select(*columns)
    levels = monthly.unionByName(aggregates.select(*columns)).where(F.col("markup").isNotNull())
    cuts = quantiles(levels, F.col("markup"), [share, 1 - share], context, F.col("level"))

    kept = F.lit(False)
    for level, (low, high) in cuts.items():
        # The margin keeps tied markups together when they differ only by rounding.
        inside = F.col("markup").between(low * (1 - 1e-12), high * (1 + 1e-12))
        kept |= (F.col("level") == level) & inside

    # Accounts for the firms' yearly sales of each good that do not reach the regressions.
    rules = {
        "has a markup": F.col("markup").isNotNull(),
        "not trimmed": kept,
        "markup above one, for its log": F.col("markup") > 1,
    }
    flow.keep(aggregates.where(F.col("level") == BY_GOOD), AGGREGATES.name, rules, value="sales")
    return levels.where(kept), cuts


def inline_rows(rows: Iterable[Mapping[str, Column]]) -> Column:
    """A generator for `select` that makes one row of each mapping."""
    structs = (F.struct(*(value.alias(name) for name, value in row.items())) for row in rows)
    return F.inline(F.array(*structs))
