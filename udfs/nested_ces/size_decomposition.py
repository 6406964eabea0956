"""The sources of firm size and growth (sections IV.F and IV.G), at any elasticities (VII.B).

Relative to the market's mean, log sales are the sum of five components (17). Each one's share of
the variance is its slope through the origin on log sales (18 to 22). For growth, all are
differenced over time as well.

`market_means` needs whole markets, `cross_products` whole firms, and the two tables only the
totals of those.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...schemas.estimates import POOLED
from ...schemas.statuses import NO_OK_GROUPS, NOT_IDENTIFIED, OK, TOO_FEW_ROWS
from ..shared.grouping import Codes, Floats, Runs
from ..stats.panels import Lag, demean, group_sums
from .elasticity import USABLE
from .sales_panel import NO_VARIATION, group_of, time_of

Totals = Mapping[tuple[str, str], Floats]
"""By basis and sample of firms, a row of `_SUMS` for each group."""

_SOURCES = ("appeal", "scope", "average_cost", "cost_dispersion", "markup")
_COMPONENTS = {"size": _SOURCES, "growth": (*_SOURCES, "upgrading")}
_OBSERVED = ("log_price", "log_products", "log_dispersion")  # the terms of (15) that are data
_LEVELS = ("sales", *_SOURCES, *_OBSERVED)
_CROSSED = (*_LEVELS, "upgrading")
_SUMS = (
    *("clusters", "n_obs", *_CROSSED),
    *(f"{name}_squared" for name in _COMPONENTS["growth"]),
    *(f"{name}_sales" for name in ("sales", *_COMPONENTS["growth"])),
)
# The grid of section VII.B: sigma_product from 2.5 to 20, and below it sigma_firm from 2 to 12.
_GRID = [(u / 2, f / 2) for u in range(5, 41) for f in range(4, 25) if u > f]


def market_means(firms: pd.DataFrame, large_share: float) -> pd.DataFrame:
    """By market, each level's mean in each sample. The firms must be in order of market."""
    levels, parts = _levels(firms)[0], []
    for sample, rows in _samples(firms, large_share):
        market = firms["market"].to_numpy()[rows]
        peers = Runs(market)
        means = group_sums(levels.take(rows, axis=1), peers.of_row) / peers.sizes
        names = [f"{sample}_{name}" for name in _LEVELS]
        parts.append(pd.DataFrame(means.T, market[peers.starts], names))
    return pd.concat(parts, axis=1)


def relative_sizes(firms: pd.DataFrame, markets: Runs) -> pd.DataFrame:
    """Log sales and their sources (18 to 22), less the means of the firm's market."""
    names = ["sales", *_SOURCES]
    return pd.DataFrame(demean(_levels(firms)[0][: len(names)], markets.of_row).T, columns=names)


def cross_products(firms: pd.DataFrame, large_share: float, lag: int, groups: int) -> Totals:
    """From all periods of some firms, whose rows have their `market_means`."""
    levels, upgrading = _levels(firms)
    totals = {}
    for sample, rows in _samples(firms, large_share):
        firm, market = firms["firm"].to_numpy()[rows], firms["market"].to_numpy()[rows]
        means = [firms[f"{sample}_{name}"].to_numpy()[rows] for name in _LEVELS]
        relative = levels.take(rows, axis=1) - means
        size = np.vstack([relative, np.zeros(len(rows))])  # a level has no upgrading
        totals["size", sample] = _sums_by_group(size, firm, market, groups)
        earlier = Lag(firm, time_of(market), lag)
        now = np.flatnonzero(earlier.found)
        changes = relative.take(now, axis=1) - relative.take(earlier.row[now], axis=1)
        growth = np.vstack([changes, upgrading[rows[now]]])
        totals["growth", sample] = _sums_by_group(growth, firm[now], market[now], groups)
    return totals


def _levels(firms: pd.DataFrame) -> tuple[Floats, Floats]:
    """A row for each of `_LEVELS`, and upgrading."""
    across = (firms["sigma_firm"] - 1).where(firms["sigma_product"].notna())
    within, log_products = firms["sigma_product"] - 1, np.log(firms["n_products"])
    levels = [
        np.log(firms["revenue"]),
        across * firms["log_appeal"],  # (18)
        across / within * log_products,  # (21)
        -across * firms["log_marginal_cost"],  # (19)
        across / within * firms["log_cost_dispersion"],  # (20)
        -across * np.log(firms["markup"]),  # (22)
        firms["mean_log_price"],
        log_products,
        firms["log_cost_dispersion"],
    ]
    # The second braces of (25): the appeal of new products less that of dropped ones.
    upgrading = across * (firms["upgrading_price"] + firms["upgrading_value"] / within)
    return np.array([level.to_numpy() for level in levels]), upgrading.to_numpy()


def _samples(firms: pd.DataFrame, large_share: float) -> Iterator[tuple[str, Codes]]:
    """The rows of the two panels of Table X. A monopolist has no rival to be compared with."""
    contested = firms["top_firm_share"] < 1
    yield "all", np.flatnonzero(contested)
    yield "large", np.flatnonzero(contested & (firms["share"] > large_share))


def _sums_by_group(values: Floats, firm: Codes, market: Codes, groups: int) -> Floats:
    """`_SUMS`: products with log sales, and the products of each firm's totals of those."""
    firms = Runs(firm)
    crossed = {name: firms.sum(values[0] * x) for name, x in zip(_CROSSED, values, strict=True)}
    columns = [
        *(np.ones(len(firms)), firms.sizes, *crossed.values()),
        *(crossed[name] ** 2 for name in _COMPONENTS["growth"]),
        *(crossed[name] * crossed["sales"] for name in ("sales", *_COMPONENTS["growth"])),
    ]
    return group_sums(np.array(columns), group_of(market[firms.starts]), groups).T


def decomposition_rows(totals: Totals, statuses: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    """For each group, whose elasticities have these statuses, and then for the `ok` ones pooled."""
    reliable = [place for place, status in enumerate(statuses.values()) if status == OK]
    pools = [(group, False, [place], statuses[group]) for place, group in enumerate(statuses)]
    pools.append((POOLED, True, reliable, OK if reliable else NO_OK_GROUPS))
    for group, pooled, places, status in pools:
        for basis, sample in product(_COMPONENTS, ("all", "large")):
            keys = {"product_group": group, "pooled": pooled, "basis": basis, "firms": sample}
            for row in _shares(_pool(totals[basis, sample][places]), basis, status):
                yield keys | row


def _shares(sums: Mapping[str, float], basis: str, status: str) -> Iterator[dict[str, Any]]:
    clusters = sums["clusters"]
    if status in USABLE and not sums["sales"] > NO_VARIATION:
        status = NOT_IDENTIFIED if clusters else TOO_FEW_ROWS
    for name in _COMPONENTS[basis]:
        share = sums[name] / sums["sales"] if status in USABLE else np.nan
        error = np.nan
        # Two firms mirror each other about their mean, and so always fit exactly.
        if status in USABLE and clusters > 2:
            # Σ over firms of (Σ sales × residual)², expanded so that it needs no second pass.
            scores = (
                sums[f"{name}_squared"]
                - 2 * share * sums[f"{name}_sales"]
                + share**2 * sums["sales_sales"]
            )
            error = np.sqrt(max(scores, 0) * clusters / (clusters - 1)) / sums["sales"]
        row = {"component": name, "share": share, "std_error": error}
        yield row | {"n_obs": sums["n_obs"], "status": status}


def sensitivity_rows(totals: Totals) -> Iterator[dict[str, Any]]:
    """By (15), three observed slopes give the shares under any elasticities."""
    for basis, sample in sorted(totals):
        sums = _pool(totals[basis, sample])
        if sums["sales"] <= NO_VARIATION:
            continue
        price, products, dispersion = (sums[name] / sums["sales"] for name in _OBSERVED)
        for within, across in _GRID:
            shares = {
                "scope": (across - 1) / (within - 1) * products,
                "average_price": -(across - 1) * price,
                "cost_dispersion": (across - 1) / (within - 1) * dispersion,
            }
            keys = {"basis": basis, "firms": sample, "sigma_product": within, "sigma_firm": across}
            yield {**keys, **shares, "appeal": 1 - sum(shares.values())}


def _pool(by_group: Floats) -> dict[str, float]:
    return dict(zip(_SUMS, by_group.sum(axis=0).tolist(), strict=True))
