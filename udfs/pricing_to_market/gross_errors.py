"""Unit values that cannot be prices: one mistyped cell, or a whole market in another unit."""

from dataclasses import dataclass, replace

import numpy as np

from ..shared.blocks import Additive
from ..shared.grouping import Flags, Floats, Ints, Runs
from ..stats.panels import group_sums
from .export_cells import Cells, Markets

JUMP = np.log(5)
"""In logs. Below a slipped decimal point or the franc's 6.56, and above the peso's fall in 2002."""
JUMP_DEVIATIONS = 6.0
"""A jump is also so many standard deviations of the ordinary changes, where those are large."""
MEDIAN_SIZE = 0.6745
"""The median of a standard normal's absolute value."""

_GROSS_DEVIATIONS = 4.5  # of the changes in price; normal noise goes further once in 150,000 times
_WINDOW = 5  # the median of five prices withstands two errors, and follows a step or a trend
_LEAST_SPELLS, _NEARLY_ALL = 5, 0.75  # choices, so that mistyped cells do not pass for a market
_BIN, _BINS = 0.01, 1_000  # of the sizes of changes, whose median is wanted only roughly


@dataclass(frozen=True)
class PriceChanges(Additive):
    """Sums over the spells between consecutive prices."""

    by_market: Floats
    """By the market where they end: spells, jumps up, jumps down and Δp. Then the normal equations
    of Δp on the changes in the rate and in time."""
    sizes: Floats
    """A histogram of |Δp|."""

    @classmethod
    def of(cls, cells: Cells, markets: Markets) -> "PriceChanges":
        earlier, later = cells.spells(markets)
        price, rate, time = (x.take(later) - x.take(earlier) for x in _series(cells, markets))
        terms = [np.ones_like(price), price > JUMP, price < -JUMP, price]
        terms += [one * other for one in (rate, time) for other in (rate, time, price)]
        sizes = np.minimum(np.abs(price) / _BIN, _BINS - 1).astype(np.int64)
        return cls(
            group_sums(np.array(terms), cells.market.take(later).astype(int), len(markets)),
            np.bincount(sizes, minlength=_BINS).astype(float),
        )

    @property
    def deviation(self) -> float:
        """The standard deviation of ordinary changes, from their median size."""
        median = np.searchsorted(self.sizes.cumsum(), self.sizes.sum() / 2)
        return float((median + 0.5) * _BIN / MEDIAN_SIZE)

    def jumps(self, markets: Markets) -> Flags:
        """The markets where nearly all prices jump together, or those of their whole period do."""

        def together(sums: Floats) -> Flags:
            spells, up, down, total = sums[:4]
            beyond_noise = np.abs(total) > JUMP_DEVIATIONS * self.deviation * np.sqrt(spells)
            nearly_all = np.maximum(up, down) >= _NEARLY_ALL * spells
            return (spells >= _LEAST_SPELLS) & nearly_all & beyond_noise

        period = markets.time - markets.time.min()
        return together(self.by_market) | together(group_sums(self.by_market, period))[period]

    def screen(self, markets: Markets, factor: float) -> "Screen":
        """For cells at least this factor from their neighbours; 0 keeps all."""
        sums = self.by_market[4:, ~self.jumps(markets)].sum(axis=1).reshape(2, 3)
        response, drift = np.linalg.lstsq(sums[:, :2], sums[:, 2], rcond=1e-12)[0]
        threshold = max(np.log(factor), _GROSS_DEVIATIONS * self.deviation) if factor else np.inf
        return Screen(threshold, response, drift)


@dataclass(frozen=True)
class Screen:
    """Leaves out a price that is far from its variety's nearest ones in the same destination.

    Prices are first cleared of inflation and of their response to the rate, so the same cells go
    whatever that response is. A band around the raw change would cut off the largest responses.
    """

    threshold: float = np.inf
    response: float = 0.0
    drift: float = 0.0

    @property
    def is_on(self) -> bool:
        return self.threshold < np.inf

    @property
    def factor(self) -> float:
        return float(np.exp(self.threshold))

    def passing(self, cells: Cells, markets: Markets) -> Cells:
        if not self.is_on or not len(cells):
            return cells
        gross = np.concatenate([self._gross(each, markets) for each in cells.slices()])
        if not gross.any():
            return cells
        kept = cells[~gross]
        weight = np.bincount(kept.variety, kept.value, len(cells.weight)).astype(float)
        return replace(kept, weight=weight)

    def _gross(self, cells: Cells, markets: Markets) -> Flags:
        price, rate, time = _series(cells, markets)
        order, follows = cells.histories(markets)
        price = (price - self.response * rate - self.drift * time).take(order)
        jumps = np.flatnonzero(follows[1:] & (np.abs(np.diff(price)) > self.threshold / 2))
        gross = np.zeros(len(cells), dtype=bool)
        if not len(jumps):
            return gross

        # Medians are slow, so they are taken only in the histories that have a jump.
        edges = np.append(np.flatnonzero(~follows), len(cells))
        jumping = np.searchsorted(edges, jumps, "right") - 1
        jumping = jumping[Runs(jumping).starts]
        sizes = edges[jumping + 1] - edges[jumping]
        start, size = edges[jumping].repeat(sizes), sizes.repeat(sizes)
        rows = start + np.arange(len(start)) - (sizes.cumsum() - sizes).repeat(sizes)
        width = np.minimum(size, _WINDOW)
        first = np.clip(rows - _WINDOW // 2, start, start + size - width)
        steps = np.arange(_WINDOW)
        window = price.take(first[:, None] + steps, mode="clip")
        window = np.sort(np.where(steps < width[:, None], window, np.inf))
        middle = (window[np.arange(len(rows)), at] for at in ((width - 1) // 2, width // 2))
        distance = np.zeros(len(cells))
        # Of two prices, each is measured from the other.
        distance[order[rows]] = (price[rows] - sum(middle) / 2) * np.where(size == 2, 2, 1)
        if np.abs(distance).max() <= self.threshold:
            return gross

        # A move that most of the period's destinations share may be one of marginal cost.
        periods = Runs(cells.variety, time)
        for away in (distance, -distance):
            shared = periods.sum(away > self.threshold / 2) > np.maximum(periods.sizes / 2, 1)
            gross |= (away > self.threshold) & ~shared[periods.of_row]
        return gross


def _series(cells: Cells, markets: Markets) -> tuple[Floats, Floats, Ints]:
    """The log price, the log rate and the period."""
    rate, time = markets.values[0].take(cells.market), markets.time.take(cells.market)
    return np.log(cells.value / cells.quantity), rate, time
