"""From customs records to the panel, in one shuffle of the rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.pricing_to_market.options import PricingToMarketOptions
from ...schemas.jobs.pricing_to_market.tables import PANEL, VARIETY
from ...udfs.pricing_to_market import block
from ...udfs.pricing_to_market.panel import panel_ddl, panel_rows
from ...udfs.pricing_to_market.samples import Samples, Sums
from ...udfs.shared.sample_flow import PASSED
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import col, conform, positive
from ..shared.sample_flow import SampleFlow, passed, sizes_of
from .labels import label_names
from .markets import Census

_KEYS = "has a firm, product, country and year"
_EXPORTS = "is an export"
_POSITIVE = "value and quantity are above zero"
_FIXES = {
    _KEYS: "Fill those columns of customs.",
    _EXPORTS: "The column flow should say export; check how its codes are mapped.",
    _POSITIVE: "Check which columns are mapped to value and quantity.",
}


@dataclass(frozen=True)
class Panel:
    blocks: Blocks
    samples: Samples
    sums: Mapping[str, Sums]
    firm_sums: Mapping[Any, Any]
    rows: DataFrame


def rules_passed(customs: DataFrame) -> Column:
    keys = (F.col(name).isNotNull() for name in ("firm_id", "product", "country", "year"))
    export = F.lower("flow") == "export" if "flow" in customs.columns else F.lit(True)
    amounts = positive(F.col("value")) & positive(F.col("quantity"))
    return passed([reduce(and_, keys), export, amounts])


def build(
    records: DataFrame,
    census: Census,
    options: PricingToMarketOptions,
    flow: SampleFlow,
    context: Context,
) -> Panel:
    """Sums the records to cells, forms patterns, and takes the sums that give the estimates."""
    keys = [name for name in VARIETY if name in records.columns]
    # mapInArrow cannot take a name with a dot or a backtick, and users choose some of these.
    labels = {n: f"_label{i}" for i, n in enumerate(label_names(options)) if n in records.columns}
    narrow = records.select(
        *(PASSED, *keys, "country", "year", "value", "quantity"),
        *(col(name).alias(plain) for name, plain in labels.items()),
    )
    samples = Samples(census.markets, options.all_splits, options.periods, options.cluster)
    first_pass = block.FirstPass(
        census.places, samples, labels, options.price_change_filter, options.descriptives
    )
    # Rows that lack a key could be many, and need not stay together.
    by = [F.col("firm_id"), F.col("product"), F.when(F.col(PASSED) == 0, F.col("value"))]
    shuffled = context.group(narrow, by, rows=census.rows, what="One firm's product")
    blocks = shuffled.cache(first_pass.build, *block.PARTS)
    size = census.rows if options.descriptives else census.rows // 10
    firms = blocks["firms"].regroup(block.by_firm, rows=size)
    firm_sums = firms.reduce(first_pass.count_firms)

    sums = {key[1]: total for key, total in blocks.sums.items() if key[0] == "sample"}
    _account(blocks.sums | firm_sums, census, options, flow)
    copied = {**{name: name for name in keys}, **labels}
    kernel = partial(panel_rows, markets=census.markets, copied=copied)
    rows = blocks["cells"].map(kernel, panel_ddl(census.markets, copied))
    absent = {n: F.lit(None) for n in (*VARIETY, *label_names(options)) if n not in copied}
    rows = rows.withColumnsRenamed({plain: name for name, plain in labels.items()})
    return Panel(blocks, samples, sums, firm_sums, conform(rows.withColumns(absent), PANEL))


def _account(
    totals: Mapping[Any, Any], census: Census, options: PricingToMarketOptions, flow: SampleFlow
) -> None:
    nothing = [0] * (block.IDENTIFYING + 1)
    rows, firms, value = (totals.get(name, nothing) for name in ("rows", "firms", "value"))
    counted = sizes_of(*(counts[: block.SUMMED + 1] for counts in (rows, firms, value)))
    flow.record_each("customs", _FIXES, counted)
    flow.require_rows("customs", _FIXES)
    census.account(totals["places"], counted[block.USABLE :], options, flow)

    of_cells = firms[block.SUMMED : block.KEPT + 1]
    summed, kept = sizes_of(totals["cells"], of_cells, totals["cell_value"])
    converted = "value is now in the exporter's currency" if options.value_currency else None
    step = "summed by firm, product, destination and year"
    flow.record("panel", step, flow.size("customs"), summed, converted)
    if options.price_change_filter:
        flow.record("panel", "price changed enough", summed, kept)
    identifying = totals["sample", POOLED].plain.rows
    note = f"{identifying:,} rows of {firms[block.IDENTIFYING]:,.0f} firms identify the estimate"
    flow.record("panel", "trade patterns formed", kept, kept, note)
