"""Invoices between VAT ids, summed to yearly sales between firms."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.inputs import B2B
from ..shared.context import Context
from ..shared.frames import number, prepare
from ..shared.sample_flow import sizes
from .columns import ROUNDING, present, text
from .flow import Flow
from .ownership import Groups

TABLE = B2B.name


def sum_invoices(frame: DataFrame, groups: Groups, flow: Flow, context: Context) -> DataFrame:
    """Net `value` by pair of firms and year. Sales inside a firm stay apart by `inside_seller`."""
    frame = prepare(frame, B2B, ["value"])
    seller, buyer = F.col("seller_id"), F.col("buyer_id")
    narrow = frame.select(
        *(text(frame, side).alias(side) for side in ("seller_id", "buyer_id")),
        "year",
        number("value").alias("value"),
    )
    rules = {
        "has both ids and a year": present("seller_id", "buyer_id", "year"),
        "has a value": present("value"),
    }
    invoices = flow.keep(narrow, TABLE, rules, firm="seller_id")
    flow.require_rows(TABLE)
    invoices = invoices.withColumns({"vat_id": seller, "self_loop": seller == buyer})
    invoices = groups.to_firms(groups.to_firms(invoices, "seller_id"), "buyer_id")
    inside_seller = F.when(seller == buyer, F.col("vat_id")).alias("inside_seller")
    return context.materialise(
        invoices.groupBy(seller, buyer, "year", inside_seller, "self_loop").agg(
            F.sum("value").alias("value"),
            (F.sum("value") > ROUNDING * F.sum(F.abs("value"))).alias("positive"),
        )
    )


def sales_between_firms(invoices: DataFrame, flow: Flow) -> tuple[DataFrame, list[int]]:
    """seller_id, buyer_id, year and value; and the years that the invoices cover."""
    rules = {
        "is not a sale by an id to itself": ~F.col("self_loop"),
        "is not a sale between ids of one firm": F.col("inside_seller").isNull(),
        "is positive net of credit notes": F.col("positive"),
    }
    counted = sizes(invoices, list(rules.values()), firm="seller_id")
    flow.record(TABLE, "summed to pairs of firms and years", flow.size(TABLE), counted[0])
    for n, (step, rule) in enumerate(rules.items()):
        flow.record(TABLE, step, counted[n], counted[n + 1])
        invoices = invoices.where(rule)
    flow.require_rows(TABLE, dict.fromkeys(rules, "Check the ids, the signs and any ownership."))
    years = sorted(row["year"] for row in invoices.select("year").distinct().collect())
    return invoices.select("seller_id", "buyer_id", "year", "value"), years
