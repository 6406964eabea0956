"""The paper's Tables I to IV: statistics of each market, averaged with its sales as weight."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shared.blocks import Pairs
from ..shared.grouping import Codes, Runs, order_by
from .elasticity import Floats

FIRM_COUNT = "firm_count"
SCOPES = {"1": 1, "2-5": 5, "6-10": 10, "11-20": 20, "21-50": 50, "51-100": 100, "101+": np.inf}
PERCENTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}

_RANKS = 10


def scope_of(products: Codes) -> Codes:
    """The place in `SCOPES` of a firm with so many products."""
    return np.searchsorted(list(SCOPES.values()), products)


def weighted_cells(panel: pd.DataFrame, markets: Runs, products: pa.Table) -> Pairs:
    """Pairs of (table, item, statistic) and [weighted sum, sum of weights].

    Pairs of (FIRM_COUNT, n) and a weight give the distribution of the number of firms in a market.
    """
    firms = _firms(panel, markets)
    sales = markets.sum(firms["sales"].to_numpy())
    for count, weight in pd.Series(sales).groupby(markets.sizes).sum().items():
        yield (FIRM_COUNT, count), weight
    keys = pd.Index(panel["market"].to_numpy()[markets.starts])
    market = keys.get_indexer(products["market"].to_numpy())
    for name, cells in _tables(market, products, firms):
        yield from _weigh(name, cells, sales)


def _firms(panel: pd.DataFrame, markets: Runs) -> pd.DataFrame:
    sales, products = panel["revenue"], panel["n_products"]
    firms = pd.DataFrame(
        {
            "market": markets.of_row,
            "sales": sales,
            "products": products,
            "spread": np.sqrt(panel["var_value"] * products / (products - 1).where(products > 1)),
            "log_sales": np.log(sales),
            "share": sales / markets.sum(sales.to_numpy())[markets.of_row],
        }
    )
    # Rounded, so that the order in which sales were summed cannot break a tie.
    sizes = firms["log_sales"].round(9).groupby(firms["market"])
    firms["rank"] = sizes.rank(method="first", ascending=False).astype(int)
    firms["decile"] = (firms["rank"] - 1) * 10 // sizes.transform("size") + 1
    firms["scope"] = scope_of(products.to_numpy())
    return firms


def _tables(
    market: Codes, products: pa.Table, firms: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table with one row a market and item, and one column a statistic."""
    value = products["value"].to_numpy()
    order = _rising(market, value)
    market, value, scope = market[order], value[order], products["scope"].to_numpy()[order]
    described = {}
    items = {"firm_sales": "sales", "log_firm_sales": "log_sales", "products_per_firm": "products"}
    for item, name in items.items():
        own, values = firms["market"].to_numpy(), firms[name].to_numpy(float)
        described[item] = _describe(Runs(own), values[_rising(own, values)])
    described["product_sales"] = _describe(Runs(market), value)
    yield "I", pd.concat(described).swaplevel()

    deciles = firms.groupby(["market", "decile"]).agg(
        share=("share", "sum"),
        mean_firm_share=("share", "mean"),
        mean_log_sales=("log_sales", "mean"),
        sd_log_product_sales=("spread", "mean"),
        mean_products=("products", "mean"),
        median_products=("products", "median"),
    )
    yield "II", _zero_where_absent(deciles, range(1, 11), ["share"])

    largest = firms[firms["rank"] <= _RANKS].set_index(["market", "rank"])
    yield "III", largest[["share", "log_sales", "products"]]

    scopes = firms.groupby(["market", "scope"]).agg(
        firms=("sales", "size"),
        share=("share", "sum"),
        mean_firm_sales=("sales", "mean"),
        sd_log_product_sales=("spread", "mean"),
    )
    order = order_by(market, scope)
    scopes["median_product_sales"] = Runs(market, scope[order]).quantile(value[order], 0.5)
    scopes = _zero_where_absent(scopes, range(len(SCOPES)), ["firms", "share"])
    yield "IV", scopes.rename(index=dict(enumerate(SCOPES)), level=1)


def _rising(market: Codes, values: Floats) -> Codes:
    order = np.argsort(values)
    return order[order_by(market[order])]


def _describe(markets: Runs, rising: Floats) -> pd.DataFrame:
    mean = markets.mean(rising)
    squares = markets.sum((rising - mean[markets.of_row]) ** 2)
    return pd.DataFrame(
        {
            "mean": mean,
            "sd": np.sqrt(squares / np.where(markets.sizes > 1, markets.sizes - 1, np.nan)),
            **{name: markets.quantile(rising, level) for name, level in PERCENTILES.items()},
            "max": markets.max(rising),
        }
    )


def _zero_where_absent(cells: pd.DataFrame, items: range, totals: list[str]) -> pd.DataFrame:
    """A market with no firm in some class still counts towards that class's average totals."""
    every = pd.MultiIndex.from_product([cells.index.unique(level=0), items])
    return cells.reindex(every).fillna(dict.fromkeys(totals, 0))


def _weigh(table: str, cells: pd.DataFrame, sales: Floats) -> Pairs:
    weight = sales[cells.index.get_level_values(0)]
    sums = cells.mul(weight, axis=0).groupby(level=1).sum()
    weights = cells.notna().mul(weight, axis=0).groupby(level=1).sum()
    for statistic in cells.columns:
        for item, total, base in zip(sums.index, sums[statistic], weights[statistic], strict=True):
            if base:
                yield (table, str(item), statistic), np.array([total, base])
