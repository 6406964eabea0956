"""The customs lines that the job uses, and the good that each belongs to."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import EmptySampleError, listing
from ...schemas.inputs import CUSTOMS
from ...schemas.jobs.bundling import BundlingOptions, customs_columns
from ...schemas.jobs.bundling.options import spellings
from ..shared.context import log
from ..shared.frames import col, number, positive, prepare
from ..shared.sample_flow import SampleFlow, Size

_FIXES = {
    "exports": "The job uses exports only. Check the column flow.",
    "month from 1 to 12": "The job needs monthly records. Map a month or date column.",
}


@dataclass(frozen=True)
class Span:
    """The first and last month that the data cover, each as (year, month)."""

    first: tuple[int, int]
    last: tuple[int, int]


def good_of(code: Column, options: BundlingOptions) -> Column:
    """The place of the code's good in the option `products`; null for any other code."""
    good = F.lit(None).cast("int")
    for place, codes in enumerate(options.products.values()):
        forms = sorted({form for given in codes for form in spellings(given)})
        exact = code.isin([form for form in forms if not form.endswith("*")])
        begins = (code.startswith(form[:-1]) for form in forms if form.endswith("*"))
        good = F.when(reduce(or_, begins, exact), place).otherwise(good)
    return good


def clean_lines(customs: DataFrame, options: BundlingOptions, flow: SampleFlow) -> DataFrame:
    """Exports of every product: the others tell who the buyers are, and who is multi-product."""
    customs = prepare(customs, CUSTOMS, customs_columns(options))

    def optional(name: str, default: str | None) -> Column:
        given = col(name) if name in customs.columns else F.lit(None).cast("string")
        return F.coalesce(given, F.lit(default)).alias(name)

    size = options.market_size
    lines = customs.select(
        *CUSTOMS.keys,
        "month",
        "value",
        "quantity",
        F.lower("flow").alias("flow") if "flow" in customs.columns else optional("flow", "export"),
        optional("buyer_id", ""),
        optional("unit", None),
        optional("ownership", None),
        (number(size) if isinstance(size, str) else F.lit(size).cast("double")).alias("market"),
        good_of(F.col("product"), options).alias("good"),
    )
    rules = {
        "keys present": F.greatest(*(F.isnull(key) for key in CUSTOMS.keys)) == F.lit(False),
        "exports": F.col("flow") == "export",
        "month from 1 to 12": F.col("month").between(1, 12),
        "positive value": positive(F.col("value")),
        "positive quantity of a chosen good": F.isnull("good") | positive(F.col("quantity")),
    }
    lines = flow.keep(lines, "customs", rules)
    flow.require_rows("customs", _FIXES)
    return lines


def survey(lines: DataFrame, options: BundlingOptions, flow: SampleFlow) -> Span:
    """Records the lines of the chosen goods, fails if there are none, and finds the data's span."""
    chosen, period = F.col("good").isNotNull(), F.struct("year", "month")
    found = lines.agg(
        F.count("good").alias("rows"),
        F.count_distinct(F.when(chosen, F.col("firm_id"))).alias("firms"),
        F.sum(F.when(chosen, F.col("value"))).alias("value"),
        F.collect_set("good").alias("goods"),
        F.min(period).alias("first"),
        F.max(period).alias("last"),
        F.min("product").alias("example"),
    ).collect()[0]
    if not found["rows"]:
        codes = (code for codes in options.products.values() for code in codes)
        raise EmptySampleError(
            f"The sample is empty: no usable export has any of the codes {listing(codes)}. The "
            f"codes in customs look like '{found['example']}'. Put codes in quotes, end one with * "
            "to take all that begin so, or leave out the option products to list common pairs."
        )
    note = None
    if absent := [name for j, name in enumerate(options.products) if j not in found["goods"]]:
        note = f"No usable export has the codes of {listing(absent)}. Check the option products."
        log.warning(note)
    after = Size(found["rows"], found["firms"], found["value"])
    flow.record("customs", "one of the chosen goods", flow.size("customs"), after, note)
    return Span(tuple(found["first"]), tuple(found["last"]))
