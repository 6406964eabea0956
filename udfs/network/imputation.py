"""What firms' materials exceed their records by, split into hidden links, labour and noise."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from ..shared.grouping import Floats, Runs
from .economy import Firms, Links, Records, ratio
from .hidden_links import KINDS, NOTHING, Hidden
from .link_passes import ByFirm, LinkStore, SumOverLinks
from .link_sizes import LinkSizes

# These are choices, made on simulated economies.
SMALL = 4.0
"""Links within this factor of the threshold show who trades under it."""
SIZE_CLASSES = 10
MOST_SHORT = 0.9
"""Materials that miss more of the records than this are taken for blank, and not for noisy."""
LEAST_LABOR = 0.05
"""The part of a wage bill that stays, whatever is taken off the firm's cost."""
HIDDEN_DEPTH = 0.9
"""How far under the threshold a unit of hidden value is, in logs. It is 1 if each doubling has as
many links, and 1/2 if each equal step has."""
MOST_TREND = 1.5
"""In logs, so that a mistyped size cannot swing a firm's hidden sales without limit."""
_CHANCES = 200
"""Links are counted in this many bins of a probability, so that one pass serves a whole search."""


def complete(store: LinkStore, firms: Firms, records: Records) -> tuple[Firms, Hidden]:
    """The firms with hidden links in their purchases and network sales, and those links."""
    if not records.may_impute(firms):
        return firms, NOTHING
    excess = np.nan_to_num(records.excess)
    over = excess.clip(0)
    short = np.where(-excess < (firms.purchases + firms.imports) * MOST_SHORT, over - excess, 0)
    by_buyer = store.arrange("buyer", lambda links, span: (links, span))
    sizes = LinkSizes.of(by_buyer, lambda block: block[0].value)
    # Materials may also hold purchases from no firm. Those stay with labour.
    total = min(sizes.under_threshold(), over.sum(), firms.final_sales.sum() / 2)
    if not (total and (threshold := sizes.threshold)):
        # Noise falls on both sides of the records, so as much of the excess is noise.
        return firms.with_amounts(labor=firms.labor - _part(short, over, firms) * over), NOTHING

    (small,) = by_buyer(lambda block: [_small_links(block[0], threshold, len(firms))])
    purchases, sales, value, *logs = small
    # A size that held the links being counted would credit large firms with their luck.
    size, buying = firms.sales - value, _rate(purchases, firms.sales)
    selling = _rate(sales, size) * _trend(np.log(size + threshold), sales, *logs)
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
    hidden = _placed(by_buyer, Hidden(threshold, firms.sector, bought, parts))
    return firms, _pooled(by_buyer, firms, hidden, sold)


def _part(some: Floats, whole: Floats, firms: Firms) -> float:
    """One total over another, up to one. Firms weigh alike, as in the fit, and none rules."""
    top, bottom = (np.minimum(each / firms.sales, 1).sum() for each in (some, whole))
    return min(top / bottom, 1.0) if bottom else 0.0


def _small_links(links: Links, threshold: float, count: int) -> ByFirm:
    """Their number by buyer. By seller: their number, value, and two moments of their logs."""
    small = links[np.flatnonzero(links.value < SMALL * threshold)]
    buyers, purchases = np.unique(small.buyer, return_counts=True)
    sellers, seller = np.unique(small.seller, return_inverse=True)
    logs = np.log(small.value / threshold)
    sums = (np.bincount(seller, each) for each in (logs**0, small.value, logs, logs**2))
    rows = [(buyers, purchases), *((sellers, each) for each in sums)]
    return ByFirm(count, [(firms, values.astype(float)) for firms, values in rows])


def _trend(size: Floats, counts: Floats, logs: Floats, squares: Floats) -> Floats:
    """Each seller's rate of hidden links over its rate of small ones, up to a common factor.

    A large seller's links thin out faster toward the threshold. If the density of log values is
    tilted by exp(tilt x size x log value), the regression of log value on size has the slope
    tilt x variance. That tilt is carried on under the threshold.
    """
    number = counts.sum()
    size, mean = size - size @ counts / number, logs.sum() / number
    spread = size**2 @ counts * (squares.sum() / number - mean**2)
    tilt = size @ logs / spread if spread > 1e-9 * number else 0.0
    return np.exp(np.clip(-tilt * size * (mean + HIDDEN_DEPTH), -MOST_TREND, MOST_TREND))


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


def _placed(by_buyer: SumOverLinks, hidden: Hidden) -> Hidden:
    """With the part of each buyer's hidden purchases that is in each of its recorded nests."""
    sector, parts, affinity = hidden.sector, hidden.parts, _affinity(by_buyer, hidden)

    def in_nests(block: tuple[Links, slice]) -> list[Floats | ByFirm]:
        links, span = block
        first = Runs(links.buyer, sector[links.seller]).starts
        buyer, pool = links.buyer[first] - span.start, sector[links.seller[first]]
        by_chance = np.bincount(buyer, parts[pool], span.stop - span.start)
        pull = affinity / (affinity * by_chance + 1 - by_chance)
        wanted = np.bincount(pool, (hidden.purchases[span] * pull)[buyer], len(parts))
        return [
            ByFirm(len(sector), [(np.arange(span.start, span.stop), pull)]),
            wanted.astype(float),
        ]

    (pull,), wanted = by_buyer(in_nests)
    # No sector gives more than its sellers have.
    reach = parts * np.minimum(ratio(np.full(len(parts), hidden.purchases.sum()), wanted), 1)
    return replace(hidden, affinity=affinity, pull=pull, reach=reach)


def _affinity(by_buyer: SumOverLinks, hidden: Hidden) -> float:
    """`Hidden.affinity`, from how often small links share a nest with larger ones.

    It is the constant of a logit whose offset is the chance of that in a sector drawn at random.
    """

    def counted(block: tuple[Links, slice]) -> list[Floats]:
        links, span = block
        buyer, sector = links.buyer - span.start, hidden.sector[links.seller]
        nests, small = Runs(buyer, sector), links.value < SMALL * hidden.threshold
        larger = nests.sum(~small) > 0
        parts = hidden.parts[sector[nests.starts]] * larger
        chance = np.bincount(buyer[nests.starts], parts)[buyer[small]]
        bins = np.minimum((_CHANCES * chance).astype(int), _CHANCES - 1)
        each = (np.ones(len(chance)), chance, larger[nests.of_row][small])
        return [np.bincount(bins, weights, _CHANCES).astype(float) for weights in each]

    count, chances, shared = by_buyer(counted)
    chance = ratio(chances, count)

    def loss(log_odds: float) -> float:
        # The last term is a standard normal prior, which decides where the links say nothing.
        normaliser = count @ np.log1p(np.expm1(log_odds) * chance)
        return normaliser - shared.sum() * log_odds + log_odds**2 / 2

    return float(np.exp(minimize_scalar(loss, bounds=(-5, 5), options={"xatol": 1e-9}).x))


def _pooled(by_buyer: SumOverLinks, firms: Firms, hidden: Hidden, sold: Floats) -> Hidden:
    """With each firm's sales split between its two pools, and the kinds of link that they are."""

    def by_kind(block: tuple[Links, slice]) -> list[Floats]:
        links, span = block
        nests = Runs(links.buyer, firms.sector[links.seller])
        pool, buyer, value, rivals = hidden.bought(links, nests, span)
        spent, unchanged = np.append(nests.sum(links.value), value), np.ones(len(nests) + len(pool))
        share = rivals.mix(spent, unchanged, unchanged)[1][len(nests) :]
        of_all = hidden.link_size[buyer] / (firms.purchases + firms.imports)[buyer]
        kind = np.minimum((KINDS * (share + of_all) / 2).astype(int), KINDS - 1)
        cell, size = pool * KINDS + kind, hidden.pools * KINDS
        sums = [np.bincount(cell, value * each, size) for each in (1, share, of_all)]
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
