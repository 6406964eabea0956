"""Small firms as the kernels take them, and an independent account of their demand."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import stats

from markuplake.schemas.jobs.bundling import BundlingOptions
from markuplake.simulate.bundling import best_prices, choices, draw_firm
from markuplake.udfs.bundling.basket_demand import Demand
from markuplake.udfs.bundling.baskets import Months, contents
from markuplake.udfs.bundling.marginal_costs import FitSettings, fit_groups

FAMILIES = ("uniform", "normal", "lognormal")


@cache
def priced_firms(n, family="uniform", n_goods=2, bundles=False):
    """Firms, and their profit-maximising prices as months by baskets."""
    rng = np.random.default_rng(0)
    firms = [draw_firm(rng, family, n_goods, bundles) for _ in range(n)]
    return firms, [best_prices(firm) for firm in firms]


def months_of(prices, counts, group=None):
    """From arrays of months by baskets."""
    prices, counts = np.asarray(prices, float).T, np.asarray(counts, float).T
    n_goods = len(prices).bit_length() - 1
    alone = prices[2 ** np.arange(n_goods)]
    group = np.zeros(prices.shape[1], int) if group is None else np.asarray(group)
    return Months(alone, contents(n_goods) @ alone - prices, counts, group)


def observe(firms, prices, buyers=600):
    rng = np.random.default_rng(1)
    chosen = np.vstack([choices(f, p, buyers, rng) for f, p in zip(firms, prices, strict=True)])
    counts = [np.bincount(month, minlength=len(firms[0].baskets)) for month in chosen]
    return months_of(np.vstack(prices), counts, np.repeat(np.arange(len(firms)), 12))


def true_demand(firm, family):
    """The simulated firm's valuations in the estimator's parameters, with reference price 100."""
    theta = []
    for margin in firm.margins:
        if family == "uniform":
            low, high = margin.support()
            theta += [(100 - low) / (high - low), 100 / (high - low)]
        else:
            other = 100 * np.e if family == "lognormal" else 200
            at_100, at_other = stats.norm.isf(margin.sf([100, other]))
            theta += [at_100, at_other - at_100]
    n = len(firm.costs)
    for a, b in zip(*np.triu_indices(n, 1), strict=True):
        kept = [*range(a + 1), b]
        precision = np.linalg.inv(firm.correlation[np.ix_(kept, kept)])
        theta.append(-precision[a, -1] / np.sqrt(precision[a, a] * precision[-1, -1]))
    return Demand(family, np.full((1, n), 100.0), np.array([theta]))


def with_expected_counts(demand, prices, buyers=1e5):
    months = months_of(prices, np.zeros_like(prices))
    return replace(months, count=buyers * demand.shares_and_slopes(months)[0].clip(0))


def fit(months, pool=None, **options):
    pool = np.arange(months.group[-1] + 1) if pool is None else np.asarray(pool)
    return fit_groups(months, pool, FitSettings.of(BundlingOptions.resolve(options)))
