"""Marginal costs from the firms' first-order conditions (sections 3.1 and 3.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...schemas.jobs.bundling.tables import Status
from ...schemas.statuses import OK
from .demand import Demand
from .margins import Margin
from .months import Array, Months, contents, free_directions
from .scoring import inverse
from .screening import NOT_SOLD
from .valuations import Valuations


@dataclass(frozen=True)
class Costs:
    """Arrays are firm-country-years by goods. A cost means nothing unless its status is ok."""

    cost: Array
    std_error: Array
    status: Array
    residual: Array
    """One number a firm-country-year; NaN for those with no discount."""


def recover_costs(months: Months, pool: Array, fitted: Valuations, max_residual: float) -> Costs:
    """The costs of each owner of `months`, whose valuations are row `pool` of `fitted`."""
    status = np.where(months.largest(months.offered), fitted.status[pool], NOT_SOLD)
    cost, error = np.full(status.shape, np.nan), np.full(status.shape, np.nan)
    residual, bundler = np.full(len(pool), np.nan), months.discounted

    for good in range(months.n_goods):
        if (chosen := ~bundler & (status[:, good] == OK)).any():
            rows = pool[chosen]
            demand = Demand(
                fitted.family, fitted.reference[rows][:, [good]], fitted.margins[rows, good]
            )
            theirs = months.of(chosen).only([good])
            cost[chosen, good] = independent_cost(demand, theirs)[:, 0]
            covariance = fitted.margin_covariance[rows, good]
            error[chosen, good] = _errors(independent_cost, demand, theirs, covariance)[:, 0]

    for fit in fitted.bundlers:
        if (chosen := bundler & np.isin(pool, fit.owners[fit.status == OK])).any():
            rows, cells = (
                np.searchsorted(fit.owners, pool[chosen]),
                np.ix_(chosen, np.array(fit.goods)),
            )
            demand, theirs = fit.demand[rows], months.of(chosen).only(fit.goods)
            system = JointSystem(theirs)
            cost[cells], residual[chosen] = system.solve(demand, precision=8)
            error[cells] = _errors(system.costs, demand, theirs, fit.covariance[rows])

    def flag(where: Array, reason: str) -> None:
        where = where & (status == OK)
        shared = bundler[:, None] & where.any(axis=1, keepdims=True)
        status[(where | shared) & (status == OK)] = reason

    flag(~np.isfinite(cost + error), Status.NOT_IDENTIFIED)
    # A cost that is zero but for rounding would give a markup in the billions.
    flag(cost <= 1e-6 * fitted.reference[pool], Status.NONPOSITIVE_COST)
    flag(residual[:, None] > max_residual, Status.POOR_FIT)
    return Costs(cost, error, status, residual)


def independent_cost(demand: Demand, months: Months) -> Array:
    """Equation (2), solved for the cost."""
    (intercept, slope), price = months.spread(demand.theta), months.price[0]
    margin = Margin(demand.family, intercept, slope, months.spread(demand.reference)[0])
    point = margin.at(price)
    density = point.by_index * margin.steepness(price)
    return (months.total(price * density - (1 - point.below)) / months.total(density))[:, None]


class JointSystem:
    """System (5) at some bundlers' prices. It is linear in the costs."""

    def __init__(self, months: Months) -> None:
        self.months = months
        self.holds = contents(months.n_goods)
        self.sold = months.largest(months.offered)
        single_prices = np.where(months.offered, months.price, 0)
        self.basket_prices = np.einsum("sg,gn->sn", self.holds, single_prices) - months.discount
        self.free = free_directions(months.discount)

    def conditions(self, demand: Demand, precision: int = 1) -> tuple[Array, Array, Array]:
        """Three sums over the year, each with a row for every basket's price.

        The derivative of profit by the prices is `revenue - quantities @ costs`. The third sum is
        the demand for the baskets, which gives the conditions a scale.
        """
        shares, slopes = demand.shares_and_slopes(self.months, precision)
        revenue = shares + np.einsum("ksn,sn->kn", slopes, self.basket_prices)
        quantities = np.einsum("ksn,sg->gkn", slopes, self.holds)
        terms = np.concatenate([revenue[None], shares[None], quantities])
        sums = self.months.total(np.einsum("njk,tkn->jtn", self.free, terms, optimize=False))
        return sums[:, :, 0], sums[:, :, 2:] * self.sold[:, None, :], sums[:, :, 1]

    def solve(self, demand: Demand, precision: int = 1) -> tuple[Array, Array]:
        """The least-squares costs, and the size of what is left relative to the size of demand."""
        revenue, quantities, shares = self.conditions(demand, precision)
        cross = quantities.swapaxes(1, 2) @ quantities
        cost = np.einsum("mgh,mkh,mk->mg", inverse(cross), quantities, revenue)
        left = revenue - np.einsum("mkg,mg->mk", quantities, cost)
        residual = np.linalg.norm(left, axis=1) / np.linalg.norm(shares, axis=1)
        return np.where(self.sold, cost, np.nan), residual

    def costs(self, demand: Demand, _: Months) -> Array:
        return self.solve(demand)[0]


def _errors(
    costs: Callable[[Demand, Months], Array], demand: Demand, months: Months, covariance: Array
) -> Array:
    """The delta method, with each parameter moved by a small part of its standard error."""
    part = 1e-3 if months.n_goods <= 2 else 0.1  # Larger where integration leaves kinks.
    spread = np.sqrt(np.einsum("mkk->mk", covariance))
    steps = np.minimum(part * spread, 0.01)
    centre = costs(demand, months)
    jacobian = np.stack(
        [
            (costs(demand.at(demand.theta + steps * unit), months) - centre) / steps[:, [k]]
            for k, unit in enumerate(np.eye(steps.shape[1]))
        ]
    )
    return np.sqrt(np.einsum("kmg,mkl,lmg->mg", jacobian, covariance, jacobian))
