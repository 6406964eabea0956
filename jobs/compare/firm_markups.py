"""Takes each method's markups, whatever their grain, to one for each firm and year."""

import logging
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import add

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.inputs import FIRM_ACCOUNTS
from ...schemas.jobs.compare import MARKUPS, METHOD_TABLES, CompareOptions
from ...schemas.statuses import OK
from ..shared.context import Context
from ..shared.frames import (
    conform,
    divide,
    from_rows,
    max_by,
    number,
    positive,
    prepare,
    require_columns,
)
from ..shared.sample_flow import SampleFlow

_REVENUE_AND_SECTOR = {
    "production": ("revenue", "sector"),
    "nested_ces": ("revenue", "product_group"),
    "network": ("sales", "sector"),
    "bundling": ("value", None),
}

log = logging.getLogger("markuplake")


def firm_markups(
    tables: Mapping[str, DataFrame], options: CompareOptions, flow: SampleFlow, context: Context
) -> DataFrame:
    accounts = (
        prepare(tables["firm_accounts"], FIRM_ACCOUNTS) if "firm_accounts" in tables else None
    )
    parts = from_rows(context.spark, MARKUPS, [])
    rule = {"has a markup and revenue": positive(F.col("markup")) & positive(F.col("revenue"))}
    for table, rows in _parts(tables, accounts, options):
        parts = parts.unionByName(flow.keep(rows, table, rule, value="revenue"))

    # Where some of a firm's markups are reliable, the others are left out.
    ok = F.col("status") == OK

    def total(amount: Column) -> Column:
        return F.coalesce(F.sum(F.when(ok, amount)), F.sum(amount))

    revenue = F.col("revenue")
    firms = parts.groupBy(*MARKUPS.keys).agg(
        (total(revenue) / total(revenue / F.col("markup"))).alias("markup"),
        total(revenue).alias("revenue"),
        max_by(F.col("sector"), revenue, F.coalesce("sector", F.lit(""))).alias("sector"),
        F.when(F.bool_or(ok), OK).otherwise(F.min("status")).alias("status"),
    )
    if accounts is not None and "sector" in accounts.columns:
        listed = accounts.groupBy("firm_id", "year").agg(F.min("sector").alias("listed"))
        joined = firms.join(listed, ["firm_id", "year"], "left")
        firms = joined.withColumn("sector", F.coalesce("listed", "sector")).drop("listed")
    return context.materialise(firms)


def _parts(
    tables: Mapping[str, DataFrame], accounts: DataFrame | None, options: CompareOptions
) -> Iterator[tuple[str, DataFrame]]:
    for method, table in METHOD_TABLES.items():
        if table in tables:
            revenue, sector = _REVENUE_AND_SECTOR[method]
            require_columns(tables[table], table, ["firm_id", "year", "markup", revenue, "status"])
            own = tables[table].withColumns(
                {"revenue": F.col(revenue), "sector": F.col(sector) if sector else F.lit(None)}
            )
            yield table, _shaped(own, method)
    if accounts is None or not options.accounting_costs:
        return
    if absent := {"sales", *options.accounting_costs} - set(accounts.columns):
        log.warning("No accounting markups: firm_accounts lacks %s", ", ".join(sorted(absent)))
        return
    cost = reduce(add, map(number, options.accounting_costs))
    columns = {
        "markup": divide(F.col("sales"), cost),
        "revenue": F.col("sales"),
        "sector": F.lit(None),
        "status": F.lit(OK),
    }
    yield "firm_accounts", _shaped(accounts.withColumns(columns), "accounting")


def _shaped(rows: DataFrame, method: str) -> DataFrame:
    return conform(rows.withColumn("method", F.lit(method)), MARKUPS)
