"""Yearly accounts, from one row a VAT id to one row a firm (online appendix 1.1)."""

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.inputs import FIRM_ACCOUNTS
from ...schemas.jobs.network import NetworkOptions, reads
from ..shared.context import Context
from ..shared.frames import max_by, number, prepare
from ..shared.sample_flow import Size, sizes
from .columns import ROUNDING, or_zero, present, text
from .flow import Flow
from .ownership import Groups
from .sectors import Sectors, place

TABLE = FIRM_ACCOUNTS.name
_OPTIONAL = ("exports", "imports", "employees", "capital", "total_assets")
_ADDITIVE = {column.name for column in FIRM_ACCOUNTS.columns if column.type == "double"}


def control_columns(options: NetworkOptions) -> dict[str, str]:
    """The column that carries each of the user's controls, to the control's own name."""
    return {
        f"control_{n}" if name in _ADDITIVE else f"head_control_{n}": name
        for n, name in enumerate(dict.fromkeys(options.controls))
    }


def read_accounts(
    frame: DataFrame, options: NetworkOptions, flow: Flow, context: Context
) -> tuple[DataFrame, Sectors]:
    """One row an id and year. An optional column that holds no number is left out."""
    needed = reads(options).required[TABLE]
    frame = prepare(frame, FIRM_ACCOUNTS, needed)
    numbers = {n: n for n in ("sales", "labor_cost", *_OPTIONAL) if n in frame.columns}
    numbers |= control_columns(options)
    narrow = frame.select(
        text(frame, "firm_id").alias("firm_id"),
        "year",
        text(frame, "sector").alias("code"),
        text(frame, "industry").alias("industry"),
        *(number(source).alias(name) for name, source in numbers.items()),
    )
    keyed = {"has an id and a year": present("firm_id", "year")}
    accounts = context.materialise(flow.keep(narrow, TABLE, keyed, value="sales").distinct())
    flow.require_rows(TABLE)
    census = accounts.agg(
        F.count("*").alias("rows"),
        F.count_distinct("firm_id", "year").alias("keys"),
        F.sum("sales").alias("value"),
        F.collect_set(F.struct("code", "industry")).alias("codes"),
        *(F.count(name).alias(name) for name in numbers),
    ).collect()[0]
    if census["keys"] < census["rows"]:
        raise _conflict(accounts, census["rows"] - census["keys"])
    empty = [name for name in numbers if not census[name]]
    if lacking := [numbers[name] for name in empty if numbers[name] in needed]:
        raise InputError(
            f"The column '{lacking[0]}' of {TABLE} holds no number. Check which column of your "
            f"file is mapped to it under inputs.{TABLE}.columns."
        )
    before = flow.size(TABLE)
    after = Size(census["rows"], before.firms, census["value"])
    flow.record(TABLE, "does not repeat another row", before, after)

    sectors = Sectors.read(census["codes"], options.nace)
    placed = place(accounts.drop(*empty), sectors.of_code)
    return placed.withColumn("industry", F.coalesce("industry", "finer")).drop("finer"), sectors


def _conflict(accounts: DataFrame, extra_rows: int) -> InputError:
    repeated = accounts.groupBy("firm_id", "year").count().where("count > 1")
    firm, year, _ = repeated.orderBy("firm_id", "year").limit(1).collect()[0]
    return InputError(
        f"{TABLE} has different rows for one firm and year, such as {firm} in {year} "
        f"({extra_rows:,} too many in all). Keep one row for each firm and year."
    )


def sum_to_firms(
    accounts: DataFrame, invoices: DataFrame, groups: Groups, flow: Flow, context: Context
) -> DataFrame:
    """Amounts are summed, net of sales inside the firm. Anything else is the head id's.

    Where the head has no such value that year, the largest seller that has one gives it.
    """
    inside = (
        invoices.where(present("inside_seller"))
        .groupBy(F.col("inside_seller").alias("firm_id"), "year")
        .agg(F.sum("value").alias("inside"))
    )
    members = accounts.join(inside, ["firm_id", "year"], "left")
    members = groups.to_firms(members.withColumn("vat_id", F.col("firm_id")), "firm_id")
    rank = (
        F.col("vat_id") == F.col("firm_id"),
        F.coalesce("sales", F.lit(-math.inf)),
        F.col("vat_id"),
    )
    of_head = {"sector": "sector", "industry": "sector"}
    of_head |= {name: name for name in accounts.columns if name.startswith("head_")}
    summed = [n for n in accounts.columns if n not in ("firm_id", "year", "sales", *of_head)]
    gross, net = F.sum("sales"), F.sum(F.col("sales") - or_zero("inside"))
    firms = context.materialise(
        members.groupBy("firm_id", "year").agg(
            F.when(F.abs(net) <= ROUNDING * gross, 0.0).otherwise(net).alias("sales"),
            *(F.sum(name).alias(name) for name in summed),
            *(
                max_by(F.col(n), *rank, where=present(given)).alias(n)
                for n, given in of_head.items()
            ),
        )
    )
    (after,) = sizes(firms, [], value="sales")
    flow.record(TABLE, "ids summed to firms, net of sales inside the firm", flow.size(TABLE), after)
    return firms
