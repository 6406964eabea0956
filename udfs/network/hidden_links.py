"""The links under a reporting threshold, imputed. This goes beyond the paper.

A buyer's materials say how much it bought through such links, but not from whom. So it buys from
pools, which stand in the solver's vectors after the firms: from a sector's pool beside each nest
in which it has recorded suppliers, and from one general pool in place of all its other nests.
A pool passes the orders on to its sellers, and its price is their price index.

These are expectations and not draws, so that their errors do not attenuate the elasticities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..shared.grouping import Codes, Flags, Floats, Runs
from .economy import Elasticities, Links, ratio

KINDS = 4
"""For the fit, a sector's hidden links are averaged in this many classes of their shares."""
LINK_SIZE = 0.55
"""The link that a hidden unit of value is in, on average, over the largest that it could be in.
It is 1/2 if each doubling has as many links, and 2/3 if each equal step has."""
_EMPTY = partial(np.zeros, 0)


def diluted(
    value: Any, input_share: Any, sector_share: Any, hidden: Any, size: Any, part: Any
) -> tuple[Any, Any]:
    """A recorded link's two expected shares, as `Rivals.mix` has them in the data.

    Its buyer has `hidden` purchases in links of this `size`, and a `part` of them in this nest.
    """
    nest = value / input_share
    share = input_share * (1 - hidden * part / (nest + _given_one(hidden, size, part)))
    return share, value / share / (nest / sector_share + hidden)


def _given_one(hidden: Any, size: Any, part: Any) -> Any:
    """The hidden purchases in a nest that has a hidden link: that, and its part of the rest."""
    return size + (hidden - size) * part


@dataclass(frozen=True)
class Rivals:
    """Whom hidden links compete with. Each pooled purchase is a nest, after the recorded ones."""

    links: Floats
    """How many links the purchase stands for. It is under one if there may be none."""
    share: Floats
    """That of one of them, among the buyer's hidden links in its sector."""
    beside: Codes
    """For each of the first purchases, the recorded nest of the same buyer and sector."""

    def mix(self, spent: Floats, index: Floats, power: Floats) -> tuple[Floats, Floats]:
        """By nest, the change in its term of the buyer's price index, and a factor on input shares.

        `index` is the change in a nest's sum of prices to the power 1 - sigma, and `power` is
        (1 - rho) / (1 - sigma). A recorded nest has whole rivals with some chance, or else none.
        A sliver of a rival in every nest would overstate how far markups move with prices.
        """
        recorded, count = len(index) - len(self.links), len(self.beside)
        ours, theirs = self.beside, slice(recorded, recorded + count)
        term, share = np.exp(np.log(index) * power), np.append(np.ones(recorded), self.share)
        chance, own, other = self.links[:count] * self.share[:count], index[ours], index[theirs]
        # If there are rivals: their share of the sector, and what equation 13 makes of both.
        weight, rivals = chance * spent[ours], spent[theirs] * other
        both = weight * own + rivals
        scale = np.exp(np.log(both / (weight + spent[theirs])) * (power[theirs] - 1))
        rivals /= both
        contested = chance * scale * own
        mean = (1 - chance) * term[ours] + contested
        term[ours], term[theirs] = mean, scale * other
        share[ours] = 1 - rivals * contested / mean
        share[theirs] *= rivals
        return term, share


class Pooled(NamedTuple):
    """What a run of buyers takes from the pools."""

    pool: Codes
    buyer: Codes
    value: Floats
    rivals: Rivals


@dataclass(frozen=True)
class Hidden:
    """False if nothing is imputed, and then it changes nothing."""

    threshold: float = 0.0
    sector: Codes = field(default_factory=lambda: np.zeros(0, int))
    purchases: Floats = field(default_factory=_EMPTY)
    parts: Floats = field(default_factory=_EMPTY)
    """Each sector's share of hidden sales."""
    affinity: float = 1.0
    """The odds that a hidden link is in one of its buyer's recorded nests, over those by chance."""
    pull: Floats = field(default_factory=_EMPTY)
    reach: Floats = field(default_factory=_EMPTY)
    """A recorded nest's part of hidden purchases is its buyer's pull times its sector's reach."""
    sales: Floats = field(default_factory=_EMPTY)
    """By firm, a row of sales to its sector's pool and one of sales to the general pool."""
    kinds: Floats = field(default_factory=_EMPTY)
    """By sector and class: the share of hidden sales, the input share, and the sector share."""

    def __bool__(self) -> bool:
        return self.threshold > 0

    @property
    def pools(self) -> int:
        return len(self.parts) + 1 if self else 0

    @cached_property
    def link_size(self) -> Floats:
        """By buyer, of the link that a unit of its hidden purchases is in."""
        return LINK_SIZE * np.minimum(self.purchases, self.threshold)

    def dilute(self, links: Links) -> Links:
        if not self:
            return links
        buyer, reach = links.buyer, self.reach[self.sector[links.seller]]
        more = self.purchases[buyer], self.link_size[buyer], self.pull[buyer] * reach
        shares = diluted(links.value, links.input_share, links.sector_share, *more)
        return Links(links.seller, buyer, links.value, *shares)

    def bought(self, links: Links, nests: Runs, span: slice) -> Pooled:
        """For a run of buyers, whose recorded links are in these nests."""
        buyer, pool = links.buyer[nests.starts], self.sector[links.seller[nests.starts]]
        buyers, size = np.arange(span.start, span.stop), self.link_size
        part = self.pull[buyer] * self.reach[pool]
        together = _given_one(self.purchases[buyer], size[buyer], part)
        # Beside one hidden link, the number of others in its nest is taken to be Poisson. Buyers
        # that keep to a few sectors in their records do so under the threshold too.
        same_sector = min(float(self.parts @ self.parts) * max(self.affinity, 1.0), 1.0)
        mean = ratio(self.purchases - size, size, 1.0)[span] * same_sector
        alone, rest = np.exp(-mean), 1 - np.bincount(buyer - span.start, part, len(buyers))
        rest[rest < 1e-12] = 0
        general = np.full(len(buyers), len(self.parts))
        columns: Iterator[tuple[Any, ...]] = zip(
            # In a nest with recorded suppliers, as the only supplier, and among hidden ones.
            (buyer, pool, part, ratio(size[buyer], together)),
            (buyers, general, rest * alone, np.ones(len(buyers))),
            (buyers, general, rest * (1 - alone), 1 / mean - alone / (1 - alone)),
            strict=True,
        )
        buyer, pool, part, share = map(np.concatenate, columns)
        used = np.flatnonzero(self.purchases[buyer] * part > 0)
        buyer = buyer[used]
        value = self.purchases[buyer] * part[used]
        rivals = Rivals(value / size[buyer], share[used], used[used < len(nests)])
        return Pooled(pool[used], buyer, value, rivals)

    def sold(self, links: Links, span: slice) -> Links:
        """A run of sellers' links, diluted, with their hidden ones. They stay in their order."""
        if not self:
            return links
        seller = span.start + np.flatnonzero(self.sales[:, span].any(axis=0))
        part, share, sector_share = self.kinds[:, self.sector[seller]].reshape(3, -1)
        seller = np.repeat(seller, KINDS)
        more = Links(seller, seller, self.sales[:, seller].sum(axis=0) * part, share, sector_share)
        both = (vars(each).values() for each in (self.dilute(links), more))
        joined = Links(*map(np.append, *both))
        return joined[np.argsort(joined.seller, kind="stable")]

    def without(self, firms: Flags, trace: float) -> tuple["Hidden", Floats]:
        """With only a trace of some sellers, and the part of each pool that this leaves."""
        if not self:
            return self, _EMPTY()
        left = replace(self, sales=self.sales * np.where(firms, trace, 1.0))
        return left, ratio(left._totals, self._totals)

    @cached_property
    def _pool(self) -> Codes:
        return np.stack([self.sector, np.full_like(self.sector, len(self.parts))])

    def _by_pool(self, values: Floats) -> Floats:
        return np.append(np.bincount(self.sector, values[0]), values[1].sum())

    @cached_property
    def _totals(self) -> Floats:
        return self._by_pool(self.sales)

    @cached_property
    def _shares(self) -> Floats:
        return self.sales / np.maximum(self._totals, 1e-300)[self._pool]

    def prices(self, log_price: Floats, known: Elasticities) -> tuple[Floats, Floats | None]:
        """The log prices of the firms and then of the pools, and sellers' shares of their pools."""
        if not self:
            return log_price, None
        power = 1 - np.append(known.sigma_sector, known.rho)
        terms = self._shares * np.exp(power[self._pool] * log_price)
        # Any price does for a pool that has no sellers, since it has no buyers either.
        index = np.where(self._totals > 0, self._by_pool(terms), 1.0)
        return np.append(log_price, np.log(index) / power), terms / index[self._pool]

    def passed_on(self, rows: Floats, shares: Floats | None = None) -> Floats:
        """Sums by seller, with those of the pools shared out among their firms."""
        if not self:
            return rows
        shares = self._shares if shares is None else shares
        own, pools = np.split(rows, [len(self.sector)], axis=1)
        return own + pools.take(self.sector, axis=1) * shares[0] + pools[:, -1:] * shares[1]


NOTHING = Hidden()
