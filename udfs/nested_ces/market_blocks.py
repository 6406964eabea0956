"""The passes over blocks that hold all firms of some markets. A market is a group in a period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shared.blocks import Block, Tables, check_group_size
from ..shared.grouping import Runs, encode, hashes, order_by
from ..shared.sample_flow import count_firms
from . import decomposition, size_tables, summary
from .counterfactuals import solve_markets
from .firms import CHANGES, group_of, largest
from .moments import instrument_sums
from .residuals import Model
from .tables import market_rows

MARKETS = "markets"
"""The key of the sums under which each block lists its markets."""


def market_block(tables: Tables, groups: Sequence[str], rules: int, reference: str) -> Block:
    sums: list[tuple[Any, Any]] = []
    if "stages" in tables:
        sums.append(("firms", count_firms(tables["stages"], rules + 1)))
    if "firms" not in tables:
        return Block(sums=sums)
    name, ids = encode(tables["firms"]["firm_id"])
    firms = tables["firms"].drop_columns("firm_id").to_pandas()
    order = order_by(pd.factorize(firms["market"], sort=True)[0], name)
    firms, keys = firms.take(order).reset_index(drop=True), hashes(ids)[name[order]]
    runs = Runs(firms["market"].to_numpy())
    markets = _markets(firms, runs, keys, reference)
    fullest = markets["n_products"].idxmax()
    what = f"One period of the product group '{groups[int(group_of(fullest))]}'"
    check_group_size(markets["n_products"][fullest], what)

    sums += [(MARKETS, [markets]), *size_tables.weighted_cells(firms, runs, tables["products"])]
    sums.append((("XI", "firm"), summary.nest_r2(firms)))
    if "brands" in tables:
        sums.append((("XI", "brand"), summary.nest_r2(tables["brands"].to_pandas())))
    return Block({"firms": firms.drop(columns=CHANGES)}, sums)


def _markets(firms: pd.DataFrame, runs: Runs, keys: np.ndarray, reference: str) -> pd.DataFrame:
    """Totals, the changes that firms are compared with, and the instrument's sums."""
    revenue, changes = firms["revenue"].to_numpy(), firms[CHANGES].to_numpy()
    top = largest(runs, np.log(revenue * (1 + np.exp(-changes[:, 0]))))
    if reference == "largest":
        base, is_reference = changes[top], top[runs.of_row] == np.arange(len(firms))
    else:
        continuing = runs.sum(np.isfinite(changes[:, 0]))
        base = np.column_stack([runs.sum(np.nan_to_num(change)) for change in changes.T])
        base /= np.where(continuing > 1, continuing, np.nan)[:, None]
        is_reference = np.zeros(len(firms), dtype=bool)
    markets = instrument_sums(firms, base[runs.of_row], is_reference, runs.of_row, len(runs))
    return markets.assign(
        market=firms["market"].to_numpy()[runs.starts],
        revenue=runs.sum(revenue),
        quantity=runs.sum(firms["quantity"].to_numpy()),
        n_firms=runs.sizes,
        n_products=runs.sum(firms["n_products"].to_numpy()).astype(np.int64),
        top_firm_share=runs.max(revenue) / runs.sum(revenue),
        reference=keys[top],
        has_reference=reference == "largest",
        **dict(zip(CHANGES, base.T, strict=True)),
    ).set_index("market")


def solved_block(firms: pd.DataFrame, model: Model) -> Block:
    """Once the elasticities are known: the markets' price indexes, means and counterfactuals."""
    runs = Runs(firms["market"].to_numpy())
    aggregates = model.aggregates(firms, runs)
    firms = model.with_columns(aggregates).recover(firms)
    aggregates = aggregates.join(decomposition.means(firms, model.large_share))
    parts = {
        "markets": market_rows(firms, runs, model),
        "scenarios": pa.Table.from_batches(solve_markets(firms, runs, model)),
        "measures": summary.markup_measures(firms),
    }
    return Block(parts, [(MARKETS, [aggregates]), *summary.cross_products(firms)])
