"""sigma_firm from how a firm's share moves with its own prices. This is not the paper's method.

It assumes, as the paper does not, that a firm's price changes are unrelated to its demand shocks,
as where prices move by promotion. Then (30) needs an instrument only against sampling noise, and
each half of the buyers gives one for the other: its own reading of the firm's prices.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from ...schemas.estimates import Estimate
from ...schemas.statuses import (
    MISSPECIFIED,
    NOT_IDENTIFIED,
    OK,
    TOO_FEW_BUYERS,
    TOO_FEW_CLUSTERS,
    WEAK_INSTRUMENT,
)
from ..shared.grouping import Codes, Flags, Floats, Groups, Runs, hashes
from ..stats.intervals import critical_value, with_t_interval
from ..stats.panels import Lag, demean, group_sums
from ..stats.regression import WEAK_BELOW_F
from .elasticity import effective_clusters
from .products import Halves, Products, from_zero
from .sales_panel import NO_VARIATION

MODEL = "price_response"
STEPS = (
    "the group's buyers or shops can be halved",
    "the firm has enough purchase lines a period",
    "both halves bought from the firm in the period",
)
"""Those of `sample_flow`."""

FEWEST_LINES = {"week": 4, "month": 8, "quarter": 8, "year": 8}
"""In a firm's mean period. With fewer, its halves too seldom both buy from it."""

# Prices that drift like this, and fall no more sharply than they rise, do not move by promotion.
# Deals in one period of six have a skewness of -1.8. Both limits are choices.
_PERSISTENT, _SKEWED = 0.6, -0.5
_UNSEEN_BIAS = 0.5  # bounds it in simulations, as a share of sigma - 1, were all prices unseen
_POISSON_SHARE = 0.25  # a choice, well below the one that counts have
_FEWEST_PERIODS = 6  # a choice: a variance with a lag needs several periods
_BARTLETT = 0.5  # the kernel's weight on the one lag


@dataclass(frozen=True)
class Readings:
    """What the halves see of some firms."""

    rows: pd.DataFrame
    """A row a firm and period: group, firm, time, lines, are_purchases, and the `_measures`."""
    flow: Floats
    """Two rows: the firm-periods and their value, before any of `STEPS` and after each."""


def read_firms(products: Products, halves: Halves, balance: Floats, fewest_lines: int) -> Readings:
    """The firms that have `fewest_lines` in their mean period, in groups that have a `balance`."""
    periods = Groups(products.firm, from_zero(products.time))
    firm, time = products.firm[periods.starts], products.time[periods.starts]
    firms = Runs(firm)
    span = firms.max(time) - firms.min(time) + 1
    first, second = map(periods.sum, halves.lines)
    lines = (firms.sum(first + second) / span)[firm]
    # The difference of two Poisson counts has their sum for its variance. That of shops' rows,
    # which stand for many buyers each, hardly varies.
    (gap,) = demean(np.array([first - second]), firms.of_row)
    are_purchases = firms.sum(gap**2) > _POISSON_SHARE * firms.sum(first + second)
    rows = pd.DataFrame(_measures(products, halves, periods)).assign(
        group=products.firm_group[firm],
        firm=hashes(products.firm_ids)[firm],
        time=time,
        lines=lines,
        are_purchases=are_purchases[firm],
    )
    rules = (
        lines > 0,
        np.isfinite(balance[rows["group"]]),
        lines >= fewest_lines,
        rows.notna().all(axis=1),
    )
    kept = np.logical_and.accumulate(rules)
    return Readings(
        rows[kept[-1]], np.array([kept.sum(axis=1), kept @ periods.sum(products.value)])
    )


def _measures(products: Products, halves: Halves, periods: Groups) -> dict[str, Floats]:
    """By firm and period, for each half: log sales, and indices of log price and each control.

    The `fixed` index weights the products that the half bought by their mean sales, and the
    `current` one by their sales now. `seen` is those products' share of the fixed weights.
    """
    product = Runs(products.firm, products.name)
    usual = product.mean(products.value)[product.of_row]
    bought = (halves.value > 0) & (halves.quantity > 0)
    columns: dict[str, Floats] = {}
    prices = []
    for half, seen in enumerate(bought):
        value, quantity = (np.where(seen, x[half], 1.0) for x in (halves.value, halves.quantity))
        levels = np.array([np.log(value / quantity), *(x[half] / value for x in halves.controls)])
        deviations = demean(levels, product.of_row, seen * 1.0) * seen
        totals = {}
        for name, weight in (("fixed", usual), ("current", value)):
            total = periods.sum(weight * seen)
            totals[name] = np.where(total > 0, total, np.nan)
            indices = group_sums(deviations * weight, periods.of_row) / totals[name]
            columns |= {f"{name}{at}_{half}": index for at, index in enumerate(indices)}
        columns[f"sales_{half}"] = np.log(totals["current"])
        columns[f"seen_{half}"] = totals["fixed"] / periods.sum(usual)
        prices.append(deviations[0])
    # Products of one half's prices with the other's: for the same product, and for any two.
    for name, (first, second) in (("prices", prices), ("pairs", bought)):
        columns[f"same_{name}"] = periods.sum(first * second)
        columns[f"any_{name}"] = periods.sum(first) * periods.sum(second)
    return columns


def fit_price_response(group: str, rows: pd.DataFrame) -> Estimate:
    """sigma_firm = 1 - A / B, with an Anderson-Rubin interval, from one group's `Readings`."""
    (firm, firms), (period, times) = (pd.factorize(rows[n], sort=True) for n in ("firm", "time"))
    row = Estimate(model=MODEL, sample=group, term="sigma_firm", status=TOO_FEW_BUYERS)
    row = replace(row, n_obs=len(rows), diagnostics={"firms": len(firms), "periods": len(times)})
    if len(firms) < 2:
        return row
    lines = rows["lines"].to_numpy()
    weight = np.sqrt(lines)  # between equal weights, for shocks, and lines, for sampling noise

    def read(prefix: str) -> Floats:
        """By half, variable and row."""
        names = ([n for n in rows if n.startswith(prefix) and n.endswith(half)] for half in "01")
        return np.array([rows[each].to_numpy().T for each in names])

    def within(values: Floats) -> Floats:
        return np.hstack([_two_way(half, firm, period, weight) for half in values])

    # Törnqvist's index follows (3) when buyers switch to a promoted product, as fixed weights do
    # not. A product that went unseen is taken to move with the others as far as prices usually do.
    common, seen = _common_share(rows), read("seen")
    index = (read("current") + read("fixed") * (seen + (1 - seen) * common)) / 2
    slope = np.where(rows["are_purchases"], _truncated_slope(lines / 2), 1)
    moving = within(index) * np.tile(slope, 2)
    # The period's effect takes out the group's sales, so that log sales stand for log shares.
    (share,), others = within(read("sales")), within(read("fixed")[::-1])
    fixed = others * np.tile(weight, 2)
    # The controls are read with noise too, and so have the other half's as instruments.
    inverse = np.linalg.pinv(fixed[1:] @ moving[1:].T, 1e-10) * (np.abs(fixed[1:]).sum() > 1e-10)
    instrument = fixed[0] - fixed[0] @ moving[1:].T @ inverse @ fixed[1:]
    outcomes = np.array([share, moving[0]])
    outcomes -= (inverse @ fixed[1:] @ outcomes.T).T @ moving[1:]
    both = np.tile(period, 2)
    scores = group_sums(outcomes * instrument, both)
    (leverage,) = group_sums(instrument[None] ** 2, both)
    if leverage.sum() < NO_VARIATION * len(rows) or not scores[1].sum():
        return replace(row, status=NOT_IDENTIFIED)

    # A lag of Bartlett's kernel leaves as many degrees of freedom as two thirds of the periods.
    dof = effective_clusters(leverage) / (1 + 2 * _BARTLETT**2)
    row = replace(row, n_identifying=int(np.count_nonzero(np.bincount(firm)[firm] > 1)))
    if len(times) < _FEWEST_PERIODS:
        return replace(row, estimate=1 - scores[0].sum() / scores[1].sum(), status=TOO_FEW_CLUSTERS)
    row = _anderson_rubin(row, scores, np.diff(times) == 1, dof)
    if row.ci_high is not None and row.ci_high > 1:
        # A half tends to see the promoted products, and so to overstate the firm's price cut.
        unseen = np.average(1 - seen.mean(axis=(0, 1)), weights=weight) * (1 - common)
        row = replace(row, ci_high=1 + (row.ci_high - 1) * (1 + _UNSEEN_BIAS * unseen))
    shape = _shape(others[0].reshape(2, -1), weight, Lag(firm, rows["time"].to_numpy()), len(times))
    drifts = shape["persistence"] > _PERSISTENT and shape["skewness"] > _SKEWED
    status = MISSPECIFIED if drifts and row.status == OK else row.status
    return replace(row, status=status, diagnostics={**row.diagnostics, **shape})


def _shape(prices: Floats, weight: Floats, before: Lag, periods: int) -> dict[str, float]:
    """The autocorrelation and skewness of firms' prices, from products of the halves' readings."""
    first, second = prices
    variance = np.average(first * second, weights=weight)
    if variance <= 0 or not before.found.any():
        return {"persistence": np.nan, "skewness": np.nan}
    lagged = (first * second[before.row] + second * first[before.row]) / 2
    persistence = np.average(lagged, weights=weight * before.found) / variance
    third = np.average(first * second * (first + second) / 2, weights=weight)
    return {
        # Removing a firm's mean lowers it by about this (Nickell, 1981).
        "persistence": persistence + (1 + persistence) / (periods - 1),
        "skewness": third / variance**1.5,
    }


def _common_share(rows: pd.DataFrame) -> float:
    """The share of the variance of a product's price that is common to its firm's products."""
    same, same_pairs, every, pairs = (
        rows[name].sum() for name in ("same_prices", "same_pairs", "any_prices", "any_pairs")
    )
    if same <= 0 or pairs == same_pairs:
        return 1.0
    return float(np.clip((every - same) / (pairs - same_pairs) / (same / same_pairs), 0, 1))


def _two_way(values: Floats, firm: Codes, period: Codes, weight: Floats) -> Floats:
    """Each row of `values` less firm and period effects, by weighted least squares."""
    values = demean(values, firm, weight)
    cells = sparse.csr_array((weight, (firm, period)))
    overlap = (cells.T @ (cells / np.bincount(firm, weight)[:, None])).toarray()
    system = np.diag(np.bincount(period, weight)) - overlap
    effects = np.linalg.lstsq(system, group_sums(values * weight, period).T, 1e-10)[0]
    return values - demean(effects.T[:, period], firm, weight)


def _truncated_slope(mean: Floats) -> Floats:
    """The slope of E[ln N | N > 0] in ln E[N], for a Poisson count N.

    A period with no purchase has no log, so few lines seem to respond less than demand does. The
    slope is the covariance of N and ln N, which is 1 + 1 / (2 × mean) for a large mean.
    """
    means, place = np.unique(mean, return_inverse=True)
    count = np.arange(1.0, 100)
    chance = special.softmax(np.log(means)[:, None] * count - special.gammaln(count + 1), axis=1)
    exact = chance @ (count * np.log(count)) - (chance @ count) * (chance @ np.log(count))
    return np.where(means < 40, exact, 1 + 1 / (2 * means))[place]


def _anderson_rubin(row: Estimate, scores: Floats, adjacent: Flags, dof: float) -> Estimate:
    """The values at which A + (sigma - 1) B is within its error of zero, from A and B by period."""
    periods, totals = scores.shape[1], scores.sum(axis=1)
    centred = scores - totals[:, None] / periods
    lagged = centred[:, 1:] * adjacent @ centred[:, :-1].T
    variance = centred @ centred.T + _BARTLETT * (lagged + lagged.T)
    # Centring takes out a period's worth, and with the lag another.
    variance *= periods / (periods - 1 - 2 * _BARTLETT)
    slope = -totals[0] / totals[1]
    residual = np.array([1, slope])
    error = np.sqrt(max(residual @ variance @ residual, 0)) / abs(totals[1])
    first_stage_f = totals[1] ** 2 / variance[1, 1] if variance[1, 1] else np.inf
    found = {**row.diagnostics, "first_stage_f": first_stage_f, "dof": dof}
    row = with_t_interval(replace(row, estimate=1 + slope, diagnostics=found), error, dof)

    (aa, ab), (_, bb) = np.outer(totals, totals) - critical_value(dof) ** 2 * variance
    # The halves see the same prices, so readings that disagree are noise.
    if bb <= 0 or totals[1] < 0:
        return replace(row, ci_low=None, ci_high=None, status=WEAK_INSTRUMENT)
    centre, margin = 1 - ab / bb, np.sqrt(max(ab**2 - aa * bb, 0)) / bb
    status = OK if first_stage_f >= WEAK_BELOW_F else WEAK_INSTRUMENT
    return replace(row, ci_low=centre - margin, ci_high=centre + margin, status=status)
