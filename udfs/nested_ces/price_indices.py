"""A product group's price indices, each one in its first period.

With constant appeal, Sato and Vartia's index of continuing products times Feenstra's (1994) term
for entry and exit is the exact change in the CES cost of living. Applied within firms and then
across them, as by Broda and Weinstein (2010), it is exact for the two nests of (3).
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from ...schemas.jobs.nested_ces import PRICE_INDICES
from ...schemas.statuses import TOO_FEW_BUYERS, TOO_FEW_ROWS, gravest
from ..shared.blocks import Keyed
from ..shared.grouping import Codes, Flags, Floats, Groups, Runs, order_by
from ..stats.panels import Lag
from .elasticity import USABLE, GroupEstimates
from .products import ROUNDING, ProductSales
from .sales_panel import FirmPanel, group_of
from .structural_residuals import table_rows

MOST_MISSABLE = 0.01
"""Of sales. A product that goes unbought seems to leave, and to return. The limit is a choice."""

_CELLS_AT_ONCE = 1_000_000  # of the dense arrays of products by periods


def key_by_group(panel: FirmPanel, sales: ProductSales, skipped: Codes) -> Iterator[Keyed]:
    """The products of all groups but those skipped. A name's code holds within its firm."""
    market = panel.rows["market"].to_numpy()[sales.firm_row]
    columns = {"firm": panel.keys[sales.firm_row], "name": sales.name, "market": market}
    rows = pa.table({**columns, "value": sales.value, "quantity": sales.quantity})
    kept = ~np.isin(group_of(market), skipped)
    yield Keyed(rows if kept.all() else rows.filter(kept), group_of(market)[kept])


def index_rows(
    products: pa.Table, estimates: Mapping[str, GroupEstimates], thin: Flags
) -> Iterator[pa.Table]:
    """From all products of some groups. `estimates` and `thin` have every group, in order."""
    names: Sequence[str] = list(estimates)
    market, firm, name, value, quantity = (
        products[column].to_numpy() for column in ("market", "firm", "name", "value", "quantity")
    )
    place, markets = pd.factorize(market, sort=True)
    group, firm = group_of(market), pd.factorize(firm)[0]
    order = order_by(group, firm, name, place)
    for rows in np.split(order, Runs(group[order]).starts[1:]):
        period = place[rows] - place[rows].min()
        goods = Runs(firm[rows]).of_row, Runs(firm[rows], name[rows]).of_row, period
        at = group[rows[0]]
        columns = indices(*goods, value[rows], quantity[rows], estimates[names[at]], thin[at])
        own = markets[place[rows].min() : place[rows].max() + 1]
        yield table_rows(PRICE_INDICES, own, columns, names)


def indices(
    firm: Codes,
    product: Codes,
    period: Codes,
    value: Floats,
    quantity: Floats,
    estimates: GroupEstimates,
    thin: bool = False,
) -> dict[str, Floats | pa.Array]:
    """By period, from rows in order of product. Codes count from zero, and skip no number."""
    log_price, before = np.log(value / quantity), Lag(product, period)
    relative, earlier = log_price - before.of(log_price), before.of(value)
    flat = _Link(period, value, earlier, before.found)

    # Within each firm and period, and then across the firms that have a continuing product.
    firms = Groups(firm, period)
    when, sales = period[firms.starts], firms.sum(value)
    sales_before = Lag(firm[firms.starts], when).of(sales)
    inner = _Link(firms.of_row, value, earlier, before.found)
    outer = _Link(when, sales, sales_before, inner.continues)
    market = Groups(when).sum(sales)
    of_products = outer.sato_vartia(inner.log_lambda(sales, sales_before))
    of_firms = outer.log_lambda(market, np.roll(market, 1))
    nested = _chained(outer.sato_vartia(inner.sato_vartia(relative)))

    # (3), by (32) and (4): means over firms, whose mean log appeal is zero.
    dispersion = np.log(sales) - firms.mean(np.log(value))
    levels = firms.mean(log_price), dispersion, np.log(sales / market[when])
    price, dispersion, share = (np.bincount(when, x) / np.bincount(when) for x in levels)

    # An elasticity is needed only if something that it multiplies moves.
    variety, model, statuses = (
        np.zeros(len(market)),
        price - price[0],
        [TOO_FEW_BUYERS] * bool(thin),
    )
    terms = [(of_products, dispersion[0] - dispersion), (of_firms, share - share[0])]
    for sigma, (links, level) in zip(estimates, terms, strict=False):
        inverse = 1 / (sigma.estimate - 1) if sigma.status in USABLE and sigma.estimate else np.nan
        parts = np.array([_chained(links), level])
        moves = ~(np.abs(parts) < ROUNDING)
        variety, model = np.array([variety, model]) + np.where(moves, parts * inverse, 0)
        statuses += [sigma.status] * bool(moves.any())

    geks, geks_fisher = _geks(product, period, value, log_price)
    logs = {
        "sato_vartia": _chained(flat.sato_vartia(relative)),
        "nested_sato_vartia": nested,
        "variety_adjustment": variety,
        "variety_adjusted": nested + variety,
        "model_index": model,
        "tornqvist": _chained(flat.tornqvist(relative)),
        "geks": geks,
        "geks_fisher": geks_fisher,
    }
    return {
        **{name: np.exp(level) for name, level in logs.items()},
        "continuing_share": np.r_[np.nan, np.nan_to_num(flat.sales / market)[1:]],
        "status": pa.array(np.where(np.isnan(nested), TOO_FEW_ROWS, gravest(statuses))),
    }


class _Link:
    """Compares nests with themselves a period before, over the goods that `continue`."""

    def __init__(self, nest: Codes, value: Floats, earlier: Floats, continue_: Flags) -> None:
        self._rows, self._size = np.flatnonzero(continue_), int(nest.max()) + 1
        self._nest = nest[self._rows]
        self.continues: Flags = np.bincount(self._nest, minlength=self._size) > 0
        now, then = value[self._rows], earlier[self._rows]
        self.sales, self._sales_before = self._total(now), self._total(then)
        self._shares = now / self.sales[self._nest], then / self._sales_before[self._nest]

    def _total(self, values: Floats) -> Floats:
        return np.where(self.continues, np.bincount(self._nest, values, self._size), np.nan)

    def _mean(self, values: Floats, weights: Floats) -> Floats:
        return self._total(values[self._rows] * weights) / self._total(weights)

    def sato_vartia(self, log_relatives: Floats) -> Floats:
        """Weights are logarithmic means of the two shares: (a - b) / (ln a - ln b)."""
        now, then = self._shares
        return self._mean(log_relatives, then * special.exprel(np.log(now / then)))

    def tornqvist(self, log_relatives: Floats) -> Floats:
        return self._mean(log_relatives, np.add(*self._shares))

    def log_lambda(self, sales: Floats, sales_before: Floats) -> Floats:
        """Feenstra's: the change in the continuing goods' log share of all that the nest sold."""
        return np.log(self.sales / sales) - np.log(self._sales_before / sales_before)


def _chained(links: Floats) -> Floats:
    return np.r_[0.0, links[1:]].cumsum()


def _geks(product: Codes, period: Codes, value: Floats, log_price: Floats) -> list[Floats]:
    """Log GEKS indices over all periods, from Törnqvist's and from Fisher's between each two."""
    periods = int(period.max()) + 1
    # Rows are the period whose sales weigh, and columns the one compared with it.
    matched, changes, repriced = np.zeros((3, periods, periods))
    chunk = product // max(_CELLS_AT_ONCE // periods, 1)
    for rows in np.split(np.arange(len(product)), Runs(chunk).starts[1:]):
        own = product[rows] - product[rows[0]]
        sales, logs, sold = dense = np.zeros((3, own[-1] + 1, periods))
        dense[:, own, period[rows]] = value[rows], log_price[rows], np.ones(len(rows))
        matched += sales.T @ sold
        changes += sales.T @ logs - (sales * logs).T @ sold
        repriced += (sales / np.exp(logs)).T @ (np.exp(logs) * sold)
    matched[matched == 0] = np.nan
    found = []
    for laspeyres in (changes / matched, np.log(repriced / matched)):
        between = (laspeyres - laspeyres.T) / 2
        # From the first period to each, by way of every period that shares products with both.
        paths = between[0][:, None] + between
        ways = np.isfinite(paths).sum(axis=0)
        found.append(np.nansum(paths, axis=0) / np.where(ways, ways, np.nan))
    return found
