"""Signs that the links and the accounts contradict each other, or that small links are missing.

Every limit here is a choice, set far from what noise and a few mistyped accounts can produce.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..shared.grouping import Flags, Floats
from .economy import LEAST_FIRMS, Firms, Records
from .link_sizes import LinkSizes
from .price_equilibria import Baseline
from .tax_signs import cost_slopes, signs_of_tax

LINKS_OVER_SALES = 0.01, 1.0
MOST_UNMATCHED = 0.5
"""The share of link value that may have an end without accounts."""
LEAST_R_SQUARED, MOST_SCREENED = 0.5, 0.1


@dataclass(frozen=True)
class Findings:
    contradictions: list[str]
    """Each with its likely cause. The first is the likeliest."""
    other_units: bool
    """Whether some amounts are so far out that there is no economy to solve."""
    threshold: float | None
    """Where links start, if a threshold shows."""
    hidden: float
    """Roughly the share of link value under it, if costs leave that out; or else zero."""
    censored: bool
    """Whether it shows in the costs of small firms."""
    surcharge: float
    """The rate of tax that the links may include, by signs too weak for a contradiction."""


def examine(
    firms: Firms,
    records: Records,
    sizes: LinkSizes,
    base: Baseline,
    kept: Flags,
    estimated: bool,
) -> Findings:
    """`firms` are as reported. A poor fit of supplied elasticities is no fault of the data."""
    threshold, hidden, censored, model_cost = sizes.threshold, 0.0, False, base.model_cost
    if threshold is not None and not records.has_materials:
        hidden = sizes.under_threshold() / (sizes.under_threshold() + firms.purchases.sum())
        censored = records.checked and _small_firms_fall_short(firms.cost, model_cost)
    units = list(_other_units(firms, records))
    # Missing purchases, and the errors in imputed links, look like a tax on the recorded ones.
    whole = not (censored or base.hidden)
    slopes = cost_slopes(base.firms, model_cost, records.recorded, kept & whole)
    tax, surcharge = signs_of_tax(firms, records, *slopes)
    found = [*_unmatched(records), *units] or tax
    # Missing purchases spoil the fit too, and are then the better explanation.
    if estimated and not censored and not found:
        found += _misfit(firms.cost, model_cost, kept)
    if not records.checked:
        found, units, surcharge = [], [], 0.0
    return Findings(found, bool(units), threshold, hidden, censored, surcharge)


def _unmatched(records: Records) -> Iterator[str]:
    if records.unmatched > MOST_UNMATCHED:
        yield (
            f"{records.unmatched:.0%} of the value of links has a seller or a buyer without "
            "accounts. Check that b2b and firm_accounts write their ids alike."
        )


def _other_units(firms: Firms, records: Records) -> Iterator[str]:
    if len(firms) < LEAST_FIRMS:
        return
    sales = _capped_total(records.reported_sales)
    ratio = _capped_total(firms.network_sales) / sales
    if not LINKS_OVER_SALES[0] <= ratio <= LINKS_OVER_SALES[1]:
        yield (
            f"Links between firms are {ratio:.3g} times their sales. Check that b2b and "
            "firm_accounts have the same units of money, and that their ids match."
        )
    amounts = {
        # No economy pays labour under 1% of its sales, or spends twice its sales on anything.
        "labor_cost": (firms.labor - np.nan_to_num(records.excess).clip(0) * records.counted, 0.01),
        "materials": (np.nan_to_num(records.excess), 0.0),
        "imports": (firms.imports, 0.0),
        "exports": (firms.exports, 0.0),
    }
    for name, (amount, least) in amounts.items():
        if not least <= (ratio := _capped_total(amount) / sales) <= 2:
            yield f"The firms' {name} are {ratio:.3g} times their sales. Check the units of both."


def _capped_total(amounts: Floats) -> float:
    """Of the positive amounts, each cut to their 95th percentile, so that no typing error rules."""
    positive = amounts[amounts > 0]
    return float(np.minimum(positive, np.quantile(positive, 0.95)).sum()) if len(positive) else 0.0


def r_squared(observed: Floats, fitted: Floats) -> float:
    with np.errstate(all="ignore"):
        return float(1 - np.mean((observed - fitted) ** 2) / observed.var())


def _misfit(observed: Floats, fitted: Floats, kept: Flags) -> Iterator[str]:
    """What only the estimated model shows, from each firm's observed and model cost."""
    if len(kept) < LEAST_FIRMS:
        return
    fix = "Check that the ids match, that all amounts have the same units, and that none has tax."
    # Without the largest 1%, or the noise in one firm's cost could decide it.
    usual = kept & (np.maximum(observed, fitted) <= np.quantile(fitted[kept], 0.99))
    if (explained := r_squared(observed[usual], fitted[usual])) < LEAST_R_SQUARED:
        yield f"The model explains little of firms' costs: R² is {explained:.2f}. {fix}"
    if (screened := 1 - kept.mean()) > MOST_SCREENED:
        yield f"The costs of {screened:.0%} of firms are too far from the model's to use. {fix}"


def _small_firms_fall_short(cost: Floats, model_cost: Floats) -> bool:
    """Whether the smallest fifth of firms, whom a threshold hits most, have costs too low.

    The test is one-sided at 1%, and by ranks, which no mistyped firm can sway.
    """
    if len(cost) < LEAST_FIRMS:
        return False
    # Imported only here, since scipy.stats would add a second to the start of every worker.
    from scipy.stats import mannwhitneyu

    ratio, small = (cost / model_cost).round(6), np.argsort(model_cost)[: len(cost) // 5]
    test = mannwhitneyu(ratio[small], np.delete(ratio, small), alternative="less")
    return bool(test.pvalue < 0.01)
