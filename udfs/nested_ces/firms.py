"""Firms by period, with all that can be computed before any elasticity is known."""

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Groups, Runs
from .elasticity import Floats
from .products import ROUNDING, Lag, Products, from_zero

CHANGES = ["d_sales", "d_price", "d_dispersion"]

_TIMES = 2**32


def market_key(group: Codes, time: Codes) -> Codes:
    """One number for a group and period, in their order."""
    return group.astype(np.int64) * _TIMES + time + _TIMES // 2


def group_of(market: Codes) -> Codes:
    return market // _TIMES


def time_of(market: Codes) -> Codes:
    return (market % _TIMES - _TIMES // 2).astype(np.int32)


def largest(nests: Runs, log_size: Floats) -> Codes:
    """The row of each nest's largest. Rounding errors cannot break a tie, and the order does."""
    size = np.nan_to_num(np.rint(log_size / ROUNDING), nan=-np.inf)
    is_largest = size == nests.max(size)[nests.of_row]
    return nests.min(np.where(is_largest, np.arange(len(size)), len(size)))


def firm_panel(products: Products, before: Lag, lag: int) -> tuple[pd.DataFrame, Codes]:
    """One row a firm and period, in that order, and the row of each product's.

    Every later firm-level result is a function of these columns.
    """
    periods = Groups(products.firm, from_zero(products.time))
    log_value = np.log(products.value)
    log_price = log_value - np.log(products.quantity)
    firms, earlier = _nests(products, periods, products.firm, log_value, log_price, lag)
    value, price = (x - periods.mean(x).take(periods.of_row) for x in (log_value, log_price))
    new, dropped = ~before.found, ~before.continues
    # These are sums, over new or dropped products, of their distance from the firm's mean,
    # divided by its number of products: the form in which they enter (25).
    upgrading = {
        f"upgrading_{name}": periods.mean(x * new) - earlier.of(periods.mean(x * dropped))
        for name, x in (("price", price), ("value", value))
    }
    firms = firms.assign(
        firm=products.firm[periods.starts].astype(np.int32),
        n_products=periods.sizes,
        multiproduct=(periods.sizes > 1) | (earlier.of(periods.sizes * 1.0) > 1),
        quantity=periods.sum(products.quantity),
        top_product_share=periods.max(products.value) / firms["revenue"],
        least_product_revenue=periods.min(products.value),
        var_value=periods.mean(value * value),
        var_price=periods.mean(price * price),
        cov_value_price=periods.mean(value * price),
        **upgrading,
    )
    return firms, periods.of_row


def brand_panel(products: Products, brand: Codes, lag: int) -> pd.DataFrame:
    brand = Groups(products.firm, brand).of_row
    periods = Groups(brand, from_zero(products.time))
    log_value = np.log(products.value)
    log_price = log_value - np.log(products.quantity)
    nests, _ = _nests(products, periods, brand, log_value, log_price, lag)
    return nests[["market", "revenue", *CHANGES]]


def _nests(
    products: Products, periods: Groups, nest: Codes, log_value: Floats, log_price: Floats, lag: int
) -> tuple[pd.DataFrame, Lag]:
    """Sales, mean log price and the dispersion of shares in (32), and their time differences."""
    heads = periods.starts
    revenue, price = periods.sum(products.value), periods.mean(log_price)
    dispersion = np.log(revenue) - periods.mean(log_value)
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
