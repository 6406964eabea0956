"""The equilibrium in changes under a pricing rule, and its comparison with the data (section 5).

The paper nests three loops (appendix C.1). Here prices, spending, income and the terms of trade
move together in one fixed point, at one pass over the links a step. The wage is the unit of
account, which keeps a nearly closed economy well conditioned and a closed one determinate.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ...schemas.statuses import NOT_CONVERGED, OK, UNBALANCED
from ..shared.grouping import Flags, Floats
from .economy import (
    Elasticities,
    Firms,
    Links,
    elasticity_slope,
    final_elasticity,
    markup,
    price_step,
    ratio,
)
from .hidden_links import NOTHING, Hidden
from .input_demand import Guess, PurchaseBlock, choose_inputs
from .link_passes import FixedPoint, Passes, fixed_point

Pricing = Literal["uniform_all", "uniform_b2b", "discriminating"]
CostResidual = Literal["proportional", "fixed", "purged"]

# These limits are choices, and not from the paper.
TOLERANCE, LONGEST_STEP = 1e-10, 1.0
"""Of the fixed point, in logs."""
GAP_TOLERANCE = 1e-7
"""Of the trade balance and the household's budget, as a share of income."""
NEARBY_SHARE, NEARBY_STEPS = 0.2, 6
"""A fifth of the iterations that gave ten digits give two, which is enough for a standard error."""
LEAST_SPENDING = 1e-9
"""A fixed negative residual can exceed a shrinking firm's whole cost. It stops here instead."""


@dataclass(frozen=True)
class Baseline:
    """The observed economy, read through the elasticities."""

    firms: Firms
    elasticities: Elasticities
    link_cost: Floats
    """The cost that the model assigns to each firm's sales to other firms."""
    reaches_final_use: Flags
    hidden: Hidden = NOTHING

    @cached_property
    def final_markup(self) -> Floats:
        known = self.elasticities
        return markup(final_elasticity(self.firms.final_demand_share, known.sigma, known.cournot))

    @property
    def export_markup(self) -> float:
        return markup(self.elasticities.sigma)

    @cached_property
    def model_cost(self) -> Floats:
        """C^T, equation 26."""
        final_cost = self.firms.final_sales / self.final_markup
        return self.link_cost + final_cost + self.firms.exports / self.export_markup


@dataclass(frozen=True)
class State:
    """An economy in money of the observed wage. Changes are from the data."""

    guess: Guess | None
    """None for the data themselves."""
    cost_change: Floats
    sales: Floats
    model_cost: Floats
    final_markup: Floats
    income: float
    price_index: float = 1.0
    foreign_price: float = 1.0
    trade_balance_gap: float = 0.0
    """The change in the trade balance, over observed income."""
    budget_gap: float = 0.0
    """Income less what equation 23 makes it, likewise. The solver never imposes that equation."""
    firms_at_floor: int = 0

    @classmethod
    def observed(cls, base: Baseline) -> "State":
        firms = base.firms
        income = float(firms.final_sales.sum())
        return cls(
            None, np.ones(len(firms)), firms.sales, base.model_cost, base.final_markup, income
        )

    @property
    def link_markup(self) -> Floats:
        """Of each firm, if it has one price to all firms."""
        assert self.guess is not None
        return np.exp(self.guess.log_price[: len(self.sales)]) / self.cost_change

    @property
    def real_income(self) -> float:
        return self.income / self.price_index


def equilibrium(
    base: Baseline, pricing: Pricing, residual: CostResidual, max_iterations: int
) -> Passes[FixedPoint]:
    """The fixed point, whose details are a `State`."""
    equations = _Equations(base, pricing, residual)
    return (
        yield from fixed_point(
            equations.update, equations.start(), TOLERANCE, max_iterations, LONGEST_STEP
        )
    )


def nearby_state(
    base: Baseline, pricing: Pricing, residual: CostResidual, near: Baseline, solved: FixedPoint
) -> Passes[State]:
    """Roughly the equilibrium of an economy that is near another, which has been solved."""
    equations = _Equations(base, pricing, residual)
    start = solved.point + equations.start() - _Equations(near, pricing, residual).start()
    steps = max(NEARBY_STEPS, round(NEARBY_SHARE * solved.iterations))
    return (yield from fixed_point(equations.update, start, TOLERANCE, steps, LONGEST_STEP)).details


class _Equations:
    """The unknowns, in logs: prices to firms, spending, prices to households, income, p_F."""

    def __init__(self, base: Baseline, pricing: Pricing, residual: CostResidual) -> None:
        self.base, self.firms, self.known = base, base.firms, base.elasticities
        self.pricing, self.residual = pricing, residual
        self.old_income = float(self.firms.final_sales.sum())
        self.old_balance = float(self.firms.exports.sum() - self.firms.imports.sum())

    def start(self) -> Floats:
        """The data, with each single price at the average of the markups that it replaces."""
        base, firms = self.base, self.firms
        spending = np.zeros(len(firms))
        if self.pricing == "uniform_all":
            return np.concatenate([np.log(firms.sales / base.model_cost), spending, [0, 0]])
        prices = np.zeros(len(firms))
        if self.pricing == "uniform_b2b":
            prices = np.log(ratio(firms.network_sales, base.link_cost, 1.0))
        return np.concatenate([prices, spending, np.log(base.final_markup), [0, 0]])

    def update(self, point: Floats) -> Passes[tuple[Floats, State]]:
        """One pass for the buyers' response, and from it a step in every unknown."""
        rows = point[:-2].reshape(-1, len(self.firms))
        with np.errstate(all="ignore"):
            log_price, shares = self.base.hidden.prices(rows[0], self.known)
        guess = Guess(log_price, np.exp(rows[1]), point[-1], self.pricing == "discriminating")
        response = yield partial(PurchaseBlock.respond, guess=guess)
        log_final_price = rows[0] if self.pricing == "uniform_all" else rows[2]
        # A wild extrapolation overflows. The iteration sees that in the step and backs off.
        with np.errstate(all="ignore"):
            response = self.base.hidden.passed_on(response, shares)
            return self._step(guess, log_final_price, self.old_income * np.exp(point[-2]), response)

    def _step(
        self, guess: Guess, log_final_price: Floats, income: float, response: Floats
    ) -> tuple[Floats, State]:
        base, firms, sigma, cournot = self.base, self.firms, self.known.sigma, self.known.cournot
        domestic, link_sales, *weighted_sales = response
        inputs = choose_inputs(firms, domestic, guess.log_foreign_price, self.known)
        log_markup, log_final_markup = (
            np.stack([guess.log_price[: len(firms)], log_final_price]) - inputs.log_cost
        )
        cost_change, foreign_price = np.exp(inputs.log_cost), np.exp(guess.log_foreign_price)

        # Final demand and exports (equations 5 to 7).
        final_price = np.exp(log_final_price)
        final_share = firms.final_demand_share * (final_price / base.final_markup) ** (1 - sigma)
        index = final_share.sum()
        final_share /= index
        final_sales = final_share * income
        on_final = final_elasticity(final_share, sigma, cournot)
        final_slope = elasticity_slope(on_final, final_share, sigma, cournot)
        export_price = (
            final_price if self.pricing == "uniform_all" else cost_change * base.export_markup
        )
        exports = firms.exports * (export_price / base.export_markup) ** (1 - sigma)
        exports *= foreign_price**sigma
        sales = link_sales + final_sales + exports

        # Prices (equation 29 and appendix B.2), and the cost of what is sold (equation 26).
        final_steps = [price_step(log_final_markup, on_final, final_slope)]
        if self.pricing == "uniform_all":
            elasticity = (weighted_sales[0] + final_sales * on_final + exports * sigma) / sales
            slope = (weighted_sales[1] + final_sales * final_slope) / sales
            link_step, final_steps = price_step(log_markup, elasticity, slope), []
        elif self.pricing == "uniform_b2b":
            elasticity = ratio(weighted_sales[0], link_sales, sigma)
            link_step = price_step(log_markup, elasticity, ratio(weighted_sales[1], link_sales))
            link_step[firms.network_sales == 0] = 0
        else:
            link_step = -log_markup
        link_cost = (
            link_sales - weighted_sales[0]
            if guess.discriminating
            else link_sales / np.exp(log_markup)
        )
        model_cost = link_cost + (final_sales / final_price + exports / export_price) * cost_change

        # Income clears the labour market (25), and the foreign price the trade balance (24).
        cost = self._cost(model_cost, foreign_price)
        labor_ratio = firms.labor.sum() / (inputs.labor_share @ cost)
        exported, imported = exports.sum(), inputs.import_share @ cost
        surplus = exported - imported - self.old_balance * foreign_price
        # A Newton step, as if exports and imports had the elasticities sigma and rho.
        response_to_price = sigma * exported + self.known.rho * imported
        foreign_step = -surplus / response_to_price if response_to_price > 0 else 0.0
        spending_step = np.log(labor_ratio * cost / firms.cost / guess.spending)

        # The household's budget (equation 23) follows from the rest by Walras's law: a check.
        earned = firms.labor.sum() + (sales - cost).sum() - self.old_balance * foreign_price
        state = State(
            guess,
            cost_change,
            sales,
            model_cost,
            final_markup=np.exp(log_final_markup),
            income=float(income),
            price_index=float(index ** (1 / (1 - sigma))),
            foreign_price=float(foreign_price),
            trade_balance_gap=float(surplus / foreign_price / self.old_income),
            budget_gap=float((income - earned) / foreign_price / self.old_income),
            firms_at_floor=int((cost <= LEAST_SPENDING * firms.cost).sum()),
        )
        steps = [link_step, spending_step, *final_steps, [np.log(labor_ratio), foreign_step]]
        return np.concatenate(steps), state

    def _cost(self, model_cost: Floats, foreign_price: float) -> Floats:
        """What firms spend on inputs, under the chosen treatment of the residual (section 5)."""
        observed, fitted = self.firms.cost, self.base.model_cost
        if self.residual == "proportional":
            cost = model_cost * observed / fitted
        elif self.residual == "fixed":
            cost = model_cost + (observed - fitted) * foreign_price
        else:
            cost = model_cost
        # No demand from outside sets the size of a closed loop of firms, so it keeps its own.
        return np.where(
            self.base.reaches_final_use, np.maximum(cost, LEAST_SPENDING * observed), observed
        )


@dataclass(frozen=True)
class Counterfactual:
    """One scenario's changes, new over old.

    Nominal changes are in foreign prices, as in the paper; in a closed economy, in wages.
    """

    scenario: Pricing
    status: str
    checks: dict[str, float]
    states: tuple[State, State] | None = None
    """With price discrimination and without. None unless both are equilibria."""
    errors: dict[str, float] = field(default_factory=dict)
    """Of welfare, by source. Empty if none was asked for."""

    @property
    def std_error(self) -> float | None:
        return float(np.linalg.norm(list(self.errors.values()))) if self.errors else None

    def aggregates(self) -> dict[str, float]:
        """Tables 4 and 5. Profit is that of equation 22, before the cost residual."""
        if self.states is None:
            return {}
        old, new = self.states
        wage = old.foreign_price / new.foreign_price
        income, prices = new.income / old.income, new.price_index / old.price_index
        profit = (new.sales - new.model_cost).sum() / (old.sales - old.model_cost).sum()
        return {
            "welfare": new.real_income / old.real_income,
            "real_wage": 1 / prices,
            "income": income * wage,
            "profit": float(profit) * wage,
            "wage": wage,
            "price_index": prices * wage,
        }

    def firm_changes(self) -> dict[str, Floats]:
        """Online appendix 4.3 and 4.4."""
        assert self.states is not None
        old, new = self.states
        wage = old.foreign_price / new.foreign_price
        unit_cost, total_cost = new.cost_change / old.cost_change, new.model_cost / old.model_cost
        return {
            "marginal_cost": unit_cost * wage,
            "quantity": total_cost / unit_cost,
            "sales": new.sales / old.sales * wage,
            "profit": (new.sales - new.model_cost) / (old.sales - old.model_cost) * wage,
            "markup": new.sales / old.sales / total_cost,
            "final_markup": new.final_markup / old.final_markup,
        }

    def pair_changes(self, block: PurchaseBlock, links: Links) -> dict[str, Floats]:
        """Figure 3, for the links from which the block was built."""
        assert self.states is not None
        old, new = self.states
        wage = old.foreign_price / new.foreign_price
        markups, shares, sales = _pairs(block, links, new) / _pairs(block, links, old)
        price = markups * (new.cost_change / old.cost_change)[links.seller]
        return {
            "markup": markups,
            "price": price * wage,
            "quantity": sales / price,
            "sales": sales * wage,
            "input_share": shares,
        }


def _pairs(block: PurchaseBlock, links: Links, state: State) -> Floats:
    """Each link's markup, input share and sales."""
    recorded = slice(block.recorded)
    if state.guess is None:
        markups = links.value / block.old_link_cost[recorded]
        return np.stack([markups, links.input_share, links.value])
    bought = block.purchases(state.guess)
    if state.guess.discriminating:
        markups = markup(bought.elasticity[recorded])
    else:
        markups = state.link_markup[links.seller]
    return np.stack([markups, bought.input_share[recorded], bought.sales[recorded]])


def compare(base: Baseline, scenario: Pricing, solved: dict[Pricing, FixedPoint]) -> Counterfactual:
    """A scenario against its starting point, after the checks of appendix C.1, step 9."""
    before = solved.get("discriminating")
    points = [solved[scenario], *([before] if before else [])]
    checks = {
        "iterations": max(point.iterations for point in points),
        "solver_error": np.max([point.error for point in points]),
        "trade_balance_gap": np.max([abs(point.details.trade_balance_gap) for point in points]),
        "budget_gap": np.max([abs(point.details.budget_gap) for point in points]),
        "firms_at_floor": solved[scenario].details.firms_at_floor,
    }
    if not all(point.converged for point in points):
        return Counterfactual(scenario, NOT_CONVERGED, checks)
    # Written with `not`, so that a NaN trade balance fails.
    if not max(checks["trade_balance_gap"], checks["budget_gap"]) <= GAP_TOLERANCE:
        return Counterfactual(scenario, UNBALANCED, checks)
    old = before.details if before else State.observed(base)
    return Counterfactual(scenario, OK, checks, (old, solved[scenario].details))
