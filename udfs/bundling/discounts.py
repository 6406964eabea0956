"""Whether a firm gives a bundle discount, when prices are noisy and buyers differ.

The paper takes any gap in any month for a discount (section 2.1.1). Here each good's log price is
regressed on whether it was sold in the bundle or alone, within the same code and month.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..shared.grouping import Codes, Flags, Floats, Groups, Runs
from ..stats.panels import demean
from .baskets import bundles
from .invoice_lines import ROUNDING, Lines, crossed_effects, mid_deciles, ratio, sums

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
    sold = {s: sums(lines.group, lines.basket == s) > 0 for s in bundles(n_goods)}
    level = LEVEL / np.maximum(sum(sold.values()), 1)  # Bonferroni's, with three goods or more
    alone = lines.alone
    for bundle, sellers in sold.items():
        if not sellers.any():
            continue
        parts = (lines.basket == bundle) | (alone & (lines.basket & bundle > 0))
        with np.errstate(all="ignore"):  # A group with no evidence ends with NaN.
            own = _test(_Gaps(lines[parts & sellers[lines.group]]), level[sellers], tolerance)
        better = (own.found & ~found[sellers]) | (own.low > low[sellers]) | np.isnan(low[sellers])
        better &= np.isfinite(own.mean) & (own.found | ~found[sellers])
        at = np.flatnonzero(sellers)[better]
        mean[at], low[at], high[at] = own.mean[better], own.low[better], own.high[better]
        found[sellers] |= own.found
        ruled_out[sellers] &= own.ruled_out
    return Discounts(mean, low, high, found, ruled_out)


def _test(gaps: "_Gaps", level: Floats, tolerance: float) -> Discounts:
    mean, margin, mixes = gaps.mean(), gaps.margin(level), gaps.mixes()
    # The interval reaches to what the deciles say, as well as to what the means do.
    mix = mixes.max(axis=0, initial=0)
    low, high = mean - margin - mix, mean + margin - mixes.min(axis=0, initial=0)
    found = (mean > tolerance) & (low > 0) & (mix < mean / 2)
    found |= _in_some_months(gaps, level / LEVEL, tolerance)
    return Discounts(mean, low, high, found, ~found & (high < max(USUAL_DISCOUNT, tolerance)))


class _Gaps:
    """The regressions of one bundle's goods, from its lines and those of the goods alone.

    Arrays have a row for each line. `good` numbers each group's goods, and `joint` and `price` are
    the dummy for a sale in the bundle and the log price, net of the fixed effects.
    """

    def __init__(self, lines: Lines) -> None:
        self.lines, joint = lines, ~lines.alone
        self.group = group = Groups(lines.group).of_row
        self.good = good = Groups(group, lines.good).of_row
        self.cells = Groups(lines.month, lines.code, joint.astype(int))
        self.buyers = Groups(good, lines.buyer)
        self.weight = _price_shares(lines, group, good)
        self.log_price = _net_of_order_size(lines, good, self.cells)

        # Like is compared with like: one code in one month. A group that never sold a code both
        # ways in a month, as with one total a month, can only compare across months.
        self.like = like = Groups(lines.month, lines.code)
        self.paired = sums(group, (like.max(joint) & ~like.min(joint))[like.of_row]) > 0
        if not self.paired.all():
            self.like = Groups(group, lines.code, lines.month * self.paired[group])
        variables = np.stack([joint, self.log_price])
        net = demean(variables, self.like.of_row)
        self.across_buyers = net[0]

        # Buyers who pay different prices may have terms of their own. So each is compared with
        # itself, unless few switch to or from the bundle and no price is seen to stay with a buyer.
        (own,) = demean(self.log_price[None], self.cells.of_row)
        self.persist = _prices_persist(own, good, self.cells, self.buyers)
        self.own_terms = (sums(good, own**2) > ROUNDING**2)[good] & self.paired[group]
        if self.own_terms.any():
            within = _within_buyers(variables, self.like.of_row, self.buyers.of_row, self.own_terms)
            left, whole = (sums(good, each[0] ** 2) for each in (within, net))
            enough = (left > _SWITCHERS * whole) | (self.persist < LEVEL)
            self.own_terms &= (enough & (left > 0.1))[good]  # One switch gives about 0.5.
            net = np.where(self.own_terms, within, net)
        self.joint, self.price = net[0] * (sums(good, net[0] ** 2) > ROUNDING)[good], net[1]
        self.gap, self.pull = self.fit(good)

    def fit(self, by: Codes) -> tuple[Floats, Floats]:
        """The coefficient in each line's level of `by`, and the line's weight in the discount."""
        part = ratio(self.joint, sums(by, self.joint**2)[by])
        return sums(by, part * self.price)[by], self.weight * part

    def mean(self) -> Floats:
        """A good that was never sold alone has no discount, as in the paper's Table 1."""
        mean = sums(self.group, self.pull * self.joint * -np.expm1(self.gap))
        return np.where(sums(self.group, self.joint != 0) > 0, mean, np.nan)

    def margin(self, level: Floats) -> Floats:
        """Half the wider of the intervals across months and across buyers."""
        group, used = self.group, np.abs(self.joint) > ROUNDING
        fitted = _count(self.like, group, used) + _count(Groups(self.good), group, used)
        spare = sums(group, used) - fitted - _count(self.buyers, group, used & self.own_terms)
        spare_months = np.minimum(_count(self.cells, group, used) - fitted, spare)
        influence = self.pull * np.exp(self.gap) * (self.price - self.gap * self.joint)
        leverage = self.pull * self.joint
        # A buyer's own effect takes up a part of each of its months' errors, which is put back.
        kept = 1 - self.own_terms / np.maximum(self.buyers.sizes, 2)[self.buyers.of_row]
        return np.fmax(
            _margin(influence / kept, leverage, group, self.lines.month, spare_months, level),
            _margin(influence, leverage, group, self.lines.buyer, spare * self.paired, level),
        )

    def mixes(self) -> Floats:
        """The part of the discount that is in the mean price, but not in both its deciles.

        Cheaper models under the same code give that. So do buyers' terms, which are already out.
        One row takes each month's deciles. A month's few bundles may all hold one model, so the
        other takes the whole year's, of prices against their month's.
        """
        monthly = _off_centre(self.log_price, self.cells)
        yearly = np.zeros(len(monthly))
        used = (sums(self.good, monthly**2) > ROUNDING**2)[self.good] & self.paired[self.group]
        used &= np.abs(self.across_buyers) > ROUNDING
        if used.any():
            relative = _off_centre(self.log_price[used], Groups(self.like.of_row[used]))
            ways = Groups(self.good[used], self.lines.alone[used].astype(int))
            yearly[used] = _off_centre(relative, ways)
        unexplained = ~(self.own_terms & (self.persist < _SURE)[self.good])
        part = ratio(self.across_buyers, sums(self.good, self.across_buyers**2)[self.good])
        pull = self.weight * part * unexplained
        return -np.stack([sums(self.group, pull * each) for each in (monthly, yearly)])


def _off_centre(log_price: Floats, cells: Groups) -> Floats:
    return log_price - mid_deciles(log_price, cells)[cells.of_row]


def _net_of_order_size(lines: Lines, good: Codes, cells: Groups) -> Floats:
    """Log prices less any volume discount, as shown by orders of one code, month and basket."""
    variables = np.stack([lines.log_price, np.log(lines.quantity)])
    price, size = demean(variables, cells.of_row)
    both, sizes, prices = (sums(good, x) for x in (price * size, size**2, price**2))
    slope = np.where(sizes > ROUNDING, both / sizes, 0)
    spare = sums(good) - sums(good[cells.starts]) - 1
    shown = _f_test(slope * both, 1, prices, spare) < LEVEL
    return variables[0] - (slope * shown)[good] * variables[1]


def _prices_persist(own: Floats, good: Codes, cells: Groups, buyers: Groups) -> Floats:
    """For each good, the p-value that no buyer lastingly pays more than others in the same cell."""
    between = sums(good, buyers.mean(own)[buyers.of_row] ** 2)
    terms = sums(good[buyers.starts]) - 1
    spare = sums(good) - sums(good[cells.starts]) - terms
    return _f_test(between, terms, sums(good, own**2), spare)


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
    net[0, np.abs(net[0]) < 1e-5] = 0  # What is left of a buyer who never switched is that error.
    return net


def _price_shares(lines: Lines, group: Codes, good: Codes) -> Floats:
    """Each line's good's share of the bundle's full price, at the year's mean prices."""
    price, alone = lines.value / lines.quantity, lines.alone
    any_way = sums(good, price) / sums(good)
    own = ratio(sums(good, price * alone), sums(good, alone))
    own = np.where(own > 0, own, any_way)
    return own[good] / sums(group, (own / sums(good))[good])[group]


def _count(levels: Groups, group: Codes, used: Flags) -> Floats:
    """How many of the levels have a line that is used, in each group."""
    return sums(group[levels.starts], levels.max(used))


def _margin(
    influence: Floats, leverage: Floats, group: Codes, cluster: Codes, spare: Floats, level: Floats
) -> Floats:
    """Half a clustered interval; NaN where there is one cluster, or no degree of freedom to spare.

    A cluster's residual is scaled up for its leverage, and unequal clusters count as fewer.
    """
    clusters = Groups(group, cluster)
    group = group[clusters.starts]
    share = clusters.sum(leverage)
    share /= sums(group, share)[group]
    variance = sums(group, clusters.sum(influence) ** 2 / (1 - share))
    effective = 1 / sums(group, share**2)
    dof = np.where(effective > 1 + ROUNDING, np.minimum(np.maximum(effective - 1, 1), spare), 0)
    return special.stdtrit(dof, 1 - level / 2) * np.sqrt(variance)


def _in_some_months(gaps: _Gaps, part: Floats, tolerance: float) -> Flags:
    """Whether one month's gap stands out, both among its buyers and against the other months.

    That finds an offer that runs for a few months, which barely moves the year's mean. Noise gives
    premia as often as discounts, so the lower half of the months' gaps shows its size.
    """
    months, sales = Groups(gaps.lines.month), Groups(gaps.lines.month, gaps.lines.good)
    own, pull = gaps.fit(sales.of_row)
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
    return sums(group, stands_out, len(part)) > 0
