"""Standard errors of marginal costs that hold when prices are noisy or the slope is weak.

A cost is the price less a margin, and the margin is inversely proportional to the slope of demand.
So whatever is uncertain about the slope, as a share of it, is uncertain about the margin.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ...schemas.statuses import OK
from ..shared.grouping import Codes, Floats
from ..stats.intervals import critical_value
from .basket_demand import Demand
from .baskets import Months
from .valuations import Valuations

SCATTER_LEVEL = 0.1
"""Of the test that months scatter more than buyers' choices explain. Errors only widen by it."""


def widened(
    cost: Floats,
    error: Floats,
    months: Months,
    pool: Codes,
    fitted: Valuations,
    mix: Floats | float,
) -> Floats:
    """From the delta method's `error`, one whose 95% interval holds the cost. Groups by goods."""
    z = critical_value()
    margin = np.abs(
        months.total(months.offered_prices) / months.total(months.offered.astype(float)) - cost
    )
    scatter, n_months = (
        x[pool] for x in _scatter(replace(months, group=pool[months.group]), fitted)
    )
    relative = error / margin

    # If the extra scatter is error in the recorded prices, the slope is too flat by the share that
    # it has of all that the months' purchases vary. If it is shocks to demand, the slope is right.
    # The data cannot say which, so the interval spans both, as Frisch's bounds do.
    extra = (scatter - 1) * np.maximum(n_months - 2, 0) * relative**2
    too_flat = np.maximum(extra / (1 + extra), np.abs(mix))

    # One over a weak slope has long tails: Fieller's interval is 1 / (1 - g) times as long as the
    # delta method's, with g = (z / t)². It is also off centre, and a slope that only just passed
    # its test is steep by chance. The cube, for all three, was chosen on simulated firms.
    error, g = error * np.sqrt(scatter), np.minimum(scatter * (z * relative) ** 2, 1)
    # No interval need reach below a cost of zero.
    for_weak_slope = np.minimum(error / (1 - g) ** 3, cost / z)
    return np.maximum(for_weak_slope, error + too_flat * margin / z)


def _scatter(months: Months, fitted: Valuations) -> tuple[Floats, Floats]:
    """Pools by goods: Pearson's dispersion where it is significantly above one, and the months."""
    statistic, dof = np.zeros((2, *fitted.status.shape))
    n_months = months.total(months.offered.astype(float))
    for good in range(months.n_goods):
        if (chosen := ~months.discounted & (fitted.status[:, good] == OK)).any():
            demand = Demand(
                fitted.family, fitted.reference[chosen][:, [good]], fitted.margins[chosen, good]
            )
            statistic[chosen, good], dof[chosen, good] = _pearson(
                demand, months.of(chosen).only([good])
            )
    for fit in fitted.bundlers:
        theirs = months.of(np.isin(np.arange(len(dof)), fit.groups)).only(fit.goods)
        cells = np.ix_(fit.groups, np.array(fit.goods))
        statistic[cells], dof[cells] = (x[:, None] for x in _pearson(fit.demand, theirs))
    shown = (statistic > dof) & (special.chdtrc(dof, statistic) < SCATTER_LEVEL) & (dof > 0)
    return np.where(shown, statistic / dof, 1.0), n_months


def _pearson(demand: Demand, months: Months) -> tuple[Floats, Floats]:
    """Each pool's chi-squared statistic of fit, and its degrees of freedom."""
    one_good = months.n_goods == 1
    shares = demand.shares_and_jacobian(months, range(2))[0] if one_good else demand.shares(months)
    expected = shares * months.count.sum(axis=0)
    # The floor keeps one purchase that the fit all but rules out from deciding the statistic.
    terms = (months.count - expected) ** 2 / np.maximum(expected, 1)
    free = 2.0 ** months.offered.sum(axis=0) - 1
    return months.total(terms.sum(axis=0)), months.total(free) - demand.theta.shape[1]
