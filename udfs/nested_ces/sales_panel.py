"""Products summed to firms by period: all that needs no elasticity (section III).

Everything here works on a block that holds all of some firms' records in their product groups.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shared.grouping import Codes, Flags, Floats, Groups, Runs, hashes
from ..stats.panels import Lag, demean
from .products import ROUNDING, Products, from_zero
from .sampling_noise import Noise

CHANGES = ["d_sales", "d_price", "d_dispersion"]
"""A firm's time differences in (30) and (33): log sales, mean log price, dispersion of shares."""
SAMPLED = [
    *("instrument", "sampled_sales", "sampled_dispersion"),
    *("error_instrument", "error_sales", "error_price", "error_dispersion"),
]
"""In sampled data also: the instrument, two of those without `log_bias`, and sampling errors."""

NO_VARIATION = 1e-20
"""A sum of squared logs this small is rounding error: each was under 1e-10."""

_TIMES = 2**32  # `time` is a signed 32-bit number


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


def sum_to_firms(
    products: Products, before: Lag, lag: int, noise: Noise | None
) -> tuple[FirmPanel, Codes]:
    """The panel of firms, and each product's row in it. `before` lags the products by `lag`."""
    periods = Groups(products.firm, from_zero(products.time))
    heads, log_value = periods.starts, np.log(products.value)
    logs = np.array([log_value, log_value - np.log(products.quantity)])
    revenue, mean_log_price = periods.sum(products.value), periods.mean(logs[1])
    dispersion = np.log(revenue) - periods.mean(log_value)  # ln Σ (share / geometric mean share)
    earlier = Lag(products.firm[heads], products.time[heads], lag)
    levels = zip(CHANGES, (np.log(revenue), mean_log_price, dispersion), strict=True)
    value, price = demean(logs, periods.of_row)
    new, dropped = ~before.found, ~before.continues
    rows = pd.DataFrame({name: level - earlier.of(level) for name, level in levels}).assign(
        market=market_key(products.firm_group[products.firm[heads]], products.time[heads]),
        revenue=revenue,
        mean_log_price=mean_log_price,
        dispersion=dispersion,
        firm=products.firm[heads].astype(np.int32),
        n_products=periods.sizes,
        multiproduct=(periods.sizes > 1) | (earlier.of(periods.sizes.astype(float)) > 1),
        quantity=periods.sum(products.quantity),
        top_product_share=periods.max(products.value) / revenue,
        least_product_revenue=periods.min(products.value),
        # By (31), log product appeal is `price + value / (sigma_product - 1)`. So Table VI and
        # upgrading in (25) follow from these moments, with no second pass over the products.
        var_value=periods.mean(value * value),
        var_price=periods.mean(price * price),
        cov_value_price=periods.mean(value * price),
        upgrading_price=periods.mean(price * new) - earlier.of(periods.mean(price * dropped)),
        upgrading_value=periods.mean(value * new) - earlier.of(periods.mean(value * dropped)),
    )
    if noise is not None:
        rows = rows.assign(**_sampled_changes(products, noise, periods, earlier))
    return FirmPanel(rows, products.firm_ids, products.firm_group), periods.of_row


def _sampled_changes(
    products: Products, noise: Noise, periods: Groups, earlier: Lag
) -> dict[str, Floats]:
    """`SAMPLED` and `missable`. The instrument is dispersion among well measured products."""
    (on_value, on_price), value = noise.errors, products.value
    log_value = np.log(value) + noise.log_bias

    def among(used: Flags) -> Floats:
        """Log sales and dispersion, and their errors. NaN where the firm has no such product."""
        count = periods.sum(used)
        count[count == 0] = np.nan
        sales = np.where(count > 0, periods.sum(value * used), np.nan)
        error = periods.sum(value * used * on_value) / sales
        log_sales = np.log(sales) + error**2 / 2
        dispersion = log_sales - periods.sum(log_value * used) / count
        return np.array(
            [log_sales, dispersion, error, error - periods.sum(on_value * used) / count]
        )

    def change(level: Floats) -> Floats:
        return level - earlier.of(level)

    sales, dispersion, *errors = map(change, among(np.ones(len(value), dtype=bool)))
    _, instrument, _, error = (
        np.where(earlier.found, np.nan_to_num(change(x)), np.nan)
        for x in among(noise.well_measured)
    )
    changes = (
        instrument,
        sales,
        dispersion,
        error,
        errors[0],
        change(periods.mean(on_price)),
        errors[1],
    )
    missable = periods.mean(noise.missable)
    return dict(zip(SAMPLED, changes, strict=True), missable=(missable + earlier.of(missable)) / 2)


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
