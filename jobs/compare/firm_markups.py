"""Takes each method's markups, whatever their grain, to one for each firm and year."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import add

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.inputs import FIRM_ACCOUNTS
from ...schemas.jobs.compare import MARKUPS, METHOD_TABLES, CompareOptions
from ...schemas.statuses import GROSS_ERROR, OK
from ..shared.context import Context, log
from ..shared.frames import (
    conform,
    divide,
    from_rows,
    gravest_status,
    max_by,
    number,
    positive,
    prepare,
    require_columns,
)
from ..shared.sample_flow import SampleFlow
from ..shared.screen import SCREENED, with_gross_errors, with_trim
from ..shared.stand_ins import STAND_INS, stand_ins

_REVENUE_AND_SECTOR = {
    "production": ("revenue", "sector"),
    "nested_ces": ("revenue", "product_group"),
    "network": ("sales", "sector"),
    "bundling": ("value", None),
}
_PEERS = ("method", "sector")


def firm_markups(
    tables: Mapping[str, DataFrame], options: CompareOptions, flow: SampleFlow, context: Context
) -> DataFrame:
    """The columns of `markups`, for every firm with revenue, and three more.

    `sales` is all of the firm's revenue, `own_sector` the method's own, and `counted` says whether
    the markup enters aggregates.
    """
    accounts = (
        prepare(tables["firm_accounts"], FIRM_ACCOUNTS) if "firm_accounts" in tables else None
    )
    costs = _accounting_costs(accounts, options)
    no_costs = {name: F.lit(None).cast("double").alias(name) for name in costs}
    parts = from_rows(context.spark, MARKUPS, []).select("*", *no_costs.values())
    has_markup, has_revenue = positive(F.col("markup")), positive(F.col("revenue"))
    for table, rows in _parts(tables, accounts, costs):
        rule = {"has a markup and revenue": has_markup & has_revenue}
        flow.keep(rows, table, rule, value="revenue")
        lacking = (null for name, null in no_costs.items() if name not in rows.columns)
        has_value = has_revenue | F.col("stand_in_markup").isNotNull()
        parts = parts.unionByName(rows.where(has_value).select("*", *lacking))
    firms = _by_firm(parts.dropna(subset=["firm_id", "year"]), [*costs, *STAND_INS])
    if accounts is not None and "sector" in accounts.columns:
        listed = accounts.groupBy("firm_id", "year").agg(F.min("sector").alias("listed"))
        joined = firms.join(listed, ["firm_id", "year"], "left")
        firms = joined.withColumn("sector", F.coalesce("listed", "sector")).drop("listed")

    # The screen and the trim are those of `production`.
    amounts = (F.col("revenue"), divide("revenue", "markup"), *map(F.col, costs))
    logs = [F.log(F.when(amount > 0, amount)) for amount in amounts]
    firms = context.materialise(firms)
    firms = with_gross_errors(firms, logs, _PEERS, options.screen, context).drop(*costs)
    firms = firms.withColumn(
        "status", F.when(F.col("gross_error"), GROSS_ERROR).otherwise(F.col("status"))
    )
    reliable = F.when(F.col("status") == OK, F.col("markup"))
    firms = with_trim(firms, reliable, _PEERS, options.trim, context)
    firms = context.materialise(firms.withColumnRenamed("within_trim", "counted"))
    has_errors = _record_screen(firms.where(F.col("markup").isNotNull()), flow)
    if not options.stand_ins:
        return firms.withColumns(_no_stand_ins())
    return context.materialise(_with_stand_ins(firms)) if has_errors else firms


def _no_stand_ins() -> dict[str, Column]:
    return dict.fromkeys(STAND_INS, F.lit(None).cast("double"))


def _with_stand_ins(firms: DataFrame) -> DataFrame:
    """A row that `production` screened has no markup, and comes with any stand-in that it gave."""
    wrong = F.col("gross_error") & F.col("markup").isNotNull()
    # Joins lose null keys, and firms without a sector are one group.
    named = firms.withColumn("group", F.coalesce("sector", F.lit("")))
    rows = named.where(F.col("counted") | wrong).drop(*STAND_INS)
    rows = rows.withColumns({"wrong": wrong, "ratio": F.col("markup")})
    found = stand_ins(rows, ["method", "group"])
    found = found.select(*MARKUPS.keys, *(F.col(name).alias(f"own_{name}") for name in STAND_INS))
    either = {name: F.coalesce(name, f"own_{name}") for name in STAND_INS}
    return firms.join(found, list(MARKUPS.keys), "left").withColumns(either).select(firms.columns)


def in_aggregates(firms: DataFrame) -> DataFrame:
    """With the stand-ins in the place of the rows that they stand for."""
    replaced = {name: F.coalesce(f"stand_in_{name}", name) for name in ("markup", "revenue")}
    counted = F.col("counted") | F.col("stand_in_markup").isNotNull()
    return firms.withColumns(replaced | {"counted": counted})


def _by_firm(parts: DataFrame, summed: list[str]) -> DataFrame:
    """Where some of a firm's markups are reliable, the others are left out."""
    revenue, has_markup = F.col("revenue"), positive(F.col("markup"))
    ok = has_markup & (F.col("status") == OK)

    def total(amount: Column) -> Column:
        return F.coalesce(F.sum(F.when(ok, amount)), F.sum(F.when(has_markup, amount)))

    largest = max_by(F.col("sector"), has_markup, revenue, F.coalesce("sector", F.lit("")))
    status = F.coalesce(gravest_status(F.when(has_markup, F.col("status"))), gravest_status())
    firms = parts.groupBy(*MARKUPS.keys).agg(
        divide(total(revenue), total(divide(revenue, "markup"))).alias("markup"),
        F.coalesce(total(revenue), F.sum(revenue)).alias("revenue"),
        largest.alias("sector"),
        F.when(F.bool_or(ok), OK).otherwise(status).alias("status"),
        F.coalesce(F.sum(F.when(F.col("status") != GROSS_ERROR, revenue)), F.sum(revenue)).alias(
            "sales"
        ),
        *(F.sum(name).alias(name) for name in summed),
    )
    return firms.withColumn("own_sector", F.col("sector"))


def _record_screen(firms: DataFrame, flow: SampleFlow) -> bool:
    """Whether there are gross errors."""
    rules = {
        SCREENED: ~F.col("gross_error"),
        "has the status ok": F.col("status") == OK,
        "markup is not in a trimmed tail of its sector": F.col("counted"),
    }
    flow.keep(firms, MARKUPS.name, rules, value="revenue")  # only counted: the table has all
    if errors := firms.where("gross_error").count():
        log.warning(
            f"compare: {errors:,} markups look like typing errors, and no aggregate uses them as "
            "they are. They have the status gross_error in the table markups."
        )
    return errors > 0


def _accounting_costs(accounts: DataFrame | None, options: CompareOptions) -> dict[str, Column]:
    if accounts is None or not options.accounting_costs:
        return {}
    if absent := {"sales", *options.accounting_costs} - set(accounts.columns):
        log.warning("No accounting markups: firm_accounts lacks %s", ", ".join(sorted(absent)))
        return {}
    return {f"cost_{at}": number(name) for at, name in enumerate(options.accounting_costs)}


def _parts(
    tables: Mapping[str, DataFrame], accounts: DataFrame | None, costs: Mapping[str, Column]
) -> Iterator[tuple[str, DataFrame]]:
    for method, table in METHOD_TABLES.items():
        if table in tables:
            revenue, sector = _REVENUE_AND_SECTOR[method]
            require_columns(tables[table], table, ["firm_id", "year", "markup", revenue, "status"])
            own = {
                "method": F.lit(method),
                "revenue": F.col(revenue),
                "sector": F.col(sector) if sector in tables[table].columns else F.lit(None),
            }
            own |= {
                n: null for n, null in _no_stand_ins().items() if n not in tables[table].columns
            }
            yield table, conform(tables[table].withColumns(own), MARKUPS)
    if accounts is not None and costs:
        columns = {
            "method": F.lit("accounting"),
            "firm_id": F.col("firm_id"),
            "year": F.col("year"),
            "markup": divide(F.col("sales"), reduce(add, costs.values())),
            "revenue": F.col("sales"),
            "sector": F.lit(None).cast("string"),
            "status": F.lit(OK),
            **_no_stand_ins(),
            **costs,
        }
        rows = accounts.select(*(each.alias(name) for name, each in columns.items()))
        yield "firm_accounts", conform(rows, replace(MARKUPS, extra_columns="Costs"))
