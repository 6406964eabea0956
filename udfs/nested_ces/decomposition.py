"""The sums behind the sources of firm size and growth (17 to 22, 25)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Runs
from .elasticity import Floats
from .firms import group_of, time_of
from .products import Lag

SOURCES = ("appeal", "scope", "average_cost", "cost_dispersion", "markup")
OBSERVED = ("log_price", "log_products", "log_dispersion")
SAMPLES = ("all", "large")

_LEVELS = ("sales", *SOURCES, *OBSERVED)
_CROSSED = (*_LEVELS, "upgrading")
_COMPONENTS = (*SOURCES, "upgrading")
SUMS = (
    *("clusters", "n_obs", *_CROSSED),
    *(f"{name}_squared" for name in _COMPONENTS),
    *(f"{name}_sales" for name in ("sales", *_COMPONENTS)),
)


def _levels(firms: pd.DataFrame) -> tuple[Floats, Floats]:
    """A row for each of `_LEVELS`, and upgrading."""
    across = (firms["sigma_firm"] - 1).where(firms["sigma_product"].notna())
    within, log_products = firms["sigma_product"] - 1, np.log(firms["n_products"])
    levels = [
        np.log(firms["revenue"]),
        across * firms["log_appeal"],
        across / within * log_products,
        -across * firms["log_marginal_cost"],
        across / within * firms["log_cost_dispersion"],
        -across * np.log(firms["markup"]),
        firms["mean_log_price"],
        log_products,
        firms["log_cost_dispersion"],
    ]
    upgrading = across * (firms["upgrading_price"] + firms["upgrading_value"] / within)
    return np.array([level.to_numpy() for level in levels]), upgrading.to_numpy()


def _samples(firms: pd.DataFrame, large_share: float) -> Iterator[tuple[str, Codes]]:
    contested = firms["top_firm_share"] < 1
    yield "all", np.flatnonzero(contested)
    yield "large", np.flatnonzero(contested & (firms["share"] > large_share))


def means(firms: pd.DataFrame, large_share: float) -> pd.DataFrame:
    """By market, each level's mean in each sample. The firms must be in order of market."""
    levels, parts = _levels(firms)[0], []
    for sample, rows in _samples(firms, large_share):
        market = firms["market"].to_numpy()[rows]
        peers = Runs(market)
        columns = {
            f"{sample}_{name}": peers.mean(level[rows])
            for name, level in zip(_LEVELS, levels, strict=True)
        }
        parts.append(pd.DataFrame(columns, market[peers.starts]))
    return pd.concat(parts, axis=1)


def sums(
    firms: pd.DataFrame, large_share: float, lag: int, groups: int
) -> Iterator[tuple[tuple[str, str], Floats]]:
    """By basis and sample, `SUMS` for each group, from all periods of some firms.

    They are the cross-products with log sales, and the sums over firms that give clustered errors.
    """
    levels, upgrading = _levels(firms)
    for sample, rows in _samples(firms, large_share):
        firm, market = firms["firm"].to_numpy()[rows], firms["market"].to_numpy()[rows]
        centres = [firms[f"{sample}_{name}"].to_numpy()[rows] for name in _LEVELS]
        relative = levels.take(rows, axis=1) - centres
        size = np.vstack([relative, np.zeros(len(rows))])
        yield ("size", sample), _by_group(size, firm, market, groups)
        earlier = Lag(firm, time_of(market), lag)
        now = np.flatnonzero(earlier.found)
        changes = relative.take(now, axis=1) - relative.take(earlier.row[now], axis=1)
        growth = np.vstack([changes, upgrading[rows[now]]])
        yield ("growth", sample), _by_group(growth, firm[now], market[now], groups)


def _by_group(values: Floats, firm: Codes, market: Codes, groups: int) -> Floats:
    firms = Runs(firm)
    crossed = {name: firms.sum(values[0] * x) for name, x in zip(_CROSSED, values, strict=True)}
    columns = [
        *(np.ones(len(firms)), firms.sizes, *crossed.values()),
        *(crossed[name] ** 2 for name in _COMPONENTS),
        *(crossed[name] * crossed["sales"] for name in ("sales", *_COMPONENTS)),
    ]
    group = group_of(market[firms.starts])
    return np.column_stack([np.bincount(group, column, groups) for column in columns]).astype(float)
