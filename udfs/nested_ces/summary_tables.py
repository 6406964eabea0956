"""The paper's Tables I to IX and XI and its Figure I, which make up the table `summary`.

`observed_sums`, `residual_sums` and `markup_series` run on blocks of whole markets. The key of each
sum begins with its table's number. `summary_rows` turns their totals into cells.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.jobs.nested_ces import TERMS
from ...schemas.statuses import OK
from ..shared.blocks import Pairs, Tables
from ..shared.grouping import Codes, Floats, Runs, order_by
from ..stats.panels import demean
from .elasticity import GroupEstimates
from .nestings import NESTINGS, nest_sums
from .sales_panel import NO_VARIATION
from .size_decomposition import relative_sizes

Cells = Iterator[tuple[str, str, str, float]]
"""Table, item, statistic and value."""

PERCENTILES = (10, 25, 50, 75, 90)

_TITLES = {
    "I": "Sample statistics",
    "II": "Firms by decile of sales, largest first",
    "III": "The ten largest firms",
    "IV": "Firms by number of products",
    "V": "Elasticities across product groups",
    "VI": "Correlations across a firm's products",
    "VII": "Correlations across firms",
    "VIII": "Markups and cannibalisation rates across firms",
    "IX": "The largest firms' markup less one, relative to the group's mean",
    "XI": "Within-nest R²",
    "Figure I": "Log sales relative to the mean firm, and their sources, by rank",
}
_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}
_SCOPES = {"1": 1, "2-5": 5, "6-10": 10, "11-20": 20, "21-50": 50, "51-100": 100, "101+": np.inf}
"""The rows of Table IV, with the most products that a firm in each has."""
_RANKS = 50  # of Figure I


def summary_rows(
    sums: Mapping[Any, Any],
    estimates: Collection[GroupEstimates],
    percentiles: Mapping[tuple[str, str], Sequence[float]],
) -> Iterator[dict[str, Any]]:
    """From the totals of both kinds of sums, and the `PERCENTILES` of `markup_series`."""

    def under(*tables: str) -> dict[Any, Any]:
        return {key: x for key, x in sums.items() if isinstance(key, tuple) and key[0] in tables}

    cells = chain(
        _firm_count_cells(under("firm_count")),
        _size_cells(under("I", "II", "III", "IV", "Figure I")),
        _elasticity_cells(estimates),
        _correlation_cells(under("VI", "VII")),
        _markup_cells(percentiles),
        _nest_cells(under("XI")),
    )
    items: dict[str, dict[str, int]] = {table: {} for table in _TITLES}
    for table, item, statistic, value in cells:
        position = items[table].setdefault(item, len(items[table]) + 1)
        row = {"paper_table": table, "title": _TITLES[table], "position": position}
        yield row | {"item": item, "statistic": statistic, "value": value}


def observed_sums(firms: pd.DataFrame, markets: Runs, tables: Tables) -> Pairs:
    """Tables I to IV and XI, which need no elasticity. `tables` has products, and any nests."""
    sales = markets.sum(firms["revenue"].to_numpy())
    for count, weight in pd.Series(sales).groupby(markets.sizes).sum().items():
        yield ("firm_count", count), weight
    keys = pd.Index(firms["market"].to_numpy()[markets.starts])
    market = keys.get_indexer(tables["products"]["market"].to_numpy())
    for table, cells in _size_tables(_ranked(firms, markets), market, tables["products"]):
        yield from _weighted_by_sales(table, cells, sales)
    yield ("XI", "firm"), nest_sums(firms)
    for name in NESTINGS.keys() & tables.keys():
        yield ("XI", name), nest_sums(tables[name].to_pandas())


# Tables I to IV: statistics of each market, averaged with its sales as weight (section III).


def product_sizes(firms: pd.DataFrame, firm_row: Codes, value: Floats) -> pa.Table:
    """All that these tables need of each product, kept narrow because it is shuffled."""
    market, scope = firms["market"].to_numpy(), _scope(firms).astype(np.int8)
    return pa.table(
        {"market": market.take(firm_row), "scope": scope.take(firm_row), "value": value}
    )


def _scope(firms: pd.DataFrame) -> Codes:
    return np.searchsorted(list(_SCOPES.values()), firms["n_products"].to_numpy())


def _ranked(panel: pd.DataFrame, markets: Runs) -> pd.DataFrame:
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
    firms["scope"] = _scope(panel)
    return firms


def _size_tables(
    firms: pd.DataFrame, market: Codes, products: pa.Table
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

    largest = firms[firms["rank"] <= 10].set_index(["market", "rank"])
    yield "III", largest[["share", "log_sales", "products"]]

    scopes = firms.groupby(["market", "scope"]).agg(
        firms=("sales", "size"),
        share=("share", "sum"),
        mean_firm_sales=("sales", "mean"),
        sd_log_product_sales=("spread", "mean"),
    )
    order = order_by(market, scope)
    scopes["median_product_sales"] = Runs(market, scope[order]).quantile(value[order], 0.5)
    scopes = _zero_where_absent(scopes, range(len(_SCOPES)), ["firms", "share"])
    yield "IV", scopes.rename(index=dict(enumerate(_SCOPES)), level=1)


def _rising(market: Codes, values: Floats) -> Codes:
    """The order by market, and then by value."""
    order = np.argsort(values)
    return order[order_by(market[order])]


def _describe(markets: Runs, rising: Floats) -> pd.DataFrame:
    mean = markets.mean(rising)
    squares = markets.sum((rising - mean[markets.of_row]) ** 2)
    return pd.DataFrame(
        {
            "mean": mean,
            "sd": np.sqrt(squares / np.where(markets.sizes > 1, markets.sizes - 1, np.nan)),
            **{name: markets.quantile(rising, level) for name, level in _QUANTILES.items()},
            "max": markets.max(rising),
        }
    )


def _zero_where_absent(cells: pd.DataFrame, items: range, totals: list[str]) -> pd.DataFrame:
    """A market with no firm in some class still counts towards that class's average totals."""
    every = pd.MultiIndex.from_product([cells.index.unique(level=0), items])
    return cells.reindex(every).fillna(dict.fromkeys(totals, 0))


def _weighted_by_sales(table: str, cells: pd.DataFrame, sales: Floats) -> Pairs:
    """For each cell, its weighted sum over the markets that have it, and their weight."""
    weight = sales[cells.index.get_level_values(0)]
    sums = cells.mul(weight, axis=0).groupby(level=1).sum()
    weights = cells.notna().mul(weight, axis=0).groupby(level=1).sum()
    for statistic in cells.columns:
        for item, total, base in zip(sums.index, sums[statistic], weights[statistic], strict=True):
            if base:
                yield (table, str(item), statistic), np.array([total, base])


def _firm_count_cells(histogram: Mapping[Any, float]) -> Cells:
    """The first row of Table I, from the sales of the markets that have each number of firms."""
    counts, sales = np.array(sorted((key[1], sales) for key, sales in histogram.items())).T
    weights = sales / sales.sum()
    mean = counts @ weights
    statistics = {"mean": mean, "sd": np.sqrt((counts - mean) ** 2 @ weights), "max": counts[-1]}
    for name, level in _QUANTILES.items():
        # Weights that add up to the level exactly reach it, however they were rounded.
        statistics[name] = counts[np.searchsorted(weights.cumsum(), level - 1e-9)]
    return (("I", "firms_per_group", name, value) for name, value in statistics.items())


def _size_cells(sums: Mapping[tuple[str, str, str], Floats]) -> Cells:
    def place(key: tuple[str, str, str]) -> tuple[str, int, str, str]:
        table, item, statistic = key
        number = list(_SCOPES).index(item) if table == "IV" else int(item) if item.isdigit() else 0
        return table, number, item, statistic

    return ((*key, sums[key][0] / sums[key][1]) for key in sorted(sums, key=place))


# Tables V to IX: the elasticities and residuals whose status is `ok` (sections VI.A to VI.D).


def _elasticity_cells(estimates: Collection[GroupEstimates]) -> Cells:
    reliable = [{e.term: e.estimate for e in group if e.status == OK} for group in estimates]
    table = pd.DataFrame(reliable, columns=TERMS, dtype=float)
    table["sigma_gap"] = table["sigma_product"] - table["sigma_firm"]
    for term in table:
        values = table[term].dropna()
        yield "V", "groups", term, len(values)
        for level in (1, 5, *PERCENTILES, 95, 99) if len(values) else ():
            yield "V", f"p{level}", term, float(np.percentile(values, level))


def residual_sums(firms: pd.DataFrame) -> Pairs:
    """Tables VI and VII. Every variable is a deviation from a mean, so cross-products suffice."""
    firms = firms[firms["residual_status"] == OK]
    levels = {
        "sales": np.log(firms["revenue"]),
        "price_index": firms["log_price_index"],
        "appeal": firms["log_appeal"],
        "products": np.log(firms["n_products"]),
        "marginal_cost": firms["log_marginal_cost"],
        "cost_dispersion": firms["log_cost_dispersion"],
        "markup": np.log(firms["markup"]),
    }
    centred = demean(np.array(list(levels.values())), Runs(firms["market"].to_numpy()).of_row)
    deviations = dict(zip(levels, centred, strict=True))
    for a, b in combinations_with_replacement(levels, 2):
        yield ("VII", a, b), np.nansum(deviations[a] * deviations[b])
    # Within a firm each variable is a combination of log price and log sales, by (9) and (34).
    loadings = {
        "sales": (0, 1),
        "price": (1, 0),
        "appeal": (1, 1 / (firms["sigma_product"] - 1)),
        "marginal_cost": (1, 0),
    }
    for a, b in combinations_with_replacement(loadings, 2):
        (a_price, a_value), (b_price, b_value) = loadings[a], loadings[b]
        covariance = (
            a_price * b_price * firms["var_price"]
            + (a_price * b_value + a_value * b_price) * firms["cov_value_price"]
            + a_value * b_value * firms["var_value"]
        )
        yield ("VI", a, b), (firms["n_products"] * covariance).sum()


def rank_sums(firms: pd.DataFrame) -> Pairs:
    """Figure I, from the recovered firms of whole markets."""
    firms = firms[firms["residual_status"] == OK]
    markets = Runs(firms["market"].to_numpy())
    rank = _ranked(firms, markets)["rank"].to_numpy()
    cells = relative_sizes(firms, markets).set_index([markets.of_row, rank])[rank <= _RANKS]
    return _weighted_by_sales("Figure I", cells, markets.sum(firms["revenue"].to_numpy()))


def _correlation_cells(totals: Mapping[Any, float]) -> Cells:
    for (table, a, b), total in totals.items():
        spreads = totals[table, a, a], totals[table, b, b]
        if min(spreads) > NO_VARIATION:
            yield table, b, a, total / np.sqrt(np.prod(spreads))


def markup_series(firms: pd.DataFrame) -> dict[tuple[str, str], Floats]:
    """By table and column, the values of which Tables VIII and IX give percentiles."""
    firms = firms[firms["status"] == OK]
    reliable = firms[firms["residual_status"] == OK]
    series = {
        ("VIII", "monopolistic_firm"): 1 + 1 / (firms["sigma_firm"] - 1),
        ("VIII", "monopolistic_product"): 1 + 1 / (reliable["sigma_product"] - 1),
        ("VIII", "cannibalisation_rate"): reliable["cannibalisation_rate"],
    }
    by_market = firms.groupby("market")
    rank = by_market["revenue"].rank(method="first", ascending=False)
    for conduct in ("bertrand", "cournot"):
        markup = series["VIII", conduct] = firms[f"markup_{conduct}"]
        relative = (markup - 1) / (by_market[f"markup_{conduct}"].transform("mean") - 1)
        for place, name in enumerate(("largest", "second", "third"), start=1):
            series["IX", f"{conduct}_{name}"] = relative[rank == place]
    return {key: values[np.isfinite(values)].to_numpy() for key, values in series.items()}


def _markup_cells(percentiles: Mapping[tuple[str, str], Sequence[float]]) -> Cells:
    for (table, statistic), values in sorted(percentiles.items()):
        for level, value in zip(PERCENTILES, values, strict=True):
            yield table, f"p{level}", statistic, value


def _nest_cells(sums: Mapping[Any, Any]) -> Cells:
    table = "XI"
    for nest in NESTINGS:
        count, weight, first, second = sums.get((table, nest), np.zeros(4))
        if count:
            yield table, nest, "mean", first / weight
            yield table, nest, "sd", np.sqrt(max(second / weight - (first / weight) ** 2, 0))
            yield table, nest, "markets", count
