"""Appeal, markups and costs: the values at which the model reproduces the data (section V.A).

The work is in logs, since prices are raised to elasticities that can exceed 20. An elasticity that
cannot be used is NaN, and so is all that is computed from it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.jobs.nested_ces import MARKETS, MARKUPS, PRODUCTS
from ...schemas.statuses import MONOPOLIST, STATUSES
from ...schemas.table import Column, Table
from ..shared.grouping import Codes, Runs
from .elasticity import USABLE, GroupEstimates
from .products import ProductSales
from .sales_panel import FirmPanel, group_of, time_of

_STATUS = pd.CategoricalDtype(list(STATUSES))  # a byte a row, where text would be an object
_PRODUCTS_AT_ONCE = 65_536  # so that a block's products are never all in memory as a wide table


@dataclass(frozen=True)
class Model:
    """What a firm's results need beyond its own row."""

    groups: Sequence[str]
    markets: pd.DataFrame
    """By market: elasticities, statuses and totals, and later what `with_columns` adds."""
    conduct: str
    large_share: float

    @classmethod
    def of(
        cls,
        estimates: Mapping[str, GroupEstimates],
        markets: pd.DataFrame,
        conduct: str,
        large_share: float,
    ) -> "Model":
        """`estimates` has every group, in the order by which the markets' keys number them."""
        numbers = pd.DataFrame(map(_usable_values, estimates.values()), dtype=float)
        # Markups need only sigma_firm, and have its status. The rest needs all three elasticities.
        statuses = pd.DataFrame(
            [(each.sigma_firm.status, each.status) for each in estimates.values()],
            columns=["status", "residual_status"],
        ).astype(_STATUS)
        known = numbers.join(statuses).iloc[group_of(markets.index.to_numpy())]
        known = known.set_axis(markets.index)
        # A monopolist facing fixed spending would raise its price without limit.
        alone = markets["top_firm_share"] >= 1
        known.loc[alone, numbers.columns] = np.nan
        known.loc[alone, statuses.columns] = MONOPOLIST
        totals = markets[["market_revenue", "market_quantity", "top_firm_share"]]
        return cls(list(estimates), known.join(totals), conduct, large_share)

    def with_columns(self, more: pd.DataFrame) -> "Model":
        return replace(self, markets=self.markets.join(more))

    def aggregates(self, firms: pd.DataFrame, markets: Runs) -> pd.DataFrame:
        """The markets' columns that `recover` needs, given all firms of some markets."""
        firms = self._invert_demand(firms)
        columns = {
            # The mean of log firm appeal is zero, by the normalisation (2).
            "log_group_price_index": markets.mean(firms["appeal_and_group_index"].to_numpy()),
            "market_real_output": markets.sum(firms["real_output"].to_numpy()),
        }
        return pd.DataFrame(columns, firms["market"].to_numpy()[markets.starts])

    def recover(self, firms: pd.DataFrame) -> pd.DataFrame:
        """Rows of the firm panel, with their markets' columns and all that follows from them."""
        firms = self._invert_demand(firms)
        within, across, share = firms["sigma_product"], firms["sigma_firm"], firms["share"]
        conducts = {f"markup_{c}": _markup(across, share, c) for c in ("bertrand", "cournot")}
        markup = conducts[f"markup_{self.conduct}"]
        return _with(
            firms,
            markup=markup,
            **conducts,
            markup_low=_markup(firms["sigma_firm_high"], share, self.conduct),
            markup_high=_markup(firms["sigma_firm_low"], share, self.conduct),
            log_appeal=firms["appeal_and_group_index"] - firms["log_group_price_index"],
            log_marginal_cost=firms["mean_log_price"] - np.log(markup),  # (9)
            # The log of the mean in (16). By (9) and (31) its terms are relative shares.
            log_cost_dispersion=firms["dispersion"] - np.log(firms["n_products"]),
            profit_rate=1 - 1 / ((1 + firms["delta"]) * markup),  # (11)
            cannibalisation_rate=(within - across + (across - 1) * share) / (within - 1),  # (13)
            real_output_share=firms["real_output"] / firms["market_real_output"],
            conventional_output_share=firms["quantity"] / firms["market_quantity"],
        )

    def _invert_demand(self, firms: pd.DataFrame) -> pd.DataFrame:
        """The part of `recover` that needs no `aggregates`."""
        place = self.markets.index.get_indexer(firms["market"])
        own = {
            name: pd.Series(column.array.take(place), firms.index, copy=False)
            for name, column in self.markets.items()
        }
        within, across = own["sigma_product"], own["sigma_firm"]
        share = firms["revenue"] / own["market_revenue"]
        price_index = firms["mean_log_price"] - firms["dispersion"] / (within - 1)  # (32)
        # Sales over the appeal-adjusted price index, by (4). It is relative to the largest firm's,
        # so that the market's total cannot underflow when sigma_firm is near one.
        real_output = (share / own["top_firm_share"]) ** (across / (across - 1))
        return _with(
            firms,
            **own,
            share=share,
            log_price_index=price_index,
            appeal_and_group_index=price_index + np.log(share) / (across - 1),  # (4), inverted
            real_output=real_output.where(within.notna()),
        )


def _usable_values(estimates: GroupEstimates) -> dict[str, float | None]:
    within, across, delta = estimates
    all_usable, has_markups = estimates.status in USABLE, across.status in USABLE
    return {
        "sigma_product": within.estimate if all_usable else None,
        "delta": delta.estimate if all_usable else None,
        "sigma_firm": across.estimate if has_markups else None,
        "sigma_firm_low": across.ci_low if has_markups else None,
        "sigma_firm_high": across.ci_high if has_markups else None,
    }


def _markup(sigma_firm: pd.Series, share: pd.Series, conduct: str) -> pd.Series:
    """Price over marginal cost: (7) and (8), or Appendix AC. NaN unless 1 < sigma_firm < ∞."""
    substitution = (sigma_firm - 1).where(np.isfinite(sigma_firm)) * (1 - share)
    substitution = substitution.where(substitution > 0)
    return 1 + 1 / substitution if conduct == "bertrand" else sigma_firm / substitution


def _with(frame: pd.DataFrame, **columns: pd.Series) -> pd.DataFrame:
    """As `frame.assign`, which would copy every column."""
    return pd.DataFrame({**frame, **columns}, copy=False)


def markup_rows(panel: FirmPanel, model: Model) -> pa.Table:
    firms = model.recover(panel.rows)
    columns = {
        **firms,
        "firm_id": panel.ids.take(firms["firm"].to_numpy()),
        "variable_profit": firms["profit_rate"] * firms["revenue"],
    }
    return table_rows(MARKUPS, firms["market"].to_numpy(), columns, model.groups)


def product_rows(panel: FirmPanel, sales: ProductSales, model: Model) -> Iterator[pa.Table]:
    firms = model.recover(panel.rows)
    status = _as_arrow(firms["residual_status"])
    for start in range(0, len(sales.value), _PRODUCTS_AT_ONCE):
        rows = slice(start, start + _PRODUCTS_AT_ONCE)
        own, value, quantity = sales.firm_row[rows], sales.value[rows], sales.quantity[rows]
        market, firm, revenue, index, within, delta, markup, profit_rate = (
            firms[name].to_numpy().take(own)
            for name in (
                *("market", "firm", "revenue", "log_price_index"),
                *("sigma_product", "delta", "markup", "profit_rate"),
            )
        )
        price, share = value / quantity, value / revenue
        # A product has one status, so it has no cost where it has no appeal.
        cost = np.where(np.isnan(delta), np.nan, price / markup)
        with np.errstate(all="ignore"):
            shifter = np.log(cost) - np.log1p(delta) - delta * np.log(quantity)  # (9)
        columns = {
            "firm_id": panel.ids.take(firm),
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
        yield table_rows(PRODUCTS, market, columns, model.groups)


def market_rows(firms: pd.DataFrame, markets: Runs, groups: Sequence[str]) -> pa.Table:
    """From the recovered firms. What is sold covers its fixed cost, so profits bound those."""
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
    return table_rows(MARKETS, heads["market"].to_numpy(), columns, groups)


def with_time(table: Table) -> Table:
    """A table as kernels return it: with the number `time`, from which Spark writes the period."""
    columns = table.without("period", "year").columns
    return replace(table, columns=(*columns, Column("time", "int", "")))


def table_rows(
    table: Table, market: Codes, columns: Mapping[str, Any], groups: Sequence[str]
) -> pa.Table:
    """Rows of `with_time(table)`, given each one's market and its other columns."""
    keys = {"product_group": pa.array(groups).take(group_of(market)), "time": time_of(market)}
    columns = {**columns, **keys}
    return pa.table({name: _as_arrow(columns[name]) for name in with_time(table).names})


def _as_arrow(values: Any) -> pa.Array:
    """Null for a number that is not finite."""
    if isinstance(values, pa.Array):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pa.array(values).dictionary_decode()
    values = np.asarray(values)
    missing = ~np.isfinite(values)
    return pa.array(values, mask=missing if missing.any() else None)
