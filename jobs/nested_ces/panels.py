"""The sales as blocks of whole firms, and their firm-periods as blocks of whole markets."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.jobs.nested_ces.options import NestedCesOptions
from ...udfs.nested_ces import firm_blocks
from ...udfs.nested_ces.market_blocks import MARKETS, market_block
from ...udfs.shared.blocks import check_group_size
from ...udfs.shared.sample_flow import PASSED
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import col
from ..shared.sample_flow import SampleFlow, sizes_of
from .sample import FIXES, Sample, summed

_SUMMED = "sum to one row a product and period"
_NET = "sales exceed returns"


@dataclass(frozen=True)
class Panels:
    by_firm: Blocks
    by_market: Blocks
    markets: pd.DataFrame
    groups: list[str]


def build_panels(
    sample: Sample, options: NestedCesOptions, flow: SampleFlow, context: Context
) -> Panels:
    known: dict[str, Any] = {"groups": sample.groups, "rules": len(sample.rules)}
    # Records that are dropped could be many, and need not stay together.
    dropped = F.when(F.col(PASSED) < len(sample.rules), F.col("value"))
    keys = [col("product_group"), col("firm_id"), dropped]

    def blocks_of(records: DataFrame) -> Blocks:
        return context.group(
            records, keys, rows=sample.rows, what="One firm's product group"
        ).cache(partial(firm_blocks.firm_block, **known, options=options), *firm_blocks.PARTS)

    try:
        by_firm = blocks_of(sample.records)
    except LimitError:
        # Records by shop or by week can be too many for a task where their sums are not.
        context.progress("Summing a large firm's records first")
        by_firm = blocks_of(summed(sample.records))
    by_market = (
        by_firm["for_markets"]
        .regroup(firm_blocks.by_market, rows=sample.rows)
        .cache(partial(market_block, **known, reference=options.reference_firm), "firms")
    )

    steps = [*sample.rules, _SUMMED, _NET]
    nothing = np.zeros(len(steps) + 1)
    rows, value = (by_firm.sums.get(name, nothing) for name in ("rows", "value"))
    firms = by_market.sums.get("firms", nothing[1:])
    # Summing drops no firm.
    counted = sizes_of(rows, np.insert(firms, -1, firms[-2]), value)
    flow.record_each(options.source, steps, counted)
    fixes = {**FIXES, _NET: "Sales must be positive, and only returns negative."}
    flow.require_rows(options.source, fixes)

    counts = by_firm.sums["firms_by_group"]
    what = f"The list of firms in the product group '{sample.groups[counts.argmax()]}'"
    check_group_size(counts.max(), what)
    return Panels(by_firm, by_market, pd.concat(by_market.sums[MARKETS]), sample.groups)
