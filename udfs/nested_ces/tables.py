"""The rows of the tables of markups, products and markets. They have `time` for period and year."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.jobs.nested_ces.tables import MARKETS, MARKUPS, PRODUCTS
from ...schemas.table import Table
from ..shared.grouping import Codes, Runs
from .firm_blocks import Firms, Sales
from .firms import group_of, time_of
from .residuals import Model

_AT_ONCE = 65_536


def returned(table: Table) -> Table:
    return table.without("period", "year")


def markup_rows(firms: Firms, model: Model) -> Iterator[pa.Table]:
    rows = model.recover(firms.panel)
    columns = {
        **rows,
        "firm_id": firms.ids.take(rows["firm"].to_numpy()),
        "variable_profit": rows["profit_rate"] * rows["revenue"],
    }
    yield _table(MARKUPS, rows["market"].to_numpy(), columns, model)


def product_rows(firms: Firms, sales: Sales, model: Model) -> Iterator[pa.Table]:
    recovered = model.recover(firms.panel)
    status = _array(recovered["residual_status"])
    for start in range(0, len(sales.value), _AT_ONCE):
        rows = slice(start, start + _AT_ONCE)
        own, value, quantity = sales.firm_row[rows], sales.value[rows], sales.quantity[rows]
        market, firm, revenue, index, within, delta, markup, profit_rate = (
            recovered[name].to_numpy().take(own)
            for name in (
                *("market", "firm", "revenue", "log_price_index"),
                *("sigma_product", "delta", "markup", "profit_rate"),
            )
        )
        price, share = value / quantity, value / revenue
        cost = np.where(np.isnan(delta), np.nan, price / markup)
        with np.errstate(all="ignore"):
            shifter = np.log(cost) - np.log1p(delta) - delta * np.log(quantity)  # (9)
        columns = {
            "firm_id": firms.ids.take(firm),
            "product": sales.names.take(sales.name[rows]),
            "revenue": value,
            "quantity": quantity,
            "price": price,
            "share": share,
            "log_appeal": np.log(price) - index + np.log(share) / (within - 1),  # (4), inverted
            "marginal_cost": cost,
            "log_cost_shifter": shifter,
            "variable_profit": profit_rate * value,
            "status": status.take(own),
        }
        yield _table(PRODUCTS, market, columns, model)


def market_rows(firms: pd.DataFrame, markets: Runs, model: Model) -> pa.Table:
    rate, revenue = firms["profit_rate"].to_numpy(), firms["revenue"].to_numpy()
    # Falling marginal costs can make variable profits negative, and lowest for the top product.
    extremes = firms["least_product_revenue"], firms["top_product_share"] * revenue
    heads = firms.iloc[markets.starts]
    columns = {
        "revenue": heads["market_revenue"],
        "n_firms": markets.sizes,
        "n_products": markets.sum(firms["n_products"].to_numpy()).astype(np.int64),
        "log_price_index": heads["log_group_price_index"],
        "max_product_fixed_cost": markets.min(np.minimum(*(rate * x.to_numpy() for x in extremes))),
        "max_firm_fixed_cost": markets.min(rate * revenue),
        "status": heads["residual_status"],
    }
    return _table(MARKETS, heads["market"].to_numpy(), columns, model)


def _table(table: Table, market: Codes, columns: Mapping[str, Any], model: Model) -> pa.Table:
    columns = {**columns, "product_group": pa.array(model.groups).take(group_of(market))}
    arrays = {name: _array(columns[name]) for name in returned(table).names}
    return pa.table({**arrays, "time": time_of(market)})


def _array(values: Any) -> pa.Array:
    """Null for a number that is not finite."""
    if isinstance(values, pa.Array):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pa.array(values).dictionary_decode()
    values = np.asarray(values)
    missing = ~np.isfinite(values)
    return pa.array(values, mask=missing if missing.any() else None)
