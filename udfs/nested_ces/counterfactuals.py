"""The equilibria of section VIII.B, solved in changes from the observed one.

A firm has one markup and one cost elasticity, so a change in its markup or share leaves its
products' relative prices as they were. The paper's five equations then reduce to one a firm:

    Δ ln price index = (Δ ln markup + delta × Δ ln share) / (1 + delta) + loss of variety
    Δ ln share = (1 - sigma_firm) × (Δ ln price index - Δ ln group's price index).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import expit, log_expit, logit

from ...schemas.jobs.nested_ces import statuses
from ..shared.grouping import Runs
from .elasticity import Floats
from .firms import group_of, time_of
from .residuals import Model

FIRM_COLUMNS = ("share", "top_product_share", "sigma_product", "sigma_firm", "delta")
SCHEMA = (
    "product_group string, time int, market_revenue double, scenario string, "
    "price_index double, sales_dispersion double, status string"
)
SCENARIOS = {
    "bertrand_to_monopolistic": ("bertrand", False),
    "cournot_to_monopolistic": ("cournot", False),
    "single_product_bertrand": ("bertrand", True),
    "single_product_cournot": ("cournot", True),
}
"""The conduct that the data are taken to show, and whether products or market power go."""

_TOLERANCE = 1e-11
_MOST_STEPS = 200


@dataclass(frozen=True)
class Firms:
    """The firms of several markets, each of which has at least two."""

    market: NDArray[np.intp]
    share: Floats
    top_product_share: Floats
    sigma_product: Floats
    sigma_firm: Floats
    delta: Floats

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.market, values), dtype=float)


def solve(firms: Firms, conduct: str, single_product: bool) -> tuple[Floats, Floats]:
    """Each market's new price index over its old, and each firm's new share. NaN if unsolved."""
    substitution = firms.sigma_firm - 1
    supply = firms.delta / (1 + firms.delta)
    on_share, on_markup = 1 + substitution * supply, substitution / (1 + firms.delta)

    def resistance(odds: Floats) -> tuple[Floats, Floats]:
        """The terms of a firm's equation that rise with the log odds of its share; their slope."""
        log_markup, slope = _log_markup(odds, substitution, conduct)
        level = on_share * log_expit(odds) + on_markup * log_markup
        return level, on_share * expit(-odds) + on_markup * slope

    odds = logit(firms.share)
    target = resistance(odds)[0]
    if single_product:
        # The survivor makes up for the lost varieties, and moves up its own cost curve to do so.
        variety = supply + 1 / (firms.sigma_product - 1)
        target += substitution * variety * np.log(firms.top_product_share)

    def excess_share(log_index: Floats) -> tuple[Floats, Floats]:
        nonlocal odds
        wanted = target + substitution * log_index[firms.market]

        def gap(trial: Floats) -> tuple[Floats, Floats]:
            level, slope = resistance(trial)
            return level - wanted, slope

        odds = _increasing_root(gap, odds)
        response = expit(odds) * expit(-odds) * substitution / gap(odds)[1]
        return firms.total(expit(odds)) - 1, firms.total(response)

    # With a constant markup the shares have a closed form, which is near the answer otherwise.
    pull = (target - on_markup * np.log1p(1 / substitution)) / on_share
    first = np.flatnonzero(np.diff(firms.market, prepend=-1))
    log_total = np.logaddexp.reduceat(pull, first)
    log_index = -log_total * (on_share / substitution)[first]
    if not single_product:
        return np.exp(log_index), np.exp(pull - log_total[firms.market])
    log_index = _increasing_root(excess_share, log_index)
    return np.exp(log_index), np.where(np.isnan(log_index)[firms.market], np.nan, expit(odds))


def _log_markup(odds: Floats, substitution: Floats, conduct: str) -> tuple[Floats, Floats]:
    """The log markup and its derivative by the log odds of the firm's share."""
    log_rest = log_expit(-odds)
    if conduct == "cournot":
        return np.log1p(1 / substitution) - log_rest, expit(odds)
    lost = substitution * np.exp(log_rest)
    return np.log1p(lost) - np.log(substitution) - log_rest, expit(odds) / (1 + lost)


def _increasing_root(function: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
    """Newton's method on many increasing functions, bisecting when a step overshoots."""
    point = start
    low, high = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    reach = np.ones_like(start)
    for _ in range(_MOST_STEPS):
        value, slope = function(point)
        with np.errstate(all="ignore"):
            step = -value / slope
            settled = np.abs(step) < _TOLERANCE * (1 + np.abs(point))
            settled |= np.abs(value) < _TOLERANCE / 1000
            if (settled | np.isnan(value)).all():
                break
            low, high = np.where(value < 0, point, low), np.where(value > 0, point, high)
            reach = np.where(np.isinf(high - low), 2 * reach, (high - low) / 2)
            point = np.where(settled, point, point + np.clip(step, -reach, reach))
    polished = np.where(np.abs(step) < _TOLERANCE * (1 + np.abs(point)), point + step, point)
    return np.where(settled, polished, np.nan)


def solve_markets(rows: pd.DataFrame, markets: Runs, model: Model) -> Iterator[pa.RecordBatch]:
    """Four rows of SCHEMA for each market, from its firms' rows."""
    heads = rows.iloc[markets.starts]
    status = heads["residual_status"].to_numpy(object)
    stable = 1 + heads["delta"] * np.maximum(heads["sigma_product"], heads["sigma_firm"]) > 0
    status[np.isin(status, statuses.USABLE) & ~stable.to_numpy()] = statuses.NO_EQUILIBRIUM
    usable = np.isin(status, statuses.USABLE)
    solved = usable[markets.of_row]
    firms = Firms(
        (np.cumsum(usable) - 1)[markets.of_row[solved]],
        **{name: rows[name].to_numpy()[solved] for name in FIRM_COLUMNS},
    )
    market = heads["market"].to_numpy()
    keys = {
        "product_group": pa.array(model.groups).take(group_of(market)),
        "time": time_of(market),
        "market_revenue": heads["market_revenue"].to_numpy(),
    }
    for scenario, (conduct, single_product) in SCENARIOS.items():
        index, dispersion = np.full((2, len(heads)), np.nan)
        if usable.any():
            index[usable], shares = solve(firms, conduct, single_product)
            dispersion[usable] = _relative_dispersion(firms, shares)
        outcome = np.where(usable & ~np.isfinite(index), statuses.NOT_CONVERGED, status)
        yield pa.RecordBatch.from_pydict(
            {
                **keys,
                "scenario": pa.array([scenario] * len(heads)),
                "price_index": pa.array(index, mask=~np.isfinite(index)),
                "sales_dispersion": pa.array(dispersion, mask=~np.isfinite(dispersion)),
                "status": pa.array(outcome, pa.string()),
            }
        )


def _relative_dispersion(firms: Firms, shares: Floats) -> Floats:
    """The ratio of coefficients of variation; NaN where the firms were all of one size."""
    even = 1 / np.bincount(firms.market)[firms.market]
    new, old = firms.total((shares - even) ** 2), firms.total((firms.share - even) ** 2)
    return np.sqrt(new / np.where(old > _TOLERANCE**2, old, np.nan))
