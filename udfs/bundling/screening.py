"""What can be said about a firm's demand before any fit: whether it has one, and roughly what."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import ndtri

from ...schemas.jobs.bundling.tables import Status
from ...schemas.statuses import OK
from .margins import normal_density, price_term
from .months import Array, Months, contents

SAME_PRICE = 1e-4
"""Prices closer than this share of their level are one price."""
NOT_SOLD = ""


@dataclass(frozen=True)
class Screen:
    """Each array is owners by goods."""

    status: Array
    reference: Array
    start: Array
    """An intercept and a slope, on a third axis, under which every choice made is possible."""


def screen(months: Months, family: str, min_slope_t: float) -> Screen:
    """Finds the goods whose likelihood (9) has no maximum with demand sloping downward."""
    offered = months.offered
    price = np.where(offered, _marginal_prices(months), 0)
    occasions = months.count.sum(axis=0) * offered
    holds = contents(months.n_goods).T
    bought, passed = holds @ months.count * offered, (1 - holds) @ months.count * offered
    n = months.total(occasions)
    reference = months.total(np.where(offered, months.price, 0) * occasions) / n
    reference = np.where(n > 0, reference, 1.0)
    relative = price / months.spread(reference)

    def extremes(where: Array) -> tuple[Array, Array]:
        return (
            months.smallest(np.where(where, relative, np.inf)),
            months.largest(np.where(where, relative, -np.inf)),
        )

    lowest, highest = extremes(occasions > 0)
    (low_bought, high_bought), (low_passed, high_passed) = map(extremes, (bought > 0, passed > 0))
    overlap = np.minimum(high_bought - low_passed, high_passed - low_bought)

    # The score test of a flat demand curve. The likelihood is concave, so the test's sign is that
    # of the fitted slope.
    term = price_term(family, np.maximum(relative, 1e-3))
    mean_term = months.total(term * occasions) / n
    centred = term - months.spread(mean_term)
    share = months.total(passed) / n
    variation, covariation = months.total(centred**2 * occasions), months.total(centred * passed)
    slope_t = covariation / np.sqrt(share * (1 - share) * variation)

    status = np.select(
        [
            n == 0,
            highest - lowest < SAME_PRICE,
            overlap < 1e-9,
            slope_t < 1e-6,
            slope_t < min_slope_t,
        ],
        [NOT_SOLD, Status.SINGLE_PRICE, Status.SEPARATED, Status.UPWARD_SLOPE, Status.WEAK_SLOPE],
        OK,
    ).astype(object)

    if family == "uniform":
        level, slope, room = share, covariation / variation, 0.9 * np.minimum(share, 1 - share)
    else:
        level = ndtri(share)
        slope, room = covariation / variation / normal_density(level), np.full_like(share, 1.5)
    reach = months.largest(np.where(offered, np.abs(centred), 0))
    slope = np.minimum(np.maximum(slope, 0.05), room / reach)
    return Screen(status, reference, np.stack([level - slope * mean_term, slope], axis=-1))


def has_dominated_purchase(months: Months) -> Array:
    """Whether somebody bought a basket when a larger one cost no more, which (3) rules out."""
    n_baskets = len(months.count)
    cost = contents(months.n_goods) @ np.where(months.offered, months.price, 0) - months.discount
    dominated = np.zeros(len(months.owner), dtype=bool)
    for good, offered in enumerate(months.offered):
        for basket in range(1, n_baskets):
            if not basket >> good & 1:
                free = offered & (cost[basket + 2**good] <= cost[basket])
                dominated |= free & (months.count[basket] > 0)
    return months.largest(dominated)


def _marginal_prices(months: Months) -> Array:
    """What each good adds to the bill, averaged over the orders of filling the basket.

    With two goods this is the price less half the discount.
    """
    n, holds = months.n_goods, contents(months.n_goods)
    weights = np.zeros((n, 2**n))
    for basket, good in zip(*np.nonzero(holds), strict=True):
        weight = 1 / (n * comb(n - 1, int(holds[basket].sum()) - 1))
        weights[good, basket] += weight
        weights[good, basket - 2**good] -= weight
    return months.price - np.einsum("gs,sn->gn", weights, months.discount)
