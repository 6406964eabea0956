"""Each basket's share of buyers, given valuations and prices: equations (3) and (4).

`Demand` serves any number of goods. Two have a closed form, in `TwoGoods`. Three or four are
integrated numerically, by `integrated_shares`.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, owens_t

from ..shared.grouping import Codes, Flags, Floats
from .baskets import Months, contents
from .margins import Margin, Point, normal_density, normal_score

NODES_PER_DIMENSION = 64
"""With three goods or more, the nodes for each but the last. A choice of accuracy against time."""
_VALUES_AT_ONCE = 2**16
"""Keeps the working arrays within the processor's cache."""

# Gauss-Legendre quadrature, moved to the interval from 0 to 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (_NODES[:, None] + 1) / 2, _WEIGHTS[:, None] / 2

_SIDES = ((0, 1), (1, 3), (0, 2), (2, 3))
"""The baskets chosen just below and just above each of the boundaries A to D of system (5)."""


@dataclass(frozen=True)
class Demand:
    """The valuations of some groups.

    A row of `theta` holds each good's intercept and slope, then the copula's partial correlations.
    With two goods the one partial correlation is the correlation.
    """

    family: str
    reference: Floats
    """Groups by goods."""
    theta: Floats
    """Groups by parameters."""

    def __getitem__(self, groups: Codes | Flags) -> "Demand":
        return Demand(self.family, self.reference[groups], self.theta[groups])

    def at(self, theta: Floats) -> "Demand":
        return replace(self, theta=theta)

    def shares(self, months: Months) -> Floats:
        """Each basket's share of buyers, with two goods or more."""
        return self._two_goods(months).shares() if months.n_goods == 2 else self._integrated(months)

    def shares_and_jacobian(self, months: Months, moving: range) -> tuple[Floats, Floats]:
        """Each basket's share of buyers, and its derivatives by the parameters in `moving`."""
        if months.n_goods == 1:
            point = self._monthly(months)[0][0].at(months.price[0])
            moved = np.stack([point.by_index, point.by_index * point.term])
            return np.stack([point.below, 1 - point.below]), np.stack([moved, -moved], axis=1)
        if months.n_goods == 2:
            regions = self._two_goods(months)
            return regions.shares(), regions.by_parameters()[moving.start : moving.stop]
        # The integral has no derivative in closed form, so forward differences stand in.
        shares = self._integrated(months)
        steps = 1e-6 * np.eye(self.theta.shape[1])[moving]
        nearby = np.stack([self.at(self.theta + step)._integrated(months) for step in steps])
        return shares, (nearby - shares) / 1e-6

    def shares_and_slopes(self, months: Months, precision: int = 1) -> tuple[Floats, Floats]:
        """The shares, and their derivatives by each basket's price (on the first axis).

        `precision` multiplies the nodes, where the shares are integrated.
        """
        if months.n_goods == 2:
            regions = self._two_goods(months)
            return regions.shares(), regions.by_prices()
        # A step that spans several nodes smooths the kinks that the fixed nodes leave.
        spreads = [
            m.value(np.array(0.5)) - m.value(np.array(-0.5)) for m in self._monthly(months)[0]
        ]
        step = 0.03 * np.min(spreads, axis=0)
        slopes = np.zeros((len(months.discount), *months.discount.shape))
        for basket, change in enumerate(np.eye(len(slopes))[1:, :, None] * step, start=1):
            dearer, cheaper = (
                self._integrated(replace(months, discount=months.discount + c), precision)
                for c in (-change, change)
            )
            slopes[basket] = (dearer - cheaper) / (2 * step)
        return self._integrated(months, precision), slopes

    def _monthly(self, months: Months) -> tuple[list[Margin], Floats]:
        theta, reference = months.by_month(self.theta), months.by_month(self.reference)
        margins = [
            Margin(self.family, theta[2 * good], theta[2 * good + 1], reference[good])
            for good in range(months.n_goods)
        ]
        return margins, theta[2 * months.n_goods :]

    def _two_goods(self, months: Months) -> "TwoGoods":
        margins, partial = self._monthly(months)
        return TwoGoods(margins, partial[0], months.price, months.discount[3])

    def _integrated(self, months: Months, precision: int = 1) -> Floats:
        n_nodes = precision * NODES_PER_DIMENSION * (months.n_goods - 1)
        return integrated_shares(*self._monthly(months), months.price, months.discount, n_nodes)


class TwoGoods:
    """Equation (4) at each month's prices, with exact derivatives.

    The four regions of Figure 3 meet at two corners, (p1, p2 - d) and (p1 - d, p2), joined by the
    diagonal v1 + v2 = pb. Everything is a bivariate normal term at a corner or an integral along
    the diagonal. A derivative is the mass on a boundary times the distance that the boundary moves.
    """

    def __init__(self, margins: list[Margin], rho: Floats, price: Floats, discount: Floats) -> None:
        first, second = self.margins = margins
        self.price, self.discount = price, discount
        self.right = self.top = _corner(first.at(price[0]), second.at(price[1] - discount), rho)
        self.diagonal = np.zeros((7, len(rho)))
        # Without a discount the corners coincide, and there is no diagonal.
        if (cut := np.flatnonzero(discount > 0)).size:
            self.top = _corner(first.at(price[0] - discount), second.at(price[1]), rho)
            self.diagonal[:, cut] = _diagonal(
                first[cut], second[cut], rho[cut], price[:, cut], discount[cut]
            )

    def shares(self) -> Floats:
        """Baskets by months."""
        neither = self.top.both_below + self.diagonal[0]
        only_first = self.right.second.below - self.right.both_below
        only_second = self.top.first.below - self.top.both_below
        return np.stack([neither, only_first, only_second, 1 - neither - only_first - only_second])

    def by_parameters(self) -> Floats:
        """Parameters (two intercepts and slopes, then rho) by baskets by months."""
        jacobian = np.zeros((5, 4, len(self.discount)))
        for (good, point, mass), (gains, loses) in zip(self._edges(), _SIDES, strict=True):
            for parameter, moved in ((2 * good, mass), (2 * good + 1, mass * point.term)):
                jacobian[parameter, gains] += moved
                jacobian[parameter, loses] -= moved
        jacobian[:, 0] += self.diagonal[1:6]
        jacobian[4, 0] += self.top.by_rho
        jacobian[4, 1] = -self.right.by_rho
        jacobian[4, 2] = -self.top.by_rho
        # The shares add up to one.
        jacobian[:, 3] = -jacobian[:, :3].sum(axis=1)
        return jacobian

    def by_prices(self) -> Floats:
        """Baskets by baskets by months: the derivatives of demand, from A to E of system (5)."""
        (p1, p2), d = self.price, self.discount
        slopes = np.zeros((4, 4, len(d)))
        for (good, _, mass), value, (a, b) in zip(
            self._edges(), (p1, p2 - d, p2, p1 - d), _SIDES, strict=True
        ):
            slopes[a, b] = slopes[b, a] = mass * self.margins[good].steepness(value)
        slopes[0, 3] = slopes[3, 0] = self.diagonal[6]
        # The buyers whom a basket loses are those whom the others gain.
        slopes[range(4), range(4)] = -slopes.sum(axis=1)
        return slopes

    def _edges(self) -> list[tuple[int, Point, Floats]]:
        """The straight boundaries A to D: whose valuation is fixed, where, and the mass there."""
        right, top = self.right, self.top
        return [
            (0, right.first, right.first.by_index * right.second_below),
            (1, right.second, right.second.by_index * (1 - right.first_below)),
            (1, top.second, top.second.by_index * top.first_below),
            (0, top.first, top.first.by_index * (1 - top.second_below)),
        ]


class _Corner(NamedTuple):
    """The copula at a point where three regions meet."""

    first: Point
    second: Point
    both_below: Floats
    second_below: Floats
    """Given that the first valuation is at the corner; `first_below` is the reverse."""
    first_below: Floats
    by_rho: Floats


def _corner(first: Point, second: Point, rho: Floats) -> _Corner:
    h, k, root = first.score, second.score, np.sqrt(1 - rho * rho)
    # Given one normal score, the other is normal with mean rho times it and this spread, `root`.
    given_first = (k - rho * h) / root
    return _Corner(
        first,
        second,
        bivariate_normal(h, k, rho),
        ndtr(given_first),
        ndtr((h - rho * k) / root),
        normal_density(h) * normal_density(given_first) / root,
    )


def _diagonal(
    first: Margin, second: Margin, rho: Floats, price: Floats, discount: Floats
) -> Floats:
    """Seven rows: the non-buyers under the diagonal, five derivatives, and the paper's E."""
    bundle_price = price[0] + price[1] - discount
    (low_1, high_1), (low_2, high_2) = first.support(), second.support()
    # Quadrature needs a smooth integrand, so it covers only the stretch inside the support.
    left = price[0] - discount
    start = np.clip(np.maximum(low_1, bundle_price - high_2), left, price[0])
    end = np.clip(np.minimum(high_1, bundle_price - low_2), start, price[0])
    x = start + (end - start) * _NODES
    y = bundle_price - x
    one, two = first.at(x), second.at(y)
    steep_1, steep_2 = first.steepness(x), second.steepness(y)

    root = np.sqrt(1 - rho * rho)
    given = (two.score - rho * one.score) / root
    mass = (end - start) * _WEIGHTS * one.by_index * steep_1
    on_line = mass * normal_density(given) / root
    by_second = on_line / normal_density(two.score) if second.family == "uniform" else on_line
    joint_density = by_second * steep_2
    by_first = joint_density / steep_1
    rows = (
        mass * ndtr(given),
        by_first,
        by_first * one.term,
        by_second,
        by_second * two.term,
        on_line * (rho * two.score - one.score) / root**2,
        joint_density,
    )
    integrals = np.stack([row.sum(axis=0) for row in rows])
    # Left of that stretch, the diagonal is above every second valuation, so nobody there buys.
    integrals[0] += first.at(start).below - first.at(left).below
    return integrals


def bivariate_normal(h: Floats, k: Floats, rho: Floats) -> Floats:
    """P(X < h, Y < k) for standard normals with correlation rho, by Owen's T function."""
    # The formula divides by both, and is continuous at zero.
    h, k = np.where(h == 0, 1e-30, h), np.where(k == 0, 1e-30, k)
    root = np.sqrt(1 - rho * rho)
    wedges = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    return (ndtr(h) + ndtr(k) - ((h < 0) != (k < 0))) / 2 - wedges


def integrated_shares(
    margins: list[Margin], partial: Floats, price: Floats, discount: Floats, n_nodes: int
) -> Floats:
    """Baskets by months, for any number of goods (section 3.2.2).

    Write w_j for a buyer's surplus v_j - p_j from a good in basket S, and for minus that surplus
    from a good outside it. The buyer picks S when, for every set D of goods that could be added or
    left out, the sum of w over D is at least discount(S with D switched) - discount(S). These are
    all lower bounds, so the goods can be integrated out one after another, each above the bound
    set by those before it, as in the GHK simulator. Fixed nodes make the result continuous in the
    parameters.
    """
    factor = cholesky_factor(partial, len(margins))
    step = max(1, _VALUES_AT_ONCE // (n_nodes * len(discount)))
    blocks = [slice(start, start + step) for start in range(0, price.shape[1], step)]
    parts = [
        _integrate([m[b] for m in margins], factor[..., b], price[:, b], discount[:, b], n_nodes)
        for b in blocks
    ]
    raw = np.concatenate(parts, axis=1)
    # Each basket is integrated on its own, so the shares add up to one only roughly.
    return raw / raw.sum(axis=0)


def _integrate(
    margins: list[Margin], factor: Floats, price: Floats, discount: Floats, n_nodes: int
) -> Floats:
    """Works on arrays of nodes by baskets by months."""
    baskets = np.arange(len(discount))
    signs = (2 * contents(len(margins)) - 1).T[:, :, None]
    sums: list[Floats] = [np.zeros((1, 1, 1))]  # Of w, over each set of the goods drawn so far.
    shocks: list[Floats] = []
    probability = np.ones((1, 1, 1))
    for good, (margin, sign) in enumerate(zip(margins, signs, strict=True)):
        # The tightest bound on this good's w, over the switches whose last good it is.
        bound = np.full((1, 1, 1), -np.inf)
        for others, drawn in enumerate(sums):
            switched = baskets ^ (others + 2**good)
            bound = np.maximum(bound, discount[switched] - discount - drawn)
        mean = sum(factor[good, earlier] * shock for earlier, shock in enumerate(shocks))
        cut = (margin.score(price[good] + sign * bound) - mean) / factor[good, good]
        tail = ndtr(-sign * cut)
        probability = probability * tail
        if good < len(margins) - 1:
            # A draw from the tail that is left, on which the later goods are conditioned.
            shocks.append(-sign * normal_score(tail * _nodes(n_nodes)[good]))
            surplus = sign * (margin.value(mean + factor[good, good] * shocks[-1]) - price[good])
            sums += [drawn + surplus for drawn in sums]
    return probability.mean(axis=0)


@cache
def _nodes(n_nodes: int) -> Floats:
    """Evenly spread points in the unit cube: a grid, then two irrational rotations, folded."""
    steps = np.arange(n_nodes) + 0.5
    rotations = [np.abs(2 * (steps * angle % 1) - 1) for angle in ((5**0.5 - 1) / 2, 2**0.5 - 1)]
    return np.stack([steps / n_nodes, *rotations])[:, :, None, None]


def cholesky_factor(partial: Floats, n_goods: int) -> Floats:
    """Goods by goods by columns, from partial correlations in the order 12, 13, ..., 23, ...

    Any partial correlations between -1 and 1 give a valid correlation matrix.
    """
    factor = np.zeros((n_goods, n_goods, partial.shape[1]))
    unexplained = np.ones((n_goods, partial.shape[1]))
    for value, earlier, later in zip(partial, *np.triu_indices(n_goods, 1), strict=True):
        factor[later, earlier] = value * np.sqrt(unexplained[later])
        unexplained[later] *= 1 - value**2
    factor[range(n_goods), range(n_goods)] = np.sqrt(unexplained)
    return factor


def correlations(partial: Floats, n_goods: int) -> Floats:
    """The ordinary correlations, in the same order."""
    factor = cholesky_factor(partial, n_goods)
    return np.einsum("ikn,jkn->ijn", factor, factor)[np.triu_indices(n_goods, 1)]
