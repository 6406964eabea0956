"""The distribution of valuations of one good, and whether the data can give one (section 3.3)."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ...schemas.statuses import OK, SEPARATED, SINGLE_PRICE, UPWARD_SLOPE, WEAK_SLOPE
from ..shared.grouping import Codes, Flags, Floats
from .baskets import NOT_OFFERED, Months, contents

Statuses = NDArray[np.object_]

NOT_SOLD = ""
"""In place of a status, for a good that the group does not sell. No table stores it."""
EDGE = 8.0
"""Normal scores are cut off here, where the tail is below the rounding error of a probability."""
SAME_PRICE = 1e-4
"""Prices closer than this share of their level are one price. A choice, not from the paper."""


@dataclass(frozen=True)
class Margin:
    """F(v) = link(intercept + slope * term(v / reference)).

    The link is the identity, cut off at 0 and 1, for uniform valuations, and the normal
    distribution function otherwise. In these parameters the likelihood (9) is concave.
    """

    family: str
    intercept: Floats
    slope: Floats
    reference: Floats
    """A typical price, which frees the parameters from the unit of money."""

    def __getitem__(self, where: Codes | slice) -> "Margin":
        return Margin(self.family, self.intercept[where], self.slope[where], self.reference[where])

    def at(self, value: Floats) -> "Point":
        term = price_term(self.family, value / self.reference)
        return Point(self.family == "uniform", self.intercept + self.slope * term, term)

    def score(self, value: Floats) -> Floats:
        return self.at(value).score

    def value(self, score: Floats) -> Floats:
        """The valuation with a given normal score."""
        index = ndtr(score) if self.family == "uniform" else score
        term = (index - self.intercept) / self.slope
        # The cap keeps a nearly flat trial margin from overflowing.
        relative = np.exp(np.minimum(term, 30)) if self.family == "lognormal" else 1 + term
        return self.reference * relative

    def steepness(self, value: Floats) -> Floats:
        """The derivative of the index by the valuation. Times `by_index`, it is the density."""
        if self.family == "lognormal":
            return self.slope / np.maximum(value, 1e-100 * self.reference)
        return self.slope / self.reference

    def support(self) -> tuple[Floats | float, Floats | float]:
        """The lowest and the highest valuation."""
        if self.family == "uniform":
            lower = self.reference * (1 - self.intercept / self.slope)
            return lower, lower + self.reference / self.slope
        return (0.0 if self.family == "lognormal" else -np.inf), np.inf

    def usual_parameters(self, covariance: Floats) -> tuple[Floats, Floats]:
        """The family's two usual parameters, and their standard errors by the delta method."""
        a, b = self.intercept, self.slope
        logged = self.family == "lognormal"
        unit, origin = (1.0, np.log(self.reference)) if logged else (self.reference,) * 2
        location, scale = origin - unit * a / b, unit / b
        by_location = np.stack([-scale, scale * a / b], axis=-1)
        by_scale = np.stack([np.zeros_like(b), -scale / b], axis=-1)
        if self.family == "uniform":
            # The second parameter is the upper end, not the width.
            scale, by_scale = location + scale, by_location + by_scale
        jacobian = np.stack([by_location, by_scale], axis=-2)
        variance = np.einsum("...ik,...kl,...il->...i", jacobian, covariance, jacobian)
        return np.stack([location, scale], axis=-1), np.sqrt(variance)


@dataclass(frozen=True)
class Point:
    """A margin evaluated at some valuations. Each measure is computed when it is first used."""

    is_uniform: bool
    index: Floats
    term: Floats
    """The derivative of the index by the slope."""

    @cached_property
    def below(self) -> Floats:
        """The share of buyers with a lower valuation."""
        return np.clip(self.index, 0, 1) if self.is_uniform else ndtr(self.index)

    @cached_property
    def score(self) -> Floats:
        """The same share as a standard normal quantile, which is what the copula takes."""
        return normal_score(self.below) if self.is_uniform else np.clip(self.index, -EDGE, EDGE)

    @cached_property
    def by_index(self) -> Floats:
        """The derivative of `below` by the index, and so by the intercept."""
        if self.is_uniform:
            return (self.below == self.index).astype(float)
        return normal_density(self.index)


def price_term(family: str, relative_price: Floats) -> Floats:
    """The function of price in which a margin's index is linear."""
    if family != "lognormal":
        return relative_price - 1
    # A discount can take a valuation to zero or below, where nobody is. The log of NOT_OFFERED is
    # only 69, at which a flat margin would still have buyers, so that price is kept huge.
    logged = np.log(np.maximum(relative_price, 1e-300))
    return np.where(relative_price > np.sqrt(NOT_OFFERED), NOT_OFFERED, logged)


def normal_density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def normal_score(share: Floats) -> Floats:
    return np.clip(ndtri(share), -EDGE, EDGE)


@dataclass(frozen=True)
class Screen:
    """Each array is groups by goods."""

    status: Statuses
    reference: Floats
    """The mean price over the occasions."""
    start: Floats
    """An intercept and a slope, on a third axis, under which every choice made is possible."""


def screen(months: Months, family: str, min_slope_t: float) -> Screen:
    """Finds the goods whose likelihood (9) has no maximum with demand sloping downward."""
    offered = months.offered
    price = np.where(offered, _marginal_prices(months), 0)
    occasions = months.count.sum(axis=0) * offered
    holds = contents(months.n_goods).T
    bought, passed = holds @ months.count * offered, (1 - holds) @ months.count * offered
    n = months.total(occasions)
    reference = months.total(months.offered_prices * occasions) / n
    reference = np.where(n > 0, reference, 1.0)
    relative = price / months.by_month(reference)

    def extremes(where: Flags) -> tuple[Floats, Floats]:
        return (
            months.smallest(np.where(where, relative, np.inf)),
            months.largest(np.where(where, relative, -np.inf)),
        )

    # Unless the prices of purchases and of refusals overlap, the best slope is infinite.
    lowest, highest = extremes(occasions > 0)
    (low_bought, high_bought), (low_passed, high_passed) = map(extremes, (bought > 0, passed > 0))
    overlap = np.minimum(high_bought - low_passed, high_passed - low_bought)

    # The score test of a flat demand curve. The likelihood is concave, so the test's sign is that
    # of the fitted slope.
    term = price_term(family, np.maximum(relative, 1e-3))
    mean_term = months.total(term * occasions) / n
    centred = term - months.by_month(mean_term)
    share = months.total(passed) / n
    variation, covariation = months.total(centred**2 * occasions), months.total(centred * passed)
    slope_t = covariation / np.sqrt(share * (1 - share) * variation)

    # The first that holds is the status. The two tiny bounds stand for zero, but for rounding.
    failures = {
        NOT_SOLD: n == 0,
        SINGLE_PRICE: highest - lowest < SAME_PRICE,
        SEPARATED: overlap < 1e-9,
        UPWARD_SLOPE: slope_t < 1e-6,
        WEAK_SLOPE: slope_t < min_slope_t,
    }
    status = np.select(list(failures.values()), list(failures), OK).astype(object)

    # The start is the linear probability fit, flattened until the index stays within `room` of its
    # mean in every month. The floor of the slope and the room are choices, not from the paper.
    if family == "uniform":
        level, slope, room = share, covariation / variation, 0.9 * np.minimum(share, 1 - share)
    else:
        level = ndtri(share)
        slope, room = covariation / variation / normal_density(level), np.full_like(share, 1.5)
    reach = months.largest(np.where(offered, np.abs(centred), 0))
    slope = np.minimum(np.maximum(slope, 0.05), room / reach)
    return Screen(status, reference, np.stack([level - slope * mean_term, slope], axis=-1))


def _marginal_prices(months: Months) -> Floats:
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
