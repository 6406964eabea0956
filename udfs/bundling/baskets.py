"""Baskets of goods, and their monthly prices and purchases for a batch of firms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from ..shared.grouping import Codes, Flags, Floats

NOT_OFFERED = 1e30
"""The price of a good that is not on sale. Nobody buys it, so it drops out of the likelihood."""


@cache
def contents(n_goods: int) -> Floats:
    """Baskets by goods: 1 where the basket holds the good."""
    return (np.arange(2**n_goods)[:, None] >> np.arange(n_goods) & 1).astype(float)


def goods_in(basket: int) -> list[int]:
    return [good for good in range(basket.bit_length()) if basket >> good & 1]


def bundles(n_goods: int) -> list[int]:
    """The baskets of two goods or more."""
    return [basket for basket in range(2**n_goods) if basket.bit_count() > 1]


@dataclass(frozen=True)
class Months:
    """Each column is a month, and belongs to a group: a firm-country-year, or a pool of them."""

    price: Floats
    """Goods by months: the price of each good on its own."""
    discount: Floats
    """Baskets by months: the sum of the goods' prices less the price of the basket."""
    count: Floats
    """Baskets by months: the occasions on which the basket was chosen."""
    group: Codes
    """0, 1, 2, ... in order, without gaps."""

    @property
    def n_goods(self) -> int:
        return len(self.price)

    @cached_property
    def starts(self) -> Codes:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    @property
    def offered(self) -> Flags:
        return self.price < NOT_OFFERED

    @property
    def discounted(self) -> Flags:
        """For each group, whether it ever gives a discount."""
        return self.largest(self.discount.max(axis=0)) > 0

    @property
    def offered_prices(self) -> Floats:
        """The prices with zero for a good that is not on offer, so that they can be added up."""
        return np.where(self.offered, self.price, 0)

    def total(self, values: Floats) -> Floats:
        """Sums over each group's months, with the groups moved to the first axis."""
        return np.moveaxis(np.add.reduceat(values, self.starts, axis=-1), -1, 0)

    def largest(self, values: NDArray) -> NDArray:
        return np.moveaxis(np.maximum.reduceat(values, self.starts, axis=-1), -1, 0)

    def smallest(self, values: Floats) -> Floats:
        return np.moveaxis(np.minimum.reduceat(values, self.starts, axis=-1), -1, 0)

    def by_month(self, values: Floats) -> Floats:
        """Each group's values repeated for its months, which go on the last axis."""
        return np.take(values.T, self.group, axis=-1)

    def of(self, chosen: Flags) -> "Months":
        """The months of the groups marked in a boolean array."""
        if chosen.all():
            return self
        kept = np.flatnonzero(chosen[self.group])
        price, discount, count = (
            np.take(values, kept, axis=1) for values in (self.price, self.discount, self.count)
        )
        return Months(price, discount, count, (np.cumsum(chosen) - 1)[self.group[kept]])

    def only(self, goods: Sequence[int]) -> "Months":
        """The same months with the other goods ignored."""
        bits = 2 ** np.arange(len(goods))
        merged_into = (contents(self.n_goods)[:, goods] @ bits).astype(int)
        original = (contents(len(goods)) @ 2 ** np.array(goods)).astype(int)
        count = np.stack([self.count[merged_into == s].sum(axis=0) for s in range(len(original))])
        return Months(self.price[list(goods)], self.discount[original], count, self.group)

    def without_discounts(self) -> "Months":
        return replace(self, discount=np.zeros_like(self.discount))


def effective_discounts(price: Floats, quoted: Floats, tolerance: float) -> Floats:
    """The discount on each basket for a buyer who puts it together in the cheapest way.

    A basket keeps its quoted discount only if that beats buying it in two parts by more than
    `tolerance` of its goods' prices. So a premium counts as no discount (footnote 15).
    """
    full_price = contents(len(price)) @ price
    discount = np.zeros_like(quoted)
    # A basket's parts have lower numbers, so their discounts are settled before its own.
    for basket in range(len(quoted)):
        if parts := _splits(basket):
            in_parts = np.max([discount[a] + discount[b] for a, b in parts], axis=0)
            own = quoted[basket] - in_parts > tolerance * full_price[basket]
            discount[basket] = np.where(own, quoted[basket], in_parts)
    return discount


def free_directions(discount: Floats) -> Floats:
    """For each month, the projection on the changes of basket prices that the firm can make.

    A basket with no discount of its own has no price of its own: it moves with its parts. Its
    first-order condition then holds only when added to theirs, contrary to footnote 23. Where
    every bundle has its own discount the projection is the identity.
    """
    n_baskets, n_months = discount.shape
    made_of = np.zeros((n_months, n_baskets, n_baskets))
    for basket in range(1, n_baskets):
        made_of[:, basket, basket] = 1
        for a, b in _splits(basket):
            tied = discount[a] + discount[b] >= discount[basket]
            made_of[tied, basket] = made_of[tied, a] + made_of[tied, b]
    # Months share a few patterns, so the costly pseudo-inverse is taken once for each.
    packed = np.packbits(made_of.reshape(n_months, -1) > 0, axis=1)
    _, first, kind = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return (made_of[first] @ np.linalg.pinv(made_of[first], rcond=1e-10))[kind]


def has_dominated_purchase(months: Months) -> Flags:
    """Whether somebody bought a basket when a larger one cost no more, which (3) rules out."""
    n_baskets = len(months.count)
    cost = contents(months.n_goods) @ months.offered_prices - months.discount
    dominated = np.zeros(len(months.group), dtype=bool)
    for good, offered in enumerate(months.offered):
        for basket in range(1, n_baskets):
            if not basket >> good & 1:
                free = offered & (cost[basket + 2**good] <= cost[basket])
                dominated |= free & (months.count[basket] > 0)
    return months.largest(dominated)


def _splits(basket: int) -> list[tuple[int, int]]:
    """The ways to buy a basket in two parts."""
    return [(a, basket - a) for a in range(1, basket) if a & basket == a and a < basket - a]
