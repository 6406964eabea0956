"""What firms' materials exceed their records by, split into hidden links, labour and noise."""

from dataclasses import replace

import numpy as np

from ..shared.grouping import Floats
from .economy import Firms, Links, ratio
from .hidden_links import KINDS, NOTHING, Hidden
from .input_checks import LEAST_FIRMS, LinkSizes, Records
from .link_passes import ByFirm, LinkStore, SumOverLinks

# These four are choices.
SMALL = 4.0
"""Links within this factor of the threshold show who trades under it."""
SIZE_CLASSES = 10
MOST_SHORT = 0.9
"""Materials that miss more of the records than this are taken for blank, and not for noisy."""
LEAST_LABOR = 0.05
"""The part of a wage bill that stays, whatever is taken off the firm's cost."""


def complete(store: LinkStore, firms: Firms, records: Records) -> tuple[Firms, Hidden]:
    """The firms with hidden links in their purchases and network sales, and those links."""
    excess = np.nan_to_num(records.excess) * records.counted
    over = excess.clip(0)
    if not (records.imputed and len(firms) >= LEAST_FIRMS and (over > 1e-9 * firms.cost).any()):
        return firms, NOTHING
    short = np.where(-excess < (firms.purchases + firms.imports) * MOST_SHORT, over - excess, 0)
    by_buyer = store.arrange("buyer", lambda links, span: (links, span))
    sizes = LinkSizes.of(by_buyer, lambda block: block[0].value)
    # Materials may also hold purchases from no firm. Those stay with labour.
    total = min(sizes.under_threshold(), over.sum(), firms.final_sales.sum() / 2)
    if not (total and (threshold := sizes.threshold)):
        # Noise falls on both sides of the records, so as much of the excess is noise.
        return firms.with_amounts(labor=firms.labor - _part(short, over, firms) * over), NOTHING

    (small,) = by_buyer(lambda block: [_small_links(block[0], SMALL * threshold, len(firms))])
    selling, buying = (_rate(counts, firms.sales) for counts in small)
    sold = _share_out(total, selling, firms.final_sales)
    # A small buyer has few links near the threshold because most of its links are under it.
    bought = _share_out(total, np.maximum(buying, buying.mean()), over)
    # Here the excess is real, and differs between firms in step with their markups. So noise is
    # offset by counting the shortfalls, but not so far as to cancel most of the hidden purchases.
    labor = firms.labor - bought - _part(over - bought / 2, short, firms) * short
    firms = firms.with_amounts(
        labor=np.maximum(labor, LEAST_LABOR * (firms.labor - over)),
        purchases=firms.purchases + bought,
        network_sales=firms.network_sales + sold,
        final_sales=firms.final_sales - sold,
    )
    parts = np.bincount(firms.sector, sold) / sold.sum()
    return firms, _pooled(by_buyer, firms, Hidden(threshold, firms.sector, bought, parts), sold)


def _part(some: Floats, whole: Floats, firms: Firms) -> float:
    """One total over another, up to one. Firms weigh alike, as in the fit, and none rules."""
    top, bottom = (np.minimum(each / firms.sales, 1).sum() for each in (some, whole))
    return min(top / bottom, 1.0) if bottom else 0.0


def _small_links(links: Links, under: float, count: int) -> ByFirm:
    small = links.value < under
    counted = (np.unique(side[small], return_counts=True) for side in (links.seller, links.buyer))
    return ByFirm(count, [(firms, times.astype(float)) for firms, times in counted])


def _rate(counts: Floats, size: Floats) -> Floats:
    """Each firm's rate of small links: its count, shrunk toward that of firms of its size.

    The count's weight is the part of the variance that is not Poisson's.
    """
    group = np.searchsorted(np.quantile(size, np.arange(1, SIZE_CLASSES) / SIZE_CLASSES), size)
    members = np.bincount(group)[group]
    # Half a link more in each class, so that every firm may have some.
    mean = (np.bincount(group, counts)[group] + 0.5) / members
    variance = np.bincount(group, (counts - mean) ** 2)[group] / members
    return mean + ratio((variance - mean).clip(0), variance) * (counts - mean)


def _share_out(total: float, weights: Floats, most: Floats) -> Floats:
    """The total in proportion to the weights, but to no firm more than its most."""
    # Firms reach their most in this order, and the rest then share what is left.
    order = np.argsort(most / weights)
    left = total - (np.cumsum(most[order]) - most[order])
    return np.minimum(most, weights * np.max(left / np.cumsum(weights[order][::-1])[::-1]))


def _pooled(by_buyer: SumOverLinks, firms: Firms, hidden: Hidden, sold: Floats) -> Hidden:
    """With each firm's sales split between its two pools, and the kinds of link that they are."""

    def by_kind(block: tuple[Links, slice]) -> list[Floats]:
        links, _ = hidden.bought(*block, firms)
        share, of_all = links.input_share, links.input_share * links.sector_share
        kind = np.minimum((KINDS * (share + of_all) / 2).astype(int), KINDS - 1)
        cell, size = (links.seller - len(firms)) * KINDS + kind, hidden.pools * KINDS
        sums = [np.bincount(cell, links.value * each, size) for each in (1, share, of_all)]
        return [np.reshape(sums, (3, -1, KINDS)).astype(float)]

    (sums,) = by_buyer(by_kind)
    own, general = sums[:, :-1], sums[:, -1:]
    of_sector = np.bincount(firms.sector, sold).astype(float)
    rest = (of_sector - own[0].sum(axis=1)).clip(0) * general.any()
    value, share, of_all = own + general * rest[:, None] / (general[0].sum() or 1.0)
    kinds = np.stack([value, share, of_all]) / np.maximum(
        np.broadcast_arrays(of_sector[:, None], value, share), 1e-300
    )
    to_general = sold * ratio(rest, of_sector)[firms.sector]
    return replace(hidden, sales=np.stack([sold - to_general, to_general]), kinds=kinds)
