"""Whether a firm gives a bundle discount, when prices are noisy and buyers differ.

The paper takes any gap in any month for a discount (section 2.1.1). Here each good's log price is
regressed on whether it was sold in the bundle or alone, within the same code and month.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..shared.grouping import Codes, Flags, Floats, Groups, Runs
from ..stats.panels import demean
from .baskets import bundles
from .invoice_lines import ROUNDING, Lines, crossed_effects, mid_deciles, ratio

USUAL_DISCOUNT = 0.05
"""Most of the paper's discounts are above this (Figure 1). A plain firm must rule it out."""
LEVEL = 0.05
ONE_MONTH_LEVEL = 0.005
"""Of the test for an offer in some months only. It adds little to the main test's LEVEL / 2."""
_SURE = 0.001
"""The level of a test that switches a safeguard off."""
_SWITCHERS = 0.05
"""With less of the evidence left within buyers, the interval would be over four times as wide."""


@dataclass(frozen=True)
class Discounts:
    """One number for each group. Discounts are shares of the goods' own prices."""

    mean: Floats
    low: Floats
    high: Floats
    found: Flags
    """Whether the group is shown to bundle."""
    ruled_out: Flags
    """Whether it is shown not to."""


def estimate_discounts(lines: Lines, n_goods: int, tolerance: float) -> Discounts:
    """Tests each bundle that a group sold, and reports the one whose interval begins highest."""
    n_groups = lines.group.max() + 1
    mean, low, high = np.full((3, n_groups), np.nan)
    found, ruled_out = np.zeros(n_groups, bool), np.ones(n_groups, bool)
    sold = {s: np.bincount(lines.group, lines.basket == s) > 0 for s in bundles(n_goods)}
    level = LEVEL / np.maximum(sum(sold.values()), 1)  # Bonferroni's, with three goods or more
    alone = lines.alone
    for bundle, sellers in sold.items():
        if not sellers.any():
            continue
        parts = (lines.basket == bundle) | (alone & (lines.basket & bundle > 0))
        with np.errstate(all="ignore"):  # A group with no evidence ends with NaN.
            own = _test(lines[parts & sellers[lines.group]], level[sellers], tolerance)
        better = (own.found & ~found[sellers]) | (own.low > low[sellers]) | np.isnan(low[sellers])
        better &= np.isfinite(own.mean) & (own.found | ~found[sellers])
        at = np.flatnonzero(sellers)[better]
        mean[at], low[at], high[at] = own.mean[better], own.low[better], own.high[better]
        found[sellers] |= own.found
        ruled_out[sellers] &= own.ruled_out
    return Discounts(mean, low, high, found, ruled_out)


@dataclass(frozen=True)
class _Gaps:
    """The regressions of one bundle's goods. Arrays have a row for each line."""

    group: Codes
    good: Codes
    """One good of one group."""
    joint: Floats
    """The dummy for a sale in the bundle, net of the fixed effects."""
    price: Floats
    """The log price, net of the same."""
    weight: Floats
    """The good's share of the bundle's full price."""

    def coefficient(self, outcome: Floats, by: Codes) -> Floats:
        """The coefficient of `joint` in each level of `by`, repeated for its lines."""
        return ratio(np.bincount(by, self.joint * outcome), np.bincount(by, self.joint**2))[by]

    def pull(self, by: Codes) -> Floats:
        """What a line's price adds to the weighted sum of those coefficients."""
        return self.weight * ratio(self.joint, np.bincount(by, self.joint**2)[by])


def _test(lines: Lines, level: Floats, tolerance: float) -> Discounts:
    """From the lines of one bundle and of its goods alone, for groups that all sold it."""
    group, good = Groups(lines.group).of_row, Groups(lines.group, lines.good).of_row
    joint = ~lines.alone
    cells = Groups(lines.month, lines.code, joint)
    buyers = Groups(good, lines.buyer)
    price = _net_of_order_size(lines, good, cells)

    # Like is compared with like: one code in one month. A group that never sold a code both ways
    # in a month, as with one total a month, can only compare across months.
    same = Groups(lines.month, lines.code)
    paired = np.bincount(group, (same.max(joint) & ~same.min(joint))[same.of_row]) > 0
    like = same if paired.all() else Groups(group, lines.code, lines.month * paired[group])
    variables = np.stack([joint, price])
    net = across = demean(variables, like.of_row)
    # Buyers who pay different prices may have terms of their own. So each is compared with itself,
    # unless few switch between the bundle and its parts and no price is seen to stay with a buyer.
    (own,) = demean(price[None], cells.of_row)
    own_terms = (np.bincount(good, own**2) > ROUNDING**2)[good] & paired[group]
    persist = _prices_persist(own, good, cells, buyers)
    if own_terms.any():
        within = _within_buyers(variables, like.of_row, buyers.of_row, own_terms)
        left, whole = (np.bincount(good, each[0] ** 2) for each in (within, net))
        enough = (left > _SWITCHERS * whole) | (persist < LEVEL)
        own_terms &= (enough & (left > 0.1))[good]  # One switch gives about 0.5.
        net = np.where(own_terms, within, net)
    compared = (np.bincount(good, net[0] ** 2) > ROUNDING)[good]
    gaps = _Gaps(group, good, net[0] * compared, net[1], _price_shares(lines, group, good))

    # A good that was never sold alone is taken to have no discount, as in the paper's Table 1.
    gap, pull = gaps.coefficient(gaps.price, good), gaps.pull(good)
    mean = np.bincount(group, pull * gaps.joint * (0 - np.expm1(gap)))
    mean[np.bincount(group, compared) == 0] = np.nan

    # The interval is the wider of those across months and across buyers.
    influence = pull * np.exp(gap) * (gaps.price - gap * gaps.joint)
    used = np.abs(gaps.joint) > ROUNDING
    fitted = _count(like, group, used) + _count(Groups(good), group, used)
    spare = np.bincount(group, used) - fitted - _count(buyers, group, used & own_terms)
    spare_months = np.minimum(_count(cells, group, used) - fitted, spare)
    # A buyer's own effect takes up a part of each of its months' errors, which is put back.
    kept = 1 - own_terms / np.maximum(buyers.sizes, 2)[buyers.of_row]
    margin = np.fmax(
        _margin(influence / kept, pull * gaps.joint, group, lines.month, spare_months, level),
        _margin(influence, pull * gaps.joint, group, lines.buyer, spare * paired, level),
    )

    # Cheaper models under the same code lower the bundle's mean price, but not both its deciles.
    # The interval reaches to what either says, unless buyers' own terms explain the deciles.
    off_centre = (price - mid_deciles(price, cells)[cells.of_row]) * ~(
        own_terms & (persist < _SURE)[good]
    )
    mix = -np.bincount(group, replace(gaps, joint=across[0]).pull(good) * off_centre)
    low, high = mean - margin - np.maximum(mix, 0), mean + margin - np.minimum(mix, 0)
    found = (mean > tolerance) & (low > 0) & (mix < mean / 2)
    found |= _in_some_months(gaps, lines, level / LEVEL, tolerance)
    return Discounts(mean, low, high, found, ~found & (high < max(USUAL_DISCOUNT, tolerance)))


def _net_of_order_size(lines: Lines, good: Codes, cells: Groups) -> Floats:
    """Log prices less any volume discount, as shown by orders of one code, month and basket."""
    variables = np.stack([lines.log_price, np.log(lines.quantity)])
    price, size = demean(variables, cells.of_row)
    both, sizes, prices = (np.bincount(good, x) for x in (price * size, size**2, price**2))
    slope = np.where(sizes > ROUNDING, both / sizes, 0)
    spare = np.bincount(good) - np.bincount(good[cells.starts]) - 1
    shown = _f_test(slope * both, 1, prices, spare) < LEVEL
    return variables[0] - (slope * shown)[good] * variables[1]


def _prices_persist(own: Floats, good: Codes, cells: Groups, buyers: Groups) -> Floats:
    """For each good, the p-value that no buyer lastingly pays more than others in the same cell."""
    between = np.bincount(good, buyers.mean(own)[buyers.of_row] ** 2)
    terms = np.bincount(good[buyers.starts]) - 1
    spare = np.bincount(good) - np.bincount(good[cells.starts]) - terms
    return _f_test(between, terms, np.bincount(good, own**2), spare)


def _f_test(explained: Floats, terms: Floats | int, total: Floats, spare: Floats) -> Floats:
    """The p-value that so many terms explain this much of a sum of squares by chance, or NaN."""
    statistic = explained / terms / (np.maximum(total - explained, 0) / spare)
    return np.where(total > ROUNDING**2, special.fdtrc(terms, spare, statistic), np.nan)


def _within_buyers(variables: Floats, like: Codes, buyer: Codes, where: Flags) -> Floats:
    """The variables net of both fixed effects on these lines, and zero on the others."""
    values, like, buyer = variables[:, where], like[where], buyer[where]
    values = demean(values, like)  # Keeps the effects small, and so the ridge's error.
    net = np.zeros_like(variables)
    net[:, where] = demean(values - crossed_effects(values, like, buyer)[:, like], buyer)
    return np.where(np.abs(net[0]) > 1e-5, net, [[0], [1]] * net)


def _price_shares(lines: Lines, group: Codes, good: Codes) -> Floats:
    """Each line's good's share of the bundle's full price, at the year's mean prices."""
    price, alone = lines.value / lines.quantity, lines.alone
    any_way = np.bincount(good, price) / np.bincount(good)
    own = ratio(np.bincount(good, price * alone), np.bincount(good, alone))
    own = np.where(own > 0, own, any_way)
    return own[good] / np.bincount(group, (own / np.bincount(good))[good])[group]


def _count(levels: Groups, group: Codes, used: Flags) -> Floats:
    """How many of the levels have a line that is used, in each group."""
    return np.bincount(group[levels.starts], levels.max(used))


def _margin(
    influence: Floats, leverage: Floats, group: Codes, cluster: Codes, spare: Floats, level: Floats
) -> Floats:
    """Half a clustered interval; NaN where there is one cluster, or no degree of freedom to spare.

    A cluster's residual is scaled up for its leverage, and unequal clusters count as fewer.
    """
    clusters = Groups(group, cluster)
    group = group[clusters.starts]
    share = clusters.sum(leverage)
    share /= np.bincount(group, share)[group]
    variance = np.bincount(group, clusters.sum(influence) ** 2 / (1 - share))
    effective = 1 / np.bincount(group, share**2)
    dof = np.where(effective > 1 + ROUNDING, np.minimum(np.maximum(effective - 1, 1), spare), 0)
    return special.stdtrit(dof, 1 - level / 2) * np.sqrt(variance)


def _in_some_months(gaps: _Gaps, lines: Lines, part: Floats, tolerance: float) -> Flags:
    """Whether one month's gap stands out, both among its buyers and against the other months.

    That finds an offer that runs for a few months, which barely moves the year's mean. Noise gives
    premia as often as discounts, so the lower half of the months' gaps shows its size.
    """
    months, sales = Groups(lines.month), Groups(lines.month, lines.good)
    own, pull = gaps.coefficient(gaps.price, sales.of_row), gaps.pull(sales.of_row)
    gap = months.sum(pull * gaps.joint * -np.expm1(own))
    error = np.sqrt(months.sum((pull * (gaps.price - own * gaps.joint)) ** 2))
    # This is one or more if each way has two lines, without which a typing error cannot be told.
    evidence = sales.sum(gaps.joint**2)[sales.of_row]
    compared = evidence > ROUNDING
    checked = months.min(~compared | (evidence > 1 - ROUNDING))

    kept = np.flatnonzero(months.max(compared))
    kept = kept[np.lexsort((gap[kept], gaps.group[months.starts[kept]]))]
    group, gap, error = gaps.group[months.starts[kept]], gap[kept], error[kept]
    runs = Runs(group)
    n = runs.sizes[runs.of_row]
    lower = np.arange(len(kept)) - runs.starts[runs.of_row] < n // 2
    noise = np.sqrt(runs.sum(gap**2 * lower)[runs.of_row] / (n // 2))
    critical = special.stdtrit(n // 2, 1 - ONE_MONTH_LEVEL * part[group] / n)
    stands_out = checked[kept] & (gap - critical * np.maximum(noise, error) > tolerance)
    return np.bincount(group, stands_out, len(part)) > 0
