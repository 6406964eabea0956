"""The equilibria of section VIII.B, solved in changes from the observed one.

A firm has one markup and one cost elasticity, so a change in its markup or share leaves its
products' relative prices as they were. The paper's five equations then reduce to one a firm:

    Δ ln price index = (Δ ln markup + delta × Δ ln share) / (1 + delta) + loss of variety
    Δ ln share = (1 - sigma_firm) × (Δ ln price index - Δ ln group's price index).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, log_expit, logit

from ...schemas.jobs.nested_ces import COUNTERFACTUALS
from ...schemas.statuses import NO_EQUILIBRIUM, NOT_CONVERGED
from ..shared.grouping import Codes, Floats, Runs
from .elasticity import USABLE
from .structural_residuals import table_rows

_SCENARIOS = {
    "bertrand_to_monopolistic": ("bertrand", False),
    "cournot_to_monopolistic": ("cournot", False),
    "single_product_bertrand": ("bertrand", True),
    "single_product_cournot": ("cournot", True),
}
"""The conduct that the data are taken to show, and whether products or market power go."""

# Both are choices. Bisection alone gains a bit a step, and so reaches the tolerance in time.
_TOLERANCE = 1e-11
_MOST_STEPS = 200


@dataclass(frozen=True)
class Firms:
    """The firms of several markets, each of which has at least two."""

    market: Codes
    """Codes from zero, in order."""
    share: Floats
    top_product_share: Floats
    sigma_product: Floats
    sigma_firm: Floats
    delta: Floats

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.market, values), dtype=float)


def counterfactual_rows(
    rows: pd.DataFrame, markets: Runs, groups: Sequence[str]
) -> Iterator[pa.Table]:
    """For each scenario, a row for each market, from its recovered firms."""
    heads = rows.iloc[markets.starts]
    status = heads["residual_status"].to_numpy(object)
    # Otherwise a price cut lowers marginal cost by more than the cut, and calls for another.
    stable = 1 + heads["delta"] * np.maximum(heads["sigma_product"], heads["sigma_firm"]) > 0
    status[np.isin(status, USABLE) & ~stable.to_numpy()] = NO_EQUILIBRIUM
    usable = np.isin(status, USABLE)
    solved = usable[markets.of_row]
    columns = {each.name: rows[each.name].to_numpy()[solved] for each in fields(Firms)}
    columns["market"] = Runs(columns["market"]).of_row
    firms = Firms(**columns)
    for scenario, (conduct, single_product) in _SCENARIOS.items():
        index, dispersion = np.full((2, len(heads)), np.nan)
        if usable.any():
            index[usable], shares = solve(firms, conduct, single_product)
            dispersion[usable] = _relative_dispersion(firms, shares)
        outcome = np.where(usable & ~np.isfinite(index), NOT_CONVERGED, status)
        results = {
            "scenario": pa.repeat(scenario, len(heads)),
            "pooled": pa.repeat(False, len(heads)),
            "price_index": index,
            "sales_dispersion": dispersion,
            "revenue": heads["market_revenue"],
            "status": pa.array(outcome, pa.string()),
        }
        yield table_rows(COUNTERFACTUALS, heads["market"].to_numpy(), results, groups)


def solve(firms: Firms, conduct: str, single_product: bool) -> tuple[Floats, Floats]:
    """Each market's new price index over its old, and each firm's new share. NaN if unsolved.

    Given the group's index, each firm's equation gives its share. The index is the one at which
    those sum to one. Shares are held as log odds, which no step can take outside (0, 1).
    """
    substitution = firms.sigma_firm - 1
    supply = firms.delta / (1 + firms.delta)
    on_share, on_markup = 1 + substitution * supply, substitution / (1 + firms.delta)

    def own_terms(odds: Floats) -> tuple[Floats, Floats]:
        """The terms of a firm's equation that rise with the log odds of its share; their slope."""
        log_markup, slope = _log_markup(odds, substitution, conduct)
        level = on_share * log_expit(odds) + on_markup * log_markup
        return level, on_share * expit(-odds) + on_markup * slope

    odds = logit(firms.share)
    target = own_terms(odds)[0]
    if single_product:
        # The survivor makes up for the lost varieties, and moves up its own cost curve to do so.
        variety = supply + 1 / (firms.sigma_product - 1)
        target += substitution * variety * np.log(firms.top_product_share)

    def excess_share(log_index: Floats) -> tuple[Floats, Floats]:
        """The sum of a market's shares less one, and its slope."""
        nonlocal odds  # each search for the shares starts where the last one ended
        wanted = target + substitution * log_index[firms.market]

        def gap(trial: Floats) -> tuple[Floats, Floats]:
            level, slope = own_terms(trial)
            return level - wanted, slope

        odds = _increasing_root(gap, odds)
        response = expit(odds) * expit(-odds) * substitution / gap(odds)[1]
        return firms.total(expit(odds)) - 1, firms.total(response)

    # With the constant markup (36) the shares have a closed form. Otherwise it starts the search.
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
    if conduct == "cournot":  # Appendix AC
        return np.log1p(1 / substitution) - log_rest, expit(odds)
    lost = substitution * np.exp(log_rest)  # the perceived elasticity (8), less one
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
            # Until the root is bracketed, the longest step allowed doubles each time.
            reach = np.where(np.isinf(high - low), 2 * reach, (high - low) / 2)
            point = np.where(settled, point, point + np.clip(step, -reach, reach))
    polished = np.where(np.abs(step) < _TOLERANCE * (1 + np.abs(point)), point + step, point)
    return np.where(settled, polished, np.nan)


def _relative_dispersion(firms: Firms, shares: Floats) -> Floats:
    """The ratio of coefficients of variation; NaN where the firms were all of one size."""
    even = 1 / np.bincount(firms.market)[firms.market]
    new, old = firms.total((shares - even) ** 2), firms.total((firms.share - even) ** 2)
    return np.sqrt(new / np.where(old > _TOLERANCE**2, old, np.nan))
