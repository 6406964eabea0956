"""Both bans on price discrimination, as changes for the economy, each firm and each pair.

Nominal changes are in foreign prices, as in the paper; in a closed economy, in wages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.statuses import OK
from .demand import markup
from .economy import Array, Links
from .equilibrium import Baseline, Residual, Rule, State
from .iteration import FixedPoint
from .purchases import PurchaseBlock

GAP_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Counterfactual:
    scenario: str
    status: str
    checks: dict[str, float]
    states: tuple[State, State] | None = None
    """Before and after the ban. None unless both are equilibria."""

    def aggregates(self) -> dict[str, float]:
        """Tables 4 and 5. Profit is that of equation 22, before the cost residual."""
        if self.states is None:
            return {}
        old, new = self.states
        wage = old.foreign_price / new.foreign_price
        income, prices = new.income / old.income, new.price_index / old.price_index
        profit = (new.sales - new.model_cost).sum() / (old.sales - old.model_cost).sum()
        return {
            "welfare": income / prices,
            "real_wage": 1 / prices,
            "income": income * wage,
            "profit": float(profit) * wage,
            "wage": wage,
            "price_index": prices * wage,
        }

    def firm_changes(self) -> dict[str, Array]:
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

    def pair_changes(self, block: PurchaseBlock, links: Links) -> dict[str, Array]:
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


def _pairs(block: PurchaseBlock, links: Links, state: State) -> Array:
    """Each link's markup, input share and sales."""
    if state.offer is None:
        return np.stack([links.value / block.old_link_cost, links.input_share, links.value])
    trade = block.trade(state.offer)
    if state.offer.discriminating:
        markups = markup(trade.elasticity)
    else:
        markups = (np.exp(state.offer.log_price) / state.cost_change)[links.seller]
    return np.stack([markups, trade.input_share, trade.sales])


def rules_to_solve(scenarios: Sequence[Rule], residual: Residual) -> list[Rule]:
    """Purging the residual moves the economy even before a ban, so that is solved as well."""
    return [*scenarios, "discriminating"] if scenarios and residual == "purged" else [*scenarios]


def compare(base: Baseline, scenario: Rule, solved: dict[Rule, FixedPoint]) -> Counterfactual:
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
        return Counterfactual(scenario, "not_converged", checks)
    if not max(checks["trade_balance_gap"], checks["budget_gap"]) <= GAP_TOLERANCE:
        return Counterfactual(scenario, "unbalanced", checks)
    old = before.details if before else State.observed(base)
    return Counterfactual(scenario, OK, checks, (old, solved[scenario].details))
