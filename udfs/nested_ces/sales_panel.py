"""Records summed to products and firms by period: all that needs no elasticity (section III).

Everything here works on a block that holds all of some firms' records in their product groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..shared.grouping import (
    Codes,
    Floats,
    Groups,
    Runs,
    combine,
    encode,
    hashes,
    is_given,
    order_by,
)
from ..stats.panels import Lag, demean

CHANGES = ["d_sales", "d_price", "d_dispersion"]
"""A firm's time differences in (30) and (33): log sales, mean log price, dispersion of shares."""

NO_VARIATION = 1e-20
"""A sum of squared logs this small is rounding error: each was under 1e-10."""

# Sums of the same records in another order agree to well within this relative error.
_ROUNDING = 1e-9
_TIMES = 2**32  # `time` is a signed 32-bit number


@dataclass(frozen=True)
class Products:
    """One row a product and period with net sales, in order of group, firm, name and time.

    A product that changes owner or group leaves one firm's range and enters another's.
    """

    firm_group: Codes
    firm_ids: pa.Array
    """By firm, as is `firm_group`. A firm in two groups counts as two."""
    names: pa.Array
    firm: Codes
    name: Codes
    time: Codes
    value: Floats
    quantity: Floats
    buyers: Floats
    """NaN where unknown."""
    brand: Codes | None


@dataclass(frozen=True)
class FirmPanel:
    """What stays on the executors for every later result about firms."""

    rows: pd.DataFrame
    """One a firm and period, in that order."""
    ids: pa.Array
    """For each value of the column `firm`, as is `group`."""
    group: Codes

    @property
    def keys(self) -> Codes:
        """By row, a number for the firm that is the same in all blocks."""
        return hashes(self.ids)[self.rows["firm"].to_numpy()]


@dataclass(frozen=True)
class ProductSales:
    """The part of `Products` that stays on the executors, for the table of products."""

    firm_row: Codes
    name: Codes
    names: pa.Array
    value: Floats
    quantity: Floats


def sum_to_products(records: pa.Table, groups: Sequence[str]) -> tuple[Products, Floats]:
    """The products, and the value of every sum of records, even where returns exceed sales.

    `records` has product_group, firm_id, product, time, value and quantity, and may have brand,
    and buyers or buyer_id.
    """
    group = pc.index_in(records["product_group"], pa.array(groups, pa.string())).to_numpy()
    (firm, firm_ids), (name, names) = encode(records["firm_id"]), encode(records["product"])
    time = records["time"].to_numpy()
    owner = combine(group, firm)
    order = order_by(owner, name, _from_zero(time))
    cells = Runs(owner.take(order), name.take(order), time.take(order))

    values, quantities = (records[c].to_numpy().take(order) for c in ("value", "quantity"))
    value, quantity = cells.sum(values), cells.sum(quantities)
    # A full refund may leave a rounding error above zero, which must not count as a sale.
    sold = value > _ROUNDING * cells.sum(np.abs(values))
    sold &= quantity > _ROUNDING * cells.sum(np.abs(quantities))
    heads = order[cells.starts[sold]]
    firms = Runs(owner[heads])
    products = Products(
        firm_group=group[heads[firms.starts]],
        firm_ids=firm_ids.take(firm[heads[firms.starts]]),
        names=names,
        firm=firms.of_row,
        name=name[heads],
        time=time[heads],
        value=value[sold],
        quantity=quantity[sold],
        buyers=_buyers(records, order, cells)[sold],
        brand=_brands(records, order, cells)[sold] if "brand" in records.column_names else None,
    )
    return products, value


def _buyers(records: pa.Table, order: Codes, cells: Runs) -> Floats:
    """Each cell's total of `buyers`, or its count of distinct `buyer_id`; one without either."""
    if "buyers" in records.column_names:
        total: np.ndarray = cells.sum(records["buyers"].fill_null(0.0).to_numpy()[order])
    elif "buyer_id" in records.column_names:
        buyer, ids = encode(records["buyer_id"])
        buyer = buyer[order]
        first = np.unique(combine(cells.of_row, buyer), return_index=True)[1]
        total = np.bincount(cells.of_row[first], is_given(ids)[buyer[first]], len(cells))
    else:
        return np.ones(len(cells))
    return np.where(total > 0, total, np.nan)


def _brands(records: pa.Table, order: Codes, cells: Runs) -> Codes:
    """The first by name of the brands in a cell's records, so that their order cannot matter."""
    brand, names = encode(records["brand"])
    return cells.min(np.where(is_given(names)[brand], brand, len(names))[order])


def sum_to_firms(products: Products, before: Lag, lag: int) -> tuple[FirmPanel, Codes]:
    """The panel of firms, and each product's row in it. `before` lags the products by `lag`."""
    periods = Groups(products.firm, _from_zero(products.time))
    logs = _log_value_and_price(products)
    rows, earlier = _nests(products, periods, products.firm, logs, lag)
    value, price = demean(logs, periods.of_row)
    new, dropped = ~before.found, ~before.continues
    rows = rows.assign(
        firm=products.firm[periods.starts].astype(np.int32),
        n_products=periods.sizes,
        multiproduct=(periods.sizes > 1) | (earlier.of(periods.sizes * 1.0) > 1),
        quantity=periods.sum(products.quantity),
        top_product_share=periods.max(products.value) / rows["revenue"],
        least_product_revenue=periods.min(products.value),
        # By (31), log product appeal is `price + value / (sigma_product - 1)`. So Table VI and
        # upgrading in (25) follow from these moments, with no second pass over the products.
        var_value=periods.mean(value * value),
        var_price=periods.mean(price * price),
        cov_value_price=periods.mean(value * price),
        upgrading_price=periods.mean(price * new) - earlier.of(periods.mean(price * dropped)),
        upgrading_value=periods.mean(value * new) - earlier.of(periods.mean(value * dropped)),
    )
    return FirmPanel(rows, products.firm_ids, products.firm_group), periods.of_row


def sum_to_brands(products: Products, brand: Codes, lag: int) -> pd.DataFrame:
    """One row a firm's brand and period, with what Table XI needs."""
    brand = Groups(products.firm, brand).of_row
    periods = Groups(brand, _from_zero(products.time))
    rows, _ = _nests(products, periods, brand, _log_value_and_price(products), lag)
    return rows[["market", "revenue", *CHANGES]]


def _nests(
    products: Products, periods: Groups, nest: Codes, logs: Floats, lag: int
) -> tuple[pd.DataFrame, Lag]:
    """By firm or brand and period: sales, the two terms of (32), and their time differences."""
    heads, (log_value, log_price) = periods.starts, logs
    revenue, price = periods.sum(products.value), periods.mean(log_price)
    dispersion = np.log(revenue) - periods.mean(log_value)  # ln Σ (share / geometric mean share)
    earlier = Lag(nest[heads], products.time[heads], lag)
    levels = zip(CHANGES, (np.log(revenue), price, dispersion), strict=True)
    columns = {
        "market": market_key(products.firm_group[products.firm[heads]], products.time[heads]),
        "revenue": revenue,
        "mean_log_price": price,
        "dispersion": dispersion,
        **{name: level - earlier.of(level) for name, level in levels},
    }
    return pd.DataFrame(columns), earlier


def _log_value_and_price(products: Products) -> Floats:
    log_value = np.log(products.value)
    return np.array([log_value, log_value - np.log(products.quantity)])


def _from_zero(time: Codes) -> Codes:
    return time.astype(np.int64) - (time.min() if len(time) else 0)


def market_key(group: Codes, time: Codes) -> Codes:
    """One number for a group and period, in their order."""
    return group.astype(np.int64) * _TIMES + time + _TIMES // 2


def group_of(market: Codes) -> Codes:
    return market // _TIMES


def time_of(market: Codes) -> Codes:
    return (market % _TIMES - _TIMES // 2).astype(np.int32)


def largest(nests: Runs, log_size: Floats) -> Codes:
    """The row of each nest's largest. Rounding errors cannot break a tie, and the order does."""
    size = np.nan_to_num(np.rint(log_size / _ROUNDING), nan=-np.inf)
    is_largest = size == nests.max(size)[nests.of_row]
    return nests.min(np.where(is_largest, np.arange(len(size)), len(size)))
