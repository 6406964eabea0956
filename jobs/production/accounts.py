"""Firms' accounts, cleaned and in the estimators' terms."""

from collections.abc import Mapping
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError, listing
from ...schemas.jobs.production import ProductionOptions
from ...udfs.production.panel import column_of
from ..shared.frames import col, divide, number, positive, text
from ..shared.sample_flow import SampleFlow
from . import amounts

KEYS = ["firm_id", "year"]
_TABLE = "firm_accounts"
_LARGEST_LOG = 100


def clean_accounts(
    accounts: DataFrame,
    variables: Mapping[str, Column],
    options: ProductionOptions,
    flow: SampleFlow,
) -> DataFrame:
    """One row a firm and year, with `variables` beside the logs of the inputs."""
    _check(accounts, options)
    copy = F.row_number().over(Window.partitionBy(*KEYS).orderBy("year"))
    rules = {
        "has a firm and a year": has_all(KEYS),
        "is not a copy of another row": F.col("_copy") == 1,
    }
    fixes = {}
    for name in options.account_columns:
        step = f"has {name}" if options.in_logs else f"{name} is positive"
        rules[step] = (
            F.abs(number(name)) < _LARGEST_LOG if options.in_logs else positive(number(name))
        )
        fixes[step] = f"Check that {name} holds numbers, and set in_logs only if they are logs."
    for index in dict.fromkeys(
        i for n, i in options.deflators.items() if n in options.account_columns
    ):
        rules[f"the price index {index} is positive"] = positive(number(index))

    logged = filter(None, (*options.inputs, options.proxy_column))
    columns = {column_of(name, options): amounts.log_real(name, options) for name in logged}
    columns["flexible_cost"] = amounts.flexible_cost(options)
    if options.method == "dgkp":
        columns |= _firm_controls(accounts, options)
    else:
        columns["revenue"], columns["output"] = amounts.output(options)
        if len(options.output_columns) > 1:
            rules["value added is positive"] = (columns["revenue"] > 0) & columns[
                "output"
            ].isNotNull()
    if options.method == "cost_share":
        columns |= {
            f"cost_share_{i}": share for i, share in enumerate(amounts.cost_shares(options))
        }
    columns |= {
        name: text(accounts, name) for name in ("sector", "industry") if name in accounts.columns
    }

    value = columns.get("revenue", number("sales") if "sales" in accounts.columns else None)
    marked = accounts.withColumn("_copy", copy)
    marked = marked if value is None else marked.withColumn("_value", value)
    kept = flow.keep(marked, _TABLE, rules, value="_value")
    flow.require_rows(_TABLE, fixes)
    return kept.select(
        *KEYS, *(each.alias(name) for name, each in (columns | dict(variables)).items())
    )


def has_all(names: list[str]) -> Column:
    return reduce(and_, (col(name).isNotNull() for name in names))


def _firm_controls(accounts: DataFrame, options: ProductionOptions) -> dict[str, Column]:
    """The firm's part of z (equation 14), and investment for the selection rule (17)."""
    found = {}
    if "exports" in accounts.columns:
        found["exporter"] = positive(F.col("exports")).cast("double")
    if "location" in accounts.columns:
        found["location"] = F.col("location")
    if "investment" in accounts.columns:
        investment, capital = number("investment"), number(options.state[0])
        rate = divide(investment, F.abs(investment) + capital)
        found["investment_rate"] = F.coalesce(rate, F.lit(0.0))
    return found


def _check(accounts: DataFrame, options: ProductionOptions) -> None:
    """Refuses rows that contradict each other, and levels that were declared to be logs."""
    names = options.account_columns if options.in_logs else ()
    content = F.xxhash64(F.to_json(F.struct(*map(col, accounts.columns))))
    by_key = (
        accounts.where(has_all(KEYS))
        .groupBy(*KEYS)
        .agg(
            (F.min(content) != F.max(content)).alias("clash"),
            *(F.max(F.abs(number(n))).alias(f"size{i}") for i, n in enumerate(names)),
        )
    )
    clashes, example, *too_large = by_key.agg(
        F.count(F.when(F.col("clash"), 1)),
        F.min(F.when(F.col("clash"), F.struct(*KEYS))),
        *(F.avg((F.col(f"size{i}") >= _LARGEST_LOG).cast("double")) for i in range(len(names))),
    ).collect()[0]
    if clashes:
        raise InputError(
            f"firm_accounts has differing rows for {clashes:,} firm-years, such as firm "
            f"{example['firm_id']} in {example['year']}. Keep one row for each firm and year."
        )
    if levels := [
        name for name, share in zip(names, too_large, strict=True) if (share or 0) > 0.05
    ]:
        raise InputError(
            f"in_logs is set, but many values of {listing(levels)} are {_LARGEST_LOG} or more, "
            "too large for logs. Take logs of those columns, or give every column in levels and "
            "unset in_logs."
        )
