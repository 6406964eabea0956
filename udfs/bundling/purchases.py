"""From customs lines to each month's purchases and prices, and each year's discount (2.1)."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.jobs.bundling import GROUP_KEYS
from ..shared.grouping import Codes, Flags, Floats, Groups
from ..stats.panels import demean
from .baskets import contents, goods_in
from .discounts import estimate_discounts
from .invoice_lines import ROUNDING, Lines, crossed_effects, mid_deciles, ratio, sums


def purchases_schema(n_goods: int) -> str:
    """What `monthly_purchases` returns, in DDL."""
    of_good = ("value", "quantity", "seen", "within", "mix")
    numbers = [
        *("market", "mean_discount", "discount_ci_low", "discount_ci_high"),
        *(f"{name}_{j}" for name in of_good for j in range(n_goods)),
        *(f"{name}_{s}" for name in ("units", "paid") for s in range(1, 2**n_goods)),
    ]
    return ", ".join(
        [
            "firm_id string, country string, year int, month int, found boolean, ruled_out boolean",
            *(f"{name} double" for name in numbers),
            *(f"n_{s} bigint" for s in range(1, 2**n_goods)),
        ]
    )


def monthly_purchases(
    rows: pa.Table, n_goods: int, pool_keys: tuple[str, ...], fixed_weights: bool, tolerance: float
) -> pd.DataFrame:
    """The kernel: from whole pools' lines, a row for each firm, country and month with a sale.

    For each basket: its occasions `n`, its `units`, and its price `paid`. For each good: its
    `value` and `quantity`, its price as `seen` in all baskets and `within` those that hold other
    goods too, and the part of its movement that is `mix`. The year's discount is repeated.
    """
    lines = Lines.of(rows, pool_keys)
    months, goods = Groups(lines.month), range(n_goods)
    base = _base_prices(lines)

    def prices(where: Flags) -> Floats:
        return _prices(lines, where, n_goods, base if fixed_weights else None)

    def by_good(values: Floats, key: Codes) -> Floats:
        flat = sums(key * n_goods + lines.good, values, (key.max() + 1) * n_goods)
        return flat.reshape(-1, n_goods).T

    discounts = estimate_discounts(lines, n_goods, tolerance)
    seen, alone = prices(np.ones(len(lines.good), bool)), prices(lines.alone)
    # A bundler's prices are those of the goods alone. Another firm's come from every line.
    bundler, group = discounts.found[lines.group], lines.group[months.starts]
    used = np.where(discounts.found[group], alone, seen)
    of_good = {
        "value": by_good(lines.value, lines.month),
        "quantity": by_good(lines.quantity, lines.month),
        "seen": seen,
        "within": prices(~lines.alone),
        "mix": _mix(lines[lines.alone | ~bundler], used, base, lines.pool[months.starts]),
    }
    columns: dict[str, NDArray] = {
        f"{name}_{j}": values[j] for name, values in of_good.items() for j in goods
    }

    quantity = by_good(lines.quantity, lines.occasion)
    month = np.zeros(quantity.shape[1], int)
    month[lines.occasion] = lines.month
    for basket, holds in enumerate(contents(n_goods).astype(bool)[1:], start=1):
        # Footnote 27: five of one good and three of another are three pairs and two singles.
        units = quantity[holds].min(axis=0) - quantity[~holds].max(axis=0, initial=0)
        chosen = ((quantity > 0) == holds[:, None]).all(axis=0)
        paid = alone if holds.sum() == 1 else prices(lines.basket == basket)
        columns[f"units_{basket}"] = sums(month, np.maximum(units, 0))
        columns[f"n_{basket}"] = np.bincount(month[chosen], minlength=len(months))
        columns[f"paid_{basket}"] = paid[goods_in(basket)].sum(axis=0)

    market = months.max(rows["market"].fill_null(-np.inf).to_numpy())
    keys = rows.select([*GROUP_KEYS, "month"]).take(months.starts)
    return keys.to_pandas().assign(
        market=np.where(market > -np.inf, market, np.nan),
        found=discounts.found[group],
        ruled_out=discounts.ruled_out[group],
        mean_discount=discounts.mean[group],
        discount_ci_low=discounts.low[group],
        discount_ci_high=discounts.high[group],
        **columns,
    )


def _base_prices(lines: Lines) -> Floats:
    """Each code's usual price, judged against the good's other codes in the same month and basket.

    Codes that never meet keep their unit values, so a new model is not taken for a new price.
    """
    base = sums(lines.code, lines.value) / sums(lines.code, lines.quantity)
    if (several := _has_several_codes(lines)).any():
        lines = lines[several]
        cells = Groups(lines.month, lines.basket, lines.code)
        code = lines.code[cells.starts]
        price = np.log(cells.sum(lines.value) / cells.sum(lines.quantity) / base[code])
        sale = Groups(*(key[cells.starts] for key in (lines.month, lines.basket, lines.good)))
        (effects,) = crossed_effects(price[None], code, sale.of_row)
        base[: len(effects)] *= np.exp(effects)
    return base


def _has_several_codes(lines: Lines) -> Flags:
    """For each line, whether its pool sold the good under more than one code."""
    good = lines.pool * (lines.good.max() + 1) + lines.good
    one = np.zeros(good.max() + 1, int)
    one[good] = lines.code
    return (sums(good, lines.code != one[good]) > 0)[good]


def _prices(lines: Lines, where: Flags, n_goods: int, base: Floats | None) -> Floats:
    """Goods by months: the price on these lines, or NaN. Without `base`, the unit value.

    The index is Lowe's: Σ Q_k p_k / Σ Q_k over the codes k, where Q_k is the pool's quantity in
    all months. A code that is missing is taken to have moved from its base as the others did.
    """
    size = (lines.month.max() + 1) * n_goods
    cell = lines.month * n_goods + lines.good
    value, quantity = (sums(cell, x * where, size) for x in (lines.value, lines.quantity))
    price = ratio(value, quantity, np.nan)
    if base is not None and (where := where & _has_several_codes(lines)).any():
        weight = sums(lines.code, lines.quantity)
        good = lines.pool * n_goods + lines.good
        level = ratio(sums(good, base[lines.code] * lines.quantity), sums(good, lines.quantity))
        codes = Groups(cell[where], lines.code[where])
        first = np.flatnonzero(where)[codes.starts]
        cell, code, good = cell[first], lines.code[first], good[first]
        own = codes.sum(lines.value[where]) / codes.sum(lines.quantity[where])
        now, usually = (sums(cell, weight[code] * x)[cell] for x in (own, base[code]))
        price[cell] = level[good] * now / usually
    return price.reshape(-1, n_goods).T


def _mix(lines: Lines, price: Floats, base: Floats, pool: Codes) -> Floats:
    """Goods by months: the share of the pool's movement in `price` that is no change of price.

    This is one less the slope, on the log price, of the point midway between the deciles of the
    lines' own prices. It is also the share by which the slope of demand is too flat.
    """
    n_goods, cells = len(price), Groups(lines.month, lines.good)
    month, good = lines.month[cells.starts], lines.good[cells.starts]
    listed = mid_deciles(lines.log_price - np.log(base)[lines.code], cells)
    series = pool[month] * n_goods + good
    used, listed = demean(np.stack([np.log(price[good, month]), listed]), series)
    size = (pool.max() + 1) * n_goods
    mix, moved = (sums(series, used * x, size) for x in (used - listed, used))
    return ratio(mix, moved * (moved > ROUNDING**2)).reshape(-1, n_goods).T[:, pool]
