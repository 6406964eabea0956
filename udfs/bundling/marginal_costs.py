"""From a batch of firms' months to their marginal costs (sections 3.1 and 3.2)."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...schemas.jobs.bundling import GROUP_KEYS, BundlingOptions, fit_columns
from ...schemas.statuses import CHANGE_OF_MIX, NONPOSITIVE_COST, NOT_IDENTIFIED, OK, POOR_FIT
from ..shared.grouping import Codes, Flags, Floats
from .basket_demand import Demand
from .baskets import NOT_OFFERED, Months, bundles, contents, effective_discounts, free_directions
from .cost_errors import widened
from .margins import NOT_SOLD, Margin, Statuses
from .scoring import diagonals, inverse
from .valuations import Valuations, fit_valuations

_COST_PRECISION = 8
"""A bundler's costs are solved once, so they can afford so many times the nodes of the search."""


@dataclass(frozen=True)
class FitSettings:
    """What the fit uses of the job's options, under the same names."""

    n_goods: int
    pool_keys: tuple[str, ...]
    margins: str
    likelihood: str
    discount_tolerance: float
    min_slope_t: float
    max_residual: float
    max_mix: float | None
    cost_errors: str

    @classmethod
    def of(cls, options: BundlingOptions) -> "FitSettings":
        return cls(*(getattr(options, field.name) for field in fields(cls)))


@dataclass(frozen=True)
class Costs:
    """Arrays are firm-country-years by goods. A cost means nothing unless its status is ok."""

    cost: Floats
    std_error: Floats
    status: Statuses
    residual: Floats
    """One number a firm-country-year; NaN for those with no discount."""


def fit_bucket(rows: pd.DataFrame, settings: FitSettings) -> pd.DataFrame:
    """The kernel: a row of `fit_columns` for each firm-country-year.

    `rows` holds whole pools, in any order. Beside the keys and month it has `price_<good>` (null
    if the good is not on offer), `mix_<good>`, `discount_<basket>` for bundles, and
    `weight_<basket>`.
    """
    n_goods, shared = settings.n_goods, list(settings.pool_keys)
    # `Months` needs each pool's and each group's months side by side. Sorting by month as well
    # fixes the order of every sum, so the result does not depend on the order of the rows.
    rows = rows.sort_values(list(dict.fromkeys([*shared, *GROUP_KEYS, "month"])))
    group = rows.groupby(list(GROUP_KEYS), sort=False).ngroup().to_numpy()

    def stacked(prefix: str, numbers: range | list[int], missing: float = 0.0) -> Floats:
        columns = rows[[f"{prefix}_{number}" for number in numbers]]
        return np.ascontiguousarray(columns.astype(float).fillna(missing).to_numpy().T)

    discount = np.zeros((2**n_goods, len(rows)))
    discount[bundles(n_goods)] = stacked("discount", bundles(n_goods))
    price = stacked("price", range(n_goods), NOT_OFFERED)
    months = Months(price, discount, stacked("weight", range(2**n_goods)), group)
    groups = rows.iloc[months.starts][list(GROUP_KEYS)].reset_index(drop=True)
    pool = groups.groupby(shared, sort=False).ngroup().to_numpy()

    mix = stacked("mix", range(n_goods)).T[months.starts]
    fitted, costs = fit_groups(months, pool, settings, mix)
    columns = _cost_columns(costs) | _valuation_columns(fitted, pool)
    result = groups.assign(**{name: _without_infinities(c) for name, c in columns.items()})
    return result[[column.name for column in fit_columns(n_goods)]]


def fit_groups(
    months: Months, pool: Codes, settings: FitSettings, mix: Floats | float = 0.0
) -> tuple[Valuations, Costs]:
    """The valuations of each pool and the costs of each group, whose pool is in `pool`.

    `mix` is groups by goods: the share of the price's movement that is no change of price.
    """
    # Groups that fail divide by zero on the way to their status.
    with np.errstate(all="ignore"):
        tolerance = settings.discount_tolerance
        discount = effective_discounts(months.offered_prices, months.discount, tolerance)
        months = replace(months, discount=discount)
        pooled = replace(months, group=pool[months.group])
        fitted = fit_valuations(pooled, settings.margins, settings.likelihood, settings.min_slope_t)
        mixed = np.abs(mix) > (settings.max_mix or np.inf)
        costs = recover_costs(months, pool, fitted, settings.max_residual, mixed)
        if settings.cost_errors == "robust":
            error = widened(costs.cost, costs.std_error, months, pool, fitted, mix)
            costs = replace(costs, std_error=error)
        return fitted, costs


def recover_costs(
    months: Months, pool: Codes, fitted: Valuations, max_residual: float, mixed: Flags
) -> Costs:
    """The costs of each group of `months`, whose valuations are row `pool` of `fitted`."""
    status = np.where(months.largest(months.offered), fitted.status[pool], NOT_SOLD)
    cost, error = np.full(status.shape, np.nan), np.full(status.shape, np.nan)
    residual, bundler = np.full(len(pool), np.nan), months.discounted

    # Section 3.1: without a discount, each good is priced on its own.
    for good in range(months.n_goods):
        if (chosen := ~bundler & (status[:, good] == OK)).any():
            rows = pool[chosen]
            demand = Demand(
                fitted.family, fitted.reference[rows][:, [good]], fitted.margins[rows, good]
            )
            cost_at = partial(independent_cost, months=months.of(chosen).only([good]))
            cost[chosen, good] = cost_at(demand)[:, 0]
            covariance = fitted.margin_covariance[rows, good]
            error[chosen, good] = _std_errors(cost_at, demand, covariance)[:, 0]

    # Section 3.2: a bundler's prices are set together.
    for fit in fitted.bundlers:
        if (chosen := bundler & np.isin(pool, fit.groups[fit.status == OK])).any():
            rows = np.searchsorted(fit.groups, pool[chosen])
            cells = np.ix_(chosen, np.array(fit.goods))
            demand, system = fit.demand[rows], JointSystem(months.of(chosen).only(fit.goods))
            cost[cells], residual[chosen] = system.solve(demand, _COST_PRECISION)
            error[cells] = _std_errors(system.costs, demand, fit.covariance[rows])

    def flag(where: Flags, reason: str) -> None:
        """Fails these goods, and with them the other goods of a bundler."""
        where = where & (status == OK)
        shared = bundler[:, None] & where.any(axis=1, keepdims=True)
        status[(where | shared) & (status == OK)] = reason

    flag(~np.isfinite(cost + error), NOT_IDENTIFIED)
    # A cost that is zero but for rounding would give a markup in the billions.
    flag(cost <= 1e-6 * fitted.reference[pool], NONPOSITIVE_COST)
    flag(residual[:, None] > max_residual, POOR_FIT)
    flag(mixed, CHANGE_OF_MIX)
    return Costs(cost, error, status, residual)


def independent_cost(demand: Demand, months: Months) -> Floats:
    """Equation (2), solved for the cost: c = Σ(p ψ(p) - Q(p)) / Σ ψ(p), over the months."""
    (intercept, slope), price = months.by_month(demand.theta), months.price[0]
    margin = Margin(demand.family, intercept, slope, months.by_month(demand.reference)[0])
    point = margin.at(price)
    density = point.by_index * margin.steepness(price)
    return (months.total(price * density - (1 - point.below)) / months.total(density))[:, None]


class JointSystem:
    """System (5) at some bundlers' prices. It is linear in the costs."""

    def __init__(self, months: Months) -> None:
        self.months = months
        self.holds = contents(months.n_goods)
        self.sold = months.largest(months.offered)
        full_prices = np.einsum("sg,gn->sn", self.holds, months.offered_prices)
        self.basket_prices = full_prices - months.discount
        self.free = free_directions(months.discount)

    def conditions(self, demand: Demand, precision: int = 1) -> tuple[Floats, Floats, Floats]:
        """Three sums over the year, each with a row for every basket's price.

        The derivative of profit by the prices is `revenue - quantities @ costs`. The third sum is
        the demand for the baskets, which gives the conditions a scale.
        """
        shares, slopes = demand.shares_and_slopes(self.months, precision)
        # The price effect on those who stay, and the revenue of those who switch (footnote 24).
        revenue = shares + np.einsum("ksn,sn->kn", slopes, self.basket_prices)
        quantities = np.einsum("ksn,sg->gkn", slopes, self.holds)
        terms = np.concatenate([revenue[None], shares[None], quantities])
        # `free` adds the condition of a basket without its own discount to those of its parts.
        sums = self.months.total(np.einsum("njk,tkn->jtn", self.free, terms, optimize=False))
        return sums[:, :, 0], sums[:, :, 2:] * self.sold[:, None, :], sums[:, :, 1]

    def solve(self, demand: Demand, precision: int = 1) -> tuple[Floats, Floats]:
        """The least-squares costs, and the size of what is left relative to the size of demand."""
        revenue, quantities, shares = self.conditions(demand, precision)
        # There are more conditions than costs. The paper searches for the least error numerically.
        cross = quantities.swapaxes(1, 2) @ quantities
        cost = np.einsum("mgh,mkh,mk->mg", inverse(cross), quantities, revenue)
        left = revenue - np.einsum("mkg,mg->mk", quantities, cost)
        residual = np.linalg.norm(left, axis=1) / np.linalg.norm(shares, axis=1)
        return np.where(self.sold, cost, np.nan), residual

    def costs(self, demand: Demand) -> Floats:
        return self.solve(demand)[0]


def _std_errors(costs: Callable[[Demand], Floats], demand: Demand, covariance: Floats) -> Floats:
    """The delta method, with each parameter moved by a small part of its standard error."""
    n_goods = demand.reference.shape[1]
    part = 1e-3 if n_goods <= 2 else 0.1  # Larger where integration leaves kinks.
    spread = np.sqrt(diagonals(covariance))
    # The cap keeps the step local for a parameter that is barely known.
    steps = np.minimum(part * spread, 0.01)
    centre = costs(demand)
    jacobian = np.stack(
        [
            (costs(demand.at(demand.theta + steps * unit)) - centre) / steps[:, [k]]
            for k, unit in enumerate(np.eye(steps.shape[1]))
        ]
    )
    return np.sqrt(np.einsum("kmg,mkl,lmg->mg", jacobian, covariance, jacobian))


def _cost_columns(costs: Costs) -> dict[str, NDArray]:
    columns: dict[str, NDArray] = {"residual": costs.residual}
    for good, status in enumerate(costs.status.T):
        columns[f"status_{good}"] = status
        columns[f"cost_{good}"] = np.where(status == OK, costs.cost[:, good], np.nan)
        columns[f"cost_error_{good}"] = np.where(status == OK, costs.std_error[:, good], np.nan)
    return columns


def _valuation_columns(fitted: Valuations, pool: Codes) -> dict[str, NDArray]:
    intercept, slope = np.moveaxis(fitted.margins, -1, 0)
    margin = Margin(fitted.family, intercept, slope, fitted.reference)
    with np.errstate(all="ignore"):
        values, errors = margin.usual_parameters(fitted.margin_covariance)
    goods = range(fitted.status.shape[1])
    columns: dict[str, NDArray] = {"log_likelihood": fitted.log_likelihood}
    for good in goods:
        columns[f"margin_status_{good}"] = fitted.status[:, good]
        for place, name in enumerate(("first", "second")):
            columns[f"{name}_{good}"] = values[:, good, place]
            columns[f"{name}_error_{good}"] = errors[:, good, place]
    for place, (a, b) in enumerate(combinations(goods, 2)):
        columns[f"correlation_{a}_{b}"] = fitted.correlation[:, place]
        columns[f"correlation_error_{a}_{b}"] = fitted.correlation_error[:, place]
        columns[f"correlation_status_{a}_{b}"] = fitted.correlation_status[:, place]
    return {name: column[pool] for name, column in columns.items()}


def _without_infinities(column: NDArray) -> NDArray:
    return np.where(np.isinf(column), np.nan, column) if column.dtype == float else column
