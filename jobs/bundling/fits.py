"""Sends the months to the valuation UDF, many firms at a time."""

from math import ceil

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import GROUP_KEYS, fit_columns
from ...schemas.statuses import OK
from ...schemas.table import ddl
from ...udfs.bundling.fit import fit_bucket, pool_keys
from ...udfs.bundling.months import bundles
from ..shared.context import Context
from ..shared.frames import null_if
from .occasions import total

MONTHS_IN_A_BUCKET = {2: 30_000, 3: 1_200, 4: 240}
"""By number of goods: enough to spread NumPy's overhead, in well under 1 GB."""


def fit_groups(months: DataFrame, options: BundlingOptions, context: Context) -> DataFrame:
    """A row for each firm-country-year: its totals, and the UDF's `fit_columns`."""
    n_goods = len(options.products)
    n_buckets = max(1, ceil(months.count() / MONTHS_IN_A_BUCKET[n_goods]))

    def fit(rows: pd.DataFrame) -> pd.DataFrame:
        return fit_bucket(rows, options)

    rows = months.where(F.isnull("problem")).select(
        F.pmod(F.xxhash64(*pool_keys(options)), F.lit(n_buckets)).alias("bucket"),
        *GROUP_KEYS,
        "month",
        *(f"price_{j}" for j in range(n_goods)),
        *(f"discount_{s}" for s in bundles(n_goods)),
        *(f"weight_{s}" for s in range(2**n_goods)),
    )
    buckets = context.group(rows, ["bucket"], separately=n_buckets)
    fitted = buckets.as_pandas().map(fit, ddl(fit_columns(n_goods)))
    return _with_statuses(_totals(months, n_goods).join(fitted, list(GROUP_KEYS), "left"), n_goods)


def _totals(months: DataFrame, n_goods: int) -> DataFrame:
    sold = {j: F.sum(f"value_{j}") > 0 for j in range(n_goods)}
    return months.groupBy(*GROUP_KEYS).agg(
        *(F.max(name).alias(name) for name in ("firm_type", "problem")),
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
            sold = [F.col(f"sold_{part}") for part in column.name.split("_") if part.isdigit()]
            statuses[column.name] = F.when(sold[0] & sold[-1], F.coalesce("problem", column.name))
    failures = (null_if(F.col(f"status_{j}"), OK) for j in range(n_goods))
    return groups.withColumns(statuses).withColumn("status", F.coalesce(*failures, F.lit(OK)))
