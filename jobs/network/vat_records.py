"""Accounts, stakes and invoices, from one row a VAT id to one row a firm (online appendix 1.1)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.inputs import B2B, FIRM_ACCOUNTS, OWNERSHIP
from ...schemas.jobs.network import VAT_IDS, NetworkOptions, reads
from ...udfs.network.sector_codes import Place, Sectors
from ...udfs.network.vat_groups import group_ids
from ..shared.context import Context
from ..shared.frames import conform, max_by, number, prepare, stack
from ..shared.sample_flow import SampleFlow, Size, sizes
from .spark_expressions import (
    FIRM_YEAR,
    ROUNDING,
    broadcast_if_small,
    count_if,
    join_values,
    or_zero,
    present,
    text_or_null,
)

_OPTIONAL = ("exports", "imports", "materials", "employees", "capital", "total_assets")
_ADDITIVE = {column.name for column in FIRM_ACCOUNTS.columns if column.type == "double"}


def read_accounts(
    frame: DataFrame, options: NetworkOptions, flow: SampleFlow, context: Context
) -> tuple[DataFrame, Sectors]:
    """One row an id and year. An optional column that holds no number is left out."""
    needed = reads(options).required["firm_accounts"]
    frame = prepare(frame, FIRM_ACCOUNTS, needed)
    numbers = {n: n for n in ("sales", "labor_cost", *_OPTIONAL) if n in frame.columns}
    numbers |= control_columns(options.controls)
    narrow = frame.select(
        text_or_null(frame, "firm_id").alias("firm_id"),
        "year",
        text_or_null(frame, "sector").alias("code"),
        text_or_null(frame, "industry").alias("industry"),
        *(number(source).alias(name) for name, source in numbers.items()),
    )
    keyed = {"has an id and a year": present("firm_id", "year")}
    accounts = context.materialise(
        flow.keep(narrow, "firm_accounts", keyed, value="sales").distinct()
    )
    flow.require_rows("firm_accounts")
    # One pass finds repeated firm-years, empty columns and the sector codes in use.
    summary = accounts.agg(
        F.count("*").alias("rows"),
        F.count_distinct(F.concat_ws(" ", "year", "firm_id")).alias("keys"),
        F.sum("sales").alias("value"),
        F.collect_set(F.struct("code", "industry")).alias("codes"),
        *(F.count(name).alias(name) for name in numbers),
    ).collect()[0]
    if summary["keys"] < summary["rows"]:
        raise _conflict(accounts, summary["rows"] - summary["keys"])
    empty = [name for name in numbers if not summary[name]]
    if lacking := [numbers[name] for name in empty if numbers[name] in needed]:
        raise InputError(
            f"The column '{lacking[0]}' of firm_accounts holds no number. Check which column of "
            "your file is mapped to it under inputs.firm_accounts.columns."
        )
    before = flow.size("firm_accounts")
    after = Size(summary["rows"], before.firms, summary["value"])
    flow.record("firm_accounts", "does not repeat another row", before, after)

    sectors = Sectors.read(summary["codes"], options.nace)
    placed = with_sectors(accounts.drop(*empty), sectors.of_code)
    return placed.withColumn("industry", F.coalesce("industry", "finer")).drop("finer"), sectors


def _conflict(accounts: DataFrame, extra_rows: int) -> InputError:
    repeated = accounts.groupBy("firm_id", "year").count().where("count > 1")
    firm, year, _ = repeated.orderBy("firm_id", "year").limit(1).collect()[0]
    return InputError(
        f"firm_accounts has different rows for one firm and year, such as {firm} in {year} "
        f"({extra_rows:,} too many in all). Keep one row for each firm and year."
    )


def control_columns(controls: Sequence[str]) -> dict[str, str]:
    """The column that carries each of the user's controls, to the control's own name.

    The prefix tells `sum_to_firms` whether to add it up or to take the head id's.
    """
    return {
        f"control_{n}" if name in _ADDITIVE else f"head_control_{n}": name
        for n, name in enumerate(dict.fromkeys(controls))
    }


def with_sectors(frame: DataFrame, places: Mapping[str, Place]) -> DataFrame:
    """The frame with `sector` and `finer` in place of `code`; null for an unknown code."""
    rows = ((code, *place) for code, place in places.items())
    return join_values(frame, rows, code="string", sector="string", finer="string").drop("code")


@dataclass(frozen=True)
class VatGroups:
    table: DataFrame | None = None
    """vat_id, year and firm_id, for ids that share their firm. None without `ownership`."""
    rows: int = 0

    def to_firms(self, frame: DataFrame, column: str) -> DataFrame:
        """The frame with each VAT id in a column replaced by its firm in the row's year."""
        if self.table is None or not self.rows:
            return frame
        heads = self.table.select(
            F.col("vat_id").alias(column), "year", F.col("firm_id").alias("head")
        )
        joined = frame.join(broadcast_if_small(heads, self.rows), [column, "year"], "left")
        return joined.withColumn(column, F.coalesce("head", column)).drop("head")


def group_vat_ids(
    ownership: DataFrame | None,
    accounts: DataFrame,
    options: NetworkOptions,
    flow: SampleFlow,
    context: Context,
) -> VatGroups:
    """The graph of controlling stakes is small beside the invoices, and is solved in one task."""
    step = "ids grouped into firms"
    if ownership is None:
        flow.skip("firm_accounts", step, "there is no ownership table, so each id is a firm")
        return VatGroups()
    stakes = _controlling_stakes(ownership, options.control_share, flow)
    ids = stakes.select(F.explode(F.array("firm_id", "parent_id")).alias("firm_id"))
    sales = accounts.select("firm_id", "year", "sales").join(ids, "firm_id", "left_semi")
    # The kernel takes one table, so stakes and sales travel stacked.
    rows = stack([stakes.withColumn("stake", F.lit(True)), sales.withColumn("stake", F.lit(False))])
    similarity = options.name_similarity

    def group(both: pd.DataFrame) -> pd.DataFrame:
        return group_ids(both[both.stake], both[~both.stake], similarity)

    whole = context.group(rows).together().as_pandas()
    table = context.materialise(conform(whole.map(group, VAT_IDS.ddl), VAT_IDS))
    members, firms, largest = (
        table.groupBy("firm_id", "year")
        .agg(F.count("*").alias("ids"))
        .agg(F.coalesce(F.sum("ids"), F.lit(0)), F.count("*"), F.coalesce(F.max("ids"), F.lit(1)))
        .collect()[0]
    )
    note = f"{members:,} id-years form {firms:,} firm-years; the most ids in a firm is {largest:,}"
    flow.note("ownership", step, note)
    return VatGroups(table, members)


def _controlling_stakes(frame: DataFrame, control_share: float, flow: SampleFlow) -> DataFrame:
    frame = prepare(frame, OWNERSHIP, ["share"])
    owners = ("parent_id", "foreign_parent_name")
    if not set(owners) & set(frame.columns):
        raise InputError(
            "The table ownership has neither parent_id nor foreign_parent_name, so its stakes have "
            "no owner. Map one of them to its name in your file under inputs.ownership.columns."
        )
    share, whole = F.col("share"), 100 if control_share > 1 else 1
    stakes = frame.select(
        *(text_or_null(frame, name).alias(name) for name in ("firm_id", *owners)),
        "year",
        number("share").alias("share"),
    )
    # Stakes may be fractions or percentages. A mismatch would group the wrong ids unnoticed.
    given, above_one = stakes.agg(count_if(share > 0), count_if(share > 1)).collect()[0]
    if whole == 1 and above_one > given / 2:
        raise InputError(
            "Most stakes in ownership are above 1, so they seem to be percentages. Set "
            f"jobs.network.control_share to {100 * control_share:g}, or divide them by 100."
        )
    if whole == 100 and given and not above_one:
        raise InputError(
            f"control_share is {control_share:g}, a percentage, but no stake in ownership is above "
            f"1. Set jobs.network.control_share to {control_share / 100:g}."
        )
    rules = {
        "has an id and a year": present("firm_id", "year"),
        "names an owner": F.coalesce(*owners).isNotNull(),
        f"has a stake from 0 to {whole}": share.between(0, whole),
        f"has a stake of {control_share:g} or more": share >= control_share,
    }
    return flow.keep(stakes, "ownership", rules).drop("share")


def sum_invoices(
    frame: DataFrame, groups: VatGroups, flow: SampleFlow, context: Context
) -> DataFrame:
    """Net `value` by pair of firms and year. Sales inside a firm stay apart by `inside_seller`."""
    frame = prepare(frame, B2B, ["value"])
    seller, buyer = F.col("seller_id"), F.col("buyer_id")
    narrow = frame.select(
        *(text_or_null(frame, side).alias(side) for side in ("seller_id", "buyer_id")),
        "year",
        number("value").alias("value"),
    )
    rules = {
        "has both ids and a year": present("seller_id", "buyer_id", "year"),
        "has a value": present("value"),
    }
    invoices = flow.keep(narrow, "b2b", rules, firm="seller_id")
    flow.require_rows("b2b")
    invoices = invoices.withColumns({"vat_id": seller, "self_loop": seller == buyer})
    invoices = groups.to_firms(groups.to_firms(invoices, "seller_id"), "buyer_id")
    inside_seller = F.when(seller == buyer, F.col("vat_id")).alias("inside_seller")
    return context.materialise(
        invoices.groupBy(seller, buyer, "year", inside_seller, "self_loop").agg(
            F.sum("value").alias("value"),
            # Credit notes that cancel the invoices can leave a rounding error, which is no link.
            (F.sum("value") > ROUNDING * F.sum(F.abs("value"))).alias("positive"),
        )
    )


def sales_between_firms(
    invoices: DataFrame, flow: SampleFlow
) -> tuple[DataFrame, dict[int, float]]:
    """seller_id, buyer_id, year and value; and their total in each year that the invoices cover."""
    rules = {
        "is not a sale by an id to itself": ~F.col("self_loop"),
        "is not a sale between ids of one firm": F.col("inside_seller").isNull(),
        "is positive net of credit notes": F.col("positive"),
    }
    counted = sizes(invoices, list(rules.values()), firm="seller_id")
    flow.record("b2b", "summed to pairs of firms and years", flow.size("b2b"), counted[0])
    flow.record_each("b2b", rules, counted)
    for rule in rules.values():
        invoices = invoices.where(rule)
    flow.require_rows("b2b", dict.fromkeys(rules, "Check the ids, the signs and any ownership."))
    totals = invoices.groupBy("year").agg(F.sum("value")).collect()
    return invoices.select("seller_id", "buyer_id", "year", "value"), dict(
        sorted(map(tuple, totals))
    )


def sum_to_firms(
    accounts: DataFrame, invoices: DataFrame, groups: VatGroups, flow: SampleFlow, context: Context
) -> DataFrame:
    """Amounts are summed, net of sales inside the firm. Anything else is the head id's.

    Where the head has no such value that year, the largest seller that has one gives it.
    """
    inside = (
        invoices.where(present("inside_seller"))
        .groupBy(F.col("inside_seller").alias("firm_id"), "year")
        .agg(F.sum("value").alias("inside"))
    )
    members = accounts.join(inside, FIRM_YEAR, "left")
    if "materials" in accounts.columns:
        # What one of its ids sells inside the firm, another has bought.
        members = members.withColumn("inside_purchases", or_zero("inside"))
    members = groups.to_firms(members.withColumn("vat_id", F.col("firm_id")), "firm_id")
    is_head = F.col("vat_id") == F.col("firm_id")
    # Each column, and the one that an id must have to give it: an industry goes with its sector.
    of_head = {"sector": "sector", "industry": "sector"}
    of_head |= {name: name for name in accounts.columns if name.startswith("head_")}
    apart = ("firm_id", "year", "sales", "inside", "vat_id", *of_head)
    summed = [name for name in members.columns if name not in apart]
    gross, net = F.sum("sales"), F.sum(F.col("sales") - or_zero("inside"))
    firms = members.groupBy("firm_id", "year").agg(
        F.when(F.abs(net) <= ROUNDING * gross, 0.0).otherwise(net).alias("sales"),
        *(F.sum(name).alias(name) for name in summed),
        *(F.max(F.when(is_head & present(by), F.col(n))).alias(n) for n, by in of_head.items()),
    )
    if groups.rows:
        firms = _filled_in(firms, members.where(~is_head), of_head)
    firms = context.materialise(firms)
    (after,) = sizes(firms, [], value="sales")
    flow.record(
        "firm_accounts",
        "ids summed to firms, net of sales inside the firm",
        flow.size("firm_accounts"),
        after,
    )
    return firms


def _filled_in(firms: DataFrame, others: DataFrame, of_head: Mapping[str, str]) -> DataFrame:
    """What the head id lacks, from the other ids. Only they are ranked, since ranking is slow."""
    rank = F.coalesce("sales", F.lit(-math.inf)), F.col("vat_id")
    largest = others.groupBy(FIRM_YEAR).agg(
        *(
            max_by(F.col(n), *rank, where=present(by)).alias(f"other_{n}")
            for n, by in of_head.items()
        )
    )
    filled = {
        n: F.when(present(by), F.col(n)).otherwise(F.col(f"other_{n}")) for n, by in of_head.items()
    }
    return firms.join(largest, FIRM_YEAR, "left").withColumns(filled).select(firms.columns)
