"""Signs that the links and the accounts contradict each other, or that small links are missing.

Every limit here is a choice, set far from what noise and a few mistyped accounts can produce.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..shared.grouping import Flags, Floats
from .economy import Firms
from .link_passes import SumOverLinks

LEAST_FIRMS = 30
"""With fewer, neither the spread of residuals nor a share of firms says much."""
LINKS_OVER_SALES = 0.01, 1.0
MOST_RAISED = 0.05
"""The share of firms whose links and exports may exceed their sales by more than 1%."""
MOST_UNMATCHED = 0.5
"""The share of link value that may have an end without accounts."""
LEAST_R_SQUARED, MOST_SCREENED = 0.5, 0.1

_BINS, _OCTAVES = 16, 100
"""Links are counted in bins of their logs: so many for each doubling, from 2^-50 to 2^50."""


@dataclass(frozen=True)
class Records:
    """What the year's inputs say beyond the firms and links of the model."""

    reported_sales: Floats
    """Before they were raised to cover links and exports."""
    recorded: Floats
    """Purchases from any seller, in the sample or not."""
    excess: Floats
    """Materials less those purchases and imports; NaN where the accounts have no materials."""
    counted: bool = True
    """Whether a positive excess is in the firm's labour."""
    outside: float = 0.0
    """The share of the value of links that has an end outside the sample."""
    unmatched: float = 0.0
    """The part of that share which has an end without accounts, if it may exceed the limit."""
    checked: bool = True
    """Whether what is found decides a status."""
    imputed: bool = True
    """Whether a counted excess may be read as links under a threshold, or as noise."""

    @classmethod
    def complete(cls, firms: Firms) -> "Records":
        return cls(firms.sales, firms.purchases, np.full(len(firms), np.nan))

    @property
    def has_materials(self) -> bool:
        """Whether the costs of nearly all firms include any purchases that b2b lacks."""
        return bool(self.counted and np.isfinite(self.excess).mean() > 0.9)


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


def examine(
    firms: Firms,
    records: Records,
    sizes: "LinkSizes",
    model_cost: Floats,
    kept: Flags,
    estimated: bool,
) -> Findings:
    """`firms` are as reported. A poor fit of supplied elasticities is no fault of the data."""
    threshold, hidden, censored = sizes.threshold, 0.0, False
    if threshold is not None and not records.has_materials:
        hidden = sizes.under_threshold() / (sizes.under_threshold() + firms.purchases.sum())
        censored = records.checked and _small_firms_fall_short(firms.cost, model_cost)
    units = list(_other_units(firms, records))
    found = [*_unmatched(records), *units] or list(_tax(firms, records))
    # Missing purchases spoil the fit too, and are then the better explanation.
    if estimated and not censored and not found:
        found += _misfit(firms.cost, model_cost, kept)
    if not records.checked:
        found = units = []
    return Findings(found, bool(units), threshold, hidden, censored)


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


def _tax(firms: Firms, records: Records) -> Iterator[str]:
    raised = firms.sales > 1.01 * records.reported_sales
    if raised.mean() > MOST_RAISED and raised.sum() >= MOST_RAISED * 100:
        over = np.median(firms.sales[raised] / records.reported_sales[raised]) - 1
        # No standard rate of VAT is above 27%.
        cause = "b2b leaves out tax (VAT), as the accounts do"
        if over > 0.3:
            cause = "the ids match, and that both tables have the same units and years"
        yield (
            f"Links and exports exceed the sales of {raised.mean():.0%} of firms, typically by "
            f"{over:.0%}. Check that {cause}."
        )
    if (rate := _common_surcharge(records)) is not None:
        yield (
            f"Recorded purchases exceed materials by the same {rate:.1%} in many firms. Check "
            "that b2b leaves out tax (VAT), as the accounts do."
        )


def _capped_total(amounts: Floats) -> float:
    """Of the positive amounts, each cut to their 95th percentile, so that no typing error rules."""
    positive = amounts[amounts > 0]
    return float(np.minimum(positive, np.quantile(positive, 0.95)).sum()) if len(positive) else 0.0


def _common_surcharge(records: Records) -> float | None:
    """A rate by which a quarter of the firms' purchases exceed their accounts, to half a point."""
    booked = records.recorded + records.excess
    known = (records.recorded > 0) & (booked > 0)
    if known.sum() < LEAST_FIRMS:
        return None
    rates = records.recorded[known] / booked[known] - 1
    rate = float(np.median(rates))
    return rate if 0.02 < rate < 0.3 and np.mean(np.abs(rates - rate) < 0.005) > 0.25 else None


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


@dataclass(frozen=True)
class LinkSizes:
    """The number and the value of links, in bins of their logs."""

    counts: Floats
    values: Floats

    @classmethod
    def of(cls, by_buyer: SumOverLinks, values: Callable[[Any], Floats]) -> "LinkSizes":
        """`values` gives those of a block's links."""
        return cls(*by_buyer(lambda block: _binned(values(block))))

    @property
    def threshold(self) -> float | None:
        """The value at which links start abruptly, if they do. Whole records thin out gradually.

        A few links may be under it, as credit notes and changes of owner leave some.
        """
        below = np.cumsum(self.counts) - self.counts
        at = np.flatnonzero((below <= 0.01 * self.counts.sum()) & (self.counts > 0))
        padded = np.concatenate([np.zeros(_BINS), self.counts, np.zeros(_BINS)])
        windows = np.convolve(padded, np.ones(_BINS), "valid")
        # The links in the doubling above each candidate, against those in the doubling below.
        above, under = windows[at + _BINS], windows[at]
        jump = above / (under + 3)
        best = int(np.argmax(jump))
        return _edge(at[best]) if jump[best] > 10 else None

    def under_threshold(self) -> float:
        """The value that is missing, if each doubling below has as many links as the one above."""
        if (threshold := self.threshold) is None:
            return 0.0
        at = round(_BINS * (np.log2(threshold) + _OCTAVES / 2))
        return float(self.counts[at : at + _BINS].sum() / np.log(2) * threshold)

    def cut_for(self, value: float) -> float:
        """The size under which links are worth this much in all."""
        reached = np.append(0, np.cumsum(self.values))
        at = min(int(np.searchsorted(reached, value)), len(self.values))
        return _edge(np.interp(value, reached[at - 1 : at + 1], [at - 1, at]))


def _edge(position: float) -> float:
    return float(2 ** (position / _BINS - _OCTAVES / 2))


def _binned(values: Floats) -> list[Floats]:
    size = _BINS * _OCTAVES
    bins = (_BINS * np.log2(values) + size / 2).clip(0, size - 1).astype(np.intp)
    return [np.bincount(bins, minlength=size).astype(float), np.bincount(bins, values, size)]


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
