"""The links under a reporting threshold, imputed. This goes beyond the paper.

A buyer's materials say how much it bought through such links, but not from whom. So it buys from
pools, which stand in the solver's vectors after the firms: from a sector's pool inside each nest
in which it has recorded suppliers, and from one general pool in place of all its other nests.
A pool passes the orders on to its sellers, and its price is their price index.

These are expectations and not draws, so that their errors do not attenuate the elasticities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..shared.grouping import Codes, Flags, Floats, Runs
from .economy import Elasticities, Firms, Links, ratio

KINDS = 4
"""For the fit, a sector's hidden links are averaged in this many classes of their shares."""
LINK_SIZE = 0.6
"""The link that a hidden unit of value is in, on average, over the largest that it could be in.
It is 1/2 if each doubling has as many links, and 2/3 if each equal step has."""
_EMPTY = partial(np.zeros, 0)


def diluted(
    value: Any, input_share: Any, sector_share: Any, hidden: Any, part: Any
) -> tuple[Any, Any]:
    """A recorded link's two shares, if its buyer has `hidden` purchases, a `part` in this nest."""
    nest = value / input_share
    return value / (nest + hidden * part), (nest + hidden * part) / (nest / sector_share + hidden)


@dataclass(frozen=True)
class Hidden:
    """False if nothing is imputed, and then it changes nothing."""

    threshold: float = 0.0
    sector: Codes = field(default_factory=lambda: np.zeros(0, int))
    purchases: Floats = field(default_factory=_EMPTY)
    parts: Floats = field(default_factory=_EMPTY)
    """Each sector's share of hidden sales."""
    sales: Floats = field(default_factory=_EMPTY)
    """By firm, a row of sales to its sector's pool and one of sales to the general pool."""
    kinds: Floats = field(default_factory=_EMPTY)
    """By sector and class: the share of hidden sales, the input share, and the sector share."""

    def __bool__(self) -> bool:
        return self.threshold > 0

    @property
    def pools(self) -> int:
        return len(self.parts) + 1 if self else 0

    def dilute(self, links: Links) -> Links:
        if not self:
            return links
        more = self.purchases[links.buyer], self.parts[self.sector[links.seller]]
        shares = diluted(links.value, links.input_share, links.sector_share, *more)
        return Links(links.seller, links.buyer, links.value, *shares)

    def bought(self, links: Links, span: slice, firms: Firms) -> tuple[Links, Codes]:
        """What a run of buyers takes from the pools, and for each link its nest.

        The nests of `links` are counted first. The shares are those of one of the links that a
        pooled link stands for: a small buyer's only supplier has market power, however small.
        """
        nests = Runs(links.buyer, self.sector[links.seller])
        buyer, pool = links.buyer[nests.starts], self.sector[links.seller[nests.starts]]
        buyers, part = np.arange(span.start, span.stop), self.parts[pool]
        size = LINK_SIZE * np.minimum(self.purchases, self.threshold)
        # Beside one hidden link, the number of others in its nest is taken to be Poisson.
        others = ratio(self.purchases - size, size, 1.0)
        beside = ratio(nests.sum(links.value), size[buyer]) + others[buyer] * part
        mean = others[span] * (self.parts @ self.parts)
        alone, rest = np.exp(-mean), 1 - np.bincount(buyer - span.start, part, len(buyers))
        rest[rest < 1e-12] = 0
        general = np.full(len(buyers), len(self.parts))
        columns: Iterator[tuple[Any, ...]] = zip(
            # In a nest with recorded suppliers, as the only supplier, and among hidden ones.
            (buyer, pool, part, 1 / (1 + beside)),
            (buyers, general, rest * alone, np.ones(len(buyers))),
            (buyers, general, rest * (1 - alone), 1 / mean - alone / (1 - alone)),
            strict=True,
        )
        buyer, pool, part, share = map(np.concatenate, columns)
        of_all = ratio(size, firms.purchases + firms.imports)[buyer]
        value = self.purchases[buyer] * part
        used = np.flatnonzero(value > 0)
        shared = used[used < len(nests)]
        nest = np.append(shared, len(nests) + np.arange(len(used) - len(shared)))
        return Links(len(firms) + pool, buyer, value, share, of_all / share)[used], nest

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
        return left, ratio(left._by_pool(left.sales), self._by_pool(self.sales))

    @cached_property
    def _pool(self) -> Codes:
        return np.stack([self.sector, np.full_like(self.sector, len(self.parts))])

    def _by_pool(self, values: Floats) -> Floats:
        return np.bincount(self._pool.ravel(), values.ravel()).astype(float)

    @cached_property
    def _shares(self) -> Floats:
        return self.sales / np.maximum(self._by_pool(self.sales), 1e-300)[self._pool]

    def prices(self, log_price: Floats, known: Elasticities) -> tuple[Floats, Floats | None]:
        """The log prices of the firms and then of the pools, and sellers' shares of their pools."""
        if not self:
            return log_price, None
        power = 1 - np.append(known.sigma_sector, known.rho)
        terms = self._shares * np.exp(power[self._pool] * log_price)
        # Any price does for a pool that has no sellers, since it has no buyers either.
        index = np.where(self._by_pool(self._shares) > 0, self._by_pool(terms), 1.0)
        return np.append(log_price, np.log(index) / power), terms / index[self._pool]

    def passed_on(self, rows: Floats, shares: Floats | None = None) -> Floats:
        """Sums by seller, with those of the pools shared out among their firms."""
        if not self:
            return rows
        shares = self._shares if shares is None else shares
        own, pools = np.split(rows, [len(self.sector)], axis=1)
        return own + pools[:, self.sector] * shares[0] + pools[:, -1:] * shares[1]


NOTHING = Hidden()
