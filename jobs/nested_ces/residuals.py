"""Markups, appeal and costs: what the markets need of each other, then the tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from ...schemas.jobs.nested_ces.options import NestedCesOptions
from ...schemas.jobs.nested_ces.tables import MARKETS, MARKUPS, PRODUCTS
from ...schemas.table import Table
from ...udfs.nested_ces import market_blocks, tables
from ...udfs.nested_ces.residuals import Model
from ..shared.blocks import Blocks
from ..shared.frames import conform
from .panels import Panels
from .periods import Calendar


@dataclass(frozen=True)
class Solved:
    model: Model
    by_market: Blocks
    """With the parts markets, scenarios and measures."""


def solve(panels: Panels, parameters: pd.DataFrame, options: NestedCesOptions) -> Solved:
    model = Model.of(
        panels.groups, panels.markets, parameters, options.conduct, options.large_share
    )
    kernel = partial(market_blocks.solved_block, model=model)
    blocks = panels.by_market.cache(kernel, "markets", "scenarios", "measures")
    return Solved(model.with_columns(pd.concat(blocks.sums[market_blocks.MARKETS])), blocks)


def result_tables(panels: Panels, solved: Solved, calendar: Calendar) -> dict[str, DataFrame]:
    def rows(
        table: Table, blocks: Blocks, kernel: Callable[..., Iterable[pa.Table]], *parts: str
    ) -> DataFrame:
        frame = blocks[parts].map(kernel, f"{tables.returned(table).ddl}, time int")
        return conform(frame.withColumns({"period": calendar.period, "year": calendar.year}), table)

    markups, products = (
        partial(kernel, model=solved.model) for kernel in (tables.markup_rows, tables.product_rows)
    )
    return {
        "markups": rows(MARKUPS, panels.by_firm, markups, "firms"),
        "products": rows(PRODUCTS, panels.by_firm, products, "firms", "sales"),
        "markets": rows(MARKETS, solved.by_market, lambda table: [table], "markets"),
    }
