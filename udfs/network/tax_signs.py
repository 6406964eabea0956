"""Signs that the links include a tax, such as VAT, which the accounts leave out.

The tax inflates a seller's links against its sales, a buyer's records against its materials, and a
buyer's cost against the model's. The limits are choices, made on simulated economies.
"""

from typing import NamedTuple

import numpy as np

from ..shared.grouping import Flags, Floats
from .economy import LEAST_FIRMS, Firms, Records

LEAST_RATE, MOST_RATE = 0.02, 0.3
"""Of tax, as the data would show it. No standard rate of VAT is above 27%."""
MOST_RAISED, FEW_RAISED, LEAST_RAISED = 0.05, 0.004, 5
"""Of firms whose links and exports exceed their sales by more than 1%: the share that contradicts
the accounts, and the share and the number that are a sign of tax."""
SIGNIFICANT, CERTAIN = 2.33, 4.0
"""In standard errors: one-sided at 1%, and at 1 in 30,000 for a sign that stands alone."""
LEAST_LEAD = 0.2
"""The share of buyers with records above their materials, less that with records below. Lognormal
noise with a mean of one gives this much only at a standard deviation of 0.5."""
MOST_EXPLAINED = 0.25
"""The share of the variance of cost residuals that a tax may explain."""


class Slope(NamedTuple):
    """Of firms' log cost residuals in their recorded purchases' share of cost: a rate of tax."""

    rate: float = 0.0
    error: float = np.inf
    explained: float = 0.0
    """The partial R squared."""

    @property
    def at_most(self) -> float:
        return self.rate + SIGNIFICANT * self.error

    def exceeds_zero(self, errors: float) -> bool:
        return max(LEAST_RATE, errors * self.error) < self.rate < MOST_RATE


def cost_slopes(
    firms: Firms, model_cost: Floats, recorded: Floats, kept: Flags
) -> tuple[Slope, Slope]:
    """Two estimates, which noise in costs can only move away from each other.

    Noise in a wage bill lowers the slope in the share of observed cost, and noise in a firm's whole
    spending raises that in the share of model cost. The tax on a firm's sales is absorbed by the
    share of them that goes to firms.
    """
    kept = kept & (model_cost > 0)
    if kept.sum() < LEAST_FIRMS:
        return Slope(), Slope()
    cost, fitted, bought = firms.cost[kept], model_cost[kept], recorded[kept]
    controls = np.column_stack([np.ones(len(firms)), firms.network_sales / firms.sales])[kept]
    columns = np.column_stack([np.log(cost / fitted), bought / cost, bought / fitted])
    residual, *shares = (columns - controls @ np.linalg.lstsq(controls, columns, rcond=None)[0]).T
    low, high = (_slope(residual, share) for share in shares)
    return low, high


def _slope(residual: Floats, share: Floats) -> Slope:
    if (variation := share @ share) < 1e-9 or not residual.any():
        return Slope()
    slope = share @ residual / variation
    error = np.linalg.norm(share * (residual - slope * share)) / variation  # White's
    return Slope(float(slope), float(error), float(slope**2 * variation / (residual @ residual)))


def signs_of_tax(
    firms: Firms, records: Records, low: Slope, high: Slope
) -> tuple[list[str], float]:
    """Any contradiction, and the tax that weaker signs suggest. `firms` are as reported."""
    over = firms.sales / records.reported_sales - 1
    raised, by_a_rate = over[over > 0.01], over[(over > 0.01) & (over < MOST_RATE)]
    in_sales = len(by_a_rate) >= max(FEW_RAISED * len(firms), LEAST_RAISED)
    in_costs = low.exceeds_zero(SIGNIFICANT)
    # A tax raises no firm by more than its rate. Faults of timing or of ids raise them by anything.
    one_rate = in_sales and in_costs and np.quantile(raised, 0.75) < low.at_most
    found, cause = [], "b2b leaves out tax (VAT), as the accounts do"
    if one_rate or (len(raised) > MOST_RAISED * len(firms) and len(raised) >= LEAST_RAISED):
        found.append(
            f"Links and exports exceed the sales of {len(raised) / len(firms):.1%} of firms, "
            f"typically by {np.median(raised):.0%}."
        )
        if np.median(raised) > MOST_RATE:
            cause = "the ids match, and that both tables have the same units and years"
    if rate := beyond_materials(records):
        found.append(f"Most large buyers' records exceed their materials, by about {rate:.1%}.")
    if low.exceeds_zero(CERTAIN) and low.explained > MOST_EXPLAINED:
        found.append(f"Costs exceed the model's by {low.rate:.0%} of firms' recorded purchases.")

    # Only a firm that sells to firms alone is raised by the whole tax. Noise in sales raises firms
    # too, but then costs may rule a tax out.
    rate = float(np.quantile(by_a_rate, 0.9)) if in_sales else 0.0
    suggested = max(rate * (rate < high.at_most), low.rate * in_costs)
    return [" ".join([*found, f"Check that {cause}."])] if found else [], suggested


def beyond_materials(records: Records) -> float | None:
    """The median rate by which purchases exceed the accounts, if a sign test is sure of it.

    It is that of the third of firms that buy most, of whose purchases a threshold hides least.
    """
    booked = records.recorded + records.excess
    known = np.flatnonzero((records.recorded > 0) & (booked > 0))
    if len(known) < LEAST_FIRMS:
        return None
    # Ranked by the product of the two measures, so that noise in either favours neither sign.
    order = np.argsort(-records.recorded[known] * booked[known])
    large = known[order[: max(len(known) // 3, LEAST_FIRMS)]]
    rates = records.recorded[large] / booked[large] - 1
    rate, lead = float(np.median(rates)), np.sign(rates).mean()
    sure = lead > max(CERTAIN / np.sqrt(len(rates)), LEAST_LEAD)
    return rate if sure and LEAST_RATE / 2 < rate < MOST_RATE else None
